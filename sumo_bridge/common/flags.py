"""Messages and notes name Python keywords and functions. On the command line, they name flags and commands."""

import os
import re
import shlex
from collections.abc import Iterable
from contextlib import suppress

from sumo_bridge.common.errors import InputError

# The keywords that have a flag of the same name, such as `max_seeds` and --max-seeds.
NAMED_ALIKE = (
    "access", "backend", "between", "calibration", "convert", "days", "demand_scale", "eligible_share", "finalists",
    "fit_seeds", "force", "free_speed_km_h", "hours", "hov_lanes", "jobs", "lanes_from", "max_seeds", "maximize",
    "minimize", "osm", "out", "precision", "rank_by", "require", "reverse", "road", "scheduler", "screen_seeds",
    "seed", "seeds", "sensitivity", "settings", "simulator", "stations", "sweep", "time_zone", "trade_off",
    "trials", "units", "vary", "window",
)  # fmt: skip
# The Python keywords that messages name in backticks, and the command-line equivalent of each.
FLAGS = {keyword: "--" + keyword.replace("_", "-") for keyword in NAMED_ALIKE} | {
    "all_tables=True": "--all-tables",
    "convert=True": "--convert",
    "designs": "--design",
    "detectors": "DETECTORS",
    "eligible_classes": "--eligible-class",
    "eligible_types": "--eligible-type",
    "force=True": "--force",
    "from_edge": "--from",
    "gates": "--gate",
    "interfaces": "--interface",
    "keep_odd_days=True": "--keep-odd-days",
    "managed_lanes": "--managed-lane",
    "models": "--model",
    "sumo_args": "what follows a lone --",
    "to_edge": "--to",
}
COMMANDS = {"simulate_macro": "macro", "write_report": "report"}  # Other commands are named like their function.


def split_assignment(text: str, refusal: str) -> tuple[str, str]:
    """The two sides of KEY=VALUE. `refusal` is the message for a text that has no value."""
    key, _, value = map(str.strip, text.partition("="))
    if not value:
        raise InputError(refusal)
    return key, value


def portable_command(words: Iterable[str]) -> str:
    """A command whose absolute paths are made relative to the working folder, so that a report can be handed on."""
    return shlex.join(map(_with_relative_path, words))


def _with_relative_path(word: str) -> str:
    """The path may be the whole word, or follow an option's "=" or a design's name."""
    for separator in re.finditer("^|=|: ", word):
        start = separator.end()
        if os.path.isabs(word[start:]):
            with suppress(ValueError):  # Windows has no relative path to another drive.
                return word[:start] + os.path.relpath(word[start:])
    return word


def for_command_line(text: str) -> str:
    """Put commands in place of the functions that a message names, and flags in place of the keywords."""
    text = re.sub(r"`sumo_bridge\.(\w+)`", lambda call: f"`sumo-bridge {COMMANDS.get(call[1], call[1])}`", text)
    return re.sub(r"`([\w=]+)`", lambda keyword: FLAGS.get(keyword[1], keyword[0]), text)
