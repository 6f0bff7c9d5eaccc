"""Steering where the managed lane is a separate carriageway, and crossing is a change of route."""

import heapq
from collections.abc import Iterator
from contextlib import suppress

from sumo_bridge.corridor.model import Group
from sumo_bridge.corridor.reach import GraphLane
from sumo_bridge.corridor.roles import RouteOptions, last_on_corridor
from sumo_bridge.live_sumo.connection import SumoConnection
from sumo_bridge.micro.sense.route_plans import RoutePlan
from sumo_bridge.micro.sense.traffic_state import TrafficState

OTHER_GROUP_COST = 100.0  # The cost of a metre outside the target group. It keeps routes in that group where possible.
REROUTING = "device.rerouting.period"
RouteState = tuple[str, Group]  # edge, lane group


class Rerouting:
    def __init__(self, connection: SumoConnection, state: TrafficState) -> None:
        self._vehicle = connection.api.vehicle
        self._errors = connection.errors
        self._state = state
        self._paths: dict[tuple[RouteOptions, RouteState, Group], tuple[str, ...]] = {}
        self._paused: dict[str, str] = {}
        self._own_routes: dict[str, tuple[str, ...]] = {}  # The routes before the first change by steering.

    def __contains__(self, name: str) -> bool:
        return name in self._paused or name in self._own_routes

    def send(self, name: str, plan: RoutePlan, group: Group, target: Group) -> None:
        """Route a vehicle into `target` at the first chance, and back in time for its exit."""
        options = self._state.plans.route_options(plan)
        # A new route cancels arrivalEdge, so it must end there.
        route, _ = self._state.fleet.arrivals.ending(
            name, self._vehicle.getRoute(name), self._vehicle.getRouteIndex(name)
        )
        last = last_on_corridor(options.corridor, route, 0)
        first = min(last, 1) if self._vehicle.getRoadID(name).startswith(":") else 0
        key = (options, (route[first], group), target)
        if key not in self._paths:
            self._paths[key] = _search(*key)
        if self._paths[key] and self._paths[key] != tuple(route[first : last + 1]):
            self._own_routes.setdefault(name, tuple(route))
            self._vehicle.setRoute(name, [*route[:first], *self._paths[key], *route[last + 1 :]])
        if name not in self._paused and self._vehicle.getParameter(name, "has.rerouting.device") == "true":
            self._paused[name] = self._vehicle.getParameter(name, REROUTING)
            self._vehicle.setParameter(name, REROUTING, "0")

    def repair(self, name: str) -> None:
        """If the route set by steering is no longer valid, restore the original route or find any open one."""
        if name not in self._own_routes or self._vehicle.isRouteValid(name):
            return
        own_route = self._own_routes[name]
        route = self._vehicle.getRoute(name)
        index = self._vehicle.getRouteIndex(name)
        committed = list(route[index : index + 1 + self._vehicle.getRoadID(name).startswith(":")])
        with suppress(*self._errors):  # If no route is open, the vehicle waits like any other.
            if committed[-1] in own_route and own_route[-1] == route[-1]:
                self._vehicle.setRoute(name, [*committed, *own_route[own_route.index(committed[-1]) + 1 :]])
            else:
                self._vehicle.rerouteTraveltime(name)

    def release(self, name: str) -> None:
        if name in self._paused:
            self._vehicle.setParameter(name, REROUTING, self._paused.pop(name))

    def forget(self, name: str) -> None:
        self._paused.pop(name, None)
        self._own_routes.pop(name, None)


def _search(options: RouteOptions, start: RouteState, target: Group) -> tuple[str, ...]:
    """Dijkstra's search over edges and lane groups, with a high cost outside `target`. Empty if there is no path."""
    spans = options.corridor.spans
    queue: list[tuple[float, RouteState, tuple[str, ...]]] = [(0.0, start, (start[0],))]
    done = set()
    while queue:
        cost, state, path = heapq.heappop(queue)
        if state[0] == options.exit_point.edge and state[1] in options.exit_groups:
            return path
        if state not in done:
            done.add(state)
            for edge, group in _moves(options, state):
                length = max(spans[edge][1] - spans[state[0]][1], 1.0)
                step = length * (1.0 if group is target else OTHER_GROUP_COST)
                heapq.heappush(queue, (cost + step, (edge, group), path if edge == state[0] else (*path, edge)))
    return ()


def _moves(options: RouteOptions, state: RouteState) -> Iterator[RouteState]:
    """The lane changes and connections that keep the exit reachable, and comfortably so if that is still possible."""

    def group_of(lane: GraphLane) -> Group | None:
        place = options.corridor.lanes.get(lane.lane)
        return place.group if place else None

    group_lanes = [lane for lane in options.ways.by_edge[state[0]] if group_of(lane) is state[1]]
    reach = (
        options.comfortably if any(options.comfortably.has(lane.lane) for lane in group_lanes) else options.at_any_cost
    )
    for lane in group_lanes:
        for other in (*lane.beside.values(), *lane.onward):
            if (group := group_of(other)) is not None and reach.has(other.lane):
                yield other.edge, group
