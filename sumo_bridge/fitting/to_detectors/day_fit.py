"""Adjusting one day's capacities and demand, within the counts' error, until its queues hold the measured vehicles.

A queue is the small difference of large flows, so an error of 1% in a count can double it. Each round runs the CTM
once, and takes one step of damped least squares (Levenberg-Marquardt). The derivatives need no further runs, because
vehicles are conserved: a queue gains what enters, and loses what its bottleneck discharges.
"""

from collections.abc import Callable, Container
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from sumo_bridge.fitting.to_detectors.bottlenecks import Capacities, Queues
from sumo_bridge.fitting.to_detectors.demand import Demand, Reconciled
from sumo_bridge.fitting.to_detectors.ramps import COUNT_ERROR, SIGNIFICANT
from sumo_bridge.fitting.to_detectors.replay import ReplayedDay
from sumo_bridge.fitting.to_detectors.road import SurveyedRamp, SurveyedRoad
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.results.columns import or_else
from sumo_bridge.road.corridor.model import GP, RampKind

# The standard error of a bottleneck's capacity. It exceeds a count's, since the GP lanes must also carry what a choice
# model leaves out of the managed lane.
CAPACITY_ERROR = 0.04
QUEUE_ERROR = 0.15  # That of the vehicles on a station's section, which its loops see at one point only.
ADJUSTED_EVERY = 900.0  # s. Finer steps of demand would only follow the noise.
# Queues appear and merge in jumps, which the derivatives do not foresee. So the steps are damped, and shrink by round.
DAMPING = 3.0
SHRINKING = 0.93
MOST_ROUNDS = 18
NO_STATION = -1  # Stands for the head of the queue upstream, if there is none. It lies before the first station.
SETTLED = 0.02  # Standard errors. A smaller step ends the fit.


class DayParameters(NamedTuple):
    demand: Demand
    capacities: Capacities


class Residuals(NamedTuple):
    """For each queue and interval, its surplus of simulated vehicles, in standard errors."""

    values: Array
    slopes: Array  # [residual, unknown]


