"""Turns SUMO's warnings and errors into notes."""

from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from sumo_bridge.common.notes import Note, Topic, wording_of

VERBS = {"Error": "reported an error", "Warning": "warned"}  # By the word that a line of the log begins with.
MAX_KINDS = 8  # Kinds of warning that get their own note. The rarer kinds are counted together.
MAX_LENGTH = 240  # Characters of a warning that are shown.


def warning_notes(log: Path) -> Iterator[Note]:
    if log.is_file():
        with log.open(encoding="utf-8", errors="replace") as lines:
            yield from notes_on(lines)


def notes_on(lines: Iterable[str]) -> Iterator[Note]:
    """One note for each kind of warning. Warnings are of the same kind if they differ only in names and numbers."""
    counts: Counter[str] = Counter()
    first: dict[str, tuple[str, str]] = {}
    for line in lines:
        level, _, text = line.strip().partition(": ")
        if level in VERBS:
            kind = wording_of(text)[:MAX_LENGTH]
            counts[kind] += 1
            first.setdefault(kind, (level, text[:MAX_LENGTH]))
    errors_first = sorted(counts.most_common(), key=lambda entry: first[entry[0]][0] != "Error")
    commonest = errors_first[:MAX_KINDS]
    for kind, count in commonest:
        level, text = first[kind]
        times = "" if count == 1 else f" {count:,} times, first"
        yield Note(Topic.WARNING, f"SUMO {VERBS[level]}{times}: {text}", kind)
    if others := counts.total() - sum(count for _, count in commonest):
        yield Note(Topic.WARNING, f"SUMO gave {others:,} warnings of other kinds.")
