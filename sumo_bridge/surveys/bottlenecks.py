"""Telling recurring bottlenecks from incidents, among the queue heads of the fitted days.

Designs are compared under the recurring bottlenecks only. An incident passes far less than its place usually does, or
has its queue at a place and time at which the other days have none.
"""

from collections.abc import Iterator

import numpy as np

from sumo_bridge.choice.node import Array
from sumo_bridge.clock import HOUR, clock_text
from sumo_bridge.fitting.scores import finite
from sumo_bridge.records import BottleneckRecord
from sumo_bridge.settings import FlowLimit
from sumo_bridge.surveys.day_fit import DayFit
from sumo_bridge.surveys.queue_feedback import QueueHeads, as_flow_limits, spans_of

LASTING = 600.0  # s. A shorter queue is fitted, but is neither listed nor an incident.
# A queue discharges up to a fifth less than the flow before it. A blocked lane takes a quarter or more.
INCIDENT_FLOW = 0.75
HIGH, OF_HIGH = 0.9, 0.9  # A bottleneck usually passes at least this share of this quantile of its flows.
LONG_QUEUE = HOUR  # A queue from beyond the road shows its usual flow if it lasts this long.
CLEARING = 1.5  # An incident's queue may take this many times its duration to clear.
NEAR_IN_TIME = HOUR
FEWEST_DAYS, RECURRING_SHARE = 3, 0.15  # A queue recurs if this share of the other days has it.
MARGIN = 1.05  # Outside its queues, a bottleneck's limit is this multiple of its highest measured flow.
NEAR_CAPACITY = 1200 / 3600  # veh/s per lane. A lower highest flow says nothing about a bottleneck's capacity.
FEWEST_PAIRS, CLEAR_MAJORITY = 2, 3  # Of neighbouring stations, to tell in which direction queues grow.


def queues_grow_downstream(fits: list[DayFit]) -> bool:
    """Whether queues mostly reach the later of two stations last. Then the stations are probably in reverse order."""
    first_steps = [
        np.where(fit.heads.is_queued.any(axis=0), fit.heads.is_queued.argmax(axis=0), np.nan) for fit in fits
    ]
    lags = np.diff(first_steps)
    return bool((lags > 0).sum() >= max(FEWEST_PAIRS, CLEAR_MAJORITY * (lags < 0).sum() + 1))


def _is_near(times: Array, heads: QueueHeads, span: slice) -> Array:
    """Which times lie within these steps, or shortly before or after them."""
    return (times > heads.bounds[span.start] - NEAR_IN_TIME) & (times < heads.bounds[span.stop] + NEAR_IN_TIME)


