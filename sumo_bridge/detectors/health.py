"""Detector health: which loops are usable, and in which intervals.

A loop can be missing, dead, stuck or miscounting. Miscounts are found by comparison with the same lane at other
stations. Ramps also change a lane's flow, but they do not change the vehicle length, and they do not change an inner
lane's flow at one station only.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pandas as pd

from sumo_bridge.choice.node import Array
from sumo_bridge.corridor.model import GP, GROUPS, Group
from sumo_bridge.detectors.intervals import STUCK_FOR, LoopMeans
from sumo_bridge.detectors.loops import Loop
from sumo_bridge.results.columns import ratio

MOST_LEFT_OUT = 0.25  # The largest share of faulty intervals that a usable loop may have.
MOST_A_LANE_CARRIES = 3000 / 3600  # veh/s, over five minutes.
EXPECTED = 100  # Vehicles. If this many are expected, a count of zero is not chance.
NEIGHBOURS = 2  # Stations to compare with, upstream and downstream.
# Limits on log ratios: a loop's flow to its neighbours' flow, and its vehicle length to that at other stations.
FLOW_OFF = 0.15
FLOW_FAR_OFF = 0.35
LENGTH_OFF = 0.15
LENGTH_FAR_OFF = 0.25
SPREADS, FAR_SPREADS = 1.5, 5.0  # A wrong length must also deviate by this many standard deviations.
# A spike has this many times the flow of every other lane at its station, and lifts the station's total to this many
# times that of the stations before and after it, by at least this many vehicles.
SPIKE_OVER_LANES = 2.5
SPIKE_OVER_STATIONS = 1.4
SPIKE_VEHICLES = 50
FAST = 0.85  # The quantile that is a loop's free-flow speed.
SPEED_OFF = 0.15  # The limit on its log ratio to that of other loops.
FEWEST_QUEUED, SLOWED = 3, 0.8  # Intervals, and a share of the usual ratio of flow to occupancy.
SLOW, FLAT, FALLING = 0.02, 0.1, 0.35  # A quantile of speeds, and shares by which it is under the free-flow speed.
MAD_TO_SD = 1.48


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
        self.reasons[loop] = "; ".join(filter(None, [reason, self.reasons[loop]]))

    def table(self, loops: list[Loop]) -> pd.DataFrame:
        names = [(*loop.name, GROUPS[loop.group]) for loop in loops]
        verdicts = {"usable": self.usable, "reason": self.reasons, "left_out_share": self.left_out.round(3)}
        return pd.DataFrame(names, columns=["station", "lane", "group"]).assign(**verdicts)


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
    while worst := (comparison := LoopComparison(loops, usable, means.flow, lengths, has_speed)).worst():
        usable[worst.loop] = False
        reasons[worst.loop] = f"miscounting: {worst.words}"
    health = LoopHealth(usable, reasons, left_out, np.ones(len(loops)))
    relative_speeds = _relative_speeds(loops, means)
    for k in comparison.with_odd_length():
        has_odd_speed = abs(np.log(relative_speeds[k])) > SPEED_OFF
        health.speed_errors[k] = relative_speeds[k] if has_odd_speed else 1.0
        health.add_reason(k, f"odd {'speed' if has_odd_speed else 'occupancy'}: it was not used, but the counts were")
    return health


def with_flat_speeds_replaced(loops: list[Loop], health: LoopHealth, flow: Array, density: Array) -> Array:
    """The densities, where a loop whose speed never falls gets the mean speed of its neighbours in the lane.

    A loop in pulse mode counts correctly, but reports the same time for every vehicle. `health` gets the reason.
    """
    speeds = pd.DataFrame(ratio(flow, density))
    density = density.copy()
    falls = (1 - speeds.quantile(SLOW) / speeds.quantile(FAST)).to_numpy()
    for k in np.flatnonzero(health.usable & (falls < FLAT)).tolist():
        lane = [n for n, other in enumerate(loops) if health.usable[n] and _lane_of(other) == _lane_of(loops[k])]
        around = [*lane[: lane.index(k)][-1:], *lane[lane.index(k) + 1 :][:1]]
        beside = [n for n, other in enumerate(loops) if other.station == loops[k].station]
        if len(around) == 2 and falls[around].min() > FALLING and (falls[beside] > FALLING).any():
            density[:, k] = flow[:, k] / speeds[around].mean(axis=1).fillna(speeds.iloc[:, k]).fillna(np.inf)
            health.add_reason(k, "odd speed: it never falls, so that of the loops before and after it was used")
    return density


def drop_stuck_speeds(loops: list[Loop], health: LoopHealth, means: LoopMeans) -> None:
    """Blank the density of each loop whose speed stays high while its occupancy and its station show a queue."""
    speeds, by_occupancy = (pd.DataFrame(ratio(means.flow, crowding)) for crowding in (means.density, means.occupancy))
    relative = speeds / speeds.quantile(FAST)
    for k in np.flatnonzero(health.usable & (relative.quantile(SLOW) > 1 - FLAT)).tolist():
        beside = [n for n, other in enumerate(loops) if other.station == loops[k].station]
        in_queue = (relative[beside] < 1 - FALLING).any(axis=1)
        of_loop = by_occupancy.iloc[:, k]
        if (
            of_loop[in_queue].count() >= FEWEST_QUEUED
            and of_loop[in_queue].median() < SLOWED * of_loop[~in_queue].median()
        ):
            means.density[:, k] = np.nan
            health.add_reason(k, "odd speed: it never falls, so it was estimated from the occupancy")


def _relative_speeds(loops: list[Loop], means: LoopMeans) -> Array:
    """Each loop's free-flow speed, divided by the median in its lane."""
    fast = pd.DataFrame(ratio(means.flow, means.density)).quantile(FAST)
    return (fast / fast.groupby(pd.Series(map(_lane_of, loops))).transform("median")).fillna(1).to_numpy()


