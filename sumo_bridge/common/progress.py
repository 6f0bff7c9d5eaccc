"""A progress line on standard error. A terminal updates it in place; a log or notebook gets new lines at intervals."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from datetime import timedelta
from typing import IO

LOG_EVERY, DRAW_EVERY = 10.0, 0.25  # s between lines in a log, and on a terminal.
CLEAR_TO_END = "\x1b[K"
# Takes a function that builds the line. That function is called only when a line is due.
Show = Callable[[Callable[[], str]], None]


@contextmanager
def run_progress(wanted: bool) -> Iterator[Callable[[float, int], None]]:
    """Yields a function to call with the simulation time and the number of vehicles that have not yet arrived."""
    with _status_line(wanted) as show:
        yield lambda now, vehicles: show(lambda: f"{now:,.0f} s simulated, {vehicles:,} vehicles on the road or due")


@contextmanager
def study_progress(done_before: int, total: int, wanted: bool, what: str = "runs done") -> Iterator[Callable[[], None]]:
    """Yields a function to call after each run. The estimate of the time left ignores the `done_before` runs."""
    started = time.monotonic()
    done = done_before

    def line() -> str:
        if done == done_before:
            return f"{done} of {total} {what}"
        pace = (time.monotonic() - started) / (done - done_before)
        return f"{done} of {total} {what}, about {timedelta(seconds=round(pace * (total - done)))} left"

    def count_one() -> None:
        nonlocal done
        done += 1
        show(line)

    with _status_line(wanted) as show:
        show(line)
        yield count_one


def announce(text: str, wanted: bool) -> None:
    """Name the step that begins now."""
    if wanted:
        print(text, file=sys.stderr, flush=True)


@contextmanager
def _status_line(wanted: bool) -> Iterator[Show]:
    if not wanted:
        yield lambda _: None
        return
    with _error_stream() as stream:
        live = stream.isatty()
        due = 0.0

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
    if sys.stderr is not sys.__stderr__:  # A notebook has replaced sys.stderr.
        return nullcontext(sys.stderr)
    # Use a duplicate, because descriptor 2 is redirected to the log file to capture libsumo's messages.
    return os.fdopen(os.dup(2), "w")
