"""Who the vehicles on the corridors are: which are eligible, and the plan that each one's route gives it."""

from dataclasses import dataclass

import numpy as np

from sumo_bridge.micro.connection import Connection
from sumo_bridge.micro.sense.passages import Passage
from sumo_bridge.micro.sense.plans import UNSTEERED, Plan, Plans
from sumo_bridge.micro.sense.tracker import Axis, Tracker, grown


@dataclass(slots=True)
class Driver:
    """An eligible vehicle."""

    name: str
    slot: int
    corridor: int
    vehicle_class: str
    route_id: str = ""
    plan: Plan | None = None  # None while it has a stop to make on the corridor.
    passage: Passage | None = None
    next_interface: int = -1


class Fleet:
    def __init__(self, connection: Connection, plans: Plans, axis: Axis, tracker: Tracker, hosted: bool) -> None:
        self._connection, self._plans, self._axis, self._tracker = connection, plans, axis, tracker
        self._lanes, self._hosted = frozenset(axis.names), hosted
        self.drivers: dict[int, Driver] = {}
        self.plan_numbers = np.zeros(0, np.int64)  # By slot.
        self.eligible_seen = 0

    def classes_of(self, slots: list[int]) -> list[str | None]:
        types = self._connection.each("vehicle_getTypeID", [self._tracker.names[slot] for slot in slots])
        return [self._plans.eligible_class(name) for name in types]

    def enrol(self, slots: list[int]) -> list[Driver]:
        """Take in vehicles that are new, and return the eligible ones."""
        self.plan_numbers = grown(self.plan_numbers, len(self._tracker.names), UNSTEERED)
        self.plan_numbers[slots] = UNSTEERED
        joined = [
            Driver(self._tracker.names[slot], slot, int(self._axis.corridor[self._tracker.lane[slot]]), vehicle_class)
            for slot, vehicle_class in zip(slots, self.classes_of(slots), strict=True)
            if vehicle_class is not None
        ]
        self.drivers.update((driver.slot, driver) for driver in joined)
        self.eligible_seen += len(joined)
        return joined

    def replan(self, drivers: list[Driver]) -> list[Driver]:
        """Bring plans up to date with routes and stops. Returns the drivers whose plan may have changed."""
        each, names = self._connection.each, [driver.name for driver in drivers]
        # Only a host script adds a stop without giving the vehicle a new route.
        stopping = each("vehicle_getNextStops", names) if self._hosted else [False] * len(names)
        changed = []
        for driver, route_id, stops in zip(drivers, each("vehicle_getRouteID", names), stopping, strict=True):
            if route_id != driver.route_id or driver.plan is None or stops:
                driver.route_id = route_id
                changed.append(driver)
        names = [driver.name for driver in changed]
        facts = (
            each(getter, names) for getter in ("vehicle_getRoute", "vehicle_getRouteIndex", "vehicle_getNextStops")
        )
        for driver, route, index, stops in zip(changed, *facts, strict=True):
            # A bus on its way to a stop has its lanes chosen for it.
            if stops and any(stop.lane in self._lanes for stop in self._connection.api.vehicle.getStops(driver.name)):
                driver.plan = None
            else:
                driver.plan = self._plans.for_route(driver.corridor, driver.vehicle_class, route, index)
            self.plan_numbers[driver.slot] = driver.plan.number if driver.plan else UNSTEERED
        return changed

    def still_exist(self, gone: list[Driver]) -> set[str]:
        """Which of those that have left the corridors are in the simulation. Asking after others logs an error."""
        vehicle = self._connection.api.vehicle
        if self._hosted:  # The host may have removed, parked or moved them.
            return set(vehicle.getLoadedIDList())
        going_on = (driver.name for driver in gone if driver.plan is None or not driver.plan.way_out.arrives)
        return {*going_on, *vehicle.getTeleportingIDList()}
