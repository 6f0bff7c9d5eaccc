"""The compiled multi-class cell transmission model.

The node at the start of a cell has four inputs (the upstream cell's two groups, and a source for each) and the cell's
two groups as outputs. Vehicles that exit there are a third output with unlimited supply.
"""

from typing import NamedTuple

import numpy as np

from sumo_bridge.choice.balancing import TRACE_COLUMNS
from sumo_bridge.choice.batch import make_scratch, solve_node
from sumo_bridge.choice.exchange import net_exchange
from sumo_bridge.choice.node import Array
from sumo_bridge.corridor import diagram
from sumo_bridge.corridor.flow_limits import ALL
from sumo_bridge.corridor.model import BOUND_GP, CHOOSING, GP, INELIGIBLE, MANAGED, ROLES
from sumo_bridge.corridor.nodes import Cells, Inputs, InterfaceNodes, Measures, fill_nodes
from sumo_bridge.jit import kernel, lean_kernel
from sumo_bridge.macro.node_model import serve

sending, receiving = lean_kernel(diagram.sending), lean_kernel(diagram.receiving)
EXIT = 2
ROLE_COUNT = len(ROLES)
ROUNDING = 1e-6  # A cell that carries its capacity is not queued for being this share too full.
SHORT_QUEUE = 10.0  # Vehicles a lane. Such a queue cuts a shortfall to 1/e.
EMPTY = 0.01  # Vehicles. With fewer left, the run is over.


class Limits(NamedTuple):
    """What passes the start of each cell, as arrays [cell, group]."""

    free: Array  # veh/s
    queued: Array  # With a queue behind it.
    shortfall: Array  # The share by which both are lower while the queue is short.
    with_exits: Array  # The limit is on all that leaves the cell before.


class Passes(NamedTuple):
    """Who may use the managed lane, as arrays [interface, class]. A toll changes them between periods."""

    admitted: Array  # The share that has its role. The rest keep out of the managed lane, or leave it.
    becomes: Array  # [interface, group, class], the class of those that come out in that group.
    entered: Array  # The vehicles that have come out in the managed lane, since it was last set to 0.


class Road(NamedTuple):
    """What does not change. Arrays are [cell] or [cell, group] unless noted."""

    step: float
    steps_per_period: int
    last_step: int  # The run ends before it, in the middle of a period if need be.
    net: bool
    smoothing: float  # Weight of the newest period in the means that the choice model sees.
    crossing_load: float  # The supply that a crossing takes in each group besides its own place, in vehicles.
    lets_pass: bool  # Those who find no room to cross do not hold up their own lanes.
    friction: Array  # 0 where the managed lane is not beside the GP lanes.
    length: Array
    lanes: Array
    free_speed: Array
    critical_density: Array
    capacity: Array  # Per lane.
    jam_density: Array
    limits: Limits
    metered: Array  # The cells that have a flow limit at their end.
    meter_flows: Array  # [period, metered cell, GP or managed or all], veh/s
    begins: Array  # The first cell of a corridor.
    ends: Array
    joined: Array  # The managed lane goes on into the next cell.
    fed: Array  # Share of the eligible vehicles that GP lanes lead straight into the managed lane.
    interface: Array  # The one whose node is at the start of the cell, or -1.
    source: Array  # The first of its pair of sources, or -1.
    source_limit: Array  # [source], veh/s
    source_shortfall: Array
    source_priority: Array
    arrivals: Array  # [period, source, class]
    role: Array  # [interface, class]
    exits: Array  # [cell, class]
    may_be_managed: Array
    passes: Passes
    party: Array  # [cell, class]
    nodes: InterfaceNodes
    cells: Cells


class State(NamedTuple):
    vehicles: Array  # [cell, group, class]
    queues: Array  # [source, class]
    heading_on: Array  # [interface, group, role]
    joining: Array
    mean_vehicles: Array  # [cell, group]
    mean_speeds: Array  # [cell, group], summed over the vehicles
    mean_weight: Array  # [1]


class Log(NamedTuple):
    """Arrays with the period as their first axis."""

    passed: Array  # [cell, group], vehicles past the middle
    time: Array  # [cell, group], vehicle-seconds
    distance: Array  # [cell, group], vehicle-metres
    joined: Array  # [cell, group], vehicles that came from the cell's sources
    demand: Array  # [interface, group, role], and the rest of what the choice model was given
    supply: Array
    speed: Array
    density: Array
    splits: Array
    iterations: Array
    converged: Array
    outcomes: Array  # [interface, role, from group, to group]
    class_time: Array  # [party], vehicle-seconds in cells and queues
    class_free_time: Array  # [party], what the same distance takes at the free speed
    exited: Array  # [class]
    backlog: Array


