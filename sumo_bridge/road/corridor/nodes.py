"""The node at each interface: its fixed data, and how its inputs are computed from the traffic state.

SUMO runs and the CTM measure the same quantities, and both call `fill_nodes`.
"""

import math
from typing import NamedTuple

import numpy as np

from sumo_bridge.common.jit import lean_kernel
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.road.corridor.diagram import FundamentalDiagram, receiving, sending
from sumo_bridge.road.corridor.model import (
    BOUND_GP,
    BOUND_MANAGED,
    CHOOSING,
    GP,
    INELIGIBLE,
    MANAGED,
    ROLES,
    Cell,
    Layout,
)

EMPTY_CELL_WEIGHT = 0.01  # Vehicles at free-flow speed added to each cell's mean speed, so an empty cell has one.
# veh/s. The minimum demand of choosing vehicles in each group, at a node with any traffic. The balancing model is
# discontinuous at a demand of exactly 0, which is common in the CTM but brief in SUMO. Both are kept just above 0.
TRICKLE = 0.01 / 3600
# veh/s, about one vehicle in the usual smoothing time. Once the ineligible vehicles have left the managed lane, their
# exponential mean never reaches 0. Balancing would keep the lane half empty for hours, so less than this counts as 0.
LEFTOVER = 30 / 3600
NO_CELL = -1
ROLE_COUNT = len(ROLES)
lane_sending = lean_kernel(sending)
lane_receiving = lean_kernel(receiving)


class InterfaceNodes(NamedTuple):
    """Arrays with the interface as their first axis."""

    upstream: Array  # The cell that sends; NO_CELL at the start of a corridor.
    downstream: Array  # The cell that receives.
    priority: Array  # [group], the upstream capacities
    known: Array  # [group, group, role]
    eligible: Array  # [role]
    converted: Array  # The share of the upstream GP lanes that become the managed lane. They are its input.


class CellArrays(NamedTuple):
    """Arrays [cell, group], apart from the lengths."""

    length: Array
    lanes: Array
    through: Array
    diagram: FundamentalDiagram


class SmoothedTraffic(NamedTuple):
    """Exponential means of the traffic state over recent periods."""

    vehicles: Array  # [cell, group]
    timed: Array  # [cell, group], the vehicles whose speed is known
    speeds: Array  # [cell, group], the sum of the known speeds
    heading_on: Array  # [interface, group, role], the vehicles in the upstream cell that do not exit before the node
    joining: Array  # [interface, group, role], veh/s that join at the node, from a ramp or the corridor's start


class NodeInputs(NamedTuple):
    """The time-varying inputs of a lane choice model, with the interface as the first axis."""

    demand: Array  # [group, role]
    supply: Array  # [group]
    speed: Array
    density: Array


def newest_weight(duration: float, smoothing: float) -> float:
    """The weight of a new period in an exponential mean with the time constant `smoothing`."""
    return 1 - math.exp(-duration / smoothing) if smoothing else 1.0


def redistribute_roles(means: Array, roles: Array) -> Array:
    """Divide each group's total in `means` [interface, group, role] among the roles, as the counts `roles` are.

    A group with no counted vehicles is unchanged. When eligibility changes, a smoothed mean takes minutes to follow.
    Without this step, splits solved for the few vehicles that could choose before would be applied to all that can
    choose now.
    """
    counted = roles.sum(axis=2, keepdims=True)
    shares = roles / np.where(counted > 0, counted, 1.0)
    return np.where(counted > 0, means.sum(axis=2, keepdims=True) * shares, means)


def cells_of(layout: Layout, diagram: FundamentalDiagram) -> CellArrays:
    return CellArrays(layout.cell_lengths, layout.lane_counts, layout.through_counts, diagram)


def interface_nodes(layout: Layout, cells: CellArrays) -> InterfaceNodes:
    count = len(layout.interfaces)
    upstream, downstream = np.full((2, count), NO_CELL)
    converted = np.zeros(count)
    known = np.zeros((count, 2, 2, ROLE_COUNT))
    known[:, GP, GP] = 1.0
    known[:, MANAGED, MANAGED] = 1.0
    for n, (k, interface) in enumerate(layout.interfaces):
        downstream[n] = layout.first_cells[k] + interface.first_cell
        if interface.first_cell > 0:
            upstream[n] = downstream[n] - 1
            converted[n] = _converted_share(layout.cells[upstream[n]], layout.cells[downstream[n]])
        if interface.enter:
            known[n, GP, :, CHOOSING] = np.nan
            known[n, GP, :, BOUND_MANAGED] = (0.0, 1.0)
        if interface.leave:
            known[n, MANAGED, :, CHOOSING] = np.nan
            known[n, MANAGED, :, BOUND_GP] = (1.0, 0.0)
    capacity = cells.diagram.capacity * cells.through
    priority = capacity[np.where(upstream == NO_CELL, downstream, upstream)]
    priority += np.outer(converted * priority[:, GP], [-1, 1])
    eligible = np.tile(np.arange(ROLE_COUNT) != INELIGIBLE, (count, 1))
    return InterfaceNodes(upstream, downstream, priority, known, eligible, converted)


