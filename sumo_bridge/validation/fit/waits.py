"""The queues that stand off the corridor: on an on-ramp, or waiting for SUMO to insert them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sumo_bridge.choice.node import Array
from sumo_bridge.fitting.scores import MIN_FLOW
from sumo_bridge.macro.demand.loading import Loading
from sumo_bridge.results.columns import ratio
from sumo_bridge.results.series import Series, binned

WAIT_INTERVAL = 120.0  # s
UNHINDERED_PERCENTILE = 10  # Of the intervals' waits. It stands for the time that the way in always costs.


class Waits(NamedTuple):
    """Arrays [cell], for the vehicles that come onto the corridor there."""

    vehicles: Array
    mean: Array  # s, beyond what the way in costs without a queue.
    peak_flow: Array  # [cell, group], veh/s


class EntryQueues:
    """When vehicles are due at the corridor. A run's cells tell when they came."""

    def __init__(self, loadings: Sequence[Loading], period: float, periods: int) -> None:
        self._begin, self._period = loadings[0].begin, period
        self._per_interval = max(1, round(WAIT_INTERVAL / period))
        self._due = np.zeros((periods, len(loadings[0].exits)))
        for loading in loadings:
            arrivals = (loading.arrivals + loading.spreading)[:periods].sum(axis=2) / len(loadings)
            np.add.at(self._due[: len(arrivals)].T, loading.source_cell, arrivals.T)

    def waits(self, runs: Sequence[Series]) -> Waits:
        joining = binned(runs, self._begin, self._period, len(self._due)).joining
        joined, due = joining.sum(axis=2) * self._period, self._due.sum(axis=0)
        waiting = (self._due - joined).cumsum(axis=0) * self._period
        mean = np.nan_to_num(ratio(waiting.sum(axis=0), due)) - self._unhindered(waiting, joined)
        return Waits(due, np.maximum(mean, 0), self._by_interval(joining).max(axis=0))

    def _unhindered(self, waiting: Array, joined: Array) -> Array:
        waiting, joined = self._by_interval(waiting), self._by_interval(joined)
        waits = ratio(waiting, joined * (joined >= MIN_FLOW * self._period))
        by_cell = (own[np.isfinite(own)] for own in waits.T)
        return np.array([np.percentile(own, UNHINDERED_PERCENTILE) if len(own) else 0.0 for own in by_cell])

    def _by_interval(self, values: Array) -> Array:
        return np.add.reduceat(values, np.arange(0, len(values), self._per_interval)) / self._per_interval
