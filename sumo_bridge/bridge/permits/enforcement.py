"""Decides each vehicle's right to the managed lane, when the policy differs from the network's permissions.

Closing a lane would trap the vehicles in it. So the right belongs to the vehicle, and lasts until it can leave.

A vehicle that is not entitled to the lane may be in it as a toll payer, as a violator, or while it leaves. `PermitLog`
records these cases for permits.csv and the run's notes.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from sumo_bridge.bridge.permits.departures import DeparturePlan, Departures
from sumo_bridge.bridge.permits.permissions import (
    ClassChanges,
    LaneCommitment,
    LanePermissions,
    feeding_lanes,
    without_right,
)
from sumo_bridge.bridge.permits.permit_log import PermitLog, PermitReason
from sumo_bridge.bridge.permits.toll_collection import Offer, Payment, TollCollection
from sumo_bridge.bridge.sense.fleet import (
    ANY_ARRIVAL,
    Admission,
    AdmissionReview,
    AdmissionRules,
    AdmissionStatus,
    VehicleType,
    VehicleTypes,
)
from sumo_bridge.bridge.sense.occupants import Occupants
from sumo_bridge.bridge.sense.positions import PositionTracker, Snapshot
from sumo_bridge.bridge.sense.route_plans import RoutePlans
from sumo_bridge.common.errors import some
from sumo_bridge.common.notes import Note, Topic
from sumo_bridge.readers.sumo_files.demand import DeclaredDemand
from sumo_bridge.readers.sumo_files.network import ALL_CLASSES, Network, is_internal
from sumo_bridge.road.corridor.model import Corridor
from sumo_bridge.road.corridor.roles import last_on_corridor
from sumo_bridge.road.policy.opening import LaneOpening, find_opening, general_classes, permit_class
from sumo_bridge.road.policy.rules import AreOpen, Policies
from sumo_bridge.road.policy.vehicle_groups import Right, VehicleGroup, right_to_lane
from sumo_bridge.simulation.live_sumo.connection import SumoConnection
from sumo_bridge.simulation.live_sumo.live_road import LiveRoad

FORK_AHEAD = 200.0  # m. Closer than this to a junction, a driver cannot change lanes in time for another route.
MAX_VIOLATOR_SHORTFALL = 10.0  # Per corridor. It limits the count where too few cars can become violators.


class _Departing(NamedTuple):
    own_type: VehicleType
    corridor: int
    group: VehicleGroup
    right: Right  # While the lane is restricted.
    offer: Offer | None  # If it can pay for the lane.


class Enforcement(AdmissionRules):
    def __init__(
        self,
        connection: SumoConnection,
        road: LiveRoad,
        policies: Policies,
        occupants: Occupants,
        seed: int,
        tolls: TollCollection | None,
        unsteered: bool,
        demand: DeclaredDemand,
    ) -> None:
        """If traffic is `unsteered`, a vehicle that gains a right takes the faster carriageway."""
        super().__init__(policies, occupants, seed)
        network = road.built
        layout = road.first_layout
        corridors = layout.corridors
        self._connection = connection
        self._vehicle = connection.vehicle
        self._network = network
        self._first_cells = layout.first_cells
        self._corridors = corridors
        openings = [find_opening(network, corridor) for corridor in corridors]
        self._general_classes = [general_classes(network, corridor) for corridor in corridors]
        self._lanes = [LanePermissions(connection, opening) for opening in openings]
        self.classes = ClassChanges(connection, road)
        way = {lane for opening in openings for lane in opening.way}
        self._commitment = LaneCommitment(connection, network, layout, way)
        self._now = connection.time
        self._are_open: AreOpen
        self._switched: set[int] = set()  # The corridors whose lanes have opened or closed at this sample.
        self._not_entitled: set[int] = set()  # The slots of the vehicles without a free right to the restricted lane.
        self._leaving: set[int] = set()
        self._barred: set[int] = set()
        self._violators: set[int] = set()
        self._violators_due = [0.0] * len(corridors)  # Each lawful user adds a fraction of a violator.
        self._lost_class: set[str] = set()  # Vehicles whose temporary class was replaced, until `settle` sees them.
        self.log = PermitLog()
        self.tolls = tolls
        self._unsteered = unsteered
        self._were_waiting: set[str] = set()  # Vehicles that waited to depart when the lanes opened or closed.
        road.follow_ways(changed_by_us=self._follow_policies())
        self._own_rights = [_allowed_all_the_same(network, corridor) for corridor in corridors]
        self._types = VehicleTypes(connection, layout, occupants.occupancies)
        self._admit_those_under_way(openings)
        is_by_vehicle = any(policy.is_by_vehicle for policy in policies)
        self._departures = Departures(connection, layout, policies, demand) if is_by_vehicle else None
        self._plans = RoutePlans(road, road.settings.exit_margin_m)
        self._departing: dict[str, _Departing] = {}
        self._admit_those_departing()

    def _admit_those_under_way(self, openings: list[LaneOpening]) -> None:
        """A saved state or a script may have vehicles in a lane that is closed to them. Let them drive on for now."""
        for corridor, opening in zip(self._corridors, openings, strict=True):
            lanes = [*sorted(opening.way), *feeding_lanes(self._network, corridor)]
            for name in without_right(self._connection, corridor, lanes):
                self.classes.give(name, self._type_of(name), permit_class(corridor))

    def _type_of(self, name: str) -> VehicleType:
        return self._types[self._vehicle.getTypeID(name)]

    def _admit_those_departing(self) -> None:
        """Give each vehicle that is about to depart beside a managed lane the class that its right needs now."""
        departures = self._departures
        if departures is None:
            return
        due = departures.due_soon(self._now)
        self._departing = {name: self._departing.get(name) or self._meet_departing(name, due[name]) for name in due}
        offers = {name: vehicle.offer for name, vehicle in self._departing.items() if vehicle.offer}
        payers = self.tolls.departing_payers(offers) if self.tolls else ()
        for name, (own_type, k, group, right, _) in self._departing.items():
            if self._are_open[k] or right is Right.FREE:
                vehicle_class = own_type.vehicle_class
            elif right is Right.EXEMPT or name in payers:
                vehicle_class = group.class_with_right(self._corridors[k])
            else:
                vehicle_class = group.class_without_right
            if vehicle_class != self.classes.of(name, own_type):
                self.classes.try_to_give(name, own_type, vehicle_class)
                departures.replan_lanes(name)
                if name in payers:
                    departures.keep_lane(name)

    def _meet_departing(self, name: str, departure: DeparturePlan) -> _Departing:
        own_type = self._type_of(name)
        _, k, cell = departure
        group = self.group(name, own_type, k)
        right = self._right(group, k)
        offer = None
        if right is Right.TOLL and (group.is_entitled or self._lane_leads_to_exit(name, k, cell)):
            value, _ = self.value_of_time(name)
            offer = Offer(group.toll_share, value, cell, self._last_cell(name, k))
        return _Departing(own_type, k, group, right, offer)

    def _lane_leads_to_exit(self, name: str, k: int, cell: int) -> bool:
        """Whether a vehicle that starts in the managed lane of this cell can still reach its exit."""
        plan = self._plans.for_route(k, self._vehicle.getRoute(name), permit_class(self._corridors[k]), ANY_ARRIVAL)
        return self._plans.route_options(plan).may_be_managed(cell - self._first_cells[k])

    def _follow_policies(self) -> bool:
        """Open or restrict each corridor's lanes. Returns whether any permission has changed."""
        self._are_open = self.policies.are_open(self._now)
        changed = [lanes.follow(is_open) for lanes, is_open in zip(self._lanes, self._are_open, strict=True)]
        return any(changed)

    def follow_road(self) -> None:
        self._plans.forget_road()
        for lanes in self._lanes:
            lanes.reconnect()

    def paid_by(self, name: str) -> float:
        return self.tolls.paid.get(name, 0.0) if self.tolls else 0.0

    def own_type(self, name: str, seen: VehicleType) -> VehicleType:
        change = self.classes.changed.get(name)
        if change is None:
            return seen
        if seen.vehicle_class == change.lent:
            return change.own
        # A script or a device has given it another type.
        del self.classes.changed[name]
        self._lost_class.add(name)
        return seen

    def has_lost_class(self, name: str) -> bool:
        return name in self._lost_class

    def review(self, tracker: PositionTracker, snapshot: Snapshot, now: float) -> AdmissionReview:
        self._remove_vehicles(snapshot.gone, tracker)
        to_settle = self._review_tolls(tracker, now)
        self._now = now
        were_open = self._are_open
        lanes_changed = self._follow_policies()
        self._switched = {k for k, is_open in enumerate(self._are_open) if is_open != were_open[k]}
        self._admit_those_departing()
        to_settle += [slot for slot in self._leaving if not self._commitment.is_committed(tracker, slot)]
        if self._switched:
            to_settle += [slot for slot in self._not_entitled if tracker.corridor_of(slot) in self._switched]
            self._were_waiting = set(self._connection.simulation.getPendingVehicles())
        if any(self._corridors[k].track.carriageways and were_open[k] for k in self._switched):
            self._reroute_waiting()
        return AdmissionReview(sorted({*to_settle, *self._barred_in_lane(tracker)}), lanes_changed)

    def meet(self, tracker: PositionTracker, types: dict[int, VehicleType]) -> None:
        super().meet(tracker, types)
        for slot in types:
            name = tracker.names[slot]
            if name in self._were_waiting or name in self.classes.ever_changed:
                self._were_waiting.discard(name)
                self._vehicle.updateBestLanes(name)  # It may have chosen its lanes under other rights.
        if self.tolls:
            self._offer_toll(self.tolls, tracker, types)

    def _offer_toll(self, tolls: TollCollection, tracker: PositionTracker, types: dict[int, VehicleType]) -> None:
        customers = []
        for slot, own_type in types.items():
            name = tracker.names[slot]
            k = tracker.corridor_of(slot)
            group = self.group(name, own_type, k)
            if slot in self._violators:
                group = group.as_violator()
            if self._right(group, k, self._are_open[k]) is Right.TOLL:
                customers.append(slot)
                if not tolls.knows(slot):
                    value, _ = self.value_of_time(name)
                    tolls.add(slot, group.toll_share, value, self._last_cell(name, k))
        tolls.decide(tracker, np.array(customers, np.int64))

    def settle(self, tracker: PositionTracker, slot: int, own_type: VehicleType) -> Admission:
        name = tracker.names[slot]
        k = tracker.corridor_of(slot)
        corridor = self._corridors[k]
        own_class = own_type.vehicle_class
        group = self.group(name, own_type, k)
        self._lost_class.discard(name)
        was_leaving = slot in self._leaving
        self._leaving.discard(slot)
        self._barred.discard(slot)
        if own_class in self._own_rights[k] and self._right(group, k, is_open=True) is Right.NONE:
            return Admission(AdmissionStatus.BARRED, own_class)  # Such as an ambulance. SUMO lets it in.
        if self._right(group, k) is Right.FREE:
            self.classes.give_back(name, own_type)  # A carpool that was too small may have picked up a rider.
            self._not_entitled.discard(slot)
            self._count_user(k)
            return Admission(AdmissionStatus.ADMITTED, own_class)

        self._not_entitled.add(slot)
        is_open = self._are_open[k]
        has_switched = k in self._switched
        if is_open:
            status = self._while_open(name, own_type, group, k)
        else:
            status = self._while_restricted(tracker, slot, own_type, group)
        if status is AdmissionStatus.BARRED:
            self._barred.add(slot)
        if status is AdmissionStatus.LEAVING and not was_leaving:
            self.log.add(self._now, name, PermitReason.LEAVING)
            if self.policies[k].is_tolled and not has_switched:
                self.log.unwilling.add(name)
        is_new_right = status is AdmissionStatus.ADMITTED and (has_switched or not is_open)  # Its route ignores it.
        if is_new_right and self._unsteered and corridor.track.carriageways:
            self.classes.reroute(name, corridor, unless_within=FORK_AHEAD)
        if has_switched:
            self._vehicle.updateBestLanes(name)
        return Admission(status, self.classes.of(name, own_type))

    def hand_back(self, tracker: PositionTracker, types: dict[int, VehicleType]) -> None:
        """Undo the policy, if SUMO keeps running. Vehicles in the managed lane keep a class that may drive on it."""
        for lanes in self._lanes:
            lanes.follow(False)
        on_road = set(self._vehicle.getIDList())
        loaded = set(self._vehicle.getLoadedIDList())
        for name in (self._departing.keys() - on_road) & loaded:
            self.classes.give_back(name, self._departing[name].own_type)
        if self._departures:
            self._departures.release(loaded)
        for slot in sorted(self._not_entitled):
            name = tracker.names[slot]
            if name not in on_road:
                continue
            own_type = types[slot]
            k = tracker.corridor_of(slot)
            corridor = self._corridors[k]
            may_stay = (
                k not in own_type.eligible_on
                and self._commitment.is_committed(tracker, slot)
                and (self._are_open[k] or name in self.classes.changed)
            )
            if may_stay or not self.classes.try_to_give(name, own_type, own_type.vehicle_class, corridor):
                self.classes.give(name, own_type, permit_class(corridor))
            self._vehicle.updateBestLanes(name)

    def notes(self) -> Iterator[Note]:
        payers = self.tolls.paid.keys() if self.tolls else set()
        yield from self.log.notes(payers)
        if self._departures:
            yield from self._departures.notes()
        shut = sorted(lane for lanes in self._lanes for lane in lanes.never_opened if not is_internal(lane))
        if shut:
            text = (
                f"The policy could not open these lanes, because a rerouter or script kept them closed: {some(shut)}."
            )
            yield Note(Topic.POLICY, text, "shut")
        limits = self._network.class_limits.values()
        for own_class, lent in sorted(self.classes.swaps):
            if any(by_class.get(own_class) != by_class.get(lent) for by_class in limits):
                text = f"Some '{own_class}' vehicles had the class '{lent}' on the corridor, and so its speed limits."
                yield Note(Topic.POLICY, text, f"limits_{own_class}")

    def _while_open(self, name: str, own_type: VehicleType, group: VehicleGroup, k: int) -> AdmissionStatus:
        self.classes.give_back(name, own_type)
        is_admitted = self._right(group, k, is_open=True) is Right.FREE
        return AdmissionStatus.ADMITTED if is_admitted else AdmissionStatus.BARRED

    def _right(self, group: VehicleGroup, corridor: int, is_open: bool = False) -> Right:
        return right_to_lane(group, self._general_classes[corridor], is_open)

    def _while_restricted(
        self, tracker: PositionTracker, slot: int, own_type: VehicleType, group: VehicleGroup
    ) -> AdmissionStatus:
        """Admit a vehicle without a free right if it violates, pays or is exempt, and the lane's class fits its route.

        A car violates if it already is a violator, or if the corridor is at least one violator short.

        Any other vehicle is barred. If it is in the lane or cannot avoid it, it has the lane's class until it has left.
        """
        name = tracker.names[slot]
        k = tracker.corridor_of(slot)
        corridor = self._corridors[k]
        right = self._right(group, k)
        permit = group.class_with_right(corridor)
        violates = group.may_violate and (slot in self._violators or self._violators_due[k] >= 1)
        pays = right is Right.TOLL and self.tolls and self.tolls.is_willing(slot)
        if violates or pays or right is Right.EXEMPT:
            if self.classes.try_to_give(name, own_type, permit, corridor):
                if violates:
                    self._add_violator(slot, name, k)
                elif pays:
                    self._add_payer(tracker, slot, k)
                return AdmissionStatus.ADMITTED
            self.log.refused.add(name)
        had_access = k in self._switched or self.classes.of(name, own_type) in corridor.eligible_classes
        is_inside = tracker.is_in_managed_lane(slot)
        if is_inside or (had_access and self._commitment.is_committed(tracker, slot)):
            self.classes.give(name, own_type, permit)
            self._leaving.add(slot)
            return AdmissionStatus.LEAVING
        if had_access or (corridor.track.carriageways and self.policies[k].ever_opens):  # Its route may need the lane.
            return self._take_right_away(name, own_type, corridor, permit, group.class_without_right)
        return AdmissionStatus.BARRED

    def _take_right_away(
        self, name: str, own_type: VehicleType, corridor: Corridor, permit: str, without: str
    ) -> AdmissionStatus:
        """Bar the vehicle from the managed lane, unless it could then not finish its trip."""
        if self.classes.try_to_give(name, own_type, without, corridor):
            return AdmissionStatus.BARRED
        if not self.classes.try_to_give(name, own_type, permit, corridor):  # Its route is blocked for another reason.
            return AdmissionStatus.BARRED
        self.log.kept.add(name)
        return AdmissionStatus.LEAVING

    def _add_violator(self, slot: int, name: str, k: int) -> None:
        if slot not in self._violators:
            self._violators.add(slot)
            self._violators_due[k] -= 1
            self.log.add(self._now, name, PermitReason.VIOLATOR)
            if self.tolls:
                self.tolls.remove([slot])

    def _add_payer(self, tracker: PositionTracker, slot: int, k: int) -> None:
        assert self.tolls
        came_free = k in self._switched and self._commitment.is_committed(tracker, slot)
        self._record(self.tolls.let_in(tracker, slot, came_free))

    def _last_cell(self, name: str, k: int) -> int:
        """The last cell of the corridor that the vehicle will drive, numbered in the whole layout."""
        corridor = self._corridors[k]
        route = self._vehicle.getRoute(name)
        index = max(0, self._vehicle.getRouteIndex(name))  # It is negative until the vehicle has departed.
        last_edge = route[last_on_corridor(corridor, route, index)]
        _, end = corridor.spans.get(last_edge, (0, 0))
        return self._first_cells[k] + max(0, corridor.boundary_at(end) - 1)

    def _review_tolls(self, tracker: PositionTracker, now: float) -> list[int]:
        if self.tolls is None:
            return []
        changed, payments = self.tolls.review(tracker, now, np.array(self._are_open))
        self.log.overstayed.update(tracker.names_of(self.tolls.overstaying(tracker, self._leaving)))
        self._record(payments)
        return changed

    def _record(self, payments: list[Payment]) -> None:
        for payment in payments:
            self.log.add(payment.time, payment.vehicle, PermitReason.PAID, payment.zone, payment.price)
            self._count_user(payment.corridor)

    def _barred_in_lane(self, tracker: PositionTracker) -> list[int]:
        """Barred vehicles that are in the managed lane, for example if a right ended during a slow lane change."""
        slots = np.fromiter(self._barred, np.int64, len(self._barred))
        return slots[tracker.is_in_managed_lane(slots)].tolist()

    def _count_user(self, k: int) -> None:
        """The violators are a share of those who use the lane while it is restricted.

        Under `native`, their share of the lane's traffic is lower than the setting if carpools depart in the lane.
        """
        if not self._are_open[k]:
            due = self._violators_due[k] + self.policies[k].violators_per_user
            self._violators_due[k] = min(MAX_VIOLATOR_SHORTFALL, due)

    def _remove_vehicles(self, slots: list[int], tracker: PositionTracker) -> None:
        """Forget the vehicles that have left the corridor, and give them their original class again."""
        changed = self.classes.changed
        lent = [name for name in tracker.names_of(slots) if name in changed]
        existing = self._connection.existing(lent)
        for name in lent:
            if name in existing:
                own_type = changed[name].own
                self.classes.try_to_give(name, own_type, own_type.vehicle_class)
            else:
                del changed[name]
        for tracked_slots in (self._not_entitled, self._leaving, self._barred, self._violators):
            tracked_slots.difference_update(slots)
        if self.tolls:
            self.tolls.remove(slots)

    def _reroute_waiting(self) -> None:
        """Vehicles that wait to depart may have been routed over the managed carriageway while it was open to all."""
        vehicle = self._vehicle
        for name in sorted(self._were_waiting):
            with suppress(*self._connection.errors):
                if not vehicle.isRouteValid(name):
                    vehicle.rerouteTraveltime(name, False)


def _allowed_all_the_same(network: Network, corridor: Corridor) -> frozenset[str]:
    """The classes that the managed lane allows, although they do not count as eligible."""
    allowed = ALL_CLASSES.intersection(*(network.lane(name).allowed for name in corridor.managed_lanes))
    return allowed - corridor.eligible_classes
