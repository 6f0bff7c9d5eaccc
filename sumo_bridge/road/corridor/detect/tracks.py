"""Finds the tracks of a network: roads with a managed lane, with all positions measured on one axis.

A track's mainline is a chain of GP edges that form one road. A managed lane on edges of its own is a separate
carriageway. It is projected onto the mainline beside it, and linked to it by connectors.
"""

import math
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sumo_bridge.readers.sumo_files.network import Edge, Point
from sumo_bridge.road.corridor.detect.groups import LaneGroups, lanes_through
from sumo_bridge.road.corridor.model import GP, MANAGED, Connector, Group, Spans, Track

MAX_CONNECTOR_EDGES = 3  # A longer path between two carriageways is a detour over other roads.
MAX_OFFSET = 150.0  # m. A carriageway further than this from the mainline is another road.
MIN_CARRIAGEWAY = 200.0  # m. Shorter ones are bus bays and slip roads.
MIN_CONNECTORS = 2  # A carriageway of the same road has at least an ingress and an egress.
TINY = 1e-9  # Prevents division by 0 when a shape repeats a point.


def find_tracks(groups: LaneGroups, approach: float) -> list[Track]:
    """Each track includes up to `approach` metres of road before and after its managed lane."""
    builder = _Tracks(groups)
    for edge in _mixed_edges(groups):
        builder.number_of(edge)
    for road in separate_roads(groups):
        builder.place(road)
    connectors = {edge for track in builder.tracks for link in track.links for edge in link.via}
    return [
        _trim(groups, track, approach)
        for track in builder.tracks
        if not connectors.issuperset(track.mainline) and not groups.managed.keys().isdisjoint(track.spans)
    ]


class _Tracks:
    def __init__(self, groups: LaneGroups) -> None:
        self._groups = groups
        self.tracks: list[Track] = []
        self._numbers: dict[str, int] = {}

    def number_of(self, edge: str) -> int:
        """The index of the track whose mainline has this edge. The track is created if it is new."""
        if edge not in self._numbers:
            road = road_through(self._groups, edge, GP)
            self._numbers.update(dict.fromkeys(road, len(self.tracks)))
            self.tracks.append(Track(road, _lay_out(self._groups, road)))
        return self._numbers[edge]

    def place(self, road: list[str]) -> None:
        """Add a separate carriageway to the track beside it. Tracks with the most connected lanes are tried first."""
        if any(edge in track.spans for track in self.tracks for edge in road):
            return  # This road is a connector of a longer carriageway.
        lanes_reached: Counter[int] = Counter()
        for forward in (True, False):
            for path in paths_from(self._groups, road, forward):
                if general := self._groups.indices(path[-1], GP):
                    lanes_reached[self.number_of(path[-1])] += len(general)
        for number, _ in lanes_reached.most_common():
            if attach_carriageway(self._groups, self.tracks[number], road):
                return


def _mixed_edges(groups: LaneGroups) -> list[str]:
    """The edges with both lane groups.

    Edges where a managed lane begins come first, because a ring road is cut before the first edge that is found.
    """

    def continues(edge: str) -> bool:
        return any(map(groups.is_mixed, groups.network.edges[edge].incoming))

    return sorted(filter(groups.is_mixed, groups.managed), key=continues)


def _lay_out(groups: LaneGroups, road: list[str]) -> Spans:
    spans = {}
    position = 0.0
    for edge, following in pairwise([*road, ""]):
        end = position + groups.network.edges[edge].length
        spans[edge] = (position, end)
        position = end + groups.network.junction_length(edge, following)
    return spans


def _trim(groups: LaneGroups, track: Track, approach: float) -> Track:
    """Keep the mainline within `approach` of the managed lane, and measure from its new start."""
    anchors = {edge for link in track.links for edge in (link.source, link.target)}
    core = [span for edge, span in track.spans.items() if edge in groups.managed or edge in anchors]
    low = min(start for start, _ in core) - approach
    high = max(end for _, end in core) + approach
    dropped = {edge for edge in track.mainline if track.spans[edge][1] <= low or track.spans[edge][0] >= high}
    mainline = [edge for edge in track.mainline if edge not in dropped]
    origin = track.spans[mainline[0]][0]
    spans = {edge: (a - origin, b - origin) for edge, (a, b) in track.spans.items() if edge not in dropped}
    return Track(mainline, spans, track.carriageways, track.links)


class Continuity(NamedTuple):
    """How well one edge continues another. The fields are compared in order."""

    carries_managed_lane: bool
    lanes: int
    straightness: float


def road_through(groups: LaneGroups, seed: str, group: Group) -> list[str]:
    """The road that `seed` belongs to: edges that are each other's main continuation, in driving order."""
    road = [seed]
    seen = {seed}
    for forward in (True, False):
        while True:
            other = _main_neighbour(groups, road[-1], group, forward)
            if not other or other in seen or _main_neighbour(groups, other, group, not forward) != road[-1]:
                break
            road.append(other)
            seen.add(other)
        road.reverse()
    return road


def _main_neighbour(groups: LaneGroups, edge_id: str, group: Group, forward: bool) -> str | None:
    ranked = []
    for other in groups.neighbours(edge_id, forward):
        if group is MANAGED and not groups.is_separate(other):
            continue
        first, second = (edge_id, other) if forward else (other, edge_id)
        if continuity := _continuity(groups, first, second, group):
            ranked.append((continuity, other))
    return max(ranked)[1] if ranked else None


def _continuity(groups: LaneGroups, first: str, second: str, group: Group) -> Continuity | None:
    """None if `second` is another road."""
    links = groups.links_ahead(first, second, group)
    carries = bool(groups.links(first, second, MANAGED, MANAGED))
    if not links or (links[0].turns_off and not carries):
        return None
    edges = groups.network.edges
    return Continuity(carries, lanes_through(links), -_turn(edges[first], edges[second]))


