"""Detector health: which loops are usable, and in which intervals.

A loop can be missing, dead, stuck or miscounting. Miscounts are found by comparison with the same lane at other
stations. Ramps also change a lane's flow, but they do not change the vehicle length, and they do not change an inner
lane's flow at one station only.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pandas as pd

from sumo_bridge.common.clock import HOUR
from sumo_bridge.detectors.intervals import STUCK_FOR, LoopMeans
from sumo_bridge.detectors.loops import Loop
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.results.columns import ratio
from sumo_bridge.results.phrases import joined
from sumo_bridge.road.corridor.model import GP, Group

MOST_LEFT_OUT = 0.25  # The largest share of faulty intervals that a usable loop may have.
MOST_A_LANE_CARRIES = 3000 / HOUR  # veh/s, over five minutes.
EXPECTED = 100  # Vehicles. If this many are expected, a count of zero is not chance.
NEIGHBOURS = 2  # Stations to compare with, upstream and downstream.
# Limits on log ratios: a loop's flow to its neighbours' flow, and its vehicle length to that at other stations.
FLOW_OFF = 0.15
FLOW_FAR_OFF = 0.35
LENGTH_OFF = 0.15
LENGTH_FAR_OFF = 0.25
# A length that is off, or far off, must also deviate by this many standard deviations.
SPREADS = 1.5
FAR_SPREADS = 5.0
# A spike has this many times the flow of every other lane at its station, and lifts the station's total to this many
# times that of the stations before and after it, by at least this many vehicles.
SPIKE_OVER_LANES = 2.5
SPIKE_OVER_STATIONS = 1.4
SPIKE_VEHICLES = 50
FAST = 0.85  # The quantile that is a loop's free-flow speed.
SPEED_OFF = 0.15  # The limit on its log ratio to that of other loops.
SLOW = 0.02  # The quantile that is a loop's lowest speed.
# Shares by which that is under its free-flow speed. The speed never falls if by less than FLAT, and shows a queue if by
# more than FALLING.
FLAT = 0.1
FALLING = 0.35
# An occupancy shows a queue if, over this many intervals, flow / occupancy is under this share of its usual value.
FEWEST_QUEUED = 3
SLOWED = 0.8
MAD_TO_SD = 1.48  # A normal distribution's standard deviation, in median absolute deviations.


class LoopFault(IntEnum):
    NONE = 0
    MISSING = 1
    DEAD = 2
    STUCK = 3
    IMPOSSIBLE = 4
    SPIKE = 5


WORDS = {
    LoopFault.MISSING: "missing: no measured rows",
    LoopFault.DEAD: "dead: no vehicle",
    LoopFault.STUCK: "stuck: one and the same reading",
    LoopFault.IMPOSSIBLE: "miscounting: more than a lane can carry",
    LoopFault.SPIKE: "miscounting: vehicles that no other loop saw",
}


class LoopHealth(NamedTuple):
    usable: Array  # [loop]
    reasons: list[str]
    left_out: Array  # [loop], the share of its intervals that are faulty
    speed_errors: Array  # [loop], the factor by which its speeds are wrong. It is 1 unless they cannot be used.

    def add_reason(self, loop: int, reason: str) -> None:
        self.reasons[loop] = joined([reason, self.reasons[loop]], "; ")


def find_faults(loops: list[Loop], means: LoopMeans, width: float) -> Array:
    """The `LoopFault` of each [interval, loop]."""
    faults = np.full(means.flow.shape, LoopFault.NONE)
    has_speed_or_occupancy = np.isfinite(means.density) | (means.occupancy > 0) | (means.flow == 0)
    faults[~np.isfinite(means.flow) | ~has_speed_or_occupancy] = LoopFault.MISSING
    faults[_spikes(loops, means.flow, width)] = LoopFault.SPIKE
    faults[means.flow > MOST_A_LANE_CARRIES] = LoopFault.IMPOSSIBLE
    faults[_dead(loops, means.flow, width)] = LoopFault.DEAD
    faults[means.unchanging > 0.5] = LoopFault.STUCK
    is_silent = np.isin(faults, (LoopFault.DEAD, LoopFault.STUCK, LoopFault.MISSING)) | (means.flow == 0)
    # If all loops are silent at once, the data feed was down. That is not a fault of any loop.
    faults[is_silent.all(axis=1) & (faults != LoopFault.NONE).any(axis=1)] = LoopFault.MISSING
    return faults


def assess_loops(loops: list[Loop], faults: Array, means: LoopMeans, lengths: Array, has_speed: bool) -> LoopHealth:
    """Decide which loops are usable. `means` are NaN where there is a fault.

    Intervals in which no loop reported do not count against any loop.
    """
    reported = faults[(faults != LoopFault.MISSING).any(axis=1)]
    shares = {fault: (reported == fault).mean(axis=0) for fault in WORDS}
    left_out = np.sum(list(shares.values()), axis=0)
    reasons = [_reason({fault: by_loop[k] for fault, by_loop in shares.items()}) for k in range(len(loops))]
    usable = left_out <= MOST_LEFT_OUT
    # Remove one loop at a time, because a miscounting loop makes its neighbours look wrong too.
    while True:
        comparison = LoopComparison(loops, usable, means.flow, lengths)
        worst = comparison.worst()
        if worst is None:
            break
        usable[worst.loop] = False
        reasons[worst.loop] = f"miscounting: {worst.words}"
    health = LoopHealth(usable, reasons, left_out, np.ones(len(loops)))
    if has_speed:
        relative_speeds = _relative_speeds(loops, means)
        for k in comparison.with_odd_length():
            if abs(np.log(relative_speeds[k])) > SPEED_OFF:
                health.speed_errors[k] = relative_speeds[k]
                health.add_reason(k, "odd speed: it was not used, but the counts were")
            else:
                health.add_reason(k, "odd occupancy: it was not used, but the counts were")
    return health


def drop_stuck_speeds(loops: list[Loop], health: LoopHealth, means: LoopMeans) -> None:
    """Blank the density of each loop whose speed never falls, though its occupancy and its station show a queue.

    This is the first remedy for such a speed: the loop's own occupancy takes its place.
    """
    speeds = pd.DataFrame(ratio(means.flow, means.density))
    is_queued = speeds / speeds.quantile(FAST) < 1 - FALLING
    for k in _with_stuck_speed(speeds, health):
        in_queue = is_queued[_at_station(loops, k)].any(axis=1)
        by_occupancy = pd.Series(ratio(means.flow[:, k], means.occupancy[:, k]))  # It is proportional to the speed.
        queued = by_occupancy[in_queue]
        if queued.count() >= FEWEST_QUEUED and queued.median() < SLOWED * by_occupancy[~in_queue].median():
            means.density[:, k] = np.nan
            health.add_reason(k, "odd speed: it never falls, so it was estimated from the occupancy")


def with_flat_speeds_replaced(loops: list[Loop], health: LoopHealth, flow: Array, density: Array) -> Array:
    """The densities, where a loop whose speed still never falls gets the mean speed of its neighbours in the lane.

    This is the second remedy, for a loop whose occupancy shows no queue either. A loop in pulse mode counts correctly,
    but reports the same time for every vehicle. `health` gets the reason.
    """
    speeds = pd.DataFrame(ratio(flow, density))
    density = density.copy()
    sees_queues = _speed_falls(speeds) > FALLING
    for k in _with_stuck_speed(speeds, health):
        upstream, downstream = _in_same_lane(loops, health.usable, k)
        around = upstream[-1:] + downstream[:1]
        if upstream and downstream and sees_queues[around].all() and sees_queues[_at_station(loops, k)].any():
            density[:, k] = flow[:, k] / speeds[around].mean(axis=1).fillna(speeds[k]).fillna(np.inf)
            health.add_reason(k, "odd speed: it never falls, so that of the loops before and after it was used")
    return density


def _with_stuck_speed(speeds: pd.DataFrame, health: LoopHealth) -> Array:
    """The usable loops whose speed never falls. That is a fault only if something else shows a queue."""
    return np.flatnonzero(health.usable & (_speed_falls(speeds) < FLAT))


def _speed_falls(speeds: pd.DataFrame) -> Array:
    """By loop, the share by which its lowest speeds are under its free-flow speed."""
    return (1 - speeds.quantile(SLOW) / speeds.quantile(FAST)).to_numpy()


def _at_station(loops: list[Loop], k: int) -> list[int]:
    """The loops at the station of loop `k`, including itself."""
    return [n for n, other in enumerate(loops) if other.station == loops[k].station]


def _in_same_lane(loops: list[Loop], usable: Array, k: int) -> tuple[list[int], list[int]]:
    """The usable loops in the lane of the usable loop `k`: those upstream, and those downstream."""
    lane = [n for n, other in enumerate(loops) if usable[n] and _lane_of(other) == _lane_of(loops[k])]
    at = lane.index(k)
    return lane[:at], lane[at + 1 :]


def _lane_medians(loops: list[Loop], by_loop: pd.Series) -> pd.Series:
    """By loop, the median over all stations in its lane."""
    return by_loop.groupby(pd.Series(map(_lane_of, loops))).transform("median")


def _relative_speeds(loops: list[Loop], means: LoopMeans) -> Array:
    """Each loop's free-flow speed, divided by the median in its lane."""
    fast = pd.DataFrame(ratio(means.flow, means.density)).quantile(FAST)
    return (fast / _lane_medians(loops, fast)).fillna(1).to_numpy()


