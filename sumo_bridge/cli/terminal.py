"""Tables and progress. Names from users' files are never read as markup or control codes."""

import os
import re
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta

LOG_EVERY, DRAW_EVERY = 10.0, 0.25  # s between progress lines in a log, and on a terminal.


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


@contextmanager
def status_line() -> Iterator[Callable[[Callable[[], str]], None]]:
    """One line of progress on standard error, rewritten on a terminal. The text is only made when it is due."""
    # A copy of the descriptor, because libsumo's messages are led from the real one into the log.
    with os.fdopen(os.dup(2), "w") as stream:
        live, due = stream.isatty(), 0.0

        def show(text: Callable[[], str]) -> None:
            nonlocal due
            if time.monotonic() >= due:
                due = time.monotonic() + (DRAW_EVERY if live else LOG_EVERY)
                print(f"\r{text()}\x1b[K" if live else text(), end="" if live else "\n", file=stream, flush=True)

        try:
            yield show
        finally:
            if live:
                stream.write("\r\x1b[K")


@contextmanager
def study_progress() -> Iterator[Callable[[int, int], None]]:
    """Runs done and time left. Runs that an earlier call finished do not count towards the pace."""
    started, before, latest = 0.0, 0, -1
    with status_line() as show:

        def report(done: int, total: int) -> None:
            nonlocal started, before, latest
            if done != latest + 1 or not started:  # A study begins.
                started, before = time.monotonic(), done
            latest = done
            pace = (time.monotonic() - started) / (done - before) if done > before else None
            left = "" if pace is None else f", about {timedelta(seconds=round(pace * (total - done)))} left"
            show(lambda: f"{done} of {total} runs done{left}")

        yield report
