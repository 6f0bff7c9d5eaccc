"""Fundamental diagrams from detector data: one per lane group, adjusted in each cell to its station's traffic."""

from collections.abc import Iterator
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sumo_bridge.common.clock import HOUR
from sumo_bridge.common.settings import DiagramSettings
from sumo_bridge.fitting.estimation import LEAST_DROP, free_flow_branch, jam_density
from sumo_bridge.fitting.to_detectors.road import SurveyedRoad
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.results.observations import Observations, Places, filled, smoothed
from sumo_bridge.road.corridor.model import GP, GROUPS, MANAGED, Group, Layout

FREE = 0.8  # Traffic above this share of a station's uncongested speed is in free flow.
# Traffic below this share is on the queued branch of the diagram, because no fitted diagram has a lower speed at
# capacity. It finds the queues that a survey fits. Scores use the stricter `corridor.diagram.CONGESTED`, which counts
# only traffic that is well inside a queue, and is the same for SUMO, the CTM and detectors.
QUEUED = 0.7
FAST = 0.9  # This quantile of all speeds is the first estimate of the uncongested speed.
SUSTAINED = 900.0  # s, as in the Highway Capacity Manual's definition of capacity.
FEWEST_POINTS = 3
HEADROOM = 1.1  # Capacity / highest sustained flow. With less, the CTM has queues that the road did not have.
# What real lanes have: jam densities in veh/m, and capacities in veh/s.
JAM_RANGE = (0.11, 0.16)
CAPACITY_RANGE = (1500 / HOUR, 2600 / HOUR)
OWN_SPEED = 0.05  # A station whose uncongested speed differs by more than this share gets its own speed limit.
# The most that speed may fall from an empty road to the mean density, as a share of the mean uncongested speed.
# Extrapolating the fitted line further is unreliable.
MOST_SLOWING = 0.1
# Beside a queue, the managed lane can carry this multiple of what it did. So friction sets its speed, and not a queue
# of its own.
MANAGED_HEADROOM = 1.15


class LaneDiagram(NamedTuple):
    free_flow_speed: float
    critical_speed: float
    capacity: float
    jam_density: float

    def settings(self) -> dict[str, float]:
        values = self.free_flow_speed, self.critical_speed, self.capacity * HOUR, self.jam_density * 1000
        return {key: round(float(v), 2) for key, v in zip(DiagramSettings.model_fields, values, strict=True)}


class StationDiagrams(NamedTuple):
    """Arrays are [station, group], for one lane, unless noted."""

    lanes: tuple[LaneDiagram, LaneDiagram]
    speed_factors: Array  # [station]
    highest_flows: Array
    queue_flows: Array  # The median in a queue. NaN where there was none.
    queue_densities: Array

    @property
    def free_flow_speeds(self) -> Array:
        """[station], of the GP lanes."""
        return self.speed_factors * self.lanes[GP].free_flow_speed

    @property
    def has_queue(self) -> bool:
        return bool(np.isfinite(self.queue_flows[:, GP]).any())

    @property
    def queue_spacing(self) -> float:
        """The spacing of standing cars at which SUMO's queues, whose diagram is straight, have the measured density."""
        lane = self.lanes[GP]
        critical = lane.capacity / lane.critical_speed
        flow = _medians(self.queue_flows)[GP]
        density = _medians(self.queue_densities)[GP]
        jam = np.nan_to_num(jam_density(flow, density, lane.capacity, critical), nan=lane.jam_density)
        return float(1 / max(jam, 2 * critical))

    def stretches(self, layout: Layout, road: SurveyedRoad) -> Iterator[dict[str, Any]]:
        """Entries of `macro.stretches`."""
        stations = np.searchsorted(road.bounds[1:-1], Places.of_cells(layout).positions)
        by_name = self._factors(stations, road.traffic.places.lanes[stations] / layout.lane_counts.clip(1))
        for group in Group:
            for factors, alike in groupby(range(len(stations)), key=partial(_changes, by_name, group)):
                cells = [layout.cells[k] for k in alike]
                if factors:
                    place = {"start_m": round(cells[0].start), "end_m": round(cells[-1].end), "group": GROUPS[group]}
                    yield place | factors

    def _factors(self, stations: Array, lane_ratios: Array) -> dict[str, Array]:
        """By cell and group, the factors that put the diagram through the queue of the cell's station.

        A queue that is fast for its flow needs a lower capacity, and one that is light needs faster waves.
        A station without a queue gets the median state of the others, and keeps the road's capacity. `lane_ratios` are
        the station's lanes divided by the cell's, which may have an auxiliary lane.
        """
        _, critical_speed, usual_capacity, usual_jam = np.array(self.lanes).T
        critical_speed = np.outer(self.speed_factors[stations], critical_speed)
        has_queue = np.isfinite(self.queue_flows[stations])
        flow, density = (
            np.where(has_queue, values[stations], _medians(values)) * lane_ratios * [1, MANAGED_HEADROOM]
            for values in (self.queue_flows, self.queue_densities)
        )
        # Above this capacity, the waves of the station's queue would be faster than its traffic.
        highest = (1 - LEAST_DROP) * (flow + density * critical_speed) / 2
        least = np.maximum(HEADROOM * self.highest_flows[stations], CAPACITY_RANGE[0]) * lane_ratios
        capacity = np.where(has_queue, np.minimum(np.fmax(highest, least), usual_capacity), usual_capacity)
        capacity[:, MANAGED] = usual_capacity[MANAGED]  # With less, balancing would fill the lane until it jams.
        critical = capacity / critical_speed
        # A straight queued branch would end at this jam density. Beyond what real lanes have, the waves speed up.
        straight = np.maximum(jam_density(flow, density, capacity, critical), 2 * critical)
        jam = np.clip(straight, usual_jam, JAM_RANGE[1])
        factors = {
            "capacity_factor": capacity / usual_capacity,
            "jam_density_factor": jam / usual_jam,
            "wave_speed_factor": np.clip((jam - critical) / (straight - critical), 1, 10),
        }
        return {name: np.nan_to_num(values, nan=1.0) for name, values in factors.items()}


