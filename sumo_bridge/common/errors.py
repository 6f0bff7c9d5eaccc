"""The errors and warnings that are shown to users.

Messages and notes are written for the Python API. They put a keyword or function in backticks, such as `force=True` or
`sumo_bridge.retrofit`. The command line replaces it with the matching flag or command.
"""

from collections.abc import Iterable
from difflib import get_close_matches

MOST_NAMED = 6
MOST_CHOICES = 20


class BridgeError(Exception):
    """A failure whose message says what is wrong and what to do. The command line prints it without a traceback."""


class InputError(BridgeError, ValueError):
    """A file, option or argument that cannot be used."""


class SumoError(BridgeError):
    """SUMO or one of its tools failed. The message includes SUMO's own error text."""


class FailedRunsWarning(UserWarning):
    """A study has finished, but some of its runs failed."""


class InputWarning(UserWarning):
    """A note that is issued as a warning, because the call returns no result that could store it."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or lists the choices when they are few."""
    options = sorted(choices)
    if close := get_close_matches(word, options, n=1):
        return f"Did you mean '{close[0]}'?"
    if not options:
        return "There are none."
    end = ", ..." if len(options) > MOST_CHOICES else "."
    return f"Choose from: {', '.join(options[:MOST_CHOICES])}{end}"


def some(names: Iterable[str]) -> str:
    """Join names for a message. A long list is shortened."""
    listed = list(names)
    text = ", ".join(listed[:MOST_NAMED])
    if left_out := listed[MOST_NAMED:]:
        text += f" and {len(left_out)} more"
    return text
