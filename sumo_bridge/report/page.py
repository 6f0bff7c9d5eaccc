"""report.html: one file that works offline."""

import json
from collections.abc import Iterator
from pathlib import Path

from jinja2 import Environment, PackageLoader
from plotly.offline import get_plotlyjs

from sumo_bridge.errors import InputError
from sumo_bridge.files import write_text
from sumo_bridge.report.findings import findings
from sumo_bridge.report.road_charts import corridor_chart, speed_maps, split_charts
from sumo_bridge.report.study_charts import difference_chart, fit_charts, sweep_charts
from sumo_bridge.report.study_findings import point_label
from sumo_bridge.report.style import Chart, model_colours
from sumo_bridge.report.validation_findings import calibration_rows
from sumo_bridge.results.figures import FIGURES
from sumo_bridge.results.folder import REPORT, Status
from sumo_bridge.results.reader import Result, Run, Study, Validation

MAX_MODELS, MAX_CORRIDORS = 6, 6  # Whose single runs are drawn.
SPLITS = (
    "The share of eligible vehicles that leave each interface in the managed lane. Rivals are solved on the same "
    "inputs."
)
SCORES = {
    "GEH": (
        "sqrt(2 (m - s)² / (m + s)) for the cell model's and SUMO's 5-minute flows in veh/h, in each cell and "
        "lane group."
    ),
    "Speed error": "Mean of |m - s| / s over cells and 5-minute intervals in which SUMO has at least 60 veh/h.",
    "Density error": "Mean of |m - s| over the same, divided by SUMO's mean density.",
    "One seed against the rest": (
        "The same score for each SUMO seed against the mean of the others. For trip time, the standard deviation."
    ),
    "Queue": (
        "GP cells slower than 60% of their free speed, in 2-minute intervals. Its start and greatest length are found "
        "in each run, then averaged."
    ),
    "Queue overlap": (
        "For each cell and interval, the share of runs with a queue there. The smaller of the two sides' shares, "
        "summed over the road and time, divided by the same sum of the larger."
    ),
    "Split score": (
        "Brier score: the mean squared gap between the predicted chance that a driver crosses and what the driver did."
    ),
    "Managed-lane share error": (
        "Mean absolute error of the share of choosing drivers in the managed lane, by interface and 5 minutes."
    ),
}


def write_page(result: Result) -> Path:
    meta, validation = result.meta, isinstance(result, Validation)
    try:
        charts = [
            {"title": c.title, "caption": c.caption, "figure": json.loads(c.figure.to_json())} for c in _charts(result)
        ]
    except KeyError as error:
        raise InputError(f"{result.path}: its tables or record lack {error}. Restore them, or run again.") from None
    figures = {key: FIGURES[key] for key in (["mean_trip_s"] if validation else FIGURES)}
    environment = Environment(loader=PackageLoader("sumo_bridge.report"), autoescape=True, trim_blocks=True)
    page = environment.get_template("report.html").render(
        kind=type(result).__name__,
        meta=meta,
        notes=result.notes,
        findings=findings(result),
        charts=charts,
        calibration=calibration_rows(meta["settings"]) if meta["settings"]["fit"] else None,
        definitions={f.title: f.definition for f in figures.values()} | (SCORES if validation else {}),
        settings=json.dumps(meta["settings"], indent=1, ensure_ascii=False),
        plotly=get_plotlyjs(),
    )
    write_text(result.path / REPORT, page)
    return result.path / REPORT


def _charts(result: Result) -> Iterator[Chart]:
    layout = result.meta["layout"]
    corridors = layout["corridors"][:MAX_CORRIDORS]
    yield from (corridor_chart(layout, corridor) for corridor in corridors)
    if isinstance(result, Validation):
        table = result.traffic
        sides = {
            name: table.assign(speed_m_s=table[f"{key}_speed_m_s"])
            for name, key in (("SUMO", "sumo"), ("Cell model", "macro"))
        }
        yield from (speed_maps(sides, c["id"], "5-minute means; both are over the unseen seeds.") for c in corridors)
        yield from fit_charts(result)
        return

    runs, which = _example_runs(result)
    colours = model_colours(result.meta.get("models") or list(runs))
    if cells := {label: run.cells for label, run in runs.items() if not run.cells.empty}:
        yield from (
            speed_maps(cells, c["id"], f"One colour scale for all; blank is empty road. {which}") for c in corridors
        )
    for label, run in runs.items():
        yield from split_charts(run, label, colours, f"{SPLITS} {which}")
    if isinstance(result, Study) and not result.comparison.empty:
        yield from difference_chart(result, colours)
        yield from sweep_charts(result, colours)


def _example_runs(result: Result) -> tuple[dict[str, Run], str]:
    """A study is shown by its first seed and swept point, so the page's size does not grow with its runs."""
    if isinstance(result, Run):
        return {result.meta["model"]: result}, ""
    assert isinstance(result, Study)
    done = result.runs if result.runs.empty else result.runs[result.runs["status"] == Status.COMPLETE]
    if done.empty:
        return {}, ""
    keys = ["seed", *result.meta["sweep"]]
    first = done[(done[keys] == done.iloc[0][keys]).all(axis=1)].head(MAX_MODELS)
    runs = {model: result.run(name) for model, name in zip(first["model"], first["run"], strict=True)}
    return runs, f"Shown for {point_label(done.iloc[0], keys)}."
