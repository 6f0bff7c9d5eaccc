"""One time step at the node at the start of a cell: compute demands and supplies, and move the vehicles.

The node has four inputs (the upstream cell's two groups, and a source for each) and the cell's two groups as outputs.
Vehicles that exit there are a third output.

k is the cell, n its interface, i an input, g a lane group (1 - g the other) and c a commodity. The arrays are:

    offered    [input, commodity]  the demand, in vehicles
    to_managed [input, commodity]  the share of the demand that heads for the managed lane, or EXITING
    wanted     [input, output]     the demand, by output
    served     [input]             the share of the demand that passes the node
"""

import numpy as np

from sumo_bridge.common.jit import lean_kernel
from sumo_bridge.ctm.arrays import NO_MANAGED_LANE, ControlInputs, CtmLog, CtmRoad, CtmState
from sumo_bridge.ctm.node_model import NEGLIGIBLE
from sumo_bridge.ctm.ramps import in_order_of_arrival, release
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.lane_choice.rules import net_exchange
from sumo_bridge.road.corridor.model import BOUND_GP, CHOOSING, GP, INELIGIBLE, MANAGED

INPUTS = 4
OUTPUTS = 3
UPSTREAM, SOURCE = 0, 2  # Add a lane group to get an input.
EXIT = 2  # The output after the two lane groups.
EXITING = -1.0
SHORT_QUEUE = 10.0  # Vehicles per lane. A queue of this length reduces the capacity shortfall to 1/e of its value.


@lean_kernel
def converted_share(road: CtmRoad, k: int) -> float:
    """The share of the GP lanes before cell k that become the managed lane at an interface."""
    return road.nodes.converted[road.interface[k]] if road.interface[k] >= 0 else 0.0


@lean_kernel
def upstream_part(road: CtmRoad, k: int, i: int, c: int) -> tuple[int, float]:
    """The lane group of the previous cell that input i takes commodity c from, and the share of it that it takes."""
    converted = converted_share(road, k)
    if converted == 0:
        return i, 1.0
    in_lane = converted * road.may_be_managed[k, c]
    staying_share = in_lane if i == MANAGED else 1 - in_lane
    return GP.value, staying_share


@lean_kernel
def first_deciding_input(road: CtmRoad, k: int) -> int:
    """An interface's splits act on two inputs: the upstream cell's, or the sources at the start of a corridor."""
    return SOURCE if road.begins[k] else UPSTREAM


@lean_kernel
def offer(
    road: CtmRoad,
    controls: ControlInputs,
    state: CtmState,
    leaving: Array,
    period: int,
    k: int,
    offered: Array,
    priority: Array,
) -> None:
    """Write the demand by commodity, and the priority, of each input of the node at the start of cell k."""
    offered[:] = 0.0
    commodities = offered.shape[1]
    before = k - 1
    for g in range(2):
        i = SOURCE + g
        priority[g] = 0.0
        priority[i] = 0.0
        if not road.begins[k]:
            priority[g] = road.lanes[before, g] * road.capacity[before, g]
            if converted_share(road, k) > 0:
                priority[g] = road.nodes.priority[road.interface[k], g]
            priority[g] *= road.group_priority[g]
            for c in range(commodities):
                from_group, part = upstream_part(road, k, g, c)
                offered[g, c] = part * state.vehicles[before, from_group, c] * leaving[before, from_group]
        if road.source[k] >= 0:
            source = road.source[k] + g
            waiting = release(road, controls, state.queues[source], period, source, offered[i])
            if waiting > 0:
                priority[i] = road.source_priority[source]
                capacity = road.source_limit[source]
                most = capacity * road.step
                queue = max(0.0, waiting - most) * road.capacity[k, g] / capacity  # Vehicles per lane.
                part = min(1.0, most * discharge_share(road.source_shortfall[source], queue) / waiting)
                for c in range(commodities):
                    offered[i, c] *= part
                if len(road.ramps.departures):
                    in_order_of_arrival(road.ramps, state.queues[source], source, offered[i])
    for n in range(offered.size):
        if offered.flat[n] < NEGLIGIBLE:
            offered.flat[n] = 0.0


