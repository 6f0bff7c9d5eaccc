"""A run's cells in longer intervals, as arrays [interval, cell, group], for fitting and scoring."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sumo_bridge.choice.node import Array
from sumo_bridge.corridor.model import GROUPS, Layout
from sumo_bridge.results.columns import Traffic, ratio
from sumo_bridge.results.reader import Run

SCORING_INTERVAL = 300.0  # s
MIN_FLOW = 60 / 3600  # veh/s. Below it, a speed is the luck of a few drivers.
CONGESTED = 0.6  # Of the free speed.


class Series(NamedTuple):
    times: Array
    durations: Array
    traffic: Traffic


def read_series(run: Run, layout: Layout) -> Series:
    cells = run.cells
    times, first, period = np.unique(cells["time_s"].to_numpy(), return_index=True, return_inverse=True)
    offsets = dict(zip((corridor.id for corridor in layout.corridors), layout.first_cells, strict=True))
    at = (
        period,
        (cells["corridor"].map(offsets) + cells["cell"]).to_numpy(),
        cells["group"].map(GROUPS.index).to_numpy(),
    )
    flow, density, speed = np.zeros((3, len(times), len(layout.cells), 2))
    speed[:] = np.nan
    flow[at], density[at], speed[at] = (
        cells["flow_veh_h"] / 3600,
        cells["density_veh_km_lane"] / 1000,
        cells["speed_m_s"],
    )
    return Series(times, cells["duration_s"].to_numpy()[first], Traffic(flow, density, speed))


def binned(runs: Sequence[Series], begin: float, width: float, count: int) -> Traffic:
    """The mean of the runs in `count` intervals, with speeds weighted by vehicles. A run that is over is empty."""
    sums = np.zeros((4, count, *runs[0].traffic.flow.shape[1:]))
    bounds = begin + width * np.arange(count + 1)
    for times, durations, (flow, density, speed) in runs:
        overlap = np.diff(np.clip(bounds[:, None], times, times + durations), axis=0) / (width * len(runs))
        timed = np.where(np.isfinite(speed), density, 0.0)
        for total, values in zip(sums, (flow, density, timed, timed * np.nan_to_num(speed)), strict=True):
            total += np.tensordot(overlap, values, 1)
    return Traffic(sums[0], sums[1], ratio(sums[3], sums[2]))


def intervals_in(runs: Sequence[Series], begin: float, width: float) -> int:
    return max(1, int(np.ceil((max(run.times[-1] + run.durations[-1] for run in runs) - begin) / width)))
