"""Where the ramps are: those that the stations file lists, and those that the counts need besides."""

from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from sumo_bridge.common.clock import HOUR
from sumo_bridge.detectors.ramps import ListedRamp
from sumo_bridge.fitting.to_detectors.demand import measured_growth, unexplained_flows
from sumo_bridge.fitting.to_detectors.road import SurveyedRamp, SurveyedRoad
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.results.observations import smoothed
from sumo_bridge.road.corridor.model import RampKind

COUNT_ERROR = 0.02  # The standard error of a working station's count, as a share of it.
SIGNIFICANT = 3.0  # Standard errors. A smaller difference is noise: it makes no ramp, and the fit may adjust it away.
# Hourly data hide when a queue grew. The error in one hour cancels that in the next, so they are averaged further.
AVERAGED_HOURS = 3
LONGEST_NAME = 80


def find_ramps(road: SurveyedRoad, listed: list[ListedRamp], days: list[int]) -> list[SurveyedRamp]:
    """The listed ramps, and those that the counts of these days need besides. They are in driving order.

    Vehicles are conserved. So if two neighbouring links count differently by more than noise, after allowing for the
    counted ramps and for queues that grow, a ramp lies between them. A gap can need one of each kind.
    """
    no_counts = np.zeros(road.traffic.flow.shape[:2])
    ramps = []
    for name, kind, position, flow in listed:
        boundary = road.boundaries_near(position, road.gap_at(position))[0]
        is_estimated = flow is None
        counted_flow = no_counts if flow is None else flow
        ramps.append(SurveyedRamp(name, kind, boundary, counted_flow, is_estimated))
    mean_day = np.mean([unexplained_flows(road, ramps, day) + measured_growth(road, day) for day in days], axis=0)
    hour = road.traffic.intervals_in(HOUR)
    peak_flows = smoothed(road.complete.total_flow[days].mean(axis=0), hour).max(axis=0)
    counts = _StationCounts(mean_day, COUNT_ERROR * peak_flows, hour)
    uncounted = {(road.gap_of(ramp), ramp.kind) for ramp in ramps if ramp.is_estimated}
    links = counts.links(gaps_with_ramps={gap for gap, _ in uncounted})
    for before, after in pairwise(links):
        gap = before[-1]
        steps = counts.steps(before, after)
        for kind, size in ((RampKind.ON, steps.max()), (RampKind.OFF, -steps.min())):
            if size > SIGNIFICANT and (gap, kind) not in uncounted:
                name = f"{kind} after {road.traffic.places.names[gap]}"
                taken = {ramp.boundary for ramp in ramps if ramp.kind is kind}
                nearest_first = road.boundaries_near(road.bounds[gap + 1], gap)
                boundary = min(nearest_first, key=taken.__contains__)  # The nearest free one, if there is one.
                ramps.append(SurveyedRamp(name, kind, boundary, no_counts, is_estimated=True))
    return [_joined(list(together)) for _, together in groupby(sorted(ramps, key=_place), key=_place)]


def _place(ramp: SurveyedRamp) -> tuple[int, bool]:
    return ramp.boundary, ramp.kind is RampKind.ON


def _joined(ramps: list[SurveyedRamp]) -> SurveyedRamp:
    """Ramps of one kind at one cell boundary are one ramp."""
    return ramps[0]._replace(
        name=" and ".join(ramp.name for ramp in ramps)[:LONGEST_NAME],
        counted=np.sum([ramp.counted for ramp in ramps], axis=0),
        is_estimated=any(ramp.is_estimated for ramp in ramps),
    )


class _StationCounts(NamedTuple):
    flows: Array  # [interval, station]
    errors: Array  # [station], the standard error of its flow.
    hour: int  # Intervals.

    def links(self, gaps_with_ramps: set[int]) -> list[list[int]]:
        """Divide the stations into links, whose stations agree within their errors. This is Ward's clustering."""
        links = [[station] for station in range(len(self.errors))]
        while len(links) > 1:
            steps = [
                np.inf if before[-1] in gaps_with_ramps else abs(self.steps(before, after)).max()
                for before, after in pairwise(links)
            ]
            k = int(np.argmin(steps))
            if steps[k] > SIGNIFICANT:
                break
            links[k : k + 2] = [links[k] + links[k + 1]]
        return links

    def steps(self, before: list[int], after: list[int]) -> Array:
        """By interval, how much more the stations `after` count than those `before`, in standard errors.

        It is the median over an hour, because the ends of a queue make short differences that are no ramp.
        """
        variance = sum(np.mean(self.errors[link] ** 2) / len(link) for link in (before, after))
        difference = self.flows[:, after].mean(axis=1) - self.flows[:, before].mean(axis=1)
        odd_width = self.hour | 1
        lasting = median_filter(difference, odd_width, mode="mirror")
        return smoothed(lasting, AVERAGED_HOURS // self.hour) / np.sqrt(variance)
