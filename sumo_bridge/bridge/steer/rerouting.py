"""Steering where the managed lane is a separate carriageway, and crossing is a change of route."""

import heapq
from collections.abc import Iterator
from contextlib import suppress
from functools import cache

from sumo_bridge.bridge.sense.route_plans import RoutePlan
from sumo_bridge.bridge.sense.traffic_state import TrafficState
from sumo_bridge.readers.sumo_files.network import is_internal
from sumo_bridge.road.corridor.model import Group
from sumo_bridge.road.corridor.reach import GraphLane
from sumo_bridge.road.corridor.roles import RouteOptions, last_on_corridor
from sumo_bridge.simulation.live_sumo.connection import SumoConnection

OTHER_GROUP_COST = 100.0  # The cost of a metre outside the target group. It keeps routes in that group where possible.
REROUTING = "device.rerouting.period"
RouteState = tuple[str, Group]  # edge, lane group


class Rerouting:
    def __init__(self, connection: SumoConnection, state: TrafficState) -> None:
        self._vehicle = connection.vehicle
        self._errors = connection.errors
        self._state = state
        self._path = cache(_search)
        self._paused: dict[str, str] = {}
        self._own_routes: dict[str, tuple[str, ...]] = {}  # The routes before the first change by steering.

    def __contains__(self, name: str) -> bool:
        return name in self._paused or name in self._own_routes

    def send(self, name: str, plan: RoutePlan, group: Group, target: Group) -> None:
        """Route a vehicle into `target` at the first chance, and back in time for its exit."""
        vehicle = self._vehicle
        options = self._state.plans.route_options(plan)
        # A new route cancels arrivalEdge, so it must end there.
        route, _ = self._state.fleet.arrivals.ending(name, vehicle.getRoute(name), vehicle.getRouteIndex(name))
        last = last_on_corridor(options.corridor, route, 0)
        first = min(last, 1) if self._is_in_junction(name) else 0
        path = self._path(options, (route[first], group), target)
        if path and path != route[first : last + 1]:
            self._own_routes.setdefault(name, route)
            vehicle.setRoute(name, [*route[:first], *path, *route[last + 1 :]])
        # SUMO's rerouting device would undo the choice, so it pauses until the driver has passed the interface.
        if name not in self._paused and vehicle.getParameter(name, "has.rerouting.device") == "true":
            self._paused[name] = vehicle.getParameter(name, REROUTING)
            vehicle.setParameter(name, REROUTING, "0")

    def repair(self, name: str) -> None:
        """If the route set by steering is no longer valid, restore the original route or find any open one."""
        vehicle = self._vehicle
        if name not in self._own_routes or vehicle.isRouteValid(name):
            return
        own_route = self._own_routes[name]
        route = vehicle.getRoute(name)[vehicle.getRouteIndex(name) :]
        committed = route[:2] if self._is_in_junction(name) else route[:1]
        with suppress(*self._errors):  # If no route is open, the vehicle waits like any other.
            if committed[-1] in own_route and own_route[-1] == route[-1]:
                rest = own_route[own_route.index(committed[-1]) + 1 :]
                vehicle.setRoute(name, [*committed, *rest])
            else:
                vehicle.rerouteTraveltime(name)

    def _is_in_junction(self, name: str) -> bool:
        """A vehicle there can no longer avoid the next edge of its route."""
        return is_internal(self._vehicle.getRoadID(name))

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
        edge, group = state
        if edge == options.exit_point.edge and group in options.exit_groups:
            return path
        if state in done:
            continue
        done.add(state)
        for next_edge, next_group in _moves(options, state):
            length = max(spans[next_edge][1] - spans[edge][1], 1.0)
            step = length if next_group is target else length * OTHER_GROUP_COST
            next_path = path if next_edge == edge else (*path, next_edge)
            heapq.heappush(queue, (cost + step, (next_edge, next_group), next_path))
    return ()


def _moves(options: RouteOptions, state: RouteState) -> Iterator[RouteState]:
    """The lane changes and connections that keep the exit reachable, and comfortably so if that is still possible."""

    def group_of(lane: GraphLane) -> Group | None:
        place = options.corridor.lanes.get(lane.lane)
        return place.group if place else None

    edge, group = state
    group_lanes = [lane for lane in options.ways.by_edge[edge] if group_of(lane) is group]
    is_comfortable = any(options.comfortably.has(lane.lane) for lane in group_lanes)
    reach = options.comfortably if is_comfortable else options.at_any_cost
    for lane in group_lanes:
        for next_lane in (*lane.beside.values(), *lane.onward):
            next_group = group_of(next_lane)
            if next_group is not None and reach.has(next_lane.lane):
                yield next_lane.edge, next_group