@lean_kernel
def sense(road: Road, state: State, log: Log, period: int) -> None:
    """Each interface's demands and supplies, from the same exponential means that the SUMO controller keeps."""
    weight = state.mean_weight[0] if state.mean_weight[0] > 0 else 1.0
    seen = Measures(state.mean_vehicles, state.mean_vehicles, state.mean_speeds, state.heading_on, state.joining)
    inputs = Inputs(log.demand[period], log.supply[period], log.speed[period], log.density[period])
    fill_nodes(road.nodes, road.cells, seen, weight, inputs)


@lean_kernel
def cell_limits(road: Road, vehicles: Array, total: Array, leaving: Array, room: Array) -> None:
    """For one step: each cell's vehicles, the share that wants to move on, and the room."""
    for k in range(len(total)):
        slowdown = 1.0
        for g in range(2):
            total[k, g] = leaving[k, g] = room[k, g] = 0.0
            lanes = road.lanes[k, g]
            if lanes == 0:
                continue
            for count in vehicles[k, g]:
                total[k, g] += count
            density = total[k, g] / (lanes * road.length[k])
            flow = sending(density, road.free_speed[k, g], road.critical_density[k, g], road.capacity[k, g])
            taken = receiving(density, road.critical_density[k, g], road.capacity[k, g], road.jam_density[k, g])
            room[k, g] = road.step * lanes * taken
            if density > 0:
                leaving[k, g] = min(1.0, slowdown * flow * road.step / (density * road.length[k]))
                if g == GP:
                    slowdown -= road.friction[k] * (1 - min(flow, taken) / (density * road.free_speed[k, g]))


@lean_kernel
def pressure(shortfall: float, queue: float) -> float:
    """The share of its capacity that a bottleneck passes, with `queue` vehicles a lane behind it."""
    return 1 - shortfall * np.exp(-queue / SHORT_QUEUE) if shortfall != 0 else 1.0


@lean_kernel
def bottleneck_limits(road: Road, total: Array, leaving: Array, limit: Array) -> None:
    """For one step: what may pass the start of each cell, or leave the one before, given the queue behind."""
    limits = road.limits
    for g in range(2):
        queue = 0.0  # Vehicles a lane beyond the critical density, in the unbroken run of cells upstream.
        for k in range(len(total)):
            queue *= not road.begins[k]
            limit[k, g] = road.step * (limits.queued[k, g] if queue > 0 else limits.free[k, g])
            limit[k, g] *= pressure(limits.shortfall[k, g], queue)
            if limits.with_exits[k, g] and total[k - 1, g] * leaving[k - 1, g] > limit[k, g]:
                leaving[k - 1, g] = limit[k, g] / total[k - 1, g]
            critical = road.critical_density[k, g] * road.lanes[k, g] * road.length[k]
            is_queued = total[k, g] > (1 + ROUNDING) * critical
            queue = queue + (total[k, g] - critical) / road.lanes[k, g] if is_queued else 0.0


@lean_kernel
def meter(road: Road, period: int, total: Array, leaving: Array) -> None:
    """For one step: hold the metered cells to their limits. One on all lanes is shared by lanes, as far as needed."""
    for n in range(len(road.metered) if period < len(road.meter_flows) else 0):
        k, flows = road.metered[n], road.meter_flows[period, n]
        general = min(total[k, GP] * leaving[k, GP], flows[GP.value] * road.step)
        inside = min(total[k, MANAGED] * leaving[k, MANAGED], flows[MANAGED.value] * road.step)
        both = flows[ALL] * road.step
        if general + inside > both:
            fair = both * road.lanes[k, MANAGED] / (road.lanes[k, GP] + road.lanes[k, MANAGED])
            inside = min(inside, max(fair, both - general))
            general = both - inside
        leaving[k, GP] = general / total[k, GP] if general > 0 else 0.0
        leaving[k, MANAGED] = inside / total[k, MANAGED] if inside > 0 else 0.0


