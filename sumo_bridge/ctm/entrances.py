"""The kernel that gives the arriving vehicles their lane group, by the rights that they have as they arrive.

k is a cell and c a commodity. A cell where vehicles enter has two sources, GP then managed, from `road.source[k]`.
`road.arrivals` are bound to their source. `road.spreading` are listed under the GP source, and take the emptiest lane.
"""

from sumo_bridge.common.jit import lean_kernel
from sumo_bridge.ctm.arrays import ControlInputs, CtmRoad, CtmState
from sumo_bridge.ctm.tolls import charge_at_entrance, offer_at_entrance
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.road.corridor.model import GP, MANAGED
from sumo_bridge.simulation.controls.toll_zones import NO_INTERFACE


@lean_kernel
def assign_arrivals(road: CtmRoad, controls: ControlInputs, state: CtmState, period: int, admitted: Array) -> None:
    """Write the period's `state.arriving`. `admitted` is a work array, for the share of each commodity with a right."""
    state.arriving[:] = 0.0
    if period >= len(road.arrivals):
        return
    for k, source in enumerate(road.source):
        if source < 0:
            continue
        for c in range(len(admitted)):
            admitted[c] = road.may_be_managed[k, c]
        can_pay = controls.has_toll and controls.tolls.next_interface[k] != NO_INTERFACE
        if can_pay:
            offer_at_entrance(road, controls.tolls, k, admitted)
        _divide(road, period, k, admitted, state.arriving)
        if can_pay:
            charge_at_entrance(road, controls.tolls, state, k)


@lean_kernel
def spreading_share(lanes: Array, everyone: float, in_lane: float, candidates: float, largest_share: float) -> float:
    """Those who depart on the emptiest lane use the managed lane until its flow per lane equals that of the GP lanes.

    Of `everyone` who enters, some are `in_lane` in any case, and the `candidates` may spread into it. Returns the share
    of the candidates who do. It is at most `largest_share`, from the setting `entry_managed_share`.
    """
    room = everyone * lanes[MANAGED] / (lanes[GP] + lanes[MANAGED]) - in_lane
    if room > 0 and candidates > 0:
        return min(room / candidates, largest_share)
    return 0.0


@lean_kernel
def _divide(road: CtmRoad, period: int, k: int, admitted: Array, arriving: Array) -> None:
    """Divide the period's arrivals at cell k between its two sources."""
    general = road.source[k] + GP
    managed = road.source[k] + MANAGED
    arrivals = road.arrivals[period]
    spreading = road.spreading[period]
    is_ramp = road.is_ramp[managed]  # A direct ramp leads only into the lane, whatever a vehicle's right.
    everyone = 0.0
    in_lane = 0.0
    candidates = 0.0
    for c in range(len(admitted)):
        admitted_share = 1.0 if is_ramp else admitted[c]
        arriving[managed, c] = arrivals[managed, c] * admitted_share
        everyone += arrivals[general, c] + arrivals[managed, c]
        in_lane += arriving[managed, c]
        candidates += spreading[general, c] * admitted[c]
    share = spreading_share(road.lanes[k], everyone, in_lane, candidates, road.entry_managed_share)
    for c in range(len(admitted)):
        arriving[managed, c] += spreading[general, c] * admitted[c] * share
        arriving[general, c] = max(0.0, arrivals[general, c] + arrivals[managed, c] - arriving[managed, c])
