"""The running totals from which a run's performance measures are calculated."""

import math
from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sumo_bridge.common.clock import HOUR
from sumo_bridge.common.settings import Settings
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.results.columns import Columns, Traffic
from sumo_bridge.results.speed_standard import SpeedStandard
from sumo_bridge.results.study_period import StudyPeriod
from sumo_bridge.road.corridor.diagram import CONGESTED
from sumo_bridge.road.corridor.model import GP, MANAGED, Group, Layout
from sumo_bridge.road.policy.occupancy import OccupancyClass, persons_per_vehicle

THROUGHPUT_WINDOW = 900.0  # s, as in the Highway Capacity Manual.


def known(value: float) -> float | None:
    return None if math.isnan(value) else value


def share(part: float, whole: float) -> float | None:
    return float(part / whole) if whole > 0 else None


def rows_in(period: StudyPeriod, columns: Columns) -> Columns:
    is_measured = period.contains(columns["time_s"])
    return {name: values[is_measured] for name, values in columns.items()}


@dataclass
class TripSums:
    """Sums over some trips. They count vehicles, or persons once they are weighted by occupancy."""

    count: float = 0.0
    time: float = 0.0
    delay: float = 0.0  # NaN where it cannot be known.
    distance: float = 0.0
    co2: float = 0.0  # kg. This and the fuel are NaN where they are not known.
    fuel: float = 0.0  # kg
    cost: float = 0.0  # Tolls plus the cost of the trip time. Only set in `VehicleTotals.by_value_of_time`.

    def add(self, other: "TripSums", weight: float = 1.0) -> None:
        self.count += weight * other.count
        self.time += weight * other.time
        self.delay += weight * other.delay
        self.distance += weight * other.distance
        self.co2 += weight * other.co2
        self.fuel += weight * other.fuel
        self.cost += weight * other.cost

    @property
    def mean_time(self) -> float | None:
        return share(self.time, self.count)

    @property
    def mean_delay(self) -> float | None:
        return None if math.isnan(self.delay) else share(self.delay, self.count)


@dataclass
class TripTotals:
    """The trip totals that both SUMO and the CTM provide."""

    by_occupancy: Mapping[OccupancyClass, TripSums]
    riders: Mapping[str, TripSums]  # The rides of the simulation's own persons, by vehicle class.
    unfinished: float = 0.0
    never_entered: float = 0.0
    backlog: float = 0.0  # The most vehicles that waited to enter at one time.
    stopped: TripSums = field(default_factory=TripSums)  # The vehicles whose trips leave out stops, and that time.

    def by_class(self) -> dict[str, "TripTotals"]:
        """The trips of each vehicle class."""
        return {
            name: TripTotals(
                {occupancy: sums for occupancy, sums in self.by_occupancy.items() if occupancy.vehicle_class == name},
                {name: self.riders.get(name, TripSums())},
            )
            for name in sorted({occupancy.vehicle_class for occupancy in self.by_occupancy})
        }

    @property
    def vehicles(self) -> TripSums:
        return self._weighted(dict.fromkeys(self.by_occupancy, 1.0))

    @property
    def eligible(self) -> TripSums:
        return self._weighted({occupancy: 1.0 for occupancy in self.by_occupancy if occupancy.is_eligible})

    @property
    def ineligible(self) -> TripSums:
        return self._weighted({occupancy: 1.0 for occupancy in self.by_occupancy if not occupancy.is_eligible})

    @property
    def persons(self) -> TripSums:
        """The vehicles' trips weighted by their occupancy, plus the rides of the simulation's own persons."""
        vehicles = {occupancy: sums.count for occupancy, sums in self.by_occupancy.items()}
        total = self._weighted(persons_per_vehicle(vehicles))
        for rides in self.riders.values():
            total.add(rides)
        return total

    def _weighted(self, weights: Mapping[OccupancyClass, float]) -> TripSums:
        total = TripSums()
        for occupancy, weight in weights.items():
            total.add(self.by_occupancy[occupancy], weight)
        return total


