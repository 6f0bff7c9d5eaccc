"""A scenario's demand as the cell model takes it: classes, sources and arrivals over time.

A class is the vehicles that share an exit and what they may do in the managed lane, so every exit takes exactly the
scenario's share and exiting vehicles leave the managed lane where they do in SUMO.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sumo_bridge.choice.node import Array
from sumo_bridge.corridor.model import GP, INELIGIBLE, MANAGED, Corridor
from sumo_bridge.corridor.reach import Ways
from sumo_bridge.corridor.roles import Arrival, Freedom, find_exit, last_on_corridor
from sumo_bridge.errors import InputError
from sumo_bridge.scenario.scenario import Scenario
from sumo_bridge.sumo_files.demand import Departure, Route, read_demand, route_requests

MAX_ENTRIES = 200_000_000  # Periods x sources x classes.
SPREADING_LANES, RANDOM_LANES = ("best", "free", "best_prob"), ("random", "allowed")


class Visit(NamedTuple):
    """One stay of a route on a corridor. Cells are numbered through the layout."""

    after: float  # Free-flow time since departure.
    cell: int
    groups: tuple[int, ...]  # Those it can come in by.
    lanes: int  # Of the ramp; 0 where it comes in on the road itself.
    kind: int  # Its class.


@dataclass(frozen=True)
class Loading:
    begin: float
    end: float | None
    arrivals: Array  # [period, source, class], vehicles that come in by the source's own group
    spreading: Array  # [period, source, class], those of a GP source that depart on the emptiest lane
    source_cell: Array  # [source]; sources come in pairs, GP then managed
    source_lanes: Array  # [source], 0 where the road's own lanes set the limit
    role: Array  # [interface, class]
    exits: Array  # [cell, class], whether the class leaves at the end of the cell
    may_be_managed: Array  # [cell, class]
    eligible: Array  # [cell, class]
    trips: Array  # [ineligible, eligible]
    outside_time: Array  # [ineligible, eligible], vehicle-seconds off the corridors, at free speed


def load_demand(scenario: Scenario) -> Loading:
    config, layout, period = scenario.config, scenario.layout, scenario.settings.control.period_s
    demand = read_demand(config)
    begin, end, scale = config.number("begin", 0), config.number("end", -1), config.number("scale", 1)
    classes = _Classes(scenario)
    trips, outside = np.zeros(2), np.zeros(2)
    entries: dict[tuple[int, int, int], list[tuple[float, float, float]]] = defaultdict(list)
    sources: dict[int, int] = {}
    lanes: dict[int, int] = {}
    for departure in route_requests(config, demand):
        first, last, count = _within(departure, begin, end if end >= 0 else math.inf)
        vehicle_class = demand.classes[departure.vehicle_type]
        eligible = layout.is_eligible(departure.vehicle_type, vehicle_class)
        visits, time_outside = classes.visits(departure.route, vehicle_class if eligible else None)
        trips[int(eligible)] += count * scale
        outside[int(eligible)] += count * scale * time_outside
        for visit in visits if count else ():
            source = 2 * sources.setdefault(visit.cell, len(sources))
            for way, share in classes.ways_in(visit, departure).items():
                group = MANAGED if way == MANAGED else GP
                lanes[source + group] = max(lanes.get(source + group, 0), visit.lanes)
                timing = (first + visit.after - begin) / period, (last + visit.after - begin) / period
                entries[way == _SPREADS, source + group, visit.kind].append((*timing, count * scale * share))
    if not entries:
        raise InputError(f"{scenario.name}: no vehicle, trip or flow of the route files drives on the corridor.")

    periods = 1 + int(max(last for spans in entries.values() for _, last, _ in spans))
    shape = (2, periods, 2 * len(sources), classes.width)
    if math.prod(shape) > MAX_ENTRIES:
        raise InputError(f"{scenario.name}: too many periods, ramps and exits for the cell model. Raise period_s.")
    arrivals = np.zeros(shape)
    for (spreads, source, kind), spans in entries.items():
        for first, last, count in spans:
            bounds: Array = np.arange(int(first), int(last) + 2)
            parts: Array | float = np.diff(np.clip(bounds, first, last)) / (last - first) if last > first else 1.0
            arrivals[int(spreads), int(first) : int(last) + 1, source, kind] += count * parts
    source_lanes = np.array([lanes.get(source, 0) for source in range(2 * len(sources))], dtype=np.float64)
    cells = np.repeat(list(sources), 2)
    return Loading(
        begin,
        end if end >= 0 else None,
        arrivals[0],
        arrivals[1],
        cells,
        source_lanes,
        *classes.tables(),
        trips,
        outside,
    )


def _within(departure: Departure, begin: float, end: float) -> tuple[float, float, float]:
    """The part of a departure that falls into the simulated time."""
    first, last = max(departure.begin, begin), min(departure.end, end)
    if departure.end <= departure.begin:
        return first, first, departure.count * (begin <= departure.begin < end)
    return first, last, departure.count * max(0.0, last - first) / (departure.end - departure.begin)


_SPREADS = 2  # A third way in, beside GP and MANAGED.


class _Classes:
    def __init__(self, scenario: Scenario) -> None:
        self._network, self._layout = scenario.network, scenario.layout
        self._margin = scenario.settings.corridor.exit_margin_m
        self._corridor_of = {edge: k for k, corridor in enumerate(self._layout.corridors) for edge in corridor.spans}
        # For each corridor: (last cell, roles, cells where it may be managed, eligible) -> class.
        self._kinds: list[dict[tuple[int, tuple[int, ...], frozenset[int], bool], int]] = [
            {} for _ in self._layout.corridors
        ]
        self._visits: dict[tuple[Route, str | None], tuple[list[Visit], float]] = {}
        self._name = scenario.name

    @property
    def width(self) -> int:
        return max(map(len, self._kinds))

    def visits(self, route: Route, eligible_class: str | None) -> tuple[list[Visit], float]:
        """A route's stays on the corridors, and its free-flow time elsewhere."""
        if (route, eligible_class) not in self._visits:
            self._visits[route, eligible_class] = self._follow(route, eligible_class)
        return self._visits[route, eligible_class]

    def ways_in(self, visit: Visit, departure: Departure) -> dict[int, float]:
        if len(visit.groups) == 1:
            return {visit.groups[0]: 1.0}
        general, managed = self._layout.cells[visit.cell].lanes
        if visit.after or departure.lane in RANDOM_LANES:
            return {GP: general / (general + managed), MANAGED: managed / (general + managed)}
        if departure.lane in SPREADING_LANES:
            return {_SPREADS: 1.0}
        corridor = self._layout.corridors[self._corridor_of[departure.route[0]]]
        place = corridor.lanes.get(f"{departure.route[0]}_{departure.lane if departure.lane.isdigit() else 0}")
        return {place.group if place else GP: 1.0}

    def tables(self) -> tuple[Array, Array, Array, Array]:
        layout = self._layout
        role = np.full((len(layout.interfaces), self.width), INELIGIBLE)
        exits, may_be_managed, eligible = np.zeros((3, len(layout.cells), self.width), dtype=bool)
        for k, (first, kinds) in enumerate(zip(layout.first_cells, self._kinds, strict=True)):
            own = [n for n, (corridor, _) in enumerate(layout.interfaces) if corridor == k]
            for (last, roles, managed_cells, is_eligible), kind in kinds.items():
                role[own, kind], exits[first + last, kind] = roles, True
                may_be_managed[[first + cell for cell in managed_cells], kind] = True
                eligible[first : first + len(layout.corridors[k].cells), kind] = is_eligible
        return role, exits, may_be_managed, eligible

    def _free_time(self, edges: Route) -> float:
        for name in edges:
            if name not in self._network.edges:
                raise InputError(f"{self._name}: a route uses the edge '{name}', which {self._network.path} lacks.")
        lanes = (self._network.edges[name].lanes for name in edges)
        return sum(own[0].length / max(0.1, *(lane.speed for lane in own)) for own in lanes)

    def _follow(self, route: Route, eligible_class: str | None) -> tuple[list[Visit], float]:
        visits, clock, outside, index = [], 0.0, 0.0, 0
        while index < len(route):
            k = self._corridor_of.get(route[index])
            last = index if k is None else last_on_corridor(self._layout.corridors[k], route, index)
            time = self._free_time(route[index : last + 1])
            visit = None if k is None else self._visit(k, route, index, last, eligible_class, clock)
            if visit is None:
                outside += time
            else:
                visits.append(visit)
            clock, index = clock + time, last + 1
        return visits, outside

    def _visit(
        self, k: int, route: Route, index: int, last: int, vehicle_class: str | None, after: float
    ) -> Visit | None:
        corridor = self._layout.corridors[k]
        way_out = find_exit(self._network, corridor, route[last:], vehicle_class or "passenger", Arrival())
        first_cell, last_cell = (
            corridor.boundary_at(corridor.spans[route[index]][0]),
            corridor.boundary_at(way_out.position) - 1,
        )
        if last_cell < first_cell:
            return None
        roles, managed_cells = [INELIGIBLE] * len(corridor.interfaces), set[int]()
        if vehicle_class is not None:
            free = Freedom(corridor, Ways(self._network, corridor, vehicle_class), vehicle_class, way_out, self._margin)
            roles = [free.role(interface) for interface in corridor.interfaces]
            managed_cells = set(filter(free.may_be_managed, range(last_cell + 1)))
        key = (last_cell, tuple(roles), frozenset(managed_cells), vehicle_class is not None)
        kind = self._kinds[k].setdefault(key, len(self._kinds[k]))
        groups, lanes = self._entrance(corridor, route, index)
        if not corridor.cells[first_cell].lanes[MANAGED] or (GP in groups and first_cell not in managed_cells):
            groups = (GP,)
        return Visit(after, self._layout.first_cells[k] + first_cell, groups, lanes if first_cell else 0, kind)

    def _entrance(self, corridor: Corridor, route: Route, index: int) -> tuple[tuple[int, ...], int]:
        edge = self._network.edges[route[index]]
        links = self._network.edges[route[index - 1]].outgoing.get(edge.id, []) if index else []
        lanes = [edge.lanes[link.to_lane] for link in links] or edge.lanes
        groups = sorted({corridor.lanes[lane.id].group for lane in lanes if lane.id in corridor.lanes})
        return tuple(groups) or (GP,), len({link.from_lane for link in links})
