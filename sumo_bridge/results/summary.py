"""Running totals behind a run's summary. Memory does not grow with the duration."""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from sumo_bridge.choice.node import Array
from sumo_bridge.corridor.model import MANAGED, Layout
from sumo_bridge.results.columns import Columns, Traffic
from sumo_bridge.settings import Occupancy

SPEED_STANDARD = 45 * 0.44704  # m/s
THROUGHPUT_WINDOW = 900.0  # s
Summary = dict[str, float | None]


def share(part: float, whole: float) -> float | None:
    return float(part / whole) if whole > 0 else None


@dataclass
class Trips:
    """Totals of [ineligible, eligible] vehicles, and counts over both."""

    count: Array = field(default_factory=lambda: np.zeros(2))
    time: Array = field(default_factory=lambda: np.zeros(2))
    delay: Array = field(default_factory=lambda: np.zeros(2))
    unfinished: float = 0
    never_entered: float = 0
    backlog: float = 0

    def summary(self, occupancy: Occupancy) -> Summary:
        figures: Summary = {}
        for name, total in (("trip", self.time), ("delay", self.delay)):
            figures[f"mean_{name}_s"] = share(total.sum(), self.count.sum())
            figures[f"mean_{name}_eligible_s"] = share(total[1], self.count[1])
            figures[f"mean_{name}_ineligible_s"] = share(total[0], self.count[0])
        return figures | {
            "person_hours": float(self.time @ [occupancy.ineligible, occupancy.eligible] / 3600),
            "vehicles": round(self.count.sum()),
            "unfinished_veh": round(self.unfinished),
            "never_entered_veh": round(self.never_entered),
            "backlog_veh": round(self.backlog),
        }


class CorridorTotals:
    def __init__(self, layout: Layout) -> None:
        self._lane_metres = np.array([np.multiply(cell.lanes, cell.end - cell.start) for cell in layout.cells])
        self._shared = self._lane_metres[:, MANAGED] > 0
        self._last_cells = np.cumsum([len(corridor.cells) for corridor in layout.corridors]) - 1
        self._window: deque[tuple[float, float]] = deque()
        self._window_time = self._window_vehicles = self._throughput = 0.0
        self._distance = np.zeros(2)
        self._fast_time = self._used_time = self._crossings = self._imbalance = self._weight = 0.0

    def add_traffic(self, durations: Array, traffic: Traffic) -> None:
        vehicles = (traffic.density * self._lane_metres)[:, self._shared]
        speed = traffic.speed[:, self._shared]
        moving = np.nansum(vehicles * speed, axis=1)
        present = np.sum(vehicles * np.isfinite(speed), axis=1)[:, MANAGED]
        self._distance += durations @ moving
        used = present >= 0.5
        self._used_time += durations[used].sum()
        self._fast_time += durations[used & (moving[:, MANAGED] >= SPEED_STANDARD * present)].sum()
        for duration, flow in zip(durations, traffic.flow[:, self._last_cells].sum(axis=(1, 2)), strict=True):
            self._window.append((duration, duration * flow))
            self._window_time += duration
            self._window_vehicles += duration * flow
            while self._window_time - self._window[0][0] >= THROUGHPUT_WINDOW:
                old_time, old_vehicles = self._window.popleft()
                self._window_time -= old_time
                self._window_vehicles -= old_vehicles
            if self._window_time >= THROUGHPUT_WINDOW:
                self._throughput = max(self._throughput, self._window_vehicles / self._window_time)

    def add_interfaces(self, columns: Columns) -> None:
        self._crossings += columns["crossings_veh"].sum()
        self._imbalance += np.nansum(columns["imbalance"] * columns["eligible_veh"])
        self._weight += columns["eligible_veh"][np.isfinite(columns["imbalance"])].sum()

    def summary(self) -> Summary:
        return {
            "throughput_veh_h": 3600 * self._throughput if self._window_time >= THROUGHPUT_WINDOW else None,
            "managed_share": share(self._distance[MANAGED], self._distance.sum()),
            "managed_45mph_share": share(self._fast_time, self._used_time),
            "crossings": round(self._crossings),
            "imbalance": share(self._imbalance, self._weight),
        }
