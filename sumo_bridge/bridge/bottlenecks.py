"""Where a surveyed bottleneck lies on SUMO's road, and the headway that gives it its capacity."""

from bisect import bisect
from typing import Any

import numpy as np

from sumo_bridge.bridge.sense.positions import Snapshot
from sumo_bridge.bridge.sense.traffic_state import TrafficState
from sumo_bridge.common.settings import MacroSettings
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.road.corridor.bottlenecks import PlacedBottleneck, placed_bottlenecks
from sumo_bridge.road.corridor.model import LanePlace, Layout

LENGTH = 250.0  # m over which drivers keep a bottleneck's headway.
MEMORY = 500  # Vehicles, over which the shares of the lanes and of an exit are averaged.
LEAST_LANE_USE = 0.4  # The least part of the capacity that a lane keeps, against an even share.
QUEUE_DENSITY = 0.028  # veh/m per lane, before the zone. Above it, all lanes have a queue.


class _RecentShares:
    """The share of the last vehicles that were of one kind, or an array of the shares of several kinds."""

    def __init__(self, shares: Any) -> None:
        self.shares = shares
        self._counted = MEMORY // 10

    def add(self, parts: Any) -> None:
        """Count one vehicle, as these parts of each kind."""
        self._counted = min(self._counted + 1, MEMORY)
        self.shares = self.shares + (parts - self.shares) / self._counted


class BottleneckZone:
    """The road on which drivers keep the headway.

    It starts after any auxiliary lane, so that a ramp's vehicles count. After a weaving section, the vehicles that took
    its exit have used a part of the capacity, and the zone passes the rest. The capacity is that of the lane group, so
    its lanes share it as they are used. With equal parts, the busiest lane would jam while the others have room.
    """

    def __init__(self, layout: Layout, bottleneck: PlacedBottleneck) -> None:
        self._first_cell = bottleneck.cell
        self._group = bottleneck.group
        self._cell = _after_auxiliary_lanes(layout, bottleneck)
        cell = layout.cells[self._cell]
        self._start = cell.start
        self._discharge = bottleneck.capacity * (1 - bottleneck.drop)
        self.place = self._cell, self._group
        self._lanes = max(1, round(cell.lanes[bottleneck.group]))
        self._even_shares = np.full(self._lanes, 1 / self._lanes)
        self._lane_use = _RecentShares(self._even_shares)
        self._going_through = _RecentShares(1.0)

    def headway_in(self, lane: LanePlace) -> float:
        """In s from front to front, at the queue discharge rate."""
        parts = np.maximum(self._lane_use.shares, LEAST_LANE_USE / self._lanes)
        flow = self._discharge * max(self._going_through.shares, 1 / MEMORY)
        return parts.sum() / (flow * parts[self._number_of(lane)])

    def contains(self, state: TrafficState, snapshot: Snapshot) -> Array:
        """For each vehicle, whether it is in the zone."""
        start = state.axis.cell_starts[self._cell]
        return self._is_between(snapshot, start, start + LENGTH)

    def count_arrivals(self, state: TrafficState, snapshot: Snapshot) -> None:
        """Count the lanes of those who have reached the zone, and the exits of those at the auxiliary lanes."""
        auxiliary, start = state.axis.cell_starts[[self._first_cell, self._cell]]
        self._count_lanes(state, snapshot, start)
        was_there = snapshot.previous >= auxiliary  # False for a new vehicle, whose previous position is NaN.
        is_new = self._is_between(snapshot, auxiliary, start) & ~was_there
        for plan in state.fleet.plans_of(snapshot.slots[is_new]):
            takes_exit = plan.exit_point.position < self._start + LENGTH / 2
            self._going_through.add(0.0 if takes_exit else 1.0)

    def _count_lanes(self, state: TrafficState, snapshot: Snapshot, start: float) -> None:
        """In a queue, a lane's flow is only the part that it was given. All lanes then count alike."""
        approaching = self._is_between(snapshot, start - LENGTH, start).sum()
        is_queue = approaching > QUEUE_DENSITY * LENGTH * self._lanes
        has_entered = self.contains(state, snapshot) & (snapshot.previous < start)
        for number in snapshot.lanes[has_entered].tolist():
            lane = self._number_of(state.axis.places[number])
            lane_shares = self._even_shares if is_queue else np.eye(self._lanes)[lane]
            self._lane_use.add(lane_shares)

    def _is_between(self, snapshot: Snapshot, start: float, end: float) -> Array:
        is_in_group = snapshot.groups == self._group
        return is_in_group & (snapshot.positions >= start) & (snapshot.positions < end)

    def _number_of(self, lane: LanePlace) -> int:
        """Lanes are counted from the line between the lane groups, or from the kerb where there is no such line."""
        if not lane.across:
            return min(lane.index, self._lanes - 1)
        return min(abs(lane.across), self._lanes) - 1


def bottleneck_zones(layout: Layout, options: MacroSettings) -> list[BottleneckZone]:
    """Those of a survey. The bottlenecks of a calibration to SUMO are on SUMO's road already.

    Of two that have the same zone, the later one holds. Its capacity was measured there.
    """
    surveyed = (
        bottleneck
        for bottleneck in placed_bottlenecks(layout, options)
        if bottleneck.given.capacity_veh_h_lane and bottleneck.capacity
    )
    in_order = sorted(surveyed, key=lambda bottleneck: (bottleneck.cell, -bottleneck.capacity))
    zones = (BottleneckZone(layout, bottleneck) for bottleneck in in_order)
    return list({zone.place: zone for zone in zones}.values())


def _after_auxiliary_lanes(layout: Layout, bottleneck: PlacedBottleneck) -> int:
    """The first cell from the bottleneck on that has only through lanes, or else the corridor's last cell."""
    ends = [*layout.first_cells, len(layout.cells)]
    last = ends[bisect(ends, bottleneck.cell)] - 1
    for number in range(bottleneck.cell, last):
        cell = layout.cells[number]
        if cell.lanes[bottleneck.group] == cell.through[bottleneck.group]:
            return number
    return last
