"""Reading detector data from plain tables.

A table has one row per station, interval and lane. If each lane has its own columns, it has one row per station and
interval. PeMS's web reports are such tables too. They may hold one station, or one quantity, in each file.
"""

import datetime as dt
import re
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache, reduce
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from sumo_bridge.common.clock import DAY, HOUR
from sumo_bridge.common.errors import InputError, some
from sumo_bridge.detectors.read.stations import (
    WHOLE_STATION,
    LoopName,
    LoopRows,
    Readings,
    Stations,
    station_name,
    usual_step,
)
from sumo_bridge.detectors.read.titles import (
    Quantity,
    check_quantities,
    find_columns,
    is_header,
    is_part_of_header,
    lacking_column,
)
from sumo_bridge.detectors.read.units import SPEED_UNITS, as_fractions, guess_speed_unit, stated_speed_unit
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.readers.sheets.sheet import (
    ERROR_CELL,
    Row,
    Sheet,
    is_workbook,
    looks_numeric,
    read_column,
    stream_sheets,
    workbook_text,
)
from sumo_bridge.readers.sheets.times import (
    HALF_OF_DAY,
    DateOrder,
    Moments,
    TimePart,
    in_local_time,
    likeliest_orders,
    main_time_column,
    read_moments,
)
from sumo_bridge.results.observations import known_mean
from sumo_bridge.simulation.scenario.counts import HOURLY, SUMMARY_ROW

NOT_MEASURED = re.compile(r"|-+|-\d[\d.,]*|n/?a|nan|null|none|missing|\.", re.IGNORECASE)
ISO = "write them as in 2025-03-14"
ADD_LANES = "Add a column 'lane', with numbers or gp and managed. Or give the stations file a column 'type'."
LONG_GAP = 4 * HOUR
LARGEST = {Quantity.COUNT: 50_000, Quantity.OCCUPANCY: 100, Quantity.SPEED: 300}


class _Distinct:
    """Stores cells as indices into their distinct values, so that each value is parsed only once."""

    def __init__(self, columns: Iterable[int]) -> None:
        self.rows: list[Row] = []  # The first row that has each distinct value. Cells of other columns are empty.
        self.codes = array("i")  # For each row of the table, the index into `rows`.
        self._columns = list(columns)
        self._known: dict[tuple[str, ...], int] = {}

    def add(self, row: Row) -> None:
        code = self._known.setdefault(tuple(map(row.cell, self._columns)), len(self.rows))
        self.codes.append(code)
        if code == len(self.rows):
            self.rows.append(Row(row.line, [cell if k in self._columns else "" for k, cell in enumerate(row.cells)]))

    def spread(self, values: ArrayLike) -> Array:
        """Expand one value per distinct row to one value per row of the table."""
        return np.array(values, float)[self.codes]


def read_plain_tables(paths: Iterable[Path], stations: Stations, readings: Readings, zone: dt.tzinfo | None) -> None:
    """Add the tables to `readings`. The date order and a missing unit of speed are decided from all files together."""
    tables = [table for path in paths for table in _tables_in(path, stations, readings)]
    for table in tables:
        if not table.has_only_ramps:  # A ramp needs no speed.
            check_quantities(table.sheet, table.columns, [other.columns for other in tables])
    moments = {table: table.moments(zone) for table in tables}
    speed_unit = _unit_of_unlabelled_speeds(tables, stations)
    dated = {table: dates for table, (dates, _, _) in moments.items() if any(dates.texts)}
    order, *as_likely = likeliest_orders(dated.values())
    if as_likely:
        first = next(iter(dated))
        first.note(f"dates such as {dated[first].texts[0]} were read {order.value}. If that is wrong, {ISO}.")
    without_counts: dict[LoopName, list[LoopRows]] = defaultdict(list)
    for table in tables:
        if dated and table not in dated:
            table.note("it has no dates, unlike other files, so it counts as another day. Add its dates.")
        for name, rows, has_counts in table.loops(moments[table], order, speed_unit):
            parts = readings.parts if has_counts else without_counts
            parts[name].append(rows)
    for name in without_counts.keys() & readings.parts.keys():
        readings.parts[name] = [reduce(_completed, without_counts[name], readings.rows(name))]


