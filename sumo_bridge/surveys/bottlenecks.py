"""Bottlenecks from detector data, as flow limits that reproduce the measured queues.

While a measured queue lasts, the flow at its head is limited to the flow that was counted there. A queue at the last
station comes from further downstream, and is imposed in the same way.

Small errors in the flows add up in a queue. So the CTM is run with feedback on the bottlenecks, which keeps the
measured number of vehicles upstream of each. The corrected flows become the corridor's flow limits.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sumo_bridge.choice.node import Array
from sumo_bridge.controls.flow_limits import FlowLimitControl, cell_before
from sumo_bridge.controls.interface import Actions, Measurements, Tables
from sumo_bridge.corridor.model import GP, GROUPS, MANAGED
from sumo_bridge.detectors.station_data import StationData, StationTraffic, filled, smoothed
from sumo_bridge.results.columns import ratio
from sumo_bridge.settings import FlowLimit, Settings, load_settings
from sumo_bridge.surveys.diagrams import FEWEST_POINTS, QUEUED, StationDiagrams
from sumo_bridge.surveys.replay import DetectorReplay, FittedChoice, station_cells
from sumo_bridge.surveys.road import SMOOTHING, ImputedFlows, StationSections

LASTING = 600.0  # s. A shorter queue is not a bottleneck.
MARGIN = 1.03  # Outside its queues, a bottleneck's limit is this multiple of its highest measured flow.
NEARLY_FULL = 0.85  # A managed lane with this share of the mean flow per lane would use any extra flow it was allowed.
SETTLING = 600.0  # s. The feedback aims to discharge a surplus of vehicles in this time.
MOST_CORRECTED = 0.15  # The largest correction, as a share of the counted flow.
DAMPING = 0.7  # The exponent that damps each correction of the jam densities.


class QueueHead(NamedTuple):
    """The downstream end of a queue. The arrays have one value per interval of `ImputedFlows`."""

    station: int
    position: float
    is_active: Array
    flow: Array


def find_queue_heads(
    road: StationSections, measured: StationData, flows: ImputedFlows, free_flow_speeds: Array
) -> list[QueueHead]:
    """Find the bottlenecks. A queue's head is at a queued station whose downstream neighbour is not queued."""
    total = StationTraffic(*(filled(values[:, road.stations, GP]) for values in measured.fitted))
    is_queued = total.speed < QUEUED * free_flow_speeds[road.stations, GP]
    is_queued = np.vstack([np.tile(is_queued[0], (len(flows.times) - len(is_queued), 1)), is_queued])
    is_head = is_queued & ~np.column_stack([is_queued[:, 1:], np.zeros(len(is_queued), bool)])
    heads = []
    for k, station in enumerate(road.stations):
        active = _lasting(is_head[:, k], measured.width)
        position = road.bounds[k + 1] if k + 1 < len(road.stations) else (measured.positions[-1] + road.bounds[-1]) / 2
        if active.any():
            stored_before_head = flows.density[:, k] * (position - measured.positions[station])
            flow = np.maximum(0, flows.passing[:, k] - np.gradient(stored_before_head, measured.width))
            heads.append(QueueHead(station, round(float(position)), active, flow))
    return heads


def _lasting(is_head: Array, width: float) -> Array:
    """Fill short breaks in a queue, and drop short queues. If intervals are short, add one at each end of a queue."""
    from scipy.ndimage import binary_closing, binary_dilation, binary_opening

    count = max(1, round(LASTING / width))
    spell, padded = np.ones(count, bool), np.pad(is_head, count, mode="edge")
    active = binary_opening(binary_closing(padded, spell), spell)
    if count > 1:
        active = binary_dilation(active)
    return active[count:-count]


def with_only_limits(settings: Settings, limits: list[FlowLimit]) -> Settings:
    return load_settings(settings, {"flow_limits": []}, {"flow_limits": limits})


def total_limits(heads: list[QueueHead], times: Array) -> list[FlowLimit]:
    """Flow limits on all lanes together. They do not reveal the managed lane's share to a model that is fitted."""
    active = (limit for head in heads for limit in _limits(head, times, head.flow, "all"))
    return [*_peak_flow_limits(heads, times), *active]


def group_limits(heads: list[QueueHead], times: Array, shares: Array, lanes: Array) -> list[FlowLimit]:
    """Flow limits by lane group, so that a design can change the total flow.

    `shares` is the managed lane's share of the flow, as [interval, station].
    """
    limits = list(_peak_flow_limits(heads, times))
    for head in heads:
        for group, flow in zip(GROUPS, divided(head.flow, shares[:, head.station], lanes[head.station]), strict=True):
            limits += _limits(head, times, flow, group)
    return limits


def divided(flow: Array, share: Array, lanes: Array) -> tuple[Array, Array]:
    """Split a flow into limits for the GP and managed lanes. Per lane, the managed limit is at least the GP limit."""
    even = lanes[MANAGED] / lanes.sum()
    general = flow * (1 - np.where(share > NEARLY_FULL * even, np.maximum(share, even), share))
    return general, np.maximum(flow - general, general * lanes[MANAGED] / lanes[GP])