def _converted_share(before: Cell, cell: Cell) -> float:
    has_both = not before.lanes[MANAGED] and cell.converted < before.through[GP]
    return cell.converted / before.through[GP] if has_both else 0.0


@lean_kernel
def fill_nodes(
    nodes: InterfaceNodes,
    cells: CellArrays,
    managed_capacity: Array,
    seen: SmoothedTraffic,
    weight: float,
    inputs: NodeInputs,
) -> None:
    """Compute each node's `inputs`. The means are divided by `weight`, the sum of their exponential weights so far.

    `managed_capacity` is a control's limit on one managed lane, by cell.
    """
    for n, k in enumerate(nodes.downstream):
        for g in range(2):
            _fill_demand(nodes.upstream[n], n, g, cells, managed_capacity, seen, weight, inputs.demand[n, g])
            _fill_supply(k, n, g, cells, seen, weight, inputs)
        if cells.through[k, MANAGED] > 0:
            inputs.supply[n, MANAGED] = min(inputs.supply[n, MANAGED], cells.through[k, MANAGED] * managed_capacity[k])
        if inputs.demand[n, MANAGED, INELIGIBLE] < LEFTOVER:
            inputs.demand[n, MANAGED, INELIGIBLE] = 0.0
        _apply_minimum_demand(nodes.priority[n], inputs.demand[n])


@lean_kernel
def _density(cells: CellArrays, vehicles: float, k: int, g: int) -> float:
    if cells.lanes[k, g] > 0:
        return vehicles / (cells.lanes[k, g] * cells.length[k])
    return 0.0


@lean_kernel
def _fill_demand(
    k: int,
    n: int,
    g: int,
    cells: CellArrays,
    managed_capacity: Array,
    smoothed: SmoothedTraffic,
    weight: float,
    demand: Array,
) -> None:
    """Demand by role: the upstream cell's sending flow, divided as its vehicles are, plus the joining flow."""
    for role in range(ROLE_COUNT):
        demand[role] = smoothed.joining[n, g, role] / weight
    if k == NO_CELL:
        return
    # A lane that becomes the managed lane is still a GP lane here.
    source_group = g if cells.lanes[k, g] > 0 else GP.value
    vehicles = smoothed.vehicles[k, source_group]
    if vehicles > 0:
        diagram = cells.diagram
        density = _density(cells, vehicles / weight, k, source_group)
        per_lane = lane_sending(
            density,
            diagram.free_flow_speed[k, source_group],
            diagram.critical_density[k, source_group],
            diagram.capacity[k, source_group],
        )
        if source_group == MANAGED:
            per_lane = min(per_lane, managed_capacity[k])
        for role in range(ROLE_COUNT):
            demand[role] += cells.lanes[k, source_group] * per_lane * smoothed.heading_on[n, g, role] / vehicles


@lean_kernel
def _fill_supply(
    k: int, n: int, g: int, cells: CellArrays, smoothed: SmoothedTraffic, weight: float, inputs: NodeInputs
) -> None:
    """Write the receiving flow of the downstream cell's through lanes, and the cell's speed and density."""
    diagram = cells.diagram
    density = _density(cells, smoothed.vehicles[k, g] / weight, k, g)
    critical = diagram.critical_density[k, g]
    capacity = diagram.capacity[k, g]
    per_lane = lane_receiving(density, critical, capacity, diagram.jam_density[k, g], diagram.wave_speed_factor[k, g])
    inputs.supply[n, g] = cells.through[k, g] * per_lane
    inputs.density[n, g] = density
    speeds = smoothed.speeds[k, g] / weight + EMPTY_CELL_WEIGHT * diagram.free_flow_speed[k, g]
    inputs.speed[n, g] = speeds / (smoothed.timed[k, g] / weight + EMPTY_CELL_WEIGHT)


@lean_kernel
def _apply_minimum_demand(priority: Array, demand: Array) -> None:
    """Raise each group's choosing demand to at least TRICKLE, if the node has traffic.

    A node with only one upstream group gets the minimum even without traffic. Net exchange needs no measured demand
    there, so the first vehicles to arrive are steered too.
    """
    is_active = priority[GP] == 0 or priority[MANAGED] == 0
    for flow in demand.flat:
        is_active |= flow > 0
    for g in range(2):
        if is_active and priority[g] > 0:
            demand[g, CHOOSING] = max(demand[g, CHOOSING], TRICKLE)
