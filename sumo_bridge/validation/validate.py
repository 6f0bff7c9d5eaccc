"""`validate`: score the cell model and the choice models against SUMO, on seeds not used for fitting."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from sumo_bridge.choice.models import NATIVE, parse_model
from sumo_bridge.errors import InputError
from sumo_bridge.macro.simulate import run_macro
from sumo_bridge.results import folder as folders
from sumo_bridge.results.reader import Validation, load_run, write_table
from sumo_bridge.results.writer import logit_origin
from sumo_bridge.scenario.scenario import Scenario
from sumo_bridge.settings import load_settings
from sumo_bridge.study.compare import Execution
from sumo_bridge.study.design import parse_seeds
from sumo_bridge.validation.calibrate import fit_into, observe
from sumo_bridge.validation.score_behaviour import score_behaviour
from sumo_bridge.validation.score_traffic import score_traffic


def validate(
    scenario: Scenario,
    model: str,
    seeds: str | Iterable[int],
    fit_seeds: str | Iterable[int],
    scale: float,
    out: Path,
    how: Execution,
    calibration: Path | None = None,
) -> Validation:
    """Calibrates first, unless `calibration` names the file that the scenario's settings already hold."""
    if parse_model(model).kind == NATIVE:
        raise InputError("The cell model has no native drivers. Validate a choice model, such as balancing or logit.")
    fit = scenario.settings.fit
    calibrated = calibration is not None or fit is not None
    unseen, fitted_on = parse_seeds(seeds), (fit.seeds if fit else []) if calibrated else parse_seeds(fit_seeds)
    if shared := sorted(set(unseen) & set(fitted_on)):
        raise InputError(f"The seeds {shared} are used for fitting, so they cannot test the fit. Choose other --seeds.")
    in_place = calibration is not None and calibration.resolve() == (out / folders.CALIBRATION).resolve()
    # The file is kept if it is the one given, or if it came from runs here that a stopped validation left.
    resumed = not how.force and not calibrated and (out / folders.TEST).exists()
    folders.claim(out, folders.VALIDATION, how.force, (folders.CALIBRATION, folders.FIT) if in_place or resumed else ())
    if not calibrated:
        scenario = replace(
            scenario, settings=load_settings(fit_into(scenario, model, fitted_on, out, how), scenario.settings)
        )

    layout, settings = scenario.layout, scenario.settings
    native, steered = observe(scenario, model, unseen, out / folders.TEST, how, scale)
    run_macro(replace(scenario, config=scenario.config.scaled(scale)), model, out / folders.MACRO, force=True)
    traffic, traffic_table = score_traffic(layout, settings, steered, load_run(out / folders.MACRO))
    behaviour, behaviour_table = score_behaviour(layout, native)
    write_table(out / "traffic.csv", traffic_table)
    write_table(out / "behaviour.csv", behaviour_table)
    record = {
        "status": folders.COMPLETE,
        "scenario": scenario.name,
        "model": model,
        "command": how.command,
        "seeds": unseen,
        "fit_seeds": fitted_on,
        "demand_scale": scale,
        "logit_origin": logit_origin(settings),
        "traffic": traffic,
        "behaviour": behaviour,
        "versions": folders.versions(),
        "settings": settings.model_dump(),
        "layout": layout.describe(),
    }
    folders.write_record(out / folders.VALIDATION, record)
    return Validation(out, folders.read_record(out / folders.VALIDATION))
