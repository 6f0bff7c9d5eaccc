"""From vehicle positions to traffic measures, and from those to each interface's demands and supplies."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sumo_bridge.choice.node import Array, Node
from sumo_bridge.corridor.detect.widths import usual_class
from sumo_bridge.corridor.diagram import cell_diagrams
from sumo_bridge.corridor.model import INELIGIBLE, Layout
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
    recast,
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

    @property
    def is_new(self) -> Array:
        return np.isnan(self.previous)

    @property
    def reached(self) -> Array:
        """Nobody drives backwards, though lanes of unlike lengths can make it seem so."""
        return np.maximum(self.positions, self.previous)

    def where(self, chosen: Array) -> "Sightings":
        return Sightings(*(values[chosen] for values in self))


class Period(NamedTuple):
    duration: float
    seen: Sightings
    cells: Array  # Of each of those.
    new: Sightings  # The first of each vehicle, ...
    moved: Sightings  # ... and the others.


class Sensor:
    """Collects snapshots through a period and bins them all at its end."""

    def __init__(self, scene: Scene, settings: Settings) -> None:
        self._scene, self._settings, self._loops = scene, settings, Loops(scene.axis)
        self._sightings: list[Sightings] = []
        cells, self.layout = len(scene.road.layout.cells), scene.road.layout
        self._means = Measures(*np.zeros((3, cells, 2)), *np.zeros((2, 0, 2, ROLE_COUNT)))
        self._limit_factors = np.zeros((cells, 2))  # Summed over the vehicles; an exponential mean too.
        self._weight = 0.0
        self._there_at_first: int | None = None  # They may have been on the road before the run began.
        self._take_up(self.layout)

    def add(self, snapshot: Snapshot, elapsed: float) -> None:
        plans, times = self._scene.fleet.plan_numbers[snapshot.slots], np.full(len(snapshot.slots), elapsed)
        factors = self._limit_factor(snapshot) if self._has_class_limits else np.ones(len(times))
        self._sightings.append(Sightings(snapshot.lanes, snapshot.positions, snapshot.previous, plans, times, factors))
        self._loops.add_departures(snapshot, elapsed)
        if self._there_at_first is None:
            self._there_at_first = len(snapshot.slots)

    def follow_road(self) -> None:
        if self._scene.road.layout is not self.layout or self._has_class_limits:
            self._take_up(self._scene.road.layout)

    def close_period(self, duration: float) -> Traffic:
        """Measure the period that ends, on the road as it is now, and fold it into the means."""
        self.follow_road()
        seen = Sightings(*map(np.concatenate, zip(*self._sightings, strict=True)))
        self._sightings.clear()
        period = Period(
            duration, seen, self._scene.axis.cell_of(seen.positions), seen.where(seen.is_new), seen.where(~seen.is_new)
        )
        latest = self._measure(period)
        self._smooth(latest, period)
        return self._traffic(latest, period)

    def follow_rights(self, snapshot: Snapshot) -> None:
        """Give the smoothed demands the roles that the vehicles on their way to each interface have now."""
        scene, means = self._scene, self._means
        numbers, groups = scene.fleet.plan_numbers[snapshot.slots], scene.axis.group[snapshot.lanes]
        roles = np.zeros(means.heading_on.shape)
        for n, (corridor, interface) in enumerate(self.layout.interfaces):
            coming = snapshot.positions < scene.axis.offsets[corridor] + interface.end
            for (number, group), vehicles in Counter(zip(numbers[coming], groups[coming], strict=True)).items():
                plan = scene.plans.by_number[number]
                if plan.corridor == corridor and not scene.plans.leaves_before(plan, n):
                    roles[n, group, scene.plans.role(plan, n)] += vehicles
        joiners_choose = [not interface.is_midstream for _, interface in self.layout.interfaces]
        means.heading_on[:] = recast(means.heading_on, roles)
        means.joining[joiners_choose] = recast(means.joining, roles)[joiners_choose]

    def nodes(self) -> Node:
        """One node for each interface of `layout`."""
        fixed, count = self._nodes, len(self.layout.interfaces)
        inputs = Inputs(np.empty((count, 2, ROLE_COUNT)), *np.empty((3, count, 2)))
        fill_nodes(fixed, self._cells, self._means, self._weight or 1.0, inputs)
        return Node(
            inputs.demand, inputs.supply, fixed.priority, fixed.known, inputs.speed, inputs.density, fixed.eligible
        )

    def notes(self) -> Iterator[Note]:
        if (strays := self._loops.stray_ends - (self._there_at_first or 0)) > MANY * self._loops.ends:
            yield Note(
                Topic.COUNTS,
                f"{strays:,} times a vehicle came onto the corridor or left it away from its ends and "
                "ramps. It counts only from the first look at it to the last, so flows there are too low, and the "
                "throughput may be. A shorter tick_s misses less.",
                "midway",
            )

    def _measure(self, period: Period) -> Measures:
        duration, seen, cells, new, moved = period
        axis, total, weights = self._scene.axis, self._loops.total, seen.elapsed / duration
        halfway, groups = axis.cell_of((moved.previous + moved.reached) / 2), axis.group[moved.lanes]
        return Measures(
            vehicles=total(cells, axis.group[seen.lanes], weights),
            timed=total(halfway, groups, moved.elapsed / duration),
            speeds=total(halfway, groups, (moved.reached - moved.previous) / duration),
            heading_on=self._heading_on(seen, cells, weights),
            joining=self._joining(new) / duration,
        )

    def _smooth(self, latest: Measures, period: Period) -> None:
        duration, seen = period.duration, period.seen
        share, axis = newest_weight(duration, self._settings.control.smoothing_s), self._scene.axis
        for mean, value in zip(self._means, latest, strict=True):
            mean += share * (value - mean)
        weights = seen.elapsed / duration * seen.limit_factor
        factors = self._loops.total(period.cells, axis.group[seen.lanes], weights)
        self._limit_factors += share * (factors - self._limit_factors)
        self._weight += share * (1 - self._weight)

    def _traffic(self, latest: Measures, period: Period) -> Traffic:
        loops, group_of = self._loops, self._scene.axis.group
        duration, new, moved = period.duration, period.new, period.moved
        passed = loops.passed(group_of[moved.lanes], moved.previous, moved.reached)
        passed += loops.passed_unseen(group_of[new.lanes], new.positions, new.elapsed)
        joined = loops.total(loops.entry_cells(new.positions, new.elapsed), group_of[new.lanes])
        density = np.nan_to_num(ratio(latest.vehicles, self._cells.lanes * self._cells.length[:, None]))
        measures = passed / duration, density, ratio(latest.speeds, latest.timed), joined / duration
        return Traffic(*(values[None] for values in measures))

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
            role = INELIGIBLE if interface.is_midstream else self._role(number, n, lane)
            counts[n, axis.group[lane], role] += vehicles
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
