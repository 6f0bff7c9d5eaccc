"""What a vehicle's route leaves it free to do at each interface of a corridor."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from sumo_bridge.corridor.model import (
    BOUND_GP,
    BOUND_MANAGED,
    CHOOSING,
    GP,
    INELIGIBLE,
    MANAGED,
    Corridor,
    Interface,
    Role,
)
from sumo_bridge.sumo_files.network import Network


@dataclass(frozen=True)
class Exit:
    """Where a route leaves a corridor, and from which lane groups it can."""

    position: float
    groups: frozenset[int]
    changes: int  # Lane changes from just across the line to the exit lane.
    arrives: bool  # The trip ends here.


def last_on_corridor(corridor: Corridor, route: Sequence[str], index: int) -> int:
    """The index of the last edge of the stay on the corridor that includes `route[index]`."""
    spans = corridor.spans
    while index + 1 < len(route) and route[index + 1] in spans and spans[route[index + 1]][1] >= spans[route[index]][0]:
        index += 1
    return index


def find_exit(network: Network, corridor: Corridor, edge_id: str, following: str | None) -> Exit:
    edge = network.edges[edge_id]
    used = edge.lanes if following is None else [edge.lanes[c.from_lane] for c in edge.outgoing.get(following, [])]
    places = [corridor.lanes[lane.id] for lane in used if lane.id in corridor.lanes]
    groups = frozenset(place.group for place in places) or frozenset({GP})
    nearest = min((abs(place.across) or len(edge.lanes) for place in places), default=len(edge.lanes))
    if groups == {MANAGED}:
        nearest = len(edge.lanes)  # The vehicle may be in any GP lane.
    changes = 0 if following is None else max(1, nearest - 1)
    return Exit(corridor.spans[edge_id][1], groups, changes, following is None)


class Freedom(NamedTuple):
    roles: list[Role]  # By interface.
    managed_cells: set[int]  # Cells at whose start it may be in the managed lane.


def freedom(corridor: Corridor, vehicle_class: str, way_out: Exit, margin_per_lane: float) -> Freedom:
    """What an eligible vehicle may do.

    It chooses where it can still reach its exit from both groups, with `margin_per_lane` for each lane change.
    Interfaces past its exit leave it alone. Worked backwards from the exit, cell by cell.
    """
    cells = corridor.cells
    deadline = way_out.position - margin_per_lane * way_out.changes + 1
    last = max(0, corridor.boundary_at(way_out.position) - 1)
    ending = {interface.last_cell: k for k, interface in enumerate(corridor.interfaces)}
    bound = BOUND_GP if GP in way_out.groups else BOUND_MANAGED
    result = [bound if interface.first_cell <= last else INELIGIBLE for interface in corridor.interfaces]
    # Whether the exit can be reached from each group, from the end of cell k.
    from_gp, from_managed = GP in way_out.groups, MANAGED in way_out.groups
    managed_cells = set()
    for k in range(last, -1, -1):
        if k < last:
            from_managed = (cells[k].joined and from_managed) or (
                cells[k].merges and from_gp and cells[k].end <= deadline
            )
        from_managed = from_managed and vehicle_class in cells[k].classes
        if k in ending:
            interface = corridor.interfaces[ending[k]]
            if from_gp and from_managed:
                result[ending[k]] = CHOOSING
            elif from_gp or from_managed:
                result[ending[k]] = BOUND_GP if from_gp else BOUND_MANAGED
            if interface.end <= deadline:
                from_managed |= from_gp and vehicle_class in interface.leave & cells[k].classes
                from_gp |= from_managed and vehicle_class in interface.enter
        if from_managed:
            managed_cells.add(k)
    for k, interface in enumerate(corridor.interfaces):
        if not _may_cross(interface, vehicle_class):
            result[k] = INELIGIBLE
    return Freedom(result, managed_cells)


def _may_cross(interface: Interface, vehicle_class: str) -> bool:
    return all(vehicle_class in classes for classes in (interface.enter, interface.leave) if classes)
