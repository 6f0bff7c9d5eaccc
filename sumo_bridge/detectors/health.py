"""Which loops can be trusted, and when."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pandas as pd

from sumo_bridge.choice.node import Array
from sumo_bridge.corridor.model import GROUPS
from sumo_bridge.detectors.intervals import STUCK_FOR, LoopMeans
from sumo_bridge.detectors.loops import Loop
from sumo_bridge.field.miscounts import LoopComparison

MOST_LEFT_OUT = 0.25  # Of a usable loop's intervals.
MOST_A_LANE_CARRIES = 3000 / 3600  # veh/s, over five minutes.
EXPECTED = 100  # Vehicles. Where this many are due, none is no chance.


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
