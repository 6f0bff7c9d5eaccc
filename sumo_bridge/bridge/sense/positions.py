"""The position of every vehicle on the corridors. Only corridor lanes are read, so other roads cost no time."""

import math
from itertools import chain
from typing import NamedTuple

import numpy as np

from sumo_bridge.common.jit import kernel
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
    positions: Array  # On the common axis.
    previous_lanes: Array  # At the last snapshot.
    previous: Array  # The position at the last snapshot; NaN for a new vehicle.
    new: list[int]  # The slots of the new vehicles.
    gone: list[int]  # Slots whose vehicle has left. A vehicle that jumped is in both `gone` and `new`.
    gone_lanes: Array  # Where the vehicles in `gone` were last seen.
    gone_positions: Array

    @property
    def seen_before(self) -> list[int]:
        return self.slots[~np.isnan(self.previous)].tolist()


class CorridorAxis:
    """The common axis: all corridors placed end to end. It also numbers their lanes."""

    def __init__(self, layout: Layout) -> None:
        self.offsets = np.cumsum([0.0, *(corridor.length + CORRIDOR_GAP for corridor in layout.corridors)]).tolist()
        placed = list(zip(self.offsets, layout.corridors, strict=False))
        cells = [(offset, cell) for offset, corridor in placed for cell in corridor.cells]
        self.cell_starts = np.array([offset + cell.start for offset, cell in cells])
        self.cell_middles = np.array([offset + (cell.start + cell.end) / 2 for offset, cell in cells])
        entrances = []
        exits = []
        for offset, corridor in placed:
            entrances += [offset, *_ramps(corridor, RampKind.ON, offset)]
            exits += [offset + corridor.length, *_ramps(corridor, RampKind.OFF, offset)]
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
        self.fastest = max(self.fastest, SPEEDING * max(max(cell.speed) for cell in layout.cells))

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
        slot = self[name] = self.free.pop()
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
        self.position = np.zeros(0)
        self._present = np.zeros(0, np.int64)

    def read(self) -> Snapshot:
        axis = self.axis
        ids, counts = self._list_vehicles()
        slots = np.fromiter(map(self._slots.__getitem__, ids), np.int64, len(ids))
        along = np.fromiter(self._connection.each("vehicle_getLanePosition", ids), np.float64, len(ids))
        size = len(self.names)
        self.lane = grown(self.lane, size, 0)
        self.position = grown(self.position, size, np.nan)

        lanes, positions = _place(counts, along, axis.start, axis.scale)
        gone, gone_lanes, gone_positions, left = _find_gone(
            self._present, slots, lanes, positions, axis.corridor, self.lane, self.position
        )
        previous_lanes, previous, new = _store_positions(slots, lanes, positions, self.lane, self.position)
        self._present = slots
        gone = gone.tolist()
        self._slots.vacate(gone[:left])
        return Snapshot(
            slots, lanes, positions, previous_lanes, previous, new.tolist(), gone, gone_lanes, gone_positions
        )

    def corridor_of(self, slot: int) -> int:
        return self.axis.corridor.item(self.lane.item(slot))

    def cells_of(self, slots: Array | int) -> Array:
        return self.axis.cell_of(self.position[slots])

    def is_in_managed_lane(self, slots: Array | int) -> Array:
        return self.axis.group[self.lane[slots]] == MANAGED

    def _list_vehicles(self) -> tuple[list[str], Array]:
        """The vehicles' names, lane after lane, and the number of vehicles in each lane."""
        by_lane = list(self._connection.each("lane_getLastStepVehicleIDs", self.axis.names))
        ids = list(chain.from_iterable(by_lane))
        if len(set(ids)) < len(ids):
            by_lane = self._without_duplicates(by_lane)
            ids = list(chain.from_iterable(by_lane))
        return ids, np.fromiter(map(len, by_lane), np.int64, len(by_lane))

    def _without_duplicates(self, by_lane: list[tuple[str, ...]]) -> list[tuple[str, ...]]:
        """Remove duplicates. SUMO can list a vehicle twice during a lane change that takes time."""
        lane_of = self._connection.vehicle.getLaneID
        return [
            tuple(name for name in dict.fromkeys(names) if lane_of(name) == lane)
            for lane, names in zip(self.axis.names, by_lane, strict=True)
        ]


@kernel
def _place(counts: Array, along: Array, starts: Array, scales: Array) -> tuple[Array, Array]:
    """Each vehicle's lane, and its position on the common axis."""
    lanes = np.empty(len(along), np.int64)
    positions = np.empty(len(along))
    k = 0
    for lane, count in enumerate(counts):
        for _ in range(count):
            lanes[k] = lane
            positions[k] = starts[lane] + scales[lane] * along[k]
            k += 1
    return lanes, positions


@kernel
def _find_gone(
    before: Array,
    slots: Array,
    lanes: Array,
    positions: Array,
    corridors: Array,
    last_lane: Array,
    last_position: Array,
) -> tuple[Array, Array, Array, int]:
    """Find the vehicles that have left or jumped, and reset their last positions to NaN.

    Returns their slots (first those that left), their last lanes, their last positions, and how many have left.
    """
    is_here = np.zeros(len(last_lane), np.bool_)
    gone = np.empty(len(before), np.int64)
    count = 0
    for slot in slots:
        is_here[slot] = True
    for slot in before:
        if not is_here[slot]:
            gone[count] = slot
            count += 1
    left = count
    for k, slot in enumerate(slots):
        has_jumped = (
            positions[k] < last_position[slot] - BACKWARD_JUMP or corridors[lanes[k]] != corridors[last_lane[slot]]
        )
        if has_jumped and not math.isnan(last_position[slot]):
            gone[count] = slot
            count += 1
    gone_lanes = np.empty(count, np.int64)
    gone_positions = np.empty(count)
    for k, slot in enumerate(gone[:count]):
        gone_lanes[k] = last_lane[slot]
        gone_positions[k] = last_position[slot]
        last_position[slot] = np.nan
    return gone[:count], gone_lanes, gone_positions, left


@kernel
def _store_positions(
    slots: Array, lanes: Array, positions: Array, last_lane: Array, last_position: Array
) -> tuple[Array, Array, Array]:
    """Store the new positions. Returns the previous lanes and positions, and the slots of the new vehicles."""
    previous_lanes = np.empty(len(slots), np.int64)
    previous = np.empty(len(slots))
    new = np.empty(len(slots), np.int64)
    count = 0
    for k, slot in enumerate(slots):
        previous_lanes[k] = last_lane[slot]
        previous[k] = last_position[slot]
        last_lane[slot] = lanes[k]
        last_position[slot] = positions[k]
        if math.isnan(previous[k]):
            new[count] = slot
            count += 1
    return previous_lanes, previous, new[:count]
