"""Which loops can be trusted, and when.

Loops that count too many or too few.

Ramps change a lane's flow too, but not its vehicles' length, nor an inner lane's flow at a single station.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pandas as pd

from sumo_bridge.choice.node import Array
from sumo_bridge.corridor.model import GP, GROUPS, Group
from sumo_bridge.detectors.intervals import STUCK_FOR, LoopMeans
from sumo_bridge.detectors.loops import Loop

MOST_LEFT_OUT = 0.25  # Of a usable loop's intervals.
MOST_A_LANE_CARRIES = 3000 / 3600  # veh/s, over five minutes.
EXPECTED = 100  # Vehicles. Where this many are due, none is no chance.
NEIGHBOURS = 2  # On each side.
# As logarithms of ratios: a loop's flow to its neighbours', and its vehicles' length to that at other stations.
FLOW_OFF, FLOW_FAR_OFF, LENGTH_OFF, LENGTH_FAR_OFF = 0.15, 0.35, 0.15, 0.25
SPREADS, FAR_SPREADS = 1.5, 5.0  # A length is also that many standard deviations off.
MAD_TO_SD = 1.48


class LoopFault(IntEnum):
    NONE = 0
    MISSING = 1
    DEAD = 2
    STUCK = 3
    IMPOSSIBLE = 4


WORDS = {
    LoopFault.MISSING: "missing: no measured rows",
    LoopFault.DEAD: "dead: no vehicle",
    LoopFault.STUCK: "stuck: one and the same reading",
    LoopFault.IMPOSSIBLE: "miscounting: more than a lane can carry",
}


class LoopHealth(NamedTuple):
    usable: Array  # [loop]
    reasons: list[str]
    left_out: Array  # [loop], the share of the intervals

    def table(self, loops: list[Loop]) -> pd.DataFrame:
        names = [(*loop.name, GROUPS[loop.group]) for loop in loops]
        own = {"usable": self.usable, "reason": self.reasons, "left_out_share": self.left_out.round(3)}
        return pd.DataFrame(names, columns=["station", "lane", "group"]).assign(**own)


def find_faults(loops: list[Loop], means: LoopMeans, width: float) -> Array:
    """[interval, loop]"""
    faults = np.full(means.flow.shape, LoopFault.NONE)
    has_second = np.isfinite(means.density) | (means.occupancy > 0) | (means.flow == 0)
    faults[~np.isfinite(means.flow) | ~has_second] = LoopFault.MISSING
    faults[means.flow > MOST_A_LANE_CARRIES] = LoopFault.IMPOSSIBLE
    faults[_dead(loops, means.flow, width)] = LoopFault.DEAD
    faults[means.unchanging > 0.5] = LoopFault.STUCK
    is_silent = np.isin(faults, (LoopFault.DEAD, LoopFault.STUCK, LoopFault.MISSING)) | (means.flow == 0)
    faults[is_silent.all(axis=1) & (faults != LoopFault.NONE).any(axis=1)] = (
        LoopFault.MISSING
    )  # The feed was down, not a loop.
    return faults


def assess_loops(loops: list[Loop], faults: Array, flow: Array, lengths: Array, has_speed: bool) -> LoopHealth:
    """Intervals in which no loop at all reported count against none. `flow` is NaN where there is a fault."""
    reported = faults[(faults != LoopFault.MISSING).any(axis=1)]
    shares = {fault: (reported == fault).mean(axis=0) for fault in WORDS}
    left_out = np.sum(list(shares.values()), axis=0)
    reasons = [_reason({fault: own[k] for fault, own in shares.items()}) for k in range(len(loops))]
    usable = left_out <= MOST_LEFT_OUT
    while worst := LoopComparison(
        loops, usable, flow, lengths, has_speed
    ).worst():  # It makes its neighbours look wrong.
        usable[worst.loop], reasons[worst.loop] = False, f"miscounting: {worst.words}"
    return LoopHealth(usable, reasons, left_out)


def _reason(shares: dict[LoopFault, float]) -> str:
    """The longest fault comes first."""
    found = sorted((fault for fault in shares if shares[fault]), key=shares.__getitem__, reverse=True)
    return "; ".join(f"{WORDS[fault]} for {max(shares[fault], 0.01):.0%} of the time" for fault in found)


def _dead(loops: list[Loop], flow: Array, width: float) -> Array:
    """A quarter of an hour without a vehicle, where many are due.

    A loop is due what it counted just before and after. One that never counts is due what its group does elsewhere.
    """
    dead, counting = np.zeros(flow.shape, bool), pd.DataFrame(np.where(flow > 0, flow, np.nan))
    around = np.fmin(counting.ffill(), counting.bfill()).to_numpy()
    for k, loop in enumerate(loops):
        alike = [n for n, other in enumerate(loops) if other.group is loop.group]
        due = around[:, k] if (flow[:, k] > 0).any() else counting[alike].median(axis=1).fillna(0).to_numpy()
        is_empty, run = flow[:, k] == 0, np.cumsum(flow[:, k] > 0)
        lasts, lacks = np.bincount(run, is_empty * width), np.bincount(run, is_empty * due * width)
        dead[:, k] = is_empty & ((lasts >= STUCK_FOR) & (lacks >= EXPECTED))[run]
    return dead


class Miscount(NamedTuple):
    size: float
    loop: int
    words: str


class LoopComparison:
    """Of each usable loop with the same lane at other stations. `flow` is [interval, loop]."""

    def __init__(self, loops: list[Loop], usable: Array, flow: Array, lengths: Array, has_speed: bool) -> None:
        self._loops, self._flow, self._has_speed = loops, flow, has_speed
        self._usable: list[int] = np.flatnonzero(usable).tolist()
        # A loop that counts too many sees vehicles that are too short. 0 where their length is not known.
        logs = pd.Series(np.log(np.where(usable, lengths, np.nan)))
        usual = logs.groupby(pd.Series(map(_lane_of, loops))).transform("median")
        self._shortness = (usual - logs).fillna(0).to_numpy()
        self._spread = MAD_TO_SD * np.median(abs(self._shortness[usable])) if usable.any() else 0.0

    def worst(self) -> Miscount | None:
        return max(filter(None, map(self._miscount, self._usable)), default=None)

    def _miscount(self, k: int) -> Miscount | None:
        surplus, shortness = self._surplus(k), self._shortness[k]
        words = f"{abs(np.expm1(surplus)):.0%} {'more' if surplus > 0 else 'fewer'} vehicles than its lane nearby"
        if self._flow_and_length_are_off(k, surplus):
            return Miscount(abs(surplus) + abs(shortness), k, f"{words}, and not what its occupancy implies")
        if self._flow_is_far_off(k, surplus):
            return Miscount(abs(surplus) + abs(shortness), k, words)
        if self._has_speed and abs(shortness) > max(LENGTH_FAR_OFF, FAR_SPREADS * self._spread):
            words = f"{np.exp(shortness):.2f} times the vehicles that its occupancy and speed imply"
            return Miscount(abs(shortness), k, words)
        return None

    def _flow_and_length_are_off(self, k: int, surplus: float) -> bool:
        """A lane that the next station lacks empties, and those who leave it over the loop are not counted."""
        loop, shortness = self._loops[k], self._shortness[k]
        ahead = [_lane_of(other) for other in self._loops if other.station == loop.station + 1]
        if surplus < 0 and ahead and _lane_of(loop) not in ahead:
            return False
        is_length_off = abs(shortness) > max(LENGTH_OFF, SPREADS * self._spread)
        return surplus * shortness > 0 and abs(surplus) > FLOW_OFF and is_length_off

    def _flow_is_far_off(self, k: int, surplus: float) -> bool:
        """Where all of a station's lanes are off alike, it lies between ramps."""
        if abs(surplus) <= FLOW_FAR_OFF or len(self._sides(k)) < 2 or not self._is_inner(self._loops[k]):
            return False
        place = self._loops[k].station, GP
        beside = [n for n in self._usable if n != k and (self._loops[n].station, self._loops[n].group) == place]
        return bool(abs(surplus - np.median([self._surplus(n) for n in beside] or [0])) > FLOW_OFF)

    def _is_inner(self, loop: Loop) -> bool:
        """A GP lane that has another on its kerb side, here and at the stations beside."""
        stations = (loop.station - 1, loop.station, loop.station + 1)
        ranks = [[own.rank for own in self._loops if (own.station, own.group) == (at, GP)] for at in stations]
        return loop.group is GP and loop.rank > 0 and all(max(own) > loop.rank for own in ranks if own)

    def _sides(self, k: int) -> list[list[int]]:
        """The nearest loops of its lane, upstream and downstream, where there are any."""
        lane = [n for n in self._usable if _lane_of(self._loops[n]) == _lane_of(self._loops[k])]
        at = lane.index(k)
        return list(filter(None, (lane[:at][-NEIGHBOURS:], lane[at + 1 :][:NEIGHBOURS])))

    def _surplus(self, k: int) -> float:
        """How far its flow lies beyond that of its lane on every side. 0 if it lies between them."""
        logs = [float(np.mean([self._log_ratio(k, n) for n in side])) for side in self._sides(k)]
        return min(logs, key=abs) if logs and logs[0] * logs[-1] > 0 else 0.0

    def _log_ratio(self, k: int, n: int) -> float:
        pair = self._flow[:, [k, n]]
        own, other = pair[np.isfinite(pair).all(axis=1)].sum(axis=0) + 1e-9
        return float(np.log(own / other))


def _lane_of(loop: Loop) -> tuple[Group, int]:
    return loop.group, loop.rank
