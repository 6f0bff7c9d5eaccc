"""The compiled multi-commodity cell transmission model (CTM): its control periods, and the time steps in each.

In a step, the functions here compute what each cell can send and receive. The module `transfer` then moves the vehicles
from cell to cell.
"""

import numpy as np

from sumo_bridge.common.jit import kernel, lean_kernel
from sumo_bridge.ctm.arrays import ControlInputs, CtmLog, CtmRoad, CtmState
from sumo_bridge.ctm.entrances import assign_arrivals
from sumo_bridge.ctm.node_model import serve
from sumo_bridge.ctm.ramps import advance_ramp_queues, exit_supply, spill_back
from sumo_bridge.ctm.tolls import admit_payers, collect_tolls, inform_drivers
from sumo_bridge.ctm.transfer import (
    EXIT,
    INPUTS,
    OUTPUTS,
    depart,
    discharge_share,
    fill_supply,
    first_deciding_input,
    move,
    offer,
    pass_crossers,
    route,
)
from sumo_bridge.lane_choice.balancing import TRACE_COLUMNS
from sumo_bridge.lane_choice.batch import make_scratch, solve_node
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.road.corridor.model import GP, MANAGED
from sumo_bridge.road.corridor.nodes import (
    ROLE_COUNT,
    NodeInputs,
    SmoothedTraffic,
    fill_nodes,
    lane_receiving,
    lane_sending,
)
from sumo_bridge.road.corridor.speed_flow import SpeedFlowCurves, flow_cap
from sumo_bridge.simulation.controls.interface import ALL

ROUNDING = 1e-6  # A cell counts as queued only if it exceeds the critical density by more than this share.
EMPTY = 0.01  # Vehicles. The run ends when fewer remain.


@lean_kernel
def cell_limits(
    road: CtmRoad, curves: SpeedFlowCurves, vehicles: Array, total: Array, leaving: Array, room: Array
) -> None:
    """For one step, write each cell's vehicles (`total`), sending share (`leaving`) and supply (`room`).

    A speed-flow curve caps the managed lane's speed from both groups' densities. Its capacity limits the cell's inflow
    and outflow.
    """
    for k in range(len(total)):
        # The GP group is computed first, because it slows the managed lane.
        slowdown = 1.0
        gp_density = 0.0
        gp_speed = 0.0
        for g in range(2):
            total[k, g] = 0.0
            leaving[k, g] = 0.0
            room[k, g] = 0.0
            lanes = road.lanes[k, g]
            critical = road.critical_density[k, g]
            capacity = road.capacity[k, g]
            if lanes == 0:
                continue
            for count in vehicles[k, g]:
                total[k, g] += count
            density = total[k, g] / (lanes * road.length[k])
            flow = slowdown * lane_sending(density, road.free_flow_speed[k, g], critical, capacity)
            taken = lane_receiving(density, critical, capacity, road.jam_density[k, g], road.wave_speed_factor[k, g])
            if g == MANAGED:
                flow = min(flow, flow_cap(curves, k, density, gp_density, gp_speed))
                taken = min(taken, curves.capacity[k])
            room[k, g] = road.step * lanes * taken
            if density > 0:
                leaving[k, g] = min(1.0, flow * road.step / (density * road.length[k]))
                if g == GP:
                    gp_density = density
                    gp_speed = min(flow, taken) / density
                    slowdown -= road.friction[k] * (1 - gp_speed / road.free_flow_speed[k, g])


@lean_kernel
def bottleneck_limits(road: CtmRoad, total: Array, leaving: Array, limit: Array) -> None:
    """For one step, write the capacity at the start of each cell. It depends on the queue upstream.

    A bottleneck that counts exiting vehicles also limits the outflow of the previous cell.
    """
    limits = road.limits
    for g in range(2):
        queue = 0.0  # Vehicles per lane above the critical density, summed over the consecutive queued cells upstream.
        for k in range(len(total)):
            if road.begins[k]:
                queue = 0.0
            capacity = limits.queued[k, g] if queue > 0 else limits.free[k, g]
            limit[k, g] = road.step * capacity
            limit[k, g] *= discharge_share(limits.shortfall[k, g], queue)
            if limits.with_exits[k, g] and total[k - 1, g] * leaving[k - 1, g] > limit[k, g]:
                leaving[k - 1, g] = limit[k, g] / total[k - 1, g]
            critical = road.critical_density[k, g] * road.lanes[k, g] * road.length[k]
            is_queued = total[k, g] > (1 + ROUNDING) * critical
            queue = queue + (total[k, g] - critical) / road.lanes[k, g] if is_queued else 0.0


