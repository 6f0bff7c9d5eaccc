"""`validate` for a survey: the corridor against its detectors, and the choice models against real drivers."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from sumo_bridge.common.errors import InputError
from sumo_bridge.common.modes import Simulator
from sumo_bridge.common.notes import Note, Topic, stored_notes
from sumo_bridge.common.progress import announce
from sumo_bridge.common.records import Scores, ValidationScores
from sumo_bridge.common.settings import load_settings
from sumo_bridge.detectors.days import FEWEST_DAYS
from sumo_bridge.fitting.runs import claim_folder, read_series, simulate_all
from sumo_bridge.fitting.to_detectors.choice_scores import score_shares
from sumo_bridge.fitting.to_detectors.day_criteria import judged_by_days
from sumo_bridge.fitting.to_detectors.lane_choice import RoadFit, observed_on, restricted_shares
from sumo_bridge.fitting.to_detectors.replay import Choice, at_stations
from sumo_bridge.fitting.to_detectors.stored_days import StoredDays
from sumo_bridge.fitting.to_detectors.traffic_scores import FieldScore, field_score, field_table
from sumo_bridge.fitting.validation import finish_validation
from sumo_bridge.lane_choice.models import Model, ModelKind, parse_model
from sumo_bridge.results import folder as folders
from sumo_bridge.results.observations import Observations, stacked
from sumo_bridge.results.reader import Survey, Validation
from sumo_bridge.results.study_period import StudyPeriod
from sumo_bridge.results.tables import write_table
from sumo_bridge.results.validated import VALIDATION_CASE, remember_validation
from sumo_bridge.road.policy.rules import Policy
from sumo_bridge.simulation.scenario.change.fitted_choice import fitted_choice
from sumo_bridge.simulation.scenario.scenario import Scenario
from sumo_bridge.studies.compare.execution import Execution
from sumo_bridge.studies.compare.plan import Seeds, parse_seeds

NO_SHARES = (
    "The data have too little restricted time to fit the choice models in one part and score them in another. Give an "
    "hour or more of it."
)
NO_FORECAST = (
    "This survey is of an earlier release, so its held-out days cannot be run from their own flows. The representative "
    "day stands for each of them. To get the forecast, survey the road again."
)


def validate_survey(
    scenario: Scenario, survey: Survey, model: Any, seeds: Seeds, simulator: Simulator, out: Path, how: Execution
) -> Validation:
    layout = scenario.layout
    settings = scenario.settings
    numbers = parse_seeds(seeds)
    chosen = parse_model(model, settings.logit_coefficients)
    days = StoredDays(scenario, survey)
    measured = days.measured
    study_period = settings.measures.study_period  # As the user wrote it.
    period = StudyPeriod.of(settings)
    in_period = measured.during(period)
    if not len(in_period.times):
        raise InputError(
            f"study_period={study_period} holds no whole interval of the survey's data. Choose a "
            "longer period, or one within the data."
        )
    score = field_score(scenario, measured, simulator)
    scoring = score.scoring
    claim_folder(out, folders.VALIDATION, scenario, how.force, keep=(folders.CALIBRATION,))

    road = _with_fit_of(chosen, replace(scenario, settings=days.fitted[0].settings), days, how)
    study = simulate_all(road, [model], numbers, {}, out / folders.TEST, how, simulator)
    own_day = at_stations([read_series(study.run(name), layout) for name in study.runs["run"]], layout, measured)
    all_days = days.fitted + days.held_out
    each_day = [own_day] * len(all_days)
    if simulator is Simulator.MACRO:
        fitted_model, share = fitted_choice(road, chosen, road.settings)
        eligible_share = days.eligible_share if share is None else share
        choice = Choice(fitted_model, eligible_share)
        each_day[1:] = [run.traffic for run in days.replay.run_days(all_days[1:], choice)]
    field = _traffic_scores(score, days, each_day)
    if len(measured.replications) >= FEWEST_DAYS:
        field |= judged_by_days(field, survey.meta, in_period, own_day.during(period))
    write_table(out / "field.csv", field_table(days, each_day, period))
    if _is_of_surveyed_road(scenario):
        scope = f"under {chosen.name}"
        if study_period:
            scope += f" in {study_period}"
        remember_validation(survey.path, simulator, field, scope)

    shares, share_table = score_shares(days, chosen, scoring, how.progress)
    field |= {key: survey.meta.get(key) for key in ("days", "held_out_days", "representative_day")}
    field["flow_interval_s"] = measured.width * in_period.intervals_in(scoring.flow_interval)
    notes = stored_notes(survey.meta)
    said = {note.kind for note in notes}
    notes += (note for note in stored_notes(study.meta) if note.kind not in said and note.case != VALIDATION_CASE)
    if share_table.empty:
        notes.append(Note(Topic.FIELD, NO_SHARES, "shares"))
    else:
        write_table(out / "shares.csv", share_table)
    if days.held_out and not days.has_forecast:
        notes.append(Note(Topic.FIELD, NO_FORECAST, "forecast"))
    scores: ValidationScores = {"model": chosen.name, "simulator": simulator, "seeds": numbers, "field": field | shares}
    with_fit = replace(scenario, settings=load_settings(settings, {"fit": road.settings.fit}))
    return finish_validation(out, with_fit, how, scores, notes)


def _is_of_surveyed_road(scenario: Scenario) -> bool:
    """Whether the user has changed nothing of the road or its traffic."""
    changed = scenario.given.given().keys() - {"measures"} if scenario.given else set()
    return not changed and not scenario.sumo_args


def _with_fit_of(model: Model, scenario: Scenario, days: StoredDays, how: Execution) -> Scenario:
    """Fit a model that the survey did not, as the survey would have."""
    settings = scenario.settings
    fit = settings.fit
    if not fit or not fit.models or model.name in fit.models or model.kind is ModelKind.NATIVE:
        return scenario
    announce(f"Fitting {model.name} to the road.", how.progress)
    replay = days.replay
    fitted_days = days.fitted
    share = days.eligible_share
    first_runs = replay.run_days(fitted_days, Choice(parse_model(fit.model), share))
    road_fit = RoadFit(replay, fitted_days, share, unseen=[run.waiting.sum() for run in first_runs])
    fitted = road_fit.fitted(model, restricted_shares(observed_on(fitted_days), Policy(settings)))
    return replace(scenario, settings=load_settings(settings, {"fit": {"models": {model.name: fitted}}}))


def _traffic_scores(score: FieldScore, days: StoredDays, each_day: list[Observations]) -> Scores:
    """`each_day` has the runs of the fitted days, and then those of the held-out days.

    The main scores are those of the held-out days, if there are any. Their traffic is predicted by the corridor's own
    day, and their managed lane by their own runs.
    """
    is_ctm = score.simulator is Simulator.MACRO
    count = len(days.fitted) if is_ctm else 1  # SUMO runs only the corridor's own day.
    fitted = observed_on(days.fitted)
    on_fitted = score.of(stacked(each_day[:count]), fitted.of(range(count)))
    if not days.held_out:
        return on_fitted | {"fitted": on_fitted}
    held_out = observed_on(days.held_out)
    forecast = stacked(each_day[len(days.fitted) :])
    scores = score.of(each_day[0], held_out, for_lane=forecast)
    scores |= {"fitted": on_fitted, "historical_mean": score.of(fitted.mean(), held_out)}
    if days.has_forecast and is_ctm:
        scores["forecast"] = score.of(forecast, held_out)
    return scores
