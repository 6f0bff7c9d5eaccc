"""Runs the CTM period by period, with its traffic controls."""

import math
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sumo_bridge.common.settings import MacroSettings, Settings
from sumo_bridge.ctm import steps
from sumo_bridge.ctm.arrays import NO_MANAGED_LANE, ControlInputs, CtmLog, CtmRoad, CtmState
from sumo_bridge.ctm.controls import TIME_DECIMALS, CtmControlAdapter, middles_of
from sumo_bridge.ctm.demand.inputs import most_periods
from sumo_bridge.ctm.demand.loading import Loading, OutsideTrips, Phase
from sumo_bridge.ctm.road import build_roads
from sumo_bridge.lane_choice.models import Model, ModelKind
from sumo_bridge.lane_choice.node import Array, Node
from sumo_bridge.lane_choice.solve import solve_nodes
from sumo_bridge.results.columns import OUTCOME_SHAPE, Traffic, or_else, ratio
from sumo_bridge.results.totals import PersonFlows, TripSums, TripTotals
from sumo_bridge.road.corridor.model import CHOOSING, GP, GROUPS, ROLES, Layout
from sumo_bridge.road.policy.occupancy import Departure
from sumo_bridge.simulation.controls.interface import Control, Tables
from sumo_bridge.simulation.controls.node_context import approaches, with_context

# s after the last departure. The log is extended to each in turn, until the road is empty.
CLEARING_TIMES = (1800.0, 14_400.0, 172_800.0)


@dataclass(frozen=True)
class CtmRun:
    roads: list[CtmRoad]  # One for each phase of the loading.
    state: CtmState
    log: CtmLog
    loading: Loading
    options: MacroSettings
    controls: Control
    tables: Tables  # The output tables of the controls.

    @property
    def road(self) -> CtmRoad:
        """The road at the start of the run."""
        return self.roads[0]

    @property
    def layout(self) -> Layout:
        """The layout at the start of the run."""
        return self.loading.phases[0].layout

    @property
    def period(self) -> float:
        return self.road.step * self.road.steps_per_period

    @cached_property
    def times(self) -> Array:
        return self.loading.begin + self.period * np.arange(len(self.log.backlog))

    @cached_property
    def durations(self) -> Array:
        return np.minimum(self.period, self.loading.begin + self.road.last_step * self.road.step - self.times)

    @property
    def traffic(self) -> Traffic:
        parts = [self.traffic_in(periods, road) for _, road, periods in self.pieces()]
        return Traffic(*map(np.concatenate, zip(*parts, strict=True)))

    def traffic_in(self, periods: slice, road: CtmRoad) -> Traffic:
        log = self.log
        time = log.time[periods].copy()
        time[..., GP] += log.spilled[periods]
        durations = self.durations[periods, None, None]
        lane_metres = road.lanes * road.length[:, None]
        is_occupied = time > steps.EMPTY * durations
        speed = ratio(log.distance[periods], time * is_occupied)
        density = or_else(ratio(time / durations, lane_metres))
        return Traffic(log.passed[periods] / durations, density, speed, log.joined[periods] / durations)

    def pieces(self, first: int = 0, longest: int = sys.maxsize) -> Iterator[tuple[Phase, CtmRoad, slice]]:
        """The periods from `first` on, in slices of at most `longest` that each lie within one phase."""
        phases = self.loading.phases
        period_count = len(self.times)
        ends = [*(min(phase.first_period, period_count) for phase in phases[1:]), period_count]
        for phase, road, end in zip(phases, self.roads, ends, strict=True):
            for start in range(max(first, phase.first_period), end, longest):
                yield phase, road, slice(start, min(end, start + longest))

    @property
    def trips(self) -> TripTotals:
        loading = self.loading
        log = self.log
        state = self.state
        sums = {}
        driven = log.driven.sum(axis=(0, 2))
        on_corridors = log.vehicle_time.sum(axis=0)
        delays = on_corridors - log.free_flow_time.sum(axis=0)
        for k, (occupancy, outside) in enumerate(loading.outside.items()):
            if occupancy.departure is Departure.DURING:
                class_sums = self._outside_sums(outside)
                sums[occupancy] = class_sums
                class_sums.add(TripSums(0, on_corridors[k], delays[k], driven[k], math.nan, math.nan))
                class_sums.delay = max(0.0, class_sums.delay)
        riders = {name: self._outside_sums(outside) for name, outside in loading.riders.items()}
        is_measured = loading.departures == Departure.DURING
        on_road = (state.vehicles.sum(axis=1) + state.exit_queues)[is_measured].sum()
        waiting = state.queues[is_measured[loading.source_cell]].sum() + loading.shut_out
        backlog = log.backlog[self.in_study_period].max(initial=0)
        return TripTotals(sums, riders, on_road, waiting, backlog, loading.stopped)

    @property
    def in_study_period(self) -> Array:
        """For each period of the log."""
        return self.loading.study_period.contains(self.times)

    def person_flows(self) -> PersonFlows:
        flows = PersonFlows(self.layout)
        persons = [occupancy.counted_persons for occupancy in self.loading.outside]
        measured = self.in_study_period
        for duration, driven in zip(self.durations[measured], self.log.driven[measured], strict=True):
            flows.add(duration, persons @ driven[:, :NO_MANAGED_LANE])
        return flows

    def _outside_sums(self, outside: OutsideTrips) -> TripSums:
        slower = outside.driving_time * (1 / self.options.outside_speed_factor - 1)
        delay = slower + outside.at_signals + self.options.outside_delay_s * outside.count
        return TripSums(outside.count, outside.time + delay, delay, outside.distance)


