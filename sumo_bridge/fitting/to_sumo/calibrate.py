"""`calibrate`: from SUMO runs to a calibration file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sumo_bridge.common.clock import DAY
from sumo_bridge.common.errors import InputError
from sumo_bridge.common.files import write_toml
from sumo_bridge.common.settings import Settings, load_settings
from sumo_bridge.ctm.demand.inputs import load_sumo_inputs
from sumo_bridge.fitting.runs import CtmTrials, claim_folder, read_series, runs_of, simulate_all
from sumo_bridge.fitting.to_sumo.crossings import fit_crossing_load
from sumo_bridge.fitting.to_sumo.lane_choice import fit_inertia, fit_logit, with_open_ways
from sumo_bridge.fitting.to_sumo.traffic import (
    deceleration_lanes,
    find_bottlenecks,
    fit_diagram,
    fit_entry_share,
    fit_outside_speed,
    fit_points,
    fit_ramp_priority,
    fit_stretches,
)
from sumo_bridge.fitting.to_sumo.tuning import tune
from sumo_bridge.lane_choice.models import Model, ModelKind, parse_model
from sumo_bridge.results import folder as folders
from sumo_bridge.results.reader import Run
from sumo_bridge.road.corridor.model import GROUPS, Group
from sumo_bridge.road.policy.rules import Policies
from sumo_bridge.simulation.scenario.scenario import Scenario
from sumo_bridge.studies.compare.designs import SCALE
from sumo_bridge.studies.compare.execution import Execution
from sumo_bridge.studies.compare.plan import Seeds, parse_seeds

NO_QUEUE = (
    "No queue formed, so bottleneck capacities, friction and the ramp priority are not identified. Calibrate at a "
    "higher demand."
)
ONLY_OUTSIDE = (
    "An entrance limits the flow, so the queue stands outside the corridor. Bottlenecks and friction are not "
    "identified, and there is no queue to score. Start the road with more lanes, or a higher departSpeed."
)
UNEXPLAINED = 0.05  # Share of the trip time. A larger difference between SUMO and the CTM gets a note.


# In SUMO, drivers who find no room to change lanes stay in their own, and those in the managed lane keep their place.
LANE_CHANGERS_YIELD = {"crossings_block": False, "managed_priority": 10.0}


class SumoRuns(NamedTuple):
    """SUMO runs on the same seeds: with SUMO's own lane choice (native), and steered by the choice model."""

    native: list[Run]
    steered: list[Run]


def run_native_and_steered(
    scenario: Scenario, model: Any, seeds: list[int], out: Path, how: Execution, scale: float = 1.0
) -> SumoRuns:
    if not scenario.layout.interfaces:
        raise InputError(f"{scenario.name}: the corridor has no access point, so there is no choice to fit or score.")
    models = ["native"] if parse_model(model).kind is ModelKind.NATIVE else ["native", model]
    study = simulate_all(scenario, models, seeds, {} if scale == 1 else {SCALE: [scale]}, out, how)
    labels = study.meta["models"]
    return SumoRuns(runs_of(study, labels[0]), runs_of(study, labels[-1]))


def calibrate_into(scenario: Scenario, model: Any, seeds: Seeds, out: Path, how: Execution) -> None:
    """Write `out`/calibration.toml, with its runs in `out`/fit."""
    numbers = parse_seeds(seeds)
    parse_model(model)  # Reject an invalid model before any file is replaced.
    claim_folder(out, folders.CALIBRATION, scenario, how.force)
    fit_into(scenario, model, numbers, out, how)


def fit_into(scenario: Scenario, model: Any, seeds: list[int], out: Path, how: Execution) -> Settings:
    """Write the calibration file, and return its settings. The fit also uses the whole time before a study period."""
    if scenario.settings.measures.study_period:
        scenario = scenario.with_settings(load_settings(scenario.settings, {"warm_up_s": DAY}))
    inputs = load_sumo_inputs(scenario, seeds)
    layout = scenario.layout
    runs = run_native_and_steered(scenario, model, seeds, out / folders.FIT, how)
    choices = with_open_ways(pd.concat([run.interfaces for run in runs.native]), layout)
    logit = fit_logit(choices)
    inertia = fit_inertia(choices, layout)
    ctm = CtmTrials.of(scenario, inputs, _ctm_model(model, scenario.settings, logit.coefficients))

    fit = _TrafficFit(scenario, runs, ctm, logit.coefficients)
    notes = fit.diagrams() + logit.unidentified + inertia.unidentified
    fit.places()
    notes += fit.tune(seeds, out / folders.FIT / folders.CROSSINGS, how)
    cautions = fit.outside_delay()

    origin = {
        "scenario": scenario.name,
        "road": layout.signature,
        "model": parse_model(model).name,
        "rule": scenario.settings.policy.rule,
        "seeds": seeds,
        "unidentified": notes,
        "cautions": cautions,
        "logit_choices": logit.choices,
        "logit_standard_errors": logit.standard_errors,
        "inertia": inertia.inertia,
        "inertia_standard_error": inertia.standard_error,
    }
    write_toml(out / folders.CALIBRATION, _rounded(fit.fitted.given() | {"fit": origin}))
    return load_settings(out / folders.CALIBRATION)


