"""SUMO's warnings, by kind."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from sumo_bridge.results.notes import Note, Topic

PREFIX = "Warning: "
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
    first: dict[str, str] = {}
    for text in (line.removeprefix(PREFIX).strip() for line in lines if line.startswith(PREFIX)):
        kind = PARTICULARS.sub("#", text)[:MAX_LENGTH]
        counts[kind] += 1
        first.setdefault(kind, text[:MAX_LENGTH])
    commonest = counts.most_common(MAX_KINDS)
    for kind, count in commonest:
        times = "" if count == 1 else f" {count:,} times, first"
        yield Note(Topic.WARNING, f"SUMO warned{times}: {first[kind]}", kind)
    if others := counts.total() - sum(count for _, count in commonest):
        yield Note(Topic.WARNING, f"SUMO gave {others:,} warnings of other kinds.")
