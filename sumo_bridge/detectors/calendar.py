"""The days and intervals that the readings are averaged in."""

import datetime as dt
import math
from typing import NamedTuple

import numpy as np

from sumo_bridge.choice.node import Array
from sumo_bridge.clock import DAY, HOUR, clock_text
from sumo_bridge.detectors.read.readings import LoopRows, Readings
from sumo_bridge.errors import InputError, some

INTERVAL = 300.0  # s, unless the data's is longer.
FEWEST_INTERVALS = 3
WHOLE_DAY = 0.8  # Of the rows that the fullest day has.
FIRST_DATE = dt.date(1900, 1, 1).toordinal()  # Earlier days are those of data without dates.
SATURDAY = 5
MAX_DAYS = 400


class Calendar(NamedTuple):
    days: list[int]  # Each begins at `origin` after its midnight.
    origin: float
    begin: float  # Of the first interval, after that midnight.
    width: float
    intervals: int  # In a day.

    @property
    def times(self) -> Array:
        return self.begin + self.width * np.arange(self.intervals)

    @property
    def labels(self) -> list[str]:
        return [_label(day) for day in self.days]

    def place(self, rows: LoopRows) -> Array:
        """Each row's interval, numbered through the days. -1 for one outside them."""
        day, time = _day_and_time(rows, self.origin)
        k, index = np.searchsorted(self.days, day).clip(max=len(self.days) - 1), (time - self.begin) // self.width
        inside = (np.array(self.days)[k] == day) & (index >= 0) & (index < self.intervals)
        return np.where(inside, k * self.intervals + index, -1).astype(np.int64)


def plan_calendar(readings: Readings, window: tuple[int, int] | None) -> Calendar:
    """A record of up to 24 hours is one day, also past midnight. `window` is the part of each day that is wanted."""
    loops = [rows.where(np.isfinite(rows.flow)) for rows in map(readings.rows, readings.parts)]
    if not (loops := [rows for rows in loops if len(rows.time)]):
        raise InputError("The detector files hold no measured count at these stations. Choose other stations or days.")
    interval = max(float(np.median(rows.duration)) for rows in loops)
    if interval > HOUR:
        raise InputError(f"The detectors report every {interval / 60:,.0f} minutes. A survey needs an hour or less.")
    width = interval * max(1, round(INTERVAL / interval))
    first, last = min(rows.time.min() for rows in loops), max(rows.time.max() for rows in loops)
    origin = window[0] if window else first % DAY if last - first < DAY else 0
    until = origin + ((window[1] - window[0]) % DAY or DAY) if window else math.inf
    day, time = (np.concatenate(part) for part in zip(*(_day_and_time(rows, origin) for rows in loops), strict=True))
    if not (time < until).any():
        span = f"{clock_text(first % DAY)} to {clock_text(last % DAY)}"
        raise InputError(f"`window` holds none of the data, which run from {span}. Correct it.")
    days = _usual_days(day[time < until], readings.notes)
    time = time[(time < until) & np.isin(day, days)]
    begin = max(0.0, round(time.min() - interval / 2))
    count = math.floor((time.max() + interval / 2 - begin) / width + 0.5)
    if count < FEWEST_INTERVALS:
        raise InputError(
            f"The data cover {count * width / 60:g} minutes of a day. Give {FEWEST_INTERVALS * width / 60:g} or more."
        )
    return Calendar(days, origin, begin, width, count)


def _day_and_time(rows: LoopRows, origin: float) -> tuple[Array, Array]:
    """Of each row's middle."""
    middle = rows.time + rows.duration / 2
    day = (middle - origin) // DAY
    return day, middle - day * DAY


def _usual_days(of_rows: Array, notes: list[str]) -> list[int]:
    """Whole days, and no weekends among weekdays."""
    found, counts = np.unique(of_rows.astype(np.int64), return_counts=True)
    days = found[counts >= WHOLE_DAY * counts.max()].tolist()
    if partial := [_label(day) for day in found.tolist() if day not in days]:
        notes.append(f"These days have too few rows, and were left out: {some(partial)}.")
    weekends = [day for day in days if day > FIRST_DATE and dt.date.fromordinal(day).weekday() >= SATURDAY]
    if 0 < len(weekends) < len(days):
        notes.append(f"Weekends were left out: {some(map(_label, weekends))}. Holidays were not looked for.")
        days = [day for day in days if day not in weekends]
    if len(days) > MAX_DAYS:
        raise InputError(f"The data cover {len(days):,} days. Give {MAX_DAYS} or fewer.")
    return days


def _label(day: int) -> str:
    return dt.date.fromordinal(day).isoformat() if day > FIRST_DATE else f"day {day + 1}"
