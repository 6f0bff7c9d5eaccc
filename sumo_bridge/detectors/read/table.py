"""Reading detector data from plain tables. Columns are recognised by their titles.

A table has one row per station, interval and lane. If each lane has its own columns, it has one row per station and
interval.
"""

import re
from array import array
from collections.abc import Iterable, Iterator
from enum import StrEnum
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from sumo_bridge.choice.node import Array
from sumo_bridge.clock import DAY, HOUR
from sumo_bridge.detectors.read.stations import (
    DETECTOR,
    LANE,
    LANES,
    STATION,
    LoopName,
    LoopRows,
    Readings,
    Stations,
    column_of,
    station_name,
    usual_step,
)
from sumo_bridge.errors import InputError, some
from sumo_bridge.modes import MILE
from sumo_bridge.scenario.counts import HOURLY, SUMMARY_ROW
from sumo_bridge.sheets.sheet import ERROR_CELL, Row, Sheet, key_of, looks_numeric, read_column, stream_sheets
from sumo_bridge.sheets.times import HALF_OF_DAY, Moments, TimePart, exactness, likeliest_orders, part_of, read_moments

NOT_MEASURED = re.compile(r"|-+|-\d[\d.,]*|n/?a|nan|null|none|missing|\.", re.IGNORECASE)
SPEED_UNITS = {
    "km/h": (r"kph|km", 1 / 3.6),
    "mph": (r"mph|mi(les?)?(?![a-z])", MILE / HOUR),
    "m/s": (r"m[/_]s|mps", 1.0),
}
ISO = "write them as in 2025-03-14"
LONG_GAP = 4 * HOUR
SLOWEST_PASSING = 3.5  # s over a loop. If the median vehicle seems to take longer, occupancy is in per cent.
FASTEST_IN_M_S, FASTEST_IN_MPH = 42, 82  # Upper bounds on free-flow speed, used to guess a missing unit.


class Quantity(StrEnum):
    COUNT = "count"
    OCCUPANCY = "occupancy"
    SPEED = "speed"


LARGEST = {Quantity.COUNT: 50_000, Quantity.OCCUPANCY: 100, Quantity.SPEED: 300}


_OVER = r"(?:(?:total|avg\.?|average|mean|vehicle|veh)_?)?"
QUANTITY_TITLES = {
    Quantity.COUNT: re.compile(
        rf"{_OVER}(?:counts?|volume|vol|flow|vehicles|veh)(?:_?(?:rate|veh.*|vph|\d+_?(?:min|s)))?"
    ),
    Quantity.OCCUPANCY: re.compile(rf"{_OVER}(?:%_?)?occ(?:upancy|\.)?(?:_?(?:%|pct|percent|fraction|rate))?"),
    Quantity.SPEED: re.compile(rf"{_OVER}(?:speed|spd)(?:_?(?:mph|kph|km.?h|m.?s|mps))?|mph|kph"),
}
LANE_IN_TITLE = re.compile(r"(?:^|_)(?:lane|ln|l)_?(\d+)(?=_|$)|(?:^|_)(gp|hov|managed)(?=_|$)|_?(\d)$")


class DetectorColumns(NamedTuple):
    station: int
    lane: int | None
    lanes: int | None
    times: dict[TimePart, int]
    measures: dict[str, dict[Quantity, int]]  # Columns by the lane in their title. "" if the title names none.

    @property
    def used(self) -> set[int | None]:
        measured = (column for own in self.measures.values() for column in own.values())
        return {self.station, self.lane, self.lanes, *self.times.values(), *measured}


def is_header(titles: list[str]) -> bool:
    has_time = any(part_of(title) in (TimePart.BEGIN, TimePart.END) for title in titles)
    return has_time and any(_measure(title)[1] for title in titles)


