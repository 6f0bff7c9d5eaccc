"""What a result's report holds: its opening, tables and charts. The page and the export both show these."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import pandas as pd
from jinja2 import UndefinedError

from sumo_bridge.errors import InputError
from sumo_bridge.modes import Units
from sumo_bridge.report.charts.demand import demand_chart
from sumo_bridge.report.charts.metering import metering_chart
from sumo_bridge.report.charts.road import corridor_chart, speed_maps, split_charts
from sumo_bridge.report.charts.search import search_charts
from sumo_bridge.report.charts.sensitivity import sensitivity_chart
from sumo_bridge.report.charts.study import answer_chart, break_even_chart, difference_chart, sweep_charts
from sumo_bridge.report.charts.style import Axes, Chart, DrawnRun, model_colours
from sumo_bridge.report.charts.tolls import price_chart, study_toll_charts
from sumo_bridge.report.charts.validation import fit_charts, flow_chart, share_chart, station_maps
from sumo_bridge.report.examples import ExampleRun, Examples
from sumo_bridge.report.findings.finding import Table
from sumo_bridge.report.findings.opening import Opening, opening_of
from sumo_bridge.report.findings.results import is_from_field
from sumo_bridge.report.findings.titled import TitledStudy
from sumo_bridge.report.findings.validation import calibration_rows
from sumo_bridge.results.reader import Optimization, Result, Run, Study, Survey, Validation

MAX_CORRIDORS = 6  # The most that a report draws.
MARKS = {"±": "± is the 95% confidence interval.", "~": "~ marks a change that is not statistically significant."}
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
        cells = " ".join(cell for row in self.rows[1:] for cell in row[1:])
        marks = [meaning for mark, meaning in MARKS.items() if mark in cells and mark not in self.legend]
        return " ".join(filter(None, [title, self.legend, *marks]))


class Contents(NamedTuple):
    opening: Opening
    charts: list[Chart]  # The first one stands on the opening screen.
    examples: Examples | None
    calibration: Table | None

    def tables(self) -> Iterator[CaptionedTable]:
        for finding in self.opening.findings:
            title = finding.heading or self.opening.question
            for rows in finding.key_tables:
                yield CaptionedTable(title, finding.key_legend, rows)
            for rows in filter(None, [finding.evidence, *finding.tables]):
                if rows not in finding.key_tables:
                    yield CaptionedTable(title, "", rows)
        if self.calibration:
            yield CaptionedTable("Calibration", "", self.calibration)


def contents_of(result: Result, units: Units) -> Contents:
    opening = opening_of(result, units)
    drawn = result.confirmation if isinstance(result, Optimization) else result
    if isinstance(drawn, Study):
        drawn = TitledStudy.of(drawn)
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
    if isinstance(result, Optimization):
        yield from search_charts(result, units)
    elif examples is None:
        if is_from_field(result):
            yield from _field_charts(result, units)
        else:
            yield from _validation_charts(result, units)
    if examples:
        yield from _run_charts(examples, units)


def _run_charts(examples: Examples, units: Units) -> Iterator[Chart]:
    result = examples.result
    axes = examples.axes
    caption = examples.caption
    with_traffic = examples.with_traffic
    colours = model_colours(result.meta["models"] if isinstance(result, Study) else [result.meta["model"]])
    if isinstance(result, Study) and not result.comparison.empty:
        yield from break_even_chart(result, colours, units)
        yield from answer_chart(result, colours, units)
        yield from sensitivity_chart(result, colours)
        yield from _evidence_chart(result, units)
        yield from difference_chart(result, colours, units)
        yield from study_toll_charts(result, colours)
        yield from sweep_charts(result, colours)
    cells = {example.label: example.run.cells for example in with_traffic}
    for corridor in result.meta["layout"]["corridors"][:MAX_CORRIDORS] if with_traffic else ():
        yield speed_maps(cells, corridor["id"], f"Red is a queue, and white is an empty road. {caption}", axes)
    drawn = [DrawnRun(example.label, example.run, colours[example.model]) for example in with_traffic]
    yield from price_chart(drawn, caption, axes)
    yield from metering_chart(drawn, caption, axes)
    yield from _road_charts(result, examples.all, axes)
    for first in drawn[:1]:
        of_run = f"{caption} The run is that of {first.label}." if caption else ""
        yield from demand_chart(first, result.meta.get("counts") or [], of_run, axes)
    for example in examples.kept:
        if example.design == examples.kept[0].design:
            yield from split_charts(example.run, example.model, example.design, colours, f"{SPLITS} {caption}", axes)


def _evidence_chart(study: Study, units: Units) -> Iterator[Chart]:
    if "field" in study.meta:
        first = ", ".join([*(design["name"] for design in study.meta["designs"][:1]), study.meta["field"]["model"]])
        chart = _beside_measured(study.field, first, Axes.of(units, study.field["time_s"].min()))
        yield replace(chart, title="The measured road beside the first design")


def _beside_measured(day: pd.DataFrame, name: str, axes: Axes) -> Chart:
    """`day` has the rows of field.csv for one day."""
    measured, simulated = (day.assign(speed_m_s=day[f"{side}_speed_m_s"]) for side in ("measured", "simulated"))
    return station_maps({"Measured": measured, name: simulated}, axes)


def _validation_charts(result: Result, units: Units) -> Iterator[Chart]:
    assert isinstance(result, Validation)
    table = result.traffic
    layout = result.meta["layout"]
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
    table = result.measured if isinstance(result, Survey) else result.field
    layout = result.meta["layout"]
    days = result.meta if isinstance(result, Survey) else result.meta["field"]
    day = table[table["day"] == (days.get("representative_day") or (days["held_out_days"] or days["days"])[0])]
    axes = Axes.of(units, day["time_s"].min())
    if isinstance(result, Survey):
        yield station_maps({"Measured": day}, axes)
    else:
        yield _beside_measured(day, "Simulated", axes)
        yield from share_chart(result.shares, axes)
        yield flow_chart(day, axes)
    yield corridor_chart(layout, layout["corridors"][0], axes)


def _road_charts(result: Result, examples: list[ExampleRun], axes: Axes) -> Iterator[Chart]:
    """Corridor drawings for each design. A design with the same layout as an earlier one is skipped."""
    layouts = {example.design: example.run.meta["layout"] for example in examples} or {"": result.meta["layout"]}
    for k, (design, layout) in enumerate(layouts.items()):
        if layout not in list(layouts.values())[:k]:
            yield from (
                corridor_chart(layout, corridor, axes, design) for corridor in layout["corridors"][:MAX_CORRIDORS]
            )
