"""Managed lanes on edges of their own, and how they are tied to a mainline."""

from collections.abc import Iterator

import numpy as np

from sumo_bridge.corridor.detect.groups import LaneGroups
from sumo_bridge.corridor.detect.limits import MAX_CONNECTOR_EDGES, MAX_OFFSET, MIN_CARRIAGEWAY, MIN_TIES
from sumo_bridge.corridor.detect.roads import road_through
from sumo_bridge.corridor.model import GP, MANAGED, Connector, Spans, Track
from sumo_bridge.sumo_files.network import Point

TINY = 1e-9  # Keeps a shape with a repeated point from dividing by 0.


def separate_roads(groups: LaneGroups) -> list[list[str]]:
    """Chains of edges with managed lanes only, longest first."""
    roads, seen = [], set[str]()
    for edge in groups.managed:
        if groups.is_separate(edge) and edge not in seen:
            road = road_through(groups, edge, MANAGED)
            seen.update(road)
            roads.append((sum(groups.network.edges[name].length for name in road), road))
    return [road for length, road in sorted(roads, reverse=True) if length >= MIN_CARRIAGEWAY]


def paths_from(groups: LaneGroups, road: list[str], forward: bool, stop: Track | None = None) -> Iterator[list[str]]:
    """Short paths away from a carriageway, with or against the traffic. They end on reaching `stop`."""
    paths = [[edge] for edge in road]
    for _ in range(MAX_CONNECTOR_EDGES + 1):
        longer = [
            [*path, other]
            for path in paths
            for other in _neighbours(groups, path[-1], forward)
            if other not in road and other not in path
        ]
        yield from longer
        paths = [path for path in longer if stop is None or path[-1] not in stop.spans]


def attach_carriageway(groups: LaneGroups, track: Track, road: list[str]) -> bool:
    """Add a carriageway to the track if it runs beside it, fills a gap in its managed lane, and is tied to it."""
    ties = list(_ties(groups, track, road))
    spans = _project(groups, track, road)
    if len(ties) < MIN_TIES or spans is None:
        return False
    if _is_mostly_taken(groups, track, spans[road[0]][0], spans[road[-1]][1]):
        return False
    track.spans.update(spans)
    track.carriageways += road
    for link in ties:
        if _meets_gp_lanes(groups, link):
            track.links.append(link)
            track.spans.update(_connector_spans(groups, track, link))
    return True


def _neighbours(groups: LaneGroups, edge_id: str, forward: bool) -> Iterator[str]:
    edge = groups.network.edges[edge_id]
    for other in edge.outgoing if forward else edge.incoming:
        links = groups.links(edge_id, other) if forward else groups.links(other, edge_id)
        if any(not link.turns_around for link in links):
            yield other


def _ties(groups: LaneGroups, track: Track, road: list[str]) -> Iterator[Connector]:
    """The ways from the carriageway to the mainline, then those from the mainline to it."""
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


def _is_mostly_taken(groups: LaneGroups, track: Track, start: float, end: float) -> bool:
    """Whether the track already has a managed lane along most of this stretch."""
    taken = [track.spans[edge] for edge in track.through_edges if edge in groups.managed]
    return sum(max(0.0, min(end, b) - max(start, a)) for a, b in taken) > (end - start) / 2


def _connector_spans(groups: LaneGroups, track: Track, link: Connector) -> Spans:
    """A connector's edges share the stretch between its ends, in proportion to their lengths."""
    start = track.spans[link.source][1]
    room = max(track.spans[link.target][0], start + 1) - start
    along = np.cumsum([0.0, *(groups.network.edges[edge].length for edge in link.via)])
    return {
        edge: (start + room * a / along[-1], start + room * b / along[-1])
        for edge, a, b in zip(link.via, along, along[1:], strict=False)
    }


def _project(groups: LaneGroups, track: Track, road: list[str]) -> Spans | None:
    """Each edge's span on the mainline's axis, or None unless the road runs beside it in its direction."""
    centre_line = _CentreLine(groups, track)
    spans, reached = {}, 0.0
    for edge in road:
        shape, ends = groups.network.edges[edge].shape, []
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
        points, positions = [], []
        for edge in track.mainline:
            shape = np.array(groups.network.edges[edge].shape)
            along = np.concatenate([[0.0], np.hypot(*np.diff(shape, axis=0).T).cumsum()])
            points.append(shape)
            positions.append(np.interp(along, [0, max(along[-1], TINY)], track.spans[edge]))
        self._points, self._positions = np.concatenate(points), np.concatenate(positions)

    def nearest(self, point: Point) -> tuple[float, float]:
        """The position that is nearest to a point, and how far from the point it is."""
        starts, segments = self._points[:-1], np.diff(self._points, axis=0)
        part = np.clip(((point - starts) * segments).sum(1) / np.maximum((segments**2).sum(1), TINY), 0, 1)
        distance = np.hypot(*(starts + part[:, None] * segments - point).T)
        k = int(distance.argmin())
        before, after = self._positions[k : k + 2]
        return float(before + part[k] * (after - before)), float(distance[k])
