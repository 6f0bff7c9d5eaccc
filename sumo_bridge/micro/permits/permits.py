"""Each vehicle's right to the managed lane, under a policy other than the network's own.

Closing a lane strands those in it, so a right belongs to a vehicle, and lasts until the vehicle can leave.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from sumo_bridge.corridor.model import MANAGED, Corridor, Layout
from sumo_bridge.corridor.roles import last_on_corridor
from sumo_bridge.micro.connection import Connection
from sumo_bridge.micro.permits.classes import Classes
from sumo_bridge.micro.permits.inside import Inside
from sumo_bridge.micro.permits.lanes import Lanes
from sumo_bridge.micro.permits.register import Reason, Register
from sumo_bridge.micro.permits.tolls import Tolls
from sumo_bridge.micro.permits.violators import Violators
from sumo_bridge.micro.sense.admission import Admission, Review, Right, Standing
from sumo_bridge.micro.sense.tracker import Snapshot, Tracker
from sumo_bridge.micro.sense.vehicles import VehicleType
from sumo_bridge.policy.opening import find_opening, permit_class
from sumo_bridge.policy.rules import Policy
from sumo_bridge.sumo_files.network import ORDINARY, Network

FORK_AHEAD = 200.0  # m. Nearer than this to a junction, a driver cannot get over for another route.


class Permits(Admission):
    def __init__(
        self,
        connection: Connection,
        network: Network,
        layout: Layout,
        policy: Policy,
        seed: int,
        tolls: Tolls | None,
        unsteered: bool,
    ) -> None:
        """Where traffic is `unsteered`, SUMO's router picks a guest's carriageway."""
        super().__init__(policy, seed)
        self._connection, self._network, self._corridors = connection, network, layout.corridors
        self._opening = find_opening(network, layout)
        self._lanes, self._classes = Lanes(connection, self._opening), Classes(connection)
        self._inside = Inside(connection, network, layout, self._opening.way)
        self._has_carriageways = any(corridor.track.carriageways for corridor in layout.corridors)
        self._now, self._has_switched = connection.api.simulation.getTime(), False
        self._guests: set[int] = set()  # The slots of all that have no right of their own.
        self._leaving: set[int] = set()
        self._barred: set[int] = set()
        self._violators = Violators(policy.violators_per_user)
        self._lost_class: set[str] = set()  # Until their rights are settled again.
        self.register = Register()
        self._layout = layout
        self.tolls, self._unsteered = tolls, unsteered
        self._were_waiting: set[str] = set()  # To enter, as the lanes opened or closed.
        self._lanes.follow(policy.is_open(self._now))

    def paid_by(self, name: str) -> float:
        return self.tolls.paid.get(name, 0.0) if self.tolls else 0.0

    def own_type(self, name: str, seen: VehicleType) -> VehicleType:
        loan = self._classes.loans.get(name)
        if loan and seen.vehicle_class != loan.lent:  # A script or a device has given it another type.
            del self._classes.loans[name]
            self._lost_class.add(name)
        return loan.own if loan and seen.vehicle_class == loan.lent else seen

    def has_lost_class(self, name: str) -> bool:
        return name in self._lost_class

    def review(self, tracker: Tracker, snapshot: Snapshot, now: float) -> Review:
        self._see_off(snapshot.gone, tracker)
        again = self._review_tolls(tracker, now)
        self._now, is_open = now, self.policy.is_open(now)
        self._has_switched = is_open != self._lanes.are_open
        lanes_changed = self._lanes.follow(is_open)
        if not self._has_switched:
            again += [slot for slot in self._leaving if not self._inside.holds(tracker, slot)]
            return Review(sorted({*again, *self._strays(tracker)}), lanes_changed)
        self._were_waiting = set(self._connection.api.simulation.getPendingVehicles())
        if self._has_carriageways and not is_open:
            self._reroute_waiting()
        return Review(sorted(self._guests), lanes_changed)

    def meet(self, tracker: Tracker, types: dict[int, VehicleType]) -> None:
        for name in (tracker.names[slot] for slot in types if tracker.names[slot] in self._were_waiting):
            self._were_waiting.remove(name)
            self._connection.api.vehicle.updateBestLanes(name)  # It chose its lanes on the road as it was.
        if self.tolls and not self._lanes.are_open:
            self._offer_toll(self.tolls, tracker, types)

    def _offer_toll(self, tolls: Tolls, tracker: Tracker, types: dict[int, VehicleType]) -> None:
        customers = []
        for slot, own in types.items():
            name, k = tracker.names[slot], tracker.axis.corridor[tracker.lane[slot]]
            price_share = self.policy.price_share(self.party(name, own), own.vehicle_class)
            if price_share and self._is_admitted_when_open(own, k) and slot not in self._violators:
                customers.append(slot)
                if not tolls.knows(slot):
                    tolls.add(tracker, slot, price_share, self.value_of_time(name)[0], self._last_cell(name, k))
        tolls.decide(tracker, np.array(customers, np.int64))

    def settle(self, tracker: Tracker, slot: int, own: VehicleType) -> Right:
        name, k = tracker.names[slot], tracker.axis.corridor[tracker.lane[slot]]
        self._lost_class.discard(name)
        was_leaving = slot in self._leaving
        self._leaving.discard(slot)
        self._barred.discard(slot)
        if not self.policy.price_share(self.party(name, own), own.vehicle_class):
            self._guests.discard(slot)
            self._count_user(k)
            return Right(Standing.ADMITTED, own.vehicle_class)
        self._guests.add(slot)
        standing = (
            self._while_open(name, own, k) if self._lanes.are_open else self._while_restricted(tracker, slot, own)
        )
        if standing is Standing.BARRED:
            self._barred.add(slot)
        if standing is Standing.LEAVING and not was_leaving:
            self.register.add(self._now, name, Reason.LEAVING)
            if self.tolls and not self._has_switched:
                self.register.unwilling.add(name)
        if standing is Standing.ADMITTED and self._unsteered and self._has_carriageways:
            self._classes.reroute(name, self._corridors[k], unless_within=FORK_AHEAD)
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
            may_stay = (
                not own.eligible and self._inside.holds(tracker, slot) and (was_open or name in self._classes.loans)
            )
            if may_stay or not self._classes.try_to_give(name, own, own.vehicle_class, corridor):
                self._classes.give(name, own, permit_class(corridor))
            self._connection.api.vehicle.updateBestLanes(name)

    def notes(self) -> Iterator[tuple[str, str]]:
        """A case and a text for each."""
        yield from self.register.notes(self.tolls.paid.keys() if self.tolls else set())
        if any(ORDINARY in corridor.eligible_classes for corridor in self._corridors):
            yield "by_type", "The managed lane is open to cars in the network, so SUMO keeps nobody out of it."
        limits = self._network.class_limits.values()
        for own, lent in sorted(self._classes.swaps):
            if any(by_class.get(own) != by_class.get(lent) for by_class in limits):
                yield (
                    f"limits_{own}",
                    f"Some '{own}' vehicles had the class '{lent}' on the corridor, and so its speed limits.",
                )

    def _while_open(self, name: str, own: VehicleType, k: int) -> Standing:
        self._classes.give(name, own, own.vehicle_class)
        return Standing.ADMITTED if self._is_admitted_when_open(own, k) else Standing.BARRED

    def _is_admitted_when_open(self, own: VehicleType, k: int) -> bool:
        return own.eligible or own.vehicle_class in self._opening.admitted[k]

    def _while_restricted(self, tracker: Tracker, slot: int, own: VehicleType) -> Standing:
        name, corridor = tracker.names[slot], self._corridor(tracker, slot)
        # A carpool of too few has the lane's class already, and is a car without it.
        permit, without = (own.vehicle_class, ORDINARY) if own.eligible else (permit_class(corridor), own.vehicle_class)
        may_violate = without == ORDINARY and not self.party(name, own).is_entitled
        if may_violate and self._admit_as_violator(slot, name, own, permit, tracker.axis.corridor[tracker.lane[slot]]):
            return Standing.ADMITTED
        if self._admit_as_payer(tracker, slot, own, permit):
            return Standing.ADMITTED
        had_access = self._has_switched or self._classes.of(name, own) in corridor.eligible_classes
        if (had_access and self._inside.holds(tracker, slot)) or tracker.axis.group[tracker.lane[slot]] == MANAGED:
            self._classes.give(name, own, permit)
            self._leaving.add(slot)
            return Standing.LEAVING
        if had_access or (self._has_carriageways and self.policy.ever_opens):  # Its route may need the lane.
            return self._take_right_away(name, own, corridor, permit, without)
        return Standing.BARRED

    def _take_right_away(self, name: str, own: VehicleType, corridor: Corridor, permit: str, without: str) -> Standing:
        """Unless the vehicle could then not finish its trip."""
        if self._classes.try_to_give(name, own, without, corridor):
            return Standing.BARRED
        if not self._classes.try_to_give(name, own, permit, corridor):  # Its route is shut for some other reason.
            return Standing.BARRED
        self.register.kept.add(name)
        return Standing.LEAVING

    def _admit_as_payer(self, tracker: Tracker, slot: int, own: VehicleType, permit: str) -> bool:
        """Any vehicle may that an open lane would admit."""
        name, k = tracker.names[slot], tracker.axis.corridor[tracker.lane[slot]]
        if self.tolls is None or not self._is_admitted_when_open(own, k) or not self.tolls.is_willing(slot):
            return False
        if not self._classes.try_to_give(name, own, permit, self._corridors[k]):
            self.register.refused.add(name)
            return False
        self.tolls.let_in(tracker, slot, came_free=self._has_switched and self._inside.holds(tracker, slot))
        return True

    def _last_cell(self, name: str, k: int) -> int:
        corridor, vehicle = self._corridors[k], self._connection.api.vehicle
        route = vehicle.getRoute(name)
        end = corridor.spans.get(route[last_on_corridor(corridor, route, vehicle.getRouteIndex(name))], (0, 0))[1]
        return self._layout.first_cells[k] + max(0, corridor.boundary_at(end) - 1)

    def _review_tolls(self, tracker: Tracker, now: float) -> list[int]:
        if self.tolls is None:
            return []
        changed, payments = self.tolls.review(tracker, now, self._lanes.are_open)
        self.register.overstayed.update(tracker.names[slot] for slot in self.tolls.overstaying(tracker, self._leaving))
        for payment in payments:
            self.register.add_payment(payment)
            self._count_user(payment.corridor)
        return changed

    def _strays(self, tracker: Tracker) -> list[int]:
        """Barred vehicles in the lane, as when a right ended in the middle of a slow lane change."""
        slots = np.fromiter(self._barred, np.int64, len(self._barred))
        return slots[tracker.axis.group[tracker.lane[slots]] == MANAGED].tolist()

    def _count_user(self, corridor: int) -> None:
        if not self._lanes.are_open:
            self._violators.count_user(corridor)

    def _admit_as_violator(self, slot: int, name: str, own: VehicleType, permit: str, k: int) -> bool:
        """A car becomes one if a whole violator is owed when it meets the rule."""
        if slot not in self._violators and not self._violators.is_due(k):
            return False
        if not self._classes.try_to_give(name, own, permit, self._corridors[k]):
            self.register.refused.add(name)
            return False
        if slot not in self._violators:
            self._violators.add(slot, k)
            self.register.add(self._now, name, Reason.VIOLATOR)
            if self.tolls:
                self.tolls.remove([slot])
        return True

    def _corridor(self, tracker: Tracker, slot: int) -> Corridor:
        return self._corridors[tracker.axis.corridor[tracker.lane[slot]]]

    def _see_off(self, slots: list[int], tracker: Tracker) -> None:
        """Off the corridor, a vehicle has its own class again."""
        loans = self._classes.loans
        lent = [tracker.names[slot] for slot in slots if tracker.names[slot] in loans]
        existing = self._connection.existing(lent)
        for name in lent:
            if name not in existing:
                del loans[name]
            else:
                self._classes.try_to_give(name, loans[name].own, loans[name].own.vehicle_class, None)
        self._guests.difference_update(slots)
        self._leaving.difference_update(slots)
        self._barred.difference_update(slots)
        if self.tolls:
            self.tolls.remove(slots)
        self._violators.remove(slots)

    def _reroute_waiting(self) -> None:
        """Those that wait to depart may have been routed over the carriageway while it was open."""
        vehicle = self._connection.api.vehicle
        for name in sorted(self._were_waiting):
            with suppress(*self._connection.errors):
                if not vehicle.isRouteValid(name):
                    vehicle.rerouteTraveltime(name, False)