@lean_kernel
def apply_flow_limits(road: CtmRoad, controls: ControlInputs, period: int, total: Array, leaving: Array) -> None:
    """For one step, apply the controls' flow limits.

    A limit on all lanes is divided between the groups by lane count. One group may use what the other does not need.
    """
    for n in range(len(controls.limited_cells)):
        k = controls.limited_cells[n]
        flows = controls.flow_limits[period - controls.first_period, n]
        in_gp = total[k, GP]
        in_managed = total[k, MANAGED]
        gp_flow = min(in_gp * leaving[k, GP], flows[GP.value] * road.step)
        managed_flow = min(in_managed * leaving[k, MANAGED], flows[MANAGED.value] * road.step)
        both = flows[ALL] * road.step
        if gp_flow + managed_flow > both:
            fair = both * road.lanes[k, MANAGED] / (road.lanes[k, GP] + road.lanes[k, MANAGED])
            managed_flow = min(managed_flow, max(fair, both - gp_flow))
            gp_flow = both - managed_flow
        leaving[k, GP] = gp_flow / in_gp if gp_flow > 0 else 0.0
        leaving[k, MANAGED] = managed_flow / in_managed if managed_flow > 0 else 0.0


@lean_kernel
def sense(road: CtmRoad, controls: ControlInputs, state: CtmState, log: CtmLog, period: int) -> None:
    """Each interface's demands and supplies, from the same exponential means that the SUMO controller keeps."""
    weight = state.mean_weight[0] or 1.0
    smoothed = SmoothedTraffic(
        state.mean_vehicles, state.mean_vehicles, state.mean_speeds, state.heading_on, state.joining
    )
    inputs = NodeInputs(log.demand[period], log.supply[period], log.speed[period], log.density[period])
    fill_nodes(road.nodes, road.cells, controls.curves.capacity, smoothed, weight, inputs)


@kernel
def make_work(cells: int, classes: int) -> tuple[Array, Array, Array, Array]:
    """Work arrays for `advance`, which unpacks and names them."""
    return np.empty((4, cells, 2)), np.empty((2, INPUTS, classes)), np.empty((INPUTS, OUTPUTS)), np.empty((4, INPUTS))


@lean_kernel
def count_present(
    vehicles: Array, queues: Array, sources: Array, occupancy: Array, step: float, vehicle_time: Array
) -> tuple[float, float]:
    """Add one step to `vehicle_time`. Returns all remaining vehicles, and those that wait at a source."""
    cells, _, classes = vehicles.shape
    remaining = 0.0
    backlog = 0.0
    for k in range(cells - 1, -1, -1):
        source = sources[k]
        for c in range(classes):
            waiting = queues[source, c] + queues[source + 1, c] if source >= 0 else 0.0
            present = vehicles[k, GP, c] + vehicles[k, MANAGED, c] + waiting
            vehicle_time[occupancy[k, c]] += present * step
            remaining += present
            backlog += waiting
    return remaining, backlog


@lean_kernel
def update_mean(mean: Array, total: Array, duration: float, smoothing: float) -> None:
    """Update an exponential mean [cell, group] with a period's average, `total` / `duration`."""
    for k in range(len(mean)):
        for g in range(2):
            mean[k, g] += smoothing * (total[k, g] / duration - mean[k, g])


