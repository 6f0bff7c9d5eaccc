"""The CTM's commodities, the parts of each journey that lie on a corridor, and the road's states during a run.

A commodity is the vehicles that have the same exit and the same rights in the managed lane. So every exit takes exactly
the scenario's share of traffic, and exiting vehicles leave the managed lane where they do in SUMO.
"""

import math
from bisect import bisect
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache
from itertools import compress
from typing import NamedTuple

import numpy as np

from sumo_bridge.common.files import Attributes
from sumo_bridge.ctm.demand.inputs import check_changes
from sumo_bridge.ctm.demand.itinerary import Itinerary
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.readers.sumo_files.demand import number_in, shared_type
from sumo_bridge.readers.sumo_files.network import CAR_CLASSES, Network
from sumo_bridge.readers.sumo_files.vehicles import Journey, Route, Vehicles
from sumo_bridge.results.columns import or_else, ratio
from sumo_bridge.road.corridor.detect.cells import usual_class
from sumo_bridge.road.corridor.detect.groups import lanes_through
from sumo_bridge.road.corridor.detect.layout import redetect, with_limits
from sumo_bridge.road.corridor.model import GP, INELIGIBLE, MANAGED, Corridor, Group, Layout
from sumo_bridge.road.corridor.reach import LaneGraph
from sumo_bridge.road.corridor.roles import Arrival, Exit, RouteOptions, find_exit, last_on_corridor
from sumo_bridge.road.policy.occupancy import Departure, KnownPersons, Occupancies, OccupancyClass
from sumo_bridge.road.policy.opening import find_opening, general_classes
from sumo_bridge.road.policy.rules import AreOpen, Policies
from sumo_bridge.road.policy.vehicle_groups import Right, VehicleGroup, is_eligible_on_route, right_to_lane
from sumo_bridge.simulation.live_sumo.road_changes import RoadChange
from sumo_bridge.simulation.scenario.scenario import Scenario

LAST_SWITCH = 43_200.0  # s. The policy's operating hours are applied until this long after the last departure.
Permissions = tuple[tuple[str, str], ...]  # (lane, allowed classes) for each changed lane. Speed signs add none.
# A bus with n riders is the share n / FULL_LOAD of a bus with this many. So buses need no commodity for each load.
FULL_LOAD = 10_000
NO_CELLS = range(0)


class Stage(NamedTuple):
    first_period: int
    network: Network
    layout: Layout
    permissions: Permissions
    are_open: AreOpen


def stages_of(scenario: Scenario, timeline: list[RoadChange], last_departure: float) -> list[Stage]:
    policies = Policies(scenario.settings, scenario.layout)
    by_period = _by_period(scenario, timeline, policies, last_departure + LAST_SWITCH)
    check_changes(scenario, len(by_period))
    openings = [find_opening(scenario.network, corridor) for corridor in scenario.layout.corridors]
    by_permissions: dict[Permissions, Layout] = {(): scenario.layout}
    stages = []
    for first, (lanes, are_open) in by_period.items():
        network = scenario.network.changed(lanes)
        permissions = tuple(sorted((lane, now["allow"]) for lane, now in lanes.items() if "allow" in now))
        if permissions not in by_permissions:
            by_permissions[permissions] = _redetected(scenario, network)
        layout = with_limits(by_permissions[permissions], network) if lanes else scenario.layout
        for opening in compress(openings, are_open):
            network = network.changed(opening.applied_to(network))
        stages.append(Stage(first, network, layout, permissions, are_open))
    return stages


def _by_period(
    scenario: Scenario, timeline: list[RoadChange], policies: Policies, end: float
) -> dict[int, tuple[dict[str, Attributes], AreOpen]]:
    """By first period: the changed lanes, and which managed lanes are open to all.

    A period uses the state of the road at its midpoint.
    """
    begin = timeline[0].time
    period = scenario.settings.control.period_s
    times = [change.time for change in timeline]
    switches = [time for policy in policies for time in policy.switches(begin, end)]
    states = {}
    for time in sorted({*times, *switches}):
        first_period = max(0, math.ceil((time - begin) / period - 0.5))
        last_change = timeline[bisect(times, time) - 1]
        states[first_period] = last_change.lanes, policies.are_open(time)
    return states


