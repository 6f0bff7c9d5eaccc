"""The lanes' fundamental diagrams, and what differs at each station."""

from typing import Any, NamedTuple

import numpy as np

from sumo_bridge.choice.node import Array
from sumo_bridge.corridor.model import GP, GROUPS, MANAGED, Group
from sumo_bridge.field.measured import Counted, Measured, filled, smoothed
from sumo_bridge.settings import DiagramSettings

FREE, QUEUED = 0.8, 0.7  # Of a station's fast traffic: above the one it flows freely, and below the other it is queued.
FAST = 0.9  # The quantile of speeds that is fast traffic.
SUSTAINED = 900.0  # s
FEWEST_POINTS = 3
HEADROOM = 1.1  # Capacity over the highest sustained flow. With less, the twin queues where the road did not.
JAM_RANGE = 0.045, 0.2  # veh/m
OWN_SPEED = 0.05  # A station whose free traffic is this far off has a limit of its own.


class Lane(NamedTuple):
    free_speed: float
    critical_speed: float
    capacity: float
    jam_density: float

    def settings(self) -> dict[str, float]:
        values = self.free_speed, self.critical_speed, self.capacity * 3600, self.jam_density * 1000
        return {key: round(float(v), 2) for key, v in zip(DiagramSettings.model_fields, values, strict=True)}


class Diagrams(NamedTuple):
    lanes: tuple[Lane, Lane]
    speed_factors: Array  # [station]
    jam_densities: Array  # [station, group]
    has_queue: bool

    @property
    def free_speeds(self) -> Array:
        """[station, group]"""
        return np.outer(self.speed_factors, [lane.free_speed for lane in self.lanes])

    def with_jams_times(self, factors: Array) -> "Diagrams":
        """`factors` are by station."""
        critical = np.outer(1 / self.speed_factors, [lane.capacity / lane.critical_speed for lane in self.lanes])
        return self._replace(jam_densities=_possible(self.jam_densities * factors[:, None], critical))

    def settings(self) -> dict[str, Any]:
        return {GROUPS[group]: self.lanes[group].settings() for group in Group}


def fit_diagrams(measured: Measured, for_fitting: Array) -> Diagrams:
    """The managed lane's has only the intervals `for_fitting`, and is like a GP lane where those do not tell."""
    flow, density = (values / measured.lanes for values in measured.fitted)
    flow[~for_fitting, :, MANAGED] = np.nan
    speed = Counted(flow, density).speed
    fast = _fast_traffic(speed[:, :, GP])
    is_free, is_queued = speed > FREE * fast[:, None], speed < QUEUED * fast[:, None]
    factors = np.where(abs(fast / np.median(fast) - 1) > OWN_SPEED, fast / np.median(fast), 1.0)
    sustained = smoothed(filled(flow), round(SUSTAINED / measured.width))
    capacity = max(
        HEADROOM * sustained.max(), 0.0 if is_queued[:, :, GP].any() else DiagramSettings().capacity_veh_h_lane / 3600
    )
    lanes: list[Lane] = []
    jams = np.empty(measured.lanes.shape)
    for group in Group:
        free, own = is_free[:, :, group], Counted(flow[:, :, group], density[:, :, group])
        if group is GP or free.sum() >= FEWEST_POINTS:
            speeds = _free_branch(own.density[free], (own.speed / factors)[free], capacity)
        found = _jam_densities(own, is_queued[:, :, group], capacity, capacity / (speeds[1] * factors))
        usual = lanes[GP].jam_density if lanes else DiagramSettings().jam_density_veh_km_lane / 1000
        lanes.append(Lane(*speeds, capacity, np.nanmedian(found) if np.isfinite(found).any() else usual))
        jams[:, group] = np.where(np.isfinite(found), found, lanes[-1].jam_density)
    return Diagrams((lanes[GP], lanes[MANAGED]), factors, jams, bool(is_queued[:, :, GP].any()))


def _fast_traffic(speed: Array) -> Array:
    """By station. One that is queued nearly all the time is taken to be like the others."""
    known = (own[np.isfinite(own)] for own in speed.T)
    usual = np.nanquantile(speed, FAST)
    free = [own[own > QUEUED * usual] for own in known]
    fast = np.array([np.median(own) if len(own) >= len(speed) / 3 else np.nan for own in free])
    return np.where(np.isfinite(fast), fast, np.nanmedian(fast) if np.isfinite(fast).any() else usual)


def _free_branch(density: Array, speed: Array, capacity: float) -> tuple[float, float]:
    """The free and the critical speed, from a line through speed against density."""
    mean_density, mean_speed = density.mean(), speed.mean()
    slope = np.polyfit(density, speed, 1)[0] if np.ptp(density) > 0 else 0.0
    slope = float(np.clip(slope, -0.1 * mean_speed / mean_density, 0))  # Beyond its data, a line says little.
    free = mean_speed - slope * mean_density
    critical = (free + np.sqrt(max(0.0, free**2 + 4 * slope * capacity))) / 2
    return float(free), float(max(critical, QUEUED * free))


def _jam_densities(lane: Counted, is_queued: Array, capacity: float, critical: Array) -> Array:
    """By station: where the line from capacity through its mean queued state ends. NaN without a queue."""
    jams = np.full(len(critical), np.nan)
    for k in np.flatnonzero(is_queued.sum(axis=0) >= FEWEST_POINTS):
        flow, density = (values[is_queued[:, k], k].mean() for values in lane)
        jams[k] = critical[k] + (density - critical[k]) * capacity / max(capacity - flow, 0.05 * capacity)
    return _possible(jams, critical)


def _possible(jam: Array, critical: Array) -> Array:
    """Below twice the critical density, a cell would lose capacity."""
    return np.clip(jam, np.maximum(JAM_RANGE[0], 2 * critical), JAM_RANGE[1])
