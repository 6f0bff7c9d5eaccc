"""The vehicles on the corridors: their types, their eligibility for the managed lane, and their route plans.

`AdmissionRules` decides who may use the managed lane now. It follows the permissions in the network. `bridge.permits`
extends it for other policies.
"""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from sumo_bridge.bridge.sense.occupants import Occupants
from sumo_bridge.bridge.sense.passages import Passage
from sumo_bridge.bridge.sense.positions import PositionTracker, Snapshot, grown
from sumo_bridge.bridge.sense.route_plans import RoutePlan, RoutePlans
from sumo_bridge.common.clock import SAME_TIME
from sumo_bridge.readers.sumo_files.demand import ONE_VEHICLE, DeclaredDemand, number_in, shared_type
from sumo_bridge.readers.sumo_files.network import edge_of
from sumo_bridge.road.corridor.model import LanePlace, Layout
from sumo_bridge.road.corridor.roles import Arrival
from sumo_bridge.road.policy.occupancy import Occupancies, OccupancyClass, TypeOccupancy
from sumo_bridge.road.policy.rules import Policies
from sumo_bridge.road.policy.vehicle_groups import Right, VehicleGroup, is_eligible_on_route, right_to_lane
from sumo_bridge.simulation.live_sumo.connection import SumoConnection

ANY_ARRIVAL = Arrival()
ROUTE_CHANGES = 0b11  # The field of SUMO's lane change mode that lets a driver change lanes for the route.


class VehicleType(NamedTuple):
    vehicle_class: str
    eligible_on: frozenset[int]  # The indices of the corridors whose managed lane is for it.
    occupancy: TypeOccupancy
    slow_to_act: bool  # Its action step is longer than the simulation's.


class VehicleTypes:
    """A cache of SUMO's vehicle types. It is cleared at every sample if a script may change them."""

    def __init__(self, connection: SumoConnection, layout: Layout, occupancies: Occupancies) -> None:
        self._connection = connection
        self._layout = layout
        self._occupancies = occupancies
        self._known: dict[str, VehicleType] = {}
        self._strategic: dict[str, bool] = {}

    def __getitem__(self, name: str) -> VehicleType:
        if name in self._known:
            return self._known[name]
        api = self._connection.api.vehicletype
        slow_to_act = api.getActionStepLength(name) > self._connection.step_length + SAME_TIME
        vehicle_type = self.with_class(name, api.getVehicleClass(name), slow_to_act)
        if ONE_VEHICLE not in name:  # Such a type changes whenever the policy sets or restores the vehicle's class.
            self._known[name] = vehicle_type
        return vehicle_type

    def with_class(self, name: str, vehicle_class: str, slow_to_act: bool = False) -> VehicleType:
        """It does not ask SUMO, which may have closed."""
        occupancy = self._occupancies.of_type(name, vehicle_class)
        return VehicleType(vehicle_class, self._layout.eligible_on(name, vehicle_class), occupancy, slow_to_act)

    def forget(self) -> None:
        self._known.clear()

    def is_strategic(self, type_name: str, vehicle: str) -> bool:
        """Whether drivers of this type look ahead along their route when they choose a lane."""
        shared = shared_type(type_name)
        if shared not in self._strategic:
            self._strategic[shared] = True
            with suppress(*self._connection.errors):  # Not every lane change model has this parameter.
                eagerness = self._connection.vehicle.getParameter(vehicle, "laneChangeModel.lcStrategic")
                self._strategic[shared] = float(eagerness) > 0
        return self._strategic[shared]


