"""`validate` for a survey: the corridor against its detectors, and the choice models against real drivers."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sumo_bridge.choice.models import Model, parse_model
from sumo_bridge.corridor.model import GP
from sumo_bridge.detectors.days import FEWEST_DAYS, representative_day
from sumo_bridge.detectors.station_data import StationData, StationTraffic
from sumo_bridge.errors import InputError
from sumo_bridge.fitting.estimation import side_by_side
from sumo_bridge.fitting.scores import CONGESTED
from sumo_bridge.fitting.trials import queue_speeds, read_series, simulate_all
from sumo_bridge.modes import Simulator
from sumo_bridge.notes import Note, Topic, stored_notes
from sumo_bridge.records import Scores, StudyRecord, ValidationScores
from sumo_bridge.results import folder as folders
from sumo_bridge.results.reader import Survey, Validation
from sumo_bridge.results.tables import write_table
from sumo_bridge.scenario.scenario import Scenario
from sumo_bridge.study.execution import Execution
from sumo_bridge.study.plan import Seeds, parse_seeds
from sumo_bridge.surveys.replay import at_stations, station_cells
from sumo_bridge.validation.day_criteria import criteria_checks, day_criteria
from sumo_bridge.validation.detector_lane_choice import score_shares
from sumo_bridge.validation.detector_traffic import FieldScore
from sumo_bridge.validation.survey_days import SurveyDays
from sumo_bridge.validation.validate import finish_validation

NO_SHARES = (
    "The data are too short to fit the choice models in one part and score them in another. Give an hour or more."
)


def validate_survey(
    scenario: Scenario, survey: Survey, model: Any, seeds: Seeds, simulator: Simulator, out: Path, how: Execution
) -> Validation:
    layout, settings, measured = scenario.layout, scenario.settings, _measurements(survey)
    chosen, numbers = parse_model(model, settings.logit_coefficients), parse_seeds(seeds)
    congested_below = queue_speeds(layout, settings)[station_cells(layout, measured), GP]
    folders.claim(out, folders.VALIDATION, how.force, keep=(folders.CALIBRATION,))
    days = SurveyDays(scenario, survey, measured, congested_below / CONGESTED)
    study = simulate_all(days.with_incidents, [model], numbers, {}, out / folders.TEST, how, simulator)
    simulated = at_stations([read_series(study.run(name), layout) for name in study.runs["run"]], layout, measured)
    replays_each_day = simulator is Simulator.MACRO and days.representative is not None
    by_day = _each_day(days, measured, chosen, simulated) if replays_each_day else [simulated] * len(measured.days)

    score = FieldScore(measured, congested_below, simulator, settings.thresholds)
    field = _traffic_scores(score, measured, (days.fitted if replays_each_day else days.fitted[:1]), simulated, by_day)
    if len(measured.days) >= FEWEST_DAYS:
        field |= _judged_by_days(field, survey, measured, simulated)
    shares, share_table = score_shares(days, chosen, score.is_congested(measured.counted))
    write_table(out / "field.csv", score.table(by_day))
    if not share_table.empty:
        write_table(out / "shares.csv", share_table)
    field |= {key: survey.meta.get(key) for key in ("days", "held_out_days", "representative_day")}
    field |= {"flow_interval_s": score.flow_interval, "replays_each_day": replays_each_day}
    scores: ValidationScores = {"model": chosen.name, "simulator": simulator, "seeds": numbers, "field": field | shares}
    return finish_validation(out, scenario, how, scores, _survey_notes(survey, study.meta, bool(shares["shares"])))


def _each_day(days: SurveyDays, measured: StationData, model: Model, own_day: StationTraffic) -> list[StationTraffic]:
    """The simulated traffic of each measured day. `own_day` is that of the representative day."""
    choice = days.choice._replace(model=model)
    numbers = range(len(measured.days))
    return side_by_side(lambda day: own_day if day == days.representative else days.replayed(day).run(choice), numbers)


def _traffic_scores(
    score: FieldScore, measured: StationData, fitted: list[int], own_day: StationTraffic, by_day: list[StationTraffic]
) -> Scores:
    """The scores of the held-out days if there are any. Without `fitted` days, the mean day was fitted.

    The held-out days' traffic is predicted by the corridor's own day, and their managed lane by their own replay.
    """
    observed = [measured.counted.of(day) for day in fitted] or [measured.fitted]
    on_fitted = score.scores(observed, [by_day[day] for day in fitted] or [own_day])
    if not (held_out := [measured.counted.of(day) for day in measured.held_out]):
        return on_fitted | {"fitted": on_fitted}
    on_held_out = score.scores(held_out, [own_day] * len(held_out), [by_day[day] for day in measured.held_out])
    historical_mean = score.scores(held_out, [measured.fitted] * len(held_out))
    return on_held_out | {"fitted": on_fitted, "historical_mean": historical_mean}


def _judged_by_days(field: Scores, survey: Survey, measured: StationData, simulated: StationTraffic) -> Scores:
    """FHWA's criteria. They replace the fixed thresholds, except that for the managed lane's speed."""
    recurring = [own for own in survey.meta["bottlenecks"] if not own.get("is_incident")]
    main = max(recurring, key=lambda own: own["minutes"] * len(own.get("days", [""])), default=None)
    place = representative_day(measured), measured.stations.index(main["station"]) if main else -1
    criteria = day_criteria(measured, *place, simulated)
    kept = {key: limit for key, limit in field["thresholds"].items() if key == "managed_speed_error_m_s"}
    checks = criteria_checks(criteria) | {key: field["checks"][key] for key in kept}
    return {
        "day_criteria": criteria,
        "historical_mean": field["historical_mean"] | {"day_criteria": day_criteria(measured, *place, measured.fitted)},
        "thresholds": kept,
        "checks": checks,
        "passed": all(checks.values()),
    }


def _measurements(survey: Survey) -> StationData:
    try:
        return StationData.from_table(survey.measured)
    except (KeyError, ValueError):
        path = survey.path / folders.MEASURED
        raise InputError(f"{path}: it lacks rows or columns that `sumo_bridge.survey` wrote. Survey again.") from None


def _survey_notes(survey: Survey, study: StudyRecord, has_shares: bool) -> Iterator[Note]:
    yield from stored_notes(survey.meta)
    yield from stored_notes(study)
    if not has_shares:
        yield Note(Topic.FIELD, NO_SHARES, "shares")
