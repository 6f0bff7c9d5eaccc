"""Running the cell model, and writing what it found as a run folder."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sumo_bridge.choice.models import Kind, Model, parse_model
from sumo_bridge.choice.node import Array, Node, Solution
from sumo_bridge.choice.solve import solve_nodes
from sumo_bridge.corridor.model import ROLES, Layout
from sumo_bridge.macro import ctm
from sumo_bridge.macro.loading import Loading, load_demand
from sumo_bridge.macro.road import build_road
from sumo_bridge.modes import Simulator
from sumo_bridge.results.columns import OUTCOME_SHAPE, Traffic, interface_columns, outcome_columns, ratio, rival_models
from sumo_bridge.results.notes import Note, Topic
from sumo_bridge.results.summary import Trips
from sumo_bridge.results.writer import RunWriter
from sumo_bridge.scenario.scenario import Scenario
from sumo_bridge.settings import Settings

READ_OPTIONS = ("begin", "end", "scale", "net-file", "route-files", "additional-files", "ignore-route-errors")
CLEARING_TIMES = (1800.0, 14_400.0, 172_800.0)  # s after the last departure. The log grows to each in turn.


@dataclass(frozen=True)
class Simulation:
    road: ctm.Road
    state: ctm.State
    log: ctm.Log
    loading: Loading
    outside_delay: float

    @property
    def period(self) -> float:
        return self.road.step * self.road.steps_per_period

    @property
    def times(self) -> Array:
        return self.loading.begin + self.period * np.arange(len(self.log.backlog))

    @property
    def durations(self) -> Array:
        return np.minimum(self.period, self.loading.begin + self.road.last_step * self.road.step - self.times)

    @property
    def traffic(self) -> Traffic:
        log, lane_metres = self.log, self.road.lanes * self.road.length[:, None]
        durations = self.durations[:, None, None]
        speed = ratio(log.distance, log.time * (log.time > ctm.EMPTY * durations))
        return Traffic(log.passed / durations, np.nan_to_num(ratio(log.time / durations, lane_metres)), speed)

    @property
    def trips(self) -> Trips:
        time = self.log.class_time.sum(axis=0) + self.outside_delay * self.loading.trips
        delay = np.maximum(0.0, time - self.log.class_free_time.sum(axis=0))
        left = self.state.vehicles.sum(), self.state.queues.sum()
        return Trips(self.loading.trips, time + self.loading.outside_time, delay, *left, self.log.backlog.max())


def simulate(layout: Layout, loading: Loading, settings: Settings, model: Model) -> Simulation:
    road, period = build_road(layout, loading, settings), settings.control.period_s
    most = math.ceil(road.last_step / road.steps_per_period)
    state, log, used = _empty_state(road), _empty_log(road, 0), 0
    for clearing in CLEARING_TIMES:
        periods = int(min(most, len(road.arrivals) + math.ceil(clearing / period)))
        earlier, log = log, _empty_log(road, periods)
        for old, new in zip(earlier, log, strict=True):
            new[:used] = old
        if model.kind is Kind.OWN:
            used, empty = _run_own(road, state, log, used, model)
        else:
            used, empty = ctm.run_periods(
                road, state, log, used, int(model.kind), np.array(model.numbers, dtype=np.float64)
            )
        if empty or periods == most:
            break
    return Simulation(road, state, ctm.Log(*(values[:used] for values in log)), loading, settings.macro.outside_delay_s)


def run_macro(scenario: Scenario, model: Any, out: Path, *, force: bool = False, command: str | None = None) -> None:
    settings, layout, config = scenario.settings, scenario.layout, scenario.config
    chosen = parse_model(model, settings.logit_coefficients)
    result = simulate(layout, load_demand(scenario), settings, chosen)
    facts = {"simulator": Simulator.MACRO, "scenario": scenario.name, "seed": None, "backend": None, "command": command}
    inputs = {"sumo_options": config.stored | config.given, "input_hashes": scenario.input_hashes()}
    writer = RunWriter(out, force, layout, chosen, settings, **facts, **inputs, step_s=result.road.step)
    times, log = result.times, result.log
    writer.add_traffic(times, result.durations, result.traffic)
    nodes = _nodes(result.road, log, slice(None))
    solution = Solution(log.splits.reshape(nodes.known.shape), log.iterations.ravel(), log.converged.ravel())
    columns = interface_columns(layout, times, nodes, chosen, solution, rival_models(settings), result.road.net)
    writer.add_interfaces(columns | outcome_columns(nodes, log.outcomes.reshape(-1, *OUTCOME_SHAPE)))
    writer.close(result.trips.summary(settings.occupancy), notes=_notes(scenario))


def _notes(scenario: Scenario) -> Iterator[Note]:
    if ignored := sorted(scenario.config.given.keys() - READ_OPTIONS):
        yield Note(
            Topic.CELL_MODEL,
            f"The cell model ignores SUMO's --{', --'.join(ignored)}. It reads --{', --'.join(READ_OPTIONS)}.",
        )
    if scenario.settings.fit is None:
        yield Note(
            Topic.CALIBRATION,
            "The cell model was not calibrated. `sumo_bridge.calibrate` fits it to SUMO; `sumo_bridge.validate` "
            "scores it.",
        )


def _empty_state(road: ctm.Road) -> ctm.State:
    (cells, classes), count, roles = road.exits.shape, len(road.nodes.downstream), len(ROLES)
    held = [
        (cells, 2, classes),
        (len(road.source_limit), classes),
        *[(count, 2, roles)] * 2,
        (cells, 2),
        (cells, 2),
        (1,),
    ]
    return ctm.State(*map(np.zeros, held))


def _empty_log(road: ctm.Road, periods: int) -> ctm.Log:
    (cells, classes), count, roles = road.exits.shape, len(road.nodes.downstream), len(ROLES)
    logged = [*[(cells, 2)] * 3, (count, 2, roles), *[(count, 2)] * 3, (count, 2, 2, roles), (count,), (count,)]
    logged += [(count, *OUTCOME_SHAPE), (2,), (2,), (classes,), ()]
    log = ctm.Log(*(np.zeros((periods, *shape)) for shape in logged))
    return log._replace(iterations=log.iterations.astype(np.int64), converged=log.converged.astype(bool))


def _nodes(road: ctm.Road, log: ctm.Log, periods: slice) -> Node:
    """What the choice model is given in these periods, as one flat batch."""
    demand, supply, speed, density = (
        values[periods].reshape(-1, *values.shape[2:]) for values in (log.demand, log.supply, log.speed, log.density)
    )
    priority, known, eligible = (
        np.concatenate([values] * len(log.backlog[periods]))
        for values in (road.nodes.priority, road.nodes.known, road.nodes.eligible)
    )
    return Node(demand, supply, priority, known, speed, density, eligible)


def _run_own(road: ctm.Road, state: ctm.State, log: ctm.Log, first: int, model: Model) -> tuple[int, bool]:
    """`ctm.run_periods` for a user's model, which compiled code cannot call."""
    work = ctm.make_work(*road.exits.shape)
    for period in range(first, len(log.backlog)):
        ctm.sense(road, state, log, period)
        log.splits[period] = solve_nodes(model, _nodes(road, log, slice(period, period + 1))).splits
        log.converged[period] = True
        if not ctm.advance(road, state, log, period, work):
            return period + 1, True
    return len(log.backlog), False
