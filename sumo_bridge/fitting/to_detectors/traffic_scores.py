"""Judging simulated traffic against detector data, and the table that shows both."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from sumo_bridge.common.clock import HOUR
from sumo_bridge.common.modes import Simulator
from sumo_bridge.common.records import Scores
from sumo_bridge.common.settings import Thresholds
from sumo_bridge.fitting.runs import queue_speeds
from sumo_bridge.fitting.scores import SLOW_GP, TRAFFIC_COLUMNS, Scoring, vehicle_hours
from sumo_bridge.fitting.to_detectors.replay import station_cells
from sumo_bridge.fitting.to_detectors.stored_days import StoredDays
from sumo_bridge.results.observations import Observations, stacked
from sumo_bridge.results.study_period import StudyPeriod
from sumo_bridge.results.thresholds import VEHICLE_HOURS_ERRORS, judged
from sumo_bridge.road.corridor.model import GP
from sumo_bridge.simulation.scenario.scenario import Scenario

FLOW_INTERVALS = {Simulator.MACRO: 900.0, Simulator.SUMO: HOUR}  # s
RARE = 0.02  # If fewer than this share of the station-intervals are congested, the queue overlap is not judged.


class FieldScore(NamedTuple):
    scoring: Scoring
    simulator: Simulator
    thresholds: Thresholds
    period: StudyPeriod

    def of(self, simulated: Observations, observed: Observations, for_lane: Observations | None = None) -> Scores:
        """The scores, and the verdict. `for_lane` is another simulation, on which the managed lane is scored."""
        simulated = simulated.during(self.period)
        observed = observed.during(self.period)
        scores: Scores = self.scoring.scores(simulated, observed)
        if for_lane:
            of_lane = self.scoring.scores(for_lane.during(self.period), observed)
            scores |= {key: value for key, value in of_lane.items() if "managed" in key}
        is_known = np.isfinite(observed.vehicles)
        hours = {}
        congested = {}
        for side, traffic in (("measured", observed), ("simulated", simulated)):
            hours[side] = vehicle_hours(traffic, observed)
            congested[side] = (self.scoring.is_congested(traffic) & is_known).sum() / is_known.sum()
        scores |= {"vehicle_hours": hours, "congested_share": congested}
        slow_share = (observed.speed[..., GP] < SLOW_GP).sum() / is_known.sum()
        limits = self._limits(has_queue=max(congested.values()) > RARE, has_slow_traffic=slow_share > RARE)
        checks = judged(scores, limits)
        return scores | {"thresholds": limits, "checks": checks, "passed": all(checks.values())}

    def _limits(self, has_queue: bool, has_slow_traffic: bool) -> dict[str, float]:
        given = self.thresholds
        limits = {
            "geh_share": given.geh_share,
            "vehicle_hours_error": given.vehicle_hours_error or VEHICLE_HOURS_ERRORS[self.simulator],
        }
        if has_queue:  # SUMO's queues have one density, and cannot match that of each station.
            is_sumo = self.simulator is Simulator.SUMO
            limits["queue_overlap"] = given.queue_overlap if is_sumo else given.field_queue_overlap
        if has_slow_traffic:
            limits["managed_speed_error_m_s"] = given.managed_speed_error_km_h / 3.6
        return limits


def field_score(scenario: Scenario, measured: Observations, simulator: Simulator) -> FieldScore:
    layout = scenario.layout
    settings = scenario.settings
    congested_below = queue_speeds(layout, settings)[station_cells(layout, measured), GP]
    scoring = Scoring(congested_below, settings.thresholds.geh, FLOW_INTERVALS[simulator])
    return FieldScore(scoring, simulator, settings.thresholds, StudyPeriod.of(settings))


def field_table(days: StoredDays, each_day: list[Observations], period: StudyPeriod) -> pd.DataFrame:
    """The table for field.csv. A day without a run of its own gets that of the corridor's own day."""
    measured = days.measured.during(period)
    names = [day.observed.replications[0] for day in days.fitted + days.held_out]
    runs = dict(zip(names, each_day, strict=True))
    simulated = stacked([runs.get(name, each_day[0]) for name in measured.replications]).during(period)
    return side_by_side_table(measured, simulated, held_out=names[len(days.fitted) :])


def side_by_side_table(measured: Observations, simulated: Observations, held_out: list[str]) -> pd.DataFrame:
    table = measured.table()
    table.insert(1, "held_out", table["day"].isin(held_out))
    sides = {"measured_": table, "simulated_": replace(simulated, replications=measured.replications).table()}
    return table.drop(columns=TRAFFIC_COLUMNS).join(
        [side[TRAFFIC_COLUMNS].add_prefix(name) for name, side in sides.items()]
    )
