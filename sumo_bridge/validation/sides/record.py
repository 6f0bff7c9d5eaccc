"""The record that ends a validation, whether against SUMO or against detectors."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from sumo_bridge.results import folder as folders
from sumo_bridge.results.reader import Validation
from sumo_bridge.results.run_notes import Note, as_record
from sumo_bridge.scenario.scenario import Scenario


def finish_validation(out: Path, scenario: Scenario, entries: dict[str, Any], notes: Iterable[Note]) -> Validation:
    """Write validation.json. `entries` say what was run, and how it scored."""
    record = {
        "status": folders.Status.COMPLETE,
        "scenario": scenario.name,
        **entries,
        **as_record(notes),
        "versions": folders.versions(),
        "settings": scenario.settings.model_dump(),
        "layout": scenario.layout.describe(),
    }
    folders.write_record(out / folders.VALIDATION, record)
    return Validation(out, folders.read_record(out / folders.VALIDATION))
