"""The estimators that `calibrate` and `survey` share: a fundamental diagram's two branches, and least squares."""

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import least_squares

from sumo_bridge.choice.node import Array
from sumo_bridge.study.worker import cores

THREAD_NAME = "sumo-bridge-fit"
Residuals = Callable[[Array], Array]
Trial = TypeVar("Trial")
TrialOutcome = TypeVar("TrialOutcome")


def free_flow_branch(
    density: Array,
    speed: Array,
    capacity: float,
    lowest_ratio: float,
    weights: Array | None = None,
    most_slowing: float = np.inf,
) -> tuple[float, float]:
    """The free-flow speed and the speed at capacity, from a falling line of speed against density.

    Args:
        density, speed: of one lane, where traffic flowed freely.
        lowest_ratio: the lowest allowed speed at capacity, as a share of the free-flow speed.
        most_slowing: the most that speed may fall from an empty road to the mean density, as a share of the mean speed.
    """
    mean_density, mean_speed = np.average(density, weights=weights), np.average(speed, weights=weights)
    slope = (
        np.polyfit(density, speed, 1, w=None if weights is None else np.sqrt(weights))[0] if np.ptp(density) else 0.0
    )
    slope = float(np.clip(slope, -most_slowing * mean_speed / mean_density, 0))
    free_flow = mean_speed - slope * mean_density
    at_capacity = (free_flow + np.sqrt(max(0.0, free_flow**2 + 4 * slope * capacity))) / 2
    return float(free_flow), float(max(at_capacity, lowest_ratio * free_flow))


def jam_density(
    density: ArrayLike, flow: ArrayLike, capacity: float, critical_density: float, slowest_wave: float = -np.inf
) -> float:
    """The density at which the least-squares line from capacity through one lane's queued states reaches zero flow."""
    excess, drop = np.subtract(density, critical_density), np.subtract(capacity, flow)
    wave_speed = max(slowest_wave, np.sum(excess * drop) / np.sum(excess**2))
    return float(critical_density + capacity / wave_speed)


def fit_least_squares(
    residuals: Residuals, start: Array, low: Array, high: Array, step: float, **options: Any
) -> Array:
    """The parameters, within bounds, that minimise a simulation's squared residuals. `options` go to SciPy.

    Derivatives use a coarse `step`, because a queue responds in jumps that a small finite difference would miss.
    """

    def slopes(values: Array) -> Array:
        steps = np.where(values + step > high, -step, step)
        here, *moved = side_by_side(residuals, [values, *(values + np.diag(steps))])
        return (np.column_stack(moved) - here[:, None]) / steps

    return np.asarray(least_squares(residuals, np.clip(start, low, high), slopes, (low, high), **options).x)


def side_by_side(run: Callable[[Trial], TrialOutcome], trials: Iterable[Trial]) -> list[TrialOutcome]:
    """Run the trials in parallel threads on all cores. The CTM's kernels release the GIL.

    Inside such a thread the cores are busy already, so further trials run one after another.
    """
    if threading.current_thread().name.startswith(THREAD_NAME):
        return list(map(run, trials))
    with ThreadPoolExecutor(cores(), THREAD_NAME) as pool:
        return list(pool.map(run, trials))
