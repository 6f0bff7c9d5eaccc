"""Lane-level reachability: the places on a corridor from which a vehicle can still reach a goal.

A driver can follow a lane as long as it has onward connections. A lane change needs a lane line that the vehicle's
class may cross (an open line), and enough distance. The search runs upstream from the goal, one edge at a time.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

from sumo_bridge.readers.sumo_files.network import Lane, Network
from sumo_bridge.road.corridor.model import Corridor

SIDES = (-1, 1)  # Towards lower and higher lane indices.
NOWHERE = -math.inf
THROUGH = math.inf


class LaneChangeRoom(NamedTuple):
    """The metres of open line that one lane change takes."""

    wanted: float
    least: float  # The shortest opening that is accepted from a driver who is already in the lane beside it.


ANY_OPENING = LaneChangeRoom(0.0, 0.0)
NO_CHANGES = LaneChangeRoom(math.inf, math.inf)


@dataclass(eq=False)
class GraphLane:
    """A vertex of the lane graph: one lane, with its permissions and connections for one vehicle class."""

    lane: str
    edge: str
    start: float
    end: float
    usable: bool  # The class is allowed on it. A vehicle that is on a closed lane can still leave it.
    begins: bool  # The lane starts here: no lane of the corridor leads into it.
    onward: list["GraphLane"] = field(default_factory=list)
    beside: dict[int, "GraphLane"] = field(default_factory=dict)  # By side, the lane that a driver may change to.


class LaneGraph:
    """A corridor's lanes for one vehicle class. A junction's internal lane maps to the lane that it leads to."""

    def __init__(self, network: Network, corridor: Corridor, vehicle_class: str) -> None:
        self.by_edge = {
            edge: _graph_lanes_of(network, corridor, edge, vehicle_class) for edge in _upstream_order(network, corridor)
        }
        self.by_lane = {vertex.lane: vertex for vertices in self.by_edge.values() for vertex in vertices}
        downstream: set[str] = set()
        for edge, vertices in self.by_edge.items():
            for following, links in network.edges[edge].outgoing.items():
                # Any other link leaves the corridor, or closes a ring road. The graph ends at its junction.
                goes_on = following in downstream
                for link in links:
                    vertex = vertices[link.from_lane]
                    ahead = self.by_edge[following][link.to_lane] if goes_on else vertex
                    for lane in network.internal_lanes(link):
                        self.by_lane[lane.id] = ahead
                    if goes_on and ahead.usable and network.may_use(link, vehicle_class):
                        vertex.onward.append(ahead)
                        ahead.begins = False
            downstream.add(edge)
        self.at = cache(self._at)

    def _at(self, position: float) -> list[GraphLane]:
        """The lanes at a position. Inside a junction, the lanes that lead into it."""
        return [vertex for vertices in self.by_edge.values() if _covers(vertices, position) for vertex in vertices]

    def open_until(self, lane: str, side: int) -> float:
        """How far a driver in this lane can go while the line on that side stays open."""
        vertex = self.by_lane[lane]
        if side not in vertex.beside:
            return NOWHERE
        while len(vertex.onward) == 1 and side in vertex.onward[0].beside:
            vertex = vertex.onward[0]
        return vertex.end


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
        """`goal` maps each target lane to the position by which the vehicle must be in it.

        With `within`, the path may use only places that this other result allows. Edges that end before the position
        `since` are skipped.
        """
        self._graph = ways
        self._room = room
        self._within = within
        self._latest: dict[GraphLane, float] = {}
        # By lane and side: metres of open line, from the lane's start, beside a lane that reaches the goal.
        self._opening: dict[tuple[GraphLane, int], float] = {}
        for lanes in ways.by_edge.values():
            is_beyond = not self._latest and goal.keys().isdisjoint(vertex.lane for vertex in lanes)
            if lanes[0].end >= since and not is_beyond:
                for vertex in lanes:
                    default = THROUGH if self._leads_on(vertex) else NOWHERE
                    self._raise_latest(vertex, goal.get(vertex.lane, default))
                self._change_lanes(lanes)

    def allows(self, lane: str, position: float) -> bool:
        """Whether the goal can be reached from here. Past the lane's end, the lanes that it leads to decide."""
        return self._latest.get(self._graph.by_lane[lane], NOWHERE) >= position

    def has(self, lane: str) -> bool:
        """Whether the goal can be reached from anywhere on the lane."""
        return self._graph.by_lane[lane] in self._latest

    def latest(self, way: GraphLane) -> float:
        return self._latest.get(way, NOWHERE)

    def _raise_latest(self, vertex: GraphLane, position: float) -> None:
        if self._within is not None:
            position = min(position, self._within.latest(vertex))
        if position >= vertex.start and position > self.latest(vertex):
            self._latest[vertex] = position

    def _leads_on(self, vertex: GraphLane) -> bool:
        return any(self._reaches_goal(ahead) or self._is_at_short_opening(vertex, ahead) for ahead in vertex.onward)

    def _reaches_goal(self, vertex: GraphLane) -> bool:
        return vertex.usable and vertex in self._latest

    def _is_at_short_opening(self, vertex: GraphLane, ahead: GraphLane) -> bool:
        """Whether `ahead` starts with a short opening that is the only chance to change lanes, and is long enough."""
        for side in SIDES:
            if opening := self._opening.get((ahead, side)):
                target = ahead.beside[side]
                can_change_earlier = side in vertex.beside and target in vertex.beside[side].onward
                # A lane that begins here, such as an exit lane, is accepted however short it is.
                target_is_new = target.begins and self._room is not NO_CHANGES
                if not can_change_earlier and (opening >= self._room.least or target_is_new):
                    return True
        return False

    def _room_for(self, vertex: GraphLane, target: GraphLane) -> float:
        """The distance that a lane change needs. It is 0 if both lanes begin here, as no earlier change is possible."""
        if vertex.begins and target.begins and self._room is not NO_CHANGES:
            return 0.0
        return self._room.wanted

    def _change_lanes(self, lanes: list[GraphLane]) -> None:
        for side, order in zip(SIDES, (lanes, lanes[::-1]), strict=True):
            for vertex in order:
                target = vertex.beside.get(side)
                if target is None or not self._reaches_goal(target):
                    continue
                latest_in_target = self.latest(target)
                until = min(latest_in_target, vertex.end)
                if latest_in_target >= vertex.end:
                    until += max((self._opening.get((ahead, side), 0.0) for ahead in vertex.onward), default=0.0)
                self._opening[vertex, side] = until - vertex.start
                self._raise_latest(vertex, min(until - self._room_for(vertex, target), vertex.end))


