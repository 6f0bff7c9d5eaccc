"""What causes each measured queue: a recurring bottleneck, an incident, or the road beyond the last station.

A queue has its head at the last station that is slow. The station after it counts what the queue discharges.
"""

from collections.abc import Iterator
from statistics import median_high
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import binary_opening, maximum_filter1d

from sumo_bridge.common.clock import HOUR, MINUTE, clock_text
from sumo_bridge.common.records import BottleneckRecord
from sumo_bridge.fitting.to_detectors.diagrams import QUEUED, SUSTAINED
from sumo_bridge.fitting.to_detectors.road import SurveyedRoad
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.results.observations import Observations, known_mean, smoothed, spans_of
from sumo_bridge.road.corridor.model import GP, GROUPS, MANAGED

# After a bottleneck, speed rises by at least this share of the free-flow speed. Less is a queue that is lighter there.
SPEED_RISE = 0.15
# veh/m per lane, where level of service C ends. Lighter traffic is slow for another reason, as just after a crash.
LIGHTEST_QUEUE = 0.016
LASTING = 900.0  # s on one day. A queue with its head there for less is a wave that passed, or one that cleared.
# A queue discharges up to this share less than the flow before it. A blocked lane takes a quarter or more.
MOST_DROP = 0.15
INCIDENT_DROP = 0.25
FEWEST_DAYS = 3  # With this many days, a rare queue is an incident.
RECURRING_SHARE = 0.15  # A queue is rare unless this share of the other days has it.
CLEARING_TIME = 4 * HOUR  # The last limit of the road beyond holds for this long after the data end.
# Queues grow downstream if this many pairs of neighbouring stations show it, and they are the majority by this factor.
FEWEST_PAIRS = 2
CLEAR_MAJORITY = 3


class Capacities(NamedTuple):
    """Those of one day's bottlenecks."""

    discharge: Array  # [bottleneck, group]: the flow of one lane out of a queue, in veh/s.
    drops: Array  # [bottleneck]: the share by which that is lower than the capacity before the queue.


def _queue_heads(speeds: Array) -> Array:
    """Where a station is queued, the next one is not, and the speed has clearly risen by one of the next two.

    `speeds` are shares of the free-flow speed. The road beyond the last station counts as free.
    """
    ahead = np.pad(speeds, [(0, 0), (0, 0), (0, 2)], constant_values=1.0)
    at_next = ahead[..., 1:-1]
    at_next_but_one = ahead[..., 2:]
    rise = np.maximum(at_next, at_next_but_one) - speeds
    return (speeds < QUEUED) & (at_next >= QUEUED) & (rise > SPEED_RISE)


