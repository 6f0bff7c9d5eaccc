"""Testing values against a threshold, and formatting them. Rounding never changes whether a value passes."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from sumo_bridge.common.modes import Simulator
from sumo_bridge.common.records import Scores

MOST_DECIMALS = 4
VEHICLE_HOURS_ERRORS = {Simulator.MACRO: 0.06, Simulator.SUMO: 0.15}  # Against detectors, unless a setting says more.
ERRORS = (
    "speed_error",
    "trip_time_error",
    "vehicle_hours_error",
    "queue_start_error_s",
    "queue_length_error",
    "managed_speed_error_m_s",
)


class Threshold(NamedTuple):
    """The range of values that pass, including both ends."""

    low: float
    high: float

    @classmethod
    def at_least(cls, limit: float) -> "Threshold":
        return cls(limit, math.inf)

    @classmethod
    def within(cls, limit: float) -> "Threshold":
        return cls(-limit, limit)

    def passes(self, value: float) -> bool:
        return self.low <= value <= self.high

    def describe(self) -> str:
        """For a threshold on a share, such as ">= 85%" or "within 7%"."""
        if self.high == math.inf:
            return f">= {exact_percent(self.low)}"
        return f"within {exact_percent(self.high)}"

    def percent(self, share: float | None, decimals: int = 1, sign: str = "") -> str:
        return "n/a" if share is None else f"{self.points(share, decimals, sign)}%"

    def points(self, share: float, decimals: int = 1, sign: str = "") -> str:
        """In per cent, without the symbol."""
        rounded, places = self._rounded(share, decimals + 2, MOST_DECIMALS + 2)
        return f"{100 * rounded:{sign}.{places - 2}f}"

    def seconds(self, value: float | None) -> str:
        if value is None:
            return "n/a"
        rounded, places = self._rounded(value, 0, MOST_DECIMALS)
        return f"{rounded:+.{places}f} s"

    def _rounded(self, value: float, fewest: int, most: int) -> tuple[float, int]:
        """Round to the fewest decimals that keep the pass or fail result. Returns the value and the decimals.

        If even `most` decimals change the result, the last digit is rounded in the other direction.
        """
        for places in range(fewest, most + 1):
            nearest = round(value, places)
            if self.passes(nearest) == self.passes(value):
                return nearest, places
        return nearest + math.copysign(10**-most, value - nearest), most


STANDARD = Threshold.at_least(0.9)  # The managed lane must run at 45 mph or more for 90% of the time.
AT_STANDARD = "managed_45mph_share"


def threshold_of(score: str, limit: float) -> Threshold:
    """The pass criterion of a score: an error must stay within `limit`, and any other score must reach it."""
    return Threshold.within(limit) if score in ERRORS else Threshold.at_least(limit)


def judged(scores: Mapping[str, float], limits: Mapping[str, float]) -> dict[str, bool]:
    """Whether each score that has a limit meets it. A score of NaN fails."""
    return {name: bool(threshold_of(name, limits[name]).passes(scores[name])) for name in scores if name in limits}


def failed_checks(scores: Scores) -> list[str]:
    """The names of the checks that these scores do not pass."""
    return [name for name, passed in scores["checks"].items() if not passed]


def exact_percent(limit: float) -> str:
    """Format a threshold in per cent, without rounding."""
    return f"{100 * limit:.10g}%"
