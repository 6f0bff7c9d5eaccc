"""Averaging the readings of each loop detector over common days and intervals.

Where a loop measures no speed, density is estimated from its occupancy and an effective vehicle length.
"""

import datetime as dt
import math
from typing import NamedTuple

import numpy as np

from sumo_bridge.common.clock import DAY, HOUR, MINUTE, clock_text
from sumo_bridge.common.errors import InputError, some
from sumo_bridge.detectors.loops import Loop
from sumo_bridge.detectors.read.stations import LoopRows, Readings
from sumo_bridge.lane_choice.node import Array

INTERVAL = 300.0  # s. The averaging interval, unless the data come in longer intervals.
FEWEST_INTERVALS = 3
WHOLE_DAY = 0.8  # A day is complete if it has this share of the rows of the fullest day.
FIRST_DATE = dt.date(1900, 1, 1).toordinal()  # Smaller day numbers belong to data without dates.
SATURDAY = 5
MAX_DAYS = 400
ENOUGH_ROWS = 0.5  # An interval has a mean only if rows cover this share of it.
MOST_CONFLICTS = 0.1  # The share of a loop's rows that may conflict. The end of summer time causes fewer.
FASTEST = 70.0  # m/s
STUCK_FOR = 900.0  # s
# Equal rows in sequence that mark a loop as stuck. A single quantity repeats more often by chance, so it needs more.
STUCK_ROWS = 4
STUCK_COUNT_ROWS = 12
STUCK_OCCUPANCY_ROWS = 36
COVERED = 0.95  # An occupancy that no moving traffic has.
BUSY = 200 / HOUR  # veh/s per lane. Lower flows give a poor estimate of the vehicle length.
# Traffic is in free flow while occupancy / flow is at most FREE_SPREAD times its FREE_QUANTILE.
FREE_QUANTILE = 0.03
FREE_SPREAD = 1.3
LONGEST = 12.0  # m. A longer estimated vehicle length means that the loop never measured free flow.
USUAL_LENGTH = 6.5  # m. The default effective vehicle length, which includes the length of the loop.
MOST_OVER_FREE = 1.2  # A speed that is estimated from occupancy is at most this multiple of the free-flow speed.


class Calendar(NamedTuple):
    days: list[int]  # Each day begins `origin` seconds after its midnight.
    origin: float
    begin: float  # The start of the first interval, in seconds after that midnight.
    width: float
    intervals: int  # Per day.

    @property
    def times(self) -> Array:
        return self.begin + self.width * np.arange(self.intervals)

    @property
    def labels(self) -> list[str]:
        return [_label(day) for day in self.days]

    def place(self, rows: LoopRows) -> Array:
        """The index of each row's interval, counted across all days. -1 for a row outside the calendar."""
        day, time = _day_and_time(rows, self.origin)
        index = (time - self.begin) // self.width
        inside = np.isin(day, self.days) & (index >= 0) & (index < self.intervals)
        return np.where(inside, np.searchsorted(self.days, day) * self.intervals + index, -1).astype(int)