@lean_kernel
def route(
    road: CtmRoad, controls: ControlInputs, splits: Array, k: int, offered: Array, to_managed: Array, wanted: Array
) -> None:
    """Write `to_managed` and `wanted`: where each input's vehicles head, by their exits, roles and the splits."""
    n = road.interface[k]
    first = first_deciding_input(road, k)
    enter = 0.0
    leave = 0.0
    if n >= 0:
        enter = splits[n, GP, MANAGED, CHOOSING]
        leave = splits[n, MANAGED, GP, CHOOSING]
        if road.net:
            general = 0.0
            inside = 0.0
            for c in range(offered.shape[1]):
                if road.role[n, c] == CHOOSING:
                    general += offered[first, c] * controls.admitted[n, c]
                    inside += offered[first + 1, c] * controls.admitted[n, c]
            enter, leave = net_exchange(general, inside, enter, leave)
    wanted[:] = 0.0
    lane_goes_on = road.joined[k - 1] or converted_share(road, k) > 0
    for i in range(INPUTS):
        g = i % 2
        decides = n >= 0 and i - g == first  # The interface's splits act on this input.
        for c in range(offered.shape[1]):
            count = offered[i, c]
            if count == 0:
                continue
            if i < SOURCE and road.exits[k - 1, c]:
                to_managed[i, c] = EXITING
                wanted[i, EXIT] += count
                continue
            if road.lanes[k, MANAGED] == 0 or (i == MANAGED and not lane_goes_on):
                share = 0.0
            elif decides:
                role = road.role[n, c]
                admitted = controls.admitted[n, c]
                known = road.nodes.known
                if role != CHOOSING:
                    share = known[n, g, MANAGED, role]
                elif g == GP:
                    share = enter
                else:
                    share = 1 - leave
                share = admitted * share + (1 - admitted) * known[n, g, MANAGED, BOUND_GP.value]
            elif i == GP:
                share = road.fed[k] * road.may_be_managed[k, c]
            else:
                share = 1.0 if g == MANAGED else 0.0  # They stay in their group.
            to_managed[i, c] = share
            wanted[i, MANAGED] += count * share
            wanted[i, GP] += count * (1 - share)


@lean_kernel
def fill_supply(road: CtmRoad, k: int, room: Array, limit: Array, wanted: Array, supply: Array) -> bool:
    """Write the supply of each output of the node at the start of cell k. Returns whether demand exceeds a supply.

    `supply` must have that of the exit already. If a supply is exceeded, the extra supply that crossing vehicles use
    is added to `wanted`.
    The choice model sees the supplies without that extra load.
    """
    load = road.crossing_load if road.interface[k] >= 0 else 0.0
    taken_up = load * (
        wanted[GP, MANAGED] + wanted[MANAGED, GP] + wanted[SOURCE + GP, MANAGED] + wanted[SOURCE + MANAGED, GP]
    )
    short = wanted[GP, EXIT] + wanted[MANAGED, EXIT] > supply[EXIT]
    for g in range(2):
        # Drivers cross inside the cell, so crossing vehicles must first pass its start in their own lanes.
        other = 1 - g
        staying = wanted[g, g] + wanted[SOURCE + g, g]
        arriving = wanted[other, g] + wanted[SOURCE + other, g]
        staying_limit = limit[k, g] * staying / (staying + wanted[g, other]) if staying > 0 else 0.0
        crossing_load = taken_up if road.lanes[k, g] > 0 else 0.0
        supply[g] = min(room[k, g], limit[k, g], staying_limit + arriving + crossing_load)
        short |= staying + arriving + crossing_load > supply[g]
    if short and taken_up > 0:
        for i in range(INPUTS):
            crossing = wanted[i, 1 - i % 2]
            for g in range(2):
                if road.lanes[k, g] > 0:
                    wanted[i, g] += load * crossing
    return short


@lean_kernel
def count_crossers(roles: Array, i: int, g: int, offered: Array, to_managed: Array) -> tuple[float, float]:
    """The vehicles of input i that want to leave their group g, and how many of them do so by choice."""
    crossing = 0.0
    by_choice = 0.0
    for c in range(len(roles)):
        if offered[i, c] > 0 and to_managed[i, c] != EXITING:
            count = offered[i, c] * abs(to_managed[i, c] - g)  # A managed share of g means that all stay.
            crossing += count
            if roles[c] == CHOOSING:
                by_choice += count
    return crossing, by_choice


@lean_kernel
def pass_crossers(
    roles: Array,
    first: int,
    g: int,
    offered: Array,
    to_managed: Array,
    wanted: Array,
    room: float,
    limit: float,
    served: Array,
) -> None:
    """Relax first in, first out (FIFO) in group g, so that vehicles that cross by choice do not block their lanes.

    Those that find no room to cross stay in group g. They and the vehicles behind them use the supply that FIFO left
    unused. `roles` has the interface's role for each commodity. `first` is the first of the two inputs that the
    interface acts on.
    """
    i = first + g
    other_input = first + 1 - g
    spare = min(room, limit)
    for other in range(INPUTS):
        spare -= served[other] * wanted[other, g]
    crossing, by_choice = count_crossers(roles, i, g, offered, to_managed)
    if spare <= 0 or served[i] * by_choice < NEGLIGIBLE:
        return

    # Serve more vehicles. All pass the cell's start in their own lanes, and the number that cross does not grow.
    served_before = served[i]
    bound = crossing - by_choice
    through = wanted[i, g] + crossing
    most_crossing = served_before * crossing
    by_room = served_before + spare / through
    by_limit = limit / through
    by_crossing = most_crossing / bound if bound > 0 else 1.0
    served[i] = max(served_before, min(1.0, by_room, by_limit, by_crossing))
    spare -= (served[i] - served_before) * through
    choosing = max(0.0, most_crossing - served[i] * bound)  # Crossings left after the mandatory ones.

    # If supply remains, vehicles that would displace others in a full group also stay in their own group.
    displaced = wanted[other_input, 1 - g]
    if displaced > 0:
        held_up = (1 - served[other_input]) * displaced
        staying = min(choosing, held_up, spare * displaced / (displaced + wanted[other_input, g]))
        served[other_input] += staying / displaced
        choosing -= staying

    # The remaining vehicles that had chosen to cross now stay in their own group.
    still_crossing = min(1.0, choosing / (served[i] * by_choice))
    wanted[i, g] += by_choice * (1 - still_crossing)
    wanted[i, 1 - g] = bound + by_choice * still_crossing
    for c in range(len(roles)):
        if offered[i, c] > 0 and to_managed[i, c] != EXITING and roles[c] == CHOOSING:
            to_managed[i, c] = g + (to_managed[i, c] - g) * still_crossing