def _unit_of_unlabelled_speeds(tables: list["_DetectorTable"], stations: Stations) -> str:
    by_table = {table: speeds for table in tables if len(speeds := table.unlabelled_speeds())}
    if not by_table:
        return "m/s"
    unit = guess_speed_unit(np.concatenate(list(by_table.values())), stations.is_metric)
    next(iter(by_table)).note(
        f"speeds have no unit, and were read as {unit}. If that is wrong, end the title in the right one."
    )
    return unit


def _completed(rows: LoopRows, other: LoopRows) -> LoopRows:
    """The rows, with missing occupancies and speeds taken from the other rows of the same time."""
    order = np.argsort(other.time)
    same = other.where(order[np.searchsorted(other.time[order], rows.time).clip(max=len(order) - 1)])
    occupancy, speed = (
        np.where(np.isnan(ours) & (same.time == rows.time), theirs, ours)
        for ours, theirs in ((rows.occupancy, same.occupancy), (rows.speed, same.speed))
    )
    return rows._replace(occupancy=occupancy, speed=speed)


def _tables_in(path: Path, stations: Stations, readings: Readings) -> Iterator["_DetectorTable"]:
    """The detector tables in a file. Each sheet of a workbook is a separate table."""
    with stream_sheets(path, is_header) as candidates:
        if not candidates:
            raise _why_no_header(path)
        for sheet, rows in candidates:
            table = _DetectorTable(path, sheet, stations, readings)
            table.collect(rows)
            # In a workbook, a sheet may be blank or for the other direction.
            if table.rows_of or not sheet.other_sheets:
                yield table


def _why_no_header(path: Path) -> InputError:
    with stream_sheets(path, is_part_of_header) as candidates:
        if candidates:
            return lacking_column(candidates[0][0])
    return InputError(f"{path}: no header found. The first row should read: station,time,lane,count,occupancy")


