"""From vehicle positions to traffic measures, and from those to each interface's demands and supplies."""

import numpy as np

from sumo_bridge.choice.node import Array, Node
from sumo_bridge.corridor.diagram import cell_diagrams, receiving, sending
from sumo_bridge.corridor.model import CHOOSING, ROLES, Layout
from sumo_bridge.corridor.nodes import EMPTY_CELL_WEIGHT, TRICKLE, interface_nodes, newest_weight
from sumo_bridge.micro.sense.tracker import Axis, Snapshot
from sumo_bridge.results.columns import Traffic, ratio
from sumo_bridge.settings import Settings


class Sensor:
    """Collects snapshots through a period and bins them all at its end."""

    def __init__(self, layout: Layout, axis: Axis, settings: Settings) -> None:
        self._axis, self._smoothing = axis, settings.control.smoothing_s
        self._diagram = cell_diagrams(layout, settings.diagram)
        self._fixed = interface_nodes(layout, self._diagram)
        self._lanes = np.array([cell.lanes for cell in layout.cells])
        lane_metres = self._lanes * np.array([[cell.end - cell.start] for cell in layout.cells])
        self._per_lane_metre = np.nan_to_num(ratio(np.ones(1), lane_metres))
        self._samples: list[tuple[Array, ...]] = []
        self._departures: list[tuple[Array, ...]] = []
        # Exponential means of vehicles [cell, group], of those with a speed, of their summed speeds, and of the
        # vehicles upstream of each interface [interface, group, role].
        self._means = [*np.zeros((3, *self._lanes.shape)), np.zeros((len(layout.interfaces), 2, len(ROLES)))]
        self._weight = 0.0

    def add(self, snapshot: Snapshot, plans: Array, elapsed: float) -> None:
        self._samples.append(
            (snapshot.lanes, snapshot.positions, snapshot.previous, plans, np.full(len(plans), elapsed))
        )
        self._departures.append((snapshot.gone_lanes, snapshot.gone_positions, np.full(len(snapshot.gone), elapsed)))

    def close_period(self, duration: float, role_table: Array) -> Traffic:
        """Measure the period that ends, and fold it into the means. `role_table` is [plan, interface]."""
        lanes, now, before, plans, elapsed = map(np.concatenate, zip(*self._samples, strict=True))
        self._samples.clear()
        axis, group, weight = self._axis, self._axis.group[lanes], elapsed / duration

        cells = axis.cell_of(now)
        vehicles = self._total(cells, group, weight)[:-1]
        seen = ~np.isnan(before)
        start, end = before[seen], np.maximum(now[seen], before[seen])
        halfway = axis.cell_of((start + end) / 2)
        moving = self._total(halfway, group[seen], weight[seen])[:-1]
        speeds = self._total(halfway, group[seen], (end - start) / duration)[:-1]
        passed = self._passed(group[seen], start, end) + self._passed_unseen(group[~seen], now[~seen], elapsed[~seen])

        share = newest_weight(duration, self._smoothing)
        latest = (vehicles, moving, speeds, self._upstream(cells, group, plans, weight, role_table))
        for mean, value in zip(self._means, latest, strict=True):
            mean += share * (value - mean)
        self._weight += share * (1 - self._weight)
        return Traffic(passed[None] / duration, (vehicles * self._per_lane_metre)[None], ratio(speeds, moving)[None])

    def nodes(self) -> Node:
        """One node per interface: what the upstream cell sends, by role, and what the downstream cell receives."""
        vehicles, moving, speeds, upstream = (mean / (self._weight or 1.0) for mean in self._means)
        free_speed, critical, capacity, jam = self._diagram
        fixed, density = self._fixed, vehicles * self._per_lane_metre
        sent = (self._lanes * sending(density, free_speed, critical, capacity))[fixed.upstream]
        supply = (self._lanes * receiving(density, critical, capacity, jam))[fixed.downstream]
        demand = sent[:, :, None] * np.nan_to_num(ratio(upstream, upstream.sum(axis=2, keepdims=True)))
        # Where only one group leads in, netting needs no measured demand, so the first vehicles are steered too.
        groups = fixed.priority > 0
        live = groups & (demand.any(axis=(1, 2)) | ~groups.all(axis=1))[:, None]
        demand[:, :, CHOOSING] = np.maximum(demand[:, :, CHOOSING], TRICKLE * live)
        speed = (speeds + EMPTY_CELL_WEIGHT * free_speed) / (moving + EMPTY_CELL_WEIGHT)
        down = fixed.downstream
        return Node(demand, supply, fixed.priority, fixed.known, speed[down], density[down], fixed.eligible)

    def _total(self, cells: Array, groups: Array, weights: Array | None = None) -> Array:
        """Sums by cell and group, with one more row for what lies beyond the last cell."""
        return np.bincount(2 * cells + groups, weights, self._lanes.size + 2).reshape(-1, 2)

    def _passed(self, groups: Array, start: Array, end: Array) -> Array:
        """How many of these moves pass the middle of each cell: what a loop detector there would count."""
        first, last = (self._total(np.searchsorted(self._axis.cell_middles, x, "right"), groups) for x in (start, end))
        return (first - last).cumsum(axis=0)[:-1]

    def _passed_unseen(self, groups: Array, first_seen: Array, elapsed: Array) -> Array:
        """The same from an entrance to a newcomer's first sighting, and from a leaver's last one to an exit."""
        axis = self._axis
        came = axis.entrances[np.maximum(np.searchsorted(axis.entrances, first_seen, "right") - 1, 0)]
        near = first_seen - came <= axis.fastest * elapsed
        arriving = self._passed(groups[near], came[near], first_seen[near])
        lanes, last_seen, elapsed = map(np.concatenate, zip(*self._departures, strict=True))
        self._departures.clear()
        went = axis.exits[np.minimum(np.searchsorted(axis.exits, last_seen), len(axis.exits) - 1)]
        near = went - last_seen <= axis.fastest * elapsed
        return arriving + self._passed(axis.group[lanes[near]], last_seen[near], went[near])

    def _upstream(self, cells: Array, group: Array, plans: Array, weight: Array, role_table: Array) -> Array:
        upstream = self._fixed.upstream
        counts = np.zeros(2 * len(ROLES) * len(upstream))
        # A corridor's first cell can be upstream of two interfaces: its own and the next.
        for chosen in (upstream == self._fixed.downstream, upstream != self._fixed.downstream):
            interface_of = np.full(len(self._lanes), -1)
            interface_of[upstream[chosen]] = np.flatnonzero(chosen)
            inside = np.flatnonzero(interface_of[cells] >= 0)
            n = interface_of[cells[inside]]
            keys = (2 * n + group[inside]) * len(ROLES) + role_table[plans[inside], n]
            counts += np.bincount(keys, weight[inside], len(counts))
        return counts.reshape(-1, 2, len(ROLES))
