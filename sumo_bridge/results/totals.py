"""Running totals behind a run's summary. Memory does not grow with the duration."""

from collections import defaultdict, deque
from dataclasses import dataclass, field

import numpy as np

from sumo_bridge.choice.node import Array
from sumo_bridge.corridor.model import MANAGED, Layout
from sumo_bridge.policy.vehicle_groups import Party, People
from sumo_bridge.results.columns import Columns, Traffic

SPEED_STANDARD = 45 * 0.44704  # m/s
THROUGHPUT_WINDOW = 900.0  # s, as in the Highway Capacity Manual.
IN_USE = 0.5  # Vehicles, on average over a period. A managed lane with fewer has no speed to judge.
GROUPS_OF_PARTIES = {"": slice(None), "_eligible": slice(Party.ELIGIBLE, None), "_ineligible": slice(Party.ELIGIBLE)}
Summary = dict[str, float | None]


def share(part: float, whole: float) -> float | None:
    return float(part / whole) if whole > 0 else None


def by_party() -> Array:
    return np.zeros(len(Party))


@dataclass
class Trips:
    """Totals by party, and counts over all."""

    count: Array = field(default_factory=by_party)
    time: Array = field(default_factory=by_party)
    delay: Array = field(default_factory=by_party)
    unfinished: float = 0
    never_entered: float = 0
    backlog: float = 0

    def summary(self, people: People) -> Summary:
        figures: Summary = {}
        for name, total in (("trip", self.time), ("delay", self.delay)):
            for group, parties in GROUPS_OF_PARTIES.items():
                figures[f"mean_{name}{group}_s"] = share(total[parties].sum(), self.count[parties].sum())
        persons = people.persons(self.count)
        person_time, people_count = float(self.time @ persons), float(self.count @ persons)
        return figures | {
            "mean_person_trip_s": share(person_time, people_count),
            "person_hours": person_time / 3600,
            "vehicle_hours": float(self.time.sum() / 3600),
            "persons": round(people_count),
            "vehicles": round(self.count.sum()),
            "unfinished_veh": round(self.unfinished),
            "never_entered_veh": round(self.never_entered),
            "backlog_veh": round(self.backlog),
        }


@dataclass
class Ratio:
    """A running sum over a running sum."""

    part: float = 0.0
    whole: float = 0.0

    def add(self, part: float, whole: float) -> None:
        self.part += part
        self.whole += whole

    @property
    def value(self) -> float | None:
        return share(self.part, self.whole)


class PeakFlow:
    """The highest mean flow over any THROUGHPUT_WINDOW."""

    def __init__(self) -> None:
        self._periods: deque[tuple[float, float]] = deque()  # Duration and vehicles.
        self._time = self._vehicles = 0.0
        self.highest: float | None = None  # veh/s; None until the window has been filled.

    def add(self, duration: float, flow: float) -> None:
        self._periods.append((duration, duration * flow))
        self._time += duration
        self._vehicles += duration * flow
        while self._time - self._periods[0][0] >= THROUGHPUT_WINDOW:
            oldest_time, oldest_vehicles = self._periods.popleft()
            self._time -= oldest_time
            self._vehicles -= oldest_vehicles
        if self._time >= THROUGHPUT_WINDOW:
            self.highest = max(self.highest or 0.0, self._vehicles / self._time)


class ShareErrors:
    """For each interface, the eligible vehicles that came out in the managed lane beyond those the model asked for."""

    def __init__(self) -> None:
        self._surplus: dict[str, Ratio] = defaultdict(Ratio)

    def add(self, columns: Columns) -> None:
        surplus = (columns["realised_share"] - columns["model_share"]) * columns["eligible_veh"]
        known = np.isfinite(surplus)
        for name, more, vehicles in zip(
            *(v[known].tolist() for v in (columns["interface"], surplus, columns["eligible_veh"])), strict=True
        ):
            self._surplus[name].add(more, vehicles)

    @property
    def passages(self) -> float:
        return sum(ratio.whole for ratio in self._surplus.values())

    def errors(self) -> dict[str, float]:
        return {name: abs(ratio.part) / ratio.whole for name, ratio in self._surplus.items()}

    def mean_error(self) -> float | None:
        return share(sum(abs(ratio.part) for ratio in self._surplus.values()), self.passages)


class CorridorTotals:
    """The figures that come from cells and interfaces, not from trips."""

    def __init__(self, layout: Layout) -> None:
        self.follow(layout)
        self.shares = ShareErrors()
        self._last_cells = np.cumsum([len(corridor.cells) for corridor in layout.corridors]) - 1
        self.throughput = PeakFlow()
        self._distance = np.zeros(2)  # By group, where there is a managed lane.
        self._time_at_standard, self._imbalance = Ratio(), Ratio()
        self._crossings = 0.0
        self._corridor_of = np.array([corridor.id for corridor in layout.corridors for _ in corridor.cells])
        self._was_used = np.zeros((len(layout.cells), 2), bool)

    def unused_lanes(self) -> list[str]:
        """The corridors that had traffic, but none in the managed lane."""
        gp, managed = (set(self._corridor_of[used].tolist()) for used in self._was_used.T)
        return sorted(gp - managed)

    def follow(self, layout: Layout) -> None:
        self._lane_metres = np.array([np.multiply(cell.lanes, cell.end - cell.start) for cell in layout.cells])
        self._has_managed_lane = self._lane_metres[:, MANAGED] > 0

    def add_traffic(self, durations: Array, traffic: Traffic) -> None:
        self._was_used |= (traffic.density > 0).any(axis=0)
        vehicles = (traffic.density * self._lane_metres)[:, self._has_managed_lane]
        speed = traffic.speed[:, self._has_managed_lane]
        summed_speeds = np.nansum(vehicles * speed, axis=1)  # [period, group]
        self._distance += durations @ summed_speeds

        in_managed_lane = np.sum(vehicles * np.isfinite(speed), axis=1)[:, MANAGED]
        in_use = in_managed_lane >= IN_USE
        fast = summed_speeds[:, MANAGED] >= SPEED_STANDARD * in_managed_lane
        self._time_at_standard.add(durations[in_use & fast].sum(), durations[in_use].sum())

        for duration, flow in zip(durations, traffic.flow[:, self._last_cells].sum(axis=(1, 2)), strict=True):
            self.throughput.add(duration, flow)

    def add_interfaces(self, columns: Columns) -> None:
        self.shares.add(columns)
        self._crossings += columns["crossings_veh"].sum()
        imbalance, vehicles = columns["imbalance"], columns["eligible_veh"]
        self._imbalance.add(np.nansum(imbalance * vehicles), vehicles[np.isfinite(imbalance)].sum())

    def summary(self) -> Summary:
        peak = self.throughput.highest
        return {
            "throughput_veh_h": None if peak is None else 3600 * peak,
            "managed_share": share(self._distance[MANAGED], self._distance.sum()),
            "managed_45mph_share": self._time_at_standard.value,
            "share_error": self.shares.mean_error(),
            "crossings": round(self._crossings),
            "imbalance": self._imbalance.value,
        }
