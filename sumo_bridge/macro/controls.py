"""The adapter between the traffic controls and the cell transmission model (CTM).

Flow limits and speed-flow curves go to the kernels unchanged. Prices become the share of each commodity that is willing
to pay at each interface. Each period uses the control actions that apply at its midpoint.
"""

from collections import defaultdict

import numpy as np

from sumo_bridge.choice.models import Model
from sumo_bridge.choice.node import Array
from sumo_bridge.controls.interface import LIMITED, Control, FlowLimits, Measurements, MeterCounts, Tables, Takings
from sumo_bridge.controls.tolls import WillingnessToPay
from sumo_bridge.corridor.meters import Meter
from sumo_bridge.corridor.model import GP, INELIGIBLE, MANAGED, Layout
from sumo_bridge.corridor.nodes import NO_CELL, redistribute_roles
from sumo_bridge.corridor.speed_flow import SpeedFlowCurves
from sumo_bridge.macro.arrays import ControlInputs, CtmLog, CtmRoad, CtmState
from sumo_bridge.macro.demand.commodities import TollPayers
from sumo_bridge.macro.demand.loading import Loading
from sumo_bridge.macro.ramps import source_of
from sumo_bridge.policy.rules import AreOpen
from sumo_bridge.policy.vehicle_groups import ValuesOfTime
from sumo_bridge.results.columns import Columns, Traffic, or_else, ratio
from sumo_bridge.settings import Settings

TIME_DECIMALS = 6


class CtmControlAdapter:
    """Gives the controls the CTM's measurements, and turns what they decide into inputs for the kernels."""

    def __init__(self, controls: Control, layout: Layout, loading: Loading, settings: Settings, model: Model) -> None:
        self.controls, self._tolls = controls, None
        controls.start(loading.begin)
        prices, _, metering, _ = controls.actions(np.array([loading.begin]))
        self._meter_sources = _meter_sources(loading, metering.meters if metering else [])
        if prices is not None:
            drivers = WillingnessToPay(layout, settings, model, prices[0])
            self._tolls = _TollFlows(drivers, layout, loading.customers, ValuesOfTime(settings.toll))
        self._no_curves = SpeedFlowCurves.without_limits(len(layout.cells))
        self._source_cells = loading.source_cell
        self._rows: dict[str, list[Columns]] = defaultdict(list)

    @property
    def tables(self) -> Tables:
        return {
            name: {column: np.concatenate([rows[column] for rows in periods]) for column in periods[0]}
            for name, periods in self._rows.items()
        }

    def inputs(
        self, road: CtmRoad, state: CtmState, first_period: int, middles: Array, are_open: AreOpen
    ) -> ControlInputs:
        """The kernels' inputs for the periods with these midpoints, which end at the controls' next observation."""
        prices, limits, metering, curves = self.controls.actions(middles)
        cells, flows = limits or FlowLimits([], np.zeros((len(middles), 0, len(LIMITED))))
        interfaces, commodities = road.has_right.shape
        unchanged = np.tile(np.arange(commodities), (interfaces, 2, 1))
        limited, curves = np.array(cells, np.int64), curves or self._no_curves
        rates = np.full((len(middles), len(self._source_cells)), np.inf)
        if metering:
            is_metered = self._meter_sources.any(axis=0)
            rates[:, is_metered] = metering.rates @ self._meter_sources[:, is_metered]
        inputs = ControlInputs(first_period, limited, flows, road.has_right.copy(), unchanged, curves, rates)
        if self._tolls and prices is not None:
            self._tolls.start_period(road, state, inputs, prices[0], are_open)
        return inputs

    def observe(
        self, begin: float, duration: float, traffic: Traffic, road: CtmRoad, state: CtmState, log: CtmLog
    ) -> None:
        """Pass the measurements of the period that has just ended to the controls. `log` has only that period."""
        takings, vehicles = self._tolls.takings(state) if self._tolls else None, state.vehicles.sum(axis=(1, 2))
        waiting = np.bincount(self._source_cells, state.queues.sum(axis=1), len(vehicles))
        flow, density, speed = traffic.flow[0], traffic.density[0], traffic.speed[0]
        meters = self._meter_counts(road, state, log, duration)
        period = Measurements(begin, duration, flow, density, speed, vehicles, takings, meters, waiting)
        for name, rows in self.controls.observe(period).items():
            self._rows[name].append(rows)
        if (
            self._tolls
            and (prices := self.controls.actions(middles_of(np.array([begin]), duration)).prices) is not None
        ):
            self._tolls.drivers.observe(period)
            self._tolls.drivers.follow_splits(log.splits)
            # Post feedback prices now, so that only a scheduled price step counts as a change in the next period.
            self._tolls.drivers.post(prices[0])

    def _meter_counts(self, road: CtmRoad, state: CtmState, log: CtmLog, duration: float) -> MeterCounts | None:
        """Meters that share a source have equal parts of its counts."""
        if not len(self._meter_sources):
            return None
        parts = self._meter_sources / np.maximum(1, self._meter_sources.sum(axis=0))
        queues = (state.queues * (1 - road.ramps.bypasses)).sum(axis=1)
        return MeterCounts(*(parts @ own for own in (*log.admitted.T, log.ramp_queues / duration, queues)))