class _TrafficFit:
    """Fits the traffic settings in steps. Each step uses the earlier results, and may return notes on its limits."""

    def __init__(self, scenario: Scenario, runs: SumoRuns, ctm: CtmTrials, logit: dict[str, float]) -> None:
        self._scenario = scenario
        self._layout = scenario.layout
        self._steered = runs.steered
        self._ctm = ctm
        self._series = {run.path: read_series(run, self._layout) for run in runs.native + runs.steered}
        self._points = fit_points(self._layout, list(self._series.values()))
        self._given = _before_the_fit(scenario.settings)
        self.fitted = load_settings({"logit": logit, "capacity_drop": 0.0, "outside_delay_s": 0.0}, LANE_CHANGERS_YIELD)

    def diagrams(self) -> list[str]:
        notes = []
        for group in Group:
            diagram, unidentified = fit_diagram(self._layout, self._points, group, self._given)
            self._adopt({"diagram": {GROUPS[group]: diagram}})
            notes += unidentified
        return notes

    def places(self) -> None:
        layout = self._layout
        points = self._points
        # Under other policies, the tables count some vehicles as eligible that could not depart in the managed lane.
        if Policies(self._given, layout).is_plain:
            self._adopt(fit_entry_share(layout, pd.concat([run.interfaces for run in self._steered])))
        stretches = fit_stretches(layout, points, self._settings)
        self._adopt({"stretches": [*stretches, *deceleration_lanes(layout)]})
        self._adopt(fit_outside_speed(layout, points, self._settings))
        if bottlenecks := find_bottlenecks(layout, points, self._settings):
            self._adopt({"bottlenecks": bottlenecks} | fit_ramp_priority(layout, points, self._settings))

    def tune(self, seeds: list[int], out: Path, how: Execution) -> list[str]:
        """Tune the bottlenecks, fit the crossing load with them, and then tune them again with that load."""
        measured = self._settings
        runs = [self._series[run.path] for run in self._steered]
        self._adopt(tune(self._ctm, measured, runs))
        notes = []
        if not self.fitted.macro.bottlenecks:
            notes.append(ONLY_OUTSIDE if self.fitted.macro.entrances else NO_QUEUE)
        if "crossing_load" in measured.macro.model_fields_set:
            return notes
        load, note = fit_crossing_load(self._scenario, self._settings, seeds, out, how)
        if load is not None:
            self._adopt(tune(self._ctm, load_settings(measured, {"crossing_load": load}), runs))
        return [*notes, note] if note else notes

    def outside_delay(self) -> list[str]:
        """Fit the delay outside the corridor. It comes last, so that capacities are not distorted to explain it."""
        sumo_time = float(np.mean([run.summary["mean_trip_s"] or 0.0 for run in self._steered]))
        gap = sumo_time - float(np.mean(self._ctm.run(self._settings).trip_times))
        self._adopt({"outside_delay_s": max(0.0, gap)})
        if abs(gap) <= UNEXPLAINED * sumo_time:
            return []
        if gap < 0:
            return [
                f"Even after the fit, the cell transmission model's trips are {-gap:.0f} s longer than SUMO's "
                f"{sumo_time:.0f} s."
            ]
        return [
            f"macro.outside_delay_s: {gap:.0f} s of SUMO's {sumo_time:.0f} s trip arise outside the cell transmission "
            "model, such as at signals off the corridor. They are added to every trip, and do not change with demand."
        ]

    @property
    def _settings(self) -> Settings:
        return load_settings(self._given, self.fitted)

    def _adopt(self, values: Mapping[str, Any]) -> None:
        self.fitted = load_settings(self.fitted, values)


def _before_the_fit(settings: Settings) -> Settings:
    """The settings to start from. Of [macro], keep only `arrivals`, and a `crossing_load` that was not calibrated."""
    given = settings.given()
    held = {"arrivals"} if settings.fit else {"arrivals", "crossing_load"}
    macro = {key: value for key, value in given.get("macro", {}).items() if key in held}
    return load_settings(given | {"macro": macro})


def _ctm_model(model: Any, settings: Settings, fitted_logit: dict[str, float]) -> Model:
    """The choice model for the CTM. It has no native drivers, so the logit fitted to them takes their place."""
    chosen = parse_model(model, settings.logit_coefficients)
    if chosen.kind is ModelKind.NATIVE:
        return parse_model("logit", settings.logit_coefficients | fitted_logit)
    return chosen


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(item) for key, item in value.items() if item is not None}
    if isinstance(value, list):
        return [_rounded(item) for item in value]
    if not isinstance(value, float):
        return value
    # Large values, such as positions in metres, keep one decimal.
    return round(value, 1) if abs(value) >= 1000 else round(float(f"{value:.5g}"), 8)
