"""Before the managed lane ends, GP drivers move over to make room for it, as real drivers do.

SUMO's drivers do not. A steered lane is much fuller than an unsteered one, and it would all merge into the one lane
beside it. Near capacity that starts a jam, and trips take 17% longer. Room is made only for the drivers whom steering
sent in, so that a model gets no credit for a merge that unsteered traffic has too.
"""

from collections.abc import Iterable

import numpy as np

from sumo_bridge.bridge.sense.passage_tracker import DecisionWindow
from sumo_bridge.bridge.sense.positions import Snapshot
from sumo_bridge.bridge.sense.traffic_state import TrafficState
from sumo_bridge.bridge.steer import tuning
from sumo_bridge.bridge.steer.commands import FOR_THE_ROUTE, NO_GAP, USUAL_MODE
from sumo_bridge.road.corridor.model import BOUND_GP, GP
from sumo_bridge.simulation.live_sumo.connection import SumoConnection


class RoomMaking:
    def __init__(self, connection: SumoConnection, state: TrafficState) -> None:
        self._connection = connection
        self._state = state

    def act(self, snapshot: Snapshot, windows: Iterable[DecisionWindow]) -> None:
        """Move drivers away from the managed lane, until the GP lanes would be equally full after the merge."""
        is_near_end = np.zeros(len(snapshot.slots), bool)
        for window in windows:
            if window.dead_end:
                ahead = snapshot.positions + tuning.ROOM_LEAD
                is_near_end |= (ahead >= window.start) & (ahead < window.end)
        if not is_near_end.any():
            return
        slots = snapshot.slots[is_near_end]
        lanes = snapshot.lanes[is_near_end]
        corridors = self._state.axis.corridor[lanes]
        for corridor in np.unique(corridors):
            is_on_corridor = corridors == corridor
            self._even_out(slots[is_on_corridor].tolist(), lanes[is_on_corridor].tolist())

    def _even_out(self, slots: list[int], lanes: list[int]) -> None:
        places = [self._state.axis.places[lane] for lane in lanes]
        # Lanes are counted from the line. The managed lane's vehicles will be in the first.
        depths = [abs(place.across) if place.group is GP else 0 for place in places]
        merging = sum(self._merges(slot) for slot, place in zip(slots, places, strict=True) if place.group is not GP)
        counts = np.bincount([*depths, *[1] * merging])[1:]
        if not len(counts):
            return
        # By lane: the vehicles that must move on to the next lane, so that all are equally full.
        surplus = np.minimum(np.cumsum(counts - counts.mean()), merging)
        for slot, place, depth in zip(slots, places, depths, strict=True):
            if depth and not place.internal and surplus[depth - 1] >= 1:
                away_from_line = -1 if place.across > 0 else 1
                if self._move_over(slot, place.index, away_from_line):
                    surplus[depth - 1] -= 1

    def _merges(self, slot: int) -> bool:
        driver = self._state.fleet.drivers.get(slot)
        return bool(driver and driver.was_sent_in and driver.passage and driver.passage.role is BOUND_GP)

    def _move_over(self, slot: int, lane: int, side: int) -> bool:
        """Ask for the change if it is safe and suits the route. Returns whether it was asked for."""
        vehicle = self._connection.vehicle
        name = self._state.tracker.names[slot]
        if self._state.fleet.type_of[slot].slow_to_act or vehicle.getLaneChangeMode(name) != USUAL_MODE:
            return False
        (state,) = self._connection.lane_change_states([name], side)
        if state & (NO_GAP | FOR_THE_ROUTE):
            return False
        vehicle.changeLane(name, lane + side, tuning.REQUEST)
        return True
