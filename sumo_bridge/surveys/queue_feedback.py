"""Finding the bottleneck capacities that give one day's measured speeds, by feedback inside a CTM run.

A queue is the small difference of large flows, so counted flows alone do not reproduce it. Wherever a measured queue
has its head, the flow is limited. Every few minutes, that limit is set so that the simulated queue gets the measured
delay. A run with the recorded limits, and no feedback, has the same traffic.
"""

from typing import NamedTuple

import numpy as np

from sumo_bridge.choice.node import Array
from sumo_bridge.controls.interface import LIMITED, Actions, Control, FlowLimits, Measurements, Tables
from sumo_bridge.corridor.model import GP, MANAGED, Layout
from sumo_bridge.detectors.station_data import StationData
from sumo_bridge.fitting.scores import CONGESTED
from sumo_bridge.settings import FlowLimit
from sumo_bridge.surveys.diagrams import QUEUED
from sumo_bridge.surveys.road import ImputedFlows, StationSections

LONGEST_STEP = 300.0  # s between two changes of a limit.
SETTLING = 900.0  # s. The feedback aims to discharge a surplus of vehicles in this time.
MOST_CORRECTED = 0.3  # The largest correction, as a share of the counted flow.
SLOWEST, FASTEST = 0.3, 0.9  # Shares of the free-flow speed. Differences outside this range are not fitted.
OF_WAITING = 0.5  # The weight of vehicles that wait to enter the road. The counts are of vehicles that did enter.


def relative_pace(speeds: Array) -> Array:
    """Travel time divided by free-flow travel time, from speeds as shares of the free-flow speed."""
    return 1 / np.clip(speeds, SLOWEST, FASTEST)


