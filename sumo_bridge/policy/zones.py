"""The zones of a toll lane, and how far a driver can use the lane in each."""

import numpy as np

from sumo_bridge.corridor.model import MANAGED, Corridor, Layout
from sumo_bridge.errors import InputError, some


class TollZones:
    """A zone ends with an interface that lets drivers out. With a price for the trip, each corridor is one zone.

    Cells and boundaries are numbered through the layout.
    """

    def __init__(self, layout: Layout, positions: list[float]) -> None:
        cells = len(layout.cells)
        self.corridors: list[str] = []  # By zone.
        self.of_cell = np.zeros(cells, np.int64)
        self.entered_in = np.zeros(cells, np.int64)  # In the interface that ends a zone, newcomers enter the next.
        self.last_way_out = np.zeros(cells, np.int64)  # By a trip's last cell: the boundary by which it has left.
        for corridor, first in zip(layout.corridors, layout.first_cells, strict=True):
            self._add(corridor, first, positions)
        self.has_lane = np.array([cell.lanes[MANAGED] > 0 for cell in layout.cells])
        self.ends = np.searchsorted(self.of_cell, np.arange(len(self.corridors)), "right")  # By zone, a boundary.

    def _add(self, corridor: Corridor, first: int, positions: list[float]) -> None:
        count, own = len(corridor.cells), slice(first, first + len(corridor.cells))
        last_managed = max(k for k, cell in enumerate(corridor.cells) if cell.lanes[MANAGED])
        ways_out = [interface for interface in corridor.interfaces if interface.leave]
        inner = [way for way in ways_out if way is not corridor.interfaces[0] and way.last_cell < last_managed]
        if positions and not inner:
            raise InputError(
                f"toll.zones_m: corridor {corridor.id} has no way out of its lane at which a zone could end."
            )
        for position in (position for position in positions if position >= corridor.length):
            raise InputError(f"toll.zones_m: {position:g} m is past the end of corridor {corridor.id}. Correct it.")
        ending = {min(inner, key=lambda interface: abs(interface.end - position)) for position in positions}
        if len(ending) < len(positions):
            places = some(f"{way.end:.0f}" for way in inner)
            raise InputError(f"toll.zones_m: two share a way out of corridor {corridor.id}. They end at {places} m.")
        for position in (position for position in positions if position < corridor.interfaces[0].end):
            raise InputError(f"toll.zones_m: {position:g} m is before the lane's first way in has ended. Give metres.")
        before = len(self.corridors)
        self.of_cell[own] = before + np.searchsorted(sorted(i.last_cell for i in ending), np.arange(count))
        self.entered_in[own] = before + np.searchsorted(sorted(i.first_cell for i in ending), np.arange(count), "right")
        self.corridors += [corridor.id] * (len(ending) + 1)
        merges = [k + 1 for k, cell in enumerate(corridor.cells) if cell.merges]
        exits = np.array(sorted({0, count, *merges, *(interface.last_cell + 1 for interface in ways_out)}))
        self.last_way_out[own] = first + exits[np.searchsorted(exits, np.arange(count) + 1, "right") - 1]
