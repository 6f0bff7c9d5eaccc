"""The managed lane's speed-flow curve and friction, from its own detectors."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from sumo_bridge.choice.node import Array
from sumo_bridge.corridor.model import GP, MANAGED
from sumo_bridge.detectors.station_data import StationTraffic
from sumo_bridge.surveys.diagrams import QUEUED, StationDiagrams
from sumo_bridge.surveys.road import StationSections

FEWEST_BESIDE_QUEUE = 10  # Station-intervals. With fewer, the HCM's friction is kept.
RATIO_RANGE, DIFFERENCE_RANGE, ADDED_RANGE = (0.5, 3.0), (0.0, 25.0), (-15.0, 15.0)  # The last two are in m/s.
PRIOR_POINTS = 3  # Each station also counts this many points without an addition, in case it has few of its own.
LIGHTEST_QUEUES = 0.05  # Friction begins at this quantile of the GP density in queues.


class Friction(NamedTuple):
    """Beside a queue, the managed lane drives at most `ratio` times the GP speed, plus `difference`."""

    ratio: float
    difference: float
    added: Array  # [station], to the difference.
    from_density: float


def fit_friction(traffic: StationTraffic, diagrams: StationDiagrams) -> Friction | None:
    """Fit to one lane's traffic [interval, station, group]. None if the lane was seldom measured beside a queue."""
    speed = traffic.speed
    chosen = (speed[..., GP] < QUEUED * diagrams.free_flow_speeds[:, GP]) & np.isfinite(speed[..., MANAGED])
    if chosen.sum() < FEWEST_BESIDE_QUEUE:
        return None
    count, stations = int(chosen.sum()), chosen.shape[1]
    points = np.column_stack([speed[chosen, GP], np.ones(count), np.eye(stations)[np.nonzero(chosen)[1]]])
    prior = np.column_stack([np.zeros((stations, 2)), np.sqrt(PRIOR_POINTS) * np.eye(stations)])
    bounds = np.array([RATIO_RANGE, DIFFERENCE_RANGE, *[ADDED_RANGE] * stations]).T
    fitted = lsq_linear(np.vstack([points, prior]), np.append(speed[chosen, MANAGED], np.zeros(stations)), bounds).x
    return Friction(fitted[0], fitted[1], fitted[2:], float(np.quantile(traffic.density[chosen, GP], LIGHTEST_QUEUES)))


def managed_lane_settings(
    diagrams: StationDiagrams, friction: Friction | None, road: StationSections
) -> dict[str, Any]:
    """The table [managed_lane]. The curve follows the lane's diagram, and fitted friction replaces the HCM's."""
    lane = diagrams.lanes[MANAGED]
    density = 1000 * lane.capacity / lane.critical_speed
    values = {"capacity_pc_h": 3600 * lane.capacity, "density_at_capacity_pc_km": density}
    if friction:
        values |= {
            "density_with_friction_pc_km": density,
            "friction_from_pc_km": 1000 * friction.from_density,
            "max_speed_ratio": friction.ratio,
            "max_speed_difference_km_h": 3.6 * friction.difference,
        }
    added = (3.6 * friction.added[road.stations]).round().tolist() if friction else []
    sections = zip(road.bounds.tolist(), road.bounds[1:].tolist(), added, strict=False)
    local = [{"start_m": start, "end_m": end, "added_speed_km_h": speed} for start, end, speed in sections if speed]
    return {key: round(float(value), 2) for key, value in values.items()} | {"local_friction": local}
