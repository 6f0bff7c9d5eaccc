"""`validate` on a survey: the twin against its detectors, and the choice models against real drivers."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sumo_bridge.choice.models import parse_model
from sumo_bridge.corridor.model import GP
from sumo_bridge.detectors.station_data import StationData
from sumo_bridge.errors import InputError
from sumo_bridge.fitting.scores import queue_speeds
from sumo_bridge.fitting.trials import simulate_all
from sumo_bridge.modes import Simulator
from sumo_bridge.results import folder as folders
from sumo_bridge.results.reader import Survey, Validation
from sumo_bridge.results.run_notes import Note, Topic, stored_notes
from sumo_bridge.results.series import read_series
from sumo_bridge.results.tables import write_table
from sumo_bridge.scenario.scenario import Scenario
from sumo_bridge.study.compare import Execution
from sumo_bridge.study.plan import Seeds, parse_seeds
from sumo_bridge.surveys.bottlenecks import with_only_limits
from sumo_bridge.surveys.replay import DetectorReplay, at_stations, station_cells
from sumo_bridge.validation.detector_lane_choice import score_shares
from sumo_bridge.validation.detector_traffic import FieldScore
from sumo_bridge.validation.sides.record import finish_validation

NO_SHARES = (
    "The data are too short to fit the choice models in one part and score them in another. Give an hour or more."
)


def validate_survey(
    scenario: Scenario, survey: Survey, model: Any, seeds: Seeds, simulator: Simulator, out: Path, how: Execution
) -> Validation:
    layout, settings, measured = scenario.layout, scenario.settings, _measurements(survey)
    chosen, numbers = parse_model(model, settings.logit_coefficients), parse_seeds(seeds)
    slow = queue_speeds(layout, settings)[station_cells(layout, measured), GP]
    folders.claim(out, folders.VALIDATION, how.force, keep=(folders.CALIBRATION,))
    study = simulate_all(scenario, [model], numbers, {}, out / folders.TEST, how, simulator)
    simulated = at_stations([read_series(study.run(name), layout) for name in study.runs["run"]], layout, measured)

    score = FieldScore(measured, slow, simulator, settings.thresholds)
    fitted = score.scores([measured.fitted], simulated)
    unseen = [measured.counted.of(day) for day in measured.held_out]
    totals_only = with_only_limits(settings, survey.meta["total_limits"])
    shares, share_table = score_shares(
        DetectorReplay.of(scenario, measured), totals_only, chosen, score.is_congested(measured.counted)
    )
    write_table(out / "field.csv", score.table(simulated))
    if not share_table.empty:
        write_table(out / "shares.csv", share_table)
    days = {
        "days": measured.days,
        "held_out_days": survey.meta["held_out_days"],
        "flow_interval_s": score.flow_interval,
    }
    entries = {
        "model": chosen.name,
        "simulator": simulator,
        "command": how.command,
        "seeds": numbers,
        "field": (score.scores(unseen, simulated) if unseen else fitted) | {"fitted": fitted} | days | shares,
    }
    return finish_validation(out, scenario, entries, _notes(survey, study.meta, bool(shares["shares"])))


def _measurements(survey: Survey) -> StationData:
    try:
        return StationData.from_table(survey.measured)
    except (KeyError, ValueError):
        path = survey.path / folders.MEASURED
        raise InputError(f"{path}: it lacks rows or columns that `sumo_bridge.survey` wrote. Survey again.") from None


def _notes(survey: Survey, study: dict[str, Any], has_shares: bool) -> Iterator[Note]:
    yield from stored_notes(survey.meta)
    yield from stored_notes(study)
    if not has_shares:
        yield Note(Topic.FIELD, NO_SHARES, "shares")
