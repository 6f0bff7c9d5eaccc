"""What each cell may send and take in one step: by its diagram, at bottlenecks, and under flow limits.

The arrays of a step are [cell, group]. `total` is the vehicles, `leaving` the share of them that wants to move on,
`room` the vehicles that fit in, and `limit` those that may pass the cell's start. k is a cell, and g a lane group.
"""

import numpy as np

from sumo_bridge.choice.node import Array
from sumo_bridge.controls.flow_limits import ALL
from sumo_bridge.corridor import diagram
from sumo_bridge.corridor.model import GP, MANAGED
from sumo_bridge.jit import lean_kernel
from sumo_bridge.macro.arrays import CtmRoad

sending, receiving = lean_kernel(diagram.sending), lean_kernel(diagram.receiving)
ROUNDING = 1e-6  # A cell that carries its capacity is not queued for being this share too full.
SHORT_QUEUE = 10.0  # Vehicles a lane. Such a queue cuts a shortfall to 1/e.


@lean_kernel
def cell_limits(road: CtmRoad, vehicles: Array, total: Array, leaving: Array, room: Array) -> None:
    """For one step: each cell's vehicles, the share that wants to move on, and the room."""
    for k in range(len(total)):
        slowdown = 1.0  # Friction: slow GP lanes, which come first, slow the managed lane.
        for g in range(2):
            total[k, g] = leaving[k, g] = room[k, g] = 0.0
            lanes = road.lanes[k, g]
            if lanes == 0:
                continue
            for count in vehicles[k, g]:
                total[k, g] += count
            density = total[k, g] / (lanes * road.length[k])
            flow = sending(density, road.free_flow_speed[k, g], road.critical_density[k, g], road.capacity[k, g])
            taken = receiving(density, road.critical_density[k, g], road.capacity[k, g], road.jam_density[k, g])
            room[k, g] = road.step * lanes * taken
            if density > 0:
                leaving[k, g] = min(1.0, slowdown * flow * road.step / (density * road.length[k]))
                if g == GP:
                    slowdown -= road.friction[k] * (1 - min(flow, taken) / (density * road.free_flow_speed[k, g]))


@lean_kernel
def discharge_share(shortfall: float, queue: float) -> float:
    """The share of its capacity that a bottleneck passes, with `queue` vehicles a lane behind it."""
    return 1 - shortfall * np.exp(-queue / SHORT_QUEUE) if shortfall != 0 else 1.0


@lean_kernel
def bottleneck_limits(road: CtmRoad, total: Array, leaving: Array, limit: Array) -> None:
    """For one step: what may pass the start of each cell, or leave the one before, given the queue behind."""
    limits = road.limits
    for g in range(2):
        queue = 0.0  # Vehicles a lane beyond the critical density, in the unbroken run of cells upstream.
        for k in range(len(total)):
            if road.begins[k]:
                queue = 0.0
            limit[k, g] = road.step * (limits.queued[k, g] if queue > 0 else limits.free[k, g])
            limit[k, g] *= discharge_share(limits.shortfall[k, g], queue)
            if limits.with_exits[k, g] and total[k - 1, g] * leaving[k - 1, g] > limit[k, g]:
                leaving[k - 1, g] = limit[k, g] / total[k - 1, g]
            critical = road.critical_density[k, g] * road.lanes[k, g] * road.length[k]
            is_queued = total[k, g] > (1 + ROUNDING) * critical
            queue = queue + (total[k, g] - critical) / road.lanes[k, g] if is_queued else 0.0


@lean_kernel
def apply_flow_limits(road: CtmRoad, period: int, total: Array, leaving: Array) -> None:
    """For one step: hold the metered cells to their limits. One on all lanes is shared by lanes, as far as needed."""
    if period >= len(road.meter_flows):
        return
    for n in range(len(road.metered)):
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
