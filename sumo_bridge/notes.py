"""TODO."""

from collections.abc import Iterable
from enum import StrEnum
from typing import Any, NamedTuple


class Topic(StrEnum):
    ROAD = "road"
    SHARE_ERROR = "share_error"
    TELEPORTS = "teleports"
    COLLISIONS = "collisions"
    UNFINISHED = "unfinished"
    WAITING = "waiting"
    DISCARDED = "discarded"
    UNSTEERED = "unsteered"
    NO_WAY_IN = "no_way_in"
    COUNTS = "counts"
    TRIPS = "trips"
    WARNING = "sumo_warning"
    CELL_MODEL = "cell_model"
    DEMAND = "demand"
    POLICY = "policy"
    CALIBRATION = "calibration"
    INCIDENTS = "incidents"
    RELEASES = "releases"
    FIELD = "field"


class Note(NamedTuple):
    topic: Topic
    text: str
    case: str = ""  # Tells apart notes on one topic that say different things.

    @property
    def kind(self) -> str:
        """The same for notes of different runs that differ only in their figures."""
        return f"{self.topic}:{self.case}" if self.case else str(self.topic)


def as_record(notes: Iterable[Note]) -> dict[str, list[str]]:
    listed = list(notes)
    return {"notes": [note.text for note in listed], "note_kinds": [note.kind for note in listed]}


def stored_notes(record: dict[str, Any]) -> list[Note]:
    """The first release kept only those on the road."""
    if "note_kinds" not in record:
        return road_notes(record["layout"]["notes"])
    kinds = (kind.partition(":") for kind in record["note_kinds"])
    return [Note(Topic(topic), text, case) for (topic, _, case), text in zip(kinds, record["notes"], strict=True)]


def road_notes(texts: Iterable[str]) -> list[Note]:
    return [Note(Topic.ROAD, text, str(k)) for k, text in enumerate(texts)]


def input_notes(texts: Iterable[str]) -> list[Note]:
    return [Note(Topic.DEMAND, text, f"input{k}") for k, text in enumerate(texts)]