@lean_kernel
def advance(
    road: CtmRoad,
    controls: ControlInputs,
    state: CtmState,
    log: CtmLog,
    period: int,
    work: tuple[Array, Array, Array, Array],
) -> bool:
    """Run one control period with the splits in the log. Returns whether any vehicle is left or still to come."""
    cells, _, classes = state.vehicles.shape
    by_cell, by_class, wanted, by_input = work
    total = by_cell[0]
    leaving = by_cell[1]
    room = by_cell[2]
    limit = by_cell[3]
    offered = by_class[0]
    managed = by_class[1]
    priority = by_input[0]
    served = by_input[1]
    weight = by_input[2]
    supply = by_input[3]
    for n in range(state.joining.size):  # `move` adds this period's part of these means.
        state.heading_on.flat[n] *= 1 - road.smoothing
        state.joining.flat[n] *= 1 - road.smoothing
    assign_arrivals(road, controls, state, period, offered[0])
    if controls.has_toll:
        admit_payers(road, controls, state)
    remaining = 0.0
    steps = min(road.steps_per_period, road.last_step - period * road.steps_per_period)
    for _ in range(steps):
        for n in range(state.queues.size):
            state.queues.flat[n] += state.arriving.flat[n] / steps
        cell_limits(road, controls.curves, state.vehicles, total, leaving, room)
        bottleneck_limits(road, total, leaving, limit)
        spill_back(road, state, log, period, limit)
        apply_flow_limits(road, controls, period, total, leaving)
        # Go from downstream to upstream, so that no vehicle crosses two nodes in one step.
        for k in range(cells - 1, -1, -1):
            for g in range(2):
                log.time[period, k, g] += total[k, g] * road.step
                if road.ends[k]:
                    for c in range(classes):
                        count = state.vehicles[k, g, c] * leaving[k, g]
                        depart(road, state, log, period, k, g, c, count)
                        log.exited[period, c] += count
            offer(road, controls, state, leaving, period, k, offered, priority)
            route(road, controls, log.splits[period], k, offered, managed, wanted)
            served[:] = 1.0
            supply[EXIT] = exit_supply(road, state, period, k - 1)
            if fill_supply(road, k, room, limit, wanted, supply):
                serve(wanted, supply, priority, served, weight)
                if road.lets_pass and road.interface[k] >= 0 and supply[EXIT] > ROUNDING:
                    roles = road.role[road.interface[k]]
                    first = first_deciding_input(road, k)
                    for g in range(2):
                        pass_crossers(roles, first, g, offered, managed, wanted, room[k, g], limit[k, g], served)
            move(road, controls, state, log, period, k, offered, managed, served)
        remaining, backlog = count_present(
            state.vehicles, state.queues, road.source, road.occupancy, road.step, log.vehicle_time[period]
        )
        remaining += advance_ramp_queues(road, state, log, period)
        log.backlog[period] = max(log.backlog[period], backlog)

    duration = road.step * road.steps_per_period
    update_mean(state.mean_vehicles, log.time[period], duration, road.smoothing)
    update_mean(state.mean_speeds, log.distance[period], duration, road.smoothing)
    state.mean_weight[0] += road.smoothing * (1 - state.mean_weight[0])
    if controls.has_toll:
        collect_tolls(controls.tolls, state, controls.takings, period - controls.first_period)
        inform_drivers(road, controls.tolls, log, period, total, leaving)
    return remaining > EMPTY or period + 1 < len(road.arrivals)


@kernel
def run_periods(
    road: CtmRoad, controls: ControlInputs, state: CtmState, log: CtmLog, end: int, model_kind: int, options: Array
) -> tuple[int, bool]:
    """Run the periods up to `end` with a built-in model. Returns the log's used length and whether the road emptied."""
    scratch = make_scratch(2, 2, ROLE_COUNT)
    trace = np.empty((0, TRACE_COLUMNS))
    work = make_work(len(road.length), state.queues.shape[1])
    nodes = road.nodes
    for p in range(controls.first_period, end):
        sense(road, controls, state, log, p)
        for n in range(len(nodes.downstream)):
            log.iterations[p, n], log.converged[p, n] = solve_node(
                model_kind, options, log.demand[p, n], log.supply[p, n], nodes.priority[n], nodes.known[n],
                log.speed[p, n], log.density[p, n], nodes.eligible[n], log.splits[p, n], scratch, trace,
            )  # fmt: skip
        if not advance(road, controls, state, log, p, work):
            return p + 1, True
    return end, False
