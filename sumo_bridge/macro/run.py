"""The cell model, from a scenario to a run folder."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from sumo_bridge.choice.models import Model, parse_model
from sumo_bridge.choice.node import Array, Solution
from sumo_bridge.corridor.model import Layout
from sumo_bridge.macro.demand.inputs import SumoInputs, unmodelled_notes
from sumo_bridge.macro.demand.loading import load_ensemble
from sumo_bridge.macro.ensemble import Ensemble
from sumo_bridge.macro.places import idle_places
from sumo_bridge.macro.simulate import CtmRun, nodes_in, simulate
from sumo_bridge.modes import Simulator
from sumo_bridge.policy.rules import Policy
from sumo_bridge.policy.vehicle_groups import People
from sumo_bridge.results.columns import (
    OUTCOME_SHAPE,
    Columns,
    Traffic,
    interface_columns,
    outcome_columns,
    rival_models,
)
from sumo_bridge.results.run_notes import Note, Topic, input_notes, occupancy_notes
from sumo_bridge.results.totals import CorridorTotals, Summary
from sumo_bridge.results.writer import RunWriter
from sumo_bridge.scenario.scenario import Scenario

ROWS_AT_A_TIME = 50_000  # Of a table, as it is written.


class _Rows(NamedTuple):
    """Some periods of a run's tables."""

    layout: Layout
    times: Array
    durations: Array
    traffic: Traffic
    interfaces: Columns


def run_macro(
    scenario: Scenario, inputs: SumoInputs, model: Any, out: Path, *, force: bool = False, command: str | None = None
) -> None:
    """With several seeds' random arrivals, the folder holds the mean of a run for each, and their spread."""
    settings, layout, config = scenario.settings, scenario.layout, scenario.config
    chosen = parse_model(model, settings.logit_coefficients)
    result, summary, spread = _simulate_all(scenario, inputs, chosen)
    seeds = {"seed": inputs.seeds[0] if len(inputs.seeds) == 1 else None, "demand_seeds": inputs.seeds}
    facts = {"simulator": Simulator.MACRO, "scenario": scenario.name, **seeds, "backend": None, "command": command}
    sources = {
        "sumo_options": config.stored | config.given,
        "input_hashes": scenario.input_hashes(),
        "counts": scenario.counts,
    }
    writer = RunWriter(out, force, layout, chosen, settings, **facts, **sources, step_s=result.road.step, spread=spread)
    for rows in _tables(result, chosen, rival_models(settings)):
        writer.follow(rows.layout)
        writer.add_traffic(rows.times, rows.durations, rows.traffic)
        writer.add_interfaces(rows.interfaces)
    if result.tolls:
        writer.add_tolls(result.tolls)
    writer.close(summary, notes=_notes(scenario, inputs, result))


def _simulate_all(scenario: Scenario, inputs: SumoInputs, model: Model) -> tuple[CtmRun, Summary, Summary | None]:
    """The run or the mean of the runs, the figures that its tables do not give, and any spread."""
    settings, loadings = scenario.settings, load_ensemble(scenario, inputs)
    if len(inputs.seeds) == 1 or not settings.macro.is_random:
        result = simulate(scenario.layout, next(loadings), settings, model)
        return result, result.toll_summary | result.trips.summary(People(settings)), None
    ensemble = Ensemble()
    for loading in loadings:
        result = simulate(scenario.layout, loading, settings, model.fresh())
        ensemble.add(
            result, _corridor_figures(result, model) | result.toll_summary | result.trips.summary(People(settings))
        )
    return ensemble.mean(), ensemble.summary(), ensemble.spread()


def _corridor_figures(result: CtmRun, model: Model) -> Summary:
    totals = CorridorTotals(result.loading.phases[0].layout)
    for rows in _tables(result, model, []):
        totals.follow(rows.layout)
        totals.add_traffic(rows.durations, rows.traffic)
        totals.add_interfaces(rows.interfaces)
    return totals.summary()


def _tables(result: CtmRun, model: Model, rivals: list[Model]) -> Iterator[_Rows]:
    log = result.log
    for phase, periods in result.pieces(max(1, ROWS_AT_A_TIME // len(result.road.length))):
        layout, road, times = result.loading.phases[phase].layout, result.roads[phase], result.times[periods]
        nodes = nodes_in(road, log, periods)
        splits = log.splits[periods].reshape(nodes.known.shape)
        solution = Solution(splits, log.iterations[periods].ravel(), log.converged[periods].ravel())
        columns = interface_columns(layout, times, nodes, model, solution, rivals, road.net)
        columns |= outcome_columns(nodes, log.outcomes[periods].reshape(-1, *OUTCOME_SHAPE))
        yield _Rows(layout, times, result.durations[periods], result.traffic_in(periods, road), columns)


def _notes(scenario: Scenario, inputs: SumoInputs, result: CtmRun) -> Iterator[Note]:
    for case, text in Policy(scenario.settings).notes(inputs.begin, result.times[-1] + result.durations[-1]):
        yield Note(Topic.POLICY, text, case)
    yield from input_notes(scenario.notes)
    yield from occupancy_notes(scenario.types, scenario.layout, scenario.settings)
    yield from unmodelled_notes(scenario, inputs)
    for k, text in enumerate(idle_places(scenario.layout, scenario.settings.macro, result.road.source)):
        yield Note(Topic.CELL_MODEL, text, f"place{k}")
    if fit := scenario.settings.fit:
        yield from (Note(Topic.CALIBRATION, f"Calibration: {text}", "caution") for text in fit.cautions)
    else:
        yield Note(
            Topic.CALIBRATION,
            "The cell model was not calibrated. `sumo_bridge.calibrate` fits it to SUMO; `sumo_bridge.validate` "
            "scores it.",
        )
