"""Where a surveyed bottleneck lies on SUMO's road, and the headway that gives it its capacity."""

from collections.abc import Iterator

import numpy as np

from sumo_bridge.choice.node import Array
from sumo_bridge.corridor.bottlenecks import PlacedBottleneck, placed_bottlenecks
from sumo_bridge.corridor.model import Layout
from sumo_bridge.micro.sense.positions import Snapshot
from sumo_bridge.micro.sense.traffic_state import TrafficState
from sumo_bridge.settings import MacroSettings

LENGTH = 250.0  # m over which drivers keep a bottleneck's headway.
EXIT_MEMORY = 500  # Vehicles, over which the share that leaves a weaving section is averaged.


class BottleneckZone:
    """The road on which drivers keep the headway.

    It starts after any auxiliary lane, so that a ramp's vehicles count. After a weaving section, the vehicles that took
    its exit have used a part of the capacity, and the zone passes the rest.
    """

    def __init__(self, layout: Layout, bottleneck: PlacedBottleneck) -> None:
        self._first_cell, self._group = bottleneck.cell, bottleneck.group
        self._cell = _after_auxiliary_lanes(layout, bottleneck)
        self._start = layout.cells[self._cell].start
        lanes = layout.cells[self._cell].lanes[self._group]
        self._lane_discharge = bottleneck.capacity * (1 - bottleneck.drop) / lanes
        self._counted, self._through_share = 0, 1.0

    @property
    def headway(self) -> float:
        """In s, from front to front in one lane, at the queue discharge rate."""
        return 1 / (self._lane_discharge * max(self._through_share, 1 / EXIT_MEMORY))

    def contains(self, state: TrafficState, snapshot: Snapshot) -> Array:
        """For each vehicle, whether it is in the zone."""
        along = snapshot.positions - state.axis.cell_starts[self._cell]
        return (state.axis.group[snapshot.lanes] == self._group) & (along >= 0) & (along < LENGTH)

    def count_exits(self, state: TrafficState, snapshot: Snapshot) -> None:
        """See where the vehicles are bound that have reached the auxiliary lanes."""
        start, end = state.axis.cell_starts[[self._first_cell, self._cell]]
        is_beside = (snapshot.positions >= start) & (snapshot.positions < end)
        is_new = is_beside & ~(snapshot.previous >= start) & (state.axis.group[snapshot.lanes] == self._group)
        for number in state.fleet.plan_numbers[snapshot.slots[is_new]].tolist():
            goes_through = state.plans.by_number[number].exit_point.position > self._start + LENGTH / 2
            self._counted = min(self._counted + 1, EXIT_MEMORY)
            self._through_share += (goes_through - self._through_share) / self._counted


def bottleneck_zones(layout: Layout, options: MacroSettings) -> Iterator[BottleneckZone]:
    """Those of a survey. The bottlenecks of a calibration to SUMO are on SUMO's road already."""
    for bottleneck in placed_bottlenecks(layout, options):
        if bottleneck.given.capacity_veh_h_lane and bottleneck.capacity:
            yield BottleneckZone(layout, bottleneck)


def _after_auxiliary_lanes(layout: Layout, bottleneck: PlacedBottleneck) -> int:
    """The first cell from the bottleneck on that has only through lanes, or else the corridor's last cell."""
    ends = [*layout.first_cells, len(layout.cells)]
    last = ends[np.searchsorted(ends, bottleneck.cell, "right")] - 1
    for number in range(bottleneck.cell, last):
        cell = layout.cells[number]
        if cell.lanes[bottleneck.group] == cell.through[bottleneck.group]:
            return number
    return last
