"""Each vehicle's right to the managed lane, under a policy other than the network's own.

Closing a lane strands those in it, so a right belongs to a vehicle, and lasts until the vehicle can leave.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from enum import StrEnum
from typing import Any

from sumo_bridge.corridor.model import GP, Corridor, Layout
from sumo_bridge.micro.connection import Connection
from sumo_bridge.micro.permits.classes import Classes
from sumo_bridge.micro.permits.lanes import Lanes
from sumo_bridge.micro.sense.admission import Admission, Review, Right, Standing
from sumo_bridge.micro.sense.tracker import Snapshot, Tracker
from sumo_bridge.micro.sense.vehicles import VehicleType
from sumo_bridge.policy.opening import find_opening, permit_class
from sumo_bridge.policy.rules import ORDINARY, Policy
from sumo_bridge.results.folder import as_text
from sumo_bridge.sumo_files.network import Network

STOPPING = 150.0  # m. Nearer than this to a lane that leads into the managed one, a driver goes on into it.
MOST_OWED = 10.0  # Violators. Where there are too few cars to be any, the debt must not pile up.


class Reason(StrEnum):
    """Why a vehicle without a right of its own may be in the lane."""

    VIOLATOR = "violator"
    LEAVING = "leaving"


class Permits(Admission):
    def __init__(self, connection: Connection, network: Network, layout: Layout, policy: Policy, seed: int) -> None:
        super().__init__(policy, seed)
        self._connection, self._network, self._corridors = connection, network, layout.corridors
        self._opening = find_opening(network, layout)
        self._lanes, self._classes = Lanes(connection, self._opening), Classes(connection)
        self._feeding = {name for corridor in layout.corridors for name in _feeding_lanes(network, corridor)}
        self._has_carriageways = any(corridor.track.carriageways for corridor in layout.corridors)
        self._now, self._has_switched = connection.api.simulation.getTime(), False
        self._guests: set[int] = set()  # The slots of all that have no right of their own.
        self._leaving: set[int] = set()
        self._violates: dict[int, bool] = {}
        self._violators_owed = 0.0
        self._failures: Counter[Reason] = Counter()
        self._rows: list[tuple[Any, ...]] = []
        self.drivers_choose_routes = False  # Nobody steers, so SUMO's router picks a guest's carriageway.
        self._lanes.follow(policy.is_open(self._now))

    def own_type(self, name: str, seen: VehicleType) -> VehicleType:
        loan = self._classes.loans.get(name)
        if loan and seen.vehicle_class != loan.lent:  # A script has given it another type.
            del self._classes.loans[name]
        return loan.own if loan and seen.vehicle_class == loan.lent else seen

    def review(self, tracker: Tracker, snapshot: Snapshot, now: float) -> Review:
        self._see_off(snapshot.gone, tracker)
        self._now, is_open = now, self.policy.is_open(now)
        self._has_switched = is_open != self._lanes.are_open
        lanes_changed = self._lanes.follow(is_open)
        if not self._has_switched:
            return Review([slot for slot in sorted(self._leaving) if not self._is_inside(tracker, slot)], lanes_changed)
        if self._has_carriageways and not is_open:
            self._reroute_waiting()
        return Review(sorted(self._guests), lanes_changed)

    def settle(self, tracker: Tracker, slot: int, own: VehicleType) -> Right:
        name, k = tracker.names[slot], tracker.axis.corridor[tracker.lane[slot]]
        was_leaving = slot in self._leaving
        self._leaving.discard(slot)
        if self.party(name, own).is_entitled:
            self._guests.discard(slot)
            self._owe_violators()
            return Right(Standing.ADMITTED, own.vehicle_class)
        self._guests.add(slot)
        standing = (
            self._while_open(name, own, k) if self._lanes.are_open else self._while_restricted(tracker, slot, own)
        )
        if standing is Standing.LEAVING and not was_leaving:
            self._log(name, Reason.LEAVING)
        if standing is Standing.ADMITTED and self.drivers_choose_routes and self._has_carriageways:
            self._classes.reroute(name, self._corridors[k])
        if self._has_switched:
            self._connection.api.vehicle.updateBestLanes(name)
        return Right(standing, self._classes.of(name, own))

    def hand_back(self, tracker: Tracker, types: dict[int, VehicleType]) -> None:
        """For a simulation that goes on. Those in the lane keep the class that lets them drive on."""
        was_open = self._lanes.are_open
        self._lanes.follow(False)
        existing = set(self._connection.api.vehicle.getIDList())
        for slot in (slot for slot in sorted(self._guests) if tracker.names[slot] in existing):
            name, own, corridor = tracker.names[slot], types[slot], self._corridor(tracker, slot)
            may_stay = not own.eligible and self._is_inside(tracker, slot) and (was_open or name in self._classes.loans)
            if may_stay or not self._classes.try_to_give(name, own, own.vehicle_class, corridor):
                self._classes.give(name, own, permit_class(corridor))
            self._connection.api.vehicle.updateBestLanes(name)

    def take_rows(self) -> list[tuple[Any, ...]]:
        rows, self._rows = self._rows, []
        return rows

    def notes(self) -> Iterator[tuple[str, str]]:
        """A case and a text for each."""
        if count := self._failures[Reason.LEAVING]:
            yield "kept", f"{count:,} vehicles kept a right to the managed lane, since their trips cannot do without."
        if count := self._failures[Reason.VIOLATOR]:
            yield (
                "refused",
                f"{count:,} cars could not be let in: the class that the lane allows may not drive their route.",
            )
        limits = self._network.class_limits.values()
        for own, lent in sorted(self._classes.swaps):
            if any(by_class.get(own) != by_class.get(lent) for by_class in limits):
                yield (
                    f"limits_{own}",
                    f"Some '{own}' vehicles had the class '{lent}' on the corridor, and so its speed limits.",
                )

    def _while_open(self, name: str, own: VehicleType, k: int) -> Standing:
        self._classes.give(name, own, own.vehicle_class)
        return Standing.ADMITTED if own.eligible or own.vehicle_class in self._opening.admitted[k] else Standing.BARRED

    def _while_restricted(self, tracker: Tracker, slot: int, own: VehicleType) -> Standing:
        name, corridor = tracker.names[slot], self._corridor(tracker, slot)
        # A carpool of too few has the lane's class already, and is a car without it.
        permit, without = (own.vehicle_class, ORDINARY) if own.eligible else (permit_class(corridor), own.vehicle_class)
        if without == ORDINARY and self._is_violator(slot, name, own, permit, corridor):
            return Standing.ADMITTED
        had_access = self._has_switched or self._classes.of(name, own) in corridor.eligible_classes
        if had_access and self._is_inside(tracker, slot):
            self._classes.give(name, own, permit)
            self._leaving.add(slot)
            return Standing.LEAVING
        may_be_misrouted = had_access or (self._has_carriageways and self.policy.ever_opens)
        if not may_be_misrouted or self._classes.try_to_give(name, own, without, corridor):
            return Standing.BARRED
        if not self._classes.try_to_give(name, own, permit, corridor):  # Its route is shut for some other reason.
            return Standing.BARRED
        self._failures[Reason.LEAVING] += 1
        return Standing.LEAVING

    def _owe_violators(self) -> None:
        if not self._lanes.are_open:
            self._violators_owed = min(MOST_OWED, self._violators_owed + self.policy.violators_per_user)

    def _is_violator(self, slot: int, name: str, own: VehicleType, permit: str, corridor: Corridor) -> bool:
        """A car is one if a whole violator is owed when it first meets the rule."""
        if self._violates.setdefault(slot, False) or self._violators_owed < 1:
            return self._violates[slot] and self._classes.try_to_give(name, own, permit, corridor)
        self._violates[slot] = self._classes.try_to_give(name, own, permit, corridor)
        if self._violates[slot]:
            self._violators_owed -= 1
            self._log(name, Reason.VIOLATOR)
        else:
            self._failures[Reason.VIOLATOR] += 1
        return self._violates[slot]

    def _is_inside(self, tracker: Tracker, slot: int) -> bool:
        """In the managed lane, in a junction beside it, or about to be led into it."""
        lane = tracker.lane[slot]
        place, name = tracker.axis.places[lane], tracker.axis.names[lane]
        if name not in self._feeding:
            return name in self._opening.way
        along = (tracker.position[slot] - tracker.axis.start[lane]) / (place.scale or 1.0)
        return self._network.lane(name).length - along < STOPPING

    def _corridor(self, tracker: Tracker, slot: int) -> Corridor:
        return self._corridors[tracker.axis.corridor[tracker.lane[slot]]]

    def _see_off(self, slots: list[int], tracker: Tracker) -> None:
        """Off the corridor, a vehicle has its own class again."""
        loans = self._classes.loans
        lent = [tracker.names[slot] for slot in slots if tracker.names[slot] in loans]
        existing = set(self._connection.api.vehicle.getLoadedIDList()) if lent else set()
        for name in lent:
            if name not in existing:
                del loans[name]
            else:
                self._classes.try_to_give(name, loans[name].own, loans[name].own.vehicle_class, None)
        self._guests.difference_update(slots)
        self._leaving.difference_update(slots)
        for slot in slots:
            self._violates.pop(slot, None)

    def _reroute_waiting(self) -> None:
        """Those that wait to depart may have been routed over the carriageway while it was open."""
        vehicle = self._connection.api.vehicle
        for name in self._connection.api.simulation.getPendingVehicles():
            with suppress(*self._connection.errors):
                if not vehicle.isRouteValid(name):
                    vehicle.rerouteTraveltime(name, False)

    def _log(self, name: str, reason: Reason) -> None:
        self._rows.append((self._now, as_text(name), reason.value))


def _feeding_lanes(network: Network, corridor: Corridor) -> Iterator[str]:
    """The GP lanes that lead straight into a managed one."""
    managed = set(corridor.managed_lanes)
    for name, place in corridor.lanes.items():
        if place.group is GP and not place.internal:
            onward = network.edges[place.edge].outgoing.items()
            ahead = (
                f"{edge}_{link.to_lane}" for edge, links in onward for link in links if link.from_lane == place.index
            )
            if not managed.isdisjoint(ahead):
                yield name
