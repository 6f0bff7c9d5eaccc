"""What a user's lane choice model is told besides the traffic: the time, the place, the exits and the price."""

from dataclasses import replace

import numpy as np

from sumo_bridge.lane_choice.node import Array, Node
from sumo_bridge.road.corridor.model import Layout
from sumo_bridge.road.policy.rules import AreOpen
from sumo_bridge.simulation.controls.willingness import Willingness

APPROACH = 1000.0  # m before an interface. Drivers who are this near reach it within about one control period.


def approaches(layout: Layout) -> Array:
    """[interface, cell]: whether the cell belongs to the interface, or to the road just before it."""
    is_near = np.zeros((len(layout.interfaces), len(layout.cells)), bool)
    for n, (k, interface) in enumerate(layout.interfaces):
        offset = layout.first_cells[k]
        first = layout.corridors[k].boundary_at(max(0.0, interface.start - APPROACH))
        is_near[n, offset + first : offset + interface.last_cell + 1] = True
    return is_near


def with_context(
    nodes: Node, layout: Layout, time: float, exit_positions: Array, drivers: Willingness | None, are_open: AreOpen
) -> Node:
    """`nodes` has one node for each interface. Where nobody approaches, the exit is the corridor's end."""
    corridors = [k for k, _ in layout.interfaces]
    positions = np.array([interface.start for _, interface in layout.interfaces])
    ends = np.array([corridor.length for corridor in layout.corridors])[corridors]
    prices = drivers.prices[drivers.zone_after] if drivers else 0.0
    return replace(
        nodes,
        time_s=np.full(len(corridors), time),
        access_point=np.array([interface.id for _, interface in layout.interfaces]),
        position_m=positions,
        exit_distance_m=np.where(np.isnan(exit_positions), ends, exit_positions) - positions,
        price=np.where(np.array(are_open)[corridors], 0.0, prices),
    )
