"""What the validations of a surveyed road found. The survey's folder keeps it, so that later results can repeat it."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from sumo_bridge.errors import InputError
from sumo_bridge.files import SURVEY, SURVEYED, sha256
from sumo_bridge.modes import Simulator
from sumo_bridge.notes import Note, Topic
from sumo_bridge.records import Scores
from sumo_bridge.results import folder as folders

VALIDATED = "validated.json"
ROAD_FILES = (SURVEYED, folders.CALIBRATION, folders.COUNTS)  # A validation holds until one of them changes.
NAMES = {Simulator.SUMO: "SUMO", Simulator.MACRO: "The cell transmission model"}
MISSES = {
    "geh_share": "only {:.0%} of the flows have a GEH under 5",
    "vehicle_hours_error": "the vehicle-hours are off by {:+.0%}",
    "queue_overlap": "the queues overlap the measured ones by only {:.0%}",
    "managed_speed_error_m_s": "the managed lane's speed beside a queue is off by {:+.1f} m/s",
}


def remember_validation(survey: Path, simulator: Simulator, scores: Scores, scope: str) -> None:
    """`scope` says what was validated, such as "under balancing". A folder that cannot be written keeps nothing."""
    misses = {key: float(scores[key]) for key, passed in scores["checks"].items() if not passed}
    entry = {"road": _digest(survey), "scope": scope, "misses": misses}
    with suppress(OSError):
        folders.write_record(survey / VALIDATED, _stored(survey) | {simulator.value: entry})


def validation_note(corridor_file: Path | None, simulator: Simulator) -> Iterator[Note]:
    """For a corridor file in a survey's folder: yield a note unless the simulator has matched the detectors."""
    if corridor_file is None or not (corridor_file.parent / SURVEY).is_file():
        return
    survey, name = corridor_file.parent, NAMES[simulator]
    match _stored(survey).get(simulator.value):
        case {"road": road, "scope": scope, "misses": {**misses}} if road == _digest(survey):
            figures = {key: value for key, value in misses.items() if isinstance(value, int | float)}
            if reasons := [text.format(figures[key]) for key, text in MISSES.items() if key in figures]:
                text = f"{name} failed its validation on this road, {scope}: {', and '.join(reasons)}."
                yield Note(Topic.CALIBRATION, text, "validation")
        case _:
            text = (
                f"{name} was not validated on this road, so its traffic may differ from the measured traffic. Give the "
                f"survey to `sumo_bridge.validate`, with `simulator` {simulator.value}."
            )
            yield Note(Topic.CALIBRATION, text, "validation")


def _stored(survey: Path) -> dict[str, Any]:
    """A damaged file, or that of a newer release, counts as no validation."""
    with suppress(OSError, InputError):
        return folders.read_record(survey / VALIDATED)
    return {}


def _digest(survey: Path) -> str:
    return "".join(sha256(survey / name)[:12] for name in ROAD_FILES if (survey / name).is_file())