def simulate(layout: Layout, loading: Loading, settings: Settings, model: Model) -> CtmRun:
    """Run until the road is empty, or the loading ends."""
    roads = build_roads(layout, loading, settings)
    period = settings.control.period_s
    road = roads[0]
    occupancy_classes = len(loading.outside)
    most = min(math.ceil(road.last_step / road.steps_per_period), most_periods(layout, road.arrivals[0].size))
    state = _initial_state(road, loading)
    log = _empty_log(road, occupancy_classes, 0)
    used = 0
    adapter = CtmControlAdapter(layout, loading, settings, model)
    for clearing in CLEARING_TIMES:
        periods = int(min(most, len(road.arrivals) + math.ceil(clearing / period)))
        earlier = log
        log = _empty_log(road, occupancy_classes, periods)
        for old, new in zip(earlier, log, strict=True):
            new[:used] = old
        run = CtmRun(roads, state, log, loading, settings.macro, adapter.controls, tables={})
        used, empty = _continue_run(run, used, model, adapter)
        if empty or periods == most:
            break
    return replace(run, log=log.during(slice(used)), tables=adapter.tables)


def _continue_run(run: CtmRun, first: int, model: Model, adapter: CtmControlAdapter) -> tuple[int, bool]:
    """Run from period `first` to the end of the log. Returns the periods used, and whether the road is empty."""
    state = run.state
    log = run.log
    for phase, road, periods in run.pieces(first):
        start = periods.start
        while start < periods.stop:
            end = _next_action(run, start, periods.stop)
            middles = middles_of(run.times[start:end], run.durations[start:end])
            inputs = adapter.inputs(road, state, start, middles, phase.are_open)
            if model.kind is ModelKind.OWN:
                used, empty = _run_own_model(run, phase, road, inputs, end, model)
            else:
                options = np.array(model.numbers, np.float64)
                used, empty = steps.run_periods(road, inputs, state, log, end, int(model.kind), options)
            done = slice(start, used)
            traffic = run.traffic_in(done, road)
            logged = log.during(done)
            adapter.observe(run.times[done], run.durations[done], traffic, road, state, logged, inputs.takings)
            if empty:
                return used, True
            start = end
    return len(run.times), False


def _next_action(run: CtmRun, period: int, latest: int) -> int:
    """The first later period whose midpoint may have new control actions. One call of the kernels runs until then."""
    now = run.times[period]
    wait = round((run.controls.next_observation(now) - now) / run.period, TIME_DECIMALS)  # In periods.
    return period + max(1, math.ceil(min(wait - 0.5, latest - period)))


