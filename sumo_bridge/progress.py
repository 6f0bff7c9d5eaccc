"""One line of progress on standard error: rewritten on a terminal, and repeated now and then in a log or notebook."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from datetime import timedelta
from typing import IO

LOG_EVERY, DRAW_EVERY = 10.0, 0.25  # s between lines in a log, and on a terminal.
CLEAR_TO_END = "\x1b[K"
Show = Callable[[Callable[[], str]], None]  # Takes the maker of a line, which is only called when a line is due.


@contextmanager
def run_progress(wanted: bool) -> Iterator[Callable[[float, int], None]]:
    """Yields a function of the simulated time and the vehicles still to arrive."""
    with _status_line(wanted) as show:
        yield lambda now, vehicles: show(lambda: f"{now:,.0f} s simulated, {vehicles:,} vehicles on the road or due")


@contextmanager
def study_progress(done_before: int, total: int, wanted: bool) -> Iterator[Callable[[], None]]:
    """Yields a function to call after each run. Runs that were done before do not count towards the pace."""
    started, done = time.monotonic(), done_before

    def line() -> str:
        if done == done_before:
            return f"{done} of {total} runs done"
        pace = (time.monotonic() - started) / (done - done_before)
        return f"{done} of {total} runs done, about {timedelta(seconds=round(pace * (total - done)))} left"

    def count_one() -> None:
        nonlocal done
        done += 1
        show(line)

    with _status_line(wanted) as show:
        show(line)
        yield count_one


@contextmanager
def _status_line(wanted: bool) -> Iterator[Show]:
    if not wanted:
        yield lambda _: None
        return
    with _error_stream() as stream:
        live, due = stream.isatty(), 0.0

        def show(text: Callable[[], str]) -> None:
            nonlocal due
            if time.monotonic() >= due:
                due = time.monotonic() + (DRAW_EVERY if live else LOG_EVERY)
                stream.write(f"\r{text()}{CLEAR_TO_END}" if live else f"{text()}\n")
                stream.flush()

        try:
            yield show
        finally:
            if live:
                stream.write(f"\r{CLEAR_TO_END}")


def _error_stream() -> AbstractContextManager[IO[str]]:
    if sys.stderr is not sys.__stderr__:  # A notebook's own.
        return nullcontext(sys.stderr)
    return os.fdopen(os.dup(2), "w")  # A copy, because libsumo's messages are led from the real one into the log.
