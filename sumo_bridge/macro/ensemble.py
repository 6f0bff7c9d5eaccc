"""The mean of several runs of the cell model, and their spread."""

from dataclasses import replace

import numpy as np

from sumo_bridge.choice.node import Array
from sumo_bridge.macro.arrays import CtmLog
from sumo_bridge.macro.simulate import CtmRun
from sumo_bridge.results.columns import Columns
from sumo_bridge.results.measures import MEASURES
from sumo_bridge.results.totals import Summary

# What a node was given and answered has no value once a run is over. Everything else is then 0.
OF_NODES = ("demand", "supply", "speed", "density", "splits", "iterations", "converged")
TAKINGS = ("paying_veh", "revenue")
OF_TOLLS = (*TAKINGS, "price", "speed_m_s", "density_veh_km_lane", "saving_s")
AVERAGED = ("passed", "time", "distance", "joined", "outcomes", *OF_NODES)


class Ensemble:
    """Runs are added one at a time, so that memory does not grow with their number."""

    def __init__(self) -> None:
        self._summaries: list[Summary] = []
        self._runs: list[CtmRun] = []  # Only the longest.
        self._sums: dict[str, Array] = {}
        self._tolls: dict[str, Array] = {}
        self._running = np.zeros(0)  # By period.

    def add(self, result: CtmRun, summary: Summary) -> None:
        self._summaries.append(summary)
        self._runs = [max([*self._runs, result], key=lambda run: len(run.times))]
        self._running = _padded_sum(self._running, np.ones(len(result.times)))
        for name in AVERAGED:
            values = getattr(result.log, name).astype(np.float64)
            self._sums[name] = _padded_sum(self._sums.get(name, values[:0]), values)
        for name, values in (result.tolls or {}).items():
            if name in OF_TOLLS:
                self._tolls[name] = _padded_sum(self._tolls.get(name, values[:0]), values)

    def mean(self) -> CtmRun:
        """The longest run, with the mean of all in the parts of its log that become tables."""
        means = {
            name: (total.T / (self._running if name in OF_NODES else len(self._summaries))).T.copy()
            for name, total in self._sums.items()
        }
        means |= {"iterations": means["iterations"].round().astype(np.int64), "converged": means["converged"] == 1}
        return replace(self._runs[0], log=CtmLog(**self._runs[0].log._asdict() | means), tolls=self._mean_tolls())

    def summary(self) -> Summary:
        means = {key: float(np.mean(values)) if values else None for key, values in self._figures().items()}
        return {
            key: round(mean) if mean and MEASURES[key].unit in ("veh", "persons") else mean
            for key, mean in means.items()
        }

    def spread(self) -> Summary:
        """Each figure's standard deviation over the runs."""
        return {key: float(np.std(v, ddof=1)) if len(v) > 1 else None for key, v in self._figures().items()}

    def _mean_tolls(self) -> Columns | None:
        if not (table := self._runs[0].tolls):
            return None
        running = self._running.repeat(len(table["zone"]) // len(self._running))
        return table | {
            n: total / (len(self._summaries) if n in TAKINGS else running) for n, total in self._tolls.items()
        }

    def _figures(self) -> dict[str, list[float]]:
        return {key: [v for own in self._summaries if (v := own[key]) is not None] for key in self._summaries[0]}


def _padded_sum(first: Array, second: Array) -> Array:
    shorter, longer = sorted((first, second), key=len)
    total = longer.copy()
    total[: len(shorter)] += shorter
    return total