class Queues:
    """The queues of all days. Arrays are [day, interval, station], and a head at a station lies in the gap after it."""

    def __init__(self, road: SurveyedRoad, free_flow_speeds: Array, fitted_days: list[int]) -> None:
        traffic = road.traffic
        self._traffic = traffic
        self._positions = road.bounds[1:].tolist()  # m. By station, where a queue with its head there ends.
        self._fitted_days = fitted_days
        self._free_flow_speeds = free_flow_speeds
        self._last = len(road.stations) - 1
        after = np.minimum(np.arange(len(road.stations)) + 1, self._last)  # By station, the one after it.
        self._after = after
        self._discharged = road.complete.flow[:, :, after]
        lanes = traffic.places.lanes
        self.lanes = np.minimum(lanes, lanes[after])

        speeds = self._relative_speeds(road.complete)
        self.is_queued = speeds < QUEUED
        is_head = _queue_heads(speeds)
        is_unusual = self._discharges_little() | self._is_rare()
        lasting = max(2, traffic.intervals_in(LASTING))
        # The opening keeps only what holds for `lasting` intervals in a row.
        self.is_incident = binary_opening(is_head & is_unusual, np.ones((1, lasting, 1)))
        is_ordinary = is_head & ~is_unusual
        self._has_queue = is_ordinary.sum(axis=1) >= lasting  # [day, station]
        is_recurring = self._has_queue[fitted_days].any(axis=0)
        self.is_active = is_ordinary & is_recurring
        self.bottlenecks: Array = np.flatnonzero(is_recurring[:-1])  # By the station before each.
        self.has_queue_from_beyond = is_recurring[-1]

    def queued_in(self, traffic: Observations) -> Array:
        return self._relative_speeds(traffic) < QUEUED

    def capacities(self, day: int) -> Capacities:
        """Each bottleneck's queue discharge rate on one day, and its capacity drop.

        The rate is the mean flow while it has a queue. The drop compares that with the flow as the queue began.
        Without a queue on that day, it has its usual rate, or the day's highest flow if that is higher. The managed
        lane can carry as much as a GP lane, or what it was seen to carry.
        """
        discharge = np.zeros((len(self.bottlenecks), 2))
        drops = np.zeros(len(self.bottlenecks))
        for number, k in enumerate(self.bottlenecks):
            flows = self._discharged[:, :, k] / self.lanes[k].clip(1)
            sustained = smoothed(flows[day], self._traffic.intervals_in(SUSTAINED))
            highest = sustained.max(axis=0)
            if self._has_queue[day, k]:
                is_active = self.is_active[day, :, k]
                in_queue = flows[day, is_active].mean(axis=0)[GP]
                onset = is_active.argmax()
                before = sustained[max(0, onset - 1) : onset + 1, GP].max()
                drops[number] = np.clip(1 - in_queue / before, 0, MOST_DROP)
                rate = max(in_queue, (1 - MOST_DROP) * highest[GP])
            else:
                usual = self._while_active(flows, k)[:, GP].mean()
                rate = max(usual, highest[GP])
            discharge[number] = rate, max(rate, highest[MANAGED])
        return Capacities(discharge, drops)

    def bottleneck_entries(self, capacities: Capacities) -> list[dict[str, Any]]:
        """Entries of the setting `macro.bottlenecks`."""
        return [
            {
                "position_m": self._positions[k],
                "group": GROUPS[group],
                "capacity_veh_h_lane": round(HOUR * float(discharge[group] / (1 - drop)), 1),
                "drop": round(float(drop), 4),
            }
            for k, discharge, drop in zip(self.bottlenecks, *capacities, strict=True)
            for group in np.flatnonzero(self.lanes[k])
        ]

    def boundary_limits(self, day: int, outflow: Array) -> list[dict[str, Any]]:
        """The road beyond, as a flow limit. `outflow` is the flow at the last station, by interval.

        While a queue from there covers that station, it takes what passed. Otherwise it takes the day's highest flow.
        """
        if not self.has_queue_from_beyond:
            return []
        in_queues = self._while_active(self._discharged[:, :, -1], -1)
        highest = max(np.median(in_queues.sum(axis=1)), outflow.max())
        flows = np.where(self.is_active[day, :, -1], outflow, highest)
        limit = self._flow_limit(self._last, slice(0, len(outflow)), flows)
        limit["time_s"][0] = 0
        limit["time_s"][-1] += CLEARING_TIME
        return [limit | {"is_beyond": True}]

    def incident_limits(self, day: int, passing: Array) -> list[dict[str, Any]]:
        return [
            self._flow_limit(k, span, passing[:, self._after[k]])
            for k, during in enumerate(self.is_incident[day].T)
            for span in spans_of(during)
        ]

    def hides_demand(self, day: int) -> bool:
        """Whether an incident's queue reached the first station. The counts then show what could pass."""
        in_reach = np.logical_and.accumulate(self.is_queued[day], axis=1)
        return (in_reach & self.is_incident[day]).any()

    def grow_downstream(self) -> bool:
        """Whether queues mostly reach the later of two stations last. Then the stations are probably in reverse."""
        onsets = np.where(self.is_queued.any(axis=1), self.is_queued.argmax(axis=1), np.nan)  # [day, station]
        lags = np.diff(onsets)
        downstream = (lags > 0).sum()
        upstream = (lags < 0).sum()
        return downstream >= FEWEST_PAIRS and downstream > CLEAR_MAJORITY * upstream

    def records(self) -> Iterator[BottleneckRecord]:
        """One for each recurring bottleneck, then one for each day and station with an incident."""
        for k in np.flatnonzero(self.is_active.any(axis=(0, 1))).tolist():
            days = [day for day in self._fitted_days if self._has_queue[day, k]]
            yield self._record(k, days, self.is_active, is_incident=False)
        for day, k in np.argwhere(self.is_incident.any(axis=1)).tolist():
            if day in self._fitted_days:
                yield self._record(k, [day], self.is_incident, is_incident=True)

    def _while_active(self, flows: Array, k: int) -> Array:
        """Of `flows` [day, interval, group], those of the fitted days while a queue has its head at station `k`."""
        days = self._fitted_days
        return flows[days][self.is_active[days, :, k]]

    def _relative_speeds(self, traffic: Observations) -> Array:
        """The GP speeds as shares of the free-flow speed. Light traffic counts as free, however slow it is."""
        is_dense = traffic.lane_density[..., GP] > LIGHTEST_QUEUE
        return np.where(is_dense, traffic.speed[..., GP] / self._free_flow_speeds, 1.0)

    def _discharges_little(self) -> Array:
        """Whether far less passes than in the usual queue there, or at busy times if there are few queues."""
        flows = self._discharged.sum(axis=-1)
        days = self._fitted_days
        fitted = flows[days]
        in_queues = known_mean(np.where(self.is_queued[days], fitted, np.nan), axis=(0, 1))
        usual = np.fmax(in_queues, (1 - MOST_DROP) * np.quantile(fitted, 0.9, axis=(0, 1)))
        return flows < (1 - INCIDENT_DROP) * usual

    def _is_rare(self) -> Array:
        """Whether the other fitted days seldom have a queue at that station, around that time.

        That is, within an hour of it.
        """
        days = self._fitted_days
        is_rare = np.zeros_like(self.is_queued)
        if len(days) < FEWEST_DAYS:
            return is_rare
        around = maximum_filter1d(self.is_queued, 2 * self._traffic.intervals_in(HOUR) + 1, axis=1)
        for day in range(len(around)):
            others = [other for other in days if other != day]
            is_rare[day] = around[others].sum(axis=0) < RECURRING_SHARE * len(others)
        return is_rare

    def _flow_limit(self, k: int, span: slice, flows: Array) -> dict[str, Any]:
        bounds = self._traffic.times[0] + self._traffic.width * np.arange(span.start, span.stop + 1)
        by_period = (HOUR * flows[span]).round().astype(int)
        is_new = np.diff(by_period, prepend=-1) != 0
        return {
            "position_m": self._positions[k],
            "time_s": bounds[np.append(is_new, True)].tolist(),
            "flow_veh_h": by_period[is_new].tolist(),
        }

    def _record(self, k: int, days: list[int], is_head: Array, is_incident: bool) -> BottleneckRecord:
        """Of the queues in `is_head` that lie at station `k` on these days."""
        during = is_head[days, :, k]
        traffic = self._traffic
        onsets = traffic.times[during.argmax(axis=1)]
        return {
            "station": traffic.places.names[k],
            "position_m": float(self._positions[k]),
            "first": clock_text(median_high(onsets)),
            "minutes": round(during.sum() * traffic.width / len(days) / MINUTE, 1),
            "flow_veh_h": round(HOUR * self._discharged[days, :, k][during].sum(axis=-1).mean()),
            "is_beyond": k == self._last,
            "is_incident": is_incident,
            "days": [traffic.replications[day] for day in days],
        }
