"""The speed-flow curves of a managed lane, as arrays, and the limits that they set on its speed and flow.

The curves only ever slow the lane. The CTM and the SUMO controller both use these functions.
"""

from typing import NamedTuple

import numpy as np

from sumo_bridge.common.jit import kernel, lean_kernel
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.road.corridor.model import GP, MANAGED

CURVE_POINTS = 33
SLOWEST = 2.0  # m/s. Drivers pass even a standing queue at this speed.


class SpeedFlowCurves(NamedTuple):
    """Arrays with the cell as their first axis, for one lane. The axis `friction` is 0 without friction, and 1 with."""

    capacity: Array  # veh/s. Infinite where no curve applies.
    density_at_capacity: Array  # [friction]
    speeds: Array  # [friction, point], at even steps of density from an empty lane to capacity
    friction_from: Array  # The GP density above which there is friction. Infinite where there is none.
    # Under friction, speed is also at most max_ratio * GP speed + max_difference.
    max_ratio: Array
    max_difference: Array

    @classmethod
    def without_limits(cls, cells: int) -> "SpeedFlowCurves":
        capacity, friction_from, max_difference = np.full((3, cells), np.inf)
        speeds = np.zeros((cells, 2, CURVE_POINTS))
        return cls(capacity, np.ones((cells, 2)), speeds, friction_from, np.ones(cells), max_difference)


@lean_kernel
def speed_cap(curves: SpeedFlowCurves, k: int, density: float, gp_density: float, gp_speed: float) -> float:
    """The highest speed of the managed lane in cell k, which must have a curve."""
    friction = 1 if gp_density > curves.friction_from[k] else 0
    place = min(max(density, 0.0) / curves.density_at_capacity[k, friction], 1.0) * (CURVE_POINTS - 1)
    point = min(int(place), CURVE_POINTS - 2)
    before = curves.speeds[k, friction, point]
    after = curves.speeds[k, friction, point + 1]
    speed = before + (place - point) * (after - before)
    if friction:
        speed = min(speed, max(SLOWEST, curves.max_ratio[k] * gp_speed + curves.max_difference[k]))
    return speed


@lean_kernel
def flow_cap(curves: SpeedFlowCurves, k: int, density: float, gp_density: float, gp_speed: float) -> float:
    """The highest flow that one managed lane sends from cell k."""
    if curves.capacity[k] == np.inf:
        return np.inf
    return min(curves.capacity[k], density * speed_cap(curves, k, density, gp_density, gp_speed))


@kernel
def cell_speed_caps(curves: SpeedFlowCurves, density: Array, flow: Array) -> Array:
    """Each cell's speed cap, from arrays [cell, group] per lane. Infinite in a cell without a curve."""
    caps = np.full(len(density), np.inf)
    for k in range(len(caps)):
        if curves.capacity[k] < np.inf:
            gp_speed = flow[k, GP] / density[k, GP] if density[k, GP] > 0 else 0.0
            caps[k] = speed_cap(curves, k, density[k, MANAGED], density[k, GP], gp_speed)
    return caps
