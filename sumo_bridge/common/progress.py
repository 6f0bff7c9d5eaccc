"""A progress line on standard error. A terminal updates it in place; a log or notebook gets new lines at intervals."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from datetime import timedelta
from typing import IO

LOG_EVERY = 10.0  # s between lines in a log, ...
DRAW_EVERY = 0.25  # ... and on a terminal.
CLEAR_TO_END = "\x1b[K"


@contextmanager
def run_progress(wanted: bool) -> Iterator[Callable[[float, int], None]]:
    """Yields a function to call with the simulation time and the number of vehicles that have not yet arrived."""
    with _status_line(wanted) as show:
        yield lambda now, vehicles: show(f"{now:,.0f} s simulated, {vehicles:,} vehicles on the road or due")


@contextmanager
def study_progress(done_before: int, total: int, wanted: bool, what: str = "runs done") -> Iterator[Callable[[], None]]:
    """Yields a function to call after each run. The estimate of the time left ignores the `done_before` runs."""
    started = time.monotonic()
    done = done_before

    def count_one() -> None:
        nonlocal done
        done += 1
        pace = (time.monotonic() - started) / (done - done_before)
        time_left = timedelta(seconds=round(pace * (total - done)))
        show(f"{done} of {total} {what}, about {time_left} left")

    with _status_line(wanted) as show:
        show(f"{done} of {total} {what}")
        yield count_one


def announce(text: str, wanted: bool) -> None:
    """Name the step that begins now."""
    if wanted:
        print(text, file=sys.stderr, flush=True)


@contextmanager
def _status_line(wanted: bool) -> Iterator[Callable[[str], None]]:
    """Yields a function that shows a line, unless the last one was shown only a moment ago."""
    if not wanted:
        yield lambda _: None
        return
    with _error_stream() as stream:
        is_terminal = stream.isatty()
        due = 0.0

        def show(line: str) -> None:
            nonlocal due
            now = time.monotonic()
            if now < due:
                return
            if is_terminal:
                due = now + DRAW_EVERY
                stream.write(f"\r{line}{CLEAR_TO_END}")
            else:
                due = now + LOG_EVERY
                stream.write(f"{line}\n")
            stream.flush()

        try:
            yield show
        finally:
            if is_terminal:
                stream.write(f"\r{CLEAR_TO_END}")


def _error_stream() -> AbstractContextManager[IO[str]]:
    if sys.stderr is not sys.__stderr__:  # A notebook has replaced sys.stderr.
        return nullcontext(sys.stderr)
    # Use a duplicate, because descriptor 2 is redirected to the log file to capture libsumo's messages.
    return os.fdopen(os.dup(2), "w")