class VehicleTotals(NamedTuple):
    """The totals that only SUMO provides, because they need individual vehicles."""

    trip_times: Sequence[float]
    travel_time_indices: Sequence[float]  # For each finished trip, its time divided by its time without delay.
    by_value_of_time: Sequence[TripSums]  # Ineligible vehicles, by quartile of the value of time.
    discarded: float
    teleports: int
    collisions: int


@dataclass
class TollTotals:
    revenue: float = 0.0
    paying_vehicles: float = 0.0
    time_saved: float = 0.0  # By the vehicles that paid.


@dataclass
class MeteringTotals:
    released: float = 0.0  # Vehicles
    still_queued: float = 0.0
    waiting_time: float = 0.0
    longest_queue: float = 0.0


@dataclass
class Ratio:
    """The ratio of two running sums."""

    part: float = 0.0
    whole: float = 0.0

    def add(self, part: float, whole: float) -> None:
        self.part += part
        self.whole += whole

    @property
    def value(self) -> float | None:
        return share(self.part, self.whole)


@dataclass
class SteeringTotals:
    """How often vehicles reached the target lane group: in all steered passages, and in the requested crossings."""

    compliance: Ratio = field(default_factory=Ratio)
    completion: Ratio = field(default_factory=Ratio)
    forced: int = 0  # Crossings that drivers with a choice made because they were told to.
    needed: float = 0.0  # The crossings that the splits need, once opposite ones have cancelled.

    def add_interfaces(self, columns: Columns) -> None:
        entering = columns["applied_enter"] * columns["choosing_gp_veh"]
        leaving = columns["applied_leave"] * columns["choosing_managed_veh"]
        self.needed += np.nansum(np.abs(entering - leaving))


class PeakFlow:
    """The highest mean flow over any THROUGHPUT_WINDOW."""

    def __init__(self) -> None:
        self._periods: deque[tuple[float, float]] = deque()  # Duration and vehicles.
        self._time = 0.0
        self._vehicles = 0.0
        self.per_hour: float | None = None  # None until the window has been filled.

    def add(self, duration: float, flow: float) -> None:
        vehicles = duration * flow
        self._periods.append((duration, vehicles))
        self._time += duration
        self._vehicles += vehicles
        while self._time - self._periods[0][0] >= THROUGHPUT_WINDOW:
            oldest_time, oldest_vehicles = self._periods.popleft()
            self._time -= oldest_time
            self._vehicles -= oldest_vehicles
        if self._time >= THROUGHPUT_WINDOW:
            mean_flow = self._vehicles / self._time
            self.per_hour = max(self.per_hour or 0.0, HOUR * mean_flow)


class PersonFlows:
    """The persons per lane that each lane group carries, as a mean over the road that has a managed lane."""

    def __init__(self, layout: Layout) -> None:
        has_managed_lane = layout.lane_counts[:, MANAGED] > 0
        self._lengths = np.where(has_managed_lane, layout.cell_lengths, 0.0)
        self._lane_metres = self._lengths @ layout.lane_counts
        self.peaks = [PeakFlow() for _ in Group]

    def add_counts(self, duration: float, persons: Array) -> None:
        """`persons` are those who passed each cell, as [cell, group]."""
        self.add(duration, self._lengths @ persons)

    def add(self, duration: float, person_metres: Array) -> None:
        for peak, driven, lane_metres in zip(self.peaks, person_metres, self._lane_metres, strict=True):
            peak.add(duration, share(driven, lane_metres * duration) or 0.0)


class ShareErrors:
    """For each interface, how many more eligible vehicles ended in the managed lane than the model asked for."""

    def __init__(self) -> None:
        self._surplus: dict[str, Ratio] = defaultdict(Ratio)

    def add(self, columns: Columns, unsteered: list[str]) -> None:
        interfaces = columns["interface"]
        eligible = columns["eligible_veh"]
        surplus = (columns["realised_share"] - columns["model_share"]) * eligible
        is_steered = np.isfinite(surplus) & ~np.isin(interfaces, unsteered)
        steered = [values[is_steered].tolist() for values in (interfaces, surplus, eligible)]
        for interface, more, vehicles in zip(*steered, strict=True):
            self._surplus[interface].add(more, vehicles)

    @property
    def passages(self) -> float:
        return sum(ratio.whole for ratio in self._surplus.values())

    def errors(self) -> dict[str, float]:
        return {name: abs(ratio.part) / ratio.whole for name, ratio in self._surplus.items()}

    def mean_error(self) -> float | None:
        return share(sum(abs(ratio.part) for ratio in self._surplus.values()), self.passages)