def _spikes(loops: list[Loop], flow: Array, width: float) -> Array:
    """[interval, loop]: where one loop counts many vehicles that neither its station nor the next ones saw."""
    spikes = np.zeros(flow.shape, bool)
    lane_flows = flow * [loop.lanes for loop in loops]
    totals = pd.DataFrame(
        {loop.station: lane_flows[:, _at_station(loops, k)].sum(axis=1) for k, loop in enumerate(loops)}
    )
    nearby = np.fmax(totals.shift(1, axis=1), totals.shift(-1, axis=1))
    stands_out = (totals > SPIKE_OVER_STATIONS * nearby) & ((totals - nearby) * width > SPIKE_VEHICLES)
    for k, loop in enumerate(loops):
        others = [n for n in _at_station(loops, k) if n != k]
        beside = flow[:, others].max(axis=1, initial=0)
        spikes[:, k] = stands_out[loop.station] & (flow[:, k] > SPIKE_OVER_LANES * beside)
    return spikes


def _reason(shares: dict[LoopFault, float]) -> str:
    """Describe a loop's faults, starting with the one that lasted longest."""
    faults = sorted((fault for fault in shares if shares[fault]), key=shares.__getitem__, reverse=True)
    return "; ".join(f"{WORDS[fault]} for {max(shares[fault], 0.01):.0%} of the time" for fault in faults)


