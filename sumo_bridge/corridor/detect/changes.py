"""A layout after its road has changed. Cells keep their boundaries, and interfaces their numbers."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count, groupby

from sumo_bridge.corridor.detect.access import AccessZone, find_zones
from sumo_bridge.corridor.detect.cells import describe_cells
from sumo_bridge.corridor.detect.groups import LaneGroups, groups_since
from sumo_bridge.corridor.detect.limits import MIN_OPENING
from sumo_bridge.corridor.detect.places import place_lanes
from sumo_bridge.corridor.model import MANAGED, Access, Cell, Corridor, Interface, Layout
from sumo_bridge.settings import CorridorSettings
from sumo_bridge.sumo_files.network import Network


def redetect(layout: Layout, network: Network, settings: CorridorSettings) -> Layout:
    """An opening where there was no interface gets new ones, unless the settings name the interfaces."""
    numbers = count(len(layout.interfaces) + 1)
    corridors = tuple(_corridor(corridor, network, settings, numbers) for corridor in layout.corridors)
    return replace(layout, corridors=corridors)


def with_limits(layout: Layout, network: Network) -> Layout:
    """The quick way, for a network that differs from the layout's in its speed limits alone."""
    corridors = (
        replace(corridor, cells=_cells(corridor, groups_since(corridor, network))) for corridor in layout.corridors
    )
    return replace(layout, corridors=tuple(corridors))


def _cells(before: Corridor, groups: LaneGroups) -> tuple[Cell, ...]:
    return tuple(describe_cells(groups, before.track, before.bounds, list(before.ramps), before.eligible_classes))


def _corridor(before: Corridor, network: Network, settings: CorridorSettings, numbers: Iterator[int]) -> Corridor:
    groups, track, eligible = groups_since(before, network), before.track, before.eligible_classes
    cells = list(_cells(before, groups))
    zones = find_zones(groups, track, eligible, settings.model_copy(update={"interfaces": []}))
    interfaces = [_as_open_now(interface, zones) for interface in before.interfaces]
    for zone in [] if settings.interfaces else zones:
        for first, last in _uncovered_cells(zone, cells, interfaces):
            start, end = max(zone.start, cells[first].start), min(zone.end, cells[last].end)
            edges = tuple(edge for edge in zone.edges if track.spans[edge][0] < end and track.spans[edge][1] > start)
            place = edges, start, end, first, last
            interfaces.append(Interface(next(numbers), zone.access, *place, *zone.crossing, zone.by_route))
    return replace(before, lanes=place_lanes(groups, track), cells=tuple(cells), interfaces=tuple(interfaces))


def _overlap(zone: AccessZone, stretch: Interface | Cell) -> float:
    return min(zone.end, stretch.end) - max(zone.start, stretch.start)


def _as_open_now(interface: Interface, zones: list[AccessZone]) -> Interface:
    enough = min(MIN_OPENING, (interface.end - interface.start) / 2)
    crossings = [zone.crossing for zone in zones if _overlap(zone, interface) >= enough]
    enter = frozenset[str]().union(*(crossing.enter for crossing in crossings))
    leave = frozenset[str]().union(*(crossing.leave for crossing in crossings))
    return replace(interface, enter=enter, leave=leave)


def _uncovered_cells(zone: AccessZone, cells: list[Cell], interfaces: list[Interface]) -> list[tuple[int, int]]:
    """The first and last cell of each interface that the zone still needs."""
    covered = {k for interface in interfaces for k in range(interface.first_cell, interface.last_cell + 1)}

    def is_new(k: int) -> bool:
        return k not in covered and cells[k].lanes[MANAGED] > 0 and _overlap(zone, cells[k]) >= MIN_OPENING

    runs = [list(run) for new, run in groupby(range(len(cells)), is_new) if new]
    if zone.access is Access.GATE:
        return [(run[0], run[-1]) for run in runs]
    return [(k, k) for run in runs for k in run]
