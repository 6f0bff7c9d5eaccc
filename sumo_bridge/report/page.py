"""Writes report.html, a single file that works offline."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from jinja2 import Environment, PackageLoader, UndefinedError
from plotly.offline import get_plotlyjs

from sumo_bridge.errors import InputError
from sumo_bridge.files import write_text
from sumo_bridge.modes import Units
from sumo_bridge.records import Status
from sumo_bridge.report.charts.demand import demand_chart
from sumo_bridge.report.charts.metering import metering_chart
from sumo_bridge.report.charts.road import corridor_chart, speed_maps, split_charts
from sumo_bridge.report.charts.study import break_even_chart, difference_chart, sweep_charts
from sumo_bridge.report.charts.style import Axes, Chart, model_colours
from sumo_bridge.report.charts.tolls import price_chart, study_toll_charts
from sumo_bridge.report.charts.validation import fit_charts, flow_chart, share_chart, station_maps
from sumo_bridge.report.findings.finding import point_label
from sumo_bridge.report.findings.results import findings, is_from_field
from sumo_bridge.report.findings.validation import calibration_rows
from sumo_bridge.results.folder import REPORT, RUN_TABLES
from sumo_bridge.results.measures import MEASURES, Shown, shown_in
from sumo_bridge.results.reader import Result, Run, Study, Survey, Validation

MAX_EXAMPLES, MAX_CORRIDORS = 6, 6  # The most runs, and the most corridors, that a report draws.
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
FIELD_TERMS = {
    "Usable station": "One whose loops all pass the checks. Only those are built on and scored.",
    "Speed": "Flow over density. The density comes from measured speeds, or else from occupancy.",
    "GEH": "sqrt(2 (m - s)² / (m + s)) for the measured and simulated flows over all lanes, in veh/h.",
    "Vehicle-hours": "Each station's density, times the road halfway to its neighbours, times the time.",
    "Congested": "A station whose GP lanes are slower than 60% of their free speed in an interval.",
    "Overlap": "Station-intervals that are congested on both sides, over those that are on either.",
}


class ExampleRun(NamedTuple):
    design: str  # Empty if there is only one design.
    model: str
    run: Run

    @property
    def label(self) -> str:
        return f"{self.design}, {self.model}" if self.design else self.model


def write_page(result: Result, units: Units) -> Path:
    try:
        page = _page(result, units)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, UndefinedError) as error:
        raise InputError(
            f"{result.path}: its tables or record lack what a report needs ({type(error).__name__}: {error}). If they "
            "were edited, restore them or run again. If not, this is a fault in sumo-bridge."
        ) from error
    write_text(result.path / REPORT, page)
    return result.path / REPORT


def _page(result: Result, units: Units) -> str:
    meta = result.meta
    charts = [
        {"title": c.title, "caption": c.caption, "figure": json.loads(c.figure.to_json())}
        for c in _charts(result, units)
    ]
    environment = Environment(loader=PackageLoader("sumo_bridge.report"), autoescape=True, trim_blocks=True)
    return environment.get_template("report.html").render(
        kind=type(result).__name__,
        meta=meta,
        notes=[*result.notes, *_removed_tables_note(result)],
        findings=findings(result, units),
        charts=charts,
        calibration=calibration_rows(meta["settings"]) if meta["settings"]["fit"] else None,
        definitions=_definitions(result, units),
        settings=json.dumps(meta["settings"], indent=1, ensure_ascii=False),
        plotly=get_plotlyjs(),
    )


def _definitions(result: Result, units: Units) -> dict[str, str]:
    if is_from_field(result):
        return FIELD_TERMS
    keys, scores = (["mean_trip_s"], SCORES) if isinstance(result, Validation) else (shown_in(Shown.SUMMARY), {})
    return {MEASURES[key].in_units(units).title: MEASURES[key].definition for key in keys} | scores


def _charts(result: Result, units: Units) -> Iterator[Chart]:
    if isinstance(result, Run | Study):
        return _run_charts(result, units)
    return _field_charts(result, units) if is_from_field(result) else _validation_charts(result, units)


def _run_charts(result: Run | Study, units: Units) -> Iterator[Chart]:
    counts = result.meta.get("counts") or []
    examples, selection_note = _example_runs(result)
    kept = [example for example in examples if isinstance(result, Run) or _has_tables(example.run)]
    with_traffic = [example for example in kept if not example.run.cells.empty]
    axes = Axes.of(units, min((example.run.cells["time_s"].min() for example in with_traffic), default=0), counts)
    colours = model_colours(result.meta["models"] if isinstance(result, Study) else [result.meta["model"]])
    if isinstance(result, Study) and not result.comparison.empty:
        yield from break_even_chart(result, colours, units)
        yield from difference_chart(result, colours, units)
        yield from study_toll_charts(result)
        yield from sweep_charts(result, colours)
    for control_chart in (price_chart, metering_chart):
        yield from control_chart({example.label: example.run for example in with_traffic}, selection_note, axes)
    yield from _road_charts(result, examples, axes)
    for example in with_traffic[:1]:
        caption = f"{selection_note} The run is that of {example.label}." if selection_note else ""
        yield from demand_chart(example.run, counts, caption, axes)
    cells = {example.label: example.run.cells for example in with_traffic}
    for corridor in result.meta["layout"]["corridors"][:MAX_CORRIDORS] if with_traffic else ():
        yield speed_maps(
            cells, corridor["id"], f"One colour scale for all; blank is empty road. {selection_note}", axes
        )
    for example in (example for example in kept if example.design == kept[0].design):
        yield from split_charts(example.run, example.model, colours, f"{SPLITS} {selection_note}", axes)


def _has_tables(run: Run) -> bool:
    """Whether any of the run's tables exist. A user may delete them to save space: a study does not need them."""
    return any(Path(run, name).is_file() for name in RUN_TABLES)


