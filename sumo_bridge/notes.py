"""Notes tell users what to know before using a result. Each has a topic, so that code never has to parse its text."""

from collections.abc import Iterable
from enum import StrEnum
from typing import NamedTuple

from sumo_bridge.records import NotesRecord, ResultRecord


class Topic(StrEnum):
    """The values are stored in result folders, so they must not change."""

    ROAD = "road"
    SHARE_ERROR = "share_error"
    FORCED_CHANGES = "forced_changes"
    TELEPORTS = "teleports"
    COLLISIONS = "collisions"
    UNFINISHED = "unfinished"
    WAITING = "waiting"
    DISCARDED = "discarded"
    DROPPED = "discarded:dropped"
    UNSTEERED = "unsteered"
    NO_WAY_IN = "no_way_in"
    COUNTS = "counts"
    TRIPS = "trips"
    WARNING = "sumo_warning"
    CELL_MODEL = "cell_model"
    DEMAND = "demand"
    DESIGN_DEMAND = "demand:design"  # The designs of a study carry different demand.
    POLICY = "policy"
    CALIBRATION = "calibration"
    INCIDENTS = "incidents"
    RELEASES = "releases"
    FIELD = "field"
    FRICTION = "friction"
    METERING = "metering"
    PRECISION = "precision"
    SEARCH = "search"


class Note(NamedTuple):
    topic: Topic
    text: str
    case: str = ""  # Distinguishes different notes on the same topic.

    @property
    def kind(self) -> str:
        """A key that is equal for notes of different runs if the notes differ only in their numbers."""
        return f"{self.topic}:{self.case}" if self.case else str(self.topic)


def as_record(notes: Iterable[Note]) -> NotesRecord:
    listed = list(notes)
    return {"notes": [note.text for note in listed], "note_kinds": [note.kind for note in listed]}


def stored_notes(record: ResultRecord) -> list[Note]:
    """The notes in a result's record. Records of the first release have only the notes on the road layout."""
    if "note_kinds" not in record:
        return road_notes(record["layout"]["notes"])
    return [_stored_note(kind, text) for kind, text in zip(record["note_kinds"], record["notes"], strict=True)]


def has_note(record: ResultRecord, topic: Topic) -> bool:
    return any(note.topic is topic for note in stored_notes(record))


def _stored_note(kind: str, text: str) -> Note:
    topic = max((topic for topic in Topic if f"{kind}:".startswith(f"{topic}:")), key=len)
    return Note(topic, text, kind[len(topic) + 1 :])


def road_notes(texts: Iterable[str]) -> list[Note]:
    return [Note(Topic.ROAD, text, str(k)) for k, text in enumerate(texts)]


def input_notes(texts: Iterable[str]) -> list[Note]:
    return [Note(Topic.DEMAND, text, f"input{k}") for k, text in enumerate(texts)]
