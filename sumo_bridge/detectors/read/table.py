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
import pandas as pd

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
    Moments,
    TimePart,
    in_local_time,
    likeliest_orders,
    main_time_column,
    read_moments,
)
from sumo_bridge.simulation.scenario.counts import HOURLY, SUMMARY_ROW

NOT_MEASURED = re.compile(r"|-+|-\d[\d.,]*|n/?a|nan|null|none|missing|\.", re.IGNORECASE)
ISO = "write them as in 2025-03-14"
ADD_LANES = "Add a column 'lane', with numbers or gp and managed. Or give the stations file a column 'type'."
LONG_GAP = 4 * HOUR
LARGEST = {Quantity.COUNT: 50_000, Quantity.OCCUPANCY: 100, Quantity.SPEED: 300}


class _Distinct:
    """Stores cells as indices into their distinct values, so that each value is parsed only once."""

    def __init__(self, columns: Iterable[int]) -> None:
        self._columns = list(columns)
        self._codes = array("i")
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
        return [Row(line, [cells.get(k, "") for k in width]) for line, cells in zip(self._lines, given, strict=True)]

    def spread(self, values: Iterable[float]) -> Array:
        """Expand one value per distinct row (see `rows`) to one value per row of the table."""
        return np.array(list(values), float)[np.array(self._codes)]


