"""The measures that fitting and scoring share."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from sumo_bridge.choice.node import Array
from sumo_bridge.corridor.diagram import cell_diagrams
from sumo_bridge.corridor.model import Layout
from sumo_bridge.fitting.trials import Series
from sumo_bridge.macro.road import with_stretches
from sumo_bridge.results.columns import ratio
from sumo_bridge.settings import Settings

SCORING_INTERVAL = 300.0  # s
MIN_FLOW = 60 / 3600  # veh/s. Below it, a speed is the luck of a few drivers.
CONGESTED = 0.6  # Of the free speed.


def intervals_in(runs: Sequence[Series], begin: float, width: float) -> int:
    return max(1, int(np.ceil((max(run.times[-1] + run.durations[-1] for run in runs) - begin) / width)))


def queue_speeds(layout: Layout, settings: Settings) -> Array:
    """[cell, group]: the speed below which there is a queue."""
    diagram = with_stretches(layout, cell_diagrams(layout, settings.diagram), settings.macro.stretches)
    return CONGESTED * diagram.free_flow_speed


def geh(modelled: Array, observed: Array) -> Array:
    """The GEH statistic of hourly flows, from flows in veh/s. NaN where neither has a vehicle in an interval."""
    total = (modelled + observed) * ((modelled + observed) * SCORING_INTERVAL >= 1)
    return np.sqrt(3600 * ratio(2 * (modelled - observed) ** 2, total))


def finite_mean(values: ArrayLike) -> float:
    """NaN where there is none."""
    finite = _finite(values)
    return float(finite.mean()) if len(finite) else np.nan


def level(macro: ArrayLike, sumo: ArrayLike) -> dict[str, float]:
    """Each side's mean over its runs, and their standard deviation."""
    figures: dict[str, float] = {}
    for side, values in (("macro", _finite(macro)), ("sumo", _finite(sumo))):
        figures |= {side: finite_mean(values), f"{side}_sd": float(values.std(ddof=1)) if len(values) > 1 else np.nan}
    return figures


def _finite(values: ArrayLike) -> Array:
    numbers = np.asarray(values, dtype=np.float64)
    return numbers[np.isfinite(numbers)]
