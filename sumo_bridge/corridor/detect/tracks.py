"""Roads with a managed lane, laid out on one axis: the GP mainline and any separate carriageway beside it."""

from collections import Counter
from itertools import pairwise

from sumo_bridge.corridor.detect.carriageways import attach_carriageway, paths_from, separate_roads
from sumo_bridge.corridor.detect.groups import LaneGroups
from sumo_bridge.corridor.detect.roads import road_through
from sumo_bridge.corridor.model import GP, Spans, Track


def find_tracks(groups: LaneGroups, approach: float) -> list[Track]:
    """Each keeps `approach` metres of road before and after its managed lane."""
    found = _Tracks(groups)
    for edge in _mixed_edges(groups):
        found.number_of(edge)
    for road in separate_roads(groups):
        found.place(road)
    connectors = {edge for track in found.tracks for link in track.links for edge in link.via}
    return [
        _trim(groups, track, approach)
        for track in found.tracks
        if not connectors.issuperset(track.mainline) and not groups.managed.keys().isdisjoint(track.spans)
    ]


class _Tracks:
    def __init__(self, groups: LaneGroups) -> None:
        self._groups = groups
        self.tracks: list[Track] = []
        self._numbers: dict[str, int] = {}

    def number_of(self, edge: str) -> int:
        """The track whose mainline has this edge. It is laid out if it is new."""
        if edge not in self._numbers:
            road = road_through(self._groups, edge, GP)
            self._numbers.update(dict.fromkeys(road, len(self.tracks)))
            self.tracks.append(Track(road, _lay_out(self._groups, road)))
        return self._numbers[edge]

    def place(self, road: list[str]) -> None:
        """Give a separate carriageway to the track that it runs beside, trying the best connected first."""
        if any(edge in track.spans for track in self.tracks for edge in road):
            return  # A connector of a longer carriageway.
        lanes_reached: Counter[int] = Counter()
        for forward in (True, False):
            for path in paths_from(self._groups, road, forward):
                if general := self._groups.indices(path[-1], GP):
                    lanes_reached[self.number_of(path[-1])] += len(general)
        for number, _ in lanes_reached.most_common():
            if attach_carriageway(self._groups, self.tracks[number], road):
                return


def _mixed_edges(groups: LaneGroups) -> list[str]:
    """Those on which a managed lane begins come first, because a ring is cut before its first edge."""

    def continues(edge: str) -> bool:
        return any(map(groups.is_mixed, groups.network.edges[edge].incoming))

    return sorted(filter(groups.is_mixed, groups.managed), key=continues)


def _lay_out(groups: LaneGroups, road: list[str]) -> Spans:
    spans, position = {}, 0.0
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
