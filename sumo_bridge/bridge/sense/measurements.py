"""Traffic measurements from sampled vehicle positions, and from these the demand and supply of each interface.

Samples are some seconds apart. Vehicles are counted in each cell, and by a virtual loop detector in its middle.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from sumo_bridge.bridge.sense.positions import CorridorAxis, Snapshot
from sumo_bridge.bridge.sense.traffic_state import TrafficState
from sumo_bridge.common.jit import kernel
from sumo_bridge.common.notes import Note, Topic
from sumo_bridge.common.settings import Settings
from sumo_bridge.lane_choice.node import Array, Node
from sumo_bridge.results.columns import Traffic, or_else, ratio
from sumo_bridge.results.run_notes import MANY
from sumo_bridge.results.totals import PersonFlows
from sumo_bridge.road.corridor.detect.cells import usual_class
from sumo_bridge.road.corridor.diagram import cell_diagrams
from sumo_bridge.road.corridor.model import CHOOSING, INELIGIBLE, Layout
from sumo_bridge.road.corridor.nodes import (
    NO_CELL,
    ROLE_COUNT,
    CellArrays,
    InterfaceNodes,
    NodeInputs,
    SmoothedTraffic,
    cells_of,
    fill_nodes,
    interface_nodes,
    newest_weight,
    redistribute_roles,
)
from sumo_bridge.simulation.controls.node_context import approaches
from sumo_bridge.simulation.controls.toll_zones import NO_INTERFACE

NOT_NEW = -1  # The entry cell of a vehicle that was already on the corridor.


class CountingSample(NamedTuple):
    snapshot: Snapshot
    elapsed: float  # Seconds since the previous sample.
    plans: Array
    limit_factors: Array  # Each vehicle's speed limit, divided by that of its lane group's usual class.
    persons: Array  # In each vehicle, ...
    gone_persons: Array  # ... and in each that has left.


class CellSums(NamedTuple):
    """Sums over one period, by cell and lane group. The first four fields are averages over time."""

    vehicles: Array
    limit_factors: Array
    timed: Array  # The vehicles whose speed is known.
    speeds: Array
    joined: Array
    passed: Array  # The vehicles that passed the cell's loop detector.
    persons_passed: Array


class SampledVehicles(NamedTuple):
    """One entry for each vehicle in each sample."""

    lanes: Array
    plans: Array
    weights: Array  # The share of the period that the sample represents.
    cells: Array
    entry_cells: Array


class _Landmarks(NamedTuple):
    """Positions on the common axis."""

    boundaries: Array  # Between cells.
    loops: Array
    entrances: Array
    exits: Array


class VirtualDetectors:
    def __init__(self, axis: CorridorAxis) -> None:
        self._axis = axis
        self._marks = _Landmarks(axis.cell_starts[1:], axis.cell_middles, axis.entrances, axis.exits)
        # How often a vehicle appeared or disappeared, and how often that was far from an entrance or exit.
        self.ends = 0
        self.stray_ends = 0

    def count(self, samples: Iterable[CountingSample], duration: float) -> tuple[CellSums, SampledVehicles]:
        marks = self._marks
        placed = []
        sums = CellSums(*np.zeros((len(CellSums._fields), len(marks.loops), 2)))
        for seen, elapsed, plans, limit_factors, persons, gone_persons in samples:
            reach = self._axis.fastest * elapsed
            weight = elapsed / duration
            vehicles = seen.cells, seen.groups, seen.positions, seen.previous, limit_factors, persons
            entry_cells, strays = _count_present(marks, sums, vehicles, weight, duration, reach)
            strays += _count_gone(marks, sums, seen.gone_groups, seen.gone_positions, gone_persons, reach)
            self.stray_ends += strays
            self.ends += len(seen.new) + len(seen.gone)
            placed.append(SampledVehicles(seen.lanes, plans, np.full(len(plans), weight), seen.cells, entry_cells))
        return sums, SampledVehicles(*map(np.concatenate, zip(*placed, strict=True)))


@kernel
def _count_present(
    marks: _Landmarks, sums: CellSums, vehicles: tuple[Array, ...], weight: float, duration: float, reach: float
) -> tuple[Array, int]:
    """Returns each vehicle's entry cell, and the number of new ones beyond `reach` of an entrance."""
    boundaries, loops, entrances, _ = marks
    cells, groups, positions, previous, limit_factors, persons = vehicles
    entry_cells = np.full(len(cells), NOT_NEW)
    strays = 0
    for k, position in enumerate(positions):
        cell = cells[k]
        group = groups[k]
        start = previous[k]
        sums.vehicles[cell, group] += weight
        sums.limit_factors[cell, group] += weight * limit_factors[k]
        if math.isnan(start):
            start = entrances[max(np.searchsorted(entrances, position, "right") - 1, 0)]
            if position - start <= reach:
                # A ramp belongs to the nearest cell boundary, so it feeds the cell whose middle comes next.
                cell = min(np.searchsorted(loops, start), len(loops) - 1)
            else:
                start = position
                strays += 1
            entry_cells[k] = cell
            sums.joined[cell, group] += 1
        else:
            end = max(start, position)  # Lanes of different lengths can make a vehicle appear to move backwards.
            halfway = np.searchsorted(boundaries, (start + end) / 2, "right")
            sums.timed[halfway, group] += weight
            sums.speeds[halfway, group] += (end - start) / duration
        _pass_loops(loops, sums, group, start, position, persons[k])
    return entry_cells, strays


