"""Keeps SUMO's managed lanes within their speed-flow curves.

Speed is limited by a cap on each vehicle in the lane. The module `headways` limits the capacity. A capped vehicle
cannot adapt its speed to find a gap, so drivers who must change lanes are not capped.
"""

from collections.abc import Set
from contextlib import suppress
from itertools import compress

import numpy as np

from sumo_bridge.controls.interface import Measurements
from sumo_bridge.corridor.model import MANAGED
from sumo_bridge.corridor.nodes import newest_weight
from sumo_bridge.corridor.speed_flow import SpeedFlowCurves, cell_speed_caps
from sumo_bridge.micro.link.connection import SumoConnection
from sumo_bridge.micro.link.speeds import SpeedCommands
from sumo_bridge.micro.sense.positions import PositionTracker, Snapshot

SMOOTHING = 60.0  # s. A cell holds few vehicles, so its density over one period is noisy.
NEARLY_FREE = 0.95  # Above this share of the free-flow speed, drivers keep their own speeds.
SMALL_CHANGE = 0.3  # m/s. A cap that has changed less is not sent again.
LOOK_AHEAD = 50.0  # m. A cap holds until the next sample, so it is taken a little ahead of the vehicle.
MOST_SLOWING = 3.0  # m/s per sample. SUMO brakes hard for a lower cap, which would start a wave.
MUST_CHANGE = 0x108  # Bits of SUMO's lane change state: the change is for the route, and it is urgent.


class ManagedLaneLimiter:
    def __init__(self, connection: SumoConnection, speeds: SpeedCommands, curves: SpeedFlowCurves) -> None:
        self._connection, self._speeds, self._curves = connection, speeds, curves
        self._density, self._flow = np.zeros((2, len(curves.capacity), 2))  # Exponential means, per lane.
        self.caps = np.full(len(curves.capacity), np.inf)  # By cell.
        self._in_lane: set[str] = set()

    def observe(self, period: Measurements) -> None:
        weight = newest_weight(period.durations[0], SMOOTHING)
        density = period.traffic.density[0]
        self._density += weight * (density - self._density)
        self._flow += weight * (density * np.nan_to_num(period.traffic.speed[0]) - self._flow)
        self.caps = cell_speed_caps(self._curves, self._density, self._flow)

    def act(self, tracker: PositionTracker, snapshot: Snapshot, changing: Set[str], now: float) -> None:
        """Limit the vehicles that are in a managed lane now. `changing` have been told to change lanes."""
        axis, is_managed = tracker.axis, tracker.axis.group[snapshot.lanes] == MANAGED
        positions, names = snapshot.positions[is_managed], [tracker.names[slot] for slot in snapshot.slots[is_managed]]
        self._let_go(self._in_lane.difference(names))
        self._in_lane = set(names)
        caps = np.interp(positions + LOOK_AHEAD, axis.cell_middles, np.minimum(self.caps, axis.fastest))
        is_limited = caps < NEARLY_FREE * self._curves.speeds[axis.cell_of(positions), 0, 0]
        wanted = dict(compress(zip(names, caps.tolist(), strict=True), is_limited))
        for name in changing | self._changing_for_route(list(wanted)):
            wanted.pop(name, None)
        self._send_caps(wanted, now)

    def hand_back(self) -> None:
        self._let_go(self._in_lane)

    def _changing_for_route(self, names: list[str]) -> set[str]:
        states = (zip(names, self._connection.lane_change_states(names, side), strict=True) for side in (-1, 1))
        return {name for side in states for name, state in side if state & MUST_CHANGE == MUST_CHANGE}

    def _send_caps(self, wanted: dict[str, float], now: float) -> None:
        sent = self._speeds.caps
        for name in [name for name in sent if name in self._in_lane and name not in wanted]:
            self._speeds.release(name)
        changed = [name for name, cap in wanted.items() if abs(cap - sent.get(name, np.inf)) > SMALL_CHANGE]
        for name, speed in zip(changed, self._connection.each("vehicle_getSpeed", changed), strict=True):
            self._speeds.cap(name, max(wanted[name], speed - MOST_SLOWING), now)

    def _let_go(self, names: Set[str]) -> None:
        capped = [name for name in self._speeds.caps if name in names]
        for name in self._connection.existing(capped):
            with suppress(*self._connection.errors):  # A script may have removed it.
                self._speeds.release(name)
        for name in capped:
            self._speeds.caps.pop(name, None)
