"""One look at the simulation: the road, where the vehicles are, and who they are."""

from typing import NamedTuple

from sumo_bridge.corridor.model import GP, Group, LanePlace
from sumo_bridge.micro.link.connection import SumoConnection
from sumo_bridge.micro.sense.fleet import AdmissionRules, Driver, Fleet, TripEnds, VehicleTypes
from sumo_bridge.micro.sense.live_road import LiveRoad
from sumo_bridge.micro.sense.positions import CorridorAxis, PositionTracker, Snapshot
from sumo_bridge.micro.sense.route_plans import RoutePlans
from sumo_bridge.sumo_files.demand import TAKEOVER, DeclaredDemand, Feature


class RemovedDriver(NamedTuple):
    """A driver who has left the corridors, or is no longer the vehicle that it was."""

    driver: Driver
    plan_number: int
    lane: int | None  # Where it was last seen; None if it is still on the road.
    outcome: Group | None = None  # For one that is still on the road, and through its interface.


class Sample(NamedTuple):
    snapshot: Snapshot
    gone: list[RemovedDriver]
    joined: list[Driver]
    retyped: list[int]  # The slots of those with another type, or another right.
    road_changed: bool


class TrafficState:
    """`attached` means that a user's script drives SUMO, and may change anything at any step."""

    def __init__(
        self,
        connection: SumoConnection,
        road: LiveRoad,
        demand: DeclaredDemand,
        admission: AdmissionRules,
        attached: bool,
    ) -> None:
        self.road, self.admission, self.attached, self.following_models = (
            road,
            admission,
            attached,
            demand.following_models,
        )
        self.axis = CorridorAxis(road.layout)
        self.tracker = PositionTracker(connection, self.axis)
        self.plans = RoutePlans(road, road.settings.exit_margin_m)
        types = VehicleTypes(connection, road.layout)
        self.fleet = Fleet(connection, self.tracker, self.plans, types, TripEnds(demand), admission)
        self._has_takeovers = _has_takeovers(connection, demand)
        loses_loans = self._has_takeovers and not admission.policy.is_plain  # That can strand a vehicle in the lane.
        self._types_may_change = attached or loses_loans or bool(connection.api.calibrator.getIDCount())

    def sample(self, rule_time: float, thorough: bool) -> Sample:
        """Rights are those at `rule_time`. A `thorough` one also looks for what changes seldom or matters less."""
        road_changed = self._follow_road(thorough)
        snapshot, drivers = self.tracker.read(), self.fleet.drivers
        left = zip(snapshot.gone, snapshot.gone_lanes.tolist(), strict=True)
        gone = [self._dismiss(drivers[slot], lane) for slot, lane in left if slot in drivers]
        review = self.admission.review(self.tracker, snapshot, rule_time)
        if review.lanes_changed:
            road_changed |= self._follow_road(False, changed_by_us=True)
        again = review.slots
        if self._types_may_change or (thorough and self._has_takeovers):
            again = list(dict.fromkeys(again + self.fleet.retyped(snapshot.seen_before)))
        gone += [self._dismiss_on_road(drivers[slot]) for slot in again if slot in drivers]
        joined = self.fleet.add_vehicles(snapshot.new + again, self.attached)
        return Sample(snapshot, gone, joined, again, road_changed)

    def dismiss_all(self) -> list[RemovedDriver]:
        return [self._dismiss(driver, None) for driver in list(self.fleet.drivers.values())]

    def place_of(self, driver: Driver) -> LanePlace:
        return self.axis.places[self.tracker.lane.item(driver.slot)]

    def position_of(self, driver: Driver) -> tuple[str, float]:
        """Its lane, and its position on its own corridor."""
        lane = self.tracker.lane.item(driver.slot)
        return self.axis.names[lane], self.on_axis(driver) - self.axis.offsets[self.axis.corridor.item(lane)]

    def on_axis(self, driver: Driver) -> float:
        """Its position on the common axis."""
        return self.tracker.position.item(driver.slot)

    def _dismiss_on_road(self, driver: Driver) -> RemovedDriver:
        """One that had to leave the managed lane is through as soon as it has."""
        group = self.place_of(driver).group
        is_through = self.on_axis(driver) >= driver.through_until or (driver.leaving and group is GP)
        return self._dismiss(driver, None)._replace(outcome=group if is_through else None)

    def _follow_road(self, thorough: bool, changed_by_us: bool = False) -> bool:
        before = self.road.layout
        ways_changed = self.road.follow_ways(changed_by_us)
        if thorough:
            self.road.follow_speeds()
        if self.road.layout is not before:
            self.axis.follow(self.road.layout)
        if ways_changed:
            self.plans.forget_road()
            for driver in self.fleet.drivers.values():
                driver.route_id = ""
        return ways_changed

    def _dismiss(self, driver: Driver, lane: int | None) -> RemovedDriver:
        self.fleet.dismiss(driver)
        return RemovedDriver(driver, self.fleet.plan_numbers.item(driver.slot), lane)


def _has_takeovers(connection: SumoConnection, demand: DeclaredDemand) -> bool:
    """Whether SUMO's take-over device may swap a vehicle's type. A saved state can hold one that no file names."""
    option = connection.api.simulation.getOption
    return Feature.TAKEOVERS in demand.features or bool(option(TAKEOVER) or option("load-state"))
