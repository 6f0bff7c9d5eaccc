"""`calibrate`: from SUMO runs to a calibration file."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sumo_bridge.common.clock import DAY
from sumo_bridge.common.errors import InputError
from sumo_bridge.common.files import write_toml
from sumo_bridge.common.settings import Settings, load_settings
from sumo_bridge.ctm.demand.inputs import load_sumo_inputs
from sumo_bridge.fitting.runs import CtmTrials, Series, claim_folder, queue_speeds, read_series, runs_of, simulate_all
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
from sumo_bridge.fitting.to_sumo.tuning import Table, tune
from sumo_bridge.lane_choice.models import Model, ModelKind, parse_model
from sumo_bridge.results import folder as folders
from sumo_bridge.results.observations import Observations
from sumo_bridge.results.reader import Run
from sumo_bridge.road.corridor.model import GROUPS, Group, Layout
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
# The fit takes no capacity drop, and adds the delay outside the corridor only at its end.
NO_LOSSES = {"capacity_drop": 0.0, "outside_delay_s": 0.0}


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
    sweep = {} if scale == 1 else {SCALE: [scale]}
    study = simulate_all(scenario, models, seeds, sweep, out, how)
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

    series = {run.path: read_series(run, layout) for run in runs.native + runs.steered}
    points = fit_points(layout, list(series.values()))
    given = _before_the_fit(scenario.settings)
    diagrams, notes = _fitted_diagrams(layout, points, given)
    notes += logit.unidentified + inertia.unidentified
    fitted = {"logit": logit.coefficients, "diagram": diagrams}
    measured = _with_places(layout, points, runs.steered, load_settings(given, fitted, NO_LOSSES, LANE_CHANGERS_YIELD))

    steered = [series[run.path] for run in runs.steered]
    macro, tuning_notes = _tuned_macro(scenario, ctm, measured, steered, seeds, out / folders.FIT, how)
    notes += tuning_notes

    # The delay outside the corridor comes last, so that capacities are not distorted to explain it.
    sumo_time = float(np.mean([run.summary["mean_trip_s"] or 0.0 for run in runs.steered]))
    gap = sumo_time - ctm.mean_trip_time(load_settings(measured, macro))
    macro["outside_delay_s"] = max(0.0, gap)

    origin = {
        "scenario": scenario.name,
        "road": layout.signature,
        "model": parse_model(model).name,
        "rule": scenario.settings.policy.rule,
        "seeds": seeds,
        "unidentified": notes,
        "cautions": list(_trip_time_cautions(sumo_time, gap)),
        "logit_choices": logit.choices,
        "logit_standard_errors": logit.standard_errors,
        "inertia": inertia.inertia,
        "inertia_standard_error": inertia.standard_error,
    }
    write_toml(out / folders.CALIBRATION, _rounded(load_settings(fitted, macro).given() | {"fit": origin}))
    return load_settings(out / folders.CALIBRATION)


def _fitted_diagrams(layout: Layout, points: Observations, given: Settings) -> tuple[Table, list[str]]:
    """The table [diagram], and notes on what the runs could not identify."""
    diagrams = {}
    notes = []
    for group in Group:
        diagram, unidentified = fit_diagram(layout, points, group, given)
        diagrams[GROUPS[group]] = diagram
        notes += unidentified
    return diagrams, notes


def _with_places(layout: Layout, points: Observations, steered: list[Run], settings: Settings) -> Settings:
    """Add what the runs show of single places: the entrance, stretches with their own diagram, and bottlenecks."""
    macro: Table = {"stretches": [*fit_stretches(layout, points, settings), *deceleration_lanes(layout)]}
    # Under other policies, the tables count some vehicles as eligible that could not depart in the managed lane.
    if Policies(settings, layout).is_plain:
        macro |= fit_entry_share(layout, pd.concat([run.interfaces for run in steered]))
    congested_below = queue_speeds(layout, load_settings(settings, macro))
    macro |= fit_outside_speed(layout, points, congested_below)
    if bottlenecks := find_bottlenecks(layout, points, congested_below):
        macro |= {"bottlenecks": bottlenecks} | fit_ramp_priority(layout, points, congested_below)
    return load_settings(settings, macro)


def _tuned_macro(
    scenario: Scenario,
    ctm: CtmTrials,
    measured: Settings,
    runs: list[Series],
    seeds: list[int],
    out: Path,
    how: Execution,
) -> tuple[Table, list[str]]:
    """The table [macro], and notes on its limits.

    It tunes the bottlenecks, fits the crossing load with them, and then tunes them again with that load.
    """
    macro = tune(ctm, measured, runs)
    notes = []
    if not measured.macro.bottlenecks:
        advice = ONLY_OUTSIDE if macro["entrances"] else NO_QUEUE
        notes.append(advice)
    if "crossing_load" not in macro:  # Otherwise the user has given it.
        tuned = load_settings(measured, macro)
        load, crossing_notes = fit_crossing_load(scenario, tuned, seeds, out / folders.CROSSINGS, how)
        notes += crossing_notes
        if load is not None:
            macro = tune(ctm, load_settings(measured, {"crossing_load": load}), runs)
    return macro, notes


def _trip_time_cautions(sumo_time: float, gap: float) -> Iterator[str]:
    """`gap` is the time by which SUMO's mean trip is longer than that of the fitted CTM."""
    if gap < -UNEXPLAINED * sumo_time:
        yield (
            f"Even after the fit, the cell transmission model's trips are {-gap:.0f} s longer than SUMO's "
            f"{sumo_time:.0f} s."
        )
    elif gap > UNEXPLAINED * sumo_time:
        yield (
            f"macro.outside_delay_s: {gap:.0f} s of SUMO's {sumo_time:.0f} s trip arise outside the cell transmission "
            "model, such as at signals off the corridor. They are added to every trip, and do not change with demand."
        )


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