def _dead(loops: list[Loop], flow: Array, width: float) -> Array:
    """[interval, loop]: where a loop counts nothing for 15 minutes or more, although many vehicles are expected.

    The expected flow is the lower of the loop's flows just before and after. For a loop that never counts, it is the
    median flow of the other loops in its lane group.
    """
    dead = np.zeros(flow.shape, bool)
    counting = pd.DataFrame(np.where(flow > 0, flow, np.nan))
    around = np.fmin(counting.ffill(), counting.bfill()).to_numpy()
    for k, loop in enumerate(loops):
        is_counting = flow[:, k] > 0
        is_empty = flow[:, k] == 0
        if is_counting.any():
            expected = around[:, k]
        else:
            alike = [n for n, other in enumerate(loops) if other.group is loop.group]
            expected = counting[alike].median(axis=1).fillna(0).to_numpy()
        run = np.cumsum(is_counting)  # Empty intervals in a row get the same number.
        empty_time = np.where(is_empty, width, 0)
        duration = np.bincount(run, empty_time)
        missing_vehicles = np.bincount(run, expected * empty_time)
        dead[:, k] = is_empty & ((duration >= STUCK_FOR) & (missing_vehicles >= EXPECTED))[run]
    return dead


class Miscount(NamedTuple):
    size: float
    loop: int
    words: str


