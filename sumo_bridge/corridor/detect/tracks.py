"""Roads with a managed lane, laid out on one axis: the GP mainline and any separate carriageway beside it."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from sumo_bridge.corridor.detect.groups import Groups
from sumo_bridge.corridor.model import GP, MANAGED

MAX_CONNECTOR_EDGES = 3
MAX_OFFSET = 150.0  # m. A carriageway further than this from the mainline is another road.
MIN_CARRIAGEWAY = 200.0  # m. Shorter ones are bus bays and slip roads.


@dataclass(frozen=True)
class Link:
    """A way from the mainline to a separate carriageway, or back."""

    enters: bool
    source: str
    via: tuple[str, ...]
    target: str


@dataclass
class Track:
    mainline: list[str]
    spans: dict[str, tuple[float, float]]
    carriageways: list[str] = field(default_factory=list)
    links: list[Link] = field(default_factory=list)


def find_tracks(groups: Groups, approach: float) -> list[Track]:
    tracks: list[Track] = []
    owner: dict[str, Track] = {}

    def track_through(edge: str) -> Track:
        if edge not in owner:
            road = groups.road_through(edge, GP)
            tracks.append(Track(road, _lay_out(groups, road)))
            owner.update(dict.fromkeys(road, tracks[-1]))
        return owner[edge]

    # A ring is cut before its seed, so begin where a managed lane does.
    mixed = [edge for edge in groups.managed if groups.is_mixed(edge)]
    for edge in sorted(mixed, key=lambda e: any(map(groups.is_mixed, groups.network.edges[e].incoming))):
        track_through(edge)

    for road in _separate_roads(groups):
        if any(edge in track.spans for track in tracks for edge in road):
            continue  # A connector of a longer carriageway.
        touched: Counter[int] = Counter()
        for forward in (True, False):
            for path in _paths_from(groups, road, forward):
                if groups.indices(path[-1], GP):
                    touched[tracks.index(track_through(path[-1]))] += len(groups.indices(path[-1], GP))
        for index, _ in touched.most_common():
            if _attach(groups, tracks[index], road):
                break
    connectors = {edge for track in tracks for link in track.links for edge in link.via}
    tracks = [track for track in tracks if not connectors.issuperset(track.mainline)]
    return [_trim(groups, track, approach) for track in tracks if not groups.managed.keys().isdisjoint(track.spans)]


def _lay_out(groups: Groups, road: list[str]) -> dict[str, tuple[float, float]]:
    spans, position = {}, 0.0
    for edge, following in pairwise([*road, ""]):
        spans[edge] = (position, position + groups.network.edges[edge].length)
        position = spans[edge][1] + groups.network.junction_length(edge, following)
    return spans


def _separate_roads(groups: Groups) -> list[list[str]]:
    """Chains of edges with managed lanes only, longest first."""
    roads, seen = [], set[str]()
    for edge in groups.managed:
        if groups.is_separate(edge) and edge not in seen:
            road = groups.road_through(edge, MANAGED)
            seen.update(road)
            roads.append((sum(groups.network.edges[name].length for name in road), road))
    return [road for length, road in sorted(roads, reverse=True) if length >= MIN_CARRIAGEWAY]


def _paths_from(groups: Groups, road: list[str], forward: bool, stop: Track | None = None) -> Iterator[list[str]]:
    """Short paths away from a carriageway, with or against the traffic. They end on reaching `stop`."""
    edges, paths = groups.network.edges, [[edge] for edge in road]
    for _ in range(MAX_CONNECTOR_EDGES + 1):
        longer = []
        for path in paths:
            for other in edges[path[-1]].outgoing if forward else edges[path[-1]].incoming:
                links = groups.links(*((path[-1], other) if forward else (other, path[-1])), None, None)
                if other not in road and other not in path and any(link.direction not in "tT" for link in links):
                    yield [*path, other]
                    if stop is None or other not in stop.spans:
                        longer.append([*path, other])
        paths = longer


def _attach(groups: Groups, track: Track, road: list[str]) -> bool:
    """Add a carriageway to the track if it runs beside it, fills a gap in its managed lane, and is tied to it."""
    mainline = set(track.mainline)
    links, ties = [], 0
    for forward in (True, False):
        for path in _paths_from(groups, road, forward, track):
            if path[-1] in mainline:
                ties += 1
                path = path if forward else path[::-1]
                crosses = (
                    groups.links(path[-2], path[-1], None, GP) if forward else groups.links(path[0], path[1], GP, None)
                )
                if crosses:
                    links.append(Link(not forward, path[0], tuple(path[1:-1]), path[-1]))
    spans = _project(groups, track, road)
    if ties < 2 or spans is None:
        return False
    start, end = spans[road[0]][0], spans[road[-1]][1]
    taken = [track.spans[edge] for edge in [*track.mainline, *track.carriageways] if edge in groups.managed]
    if sum(max(0.0, min(end, b) - max(start, a)) for a, b in taken) > (end - start) / 2:
        return False
    track.spans.update(spans)
    track.carriageways += road
    for link in links:
        start = track.spans[link.source][1]
        end = max(track.spans[link.target][0], start + 1)
        lengths = np.cumsum([0.0, *(groups.network.edges[edge].length for edge in link.via)])
        for edge, a, b in zip(link.via, lengths, lengths[1:], strict=False):
            track.spans[edge] = (start + (end - start) * a / lengths[-1], start + (end - start) * b / lengths[-1])
    track.links += links
    return True


def _project(groups: Groups, track: Track, road: list[str]) -> dict[str, tuple[float, float]] | None:
    """Each edge's span on the mainline's axis, or None unless the road runs beside it in its direction."""
    points, positions = [], []
    for edge in track.mainline:
        shape = np.array(groups.network.edges[edge].shape)
        along = np.concatenate([[0.0], np.hypot(*np.diff(shape, axis=0).T).cumsum()])
        points.append(shape)
        positions.append(np.interp(along, [0, max(along[-1], 1e-9)], track.spans[edge]))
    line, axis = np.concatenate(points), np.concatenate(positions)
    steps = np.diff(line, axis=0)

    spans, reached = {}, 0.0
    for edge in road:
        ends = []
        for point in (groups.network.edges[edge].shape[0], groups.network.edges[edge].shape[-1]):
            part = np.clip(((point - line[:-1]) * steps).sum(1) / np.maximum((steps**2).sum(1), 1e-9), 0, 1)
            distance = np.hypot(*(line[:-1] + part[:, None] * steps - point).T)
            k = int(distance.argmin())
            position = float(axis[k] + part[k] * (axis[k + 1] - axis[k]))
            if distance[k] > MAX_OFFSET or position < reached - MAX_OFFSET:
                return None
            reached = max(reached, position)
            ends.append(reached)
        spans[edge] = (ends[0], ends[1])
    return spans if reached - spans[road[0]][0] >= MIN_CARRIAGEWAY / 2 else None


def _trim(groups: Groups, track: Track, approach: float) -> Track:
    """Keep the mainline within `approach` of the managed lane, and measure from its new start."""
    anchors = {edge for link in track.links for edge in (link.source, link.target)}
    core = [span for edge, span in track.spans.items() if edge in groups.managed or edge in anchors]
    low, high = min(span[0] for span in core) - approach, max(span[1] for span in core) + approach
    dropped = {edge for edge in track.mainline if track.spans[edge][1] <= low or track.spans[edge][0] >= high}
    mainline = [edge for edge in track.mainline if edge not in dropped]
    origin = track.spans[mainline[0]][0]
    spans = {edge: (a - origin, b - origin) for edge, (a, b) in track.spans.items() if edge not in dropped}
    return Track(mainline, spans, track.carriageways, track.links)
