"""Making the twin's queues as long as the measured ones.

A queue adds up every small error in the flows. So the twin is run with feedback on its bottlenecks, which keeps as many
vehicles behind each as were measured, and the flows that this took become its limits.
"""

from typing import NamedTuple

import numpy as np

from sumo_bridge.choice.node import Array
from sumo_bridge.controls.flow_limits import FlowLimits
from sumo_bridge.corridor.model import GP, MANAGED
from sumo_bridge.detectors.station_data import StationTraffic, filled, smoothed
from sumo_bridge.macro.simulate import CtmRun
from sumo_bridge.results.columns import ratio
from sumo_bridge.settings import FlowLimit, Settings
from sumo_bridge.surveys.bottlenecks import Limit, QueueHead, divided, group_limits, total_limits, with_only_limits
from sumo_bridge.surveys.demand import SMOOTHING
from sumo_bridge.surveys.diagrams import FEWEST_POINTS, QUEUED, StationDiagrams
from sumo_bridge.surveys.replay import DetectorReplay, FittedChoice, station_cells

SETTLING = 600.0  # s, in which a surplus would be let out.
MOST_CORRECTED = 0.15  # Of the counted flow.
DAMPING = 0.7  # Of a correction to the jam densities.


class QueueFit(NamedTuple):
    limits: list[Limit]
    seen: StationTraffic  # In the measured intervals.


def fit_queues(
    replay: DetectorReplay, settings: Settings, fitted: FittedChoice, heads: list[QueueHead], times: Array
) -> QueueFit:
    measured = replay.measured
    total = replay.run(with_only_limits(settings, total_limits(heads, times)), fitted, times).flow
    shares = smoothed(np.nan_to_num(ratio(total[..., MANAGED], total.sum(axis=2))), round(SMOOTHING / measured.width))
    feedback = QueueFeedback(replay, heads, times, shares)
    first = with_only_limits(settings, group_limits(heads, times, shares, measured.lanes))
    seen = replay.run(first, fitted, before_period=feedback.act)
    return QueueFit(group_limits(feedback.heads, times, shares, measured.lanes), seen)


def with_denser_queues(diagrams: StationDiagrams, measured: StationTraffic, seen: StationTraffic) -> StationDiagrams:
    """Corrects the jam densities of the stations whose queue holds more or fewer than it should, as beside ramps."""
    both = np.logical_and(
        *(side.speed[..., GP] < QUEUED * diagrams.free_flow_speeds[:, GP] for side in (measured, seen))
    )
    real, made = (np.where(both, side.density.sum(axis=2), 0).sum(axis=0) for side in (measured, seen))
    return diagrams.with_jams_times(np.where(both.sum(axis=0) >= FEWEST_POINTS, ratio(real, made), 1.0) ** DAMPING)


class QueueFeedback:
    def __init__(self, replay: DetectorReplay, heads: list[QueueHead], times: Array, shares: Array) -> None:
        self._measured, self._times, self._shares = replay.measured, times, shares
        self._counted, self.heads = heads, [head._replace(flow=head.flow.copy()) for head in heads]
        self._held = filled(self._measured.fitted.density.sum(axis=2))
        self._station_cells = station_cells(replay.layout, self._measured)
        places = (FlowLimit(position_m=head.position, time_s=[0, 1], flow_veh_h=[0]) for head in heads)
        self._cells = [FlowLimits(replay.layout, [place]).cells[0] for place in places]

    def act(self, run: CtmRun, period: int) -> None:
        """As a measured interval begins, set its limits by the surplus behind each."""
        intervals = ((run.times + run.period / 2 - self._times[0]) // self._measured.width).astype(int)
        t, warm_up = intervals[period], len(self._times) - len(self._held)
        if not warm_up < t < len(self._times) or t == intervals[period - 1]:
            return
        present = (run.state.vehicles.sum(axis=(1, 2)) / run.road.length)[self._station_cells]
        surplus = (present - self._held[t - warm_up - 1 : t - warm_up + 1].mean(axis=0)) * self._measured.reach
        periods = np.flatnonzero(intervals[: len(run.road.meter_flows)] == t)
        for head, counted, cell in zip(self.heads, self._counted, self._cells, strict=True):
            if head.is_active[t]:
                most = MOST_CORRECTED * counted.flow[t]
                head.flow[t] = counted.flow[t] + np.clip(surplus[: head.station + 1].sum() / SETTLING, -most, most)
                flows = divided(head.flow[t], self._shares[t, head.station], self._measured.lanes[head.station])
                run.road.meter_flows[periods, run.road.metered.tolist().index(cell), : len(flows)] = flows
