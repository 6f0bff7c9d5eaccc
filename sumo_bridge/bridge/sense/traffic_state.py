"""The traffic state, updated at each sample: the road, the vehicles' positions, and their types and rights."""

from typing import NamedTuple

from sumo_bridge.bridge.sense.fleet import AdmissionRules, Driver, Fleet, TripEnds, VehicleTypes
from sumo_bridge.bridge.sense.positions import CorridorAxis, PositionTracker, Snapshot
from sumo_bridge.bridge.sense.route_plans import RoutePlans
from sumo_bridge.readers.sumo_files.demand import TAKEOVER, DeclaredDemand, Feature
from sumo_bridge.road.corridor.model import GP, Group
from sumo_bridge.simulation.live_sumo.connection import SumoConnection
from sumo_bridge.simulation.live_sumo.live_road import LiveRoad

# The drivers who have left the corridors, or whose type or right to the managed lane has changed. Each has the lane
# group in which its passage has ended, or None if the passage was cut short.
RemovedDrivers = dict[Driver, Group | None]


class Sample(NamedTuple):
    snapshot: Snapshot
    gone: RemovedDrivers
    joined: list[Driver]
    retyped: list[int]  # The slots of the vehicles whose type or right may have changed.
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
        self.road = road
        self.admission = admission
        self.attached = attached
        self.following_models = demand.following_models
        self.axis = CorridorAxis(road.layout)
        self.tracker = PositionTracker(connection, self.axis)
        self.plans = RoutePlans(road, road.settings.exit_margin_m)
        types = VehicleTypes(connection, road.layout, admission.occupants.occupancies)
        self.fleet = Fleet(connection, self.tracker, self.plans, types, TripEnds(demand), admission, attached)
        self._has_takeovers = _has_takeovers(connection, demand)
        # A take-over removes the class that the policy gave a vehicle, which can strand it in the managed lane.
        may_lose_class = self._has_takeovers and not admission.policies.is_plain
        self._types_may_change = attached or may_lose_class or bool(connection.api.calibrator.getIDCount())

    def sample(self, rule_time: float, thorough: bool) -> Sample:
        """Read the traffic state, with the rights that apply at `rule_time`.

        A `thorough` sample also checks what seldom changes or matters less: speed limits, and types after a take-over.
        """
        road_changed = self._follow_road(thorough)
        snapshot = self.tracker.read()
        fleet = self.fleet
        drivers = fleet.drivers
        left = zip(snapshot.gone, snapshot.gone_groups.tolist(), strict=True)
        gone = {drivers[slot]: self._outcome_at_exit(drivers[slot], group) for slot, group in left if slot in drivers}

        # A vehicle whose right, type or riders have changed is dismissed, and then admitted like a new one.
        to_readmit, lanes_changed = self.admission.review(self.tracker, snapshot, rule_time)
        if lanes_changed:
            road_changed |= self._follow_road(thorough=False, changed_by_us=True)
        if self._types_may_change or (thorough and self._has_takeovers):
            to_readmit += fleet.retyped(snapshot.seen_before)
        if self.admission.occupants.changed:
            to_readmit += fleet.with_new_riders(snapshot.seen_before)
        to_readmit = list(dict.fromkeys(to_readmit))
        gone |= {drivers[slot]: self._outcome_on_road(drivers[slot]) for slot in to_readmit if slot in drivers}
        for driver in gone:
            fleet.dismiss(driver)
        joined = fleet.add_vehicles(snapshot.new + to_readmit)
        sent_in = {driver.name for driver in gone if driver.was_sent_in}
        for driver in joined:
            driver.was_sent_in = driver.name in sent_in
        return Sample(snapshot, gone, joined, to_readmit, road_changed)

    def _outcome_at_exit(self, driver: Driver, last_group: int) -> Group | None:
        """A driver has left from the group in which it was last seen, unless only one group leads to its exit."""
        if driver.plan.vehicle_class is not None:
            exit_groups = self.plans.route_options(driver.plan).exit_groups
            if len(exit_groups) == 1:
                return next(iter(exit_groups))
        return Group(last_group)

    def _outcome_on_road(self, driver: Driver) -> Group | None:
        """If the driver had to leave the managed lane, its passage is complete as soon as it is in a GP lane."""
        group = driver.place.group
        is_through = driver.on_axis >= driver.through_until or (driver.leaving and group is GP)
        return group if is_through else None

    def _follow_road(self, thorough: bool, changed_by_us: bool = False) -> bool:
        road = self.road
        before = road.layout
        ways_changed = road.follow_ways(changed_by_us)
        if thorough:
            road.follow_speeds()
        if road.layout is not before:
            self.axis.follow(road.layout)
        if ways_changed:
            self.plans.forget_road()
            for driver in self.fleet.drivers.values():
                driver.route_id = ""
        return ways_changed


def _has_takeovers(connection: SumoConnection, demand: DeclaredDemand) -> bool:
    """Whether SUMO's take-over device may change a vehicle's type. A saved state may contain one that no file names."""
    option = connection.option
    return Feature.TAKEOVERS in demand.features or bool(option(TAKEOVER) or option("load-state"))
