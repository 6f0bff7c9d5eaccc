"""Before the managed lane ends, GP drivers move over to make room for it, as real drivers do.

SUMO's drivers do not. A steered lane is much fuller than an unsteered one, and it would all merge into the one lane
beside it. Near capacity that starts a jam, and trips take 17% longer. Room is made only for the drivers whom steering
sent in, so that a model gets no credit for a merge that unsteered traffic has too.
"""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from sumo_bridge.bridge.sense.fleet import Driver
from sumo_bridge.bridge.sense.passage_tracker import DecisionWindow
from sumo_bridge.bridge.sense.positions import Snapshot
from sumo_bridge.bridge.sense.traffic_state import TrafficState
from sumo_bridge.bridge.steer import tuning
from sumo_bridge.bridge.steer.commands import FOR_THE_ROUTE, NO_GAP, USUAL_MODE
from sumo_bridge.road.corridor.model import BOUND_GP, GP, LanePlace
from sumo_bridge.simulation.live_sumo.connection import SumoConnection


def make_room(
    connection: SumoConnection, state: TrafficState, snapshot: Snapshot, windows: Iterable[DecisionWindow]
) -> None:
    """Move drivers away from the managed lane, until the GP lanes would be equally full after the merge."""
    ahead = snapshot.positions + tuning.ROOM_LEAD
    is_near_end = np.zeros(len(ahead), bool)
    for window in windows:
        if window.dead_end:
            is_near_end |= (ahead >= window.start) & (ahead < window.end)
    by_corridor: dict[int, dict[int, LanePlace]] = defaultdict(dict)
    for slot in snapshot.slots[is_near_end].tolist():
        by_corridor[state.tracker.corridor_of(slot)][slot] = state.tracker.place_of(slot)
    for places in by_corridor.values():
        _even_out(connection, state, places)


def _even_out(connection: SumoConnection, state: TrafficState, places: dict[int, LanePlace]) -> None:
    """`places` are those of the vehicles near the end of one managed lane, by slot."""
    # Lanes are counted from the line. The managed lane's vehicles will be in the first.
    depths = {slot: abs(place.across) for slot, place in places.items() if place.group is GP}
    merging = sum(_merges(state.fleet.drivers.get(slot)) for slot in places if slot not in depths)
    if not merging:
        return
    counts = np.bincount([*depths.values(), *[1] * merging])[1:]
    # By lane: the vehicles that must move on to the next lane, so that all are equally full.
    surplus = np.minimum(np.cumsum(counts - counts.mean()), merging)
    for slot, depth in depths.items():
        place = places[slot]
        should_move = depth and not place.internal and surplus[depth - 1] >= 1
        if should_move and _move_over(connection, state, slot, place):
            surplus[depth - 1] -= 1


def _merges(driver: Driver | None) -> bool:
    return bool(driver and driver.was_sent_in and driver.passage and driver.passage.role is BOUND_GP)


def _move_over(connection: SumoConnection, state: TrafficState, slot: int, place: LanePlace) -> bool:
    """Ask for a change away from the line, if it is safe and suits the route. Returns whether it was asked for."""
    vehicle = connection.vehicle
    name = state.tracker.names[slot]
    if state.fleet.type_of[slot].slow_to_act or vehicle.getLaneChangeMode(name) != USUAL_MODE:
        return False
    side = -1 if place.across > 0 else 1
    (change_state,) = connection.lane_change_states([name], side)
    if change_state & (NO_GAP | FOR_THE_ROUTE):
        return False
    vehicle.changeLane(name, place.index + side, tuning.REQUEST)
    return True
