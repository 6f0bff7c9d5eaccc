"""What time is worth to drivers. Each has one value, from a lognormal distribution, in every design."""

import math
from statistics import NormalDist

import numpy as np

from sumo_bridge.choice.node import Array
from sumo_bridge.policy.vehicle_groups import draw
from sumo_bridge.settings import TollSettings

QUARTERS = 4
_NORMAL = NormalDist()


class ValuesOfTime:
    """In money a second."""

    def __init__(self, toll: TollSettings) -> None:
        self._median, self._sigma = toll.value_of_time_h / 3600, toll.value_of_time_sigma

    def of(self, seed: int, vehicle: str) -> tuple[float, int]:
        """The driver's value, and the quarter of all values that it lies in."""
        rank = draw(seed, "value of time", vehicle)
        return self._median * math.exp(self._sigma * _NORMAL.inv_cdf(rank)), int(QUARTERS * rank)

    def share_from(self, least: Array) -> Array:
        """Of drivers whose value is at least this."""
        from scipy.special import ndtr  # Only the cell model needs it, and it is slow to import.

        with np.errstate(divide="ignore"):
            return np.asarray(ndtr(-np.log(least / self._median) / self._sigma))