def plan_calendar(readings: Readings, window: tuple[int, int] | None) -> Calendar:
    """Choose the days and intervals. `window` is the part of each day to use.

    Without a window, data that span up to 24 hours count as one day, even if they pass midnight.
    """
    loops = [rows for rows in map(readings.counted, readings.parts) if len(rows.time)]
    if not loops:
        raise InputError("The detector files hold no measured count at these stations. Choose other stations or days.")
    interval = max(float(np.median(rows.duration)) for rows in loops)
    if interval > HOUR:
        raise InputError(
            f"The detectors report every {interval / MINUTE:,.0f} minutes. A survey needs an hour or less."
        )
    width = interval * max(1, round(INTERVAL / interval))
    first = min(rows.time.min() for rows in loops)
    last = max(rows.time.max() for rows in loops)
    until = math.inf
    if window:
        origin, end = window
        until = origin + ((end - origin) % DAY or DAY)
    elif last - first < DAY:
        origin = first % DAY
    else:
        origin = 0
    day, time = np.hstack([_day_and_time(rows, origin) for rows in loops])
    in_window = time < until
    if not in_window.any():
        span = f"{clock_text(first % DAY)} to {clock_text(last % DAY)}"
        raise InputError(f"`window` holds none of the data, which run from {span}. Correct it.")
    dates = set((day + time // DAY).tolist())
    days = _usual_days(day[in_window], dates, readings.notes)
    time = time[in_window & np.isin(day, days)]
    begin = max(0.0, round(time.min() - interval / 2))
    count = math.floor((time.max() + interval / 2 - begin) / width + 0.5)
    if count < FEWEST_INTERVALS:
        minutes = width / MINUTE
        raise InputError(
            f"The data cover {count * minutes:g} minutes of a day. Give {FEWEST_INTERVALS * minutes:g} or more."
        )
    return Calendar(days, origin, begin, width, count)


def _day_and_time(rows: LoopRows, origin: float) -> tuple[Array, Array]:
    """The day and the time of day at the middle of each row's interval."""
    middle = rows.time + rows.duration / 2
    day = (middle - origin) // DAY
    return day, middle - day * DAY


def _usual_days(of_rows: Array, dates: set[float], notes: list[str]) -> list[int]:
    """The days to use: only complete days, and no weekends if the data also have weekdays.

    A window past midnight gives a Monday's first hours to the Sunday. The notes name only the `dates` in the data.
    """
    distinct, counts = np.unique(of_rows.astype(int), return_counts=True)
    days = distinct[counts >= WHOLE_DAY * counts.max()].tolist()
    if partial := [_label(day) for day in distinct.tolist() if day not in days and day in dates]:
        notes.append(f"These days have too few rows, and were left out: {some(partial)}.")
    weekends = [day for day in days if day > FIRST_DATE and dt.date.fromordinal(day).weekday() >= SATURDAY]
    if 0 < len(weekends) < len(days):
        if named := [_label(day) for day in weekends if day in dates]:
            notes.append(f"Weekends were left out: {some(named)}.")
        days = [day for day in days if day not in weekends]
    if len(days) > MAX_DAYS:
        raise InputError(f"The data cover {len(days):,} days. Give {MAX_DAYS} or fewer.")
    return days


def _label(day: int) -> str:
    return dt.date.fromordinal(day).isoformat() if day > FIRST_DATE else f"day {day + 1}"


class LoopMeans(NamedTuple):
    """Arrays [interval, loop], per lane. Intervals are counted across all days. NaN means not measured."""

    flow: Array
    occupancy: Array
    density: Array  # From measured speeds alone.
    unchanging: Array  # The share of the interval in which the loop appeared to be stuck.


def interval_means(loops: list[Loop], readings: Readings, calendar: Calendar) -> LoopMeans:
    size = len(calendar.days) * calendar.intervals
    means = LoopMeans(*np.full((len(LoopMeans._fields), size, len(loops)), np.nan))
    repeated = []
    for k, loop in enumerate(loops):
        if loop.name not in readings.parts:
            continue
        counted = readings.counted(loop.name)
        rows = _each_time_once(counted, loop)
        if len(rows.time) < len(counted.time):
            repeated.append(loop.name.station)
        at = calendar.place(rows)
        flow = rows.flow / loop.lanes
        speed = np.where(rows.speed <= FASTEST, rows.speed, np.nan)
        density = np.where(flow > 0, flow / speed, 0.0) if np.isfinite(speed).any() else speed
        occupancy = np.where(rows.occupancy <= 1, rows.occupancy, np.nan)
        measures = flow, occupancy, density, _unchanging(rows)
        for mean, values in zip(means, measures, strict=True):
            known = (at >= 0) & np.isfinite(values)
            time = np.bincount(at[known], rows.duration[known], size)
            total = np.bincount(at[known], (values * rows.duration)[known], size)
            mean[:, k] = total / np.where(time >= ENOUGH_ROWS * calendar.width, time, np.nan)
    if sum(_is_noisy(readings.rows(name)) for name in readings.parts) < len(readings.parts) / 4:
        means.unchanging[:] = 0.0  # Synthetic data repeat their values even though no loop is faulty.
    if repeated:
        readings.notes.append(f"Some rows came twice, and the first was used: at {some(dict.fromkeys(repeated))}.")
    return means


def _each_time_once(rows: LoopRows, loop: Loop) -> LoopRows:
    _, first, which = np.unique(rows.time, return_index=True, return_inverse=True)
    if (rows.flow != rows.flow[first][which]).sum() > MOST_CONFLICTS * len(rows.time):
        raise InputError(
            f"Station {loop.name.station}, lane {loop.name.lane}, has different counts for the same times. Keep to one "
            "direction and one row for all classes of vehicle, and give each row its date, with AM and PM."
        )
    return rows.where(first)


def _is_noisy(rows: LoopRows) -> bool:
    """Whether a loop's count ever changes direction twice in a row, by more than rounding explains."""
    steps = np.diff((rows.flow * rows.duration)[np.argsort(rows.time)])
    turns = (steps[1:] * steps[:-1] < 0) & (abs(steps[1:]) >= 2)
    return bool((turns[1:] & turns[:-1]).any())


def _unchanging(rows: LoopRows) -> Array:
    """By row, whether a loop that detects traffic repeats its reading, or stays covered, for a long time."""

    def lasts(same: Array, least_rows: int) -> Array:
        run = np.cumsum(np.append(0, ~same))[: len(rows.time)]
        return ((np.bincount(run) >= least_rows) & (np.bincount(run, rows.duration) >= STUCK_FOR))[run]

    same_count, same_occupancy, same_speed = (
        np.diff(np.nan_to_num(v)) == 0 for v in (rows.flow, rows.occupancy, rows.speed)
    )
    counts = rows.flow > 0
    is_occupied = rows.occupancy > 0
    is_covered = rows.occupancy >= COVERED
    repeats_reading = lasts(same_count & same_occupancy & same_speed, STUCK_ROWS) & (counts | is_occupied)
    repeats_count = lasts(same_count, STUCK_COUNT_ROWS) & counts
    repeats_occupancy = lasts(same_occupancy, STUCK_OCCUPANCY_ROWS) & is_occupied
    stays_covered = lasts(is_covered[1:] & is_covered[:-1], 1) & is_covered
    return repeats_reading | repeats_count | repeats_occupancy | stays_covered


def vehicle_lengths(means: LoopMeans, free_flow_speed: float) -> Array:
    """The effective vehicle length at each loop: occupancy divided by density.

    Where no speed is measured, uncongested traffic is assumed to drive at `free_flow_speed`.
    """
    lengths = np.full(means.flow.shape[1], np.nan)
    for k, (flow, occupancy, density) in enumerate(zip(means.flow.T, means.occupancy.T, means.density.T, strict=True)):
        busy = (flow >= min(BUSY, np.nan_to_num(flow).max() / 2)) & (flow > 0) & (occupancy > 0)
        has_speed = busy & (density > 0)
        if has_speed.any():
            lengths[k] = np.median(occupancy[has_speed] / density[has_speed])
        elif busy.any():
            on_time = occupancy[busy] / flow[busy]  # The time that a vehicle is over the loop.
            is_free = on_time <= FREE_SPREAD * np.quantile(on_time, FREE_QUANTILE)
            lengths[k] = free_flow_speed * np.median(on_time[is_free])
    return lengths


def densities(means: LoopMeans, lengths: Array, free_flow_speed: float) -> Array:
    """Density per lane: from the measured speed where there is one, and otherwise from occupancy."""
    is_plausible = lengths <= LONGEST
    usual_length = np.median(lengths[is_plausible]) if is_plausible.any() else USUAL_LENGTH
    lengths = np.where(is_plausible, lengths, usual_length)
    estimated = np.maximum(means.occupancy / lengths, means.flow / (MOST_OVER_FREE * free_flow_speed))
    return np.where(np.isfinite(means.density), means.density, estimated)
