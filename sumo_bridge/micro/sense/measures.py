"""From vehicle positions to traffic measures, and from those to each interface's demands and supplies."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sumo_bridge.choice.node import Array, Node
from sumo_bridge.corridor.detect.widths import usual_class
from sumo_bridge.corridor.diagram import cell_diagrams
from sumo_bridge.corridor.model import INELIGIBLE, Access, Layout
from sumo_bridge.corridor.nodes import (
    NO_CELL,
    ROLE_COUNT,
    Cells,
    Inputs,
    InterfaceNodes,
    Measures,
    cells_of,
    fill_nodes,
    interface_nodes,
    newest_weight,
)
from sumo_bridge.micro.sense.counting import Loops
from sumo_bridge.micro.sense.scene import Scene
from sumo_bridge.micro.sense.tracker import Snapshot
from sumo_bridge.results.columns import Traffic, ratio
from sumo_bridge.results.notes import MANY, Note, Topic
from sumo_bridge.settings import Settings

NO_INTERFACE = -1


class Sightings(NamedTuple):
    """One entry for each vehicle and look."""

    lanes: Array
    positions: Array
    previous: Array  # NaN for a newcomer.
    plans: Array
    elapsed: Array  # Since the look before.
    limit_factor: Array  # Its class's speed limit over that of its group's usual class.

    def where(self, chosen: Array) -> "Sightings":
        return Sightings(*(values[chosen] for values in self))


class Sensor:
    """Collects snapshots through a period and bins them all at its end."""

    def __init__(self, scene: Scene, settings: Settings) -> None:
        self._scene, self._settings, self._loops = scene, settings, Loops(scene.axis)
        self._sightings: list[Sightings] = []
        cells, self.layout = len(scene.road.layout.cells), scene.road.layout
        self._means = Measures(*np.zeros((3, cells, 2)), *np.zeros((2, 0, 2, ROLE_COUNT)))
        self._limit_factors = np.zeros((cells, 2))  # Summed over the vehicles; an exponential mean too.
        self._weight = 0.0
        self._take_up(self.layout)

    def add(self, snapshot: Snapshot, elapsed: float) -> None:
        plans, times = self._scene.fleet.plan_numbers[snapshot.slots], np.full(len(snapshot.slots), elapsed)
        factors = self._limit_factor(snapshot) if self._has_class_limits else np.ones(len(times))
        self._sightings.append(Sightings(snapshot.lanes, snapshot.positions, snapshot.previous, plans, times, factors))
        self._loops.add_departures(snapshot, elapsed)

    def follow_road(self) -> None:
        if self._scene.road.layout is not self.layout or self._has_class_limits:
            self._take_up(self._scene.road.layout)

    def close_period(self, duration: float) -> Traffic:
        """Measure the period that ends, on the road as it is now, and fold it into the means."""
        self.follow_road()
        seen = Sightings(*map(np.concatenate, zip(*self._sightings, strict=True)))
        self._sightings.clear()
        axis, total, is_new = self._scene.axis, self._loops.total, np.isnan(seen.previous)
        cells, groups, weights = axis.cell_of(seen.positions), axis.group[seen.lanes], seen.elapsed / duration
        newcomers, moved = seen.where(is_new), seen.where(~is_new)
        start, end = moved.previous, np.maximum(moved.positions, moved.previous)
        halfway = axis.cell_of((start + end) / 2)
        latest = Measures(
            vehicles=total(cells, groups, weights),
            timed=total(halfway, groups[~is_new], weights[~is_new]),
            speeds=total(halfway, groups[~is_new], (end - start) / duration),
            heading_on=self._heading_on(seen, cells, weights),
            joining=self._joining(newcomers) / duration,
        )
        share = newest_weight(duration, self._settings.control.smoothing_s)
        factors = total(cells, groups, weights * seen.limit_factor)
        for mean, value in zip((*self._means, self._limit_factors), (*latest, factors), strict=True):
            mean += share * (value - mean)
        self._weight += share * (1 - self._weight)

        passed = self._loops.passed(groups[~is_new], start, end)
        passed += self._loops.passed_unseen(groups[is_new], newcomers.positions, newcomers.elapsed)
        density = np.nan_to_num(ratio(latest.vehicles, self._cells.lanes * self._cells.length[:, None]))
        joined = total(self._loops.entry_cells(newcomers.positions, newcomers.elapsed), groups[is_new])
        measures = passed / duration, density, ratio(latest.speeds, latest.timed), joined / duration
        return Traffic(*(values[None] for values in measures))

    def nodes(self) -> Node:
        """One node for each interface of `layout`."""
        fixed, count = self._nodes, len(self.layout.interfaces)
        inputs = Inputs(np.empty((count, 2, ROLE_COUNT)), *np.empty((3, count, 2)))
        fill_nodes(fixed, self._cells, self._means, self._weight or 1.0, inputs)
        return Node(
            inputs.demand, inputs.supply, fixed.priority, fixed.known, inputs.speed, inputs.density, fixed.eligible
        )

    def notes(self) -> Iterator[Note]:
        if self._loops.stray_ends > MANY * self._loops.ends:
            yield Note(
                Topic.COUNTS,
                f"{self._loops.stray_ends:,} times a vehicle came onto the corridor or left it away from its ends and "
                "ramps. It counts only from the first look at it to the last, so flows there are too low, and the "
                "throughput may be. A shorter tick_s misses less.",
                "midway",
            )

    def _take_up(self, layout: Layout) -> None:
        self.layout, self._has_class_limits = layout, bool(self._scene.road.network.class_limits)
        factor = np.nan_to_num(ratio(self._limit_factors, self._means.vehicles), nan=1.0)
        self._cells: Cells = cells_of(layout, cell_diagrams(layout, self._settings.diagram, factor))
        self._nodes: InterfaceNodes = interface_nodes(layout, self._cells)
        more = ((0, len(layout.interfaces) - len(self._means.joining)), (0, 0), (0, 0))
        self._means = self._means._replace(
            heading_on=np.pad(self._means.heading_on, more), joining=np.pad(self._means.joining, more)
        )
        # By cell: the interface that it is upstream of, and the one that it is part of.
        self._feeds, self._part_of = np.full((2, len(layout.cells)), NO_INTERFACE)
        for n, ((_, interface), first) in enumerate(zip(layout.interfaces, self._nodes.downstream, strict=True)):
            self._part_of[first : first + 1 + interface.last_cell - interface.first_cell] = n
            if self._nodes.upstream[n] != NO_CELL:
                self._feeds[self._nodes.upstream[n]] = n

    def _limit_factor(self, snapshot: Snapshot) -> Array:
        scene, factors = self._scene, []
        network, eligible = scene.road.network, self.layout.eligible_classes
        for slot, number in zip(snapshot.slots.tolist(), snapshot.lanes.tolist(), strict=True):
            place = scene.axis.places[number]
            lane = network.edges[place.edge].lanes[place.index]
            own = network.speed_limit(place.edge, lane, scene.fleet.type_of[slot].vehicle_class)
            usual = network.speed_limit(place.edge, lane, usual_class(eligible, place.group))
            factors.append(own / usual if own and usual else 1.0)
        return np.array(factors)

    def _heading_on(self, seen: Sightings, cells: Array, weights: Array) -> Array:
        counts, plans = np.zeros(self._means.heading_on.shape), self._scene.plans
        for n, number, lane, vehicles in _tally(self._feeds[cells], seen, weights):
            if not plans.leaves_before(plans.by_number[number], n):
                counts[n, self._scene.axis.group[lane], self._role(number, n, lane)] += vehicles
        return counts

    def _joining(self, newcomers: Sightings) -> Array:
        """With continuous access, those who join on the way choose at the next interface, and only load this one."""
        counts, axis = np.zeros(self._means.joining.shape), self._scene.axis
        cells = self._loops.entry_cells(newcomers.positions, newcomers.elapsed)
        for n, number, lane, vehicles in _tally(self._part_of[cells], newcomers, np.ones(len(cells))):
            _, interface = self.layout.interfaces[n]
            choose_later = interface.access is Access.CONTINUOUS and interface.first_cell > 0
            counts[n, axis.group[lane], INELIGIBLE if choose_later else self._role(number, n, lane)] += vehicles
        return counts

    def _role(self, plan_number: int, interface: int, lane: int) -> int:
        plans = self._scene.plans
        return plans.role(plans.by_number[plan_number], interface, self._scene.axis.names[lane])


def _tally(interfaces: Array, seen: Sightings, weights: Array) -> "zip[tuple[int, int, int, float]]":
    """The sum of the weights for each interface, plan and lane that occurs."""
    inside = interfaces != NO_INTERFACE
    columns = interfaces[inside], seen.plans[inside], seen.lanes[inside]
    shape = tuple(values.max(initial=0) + 1 for values in columns)
    keys, which = np.unique(np.ravel_multi_index(columns, shape), return_inverse=True)
    n, plans, lanes = (values.tolist() for values in np.unravel_index(keys, shape))
    return zip(n, plans, lanes, np.bincount(which, weights[inside]).tolist(), strict=True)
