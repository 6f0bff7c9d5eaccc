"""The US speed standard for HOV and HOT lanes, 23 U.S.C. 166(d)(2): 45 mph for 90% of the morning or evening peak.

Each direction of a road is a corridor. Each corridor is judged alone, in each peak, and the worst result counts.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sumo_bridge.common.clock import DAY, HOUR, seconds_in
from sumo_bridge.common.modes import MPH
from sumo_bridge.common.notes import Note, Topic
from sumo_bridge.common.settings import Settings
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.readers.sumo_files.network import CAR_CLASSES
from sumo_bridge.results.thresholds import STANDARD, exact_percent
from sumo_bridge.road.corridor.model import MANAGED, Corridor, Layout
from sumo_bridge.road.policy.rules import Policies, Policy

STANDARD_SPEED = 45 * MPH
LOW_LIMIT_MPH = 50  # Under this speed limit, ...
MARGIN = 10 * MPH  # ... the standard is this margin below the limit.
USUAL_PEAKS = ("06:00-09:00", "15:00-19:00")
ENOUGH_OF_A_PEAK = HOUR  # A run that has less of every usual peak is judged as a whole.
IN_USE = 0.5  # Mean vehicles in the lane over a period. With fewer, the period is not judged.
MISSED_STANDARD = "standard"  # The case of the note.


class LanePeriod(NamedTuple):
    """A period in which a managed lane had traffic."""

    time: float
    duration: float
    is_fast: bool
    is_open: bool  # To all vehicles.


class Judgement(NamedTuple):
    share: float  # Of the time, at the standard speed or above.
    corridor: str
    peak: str  # Empty for the whole run.
    applies: bool  # Whether it was an HOV or HOT lane at that time.


class JudgedLane:
    """The managed lane of one corridor."""

    def __init__(self, corridor: Corridor, policy: Policy, peak_hours: list[str]) -> None:
        self.corridor = corridor
        self._policy = policy
        self._peak_hours = peak_hours
        self.least_speed = _least_speed(corridor)
        self.periods: list[LanePeriod] = []

    def add(self, time: float, duration: float, speed: float) -> None:
        self.periods.append(LanePeriod(time, duration, speed >= self.least_speed, self._policy.is_open(time)))

    def judgements(self) -> Iterator[Judgement]:
        """One for each peak. Hours in which the lane is open to all count only if it is never restricted in a peak."""
        by_peak = self._by_peak()
        is_restricted = any(not period.is_open for periods in by_peak.values() for period in periods)
        is_hov_or_hot = bool(self.corridor.eligible_classes & CAR_CLASSES or self._policy.is_tolled)
        applies = is_restricted and is_hov_or_hot
        for peak, periods in by_peak.items():
            if is_restricted:
                judged = [period for period in periods if not period.is_open]
            else:
                judged = periods
            if judged:
                fast = [period for period in judged if period.is_fast]
                yield Judgement(_duration(fast) / _duration(judged), self.corridor.id, peak, applies)

    def _by_peak(self) -> dict[str, list[LanePeriod]]:
        """The user's peaks. Without them, the usual peaks that the run covers, or else the whole run."""
        by_peak = {peak: self._during(peak) for peak in self._peak_hours or USUAL_PEAKS}
        if self._peak_hours:
            return by_peak
        covered = {peak: periods for peak, periods in by_peak.items() if _duration(periods) >= ENOUGH_OF_A_PEAK}
        return covered or {"": self.periods}

    def _during(self, peak: str) -> list[LanePeriod]:
        seconds = seconds_in(peak)
        return [period for period in self.periods if (period.time - seconds.start) % DAY < len(seconds)]


class SpeedStandard:
    def __init__(self, layout: Layout, settings: Settings) -> None:
        self._peak_hours = settings.measures.peak_hours
        self._first_cells = layout.first_cells
        corridors = zip(layout.corridors, Policies(settings, layout), strict=True)
        self._lanes = [JudgedLane(corridor, policy, self._peak_hours) for corridor, policy in corridors]

    def add(self, times: Array, durations: Array, vehicles: Array, speeds: Array) -> None:
        """`vehicles` and `speeds` are those of the managed lane, as [period, cell]. An empty cell has no speed."""
        in_lane = np.add.reduceat(vehicles * np.isfinite(speeds), self._first_cells, axis=1)
        summed_speeds = np.add.reduceat(np.nan_to_num(vehicles * speeds), self._first_cells, axis=1)
        for period, corridor in np.argwhere(in_lane >= IN_USE).tolist():
            speed = summed_speeds.item(period, corridor) / in_lane.item(period, corridor)
            self._lanes[corridor].add(times.item(period), durations.item(period), speed)

    @property
    def worst_share(self) -> float | None:
        return min((judgement.share for judgement in self._judgements()), default=None)

    def notes(self) -> Iterator[Note]:
        judgements = self._judgements()
        missed = [judgement for judgement in judgements if judgement.applies and not STANDARD.passes(judgement.share)]
        used_lanes = [lane for lane in self._lanes if lane.periods]
        peaks = sorted({judgement.peak for judgement in judgements if judgement.peak})
        if missed:
            yield _missed_note(min(missed))
        if self._peak_hours and not judgements and used_lanes:
            text = (
                f"The managed lane has no measured traffic in peak_hours={','.join(self._peak_hours)}, so the 45 mph "
                "standard was not judged. Give hours that lie within the run."
            )
            yield Note(Topic.POLICY, text, "peak_hours")
        if not self._peak_hours and peaks:
            text = f"The 45 mph standard is judged in {' and '.join(peaks)}. The setting peak_hours changes that."
            yield Note(Topic.POLICY, text, "usual_peaks")
        for lane in used_lanes:
            if lane.least_speed < STANDARD_SPEED:
                text = (
                    f"Corridor {lane.corridor.id} has a speed limit under 50 mph. So its lane is judged against "
                    f"{lane.least_speed / MPH:.0f} mph in place of 45 mph, as the US standard says."
                )
                yield Note(Topic.POLICY, text, "low_limit")

    def _judgements(self) -> list[Judgement]:
        return [judgement for lane in self._lanes for judgement in lane.judgements()]


def _least_speed(corridor: Corridor) -> float:
    """The speed that the standard asks for: 45 mph, or 10 mph below a mean speed limit that is under 50 mph."""
    cells = [cell for cell in corridor.cells if cell.lanes[MANAGED]] or corridor.cells
    limit = np.average([cell.speed[MANAGED] for cell in cells], weights=[cell.end - cell.start for cell in cells])
    if round(limit / MPH) >= LOW_LIMIT_MPH:
        return STANDARD_SPEED
    return float(limit) - MARGIN


def _duration(periods: list[LanePeriod]) -> float:
    return sum(period.duration for period in periods)


def _missed_note(worst: Judgement) -> Note:
    text = (
        f"The managed lane of corridor {worst.corridor} ran at 45 mph (72 km/h) for only "
        f"{STANDARD.percent(worst.share, 0)} of {worst.peak or 'the time'}. The US standard for HOV and HOT lanes asks "
        f"for {exact_percent(STANDARD.low)}."
    )
    return Note(Topic.POLICY, text, MISSED_STANDARD)
