"""Fundamental diagrams from detector data: one per lane group, adjusted at each station to its speeds and its queue."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sumo_bridge.choice.node import Array
from sumo_bridge.corridor.model import GP, GROUPS, MANAGED, Group
from sumo_bridge.detectors.station_data import StationData, StationTraffic, filled, smoothed
from sumo_bridge.fitting.estimation import free_flow_branch
from sumo_bridge.results.columns import ratio
from sumo_bridge.settings import DiagramSettings

# Shares of a station's uncongested speed. Traffic is in free flow above FREE, and queued below QUEUED.
FREE, QUEUED = 0.8, 0.7
FAST = 0.9  # This quantile of all speeds is the first estimate of the uncongested speed.
SUSTAINED = 900.0  # s
FEWEST_POINTS = 3
HEADROOM = 1.1  # Capacity / highest sustained flow. With less, the CTM has queues that the road did not have.
# What real lanes have: jam densities in veh/m, and capacities in veh/s.
JAM_RANGE, CAPACITY_RANGE = (0.11, 0.16), (1500 / 3600, 2600 / 3600)
OWN_SPEED = 0.05  # A station whose uncongested speed differs by more than this share gets its own speed limit.
OWN_FACTOR = 0.01  # The same for its other parameters.
# The most that speed may fall from an empty road to the mean density, as a share of the mean uncongested speed.
# Extrapolating the fitted line further is unreliable.
MOST_SLOWING = 0.1
LEAST_DROP = 0.05  # The flow in a queue is assumed to be at least this share below capacity.
# Beside a queue, the managed lane can carry this multiple of what it did. So friction sets its speed, and not a queue
# of its own.
MANAGED_HEADROOM = 1.15
STEEP_MARGIN = 0.95  # A station's capacity is at most this share of the highest that its queue's speed allows.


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
    highest_flows: Array  # [station, group], per lane
    queues: StationTraffic  # [station, group]: a lane's mean state in a queue. NaN where there was none.
    managed_factors: Array  # [station]: in a queue, the most that a managed lane carries, divided by a GP lane's flow.

    @property
    def free_flow_speeds(self) -> Array:
        """[station, group]"""
        return np.outer(self.speed_factors, [lane.free_flow_speed for lane in self.lanes])

    @property
    def has_queue(self) -> bool:
        return bool(np.isfinite(self.queues.flow[:, GP]).any())

    def with_denser_queues(self, factors: Array) -> "StationDiagrams":
        """`factors` are by station, for the GP lanes."""
        density = self.queues.density.copy()
        density[:, GP] *= factors
        return self._replace(queues=self.queues._replace(density=density))

    def settings(self) -> dict[str, Any]:
        return {GROUPS[group]: self.lanes[group].settings() for group in Group}

    def stretches(self, stations: list[int], bounds: Array) -> Iterator[dict[str, Any]]:
        """Entries of `macro.stretches`, for the sections of these stations."""
        by_name = self._factors()
        for station, start, end in zip(stations, bounds.tolist(), bounds[1:].tolist(), strict=False):
            for group in Group:
                own = {name: round(float(factors[station, group]), 3) for name, factors in by_name.items()}
                if own := {name: factor for name, factor in own.items() if abs(factor - 1) > OWN_FACTOR}:
                    yield {"start_m": start, "end_m": end, "group": GROUPS[group], **own}

    def _factors(self) -> dict[str, Array]:
        """By station and group, the factors that put the diagram through the station's queue.

        A queue that is fast for its flow needs a lower capacity, and one that is light needs faster waves.
        A station without a queue gets the median state of the others, and keeps the road's capacity.
        """
        _, critical_speed, usual_capacity, usual_jam = np.array(self.lanes).T
        critical_speed = np.outer(self.speed_factors, critical_speed)
        highest = STEEP_MARGIN * (self.queues.flow + self.queues.density * critical_speed) / 2
        capacity = np.fmax(highest, np.maximum(HEADROOM * self.highest_flows, CAPACITY_RANGE[0]))
        capacity = np.where(np.isfinite(highest), np.minimum(capacity, usual_capacity), usual_capacity)
        capacity[:, MANAGED] = usual_capacity[MANAGED]  # With less, balancing would fill the lane until it jams.
        flow, density = (np.where(np.isfinite(values), values, _medians(values)) for values in self.queues)
        flow[:, MANAGED] *= MANAGED_HEADROOM
        density[:, MANAGED] *= MANAGED_HEADROOM
        critical = capacity / critical_speed
        straight = np.maximum(_straight_jam_density(flow, density, capacity, critical), 2 * critical)
        jam = np.clip(straight, usual_jam, JAM_RANGE[1])
        factors = capacity / usual_capacity, jam / usual_jam, np.clip((jam - critical) / (straight - critical), 1, 10)
        names = "capacity_factor", "jam_density_factor", "wave_speed_factor"
        return {name: np.nan_to_num(own, nan=1.0) for name, own in zip(names, factors, strict=True)}

    @property
    def queue_spacing(self) -> float:
        """The spacing of standing cars at which SUMO's queues, whose diagram is straight, have the measured density."""
        lane, (flow, density) = self.lanes[GP], (_medians(values)[GP] for values in self.queues)
        critical = lane.capacity / lane.critical_speed
        jam = _straight_jam_density(flow, density, lane.capacity, critical) if self.has_queue else lane.jam_density
        return float(1 / max(jam, 2 * critical))