class CorridorTotals:
    """The totals that come from cells and interfaces, not from trips."""

    def __init__(self, layout: Layout, settings: Settings) -> None:
        self._period = StudyPeriod.of(settings)
        self.follow(layout)
        self.shares = ShareErrors()
        self._last_cells = np.cumsum([len(corridor.cells) for corridor in layout.corridors]) - 1
        self.throughput = PeakFlow()
        self.distance = np.zeros(2)  # By group, where there is a managed lane.
        self.standard = SpeedStandard(layout, settings)
        self.imbalance = Ratio()
        self.crossings = 0.0
        self.lead_over_queue = Ratio()  # How much faster the managed lane is than a queue beside it, by its distance.
        self._corridor_of = np.array([corridor.id for corridor in layout.corridors for _ in corridor.cells])
        self._was_used = np.zeros((len(layout.cells), 2), bool)

    def unused_lanes(self) -> list[str]:
        """The corridors that had traffic, but none in the managed lane."""
        gp, managed = (set(self._corridor_of[used].tolist()) for used in self._was_used.T)
        return sorted(gp - managed)

    def follow(self, layout: Layout) -> None:
        self._lane_metres = layout.lane_counts * layout.cell_lengths[:, None]
        self._has_managed_lane = self._lane_metres[:, MANAGED] > 0
        is_adjacent = [cell.adjacent for cell in layout.cells]  # Elsewhere, the managed lane is never beside a queue.
        self._queue_speeds = np.where(is_adjacent, CONGESTED * layout.speed_limits[:, GP], 0.0)
        self._before_lane_drops = [  # Drivers merge there at their own pace, over several interfaces.
            interface.id
            for k, interface in layout.interfaces
            if layout.corridors[k].is_at_lane_drop(interface) and layout.corridors[k].cells[interface.last_cell].joined
        ]

    def add_traffic(self, times: Array, durations: Array, traffic: Traffic) -> None:
        self._was_used |= (traffic.density > 0).any(axis=0)
        is_measured = self._period.contains(times)
        durations = durations[is_measured]
        traffic = Traffic(*(values[is_measured] for values in traffic))
        vehicles = traffic.density * self._lane_metres
        summed_speeds = np.nansum((vehicles * traffic.speed)[:, self._has_managed_lane], axis=1)  # [period, group]
        self.distance += durations @ summed_speeds
        self.standard.add(times[is_measured], durations, vehicles[..., MANAGED], traffic.speed[..., MANAGED])
        self._add_queue_passing(durations, traffic)
        outflows = traffic.flow[:, self._last_cells].sum(axis=(1, 2))
        for duration, flow in zip(durations, outflows, strict=True):
            self.throughput.add(duration, flow)

    def _add_queue_passing(self, durations: Array, traffic: Traffic) -> None:
        """The managed lane's lead in speed over congested GP lanes beside it, weighted by the distance driven."""
        gp_speed = traffic.speed[..., GP]
        speed = traffic.speed[..., MANAGED]
        distance = durations[:, None] * traffic.density[..., MANAGED] * self._lane_metres[:, MANAGED] * speed
        beside_queue = (gp_speed < self._queue_speeds) & (distance > 0)
        self.lead_over_queue.add((distance * (speed - gp_speed))[beside_queue].sum(), distance[beside_queue].sum())

    def add_interfaces(self, columns: Columns) -> None:
        columns = rows_in(self._period, columns)
        self.shares.add(columns, self._before_lane_drops)
        self.crossings += columns["crossings_veh"].sum()
        imbalance = columns["imbalance"]
        vehicles = columns["eligible_veh"]
        self.imbalance.add(np.nansum(imbalance * vehicles), vehicles[np.isfinite(imbalance)].sum())