@kernel
def _count_gone(
    marks: _Landmarks, sums: CellSums, groups: Array, last_seen: Array, persons: Array, reach: float
) -> int:
    """Count departed vehicles at the loops up to the next exit. Returns how many were beyond `reach` of that exit."""
    _, loops, _, exits = marks
    strays = 0
    for k, position in enumerate(last_seen):
        exit_point = exits[min(np.searchsorted(exits, position), len(exits) - 1)]
        if exit_point - position <= reach:
            _pass_loops(loops, sums, groups[k], position, exit_point, persons[k])
        else:
            strays += 1
    return strays


@kernel
def _pass_loops(loops: Array, sums: CellSums, group: int, start: float, end: float, persons: float) -> None:
    for loop in range(np.searchsorted(loops, start, "right"), np.searchsorted(loops, end, "right")):
        sums.passed[loop, group] += 1
        sums.persons_passed[loop, group] += persons


class TrafficSensor:
    """Collects snapshots during a period, and aggregates them all when it ends."""

    def __init__(self, state: TrafficState, settings: Settings) -> None:
        self._state = state
        self._settings = settings
        self._loops = VirtualDetectors(state.axis)
        self._samples: list[CountingSample] = []
        self._present = np.zeros(0, np.int64)  # The slots of the last sample.
        self.layout = state.road.layout
        cells = len(self.layout.cells)
        self._means = SmoothedTraffic(*np.zeros((3, cells, 2)), *np.zeros((2, 0, 2, ROLE_COUNT)))
        self._limit_factors = np.zeros((cells, 2))  # Summed over the vehicles; an exponential mean too.
        self._weight = 0.0
        self.person_flows = PersonFlows(self.layout)
        # The number of vehicles in the first sample. They may have been on the road before the run began.
        self._initial_vehicles: int | None = None
        self._set_layout(self.layout)

    def add(self, snapshot: Snapshot, elapsed: float) -> None:
        fleet = self._state.fleet
        slots = snapshot.slots
        plans = fleet.plan_numbers[slots]
        factors = self._limit_factor(snapshot) if self._has_class_limits else np.ones(len(slots))
        persons = fleet.persons
        self._samples.append(CountingSample(snapshot, elapsed, plans, factors, persons[slots], persons[snapshot.gone]))
        self._present = slots
        if self._initial_vehicles is None:
            self._initial_vehicles = len(slots)

    def follow_road(self) -> None:
        layout = self._state.road.layout
        if layout is not self.layout or self._has_class_limits:
            self._set_layout(layout)

    def close_period(self, duration: float, is_measured: bool) -> Traffic:
        """Measure the period that is ending, with the current layout, and update the smoothed means."""
        self.follow_road()
        sums, placed = self._loops.count(self._samples, duration)
        heading_on = self._heading_on(placed)
        joining = self._joining(placed) / duration
        self._smooth(SmoothedTraffic(sums.vehicles, sums.timed, sums.speeds, heading_on, joining), sums, duration)
        self._samples.clear()
        if is_measured:
            self.person_flows.add_counts(duration, sums.persons_passed)
        return self._traffic(sums, duration)

    def follow_rights(self, snapshot: Snapshot) -> None:
        """After a change of rights, divide the smoothed demands by the current roles of the approaching vehicles."""
        state = self._state
        means = self._means
        plans = state.plans
        numbers = state.fleet.plan_numbers[snapshot.slots]
        groups = snapshot.groups
        roles = np.zeros(means.heading_on.shape)
        for n, (corridor, interface) in enumerate(self.layout.interfaces):
            coming = snapshot.positions < state.axis.offsets[corridor] + interface.end
            for (number, group), vehicles in Counter(zip(numbers[coming], groups[coming], strict=True)).items():
                plan = plans.by_number[number]
                if plan.corridor == corridor and not plans.leaves_before(plan, n):
                    roles[n, group, plans.role(plan, n)] += vehicles
        joiners_choose = [not interface.is_midstream for _, interface in self.layout.interfaces]
        means.heading_on[:] = redistribute_roles(means.heading_on, roles)
        means.joining[joiners_choose] = redistribute_roles(means.joining, roles)[joiners_choose]

    def nodes(self, managed_capacity: Array) -> Node:
        """One node for each interface of `layout`."""
        fixed = self._nodes
        count = len(self.layout.interfaces)
        inputs = NodeInputs(np.empty((count, 2, ROLE_COUNT)), *np.empty((3, count, 2)))
        fill_nodes(fixed, self._cells, managed_capacity, self._means, self._weight or 1.0, inputs)
        return Node(
            inputs.demand, inputs.supply, fixed.priority, fixed.known, inputs.speed, inputs.density, fixed.eligible
        )

    def exit_positions(self) -> Array:
        """[interface]: where the choosing vehicles that approach it will leave the corridor, as a mean. NaN if none."""
        state = self._state
        slots = self._present
        plans = state.fleet.plans_of(slots)
        exits = np.array([plan.exit_point.position for plan in plans])
        is_near = approaches(self.layout)[:, state.tracker.cells_of(slots)]
        for n, vehicle in np.argwhere(is_near).tolist():
            is_near[n, vehicle] = state.plans.role(plans[vehicle], n) is CHOOSING
        return ratio(is_near @ exits, is_near.sum(axis=1))

    def notes(self) -> Iterator[Note]:
        strays = self._loops.stray_ends - (self._initial_vehicles or 0)
        if strays > MANY * self._loops.ends:
            yield Note(
                Topic.COUNTS,
                f"{strays:,} times a vehicle came onto the corridor or left it away from its ends and ramps. It "
                "counts only from the first sample that shows it to the last, so flows there are too low, and the "
                "throughput may be. A shorter tick_s misses less.",
                "midway",
            )

    def _smooth(self, latest: SmoothedTraffic, sums: CellSums, duration: float) -> None:
        share = newest_weight(duration, self._settings.control.smoothing_s)
        for mean, value in zip((*self._means, self._limit_factors), (*latest, sums.limit_factors), strict=True):
            mean += share * (value - mean)
        self._weight += share * (1 - self._weight)

    def _traffic(self, sums: CellSums, duration: float) -> Traffic:
        flow = sums.passed / duration
        density = sums.vehicles / self._lane_lengths
        speed = ratio(sums.speeds, sums.timed)
        joining = sums.joined / duration
        return Traffic(flow[None], density[None], speed[None], joining[None])

    def _set_layout(self, layout: Layout) -> None:
        self.layout = layout
        self._has_class_limits = bool(self._state.road.network.class_limits)
        means = self._means
        limit_factors = or_else(ratio(self._limit_factors, means.vehicles), 1.0)
        cells = cells_of(layout, cell_diagrams(layout, self._settings.diagram, limit_factors))
        nodes = interface_nodes(layout, cells)
        self._cells: CellArrays = cells
        self._nodes: InterfaceNodes = nodes
        lengths = cells.lanes * cells.length[:, None]
        self._lane_lengths = np.where(lengths > 0, lengths, np.inf)  # A group without lanes has no density.
        # The interfaces that are new in this layout start without demand.
        padding = ((0, len(layout.interfaces) - len(means.joining)), (0, 0), (0, 0))
        self._means = means._replace(
            heading_on=np.pad(means.heading_on, padding), joining=np.pad(means.joining, padding)
        )
        # For each cell: the interface directly downstream of it, and the interface that it is part of.
        self._feeds, self._part_of = np.full((2, len(layout.cells)), NO_INTERFACE)
        for n, (_, interface) in enumerate(layout.interfaces):
            first = nodes.downstream[n]
            last = first + interface.last_cell - interface.first_cell
            self._part_of[first : last + 1] = n
            if nodes.upstream[n] != NO_CELL:
                self._feeds[nodes.upstream[n]] = n

    def _limit_factor(self, snapshot: Snapshot) -> Array:
        state = self._state
        factors = []
        network = state.road.network
        eligible = self.layout.eligible_classes
        for slot, number in zip(snapshot.slots.tolist(), snapshot.lanes.tolist(), strict=True):
            place = state.axis.places[number]
            lane = network.edges[place.edge].lanes[place.index]
            class_limit = network.speed_limit(place.edge, lane, state.fleet.type_of[slot].vehicle_class)
            usual = network.speed_limit(place.edge, lane, usual_class(eligible, place.group))
            factor = class_limit / usual if class_limit and usual else 1.0
            factors.append(factor)
        return np.array(factors)

    def _heading_on(self, seen: SampledVehicles) -> Array:
        """Count the vehicles in the cell before each interface that will reach it, by lane group and role."""
        counts = np.zeros(self._means.heading_on.shape)
        plans = self._state.plans
        for n, number, lane, vehicles in _tally(self._feeds[seen.cells], seen, seen.weights):
            if not plans.leaves_before(plans.by_number[number], n):
                place = self._state.axis.places[lane]
                role = self._role(number, n, lane)
                group = place.group if role == INELIGIBLE else place.input_group
                counts[n, group, role] += vehicles
        return counts

    def _joining(self, seen: SampledVehicles) -> Array:
        """Count the vehicles that join the corridor at each interface.

        With continuous access, a vehicle that joins midstream chooses at the next interface. Here it only adds demand.
        """
        counts = np.zeros(self._means.joining.shape)
        interfaces = np.where(seen.entry_cells == NOT_NEW, NO_INTERFACE, self._part_of[seen.entry_cells])
        for n, number, lane, vehicles in _tally(interfaces, seen, np.ones(len(interfaces))):
            _, interface = self.layout.interfaces[n]
            role = INELIGIBLE if interface.is_midstream else self._role(number, n, lane)
            counts[n, self._state.axis.places[lane].group, role] += vehicles
        return counts

    def _role(self, plan_number: int, interface: int, lane: int) -> int:
        plans = self._state.plans
        return plans.role(plans.by_number[plan_number], interface, self._state.axis.names[lane])


def _tally(interfaces: Array, seen: SampledVehicles, weights: Array) -> "zip[tuple[int, int, int, float]]":
    """The sum of the weights for each interface, plan and lane that occurs."""
    inside = interfaces != NO_INTERFACE
    columns = interfaces[inside], seen.plans[inside], seen.lanes[inside]
    shape = tuple(values.max(initial=0) + 1 for values in columns)
    keys, which = np.unique(np.ravel_multi_index(columns, shape), return_inverse=True)
    n, plans, lanes = (values.tolist() for values in np.unravel_index(keys, shape))
    return zip(n, plans, lanes, np.bincount(which, weights[inside]).tolist(), strict=True)
