"""The adapter between the traffic controls and the cell transmission model (CTM).

Each period uses the control actions that apply at its midpoint.
"""

from collections import defaultdict
from typing import get_type_hints

import numpy as np

from sumo_bridge.common.clock import HOUR
from sumo_bridge.common.settings import Settings
from sumo_bridge.ctm.arrays import ControlInputs, CtmLog, CtmRoad, CtmState, TollArrays
from sumo_bridge.ctm.demand.commodities import TollPayers
from sumo_bridge.ctm.demand.loading import Loading
from sumo_bridge.ctm.tolls import admit_payers
from sumo_bridge.lane_choice.models import Model
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.results.columns import Columns, Traffic
from sumo_bridge.road.corridor.meters import Meter
from sumo_bridge.road.corridor.model import INELIGIBLE, Layout
from sumo_bridge.road.corridor.nodes import NO_CELL, redistribute_roles
from sumo_bridge.road.corridor.speed_flow import SpeedFlowCurves
from sumo_bridge.road.policy.rules import AreOpen
from sumo_bridge.simulation.controls.combined import controls_for
from sumo_bridge.simulation.controls.interface import LIMITED, FlowLimits, Measurements, MeterCounts, Tables, Takings
from sumo_bridge.simulation.controls.toll_zones import TollZones
from sumo_bridge.simulation.controls.willingness import initial_willingness, post

TIME_DECIMALS = 6
PAYERS = np.dtype(list(get_type_hints(TollPayers).items()))


class CtmControlAdapter:
    """Gives the controls the CTM's measurements, and turns what they decide into inputs for the kernels."""

    def __init__(self, layout: Layout, loading: Loading, settings: Settings, model: Model) -> None:
        self.controls = controls_for(layout, settings)
        self.controls.start(loading.begin)
        prices, _, metering, _ = self.controls.actions(np.array([loading.begin]))
        meters = metering.meters if metering else []
        self._meter_sources = _meter_sources(loading, meters)
        self._tolls = _toll_arrays(layout, loading, settings, model)
        self._were_open = loading.phases[0].are_open
        if prices is not None:
            post(self._tolls.drivers, prices[0])
        self._no_curves = SpeedFlowCurves.without_limits(len(layout.cells))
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
        rates = np.full((len(middles), len(road.source_limit)), np.inf)
        if metering:
            is_metered = self._meter_sources.any(axis=0)
            rates[:, is_metered] = metering.rates @ self._meter_sources[:, is_metered]
        payers = self._tolls.payers
        payers = payers[~np.take(are_open, payers["corridor"])]  # Nobody pays for a lane that is open to all.
        inputs = ControlInputs(
            first_period=first_period,
            limited_cells=np.array(cells, np.int64),
            flow_limits=flows,
            admitted=road.has_right.copy(),
            becomes=np.tile(np.arange(commodities), (interfaces, 2, 1)),
            curves=curves or self._no_curves,
            metering_rates=rates,
            has_toll=prices is not None,
            tolls=self._tolls._replace(payers=payers),
            takings=_no_takings(len(middles), len(road.length), len(self._tolls.drivers.prices)),
        )
        if are_open != self._were_open:
            follow_rights(road, state, road.has_right)
        if prices is not None:
            price_has_changed = post(self._tolls.drivers, prices[0])
            toll_begins = np.take(self._were_open, payers["corridor"]).any()
            if toll_begins or (len(payers) and price_has_changed):
                admit_payers(road, inputs, state)
                follow_rights(road, state, inputs.admitted)
        self._were_open = are_open
        return inputs

    def observe(
        self,
        begins: Array,
        durations: Array,
        traffic: Traffic,
        road: CtmRoad,
        state: CtmState,
        log: CtmLog,
        takings: Takings,
    ) -> None:
        """Pass the measurements since the last call of `inputs` to the controls. `log` has only those periods."""
        takings = Takings(*(values[: len(begins)] for values in takings))  # The road may have emptied early.
        counts = self._meter_counts(road, state, log, durations)
        for name, rows in self.controls.observe(Measurements(begins, durations, traffic, takings, counts)).items():
            self._rows[name].append(rows)
        # Post feedback prices now, so that only a scheduled price step counts as a change in the next period.
        prices = self.controls.actions(middles_of(begins[-1:], durations[-1:])).prices
        if prices is not None:
            post(self._tolls.drivers, prices[0])

    def _meter_counts(self, road: CtmRoad, state: CtmState, log: CtmLog, durations: Array) -> MeterCounts:
        """Meters that share a source have equal parts of its counts."""
        parts = (self._meter_sources / np.maximum(1, self._meter_sources.sum(axis=0))).T
        released, bypassed = np.moveaxis(log.admitted, -1, 0) @ parts
        queues = (state.queues * (1 - road.ramps.bypasses)).sum(axis=1)
        return MeterCounts(released, bypassed, log.ramp_queues / durations[:, None] @ parts, queues @ parts)


def _toll_arrays(layout: Layout, loading: Loading, settings: Settings, model: Model) -> TollArrays:
    zones = TollZones(layout, settings)
    cell_counts = [len(corridor.cells) for corridor in layout.corridors]
    corridor_of_cell = np.repeat(np.arange(len(cell_counts)), cell_counts)
    return TollArrays(
        drivers=initial_willingness(zones, settings, model),
        median_value=settings.toll.value_of_time_h / HOUR,
        value_sigma=settings.toll.value_of_time_sigma,
        corridor_of_cell=corridor_of_cell,
        corridor_of_interface=corridor_of_cell[zones.first_cells],
        next_interface=zones.next_interface,
        ends_zone=zones.ends_zone,
        payers=np.array(loading.customers, PAYERS),
    )


def _no_takings(periods: int, cells: int, zones: int) -> Takings:
    by_zone = periods, zones
    return Takings(np.zeros((periods, cells)), np.zeros(by_zone), np.zeros(by_zone), np.zeros(periods))


def _meter_sources(loading: Loading, meters: list[Meter]) -> Array:
    """[meter, source]: 1 for the source that the meter controls."""
    sources = np.zeros((len(meters), len(loading.source_cell)))
    for row, meter in zip(sources, meters, strict=True):
        row[loading.sources_at(meter.cell, meter.ramp.group)] = 1.0
    return sources


def middles_of(begins: Array, durations: Array | float) -> Array:
    """The periods' midpoints. They are rounded, so that a change exactly at a midpoint always counts for its period."""
    return np.round(begins + durations / 2, TIME_DECIMALS)


def follow_rights(road: CtmRoad, state: CtmState, admitted_shares: Array) -> None:
    """After eligibility changes, divide the smoothed demands among the roles that the corridor's vehicles now have."""
    corridor_of = np.cumsum(road.begins)
    roles = np.zeros(state.heading_on.shape)
    for n, cell in enumerate(road.nodes.downstream):
        is_on_corridor = corridor_of == corridor_of[cell]
        exits_before = road.exits[:cell][is_on_corridor[:cell]].any(axis=0)
        vehicles = state.vehicles[is_on_corridor].sum(axis=0) * ~exits_before  # [group, commodity]
        admitted = vehicles * admitted_shares[n]
        np.add.at(roles[n].T, road.role[n], admitted.T)
        roles[n, :, INELIGIBLE] += (vehicles - admitted).sum(axis=1)
    at_start = road.nodes.upstream == NO_CELL  # Vehicles that join at other nodes do not choose there.
    state.heading_on[:] = redistribute_roles(state.heading_on, roles)
    state.joining[at_start] = redistribute_roles(state.joining, roles)[at_start]
