"""Runs the CTM on a scenario and writes the run folder. Several runs are combined into a mean and a spread."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sumo_bridge.common.modes import Simulator
from sumo_bridge.common.notes import Note, Topic, input_notes, notes_by_wording
from sumo_bridge.common.records import Summary
from sumo_bridge.common.settings import Settings
from sumo_bridge.ctm.demand.inputs import SumoInputs
from sumo_bridge.ctm.demand.loading import load_ensemble
from sumo_bridge.ctm.demand.unmodelled import unmodelled_notes
from sumo_bridge.ctm.road import idle_places
from sumo_bridge.ctm.simulate import CtmRun, nodes_in, simulate
from sumo_bridge.lane_choice.models import Model, parse_model
from sumo_bridge.lane_choice.node import Array, Solution
from sumo_bridge.results.columns import (
    OUTCOME_SHAPE,
    interface_columns,
    outcome_columns,
    rival_models,
)
from sumo_bridge.results.measures import mean_by_class, mean_summary, summarise, summarise_classes, values_by_key
from sumo_bridge.results.run_notes import dropped_note, not_kept_out_note
from sumo_bridge.results.totals import CorridorTotals
from sumo_bridge.results.trip_notes import trip_notes
from sumo_bridge.results.validated import surveyed_road_notes
from sumo_bridge.results.writer import RunWriter
from sumo_bridge.road.policy.rules import Policies
from sumo_bridge.simulation.controls.interface import Tables
from sumo_bridge.simulation.scenario.scenario import Scenario

ROWS_AT_A_TIME = 50_000  # Table rows that are written in one batch.
# The nodes' inputs and solutions are averaged over the runs still in progress. Other values are 0 after a run ends.
OF_NODES = ("demand", "supply", "speed", "density", "splits", "iterations", "converged")
# The columns of the controls' tables that count as 0 after a run ends.
COUNTED = ("paying_veh", "revenue", "flow_veh_h", "bypass_veh_h", "queue_veh", "wait_s")
TIME_COLUMNS = ("time_s", "duration_s")
AVERAGED = ("passed", "time", "distance", "joined", "spilled", "backlog", "outcomes", *OF_NODES)

SPILLED = (
    "The queue of an off-ramp backed up onto the mainline. As in SUMO, it takes the outer lane, and the other lanes "
    "keep moving. Real drivers often block more lanes, so the delay to through traffic may be too low."
)


class _Outcome(NamedTuple):
    """Of one run, or the mean of several."""

    run: CtmRun
    summary: Summary
    by_class: dict[str, Summary]
    spread: Summary | None = None


def run_macro(
    scenario: Scenario,
    inputs: SumoInputs,
    model: Any,
    out: Path,
    *,
    force: bool = False,
    command: str | None = None,
    with_tables: bool = True,
) -> None:
    """With random arrivals and several seeds, there is one run per seed. The folder holds their mean and spread."""
    settings = scenario.settings
    layout = scenario.layout
    chosen = parse_model(model, settings.logit_coefficients)
    result, summary, by_class, spread = _simulate_all(scenario, inputs, chosen)
    only_seed = inputs.seeds[0] if len(inputs.seeds) == 1 else None
    facts = scenario.run_facts(Simulator.MACRO, only_seed, None)
    facts["demand_seeds"] = inputs.seeds
    facts["step_s"] = result.road.step
    facts["spread"] = spread
    writer = RunWriter(out, force, layout, chosen, settings, scenario.name, command, facts, with_tables)
    rivals = rival_models(settings) if with_tables else []
    _pass_rows(writer, result, chosen, rivals)
    writer.add_tables(result.tables)
    writer.add_backlog(result.times, result.log.backlog)
    writer.close(summary, notes=_notes(scenario, inputs, result), by_class=by_class)


def _simulate_all(scenario: Scenario, inputs: SumoInputs, model: Model) -> _Outcome:
    settings = scenario.settings
    loadings = load_ensemble(scenario, inputs)
    if len(inputs.seeds) == 1 or not settings.macro.is_random:
        result = simulate(scenario.layout, next(loadings), settings, model)
        return _Outcome(result, summarise(*_totals(result)), summarise_classes(result.trips))
    ensemble = Ensemble()
    summaries = []
    by_class = []
    for loading in loadings:
        result = simulate(scenario.layout, loading, settings, model.fresh())
        summaries.append(summarise(_corridor_totals(result, model, settings), *_totals(result)))
        by_class.append(summarise_classes(result.trips))
        ensemble.add(result)
    return _Outcome(ensemble.mean(), mean_summary(summaries), mean_by_class(by_class), _spread(summaries))


def _spread(summaries: list[Summary]) -> Summary:
    """The standard deviation of each performance measure over the runs."""
    by_measure = values_by_key(summaries)
    return {key: float(np.std(values, ddof=1)) if len(values) > 1 else None for key, values in by_measure.items()}


def _totals(result: CtmRun) -> list[object]:
    """Those that the run's tables do not give."""
    return [result.trips, result.person_flows(), *result.controls.totals()]


