"""The runs that calibration and validation compare: SUMO runs, and CTM runs with the same vehicles.

The cell results of either are held as arrays (`Series`), and can be averaged over longer intervals.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sumo_bridge.choice.models import Model
from sumo_bridge.choice.node import Array
from sumo_bridge.controls.interface import Control
from sumo_bridge.corridor.diagram import cell_diagrams
from sumo_bridge.corridor.model import GROUPS, Layout
from sumo_bridge.errors import BridgeError
from sumo_bridge.fitting.scores import CONGESTED
from sumo_bridge.macro.demand.inputs import SumoInputs
from sumo_bridge.macro.demand.loading import Loading, load_ensemble
from sumo_bridge.macro.road import with_stretches
from sumo_bridge.macro.simulate import simulate
from sumo_bridge.modes import Simulator
from sumo_bridge.results.columns import Traffic, ratio
from sumo_bridge.results.reader import Run, Study
from sumo_bridge.scenario.scenario import Scenario
from sumo_bridge.settings import Settings
from sumo_bridge.study.compare import run_study
from sumo_bridge.study.execution import Execution


class Series(NamedTuple):
    times: Array
    durations: Array
    traffic: Traffic


def read_series(run: Run, layout: Layout) -> Series:
    cells = run.cells
    times, first, period = np.unique(cells["time_s"].to_numpy(), return_index=True, return_inverse=True)
    offsets = dict(zip((corridor.id for corridor in layout.corridors), layout.first_cells, strict=True))
    at = (
        period,
        (cells["corridor"].map(offsets) + cells["cell"]).to_numpy(),
        cells["group"].map(GROUPS.index).to_numpy(),
    )
    traffic = Traffic(*np.zeros((len(Traffic._fields), len(times), len(layout.cells), 2)))
    traffic.speed[:] = np.nan
    traffic.flow[at], traffic.density[at] = cells["flow_veh_h"] / 3600, cells["density_veh_km_lane"] / 1000
    traffic.speed[at] = cells["speed_m_s"]
    traffic.joining[at] = cells.get("joining_veh_h", np.nan) / 3600  # Runs before 0.3.0 lack it.
    return Series(times, cells["duration_s"].to_numpy()[first], traffic)


def binned(runs: Sequence[Series], begin: float, width: float, count: int) -> Traffic:
    """The mean of the runs in `count` intervals, with speeds weighted by density. A finished run has no traffic."""
    sums = np.zeros((5, count, *runs[0].traffic.flow.shape[1:]))
    bounds = begin + width * np.arange(count + 1)
    for times, durations, (flow, density, speed, joining) in runs:
        overlap = np.diff(np.clip(bounds[:, None], times, times + durations), axis=0) / (width * len(runs))
        timed = np.where(np.isfinite(speed), density, 0.0)
        for total, values in zip(sums, (flow, density, timed, timed * np.nan_to_num(speed), joining), strict=True):
            total += np.tensordot(overlap, values, 1)
    return Traffic(sums[0], sums[1], ratio(sums[3], sums[2]), sums[4])


class TrialResult(NamedTuple):
    """Each list has one entry per CTM run."""

    series: list[Series]
    trip_times: list[float]


class CtmTrials(NamedTuple):
    """The CTM of a scenario, ready to run with different trial settings."""

    layout: Layout
    loadings: list[Loading]
    model: Model

    @classmethod
    def of(cls, scenario: Scenario, inputs: SumoInputs, model: Model) -> "CtmTrials":
        return cls(scenario.layout, list(load_ensemble(scenario, inputs)), model)

    def run(self, settings: Settings, controls: Control | None = None) -> TrialResult:
        outcome = TrialResult([], [])
        for loading in self.loadings:
            result = simulate(self.layout, loading, settings, self.model.fresh(), controls)
            outcome.series.append(Series(result.times, result.durations, result.traffic))
            outcome.trip_times.append(result.trips.vehicles.mean_time or 0.0)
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
    """Run every model and seed. Finished runs in `out` are reused, and a failed run raises an error."""
    study = run_study(scenario, models, seeds, out, replace(how, force=False), sweep, simulator)
    for name, error in study.meta["failed"].items():
        raise BridgeError(f"The run {name} failed: {error}\nTry again to carry on from the runs that are done.")
    return study


def runs_of(study: Study, label: str) -> list[Run]:
    return [study.run(name) for name in study.runs.loc[study.runs["model"] == label, "run"]]


def intervals_in(runs: Sequence[Series], begin: float, width: float) -> int:
    return max(1, int(np.ceil((max(run.times[-1] + run.durations[-1] for run in runs) - begin) / width)))


def queue_speeds(layout: Layout, settings: Settings) -> Array:
    """[cell, group]: the speed below which there is a queue."""
    diagram = with_stretches(layout, cell_diagrams(layout, settings.diagram), settings.macro.stretches)
    return CONGESTED * diagram.free_flow_speed
