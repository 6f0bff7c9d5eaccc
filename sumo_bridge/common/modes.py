"""Allowed values and defaults of options. The command line imports this module, so it must import quickly."""

from enum import StrEnum
from typing import TypeVar

from sumo_bridge.common.errors import InputError, suggest

Mode = TypeVar("Mode", bound=StrEnum)
MILE = 1609.344  # m
MPH = MILE / 3600  # m/s
MAX_SEED = 2**31 - 1  # SUMO reads it as an int.
SCALE_RANGE = (0.001, 100)  # Limits of the demand scale factor.
DEFAULT_MODELS = ("native", "balancing", "exact", "logit")
FREE_SPEED_KM_H = 105.0  # Default free-flow speed, used where detectors measure no speed.
FIT_SEEDS = "100:110"
TEST_SEEDS = "0:10"  # They must not overlap with those of the fit.
SURVEY_SEEDS = "0:1"
AUTO_SEEDS = "auto"
PRECISION = "2%"
MAX_SEEDS = 50
# Of a search.
SCREEN_SEEDS = "200:203"
TRIALS = 200
FINALISTS = 3


class Simulator(StrEnum):
    SUMO = "sumo"
    MACRO = "macro"


class Backend(StrEnum):
    LIBSUMO = "libsumo"
    TRACI = "traci"


class Units(StrEnum):
    """The units of a report. Stored files are always metric."""

    METRIC = "metric"
    US = "us"


class Side(StrEnum):
    """The side of the road from which a detector file numbers its lanes."""

    MEDIAN = "median"
    KERB = "kerb"


class NewAccess(StrEnum):
    """The access type of a managed lane that `retrofit` adds, or that the setting `access` changes."""

    CONTINUOUS = "continuous"
    GATED = "gated"


def mode(kind: type[Mode], word: str, keyword: str) -> Mode:
    """Convert a user's text to a member of the enum `kind`, or raise an InputError with a suggestion."""
    try:
        return kind(word)
    except ValueError:
        raise InputError(f"Unknown {keyword} '{word}'. {suggest(str(word), kind)}") from None
