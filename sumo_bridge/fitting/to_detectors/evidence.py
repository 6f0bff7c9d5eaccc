"""Puts the measured road beside the first design of a study on a surveyed road."""

from pathlib import Path

import numpy as np

from sumo_bridge.common.modes import Simulator
from sumo_bridge.common.records import FieldEvidence, Status
from sumo_bridge.detectors.days import fitted_days
from sumo_bridge.fitting.runs import read_series
from sumo_bridge.fitting.to_detectors.replay import at_stations
from sumo_bridge.fitting.to_detectors.stored_days import measurements_of
from sumo_bridge.fitting.to_detectors.traffic_scores import field_score, side_by_side_table
from sumo_bridge.results.observations import Observations
from sumo_bridge.results.reader import Study, Survey
from sumo_bridge.results.study_period import StudyPeriod
from sumo_bridge.results.tables import write_table
from sumo_bridge.road.corridor.model import MANAGED
from sumo_bridge.simulation.scenario.scenario import Scenario
from sumo_bridge.studies.compare.store import amended


def add_evidence(study: Study, road: Scenario, survey: Survey) -> Study:
    """For the study's first run that has the measured demand and a model with a vote, on the day that it ran."""
    runs = study.runs
    has_vote = ~runs["model"].isin(study.meta["misfits"])
    has_measured_demand = runs.get("demand_scale", 1) == 1
    preferred = (runs[has_vote & has_measured_demand], runs[has_vote], runs)
    row = next(rows for rows in preferred if not rows.empty).iloc[0]
    if row["status"] != Status.COMPLETE:
        return study
    run = study.run(row["run"])
    if run.meta["layout"]["corridors"] != study.meta["layout"]["corridors"]:  # A sweep has changed the road.
        return study
    series = read_series(run, road.layout)
    day = row.get("day") or road.settings.demand.day or survey.meta.get("representative_day")
    period = StudyPeriod.of(road.settings)
    period = StudyPeriod(max(period.begin, series.times[0]), min(period.end, series.end))
    measured = _on_day(measurements_of(survey), day).during(period)
    if not np.isfinite(measured.vehicles).any():
        return study
    simulated = at_stations([series], road.layout, measured)
    scores = field_score(road, measured, Simulator(study.meta["simulator"])).of(simulated, measured)
    evidence: FieldEvidence = {
        "day": measured.replications[0],
        "model": row["model"],
        "run": row["run"],
        "vehicle_hours": scores["vehicle_hours"],
        "congested_share": scores["congested_share"],
        "managed_share": {"measured": _lane_share(measured, measured), "simulated": _lane_share(simulated, measured)},
    }
    write_table(Path(study, "field.csv"), side_by_side_table(measured, simulated, held_out=[]))
    return amended(study, {"field": evidence})


def _on_day(measured: Observations, day: str | None) -> Observations:
    """The oldest surveys run the mean of their fitted days."""
    if day in measured.replications:
        return measured.of([measured.replications.index(day)])
    days = fitted_days(measured)
    return measured.of(days).mean() if len(days) > 1 else measured.of(days)


def _lane_share(traffic: Observations, measured: Observations) -> float:
    """The managed lane's share of the flow, where both lane groups were measured."""
    flow = traffic.flow[np.isfinite(measured.total_flow)]
    return float(flow[:, MANAGED].sum() / flow.sum())
