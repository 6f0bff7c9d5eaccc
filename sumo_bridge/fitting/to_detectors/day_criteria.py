"""The calibration criteria of FHWA's Traffic Analysis Toolbox, volume III (2019).

They judge a simulation of the representative day by how much the measured days differ from each other.
"""

import numpy as np

from sumo_bridge.common.clock import HOUR
from sumo_bridge.common.records import DayMeasure, Scores, SurveyRecord
from sumo_bridge.detectors.days import busy_intervals, distances_from_mean, fitted_days, travel_times
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.results.observations import Observations, filled
from sumo_bridge.road.corridor.model import GP, MANAGED

INTERVAL = 900.0  # s
MANAGED_SPEED = "managed_speed_error_m_s"
WIDE_BAND = 1.96  # Standard deviations around the representative day. The narrow band has one.
IN_WIDE_BAND = 0.95  # The shares of the intervals that must lie inside each.
IN_NARROW_BAND = 2 / 3
SYSTEMATIC_SHARE = 1 / 3  # The limit on the mean error, as a share of the limit on the mean absolute error.


def criteria(days: Array, representative: int, simulated: Array) -> Scores:
    """The four criteria for one measure. `days` is [day, interval]. Its critical intervals are its two highest.

    With under 20 points, one may lie outside the wide band.
    """
    observed = days[representative]
    deviation = days.std(axis=0)
    error = simulated - observed
    distance = abs(error)
    outliers = (distance > WIDE_BAND * deviation).sum()
    is_inside = distance <= deviation
    in_narrow_band = is_inside.mean()
    absolute_error = distance.mean()
    mean_error = error.mean()
    highest = observed.argmax()
    is_apart = abs(np.arange(len(observed)) - highest) > 1  # The second highest must not be next to the highest.
    second = np.where(is_apart, observed, -np.inf).argmax()
    usual_difference = abs(np.delete(days, representative, axis=0) - observed).mean()
    in_wide_band = 1 - outliers / len(error)
    return {
        "in_wide_band": in_wide_band,
        "in_narrow_band": in_narrow_band,
        "absolute_error": absolute_error,
        "mean_error": mean_error,
        "usual_difference": usual_difference,
        "checks": {
            "outliers": outliers <= 1 or in_wide_band >= IN_WIDE_BAND,
            "inliers": in_narrow_band >= IN_NARROW_BAND and is_inside[highest] and is_inside[second],
            "absolute_error": absolute_error <= usual_difference,
            "mean_error": abs(mean_error) <= SYSTEMATIC_SHARE * usual_difference,
        },
    }


def judged_by_days(field: Scores, survey: SurveyRecord, measured: Observations, simulated: Observations) -> Scores:
    """FHWA's criteria. They replace the fixed thresholds, except that for the managed lane's speed."""
    recurring = [queue for queue in survey["bottlenecks"] if not queue.get("is_incident")]
    main = max(recurring, key=lambda queue: queue["minutes"] * len(queue.get("days", [""])), default=None)
    bottleneck = measured.places.names.index(main["station"]) if main else -1
    fitted = measured.of(fitted_days(measured))
    day = survey.get("representative_day") or fitted.replications[distances_from_mean(fitted).argmin()]
    is_busy = measured.averaged(busy_intervals(fitted)[None], INTERVAL)[0] >= 0.5

    def measures(traffic: Observations) -> Array:
        """[DayMeasure, day, busy quarter of an hour]"""
        flows = HOUR * filled(traffic.total_flow[..., bottleneck].T).T
        by_interval = travel_times(traffic, GP), travel_times(traffic, MANAGED), flows
        return np.array([traffic.averaged(values, INTERVAL)[:, is_busy] for values in by_interval])

    def criteria_of(traffic: Observations) -> Scores:
        by_measure = zip(DayMeasure, measures(measured), measures(traffic), strict=True)
        return {name.value: criteria(days, measured.replications.index(day), run[0]) for name, days, run in by_measure}

    of_model = criteria_of(simulated)
    checks: dict[str, bool] = {}
    for name, of_measure in of_model.items():
        checks |= {f"{name}.{criterion}": is_met for criterion, is_met in of_measure["checks"].items()}
    kept = {}
    if MANAGED_SPEED in field["thresholds"]:
        kept[MANAGED_SPEED] = field["thresholds"][MANAGED_SPEED]
        checks[MANAGED_SPEED] = field["checks"][MANAGED_SPEED]
    by_days = {"day_criteria": of_model, "thresholds": kept, "checks": checks, "passed": all(checks.values())}
    by_days["historical_mean"] = field["historical_mean"] | {"day_criteria": criteria_of(fitted.mean())}
    if "forecast" in field:  # The criteria are of the representative day, so the forecast shares the model's.
        by_days["forecast"] = field["forecast"] | {"day_criteria": of_model}
    return by_days
