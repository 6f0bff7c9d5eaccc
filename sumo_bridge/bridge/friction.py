"""Keeps SUMO's managed lanes within their speed-flow curves.

Speed is limited by a lower top speed for each vehicle in the lane. The module `headways` limits the capacity.
"""

from collections.abc import Set

import numpy as np

from sumo_bridge.bridge.link.speeds import SpeedCommands
from sumo_bridge.bridge.sense.positions import PositionTracker, Snapshot
from sumo_bridge.road.corridor.model import MANAGED
from sumo_bridge.road.corridor.nodes import newest_weight
from sumo_bridge.road.corridor.speed_flow import SpeedFlowCurves, cell_speed_caps
from sumo_bridge.simulation.controls.interface import Measurements
from sumo_bridge.simulation.live_sumo.connection import SumoConnection

SMOOTHING = 60.0  # s. A cell holds few vehicles, so its density over one period is noisy.
NEARLY_FREE = 0.95  # Above this share of the free-flow speed, drivers keep their own speeds.
SMALL_CHANGE = 0.3  # m/s. A cap that has changed less is not sent again.
LOOK_AHEAD = 50.0  # m. A cap holds until the next sample, so it is taken a little ahead of the vehicle.
SLOWEST = 0.5  # m/s. SUMO refuses a top speed of 0.
MOST_SLOWING = 3.0  # m/s per sample. SUMO brakes hard for a lower cap, which would start a wave.


class ManagedLaneLimiter:
    def __init__(self, connection: SumoConnection, speeds: SpeedCommands, curves: SpeedFlowCurves) -> None:
        self._connection = connection
        self._speeds = speeds
        self.curves = curves
        cells = len(curves.capacity)
        self._density, self._flow = np.zeros((2, cells, 2))  # Exponential means, per lane.
        self.caps = np.full(cells, np.inf)  # By cell.
        self._top_speeds = speeds.top_speeds

    def observe(self, period: Measurements) -> None:
        weight = newest_weight(period.durations[0], SMOOTHING)
        density = period.traffic.density[0]
        self._density += weight * (density - self._density)
        self._flow += weight * (density * np.nan_to_num(period.traffic.speed[0]) - self._flow)
        self.caps = cell_speed_caps(self.curves, self._density, self._flow)

    def act(self, tracker: PositionTracker, snapshot: Snapshot) -> None:
        """Cap the vehicles that are in a slow part of a managed lane now, and let all others go."""
        axis = tracker.axis
        caps = np.interp(snapshot.positions + LOOK_AHEAD, axis.cell_middles, np.minimum(self.caps, axis.fastest))
        free_flow_speeds = self.curves.speeds[snapshot.cells, 0, 0]
        is_limited = (snapshot.groups == MANAGED) & (caps < NEARLY_FREE * free_flow_speeds)
        limited = zip(tracker.names_of(snapshot.slots[is_limited]), caps[is_limited].tolist(), strict=True)
        wanted = {name: cap for name, cap in limited if name not in self._speeds.set_by_script}
        self._let_go(self._top_speeds.caps.keys() - wanted.keys())
        self._send_caps(wanted)

    def hand_back(self) -> None:
        self._let_go(set(self._top_speeds.caps))

    def _send_caps(self, wanted: dict[str, float]) -> None:
        sent = {name: cap.mean_speed for name, cap in self._top_speeds.caps.items()}
        changed = [name for name, cap in wanted.items() if abs(cap - sent.get(name, np.inf)) > SMALL_CHANGE]
        for name, speed in self._connection.rows(changed, "vehicle_getSpeed"):
            self._top_speeds.cap(name, max(wanted[name], speed - MOST_SLOWING, SLOWEST))

    def _let_go(self, names: Set[str]) -> None:
        self._connection.undo_for(names, self._top_speeds.restore)
        for name in names:
            self._top_speeds.caps.pop(name, None)
