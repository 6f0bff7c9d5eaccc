"""`calibrate`: from SUMO runs to a calibration file."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from sumo_bridge.choice.models import NATIVE, parse_model
from sumo_bridge.corridor.model import GP, GROUPS, MANAGED
from sumo_bridge.errors import BridgeError, InputError
from sumo_bridge.files import write_text
from sumo_bridge.macro.loading import load_demand
from sumo_bridge.results import folder as folders
from sumo_bridge.results.reader import Run, Study
from sumo_bridge.scenario.scenario import Scenario
from sumo_bridge.settings import Settings, load_settings
from sumo_bridge.study.compare import Execution, run_study
from sumo_bridge.study.design import SCALE, parse_seeds
from sumo_bridge.validation.binning import read_series
from sumo_bridge.validation.fit_logit import fit_logit, with_open_ways
from sumo_bridge.validation.fit_traffic import (
    find_bottlenecks,
    fit_diagram,
    fit_entry_share,
    fit_outside_delay,
    fit_points,
    fit_ramp_priority,
    tune,
)

NO_QUEUE = (
    "macro: no queue formed, so bottleneck capacities, the capacity drop, friction and the ramp priority are not "
    "identified. Calibrate at a higher demand."
)


def observe(
    scenario: Scenario, model: str, seeds: list[int], out: Path, how: Execution, scale: float = 1.0
) -> tuple[list[Run], list[Run]]:
    """The runs without steering, and those steered by `model`."""
    if not scenario.layout.interfaces:
        raise InputError(f"{scenario.name}: the corridor has no place to cross, so there is no choice to fit or score.")
    sweep = {} if scale == 1 else {SCALE: [scale]}
    study = run_study(scenario, list(dict.fromkeys(["native", model])), seeds, out, replace(how, force=False), sweep)
    for name, error in study.meta["failed"].items():
        raise BridgeError(f"The run {name} failed: {error}\nThe same command carries on from the runs that are done.")
    return _runs_of(study, "native"), _runs_of(study, model)


def calibrate(scenario: Scenario, model: str, seeds: str | Iterable[int], out: Path, how: Execution) -> Settings:
    """Write `out`/calibration.toml, with its runs in `out`/fit, and return what it sets."""
    parse_seeds(seeds), parse_model(model)  # Refuse bad input before anything is replaced.
    folders.claim(out, folders.CALIBRATION, how.force)
    return fit_into(scenario, model, seeds, out, how)


def fit_into(scenario: Scenario, model: str, seeds: str | Iterable[int], out: Path, how: Execution) -> Settings:
    layout, numbers = scenario.layout, parse_seeds(seeds)
    loading = load_demand(scenario)
    native, steered = observe(scenario, model, numbers, out / folders.FIT, how)
    series = {run.path: read_series(run, layout) for run in native + steered}
    points = fit_points(list(series.values()))

    logit = fit_logit(with_open_ways(pd.concat([run.interfaces for run in native]), layout))
    diagrams = {GROUPS[g]: fit_diagram(layout, points, g, scenario.settings) for g in (GP, MANAGED)}
    notes = [*(note for _, own in diagrams.values() for note in own), *logit.unidentified]
    fitted = load_settings({"diagram": {name: own for name, (own, _) in diagrams.items()}, "logit": logit.coefficients})
    fitted = load_settings(fitted, fit_entry_share(layout, pd.concat([run.interfaces for run in steered])))
    bottlenecks = find_bottlenecks(layout, points, len(series), load_settings(scenario.settings, fitted))
    twin = parse_model(model, scenario.settings.logit_coefficients)
    if twin.kind == NATIVE:  # The cell model's nearest thing to unsteered drivers is the logit fitted to them.
        twin = parse_model("logit", scenario.settings.logit_coefficients | logit.coefficients)
    if bottlenecks:
        fitted = load_settings(
            fitted,
            {"bottlenecks": bottlenecks},
            fit_ramp_priority(layout, points, load_settings(scenario.settings, fitted)),
        )
        followed = [series[run.path] for run in steered]
        fitted = load_settings(fitted, tune(layout, loading, load_settings(scenario.settings, fitted), twin, followed))
    else:
        notes.append(NO_QUEUE)
    trip_time = float(np.mean([run.summary["mean_trip_s"] or 0.0 for run in steered]))
    fitted = load_settings(
        fitted, fit_outside_delay(layout, loading, load_settings(scenario.settings, fitted), twin, trip_time)
    )

    origin: dict[str, Any] = {"scenario": scenario.name, "model": model, "seeds": numbers, "unidentified": notes}
    origin |= {"logit_choices": logit.choices, "logit_standard_errors": logit.standard_errors}
    document = {"version": 1, **_rounded(fitted.given()), "fit": _rounded(origin)}
    write_text(out / folders.CALIBRATION, tomli_w.dumps(document))
    return load_settings(out / folders.CALIBRATION)


def _runs_of(study: Study, model: str) -> list[Run]:
    return [study.run(name) for name in study.runs.loc[study.runs["model"] == model.strip(), "run"]]


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_rounded(item) for item in value]
    return float(f"{value:.5g}") if isinstance(value, float) else value
