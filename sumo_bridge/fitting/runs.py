"""The runs that the fitter observes: SUMO's, and the CTM's, which stay in memory."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import PPoly

from sumo_bridge.common.clock import HOUR
from sumo_bridge.common.errors import BridgeError
from sumo_bridge.common.modes import Simulator
from sumo_bridge.common.settings import Settings
from sumo_bridge.ctm.demand.inputs import SumoInputs
from sumo_bridge.ctm.demand.loading import Loading, load_ensemble
from sumo_bridge.ctm.road import with_stretches
from sumo_bridge.ctm.simulate import CtmRun, simulate
from sumo_bridge.fitting.estimation import side_by_side
from sumo_bridge.lane_choice.models import Model
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.results import folder as folders
from sumo_bridge.results.columns import Traffic, or_else, ratio
from sumo_bridge.results.observations import Observations, Places
from sumo_bridge.results.reader import Run, Study
from sumo_bridge.results.safety import check_safe
from sumo_bridge.road.corridor.diagram import CONGESTED, cell_diagrams
from sumo_bridge.road.corridor.model import GROUPS, Layout
from sumo_bridge.simulation.scenario.scenario import Scenario
from sumo_bridge.studies.compare.execution import Execution
from sumo_bridge.studies.compare.study import run_study


class Series(NamedTuple):
    """The traffic of one run, by control period."""

    times: Array
    durations: Array
    traffic: Traffic

    @classmethod
    def of(cls, run: CtmRun) -> "Series":
        return cls(run.times, run.durations, run.traffic)

    @property
    def end(self) -> float:
        return self.times[-1] + self.durations[-1]

    def means(self, values: Array, bounds: Array) -> Array:
        """The means of an array [period, ...] between these times. It counts as 0 before and after the run."""
        integral = PPoly(values[None], np.append(self.times, self.end)).antiderivative()
        amounts = np.diff(integral(bounds.clip(self.times[0], self.end)), axis=0)
        return (amounts.T.clip(0) / np.diff(bounds)).T


def read_series(run: Run, layout: Layout) -> Series:
    cells = run.cells
    times, first, period = np.unique(cells["time_s"].to_numpy(), return_index=True, return_inverse=True)
    offsets = dict(zip((corridor.id for corridor in layout.corridors), layout.first_cells, strict=True))
    cell = cells["corridor"].map(offsets) + cells["cell"]
    group = cells["group"].map(GROUPS.index)
    at = period, cell, group
    traffic = Traffic(*np.zeros((len(Traffic._fields), len(times), len(layout.cells), 2)))
    traffic.speed[:] = np.nan
    traffic.flow[at] = cells["flow_veh_h"] / HOUR
    traffic.density[at] = cells["density_veh_km_lane"] / 1000
    traffic.speed[at] = cells["speed_m_s"]
    traffic.joining[at] = cells.get("joining_veh_h", np.nan) / HOUR  # Runs before 0.3.0 lack it.
    return Series(times, cells["duration_s"].to_numpy()[first], traffic)


def observe(
    runs: Sequence[Series],
    layout: Layout,
    times: Array,
    width: float,
    cells: Any = slice(None),
    places: Places | None = None,
) -> Observations:
    """The runs' traffic in the intervals that start at `times`. A finished run has none.

    By default it is observed in all cells. Otherwise `cells` has the cell of each of the `places`.
    """
    bounds = np.append(times, times[-1] + width)
    flows = []
    densities = []
    speeds = []
    for run in runs:
        flow, density, speed, _ = (values[:, cells] for values in run.traffic)
        timed = np.where(np.isfinite(speed), density, 0.0)  # A mean speed is weighted by density.
        flows.append(run.means(flow, bounds))
        densities.append(run.means(density, bounds) * layout.lane_counts[cells])
        speeds.append(ratio(run.means(timed * or_else(speed), bounds), run.means(timed, bounds)))
    places = places or Places.of_cells(layout)
    names = [str(number) for number in range(len(runs))]
    return Observations(np.array(flows), np.array(densities), np.array(speeds), names, times, width, places)


def intervals_of(runs: Sequence[Series], begin: float, width: float, end: float = math.inf) -> Array:
    """The starts of the intervals that cover the runs, up to `end`."""
    return np.arange(begin, min(end, max(run.end for run in runs)), width)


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

    def run(self, settings: Settings) -> TrialResult:
        runs = side_by_side(lambda loading: simulate(self.layout, loading, settings, self.model.fresh()), self.loadings)
        return TrialResult([Series.of(run) for run in runs], [run.trips.vehicles.mean_time or 0.0 for run in runs])

    def mean_trip_time(self, settings: Settings) -> float:
        return float(np.mean(self.run(settings).trip_times))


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


def claim_folder(out: Path, kind: str, scenario: Scenario, force: bool, keep: tuple[str, ...] = ()) -> None:
    """Prepare `out` for a calibration or a validation, unless that would remove one of the scenario's files."""
    check_safe(out, kind, scenario.files_read, keep)
    folders.claim(out, kind, force, keep)


def queue_speeds(layout: Layout, settings: Settings) -> Array:
    """[cell, group]: the speed below which traffic counts as congested, in SUMO's runs and in all scores."""
    diagram = with_stretches(layout, cell_diagrams(layout, settings.diagram), settings.macro.stretches)
    return CONGESTED * diagram.free_flow_speed
