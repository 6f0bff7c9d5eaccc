"""Prints text and tables to the terminal.

A name in a user's file is never interpreted as markup or as a control code.
"""

import re
import shlex
import shutil
import sys
import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path

from sumo_bridge.common.flags import for_command_line
from sumo_bridge.common.notes import Note, Weight
from sumo_bridge.results.phrases import plural

LINE_WIDTH = 110
FEW_NOTES = 5  # Beyond these, only major notes are printed.


def plain(text: str) -> str:
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


def say(text: str = "") -> None:
    print(plain(text))


def as_argument(path: Path) -> str:
    """The path as it can be pasted into a command."""
    argument = f"./{path}" if str(path).startswith("-") else str(path)
    return shlex.quote(argument)


def wrapped(text: str) -> str:
    """On a terminal, break the lines between words. A file or pipe gets the text unbroken."""
    width = min(shutil.get_terminal_size().columns, LINE_WIDTH)
    if sys.stdout.isatty():
        return textwrap.fill(text, width, break_long_words=False, break_on_hyphens=False)
    return text


def show_table(rows: Sequence[Sequence[object]], text_columns: int = 1) -> None:
    """Print a table whose first row is the header. Columns after `text_columns` align right. No cell is cut."""
    from rich.box import SIMPLE_HEAD
    from rich.console import Console
    from rich.table import Table

    table = Table(box=SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for k, title in enumerate(rows[0]):
        table.add_column(plain(str(title)), justify="left" if k < text_columns else "right", overflow="fold")
    for row in rows[1:]:
        table.add_row(*(plain(str(value)) for value in row))
    console = Console(markup=False, emoji=False, highlight=False, width=None if sys.stdout.isatty() else 1000)
    console.print(table)
    console.print()


def show_notes(notes: Iterable[str]) -> None:
    for note in notes:
        say(wrapped(f"Note: {for_command_line(note)}"))


def show_main_notes(notes: Sequence[Note], verbose: bool) -> None:
    """Print those that could change the answer, and count the rest. `notes` are sorted by weight."""
    shown = []
    for place, note in enumerate(notes):
        lightest_shown = Weight.MODERATE if place < FEW_NOTES else Weight.MAJOR
        if verbose or note.weight <= lightest_shown:
            shown.append(note.text)
    show_notes(shown)
    if hidden := len(notes) - len(shown):
        say(f"--verbose shows {hidden} more {plural(hidden, 'note')}.")
