"""Running the cell model."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np

from sumo_bridge.choice.models import Model, ModelKind
from sumo_bridge.choice.node import Array, Node
from sumo_bridge.choice.solve import solve_nodes
from sumo_bridge.corridor.model import ROLES, Layout
from sumo_bridge.macro import ctm
from sumo_bridge.macro.arrays import CtmLog, CtmRoad, CtmState
from sumo_bridge.macro.controls import Booths, follow_rights
from sumo_bridge.macro.demand.inputs import most_periods
from sumo_bridge.macro.demand.loading import Loading
from sumo_bridge.macro.road import build_roads
from sumo_bridge.policy.vehicle_groups import Party
from sumo_bridge.results.columns import OUTCOME_SHAPE, Columns, Traffic, ratio
from sumo_bridge.results.totals import Summary, Trips
from sumo_bridge.settings import MacroSettings, Settings

CLEARING_TIMES = (1800.0, 14_400.0, 172_800.0)  # s after the last departure. The log grows to each in turn.


@dataclass(frozen=True)
class CtmRun:
    roads: list[CtmRoad]  # One for each phase of the loading.
    state: CtmState
    log: CtmLog
    loading: Loading
    options: MacroSettings
    tolls: Columns | None = None  # tolls.csv
    toll_summary: Summary = field(default_factory=dict)

    @property
    def road(self) -> CtmRoad:
        """As it is at the start."""
        return self.roads[0]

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
        spans = _phase_spans(self.loading, 0, len(self.log.backlog))
        parts = [self.traffic_in(slice(first, end), self.roads[k]) for k, first, end in spans]
        return Traffic(*map(np.concatenate, zip(*parts, strict=True)))

    def traffic_in(self, periods: slice, road: CtmRoad) -> Traffic:
        passed, time, distance = self.log.passed[periods], self.log.time[periods], self.log.distance[periods]
        durations, lane_metres = self.durations[periods, None, None], road.lanes * road.length[:, None]
        speed = ratio(distance, time * (time > ctm.EMPTY * durations))
        density = np.nan_to_num(ratio(time / durations, lane_metres))
        return Traffic(passed / durations, density, speed, self.log.joined[periods] / durations)

    def pieces(self, longest: int) -> Iterator[tuple[int, slice]]:
        """The periods in pieces that lie within one phase, each with that phase's index."""
        for k, first, end in _phase_spans(self.loading, 0, len(self.log.backlog)):
            yield from ((k, slice(start, min(end, start + longest))) for start in range(first, end, longest))

    @property
    def trips(self) -> Trips:
        slower = self.loading.outside_driving * (1 / self.options.outside_speed_factor - 1)
        time = self.log.class_time.sum(axis=0) + slower + self.options.outside_delay_s * self.loading.trips
        delay = np.maximum(0.0, time - self.log.class_free_time.sum(axis=0))
        left = self.state.vehicles.sum(), self.state.queues.sum() + self.loading.shut_out
        return Trips(self.loading.trips, time + self.loading.outside_time, delay, *left, self.log.backlog.max())


Hook = Callable[[CtmRun, int], None]  # Takes the run so far, and the number of a period.


def simulate(
    layout: Layout, loading: Loading, settings: Settings, model: Model, before_period: Hook | None = None
) -> CtmRun:
    roads, period = build_roads(layout, loading, settings), settings.control.period_s
    road = roads[0]
    most = min(math.ceil(road.last_step / road.steps_per_period), most_periods(layout, road.arrivals[0].size))
    state, log, used = _empty_state(road)._replace(vehicles=loading.present.copy()), _empty_log(road, 0), 0
    booths = Booths(layout, loading, settings, model) if settings.policy.rule == "toll" else None
    for clearing in CLEARING_TIMES:
        periods = int(min(most, len(road.arrivals) + math.ceil(clearing / period)))
        earlier, log = log, _empty_log(road, periods)
        for old, new in zip(earlier, log, strict=True):
            new[:used] = old
        for k, first, end in _phase_spans(loading, used, periods):
            if _opens_or_closes(loading, k, first):
                follow_rights(roads[k], state)
            if booths or before_period:
                so_far = CtmRun(roads, state, log, loading, settings.macro)
                used, empty = _run_singly(so_far, k, range(first, end), model, booths, before_period)
            else:
                used, empty = _run(roads[k], state, log, first, end, model)
            if empty:
                break
        if empty or periods == most:
            break
    log = CtmLog(*(values[:used] for values in log))
    return CtmRun(roads, state, log, loading, settings.macro, *((booths.table, booths.summary) if booths else ()))


