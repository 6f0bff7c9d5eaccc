"""Switching values: the value of an uncertain assumption at which another design becomes the best."""

import math
from typing import NamedTuple

import numpy as np

from sumo_bridge.lane_choice.node import Array
from sumo_bridge.results.statistics import estimate

GRID_POINTS = 1001


class Assumption(NamedTuple):
    """An uncertain input of a study. docs/how-to/compare.md gives the reason for each plausible range."""

    key: str  # As `--sweep` takes it.
    label: str
    unit: str  # A value in "%" is stored as a share.
    low: float
    high: float
    is_relative: bool = False  # Whether `low` and `high` are multiples of the assumed value.
    most: float = math.inf

    def plausible_range(self, assumed: float) -> tuple[float, float]:
        """It always holds the assumed value."""
        if self.is_relative:
            return self.low * assumed, min(self.high * assumed, self.most)
        return min(self.low, assumed), max(self.high, assumed)

    @property
    def title(self) -> str:
        return self.label[0].upper() + self.label[1:]

    @property
    def scale(self) -> float:
        return 100.0 if self.unit == "%" else 1.0

    def amount(self, value: float, digits: int = 3) -> str:
        """A value with its unit."""
        rounded = float(f"{value * self.scale:.{digits}g}")
        number = f"{rounded:,g}"
        return {"%": f"{number}%", "$/h": f"${number}/h"}.get(self.unit, f"{number} {self.unit}")


DEMAND = Assumption("demand_scale", "demand", "%", 0.8, 1.2, is_relative=True)
CAPACITY = Assumption("capacity_factor", "capacity of the bottlenecks", "%", 0.85, 1.15)
ELIGIBLE_SHARE = Assumption("eligible_share", "eligible share of the cars", "%", 0.5, 2.0, is_relative=True, most=1.0)
VALUE_OF_TIME = Assumption("value_of_time_h", "value of time", "$/h", 0.5, 5.0, is_relative=True)
FRICTION = Assumption("friction", "friction", "%", 0.0, 0.5)
MEASURED_FRICTION = Assumption("max_speed_difference_km_h", "speed margin beside a queue (friction)", "km/h", 0.0, 40.0)
QUEUE_FROM_BEYOND = Assumption("beyond_capacity_factor", "capacity of the road beyond", "%", 0.9, 1.2)
SMOOTHING_EFFECT = Assumption("smoothing_effect", "capacity gain of GP lanes beside an HOV lane", "%", 0.0, 0.2)
CARPOOL_SHIFT = Assumption("carpool_shift", "share of solo drivers who join carpools", "%", 0.0, 0.3)
ASSUMPTIONS = {
    assumption.key: assumption
    for assumption in (
        DEMAND, CAPACITY, ELIGIBLE_SHARE, VALUE_OF_TIME, FRICTION, MEASURED_FRICTION,
        QUEUE_FROM_BEYOND, SMOOTHING_EFFECT, CARPOOL_SHIFT,
    )
}  # fmt: skip


def catching_up(values: Array, behind: Array) -> tuple[float, float, float]:
    """The value at which a design catches up, and the low and high ends of its confidence interval.

    Each is inf if it lies beyond the last of `values`.

    `behind` [seed, value] is the design's cost minus that of the best design. Each seed's is interpolated between the
    values. The interval is the range in which the mean difference is not statistically significant.
    The interpolation is a monotone cubic (PCHIP).
    """
    from scipy.interpolate import PchipInterpolator

    grid = np.linspace(values[0], values[-1], GRID_POINTS)
    by_seed = PchipInterpolator(values, behind, axis=1)(grid)
    _, mean, low, high = np.array([estimate(differences) for differences in by_seed.T]).T
    stays_ahead = np.maximum.accumulate(high[::-1])[::-1] <= 0

    def first(is_reached: Array) -> float:
        return float(min(grid[is_reached], default=np.inf))

    caught_up = first(mean <= 0)
    if len(behind) == 1:
        return caught_up, np.nan, np.nan
    return caught_up, first(low <= 0), first(stays_ahead)