def _initial_state(road: CtmRoad, loading: Loading) -> CtmState:
    cells, classes = road.exits.shape
    by_role = len(road.nodes.downstream), 2, len(ROLES)
    by_source = len(road.source_limit), classes
    return CtmState(
        vehicles=loading.present.copy(),
        queues=np.zeros(by_source),
        arriving=np.zeros(by_source),
        exit_queues=np.zeros((cells, classes)),
        heading_on=np.zeros(by_role),
        joining=np.zeros(by_role),
        mean_vehicles=np.zeros((cells, 2)),
        mean_speeds=np.zeros((cells, 2)),
        mean_weight=np.zeros(1),
        entered=np.zeros(road.has_right.shape),
    )


def _empty_log(road: CtmRoad, occupancy_classes: int, periods: int) -> CtmLog:
    cells, classes = road.exits.shape
    interfaces = len(road.nodes.downstream)
    sources = len(road.source_limit)
    roles = len(ROLES)
    groups = len(GROUPS)

    def by_period(*shape: int, dtype: type = float) -> Array:
        return np.zeros((periods, *shape), dtype)

    return CtmLog(
        passed=by_period(cells, groups),
        time=by_period(cells, groups),
        distance=by_period(cells, groups),
        joined=by_period(cells, groups),
        demand=by_period(interfaces, groups, roles),
        supply=by_period(interfaces, groups),
        speed=by_period(interfaces, groups),
        density=by_period(interfaces, groups),
        splits=by_period(interfaces, groups, groups, roles),
        iterations=by_period(interfaces, dtype=np.int64),
        converged=by_period(interfaces, dtype=bool),
        outcomes=by_period(interfaces, *OUTCOME_SHAPE),
        vehicle_time=by_period(occupancy_classes),
        free_flow_time=by_period(occupancy_classes),
        driven=by_period(occupancy_classes, NO_MANAGED_LANE + 1),
        exited=by_period(classes),
        backlog=by_period(),
        admitted=by_period(sources, 2),
        ramp_queues=by_period(sources),
        spilled=by_period(cells),
    )


def nodes_in(road: CtmRoad, log: CtmLog, periods: slice) -> Node:
    """The lane choice model's inputs in these periods, as one flat batch."""
    demand, supply, speed, density = (
        values[periods].reshape(-1, *values.shape[2:]) for values in (log.demand, log.supply, log.speed, log.density)
    )
    priority, known, eligible = (
        np.concatenate([values] * len(log.backlog[periods]))
        for values in (road.nodes.priority, road.nodes.known, road.nodes.eligible)
    )
    return Node(demand, supply, priority, known, speed, density, eligible)


def _run_own_model(
    run: CtmRun, phase: Phase, road: CtmRoad, inputs: ControlInputs, end: int, model: Model
) -> tuple[int, bool]:
    """Like `steps.run_periods`, for a user's model, which compiled code cannot call."""
    state = run.state
    log = run.log
    layout = phase.layout
    work = steps.make_work(*road.exits.shape)
    drivers = inputs.tolls.drivers if inputs.has_toll else None
    is_near = approaches(layout).astype(float)
    on_corridor = inputs.tolls.corridor_of_interface[:, None] == inputs.tolls.corridor_of_cell
    exits = on_corridor * np.array([cell.end for cell in layout.cells]) @ road.exits  # [interface, commodity]
    for period in range(inputs.first_period, end):
        steps.sense(road, inputs, state, log, period)
        choosing = is_near @ state.vehicles.sum(axis=1) * (road.role == CHOOSING) * inputs.admitted
        mean_exits = ratio((choosing * exits).sum(axis=1), choosing.sum(axis=1))
        nodes = nodes_in(road, log, slice(period, period + 1))
        nodes = with_context(nodes, layout, run.times[period], mean_exits, drivers, phase.are_open)
        log.splits[period] = solve_nodes(model, nodes).splits
        log.converged[period] = True
        if not steps.advance(road, inputs, state, log, period, work):
            return period + 1, True
    return end, False
