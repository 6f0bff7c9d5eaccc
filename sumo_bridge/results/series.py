"""A run's cells as arrays, and their means in longer intervals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sumo_bridge.choice.node import Array
from sumo_bridge.corridor.model import GROUPS, Layout
from sumo_bridge.results.columns import Traffic, ratio
from sumo_bridge.results.reader import Run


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
    traffic = Traffic(*np.zeros((len(Traffic._fields), len(times), len(layout.cells), 2)))
    traffic.speed[:] = np.nan
    traffic.flow[at], traffic.density[at] = cells["flow_veh_h"] / 3600, cells["density_veh_km_lane"] / 1000
    traffic.speed[at] = cells["speed_m_s"]
    traffic.joining[at] = cells.get("joining_veh_h", np.nan) / 3600  # Runs before 0.3.0 lack it.
    return Series(times, cells["duration_s"].to_numpy()[first], traffic)


def binned(runs: Sequence[Series], begin: float, width: float, count: int) -> Traffic:
    """The mean of the runs in `count` intervals, with speeds weighted by vehicles. A run that is over is empty."""
    sums = np.zeros((5, count, *runs[0].traffic.flow.shape[1:]))
    bounds = begin + width * np.arange(count + 1)
    for times, durations, (flow, density, speed, joining) in runs:
        overlap = np.diff(np.clip(bounds[:, None], times, times + durations), axis=0) / (width * len(runs))
        timed = np.where(np.isfinite(speed), density, 0.0)
        for total, values in zip(sums, (flow, density, timed, timed * np.nan_to_num(speed), joining), strict=True):
            total += np.tensordot(overlap, values, 1)
    return Traffic(sums[0], sums[1], ratio(sums[3], sums[2]), sums[4])
