"""From a network to its layout of corridors."""

from dataclasses import replace

from sumo_bridge.corridor.detect.access import find_zones
from sumo_bridge.corridor.detect.cells import cut, find_ramps, place_interfaces
from sumo_bridge.corridor.detect.groups import Groups
from sumo_bridge.corridor.detect.tracks import Track, find_tracks
from sumo_bridge.corridor.model import GP, MANAGED, Corridor, LanePlace, Layout
from sumo_bridge.errors import InputError, suggest
from sumo_bridge.settings import CorridorSettings
from sumo_bridge.sumo_files.network import STEERABLE_CLASSES, Network

MAX_CORRIDOR_M = 1_000_000
SHORT_GATE = 200  # m


def detect(network: Network, settings: CorridorSettings) -> Layout:
    groups = Groups(network, settings)
    tracks = find_tracks(groups, settings.approach_m)
    if not tracks and settings.eligible_classes and not settings.managed_lanes:
        usual = detect(network, settings.model_copy(update={"eligible_classes": []})).eligible_classes
        raise InputError(
            f"{network.path}: the managed lanes allow {', '.join(sorted(usual))}, not "
            f"{', '.join(settings.eligible_classes)}. Correct --eligible-class."
        )
    if not tracks:
        raise InputError(
            f"{network.path}: no managed lane found. That is a lane closed to the class 'passenger' and open to "
            "another road class, beside general lanes. Name yours with --managed-lane LANE, or add one with "
            "`sumo-bridge retrofit` (OpenStreetMap imports lose theirs)."
        )
    on_track = {edge for track in tracks for edge in track.spans}
    for edge in (edge for edges in settings.interfaces for edge in edges if edge not in on_track):
        raise InputError(f"interfaces: edge '{edge}' is not on a corridor of {network.path}. {suggest(edge, on_track)}")

    corridors: list[Corridor] = []
    for track in tracks:
        if track.spans[track.mainline[-1]][1] > MAX_CORRIDOR_M:
            raise InputError(f"{network.path}: a corridor is over the limit of {MAX_CORRIDOR_M // 1000} km. Cut it.")
        eligible = _eligible_classes(groups, track, settings)
        zones, ramps = find_zones(groups, track, eligible, settings), find_ramps(groups, track)
        cells = cut(groups, track, zones, ramps, settings.cell_length_m)
        interfaces = place_interfaces(track, zones, cells, 1 + sum(len(c.interfaces) for c in corridors))
        corridors.append(
            Corridor(
                f"c{len(corridors) + 1}",
                tuple(track.mainline),
                track.spans,
                _place_lanes(groups, track),
                tuple(cells),
                tuple(interfaces),
                tuple(ramps),
                eligible,
            )
        )
    notes = groups.notes + [
        f"Corridor {c.id}: GP lanes lead straight into the managed lane at {cell.start:.0f} m, where nobody is steered."
        for c in corridors
        for k, cell in enumerate(c.cells)
        if cell.fed and all(interface.first_cell != k for interface in c.interfaces)
    ]
    notes += [f"Corridor {c.id} has no place to cross, so it is only observed." for c in corridors if not c.interfaces]
    notes += [
        f"Gate {i.id} is only {i.end - i.start:.0f} m long. At freeway speeds, many crossings fail in under "
        f"{SHORT_GATE} m."
        for c in corridors
        for i in c.interfaces
        if i.access == "gate" and not i.by_route and i.end - i.start < SHORT_GATE - 1
    ]
    return Layout(tuple(corridors), frozenset(settings.eligible_types), tuple(notes))


def _eligible_classes(groups: Groups, track: Track, settings: CorridorSettings) -> frozenset[str]:
    allowed = frozenset[str]().union(*(groups.allowed(edge, MANAGED) for edge in track.spans))
    if settings.eligible_classes:
        return allowed & frozenset(settings.eligible_classes)
    if "passenger" in allowed and not settings.eligible_types and allowed >= groups.allowed(track.mainline[0], GP):
        raise InputError(
            f"{groups.network.path}: the managed lanes are open to all traffic, so their permissions do not say who "
            "is eligible. Add --eligible-class CLASS or --eligible-type TYPE."
        )
    return allowed & STEERABLE_CLASSES


def _place_lanes(groups: Groups, track: Track) -> dict[str, LanePlace]:
    edges = groups.network.edges
    places: dict[str, LanePlace] = {}
    following = dict(zip(track.mainline, track.mainline[1:], strict=False))
    # Downstream first: a GP lane that has no managed lane beside it yet takes its bearings from the lane it leads to.
    for name in reversed(track.spans):
        start, end = track.spans[name]
        for group in (MANAGED, GP):
            own, others = groups.indices(name, group), groups.indices(name, 1 - group)
            for lane in reversed(groups.lanes(name, group)):
                across, request = 0, -1
                if others:
                    request = min(others, key=lambda index: abs(index - lane.index))
                    across = request - lane.index
                elif group == GP and name in following:
                    links = groups.links(name, following[name], GP, GP)
                    ahead = (edges[following[name]].lanes[c.to_lane].id for c in links if c.from_lane == lane.index)
                    across = min((places[other].across for other in ahead), key=abs, default=0)
                    if abs(across) > 1:
                        request = own[-1] if across > 0 else own[0]
                scale = (end - start) / lane.length
                places[lane.id] = LanePlace(
                    name, lane.index, group, start, scale, across, request, len(own) == 1, False
                )
    places = dict(reversed(places.items()))

    for name, (_, end) in track.spans.items():
        for other in (other for other in edges[name].outgoing if other in track.spans):
            for link in groups.links(name, other, None, None):
                ahead_place, position = places[edges[other].lanes[link.to_lane].id], end
                if link.direction not in "tT":
                    for lane in groups.network.internal_lanes(link):
                        places[lane.id] = replace(ahead_place, start=position, scale=1.0, request=-1, internal=True)
                        position += lane.length
    return places
