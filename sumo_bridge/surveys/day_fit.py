"""Fitting the corridor to the measured speeds, by running the CTM again and again.

In each round, every day is run with feedback on its bottlenecks. The errors that remain then correct the feedback's
aim, the day's ramp flows, and the density of each station's queue. The round with the smallest error is kept.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sumo_bridge.choice.node import Array
from sumo_bridge.corridor.model import GP
from sumo_bridge.detectors.station_data import StationData, StationTraffic, filled, smoothed
from sumo_bridge.fitting.estimation import side_by_side
from sumo_bridge.fitting.scores import CONGESTED, finite_mean, overlap
from sumo_bridge.results.columns import ratio
from sumo_bridge.scenario.scenario import Scenario
from sumo_bridge.settings import Settings, load_settings
from sumo_bridge.surveys.diagrams import FEWEST_POINTS, QUEUED, StationDiagrams
from sumo_bridge.surveys.managed_lane import Friction, managed_lane_settings
from sumo_bridge.surveys.queue_feedback import (
    QueueFeedback,
    QueueHeads,
    RoadSections,
    as_flow_limits,
    at_times,
    relative_pace,
)
from sumo_bridge.surveys.replay import DetectorReplay, FittedChoice, ReplayedDay, demand_of, with_flows
from sumo_bridge.surveys.road import SMOOTHING, ImputedFlows, RampPlaces, StationSections, impute_flows, station_totals

# The share of its error that one round corrects in the stations' flows, in the vehicles stored between them, in the
# pace that the feedback aims for, and in the density of queues.
FLOW_GAIN, STORAGE_GAIN, AIM_GAIN, DENSITY_GAIN = 0.3, 0.4, 0.5, 0.3
MISCLASSIFIED = 0.3  # Added to the error in relative pace, where only the road or only the model is congested.
MOST_PACE_CORRECTED = 1.5
FLOW_WEIGHT = 3.0  # In a round's error, a flow error of 1% counts as much as 0.03 of overlap.
FLOW_TOLERANCE = 0.04  # To match a queue's speed, a station's flow may differ from its count by this share.
MOST_ADJUSTED = 0.15  # The flows that the ramps are imputed from stay within this share of the counts.
WAVE_SPEED = 5.0  # m/s. It only converts a speed error in a queue to a flow error.


class SurveyedRoad:
    """A surveyed corridor, with what is needed to impute and replay any measured day on it."""

    def __init__(self, scenario: Scenario, measured: StationData, free_flow_speeds: Array) -> None:
        """`free_flow_speeds` are those of the stations' GP lanes."""
        self.scenario, self.measured, self._demand = scenario, measured, demand_of(scenario)
        road = StationSections.between(measured)
        self.stations = road.stations
        self.sections = RoadSections.of(scenario.layout, road, measured, free_flow_speeds[road.stations])
        counted = [ramp for ramp in self._demand.spec.ramps if ramp.name in self._demand.counts.flows]
        self.ramps = RampPlaces.of(counted, measured.positions[road.stations])

    def impute(self, totals: StationTraffic) -> ImputedFlows:
        ramps, speed = self.ramps.by_gap(len(self.stations) - 1), float(np.median(self.sections.free_flow_speeds))
        return impute_flows(self.measured, self.stations, totals, speed, ramps)

    def replay(self, flows: ImputedFlows, eligible_share: float) -> DetectorReplay:
        demand = with_flows(self._demand, self.ramps, flows)
        return DetectorReplay.of(self.scenario, demand, self.measured, eligible_share)

    def relative_speeds(self, traffic: StationTraffic) -> Array:
        """The GP speeds as shares of the free-flow speed, as [interval, section]. An empty road counts as free."""
        speeds = traffic.speed[:, self.stations, GP] / self.sections.free_flow_speeds
        return filled(np.where(traffic.density[:, self.stations, GP] == 0, 1.0, speeds)) + np.isnan(speeds).all(axis=0)

    def measured_inputs(self, day: int) -> "DayInputs":
        observed = self.measured.counted.of(day)
        totals = station_totals(observed, self.stations)
        return DayInputs(
            totals, QueueHeads.of(self.relative_speeds(observed), self.measured, self.impute(totals).times[0])
        )


class DayInputs(NamedTuple):
    """What one day's run is given."""

    totals: StationTraffic  # The stations' flows and densities, from which the ramp flows are imputed.
    heads: QueueHeads


class RunConditions(NamedTuple):
    """What every day's run is given."""

    settings: Settings  # Without flow limits.
    choice: FittedChoice
    managed_factors: Array  # As in `StationDiagrams`.


