"""The position of every vehicle on the corridors. Only corridor lanes are read, so other roads cost no time."""

from collections.abc import Iterable
from itertools import chain
from typing import NamedTuple

import numpy as np

from sumo_bridge.lane_choice.node import Array
from sumo_bridge.road.corridor.model import MANAGED, Corridor, LanePlace, Layout, RampKind
from sumo_bridge.simulation.live_sumo.connection import SumoConnection

CORRIDOR_GAP = 1000.0  # m between corridors on the common axis.
SPEEDING = 1.3  # No vehicle is assumed to exceed the speed limit by more than this factor.
BACKWARD_JUMP = 200.0  # m. A vehicle that moves back this far has completed a ring road, or was moved.


class Snapshot(NamedTuple):
    """One entry per vehicle. A slot is a vehicle's row in per-vehicle arrays, reused once it has left."""

    slots: Array
    lanes: Array
    groups: Array
    positions: Array  # On the common axis.
    cells: Array
    previous_groups: Array  # At the last snapshot.
    previous: Array  # The position at the last snapshot; NaN for a new vehicle.
    new: list[int]  # The slots of the new vehicles.
    gone: list[int]  # Slots whose vehicle has left. A vehicle that jumped is in both `gone` and `new`.
    gone_groups: Array  # Where the vehicles in `gone` were last seen.
    gone_positions: Array

    @property
    def seen_before(self) -> list[int]:
        return self.slots[~np.isnan(self.previous)].tolist()


class CorridorAxis:
    """The common axis: all corridors placed end to end. It also numbers their lanes."""

    def __init__(self, layout: Layout) -> None:
        self.offsets = np.cumsum([0.0, *(corridor.length + CORRIDOR_GAP for corridor in layout.corridors)]).tolist()
        cell_starts = []
        cell_middles = []
        entrances = []
        exits = []
        for offset, corridor in zip(self.offsets, layout.corridors, strict=False):
            cell_starts += [offset + cell.start for cell in corridor.cells]
            cell_middles += [offset + cell.middle for cell in corridor.cells]
            entrances += [offset, *_ramps(corridor, RampKind.ON, offset)]
            exits += [offset + corridor.length, *_ramps(corridor, RampKind.OFF, offset)]
        self.cell_starts = np.array(cell_starts)
        self.cell_middles = np.array(cell_middles)
        self.entrances = np.sort(entrances)
        self.exits = np.sort(exits)
        self.edges = layout.edges
        self.fastest = 0.0
        self._lanes: dict[str, tuple[int, LanePlace]] = {}
        self.follow(layout)

    def follow(self, layout: Layout) -> None:
        """Update the axis after a change in the road. Lanes keep their numbers, and newly opened lanes come last."""
        for k, corridor in enumerate(layout.corridors):
            self._lanes |= {name: (k, place) for name, place in corridor.lanes.items()}
        lanes = self._lanes.values()
        self.names = list(self._lanes)
        self.places = [place for _, place in lanes]
        self.corridor = np.array([k for k, _ in lanes])
        self.group = np.array([place.group for place in self.places])
        self.start = np.array([self.offsets[k] + place.start for k, place in lanes])
        self.scale = np.array([place.scale for place in self.places])
        self.fastest = max(self.fastest, SPEEDING * float(layout.speed_limits.max()))

    def cell_of(self, positions: Array) -> Array:
        return np.searchsorted(self.cell_starts[1:], positions, side="right")


def _ramps(corridor: Corridor, kind: RampKind, offset: float) -> list[float]:
    return [offset + ramp.position for ramp in corridor.ramps if ramp.kind is kind]


class _Slots(dict[str, int]):
    def __init__(self) -> None:
        self.names: list[str] = []
        self.free: list[int] = []

    def __missing__(self, name: str) -> int:
        if not self.free:
            self.free.append(len(self.names))
            self.names.append("")
        slot = self.free.pop()
        self[name] = slot
        self.names[slot] = name
        return slot

    def vacate(self, slots: list[int]) -> None:
        for slot in slots:
            del self[self.names[slot]]
        self.free += slots


def grown(values: Array, size: int, fill: float) -> Array:
    """The per-slot array `values`, extended with `fill` if it is shorter than `size`."""
    if len(values) >= size:
        return values
    return np.concatenate([values, np.full(size, fill, values.dtype)])


class PositionTracker:
    def __init__(self, connection: SumoConnection, axis: CorridorAxis) -> None:
        self._connection = connection
        self.axis = axis
        self._slots = _Slots()
        self.names = self._slots.names
        self.lane = np.zeros(0, np.int64)  # By slot, as last seen.
        self.position = np.zeros(0)  # NaN in a free slot.
        self._present = np.zeros(0, np.int64)

    def read(self) -> Snapshot:
        axis = self.axis
        names, lanes = self._list_vehicles()
        slots = np.fromiter(map(self._slots.__getitem__, names), np.int64)
        along = np.fromiter(self._connection.each("vehicle_getLanePosition", names), np.float64)
        positions = axis.start[lanes] + axis.scale[lanes] * along
        size = len(self.names)
        self.lane = grown(self.lane, size, 0)
        self.position = grown(self.position, size, np.nan)
        previous_lanes = self.lane[slots]
        previous = self.position[slots]

        is_here = np.zeros(size, bool)
        is_here[slots] = True
        left = self._present[~is_here[self._present]].tolist()
        is_on_other_corridor = axis.corridor[lanes] != axis.corridor[previous_lanes]
        has_jumped = (positions < previous - BACKWARD_JUMP) | (is_on_other_corridor & ~np.isnan(previous))
        previous[has_jumped] = np.nan
        gone = left + slots[has_jumped].tolist()
        snapshot = Snapshot(
            slots=slots,
            lanes=lanes,
            groups=axis.group[lanes],
            positions=positions,
            cells=axis.cell_of(positions),
            previous_groups=axis.group[previous_lanes],
            previous=previous,
            new=slots[np.isnan(previous)].tolist(),
            gone=gone,
            gone_groups=axis.group[self.lane[gone]],
            gone_positions=self.position[gone],
        )

        self._slots.vacate(left)
        self.position[left] = np.nan
        self.position[slots] = positions
        self.lane[slots] = lanes
        self._present = slots
        return snapshot

    def names_of(self, slots: Iterable[int]) -> list[str]:
        return [self.names[slot] for slot in slots]

    def place_of(self, slot: int) -> LanePlace:
        return self.axis.places[self.lane.item(slot)]

    def corridor_of(self, slot: int) -> int:
        return self.axis.corridor.item(self.lane.item(slot))

    def cells_of(self, slots: Array | int) -> Array:
        return self.axis.cell_of(self.position[slots])

    def is_in_managed_lane(self, slots: Array | int) -> Array:
        return self.axis.group[self.lane[slots]] == MANAGED

    def _list_vehicles(self) -> tuple[list[str], Array]:
        """The vehicles' names, lane after lane, and the number of each one's lane."""
        by_lane = list(self._connection.each("lane_getLastStepVehicleIDs", self.axis.names))
        names = list(chain.from_iterable(by_lane))
        lanes = np.repeat(np.arange(len(by_lane)), list(map(len, by_lane)))
        if len(set(names)) == len(names):
            return names, lanes
        # SUMO can list a vehicle twice during a lane change that takes time.
        lane_of = {
            name: lane
            for name, lane in zip(names, lanes, strict=True)
            if self._connection.vehicle.getLaneID(name) == self.axis.names[lane]
        }
        return list(lane_of), np.fromiter(lane_of.values(), np.int64)
