"""The steps of a survey's fit, from checked detector data to each day's parameters and each choice model's.

It fits only what a design cannot change: the diagrams, each bottleneck's capacity per lane, the demand, and the
drivers' preferences. The queues are results.
"""

from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from sumo_bridge.common.clock import HOUR
from sumo_bridge.common.settings import Settings, load_settings
from sumo_bridge.detectors.checks import CheckedData
from sumo_bridge.detectors.days import distances_from_mean, fitted_days, lane_fitting_intervals
from sumo_bridge.fitting.estimation import side_by_side
from sumo_bridge.fitting.scores import overlap
from sumo_bridge.fitting.to_detectors.bottlenecks import Capacities, Queues
from sumo_bridge.fitting.to_detectors.day_fit import DayFit, DayParameters
from sumo_bridge.fitting.to_detectors.demand import Demand, flows_to_fit, flows_to_forecast
from sumo_bridge.fitting.to_detectors.diagrams import fit_diagrams
from sumo_bridge.fitting.to_detectors.friction import managed_lane_settings
from sumo_bridge.fitting.to_detectors.lane_choice import (
    DEFAULT_SHARE,
    MOST_DAYS,
    RoadFit,
    fit_choice,
    lane_errors,
    restricted_shares,
    traffic_of,
)
from sumo_bridge.fitting.to_detectors.ramps import find_ramps
from sumo_bridge.fitting.to_detectors.replay import Choice, Day, Replay
from sumo_bridge.fitting.to_detectors.road import CELL_LENGTH, SurveyedRoad
from sumo_bridge.lane_choice.models import Model
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.results.observations import Observations
from sumo_bridge.road.corridor.model import GP, GROUPS, Group, Layout, RampKind
from sumo_bridge.road.policy.rules import Policy
from sumo_bridge.simulation.scenario.days import spread_out

MOST_FITTED_DAYS = 20
# The priorities are high, because the measured vehicles did enter the road, and did leave the lane for their exits.
CTM_OPTIONS = {"ramp_priority": 10.0, "managed_priority": 10.0, "crossings_block": False}
MOST_SURPLUS = 0.1  # Of a forecast's demand, as a share of the flow at the last station.
SURPLUS_STEP = 0.005
Tables = dict[str, Any]  # Of a settings file.
DayInputs = tuple[Demand, Tables]


class MeasuredCorridor:
    """What the measurements show directly, before any run of the CTM."""

    def __init__(self, data: CheckedData, policy: Policy) -> None:
        fitted = fitted_days(data.measured)
        road = SurveyedRoad.of(data.measured, [ramp.position for ramp in data.ramps])
        ramps = find_ramps(road, data.ramps, fitted)
        is_gp = [group is GP for group in Group]  # The GP lanes' diagram is fitted to all hours.
        may_fit = lane_fitting_intervals(data.measured, policy)[:, None, None] | is_gp
        on_fitted_days = road.traffic.of(fitted)
        for_diagrams = on_fitted_days.only(may_fit)
        diagrams = fit_diagrams(for_diagrams)
        queues = Queues(road, diagrams.free_flow_speeds, fitted)
        self.road = road
        self.ramps = ramps
        self.diagrams = diagrams
        self.queues = queues
        self.managed_lane = managed_lane_settings(for_diagrams, diagrams, road.bounds)
        self.days = spread_out(fitted, _representative(fitted, on_fitted_days, queues))[:MOST_FITTED_DAYS]
        self.flows = {day: flows_to_fit(road, ramps, day, queues.is_queued[day]) for day in self.days}
        self.shares = restricted_shares(on_fitted_days, policy)

    def tables(self, layout: Layout | None = None) -> Tables:
        """The settings that all days share. The stretches need the `layout` of the corridor."""
        # Otherwise an on-ramp would have the capacity of its cell, which may be less than it was seen to carry.
        capacity = {"capacity_veh_h": round(HOUR * self.diagrams.lanes[GP].capacity)}
        entrances = [{"position_m": ramp.boundary} | capacity for ramp in self.ramps if ramp.kind is RampKind.ON]
        stretches = list(self.diagrams.stretches(layout, self.road)) if layout else []
        return {
            "corridor": {"separation": "line", "cell_length_m": CELL_LENGTH},
            "diagram": {name: lane.settings() for name, lane in zip(GROUPS, self.diagrams.lanes, strict=True)},
            "managed_lane": self.managed_lane,
            "macro": CTM_OPTIONS | {"entrances": entrances, "stretches": stretches},
        }

    def incidents(self, day: int) -> Tables:
        return _limit_tables(self.queues.incident_limits(day, self.flows[day].passing))