def _medians(values: Array) -> Array:
    """The median of the known values of each column, or NaN."""
    return np.array([np.nanmedian(own) if np.isfinite(own).any() else np.nan for own in values.T])


def _straight_jam_density(flow: Any, density: Any, capacity: Any, critical: Any) -> Any:
    """Where the line from capacity through a queued state reaches zero flow."""
    return critical + (density - critical) * capacity / np.maximum(capacity - flow, LEAST_DROP * capacity)


def fitted_lanes(measured: StationData, for_fitting: Array) -> StationTraffic:
    """One lane's traffic as [interval, station, group], for one fitted day after another.

    The managed lane has only the intervals in `for_fitting`.
    """
    flow, density = (values[measured.fitted_days] / measured.lanes for values in measured.counted)
    flow[:, ~for_fitting, :, MANAGED] = np.nan
    return StationTraffic(*(values.reshape(-1, *measured.lanes.shape) for values in (flow, density)))


def fit_diagrams(traffic: StationTraffic, width: float) -> StationDiagrams:
    """Fit the diagram of each lane group to `fitted_lanes`. A managed lane with few points gets the GP values."""
    speed = traffic.speed
    uncongested_speed = _uncongested_speeds(speed[:, :, GP])
    factors = _speed_factors(uncongested_speed)
    is_free, is_queued = speed > FREE * uncongested_speed[:, None], speed < QUEUED * uncongested_speed[:, None]
    is_queued &= is_queued.sum(axis=0) >= FEWEST_POINTS
    queues = StationTraffic(*(ratio(np.where(is_queued, own, 0).sum(axis=0), is_queued.sum(axis=0)) for own in traffic))
    highest_flows = smoothed(filled(traffic.flow), round(SUSTAINED / width)).max(axis=0)
    capacity = _capacity(highest_flows.max(), bool(is_queued[:, :, GP].any()))

    def fit_lane(group: Group, like: LaneDiagram | None) -> LaneDiagram:
        free = is_free[:, :, group]
        if like and free.sum() < FEWEST_POINTS:
            return like
        points = traffic.density[:, :, group][free], (speed[:, :, group] / factors)[free]
        free_flow_speed, critical_speed = free_flow_branch(*points, capacity, QUEUED, most_slowing=MOST_SLOWING)
        flow, density = (_medians(values)[group] for values in queues)
        jam = _straight_jam_density(flow, density, capacity, capacity / critical_speed)
        usual = like.jam_density if like else DiagramSettings().jam_density_veh_km_lane / 1000
        return LaneDiagram(
            free_flow_speed, critical_speed, capacity, np.clip(jam, *JAM_RANGE) if np.isfinite(jam) else usual
        )

    general = fit_lane(GP, like=None)
    beside_queue = is_queued[:, :, GP] & np.isfinite(traffic.flow[:, :, MANAGED])
    sums = np.where(beside_queue[:, :, None], traffic.flow, 0).sum(axis=0)
    managed_factors = MANAGED_HEADROOM * np.fmax(1.0, ratio(sums[:, MANAGED], sums[:, GP]))
    return StationDiagrams((general, fit_lane(MANAGED, like=general)), factors, highest_flows, queues, managed_factors)


def _speed_factors(uncongested_speed: Array) -> Array:
    """Each station's uncongested speed divided by the median of all stations. Values close to 1 become 1."""
    relative = uncongested_speed / np.median(uncongested_speed)
    return np.where(abs(relative - 1) > OWN_SPEED, relative, 1.0)


def _capacity(highest_flow: float, has_queue: bool) -> float:
    """One capacity for all lanes. A road without queues never reached its capacity, so it gets at least the default."""
    least = CAPACITY_RANGE[0] if has_queue else DiagramSettings().capacity_veh_h_lane / 3600
    return float(np.clip(HEADROOM * highest_flow, least, max(CAPACITY_RANGE[1], highest_flow)))


def _uncongested_speeds(speed: Array) -> Array:
    """The uncongested speed of each station. One that is queued most of the time gets the median of the others.

    But a station that is never fast, even while both its neighbours are, has a low speed of its own.
    """
    usual = np.nanquantile(speed, FAST)
    is_free = speed > QUEUED * usual
    between_free = np.pad(is_free[:, 2:] & is_free[:, :-2], ((0, 0), (1, 1))) & np.isfinite(speed)
    is_never_fast = (speed > FREE * usual).mean(axis=0) < 1 - FAST
    is_free = np.where(is_never_fast, between_free, is_free)
    fast = _medians(np.where(is_free & (is_free.mean(axis=0) >= 1 / 3), speed, np.nan))
    return np.where(np.isfinite(fast), fast, np.nanmedian(fast) if np.isfinite(fast).any() else usual)