@lean_kernel
def depart(road: CtmRoad, state: CtmState, log: CtmLog, period: int, k: int, g: int, c: int, count: float) -> None:
    """Take vehicles out of a cell at its end."""
    state.vehicles[k, g, c] -= count
    log.passed[period, k, g] += count / 2  # The flow at mid-cell: half counts on entry, and half on exit.
    distance = count * road.length[k]
    occupancy = road.occupancy[k, c]
    lanes_driven = g if road.lanes[k, MANAGED] > 0 else NO_MANAGED_LANE
    log.distance[period, k, g] += distance
    log.free_flow_time[period, occupancy] += distance / road.free_flow_speed[k, g]
    log.driven[period, occupancy, lanes_driven] += distance


@lean_kernel
def count_outcome(outcomes: Array, known: Array, admitted: float, count: float, managed: float) -> None:
    """Count the admitted vehicles among `count`, of which the share `managed` left an interface in the managed lane.

    `outcomes` is indexed by the group after the interface. `known` has the fixed splits of the group before it.
    """
    others_inside = (1 - admitted) * known[MANAGED, BOUND_GP.value]
    inside = min(admitted, max(0.0, managed - others_inside))
    outcomes[MANAGED] += count * inside
    outcomes[GP] += count * (admitted - inside)


@lean_kernel
def move(
    road: CtmRoad,
    controls: ControlInputs,
    state: CtmState,
    log: CtmLog,
    period: int,
    k: int,
    offered: Array,
    to_managed: Array,
    served: Array,
) -> None:
    """Carry the flows across the node at the start of cell k."""
    n = road.interface[k]
    before = k - 1
    first = first_deciding_input(road, k)
    for i in range(INPUTS):
        g = i % 2
        is_upstream = i < SOURCE
        decides = n >= 0 and i - g == first
        for c in range(offered.shape[1]):
            if offered[i, c] == 0:
                continue
            count = offered[i, c] * served[i]
            share = to_managed[i, c]
            from_group, taken = upstream_part(road, k, g, c)
            present = taken * state.vehicles[before, from_group, c]
            if is_upstream:
                depart(road, state, log, period, before, from_group, c, count)
            else:
                source = road.source[k] + g
                state.queues[source, c] -= count
                log.joined[period, k, g] += count
                log.admitted[period, source, road.ramps.bypasses[source, c]] += count
            if share == EXITING:
                if road.ramps.exit_storage[before] > 0:
                    state.exit_queues[before, c] += count
                else:
                    log.exited[period, c] += count
                continue
            for to in range(2):
                group_share = share if to == MANAGED else 1 - share
                part = count * group_share
                commodity_after = controls.becomes[n, to, c] if decides else c
                state.vehicles[k, to, commodity_after] += part
                log.passed[period, k, to] += part / 2
            if n < 0:
                continue
            role = road.role[n, c]
            admitted = 0.0
            if decides:
                admitted = controls.admitted[n, c]
                count_outcome(log.outcomes[period, n, role, g], road.nodes.known[n, g], admitted, count, share)
                state.entered[n, c] += count * share
            # The means that the choice model will be given: vehicles in the upstream cell, or veh/s that join.
            smoothed = state.heading_on if is_upstream else state.joining
            sample = present if is_upstream else count / road.step
            amount = road.smoothing * sample / road.steps_per_period
            smoothed[n, g, role] += admitted * amount
            smoothed[n, g, INELIGIBLE.value] += (1 - admitted) * amount


@lean_kernel
def discharge_share(shortfall: float, queue: float) -> float:
    """The share of its capacity that a bottleneck discharges, with a queue of `queue` vehicles per lane."""
    return 1 - shortfall * np.exp(-queue / SHORT_QUEUE) if shortfall != 0 else 1.0
