"""Messages and notes name Python keywords and functions. On the command line, they name flags and commands."""

import os
import re
import shlex
from collections.abc import Iterable
from contextlib import suppress

# The Python keywords that messages name in backticks, and the command-line equivalent of each.
FLAGS = {
    "access": "--access",
    "all_tables=True": "--all-tables",
    "precision": "--precision",
    "max_seeds": "--max-seeds",
    "vary": "--vary",
    "minimize": "--minimize",
    "maximize": "--maximize",
    "require": "--require",
    "trade_off": "--trade-off",
    "trials": "--trials",
    "finalists": "--finalists",
    "screen_seeds": "--screen-seeds",
    "backend": "--backend",
    "between": "--between",
    "calibration": "--calibration",
    "convert": "--convert",
    "convert=True": "--convert",
    "demand_scale": "--demand-scale",
    "designs": "--design",
    "detectors": "DETECTORS",
    "eligible_classes": "--eligible-class",
    "eligible_share": "--eligible-share",
    "eligible_types": "--eligible-type",
    "fit_seeds": "--fit-seeds",
    "force": "--force",
    "force=True": "--force",
    "free_speed_km_h": "--free-speed-km-h",
    "from_edge": "--from",
    "gates": "--gate",
    "hours": "--hours",
    "hov_lanes": "--hov-lanes",
    "interfaces": "--interface",
    "jobs": "--jobs",
    "lanes_from": "--lanes-from",
    "managed_lanes": "--managed-lane",
    "models": "--model",
    "osm": "--osm",
    "out": "--out",
    "rank_by": "--rank-by",
    "reverse": "--reverse",
    "road": "--road",
    "scheduler": "--scheduler",
    "seed": "--seed",
    "seeds": "--seeds",
    "sensitivity": "--sensitivity",
    "settings": "--settings",
    "simulator": "--simulator",
    "stations": "--stations",
    "sumo_args": "what follows a lone --",
    "sweep": "--sweep",
    "time_zone": "--time-zone",
    "keep_odd_days=True": "--keep-odd-days",
    "days": "--days",
    "to_edge": "--to",
    "units": "--units",
    "window": "--window",
}
COMMANDS = {"simulate_macro": "macro", "write_report": "report"}  # Other commands are named like their function.


def portable_command(words: Iterable[str]) -> str:
    """A command whose absolute paths are made relative to the working folder, so that a report can be handed on."""
    return shlex.join(map(_with_relative_path, words))


def _with_relative_path(word: str) -> str:
    """The path may be the whole word, or follow an option's "=" or a design's name."""
    for start in (0, *(separator.end() for separator in re.finditer("=|: ", word))):
        if os.path.isabs(word[start:]):
            with suppress(ValueError):  # Windows has no relative path to another drive.
                return word[:start] + os.path.relpath(word[start:])
    return word


def for_command_line(text: str) -> str:
    text = re.sub(r"`sumo_bridge\.(\w+)`", lambda call: f"`sumo-bridge {COMMANDS.get(call[1], call[1])}`", text)
    return re.sub(r"`([\w=]+)`", lambda keyword: FLAGS.get(keyword[1], keyword[0]), text)