@lean_kernel
def offer(road: Road, state: State, leaving: Array, k: int, offered: Array, priority: Array) -> None:
    """What each input of the node at the start of cell k wants to send, by class, and its priority."""
    offered[:] = 0.0
    for g in range(2):
        priority[g] = priority[2 + g] = 0.0
        if not road.begins[k]:
            priority[g] = road.lanes[k - 1, g] * road.capacity[k - 1, g]
            for c in range(offered.shape[1]):
                offered[g, c] = state.vehicles[k - 1, g, c] * leaving[k - 1, g]
        if road.source[k] >= 0:
            source, waiting = road.source[k] + g, 0.0
            for count in state.queues[source]:
                waiting += count
            if waiting > 0:
                priority[2 + g] = road.source_priority[source]
                most = road.source_limit[source] * road.step
                queue = max(0.0, waiting - most) * road.capacity[k, g] / road.source_limit[source]
                part = min(1.0, most * pressure(road.source_shortfall[source], queue) / waiting)
                for c in range(offered.shape[1]):
                    offered[2 + g, c] = state.queues[source, c] * part


@lean_kernel
def route(road: Road, splits: Array, k: int, offered: Array, managed: Array, wanted: Array) -> None:
    """The share of each input and class that heads for the managed lane (-1 if it exits), and the oriented demands.

    The interface's splits act on the upstream cell, or on the sources at the start of a corridor.
    """
    n, first = road.interface[k], 2 if road.begins[k] else 0
    enter = leave = 0.0
    if n >= 0:
        enter, leave = splits[n, GP, MANAGED, CHOOSING], splits[n, MANAGED, GP, CHOOSING]
        if road.net:
            general = inside = 0.0
            for c in range(offered.shape[1]):
                if road.role[n, c] == CHOOSING:
                    general += offered[first, c] * road.passes.admitted[n, c]
                    inside += offered[first + 1, c] * road.passes.admitted[n, c]
            enter, leave = net_exchange(general, inside, enter, leave)
    wanted[:] = 0.0
    for i in range(4):
        g = i % 2
        for c in range(offered.shape[1]):
            if offered[i, c] == 0:
                continue
            if i < 2 and road.exits[k - 1, c]:
                managed[i, c] = -1.0
                wanted[i, EXIT] += offered[i, c]
                continue
            if road.lanes[k, MANAGED] == 0 or (i == MANAGED and not road.joined[k - 1]):
                share = 0.0
            elif n >= 0 and i - g == first:
                role, admitted, known = road.role[n, c], road.passes.admitted[n, c], road.nodes.known
                share = (enter if g == GP else 1 - leave) if role == CHOOSING else known[n, g, MANAGED, role]
                share = admitted * share + (1 - admitted) * known[n, g, MANAGED, BOUND_GP.value]
            else:
                share = road.fed[k] * road.may_be_managed[k, c] if i == GP else g
            managed[i, c] = share
            wanted[i, MANAGED] += offered[i, c] * share
            wanted[i, GP] += offered[i, c] * (1 - share)


@lean_kernel
def fill_supply(road: Road, k: int, room: Array, limit: Array, wanted: Array, supply: Array) -> bool:
    """What the outputs of the node at the start of cell k can take. Returns whether that is less than is wanted.

    The supply that crossings take up is added to `wanted`.
    """
    load = road.crossing_load if road.interface[k] >= 0 else 0.0
    taken_up = load * (wanted[GP, MANAGED] + wanted[MANAGED, GP] + wanted[2 + GP, MANAGED] + wanted[2 + MANAGED, GP])
    supply[EXIT], short = np.inf, False
    for g in range(2):
        # Drivers cross within the cell, so those who will must first pass its start in their own lanes.
        staying, arriving = wanted[g, g] + wanted[2 + g, g], wanted[1 - g, g] + wanted[3 - g, g]
        own = limit[k, g] * staying / (staying + wanted[g, 1 - g]) if staying > 0 else 0.0
        beside = taken_up if road.lanes[k, g] > 0 else 0.0
        supply[g] = min(room[k, g], limit[k, g], own + arriving + beside)
        short |= staying + arriving + beside > supply[g]
    for i in range(4 if short and taken_up > 0 else 0):
        crossing = wanted[i, 1 - i % 2]
        for g in range(2):
            wanted[i, g] += load * crossing if road.lanes[k, g] > 0 else 0.0
    return short