class DayFit(NamedTuple):
    """One day's run: its flows and bottleneck capacities, and the traffic that they give."""

    road: SurveyedRoad
    day: int
    inputs: DayInputs
    flows: ImputedFlows
    replay: DetectorReplay
    limits: Array  # [step, section, group]
    simulated: StationTraffic

    @classmethod
    def run(cls, road: SurveyedRoad, day: int, inputs: DayInputs, conditions: RunConditions) -> "DayFit":
        flows = road.impute(inputs.totals)
        replay = road.replay(flows, conditions.choice.eligible_share)
        feedback = QueueFeedback(road.sections, inputs.heads, flows, conditions.managed_factors[road.stations])
        simulated = replay.run(conditions.settings, conditions.choice, feedback)
        return cls(road, day, inputs, flows, replay, feedback.limits, simulated)

    def replayed(self, settings: Settings) -> ReplayedDay:
        limits = as_flow_limits(self.limits, self.heads.bounds, self.road.sections)
        return ReplayedDay(self.replay, settings, self.observed).with_only_limits(limits)

    @property
    def observed(self) -> StationTraffic:
        return self.road.measured.counted.of(self.day)

    @property
    def heads(self) -> QueueHeads:
        return self.inputs.heads

    def corrected_inputs(self) -> DayInputs:
        road, heads = self.road, self.heads
        measured, simulated = (road.relative_speeds(own) for own in (self.observed, self.simulated))
        too_fast = relative_pace(measured) - relative_pace(simulated)
        too_fast += MISCLASSIFIED * ((measured < CONGESTED).astype(float) - (simulated < CONGESTED))
        measured_paces = at_times(relative_pace(measured), road.measured, heads.bounds[1:])
        paces = heads.paces + AIM_GAIN * at_times(too_fast, road.measured, heads.middles)
        paces = np.clip(paces, measured_paces - MOST_PACE_CORRECTED, measured_paces + MOST_PACE_CORRECTED)
        totals = StationTraffic(self._corrected_flows(measured, simulated), self._corrected_densities(too_fast))
        return DayInputs(totals, heads._replace(paces=paces))

    def _corrected_flows(self, measured: Array, simulated: Array) -> Array:
        """Move each station's flow toward its count. In a queue, aim for the flow that gives the measured speed."""
        road, counted = self.road, station_totals(self.observed, self.road.stations).flow
        flow, density = station_totals(self.simulated, road.stations)
        speed, speed_error = (own * road.sections.free_flow_speeds for own in (simulated, measured - simulated))
        for_speed = _near(counted, flow + speed_error * density * WAVE_SPEED / (speed + WAVE_SPEED), FLOW_TOLERANCE)
        error = smoothed(
            np.where(simulated < QUEUED, for_speed, counted) - flow, round(SMOOTHING / road.measured.width)
        )
        return _near(counted, self.inputs.totals.flow + FLOW_GAIN * error, MOST_ADJUSTED)

    def _corrected_densities(self, too_fast: Array) -> Array:
        """Where the model is too fast, the ramps must store more vehicles."""
        road, (flow, density) = self.road, station_totals(self.observed, self.road.stations)
        at_free_flow, error = (
            flow / road.sections.free_flow_speeds,
            smoothed(too_fast, round(SMOOTHING / road.measured.width)),
        )
        most = MOST_PACE_CORRECTED * at_free_flow
        return np.clip(
            self.inputs.totals.density + STORAGE_GAIN * error * at_free_flow,
            np.maximum(0, density - most),
            density + most,
        )


def _near(counted: Array, flows: Array, share: float) -> Array:
    return np.clip(flows, (1 - share) * counted, (1 + share) * counted)


class RoadParameters(NamedTuple):
    """What all days share."""

    diagrams: StationDiagrams
    friction: Friction | None

    def settings(self, road: StationSections) -> dict[str, Any]:
        return {
            "diagram": self.diagrams.settings(),
            "managed_lane": managed_lane_settings(self.diagrams, self.friction, road),
            "macro": {"stretches": list(self.diagrams.stretches(road.stations, road.bounds))},
        }

    def corrected(self, fits: list[DayFit]) -> "RoadParameters":
        """Make each station's GP queue denser where the model's is too fast, and lighter where it is too slow."""
        measured = np.concatenate([fit.observed.speed[..., GP] for fit in fits])
        simulated = np.concatenate([fit.simulated.speed[..., GP] for fit in fits])
        both = np.maximum(measured, simulated) < QUEUED * self.diagrams.free_flow_speeds[:, GP]
        too_fast = ratio(*(np.where(both, own, 0).sum(axis=0) for own in (simulated, measured)))
        factors = np.where(both.sum(axis=0) >= FEWEST_POINTS, too_fast, 1.0) ** DENSITY_GAIN
        return self._replace(diagrams=self.diagrams.with_denser_queues(factors))


class FitRound(NamedTuple):
    parameters: RoadParameters
    conditions: RunConditions
    fits: list[DayFit]

    @classmethod
    def run(
        cls, road: SurveyedRoad, parameters: RoadParameters, choice: FittedChoice, inputs: dict[int, DayInputs]
    ) -> "FitRound":
        settings = load_settings(road.scenario.settings, parameters.settings(StationSections.between(road.measured)))
        conditions = RunConditions(settings, choice, parameters.diagrams.managed_factors)
        return cls(
            parameters, conditions, side_by_side(lambda day: DayFit.run(road, day, inputs[day], conditions), inputs)
        )

    def and_next(self, count: int) -> Iterator["FitRound"]:
        """This round, and `count` rounds of corrections."""
        yield (last := self)
        for _ in range(count):
            inputs = {fit.day: fit.corrected_inputs() for fit in last.fits}
            yield (
                last := FitRound.run(
                    last.fits[0].road, last.parameters.corrected(last.fits), last.conditions.choice, inputs
                )
            )

    def error(self) -> float:
        measured = np.concatenate([fit.road.relative_speeds(fit.observed) for fit in self.fits])
        simulated = np.concatenate([fit.road.relative_speeds(fit.simulated) for fit in self.fits])
        flow_errors = [abs(fit.simulated.flow.sum(axis=2) - fit.observed.flow.sum(axis=2)) for fit in self.fits]
        flow_error = finite_mean(flow_errors) / finite_mean([fit.observed.flow.sum(axis=2) for fit in self.fits])
        return FLOW_WEIGHT * flow_error - np.nan_to_num(overlap(measured < CONGESTED, simulated < CONGESTED), nan=1.0)
