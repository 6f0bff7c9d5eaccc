"""The fixed parts of the node at each interface: its cells, priorities and known splits."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sumo_bridge.corridor.diagram import Diagram
from sumo_bridge.corridor.model import BOUND_GP, BOUND_MANAGED, CHOOSING, GP, INELIGIBLE, MANAGED, ROLES, Layout

EMPTY_CELL_WEIGHT = 0.01  # Vehicles at the free speed that every cell is taken to hold, so an empty one has a speed.
# veh/s. The least choosing demand of a group, at a node with any traffic. Balancing jumps where that demand is exactly
# 0, which is usual in the cell model and never lasts in SUMO, so both are kept just above it.
TRICKLE = 0.01 / 3600


class InterfaceNodes(NamedTuple):
    upstream: NDArray[Any]  # [I] cell that sends; at the start of a corridor, the first cell itself
    downstream: NDArray[Any]  # [I] cell that receives
    priority: NDArray[Any]  # [I, group], the upstream capacities
    known: NDArray[Any]  # [I, group, group, role]
    eligible: NDArray[Any]  # [I, role]


def newest_weight(duration: float, smoothing: float) -> float:
    """The weight of a new period in an exponential mean with the time constant `smoothing`."""
    return 1 - math.exp(-duration / smoothing) if smoothing else 1.0


def interface_nodes(layout: Layout, diagram: Diagram) -> InterfaceNodes:
    count = len(layout.interfaces)
    upstream, downstream = np.zeros(count, np.int64), np.zeros(count, np.int64)
    known = np.zeros((count, 2, 2, len(ROLES)))
    known[:, GP, GP] = known[:, MANAGED, MANAGED] = 1.0
    for n, (k, interface) in enumerate(layout.interfaces):
        downstream[n] = layout.first_cells[k] + interface.first_cell
        upstream[n] = downstream[n] - (interface.first_cell > 0)
        if interface.enter:
            known[n, GP, :, CHOOSING], known[n, GP, :, BOUND_MANAGED] = np.nan, (0.0, 1.0)
        if interface.leave:
            known[n, MANAGED, :, CHOOSING], known[n, MANAGED, :, BOUND_GP] = np.nan, (1.0, 0.0)
    capacity = diagram.capacity * np.array([cell.lanes for cell in layout.cells])
    eligible = np.tile(np.arange(len(ROLES)) != INELIGIBLE, (count, 1))
    return InterfaceNodes(upstream, downstream, capacity[upstream], known, eligible)