def _opens_or_closes(loading: Loading, phase: int, period: int) -> bool:
    own = loading.phases[phase]
    return phase > 0 and period == own.first_period and own.is_open != loading.phases[phase - 1].is_open


def _phase_spans(loading: Loading, first: int, end: int) -> Iterator[tuple[int, int, int]]:
    """The index, first period and end of each phase that falls within these periods."""
    bounds = [*(phase.first_period for phase in loading.phases), end]
    for k, (own_first, own_end) in enumerate(pairwise(bounds)):
        if max(first, own_first) < min(end, own_end):
            yield k, max(first, own_first), min(end, own_end)


def _empty_state(road: CtmRoad) -> CtmState:
    cells, classes = road.exits.shape
    by_role = len(road.nodes.downstream), 2, len(ROLES)
    return CtmState(
        vehicles=np.zeros((cells, 2, classes)),
        queues=np.zeros((len(road.source_limit), classes)),
        heading_on=np.zeros(by_role),
        joining=np.zeros(by_role),
        mean_vehicles=np.zeros((cells, 2)),
        mean_speeds=np.zeros((cells, 2)),
        mean_weight=np.zeros(1),
    )


def _empty_log(road: CtmRoad, periods: int) -> CtmLog:
    cells, classes = road.exits.shape
    interfaces, roles = len(road.nodes.downstream), len(ROLES)
    return CtmLog(
        passed=np.zeros((periods, cells, 2)),
        time=np.zeros((periods, cells, 2)),
        distance=np.zeros((periods, cells, 2)),
        joined=np.zeros((periods, cells, 2)),
        demand=np.zeros((periods, interfaces, 2, roles)),
        supply=np.zeros((periods, interfaces, 2)),
        speed=np.zeros((periods, interfaces, 2)),
        density=np.zeros((periods, interfaces, 2)),
        splits=np.zeros((periods, interfaces, 2, 2, roles)),
        iterations=np.zeros((periods, interfaces), np.int64),
        converged=np.zeros((periods, interfaces), bool),
        outcomes=np.zeros((periods, interfaces, *OUTCOME_SHAPE)),
        class_time=np.zeros((periods, len(Party))),
        class_free_time=np.zeros((periods, len(Party))),
        exited=np.zeros((periods, classes)),
        backlog=np.zeros(periods),
    )


def nodes_in(road: CtmRoad, log: CtmLog, periods: slice) -> Node:
    """What the choice model is given in these periods, as one flat batch."""
    demand, supply, speed, density = (
        values[periods].reshape(-1, *values.shape[2:]) for values in (log.demand, log.supply, log.speed, log.density)
    )
    priority, known, eligible = (
        np.concatenate([values] * len(log.backlog[periods]))
        for values in (road.nodes.priority, road.nodes.known, road.nodes.eligible)
    )
    return Node(demand, supply, priority, known, speed, density, eligible)


def _run(road: CtmRoad, state: CtmState, log: CtmLog, first: int, end: int, model: Model) -> tuple[int, bool]:
    """As `ctm.run_periods`, also for a user's model, which compiled code cannot call."""
    if model.kind is not ModelKind.OWN:
        return ctm.run_periods(road, state, log, first, end, int(model.kind), np.array(model.numbers, np.float64))
    work = ctm.make_work(*road.exits.shape)
    for period in range(first, end):
        ctm.sense(road, state, log, period)
        log.splits[period] = solve_nodes(model, nodes_in(road, log, slice(period, period + 1))).splits
        log.converged[period] = True
        if not ctm.advance(road, state, log, period, work):
            return period + 1, True
    return end, False


def _run_singly(
    run: CtmRun, phase: int, periods: range, model: Model, booths: Booths | None, before_period: Hook | None
) -> tuple[int, bool]:
    """Period by period, for what acts between them."""
    road, is_open = run.roads[phase], run.loading.phases[phase].is_open
    for period in periods:
        if before_period:
            before_period(run, period)
        if booths:
            booths.open_period(road, run.state, run.times[period], run.durations[period], is_open)
        _, empty = _run(road, run.state, run.log, period, period + 1, model)
        if booths:
            booths.close_period(
                road, run.state, run.log.splits[period], run.traffic_in(slice(period, period + 1), road)
            )
        if empty:
            return period + 1, True
    return periods.stop, False
