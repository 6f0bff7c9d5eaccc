"""Notes tell users what to know before using a result. Each has a topic, so that code never has to parse its text."""

import re
import zlib
from collections.abc import Iterable
from enum import IntEnum, StrEnum
from typing import NamedTuple

from sumo_bridge.common.records import NotesRecord, ResultRecord

NAMES_AND_NUMBERS = re.compile(r"'[^']*'|-?\d[\d.:,]*")
BY_POSITION = re.compile(r"(road|calibration):\d+|demand:input\d+|cell_model:place\d+")  # Kinds of earlier releases.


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
    SENSITIVITY = "sensitivity"
    ANSWER = "answer"  # A report makes these from the results. They are not stored.


class Weight(IntEnum):
    """How much a note could change the result. Notes are shown in this order."""

    MAJOR = 0  # The numbers may be wrong, or may not answer the question.
    MODERATE = 1  # The numbers hold for a slightly different road, policy or demand than the user may think.
    MINOR = 2  # It explains a convention, or passes on a warning from SUMO.


MAJOR_NOTES = (
    Topic.DESIGN_DEMAND, Topic.NO_WAY_IN, Topic.PRECISION, Topic.SEARCH, Topic.RELEASES, Topic.INCIDENTS,
    Topic.TELEPORTS, Topic.COLLISIONS, Topic.CALIBRATION, Topic.ANSWER, Topic.UNFINISHED, Topic.WAITING,
    Topic.DISCARDED, Topic.DROPPED, Topic.FRICTION,
    "demand:buses", "demand:no_spread", "demand:empty_start", "policy:hours", "policy:toll", "policy:occupancy",
)  # fmt: skip
MINOR_NOTES = (Topic.WARNING, Topic.COUNTS, "trips:stops", "demand:days", "policy:usual_peaks")
# By a note's kind, or else by its topic. All other notes are MODERATE.
WEIGHTS = dict.fromkeys(MAJOR_NOTES, Weight.MAJOR) | dict.fromkeys(MINOR_NOTES, Weight.MINOR)

# The kinds that can overturn an answer, in order. They come before all other major notes.
FIRST_DOUBTS = (
    "answer:incomplete", "waiting:backlog", "search:end_of_range", "calibration:validation", "calibration",
    "answer:misranked", "unfinished", "waiting", "teleports", "calibration:beyond", "answer:default_logit",
    "answer:fixed_demand", "search:fixed_demand",
)  # fmt: skip


class Note(NamedTuple):
    topic: Topic
    text: str
    case: str = ""  # Distinguishes different notes on the same topic.

    @property
    def kind(self) -> str:
        """A key that is equal for notes of different runs if the notes differ only in their numbers."""
        return f"{self.topic}:{self.case}" if self.case else str(self.topic)

    @property
    def weight(self) -> Weight:
        return WEIGHTS.get(self.kind, WEIGHTS.get(self.topic, Weight.MODERATE))

    def is_repeated_in(self, other: "Note") -> bool:
        """Whether the other note says the same, perhaps with other numbers, and with more at its end."""
        return wording_of(other.text).startswith(wording_of(self.text))


def wording_of(text: str) -> str:
    """The text without its quoted names and its numbers."""
    return NAMES_AND_NUMBERS.sub("#", text)


def notes_by_wording(topic: Topic, texts: Iterable[str]) -> list[Note]:
    """Notes from plain texts. Those with the same wording are of the same kind."""
    return [Note(topic, text, f"text{zlib.crc32(wording_of(text).encode()):08x}") for text in texts]


def as_record(notes: Iterable[Note]) -> NotesRecord:
    listed = list(notes)
    return {"notes": [note.text for note in listed], "note_kinds": [note.kind for note in listed]}


def stored_notes(record: ResultRecord) -> list[Note]:
    """The notes in a result's record. Records of the first release have only the notes on the road layout."""
    if "note_kinds" not in record:
        return road_notes(record["layout"]["notes"])
    return [_stored_note(kind, text) for kind, text in zip(record["note_kinds"], record["notes"], strict=True)]


def by_weight(notes: Iterable[Note]) -> list[Note]:
    """The most important first."""
    return sorted(notes, key=_importance)


def _importance(note: Note) -> tuple[Weight, int]:
    if note.kind in FIRST_DOUBTS:
        return note.weight, FIRST_DOUBTS.index(note.kind)
    return note.weight, len(FIRST_DOUBTS)


def has_note(record: ResultRecord, topic: Topic) -> bool:
    return any(note.topic is topic for note in stored_notes(record))


def _stored_note(kind: str, text: str) -> Note:
    """A kind is a topic and a case, joined by a colon. Both may hold colons too, so the longest topic counts."""
    matching = [topic for topic in Topic if f"{kind}:".startswith(f"{topic}:")]
    topic = max(matching, key=len)
    if BY_POSITION.fullmatch(kind):
        return notes_by_wording(topic, [text])[0]
    return Note(topic, text, kind[len(topic) + 1 :])


def road_notes(texts: Iterable[str]) -> list[Note]:
    return notes_by_wording(Topic.ROAD, texts)


def input_notes(texts: Iterable[str]) -> list[Note]:
    return notes_by_wording(Topic.DEMAND, texts)
