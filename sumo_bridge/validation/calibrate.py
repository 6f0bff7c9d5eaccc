"""`calibrate`: from SUMO runs to a calibration file."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import tomli_w

from sumo_bridge.choice.models import Kind, Model, parse_model
from sumo_bridge.corridor.model import GROUPS, Group
from sumo_bridge.errors import BridgeError, InputError
from sumo_bridge.files import write_text
from sumo_bridge.macro.inputs import ask_sumo
from sumo_bridge.macro.loading import load_demand
from sumo_bridge.results import folder as folders
from sumo_bridge.results.reader import Run, Study
from sumo_bridge.scenario.scenario import Scenario
from sumo_bridge.settings import Settings, load_settings
from sumo_bridge.study.compare import Execution, run_study
from sumo_bridge.study.design import SCALE, Seeds, parse_seeds
from sumo_bridge.validation.binning import read_series
from sumo_bridge.validation.fit_diagram import fit_diagram, fit_points
from sumo_bridge.validation.fit_logit import fit_logit, with_open_ways
from sumo_bridge.validation.fit_traffic import (
    Twin,
    find_bottlenecks,
    fit_entry_share,
    fit_outside_delay,
    fit_ramp_priority,
    tune,
)

NO_QUEUE = (
    "macro: no queue formed, so bottleneck capacities, the capacity drop, friction and the ramp priority are not "
    "identified. Calibrate at a higher demand."
)


class Observed(NamedTuple):
    """SUMO's runs on the same seeds."""

    native: list[Run]
    steered: list[Run]


def observe(
    scenario: Scenario, model: Any, seeds: list[int], out: Path, how: Execution, scale: float = 1.0
) -> Observed:
    if not scenario.layout.interfaces:
        raise InputError(f"{scenario.name}: the corridor has no place to cross, so there is no choice to fit or score.")
    models = ["native"] if parse_model(model).kind is Kind.NATIVE else ["native", model]
    sweep = {} if scale == 1 else {SCALE: [scale]}
    study = run_study(scenario, models, seeds, out, replace(how, force=False), sweep)
    for name, error in study.meta["failed"].items():
        raise BridgeError(f"The run {name} failed: {error}\nTry again to carry on from the runs that are done.")
    labels = study.meta["models"]
    return Observed(_runs_of(study, labels[0]), _runs_of(study, labels[-1]))


def calibrate_into(scenario: Scenario, model: Any, seeds: Seeds, out: Path, how: Execution) -> None:
    """Write `out`/calibration.toml, with its runs in `out`/fit."""
    numbers = parse_seeds(seeds)
    parse_model(model)  # Refuse a bad one before anything is replaced.
    folders.claim(out, folders.CALIBRATION, how.force)
    fit_into(scenario, model, numbers, out, how)


def fit_into(scenario: Scenario, model: Any, seeds: list[int], out: Path, how: Execution) -> Settings:
    """Write the calibration file, and return what it sets."""
    name, loading = parse_model(model).name, load_demand(scenario, ask_sumo(scenario, seeds))
    runs = observe(scenario, model, seeds, out / folders.FIT, how)
    logit = fit_logit(with_open_ways(pd.concat([run.interfaces for run in runs.native]), scenario.layout))
    fit = _TrafficFit(scenario, runs, logit.coefficients)
    notes = fit.diagrams() + logit.unidentified
    twin = Twin(scenario.layout, loading, _twin_model(model, scenario.settings, logit.coefficients))
    fit.entry_share()
    notes += fit.bottlenecks(twin)
    fit.outside_delay(twin)

    origin: dict[str, Any] = {"scenario": scenario.name, "road": scenario.layout.signature, "model": name}
    origin |= {"seeds": seeds, "unidentified": notes}
    origin |= {"logit_choices": logit.choices, "logit_standard_errors": logit.standard_errors}
    document = {"version": 1, **_rounded(fit.fitted.given()), "fit": _rounded(origin)}
    write_text(out / folders.CALIBRATION, tomli_w.dumps(document))
    return load_settings(out / folders.CALIBRATION)


class _TrafficFit:
    """Each step fits some settings under those fitted before it, and returns notes on what it could not identify."""

    def __init__(self, scenario: Scenario, runs: Observed, logit: dict[str, float]) -> None:
        self._layout, self._given, self._steered = scenario.layout, scenario.settings, runs.steered
        self._series = {run.path: read_series(run, self._layout) for run in runs.native + runs.steered}
        self._points = fit_points(list(self._series.values()))
        self.fitted = load_settings({"logit": logit})

    def diagrams(self) -> list[str]:
        notes = []
        for group in Group:
            diagram, unidentified = fit_diagram(self._layout, self._points, group, self._given)
            self._adopt({"diagram": {GROUPS[group]: diagram}})
            notes += unidentified
        return notes

    def entry_share(self) -> None:
        self._adopt(fit_entry_share(self._layout, pd.concat([run.interfaces for run in self._steered])))

    def bottlenecks(self, twin: Twin) -> list[str]:
        found = find_bottlenecks(self._layout, self._points, len(self._series), self._in_force)
        if not found:
            return [NO_QUEUE]
        self._adopt({"bottlenecks": found} | fit_ramp_priority(self._layout, self._points, self._in_force))
        self._adopt(tune(twin, self._in_force, [self._series[run.path] for run in self._steered]))
        return []

    def outside_delay(self, twin: Twin) -> None:
        trip_time = float(np.mean([run.summary["mean_trip_s"] or 0.0 for run in self._steered]))
        self._adopt(fit_outside_delay(twin, self._in_force, trip_time))

    @property
    def _in_force(self) -> Settings:
        return load_settings(self._given, self.fitted)

    def _adopt(self, values: Mapping[str, Any]) -> None:
        self.fitted = load_settings(self.fitted, values)


def _twin_model(model: Any, settings: Settings, fitted_logit: dict[str, float]) -> Model:
    """The cell model's nearest thing to unsteered drivers is the logit fitted to them."""
    chosen = parse_model(model, settings.logit_coefficients)
    return parse_model("logit", settings.logit_coefficients | fitted_logit) if chosen.kind is Kind.NATIVE else chosen


def _runs_of(study: Study, label: str) -> list[Run]:
    return [study.run(name) for name in study.runs.loc[study.runs["model"] == label, "run"]]


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_rounded(item) for item in value]
    return float(f"{value:.5g}") if isinstance(value, float) else value
