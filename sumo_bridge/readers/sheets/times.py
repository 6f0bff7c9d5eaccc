"""Parsing the dates and times of a table's rows.

This module decides the date order (whether 3/4 is in March or in April), and finds the interval that each row covers,
in seconds.
"""

import datetime as dt
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from enum import Enum, auto
from operator import sub
from statistics import multimode
from typing import NamedTuple

import numpy as np
from dateutil import parser, tz

from sumo_bridge.common.clock import DAY, HOUR, MINUTE, clock_text, span_of_day, time_of_day
from sumo_bridge.common.errors import InputError
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.readers.sheets.date_numbers import with_written_times
from sumo_bridge.readers.sheets.sheet import ERROR_CELL, Row, Sheet, key_of, read_column

DATE = re.compile(r"\d[-/. ]\d|[a-zA-Z]{3}.*\d|\d.*[a-zA-Z]{3}|^\d{8}$")
TWO_NUMBERS = re.compile(r"^(?:[^\W\d]+[.,]* +)?(\d\d?)[-/. ] ?(\d\d?)(?!\d)")  # Perhaps after a weekday.
ISO = "Write one such as 2025-03-14."
DOTTED = re.compile(r"\d\d?\.\s?\d\d?\.")  # In dates with dots, the day comes first.


class DateOrder(Enum):
    MONTH_FIRST = "month first"
    DAY_FIRST = "day first"
    YEAR_FIRST = "year first"


class Dates(NamedTuple):
    sheet: Sheet
    rows: list[Row]
    texts: list[str]  # One for each row.

    def days(self, order: DateOrder) -> list[int]:
        """Each row's date as an ordinal, or 0 in a table without dates. An empty cell takes the date above it."""
        if not any(self.texts):
            return [0] * len(self.texts)
        days: list[int] = []
        parsed = {text: _day(text, order) for text in set(self.texts)}
        for row, text in zip(self.rows, self.texts, strict=True):
            day = days[-1] if days and not text else parsed[text]
            if day is None:
                raise InputError(f"{self.sheet.place(row)}: '{text}' is not a date, or not in the others' order. {ISO}")
            days.append(day)
        return days


def likeliest_orders(tables: Iterable[Dates]) -> list[DateOrder]:
    """The date order in which all tables span the fewest days, and any order that ties but gives other dates."""
    tables = [table for table in tables if any(table.texts)]
    if not tables:
        return [DateOrder.MONTH_FIRST]
    readings = _interpretations(tables)
    spans = {order: max(days) - min(days) for days, order in readings.items()}
    orders = [order for order, span in spans.items() if span == min(spans.values())]
    is_dotted = any(DOTTED.match(table.texts[0]) for table in tables)
    return [DateOrder.DAY_FIRST] if is_dotted and DateOrder.DAY_FIRST in orders else orders


def _interpretations(tables: Sequence[Dates]) -> dict[tuple[int, ...], DateOrder]:
    """Each possible interpretation of the dates, with the first date order that gives it."""
    texts = {text for table in tables for text in table.texts if text}
    misfits = {order: sum(_day(text, order) is None for text in texts) for order in DateOrder}
    readings: dict[tuple[int, ...], DateOrder] = {}
    for order, count in misfits.items():
        if count == min(misfits.values()):
            days = tuple(day for table in tables for day in table.days(order))  # This rejects invalid dates.
            readings.setdefault(days, order)
    return readings


def _day(text: str, order: DateOrder) -> int | None:
    """The date's ordinal, or None if it is invalid in that order. dateutil alone would swap the day and month."""
    numbers = TWO_NUMBERS.search(text)
    if numbers:
        hints = {"dayfirst": order is DateOrder.DAY_FIRST, "yearfirst": order is DateOrder.YEAR_FIRST}
    else:
        hints = {}
    with suppress(ValueError, OverflowError):
        if DATE.search(text):
            date = parser.parse(text, default=dt.datetime(2000, 1, 1), **hints)
            if not numbers or _first_two(date, order) == (int(numbers[1]), int(numbers[2])):
                return date.toordinal()
    return None


def _first_two(date: dt.datetime, order: DateOrder) -> tuple[int, int]:
    return {
        DateOrder.MONTH_FIRST: (date.month, date.day),
        DateOrder.DAY_FIRST: (date.day, date.month),
        DateOrder.YEAR_FIRST: (date.year % 100, date.month),
    }[order]


