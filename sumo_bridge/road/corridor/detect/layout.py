"""Detects the layout of corridors in a network, and updates it when the road changes during a run.

In an update, cells keep their boundaries and interfaces keep their numbers.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import count
from typing import NoReturn

import numpy as np

from sumo_bridge.common.errors import InputError, some, suggest
from sumo_bridge.common.settings import CorridorSettings
from sumo_bridge.readers.sumo_files.network import (
    ALL_CLASSES,
    CAR_CLASSES,
    ORDINARY,
    ROAD_CLASSES,
    SHOULDER_CLASS,
    STEERABLE_CLASSES,
    Network,
)
from sumo_bridge.road.corridor.detect.access import MIN_OPENING, AccessZone, find_zones
from sumo_bridge.road.corridor.detect.cells import SLIVER, cell_bounds, describe_cells
from sumo_bridge.road.corridor.detect.groups import LaneGroups, find_groups, groups_since, runs_in
from sumo_bridge.road.corridor.detect.places import cell_ranges, find_ramps, place_interfaces, place_lanes
from sumo_bridge.road.corridor.detect.selection import left_out_notes, select_lanes
from sumo_bridge.road.corridor.diagram import usual_limit
from sumo_bridge.road.corridor.model import (
    GP,
    MANAGED,
    Access,
    Cell,
    Corridor,
    Interface,
    Layout,
    RampKind,
    Track,
    allowed_on_any,
)

SHORT_GATE = 200.0  # m. At freeway speeds, many crossings fail in a shorter gate.
MAX_CORRIDOR = 1_000_000.0  # m. Anything longer is a mistake in the network's units.
TO_OPEN = "To open the lane to all, use the setting rule=open."


def detect(network: Network, settings: CorridorSettings, has_meters: bool = False) -> Layout:
    groups, notes = find_groups(network, settings)
    groups, tracks, left_out = select_lanes(groups, settings)
    if not tracks:
        _refuse_without_managed_lane(network, settings, left_out_notes(left_out))
    _check_tracks(network, tracks, settings)
    corridors: list[Corridor] = []
    for track in tracks:
        corridors.append(_corridor(groups, track, settings, corridors))
    limits = np.array([cell.speed for corridor in corridors for cell in corridor.cells])
    usual_limits = usual_limit(limits[:, GP]), usual_limit(limits[:, MANAGED])
    layout = Layout(tuple(corridors), frozenset(settings.eligible_types), (), usual_limits)
    _check_named_classes(network, layout.eligible_classes, settings)
    metered = [ramp for ramp in layout.ramps if has_meters and ramp.kind is RampKind.ON]
    notes += left_out_notes(left_out, {edge.id for ramp in metered for edge in ramp.road})
    for corridor in corridors:
        notes += _notes(corridor)
    return replace(layout, notes=tuple(notes))


def _corridor(groups: LaneGroups, track: Track, settings: CorridorSettings, earlier: list[Corridor]) -> Corridor:
    """The numbers of the corridor and its interfaces continue from those of the `earlier` corridors."""
    eligible = _eligible_classes(groups, track, settings)
    zones = find_zones(groups, track, eligible, settings)
    ramps = find_ramps(groups, track)
    bounds = cell_bounds(groups, track, zones, ramps, settings.cell_length_m)
    cells = describe_cells(groups, track, bounds, ramps, eligible)
    first_number = 1 + sum(len(corridor.interfaces) for corridor in earlier)
    places = place_lanes(groups, track)
    all_lanes = (lane for edge in track.spans for lane in groups.network.edges[edge].lanes)
    return Corridor(
        id=f"c{len(earlier) + 1}",
        track=track,
        lanes=places,
        other_lanes=frozenset(lane.id for lane in all_lanes if lane.allowed & ROAD_CLASSES) - places.keys(),
        cells=cells,
        interfaces=tuple(place_interfaces(track, zones, cells, first_number)),
        ramps=tuple(ramps),
        eligible_classes=eligible,
    )


def _eligible_classes(groups: LaneGroups, track: Track, settings: CorridorSettings) -> frozenset[str]:
    """The classes that the managed lane allows, without emergency, authority and army."""
    allowed = allowed_on_any(groups.managed_lanes_on(track.spans))
    if settings.eligible_classes:
        closed_for_now = not allowed & ROAD_CLASSES
        possible = ALL_CLASSES if closed_for_now else allowed
        return _named_classes(settings) & possible
    open_to_all = ORDINARY in allowed and allowed >= groups.allowed(track.mainline[0], GP)
    if open_to_all and not settings.eligible_types:
        raise InputError(
            f"{groups.network.path}: the managed lanes are open to all traffic, so their permissions do not say who "
            "is eligible. Say so with `eligible_classes` or `eligible_types`."
        )
    return allowed & STEERABLE_CLASSES or allowed & {SHOULDER_CLASS}


def _named_classes(settings: CorridorSettings) -> frozenset[str]:
    """An eligible type of car may have been given another class of car, to restrict a named lane by type."""
    named = frozenset(settings.eligible_classes)
    if settings.eligible_types and settings.managed_lanes and named & CAR_CLASSES:
        return named | CAR_CLASSES
    return named


def _refuse_without_managed_lane(network: Network, settings: CorridorSettings, left_out: list[str]) -> NoReturn:
    if left_out:
        raise InputError(f"{network.path}: no managed lane found. {left_out[0]}")
    if settings.managed_lanes:
        raise InputError(
            f"{network.path}: no GP lanes run beside {some(settings.managed_lanes)}. Name single lanes of an edge, or "
            "the edges of a separate carriageway that has a connection from the mainline and one back to it."
        )
    if settings.eligible_classes:
        usual = detect(network, settings.model_copy(update={"eligible_classes": []})).eligible_classes
        raise InputError(
            f"{network.path}: the managed lanes allow {', '.join(sorted(usual))}, not "
            f"{', '.join(settings.eligible_classes)}. Correct `eligible_classes`. {TO_OPEN}"
        )
    raise InputError(
        f"{network.path}: no managed lane found. That is a lane closed to the class 'passenger' and open to "
        "another road class, beside general lanes. If the lane is there but open to all, name it with "
        "`managed_lanes` and `eligible_classes`. OpenStreetMap imports keep an HOV lane and lose its restriction: "
        "`sumo_bridge.retrofit` restores that with `osm`, or turns a lane into an HOV lane with `convert=True`."
    )


def _check_named_classes(network: Network, eligible: frozenset[str], settings: CorridorSettings) -> None:
    if settings.eligible_types and eligible & CAR_CLASSES:
        eligible |= CAR_CLASSES
    if refused := [name for name in settings.eligible_classes if name not in eligible]:
        raise InputError(
            f"{network.path}: the managed lanes do not allow {', '.join(refused)}. "
            f"Correct `eligible_classes`. {TO_OPEN}"
        )


def _check_tracks(network: Network, tracks: list[Track], settings: CorridorSettings) -> None:
    on_track = {edge for track in tracks for edge in track.spans}
    for edges in settings.interfaces:
        for edge in edges:
            if edge not in on_track:
                raise InputError(
                    f"`interfaces`: edge '{edge}' is not on a corridor of {network.path}. {suggest(edge, on_track)}"
                )
    if any(track.length > MAX_CORRIDOR for track in tracks):
        raise InputError(f"{network.path}: a corridor is over the limit of {MAX_CORRIDOR / 1000:.0f} km. Cut it.")


def _has_ingress(corridor: Corridor) -> bool:
    direct_ramp = any(ramp.kind is RampKind.ON and ramp.group is MANAGED for ramp in corridor.ramps)
    return direct_ramp or any(cell.fed for cell in corridor.cells) or any(i.enter for i in corridor.interfaces)


def _notes(corridor: Corridor) -> Iterator[str]:
    with_node = {interface.first_cell for interface in corridor.interfaces}
    for k, cell in enumerate(corridor.cells):
        if cell.fed and k not in with_node:
            yield (
                f"Corridor {corridor.id}: GP lanes lead straight into the managed lane at {cell.start:.0f} m, where "
                "nobody is steered."
            )
    if not corridor.interfaces:
        yield f"Corridor {corridor.id} has no access point, so its traffic is measured but not steered."
    elif not _has_ingress(corridor):
        yield (
            f"Nobody can enter the managed lane of corridor {corridor.id}: the line beside it only lets eligible "
            "vehicles out. Check changeLeft and changeRight of the GP lane beside it."
        )
    for interface in corridor.interfaces:
        length = interface.end - interface.start
        if interface.access is Access.GATE and not interface.by_route and length < SHORT_GATE - SLIVER:
            yield (
                f"Access point {interface.id} is only {length:.0f} m long. At freeway speeds, many crossings fail in "
                f"under {SHORT_GATE:.0f} m."
            )


def redetect(layout: Layout, network: Network, settings: CorridorSettings) -> Layout:
    """Update the layout for a changed network. A new opening gets interfaces, unless the settings list them."""
    numbers = count(len(layout.interfaces) + 1)
    corridors = tuple(_changed_corridor(corridor, network, settings, numbers) for corridor in layout.corridors)
    return replace(layout, corridors=corridors)


def with_limits(layout: Layout, network: Network) -> Layout:
    """A faster `redetect`, for a network in which only the speed limits have changed."""
    corridors = (
        replace(corridor, cells=_cells(corridor, groups_since(corridor, network))) for corridor in layout.corridors
    )
    return replace(layout, corridors=tuple(corridors))


def _cells(before: Corridor, groups: LaneGroups) -> tuple[Cell, ...]:
    return describe_cells(groups, before.track, before.bounds, before.ramps, before.eligible_classes)


def _changed_corridor(
    before: Corridor, network: Network, settings: CorridorSettings, numbers: Iterator[int]
) -> Corridor:
    groups = groups_since(before, network)
    track = before.track
    eligible = before.eligible_classes
    cells = _cells(before, groups)
    zones = find_zones(groups, track, eligible, settings.model_copy(update={"interfaces": []}))
    interfaces = [_as_open_now(interface, zones) for interface in before.interfaces]
    new_openings = [] if settings.interfaces else zones
    for zone in new_openings:
        for first, last in _uncovered_cells(zone, cells, interfaces):
            start = max(zone.start, cells[first].start)
            end = min(zone.end, cells[last].end)
            edges = track.edges_between(zone.edges, start, end)
            interfaces.append(
                Interface(next(numbers), zone.access, edges, start, end, first, last, *zone.crossing, zone.by_route)
            )
    return replace(before, lanes=place_lanes(groups, track), cells=cells, interfaces=tuple(interfaces))


def _overlap(zone: AccessZone, stretch: Interface | Cell) -> float:
    return min(zone.end, stretch.end) - max(zone.start, stretch.start)


def _as_open_now(interface: Interface, zones: list[AccessZone]) -> Interface:
    enough = min(MIN_OPENING, (interface.end - interface.start) / 2)
    crossings = [zone.crossing for zone in zones if _overlap(zone, interface) >= enough]
    enter = frozenset[str]().union(*(crossing.enter for crossing in crossings))
    leave = frozenset[str]().union(*(crossing.leave for crossing in crossings))
    return replace(interface, enter=enter, leave=leave)


def _uncovered_cells(zone: AccessZone, cells: Sequence[Cell], interfaces: list[Interface]) -> list[tuple[int, int]]:
    """The first and last cell of each interface that the zone still needs."""
    covered = {k for interface in interfaces for k in range(interface.first_cell, interface.last_cell + 1)}
    beside_lane = (k for k, cell in enumerate(cells) if cell.lanes[MANAGED] and _overlap(zone, cell) >= MIN_OPENING)
    runs = runs_in(k for k in beside_lane if k not in covered)
    return [first_and_last for run in runs for first_and_last in cell_ranges(zone, run)]
