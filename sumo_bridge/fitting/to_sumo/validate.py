"""`validate` for a scenario: the CTM and the choice models against SUMO, on seeds that were not used for fitting."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from sumo_bridge.common.errors import InputError
from sumo_bridge.common.notes import Note, Topic, notes_by_wording, stored_notes
from sumo_bridge.common.records import ValidationScores
from sumo_bridge.common.settings import Fit, load_settings
from sumo_bridge.ctm.demand.inputs import load_sumo_inputs
from sumo_bridge.ctm.run import run_macro
from sumo_bridge.fitting.runs import CtmTrials, claim_folder
from sumo_bridge.fitting.to_sumo.calibrate import fit_into, run_native_and_steered
from sumo_bridge.fitting.to_sumo.choice_scores import score_behaviour
from sumo_bridge.fitting.to_sumo.traffic_scores import score_traffic
from sumo_bridge.fitting.validation import finish_validation
from sumo_bridge.lane_choice.models import ModelKind, parse_model
from sumo_bridge.results import folder as folders
from sumo_bridge.results.reader import Validation
from sumo_bridge.results.tables import write_table
from sumo_bridge.results.writer import logit_origin
from sumo_bridge.simulation.scenario.scenario import Scenario
from sumo_bridge.studies.compare.execution import Execution
from sumo_bridge.studies.compare.plan import Seeds, parse_seeds


class ValidationPlan(NamedTuple):
    """The choice model to validate, and the seeds, demand and calibration to use."""

    model: Any
    seeds: Seeds
    fit_seeds: Seeds
    demand_scale: float
    calibration: Path | None  # A calibration file that is already loaded into the scenario's settings.


def validate_into(scenario: Scenario, trial: ValidationPlan, out: Path, how: Execution) -> Validation:
    """Validate against SUMO, and write the results into `out`. A scenario without a calibration is calibrated first."""
    model = trial.model
    scale = trial.demand_scale
    stored = scenario.settings.fit
    chosen = parse_model(model)
    if chosen.kind is ModelKind.NATIVE:
        raise InputError(
            "The cell transmission model has no native drivers. Validate a choice model, such as balancing or logit."
        )
    calibrated = bool(trial.calibration or stored)
    test_seeds = parse_seeds(trial.seeds)
    stored_seeds = stored.seeds if stored else []
    fitted_on = stored_seeds if calibrated else parse_seeds(trial.fit_seeds, "fit_seeds")
    if shared := sorted(set(test_seeds) & set(fitted_on)):
        raise InputError(f"The seeds {shared} are used for fitting, so they cannot test the fit. Choose other `seeds`.")
    _claim(scenario, out, how.force, trial.calibration, calibrated)
    if not calibrated:
        fitted = fit_into(scenario, model, fitted_on, out, how)
        scenario = replace(scenario, settings=load_settings(fitted, scenario.settings))

    layout = scenario.layout
    settings = scenario.settings
    fit = settings.fit or Fit()
    native, steered = run_native_and_steered(scenario, model, test_seeds, out / folders.TEST, how, scale)
    scaled = replace(scenario, config=scenario.config.scaled(scale))
    inputs = load_sumo_inputs(scaled, test_seeds)
    ctm = CtmTrials.of(scaled, inputs, parse_model(model, settings.logit_coefficients))
    traffic, traffic_table = score_traffic(layout, settings, steered, ctm.run(settings))
    run_macro(scaled, inputs, model, out / folders.MACRO, force=True)
    behaviour, behaviour_table = score_behaviour(layout, native, fit.inertia)
    write_table(out / "traffic.csv", traffic_table)
    write_table(out / "behaviour.csv", behaviour_table)
    scores: ValidationScores = {
        "model": chosen.name,
        "seeds": test_seeds,
        "fit_seeds": fitted_on,
        "demand_scale": scale,
        "logit_origin": logit_origin(settings),
        "traffic": traffic,
        "behaviour": behaviour,
    }
    return finish_validation(out, scenario, how, scores, _notes(out, fit))


def _notes(out: Path, fit: Fit) -> Iterator[Note]:
    """The notes of the calibration, of the SUMO runs and of the CTM run."""
    yield from notes_by_wording(Topic.CALIBRATION, fit.unidentified)
    records = out / folders.TEST / folders.STUDY, out / folders.MACRO / folders.RUN
    yield from dict.fromkeys(note for path in records for note in stored_notes(folders.read_record(path)))


def _claim(scenario: Scenario, out: Path, force: bool, given: Path | None, calibrated: bool) -> None:
    """Prepare `out`. Keep its calibration if that is the given one, or if an interrupted validation left it."""
    in_place = given is not None and given.resolve() == (out / folders.CALIBRATION).resolve()
    resumed = not force and not calibrated and (out / folders.TEST).exists()
    keep = (folders.CALIBRATION, folders.FIT) if in_place or resumed else ()
    claim_folder(out, folders.VALIDATION, scenario, force, keep)
