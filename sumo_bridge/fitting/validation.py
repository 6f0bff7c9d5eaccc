"""What a validation against SUMO and one against detectors share: the record."""

from collections.abc import Iterable
from pathlib import Path

from sumo_bridge.common.notes import Note, as_record
from sumo_bridge.common.records import Status, ValidationRecord, ValidationScores
from sumo_bridge.results import folder as folders
from sumo_bridge.results.reader import Validation
from sumo_bridge.simulation.scenario.scenario import Scenario
from sumo_bridge.studies.compare.execution import Execution


def finish_validation(
    out: Path, scenario: Scenario, how: Execution, scores: ValidationScores, notes: Iterable[Note]
) -> Validation:
    """Write validation.json."""
    common = folders.new_record(Status.COMPLETE, scenario.name, how.command, scenario.settings, scenario.layout)
    record: ValidationRecord = {**common, **scores, **as_record(notes)}
    folders.write_record(out / folders.VALIDATION, record)
    return Validation(out, folders.read_record(out / folders.VALIDATION))