def read_plain_tables(paths: Iterable[Path], stations: Stations, readings: Readings, zone: dt.tzinfo | None) -> None:
    """Add the tables to `readings`. The date order and a missing unit of speed are decided from all files together."""
    tables = [table for path in paths for table in _tables_in(path, stations, readings)]
    if not tables:
        return
    for table in tables:
        if not table.has_only_ramps:  # A ramp needs no speed.
            check_quantities(table.sheet, table.columns, [other.columns for other in tables])
    moments = [table.moments(zone) for table in tables]
    speed_unit = _unit_of_unlabelled_speeds(tables, stations)
    without_counts: dict[LoopName, list[LoopRows]] = defaultdict(list)
    dates = [table_moments.dates for table_moments in moments]
    order, *as_likely = likeliest_orders(dates)
    dated = {table: of_table for table, of_table in zip(tables, dates, strict=True) if any(of_table.texts)}
    if as_likely:
        first = next(iter(dated))
        first.note(f"dates such as {dated[first].texts[0]} were read {order.value}. If that is wrong, {ISO}.")
    for table, times in zip(tables, moments, strict=True):
        if dated and table not in dated:
            table.note("it has no dates, unlike other files, so it counts as another day. Add its dates.")
        for name, rows, has_counts in table.loops(times.starts(order), times.lengths, speed_unit):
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
            if table.has_rows or not sheet.other_sheets:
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
        self._names: dict[LoopName, int] = {}
        self._name_codes = array("i")

    @property
    def has_rows(self) -> bool:
        return bool(self._names)

    @property
    def has_only_ramps(self) -> bool:
        return {name.station for name in self._names} <= {ramp.name for ramp in self._stations.ramps}

    def collect(self, rows: Iterable[Row]) -> None:
        others: dict[str, None] = {}
        wanted = self._stations.names
        stores = [self._times, *self._values.values()]
        for row in self._data_rows(rows):
            name = self._name_of(row)
            if name.station not in wanted:
                others[name.station] = None
                continue
            if name not in self._names:
                self._add_loop(name, row)
            self._name_codes.append(self._names[name])
            for store in stores:
                store.add(row)
        if others and not self._names and not self.sheet.other_sheets:
            raise InputError(f"{self.sheet.name}: none of its stations ({some(others)}) is in the stations file.")
        if others:
            self.note(f"these stations are not among those asked for, and were not read: {some(others)}.")

    def moments(self, zone: dt.tzinfo | None) -> Moments:
        if not self._names:
            raise InputError(f"{self.sheet.name}: it has a header, but no rows of data. Check the file.")
        rows = [in_local_time(self.sheet, row, zone) for row in self._times.rows]
        return read_moments(self.sheet, rows, self.columns.times)

    def unlabelled_speeds(self) -> Array:
        """The measured speeds in the columns whose titles state no unit."""
        speeds = np.empty(0)
        for by_quantity in self.columns.measures.values():
            column = by_quantity.get(Quantity.SPEED)
            if column is not None and not stated_speed_unit(self.sheet.header.cell(column)):
                speeds = np.append(speeds, self._numbers(column, LARGEST[Quantity.SPEED]))
        return speeds[speeds > 0]

    def loops(
        self, distinct_times: list[float], their_lengths: list[float], speed_unit: str
    ) -> Iterator[tuple[LoopName, LoopRows, bool]]:
        """Each loop's name and rows, and whether they have counts. `speed_unit` is for titles without one."""
        times = self._times.spread(distinct_times)
        lengths = self._times.spread(their_lengths)
        codes = np.array(self._name_codes)
        rows_of = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        for loop_rows in rows_of:
            times[loop_rows] = _past_midnight(times[loop_rows])
        for lane, columns in self.columns.measures.items():
            rows = self._measured(columns, times, lengths, rows_of, speed_unit)
            has_counts = Quantity.COUNT in columns
            for name, loop_rows in zip(self._names, rows_of, strict=True):
                if not lane or not has_counts or np.isfinite(rows.flow[loop_rows]).any():
                    yield name._replace(lane=lane or name.lane), rows.where(loop_rows), has_counts
        self._note_other_columns()

    def _measured(
        self, columns: dict[Quantity, int], times: Array, lengths: Array, rows_of: list[Array], speed_unit: str
    ) -> LoopRows:
        """All rows of one lane's columns. What PeMS imputed in part counts as missing."""
        is_imputed = self._is_imputed()
        count, occupancy, speed = (
            np.where(is_imputed, np.nan, self._numbers(columns.get(quantity), LARGEST[quantity]))
            for quantity in Quantity
        )
        titles = defaultdict(str, {quantity: self.sheet.header.cell(column) for quantity, column in columns.items()})
        is_hourly = bool(HOURLY.search(titles[Quantity.COUNT]))
        durations = np.where(lengths > 0, lengths, self._steps(times, None if is_hourly else count, rows_of))
        flow = count / (HOUR if is_hourly else durations)
        unit = stated_speed_unit(titles[Quantity.SPEED]) or speed_unit
        speed = np.where(speed > 0, speed, np.nan) * SPEED_UNITS[unit]
        begins = times if TimePart.BEGIN in self.columns.times else times - durations
        return LoopRows(begins, durations, flow, as_fractions(occupancy, flow), speed)

    def _is_imputed(self) -> Array:
        observed = self._numbers(self.columns.observed, 100)  # In per cent, or fractions if the cells have a % sign.
        return observed < (100 if (observed > 1).any() else 1)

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
        station = self._only_station if columns.station is None else self._station_named(row.cell(columns.station))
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
        self._names[name] = len(self._names)
        if not name.lane and "" in self.columns.measures:
            raise InputError(f"{self.sheet.place(row)}: no lane. {ADD_LANES}")
        if self.columns.lanes is not None and row.cell(self.columns.lanes).isdecimal():
            self._readings.widths[name] = int(row.cell(self.columns.lanes))

    def _steps(self, times: Array, counts: Array | None, rows_of: list[Array]) -> Array:
        """The interval length of each row.

        A loop with less frequent rows gets a longer interval only if its counts are also larger. Otherwise its rows are
        taken to have gaps.
        """
        loop_steps = np.array([usual_step(times[loop_rows]) for loop_rows in rows_of])
        if np.isnan(loop_steps).all():
            raise InputError(f"{self.sheet.name}: it has only one time. Give half an hour or more.")
        usual = np.sort(loop_steps)[np.isfinite(loop_steps).sum() // 2]
        steps = np.full(len(times), usual)
        sizes = pd.Series(counts if counts is not None else np.ones(len(times)))
        usual_size = sizes.mean()
        for loop_rows, step in zip(rows_of, loop_steps, strict=True):
            # This is halfway, by ratio, from the usual count to one that grows with the interval.
            larger_size = usual_size * np.sqrt(step / usual)
            if step < usual or sizes[loop_rows].mean() > larger_size > usual_size:
                steps[loop_rows] = step
        return steps

    def _numbers(self, column: int | None, largest: float) -> Array:
        if column is None:
            return np.full(len(self._name_codes), np.nan)
        rows = self._values[column].rows
        given = [row for row in rows if _is_given(row.cell(column))]
        by_line = {}
        for row, number in zip(given, read_column(self.sheet, given, column, largest), strict=True):
            by_line[row.line] = number / 100 if row.cell(column).endswith("%") else number
        return self._values[column].spread(by_line.get(row.line, np.nan) for row in rows)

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
