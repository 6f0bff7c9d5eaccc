"""Counting vehicles in cells, and as loop detectors in the middle of each would, from positions seconds apart."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from sumo_bridge.choice.node import Array
from sumo_bridge.jit import kernel, lean_kernel
from sumo_bridge.micro.sense.positions import CorridorAxis, Snapshot

NOT_NEW = -1  # As the cell by which a vehicle came on.


class CountingSample(NamedTuple):
    snapshot: Snapshot
    elapsed: float  # Since the look before.
    plans: Array
    limit_factors: Array  # Each vehicle's speed limit over that of its group's usual class.


class CellSums(NamedTuple):
    """Over a period, by cell and lane group. The first four are means over time."""

    vehicles: Array
    limit_factors: Array
    timed: Array  # The vehicles whose speed is known.
    speeds: Array
    joined: Array
    passed: Array  # The loop.


class SampledVehicles(NamedTuple):
    """One entry for each vehicle and look."""

    lanes: Array
    plans: Array
    weights: Array  # The share of the period that the look stands for.
    cells: Array
    entry_cells: Array


class _Landmarks(NamedTuple):
    """Positions on the common axis."""

    boundaries: Array  # Between cells.
    loops: Array
    entrances: Array
    exits: Array
    groups: Array  # By lane.


class VirtualDetectors:
    def __init__(self, axis: CorridorAxis) -> None:
        self._axis = axis
        self.ends = self.stray_ends = 0  # First and last sightings, and those of them far from a way in or out.

    def count(self, samples: Iterable[CountingSample], duration: float) -> tuple[CellSums, SampledVehicles]:
        axis, placed = self._axis, []
        marks = _Landmarks(axis.cell_starts[1:], axis.cell_middles, axis.entrances, axis.exits, axis.group)
        sums = CellSums(*np.zeros((len(CellSums._fields), len(axis.cell_middles), 2)))
        for sample in samples:
            seen, elapsed = sample.snapshot, sample.elapsed
            vehicles = seen.lanes, seen.positions, seen.previous, sample.limit_factors
            reach = axis.fastest * elapsed
            cells, entry_cells, strays = _count_present(marks, sums, *vehicles, elapsed, duration, reach)
            self.stray_ends += strays + _count_gone(marks, sums, seen.gone_lanes, seen.gone_positions, reach)
            self.ends += len(seen.new) + len(seen.gone)
            weights = np.full(len(cells), elapsed / duration)
            placed.append(SampledVehicles(seen.lanes, sample.plans, weights, cells, entry_cells))
        return sums, SampledVehicles(*map(np.concatenate, zip(*placed, strict=True)))


@kernel
def _count_present(
    marks: _Landmarks,
    sums: CellSums,
    lanes: Array,
    positions: Array,
    previous: Array,
    limit_factors: Array,
    elapsed: float,
    duration: float,
    reach: float,
) -> tuple[Array, Array, int]:
    """Returns each one's cell and entry cell, and how many newcomers were beyond `reach` of an entrance."""
    cells, entry_cells, strays = np.empty(len(lanes), np.int64), np.empty(len(lanes), np.int64), 0
    for k, position in enumerate(positions):
        cell, group = _count_up_to(marks.boundaries, position), marks.groups[lanes[k]]
        cells[k], entry_cells[k] = cell, NOT_NEW
        sums.vehicles[cell, group] += elapsed / duration
        sums.limit_factors[cell, group] += elapsed / duration * limit_factors[k]
        if not math.isnan(previous[k]):
            _count_move(marks, sums, group, previous[k], position, elapsed, duration)
            continue
        entrance = marks.entrances[max(_count_up_to(marks.entrances, position) - 1, 0)]
        if position - entrance <= reach:
            # A ramp shares the boundary that is nearest to it, so it leads into the cell whose middle is next.
            entry_cells[k] = min(_count_before(marks.loops, entrance), len(marks.loops) - 1)
            _pass_loops(marks, sums, group, entrance, position)
        else:
            entry_cells[k], strays = cell, strays + 1
        sums.joined[entry_cells[k], group] += 1
    return cells, entry_cells, strays


@kernel
def _count_gone(marks: _Landmarks, sums: CellSums, lanes: Array, last_seen: Array, reach: float) -> int:
    """They pass the loops up to the next exit. Returns how many were beyond `reach` of it."""
    strays = 0
    for k, position in enumerate(last_seen):
        exit_point = marks.exits[min(_count_before(marks.exits, position), len(marks.exits) - 1)]
        if exit_point - position <= reach:
            _pass_loops(marks, sums, marks.groups[lanes[k]], position, exit_point)
        else:
            strays += 1
    return strays


@lean_kernel
def _count_move(
    marks: _Landmarks, sums: CellSums, group: int, start: float, end: float, elapsed: float, duration: float
) -> None:
    end = max(start, end)  # Nobody drives backwards, though lanes of unlike lengths can make it seem so.
    halfway = _count_up_to(marks.boundaries, (start + end) / 2)
    sums.timed[halfway, group] += elapsed / duration
    sums.speeds[halfway, group] += (end - start) / duration
    _pass_loops(marks, sums, group, start, end)


@lean_kernel
def _pass_loops(marks: _Landmarks, sums: CellSums, group: int, start: float, end: float) -> None:
    for loop in range(_count_up_to(marks.loops, start), _count_up_to(marks.loops, end)):
        sums.passed[loop, group] += 1


@lean_kernel
def _count_up_to(ordered: Array, position: float) -> int:
    """As bisect_right does."""
    low, high = 0, len(ordered)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if ordered[middle] <= position else (low, middle)
    return low


@lean_kernel
def _count_before(ordered: Array, position: float) -> int:
    count = _count_up_to(ordered, position)
    while count and ordered[count - 1] == position:
        count -= 1
    return count
