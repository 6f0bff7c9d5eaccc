"""The errors that users are meant to read.

Messages and notes are worded for Python. They put a keyword or call in backticks, as `force=True` or
`sumo_bridge.retrofit`, and the command line shows its own flag or command in that place.
"""

from collections.abc import Iterable
from difflib import get_close_matches

MOST_NAMED = 6


class BridgeError(Exception):
    """A failure whose message says what is wrong and what to do. The command line prints it without a traceback."""


class InputError(BridgeError, ValueError):
    """A file, option or argument that cannot be used."""


class SumoError(BridgeError):
    """SUMO or one of its tools failed; the message holds SUMO's own words."""


class FailedRunsWarning(UserWarning):
    """A study has finished, but not all its runs."""


class InputWarning(UserWarning):
    """A note, from a call that has no result to hold it."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or lists the choices when they are few."""
    options = sorted(choices)
    if close := get_close_matches(word, options, n=1):
        return f"Did you mean '{close[0]}'?"
    if not options:
        return "There are none."
    return f"Choose from: {', '.join(options[:20])}{', ...' if len(options) > 20 else '.'}"


def some(names: Iterable[str]) -> str:
    """A list for a message, which is cut short if it is long."""
    listed = list(names)
    return ", ".join(listed[:MOST_NAMED]) + f" and {len(listed) - MOST_NAMED} more" * (len(listed) > MOST_NAMED)