@lean_kernel
def pass_crossers(
    road: Road, k: int, g: int, offered: Array, managed: Array, wanted: Array, room: float, limit: float, served: Array
) -> None:
    """Use the room that first in, first out has left in group g, for those who wait to cross by choice and behind them.

    With what is then left, those who would take another's place in a full group stay where they are too.
    """
    n, first = road.interface[k], 2 if road.begins[k] else 0
    i, beside, spare, crossing, by_choice = first + g, first + 1 - g, min(room, limit), 0.0, 0.0
    for other in range(4):
        spare -= served[other] * wanted[other, g]
    for c in range(offered.shape[1]):
        if offered[i, c] > 0 and managed[i, c] >= 0:
            own = offered[i, c] * abs(managed[i, c] - g)
            crossing, by_choice = crossing + own, by_choice + own * (road.role[n, c] == CHOOSING)
    if spare <= 0 or by_choice <= 0 or served[i] == 0:
        return
    before, bound, through = served[i], crossing - by_choice, wanted[i, g] + crossing
    # All pass the cell's start in their own lanes, and no more cross than did before.
    most = min(1.0, before + spare / through, limit / through, before * crossing / bound if bound > 0 else 1.0)
    served[i] = max(before, most)
    spare -= (served[i] - before) * through
    choosing, displaced = max(0.0, before * crossing - served[i] * bound), wanted[beside, 1 - g]
    if displaced > 0:
        staying = min(choosing, (1 - served[beside]) * displaced, spare * displaced / (displaced + wanted[beside, g]))
        served[beside], choosing = served[beside] + staying / displaced, choosing - staying
    still = choosing / (served[i] * by_choice)
    wanted[i, g], wanted[i, 1 - g] = wanted[i, g] + by_choice * (1 - still), bound + by_choice * still
    for c in range(offered.shape[1]):
        if offered[i, c] > 0 and managed[i, c] >= 0 and road.role[n, c] == CHOOSING:
            managed[i, c] = g + (managed[i, c] - g) * still


@lean_kernel
def depart(road: Road, state: State, log: Log, period: int, k: int, g: int, c: int, count: float) -> None:
    """Take vehicles out of a cell at its end."""
    state.vehicles[k, g, c] -= count
    log.passed[period, k, g] += count / 2
    log.distance[period, k, g] += count * road.length[k]
    log.class_free_time[period, road.party[k, c]] += count * road.length[k] / road.free_speed[k, g]


@lean_kernel
def note_outcome(road: Road, outcomes: Array, n: int, g: int, c: int, count: float, managed: float) -> None:
    """The share `managed` of these vehicles came out of interface n in the managed lane. Only the admitted count."""
    admitted, role = road.passes.admitted[n, c], road.role[n, c]
    others_inside = (1 - admitted) * road.nodes.known[n, g, MANAGED, BOUND_GP.value]
    inside = max(0.0, managed - others_inside)
    outcomes[role, g, MANAGED] += count * inside
    outcomes[role, g, GP] += count * (admitted - inside)
    road.passes.entered[n, c] += count * managed


@lean_kernel
def move(
    road: Road, state: State, log: Log, period: int, k: int, offered: Array, managed: Array, served: Array
) -> None:
    """Carry the flows across the node at the start of cell k."""
    n, first = road.interface[k], 2 if road.begins[k] else 0
    for i in range(4):
        g = i % 2
        for c in range(offered.shape[1]):
            if offered[i, c] == 0:
                continue
            count = offered[i, c] * served[i]
            present = state.vehicles[k - 1, g, c]
            if i < 2:
                depart(road, state, log, period, k - 1, g, c, count)
            else:
                state.queues[road.source[k] + g, c] -= count
                log.joined[period, k, g] += count
            if managed[i, c] < 0:
                log.exited[period, c] += count
                continue
            decides = n >= 0 and i - g == first
            for to in range(2):
                part = count * (managed[i, c] if to == MANAGED else 1 - managed[i, c])
                state.vehicles[k, to, road.passes.becomes[n, to, c] if decides else c] += part
                log.passed[period, k, to] += part / 2
            if decides:
                note_outcome(road, log.outcomes[period, n], n, g, c, count, managed[i, c])
            if n >= 0:
                admitted = road.passes.admitted[n, c] if decides else 0.0
                seen = state.heading_on if i < 2 else state.joining
                amount = road.smoothing * (present if i < 2 else count / road.step) / road.steps_per_period
                seen[n, g, road.role[n, c]] += admitted * amount
                seen[n, g, INELIGIBLE.value] += (1 - admitted) * amount


