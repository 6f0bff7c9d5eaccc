"""Steering where the managed lane is a separate carriageway, and crossing is a change of route."""

import heapq
from collections.abc import Iterator

from sumo_bridge.corridor.model import GP, MANAGED, Corridor, Layout
from sumo_bridge.corridor.roles import last_on_corridor
from sumo_bridge.micro.connection import Connection
from sumo_bridge.micro.sense.plans import Plan
from sumo_bridge.sumo_files.network import Network

OTHER_GROUP_COST = 100.0
REROUTING = "device.rerouting.period"
State = tuple[str, int]  # edge, lane group


class Detours:
    def __init__(self, connection: Connection, network: Network, layout: Layout) -> None:
        self._vehicle, self._network, self._layout = connection.api.vehicle, network, layout
        self._paths: dict[tuple[int, State, int, int], tuple[str, ...]] = {}
        self._paused: dict[str, str] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._paused

    def send(self, name: str, corridor: int, group: int, target: int, plan: Plan) -> None:
        """Route a vehicle into `target` at the first chance, and back in time for its exit."""
        route, index = self._vehicle.getRoute(name), self._vehicle.getRouteIndex(name)
        last = last_on_corridor(self._layout.corridors[corridor], route, index)
        # In a junction, the next edge is already taken.
        first = min(last, index + self._vehicle.getRoadID(name).startswith(":"))
        key = (corridor, (route[first], group), target, plan.number)
        if key not in self._paths:
            self._paths[key] = self._search(self._layout.corridors[corridor], key[1], target, plan)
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

    def _search(self, corridor: Corridor, start: State, target: int, plan: Plan) -> tuple[str, ...]:
        """Dijkstra's search over edges and groups, where the other group is costly. Empty if there is no way."""
        queue: list[tuple[float, State, tuple[str, ...]]] = [(0.0, start, (start[0],))]
        done = set()
        while queue:
            cost, state, path = heapq.heappop(queue)
            if state[0] == plan.last_edge and state[1] in plan.way_out.groups:
                return path
            if state not in done:
                done.add(state)
                for edge, group in self._moves(corridor, state, plan.vehicle_class):
                    length = corridor.spans[edge][1] - corridor.spans[state[0]][1]
                    step = max(length, 1.0) * (1.0 if group == target else OTHER_GROUP_COST)
                    heapq.heappush(queue, (cost + step, (edge, group), path if edge == state[0] else (*path, edge)))
        return ()

    def _moves(self, corridor: Corridor, state: State, vehicle_class: str) -> Iterator[State]:
        edge, group = self._network.edges[state[0]], state[1]
        for interface in corridor.interfaces:
            if edge.id in interface.edges and vehicle_class in (interface.enter if group == GP else interface.leave):
                groups = {corridor.lanes[lane.id].group for lane in edge.lanes if lane.id in corridor.lanes}
                if groups == {GP, MANAGED}:
                    yield edge.id, 1 - group
        for following, links in edge.outgoing.items():
            for link in links:
                source, target = edge.lanes[link.from_lane], self._network.edges[following].lanes[link.to_lane]
                ends = corridor.lanes.get(source.id), corridor.lanes.get(target.id)
                if ends[0] and ends[1] and ends[0].group == group and vehicle_class in target.allowed:
                    yield following, ends[1].group
