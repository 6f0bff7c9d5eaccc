"""What a validation against SUMO and one against detectors share: the record, and the verdict."""

from collections.abc import Iterable
from pathlib import Path

from sumo_bridge.errors import BridgeError
from sumo_bridge.notes import Note, as_record
from sumo_bridge.records import Status, ValidationRecord, ValidationScores
from sumo_bridge.results import folder as folders
from sumo_bridge.results.reader import Validation
from sumo_bridge.scenario.scenario import Scenario
from sumo_bridge.study.execution import Execution


def finish_validation(
    out: Path, scenario: Scenario, how: Execution, scores: ValidationScores, notes: Iterable[Note]
) -> Validation:
    """Write validation.json."""
    common = folders.new_record(Status.COMPLETE, scenario.name, how.command, scenario.settings, scenario.layout)
    record: ValidationRecord = {**common, **scores, **as_record(notes)}
    folders.write_record(out / folders.VALIDATION, record)
    return Validation(out, folders.read_record(out / folders.VALIDATION))


def check_passed(result: Validation) -> None:
    scores = result.meta.get("field") or result.meta["traffic"]
    if missed := [name for name, passed in scores["checks"].items() if not passed]:
        raise BridgeError(f"The simulation misses the thresholds {', '.join(missed)}. The scores are in {result.path}.")