def find_columns(sheet: Sheet) -> DetectorColumns:
    titles, place = sheet.header.cells, sheet.place(sheet.header)
    station = column_of(titles, STATION)
    if (station := column_of(titles, DETECTOR) if station is None else station) is None:
        raise InputError(f"{place}: the column 'station' is missing. Add it, or give its column that title.")
    times: dict[TimePart, int] = {}
    measures: dict[str, dict[Quantity, int]] = {}
    for column, title in sorted(enumerate(titles), key=lambda entry: -exactness(entry[1])):
        lane, measure = _measure(title)
        if measure:
            measures.setdefault(lane, {}).setdefault(measure, column)
        elif part := part_of(title):
            times.setdefault(part, column)
    if len(measures) > 1:
        measures.pop("", None)  # Drop the columns that are totals over the lanes.
    for lane, own in measures.items():
        if Quantity.COUNT not in own or len(own) < 2:
            lacking = "'occupancy' or 'speed'" if Quantity.COUNT in own else "'count'"
            raise InputError(f"{place}: there is no column {lacking}{f' for lane {lane}' * bool(lane)}. Add one.")
    return DetectorColumns(station, column_of(titles, LANE), column_of(titles, LANES), times, measures)


def _measure(title: str) -> tuple[str, Quantity | None]:
    """The lane that the title names, if any, and what is measured."""
    key = key_of(re.sub(r"[(\[].*?[)\]]", "", title))
    lane = LANE_IN_TITLE.search(key)
    rest = (key.replace(lane[0], "_", 1) if lane else key).strip("_")
    found = next((measure for measure, pattern in QUANTITY_TITLES.items() if pattern.fullmatch(rest)), None)
    return "".join(lane.groups("")) if lane else "", found


class _Distinct:
    """Stores cells as indices into their distinct values, so that each value is parsed only once."""

    def __init__(self, columns: Iterable[int]) -> None:
        self._columns, self._codes = list(columns), array("i")
        self._known: dict[tuple[str, ...], int] = {}
        self._lines: list[int] = []

    def add(self, row: Row) -> None:
        code = self._known.setdefault(tuple(map(row.cell, self._columns)), len(self._known))
        self._codes.append(code)
        if code == len(self._lines):
            self._lines.append(row.line)

    @property
    def rows(self) -> list[Row]:
        """The first row that has each distinct value. Cells of other columns are left empty."""
        given = (dict(zip(self._columns, cells, strict=True)) for cells in self._known)
        width = range(max(self._columns) + 1)
        return [Row(line, [own.get(k, "") for k in width]) for line, own in zip(self._lines, given, strict=True)]

    def spread(self, values: Iterable[float]) -> Array:
        """Expand one value per distinct row (see `rows`) to one value per row of the table."""
        return np.array(list(values), float)[np.array(self._codes)]


def read_plain_tables(paths: Iterable[Path], stations: Stations, readings: Readings) -> None:
    """Add the tables to `readings`. The date order (day or month first) is decided from all files together."""
    tables = [table for path in paths for table in _tables_in(path, stations, readings)]
    moments = [table.moments() for table in tables]
    if not tables:
        return
    order, *as_likely = likeliest_orders([own.dates for own in moments])
    dated = {table: own.dates.texts[0] for table, own in zip(tables, moments, strict=True) if any(own.dates.texts)}
    if as_likely:
        first, date = next(iter(dated.items()))
        first.note(f"dates such as {date} were read {order.value}. If that is wrong, {ISO}.")
    for table, own in zip(tables, moments, strict=True):
        if dated and table not in dated:
            table.note("it has no dates, unlike other files, so it counts as another day. Add its dates.")
        table.convert(own.starts(order), own.lengths)


def _tables_in(path: Path, stations: Stations, readings: Readings) -> Iterator["_DetectorTable"]:
    """The detector tables in a file. Each sheet of a workbook is a separate table."""
    with stream_sheets(path, is_header) as found:
        if not found:
            raise InputError(f"{path}: no header found. The first row should read: station,time,lane,count,occupancy")
        for sheet, rows in found:
            table = _DetectorTable(sheet, stations, readings)
            table.collect(rows)
            # In a workbook, a sheet may be blank or for the other direction.
            if table.has_rows or not sheet.other_sheets:
                yield table