def _covers(vertices: list[GraphLane], position: float) -> bool:
    next_start = min((ahead.start for vertex in vertices for ahead in vertex.onward), default=NOWHERE)
    return vertices[0].start <= position < max(vertices[0].end, next_start)


def _graph_lanes_of(network: Network, corridor: Corridor, edge: str, vehicle_class: str) -> list[GraphLane]:
    lanes: list[Lane] = network.edges[edge].lanes
    begins = edge != corridor.mainline[0]  # LaneGraph clears this when it finds a lane that leads in.
    vertices = [
        GraphLane(lane.id, edge, *corridor.spans[edge], vehicle_class in lane.allowed, begins) for lane in lanes
    ]
    for lane, vertex in zip(lanes, vertices, strict=True):
        for side in SIDES:
            index = lane.index + side
            if 0 <= index < len(lanes) and vertices[index].usable and vehicle_class in lane.may_change_to(lanes[index]):
                vertex.beside[side] = vertices[index]
    return vertices


def _upstream_order(network: Network, corridor: Corridor) -> Iterable[str]:
    """The edges from downstream to upstream: each after those that it leads to. A ring is cut at its start."""
    order: dict[str, None] = {}
    seen: set[str] = set()
    for first in corridor.spans:
        stack = [] if first in seen else [first]
        while stack:
            edge = stack[-1]
            seen.add(edge)
            ahead = (other for other in network.edges[edge].outgoing if other in corridor.spans and other not in seen)
            if following := next(ahead, None):
                stack.append(following)
            else:
                order[stack.pop()] = None
    return order
