"""One run of the cell model, from a scenario to a run folder."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sumo_bridge.choice.models import Model, parse_model
from sumo_bridge.choice.node import Solution
from sumo_bridge.macro.inputs import Inputs, unmodelled
from sumo_bridge.macro.loading import load_demand
from sumo_bridge.macro.simulate import Simulation, nodes_in, simulate
from sumo_bridge.modes import Simulator
from sumo_bridge.results.columns import OUTCOME_SHAPE, interface_columns, outcome_columns, rival_models
from sumo_bridge.results.notes import Note, Topic
from sumo_bridge.results.writer import RunWriter
from sumo_bridge.scenario.scenario import Scenario
from sumo_bridge.settings import Settings

ROWS_AT_A_TIME = 50_000  # Of a table, as it is written.


def run_macro(
    scenario: Scenario, inputs: Inputs, model: Any, out: Path, *, force: bool = False, command: str | None = None
) -> None:
    settings, layout, config = scenario.settings, scenario.layout, scenario.config
    chosen = parse_model(model, settings.logit_coefficients)
    result = simulate(layout, load_demand(scenario, inputs), settings, chosen)
    seeds = {"seed": inputs.seeds[0] if len(inputs.seeds) == 1 else None, "demand_seeds": inputs.seeds}
    facts = {"simulator": Simulator.MACRO, "scenario": scenario.name, **seeds, "backend": None, "command": command}
    sources = {"sumo_options": config.stored | config.given, "input_hashes": scenario.input_hashes()}
    writer = RunWriter(out, force, layout, chosen, settings, **facts, **sources, step_s=result.road.step)
    for phase, periods in result.pieces(max(1, ROWS_AT_A_TIME // len(layout.cells))):
        _write(writer, result, phase, periods, chosen, settings)
    writer.close(result.trips.summary(settings.occupancy), notes=_notes(scenario, inputs))


def _write(writer: RunWriter, result: Simulation, phase: int, periods: slice, model: Model, settings: Settings) -> None:
    layout, road, log, times = (
        result.loading.phases[phase].layout,
        result.roads[phase],
        result.log,
        result.times[periods],
    )
    writer.follow(layout)
    writer.add_traffic(times, result.durations[periods], result.traffic_in(periods, road))
    nodes = nodes_in(road, log, periods)
    splits = log.splits[periods].reshape(nodes.known.shape)
    solution = Solution(splits, log.iterations[periods].ravel(), log.converged[periods].ravel())
    columns = interface_columns(layout, times, nodes, model, solution, rival_models(settings), road.net)
    writer.add_interfaces(columns | outcome_columns(nodes, log.outcomes[periods].reshape(-1, *OUTCOME_SHAPE)))


def _notes(scenario: Scenario, inputs: Inputs) -> Iterator[Note]:
    yield from unmodelled(scenario, inputs)
    if scenario.settings.fit is None:
        yield Note(
            Topic.CALIBRATION,
            "The cell model was not calibrated. `sumo_bridge.calibrate` fits it to SUMO; `sumo_bridge.validate` "
            "scores it.",
        )