def _only_station(path: Path, sheet: Sheet, stations: Stations) -> str:
    """The station of a table without such a column: the one named in its file's name, or in the text around it."""
    around = sheet.above
    if is_workbook(path) and not sheet.other_sheets:
        around += f" {workbook_text(path, sheet.name)}"
    for text in (sheet.name.removeprefix(str(path)), path.name, around):
        named = [name for name in stations.names if re.search(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", text)]
        if len(named) == 1:
            return named[0]
    raise InputError(
        f"{sheet.place(sheet.header)}: the column 'station' is missing. Add it, or give its column that title. If the "
        f"file holds one station, as a PeMS time series report does, name it after that: "
        f"{min(stations.names)}{path.suffix}."
    )


class _DetectorTable:
    def __init__(self, path: Path, sheet: Sheet, stations: Stations, readings: Readings) -> None:
        self.sheet = sheet
        self._stations = stations
        self._readings = readings
        self.columns = find_columns(sheet)
        self._only_station = _only_station(path, sheet, stations) if self.columns.station is None else ""
        self._station_named = cache(self._find_station)
        times = self.columns.times.values()
        first = sheet.rows[0] if sheet.rows else sheet.header
        am_or_pm = [column + 1 for column in times if HALF_OF_DAY.fullmatch(first.cell(column + 1))]
        self._times = _Distinct({*times, *am_or_pm})
        numeric = [*self.columns.measured, self.columns.observed]
        self._values = {column: _Distinct([column]) for column in numeric if column is not None}
        self.rows_of: dict[LoopName, array[int]] = {}  # The numbers of each loop's rows, among those that were kept.

    @property
    def has_only_ramps(self) -> bool:
        return {name.station for name in self.rows_of} <= {ramp.name for ramp in self._stations.ramps}

    def collect(self, rows: Iterable[Row]) -> None:
        others: dict[str, None] = {}
        wanted = self._stations.names
        stores = [self._times, *self._values.values()]
        for row in self._data_rows(rows):
            name = self._name_of(row)
            if name.station not in wanted:
                others[name.station] = None
                continue
            if name not in self.rows_of:
                self._add_loop(name, row)
            self.rows_of[name].append(len(self._times.codes))
            for store in stores:
                store.add(row)
        if others and not self.rows_of and not self.sheet.other_sheets:
            raise InputError(f"{self.sheet.name}: none of its stations ({some(others)}) is in the stations file.")
        if others:
            self.note(f"these stations are not among those asked for, and were not read: {some(others)}.")

    def moments(self, zone: dt.tzinfo | None) -> Moments:
        sheet = self.sheet
        if not self.rows_of:
            raise InputError(f"{sheet.name}: it has a header, but no rows of data. Check the file.")
        return read_moments(sheet, [in_local_time(sheet, row, zone) for row in self._times.rows], self.columns.times)

    def unlabelled_speeds(self) -> Array:
        """The measured speeds in the columns whose titles state no unit."""
        speeds = np.empty(0)
        for columns in self.columns.measures.values():
            if not stated_speed_unit(self._title(columns, Quantity.SPEED)):
                speeds = np.append(speeds, self._numbers(columns.get(Quantity.SPEED), LARGEST[Quantity.SPEED]))
        return speeds[speeds > 0]

    def loops(self, moments: Moments, order: DateOrder, speed_unit: str) -> Iterator[tuple[LoopName, LoopRows, bool]]:
        """Each loop's name and rows, and whether they have counts. `speed_unit` is for titles without one."""
        times = self._times.spread(moments.starts(order))
        lengths = self._times.spread(moments.lengths)
        for loop_rows in self.rows_of.values():
            times[loop_rows] = _past_midnight(times[loop_rows])
        for lane, columns in self.columns.measures.items():
            rows = self._measured(columns, times, lengths, speed_unit)
            has_counts = Quantity.COUNT in columns
            for name, loop_rows in self.rows_of.items():
                if not lane or not has_counts or np.isfinite(rows.flow[loop_rows]).any():
                    yield name._replace(lane=lane or name.lane), rows.where(loop_rows), has_counts
        self._note_other_columns()

    def _measured(self, columns: dict[Quantity, int], times: Array, lengths: Array, speed_unit: str) -> LoopRows:
        """All rows of one lane's columns. What PeMS imputed in part counts as missing."""
        observed = self._numbers(self.columns.observed, 100)  # In per cent, or fractions if the cells have a % sign.
        fully_observed = 100 if (observed > 1).any() else 1
        is_imputed = observed < fully_observed
        count, occupancy, speed = (
            np.where(is_imputed, np.nan, self._numbers(columns.get(quantity), LARGEST[quantity]))
            for quantity in Quantity
        )
        is_hourly = bool(HOURLY.search(self._title(columns, Quantity.COUNT)))
        durations = np.where(lengths > 0, lengths, self._steps(times, count, is_hourly))
        counted_seconds = HOUR if is_hourly else durations
        flow = count / counted_seconds
        unit = stated_speed_unit(self._title(columns, Quantity.SPEED)) or speed_unit
        speed = np.where(speed > 0, speed, np.nan) * SPEED_UNITS[unit]
        begins = times if TimePart.BEGIN in self.columns.times else times - durations
        return LoopRows(begins, durations, flow, as_fractions(occupancy, flow), speed)

    def _title(self, columns: dict[Quantity, int], quantity: Quantity) -> str:
        return self.sheet.header.cell(columns[quantity]) if quantity in columns else ""

    def _data_rows(self, rows: Iterable[Row]) -> Iterator[Row]:
        """Skip comments, totals, footnotes and repeated headers. An empty station or date is copied from above."""
        columns = self.columns
        width = len(self.sheet.header.cells)
        lead = main_time_column(columns.times)
        above = Row(0, [])
        repeated = [k for k in (columns.station, columns.times.get(TimePart.DATE)) if k is not None]
        for row in rows:
            if row.may_be_comment or not self._has_time(row, lead):
                continue
            if any(row.cells[width:]):
                raise InputError(f"{self.sheet.place(row)}: more values than columns. Is a comma inside a number?")
            for column in repeated:
                if column < len(row.cells) and not row.cells[column]:
                    row.cells[column] = above.cell(column)
            above = row
            if columns.lane is None or not _is_sum(row.cell(columns.lane)):
                yield row

    def _has_time(self, row: Row, lead: int) -> bool:
        """Whether the row has a time. A data row that lacks one counts too, so that it is reported as an error."""
        time = row.cell(lead)
        if time[:1].isdigit() or ERROR_CELL.fullmatch(time):
            return True
        return not any(map(SUMMARY_ROW.search, row.cells)) and any(looks_numeric(row.cell(k)) for k in self._values)

    def _name_of(self, row: Row) -> LoopName:
        columns = self.columns
        if columns.station is None:
            station = self._only_station
        else:
            station = self._station_named(row.cell(columns.station))
        if station in self._stations.loops and (columns.lane is None or station not in self._stations.names):
            return self._stations.loops[station]
        lane = "" if columns.lane is None else station_name(row.cell(columns.lane))
        may_be_whole = self._stations.has_types or columns.observed is not None
        return LoopName(station, lane or (WHOLE_STATION if may_be_whole else ""))

    def _find_station(self, text: str) -> str:
        """The name of the station that a cell means. A mile marker means the station at that position."""
        if self.columns.metres:
            with suppress(ValueError):
                return self._stations.name_at(float(text.replace(",", ".")) * self.columns.metres) or station_name(text)
        return station_name(text)

    def _add_loop(self, name: LoopName, row: Row) -> None:
        columns = self.columns
        if not name.lane and "" in columns.measures:
            raise InputError(f"{self.sheet.place(row)}: no lane. {ADD_LANES}")
        self.rows_of[name] = array("i")
        if columns.lanes is not None and row.cell(columns.lanes).isdecimal():
            self._readings.widths[name] = int(row.cell(columns.lanes))

    def _steps(self, times: Array, counts: Array, is_hourly: bool) -> Array:
        """The interval length of each row.

        A loop with less frequent rows gets a longer interval only if its counts are also larger. Otherwise its rows are
        taken to have gaps.
        """
        rows_of = self.rows_of.values()
        loop_steps = np.array([usual_step(times[loop_rows]) for loop_rows in rows_of])
        if np.isnan(loop_steps).all():
            raise InputError(f"{self.sheet.name}: it has only one time. Give half an hour or more.")
        usual = np.sort(loop_steps)[np.isfinite(loop_steps).sum() // 2]
        steps = np.full(len(times), usual)
        usual_count = known_mean(counts)
        for loop_rows, step in zip(rows_of, loop_steps, strict=True):
            # This is halfway, by ratio, from the usual count to one that grows with the interval.
            larger_count = usual_count * np.sqrt(step / usual)
            has_larger_counts = not is_hourly and known_mean(counts[loop_rows]) > larger_count > usual_count
            if step < usual or has_larger_counts:
                steps[loop_rows] = step
        return steps

    def _numbers(self, column: int | None, largest: float) -> Array:
        if column is None:
            return np.full(len(self._times.codes), np.nan)
        store = self._values[column]
        given = [row for row in store.rows if _is_given(row.cell(column))]
        by_line = {}
        for row, number in zip(given, read_column(self.sheet, given, column, largest), strict=True):
            by_line[row.line] = number / 100 if row.cell(column).endswith("%") else number
        return store.spread([by_line.get(row.line, np.nan) for row in store.rows])

    def _note_other_columns(self) -> None:
        titles = self.sheet.header.cells
        rows = self.sheet.rows
        unused = (k for k, title in enumerate(titles) if title and k not in self.columns.used)
        if numbered := [titles[k] for k in unused if any(looks_numeric(row.cell(k)) for row in rows)]:
            self.note(f"these columns were not read: {some(numbered)}.")

    def note(self, text: str) -> None:
        if not any(note.endswith(text) for note in self._readings.notes):  # Once, however many files there are.
            self._readings.notes.append(f"{self.sheet.name}: {text}")


def _past_midnight(times: Array) -> Array:
    """Add a day to the times after midnight, for one loop's rows that have no dates.

    If times of day repeat, the rows must be in order, and a jump back means that midnight has passed. Otherwise the
    data are taken to begin after their longest gap.
    """
    distinct = np.unique(times)
    if distinct[-1] > DAY:
        return times
    if len(distinct) < 0.75 * len(times):
        jumps_back = np.diff(times, prepend=times[0]) < -DAY / 2
        return times + DAY * np.cumsum(jumps_back)
    gaps = np.diff(distinct, prepend=distinct[-1] - DAY)
    if gaps.max() <= LONG_GAP:
        return times
    begin = distinct[gaps.argmax()]
    return np.where(times < begin, times + DAY, times)


def _is_sum(lane: str) -> bool:
    return lane[:1].isalpha() and (lane.casefold() == "all" or bool(SUMMARY_ROW.search(lane)))


def _is_given(cell: str) -> bool:
    return not (NOT_MEASURED.fullmatch(cell) or ERROR_CELL.fullmatch(cell))
