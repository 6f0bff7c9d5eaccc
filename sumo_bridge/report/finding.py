"""What the terminal and the report both show: a sentence, tables and remarks."""

from dataclasses import dataclass, field
from typing import Any

from sumo_bridge.results.writer import LogitOrigin

Table = list[list[str]]
TRIP = "mean_trip_s"
LOGIT_NOTES = {
    LogitOrigin.DEFAULT: "logit has its default coefficients; it was not fitted to this scenario.",
    LogitOrigin.FITTED: "logit has coefficients fitted to unsteered SUMO drivers.",
    LogitOrigin.GIVEN: "logit has coefficients given by the user; they were not fitted here.",
}


@dataclass(frozen=True)
class Finding:
    sentence: str
    tables: list[Table]
    notes: list[str] = field(default_factory=list)
    heading: str = ""


def logit_notes(meta: dict[str, Any]) -> list[str]:
    return [note for origin, note in LOGIT_NOTES.items() if origin in (meta["logit_origin"] or "")]