class _DetectorTable:
    def __init__(self, sheet: Sheet, stations: Stations, readings: Readings) -> None:
        self._sheet, self._stations, self._readings = sheet, stations, readings
        self._columns: DetectorColumns = find_columns(sheet)
        times, first = self._columns.times.values(), sheet.rows[0] if sheet.rows else sheet.header
        self._times = _Distinct({*times, *(k + 1 for k in times if HALF_OF_DAY.fullmatch(first.cell(k + 1)))})
        self._values = {k: _Distinct([k]) for own in self._columns.measures.values() for k in own.values()}
        self._names: dict[LoopName, int] = {}
        self._name_codes = array("i")

    @property
    def has_rows(self) -> bool:
        return bool(self._names)

    def collect(self, rows: Iterable[Row]) -> None:
        others: dict[str, None] = {}
        wanted, stores = self._stations.names, [self._times, *self._values.values()]
        for row in self._data_rows(rows):
            if (name := self._name_of(row)).station not in wanted:
                others[name.station] = None
                continue
            if name not in self._names:
                self._add_loop(name, row)
            self._name_codes.append(self._names[name])
            for store in stores:
                store.add(row)
        if others and not self._names and not self._sheet.other_sheets:
            raise InputError(f"{self._sheet.name}: none of its stations ({some(others)}) is in the stations file.")
        if others:
            self.note(f"these stations are not among those asked for, and were not read: {some(others)}.")

    def moments(self) -> Moments:
        if not self._names:
            raise InputError(f"{self._sheet.name}: it has a header, but no rows of data. Check the file.")
        return read_moments(self._sheet, self._times.rows, self._columns.times)

    def convert(self, distinct_times: list[float], their_lengths: list[float]) -> None:
        times, lengths = self._times.spread(distinct_times), self._times.spread(their_lengths)
        codes = np.array(self._name_codes)
        rows_of = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        for loop_rows in rows_of:
            times[loop_rows] = _past_midnight(times[loop_rows])
        for lane, columns in self._columns.measures.items():
            count, occupancy, speed = (self._numbers(measure, columns.get(measure)) for measure in Quantity)
            is_hourly = bool(HOURLY.search(self._sheet.header.cell(columns[Quantity.COUNT])))
            durations = np.where(lengths > 0, lengths, self._steps(times, None if is_hourly else count, rows_of))
            flow = count / (HOUR if is_hourly else durations)
            begins = times - durations * (TimePart.BEGIN not in self._columns.times)
            rows = LoopRows(
                begins,
                durations,
                flow,
                _as_fractions(occupancy, flow),
                self._in_m_s(speed, columns.get(Quantity.SPEED)),
            )
            for name, loop_rows in zip(self._names, rows_of, strict=True):
                if not lane or np.isfinite(flow[loop_rows]).any():
                    self._readings.parts[name._replace(lane=lane or name.lane)].append(rows.where(loop_rows))
        self._note_other_columns()

    def _data_rows(self, rows: Iterable[Row]) -> Iterator[Row]:
        """Skip comments, totals, footnotes and repeated headers. An empty station or date is copied from above."""
        columns, width = self._columns, len(self._sheet.header.cells)
        lead, above = columns.times.get(TimePart.BEGIN, columns.times.get(TimePart.END, 0)), Row(0, [])
        repeated = [columns.station, *([columns.times[TimePart.DATE]] if TimePart.DATE in columns.times else [])]
        for row in rows:
            if row.may_be_comment or not self._has_time(row, lead):
                continue
            if any(row.cells[width:]):
                raise InputError(f"{self._sheet.place(row)}: more values than columns. Is a comma inside a number?")
            for column in (k for k in repeated if k < len(row.cells) and not row.cells[k]):
                row.cells[column] = above.cell(column)
            above = row
            if columns.lane is None or not (row.cell(columns.lane)[:1].isalpha() and _is_sum(row.cell(columns.lane))):
                yield row

    def _has_time(self, row: Row, lead: int) -> bool:
        """Whether the row has a time. A data row that lacks one counts too, so that it is reported as an error."""
        if (time := row.cell(lead))[:1].isdigit() or ERROR_CELL.fullmatch(time):
            return True
        return not any(map(SUMMARY_ROW.search, row.cells)) and any(looks_numeric(row.cell(k)) for k in self._values)

    def _name_of(self, row: Row) -> LoopName:
        station, lane = station_name(row.cell(self._columns.station)), self._columns.lane
        if station in self._stations.loops and (lane is None or station not in self._stations.names):
            return self._stations.loops[station]
        return LoopName(station, "" if lane is None else station_name(row.cell(lane)))

    def _add_loop(self, name: LoopName, row: Row) -> None:
        self._names[name] = len(self._names)
        if not name.lane and "" in self._columns.measures:
            raise InputError(f"{self._sheet.place(row)}: no lane. Add a column 'lane', with numbers or gp and managed.")
        if self._columns.lanes is not None and row.cell(self._columns.lanes).isdecimal():
            self._readings.widths[name] = int(row.cell(self._columns.lanes))

    def _steps(self, times: Array, counts: Array | None, rows_of: list[Array]) -> Array:
        """The interval length of each row.

        A loop with less frequent rows gets a longer interval only if its counts are also larger. Otherwise its rows are
        taken to have gaps.
        """
        loop_steps = np.array([usual_step(times[loop_rows]) for loop_rows in rows_of])
        if np.isnan(loop_steps).all():
            raise InputError(f"{self._sheet.name}: it has only one time. Give half an hour or more.")
        usual = np.sort(loop_steps)[np.isfinite(loop_steps).sum() // 2]
        steps, sizes = np.full(len(times), usual), pd.Series(counts if counts is not None else np.ones(len(times)))
        for loop_rows, step in zip(rows_of, loop_steps, strict=True):
            if step < usual or sizes[loop_rows].mean() > sizes.mean() * np.sqrt(step / usual) > sizes.mean():
                steps[loop_rows] = step
        return steps

    def _numbers(self, measure: Quantity, column: int | None) -> Array:
        if column is None:
            return np.full(len(self._name_codes), np.nan)
        rows = self._values[column].rows
        given = [
            r for r in rows if not (NOT_MEASURED.fullmatch(r.cell(column)) or ERROR_CELL.fullmatch(r.cell(column)))
        ]
        numbers = dict(
            zip((row.line for row in given), read_column(self._sheet, given, column, LARGEST[measure]), strict=True)
        )
        is_percent = (row.cell(column).endswith("%") for row in rows)
        return self._values[column].spread(
            numbers.get(r.line, np.nan) / 100**p for r, p in zip(rows, is_percent, strict=True)
        )

    def _in_m_s(self, values: Array, column: int | None) -> Array:
        if column is None or not (values > 0).any():
            return np.full(len(values), np.nan)
        title = self._sheet.header.cell(column).casefold()
        unit = next((name for name, (pattern, _) in SPEED_UNITS.items() if re.search(pattern, title)), None)
        if unit is None:
            free = np.quantile(values[values > 0], 0.9)
            unit = "m/s" if free < FASTEST_IN_M_S else "mph" if free < FASTEST_IN_MPH else "km/h"
            self.note(
                f"speeds have no unit, and were read as {unit}. If that is wrong, end the title in the right one."
            )
        return np.where(values > 0, values * SPEED_UNITS[unit][1], np.nan)

    def _note_other_columns(self) -> None:
        titles, rows = self._sheet.header.cells, self._sheet.rows
        unused = (k for k, title in enumerate(titles) if title and k not in self._columns.used)
        if numbered := [titles[k] for k in unused if any(looks_numeric(row.cell(k)) for row in rows)]:
            self.note(f"these columns were not read: {some(numbered)}.")

    def note(self, text: str) -> None:
        if not any(note.endswith(text) for note in self._readings.notes):  # Once, however many files there are.
            self._readings.notes.append(f"{self._sheet.name}: {text}")


def _past_midnight(times: Array) -> Array:
    """Add a day to the times after midnight, for one loop's rows that have no dates.

    If times of day repeat, the rows must be in order, and a jump back means that midnight has passed. Otherwise the
    data are taken to begin after their longest gap.
    """
    distinct = np.unique(times)
    if distinct[-1] > DAY:
        return times
    if len(distinct) < 0.75 * len(times):
        return times + DAY * np.cumsum(np.diff(times, prepend=times[0]) < -DAY / 2)
    gaps = np.diff(distinct, prepend=distinct[-1] - DAY)
    return times + DAY * (times < distinct[gaps.argmax()]) * (gaps.max() > LONG_GAP)


def _as_fractions(occupancy: Array, flow: Array) -> Array:
    """Occupancy from 0 to 1. The values decide the unit, because PeMS writes fractions under a title with '%'."""
    is_busy = (occupancy > 0) & (flow > 0)
    if not is_busy.any():
        return occupancy
    values, on_time = occupancy[is_busy], occupancy[is_busy] / flow[is_busy]
    is_percent = (values > 1).mean() > 0.05 or np.median(on_time) > SLOWEST_PASSING
    return occupancy / 100 if is_percent else occupancy


def _is_sum(lane: str) -> bool:
    return lane.casefold() == "all" or bool(SUMMARY_ROW.search(lane))
