"""A toll in the cell model: each period, the share of each class that is willing at each interface.

What the choice model is told when the hours or a schedule change many vehicles' rights at once.
"""

import numpy as np

from sumo_bridge.choice.models import Model
from sumo_bridge.choice.node import Array
from sumo_bridge.controls.tolls import Market, Period
from sumo_bridge.corridor.model import CHOOSING, GP, INELIGIBLE, MANAGED, Layout
from sumo_bridge.corridor.nodes import NO_CELL, redistribute_roles
from sumo_bridge.macro.arrays import CtmRoad, CtmState
from sumo_bridge.macro.demand.commodities import TollPayers
from sumo_bridge.macro.demand.loading import Loading
from sumo_bridge.policy.vehicle_groups import ValuesOfTime
from sumo_bridge.results.columns import Columns, Traffic, ratio
from sumo_bridge.results.totals import Summary
from sumo_bridge.settings import Settings


class Booths:
    def __init__(self, layout: Layout, loading: Loading, settings: Settings, model: Model) -> None:
        self._market, self._values = Market(layout, settings, model, loading.begin), ValuesOfTime(settings.toll)
        self._customers, self._paying = loading.customers, 0.0
        self._cells = [slice(k, k + len(c.cells)) for k, c in zip(layout.first_cells, layout.corridors, strict=True)]
        self._interfaces = [  # By corridor, in driving order.
            np.array([n for n, (own, _) in enumerate(layout.interfaces) if own == k], int)
            for k in range(len(layout.corridors))
        ]
        self._ends_zone = self._market.ends_zone
        self._rows: list[Columns] = []
        self._timing, self._in_force = (0.0, 0.0), self._customers  # Of the period under way.

    def open_period(self, road: CtmRoad, state: CtmState, begin: float, duration: float, is_open: bool) -> None:
        toll_begins = not is_open and not self._in_force
        self._timing, self._in_force = (begin, duration), [] if is_open else self._customers
        price_steps = self._market.follow_clock(begin + duration / 2)
        road.passes.entered[:] = 0.0
        for customers in self._in_force:
            self._admit(road, state, customers)
        if self._in_force and (toll_begins or price_steps):
            follow_rights(road, state)

    def close_period(self, road: CtmRoad, state: CtmState, splits: Array, traffic: Traffic) -> None:
        market = self._market
        (payments, revenue), payers = np.zeros((2, len(market.prices))), np.zeros(len(road.length))
        for customers in self._in_force:
            own, cells = self._interfaces[customers.corridor], self._cells[customers.corridor]
            zones, prices = market.zone_after[own], market.prices[market.zone_after[own]] * customers.price_share
            new = road.passes.entered[own, customers.unpaid] * (prices > 0)
            paying = new + road.passes.entered[own, customers.paid] * self._ends_zone[own] * (prices > 0)
            np.add.at(payments, zones, paying)
            np.add.at(revenue, zones, paying * prices)
            payers[cells] += state.vehicles[cells, MANAGED, customers.paid]
            self._paying += new.sum()
        market.follow_splits(splits[:, GP, MANAGED, CHOOSING])
        period = Period(*self._timing, traffic.density[0], traffic.speed[0], payers, payments, revenue)
        self._rows.append(market.close_period(period)[0])

    @property
    def table(self) -> Columns:
        return {name: np.concatenate([rows[name] for rows in self._rows]) for name in self._rows[0]}

    @property
    def summary(self) -> Summary:
        return self._market.summary(self._paying)

    def _admit(self, road: CtmRoad, state: CtmState, customers: TollPayers) -> None:
        """Those who have paid are taken to come evenly from the most that were willing upstream."""
        market, own = self._market, self._interfaces[customers.corridor]
        _, unpaid, paid, last_cell, price_share = customers
        willing = self._values.share_from(market.least_value(own, np.array(last_cell), price_share))
        present = state.vehicles[road.nodes.upstream[own]].sum(axis=1) * (road.nodes.upstream[own] >= 0)[:, None]
        have_paid = np.nan_to_num(ratio(present[:, paid], present[:, paid] + present[:, unpaid]))
        pool = np.maximum(np.maximum.accumulate(willing), have_paid)
        of_paid = np.nan_to_num(ratio(willing, pool))
        of_unpaid = np.nan_to_num(ratio(willing - of_paid * have_paid, 1 - have_paid), nan=1.0)
        undeterred, ends_zone = market.undeterred(own, price_share), self._ends_zone[own]
        road.passes.admitted[own, unpaid] = np.clip(of_unpaid, 0, 1) * undeterred
        road.passes.admitted[own, paid] = np.where(ends_zone, of_paid * undeterred, 1.0)
        road.passes.becomes[own, MANAGED, unpaid] = paid
        road.passes.becomes[own[ends_zone], GP, paid] = unpaid


def follow_rights(road: CtmRoad, state: CtmState) -> None:
    """Give the smoothed demands the roles that the vehicles on the corridor have now."""
    corridor_of, roles = np.cumsum(road.begins), np.zeros(state.heading_on.shape)
    for n, cell in enumerate(road.nodes.downstream):
        is_own = corridor_of == corridor_of[cell]
        exits_before = road.exits[:cell][is_own[:cell]].any(axis=0)
        vehicles = state.vehicles[is_own].sum(axis=0) * ~exits_before  # [group, class]
        admitted = vehicles * road.passes.admitted[n]
        np.add.at(roles[n].T, road.role[n], admitted.T)
        roles[n, :, INELIGIBLE] += (vehicles - admitted).sum(axis=1)
    at_start = road.nodes.upstream == NO_CELL  # Elsewhere, those who join do not choose.
    state.heading_on[:] = redistribute_roles(state.heading_on, roles)
    state.joining[at_start] = redistribute_roles(state.joining, roles)[at_start]
