"""The drivers' willingness to pay a toll, given the time saving that they expect from recent traffic.

SUMO runs call these functions with arrays of vehicles. The CTM's kernels call them with single commodities.
"""

from typing import Any, NamedTuple

import numpy as np

from sumo_bridge.common.jit import lean_kernel
from sumo_bridge.common.settings import Settings
from sumo_bridge.lane_choice.models import Model, ModelKind
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.road.corridor.model import GP, MANAGED
from sumo_bridge.road.corridor.nodes import EMPTY_CELL_WEIGHT
from sumo_bridge.simulation.controls.toll_zones import TollZones

MIN_SPEED = 1.0  # m/s. The lowest speed used to estimate travel times.
EMPTY_DENSITY = EMPTY_CELL_WEIGHT / 1000  # veh/m at the speed limit, added so that an empty cell has a speed.
NO_SAVING = 1e-100  # s. It stands for a saving of 0 or less, for which nobody pays.
NEARLY_ALL = 1 - 1e-9


class Willingness(NamedTuple):
    """What drivers know of the toll and the road. The fields from `prices` on change during a run."""

    zone_after: Array  # [interface]
    first_cells: Array  # [interface]
    zone_ends: Array  # [zone], a cell boundary
    last_egress: Array  # [a trip's last cell], a cell boundary
    lane_lengths: Array  # [cell], 0 without a managed lane
    speed_limits: Array  # [cell, group]
    perceived_saving: float  # s/m
    price_term: float  # Of the logit model.
    prices: Array  # [zone], as posted
    entering: Array  # [interface], the share of the choosing drivers whom the choice model sends into the lane
    density: Array  # [cell, group], an exponential mean
    flow: Array
    weight: Array  # [1], the sum of the exponential weights so far
    saving_until: Array  # [cell boundary], the time that the managed lane saves from the first cell to there


def initial_willingness(zones: TollZones, settings: Settings, model: Model) -> Willingness:
    """On an empty road, before any price is posted."""
    drivers = Willingness(
        zone_after=zones.zone_after,
        first_cells=zones.first_cells,
        zone_ends=zones.ends,
        last_egress=zones.last_egress,
        lane_lengths=zones.lengths * zones.has_lane,
        speed_limits=zones.speed_limits,
        perceived_saving=settings.toll.perceived_saving_s_km / 1000,
        price_term=float(model.options["price"]) if model.kind is ModelKind.LOGIT else 0.0,
        prices=np.zeros(len(zones.corridors)),
        entering=np.zeros(len(zones.zone_after)),
        density=np.zeros(zones.speed_limits.shape),
        flow=np.zeros(zones.speed_limits.shape),
        weight=np.zeros(1),
        saving_until=np.zeros(len(zones.lengths) + 1),
    )
    observe_traffic(drivers, drivers.density, drivers.flow, 0.0)
    return drivers


def post(drivers: Willingness, prices: Array) -> bool:
    """Show drivers these prices. Returns whether any has changed."""
    has_changed = bool((drivers.prices != prices).any())
    drivers.prices[:] = prices
    return has_changed


def mean_speed(density: Any, flow: Any, speed_limit: Any) -> Any:
    """An empty cell is at its speed limit."""
    return np.maximum(MIN_SPEED, (flow + EMPTY_DENSITY * speed_limit) / (density + EMPTY_DENSITY))


_mean_speed = lean_kernel(mean_speed)


@lean_kernel
def observe_traffic(drivers: Willingness, density: Array, flow: Array, newest: float) -> None:
    """Update the expected savings with a period's traffic [cell, group] per lane, which has the weight `newest`."""
    drivers.weight[0] += newest * (1 - drivers.weight[0])
    for k in range(len(density)):
        for g in range(2):
            drivers.density[k, g] += newest * (density[k, g] - drivers.density[k, g])
            drivers.flow[k, g] += newest * (flow[k, g] - drivers.flow[k, g])
        by_metre = _pace(drivers, k, GP.value) - _pace(drivers, k, MANAGED.value) + drivers.perceived_saving
        drivers.saving_until[k + 1] = drivers.saving_until[k] + drivers.lane_lengths[k] * by_metre


@lean_kernel
def _pace(drivers: Willingness, k: int, g: int) -> float:
    weight = drivers.weight[0] if drivers.weight[0] > 0 else 1.0
    return 1 / _mean_speed(drivers.density[k, g] / weight, drivers.flow[k, g] / weight, drivers.speed_limits[k, g])


def least_value(drivers: Willingness, interface: Any, last_cell: Any, toll_share: Any) -> Any:
    """The lowest value of time at which a driver is willing to pay at an interface.

    The saving is that up to the zone's end, or up to the last egress before the driver's exit. It comes from the speeds
    of the last `smoothing_s`; drivers do not know future speeds.
    """
    zone = drivers.zone_after[interface]
    first = drivers.first_cells[interface]
    end = np.maximum(first, np.minimum(drivers.last_egress[last_cell], drivers.zone_ends[zone]))
    saving = drivers.saving_until[end] - drivers.saving_until[first]
    return drivers.prices[zone] * toll_share / np.maximum(saving, NO_SAVING)


def undeterred(drivers: Willingness, interface: Any, toll_share: Any) -> Any:
    """The share of willing drivers that the price does not deter. It adds the logit model's price term."""
    odds_factor = np.exp(drivers.price_term * drivers.prices[drivers.zone_after[interface]] * toll_share)
    entering = np.minimum(drivers.entering[interface], NEARLY_ALL)
    return odds_factor / (1 - entering + entering * odds_factor)
