"""Who is willing to pay at the next interface, and charging those who have entered."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from sumo_bridge.choice.node import Array
from sumo_bridge.corridor.model import MANAGED, Layout
from sumo_bridge.micro.sense.tracker import Tracker, grown
from sumo_bridge.policy.market import Market, Period
from sumo_bridge.policy.people import draw
from sumo_bridge.results.columns import Columns, Traffic

NONE = -1  # As a zone or an interface.
CUSTOMER = np.dtype(
    [
        ("price_share", float),  # 0 in a slot without a customer.
        ("value", float),  # Of time.
        ("last_cell", int),
        ("decided_at", int),  # The interface.
        ("is_willing", bool),
        ("was_let_in", bool),  # Only then does it owe a toll for being in the lane.
        ("paid_zone", int),
    ]
)


class Payment(NamedTuple):
    time: float  # Of the last look before the vehicle was seen in the zone. The price is the one shown since then.
    vehicle: str
    zone: int
    price: float


class Tolls:
    def __init__(self, market: Market, layout: Layout, seed: int, begin: float) -> None:
        self.market, self._seed, self._last_look = market, seed, begin
        self._customers = np.zeros(0, CUSTOMER)
        self._next_interface = _next_interfaces(layout)
        self._prices_changed = False
        self._payer_time = np.zeros(len(layout.cells))
        self._takings = np.zeros((2, len(market.prices)))  # Payments and revenue, in this period.
        self.paid: dict[str, float] = defaultdict(float)  # By vehicle.

    def knows(self, slot: int) -> bool:
        return slot < len(self._customers) and self._customers["price_share"][slot] > 0

    def add(self, tracker: Tracker, slot: int, price_share: float, value: float, last_cell: int) -> None:
        self._customers = grown(self._customers, len(tracker.names), 0)
        self._customers[slot] = price_share, value, last_cell, NONE, False, False, NONE

    def remove(self, slots: list[int]) -> None:
        self._customers["price_share"][[slot for slot in slots if slot < len(self._customers)]] = 0.0

    def is_willing(self, tracker: Tracker, slot: int) -> bool:
        self._decide(tracker, np.array([slot]))
        return bool(self._customers["is_willing"][slot])

    def let_in(self, slot: int) -> None:
        self._customers["was_let_in"][slot] = True

    def review(self, tracker: Tracker, now: float, was_open: bool) -> tuple[list[int], list[Payment]]:
        """The slots of those who have changed their minds, and the payments since the last look."""
        customers, since, self._last_look = self._customers, self._last_look, now
        if was_open:
            customers["decided_at"], customers["was_let_in"] = NONE, False
            return [], []
        slots = np.flatnonzero(customers["price_share"])
        inside = slots[(tracker.axis.group[tracker.lane[slots]] == MANAGED) & customers["was_let_in"][slots]]
        cells = tracker.axis.cell_of(tracker.position[inside])
        payments = self._charge(tracker, inside, cells, since)
        self._payer_time += np.bincount(cells, minlength=len(self._payer_time)) * (now - since)
        if self._prices_changed:
            customers["decided_at"], self._prices_changed = NONE, False
        before = customers["is_willing"][slots]
        self._decide(tracker, slots)
        return slots[customers["is_willing"][slots] != before].tolist(), payments

    def close_period(self, begin: float, duration: float, traffic: Traffic) -> Columns:
        payers, self._payer_time = self._payer_time / duration, np.zeros(len(self._payer_time))
        takings, self._takings = self._takings, np.zeros(self._takings.shape)
        period = Period(begin, duration, traffic.density[0], traffic.speed[0], payers, *takings)
        columns, self._prices_changed = self.market.close_period(period)
        return columns

    def _charge(self, tracker: Tracker, inside: Array, cells: Array, time: float) -> list[Payment]:
        zones, paid = self.market.zones, self._customers["paid_zone"][inside]
        due = np.where(paid == zones.of_cell[cells], paid, zones.entered_in[cells])
        payments = []
        for slot, zone in zip(inside[due > paid].tolist(), due[due > paid].tolist(), strict=True):
            customer, name = self._customers[slot], tracker.names[slot]
            customer["paid_zone"], customer["decided_at"] = zone, NONE
            price = float(self.market.prices[zone] * customer["price_share"])
            payments.append(Payment(time, name, zone + 1, price))
            if price:
                self._takings[:, zone] += 1, price
                self.paid[name] += price
        return payments

    def _decide(self, tracker: Tracker, slots: Array) -> None:
        """Once for each interface and price. Past the last way in, only those who have paid keep their right."""
        customers, market = self._customers, self.market
        cells = tracker.axis.cell_of(tracker.position[slots])
        interfaces = self._next_interface[cells]
        past, due = interfaces == NONE, (interfaces != NONE) & (interfaces != customers["decided_at"][slots])
        customers["is_willing"][slots[past]] = customers["paid_zone"][slots[past]] >= market.zones.of_cell[cells[past]]
        slots, interfaces = slots[due], interfaces[due]
        own = customers[slots]
        can_afford = own["value"] >= market.least_value(interfaces, own["last_cell"], own["price_share"])
        undeterred = market.undeterred(interfaces, own["price_share"])
        for k in np.flatnonzero(can_afford & (undeterred < 1)):
            can_afford[k] = draw(self._seed, f"price at {interfaces[k]}", tracker.names[slots[k]]) < undeterred[k]
        customers["is_willing"][slots] = can_afford | (own["paid_zone"] >= market.zone_after[interfaces])
        customers["decided_at"][slots] = interfaces


def _next_interfaces(layout: Layout) -> Array:
    """By cell, the interface that it is part of, or else the next on its corridor."""
    found = np.full(len(layout.cells), NONE)
    for n, (k, interface) in sorted(enumerate(layout.interfaces), key=lambda entry: -entry[1][1].start):
        found[layout.first_cells[k] : layout.first_cells[k] + interface.last_cell + 1] = n
    return found