def _corridor_totals(result: CtmRun, model: Model, settings: Settings) -> CorridorTotals:
    totals = CorridorTotals(result.layout, settings)
    _pass_rows(totals, result, model, [])
    return totals


def _pass_rows(receiver: RunWriter | CorridorTotals, result: CtmRun, model: Model, rivals: list[Model]) -> None:
    """Give the receiver the rows of the run's cells and interfaces, some periods at a time.

    For an ensemble, the other models' splits are solved on the mean inputs.
    """
    log = result.log
    for phase, road, periods in result.pieces(longest=max(1, ROWS_AT_A_TIME // len(result.road.length))):
        layout = phase.layout
        times = result.times[periods]
        nodes = nodes_in(road, log, periods)
        splits = log.splits[periods].reshape(nodes.known.shape)
        solution = Solution(splits, log.iterations[periods].ravel(), log.converged[periods].ravel())
        columns = interface_columns(layout, times, nodes, model, solution, rivals, road.net)
        columns |= outcome_columns(nodes, log.outcomes[periods].reshape(-1, *OUTCOME_SHAPE))
        receiver.follow(layout)
        receiver.add_traffic(times, result.durations[periods], result.traffic_in(periods, road))
        receiver.add_interfaces(columns)


def _notes(scenario: Scenario, inputs: SumoInputs, result: CtmRun) -> Iterator[Note]:
    settings = scenario.settings
    layout = scenario.layout
    yield from Policies(settings, layout).notes(inputs.begin, result.times[-1] + result.durations[-1])
    yield from result.loading.study_period.notes(inputs.begin)
    yield from input_notes(scenario.notes)
    yield from surveyed_road_notes(scenario.source, Simulator.MACRO)
    yield from result.controls.notes()
    yield from trip_notes(result.trips, settings)
    yield from not_kept_out_note(scenario.types, layout)
    yield from unmodelled_notes(scenario, inputs)
    if dropped := round(result.loading.dropped):
        yield dropped_note(dropped)
    if result.log.spilled.any():
        yield Note(Topic.CELL_MODEL, SPILLED, "spilled")
    yield from notes_by_wording(Topic.CELL_MODEL, idle_places(layout, settings.macro, result.road.source))
    if settings.fit:
        yield from notes_by_wording(Topic.CALIBRATION, settings.fit.cautions)
    if not settings.is_calibrated:
        yield Note(
            Topic.CALIBRATION,
            "The cell transmission model was not calibrated. `sumo_bridge.calibrate` fits it to SUMO; "
            "`sumo_bridge.validate` scores it.",
        )


class Ensemble:
    """The mean of several runs. They are added one at a time, so memory does not grow with their number."""

    def __init__(self) -> None:
        self._count = 0
        self._longest: CtmRun
        self._sums: dict[str, Array] = {}
        self._table_sums: dict[tuple[str, str], Array] = {}  # By table and column.
        self._running = np.zeros(0)  # By period, the number of runs still in progress.

    def add(self, result: CtmRun) -> None:
        self._count += 1
        periods = len(result.times)
        if periods > len(self._running):
            self._longest = result
        self._running = _padded_sum(self._running, np.ones(periods))
        for name in AVERAGED:
            self._sums[name] = _padded_sum(self._sums.get(name), getattr(result.log, name).astype(np.float64))
        for table, columns in result.tables.items():
            for name, values in columns.items():
                if values.dtype.kind == "f" and name not in TIME_COLUMNS:
                    self._table_sums[table, name] = _padded_sum(self._table_sums.get((table, name)), values)

    def mean(self) -> CtmRun:
        """The longest run, with the mean of all runs in those parts of its log that are written as tables."""
        means = {}
        for name, total in self._sums.items():
            runs = self._running if name in OF_NODES else self._count
            means[name] = (total.T / runs).T.copy()
        means["iterations"] = means["iterations"].round().astype(np.int64)
        means["converged"] = means["converged"] == 1
        return replace(self._longest, log=self._longest.log._replace(**means), tables=self._mean_tables())

    def _mean_tables(self) -> Tables:
        tables = {table: dict(columns) for table, columns in self._longest.tables.items()}
        for (table, name), total in self._table_sums.items():
            running = self._running.repeat(len(total) // len(self._running))
            divisor = self._count if name in COUNTED else running
            tables[table][name] = total / divisor
        return tables


def _padded_sum(total: Array | None, values: Array) -> Array:
    """The sum of two arrays by period. The shorter one counts as 0 after its end."""
    if total is None:
        return values
    shorter, longer = sorted((total, values), key=len)
    total = longer.copy()
    total[: len(shorter)] += shorter
    return total
