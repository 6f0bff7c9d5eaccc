"""Each measured day of a survey, ready to run in the CTM."""

from dataclasses import replace
from functools import cache, cached_property

from sumo_bridge.choice.models import parse_model
from sumo_bridge.choice.node import Array
from sumo_bridge.detectors.station_data import StationData
from sumo_bridge.policy.rules import Policy
from sumo_bridge.results.reader import Survey
from sumo_bridge.scenario.days import day_settings, spread_out
from sumo_bridge.scenario.scenario import Scenario
from sumo_bridge.scenario.spec import days_of
from sumo_bridge.settings import FlowLimit, load_settings
from sumo_bridge.surveys.day_fit import DayFit, RunConditions, SurveyedRoad
from sumo_bridge.surveys.diagrams import fit_diagrams, fitted_lanes
from sumo_bridge.surveys.replay import DetectorReplay, FittedChoice, ReplayedDay, demand_of
from sumo_bridge.surveys.survey import MODEL, incidents_file

HELD_OUT_ROUNDS = 3


class SurveyDays:
    """A fitted day has its own demand, bottlenecks and incidents.

    A held-out day is fitted here, to its total counts and GP speeds, with the survey's diagrams and friction. So only
    its managed lane is predicted. An earlier release's survey has one mean day.
    """

    def __init__(self, scenario: Scenario, survey: Survey, measured: StationData, free_flow_speeds: Array) -> None:
        self._scenario, self._survey, self._measured, self._free_flow_speeds = (
            scenario,
            survey,
            measured,
            free_flow_speeds,
        )
        self._demand = demand_of(scenario)
        self.choice = FittedChoice(parse_model(MODEL), self._demand.spec.demand.eligible_share)
        name = survey.meta.get("representative_day")
        self.representative = measured.days.index(name) if name else None
        stored = {name, *days_of(self._demand.source, self._demand.spec)}
        self.fitted = [k for k in measured.fitted_days if measured.days[k] in stored]
        if self.representative is not None:
            self.fitted = spread_out(self.fitted, self.representative)
        self.replayed = cache(self._replayed)

    @property
    def with_incidents(self) -> Scenario:
        """The scenario, with the incidents of its own day."""
        file = incidents_file(self._survey.path, None)
        return replace(
            self._scenario, settings=load_settings(self._scenario.settings, file if file.is_file() else None)
        )

    def with_total_limits(self, days: list[int]) -> list[ReplayedDay]:
        """These days, or without any the corridor's own, with flow limits for all lanes together."""
        return list(map(self._with_total_limits, days)) or [self._with_total_limits(self.representative)]

    def _with_total_limits(self, day: int | None) -> ReplayedDay:
        if self.representative in (day, None):
            limits = [FlowLimit(**limit) for limit in self._survey.meta["total_limits"]]
            return self.replayed(self.representative).with_only_limits(limits)
        return self.replayed(day).with_only_limits(self.replayed(day).total_limits(self.choice))

    def _replayed(self, day: int | None) -> ReplayedDay:
        scenario, measured, share = self._scenario, self._measured, self.choice.eligible_share
        if day is None or day == self.representative:
            observed = measured.fitted if day is None else measured.counted.of(day)
            replay = DetectorReplay.of(scenario, self._demand, measured, share)
            return ReplayedDay(replay, self.with_incidents.settings, observed)
        if day not in self.fitted:
            return self._held_out(day)
        name, incidents = measured.days[day], incidents_file(self._survey.path, measured.days[day])
        limits = *day_settings(self._demand.source, self._demand.spec, name), incidents if incidents.is_file() else None
        replay = DetectorReplay.of(scenario, demand_of(scenario, name), measured, share)
        return ReplayedDay(replay, load_settings(scenario.settings, *limits), measured.counted.of(day))

    @cached_property
    def _for_held_out(self) -> tuple[SurveyedRoad, RunConditions]:
        measured, settings = self._measured, load_settings(self._scenario.settings, {"flow_limits": []})
        road = SurveyedRoad(self._scenario, measured, self._free_flow_speeds)
        diagrams = fit_diagrams(fitted_lanes(measured, measured.for_fitting(Policy(settings))), measured.width)
        return road, RunConditions(settings, self.choice, diagrams.managed_factors)

    def _held_out(self, day: int) -> ReplayedDay:
        road, conditions = self._for_held_out
        fit = DayFit.run(road, day, road.measured_inputs(day), conditions)
        for _ in range(HELD_OUT_ROUNDS):
            fit = DayFit.run(road, day, fit.corrected_inputs(), conditions)
        return fit.replayed(conditions.settings)