def _spikes(loops: list[Loop], flow: Array, width: float) -> Array:
    """[interval, loop]: where one loop counts many vehicles that neither its station nor the next ones saw."""
    stations = np.array([loop.station for loop in loops])
    spikes = np.zeros(flow.shape, bool)
    lane_flows = flow * [loop.lanes for loop in loops]
    order = np.unique(stations).tolist()
    totals = pd.DataFrame({station: lane_flows[:, stations == station].sum(axis=1) for station in order})
    nearby = np.fmax(totals.shift(1, axis=1), totals.shift(-1, axis=1))
    stands_out = (totals > SPIKE_OVER_STATIONS * nearby) & ((totals - nearby) * width > SPIKE_VEHICLES)
    for k, station in enumerate(stations):
        beside = flow[:, (stations == station) & (np.arange(len(loops)) != k)].max(axis=1, initial=0)
        spikes[:, k] = stands_out[station].to_numpy() & (flow[:, k] > SPIKE_OVER_LANES * beside)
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
        alike = [n for n, other in enumerate(loops) if other.group is loop.group]
        expected = around[:, k] if (flow[:, k] > 0).any() else counting[alike].median(axis=1).fillna(0).to_numpy()
        is_empty = flow[:, k] == 0
        run = np.cumsum(flow[:, k] > 0)
        duration = np.bincount(run, is_empty * width)
        missing_vehicles = np.bincount(run, is_empty * expected * width)
        dead[:, k] = is_empty & ((duration >= STUCK_FOR) & (missing_vehicles >= EXPECTED))[run]
    return dead


class Miscount(NamedTuple):
    size: float
    loop: int
    words: str


class LoopComparison:
    """Compares each usable loop with the same lane at other stations. `flow` is [interval, loop]."""

    def __init__(self, loops: list[Loop], usable: Array, flow: Array, lengths: Array, has_speed: bool) -> None:
        self._loops = loops
        self._flow = flow
        self._has_speed = has_speed
        self._usable: list[int] = np.flatnonzero(usable).tolist()
        # A loop that overcounts implies vehicles that are too short. The value is 0 where the length is unknown.
        logs = pd.Series(np.log(np.where(usable, lengths, np.nan)))
        usual = logs.groupby(pd.Series(map(_lane_of, loops))).transform("median")
        self._shortness = (usual - logs).fillna(0).to_numpy()
        self._spread = MAD_TO_SD * np.median(abs(self._shortness[usable])) if usable.any() else 0.0

    def worst(self) -> Miscount | None:
        return max(filter(None, map(self._miscount, self._usable)), default=None)

    def with_odd_length(self) -> list[int]:
        """The loops whose count, occupancy and speed contradict each other."""
        limit = max(LENGTH_FAR_OFF, FAR_SPREADS * self._spread)
        return [k for k in self._usable if self._has_speed and abs(self._shortness[k]) > limit]

    def _miscount(self, k: int) -> Miscount | None:
        surplus = self._surplus(k)
        shortness = self._shortness[k]
        description = f"{abs(np.expm1(surplus)):.0%} {'more' if surplus > 0 else 'fewer'} vehicles than its lane nearby"
        if self._flow_and_length_are_off(k, surplus):
            return Miscount(abs(surplus) + abs(shortness), k, f"{description}, and not what its occupancy implies")
        if self._flow_is_far_off(k, surplus):
            return Miscount(abs(surplus) + abs(shortness), k, description)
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
        if abs(surplus) <= FLOW_FAR_OFF or len(self._neighbours(k)) < 2 or not self._is_inner(self._loops[k]):
            return False
        place = self._loops[k].station, GP
        beside = [n for n in self._usable if n != k and (self._loops[n].station, self._loops[n].group) == place]
        return bool(abs(surplus - np.median([self._surplus(n) for n in beside] or [0])) > FLOW_OFF)

    def _is_inner(self, loop: Loop) -> bool:
        """Whether the loop's GP lane has another GP lane on its kerb side, here and at the adjacent stations."""
        stations = (loop.station - 1, loop.station, loop.station + 1)
        ranks = [[other.rank for other in self._loops if (other.station, other.group) == (at, GP)] for at in stations]
        return (
            loop.group is GP
            and loop.rank > 0
            and all(max(station_ranks) > loop.rank for station_ranks in ranks if station_ranks)
        )

    def _neighbours(self, k: int) -> list[list[int]]:
        """The nearest usable loops in the same lane: a list upstream and a list downstream, unless empty."""
        lane = [n for n in self._usable if _lane_of(self._loops[n]) == _lane_of(self._loops[k])]
        at = lane.index(k)
        return list(filter(None, (lane[:at][-NEIGHBOURS:], lane[at + 1 :][:NEIGHBOURS])))

    def _surplus(self, k: int) -> float:
        """The log ratio by which loop `k` counts more, or less, than its neighbours on every side. 0 if in between."""
        logs = [float(np.mean([self._log_ratio(k, n) for n in side])) for side in self._neighbours(k)]
        return min(logs, key=abs) if logs and logs[0] * logs[-1] > 0 else 0.0

    def _log_ratio(self, k: int, n: int) -> float:
        pair = self._flow[:, [k, n]]
        total, other_total = pair[np.isfinite(pair).all(axis=1)].sum(axis=0) + 1e-9
        return float(np.log(total / other_total))


def _lane_of(loop: Loop) -> tuple[Group, int]:
    return loop.group, loop.rank
