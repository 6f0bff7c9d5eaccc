"""Where a track's lanes, ramps and interfaces lie."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

from sumo_bridge.corridor.detect.access import AccessZone
from sumo_bridge.corridor.detect.groups import LaneGroups
from sumo_bridge.corridor.model import (
    GP,
    MANAGED,
    NO_REQUEST,
    Access,
    Cell,
    Group,
    Interface,
    LanePlace,
    Ramp,
    RampKind,
    Track,
)
from sumo_bridge.sumo_files.network import Lane

Places = dict[str, LanePlace]  # By lane id.


def find_ramps(groups: LaneGroups, track: Track) -> list[Ramp]:
    """Roads that join or leave the track between its ends."""
    ramps = []
    for name in track.through_edges:
        edge = groups.network.edges[name]
        if name != track.mainline[0]:
            ramps += [_ramp(groups, track, name, other, RampKind.ON) for other in edge.incoming]
        if name != track.mainline[-1]:
            ramps += [_ramp(groups, track, name, other, RampKind.OFF) for other in edge.outgoing]
    return sorted(filter(None, ramps), key=lambda ramp: ramp.position)


def place_interfaces(track: Track, zones: list[AccessZone], cells: list[Cell], first_number: int) -> list[Interface]:
    """One interface for a gate, and one for each cell of a continuous stretch."""
    interfaces: list[Interface] = []
    for zone in zones:
        for first, last in _cell_ranges(zone, cells):
            start, end = cells[first].start, cells[last].end
            edges = zone.edges
            if zone.access is Access.CONTINUOUS:
                edges = tuple(edge for edge in edges if track.spans[edge][0] < end and track.spans[edge][1] > start)
            number = first_number + len(interfaces)
            interfaces.append(
                Interface(number, zone.access, edges, start, end, first, last, *zone.crossing, zone.by_route)
            )
    return interfaces


def place_lanes(groups: LaneGroups, track: Track) -> Places:
    following = dict(pairwise(track.mainline))
    places: Places = {}
    for edge in reversed(track.spans):  # Downstream first, because `_crossing_target` may need the next edge's lanes.
        start, end = track.spans[edge]
        for group in (MANAGED, GP):
            lanes = groups.lanes(edge, group)
            for lane in reversed(lanes):
                across, request = _crossing_target(groups, edge, following.get(edge), group, lane, places)
                scale, alone = (end - start) / lane.length, len(lanes) == 1
                places[lane.id] = LanePlace(edge, lane.index, group, start, scale, across, request, alone, False)
    places = dict(reversed(places.items()))
    return places | dict(_junction_lanes(groups, track, places))


def _ramp(groups: LaneGroups, track: Track, edge: str, other: str, kind: RampKind) -> Ramp | None:
    """None if `other` is part of the track, or is only reached by turning around."""
    if kind is RampKind.ON:
        position = track.spans[edge][0]
        lanes = {link.to_lane for link in groups.links(other, edge) if not link.turns_around}
    else:
        position = track.spans[edge][1]
        lanes = {link.from_lane for link in groups.links(edge, other) if not link.turns_around}
    if not lanes or other in track.spans:
        return None
    group = GP if lanes & set(groups.indices(edge, GP)) else MANAGED
    return Ramp(other, kind, group, position, len(lanes), groups.network.edges[other].name)


def _cell_ranges(zone: AccessZone, cells: list[Cell]) -> list[tuple[int, int]]:
    """The first and last cell of each interface in the zone."""
    inside = [k for k, cell in enumerate(cells) if zone.start <= (cell.start + cell.end) / 2 < zone.end]
    if zone.access is Access.GATE and inside:
        return [(inside[0], inside[-1])]
    return [(k, k) for k in inside]


def _crossing_target(
    groups: LaneGroups, edge: str, following: str | None, group: Group, lane: Lane, places: Places
) -> tuple[int, int]:
    """The signed number of lane changes to the other group, and the lane index to request from SUMO."""
    if others := groups.indices(edge, group.other):
        nearest = min(others, key=lambda index: abs(index - lane.index))
        return nearest - lane.index, nearest
    if group is MANAGED or following is None:
        return 0, NO_REQUEST
    # The managed lane has not begun yet.
    lanes_ahead = groups.network.edges[following].lanes
    links = (link for link in groups.links(edge, following, GP, GP) if link.from_lane == lane.index)
    across = min((places[lanes_ahead[link.to_lane].id].across for link in links), key=abs, default=0)
    if abs(across) <= 1:
        return across, NO_REQUEST
    own = groups.indices(edge, GP)
    return across, own[-1] if across > 0 else own[0]


def _junction_lanes(groups: LaneGroups, track: Track, places: Places) -> Iterator[tuple[str, LanePlace]]:
    """A junction's internal lane copies the LanePlace of the lane that it leads to."""
    edges = groups.network.edges
    for edge, (_, end) in track.spans.items():
        for following in (other for other in edges[edge].outgoing if other in track.spans):
            for link in groups.links(edge, following):
                if link.turns_around:
                    continue
                ahead, position = places[edges[following].lanes[link.to_lane].id], end
                for lane in groups.network.internal_lanes(link):
                    yield lane.id, replace(ahead, start=position, scale=1.0, request=NO_REQUEST, internal=True)
                    position += lane.length
