"""What the survey of a road and its validations found. Every result on that road repeats it."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from sumo_bridge.common.errors import InputError
from sumo_bridge.common.files import SURVEY, SURVEYED, sha256
from sumo_bridge.common.modes import Simulator
from sumo_bridge.common.notes import Note, Topic, stored_notes
from sumo_bridge.common.records import DayMeasure, Scores
from sumo_bridge.results import folder as folders
from sumo_bridge.results.thresholds import failed_checks

VALIDATED = "validated.json"
VALIDATION_CASE = "validation"  # Of the note.
ROAD_FILES = (SURVEYED, folders.CALIBRATION, folders.COUNTS)  # A validation holds until one of them changes.
NAMES = {Simulator.SUMO: "SUMO", Simulator.MACRO: "The cell transmission model"}
MISSES = {
    "geh_share": "only {:.0%} of the flows have a GEH under the limit",
    "vehicle_hours_error": "the vehicle-hours are off by {:+.0%}",
    "queue_overlap": "the queues overlap the measured ones by only {:.0%}",
    "managed_speed_error_m_s": "the managed lane's speed beside a queue is off by {:+.1f} m/s",
    DayMeasure.GP_TRAVEL_TIME: "the GP lanes' travel time misses {} of FHWA's criteria",
    DayMeasure.MANAGED_TRAVEL_TIME: "the managed lane's travel time misses {} of FHWA's criteria",
    DayMeasure.BOTTLENECK_FLOW: "the flow at the bottleneck misses {} of FHWA's criteria",
}


def criteria_met(criteria: Scores) -> list[bool]:
    """For each of FHWA's criteria, on each measure."""
    return [is_met for measure in criteria.values() for is_met in measure["checks"].values()]


def remember_validation(survey: Path, simulator: Simulator, scores: Scores, scope: str) -> None:
    """`scope` says what was validated, such as "under balancing". A folder that cannot be written keeps nothing."""
    fitted = scores["fitted"]
    misses = {key: float(fitted[key]) for key in failed_checks(fitted)}
    entry = {"road": _digest(survey), "scope": scope, "misses": misses}
    day_criteria = scores.get("day_criteria", {})
    if criteria := criteria_met(day_criteria):
        entry["criteria"] = f"{sum(criteria)} of the {len(criteria)}"
        for measure, of_measure in day_criteria.items():
            if failed := failed_checks(of_measure):
                misses[measure] = len(failed)
    with suppress(OSError):
        folders.write_record(survey / VALIDATED, _stored(survey) | {simulator.value: entry})


def surveyed_road_notes(corridor_file: Path | None, simulator: Simulator) -> Iterator[Note]:
    """For a corridor file in a survey's folder: the verdict on this simulator, and the survey's own notes."""
    if corridor_file is None:
        return
    survey = corridor_file.parent
    record_file = survey / SURVEY
    if not record_file.is_file():
        return
    yield _validation_note(survey, simulator)
    with suppress(InputError, KeyError):  # A damaged record does not stop a run of the corridor file.
        for note in stored_notes(folders.read_record(record_file)):
            if note.topic is Topic.FIELD or note.case.startswith("survey"):  # A run makes the others itself.
                yield note._replace(text=f"From the survey: {note.text}")


def _validation_note(survey: Path, simulator: Simulator) -> Note:
    name = NAMES[simulator]
    match _stored(survey).get(simulator.value):
        case {"road": road, "scope": scope, "misses": {**misses}, **more} if road == _digest(survey):
            criteria = f" It met {more['criteria']} FHWA criteria." if "criteria" in more else ""
            missed = [key for key in MISSES if isinstance(misses.get(key), int | float)]
            reasons = [MISSES[key].format(misses[key]) for key in missed]
            if not reasons:
                text = f"{name} matched the fitted days of this road, {scope}.{criteria}"
                return Note(Topic.FIELD, text, VALIDATION_CASE)
            text = f"{name} failed its validation on this road, {scope}: {', and '.join(reasons)}.{criteria}"
        case _:
            text = (
                f"{name} was not validated on this road, so its traffic may differ from the measured traffic. Give the "
                f"survey to `sumo_bridge.validate`, with `simulator` {simulator.value}."
            )
    return Note(Topic.CALIBRATION, text, VALIDATION_CASE)


def _stored(survey: Path) -> dict[str, Any]:
    """A damaged file, or that of a newer release, counts as no validation."""
    with suppress(OSError, InputError):
        return folders.read_record(survey / VALIDATED)
    return {}


def _digest(survey: Path) -> str:
    return "".join(sha256(survey / name)[:12] for name in ROAD_FILES if (survey / name).is_file())
