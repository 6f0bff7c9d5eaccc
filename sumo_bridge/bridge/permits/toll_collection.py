"""Toll collection in SUMO: decides who is willing to pay at the next interface, and charges those who enter."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np

from sumo_bridge.bridge.sense.positions import PositionTracker, grown
from sumo_bridge.common.settings import Settings
from sumo_bridge.lane_choice.models import Model
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.road.corridor.model import CHOOSING, GP, MANAGED, Layout
from sumo_bridge.road.corridor.nodes import newest_weight
from sumo_bridge.road.policy.occupancy import draw
from sumo_bridge.simulation.controls.interface import Measurements, Takings
from sumo_bridge.simulation.controls.toll_zones import NO_INTERFACE, TollZones
from sumo_bridge.simulation.controls.willingness import (
    initial_willingness,
    least_value,
    observe_traffic,
    post,
    undeterred,
)

NONE = NO_INTERFACE  # Also no zone, and no cell.
LOOK_AHEAD = 600.0  # m before the end of a zone. Drivers who decline the next zone need this distance to leave.
CUSTOMER = np.dtype(
    [
        ("toll_share", float),  # 0 in a slot without a customer.
        ("value", float),  # The value of time.
        ("last_cell", int),
        ("decided_at", int),  # The interface for which the driver last decided.
        ("is_willing", bool),
        ("was_let_in", bool),  # Only a vehicle that was let in is charged for being in the lane.
        ("paid_zone", int),
        # A cell. A vehicle already in the lane when tolling starts rides free to the next interface.
        ("free_until", int),
    ]
)


class Offer(NamedTuple):
    """What decides whether a departing driver pays."""

    toll_share: float
    value: float  # The value of time.
    cell: int  # Where the trip starts.
    last_cell: int


OFFER = np.dtype(list(Offer.__annotations__.items()))


class Payment(NamedTuple):
    time: float  # Of the last sample before the vehicle was seen in the zone. It pays the price shown since then.
    vehicle: str
    corridor: int
    zone: int
    price: float


class TollCollection:
    def __init__(
        self,
        prices_at: Callable[[float], Array],
        layout: Layout,
        settings: Settings,
        model: Model,
        seed: int,
        begin: float,
    ) -> None:
        self._prices_at = prices_at
        self._smoothing = settings.control.smoothing_s
        self._zones = TollZones(layout, settings)
        self.drivers = initial_willingness(self._zones, settings, model)
        post(self.drivers, prices_at(begin))
        self._seed = seed
        self._last_sample = begin
        self._payers_before = 0
        self._customers = np.zeros(0, CUSTOMER)
        self._next_interface = self._zones.next_interface
        self._zone_end = _zone_ends(layout, self._zones)
        self._prices_changed = False
        self._payer_time = np.zeros(len(layout.cells))
        self._takings = np.zeros((2, len(self.drivers.prices)))  # Payments and revenue, in this period.
        self.paid: dict[str, float] = defaultdict(float)  # By vehicle.

    def knows(self, slot: int) -> bool:
        return self._customers["toll_share"][slot] > 0

    def add(self, slot: int, toll_share: float, value: float, last_cell: int) -> None:
        self._customers[slot] = toll_share, value, last_cell, NONE, False, False, NONE, NONE

    def remove(self, slots: list[int]) -> None:
        self._customers["toll_share"][slots] = 0.0

    def is_willing(self, slot: int) -> bool:
        return self.knows(slot) and bool(self._customers["is_willing"][slot])

    def let_in(self, tracker: PositionTracker, slot: int, came_free: bool) -> list[Payment]:
        """Returns the payment of a vehicle that is in the lane already, as it is if it has departed there."""
        self._customers["was_let_in"][slot] = True
        if came_free:
            interface = self._next_interface[tracker.cells_of(slot)]
            if interface != NONE:
                self._customers["free_until"][slot] = self._zones.last_cells[interface]
        if not tracker.is_in_managed_lane(slot):
            return []
        return self._charge(tracker, np.array([slot]), self._last_sample)

    def review(self, tracker: PositionTracker, now: float, were_open: Array) -> tuple[list[int], list[Payment]]:
        """Return the slots of the drivers whose willingness has changed, and the payments since the last sample.

        `were_open` says for each corridor whether its lane has been open to all since then. Call it at every
        sample, before the methods that take a new vehicle.
        """
        self._customers = grown(self._customers, len(tracker.names), 0)
        customers = self._customers
        since = self._last_sample
        self._last_sample = now
        slots = np.flatnonzero(customers["toll_share"])
        rode_free = were_open[tracker.axis.corridor[tracker.lane[slots]]]
        customers["decided_at"][slots[rode_free]] = NONE
        customers["was_let_in"][slots[rode_free]] = False
        slots = slots[~rode_free]
        inside = slots[tracker.is_in_managed_lane(slots) & customers["was_let_in"][slots]]
        payments = self._charge(tracker, inside, since)
        self._payer_time += np.bincount(tracker.cells_of(inside), minlength=len(self._payer_time)) * (now - since)
        if post(self.drivers, self._prices_at(now)) or self._prices_changed:
            customers["decided_at"] = NONE
            self._prices_changed = False
        before = customers["is_willing"][slots]
        self.decide(tracker, slots)
        return slots[customers["is_willing"][slots] != before].tolist(), payments

    def overstaying(self, tracker: PositionTracker, leaving: Iterable[int]) -> Iterator[int]:
        """The vehicles that paid for a zone, and are still in the managed lane after the egress at its end."""
        for slot in filter(self.knows, leaving):
            paid_zone = self._customers["paid_zone"][slot]
            zone = self._zones.of_cell[tracker.cells_of(slot)]
            if NONE < paid_zone < zone and tracker.is_in_managed_lane(slot):
                yield slot

    def takings(self, duration: float) -> Takings:
        """Return the takings of the period that ends, and reset the counts for the next period."""
        payers = self._payer_time / duration
        self._payer_time.fill(0.0)
        payments, revenue = self._takings
        self._takings = np.zeros(self._takings.shape)
        new_payers = len(self.paid) - self._payers_before
        self._payers_before = len(self.paid)
        return Takings(payers[None], payments[None], revenue[None], np.array([new_payers]))

    def start_period(self, last: Measurements) -> None:
        """Inform the drivers of the last period's traffic, and of the prices that follow from it."""
        density, flow = last.timed_traffic
        observe_traffic(self.drivers, density[0], flow[0], newest_weight(last.durations[0], self._smoothing))
        self._prices_changed = post(self.drivers, self._prices_at(last.end))

    def follow_splits(self, splits: Array) -> None:
        """Take the lane choice model's split ratios, as [interface, from group, to group, role]."""
        self.drivers.entering[:] = splits[: len(self.drivers.entering), GP, MANAGED, CHOOSING]

    def _charge(self, tracker: PositionTracker, inside: Array, time: float) -> list[Payment]:
        """Charge the vehicles in the managed lane, once for each zone that they have entered."""
        zones = self._zones
        cells = tracker.cells_of(inside)
        paid = self._customers["paid_zone"][inside]
        due = np.where(paid == zones.of_cell[cells], paid, zones.entered_in[cells])
        due = np.where(cells > self._customers["free_until"][inside], due, paid)
        payments = []
        owes = due > paid
        for slot, zone in zip(inside[owes].tolist(), due[owes].tolist(), strict=True):
            customer = self._customers[slot]
            name = tracker.names[slot]
            customer["paid_zone"] = zone
            customer["decided_at"] = NONE
            price = float(self.drivers.prices[zone] * customer["toll_share"])
            payments.append(Payment(time, name, tracker.corridor_of(slot), zone + 1, price))
            if price:
                self._takings[:, zone] += 1, price
                self.paid[name] += price
        return payments

    def decide(self, tracker: PositionTracker, slots: Array) -> None:
        """Decide who will pay, once per interface and price. After the last ingress, only payers keep their right."""
        if not len(slots):
            return
        customers = self._customers
        zones = self._zones
        cells = tracker.cells_of(slots)
        paid_zones = customers["paid_zone"][slots]
        current_zones = zones.of_cell[cells]
        zone_ends = self._zone_end[cells]
        # A payer near the end of its zone decides on the next zone, and all others on the next interface.
        may_go_on = (paid_zones == current_zones) & (zone_ends != NONE)
        interfaces = np.where(may_go_on, zone_ends, self._next_interface[cells])
        past = interfaces == NONE
        customers["is_willing"][slots[past]] = paid_zones[past] >= current_zones[past]

        due = ~past & (interfaces != customers["decided_at"][slots])
        slots = slots[due]
        interfaces = interfaces[due]
        can_afford = self._would_pay(tracker.names_of(slots.tolist()), customers[slots], interfaces)
        has_paid = paid_zones[due] >= zones.zone_after[interfaces]
        is_willing = can_afford | has_paid
        customers["is_willing"][slots] = is_willing
        customers["decided_at"][slots] = interfaces
        customers["was_let_in"][slots] &= is_willing  # A vehicle that is leaving is not charged.

    def departing_payers(self, offers: dict[str, Offer]) -> set[str]:
        """Those of the vehicles about to depart that would pay. They decide as they would on the road."""
        names = list(offers)
        drivers = np.array(list(offers.values()), OFFER)
        interfaces = self._next_interface[drivers["cell"]]
        would_pay = (interfaces != NONE) & self._would_pay(names, drivers, interfaces)
        return set(compress(names, would_pay))

    def _would_pay(self, names: list[str], drivers: Array, interfaces: Array) -> Array:
        """A driver pays if the saving is worth the price, unless a draw says that the price itself deters it."""
        least = least_value(self.drivers, interfaces, drivers["last_cell"], drivers["toll_share"])
        can_afford = drivers["value"] >= least
        undeterred_shares = undeterred(self.drivers, interfaces, drivers["toll_share"])
        for k in np.flatnonzero(can_afford & (undeterred_shares < 1)):
            can_afford[k] = draw(self._seed, f"price at {interfaces[k]}", names[k]) < undeterred_shares[k]
        return can_afford


def _zone_ends(layout: Layout, zones: TollZones) -> Array:
    """For each cell, the interface that ends its toll zone, if that is within LOOK_AHEAD."""
    by_cell = np.full(len(layout.cells), NONE)
    ends = np.array([cell.end for cell in layout.cells])
    for n, (_, interface) in enumerate(layout.interfaces):
        if zones.ends_zone[n]:
            is_in_zone = zones.of_cell == zones.of_cell[zones.first_cells[n]]
            by_cell[is_in_zone & (ends > interface.start - LOOK_AHEAD)] = n
    return by_cell
