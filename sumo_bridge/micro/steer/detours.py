"""Steering where the managed lane is a separate carriageway, and crossing is a change of route."""

import heapq
from collections.abc import Iterator

from sumo_bridge.corridor.model import Group
from sumo_bridge.corridor.reach import Way
from sumo_bridge.corridor.roles import Freedom, last_on_corridor
from sumo_bridge.micro.connection import Connection
from sumo_bridge.micro.sense.plans import Plan
from sumo_bridge.micro.sense.scene import Scene

OTHER_GROUP_COST = 100.0  # For a metre outside the target group, so that a route keeps to it wherever it can.
REROUTING = "device.rerouting.period"
State = tuple[str, Group]  # edge, lane group


class Detours:
    def __init__(self, connection: Connection, scene: Scene) -> None:
        self._vehicle, self._scene = connection.api.vehicle, scene
        self._paths: dict[tuple[Freedom, State, Group], tuple[str, ...]] = {}
        self._paused: dict[str, str] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._paused

    def send(self, name: str, plan: Plan, group: Group, target: Group) -> None:
        """Route a vehicle into `target` at the first chance, and back in time for its exit."""
        free = self._scene.plans.freedom(plan)
        route, index = self._vehicle.getRoute(name), self._vehicle.getRouteIndex(name)
        last = last_on_corridor(free.corridor, route, index)
        if free.way_out.edge in route[index:last]:  # It arrives before the end of its route.
            last = route.index(free.way_out.edge, index)
        in_junction = self._vehicle.getRoadID(name).startswith(":")
        first = min(last, index + 1) if in_junction else index
        key = (free, (route[first], group), target)
        if key not in self._paths:
            self._paths[key] = _search(*key)
        if self._paths[key] and self._paths[key] != tuple(route[first : last + 1]):
            self._vehicle.setRoute(name, [*route[index:first], *self._paths[key], *route[last + 1 :]])
        if name not in self._paused and self._vehicle.getParameter(name, "has.rerouting.device") == "true":
            self._paused[name] = self._vehicle.getParameter(name, REROUTING)
            self._vehicle.setParameter(name, REROUTING, "0")

    def release(self, name: str) -> None:
        if name in self._paused:
            self._vehicle.setParameter(name, REROUTING, self._paused.pop(name))

    def forget(self, name: str) -> None:
        self._paused.pop(name, None)


def _search(free: Freedom, start: State, target: Group) -> tuple[str, ...]:
    """Dijkstra's search over edges and groups, where the other group is costly. Empty if there is no way."""
    spans = free.corridor.spans
    queue: list[tuple[float, State, tuple[str, ...]]] = [(0.0, start, (start[0],))]
    done = set()
    while queue:
        cost, state, path = heapq.heappop(queue)
        if state[0] == free.way_out.edge and state[1] in free.exit_groups:
            return path
        if state not in done:
            done.add(state)
            for edge, group in _moves(free, state):
                length = max(spans[edge][1] - spans[state[0]][1], 1.0)
                step = length * (1.0 if group is target else OTHER_GROUP_COST)
                heapq.heappush(queue, (cost + step, (edge, group), path if edge == state[0] else (*path, edge)))
    return ()


def _moves(free: Freedom, state: State) -> Iterator[State]:
    """Lane changes and connections that keep the exit within reach, with ease if that can still be done."""

    def group_of(way: Way) -> Group | None:
        place = free.corridor.lanes.get(way.lane)
        return place.group if place else None

    own = [way for way in free.ways.by_edge[state[0]] if group_of(way) is state[1]]
    reach = free.with_ease if any(free.with_ease.has(way.lane) for way in own) else free.at_all
    for way in own:
        for other in (*way.beside.values(), *way.onward):
            if (group := group_of(other)) is not None and reach.has(other.lane):
                yield other.edge, group
