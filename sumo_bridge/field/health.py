"""Which loops can be trusted, and when."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pandas as pd

from sumo_bridge.choice.node import Array
from sumo_bridge.corridor.model import GP, GROUPS, Group
from sumo_bridge.field.intervals import STUCK_FOR, Means
from sumo_bridge.field.loops import Loop

MOST_LEFT_OUT = 0.25  # Of a usable loop's intervals.
MOST_A_LANE_CARRIES = 3000 / 3600  # veh/s, over five minutes.
EXPECTED = 100  # Vehicles. Where this many are due, none is no chance.
NEIGHBOURS = 2  # On each side.
# As logarithms of ratios: a loop's flow to its neighbours', and its vehicles' length to that at other stations.
FLOW_OFF, FLOW_FAR_OFF, LENGTH_OFF, LENGTH_FAR_OFF = 0.15, 0.35, 0.15, 0.25
SPREADS, FAR_SPREADS = 1.5, 5.0  # A length is also that many standard deviations off.
MAD_TO_SD = 1.48


class Fault(IntEnum):
    NONE = 0
    MISSING = 1
    DEAD = 2
    STUCK = 3
    IMPOSSIBLE = 4


WORDS = {
    Fault.MISSING: "missing: no measured rows",
    Fault.DEAD: "dead: no vehicle",
    Fault.STUCK: "stuck: one and the same reading",
    Fault.IMPOSSIBLE: "miscounting: more than a lane can carry",
}


class Health(NamedTuple):
    usable: Array  # [loop]
    reasons: list[str]
    left_out: Array  # [loop], the share of the intervals

    def table(self, loops: list[Loop]) -> pd.DataFrame:
        names = [(*loop.name, GROUPS[loop.group]) for loop in loops]
        own = {"usable": self.usable, "reason": self.reasons, "left_out_share": self.left_out.round(3)}
        return pd.DataFrame(names, columns=["station", "lane", "group"]).assign(**own)


def find_faults(loops: list[Loop], means: Means, width: float) -> Array:
    """[interval, loop]"""
    faults = np.full(means.flow.shape, Fault.NONE)
    has_second = np.isfinite(means.density) | (means.occupancy > 0) | (means.flow == 0)
    faults[~np.isfinite(means.flow) | ~has_second] = Fault.MISSING
    faults[means.flow > MOST_A_LANE_CARRIES] = Fault.IMPOSSIBLE
    faults[_dead(loops, means.flow, width)] = Fault.DEAD
    faults[means.unchanging > 0.5] = Fault.STUCK
    is_silent = np.isin(faults, (Fault.DEAD, Fault.STUCK, Fault.MISSING)) | (means.flow == 0)
    faults[is_silent.all(axis=1) & (faults != Fault.NONE).any(axis=1)] = Fault.MISSING  # The feed was down, not a loop.
    return faults


def judge(loops: list[Loop], faults: Array, flow: Array, lengths: Array, has_speed: bool) -> Health:
    """Intervals in which no loop at all reported count against none. `flow` is NaN where there is a fault."""
    reported = faults[(faults != Fault.MISSING).any(axis=1)]
    shares = {fault: (reported == fault).mean(axis=0) for fault in WORDS}
    left_out = np.sum(list(shares.values()), axis=0)
    reasons = [_reason({fault: own[k] for fault, own in shares.items()}) for k in range(len(loops))]
    usable = left_out <= MOST_LEFT_OUT
    while worst := _worst_miscount(loops, usable, flow, lengths, has_speed):
        usable[worst[0]], reasons[worst[0]] = False, worst[1]
    return Health(usable, reasons, left_out)


def _reason(shares: dict[Fault, float]) -> str:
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


def _worst_miscount(
    loops: list[Loop], usable: Array, flow: Array, lengths: Array, has_speed: bool
) -> tuple[int, str] | None:
    """Ramps change a lane's flow too, but not its vehicles' length, nor an inner lane's at a single station."""
    shortness = _shortness(loops, usable, lengths)
    spread = MAD_TO_SD * np.median(abs(shortness[usable])) if usable.any() else 0.0
    found = []
    for k in np.flatnonzero(usable).tolist():
        surplus, sides = _surplus(loops, usable, flow, k)
        both_off = surplus * shortness[k] > 0 and abs(surplus) > FLOW_OFF
        both_off &= abs(shortness[k]) > max(LENGTH_OFF, SPREADS * spread)
        both_off &= surplus > 0 or not _ends_soon(loops, loops[k])
        flow_off = sides == 2 and abs(surplus) > FLOW_FAR_OFF and _is_inner(loops, loops[k])
        if flow_off:  # Where all of a station's lanes are off alike, it lies between ramps.
            beside = [n for n, o in enumerate(loops) if n != k and o.station == loops[k].station and o.group is GP]
            flow_off = (
                abs(surplus - np.median([_surplus(loops, usable, flow, n)[0] for n in beside if usable[n]] or [0]))
                > FLOW_OFF
            )
        if both_off or flow_off:
            words = f"{abs(np.expm1(surplus)):.0%} {'more' if surplus > 0 else 'fewer'} vehicles than its lane nearby"
            found.append(
                (abs(surplus) + abs(shortness[k]), k, words + ", and not what its occupancy implies" * bool(both_off))
            )
        elif has_speed and abs(shortness[k]) > max(LENGTH_FAR_OFF, FAR_SPREADS * spread):
            words = f"{np.exp(shortness[k]):.2f} times the vehicles that its occupancy and speed imply"
            found.append((abs(shortness[k]), k, words))
    return (max(found)[1], f"miscounting: {max(found)[2]}") if found else None


def _lane_of(loop: Loop) -> tuple[Group, int]:
    return loop.group, loop.rank


def _shortness(loops: list[Loop], usable: Array, lengths: Array) -> Array:
    """By loop. One that counts too many sees vehicles that are too short. 0 where it is not known."""
    logs = pd.Series(np.log(np.where(usable, lengths, np.nan)))
    return (logs.groupby(pd.Series(map(_lane_of, loops))).transform("median") - logs).fillna(0).to_numpy()


def _surplus(loops: list[Loop], usable: Array, flow: Array, k: int) -> tuple[float, int]:
    """How far a loop's flow lies beyond that of its lane on both sides, and how many sides there are."""
    same_lane = [n for n, other in enumerate(loops) if usable[n] and _lane_of(other) == _lane_of(loops[k])]
    at, logs = same_lane.index(k), []
    for side in filter(None, (same_lane[:at][-NEIGHBOURS:], same_lane[at + 1 :][:NEIGHBOURS])):
        pairs = (flow[:, [k, n]][np.isfinite(flow[:, [k, n]]).all(axis=1)].sum(axis=0) + 1e-9 for n in side)
        logs.append(float(np.mean([np.log(own / other) for own, other in pairs])))
    return (min(logs, key=abs) if logs and logs[0] * logs[-1] > 0 else 0.0), len(logs)


def _ends_soon(loops: list[Loop], loop: Loop) -> bool:
    """A lane that the next station lacks empties, and those who leave it over the loop are not counted."""
    ahead = [_lane_of(other) for other in loops if other.station == loop.station + 1]
    return bool(ahead) and _lane_of(loop) not in ahead


def _is_inner(loops: list[Loop], loop: Loop) -> bool:
    """A GP lane that has another on its kerb side, here and at the stations beside."""
    ranks = [[o.rank for o in loops if o.station == loop.station + step and o.group is GP] for step in (-1, 0, 1)]
    return loop.group is GP and loop.rank > 0 and all(max(own) > loop.rank for own in ranks if own)