def _meter_sources(loading: Loading, meters: list[Meter]) -> Array:
    """[meter, source]: 1 for the source that the meter controls."""
    sources = np.array([source_of(loading, meter.cell, meter.ramp) for meter in meters], float)  # None becomes NaN.
    return (sources[:, None] == np.arange(len(loading.source_cell))).astype(float)


def middles_of(begins: Array, durations: Array | float) -> Array:
    """The periods' midpoints. They are rounded, so that a change exactly at a midpoint always counts for its period."""
    return np.round(begins + durations / 2, TIME_DECIMALS)


class _TollFlows:
    """The share of each commodity that pays the toll, and the revenue."""

    def __init__(
        self, drivers: WillingnessToPay, layout: Layout, payers: list[TollPayers], values: ValuesOfTime
    ) -> None:
        self.drivers, self._zones, self._values = drivers, drivers.zones, values
        self._payers = self._in_force = payers  # `_in_force` is empty while the lane is open to all.
        self._cells = [slice(k, k + len(c.cells)) for k, c in zip(layout.first_cells, layout.corridors, strict=True)]
        self._interfaces = [  # By corridor, in driving order.
            np.array([n for n, (own, _) in enumerate(layout.interfaces) if own == k], int)
            for k in range(len(layout.corridors))
        ]

    def start_period(
        self, road: CtmRoad, state: CtmState, inputs: ControlInputs, prices: Array, are_open: AreOpen
    ) -> None:
        """Write the shares that are admitted to the managed lane at these prices into `inputs`."""
        in_force = [payers for payers in self._payers if not are_open[payers.corridor]]
        toll_begins = not set(in_force) <= set(self._in_force)
        self._in_force, price_steps = in_force, self.drivers.post(prices)
        state.entered[:] = 0.0
        for payers in self._in_force:
            self._admit(road, state, inputs, payers)
        if self._in_force and (toll_begins or price_steps):
            follow_rights(road, state, inputs.admitted)

    def takings(self, state: CtmState) -> Takings:
        (payments, revenue), inside = np.zeros((2, len(self.drivers.prices))), np.zeros(len(state.vehicles))
        new_payers = 0.0
        for payers in self._in_force:
            own, cells = self._interfaces[payers.corridor], self._cells[payers.corridor]
            zones = self._zones.zone_after[own]
            prices = self.drivers.prices[zones] * payers.toll_share
            new = state.entered[own, payers.unpaid] * (prices > 0)
            paying = new + state.entered[own, payers.paid] * self._zones.ends_zone[own] * (prices > 0)
            np.add.at(payments, zones, paying)
            np.add.at(revenue, zones, paying * prices)
            inside[cells] += state.vehicles[cells, MANAGED, payers.paid]
            new_payers += new.sum()
        return Takings(inside, payments, revenue, new_payers)

    def _admit(self, road: CtmRoad, state: CtmState, inputs: ControlInputs, payers: TollPayers) -> None:
        """Write the admitted shares of one unpaid commodity and its paid counterpart.

        Vehicles that have paid are assumed to be a uniform sample of the largest share that was willing to pay at this
        or any upstream interface.
        """
        corridor, unpaid, paid, last_cell, toll_share = payers
        own = self._interfaces[corridor]
        willing = self._values.share_from(self.drivers.least_value(own, np.array(last_cell), toll_share))
        present = state.vehicles[road.nodes.upstream[own]].sum(axis=1) * (road.nodes.upstream[own] >= 0)[:, None]
        have_paid = or_else(ratio(present[:, paid], present[:, paid] + present[:, unpaid]))
        pool = np.maximum(np.maximum.accumulate(willing), have_paid)
        of_paid = or_else(ratio(willing, pool))
        of_unpaid = or_else(ratio(willing - of_paid * have_paid, 1 - have_paid), 1.0)
        undeterred, ends_zone = self.drivers.undeterred(own, toll_share), self._zones.ends_zone[own]
        inputs.admitted[own, unpaid] = np.clip(of_unpaid, 0, 1) * undeterred
        inputs.admitted[own, paid] = np.where(ends_zone, of_paid * undeterred, 1.0)
        inputs.becomes[own, MANAGED, unpaid] = paid
        inputs.becomes[own[ends_zone], GP, paid] = unpaid


def follow_rights(road: CtmRoad, state: CtmState, admitted_shares: Array) -> None:
    """After eligibility changes, divide the smoothed demands among the roles that the corridor's vehicles now have."""
    corridor_of, roles = np.cumsum(road.begins), np.zeros(state.heading_on.shape)
    for n, cell in enumerate(road.nodes.downstream):
        is_own = corridor_of == corridor_of[cell]
        exits_before = road.exits[:cell][is_own[:cell]].any(axis=0)
        vehicles = state.vehicles[is_own].sum(axis=0) * ~exits_before  # [group, commodity]
        admitted = vehicles * admitted_shares[n]
        np.add.at(roles[n].T, road.role[n], admitted.T)
        roles[n, :, INELIGIBLE] += (vehicles - admitted).sum(axis=1)
    at_start = road.nodes.upstream == NO_CELL  # Vehicles that join at other nodes do not choose there.
    state.heading_on[:] = redistribute_roles(state.heading_on, roles)
    state.joining[at_start] = redistribute_roles(state.joining, roles)[at_start]