def _changes(factors: dict[str, Array], group: Group, cell: int) -> dict[str, float]:
    """The factors of one cell and group that differ from 1 once they are rounded."""
    rounded = {name: float(values[cell, group].round(2)) for name, values in factors.items()}
    return {name: factor for name, factor in rounded.items() if factor != 1}


def _medians(values: Array) -> Array:
    """Of the known values along the first axis. NaN where there are none."""
    return np.ma.median(np.ma.masked_invalid(values), axis=0).filled(np.nan)


def fit_diagrams(days: Observations) -> StationDiagrams:
    """A diagram for each lane group, and the state of each station's queue.

    The capacity comes from the highest flow that any station sustained. The free-flow branch is a line through the
    uncongested points, and the queued branch runs from capacity through the median queue. A managed lane with few
    observations gets the GP lanes' diagram.
    """
    density, speed = (np.concatenate(values) for values in (days.lane_density, days.speed))
    flow = np.concatenate(days.flow / days.places.lanes.clip(1))
    uncongested_speed = _uncongested_speeds(speed[..., GP])
    factors = _speed_factors(uncongested_speed)
    is_free = speed > FREE * uncongested_speed[:, None]
    is_queued = speed < QUEUED * uncongested_speed[:, None]
    is_queued &= is_queued.sum(axis=0) >= FEWEST_POINTS
    # A mean would lie inside the diagram, because the queue's first and last intervals are partly free.
    queue_flows, queue_densities = (_medians(np.where(is_queued, values, np.nan)) for values in (flow, density))
    highest_flows = smoothed(filled(flow), days.intervals_in(SUSTAINED)).max(axis=0)
    capacity = _capacity(highest_flows.max(), bool(is_queued[..., GP].any()))

    def fit_lane(group: Group, usual_jam: float) -> LaneDiagram:
        free = is_free[..., group]
        points = density[..., group][free], (speed[..., group] / factors)[free]
        free_flow_speed, critical_speed = free_flow_branch(*points, capacity, QUEUED, most_slowing=MOST_SLOWING)
        queue = _medians(queue_flows)[group], _medians(queue_densities)[group]
        jam = np.clip(jam_density(*queue, capacity, capacity / critical_speed), *JAM_RANGE)
        return LaneDiagram(free_flow_speed, critical_speed, capacity, np.nan_to_num(jam, nan=usual_jam))

    general = fit_lane(GP, DiagramSettings().jam_density_veh_km_lane / 1000)
    if is_free[..., MANAGED].sum() >= FEWEST_POINTS:
        managed = fit_lane(MANAGED, general.jam_density)
    else:
        managed = general
    return StationDiagrams((general, managed), factors, highest_flows, queue_flows, queue_densities)


def _speed_factors(uncongested_speed: Array) -> Array:
    """Each station's uncongested speed divided by the median of all stations. Values close to 1 become 1."""
    relative = uncongested_speed / np.median(uncongested_speed)
    return np.where(abs(relative - 1) > OWN_SPEED, relative, 1.0)


def _capacity(highest_flow: float, has_queue: bool) -> float:
    """One capacity for all lanes. A road without queues never reached its capacity, so it gets at least the default."""
    least = CAPACITY_RANGE[0] if has_queue else DiagramSettings().capacity_veh_h_lane / HOUR
    return float(np.clip(HEADROOM * highest_flow, least, max(CAPACITY_RANGE[1], highest_flow)))


def _uncongested_speeds(speed: Array) -> Array:
    """The uncongested speed of each station. One that is queued most of the time gets the median of the others.

    But a station that is never fast, even while both its neighbours are, has a low speed of its own.
    """
    usual = np.nanquantile(speed, FAST)
    is_free = speed > QUEUED * usual
    neighbours_are_free = np.pad(is_free[:, 2:] & is_free[:, :-2], ((0, 0), (1, 1)))
    is_never_fast = (speed > FREE * usual).mean(axis=0) < 1 - FAST
    is_free = np.where(is_never_fast, neighbours_are_free & np.isfinite(speed), is_free)
    is_often_free = is_free.mean(axis=0) >= 1 / 3
    by_station = pd.Series(_medians(np.where(is_free & is_often_free, speed, np.nan)))
    return by_station.fillna(by_station.median()).fillna(usual).to_numpy()