class TimePart(Enum):
    DATE = auto()
    BEGIN = auto()
    END = auto()


_OF = r"(?:(?:date_?/?_?)?time(?:_?stamp|_of_day)?|interval|period|hour|time_(?:period|interval))"
# Unix times, and the title in PeMS's web reports.
_OTHER_BEGIN = r"(?:time_)?(?:unix|epoch)(?:_?time(?:_?stamp)?)?(?:_m?s)?|1?5_minutes"
TITLES = {
    TimePart.DATE: re.compile(r"(?:count_|start_)?date"),
    TimePart.BEGIN: re.compile(
        rf"(?:{_OF}_?)?(?:begin(?:ning)?|start(?:ing)?|from)(?:_?time)?(?:_s)?|{_OF}(?:_s)?|{_OTHER_BEGIN}"
    ),
    TimePart.END: re.compile(rf"(?:{_OF}_?)?(?:end(?:ing)?|finish|to|until)(?:_?time)?(?:_s)?"),
}
DATE_THEN_TIME = re.compile(r"(.*\d{2}.*?)[T\s,]+(\d{1,2}:\d\d.*?)(?:Z|\s?[+-]\d\d:?00)?")
MUCH_LONGER = 8
HALF_OF_DAY = re.compile(r"[ap]\.?m\.?", re.IGNORECASE)
MAX_TIME = 400 * DAY
UNIX_TIME = re.compile(r"([12]\d{9})(?:\d{3})?(?:\.\d*)?")  # In seconds or milliseconds, from 2001 on.
WITH_OFFSET = re.compile(r"\d{4}-\d\d-\d\d[T ][\d:.]+(?:Z|[+-]\d\d:?\d\d)")


class Intervals(NamedTuple):
    """The interval of each row, in seconds. Clock times count from the first day's midnight."""

    begins: list[float]
    ends: list[float]
    is_clock: bool

    def oddities(self, sheet: Sheet, rows: list[Row], has_dates: bool) -> Iterator[str]:
        """Notes on times that may be mistakes in the table."""
        lengths = list(map(sub, self.ends, self.begins))
        k = lengths.index(max(lengths))
        if self.is_clock and lengths[k] > max(MUCH_LONGER * min(lengths), 2 * HOUR):
            span = f"{self.text(self.begins[k])} to {self.text(self.ends[k])}"
            yield f"{sheet.place(rows[k])}: this interval was read as {span}, far longer than others. Check its end."
        if self.is_clock and not has_dates and max(self.ends) - min(self.begins) > DAY:
            yield f"{sheet.name}: times of day repeat, and were read as days in a row. Keep to one direction."

    def text(self, time: float) -> str:
        return clock_text(time) if self.is_clock else f"{time:g} s"


def part_of(title: str) -> TimePart | None:
    """Whether a column with this title holds dates, start times or end times. None if it holds none of them."""
    remark = " ".join(re.findall(r"\(([^)]*)\)", title)).casefold()
    unit = " s" if remark == "s" else ""
    key = key_of(re.sub(r"\([^)]*\)", "", title) + unit)
    if re.search(r"\bend", remark) and TITLES[TimePart.BEGIN].fullmatch(key):
        return TimePart.END
    return next((part for part, pattern in TITLES.items() if pattern.fullmatch(key)), None)


def has_time(titles: list[str]) -> bool:
    """Whether one of these columns holds start times or end times."""
    return any(part_of(title) in (TimePart.BEGIN, TimePart.END) for title in titles)


def exactness(title: str) -> int:
    """How specific a time column's title is: 'begin_s' ranks above 'Start Time', which ranks above 'Interval'."""
    key = key_of(title)
    is_in_seconds = key.endswith("_s")
    names_an_end = bool(re.search("begin|start|from|end", key))
    is_a_time = "time" in key or is_in_seconds
    return sum([is_in_seconds, names_an_end, is_a_time])