class DayFit:
    """The unknowns are in standard errors: each bottleneck's capacity, then the flows by quarter hour.

    Each flow belongs to a terminal: the mainline's entry, an on-ramp or an off-ramp.
    """

    def __init__(
        self, road: SurveyedRoad, ramps: list[SurveyedRamp], queues: Queues, day: int, flows: Reconciled
    ) -> None:
        self._queues = queues
        self._day = day
        self._flows = flows
        self._start = DayParameters(flows.demand, queues.capacities(day))
        traffic = road.traffic
        self._interval = traffic.width
        self._vehicles = traffic.vehicles[day]
        self._variances = (QUEUE_ERROR * (road.complete.vehicles[day] + 1)) ** 2
        self._capacity_unknown = {station: k for k, station in enumerate(queues.bottlenecks)}
        self._station_after = np.array([0, *(road.gap_of(ramp) + 1 for ramp in ramps)])  # By terminal.
        self._is_exit = np.array([False, *(ramp.kind is RampKind.OFF for ramp in ramps)])

        # The warm-up goes with the first interval. The arrays that follow are [period, terminal].
        demand = flows.demand
        self._staying = demand.staying
        count = len(traffic.times)
        intervals = np.arange(count - len(demand.entering), count).clip(0)
        quarter_hours = intervals // traffic.intervals_in(ADJUSTED_EVERY)
        terminals = len(self._station_after)
        self._flow_unknown = len(queues.bottlenecks) + terminals * quarter_hours[:, None] + np.arange(terminals)
        self._unknowns = self._flow_unknown.max() + 1
        mainline = flows.passing[intervals][:, self._station_after]
        self._arriving = (mainline / (1 - demand.leaving)).clip(1e-9)
        ramp_flows = demand.entering + demand.leaving * self._arriving
        is_estimated = [True, *(ramp.is_estimated for ramp in ramps)]
        # An estimate is the difference of two counts.
        standard_errors = COUNT_ERROR * np.where(is_estimated, np.sqrt(2) * mainline, ramp_flows)
        self._flow_errors = np.minimum(standard_errors, ramp_flows / SIGNIFICANT)  # So no flow becomes negative.

    def solve(self, run: Callable[[DayParameters], ReplayedDay]) -> DayParameters:
        """The parameters of the round with the least squared error.

        On a day without a queue, nothing is adjusted.
        """
        unknowns = np.zeros(self._unknowns)
        tried = []
        for number in range(MOST_ROUNDS):
            parameters = self._parameters(unknowns)
            residuals = self._residuals(run(parameters), parameters.capacities)
            squared_error = residuals.values @ residuals.values + unknowns @ unknowns
            tried.append((squared_error, parameters))
            step = SHRINKING**number * _damped_step(residuals, unknowns)
            if abs(step).max() < SETTLED:
                break
            unknowns = unknowns + step
        _, best = min(tried, key=itemgetter(0))
        return best

    def _parameters(self, unknowns: Array) -> DayParameters:
        demand, capacities = self._start
        added = self._flow_errors * unknowns[self._flow_unknown]
        entering = demand.entering + np.where(self._is_exit, 0, added)
        leaving = demand.leaving - np.where(self._is_exit, added / self._arriving, 0)
        discharge = capacities.discharge * (1 + CAPACITY_ERROR * unknowns[: len(capacities.drops), None])
        adjusted = Demand(demand.bounds, entering.clip(0), leaving.clip(0))
        return DayParameters(adjusted, capacities._replace(discharge=discharge))

    def _residuals(self, run: ReplayedDay, capacities: Capacities) -> Residuals:
        """Compare the vehicles in each queue of the run with the measured ones, interval by interval.

        A queue's derivatives add up over time, since it keeps what it has gained. If queues merge, so do they.
        """
        queues = self._queues
        day = self._day
        measured = queues.is_queued[day]
        simulated = queues.queued_in(run.traffic)[0]
        surplus = or_else(run.traffic.vehicles[0] - self._vehicles) + run.waiting
        surplus[:, 0] -= self._flows.unseen  # The real queue before the first station, which no loop counted.
        model_lacks_queue = queues.is_active[day] & ~simulated
        unused = np.where(model_lacks_queue, self._unused_capacity(run, capacities), 0.0)
        values = []
        slopes = []
        # By the station at its head, a queue's derivatives. A last column has the capacity that the model has left
        # unused, until it has that queue too.
        before = np.zeros((measured.shape[1], self._unknowns + 1))
        for interval in range(len(measured)):
            after = np.zeros_like(before)
            upstream_head = NO_STATION
            for tail, head in _queue_spans(measured[interval], simulated[interval], self._capacity_unknown):
                growth = self._growth(interval, upstream_head, tail, head, unused[interval, head])
                gained = before[upstream_head + 1 : head + 1].sum(axis=0) + growth
                if simulated[interval, head]:
                    gained[-1] = 0.0
                in_queue = interval, slice(tail, head + 1)
                standard_error = np.sqrt(self._variances[in_queue].sum())
                values.append((surplus[in_queue].sum() - gained[-1]) / standard_error)
                mid_interval = gained - growth / 2  # A measurement is the mean over its interval.
                slopes.append(mid_interval[:-1] / standard_error)
                after[head] = gained
                upstream_head = head
            before = after
        return Residuals(np.array(values), np.reshape(slopes, (-1, self._unknowns)))

    def _unused_capacity(self, run: ReplayedDay, capacities: Capacities) -> Array:
        """[interval, station]. Where only the road has a queue, the model must use this up before it gets one."""
        stations = self._queues.bottlenecks
        capacity = capacities.discharge[:, GP] * self._queues.lanes[stations, GP]
        unused = np.zeros(run.waiting.shape)
        unused[:, stations] = (capacity - run.traffic.flow[0][:, stations + 1, GP]).clip(0)
        return unused

    def _growth(self, interval: int, upstream_head: int, tail: int, head: int, unused: float) -> Array:
        """The vehicles that a queue gains in one interval, for each unknown and for the unused capacity.

        A queue also holds those who will exit before its head. So a vehicle that joins it near the head, or that its
        bottleneck holds back, adds more than one at the tail.
        """
        period = interval - len(self._vehicles)  # Counted from the end, as the demand begins with a warm-up.
        staying = self._staying[period]

        def staying_at(station: int) -> float:
            return staying[np.searchsorted(self._station_after, station, "right") - 1]

        growth = np.zeros(self._unknowns + 1)
        feeds = self._station_after <= head + 1
        if upstream_head != NO_STATION:
            feeds &= self._station_after > upstream_head + 1
        growth[self._flow_unknown[period, feeds]] = (self._flow_errors[period] / staying)[feeds]
        # The bottleneck upstream feeds the queue, and the one at its head drains it.
        for station, sign in ((upstream_head, 1), (head, -1)):
            if station in self._capacity_unknown:
                flow = CAPACITY_ERROR * self._flows.passing[interval, station + 1]
                growth[self._capacity_unknown[station]] = sign * flow / staying_at(station + 1)
        growth[-1] = unused / staying_at(head + 1)
        return growth * staying_at(tail) * self._interval


def _damped_step(residuals: Residuals, unknowns: Array) -> Array:
    """The change of the unknowns that leaves the least squared error, if the residuals are linear in them."""
    step = np.zeros_like(unknowns)
    matters = residuals.slopes.any(axis=0)
    count = matters.sum()
    if count:
        matrix = np.vstack([residuals.slopes[:, matters], DAMPING * np.eye(count)])
        wanted = np.append(-residuals.values, np.zeros(count))
        room = -SIGNIFICANT - unknowns[matters], SIGNIFICANT - unknowns[matters]
        step[matters] = lsq_linear(matrix, wanted, room, "bvls").x
    return step


def _queue_spans(measured: Array, simulated: Array, bottlenecks: Container[int]) -> list[tuple[int, int]]:
    """The tail and the head of each queue that the road or the model has, as stations.

    A queue ends at a bottleneck, unless a later queue reaches back through it in both.
    """
    queued = np.flatnonzero(measured | simulated).tolist()
    in_both = np.append(measured & simulated, False)
    spans = []
    tail = None
    for station in queued:
        if tail is None:
            tail = station
        if station == queued[-1] or (station in bottlenecks and not in_both[station + 1]):
            spans.append((tail, station))
            tail = None
    return spans
