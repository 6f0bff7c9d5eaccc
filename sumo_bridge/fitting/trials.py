"""The two sides of a calibration or validation: SUMO's runs, and the cell model on the same vehicles."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from sumo_bridge.choice.models import Model
from sumo_bridge.corridor.model import Layout
from sumo_bridge.errors import BridgeError
from sumo_bridge.macro.demand.inputs import SumoInputs
from sumo_bridge.macro.demand.loading import Loading, load_ensemble
from sumo_bridge.macro.simulate import simulate
from sumo_bridge.modes import Simulator
from sumo_bridge.results.reader import Run, Study
from sumo_bridge.results.series import Series
from sumo_bridge.scenario.scenario import Scenario
from sumo_bridge.settings import Settings
from sumo_bridge.study.compare import Execution, run_study


class TrialResult(NamedTuple):
    """An entry for each run of the cell model."""

    series: list[Series]
    trip_times: list[float]


class CtmTrials(NamedTuple):
    """The cell model of a scenario, to be run under trial settings."""

    layout: Layout
    loadings: list[Loading]
    model: Model

    @classmethod
    def of(cls, scenario: Scenario, inputs: SumoInputs, model: Model) -> "CtmTrials":
        return cls(scenario.layout, list(load_ensemble(scenario, inputs)), model)

    def run(self, settings: Settings) -> TrialResult:
        outcome = TrialResult([], [])
        for loading in self.loadings:
            result = simulate(self.layout, loading, settings, self.model.fresh())
            outcome.series.append(Series(result.times, result.durations, result.traffic))
            outcome.trip_times.append(float(result.trips.time.sum() / result.trips.count.sum()))
        return outcome


def simulate_all(
    scenario: Scenario,
    models: list[Any],
    seeds: list[int],
    sweep: Mapping[str, Any],
    out: Path,
    how: Execution,
    simulator: Simulator = Simulator.SUMO,
) -> Study:
    """Run the simulator, or carry on with the runs in `out`."""
    study = run_study(scenario, models, seeds, out, replace(how, force=False), sweep, simulator)
    for name, error in study.meta["failed"].items():
        raise BridgeError(f"The run {name} failed: {error}\nTry again to carry on from the runs that are done.")
    return study


def runs_of(study: Study, label: str) -> list[Run]:
    return [study.run(name) for name in study.runs.loc[study.runs["model"] == label, "run"]]
