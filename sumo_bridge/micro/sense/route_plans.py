"""Route plans: a vehicle's exit, and the role that this gives it at each interface. Similar vehicles share a plan."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from sumo_bridge.corridor.model import BOUND_GP, CHOOSING, INELIGIBLE, Group, Role
from sumo_bridge.corridor.reach import ANY_OPENING, LaneChangeRoom, LaneGraph, Reachability
from sumo_bridge.corridor.roles import BOUND_FOR, Arrival, Exit, RouteOptions, find_exit, last_on_corridor
from sumo_bridge.live_sumo.live_road import LiveRoad

SEARCHED_UPSTREAM = 2000.0  # m before an interface. No driver is instructed earlier than this.
EDGES_THAT_MATTER = 6  # Counted from a route's last edge on the corridor. Later edges do not affect the lane there.
ROUTES_KEPT = 1000  # The size of the cache of plans by route. In a city, few vehicles share a route.
# A requested lane change takes a second or two if there is a gap.
HURRIED = LaneChangeRoom(wanted=40.0, least=30.0)


class RoutePlan(NamedTuple):
    number: int
    corridor: int
    exit_point: Exit
    vehicle_class: str | None  # None for vehicles that are never steered.
    finds_own_way: bool  # The driver changes lanes for the route without a request.
    leaving: bool  # The vehicle is bound for the GP lanes wherever it would otherwise choose.


class RoutePlans:
    """Computes and caches plans, roles and reachability. The results are valid until the road changes."""

    def __init__(self, road: LiveRoad, margin: float) -> None:
        self._road = road
        self._margin = margin
        self.by_route = any(interface.by_route for _, interface in road.layout.interfaces)
        self.by_number: list[RoutePlan] = []
        self._numbers: dict[tuple[object, ...], int] = {}
        self.forget_road()

    def forget_road(self) -> None:
        self._lane_graphs: dict[tuple[int, str], LaneGraph] = {}
        self._exits: dict[tuple[object, ...], Exit] = {}
        self._route_options: dict[int, RouteOptions] = {}
        self._roles: dict[tuple[int, int, str | None], Role] = {}
        self._must_leave: dict[int, bool] = {}
        self._leaves_before: dict[tuple[int, int], bool] = {}
        self._crossings: dict[tuple[int, int, Group, LaneChangeRoom], Reachability] = {}
        self.for_route = lru_cache(ROUTES_KEPT)(self._for_route)

    def _for_route(
        self,
        corridor: int,
        route: Sequence[str],
        vehicle_class: str | None,
        arrival: Arrival,
        finds_own_way: bool = True,
        leaving: bool = False,
    ) -> RoutePlan:
        """`route` is what the vehicle still has to drive."""
        on_corridor = self._road.layout.corridors[corridor]
        last = last_on_corridor(on_corridor, route, 0)
        ending = (corridor, tuple(route[last : last + EDGES_THAT_MATTER]), vehicle_class, arrival)
        if ending not in self._exits:
            self._exits[ending] = find_exit(
                self._road.network, on_corridor, ending[1], vehicle_class or "passenger", arrival
            )
        facts = (corridor, self._exits[ending], vehicle_class, finds_own_way, leaving)
        if facts not in self._numbers:
            self._numbers[facts] = len(self.by_number)
            self.by_number.append(RoutePlan(len(self.by_number), *facts))
        return self.by_number[self._numbers[facts]]

    def route_options(self, plan: RoutePlan) -> RouteOptions:
        if plan.number not in self._route_options:
            assert plan.vehicle_class is not None
            corridor, key = self._road.layout.corridors[plan.corridor], (plan.corridor, plan.vehicle_class)
            if key not in self._lane_graphs:
                self._lane_graphs[key] = LaneGraph(self._road.network, corridor, plan.vehicle_class)
            margin = self._margin if plan.finds_own_way else None
            self._route_options[plan.number] = RouteOptions(
                corridor, self._lane_graphs[key], plan.vehicle_class, plan.exit_point, margin
            )
        return self._route_options[plan.number]

    def role(self, plan: RoutePlan, interface: int, lane: str | None = None) -> Role:
        """The vehicle's role. If closed lines or lanes block a crossing from `lane`, it is bound for its own group."""
        key = (plan.number, interface, lane)
        if key not in self._roles:
            self._roles[key] = self._role(plan, interface) if lane is None else self._role_from(plan, interface, lane)
        return self._roles[key]

    def crossing(self, plan: RoutePlan, interface: int, target: Group, room: LaneChangeRoom = HURRIED) -> Reachability:
        """The places from which the vehicle can reach `target` by the interface's end, and still reach its exit."""
        key = (plan.number, interface, target, room)
        if key not in self._crossings:
            options, (_, place) = self.route_options(plan), self._road.layout.interfaces[interface]
            safe = (
                options.comfortably if options.lanes_after(place, target, options.comfortably) else options.at_any_cost
            )
            goal = options.lanes_after(place, target, safe)
            within = options.at_any_cost if plan.finds_own_way else None
            self._crossings[key] = Reachability(options.ways, goal, room, within, since=place.start - SEARCHED_UPSTREAM)
        return self._crossings[key]

    def must_leave(self, plan: RoutePlan) -> bool:
        """Whether the vehicle is bound for the GP lanes at any interface."""
        if plan.number not in self._must_leave:
            roles = (self.role(plan, interface) for interface in range(len(self._road.layout.interfaces)))
            self._must_leave[plan.number] = BOUND_GP in roles
        return self._must_leave[plan.number]

    def leaves_before(self, plan: RoutePlan, interface: int) -> bool:
        """Whether the vehicle leaves the corridor before the interface's node."""
        key = (plan.number, interface)
        if key not in self._leaves_before:
            k, place = self._road.layout.interfaces[interface]
            boundary = self._road.layout.corridors[k].boundary_at(plan.exit_point.position)
            self._leaves_before[key] = 0 < boundary <= place.first_cell
        return self._leaves_before[key]

    def _role(self, plan: RoutePlan, interface: int) -> Role:
        corridor, place = self._road.layout.interfaces[interface]
        if plan.vehicle_class is None or corridor != plan.corridor:
            return INELIGIBLE
        role = self.route_options(plan).role(place)
        return BOUND_GP if plan.leaving and role is CHOOSING else role

    def _role_from(self, plan: RoutePlan, interface: int, lane: str) -> Role:
        role, (k, place) = self.role(plan, interface), self._road.layout.interfaces[interface]
        if role is INELIGIBLE or place.by_route:
            return role
        here = self._road.layout.corridors[k].lanes[lane]
        if role is BOUND_FOR[here.input_group] or self.crossing(
            plan, interface, here.input_group.other, ANY_OPENING
        ).has(lane):
            return role
        return BOUND_FOR[here.input_group]
