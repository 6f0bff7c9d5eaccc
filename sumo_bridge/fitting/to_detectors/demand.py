"""A day's demand, from the conservation of vehicles. Only the totals over both lane groups are used.

A count inside a queue is what the bottleneck let pass. The demand is that count, plus the growth of the queue.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.interpolate import CubicHermiteSpline

from sumo_bridge.common.clock import DAY, HOUR, MINUTE, clock_text
from sumo_bridge.fitting.to_detectors.road import SurveyedRamp, SurveyedRoad
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.results.columns import or_else, ratio
from sumo_bridge.results.observations import filled, smoothed, spans_of
from sumo_bridge.road.corridor.model import RampKind
from sumo_bridge.simulation.scenario.counts import MAINLINE

SMOOTHING = 900.0  # s. Over shorter times, differences between stations are mostly noise.
MOST_ON_A_RAMP = 1800 / HOUR  # veh/s. A ramp of the corridor has one lane.
MOST_LEAVING = 0.6  # The largest share of the traffic that an off-ramp takes.
LONGEST_UNSEEN = 1.5 * HOUR  # If a queue covers the first station for longer, its ends say little about its middle.
WARM_UP = 1.5  # In multiples of the time that the first vehicles need for the whole road.
SLOWEST = 2.0  # m/s


class Demand(NamedTuple):
    """Arrays [period, access]. Access 0 is the start of the road, and the ramps follow in driving order.

    As in a counts file, an off-ramp's share applies to the vehicles that enter the road in the period.
    """

    bounds: Array  # s, of the periods.
    entering: Array  # veh/s
    leaving: Array  # The share of the passing traffic.

    @property
    def staying(self) -> Array:
        """The share of the vehicles from the start of the road that are still on it after each access."""
        return np.cumprod(1 - self.leaving, axis=1)

    def counts(self, ramps: list[SurveyedRamp]) -> pd.DataFrame:
        """The table of a counts file."""
        staying = self.staying
        driving_on = staying * np.cumsum(self.entering / staying, axis=1)  # The mainline flow after each access.
        arriving = np.roll(driving_on, 1, axis=1)
        flows = self.entering + self.leaving * arriving
        titles = [f"{name} (veh/h)" for name in (MAINLINE, *(ramp.name for ramp in ramps))]
        bounds = self.bounds
        columns = ["begin_s", "end_s"]
        if bounds[-1] <= DAY and not (bounds % 1).any():
            bounds = np.array([clock_text(time % DAY) for time in bounds])
            columns = ["Start", "End"]
        times = pd.DataFrame(pairwise(bounds), columns=columns)
        return times.join(pd.DataFrame((HOUR * flows).round().astype(int), columns=titles))


class Reconciled(NamedTuple):
    """A day's flows, made to agree with each other."""

    demand: Demand  # It begins with a warm-up, which fills the road before the first measured interval.
    passing: Array  # [interval, station], in veh/s
    unseen: Array | float = 0.0  # By interval, the vehicles that queue before the first station.


def flows_to_fit(road: SurveyedRoad, ramps: list[SurveyedRamp], day: int, is_queued: Array) -> Reconciled:
    """The flows of a fitted day. `is_queued` is [interval, station]."""
    unseen = _unseen_queue(road, day, is_queued[:, 0])
    growth = measured_growth(road, day) + np.gradient(unseen, road.traffic.width)[:, None]
    return _reconcile(road, ramps, day, growth, _paces(road, day))._replace(unseen=unseen)


def flows_to_forecast(road: SurveyedRoad, ramps: list[SurveyedRamp], day: int, free_flow_speeds: Array) -> Reconciled:
    """The entering flows of a day from its counts alone, so that no measured queue goes into them.

    Between two stations with no ramp to estimate, what the second has not yet counted is stored on the road.
    """
    flows = unexplained_flows(road, ramps, day)
    upstream = flows[:, :-1]
    downstream = flows[:, 1:]
    # Over the day, both stations saw the same vehicles. So the ratio of their totals is a bias of the counts.
    correction = or_else(ratio(upstream.sum(axis=0), downstream.sum(axis=0)), 1.0)
    by_gap = upstream - downstream * correction
    by_gap[:, [road.gap_of(ramp) for ramp in ramps if ramp.is_estimated]] = 0.0
    growth = np.cumsum(np.pad(by_gap, [(0, 0), (1, 0)]), axis=1)
    return _reconcile(road, ramps, day, growth, np.broadcast_to(1 / free_flow_speeds, flows.shape))


def unexplained_flows(road: SurveyedRoad, ramps: list[SurveyedRamp], day: int) -> Array:
    """[interval, station]: each station's count, less the net flow of the counted ramps before it."""
    flows = road.complete.total_flow[day]
    for ramp in ramps:
        flows[:, road.gap_of(ramp) + 1 :] -= ramp.sign * ramp.counted[day][:, None]
    return flows