def _redetected(scenario: Scenario, network: Network) -> Layout:
    """The layout for a changed network. New interfaces are dropped, because the CTM's nodes are fixed."""
    changed = redetect(scenario.layout, network, scenario.settings.corridor)
    pairs = zip(scenario.layout.corridors, changed.corridors, strict=True)
    corridors = (replace(now, interfaces=now.interfaces[: len(before.interfaces)]) for before, now in pairs)
    return replace(changed, corridors=tuple(corridors))


def class_factor(stage: Stage, fleet: Mapping[str, float]) -> Array | float:
    """[cell, group]: the mean speed limit of the classes in `fleet`, divided by that of the group's usual class."""
    network = stage.network
    layout = stage.layout
    if not network.class_limits:
        return 1.0
    factors = np.ones((len(layout.cells), 2))
    for corridor, first in zip(layout.corridors, layout.first_cells, strict=True):
        for k, cell in enumerate(corridor.cells):
            edge = next(edge for edge in reversed(corridor.mainline) if corridor.spans[edge][0] <= cell.middle)
            for group in Group:
                factors[first + k, group] = _factor(stage, edge, group, fleet)
    return factors


def _factor(stage: Stage, edge: str, group: Group, fleet: Mapping[str, float]) -> float:
    """The class factor on one edge. It uses the harmonic mean of the limits, which gives the mean travel time."""
    eligible = stage.layout.eligible_classes
    lane = stage.network.edges[edge].lanes[0]
    there = {name: count for name, count in fleet.items() if group is not MANAGED or name in eligible}
    usual = usual_class(eligible, group)
    limits = {name: stage.network.speed_limit(edge, lane, name) for name in (*there, usual)}
    if not any(there.values()) or not all(limits.values()):
        return 1.0
    pace = sum(count / limits[name] for name, count in there.items()) / sum(there.values())
    return 1 / (pace * limits[usual])


class CorridorVisit(NamedTuple):
    """One part of a journey that lies on a corridor. Cells are numbered across the whole layout."""

    after: float  # Time since departure, at free flow.
    cell: int
    groups: tuple[Group, ...]  # The lane groups by which the vehicle can enter.
    lanes: int  # The on-ramp's lanes; 0 if the vehicle enters on the mainline.
    commodity: int
    share: float  # Of the journey's vehicles. Violators have a visit of their own.


class Traveller(NamedTuple):
    """Who makes a journey."""

    vehicle_class: str
    occupancy: OccupancyClass
    eligible_on: frozenset[int]  # The indices of corridors.


class CommodityRoles(NamedTuple):
    """What a commodity may do in one state of the road."""

    by_interface: tuple[int, ...]  # Its role at each interface of its corridor.
    managed_cells: frozenset[int]
    is_barred: bool = False  # Its vehicles in the managed lane leave at the next egress.


class Commodity(NamedTuple):
    """Vehicles that the CTM need not tell apart."""

    last_cell: int
    occupancy: OccupancyClass
    toll_share: float  # The share of the toll that they pay; 0 if they cannot buy access to the lane.
    has_paid: bool
    roles: tuple[CommodityRoles, ...]  # By state of the road.
    ridden_cells: range = NO_CELLS  # Where its vehicles carry FULL_LOAD riders.

    @property
    def occupancy_with_riders(self) -> OccupancyClass:
        return self.occupancy._replace(mean_persons=self.occupancy.mean_persons + FULL_LOAD)


class TollPayers(NamedTuple):
    """Vehicles that may pay a toll to use the lane. Paying moves them from commodity `unpaid` to `paid`."""

    corridor: int
    unpaid: int
    paid: int
    last_cell: int
    toll_share: float


