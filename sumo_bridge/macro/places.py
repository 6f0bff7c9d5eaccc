"""What the settings say of single places on the road: bottlenecks, entrances and stretches."""

from collections.abc import Iterator, Sequence

import numpy as np

from sumo_bridge.choice.node import Array
from sumo_bridge.corridor.diagram import FundamentalDiagram
from sumo_bridge.corridor.model import GP, GROUPS, Layout
from sumo_bridge.errors import InputError, suggest
from sumo_bridge.macro.arrays import BottleneckCapacities
from sumo_bridge.settings import MacroSettings, Place, Stretch

NARROWER = 0.01  # Capacities that differ by less than this share are the same.


def cell_at(layout: Layout, place: Place, setting: str) -> tuple[int, int]:
    """The cell that starts at the place, and the lane group."""
    k = _corridor_number(layout, place.corridor, setting)
    boundary = layout.corridors[k].boundary_at(place.position_m)
    if boundary == len(layout.corridors[k].cells):
        raise _beyond_the_end(setting, place.position_m, place.corridor)
    return layout.first_cells[k] + boundary, GROUPS.index(place.group)


def with_stretches(layout: Layout, diagram: FundamentalDiagram, stretches: Sequence[Stretch]) -> FundamentalDiagram:
    """A slower stretch keeps its capacity, unless its critical density would pass half the jam density."""
    if not stretches:
        return diagram
    speed, storage = np.ones((2, *diagram.free_flow_speed.shape))
    start, end = np.array([(cell.start, cell.end) for cell in layout.cells]).T
    for stretch in stretches:
        k = _corridor_number(layout, stretch.corridor, "stretches")
        if stretch.start_m >= layout.corridors[k].length:
            raise _beyond_the_end("stretches", stretch.start_m, stretch.corridor)
        own = slice(layout.first_cells[k], layout.first_cells[k] + len(layout.corridors[k].cells))
        covered = np.clip(stretch.end_m, start[own], end[own]) - np.clip(stretch.start_m, start[own], end[own])
        part, group = covered / (end - start)[own], GROUPS.index(stretch.group)
        speed[own, group] *= stretch.speed_factor**part
        storage[own, group] *= stretch.jam_density_factor**part
    jam, critical_speed = diagram.jam_density * storage, diagram.capacity / diagram.critical_density * speed
    critical = np.minimum(diagram.capacity / critical_speed, jam / 2)
    return FundamentalDiagram(diagram.free_flow_speed * speed, critical, critical * critical_speed, jam)


def inflow_limits(
    layout: Layout, options: MacroSettings, capacity: Array, merge: Array, begins: Array
) -> BottleneckCapacities:
    """Capacity drops at merges, narrowings and the named bottlenecks."""
    limit, upstream = capacity.copy(), np.roll(capacity, 1, axis=0)
    drops = (upstream > (1 + NARROWER) * capacity) & ~begins[:, None]
    drops[:, GP] |= merge & ~begins & (upstream[:, GP] > (1 - NARROWER) * capacity[:, GP])
    shortfall, with_exits = np.zeros(limit.shape), np.zeros(limit.shape, bool)
    for bottleneck in sorted(options.bottlenecks, key=lambda own: -own.capacity_veh_h):  # At one place, the least.
        at = cell_at(layout, bottleneck, "bottlenecks")
        limit[at], drops[at] = bottleneck.capacity_veh_h / 3600, True
        shortfall[at], with_exits[at] = bottleneck.shortfall, bottleneck.with_exits and not begins[at[0]]
    return BottleneckCapacities(limit, limit * (1 - options.capacity_drop * drops), shortfall, with_exits)


def entrance_limits(layout: Layout, options: MacroSettings, first_source: Array, usual: Array) -> tuple[Array, Array]:
    """Each source's limit and shortfall. An entrance that nobody uses has no source."""
    limits, shortfall = usual.copy(), np.zeros(usual.shape)
    for entrance in options.entrances:
        cell, group = cell_at(layout, entrance, "entrances")
        if first_source[cell] >= 0:
            source = first_source[cell] + group
            limits[source], shortfall[source] = entrance.capacity_veh_h / 3600, entrance.shortfall
    return limits, shortfall


def idle_places(layout: Layout, options: MacroSettings, first_source: Array) -> Iterator[str]:
    """A note on each bottleneck or entrance that can hold nobody up."""
    for setting, places in (("bottlenecks", options.bottlenecks), ("entrances", options.entrances)):
        for place in places:
            cell, group = cell_at(layout, place, setting)
            where = f"macro.{setting}: the one at {place.position_m:g} m of {place.corridor} does nothing, since"
            if not layout.cells[cell].lanes[group]:
                yield f"{where} there is no {place.group} lane there."
            elif setting == "entrances" and first_source[cell] < 0:
                yield f"{where} no vehicle comes onto the corridor there."


def _corridor_number(layout: Layout, name: str, setting: str) -> int:
    names = [corridor.id for corridor in layout.corridors]
    if name not in names:
        raise InputError(f"macro.{setting}: no corridor '{name}'. {suggest(name, names)}")
    return names.index(name)


def _beyond_the_end(setting: str, position: float, corridor: str) -> InputError:
    return InputError(
        f"macro.{setting}: {position:g} m is at or past the end of corridor {corridor}, to the nearest cell. "
        "Correct it, or check that the calibration is of this road."
    )
