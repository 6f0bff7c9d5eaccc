"""Fundamental diagrams from detector data: one per lane group, with a speed factor and jam densities per station."""

from typing import Any, NamedTuple

import numpy as np

from sumo_bridge.choice.node import Array
from sumo_bridge.corridor.model import GP, GROUPS, MANAGED, Group
from sumo_bridge.detectors.station_data import StationData, StationTraffic, filled, smoothed
from sumo_bridge.fitting.estimation import free_flow_branch, jam_density
from sumo_bridge.settings import DiagramSettings

# Shares of a station's uncongested speed. Traffic is in free flow above FREE, and queued below QUEUED.
FREE, QUEUED = 0.8, 0.7
FAST = 0.9  # This quantile of all speeds is the first estimate of the uncongested speed.
SUSTAINED = 900.0  # s
FEWEST_POINTS = 3
HEADROOM = 1.1  # Capacity / highest sustained flow. With less, the CTM has queues that the road did not have.
JAM_RANGE = 0.045, 0.2  # veh/m
OWN_SPEED = 0.05  # A station whose uncongested speed differs by more than this share gets its own speed limit.
# The most that speed may fall from an empty road to the mean density, as a share of the mean uncongested speed.
# Extrapolating the fitted line further is unreliable.
MOST_SLOWING = 0.1
LEAST_DROP = 0.05  # The flow in a queue is assumed to be at least this share below capacity.


class LaneDiagram(NamedTuple):
    free_flow_speed: float
    critical_speed: float
    capacity: float
    jam_density: float

    def settings(self) -> dict[str, float]:
        values = self.free_flow_speed, self.critical_speed, self.capacity * 3600, self.jam_density * 1000
        return {key: round(float(v), 2) for key, v in zip(DiagramSettings.model_fields, values, strict=True)}


class StationDiagrams(NamedTuple):
    lanes: tuple[LaneDiagram, LaneDiagram]
    speed_factors: Array  # [station]
    jam_densities: Array  # [station, group]
    has_queue: bool

    @property
    def free_flow_speeds(self) -> Array:
        """[station, group]"""
        return np.outer(self.speed_factors, [lane.free_flow_speed for lane in self.lanes])

    def with_jams_times(self, factors: Array) -> "StationDiagrams":
        """A copy with each station's jam densities multiplied by its factor, within the plausible range."""
        critical = np.outer(1 / self.speed_factors, [lane.capacity / lane.critical_speed for lane in self.lanes])
        return self._replace(jam_densities=_clip_jam_density(self.jam_densities * factors[:, None], critical))

    def settings(self) -> dict[str, Any]:
        return {GROUPS[group]: self.lanes[group].settings() for group in Group}


def fit_diagrams(measured: StationData, for_fitting: Array) -> StationDiagrams:
    """Fit the fundamental diagram of each lane group.

    The managed lane uses only the intervals in `for_fitting`. Where those have too few points, it takes the GP values.
    """
    flow, density = (values / measured.lanes for values in measured.fitted)
    flow[~for_fitting, :, MANAGED] = np.nan
    speed = StationTraffic(flow, density).speed
    uncongested_speed = _uncongested_speeds(speed[:, :, GP])
    factors = _speed_factors(uncongested_speed)
    is_free, is_queued = speed > FREE * uncongested_speed[:, None], speed < QUEUED * uncongested_speed[:, None]
    has_queue = bool(is_queued[:, :, GP].any())
    capacity = _capacity(flow, measured.width, has_queue)

    def fit_lane(group: Group, like: LaneDiagram | None) -> tuple[LaneDiagram, Array]:
        """The group's diagram, and its jam density by station. `like` supplies what the data cannot."""
        traffic, free = StationTraffic(flow[:, :, group], density[:, :, group]), is_free[:, :, group]
        if like and free.sum() < FEWEST_POINTS:
            free_flow_speed, critical_speed = like.free_flow_speed, like.critical_speed
        else:
            free_flow_speed, critical_speed = free_flow_branch(
                traffic.density[free], (traffic.speed / factors)[free], capacity, QUEUED, most_slowing=MOST_SLOWING
            )
        found = _jam_densities(traffic, is_queued[:, :, group], capacity, capacity / (critical_speed * factors))
        usual = like.jam_density if like else DiagramSettings().jam_density_veh_km_lane / 1000
        jam = np.nanmedian(found) if np.isfinite(found).any() else usual
        return LaneDiagram(free_flow_speed, critical_speed, capacity, jam), np.where(np.isfinite(found), found, jam)

    general, general_jams = fit_lane(GP, like=None)
    managed, managed_jams = fit_lane(MANAGED, like=general)
    return StationDiagrams((general, managed), factors, np.column_stack([general_jams, managed_jams]), has_queue)


def _speed_factors(uncongested_speed: Array) -> Array:
    """Each station's uncongested speed divided by the median of all stations. Values close to 1 become 1."""
    relative = uncongested_speed / np.median(uncongested_speed)
    return np.where(abs(relative - 1) > OWN_SPEED, relative, 1.0)


def _capacity(flow: Array, width: float, has_queue: bool) -> float:
    """One capacity for all lanes. A road without queues never reached its capacity, so it gets at least the default."""
    sustained = smoothed(filled(flow), round(SUSTAINED / width))
    least = 0.0 if has_queue else DiagramSettings().capacity_veh_h_lane / 3600
    return max(HEADROOM * sustained.max(), least)


def _uncongested_speeds(speed: Array) -> Array:
    """The uncongested speed of each station. One that is queued most of the time gets the median of the others."""
    known = (own[np.isfinite(own)] for own in speed.T)
    usual = np.nanquantile(speed, FAST)
    free = [own[own > QUEUED * usual] for own in known]
    fast = np.array([np.median(own) if len(own) >= len(speed) / 3 else np.nan for own in free])
    return np.where(np.isfinite(fast), fast, np.nanmedian(fast) if np.isfinite(fast).any() else usual)


def _jam_densities(lane: StationTraffic, is_queued: Array, capacity: float, critical: Array) -> Array:
    """By station: the density at which the line from capacity through the mean queued state reaches zero flow.

    NaN for a station without a queue.
    """
    jams = np.full(len(critical), np.nan)
    for k in np.flatnonzero(is_queued.sum(axis=0) >= FEWEST_POINTS):
        flow, density = (values[is_queued[:, k], k].mean() for values in lane)
        jams[k] = jam_density(density, min(flow, (1 - LEAST_DROP) * capacity), capacity, critical[k])
    return _clip_jam_density(jams, critical)


def _clip_jam_density(jam: Array, critical: Array) -> Array:
    """Clip jam densities to the plausible range. Below twice the critical density, a cell would lose capacity."""
    return np.clip(jam, np.maximum(JAM_RANGE[0], 2 * critical), JAM_RANGE[1])