def _removed_tables_note(result: Result) -> Iterator[str]:
    examples = _example_runs(result)[0] if isinstance(result, Study) else []
    if names := [example.run.path.name for example in examples if not _has_tables(example.run)]:
        yield f"These runs are not drawn, since their tables have been removed: {', '.join(names)}."


def _validation_charts(result: Result, units: Units) -> Iterator[Chart]:
    assert isinstance(result, Validation)
    table, layout = result.traffic, result.meta["layout"]
    axes = Axes.of(units, table["time_s"].min())
    sources = {
        name: table.assign(speed_m_s=table[f"{key}_speed_m_s"])
        for name, key in (("SUMO", "sumo"), ("Cell model", "macro"))
    }
    for corridor in layout["corridors"][:MAX_CORRIDORS]:
        yield corridor_chart(layout, corridor, axes)
        yield speed_maps(sources, corridor["id"], "5-minute means; both are over the unseen seeds.", axes)
    yield from fit_charts(result, axes)


def _field_charts(result: Result, units: Units) -> Iterator[Chart]:
    """Charts of a survey or its validation, for one day: the representative day, or the first held-out day."""
    assert isinstance(result, Survey | Validation)
    table, layout = result.measured if isinstance(result, Survey) else result.field, result.meta["layout"]
    days = result.meta if isinstance(result, Survey) else result.meta["field"]
    day = table[table["day"] == (days.get("representative_day") or (days["held_out_days"] or days["days"])[0])]
    axes = Axes.of(units, day["time_s"].min())
    if isinstance(result, Survey):
        yield station_maps({"Measured": day}, axes)
    else:
        sources = {
            source.capitalize(): day.assign(speed_m_s=day[f"{source}_speed_m_s"])
            for source in ("measured", "simulated")
        }
        yield from (station_maps(sources, axes), *share_chart(result.shares, axes), flow_chart(day, axes))
    yield corridor_chart(layout, layout["corridors"][0], axes)


def _road_charts(result: Result, examples: list[ExampleRun], axes: Axes) -> Iterator[Chart]:
    """Corridor drawings for each design. A design with the same layout as an earlier one is skipped."""
    layouts = {example.design: example.run.meta["layout"] for example in examples} or {"": result.meta["layout"]}
    for k, (design, layout) in enumerate(layouts.items()):
        if layout not in list(layouts.values())[:k]:
            yield from (
                corridor_chart(layout, corridor, axes, design) for corridor in layout["corridors"][:MAX_CORRIDORS]
            )


def _example_runs(result: Run | Study) -> tuple[list[ExampleRun], str]:
    """The runs to draw, and a caption that names them.

    Only one seed and one sweep point of a study are drawn, so the page does not grow with the number of runs.
    """
    if isinstance(result, Run):
        return [ExampleRun("", result.meta["model"], result)], ""
    done = result.runs if result.runs.empty else result.runs[result.runs["status"] == Status.COMPLETE]
    if done.empty:
        return [], ""
    keys = ["seed", *result.meta["sweep"]]
    earning = done[done["revenue"] > 0] if "revenue" in done else done
    shown = (done if earning.empty else earning).iloc[0]  # Prefer a run with revenue: price 0 shows no toll.
    first = done[(done[keys] == shown[keys]).all(axis=1)]
    if len(first) > MAX_EXAMPLES and "design" in first:
        first = first[first["model"] == first["model"].iloc[-1]]
    rows = (row for _, row in first.head(MAX_EXAMPLES).iterrows())
    examples = [ExampleRun(row.get("design", ""), row["model"], result.run(row["run"])) for row in rows]
    return examples, f"Shown for {point_label(shown, keys)}."