class TripEnds:
    """Where trips end. This is read from the route files, because TraCI has no getter for it."""

    def __init__(self, demand: DeclaredDemand) -> None:
        self._demand = demand
        self._first_routes: dict[str, tuple[str, ...]] = {}  # An arrivalEdge holds only until the route changes.

    def ending(self, vehicle: str, route: tuple[str, ...], index: int) -> tuple[tuple[str, ...], Arrival]:
        """The edges that the vehicle will still drive, and where on the last one it arrives."""
        declared = self._demand.ends_of(vehicle)
        if not declared:
            return route[index:], ANY_ARRIVAL
        last = number_in(declared, "arrivalEdge")
        if last is not None and index <= last < len(route) and self._first_routes.setdefault(vehicle, route) == route:
            route = route[: int(last) + 1]
        return route[index:], Arrival.declared(declared)


class AdmissionStatus(Enum):
    BARRED = auto()
    ADMITTED = auto()
    LEAVING = auto()  # The vehicle has no right to the managed lane, but is in it or cannot stop before it.


class Admission(NamedTuple):
    status: AdmissionStatus
    vehicle_class: str  # The current class in SUMO.


class AdmissionReview(NamedTuple):
    slots: list[int]  # Vehicles whose right to the managed lane must be decided again.
    lanes_changed: bool = False


class AdmissionRules:
    def __init__(self, policies: Policies, occupants: Occupants, seed: int) -> None:
        self.policies = policies
        self.occupants = occupants
        self._seed = seed
        # By vehicle, the corridors that it has been on. It is kept only for those that some managed lanes are not for.
        self._driven_on: dict[str, set[int]] = {}

    def group(self, name: str, own_type: VehicleType, k: int) -> VehicleGroup:
        """On the corridor with the index `k`."""
        return self.policies[k].group(own_type.vehicle_class, self.occupancy(name, own_type), k in own_type.eligible_on)

    def seen_occupancy(self, name: str, seen: VehicleType) -> OccupancyClass:
        """`seen` is the type as SUMO reports it."""
        return self.occupancy(name, self.own_type(name, seen))

    def occupancy(self, name: str, own_type: VehicleType) -> OccupancyClass:
        is_eligible = is_eligible_on_route(own_type.eligible_on, self._driven_on.get(name, frozenset()))
        return self.occupants.of(name, own_type.occupancy, is_eligible)

    def value_of_time(self, name: str) -> tuple[float, int]:
        return self.policies.values.of(self._seed, name)

    def paid_by(self, name: str) -> float:
        return 0.0

    def own_type(self, name: str, seen: VehicleType) -> VehicleType:
        """The vehicle's type without the changes that the policy has made to it."""
        return seen

    def has_lost_class(self, name: str) -> bool:
        """Whether a change of type has removed the class that the policy gave the vehicle. Call `own_type` first."""
        return False

    def review(self, tracker: PositionTracker, snapshot: Snapshot, now: float) -> AdmissionReview:
        """Find the vehicles whose rights must be decided again. Call it at every sample, before `settle`."""
        return AdmissionReview([])

    def meet(self, tracker: PositionTracker, types: dict[int, VehicleType]) -> None:
        """Prepare for `settle` with the work that is faster for all vehicles at once. `types` is keyed by slot."""
        for slot, own_type in types.items():
            if 0 < len(own_type.eligible_on) < len(self.policies):
                self._driven_on.setdefault(tracker.names[slot], set()).add(tracker.corridor_of(slot))

    def settle(self, tracker: PositionTracker, slot: int, own_type: VehicleType) -> Admission:
        """Decide whether to admit a vehicle that is new, has changed type, or was returned by `review`."""
        group = self.group(tracker.names[slot], own_type, tracker.corridor_of(slot))
        right = right_to_lane(group, general_classes=(), is_open=False)
        status = AdmissionStatus.ADMITTED if right is Right.FREE else AdmissionStatus.BARRED
        return Admission(status, own_type.vehicle_class)


class Unsteered(Enum):
    """Why an eligible vehicle passed the interfaces without a choice of lane group."""

    STOP = "had a stop to make on the corridor, or an edge to go via"
    UNSEEN = "passed the access points between two samples of the traffic"
    BARRED = "are of a class that may not cross, or had no way to their exit"
    NO_ROUTE_CHANGES = "never change lanes for their route, so they could not have left the managed lane"


