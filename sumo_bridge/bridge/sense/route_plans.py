"""Route plans: a vehicle's exit, and the role that this gives it at each interface. Similar vehicles share a plan."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache

from sumo_bridge.road.corridor.model import BOUND_GP, CHOOSING, INELIGIBLE, Group, Role
from sumo_bridge.road.corridor.reach import ANY_OPENING, LaneChangeRoom, LaneGraph, Reachability
from sumo_bridge.road.corridor.roles import BOUND_FOR, Arrival, Exit, RouteOptions, find_exit, last_on_corridor
from sumo_bridge.simulation.live_sumo.live_road import LiveRoad

SEARCHED_UPSTREAM = 2000.0  # m before an interface. No driver is instructed earlier than this.
EDGES_THAT_MATTER = 6  # Counted from a route's last edge on the corridor. Later edges do not affect the lane there.
ROUTES_KEPT = 1000  # The size of the cache of plans by route. In a city, few vehicles share a route.
# A requested lane change takes a second or two if there is a gap.
HURRIED = LaneChangeRoom(wanted=40.0, least=30.0)


@dataclass(frozen=True, slots=True, eq=False)
class RoutePlan:
    """Each plan exists only once, so plans are compared by identity. That makes them fast keys of a cache."""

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
        self._plan_with = cache(self._new_plan)
        self.forget_road()

    def forget_road(self) -> None:
        """Start with empty caches. Others call the cached methods, under these names."""
        self.for_route = lru_cache(ROUTES_KEPT)(self._for_route)
        self.route_options = cache(self._route_options)
        self.role = cache(self._role)
        self.crossing = cache(self._crossing)
        self.must_leave = cache(self._must_leave)
        self.leaves_before = cache(self._leaves_before)
        self._exit = cache(self._find_exit)
        self._lane_graph = cache(self._new_lane_graph)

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
        last = last_on_corridor(self._road.layout.corridors[corridor], route, 0)
        last_edges = tuple(route[last : last + EDGES_THAT_MATTER])
        exit_point = self._exit(corridor, last_edges, vehicle_class or "passenger", arrival)
        return self._plan_with(corridor, exit_point, vehicle_class, finds_own_way, leaving)

    def _new_plan(
        self, corridor: int, exit_point: Exit, vehicle_class: str | None, finds_own_way: bool, leaving: bool
    ) -> RoutePlan:
        plan = RoutePlan(len(self.by_number), corridor, exit_point, vehicle_class, finds_own_way, leaving)
        self.by_number.append(plan)
        return plan

    def _find_exit(self, corridor: int, last_edges: Sequence[str], vehicle_class: str, arrival: Arrival) -> Exit:
        return find_exit(self._road.network, self._road.layout.corridors[corridor], last_edges, vehicle_class, arrival)

    def _new_lane_graph(self, corridor: int, vehicle_class: str) -> LaneGraph:
        return LaneGraph(self._road.network, self._road.layout.corridors[corridor], vehicle_class)

    def _route_options(self, plan: RoutePlan) -> RouteOptions:
        """The lanes from which the vehicle still reaches its exit."""
        vehicle_class = plan.vehicle_class
        assert vehicle_class is not None
        corridor = self._road.layout.corridors[plan.corridor]
        graph = self._lane_graph(plan.corridor, vehicle_class)
        margin = self._margin if plan.finds_own_way else None
        return RouteOptions(corridor, graph, vehicle_class, plan.exit_point, margin)

    def _role(self, plan: RoutePlan, interface: int, lane: str | None = None) -> Role:
        """The vehicle's role. If closed lines or lanes block a crossing from `lane`, it is bound for its own group."""
        layout = self._road.layout
        corridor, place = layout.interfaces[interface]
        if plan.vehicle_class is None or corridor != plan.corridor:
            return INELIGIBLE
        if lane is None:
            role = self.route_options(plan).role(place)
            return BOUND_GP if plan.leaving and role is CHOOSING else role

        role = self.role(plan, interface)
        if role is INELIGIBLE or place.by_route:
            return role
        group = layout.corridors[corridor].lanes[lane].input_group
        staying = BOUND_FOR[group]
        if role is staying or self.crossing(plan, interface, group.other, ANY_OPENING).has(lane):
            return role
        return staying

    def _crossing(self, plan: RoutePlan, interface: int, target: Group, room: LaneChangeRoom = HURRIED) -> Reachability:
        """The places from which the vehicle can reach `target` by the interface's end, and still reach its exit."""
        options = self.route_options(plan)
        _, place = self._road.layout.interfaces[interface]
        comfortable_lanes = options.lanes_after(place, target, options.comfortably)
        goal = comfortable_lanes or options.lanes_after(place, target, options.at_any_cost)
        within = options.at_any_cost if plan.finds_own_way else None
        return Reachability(options.ways, goal, room, within, since=place.start - SEARCHED_UPSTREAM)

    def _must_leave(self, plan: RoutePlan) -> bool:
        """Whether the vehicle is bound for the GP lanes at any interface."""
        interfaces = range(len(self._road.layout.interfaces))
        return any(self.role(plan, interface) is BOUND_GP for interface in interfaces)

    def _leaves_before(self, plan: RoutePlan, interface: int) -> bool:
        """Whether the vehicle leaves the corridor before the interface's node."""
        layout = self._road.layout
        corridor, place = layout.interfaces[interface]
        boundary = layout.corridors[corridor].boundary_at(plan.exit_point.position)
        return 0 < boundary <= place.first_cell