class Commodities:
    def __init__(self, scenario: Scenario, states: list[Stage]) -> None:
        """`states` has one stage for each distinct state of the lane permissions."""
        self._network = scenario.network
        self._layout = scenario.layout
        self._states = states
        self._margin = scenario.settings.corridor.exit_margin_m
        corridors = self._layout.corridors
        self._corridor_of = {edge: k for k, corridor in enumerate(corridors) for edge in corridor.spans}
        self._commodities: list[dict[Commodity, int]] = [{} for _ in corridors]
        self._policies = Policies(scenario.settings, self._layout)
        self._occupancies = Occupancies(scenario.settings, scenario.types)
        self._violating = [0.0] * len(corridors)  # The share of the cars without a right that violate.
        self._general_classes = [general_classes(self._network, corridor) for corridor in corridors]
        self._route_roles = scenario.route_roles
        self._commodity = cache(self._new_commodity)
        self._lane_graph = cache(self._new_lane_graph)
        self.customers: dict[tuple[int, int], TollPayers] = {}  # By corridor and unpaid commodity.

    @property
    def width(self) -> int:
        return max(map(len, self._commodities))

    def travellers(
        self, vehicles: Vehicles, journey: Journey, departure: Departure = Departure.DURING
    ) -> Iterator[tuple[Traveller, float]]:
        """The vehicles that make a journey, divided by who is in them. Each part has its share."""
        vehicle_type = journey.vehicle_type
        # An unlisted type is one of SUMO's built-in types that are not cars.
        vehicle_class = vehicles.classes.get(vehicle_type) or vehicles.classes.get(shared_type(vehicle_type), "bicycle")
        stretches = list(self._stretches(journey.route))
        eligible_on = self._layout.eligible_on(vehicle_type, vehicle_class)
        is_eligible = is_eligible_on_route(eligible_on, {k for k, _, _ in stretches})
        type_occupancy = self._occupancies.of_type(vehicle_type, vehicle_class)
        known = None if journey.person_number is None else KnownPersons(journey.person_number)
        if known and type_occupancy.vehicle_class in CAR_CLASSES:  # Only a car's riders matter.
            entry = min((first for _, first, _ in stretches), default=0)
            known = known._replace(riders=sum(ride.first_edge <= entry <= ride.last_edge for ride in journey.rides))
        for occupancy, share in self._occupancies.shares(type_occupancy, is_eligible, known).items():
            yield Traveller(vehicle_class, occupancy._replace(departure=departure), eligible_on), share

    def set_violators(self, vehicles: Vehicles) -> None:
        """A policy gives the violators' share of the lane's users. Find their share of the cars that may not use it."""
        per_user = np.array([policy.violators_per_user for policy in self._policies])
        if not per_user.any():
            return
        entitled, cars = np.zeros((2, len(per_user)))
        for journey, times in vehicles.departures.items():
            for traveller, share in self.travellers(vehicles, journey):
                count = share * len(times)
                for k, _, _ in self._stretches(journey.route):
                    group = self._group_of(traveller, k)
                    if group.is_entitled:
                        entitled[k] += count
                    if group.may_violate:
                        cars[k] += count
        self._violating = np.minimum(1.0, or_else(ratio(per_user * entitled, cars))).tolist()

    def _group_of(self, traveller: Traveller, k: int) -> VehicleGroup:
        vehicle_class, occupancy, eligible_on = traveller
        return self._policies[k].group(vehicle_class, occupancy, k in eligible_on)

    def _subgroups(self, traveller: Traveller, k: int) -> list[tuple[VehicleGroup, float]]:
        """Those who keep the rule of corridor k, and the violators. Each part has its share."""
        group = self._group_of(traveller, k)
        violating = self._violating[k] if group.may_violate else 0.0
        subgroups = (group, 1 - violating), (group.as_violator(), violating)
        return [(subgroup, share) for subgroup, share in subgroups if share]

    def follow(
        self, journey: Journey, traveller: Traveller, itinerary: Itinerary
    ) -> tuple[list[CorridorVisit], set[int]]:
        """A journey's visits to the corridors, and the indices of the edges that they cover."""
        route = journey.route
        arrival = Arrival.declared(dict(journey.ends))
        visits = []
        on_corridors = set[int]()
        for k, first, last in self._stretches(route):
            corridor = self._layout.corridors[k]
            exit_point = find_exit(self._network, corridor, route[last:], traveller.vehicle_class, arrival)
            first_cell = self._first_cell(corridor, journey, first)
            if corridor.boundary_at(exit_point.position) <= first_cell:
                continue
            on_corridors.update(range(first, last + 1))
            stopped = sum(stop.planned.seconds for stop in journey.stops if stop.edge in route[:first])
            after = itinerary.time_before(first) + stopped
            cell = self._layout.first_cells[k] + first_cell
            reached_groups, lanes = self._entrance(corridor, route, first)
            ramp_lanes = lanes if first_cell else 0
            loads = _loads(corridor, journey, itinerary, first, last)
            can_pay_first = first == 0  # A vehicle that starts on the corridor can pay as it departs.
            for vehicle_group, share in self._subgroups(traveller, k):
                entering = self._commodity(k, exit_point, vehicle_group, has_paid=can_pay_first)
                groups = _entry_groups(corridor, first_cell, reached_groups, entering)
                for ridden_cells, part in loads.items():
                    number = self._register(k, exit_point, vehicle_group, ridden_cells)
                    visits.append(CorridorVisit(after, cell, groups, ramp_lanes, number, share * part))
        return visits, on_corridors

    def lane_group(self, journey: Journey) -> Group:
        """The group of the departure lane, for a journey that starts on a corridor."""
        corridor = self._layout.corridors[self._corridor_of[journey.route[0]]]
        lane_index = journey.lane if journey.lane.isdigit() else 0
        place = corridor.lanes.get(f"{journey.route[0]}_{lane_index}")
        return place.group if place else GP

    def tables(self, occupancy_classes: list[OccupancyClass]) -> tuple[Array, Array]:
        """Two arrays [cell, commodity]: whether it exits at the cell's end, and its index in `occupancy_classes`."""
        shape = len(self._layout.cells), self.width
        exits = np.zeros(shape, bool)
        occupancy = np.zeros(shape, np.int64)
        for k, first, commodity, number in self._numbered():
            cell_count = len(self._layout.corridors[k].cells)
            exits[first + commodity.last_cell, number] = True
            occupancy[first : first + cell_count, number] = occupancy_classes.index(commodity.occupancy)
            for cell in commodity.ridden_cells:
                occupancy[first + cell, number] = occupancy_classes.index(commodity.occupancy_with_riders)
        return exits, occupancy

    def occupancies_with_riders(self) -> list[OccupancyClass]:
        return [commodity.occupancy_with_riders for _, _, commodity, _ in self._numbered() if commodity.ridden_cells]

    def roles(self, state: int) -> tuple[Array, Array, Array]:
        """Three arrays by commodity: role by interface, managed lane usable by cell, and barred by interface."""
        layout = self._layout
        role = np.full((len(layout.interfaces), self.width), INELIGIBLE)
        may_be_managed = np.zeros((len(layout.cells), self.width), bool)
        barred = np.zeros(role.shape, bool)
        corridor_of_interface = np.array([k for k, _ in layout.interfaces])
        for k, first, commodity, number in self._numbered():
            interfaces = corridor_of_interface == k
            by_interface, managed_cells, is_barred = commodity.roles[state]
            role[interfaces, number] = by_interface
            barred[interfaces, number] = is_barred
            may_be_managed[[first + cell for cell in managed_cells], number] = True
        return role, may_be_managed, barred

    def _numbered(self) -> Iterator[tuple[int, int, Commodity, int]]:
        """For each commodity: the index of its corridor, that corridor's first cell, the commodity and its number."""
        for k, first in enumerate(self._layout.first_cells):
            for commodity, number in self._commodities[k].items():
                yield k, first, commodity, number

    def _stretches(self, route: Route) -> Iterator[tuple[int, int, int]]:
        """For each part of a route that is on a corridor: the index of that, and of the part's first and last edge."""
        last = -1
        for first, edge in enumerate(route):
            if first > last and edge in self._corridor_of:
                k = self._corridor_of[edge]
                last = last_on_corridor(self._layout.corridors[k], route, first)
                yield k, first, last

    def _first_cell(self, corridor: Corridor, journey: Journey, first: int) -> int:
        """The cell where the journey enters. A journey that starts on the corridor may start inside an edge."""
        edge = journey.route[first]
        position = number_in(dict(journey.ends), "departPos") if first == 0 else None
        start, end = corridor.spans[edge]
        return corridor.boundary_at(start + self._network.edges[edge].part_before(position or 0.0) * (end - start))

    def _register(self, k: int, exit_point: Exit, vehicle_group: VehicleGroup, ridden_cells: range) -> int:
        """The number of these vehicles' commodity. If they may pay a toll, those who have paid get one too."""

        def number_of(commodity: Commodity) -> int:
            numbers = self._commodities[k]
            return numbers.setdefault(commodity._replace(ridden_cells=ridden_cells), len(numbers))

        commodity = self._commodity(k, exit_point, vehicle_group, has_paid=False)
        unpaid = number_of(commodity)
        if commodity.toll_share:
            paid = number_of(self._commodity(k, exit_point, vehicle_group, has_paid=True))
            last_cell = self._layout.first_cells[k] + commodity.last_cell
            self.customers[k, unpaid] = TollPayers(k, unpaid, paid, last_cell, commodity.toll_share)
        return unpaid

    def _new_commodity(self, k: int, exit_point: Exit, vehicle_group: VehicleGroup, has_paid: bool) -> Commodity:
        last_cell = self._layout.corridors[k].boundary_at(exit_point.position) - 1
        states = range(len(self._states))
        roles = tuple(self._roles(state, k, exit_point, vehicle_group, has_paid, last_cell) for state in states)
        may_pay = right_to_lane(vehicle_group, self._general_classes[k], is_open=False) is Right.TOLL
        toll_share = vehicle_group.toll_share if may_pay else 0.0
        return Commodity(last_cell, vehicle_group.occupancy, toll_share, has_paid, roles)

    def _roles(
        self, state: int, k: int, exit_point: Exit, vehicle_group: VehicleGroup, has_paid: bool, last_cell: int
    ) -> CommodityRoles:
        stage = self._states[state]
        corridor = stage.layout.corridors[k]
        right = right_to_lane(vehicle_group, self._general_classes[k], stage.are_open[k])
        if right is Right.NONE:
            by_interface = (INELIGIBLE,) * len(corridor.interfaces)
            return CommodityRoles(by_interface, frozenset(), is_barred=not self._policies[k].is_plain)
        if right is Right.FREE:
            vehicle_class = vehicle_group.vehicle_class
        else:
            vehicle_class = vehicle_group.class_with_right(corridor)
        key = stage.permissions, stage.are_open, k, vehicle_class, exit_point
        if key not in self._route_roles:
            graph = self._lane_graph(state, k, vehicle_class)
            options = RouteOptions(corridor, graph, vehicle_class, exit_point, self._margin)
            managed_cells = frozenset(filter(options.may_be_managed, range(last_cell + 1)))
            self._route_roles[key] = CommodityRoles(tuple(map(options.role, corridor.interfaces)), managed_cells)
        roles: CommodityRoles = self._route_roles[key]
        must_pay_first = right is Right.TOLL and not has_paid and not vehicle_group.is_entitled
        return roles._replace(managed_cells=frozenset()) if must_pay_first else roles

    def _new_lane_graph(self, state: int, k: int, vehicle_class: str) -> LaneGraph:
        stage = self._states[state]
        return LaneGraph(stage.network, stage.layout.corridors[k], vehicle_class)

    def _entrance(self, corridor: Corridor, route: Route, index: int) -> tuple[tuple[Group, ...], int]:
        """The lane groups by which a route enters the corridor at this edge, and the lanes of its on-ramp."""
        edge = self._network.edges[route[index]]
        before = self._network.edges.get(route[index - 1]) if index else None
        links = before.outgoing.get(edge.id, []) if before else []
        lanes = [edge.lanes[link.to_lane] for link in links] or edge.lanes
        groups = sorted({corridor.lanes[lane.id].group for lane in lanes if lane.id in corridor.lanes})
        return tuple(groups) or (GP,), lanes_through(links)