@dataclass(slots=True, eq=False)
class Driver:
    """A vehicle that SUMO lets into the managed lane."""

    name: str
    slot: int
    tracker: PositionTracker
    type: VehicleType
    strategic: bool  # Its lane change model looks ahead along the route.
    leaving: bool  # It must leave the managed lane at the next egress, and stay out.
    plan: RoutePlan = field(init=False)  # `Fleet.replan` sets it.
    is_dismissed: bool = False  # It has left the corridors, or a new `Driver` stands for the vehicle.
    mode_allows_route: bool = True  # No script has switched off the lane changes that its route needs.
    desired_speed: float | None = None  # On the open road. It is read at its first choice.
    route_id: str = ""
    has_stop: bool = False  # It has a stop or a via edge on the corridor, so it is not steered.
    passage: Passage | None = None
    through_until: float = -np.inf  # The end of the last interface that it was considered for.
    chose: bool = False  # It had a choice at one interface or more.
    was_sent_in: bool = False  # Steering has told it to enter the managed lane.
    decided: bool = False  # At some interface it had a choice, or was bound for one lane group.
    passed_by: Unsteered | None = None

    @property
    def finds_own_way(self) -> bool:
        return self.strategic and self.mode_allows_route

    @property
    def place(self) -> LanePlace:
        return self.tracker.place_of(self.slot)

    @property
    def lane(self) -> str:
        return self.tracker.axis.names[self.tracker.lane.item(self.slot)]

    @property
    def on_axis(self) -> float:
        """Its position on the common axis of all corridors."""
        return self.tracker.position.item(self.slot)

    @property
    def position(self) -> float:
        """On its own corridor."""
        return self.on_axis - self.tracker.axis.offsets[self.tracker.corridor_of(self.slot)]


