"""Text and tables. Names from users' files are never read as markup or control codes."""

import re
import sys
from collections.abc import Iterable, Sequence

from sumo_bridge.cli.wording import for_command_line


def plain(text: str) -> str:
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


def say(text: str = "") -> None:
    print(plain(text))


def show_table(rows: Sequence[Sequence[object]], text_columns: int = 1) -> None:
    """The first row is the header. Columns after the first few are aligned right. Nothing is ever cut short."""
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
        say(f"Note: {for_command_line(note)}")