def read_intervals(sheet: Sheet, rows: list[Row], columns: dict[TimePart, int]) -> Intervals:
    """The interval of each row. With only start or only end times, its length is the most common step between rows."""
    dates, times, ends, is_clock = _read_time_cells(sheet, rows, columns)
    if is_clock:
        lengths = ends - times
        times = _since_first_midnight(dates, times)
        ends = _exclusive_ends(times, times + lengths)
    if np.isnan(ends).any():
        step = _usual_step(sheet, times)
        if TimePart.BEGIN in columns:
            ends = times + step
        else:
            ends = times
            if is_clock and min(ends) < step:  # The first interval ends at midnight.
                ends += DAY
            times = ends - step
    return Intervals(times.tolist(), ends.tolist(), is_clock)


class Moments(NamedTuple):
    """The times of rows in any order. Dates are still text, because the date order is decided from all tables."""

    dates: Dates
    times: Array  # s after midnight: the start time, or the end time if the table has no start times.
    lengths: Array  # NaN if the row has none.

    def starts(self, order: DateOrder) -> Array:
        """The times in seconds. With dates, each is the date's ordinal * DAY + the time of day."""
        return DAY * np.array(self.dates.days(order), float) + self.times


def time_zone_named(name: str) -> dt.tzinfo:
    if not name.strip() or (zone := tz.gettz(name)) is None:
        raise InputError(f"`time_zone` is '{name}'. Write a name such as America/Chicago, Europe/Berlin or UTC.")
    return zone


def in_local_time(sheet: Sheet, row: Row, zone: dt.tzinfo | None) -> Row:
    """The row with Unix times as local clock times. With a zone, times that state their offset are converted too."""
    cells = list(row.cells)
    for column, text in enumerate(cells):
        if unix := UNIX_TIME.fullmatch(text):
            if zone is None:
                raise InputError(
                    f"{sheet.place(row, column)}: '{text}' is a Unix time, which must become a local clock time. Give "
                    "the road's `time_zone`, such as America/Chicago."
                )
            cells[column] = f"{dt.datetime.fromtimestamp(int(unix[1]), zone):%Y-%m-%d %H:%M:%S}"
        elif zone and WITH_OFFSET.fullmatch(text):
            with suppress(ValueError):  # An impossible date is refused when it is parsed.
                cells[column] = f"{parser.isoparse(text).astimezone(zone):%Y-%m-%d %H:%M:%S}"
    return Row(row.line, cells)


def read_moments(sheet: Sheet, rows: list[Row], columns: dict[TimePart, int]) -> Moments:
    dates, times, ends, is_clock = _read_time_cells(sheet, rows, columns)
    if is_clock:
        ends = _exclusive_ends(times, ends)
    return Moments(dates, times, ends - times)


def main_time_column(columns: dict[TimePart, int]) -> int:
    """The column of start times, or else that of end times."""
    return columns.get(TimePart.BEGIN, columns.get(TimePart.END, 0))


class _TimeCells(NamedTuple):
    """What the time columns of a table say, row by row."""

    dates: Dates
    times: Array  # s, from the main time column.
    ends: Array  # NaN where the row does not have both a start and an end.
    is_clock: bool  # Otherwise the table gives plain seconds.


def _read_time_cells(sheet: Sheet, rows: list[Row], columns: dict[TimePart, int]) -> _TimeCells:
    """The one parser of a table's times, for counts and for detector data."""
    main = main_time_column(columns)
    end_column = columns.get(TimePart.END) if TimePart.BEGIN in columns else None
    is_clock = not _in_seconds(sheet, rows, main)
    if is_clock:
        for part, column in columns.items():
            rows = with_written_times(sheet, rows, column, is_date=part is TimePart.DATE)
        dates, times, ends = map(list, zip(*(_clock_cell(sheet, row, main) for row in rows), strict=True))
        if end_column is not None:
            ends = [_clock_cell(sheet, row, end_column)[1] for row in rows]
        # An end before the start is on the next day, and 00:00 to 24:00 is a whole day.
        ends = [end + DAY if end < time else end for time, end in zip(times, ends, strict=True)]
    else:
        dates = [""] * len(rows)
        times = _seconds(sheet, rows, main)
        if end_column is None:
            ends = [math.nan] * len(rows)
        else:
            ends = _seconds(sheet, rows, end_column)
    if TimePart.DATE in columns and not any(dates):
        dates = [row.cell(columns[TimePart.DATE]) for row in rows]
    return _TimeCells(Dates(sheet, rows, dates), np.array(times), np.array(ends), is_clock)


