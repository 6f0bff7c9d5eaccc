"""How well simulated traffic matches measured traffic, whether SUMO or detectors measured it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sumo_bridge.common.clock import HOUR
from sumo_bridge.common.modes import MPH
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.results.columns import ratio
from sumo_bridge.results.observations import Observations
from sumo_bridge.results.statistics import finite
from sumo_bridge.results.tables import TRAFFIC
from sumo_bridge.road.corridor.model import GP, GROUPS, MANAGED

SCORING_INTERVAL = 300.0  # s
MIN_FLOW = 60 / HOUR  # veh/s. At lower flows, a mean speed depends too much on a few drivers.
TRAFFIC_COLUMNS = list(TRAFFIC)  # Those that tables show for both sides.
SLOW_GP = 40 * MPH  # The managed lane's speed and flow are scored where the observed GP lanes are slower.


class Scoring(NamedTuple):
    """The one set of scores. Its methods take the simulated traffic first.

    That has as many replications as the observed traffic, or one, which is then compared with each.
    """

    queue_speeds: Array  # [place]. The GP lanes are congested below it.
    geh_limit: float
    flow_interval: float  # s over which flows are averaged for their GEH.

    def scores(self, simulated: Observations, observed: Observations) -> dict[str, float]:
        """Where an observation is missing, the simulated value is left out too."""
        is_known = np.isfinite(observed.vehicles)
        return {
            "geh_share": self.geh_share(simulated.total_flow, observed.total_flow, observed),
            "group_geh_share": self.geh_share(simulated.flow, observed.flow, observed),
            "managed_geh_share": self.geh_share(simulated.flow[..., MANAGED], observed.flow[..., MANAGED], observed),
            "vehicle_hours_error": vehicle_hours_error(simulated, observed),
            "queue_overlap": overlap(self.is_congested(simulated) & is_known, self.is_congested(observed) & is_known),
            **_speed_and_density_errors(simulated, observed),
            **beside_slow_traffic(simulated, observed),
        }

    def is_congested(self, traffic: Observations) -> Array:
        return traffic.speed[..., GP] < self.queue_speeds

    def geh_share(self, simulated: Array, observed: Array, intervals: Observations) -> float:
        """The share of these flows whose GEH statistic is under the limit."""
        statistics = geh(*(intervals.averaged(flow, self.flow_interval) for flow in (simulated, observed)))
        return finite_mean(finite(statistics) < self.geh_limit)


def vehicle_hours(traffic: Observations, observed: Observations) -> float:
    """Those of a mean replication, at the places and times that were `observed`."""
    vehicles = np.where(np.isfinite(observed.vehicles), traffic.vehicles, 0.0)
    return float(vehicles.sum() * traffic.width / HOUR / len(vehicles))


def vehicle_hours_error(simulated: Observations, observed: Observations) -> float:
    return vehicle_hours(simulated, observed) / vehicle_hours(observed, observed) - 1


def beside_slow_traffic(simulated: Observations, observed: Observations) -> dict[str, float]:
    """The managed lane's errors where it matters most, which is beside slow GP lanes."""
    speed_errors = (simulated.speed - observed.speed)[..., MANAGED]
    chosen = (observed.speed[..., GP] < SLOW_GP) & np.isfinite(speed_errors)
    flow_errors = (simulated.flow - observed.flow)[chosen, MANAGED]
    return {
        "managed_speed_error_m_s": finite_mean(speed_errors[chosen]),
        "managed_speed_absolute_error_m_s": finite_mean(abs(speed_errors[chosen])),
        "managed_flow_error": finite_mean(flow_errors) / finite_mean(observed.flow[chosen, MANAGED]),
    }


def _speed_and_density_errors(simulated: Observations, observed: Observations) -> dict[str, float]:
    """For each lane group, the mean absolute errors relative to the observed values."""
    speed_errors = abs(ratio(simulated.speed, observed.speed) - 1)
    density_errors = abs(simulated.lane_density - observed.lane_density)
    errors = {}
    for group, name in enumerate(GROUPS):
        is_used = observed.flow[..., group] >= MIN_FLOW
        errors[f"speed_error_{name}"] = finite_mean(speed_errors[is_used, group])
        usual_density = finite_mean(observed.lane_density[is_used, group])
        errors[f"density_error_{name}"] = finite_mean(density_errors[is_used, group]) / usual_density
    return errors


def geh(modelled: Array, observed: Array) -> Array:
    """The GEH statistic of hourly flows, from flows in veh/s. NaN where neither has a vehicle in an interval."""
    total = modelled + observed
    has_vehicle = total * SCORING_INTERVAL >= 1
    return np.sqrt(HOUR * (2 * (modelled - observed) ** 2 / np.where(has_vehicle, total, np.nan)))


def finite_mean(values: ArrayLike) -> float:
    """The mean of the finite values, or NaN if there are none."""
    known = finite(values)
    return float(known.mean()) if len(known) else np.nan


def overlap(first: Array, second: Array) -> float:
    """Intersection over union of two amounts of congestion, by time and place. NaN if neither has any."""
    union = np.maximum(first, second).sum()
    return float(np.minimum(first, second).sum() / union) if union else np.nan
