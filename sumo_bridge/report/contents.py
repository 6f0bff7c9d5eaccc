"""What a result's report holds: its opening, tables and charts. The page and the export both show these."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import pandas as pd
from jinja2 import UndefinedError

from sumo_bridge.common.errors import InputError
from sumo_bridge.common.modes import Units
from sumo_bridge.common.records import CorridorRecord, LayoutRecord
from sumo_bridge.report.charts.controls import metering_chart, price_chart
from sumo_bridge.report.charts.demand import demand_chart
from sumo_bridge.report.charts.road import corridor_chart, speed_maps, split_charts
from sumo_bridge.report.charts.search import search_charts
from sumo_bridge.report.charts.sensitivity import sensitivity_chart
from sumo_bridge.report.charts.study import answer_chart, break_even_chart, difference_chart, sweep_charts
from sumo_bridge.report.charts.style import Axes, Chart, ExampleRun
from sumo_bridge.report.charts.tolls import study_toll_charts
from sumo_bridge.report.charts.validation import fit_charts, flow_chart, share_chart, station_maps
from sumo_bridge.report.examples import Examples
from sumo_bridge.report.findings.evidence import simulated_case
from sumo_bridge.report.findings.finding import NOT_SIGNIFICANT, Table, has_mark
from sumo_bridge.report.findings.opening import Opening, opening_of
from sumo_bridge.report.findings.results import is_from_field
from sumo_bridge.report.findings.rows import rows_where
from sumo_bridge.report.findings.titled import with_titles
from sumo_bridge.report.findings.validation import calibration_rows
from sumo_bridge.results.phrases import joined
from sumo_bridge.results.reader import Optimization, Result, Run, Study, Survey, Validation

MAX_CORRIDORS = 6  # The most that a report draws.
MARKS = {"±": "± is the 95% confidence interval.", "~": NOT_SIGNIFICANT}
SPLITS = (
    "The share of eligible vehicles that leave each access point in the managed lane. The dotted lines show what the "
    "other choice models would have asked for in the same traffic."
)


class CaptionedTable(NamedTuple):
    title: str
    legend: str
    rows: Table

    @property
    def caption(self) -> str:
        title = self.title if self.title.endswith("?") else f"{self.title}."
        marks = [meaning for mark, meaning in MARKS.items() if has_mark(self.rows, mark) and mark not in self.legend]
        return joined([title, self.legend, *marks])


class Contents(NamedTuple):
    opening: Opening
    charts: list[Chart]  # The first one stands on the opening screen.
    examples: Examples | None
    calibration: Table | None

    def tables(self) -> Iterator[CaptionedTable]:
        for finding in self.opening.findings:
            title = finding.heading or self.opening.question
            details = [rows for rows in (finding.evidence, *finding.tables) if rows and rows not in finding.key_tables]
            tables = [*finding.key_tables, *details]
            for number, rows in enumerate(tables, 1):
                part = f"Part {number} of {len(tables)}." if len(tables) > 1 else ""
                legend = "" if rows in details else finding.key_legend
                yield CaptionedTable(title, joined([part, legend]), rows)
        if self.calibration:
            yield CaptionedTable("Calibration", "", self.calibration)


def contents_of(result: Result, units: Units) -> Contents:
    opening = opening_of(result, units)
    drawn = result
    if isinstance(result, Optimization) and result.confirmation:
        drawn = result.confirmation
    drawn = with_titles(drawn)
    examples = Examples(drawn, units) if isinstance(drawn, Run | Study) else None
    settings = result.meta["settings"]
    calibration = calibration_rows(settings) if settings["fit"] else None
    return Contents(opening, list(_charts(result, examples, units)), examples, calibration)


@contextmanager
def readable_result(result: Result) -> Iterator[None]:
    """Turns the faults that an edited folder causes into one message."""
    try:
        yield
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, UndefinedError) as error:
        raise InputError(
            f"{result.path}: its tables or record lack what a report needs ({type(error).__name__}: {error}). If they "
            "were edited, restore them or run again. If not, this is a fault in sumo-bridge."
        ) from error


def _charts(result: Result, examples: Examples | None, units: Units) -> Iterator[Chart]:
    match result:
        case Optimization():
            yield from search_charts(result, units)
        case Survey():
            yield from _survey_charts(result, units)
        case Validation():
            yield from _field_charts(result, units) if is_from_field(result) else _validation_charts(result, units)
    if examples:
        yield from _run_charts(examples, units)


def _run_charts(examples: Examples, units: Units) -> Iterator[Chart]:
    result = examples.result
    axes = examples.axes
    caption = examples.caption
    with_traffic = examples.with_traffic
    colours = examples.colours
    if isinstance(result, Study) and not result.comparison.empty:
        yield from break_even_chart(result, colours, units)
        yield from answer_chart(result, colours, units)
        yield from sensitivity_chart(result, colours)
        yield from _evidence_chart(result, units)
        yield from difference_chart(result, colours, units)
        yield from study_toll_charts(result, colours)
        yield from sweep_charts(result, colours)
    if with_traffic:
        cells = {example.label: example.run.cells for example in with_traffic}
        for corridor in _drawn_corridors(result.meta["layout"]):
            yield speed_maps(cells, corridor["id"], f"Red is a queue, and white is an empty road. {caption}", axes)
    yield from price_chart(with_traffic, caption, axes)
    yield from metering_chart(with_traffic, caption, axes)
    yield from _road_charts(result, examples.all, axes)
    if with_traffic:
        first = with_traffic[0]
        of_run = f"{caption} The run is that of {first.label}." if caption else ""
        yield from demand_chart(first, result.meta.get("counts") or [], of_run, axes)
    for example in examples.kept:
        if example.design == examples.kept[0].design:
            yield from split_charts(example, colours, f"{SPLITS} {caption}", axes)


def _evidence_chart(study: Study, units: Units) -> Iterator[Chart]:
    if "field" in study.meta:
        chart = _beside_measured(study.field, simulated_case(study), _axes_of(study.field, units))
        yield chart._replace(title="The measured road beside the first design")


def _axes_of(table: pd.DataFrame, units: Units) -> Axes:
    """A table of many hours gets the time of day, even if it starts at midnight."""
    return Axes.of(units, table["time_s"].median())


def _drawn_corridors(layout: LayoutRecord) -> list[CorridorRecord]:
    return layout["corridors"][:MAX_CORRIDORS]


def _speeds_of(table: pd.DataFrame, side: str) -> pd.DataFrame:
    """A table that compares two sides, with the speeds of one side as its speeds."""
    return table.assign(speed_m_s=table[f"{side}_speed_m_s"])


def _beside_measured(day: pd.DataFrame, name: str, axes: Axes) -> Chart:
    """`day` has the rows of field.csv for one day."""
    return station_maps({"Measured": _speeds_of(day, "measured"), name: _speeds_of(day, "simulated")}, axes)


def _validation_charts(result: Validation, units: Units) -> Iterator[Chart]:
    table = result.traffic
    layout = result.meta["layout"]
    axes = _axes_of(table, units)
    sources = {"SUMO": _speeds_of(table, "sumo"), "CTM": _speeds_of(table, "macro")}
    for corridor in _drawn_corridors(layout):
        yield speed_maps(sources, corridor["id"], "5-minute means, over seeds that the calibration did not use.", axes)
        yield corridor_chart(layout, corridor, axes)
    yield from fit_charts(result, axes)


def _survey_charts(survey: Survey, units: Units) -> Iterator[Chart]:
    day = _drawn_day(survey.measured, survey.meta)
    axes = _axes_of(day, units)
    yield station_maps({"Measured": day}, axes)
    yield from _road_charts(survey, [], axes)


def _field_charts(validation: Validation, units: Units) -> Iterator[Chart]:
    day = _drawn_day(validation.field, validation.meta["field"])
    axes = _axes_of(day, units)
    yield _beside_measured(day, "Simulated", axes)
    yield from share_chart(validation.shares, axes)
    yield flow_chart(day, axes)
    yield from _road_charts(validation, [], axes)


def _drawn_day(table: pd.DataFrame, record: Mapping[str, Any]) -> pd.DataFrame:
    """The rows of the representative day, or else of the first held-out day."""
    days = record["held_out_days"] or record["days"]
    return rows_where(table, day=record.get("representative_day") or days[0])


def _road_charts(result: Result, examples: list[ExampleRun], axes: Axes) -> Iterator[Chart]:
    """Corridor drawings for each design. A design with the same layout as an earlier one is skipped."""
    layouts = {example.design: example.run.meta["layout"] for example in examples} or {"": result.meta["layout"]}
    drawn = []
    for design, layout in layouts.items():
        if layout not in drawn:
            drawn.append(layout)
            for corridor in _drawn_corridors(layout):
                yield corridor_chart(layout, corridor, axes, design)