class QueueHeads(NamedTuple):
    """Where and when one day's queues have their downstream end. Arrays are [step, section]."""

    bounds: Array  # s, of the steps.
    is_active: Array
    speeds: Array  # Of the GP lanes, as shares of the free-flow speed.
    paces: Array  # The `relative_pace` of the GP lanes that the feedback aims for, at the end of the step.

    @classmethod
    def of(cls, speeds: Array, measured: StationData, begin: float) -> "QueueHeads":
        """`speeds` are shares of the free-flow speed, as [interval, section]. The steps start at `begin`.

        A head is at a station that is queued, or congested, while the next is not. It is active from a step earlier.
        """
        step = measured.width / max(1, round(measured.width / LONGEST_STEP))
        bounds = np.arange(begin, measured.times[-1] + measured.width + step / 2, step)
        by_step = speeds[((bounds[1:] - step / 2 - measured.times[0]) // measured.width).astype(int).clip(0)]
        is_active = _last_in_queue(by_step < QUEUED) | _last_in_queue(by_step < CONGESTED)
        is_active[:-1] |= is_active[1:]
        is_active[0] = False
        return cls(bounds, is_active, by_step, at_times(relative_pace(speeds), measured, bounds[1:]))

    @property
    def is_queued(self) -> Array:
        return self.speeds < QUEUED

    def at_steepest_rise(self, ends: Array) -> Array:
        """Move these queue ends upstream, to the section of their queue after which the speed rises most."""
        moved, rises = np.zeros_like(ends), np.diff(self.speeds, append=1.0)
        for step, k in zip(*np.nonzero(ends), strict=True):
            queue = spans_of(self.is_queued[step, : k + 1])[-1]
            moved[step, queue.start + rises[step, queue].argmax()] = True
        return moved

    @property
    def is_queue_end(self) -> Array:
        """The other active heads lie inside a queue, where it becomes lighter."""
        return _last_in_queue(self.is_queued) & self.is_active

    def counted_flows(self, flows: ImputedFlows) -> Array:
        return flows.passing[(np.searchsorted(flows.times, self.middles, "right") - 1).clip(0)]

    @property
    def middles(self) -> Array:
        return (self.bounds[1:] + self.bounds[:-1]) / 2


def _last_in_queue(is_queued: Array) -> Array:
    return is_queued & ~np.pad(is_queued[:, 1:], ((0, 0), (0, 1)))


def at_times(values: Array, measured: StationData, times: Array) -> Array:
    """Interpolate [interval, section] between the middles of the measured intervals."""
    return np.column_stack([np.interp(times, measured.times + measured.width / 2, own) for own in values.T])


class RoadSections(NamedTuple):
    """How the stations' sections lie on the corridor's cells."""

    layout: Layout
    of_cell: Array  # [cell], its section
    head_positions: Array  # [section], m. Where a queue that ends in the section has its head.
    head_cells: Array  # [section], the cell before that position
    free_flow_speeds: Array  # [section], of the GP lanes

    @classmethod
    def of(
        cls, layout: Layout, road: StationSections, measured: StationData, free_flow_speeds: Array
    ) -> "RoadSections":
        corridor = layout.corridors[0]
        middles = np.array([(cell.start + cell.end) / 2 for cell in corridor.cells])
        positions = np.append(road.bounds[1:-1], round((measured.positions[-1] + road.bounds[-1]) / 2))
        cells = np.array([max(0, corridor.boundary_at(position) - 1) for position in positions])
        return cls(layout, np.searchsorted(road.bounds[1:-1], middles), positions, cells, free_flow_speeds)

    @property
    def head_lanes(self) -> Array:
        """[section, group], the through lanes."""
        return np.array([self.layout.cells[cell].through for cell in self.head_cells])


class QueueFeedback(Control):
    """After a run, `limits` has the flow limits as [step, section, group]. They are infinite where none applied.

    `managed_factors` is each section's limit per managed lane, divided by its limit per GP lane.
    """

    def __init__(self, sections: RoadSections, heads: QueueHeads, flows: ImputedFlows, managed_factors: Array) -> None:
        self._sections, self._heads = sections, heads
        self.limits = np.full((*heads.is_active.shape, 2), np.inf)
        self._used = np.flatnonzero(heads.is_active.any(axis=0))
        self._steps = np.flatnonzero(heads.is_active.any(axis=1))
        lanes = sections.head_lanes
        self._managed_per_gp = managed_factors * lanes[:, MANAGED] / lanes[:, GP]
        self._counted = heads.counted_flows(flows)

    def actions(self, times: Array) -> Actions:
        steps = (np.searchsorted(self._heads.bounds, times, "right") - 1).clip(0, len(self.limits) - 1)
        flows = np.full((len(times), len(self._used), len(LIMITED)), np.inf)
        flows[:, :, :2] = self.limits[steps][:, self._used]
        return Actions(flow_limits=FlowLimits(self._sections.head_cells[self._used].tolist(), flows))

    def next_observation(self, time: float) -> float:
        starts = self._heads.bounds[self._steps]
        return float(min(starts[starts > time + 1], default=np.inf))

    def observe(self, period: Measurements) -> Tables:
        step = int(np.abs(self._heads.bounds[:-1] - period.end).argmin())
        active = np.flatnonzero(self._heads.is_active[step])
        # Each head controls the road back to the head before it.
        surplus = np.diff(np.cumsum(self._surplus(period, step))[active], prepend=0)
        counted, managed_per_gp = self._counted[step, active], self._managed_per_gp[active]
        total = counted + np.clip(surplus / SETTLING, -MOST_CORRECTED * counted, MOST_CORRECTED * counted)
        in_managed_lane = period.flow[self._sections.head_cells[active], MANAGED]
        general = np.maximum(total - in_managed_lane, total / (1 + managed_per_gp))
        self.limits[step, active] = np.round(np.column_stack([general, general * managed_per_gp]) * 3600) / 3600
        return {}

    def _surplus(self, period: Measurements, step: int) -> Array:
        """By section, how many more vehicles its GP lanes hold than they would at the measured speed."""
        of_cell, layout = self._sections.of_cell, self._sections.layout
        free_flow, lanes = self._sections.free_flow_speeds[of_cell], layout.lane_counts
        pace = relative_pace(np.nan_to_num(period.speed[:, GP] / free_flow, nan=1.0))
        at_free_flow = self._counted[step, of_cell] * lanes[:, GP] / lanes.sum(axis=1) * layout.cell_lengths / free_flow
        assert period.waiting is not None
        surplus = at_free_flow * (pace - self._heads.paces[step, of_cell]) + OF_WAITING * period.waiting
        return np.bincount(of_cell, surplus, len(self._sections.head_cells))


def spans_of(is_set: Array) -> list[slice]:
    """Each run of true values."""
    return [
        slice(*ends) for ends in np.flatnonzero(np.diff(is_set, prepend=False, append=False)).reshape(-1, 2).tolist()
    ]


def as_flow_limits(limits: Array, bounds: Array, sections: RoadSections) -> list[FlowLimit]:
    """The finite values of [step, section, group], as entries of the setting `flow_limits`."""
    return [
        FlowLimit(
            position_m=position,
            group=group,
            time_s=bounds[span.start : span.stop + 1].tolist(),
            flow_veh_h=(3600 * flows[span]).round().tolist(),
        )
        for position, by_group in zip(sections.head_positions.tolist(), limits.transpose(1, 2, 0), strict=True)
        for group, flows in zip(("gp", "managed"), by_group, strict=True)
        for span in spans_of(np.isfinite(flows))
    ]