def _peak_flow_limits(heads: list[QueueHead], times: Array) -> Iterator[FlowLimit]:
    """Limits for the whole period, which keep each bottleneck near its highest measured flow."""
    width = times[1] - times[0]
    for head in heads:
        most = MARGIN * max(smoothed(head.flow, round(SMOOTHING / width)).max(), head.flow[head.is_active].max())
        span = [float(times[0]), float(times[-1] + width)]
        yield FlowLimit(position_m=head.position, time_s=span, flow_veh_h=[round(most * 3600)])


def _limits(head: QueueHead, times: Array, flow: Array, group: Any) -> Iterator[FlowLimit]:
    """One flow limit for each period in which the queue was present."""
    bounds = np.append(times, 2 * times[-1] - times[-2])
    for first, end in np.flatnonzero(np.diff(head.is_active, prepend=False, append=False)).reshape(-1, 2):
        flows = [round(own * 3600) for own in flow[first:end]]
        yield FlowLimit(
            position_m=head.position, group=group, time_s=bounds[first : end + 1].tolist(), flow_veh_h=flows
        )


class QueueFit(NamedTuple):
    limits: list[FlowLimit]
    seen: StationTraffic  # The simulated traffic at the stations, in the measured intervals.


def fit_queues(
    replay: DetectorReplay, settings: Settings, fitted: FittedChoice, heads: list[QueueHead], times: Array
) -> QueueFit:
    measured = replay.measured
    total = replay.run(with_only_limits(settings, total_limits(heads, times)), fitted, times).flow
    shares = smoothed(np.nan_to_num(ratio(total[..., MANAGED], total.sum(axis=2))), round(SMOOTHING / measured.width))
    feedback = QueueFeedback(replay, heads, times, shares)
    simulated = replay.run(settings, fitted, controls=feedback)
    return QueueFit(group_limits(feedback.heads, times, shares, measured.lanes), simulated)


def with_denser_queues(diagrams: StationDiagrams, measured: StationTraffic, seen: StationTraffic) -> StationDiagrams:
    """Correct the jam density where the simulated queue is denser or lighter than measured, as happens near ramps."""
    both_queued = np.logical_and(
        *(traffic.speed[..., GP] < QUEUED * diagrams.free_flow_speeds[:, GP] for traffic in (measured, seen))
    )
    measured_density, simulated_density = (
        np.where(both_queued, traffic.density.sum(axis=2), 0).sum(axis=0) for traffic in (measured, seen)
    )
    return diagrams.with_jams_times(
        np.where(both_queued.sum(axis=0) >= FEWEST_POINTS, ratio(measured_density, simulated_density), 1.0) ** DAMPING
    )


class QueueFeedback(FlowLimitControl):
    """The bottlenecks' flow limits, corrected at the start of each interval for the surplus of vehicles upstream."""

    needs_measurements = True

    def __init__(self, replay: DetectorReplay, heads: list[QueueHead], times: Array, shares: Array) -> None:
        layout, measured = replay.layout, replay.measured
        super().__init__(layout, group_limits(heads, times, shares, measured.lanes))
        self._measured, self._times, self._shares = measured, times, shares
        self._counted, self.heads = heads, [head._replace(flow=head.flow.copy()) for head in heads]
        self._densities = filled(measured.fitted.density.sum(axis=2))
        self._station_cells = station_cells(layout, measured)
        self._cell_lengths = layout.cell_lengths
        self._head_cells = [cell_before(layout, limit) for limit in _peak_flow_limits(heads, times)]
        self._corrected: dict[int, tuple[Array, Array]] = {}  # By cell: each lane group's limit in this interval.

    def actions(self, times: Array) -> Actions:
        actions = super().actions(times)
        assert actions.flow_limits is not None
        for cell, flows in self._corrected.items():
            actions.flow_limits.flows[:, self._cells.index(cell), : len(flows)] = flows
        return actions

    def observe(self, period: Measurements) -> Tables:
        middles = period.end + np.array([-0.5, 0.5]) * period.duration
        last, interval = ((middles - self._times[0]) // self._measured.width).astype(int)
        if interval != last:
            self._corrected = {}
            if self._warm_up < interval < len(self._times):
                self._correct(interval, (period.vehicles / self._cell_lengths)[self._station_cells])
        return {}

    @property
    def _warm_up(self) -> int:
        """The number of warm-up intervals before the first measured one."""
        return len(self._times) - len(self._densities)

    def _correct(self, interval: int, densities: Array) -> None:
        """Correct the limits of one interval. `densities` are the simulated densities at the stations at its start."""
        measured, k = self._measured, interval - self._warm_up
        surplus = (densities - self._densities[k - 1 : k + 1].mean(axis=0)) * measured.reach
        for head, counted, cell in zip(self.heads, self._counted, self._head_cells, strict=True):
            if head.is_active[interval]:
                most = MOST_CORRECTED * counted.flow[interval]
                correction = np.clip(surplus[: head.station + 1].sum() / SETTLING, -most, most)
                head.flow[interval] = counted.flow[interval] + correction
                share, lanes = self._shares[interval, head.station], measured.lanes[head.station]
                self._corrected[cell] = divided(head.flow[interval], share, lanes)