class Bottlenecks:
    def __init__(self, fits: list[DayFit]) -> None:
        self._fits, self._road = fits, fits[0].road
        self._step = float(np.diff(fits[0].heads.bounds)[0])
        self._flows = {fit.day: fit.heads.counted_flows(fit.flows) for fit in fits}
        usual = self._usual_flows()
        self._is_low = {fit.day: fit.heads.is_active & (self._flows[fit.day] < INCIDENT_FLOW * usual) for fit in fits}
        self._is_incident = {fit.day: self._find_incidents(fit) for fit in fits}

    def recurring_limits(self, fit: DayFit) -> list[FlowLimit]:
        """The day's limits without its incidents. In their place, a recurring bottleneck has its usual capacity."""
        limits, is_incident = fit.limits.copy(), self._is_incident[fit.day]
        for k in np.flatnonzero(is_incident.any(axis=0)).tolist():
            for span in spans_of(fit.heads.is_active[:, k]):
                own, replaced = limits[span, k], is_incident[span, k]
                own[replaced] = (
                    np.inf if replaced.all() else np.maximum(own[replaced], np.median(own[~replaced], axis=0))
                )
        for span in spans_of(self._is_blocked(fit)):
            for k in range(limits.shape[1]):
                usual = self._usual_limits(fit, k, span)
                limits[span, k] = np.maximum(np.nan_to_num(limits[span, k], posinf=0), usual)
        return [*self._capacity_limits(fit), *as_flow_limits(limits, fit.heads.bounds, self._road.sections)]

    def _is_blocked(self, fit: DayFit) -> Array:
        """By step, whether an incident holds the traffic back, or has just ended.

        Bottlenecks after it then get too little traffic to show their capacity, and its queue hides those before it.
        """
        is_blocked = (self._is_incident[fit.day] & self._is_low[fit.day]).any(axis=1)
        return np.convolve(is_blocked, np.ones(1 + round(LASTING / self._step)))[: len(fit.limits)] > 0

    def _usual_limits(self, fit: DayFit, k: int, span: slice) -> Array:
        """By group, a section's limit in its ordinary queues around that time. It is infinite if it has none."""
        heads = fit.heads
        is_near = _is_near(heads.middles, heads, span)
        chosen = is_near & (heads.is_queue_end & ~self._is_incident[fit.day] & ~self._is_low[fit.day])[:, k]
        return np.median(fit.limits[chosen, k], axis=0) if chosen.sum() * self._step >= LASTING else np.full(2, np.inf)

    def days_with_demand_held_back(self) -> list[int]:
        return sorted(fit.day for fit in self._fits if (self._is_blocked(fit) & fit.heads.is_queued[:, 0]).any())

    def incident_limits(self, fit: DayFit) -> list[FlowLimit]:
        limits = np.where(self._is_incident[fit.day][:, :, None], fit.limits, np.inf)
        return as_flow_limits(limits, fit.heads.bounds, self._road.sections)

    def records(self) -> list[BottleneckRecord]:
        """One for each recurring bottleneck, then one for each incident."""
        sections = range(len(self._road.stations))
        recurring = [self._record(k, queues, False) for k in sections if (queues := self._recurring_queues(k))]
        incidents = [
            self._record(k, [(fit, span)], True)
            for fit in self._fits
            for k, own in enumerate(fit.heads.at_steepest_rise(self._is_incident[fit.day] & fit.heads.is_queue_end).T)
            for span in spans_of(own)
            if self._duration(span) >= LASTING
        ]
        return recurring + incidents

    def _usual_flows(self) -> Array:
        """By section, the flow that it usually passes while it has a queue."""
        flows = np.concatenate(list(self._flows.values()))
        is_queued = np.concatenate([fit.heads.is_queued for fit in self._fits])
        in_queues = np.array(
            [np.median(own[queued]) if queued.any() else 0 for own, queued in zip(flows.T, is_queued.T, strict=True)]
        )
        usual = np.maximum(in_queues, OF_HIGH * np.quantile(flows, HIGH, axis=0))
        if is_queued[:, -1].sum() * self._step >= LONG_QUEUE:
            usual[-1] = in_queues[-1]
        return usual

    def _find_incidents(self, fit: DayFit) -> Array:
        is_low = self._is_low[fit.day]
        is_incident = np.zeros(is_low.shape, bool)
        for k in range(is_low.shape[1]):
            for span in spans_of(is_low[:, k]):
                is_incident[span, k] = self._duration(span) >= LASTING
            for span in filter(self._lasts, spans_of(fit.heads.is_active[:, k])):
                is_mostly_incident = is_incident[span, k].mean() >= 1 / (1 + CLEARING)
                is_incident[span, k] |= is_mostly_incident or self._is_one_off(fit, k, span)
        return is_incident

    def _is_one_off(self, fit: DayFit, k: int, span: slice) -> bool:
        if len(self._fits) < FEWEST_DAYS:
            return False
        others = [other.heads for other in self._fits if other is not fit]
        alike = sum(own.is_queued[_is_near(own.middles, fit.heads, span), k].any() for own in others)
        return bool(alike < max(1, RECURRING_SHARE * len(others)))

    def _recurring_queues(self, k: int) -> list[tuple[DayFit, slice]]:
        return [
            (fit, span)
            for fit in self._fits
            for span in spans_of(fit.heads.is_queue_end[:, k] & ~self._is_incident[fit.day][:, k])
            if self._duration(span) >= LASTING
        ]

    def _capacity_limits(self, fit: DayFit) -> Iterator[FlowLimit]:
        """Limits for the whole day, which keep each recurring bottleneck near its highest measured flow."""
        sections, highest = self._road.sections, np.concatenate(list(self._flows.values())).max(axis=0)
        for k in np.flatnonzero(highest > NEAR_CAPACITY * sections.head_lanes.sum(axis=1)).tolist():
            if self._recurring_queues(k):
                fitted = finite(fit.limits[:, k].sum(axis=1)).max(initial=0)
                flow, span = round(3600 * max(MARGIN * highest[k], fitted)), fit.heads.bounds[[0, -1]].tolist()
                yield FlowLimit(position_m=sections.head_positions[k], time_s=span, flow_veh_h=[flow])

    def _record(self, k: int, queues: list[tuple[DayFit, slice]], is_incident: bool) -> BottleneckRecord:
        measured, days = self._road.measured, sorted({fit.day for fit, _ in queues})
        firsts = [min(fit.heads.bounds[span.start] for fit, span in queues if fit.day == day) for day in days]
        return {
            "station": measured.stations[self._road.stations[k]],
            "position_m": float(self._road.sections.head_positions[k]),
            "first": clock_text(max(measured.times[0], sorted(firsts)[len(firsts) // 2])),
            "minutes": round(sum(self._duration(span) for _, span in queues) / len(days) / 60, 1),
            "flow_veh_h": round(3600 * np.concatenate([self._flows[fit.day][span, k] for fit, span in queues]).mean()),
            "is_beyond": k == len(self._road.stations) - 1,
            "is_incident": is_incident,
            "days": [measured.days[day] for day in days],
        }

    def _duration(self, span: slice) -> float:
        return (span.stop - span.start) * self._step

    def _lasts(self, span: slice) -> bool:
        """A head is active from one step before its queue."""
        return self._duration(span) - self._step >= LASTING
