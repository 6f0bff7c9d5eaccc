"""Counting vehicles as loop detectors would, from positions that are seconds apart."""

import numpy as np

from sumo_bridge.choice.node import Array
from sumo_bridge.micro.sense.tracker import Axis, Snapshot


class Loops:
    """One in the middle of each cell and lane group."""

    def __init__(self, axis: Axis) -> None:
        self._axis = axis
        self.ends = self.stray_ends = 0  # First and last sightings, and those of them far from a way in or out.
        self._departures: list[tuple[Array, Array, Array]] = []
        # A ramp shares the boundary that is nearest to it, so it leads into the cell whose middle is next.
        self._entrance_cells = np.minimum(
            np.searchsorted(axis.cell_middles, axis.entrances), len(axis.cell_middles) - 1
        )

    def add_departures(self, snapshot: Snapshot, elapsed: float) -> None:
        self._departures.append((snapshot.gone_lanes, snapshot.gone_positions, np.full(len(snapshot.gone), elapsed)))

    def total(self, cells: Array, groups: Array, weights: Array | None = None) -> Array:
        """Sums [cell, group]. What lies beyond the last cell is left out."""
        size = 2 * len(self._axis.cell_middles)
        return np.bincount(2 * cells + groups, weights, size + 2)[:size].reshape(-1, 2).astype(np.float64)

    def passed(self, groups: Array, start: Array, end: Array) -> Array:
        """How many of these moves pass each loop."""
        first, last = (self.total(np.searchsorted(self._axis.cell_middles, x, "right"), groups) for x in (start, end))
        return (first - last).cumsum(axis=0)

    def passed_unseen(self, groups: Array, first_seen: Array, elapsed: Array) -> Array:
        """The same from an entrance to a newcomer's first sighting, and from each leaver's last one to an exit."""
        axis = self._axis
        entrance, near = self._entrances(first_seen, elapsed)
        arriving = self.passed(groups[near], axis.entrances[entrance[near]], first_seen[near])
        self._count_ends(near)
        lanes, last_seen, elapsed = map(np.concatenate, zip(*self._departures, strict=True))
        self._departures.clear()
        went = axis.exits[np.minimum(np.searchsorted(axis.exits, last_seen), len(axis.exits) - 1)]
        near = went - last_seen <= axis.fastest * elapsed
        self._count_ends(near)
        return arriving + self.passed(axis.group[lanes[near]], last_seen[near], went[near])

    def entry_cells(self, first_seen: Array, elapsed: Array) -> Array:
        """The cell by which each newcomer came on."""
        entrance, near = self._entrances(first_seen, elapsed)
        return np.where(near, self._entrance_cells[entrance], self._axis.cell_of(first_seen))

    def _count_ends(self, is_near: Array) -> None:
        self.ends += len(is_near)
        self.stray_ends += len(is_near) - int(is_near.sum())

    def _entrances(self, first_seen: Array, elapsed: Array) -> tuple[Array, Array]:
        """The last entrance behind each newcomer, and whether it can have come from there."""
        axis = self._axis
        entrance = np.maximum(np.searchsorted(axis.entrances, first_seen, "right") - 1, 0)
        return entrance, first_seen - axis.entrances[entrance] <= axis.fastest * elapsed
