"""The zones of a HOT lane, each with a price of its own."""

import numpy as np

from sumo_bridge.common.errors import InputError, some
from sumo_bridge.common.settings import Settings
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.road.corridor.model import MANAGED, Corridor, Interface, Layout
from sumo_bridge.road.policy.rules import Policy

NO_INTERFACE = -1


class TollZones:
    """The toll zones. A zone ends at an interface with an egress. With a price per trip, each corridor is one zone.

    Cells and cell boundaries are numbered across all corridors of the layout.
    Zone numbers continue from one corridor to the next.
    """

    def __init__(self, layout: Layout, settings: Settings) -> None:
        cells = len(layout.cells)
        self.corridors: list[str] = []  # By zone.
        self.of_cell = np.zeros(cells, np.int64)
        # By cell, the zone that an entering vehicle pays for. In the interface that ends a zone, it is the next zone.
        self.entered_in = np.zeros(cells, np.int64)
        # By a trip's last cell: the last boundary at which it can leave the managed lane.
        self.last_egress = np.zeros(cells, np.int64)
        for corridor, first in zip(layout.corridors, layout.first_cells, strict=True):
            boundaries = settings.toll.zones_m if Policy(settings, corridor.id).is_tolled else []
            self._add(corridor, first, boundaries)
        self.has_lane = layout.lane_counts[:, MANAGED] > 0
        # By zone, the cell boundary at its end.
        self.ends = np.searchsorted(self.of_cell, np.arange(len(self.corridors)), "right")
        self.lengths = layout.cell_lengths
        self.speed_limits = layout.speed_limits
        self.next_interface = _next_interfaces(layout)
        # These are by interface.
        self.first_cells = np.array([layout.first_cells[k] + place.first_cell for k, place in layout.interfaces], int)
        self.last_cells = np.array([layout.first_cells[k] + place.last_cell for k, place in layout.interfaces], int)
        self.zone_after = self.entered_in[self.first_cells]
        self.ends_zone = self.zone_after != self.of_cell[self.first_cells]

    def _add(self, corridor: Corridor, first: int, positions: list[float]) -> None:
        """Add the zones of a corridor that begins with the cell `first`."""
        count = len(corridor.cells)
        numbers = np.arange(count)
        cells = first + numbers
        egresses = [interface for interface in corridor.interfaces if interface.leave]
        ending = _zone_ending_egresses(corridor, egresses, positions)
        first_zone = len(self.corridors)
        last_cells = sorted(egress.last_cell for egress in ending)
        first_cells = sorted(egress.first_cell for egress in ending)
        self.of_cell[cells] = first_zone + np.searchsorted(last_cells, numbers)
        self.entered_in[cells] = first_zone + np.searchsorted(first_cells, numbers, "right")
        self.corridors += [corridor.id] * (len(ending) + 1)
        merges = [k + 1 for k, cell in enumerate(corridor.cells) if cell.merges]
        exits = np.unique([0, count, *merges, *(egress.last_cell + 1 for egress in egresses)])
        self.last_egress[cells] = first + exits[np.searchsorted(exits, numbers + 1, "right") - 1]


def _zone_ending_egresses(corridor: Corridor, egresses: list[Interface], positions: list[float]) -> set[Interface]:
    """The egress that is nearest to each position. One at the start or the end of the lane cannot end a zone."""
    last_managed = max(k for k, cell in enumerate(corridor.cells) if cell.lanes[MANAGED])
    inner = [egress for egress in egresses if egress is not corridor.interfaces[0] and egress.last_cell < last_managed]
    if positions and not inner:
        raise InputError(f"toll.zones_m: corridor {corridor.id} has no egress at which a zone could end.")
    for position in positions:
        if position >= corridor.length:
            raise InputError(f"toll.zones_m: {position:g} m is past the end of corridor {corridor.id}. Correct it.")
    ending = {min(inner, key=lambda egress: abs(egress.end - position)) for position in positions}
    if len(ending) < len(positions):
        places = some(f"{egress.end:.0f}" for egress in inner)
        raise InputError(f"toll.zones_m: two zones share an egress of corridor {corridor.id}. They end at {places} m.")
    for position in positions:
        if position < corridor.interfaces[0].end:
            raise InputError(
                f"toll.zones_m: {position:g} m is before the end of the lane's first ingress. Give the position "
                "in metres."
            )
    return ending


def _next_interfaces(layout: Layout) -> Array:
    """For each cell, the interface that contains it, or else the next interface on its corridor."""
    interfaces = np.full(len(layout.cells), NO_INTERFACE)
    for n, (k, interface) in sorted(enumerate(layout.interfaces), key=lambda entry: -entry[1][1].start):
        first = layout.first_cells[k]
        interfaces[first : first + interface.last_cell + 1] = n
    return interfaces