class LoopComparison:
    """Compares each usable loop with the same lane at other stations. `flow` is [interval, loop]."""

    def __init__(self, loops: list[Loop], usable: Array, flow: Array, lengths: Array) -> None:
        self._loops = loops
        self._flow = flow
        self._is_usable = usable
        # A loop that overcounts implies vehicles that are too short. The value is 0 for an unusable loop, or where
        # the length is unknown.
        logs = pd.Series(np.log(np.where(usable, lengths, np.nan)))
        self._shortness = (_lane_medians(loops, logs) - logs).fillna(0).to_numpy()
        self._spread = MAD_TO_SD * np.median(abs(self._shortness[usable])) if usable.any() else 0.0

    def worst(self) -> Miscount | None:
        usable = np.flatnonzero(self._is_usable).tolist()
        return max(filter(None, map(self._miscount, usable)), default=None)

    def with_odd_length(self) -> Array:
        """The loops whose count, occupancy and speed contradict each other."""
        limit = max(LENGTH_FAR_OFF, FAR_SPREADS * self._spread)
        return np.flatnonzero(abs(self._shortness) > limit)

    def _miscount(self, k: int) -> Miscount | None:
        surplus = self._surplus(k)
        size = abs(surplus) + abs(self._shortness[k])
        more_or_fewer = "more" if surplus > 0 else "fewer"
        description = f"{abs(np.expm1(surplus)):.0%} {more_or_fewer} vehicles than its lane nearby"
        if self._flow_and_length_are_off(k, surplus):
            return Miscount(size, k, f"{description}, and not what its occupancy implies")
        if self._flow_is_far_off(k, surplus):
            return Miscount(size, k, description)
        return None

    def _flow_and_length_are_off(self, k: int, surplus: float) -> bool:
        """Whether both the flow and the vehicle length indicate the same miscount.

        A low count is accepted in a lane that ends before the next station. Such a lane empties, and vehicles that
        change lanes over the loop are not counted.
        """
        loop = self._loops[k]
        shortness = self._shortness[k]
        ahead = [_lane_of(other) for other in self._loops if other.station == loop.station + 1]
        if surplus < 0 and ahead and _lane_of(loop) not in ahead:
            return False
        is_length_off = abs(shortness) > max(LENGTH_OFF, SPREADS * self._spread)
        return surplus * shortness > 0 and abs(surplus) > FLOW_OFF and is_length_off

    def _flow_is_far_off(self, k: int, surplus: float) -> bool:
        """Whether the flow alone shows a miscount. If all GP lanes of a station deviate alike, ramps are the cause."""
        loop = self._loops[k]
        if abs(surplus) <= FLOW_FAR_OFF or len(self._neighbours(k)) < 2 or not self._is_inner(loop):
            return False
        beside = [
            n for n in _at_station(self._loops, k) if n != k and self._is_usable[n] and self._loops[n].group is GP
        ]
        return abs(surplus - np.median([self._surplus(n) for n in beside] or [0])) > FLOW_OFF

    def _is_inner(self, loop: Loop) -> bool:
        """Whether the loop's GP lane has another GP lane on its kerb side, here and at the adjacent stations."""
        if loop.group is not GP or not loop.rank:
            return False
        nearby = [other for other in self._loops if other.group is GP and abs(other.station - loop.station) <= 1]
        with_outer_lane = {other.station for other in nearby if other.rank > loop.rank}
        return all(other.station in with_outer_lane for other in nearby)

    def _neighbours(self, k: int) -> list[list[int]]:
        """The nearest usable loops in the same lane: a list upstream and a list downstream, unless empty."""
        upstream, downstream = _in_same_lane(self._loops, self._is_usable, k)
        return list(filter(None, (upstream[-NEIGHBOURS:], downstream[:NEIGHBOURS])))

    def _surplus(self, k: int) -> float:
        """The log ratio by which loop `k` counts more, or less, than its neighbours on every side. 0 if in between."""
        logs = [float(np.mean([self._log_ratio(k, n) for n in side])) for side in self._neighbours(k)]
        return min(logs, key=abs) if logs and logs[0] * logs[-1] > 0 else 0.0

    def _log_ratio(self, k: int, n: int) -> float:
        pair = self._flow[:, [k, n]]
        total, other_total = pair[np.isfinite(pair).all(axis=1)].sum(axis=0) + 1e-9
        return np.log(total / other_total)


def _lane_of(loop: Loop) -> tuple[Group, int]:
    return loop.group, loop.rank