def _in_seconds(sheet: Sheet, rows: list[Row], column: int) -> bool:
    """Whether a column holds seconds. Plain numbers count as seconds only if the title says so."""
    says_so = key_of(sheet.header.cell(column)).endswith(("_s", "(s)"))
    return says_so and not any(re.search(r":|\d\s*[ap]\.?m", row.cell(column), re.IGNORECASE) for row in rows)


def _seconds(sheet: Sheet, rows: list[Row], column: int) -> list[float]:
    for row in rows:
        text = row.cell(column)
        if re.fullmatch(r"0\d[0-5]\d", text) and int(text):
            raise InputError(
                f"{sheet.place(row, column)}: '{text}' could be a clock time or seconds. Write "
                f"{text[:2]}:{text[2:]} for the one, or {int(text)} for the other."
            )
    return read_column(sheet, rows, column, MAX_TIME)


def _clock_cell(sheet: Sheet, row: Row, column: int) -> tuple[str, float, float]:
    """A cell's date (or ""), its time of day, and its end time, which is NaN unless the cell holds a range."""
    text = row.cell(column)
    title = sheet.header.cell(column)
    if re.search(r"(?<!:)\bmm?:ss|\bmin(ute)?s?\)|\([ap]m\)", title, re.IGNORECASE):
        raise InputError(f"{sheet.place(row, column)}: write whole times of day, such as 16:15, under a plain title.")
    next_cell = row.cell(column + 1)
    if HALF_OF_DAY.fullmatch(next_cell) and text[-1:].isdigit():
        text += f" {next_cell}"
    readings: list[tuple[str, ...]] = [("", text)]
    if dated := DATE_THEN_TIME.fullmatch(text):
        readings.append(dated.groups())
    for date, rest in readings:
        if span := span_of_day(rest):
            return date, *span
        if (time := time_of_day(rest)) is not None:
            return date, time, math.nan
    if ERROR_CELL.fullmatch(text):
        raise InputError(f"{sheet.place(row, column)}: '{text}' is a spreadsheet's error. Mend the formula.")
    raise InputError(
        f"{sheet.place(row, column)}: '{text}' is not a time of day. Write 06:15 or 6:15 AM; for seconds, call the "
        "columns begin_s and end_s."
    )


def _since_first_midnight(dates: Dates, times: Array) -> Array:
    """The times of day as seconds from the first midnight. Unless each row has its date, they must be in order.

    A jump back of more than half a day, without a new date, means that midnight has passed.
    """
    days = dates.days(likeliest_orders([dates])[0])
    first_day = min(days)
    must_be_sorted = not all(dates.texts)
    seconds = []
    seen = set()
    day_before = None
    time_before = 0.0
    for row, day, time in zip(dates.rows, days, times, strict=True):
        place = dates.sheet.place(row)
        if not must_be_sorted and (day, time) in seen:
            raise InputError(f"{place}: its date and time overlap another row's. Keep to one direction.")
        seen.add((day, time))
        lacks_pm = (time_before // HOUR, time // HOUR) == (12, 1)
        if day != day_before:
            midnights = day - first_day
        elif time_before - time > DAY / 2:
            midnights += 1
        elif time < time_before and (must_be_sorted or lacks_pm):
            raise InputError(
                f"{place}: {clock_text(time)} comes after {clock_text(time_before)}. Put the rows in order, and write "
                "AM and PM or 24-hour times."
            )
        seconds.append(midnights * DAY + time)
        day_before = day
        time_before = time
    return np.array(seconds, float)


def _usual_step(sheet: Sheet, times: Array) -> float:
    steps = np.diff(np.unique(times)).tolist()
    if not steps:
        raise InputError(f"{sheet.name}: one time does not say how long the interval is. Add a column 'End'.")
    return min(multimode(steps))


def _exclusive_ends(begins: Array, ends: Array) -> Array:
    """Extend inclusive end times: an interval from 06:00 to 06:14, or to 06:14:59, ends at 06:15."""
    for unit, usual in ((1, MINUTE), (MINUTE, 5 * MINUTE)):
        if all((ends - begins + unit) % usual == 0) and set(ends).isdisjoint(begins):
            return ends + unit
    return ends