@kernel
def make_work(cells: int, classes: int) -> tuple[Array, Array, Array, Array]:
    """Work space for `advance`."""
    return np.empty((4, cells, 2)), np.empty((2, 4, classes)), np.empty((4, 3)), np.empty((4, 4))


@lean_kernel
def advance(road: Road, state: State, log: Log, period: int, work: tuple[Array, Array, Array, Array]) -> bool:
    """Run one control period with the splits in the log. Returns whether any vehicle is left or still to come."""
    cells, _, classes = state.vehicles.shape
    by_cell, by_class, wanted, by_input = work
    total, leaving, room, limit = by_cell[0], by_cell[1], by_cell[2], by_cell[3]
    offered, managed = by_class[0], by_class[1]
    priority, served, weight, supply = by_input[0], by_input[1], by_input[2], by_input[3]
    for n in range(state.joining.size):
        state.heading_on.flat[n] *= 1 - road.smoothing
        state.joining.flat[n] *= 1 - road.smoothing
    remaining = 0.0
    steps = min(road.steps_per_period, road.last_step - period * road.steps_per_period)
    for _ in range(steps):
        if period < len(road.arrivals):
            for n in range(state.queues.size):
                state.queues.flat[n] += road.arrivals[period].flat[n] / steps
        cell_limits(road, state.vehicles, total, leaving, room)
        bottleneck_limits(road, total, leaving, limit)
        meter(road, period, total, leaving)
        remaining = backlog = 0.0
        # Upstream last, so that no vehicle crosses two nodes in a step.
        for k in range(cells - 1, -1, -1):
            for g in range(2):
                log.time[period, k, g] += total[k, g] * road.step
                for c in range(classes if road.ends[k] else 0):
                    count = state.vehicles[k, g, c] * leaving[k, g]
                    depart(road, state, log, period, k, g, c, count)
                    log.exited[period, c] += count
            offer(road, state, leaving, k, offered, priority)
            route(road, log.splits[period], k, offered, managed, wanted)
            served[:] = 1.0
            if fill_supply(road, k, room, limit, wanted, supply):
                serve(wanted, supply, priority, served, weight)
                for g in range(2 if road.lets_pass and road.interface[k] >= 0 else 0):
                    pass_crossers(road, k, g, offered, managed, wanted, room[k, g], limit[k, g], served)
            move(road, state, log, period, k, offered, managed, served)
            for c in range(classes):
                source = road.source[k]
                waiting = state.queues[source, c] + state.queues[source + 1, c] if source >= 0 else 0.0
                present = state.vehicles[k, GP, c] + state.vehicles[k, MANAGED, c] + waiting
                log.class_time[period, road.party[k, c]] += present * road.step
                remaining, backlog = remaining + present, backlog + waiting
        log.backlog[period] = max(log.backlog[period], backlog)

    duration = road.step * road.steps_per_period
    for k in range(cells):
        for g in range(2):
            state.mean_vehicles[k, g] += road.smoothing * (
                log.time[period, k, g] / duration - state.mean_vehicles[k, g]
            )
            state.mean_speeds[k, g] += road.smoothing * (
                log.distance[period, k, g] / duration - state.mean_speeds[k, g]
            )
    state.mean_weight[0] += road.smoothing * (1 - state.mean_weight[0])
    return remaining > EMPTY or period + 1 < len(road.arrivals)


@kernel
def run_periods(
    road: Road, state: State, log: Log, first: int, end: int, kind: int, options: Array
) -> tuple[int, bool]:
    """Run the periods up to `end` with a built-in model. Returns the log's used length and whether the road emptied."""
    scratch, trace = make_scratch(2, 2, ROLE_COUNT), np.empty((0, TRACE_COLUMNS))
    work = make_work(len(road.length), state.queues.shape[1])
    for p in range(first, end):
        sense(road, state, log, p)
        for n in range(len(road.nodes.downstream)):
            log.iterations[p, n], log.converged[p, n] = solve_node(
                kind, options, log.demand[p, n], log.supply[p, n], road.nodes.priority[n], road.nodes.known[n],
                log.speed[p, n], log.density[p, n], road.nodes.eligible[n], log.splits[p, n], scratch, trace,
            )  # fmt: skip
        if not advance(road, state, log, p, work):
            return p + 1, True
    return end, False
