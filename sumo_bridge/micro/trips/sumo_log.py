"""SUMO's warnings by kind, and the errors after which it went on."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from sumo_bridge.results.run_notes import Note, Topic

VERBS = {"Error": "reported an error", "Warning": "warned"}  # By the word that a line of the log begins with.
MAX_KINDS = 8  # The rarer ones are counted together.
MAX_LENGTH = 240  # Characters of a warning that are shown.
PARTICULARS = re.compile(r"'[^']*'|-?\d[\d.:]*")  # Names and numbers.


def warning_notes(log: Path) -> Iterator[Note]:
    if log.is_file():
        with log.open(encoding="utf-8", errors="replace") as lines:
            yield from notes_on(lines)


def notes_on(lines: Iterable[str]) -> Iterator[Note]:
    """Warnings are of one kind if they differ only in names and numbers."""
    counts: Counter[str] = Counter()
    first: dict[str, tuple[str, str]] = {}
    for level, _, text in (line.strip().partition(": ") for line in lines):
        if level in VERBS:
            kind = PARTICULARS.sub("#", text)[:MAX_LENGTH]
            counts[kind] += 1
            first.setdefault(kind, (level, text[:MAX_LENGTH]))
    commonest = sorted(counts.most_common(), key=lambda entry: first[entry[0]][0] != "Error")[:MAX_KINDS]
    for kind, count in commonest:
        (level, text), times = first[kind], "" if count == 1 else f" {count:,} times, first"
        yield Note(Topic.WARNING, f"SUMO {VERBS[level]}{times}: {text}", kind)
    if others := counts.total() - sum(count for _, count in commonest):
        yield Note(Topic.WARNING, f"SUMO gave {others:,} warnings of other kinds.")
