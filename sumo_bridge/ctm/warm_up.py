"""How long before a study period SUMO must start, so that it has the period's queues. The CTM finds that out."""

from dataclasses import replace
from typing import Any

import numpy as np

from sumo_bridge.common.settings import load_settings
from sumo_bridge.ctm.demand.inputs import load_sumo_inputs
from sumo_bridge.ctm.demand.loading import load_demand
from sumo_bridge.ctm.simulate import CtmRun, simulate
from sumo_bridge.lane_choice.models import parse_model
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.results.study_period import StudyPeriod
from sumo_bridge.simulation.scenario.scenario import Scenario

MORE_DEMAND = 1.1  # SUMO's queues may form earlier than the CTM's, so the CTM gets this multiple of the demand.
SETTLING_TIME = 900.0  # s for the drivers' lane choice and any price, after the road has filled.
DENSE = 1.05  # A cell has a queue above this multiple of its critical density.
FEW_WAITING = 20  # Vehicles at the entrances and meters. Fewer are random arrivals, and no queue.


def with_warm_up(scenario: Scenario, model: Any, seed: int) -> Scenario:
    """The scenario with the setting `warm_up_s`. An uncalibrated CTM cannot tell, so SUMO then runs from the start."""
    settings = scenario.settings
    period = StudyPeriod.of(settings)
    begins_early = period.begin > scenario.config.begin + SETTLING_TIME
    if not begins_early or settings.measures.warm_up_s is not None or settings.fit is None:
        return scenario
    loading = load_demand(scenario, load_sumo_inputs(scenario, [seed]))
    loading = replace(
        loading, arrivals=MORE_DEMAND * loading.arrivals, spreading=MORE_DEMAND * loading.spreading, end=period.begin
    )
    run = simulate(scenario.layout, loading, settings, parse_model(model, settings.logit_coefficients).fresh())
    warm_up = period.begin - _last_free_start(run)
    return scenario.with_settings(load_settings(settings, {"warm_up_s": warm_up}))


def _last_free_start(run: CtmRun) -> float:
    """The last time from which the road has no queue until it has filled and settled. Or else the run's start."""
    trips = run.loading.outside.values()
    outside = sum(trip.time for trip in trips) / sum(trip.count for trip in trips)
    filling = (run.road.length / run.road.free_flow_speed.max(axis=1)).sum() + 2 * outside
    needed = int(np.ceil((filling + SETTLING_TIME) / run.period))
    queued_so_far = np.append(0, np.cumsum(_has_queue(run)))
    free_starts = np.flatnonzero(queued_so_far[needed:] == queued_so_far[:-needed])
    return float(run.times[free_starts.max(initial=0)])


def _has_queue(run: CtmRun) -> Array:
    """For each period of the run."""
    is_dense = run.traffic.density > DENSE * run.road.critical_density
    return is_dense.any(axis=(1, 2)) | (run.log.backlog > FEW_WAITING)
