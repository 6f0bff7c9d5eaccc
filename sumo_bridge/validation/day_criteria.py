"""The calibration criteria of FHWA's Traffic Analysis Toolbox, volume III (2019).

They judge a simulation of the representative day by how much the measured days differ from each other.
"""

from enum import StrEnum

import numpy as np

from sumo_bridge.choice.node import Array
from sumo_bridge.corridor.model import GP, MANAGED
from sumo_bridge.detectors.days import busy_intervals, travel_times
from sumo_bridge.detectors.station_data import StationData, StationTraffic, filled
from sumo_bridge.records import Scores
from sumo_bridge.surveys.replay import in_longer_intervals

INTERVAL = 900.0  # s
WIDE_BAND, IN_WIDE_BAND, IN_NARROW_BAND = 1.96, 0.95, 2 / 3  # Standard deviations, and the shares that must lie inside.
FEW_INTERVALS = 20  # With fewer, one outlier is allowed.
SYSTEMATIC_SHARE = 1 / 3  # The limit on the mean error, as a share of the limit on the mean absolute error.


class DayMeasure(StrEnum):
    GP_TRAVEL_TIME = "gp_travel_time_s"
    MANAGED_TRAVEL_TIME = "managed_travel_time_s"
    BOTTLENECK_FLOW = "bottleneck_flow_veh_h"


def criteria(days: Array, representative: int, simulated: Array) -> Scores:
    """The four criteria for one measure. `days` is [day, interval]. Its critical intervals are its two highest."""
    observed, deviation = days[representative], days.std(axis=0)
    error = simulated - observed
    outliers, is_inside = int((abs(error) > WIDE_BAND * deviation).sum()), abs(error) <= deviation
    highest = int(observed.argmax())
    second = int(np.where(abs(np.arange(len(observed)) - highest) > 1, observed, -np.inf).argmax())
    usual_difference = float(abs(np.delete(days, representative, axis=0) - observed).mean())
    in_wide_band = 1 - outliers / len(error)
    return {
        "in_wide_band": in_wide_band,
        "in_narrow_band": float(is_inside.mean()),
        "absolute_error": float(abs(error).mean()),
        "mean_error": float(error.mean()),
        "usual_difference": usual_difference,
        "checks": {
            "outliers": outliers <= 1 if len(error) < FEW_INTERVALS else in_wide_band >= IN_WIDE_BAND,
            "inliers": bool(is_inside.mean() >= IN_NARROW_BAND and is_inside[[highest, second]].all()),
            "absolute_error": bool(abs(error).mean() <= usual_difference),
            "mean_error": bool(abs(error.mean()) <= SYSTEMATIC_SHARE * usual_difference),
        },
    }


def day_criteria(measured: StationData, representative: int, bottleneck: int, simulated: StationTraffic) -> Scores:
    """The criteria for each `DayMeasure`, in the busy quarters of an hour. `bottleneck` is a station's index."""
    is_busy = in_longer_intervals(busy_intervals(measured), measured.width, INTERVAL) >= 0.5

    def measures(traffic: StationTraffic) -> Array:
        times = (travel_times(traffic, measured.reach, group) for group in (GP, MANAGED))
        by_interval = np.column_stack([*times, 3600 * filled(traffic.flow[:, bottleneck].sum(axis=1))])
        return in_longer_intervals(by_interval, measured.width, INTERVAL)[is_busy].T

    days = np.stack([measures(measured.counted.of(day)) for day in range(len(measured.days))], axis=1)
    return {
        name.value: criteria(own_days, representative, own)
        for name, own_days, own in zip(DayMeasure, days, measures(simulated), strict=True)
    }


def criteria_checks(scores: Scores) -> dict[str, bool]:
    return {f"{name}.{criterion}": met for name, own in scores.items() for criterion, met in own["checks"].items()}
