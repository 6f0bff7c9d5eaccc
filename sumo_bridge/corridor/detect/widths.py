"""How many lanes each edge of a track really offers, and at what speed."""

from typing import NamedTuple

from sumo_bridge.corridor.detect.groups import LaneGroups
from sumo_bridge.corridor.detect.limits import MAX_AUXILIARY, MIN_LIMIT, SLIVER
from sumo_bridge.corridor.model import GP, Group, Ramp, Track
from sumo_bridge.sumo_files.network import ROAD_CLASSES, Lane


class Width(NamedTuple):
    """One lane group of one edge."""

    built: int
    closed: int
    auxiliary: int  # Lanes that only serve a ramp.
    limit: float

    @property
    def open(self) -> int:
        return self.built - self.closed

    @property
    def through(self) -> int:
        return max(self.open - self.auxiliary, min(self.open, 1))


def widths_of(
    groups: LaneGroups, track: Track, ramps: list[Ramp], eligible: frozenset[str], group: Group
) -> dict[str, Width]:
    """By edge, for the edges that have the group."""
    own_ramps = [ramp.position for ramp in ramps if ramp.group is group]
    auxiliary = _auxiliary_lanes(groups, track, own_ramps, group)
    widths = {}
    for edge in track.through_edges:
        if lanes := groups.lanes(edge, group):
            open_lanes = _open_to_general_traffic(lanes) if group is GP else _open_to(lanes, eligible | {"passenger"})
            limits = [
                groups.network.speed_limit(edge, lane, usual_class(eligible, group)) for lane in open_lanes or lanes
            ]
            extra = auxiliary.get(edge, 0)
            fastest = sorted(limits, reverse=True)[: max(1, len(limits) - extra)]  # A ramp's lane is often slower.
            limit = max(MIN_LIMIT, sum(fastest) / len(fastest) if len(set(fastest)) > 1 else fastest[0])
            widths[edge] = Width(len(lanes), len(lanes) - len(open_lanes), extra, limit)
    return widths


def usual_class(eligible: frozenset[str], group: Group) -> str:
    """The class whose speed limit stands for the group's."""
    if group is GP:
        return "passenger"
    return "hov" if "hov" in eligible else min(eligible - {"bus", "coach"} or eligible or {"passenger"})


def _open_to(lanes: list[Lane], classes: frozenset[str]) -> list[Lane]:
    return [lane for lane in lanes if lane.allowed & classes]


def _open_to_general_traffic(lanes: list[Lane]) -> list[Lane]:
    """That is cars, unless no lane takes them."""
    return _open_to(lanes, frozenset({"passenger"})) or _open_to(lanes, ROAD_CLASSES)


def _auxiliary_lanes(groups: LaneGroups, track: Track, ramps: list[float], group: Group) -> dict[str, int]:
    """How many lanes of each mainline edge begin and end within a short way, at a ramp."""
    edges = track.mainline
    counts = [len(groups.indices(edge, group)) for edge in edges]
    found = dict.fromkeys(edges, 0)
    for width in range(2, max(counts) + 1):
        first = 0
        for k, count in enumerate(counts):
            if count >= width:
                continue
            if 0 < first < k:  # The edges from `first` up to k are a stretch with this many lanes.
                start, end = track.spans[edges[first]][0], track.spans[edges[k - 1]][1]
                if end - start <= MAX_AUXILIARY and any(start - SLIVER <= x <= end + SLIVER for x in ramps):
                    found.update({edge: found[edge] + 1 for edge in edges[first:k]})
            first = k + 1
    return found
