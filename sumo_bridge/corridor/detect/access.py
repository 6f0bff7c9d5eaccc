"""The stretches of a track where drivers can cross between the lane groups."""

from dataclasses import dataclass, replace

from sumo_bridge.corridor.detect.groups import Groups
from sumo_bridge.corridor.detect.tracks import Track
from sumo_bridge.corridor.model import GP, MANAGED
from sumo_bridge.errors import InputError
from sumo_bridge.settings import CorridorSettings

MIN_OPENING = 30.0  # m. Nobody changes lanes in less.
MIN_CONNECTOR_ZONE = 100.0  # m


@dataclass(frozen=True)
class Zone:
    start: float
    end: float
    edges: tuple[str, ...]
    enter: frozenset[str]
    leave: frozenset[str]
    access: str = "gate"
    by_route: bool = False

    def joined(self, other: "Zone") -> "Zone":
        return Zone(
            self.start,
            max(self.end, other.end),
            tuple(dict.fromkeys(self.edges + other.edges)),
            self.enter | other.enter,
            self.leave | other.leave,
            by_route=self.by_route or other.by_route,
        )


def find_zones(groups: Groups, track: Track, eligible: frozenset[str], settings: CorridorSettings) -> list[Zone]:
    """Zones in driving order, not overlapping."""
    # A barrier that buses alone may cross is still a barrier to the carpools that the lane is for.
    deciding = {"hov"} if "hov" in eligible else eligible
    openings: dict[str, Zone] = {}
    for edge in filter(groups.is_mixed, track.mainline):
        wanted = deciding if deciding & groups.allowed(edge, MANAGED) else eligible
        enter, leave = (ways & eligible if ways & wanted else frozenset[str]() for ways in groups.crossing(edge))
        if enter or leave:
            openings[edge] = Zone(*track.spans[edge], (edge,), enter, leave, by_route=bool(track.carriageways))
    connectors = _connector_zones(groups, track, eligible)
    if settings.interfaces:
        return _without_overlap(_named(track, openings, connectors, settings.interfaces))

    zones: list[Zone] = []
    previous = None
    for edge in track.mainline:
        zone = openings.get(edge)
        if zone and previous and _alike(zones[-1], zone) and groups.links(previous, edge, MANAGED, MANAGED):
            zones[-1] = zones[-1].joined(zone)
        elif zone:
            zones.append(zone)
        previous = edge if zone else None
    barriers = bool(track.carriageways) or any(e not in openings for e in filter(groups.is_mixed, track.mainline))
    zones = [
        zone if barriers and zone.end - zone.start <= settings.max_gate_m else replace(zone, access="continuous")
        for zone in zones
        if zone.end - zone.start >= MIN_OPENING
    ]
    return _without_overlap(zones + connectors)


def _alike(first: Zone, second: Zone) -> bool:
    return (first.enter, first.leave) == (second.enter, second.leave)


def _connector_zones(groups: Groups, track: Track, eligible: frozenset[str]) -> list[Zone]:
    zones = []
    for link in track.links:
        carriageway = link.target if link.enters else link.source
        neighbours = groups.network.edges[carriageway].outgoing
        if not link.enters and not link.via and not any(e in track.carriageways for e in neighbours):
            continue  # The carriageway ends in the mainline: no choice is left.
        if not link.via and groups.is_mixed(link.source if link.enters else link.target):
            continue  # The choice is made by changing lanes on the shared edge.
        classes = eligible & groups.allowed(carriageway, MANAGED)
        for edge in link.via:
            classes &= groups.allowed(edge, MANAGED) | groups.allowed(edge, GP)
        start = track.spans[link.source][1]
        end = max(track.spans[link.target][0], start + MIN_CONNECTOR_ZONE)
        ways = (classes, frozenset[str]()) if link.enters else (frozenset[str](), classes)
        if classes:
            zones.append(Zone(start, end, link.via or (link.target,), *ways, by_route=True))
    return zones


def _named(track: Track, openings: dict[str, Zone], connectors: list[Zone], names: list[list[str]]) -> list[Zone]:
    ways = openings | {edge: zone for zone in connectors for edge in zone.edges}
    zones = []
    for edges in names:
        if edges and edges[0] in track.spans:
            for edge in edges:
                if edge not in ways:
                    raise InputError(
                        f"interfaces: eligible vehicles cannot cross to or from the managed lane on edge '{edge}'. "
                        "Name edges that `inspect` lists, or open this one with changeLeft and changeRight."
                    )
            first, *rest = sorted((ways[edge] for edge in edges), key=lambda zone: zone.start)
            for zone in rest:
                first = first.joined(zone)
            zones.append(first)
    return zones


def _without_overlap(zones: list[Zone]) -> list[Zone]:
    merged: list[Zone] = []
    for zone in sorted(zones, key=lambda zone: zone.start):
        if merged and zone.start < merged[-1].end - 1e-6:
            merged[-1] = merged[-1].joined(zone)
        else:
            merged.append(zone)
    return merged
