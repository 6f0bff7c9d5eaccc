"""What the options of commands and calls may be. The command line imports these, so nothing heavy belongs here."""

from enum import StrEnum
from typing import TypeVar

from sumo_bridge.errors import InputError, suggest

Mode = TypeVar("Mode", bound=StrEnum)
MILE = 1609.344  # m
MAX_SEED = 2**31 - 1  # SUMO reads it as an int.
SCALE_RANGE = (0.001, 100)  # Of the demand.
DEFAULT_MODELS = ("native", "balancing", "exact", "logit")
FREE_SPEED_KM_H = 105.0  # By default, where detectors measure no speed.
FIT_SEEDS, TEST_SEEDS = "100:110", "0:10"  # By default. They must not overlap.
SURVEY_SEEDS = "0:1"


class Simulator(StrEnum):
    SUMO = "sumo"
    MACRO = "macro"


class Backend(StrEnum):
    LIBSUMO = "libsumo"
    TRACI = "traci"


class Units(StrEnum):
    """Of a report. Files keep metres."""

    METRIC = "metric"
    US = "us"


class Side(StrEnum):
    """Of a road: where a detector file's lane numbers start."""

    MEDIAN = "median"
    KERB = "kerb"


class NewAccess(StrEnum):
    """Of a lane that `retrofit` adds, or the setting `access` changes."""

    CONTINUOUS = "continuous"
    GATED = "gated"


def mode(kind: type[Mode], word: str, keyword: str) -> Mode:
    """The member that a user's word stands for."""
    try:
        return kind(word)
    except ValueError:
        raise InputError(f"Unknown {keyword} '{word}'. {suggest(str(word), kind)}") from None