def _entry_groups(corridor: Corridor, cell: int, reached: tuple[Group, ...], commodity: Commodity) -> tuple[Group, ...]:
    """Vehicles that never have a right to the managed lane enter by it only if their route reaches no other."""
    may_be_managed = any(cell in roles.managed_cells for roles in commodity.roles)
    if not corridor.cells[cell].lanes[MANAGED] or (GP in reached and not may_be_managed):
        return (GP,)
    return reached


def _loads(corridor: Corridor, journey: Journey, itinerary: Itinerary, first: int, last: int) -> dict[range, float]:
    """By run of cells, the part of a vehicle that carries FULL_LOAD riders there. The rest of it carries none.

    The rides come from one full SUMO run without a policy.
    `first` and `last` are the indices of the route's edges at the ends of the corridor.
    """
    edges = slice(first, last + 1)
    along_route = [place for edge in itinerary.edges[edges] for place in edge]
    along_corridor = [place for edge in journey.route[edges] for place in corridor.spans[edge]]
    rides = (np.interp(itinerary.part_of(ride), along_route, along_corridor) for ride in journey.rides)
    ridden_cells = (range(*map(corridor.boundary_at, ride)) for ride in rides)
    riders = Counter(filter(None, ridden_cells))
    loaded = {cells: count / FULL_LOAD for cells, count in riders.items()}
    return {NO_CELLS: 1 - riders.total() / FULL_LOAD} | loaded
