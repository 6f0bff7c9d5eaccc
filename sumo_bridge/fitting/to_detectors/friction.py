"""The managed lane's speed-flow curve and friction, from its own detectors."""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy.optimize import lsq_linear

from sumo_bridge.common.clock import HOUR
from sumo_bridge.fitting.to_detectors.diagrams import QUEUED, StationDiagrams
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.results.observations import Observations
from sumo_bridge.road.corridor.model import GP, MANAGED

FEWEST_BESIDE_QUEUE = 10  # Station-intervals. With fewer, the HCM's friction is kept.
RATIO_RANGE = 0.5, 3.0
DIFFERENCE_RANGE = 0.0, 25.0  # m/s
ADDED_RANGE = -15.0, 15.0  # m/s
PRIOR_POINTS = 3  # Each station also counts this many points without an addition, in case it has few of its own.
LIGHTEST_QUEUES = 0.05  # Friction begins at this quantile of the GP density in queues.


def managed_lane_settings(days: Observations, diagrams: StationDiagrams, section_bounds: Array) -> dict[str, Any]:
    """The table [managed_lane]. The curve follows the lane's diagram, and fitted friction replaces the HCM's.

    Beside a queue, the lane drives at most a multiple of the GP speed, plus a difference that each station adds to.
    """
    lane = diagrams.lanes[MANAGED]
    density = round(1000 * lane.capacity / lane.critical_speed, 2)
    curve = {"capacity_pc_h": round(HOUR * lane.capacity, 2), "density_at_capacity_pc_km": density}
    is_beside_queue = (days.speed[..., GP] < QUEUED * diagrams.free_flow_speeds) & np.isfinite(days.speed[..., MANAGED])
    if is_beside_queue.sum() < FEWEST_BESIDE_QUEUE:
        return curve
    ratio, difference, *added = _fit_speeds(days.speed, is_beside_queue)
    spread_out = days.density[..., GP] / (days.places.lanes[:, GP] + 1)  # As in a cell with an auxiliary lane.
    lightest_queue = np.quantile(spread_out[is_beside_queue], LIGHTEST_QUEUES)
    added_km_h = [round(3.6 * speed) for speed in added]
    return curve | {
        "density_with_friction_pc_km": density,
        "friction_from_pc_km": round(1000 * float(lightest_queue), 2),
        "max_speed_ratio": round(ratio, 2),
        "max_speed_difference_km_h": round(3.6 * difference, 2),
        "local_friction": [
            {"start_m": start, "end_m": end, "added_speed_km_h": speed}
            for (start, end), speed in zip(pairwise(section_bounds.tolist()), added_km_h, strict=True)
            if speed
        ],
    }


def _fit_speeds(speed: Array, is_beside_queue: Array) -> list[float]:
    """The ratio, the difference and each station's addition, by linear least squares."""
    count = is_beside_queue.shape[-1]
    stations = np.eye(count)
    gp_speeds, managed_speeds = speed[is_beside_queue].T
    _, _, station_of_point = np.nonzero(is_beside_queue)
    points = np.column_stack([gp_speeds, np.ones_like(gp_speeds), stations[station_of_point]])
    prior = np.column_stack([np.zeros((count, 2)), np.sqrt(PRIOR_POINTS) * stations])
    wanted = np.append(managed_speeds, np.zeros(count))
    bounds = np.transpose([RATIO_RANGE, DIFFERENCE_RANGE, *[ADDED_RANGE] * count])
    return lsq_linear(np.vstack([points, prior]), wanted, bounds).x.tolist()


def friction_note(managed_lane: dict[str, Any]) -> str:
    if "max_speed_ratio" not in managed_lane:
        return (
            "The managed lane was seldom measured beside a queue, so its friction is that of the Highway Capacity "
            "Manual for a painted line. Real lanes are often slower."
        )
    return (
        f"Beside a queue, the managed lane drives at most {managed_lane['max_speed_ratio']:.2f} times the GP speed "
        f"plus {managed_lane['max_speed_difference_km_h']:.0f} km/h, on average over the stations. That also holds in "
        "a design that empties the lane, where real drivers may be faster."
    )