def measured_growth(road: SurveyedRoad, day: int) -> Array:
    """[interval, station]: how fast the number of vehicles before the station grows, in veh/s."""
    return np.gradient(_stored(road, day), road.traffic.width, axis=0)


def _stored(road: SurveyedRoad, day: int) -> Array:
    """[interval, station]: the vehicles between the start of the road and the station."""
    density = road.complete.density[day].sum(axis=-1)
    upstream = np.column_stack([density[:, 0], density[:, :-1]])
    return np.cumsum((upstream + density) / 2 * np.diff(road.traffic.places.positions, prepend=0), axis=1)


def _paces(road: SurveyedRoad, day: int) -> Array:
    """[interval, station], in s/m"""
    traffic = road.complete
    return filled(ratio(traffic.density[day].sum(axis=-1), traffic.total_flow[day])).clip(max=1 / SLOWEST)


def _unseen_queue(road: SurveyedRoad, day: int, covers_first_station: Array) -> Array:
    """By interval, the vehicles that queue before the first station.

    A queue is still growing as it passes that station, and is shrinking as it comes back. The unseen part is the smooth
    curve that has those two slopes at its ends.
    """
    stored = _stored(road, day)[:, -1]
    unseen = np.zeros(len(stored))
    reach = road.traffic.intervals_in(SMOOTHING)
    for span in spans_of(covers_first_station):
        first = span.start
        last = span.stop - 1
        earlier = max(0, first - reach)
        later = min(len(stored) - 1, last + reach)
        if earlier < first < last < later and (last - first) * road.traffic.width <= LONGEST_UNSEEN:
            growing = (stored[first] - stored[earlier]) / (first - earlier)
            shrinking = (stored[later] - stored[last]) / (later - last)
            unseen[span] = CubicHermiteSpline([first, last], [0, 0], [growing, shrinking])(range(first, last + 1))
    return unseen.clip(0)


def _reconcile(road: SurveyedRoad, ramps: list[SurveyedRamp], day: int, growth: Array, paces: Array) -> Reconciled:
    """Give the estimated ramps the differences between links. A link is the stations between two such ramps.

    A difference that is too large for a ramp, or has the wrong sign for it, moves on to the next one.
    """
    traffic = road.traffic
    times = traffic.times
    # By station: what must have entered the road for its count, if no estimated ramp lay before it.
    entered = unexplained_flows(road, ramps, day) + growth
    link_starts = sorted({road.gap_of(ramp) + 1 for ramp in ramps if ramp.is_estimated})
    differences = smoothed(entered - entered[:, :1], traffic.intervals_in(SMOOTHING))
    first_link, *links = (entered[:, 0] + link.mean(axis=1) for link in np.split(differences, link_starts, axis=1))

    entering, leaving = np.zeros((2, len(times), 1 + len(ramps)))
    explained = first_link.clip(0)  # What the start of the road and the estimated ramps so far account for.
    entering[:, 0] = explained
    passing = explained[:, None] - growth
    # How long ago the passing vehicles entered the road.
    mean_age = np.zeros(len(times))
    position = 0
    for access, ramp in enumerate(ramps, 1):
        after = road.gap_of(ramp) + 1
        flow = ramp.counted[day]
        if ramp.is_estimated:
            missing = ramp.sign * (links[link_starts.index(after)] - explained)
            estimated = missing.clip(0, (MOST_ON_A_RAMP - flow).clip(0))
            explained = explained + ramp.sign * estimated
            flow = flow + estimated
        mean_age += paces @ np.diff(road.bounds.clip(position, ramp.boundary))
        position = ramp.boundary
        mainline = passing[:, after]
        if ramp.kind is RampKind.ON:
            entering[:, access] = flow
            mean_age *= or_else(ratio(mainline, mainline + flow)).clip(0, 1)  # The ramp's vehicles have the age 0.
        else:
            shares = or_else(ratio(flow, mainline)).clip(0, MOST_LEAVING)
            leaving[:, access] = np.interp(times + mean_age, times, shares)
        passing[:, after:] += ramp.sign * flow[:, None]
    demand = Demand(np.append(times, times[-1] + traffic.width), entering, leaving)
    crossing_time = paces[0] @ np.diff(road.bounds)
    return Reconciled(_with_warm_up(demand, crossing_time), passing.clip(0))


def _with_warm_up(demand: Demand, crossing_time: float) -> Demand:
    """Repeat the first period before the measurements begin, unless they begin at midnight."""
    bounds, entering, leaving = demand
    begin = max(0, bounds[0] - MINUTE * np.ceil(WARM_UP * crossing_time / MINUTE))
    if begin == bounds[0]:
        return demand
    return Demand(np.append(begin, bounds), np.vstack([entering[0], entering]), np.vstack([leaving[0], leaving]))
