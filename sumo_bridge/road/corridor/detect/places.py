"""Where a track's lanes, ramps and interfaces lie."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

from sumo_bridge.readers.sumo_files.network import Edge, Network
from sumo_bridge.road.corridor.detect.access import AccessZone
from sumo_bridge.road.corridor.detect.groups import LaneGroups
from sumo_bridge.road.corridor.model import (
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

LONGEST_RAMP = 2000.0  # m
Places = dict[str, LanePlace]  # By lane id.


def find_ramps(groups: LaneGroups, track: Track) -> list[Ramp]:
    """Roads that join or leave the track between its ends."""
    ramps: list[Ramp] = []
    for edge in track.through_edges:
        if edge != track.mainline[0]:
            ramps += _ramps_at(groups, track, edge, RampKind.ON)
        if edge != track.mainline[-1]:
            ramps += _ramps_at(groups, track, edge, RampKind.OFF)
    return sorted(ramps, key=lambda ramp: ramp.position)


def place_interfaces(
    track: Track, zones: list[AccessZone], cells: Sequence[Cell], first_number: int
) -> list[Interface]:
    """One interface for a gate, and one for each cell of a continuous stretch."""
    interfaces: list[Interface] = []
    for zone in zones:
        inside = [k for k, cell in enumerate(cells) if zone.start <= cell.middle < zone.end]
        for first, last in cell_ranges(zone, inside):
            start = cells[first].start
            end = cells[last].end
            edges = zone.edges
            if zone.access is Access.CONTINUOUS:
                edges = track.edges_between(edges, start, end)
            number = first_number + len(interfaces)
            interfaces.append(
                Interface(number, zone.access, edges, start, end, first, last, *zone.crossing, zone.by_route)
            )
    return interfaces


def place_lanes(groups: LaneGroups, track: Track) -> Places:
    following = defaultdict(str, pairwise(track.mainline))  # Empty where no mainline edge follows.
    places: Places = {}
    for edge in reversed(track.spans):  # Downstream first, because a lane's place may depend on the lanes ahead.
        start, end = track.spans[edge]
        ahead = _places_ahead(groups, edge, following[edge], places)
        inputs = _input_groups(groups, edge, ahead)
        for group in (MANAGED, GP):
            for lane in reversed(groups.lanes(edge, group)):
                lane_input = inputs[lane.index]
                crossing = _crossing_target(lane.index, inputs, ahead.get(lane.index, []))
                scale = (end - start) / lane.length
                alone = list(inputs.values()).count(lane_input) == 1
                places[lane.id] = LanePlace(edge, lane.index, group, lane_input, start, scale, *crossing, alone, False)
    places = dict(reversed(places.items()))
    return places | dict(_junction_lanes(groups, track, places))


def _ramps_at(groups: LaneGroups, track: Track, edge: str, kind: RampKind) -> Iterator[Ramp]:
    """The on-ramps at the start of an edge of the track, or the off-ramps at its end."""
    start, end = track.spans[edge]
    for other in groups.neighbours(edge, forward=kind is RampKind.OFF):
        if other in track.spans:
            continue
        if kind is RampKind.ON:
            position = start
            lanes = {link.to_lane for link in groups.links_ahead(other, edge)}
        else:
            position = end
            lanes = {link.from_lane for link in groups.links_ahead(edge, other)}
        group = GP if lanes.intersection(groups.indices(edge, GP)) else MANAGED
        road = _ramp_road(groups.network, track, other, kind)
        yield Ramp(other, kind, group, position, len(lanes), groups.network.edges[other].name, edge, road)


def _ramp_road(network: Network, track: Track, first: str, kind: RampKind) -> tuple[Edge, ...]:
    """Follow a ramp away from the track, from its edge `first`."""

    edges = network.edges

    def onward(name: str) -> list[str]:
        return [to for to, links in edges[name].outgoing.items() if not all(link.turns_around for link in links)]

    def back(name: str) -> list[str]:
        return [other for other in edges[name].incoming if name in onward(other)]

    is_on_ramp = kind is RampKind.ON
    away, toward = (back, onward) if is_on_ramp else (onward, back)
    road = [edges[first]]
    while sum(edge.length for edge in road) < LONGEST_RAMP:
        candidates = away(road[-1].id)
        if len(candidates) != 1:
            break
        (following,) = candidates
        meets_other_road = following in track.spans or len(toward(following)) > 1
        if meets_other_road or edges[following] in road:
            break
        road.append(edges[following])
    downstream = reversed(road) if is_on_ramp else road
    return tuple(downstream)


def cell_ranges(zone: AccessZone, inside: list[int]) -> list[tuple[int, int]]:
    """The first and last cell of each interface in these cells of the zone."""
    if zone.access is Access.GATE and inside:
        return [(inside[0], inside[-1])]
    return [(k, k) for k in inside]


def _places_ahead(groups: LaneGroups, edge: str, following: str, places: Places) -> dict[int, list[LanePlace]]:
    """By the index of a GP lane, the lanes of the next mainline edge that it leads to."""
    ahead: dict[int, list[LanePlace]] = defaultdict(list)
    for link in groups.links(edge, following, GP):
        ahead[link.from_lane].append(places[f"{following}_{link.to_lane}"])
    return ahead


def _input_groups(groups: LaneGroups, edge: str, ahead: dict[int, list[LanePlace]]) -> dict[int, Group]:
    """By lane index. A driver in a lane that becomes the managed lane enters it without changing lanes."""
    inputs = {index: group for group in Group for index in groups.indices(edge, group)}
    converted = [index for index, onward in ahead.items() if all(place.input_group is MANAGED for place in onward)]
    if MANAGED in inputs.values() or len(converted) == len(inputs):
        return inputs
    return inputs | dict.fromkeys(converted, MANAGED)


def _crossing_target(index: int, inputs: dict[int, Group], onward: list[LanePlace]) -> tuple[int, int]:
    """The signed number of lane changes to the other input group, and the lane index to request from SUMO."""
    if others := [other for other, group in inputs.items() if group is not inputs[index]]:
        nearest = min(others, key=lambda other: abs(other - index))
        return nearest - index, nearest
    # The managed lane has not begun yet.
    across = min((place.across for place in onward if place.group is GP), key=abs, default=0)
    if abs(across) <= 1:
        return across, NO_REQUEST
    nearest_input = max(inputs) if across > 0 else min(inputs)
    return across, nearest_input


def _junction_lanes(groups: LaneGroups, track: Track, places: Places) -> Iterator[tuple[str, LanePlace]]:
    """A junction's internal lane copies the LanePlace of the lane that it leads to."""
    edges = groups.network.edges
    for edge, (_, end) in track.spans.items():
        for following in (other for other in edges[edge].outgoing if other in track.spans):
            for link in groups.links_ahead(edge, following):
                ahead = places[edges[following].lanes[link.to_lane].id]
                position = end
                for lane in groups.network.internal_lanes(link):
                    yield lane.id, replace(ahead, start=position, scale=1.0, request=NO_REQUEST, internal=True)
                    position += lane.length
