"""Where the places that the settings name lie on a layout, and what a bottleneck passes there."""

from collections.abc import Iterator
from typing import NamedTuple

from sumo_bridge.common.settings import Bottleneck, MacroSettings, Place
from sumo_bridge.road.corridor.model import GROUPS, Layout, beyond_the_end


class PlacedBottleneck(NamedTuple):
    given: Bottleneck
    cell: int  # The cell that starts at it.
    group: int
    capacity: float  # veh/s, before a queue has formed.
    drop: float


def cell_at(layout: Layout, place: Place, setting: str) -> tuple[int, int]:
    """The cell that starts at the place, and the lane group."""
    key = f"macro.{setting}"
    k = layout.corridor_number(place.corridor, key)
    corridor = layout.corridors[k]
    boundary = corridor.boundary_at(place.position_m)
    if boundary == len(corridor.cells):
        raise beyond_the_end(key, place.position_m, place.corridor)
    return layout.first_cells[k] + boundary, GROUPS.index(place.group)


def bottleneck_lanes(layout: Layout, cell: int, group: int) -> float:
    """The lanes of a bottleneck at the start of a cell: those that go through on both sides of it."""
    after = layout.cells[cell].through[group]
    before = after if cell in layout.first_cells else layout.cells[cell - 1].through[group]
    return min(before or after, after)


def placed_bottlenecks(layout: Layout, options: MacroSettings) -> Iterator[PlacedBottleneck]:
    for bottleneck in options.bottlenecks:
        cell, group = cell_at(layout, bottleneck, "bottlenecks")
        capacity = bottleneck.capacity_with(bottleneck_lanes(layout, cell, group)) / 3600
        drop = options.capacity_drop if bottleneck.drop is None else bottleneck.drop
        yield PlacedBottleneck(bottleneck, cell, group, capacity, drop)
