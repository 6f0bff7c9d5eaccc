"""Writes report.html, a single file that works offline."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, UndefinedError
from plotly.offline import get_plotlyjs

from sumo_bridge.errors import InputError
from sumo_bridge.files import write_text
from sumo_bridge.flags import for_command_line
from sumo_bridge.modes import Units
from sumo_bridge.notes import Weight
from sumo_bridge.report.charts.demand import demand_chart
from sumo_bridge.report.charts.metering import metering_chart
from sumo_bridge.report.charts.road import corridor_chart, speed_maps, split_charts
from sumo_bridge.report.charts.search import search_charts
from sumo_bridge.report.charts.study import answer_chart, break_even_chart, difference_chart, sweep_charts
from sumo_bridge.report.charts.style import Axes, Chart, model_colours
from sumo_bridge.report.charts.tolls import price_chart, study_toll_charts
from sumo_bridge.report.charts.validation import fit_charts, flow_chart, share_chart, station_maps
from sumo_bridge.report.examples import ExampleRun, Examples
from sumo_bridge.report.findings.design_results import TitledStudy
from sumo_bridge.report.findings.opening import opening_of
from sumo_bridge.report.findings.results import is_from_field
from sumo_bridge.report.findings.validation import calibration_rows
from sumo_bridge.report.replay import replay_data
from sumo_bridge.results.folder import REPORT
from sumo_bridge.results.measures import MEASURES, Shown, shown_in
from sumo_bridge.results.reader import Optimization, Result, Run, Study, Survey, Validation

MAX_CORRIDORS = 6  # The most that a report draws.
SPLITS = (
    "The share of eligible vehicles that leave each access point in the managed lane. The dotted lines show what the "
    "other choice models would have asked for in the same traffic."
)
SCORES = {
    "GEH": (
        "sqrt(2 (m - s)² / (m + s)) for the cell transmission model's and SUMO's 5-minute flows in veh/h, in each "
        "cell and lane group."
    ),
    "Speed error": "Mean of |m - s| / s over cells and 5-minute intervals in which SUMO has at least 60 veh/h.",
    "Density error": "Mean of |m - s| over the same, divided by SUMO's mean density.",
    "One seed against the rest": (
        "The same score for each SUMO seed against the mean of the others. For trip time, the standard deviation."
    ),
    "Queue": (
        "GP cells slower than 60% of their free-flow speed, in 2-minute intervals. Its start and greatest length are "
        "found in each run, then averaged."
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
    "Congested": "A station whose GP lanes are slower than 60% of their free-flow speed in an interval.",
    "Overlap": "Station-intervals that are congested in both the simulation and the data, divided by those that are "
    "congested in at least one.",
}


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
    meta, opening = result.meta, opening_of(result, units)
    drawn = result.confirmation if isinstance(result, Optimization) else result
    drawn = TitledStudy.of(drawn) if isinstance(drawn, Study) else drawn
    examples = Examples(drawn, units) if isinstance(drawn, Run | Study) else None
    notes = [own._replace(text=for_command_line(own.text)) if meta["command"] else own for own in opening.notes]
    environment = Environment(loader=PackageLoader("sumo_bridge.report"), autoescape=True, trim_blocks=True)
    return environment.get_template("report.html").render(
        meta=meta,
        opening=opening,
        main_notes=[note.text for note in notes if note.weight < Weight.MINOR],
        minor_notes=[note.text for note in notes if note.weight is Weight.MINOR] + (examples.notes if examples else []),
        replay=examples and replay_data(examples.for_replay, examples.caption, examples.axes),
        charts=list(map(_as_data, _charts(result, examples, units))),
        calibration=calibration_rows(meta["settings"]) if meta["settings"]["fit"] else None,
        definitions=_definitions(result, units),
        settings=json.dumps(meta["settings"], indent=1, ensure_ascii=False),
        plotly=get_plotlyjs(),
    )


def _as_data(chart: Chart) -> dict[str, Any]:
    """A chart with panels side by side is wide: a phone scrolls it, and does not squeeze it."""
    figure = json.loads(chart.figure.to_json())
    return {"title": chart.title, "caption": chart.caption, "figure": figure, "is_wide": "xaxis2" in figure["layout"]}


def _definitions(result: Result, units: Units) -> dict[str, str]:
    if is_from_field(result):
        return FIELD_TERMS
    keys, scores = (["mean_trip_s"], SCORES) if isinstance(result, Validation) else (shown_in(Shown.SUMMARY), {})
    return {MEASURES[key].in_units(units).title: MEASURES[key].definition for key in keys} | scores


def _charts(result: Result, examples: Examples | None, units: Units) -> Iterator[Chart]:
    """The first one stands on the opening screen."""
    if isinstance(result, Optimization):
        yield from search_charts(result, units)
    elif examples is None:
        yield from _field_charts(result, units) if is_from_field(result) else _validation_charts(result, units)
    if examples:
        yield from _run_charts(examples, units)


def _run_charts(examples: Examples, units: Units) -> Iterator[Chart]:
    result, axes, caption, with_traffic = examples.result, examples.axes, examples.caption, examples.with_traffic
    colours = model_colours(result.meta["models"] if isinstance(result, Study) else [result.meta["model"]])
    if isinstance(result, Study) and not result.comparison.empty:
        yield from break_even_chart(result, colours, units)
        yield from answer_chart(result, colours, units)
        yield from difference_chart(result, colours, units)
        yield from study_toll_charts(result)
        yield from sweep_charts(result, colours)
    cells = {example.label: example.run.cells for example in with_traffic}
    for corridor in result.meta["layout"]["corridors"][:MAX_CORRIDORS] if with_traffic else ():
        yield speed_maps(cells, corridor["id"], f"Red is a queue, and white is an empty road. {caption}", axes)
    for control_chart in (price_chart, metering_chart):
        yield from control_chart({example.label: example.run for example in with_traffic}, caption, axes)
    yield from _road_charts(result, examples.all, axes)
    for example in with_traffic[:1]:
        of_run = f"{caption} The run is that of {example.label}." if caption else ""
        yield from demand_chart(example.run, result.meta.get("counts") or [], of_run, axes)
    for example in (example for example in examples.kept if example.design == examples.kept[0].design):
        yield from split_charts(example.run, example.model, colours, f"{SPLITS} {caption}", axes)


def _validation_charts(result: Result, units: Units) -> Iterator[Chart]:
    assert isinstance(result, Validation)
    table, layout = result.traffic, result.meta["layout"]
    axes = Axes.of(units, table["time_s"].min())
    sources = {
        name: table.assign(speed_m_s=table[f"{key}_speed_m_s"]) for name, key in (("SUMO", "sumo"), ("CTM", "macro"))
    }
    for corridor in layout["corridors"][:MAX_CORRIDORS]:
        yield speed_maps(sources, corridor["id"], "5-minute means, over seeds that the calibration did not use.", axes)
        yield corridor_chart(layout, corridor, axes)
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
