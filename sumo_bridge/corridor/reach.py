"""From where on a corridor a vehicle can still get to a goal, lane by lane.

A driver keeps a lane as long as connections lead on, and changes lanes only where the line is open to their class
and there is room to do it. The search runs upstream from the goal, one edge at a time.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from sumo_bridge.corridor.model import Corridor
from sumo_bridge.sumo_files.network import Lane, Network

SIDES = (-1, 1)  # Towards lower and higher lane indices.
NOWHERE, THROUGH = -math.inf, math.inf


class LaneChangeRoom(NamedTuple):
    """The metres of open line that one lane change takes."""

    wanted: float
    least: float  # An opening shorter than `wanted` will do if it has this much, for a driver who is beside it.


ANY_OPENING = LaneChangeRoom(0.0, 0.0)
NO_CHANGES = LaneChangeRoom(math.inf, math.inf)


@dataclass(eq=False)
class GraphLane:
    """One lane, as one class of vehicle finds it."""

    lane: str
    edge: str
    start: float
    end: float
    usable: bool  # The class is allowed on it. A vehicle that is on a closed lane can still leave it.
    begins: bool  # It starts here, and no lane of the corridor leads into it.
    onward: list["GraphLane"] = field(default_factory=list)
    beside: dict[int, "GraphLane"] = field(default_factory=dict)  # By side, where it may change to.


class LaneGraph:
    """A corridor's lanes for one class. A lane across a junction stands for the lane that it leads to."""

    def __init__(self, network: Network, corridor: Corridor, vehicle_class: str) -> None:
        self.by_edge = {
            edge: _ways_of(network, corridor, edge, vehicle_class) for edge in _upstream_order(network, corridor)
        }
        self.by_lane = {way.lane: way for ways in self.by_edge.values() for way in ways}
        downstream: set[str] = set()
        for edge, ways in self.by_edge.items():
            for following, links in network.edges[edge].outgoing.items():
                if following not in downstream:  # It may close a ring. Then no way leads on from the junction.
                    for link in links:
                        self.by_lane.update((lane.id, ways[link.from_lane]) for lane in network.internal_lanes(link))
                    continue
                for link in links:
                    ahead = self.by_edge[following][link.to_lane]
                    self.by_lane.update((lane.id, ahead) for lane in network.internal_lanes(link))
                    if ahead.usable and network.may_use(link, vehicle_class):
                        ways[link.from_lane].onward.append(ahead)
                        ahead.begins = False
            downstream.add(edge)
        self._at: dict[float, list[GraphLane]] = {}

    def at(self, position: float) -> list[GraphLane]:
        """The lanes at a position. In a junction, those that lead into it."""
        if position not in self._at:
            self._at[position] = [way for ways in self.by_edge.values() if _covers(ways, position) for way in ways]
        return self._at[position]

    def open_until(self, lane: str, side: int) -> float:
        """How far a driver in this lane can go while the line on that side stays open."""
        way = self.by_lane[lane]
        if side not in way.beside:
            return NOWHERE
        while len(way.onward) == 1 and side in way.onward[0].beside:
            way = way.onward[0]
        return way.end


