"""The stretches of a track where drivers can cross between the lane groups."""

from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise

from sumo_bridge.common.errors import InputError
from sumo_bridge.common.settings import CorridorSettings
from sumo_bridge.readers.sumo_files.network import CARPOOL
from sumo_bridge.road.corridor.detect.groups import Crossing, LaneGroups
from sumo_bridge.road.corridor.model import GP, MANAGED, Access, Connector, Track

MIN_OPENING = 30.0  # m. A lane change needs at least this distance.
MIN_CONNECTOR_ZONE = 100.0  # m. A connector may be only a few metres long, but its interface needs a cell.
NOBODY = frozenset[str]()
TOUCHING = 1e-6  # m. Zones that overlap by less than this only touch, and are not merged.


@dataclass(frozen=True)
class AccessZone:
    start: float
    end: float
    edges: tuple[str, ...]
    crossing: Crossing
    by_route: bool
    access: Access = Access.GATE

    @property
    def length(self) -> float:
        return self.end - self.start

    def joined(self, other: "AccessZone") -> "AccessZone":
        return AccessZone(
            self.start,
            max(self.end, other.end),
            tuple(dict.fromkeys(self.edges + other.edges)),
            Crossing(self.crossing.enter | other.crossing.enter, self.crossing.leave | other.crossing.leave),
            self.by_route or other.by_route,
        )


def find_zones(
    groups: LaneGroups, track: Track, eligible: frozenset[str], settings: CorridorSettings
) -> list[AccessZone]:
    """The access zones in driving order. They do not overlap."""
    openings = _open_edges(groups, track, eligible)
    connectors = [zone for link in track.links if (zone := _connector_zone(groups, track, link, eligible))]
    if settings.interfaces:
        return _without_overlap(_named(track, openings, connectors, settings.interfaces))

    has_barrier = any(edge not in openings for edge in filter(groups.is_mixed, track.mainline))
    has_limited_access = has_barrier or track.carriageways
    zones = []
    for zone in _stretches(groups, track, openings):
        is_gate = has_limited_access and zone.length <= settings.max_gate_m
        if zone.length >= MIN_OPENING:
            zones.append(zone if is_gate else replace(zone, access=Access.CONTINUOUS))
    return _without_overlap(zones + connectors)


def _open_edges(groups: LaneGroups, track: Track, eligible: frozenset[str]) -> dict[str, AccessZone]:
    """A zone for each edge on which eligible vehicles may cross the line."""
    openings = {}
    for edge in filter(groups.is_mixed, track.mainline):
        crossing = _eligible_crossing(groups, edge, eligible)
        if any(crossing):
            openings[edge] = AccessZone(*track.spans[edge], (edge,), crossing, by_route=bool(track.carriageways))
    return openings


def _eligible_crossing(groups: LaneGroups, edge: str, eligible: frozenset[str]) -> Crossing:
    """The eligible classes that may cross. In a carpool lane, a line counts as open only if carpools may cross it."""
    is_carpool_lane = CARPOOL in eligible and CARPOOL in groups.allowed(edge, MANAGED)
    deciding = {CARPOOL} if is_carpool_lane else eligible

    def who_crosses(permitted: frozenset[str]) -> frozenset[str]:
        return permitted & eligible if permitted & deciding else NOBODY

    line = groups.crossing(edge)
    return Crossing(enter=who_crosses(line.enter), leave=who_crosses(line.leave))


def _stretches(groups: LaneGroups, track: Track, openings: dict[str, AccessZone]) -> list[AccessZone]:
    """Join consecutive open edges into one zone, if the same classes may cross and the managed lane continues."""
    zones: list[AccessZone] = []
    for previous, edge in pairwise(["", *track.mainline]):
        if edge not in openings:
            continue
        alike = previous in openings and openings[previous].crossing == openings[edge].crossing
        if alike and groups.links(previous, edge, MANAGED, MANAGED):
            zones[-1] = zones[-1].joined(openings[edge])
        else:
            zones.append(openings[edge])
    return zones


def _connector_zone(groups: LaneGroups, track: Track, link: Connector, eligible: frozenset[str]) -> AccessZone | None:
    """None if the link gives no eligible vehicle a choice."""
    mainline, carriageway = (link.source, link.target) if link.enters else (link.target, link.source)
    if not link.via:
        goes_on = any(edge in track.carriageways for edge in groups.network.edges[carriageway].outgoing)
        if not link.enters and not goes_on:
            return None  # The carriageway ends in the mainline.
        if groups.is_mixed(mainline):
            return None  # The choice is made by changing lanes on the shared edge.
    classes = eligible & groups.allowed(carriageway, MANAGED)
    for edge in link.via:
        classes &= groups.allowed(edge, MANAGED) | groups.allowed(edge, GP)
    if not classes:
        return None
    start, end = track.span_of(link)
    end = max(end, start + MIN_CONNECTOR_ZONE)
    crossing = Crossing(enter=classes) if link.enters else Crossing(leave=classes)
    return AccessZone(start, end, link.via or (link.target,), crossing, by_route=True)


def _named(
    track: Track, openings: dict[str, AccessZone], connectors: list[AccessZone], names: list[list[str]]
) -> list[AccessZone]:
    """One zone for each of the user's lists of edges that lies on this track."""
    zone_of_edge = openings | {edge: zone for zone in connectors for edge in zone.edges}
    zones = []
    for edges in names:
        if not edges or edges[0] not in track.spans:
            continue
        for edge in edges:
            if edge not in zone_of_edge:
                raise InputError(
                    f"`interfaces`: eligible vehicles cannot cross to or from the managed lane on edge '{edge}'. "
                    "Name edges that `inspect` lists, or open this one with changeLeft and changeRight."
                )
        parts = sorted((zone_of_edge[edge] for edge in edges), key=lambda zone: zone.start)
        zones.append(reduce(AccessZone.joined, parts))
    return zones


def _without_overlap(zones: list[AccessZone]) -> list[AccessZone]:
    merged: list[AccessZone] = []
    for zone in sorted(zones, key=lambda zone: zone.start):
        if merged and zone.start < merged[-1].end - TOUCHING:
            merged[-1] = merged[-1].joined(zone)
        else:
            merged.append(zone)
    return merged
