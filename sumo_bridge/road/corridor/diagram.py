"""The fundamental diagram of every cell and lane group.

Up to capacity, speed falls linearly with density from the free-flow speed to the critical speed. Beyond it, flow falls
linearly to 0 at the jam density. If the two speeds are equal, the diagram is triangular. The functions take scalars or
arrays, so the CTM compiles the same functions that the SUMO controller calls.

In real queues, flow often falls steeply just beyond capacity, and slowly near the jam density. A wave speed factor over
1 makes the congested branch that much steeper, until it meets a flatter line that ends at the jam density.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sumo_bridge.common.settings import Diagrams, DiagramSettings
from sumo_bridge.road.corridor.model import Group, Layout

CRITICAL_SPEED_RATIO = 0.85
CONGESTED = 0.6  # Traffic below this share of the free-flow speed is congested.
FLAT_PART = 0.5  # The flow on the flatter line, as a share of that on the straight congested branch.


class FundamentalDiagram(NamedTuple):
    """Arrays [cell, group], for one lane, in metres and seconds."""

    free_flow_speed: NDArray[Any]
    critical_density: NDArray[Any]
    capacity: NDArray[Any]
    jam_density: NDArray[Any]
    wave_speed_factor: NDArray[Any]


def sending(density: Any, free_flow_speed: Any, critical_density: Any, capacity: Any) -> Any:
    """The sending flow (demand) of one lane, in vehicles per second."""
    load = np.minimum(density / critical_density, 1.0)
    return load * (free_flow_speed * critical_density * (1 - load) + capacity * load)


def receiving(density: Any, critical_density: Any, capacity: Any, jam_density: Any, wave_speed_factor: Any) -> Any:
    """The receiving flow (supply) of one lane, in vehicles per second."""
    straight = np.minimum(1.0, np.maximum(0.0, (jam_density - density) / (jam_density - critical_density)))
    return capacity * np.maximum(straight - (wave_speed_factor - 1) * (1 - straight), FLAT_PART * straight)


def free_branch_speed(flow: Any, diagram: FundamentalDiagram) -> Any:
    """The speed at which one lane carries `flow` on the uncongested branch: `sending`, solved for the speed."""
    slope = (diagram.free_flow_speed - diagram.capacity / diagram.critical_density) / diagram.critical_density
    discriminant = diagram.free_flow_speed**2 - 4 * slope * np.minimum(flow, diagram.capacity)
    return (diagram.free_flow_speed + np.sqrt(np.maximum(discriminant, 0))) / 2


def usual_limit(limits: NDArray[Any]) -> float:
    """The median of a group's speed limits. Cells without the group have a limit of 0 and are left out."""
    present = np.sort(limits[limits > 0])
    return float(present[len(present) // 2]) if len(present) else 1.0


def lane_diagram(given: DiagramSettings, relative_limit: NDArray[Any], usual: float) -> FundamentalDiagram:
    """The diagram of one lane group in each cell.

    A speed in the settings applies at the group's usual speed limit. Elsewhere it scales with the local limit.
    """
    free = given.free_speed_m_s or usual
    if given.critical_speed_m_s:
        ratio = np.clip(given.critical_speed_m_s / free, 0.5, 1)
    else:
        ratio = CRITICAL_SPEED_RATIO
    speed = free * relative_limit
    jam = np.full(speed.shape, given.jam_density_veh_km_lane / 1000)
    # A slow road gets a lower capacity, so that the congestion wave speed never exceeds the speed of traffic.
    critical = np.minimum(given.capacity_veh_h_lane / 3600 / (ratio * speed), jam / 2)
    return FundamentalDiagram(speed, critical, critical * ratio * speed, jam, np.ones(speed.shape))


def cell_diagrams(layout: Layout, settings: Diagrams, class_factor: Any = 1.0) -> FundamentalDiagram:
    """The diagrams of both lane groups in every cell.

    `class_factor` [cell, group] is the speed limit of the actual vehicle mix, divided by that of the usual class. It is
    not applied to a fitted or given free-flow speed, which already reflects the mix.
    """
    limits = layout.speed_limits
    columns = []
    for group, given in zip(Group, (settings.gp, settings.managed), strict=True):
        group_limits = limits if given.free_speed_m_s else limits * class_factor
        limit = group_limits[:, group]
        usual = layout.usual_limits[group]
        columns.append(lane_diagram(given, np.where(limit > 0, limit / usual, 1.0), usual))
    return FundamentalDiagram(*(np.column_stack(pair) for pair in zip(*columns, strict=True)))