class Reachability:
    """For each lane, the last position on the corridor from which a goal can be reached."""

    def __init__(
        self,
        ways: LaneGraph,
        goal: Mapping[str, float],
        room: LaneChangeRoom,
        within: "Reachability | None" = None,
        since: float = NOWHERE,
    ) -> None:
        """`goal` has lanes, and the position by which to be in each.

        The way there keeps to what is `within` another reach. Edges that end before `since` are not looked at.
        """
        self._ways, self._room, self._within = ways, room, within
        self._latest: dict[GraphLane, float] = {}
        self._opening: dict[
            tuple[GraphLane, int], float
        ] = {}  # From the lane's start: open line beside a lane that will do.
        for lanes in ways.by_edge.values():
            is_beyond = not self._latest and goal.keys().isdisjoint(way.lane for way in lanes)
            if lanes[0].end >= since and not is_beyond:
                for way in lanes:
                    self._settle(way, goal.get(way.lane, THROUGH if self._leads_on(way) else NOWHERE))
                self._change_lanes(lanes)

    def allows(self, lane: str, position: float) -> bool:
        """Past the lane's end, it is whether the lane leads on to one that will do."""
        return self._latest.get(self._ways.by_lane[lane], NOWHERE) >= position

    def has(self, lane: str) -> bool:
        """Whether the goal can be reached from anywhere on the lane."""
        return self._ways.by_lane[lane] in self._latest

    def latest(self, way: GraphLane) -> float:
        return self._latest.get(way, NOWHERE)

    def _settle(self, way: GraphLane, position: float) -> None:
        if self._within is not None:
            position = min(position, self._within.latest(way))
        if position >= way.start and position > self.latest(way):
            self._latest[way] = position

    def _leads_on(self, way: GraphLane) -> bool:
        return any(self._will_do(ahead) or self._is_at_short_opening(way, ahead) for ahead in way.onward)

    def _will_do(self, way: GraphLane) -> bool:
        return way.usable and way in self._latest

    def _is_at_short_opening(self, way: GraphLane, ahead: GraphLane) -> bool:
        """Whether `ahead` starts with a short opening that is the whole chance there is, and enough."""
        for side in SIDES:
            if opening := self._opening.get((ahead, side)):
                target = ahead.beside[side]
                can_change_earlier = side in way.beside and target in way.beside[side].onward
                only_way = target.begins and self._room is not NO_CHANGES  # Such as an exit lane, however short.
                if not can_change_earlier and (opening >= self._room.least or only_way):
                    return True
        return False

    def _room_for(self, way: GraphLane, target: GraphLane) -> float:
        """Between two lanes that have only just begun there may be little room, and nobody has a better way."""
        return 0.0 if way.begins and target.begins and self._room is not NO_CHANGES else self._room.wanted

    def _change_lanes(self, lanes: list[GraphLane]) -> None:
        for side, order in zip(SIDES, (lanes, lanes[::-1]), strict=True):
            for way in order:
                target = way.beside.get(side)
                if target is None or not self._will_do(target):
                    continue
                until = min(self.latest(target), way.end)
                if self.latest(target) >= way.end:
                    until += max((self._opening.get((ahead, side), 0.0) for ahead in way.onward), default=0.0)
                self._opening[way, side] = until - way.start
                self._settle(way, min(until - self._room_for(way, target), way.end))


def _covers(ways: list[GraphLane], position: float) -> bool:
    next_start = min((ahead.start for way in ways for ahead in way.onward), default=NOWHERE)
    return ways[0].start <= position < max(ways[0].end, next_start)


def _ways_of(network: Network, corridor: Corridor, edge: str, vehicle_class: str) -> list[GraphLane]:
    lanes: list[Lane] = network.edges[edge].lanes
    begins = edge != corridor.mainline[0]  # Until a lane is found that leads into it.
    ways = [GraphLane(lane.id, edge, *corridor.spans[edge], vehicle_class in lane.allowed, begins) for lane in lanes]
    for lane, way in zip(lanes, ways, strict=True):
        for side in SIDES:
            index = lane.index + side
            if 0 <= index < len(lanes) and ways[index].usable and vehicle_class in lane.may_change_to(lanes[index]):
                way.beside[side] = ways[index]
    return ways


def _upstream_order(network: Network, corridor: Corridor) -> Iterable[str]:
    """Each edge after those that it leads to. A ring is cut at its start."""
    order: dict[str, None] = {}
    seen: set[str] = set()
    for first in corridor.spans:
        stack = [] if first in seen else [first]
        while stack:
            seen.add(edge := stack[-1])
            ahead = (other for other in network.edges[edge].outgoing if other in corridor.spans and other not in seen)
            if following := next(ahead, None):
                stack.append(following)
            else:
                order[stack.pop()] = None
    return order
