"""Chains of edges that are one road."""

import math
from typing import NamedTuple

from sumo_bridge.corridor.detect.groups import LaneGroups
from sumo_bridge.corridor.model import MANAGED, Group
from sumo_bridge.sumo_files.network import Edge


class Continuity(NamedTuple):
    """How well one edge continues another. Earlier fields count for more."""

    carries_managed_lane: bool
    lanes: int
    straightness: float


def road_through(groups: LaneGroups, seed: str, group: Group) -> list[str]:
    """The road that `seed` belongs to: edges that are each other's main continuation, in driving order."""
    road, seen = [seed], {seed}
    for forward in (True, False):
        while (other := _main_neighbour(groups, road[-1], group, forward)) and other not in seen:
            if _main_neighbour(groups, other, group, not forward) != road[-1]:
                break
            road.append(other)
            seen.add(other)
        road.reverse()
    return road


def _main_neighbour(groups: LaneGroups, edge_id: str, group: Group, forward: bool) -> str | None:
    edge = groups.network.edges[edge_id]
    ranked = []
    for other in edge.outgoing if forward else edge.incoming:
        if group is MANAGED and not groups.is_separate(other):
            continue
        first, second = (edge_id, other) if forward else (other, edge_id)
        if continuity := _continuity(groups, first, second, group):
            ranked.append((continuity, other))
    return max(ranked)[1] if ranked else None


def _continuity(groups: LaneGroups, first: str, second: str, group: Group) -> Continuity | None:
    """None if `second` is another road."""
    links = [link for link in groups.links(first, second, group, group) if not link.turns_around]
    carries = bool(groups.links(first, second, MANAGED, MANAGED))
    if not links or (links[0].turns_off and not carries):
        return None
    lanes = min(len({link.from_lane for link in links}), len({link.to_lane for link in links}))
    return Continuity(carries, lanes, -_turn(groups.network.edges[first], groups.network.edges[second]))


def _turn(first: Edge, second: Edge) -> float:
    """The angle between the end of one edge and the start of the next."""
    before, after = (math.atan2(b[1] - a[1], b[0] - a[0]) for a, b in (first.shape[-2:], second.shape[:2]))
    return abs(math.remainder(after - before, math.tau))
