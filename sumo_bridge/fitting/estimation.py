"""The estimators that `calibrate` and `survey` share: a fundamental diagram's two branches, and least squares."""

import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import least_squares, minimize_scalar

from sumo_bridge.lane_choice.node import Array
from sumo_bridge.studies.compare.worker import cores

LEAST_DROP = 0.05  # The flow in a queue is assumed to be at least this share below capacity.
THREAD_NAME = "sumo-bridge-fit"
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
    mean_density = np.average(density, weights=weights)
    mean_speed = np.average(speed, weights=weights)
    covariance = np.cov(density, speed, aweights=weights, bias=True)
    slope = covariance[0, 1] / covariance[0, 0] if np.ptp(density) else 0.0
    slope = np.clip(slope, -most_slowing * mean_speed / mean_density, 0)
    free_flow = mean_speed - slope * mean_density
    # On the line, flow = speed * (speed - free_flow) / slope. This is the higher speed at which that is the capacity.
    at_capacity = (free_flow + np.sqrt(max(0.0, free_flow**2 + 4 * slope * capacity))) / 2
    return float(free_flow), float(max(at_capacity, lowest_ratio * free_flow))


def jam_density(flow: Any, density: Any, capacity: Any, critical_density: Any) -> Any:
    """Where the line from capacity through a lane's queued state reaches zero flow."""
    drop = np.maximum(capacity - flow, LEAST_DROP * capacity)
    return critical_density + (density - critical_density) * capacity / drop


class Unknown(NamedTuple):
    low: float
    start: float
    high: float
    scale: float  # The unit in which the solver measures its changes.

    def times(self, factor: float) -> "Unknown":
        return Unknown(*np.multiply(self, factor))


def fit_least_squares(
    errors: Callable[[Array], Array],
    unknowns: Sequence[Unknown],
    pull: float,
    step: float,
    first_guess: Array | None = None,
    **options: Any,
) -> Array:
    """The values, within their bounds, that minimise a simulation's squared errors. `options` go to SciPy.

    Args:
        pull: the error that one unit away from an unknown's start counts as. It holds what the data do not determine.
        step: the finite difference. It is coarse, because a queue responds in jumps that a fine one would miss.
    """
    low, start, high, scale = np.array(unknowns).T
    origin = start - scale  # So each unknown starts at 1. SciPy takes the size of its first step from that.
    guess = start if first_guess is None else first_guess
    lowest, first, highest = (np.array([low, guess, high]) - origin) / scale

    @cache
    def residuals_at(*units: float) -> Array:
        return np.append(errors(values_at(units)), pull * np.subtract(units, 1))

    def values_at(units: ArrayLike) -> Array:
        return np.clip(origin + scale * units, low, high)

    def residuals(units: Array) -> Array:
        return residuals_at(*units)

    def slopes(units: Array) -> Array:
        steps = np.where(units + step > highest, -step, step)
        moved = side_by_side(residuals, units + np.diag(steps))
        return (moved - residuals(units)).T / steps

    return values_at(least_squares(residuals, first, slopes, (lowest, highest), **options).x)


def minimum_on(grid: Sequence[float], function: Callable[[float], float]) -> float:
    """Where a function with several local minima is least: at the best point of the grid, or between its neighbours."""
    best = int(np.argmin(list(map(function, grid))))
    around = np.take(grid, [best - 1, best + 1], mode="clip")
    refined = minimize_scalar(function, bounds=around, options={"xatol": 1e-3}).x
    return float(min(grid[best], refined, key=function))


def side_by_side(run: Callable[[Trial], TrialOutcome], trials: Iterable[Trial]) -> list[TrialOutcome]:
    """Run the trials in parallel threads on all cores. The CTM's kernels release the GIL.

    Inside such a thread the cores are busy already, so further trials run one after another.
    """
    if threading.current_thread().name.startswith(THREAD_NAME):
        return list(map(run, trials))
    with ThreadPoolExecutor(cores(), THREAD_NAME) as pool:
        return list(pool.map(run, trials))