def _turn(first: Edge, second: Edge) -> float:
    """The angle between the end of one edge and the start of the next."""
    before, after = (math.atan2(b[1] - a[1], b[0] - a[0]) for a, b in (first.shape[-2:], second.shape[:2]))
    return abs(math.remainder(after - before, math.tau))


def separate_roads(groups: LaneGroups) -> list[list[str]]:
    """Chains of edges with managed lanes only, longest first."""
    roads = []
    seen = set[str]()
    for edge in groups.managed:
        if groups.is_separate(edge) and edge not in seen:
            road = road_through(groups, edge, MANAGED)
            seen.update(road)
            roads.append((sum(groups.network.edges[name].length for name in road), road))
    return [road for length, road in sorted(roads, reverse=True) if length >= MIN_CARRIAGEWAY]


def paths_from(groups: LaneGroups, road: list[str], forward: bool, stop: Track | None = None) -> Iterator[list[str]]:
    """Short paths from a carriageway, downstream or upstream. A path ends when it reaches the track `stop`."""
    paths = [[edge] for edge in road]
    for _ in range(MAX_CONNECTOR_EDGES + 1):
        longer = [
            [*path, other]
            for path in paths
            for other in groups.neighbours(path[-1], forward)
            if other not in road and other not in path
        ]
        yield from longer
        paths = [path for path in longer if stop is None or path[-1] not in stop.spans]


def attach_carriageway(groups: LaneGroups, track: Track, road: list[str]) -> bool:
    """Add a carriageway to the track if it runs beside it, fills a gap in its managed lane, and connects to it."""
    connectors = list(_connectors(groups, track, road))
    spans = _project(groups, track, road)
    if len(connectors) < MIN_CONNECTORS or spans is None:
        return False
    if _is_mostly_managed(groups, track, spans[road[0]][0], spans[road[-1]][1]):
        return False
    track.spans.update(spans)
    track.carriageways += road
    for link in connectors:
        if _meets_gp_lanes(groups, link):
            track.links.append(link)
            track.spans.update(_connector_spans(groups, track, link))
    return True


def _connectors(groups: LaneGroups, track: Track, road: list[str]) -> Iterator[Connector]:
    """The connectors from the carriageway to the mainline, then those from the mainline to the carriageway."""
    mainline = set(track.mainline)
    for forward in (True, False):
        for path in paths_from(groups, road, forward, track):
            if path[-1] in mainline:
                source, *via, target = path if forward else reversed(path)
                yield Connector(not forward, source, tuple(via), target)


def _meets_gp_lanes(groups: LaneGroups, link: Connector) -> bool:
    """False where the carriageway only continues a managed lane of the mainline."""
    path = [link.source, *link.via, link.target]
    if link.enters:
        return bool(groups.links(path[0], path[1], source=GP))
    return bool(groups.links(path[-2], path[-1], target=GP))


def _is_mostly_managed(groups: LaneGroups, track: Track, start: float, end: float) -> bool:
    """Whether the track already has a managed lane along most of this stretch."""
    taken = [track.spans[edge] for edge in track.through_edges if edge in groups.managed]
    return sum(max(0.0, min(end, b) - max(start, a)) for a, b in taken) > (end - start) / 2


def _connector_spans(groups: LaneGroups, track: Track, link: Connector) -> Spans:
    """A connector's edges share the stretch between its ends, in proportion to their lengths."""
    start, end = track.span_of(link)
    room = max(end, start + 1) - start
    along = np.cumsum([0.0, *(groups.network.edges[edge].length for edge in link.via)])
    bounds = start + room * along / along[-1] if link.via else []
    return dict(zip(link.via, pairwise(bounds), strict=True))


def _project(groups: LaneGroups, track: Track, road: list[str]) -> Spans | None:
    """Each edge's span on the mainline's axis, or None unless the road runs beside it in its direction."""
    centre_line = _CentreLine(groups, track)
    spans = {}
    reached = 0.0
    for edge in road:
        shape = groups.network.edges[edge].shape
        ends = []
        for point in (shape[0], shape[-1]):
            position, offset = centre_line.nearest(point)
            if offset > MAX_OFFSET or position < reached - MAX_OFFSET:
                return None
            reached = max(reached, position)
            ends.append(reached)
        spans[edge] = (ends[0], ends[1])
    covered = reached - spans[road[0]][0]
    return spans if covered >= MIN_CARRIAGEWAY / 2 else None


class _CentreLine:
    """The mainline's shape, with the position on the track of each of its points."""

    def __init__(self, groups: LaneGroups, track: Track) -> None:
        points = []
        positions = []
        for edge in track.mainline:
            shape = np.array(groups.network.edges[edge].shape)
            along = np.concatenate([[0.0], np.hypot(*np.diff(shape, axis=0).T).cumsum()])
            points.append(shape)
            positions.append(np.interp(along, [0, max(along[-1], TINY)], track.spans[edge]))
        self._points = np.concatenate(points)
        self._positions = np.concatenate(positions)

    def nearest(self, point: Point) -> tuple[float, float]:
        """The position that is nearest to a point, and how far from the point it is."""
        starts = self._points[:-1]
        segments = np.diff(self._points, axis=0)
        part = np.clip(((point - starts) * segments).sum(1) / np.maximum((segments**2).sum(1), TINY), 0, 1)
        distance = np.hypot(*(starts + part[:, None] * segments - point).T)
        k = int(distance.argmin())
        before, after = self._positions[k : k + 2]
        return float(before + part[k] * (after - before)), float(distance[k])