def _representative(days: list[int], traffic: Observations, queues: Queues) -> int:
    """The day that is nearest to the mean, among those that no incident spoils if there are any."""
    ranks = [
        (queues.hides_demand(day), queues.is_incident[day].any(), distance, day)
        for day, distance in zip(days, distances_from_mean(traffic), strict=True)
    ]
    *_, best = min(ranks)
    return best


class CorridorFit:
    """Runs the CTM to fit the days of a measured corridor under one choice model, and then other models to those."""

    def __init__(self, corridor: MeasuredCorridor, replay: Replay, settings: Settings, model: Model) -> None:
        self._corridor = corridor
        self._replay = replay
        self._settings = settings
        self._parameters = {
            day: DayParameters(flows.demand, corridor.queues.capacities(day)) for day, flows in corridor.flows.items()
        }
        self.choice = Choice(model, DEFAULT_SHARE)
        if corridor.shares:
            self.choice = fit_choice(replay, self._days()[:MOST_DAYS], model, {}, corridor.shares, lane_errors)
        self._parameters = dict(zip(corridor.days, side_by_side(self._fit_day, corridor.days), strict=True))
        unseen = [np.sum(flows.unseen) for flows in corridor.flows.values()]
        self._road_fit = RoadFit(replay, self._days(), self.choice.eligible_share, unseen)
        self.models = {model.name: self._road_fit.scored(self.choice)}

    def add_model(self, model: Model) -> None:
        self.models[model.name] = self._road_fit.fitted(model, self._corridor.shares)

    def inputs(self, day: int, parameters: DayParameters | None = None) -> DayInputs:
        """A fitted day's demand, capacities and road beyond. Its incidents are not among them."""
        demand, capacities = parameters or self._parameters[day]
        return demand, self._tables(day, capacities, self._corridor.flows[day].passing[:, -1])

    def forecasts(self, days: list[int]) -> list[DayInputs]:
        """The inputs of held-out days: their own entering flows and road beyond, and the usual capacities.

        If a queue from beyond covers the whole road, even the first station counts only what that lets pass. The
        demand is higher by a surplus, which is fitted here so that the fitted days get their queues.
        The usual capacities are the medians of the fitted days.
        """
        corridor = self._corridor
        queues = corridor.queues

        def mismatch(surplus: float) -> float:
            fitted = [self._day(day, *self._forecast(day, surplus)) for day in corridor.days]
            simulated = traffic_of(self._replay.run_days(fitted, self.choice))
            return 1 - overlap(queues.queued_in(simulated), queues.is_queued[corridor.days])

        surplus = 0.0
        if days and queues.has_queue_from_beyond:
            surplus = minimize_scalar(mismatch, bounds=(0, MOST_SURPLUS), options={"xatol": SURPLUS_STEP}).x
        return [self._forecast(day, surplus) for day in days]

    def _forecast(self, day: int, surplus: float) -> DayInputs:
        corridor = self._corridor
        demand, passing, _ = flows_to_forecast(corridor.road, corridor.ramps, day, corridor.diagrams.free_flow_speeds)
        discharges, drops = zip(*(capacities for _, capacities in self._parameters.values()), strict=True)
        usual = Capacities(np.median(discharges, axis=0), np.median(drops, axis=0))
        outflow = passing[:, -1]
        outflow[corridor.queues.is_active[day, :, -1]] *= 1 - surplus  # While the road beyond holds traffic back.
        return demand, self._tables(day, usual, outflow)

    def _tables(self, day: int, capacities: Capacities, outflow: Array) -> Tables:
        queues = self._corridor.queues
        bottlenecks = {"macro": {"bottlenecks": queues.bottleneck_entries(capacities)}}
        return bottlenecks | _limit_tables(queues.boundary_limits(day, outflow))

    def _day(self, day: int, demand: Demand, tables: Tables) -> Day:
        settings = load_settings(self._settings, tables, self._corridor.incidents(day))
        return Day(demand, settings, self._corridor.road.traffic.of([day]))

    def _days(self) -> list[Day]:
        return [self._day(day, *self.inputs(day)) for day in self._corridor.days]

    def _fit_day(self, day: int) -> DayParameters:
        corridor = self._corridor
        fit = DayFit(corridor.road, corridor.ramps, corridor.queues, day, corridor.flows[day])
        return fit.solve(lambda trial: self._replay.run(self._day(day, *self.inputs(day, trial)), self.choice))


def _limit_tables(flow_limits: list[dict[str, Any]]) -> Tables:
    """Without limits it sets nothing, since an empty list would clear those of other files."""
    return {"corridor": {"flow_limits": flow_limits}} if flow_limits else {}