class Fleet:
    """Holds the route plan, type and persons of every vehicle, by slot. Eligible vehicles are also in `drivers`."""

    def __init__(
        self,
        connection: SumoConnection,
        tracker: PositionTracker,
        plans: RoutePlans,
        types: VehicleTypes,
        arrivals: TripEnds,
        admission: AdmissionRules,
        attached: bool,
    ) -> None:
        self._attached = attached
        self._connection = connection
        self._tracker = tracker
        self._plans = plans
        self._admission = admission
        self.types = types
        self.arrivals = arrivals
        self.drivers: dict[int, Driver] = {}
        self.by_name: dict[str, Driver] = {}
        self.plan_numbers = np.zeros(0, np.int64)
        self.persons = np.zeros(0)
        self.type_of: dict[int, VehicleType] = {}

    def plans_of(self, slots: Iterable[int]) -> list[RoutePlan]:
        return [self._plans.by_number[self.plan_numbers[slot]] for slot in slots]

    def add_vehicles(self, slots: list[int]) -> list[Driver]:
        """Add vehicles that are new or have changed type. Returns the eligible ones, which have no plan yet."""
        tracker = self._tracker
        admission = self._admission
        size = len(tracker.names)
        self.plan_numbers = grown(self.plan_numbers, size, 0)
        self.persons = grown(self.persons, size, 0)
        names = tracker.names_of(slots)
        type_names = list(self._connection.each("vehicle_getTypeID", names))
        types = [admission.own_type(name, self.types[kind]) for name, kind in zip(names, type_names, strict=True)]
        admission.meet(tracker, dict(zip(slots, types, strict=True)))
        joined = []
        barred = []
        for slot, name, type_name, own_type in zip(slots, names, type_names, types, strict=True):
            self.type_of[slot] = own_type
            self.persons[slot] = admission.occupancy(name, own_type).persons_aboard
            status, vehicle_class = admission.settle(tracker, slot, own_type)
            if status is AdmissionStatus.BARRED:
                barred.append(slot)
                continue
            type_in_sumo = own_type._replace(vehicle_class=vehicle_class)
            strategic = self.types.is_strategic(type_name, name)
            driver = Driver(name, slot, tracker, type_in_sumo, strategic, leaving=status is AdmissionStatus.LEAVING)
            self.drivers[slot] = driver
            self.by_name[name] = driver
            joined.append(driver)
        self._plan(barred)
        if self._attached:
            modes = self._connection.each("vehicle_getLaneChangeMode", [driver.name for driver in joined])
            for driver, mode in zip(joined, modes, strict=True):
                self.take_mode(driver, mode)
        return joined

    def dismiss(self, driver: Driver) -> None:
        del self.drivers[driver.slot], self.by_name[driver.name]
        driver.is_dismissed = True

    def take_mode(self, driver: Driver, mode: int) -> None:
        """Record the lane change mode that a script has set for the driver."""
        allows_route = bool(mode & ROUTE_CHANGES)
        if allows_route != driver.mode_allows_route:
            driver.mode_allows_route = allows_route
            driver.route_id = ""  # So that it gets a new plan.

    def retyped(self, slots: list[int]) -> list[int]:
        """The slots of the vehicles whose type has changed since they were added."""
        self.types.forget()
        names = self._tracker.names_of(slots)
        admission = self._admission
        seen = zip(slots, names, self._connection.each("vehicle_getTypeID", names), strict=True)
        return [
            slot
            for slot, name, kind in seen
            if admission.own_type(name, self.types[kind]) != self.type_of[slot] or admission.has_lost_class(name)
        ]

    def with_new_riders(self, slots: list[int]) -> list[int]:
        """Those of the slots whose vehicle has let persons on or off since the last call."""
        occupants = self._admission.occupants
        changed = occupants.changed
        occupants.changed = set()
        return [slot for slot in slots if self._tracker.names[slot] in changed]

    def replan(self, drivers: Iterable[Driver]) -> list[Driver]:
        """Bring plans up to date with routes and stops. Returns the drivers whose plan may have changed."""
        names = [driver.name for driver in drivers]
        changed = []
        for name, route_id, stops in self._connection.rows(names, "vehicle_getRouteID", "vehicle_getNextStops"):
            driver = self.by_name[name]
            # Only a user's script can add a stop without giving the vehicle a new route.
            if route_id != driver.route_id or driver.has_stop or (stops and self._attached):
                driver.route_id = route_id
                driver.has_stop = bool(stops) and self._stops_on_corridor(name)
                changed.append(driver)
        if self._plans.by_route:  # Another route would skip a via edge.
            for name, via in self._connection.rows([driver.name for driver in changed], "vehicle_getVia"):
                self.by_name[name].has_stop |= not self._tracker.axis.edges.isdisjoint(via)
        self._plan([driver.slot for driver in changed])
        return changed

    def _stops_on_corridor(self, name: str) -> bool:
        edges = self._tracker.axis.edges
        return any(edge_of(stop.lane) in edges for stop in self._connection.vehicle.getStops(name))

    def _plan(self, slots: list[int]) -> None:
        """Give each vehicle the plan for the rest of its route. One that is not steered has a plan without a class."""
        routes = self._connection.rows(self._tracker.names_of(slots), "vehicle_getRoute", "vehicle_getRouteIndex")
        for_route = self._plans.for_route
        for slot, (name, route, index) in zip(slots, routes, strict=True):
            corridor = self._tracker.corridor_of(slot)
            ahead, arrival = self.arrivals.ending(name, route, index)
            driver = self.drivers.get(slot)
            if driver is None or driver.has_stop:
                plan = for_route(corridor, ahead, None, ANY_ARRIVAL)
            else:
                vehicle_class = driver.type.vehicle_class
                plan = for_route(corridor, ahead, vehicle_class, arrival, driver.finds_own_way, driver.leaving)
            self.plan_numbers[slot] = plan.number
            if driver:
                driver.plan = plan
