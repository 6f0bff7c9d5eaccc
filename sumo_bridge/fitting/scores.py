"""How well simulated traffic matches measured traffic, whether SUMO or detectors measured it."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from sumo_bridge.choice.node import Array
from sumo_bridge.results.columns import ratio
from sumo_bridge.results.thresholds import Threshold

CONGESTED = 0.6  # Traffic below this share of the free-flow speed is congested.
SCORING_INTERVAL = 300.0  # s
MIN_FLOW = 60 / 3600  # veh/s. At lower flows, a mean speed depends too much on a few drivers.


ERRORS = (
    "speed_error",
    "trip_time_error",
    "vehicle_hours_error",
    "queue_start_error_s",
    "queue_length_error",
    "managed_speed_error_m_s",
)


def geh(modelled: Array, observed: Array) -> Array:
    """The GEH statistic of hourly flows, from flows in veh/s. NaN where neither has a vehicle in an interval."""
    total = (modelled + observed) * ((modelled + observed) * SCORING_INTERVAL >= 1)
    return np.sqrt(3600 * ratio(2 * (modelled - observed) ** 2, total))


def finite_mean(values: ArrayLike) -> float:
    """The mean of the finite values, or NaN if there are none."""
    known = finite(values)
    return float(known.mean()) if len(known) else np.nan


def finite(values: ArrayLike) -> Array:
    numbers = np.asarray(values, dtype=np.float64)
    return numbers[np.isfinite(numbers)]


def geh_share(statistics: Array, limit: float) -> float:
    """The share of the GEH statistics that are under the limit."""
    return finite_mean(finite(statistics) < limit)


def overlap(first: Array, second: Array) -> float:
    """Intersection over union of two amounts of congestion, by time and place. NaN if neither has any."""
    union = np.maximum(first, second).sum()
    return float(np.minimum(first, second).sum() / union) if union else np.nan


def threshold_of(score: str, limit: float) -> Threshold:
    """The pass criterion of a score: an error must stay within `limit`, and any other score must reach it."""
    return Threshold.within(limit) if score in ERRORS else Threshold.at_least(limit)


def judged(scores: Mapping[str, float], limits: Mapping[str, float]) -> dict[str, bool]:
    """Whether each score that has a limit meets it. A score of NaN fails."""
    return {name: bool(threshold_of(name, limits[name]).passes(own)) for name, own in scores.items() if name in limits}
