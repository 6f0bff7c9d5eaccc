"""SUMO's vehicles as the cell model takes them: arrivals by period, source and class."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from sumo_bridge.choice.node import Array
from sumo_bridge.corridor.model import GP, MANAGED, Layout
from sumo_bridge.errors import InputError
from sumo_bridge.macro.demand.commodities import Commodities, CorridorVisit, Stage, TollPayers, class_factor, stages_of
from sumo_bridge.macro.demand.inputs import SumoInputs, check_size, load_sumo_inputs
from sumo_bridge.policy.vehicle_groups import OccupancyClass, VehicleGroup, VehicleGroups
from sumo_bridge.scenario.scenario import Scenario
from sumo_bridge.sumo_files.vehicles import Journey, Vehicles

SPREADING_LANES, RANDOM_LANES = ("best", "free", "best_prob"), ("random", "allowed")


class EntryLane(Enum):
    GP = auto()
    MANAGED = auto()
    EMPTIEST = auto()  # Whichever lane that is.


class Phase(NamedTuple):
    """The road from one period on."""

    first_period: int
    layout: Layout
    class_factor: Array | float  # [cell, group]
    role: Array  # [interface, class]
    may_be_managed: Array  # [cell, class]
    barred: Array  # [interface, class]
    is_open: bool


@dataclass
class OutsideTrips:
    """Some trips, and the vehicle-seconds that they spend off the corridors at free-flow speed."""

    count: float = 0.0
    time: float = 0.0
    driving_time: float = 0.0  # The part of that time in which they are not at a stop.


@dataclass(frozen=True)
class Loading:
    begin: float
    end: float | None
    phases: list[Phase]
    arrivals: Array  # [period, source, class], vehicles that come in by the source's own group
    spreading: Array  # [period, source, class], those of a GP source that depart on the emptiest lane
    present: Array  # [cell, group, class], vehicles that are on the road at the start
    source_cell: Array  # [source]; sources come in pairs, GP then managed
    source_lanes: Array  # [source], 0 where the road's own lanes set the limit
    exits: Array  # [cell, class], whether the class leaves at the end of the cell
    occupancy: Array  # [cell, class], as an index into `outside`
    customers: list[TollPayers]
    outside: dict[OccupancyClass, OutsideTrips]
    shut_out: float  # Vehicles that SUMO could not insert.


def load_demand(scenario: Scenario, inputs: SumoInputs | None = None) -> Loading:
    """The mean over the seeds. By default, the vehicles of the scenario's own seed."""
    inputs = inputs or load_sumo_inputs(scenario, [scenario.config.seed])
    return _load(scenario, stages_of(scenario, inputs.timeline, inputs.last_departure), inputs)


def load_ensemble(scenario: Scenario, inputs: SumoInputs) -> Iterator[Loading]:
    """One for each seed, or their mean alone, as the setting `arrivals` has it."""
    stages = stages_of(scenario, inputs.timeline, inputs.last_departure)
    members = inputs.by_seed() if scenario.settings.macro.is_random else [inputs]
    return (_load(scenario, stages, member) for member in members)


def _load(scenario: Scenario, stages: list[Stage], inputs: SumoInputs) -> Loading:
    loader = _Loader(scenario, stages, inputs.begin)
    for vehicles in inputs.vehicles:
        loader.add(vehicles, weight=1 / len(inputs.vehicles))
    return loader.loading()


class _Loader:
    def __init__(self, scenario: Scenario, stages: list[Stage], begin: float) -> None:
        self._scenario, self._stages, self._begin = scenario, stages, begin
        self._period, end = scenario.settings.control.period_s, scenario.config.number("end", -1)
        self._end = end if end >= 0 else None
        self._states = {(stage.permissions, stage.is_open): stage for stage in stages}
        self._commodities, self._table = (
            Commodities(scenario, list(self._states.values())),
            VehicleGroups(scenario.settings),
        )
        self._outside: dict[OccupancyClass, OutsideTrips] = defaultdict(OutsideTrips)
        self._shut_out = self._violating = 0.0
        self._fleet: dict[str, float] = defaultdict(float)
        self._entries: dict[tuple[int, EntryLane, int], list[tuple[Array, float]]] = defaultdict(
            list
        )  # Periods, weight.
        self._present: dict[tuple[int, int, int], float] = defaultdict(float)
        self._ramp_lanes: dict[tuple[int, int], int] = defaultdict(int)

    def add(self, vehicles: Vehicles, weight: float) -> None:
        self._violating = self._violating_share(vehicles)
        for journey, times in vehicles.departures.items():
            departures = np.asarray(times)
            for vehicle_group, share in self._groups(vehicles, journey.vehicle_type):
                for visit in self._count(journey, vehicle_group, departures, weight * share):
                    self._enter(visit, journey, departures, weight * share)
        for journey, elapsed in vehicles.under_way:
            for vehicle_group, share in self._groups(vehicles, journey.vehicle_type):
                self._outside[vehicle_group.occupancy].time += weight * share * elapsed
                self._add_under_way(journey, vehicle_group, weight * share)
        for vehicle_type, waited in vehicles.shut_out:
            for vehicle_group, share in self._groups(vehicles, vehicle_type):
                self._outside[vehicle_group.occupancy].count += weight * share
                self._outside[vehicle_group.occupancy].time += weight * share * waited
            self._shut_out += weight

    def loading(self) -> Loading:
        scenario, classes = self._scenario, self._commodities
        if not self._entries and not self._present:
            raise InputError(f"{scenario.name}: no vehicle that SUMO loads drives on the corridor. Check the demand.")
        cells = list(dict.fromkeys(cell for cell, _, _ in self._entries)) or [0]
        periods = 1 + max((int(p.max()) for entries in self._entries.values() for p, _ in entries), default=0)
        check_size(scenario, periods * self._period, 2 * len(cells) * classes.width)
        arrivals, spreading = np.zeros((2, periods, 2 * len(cells), classes.width))
        for (cell, way, commodity), entries in self._entries.items():
            table, source = spreading if way is EntryLane.EMPTIEST else arrivals, 2 * cells.index(cell)
            for when, weight in entries:
                np.add.at(table[:, source + (way is EntryLane.MANAGED), commodity], when, weight)
        present = np.zeros((len(scenario.layout.cells), 2, classes.width))
        for place, count in self._present.items():
            present[place] = count
        lanes = np.array([self._ramp_lanes[cell, group] for cell in cells for group in (GP, MANAGED)], np.float64)
        exits, occupancy = classes.tables(list(self._outside))
        return Loading(
            begin=self._begin,
            end=self._end,
            phases=list(map(self._phase, self._stages)),
            arrivals=arrivals,
            spreading=spreading,
            present=present,
            source_cell=np.repeat(cells, 2),
            source_lanes=lanes,
            exits=exits,
            occupancy=occupancy,
            customers=classes.customers(),
            outside=dict(self._outside),
            shut_out=self._shut_out,
        )

    def _phase(self, stage: Stage) -> Phase:
        rights = self._commodities.roles(list(self._states).index((stage.permissions, stage.is_open)))
        return Phase(stage.first_period, stage.layout, class_factor(stage, self._fleet), *rights, stage.is_open)

    def _groups(self, vehicles: Vehicles, vehicle_type: str) -> Iterator[tuple[VehicleGroup, float]]:
        """The groups of a vehicle type, each with its share."""
        vehicle_class = _class_of(vehicles, vehicle_type)
        is_eligible = self._scenario.layout.is_eligible(vehicle_type, vehicle_class)
        for group, share in self._table.shares(vehicle_class, is_eligible).items():
            violating = self._violating * group.may_violate
            parts = ((group, 1 - violating), (group.as_violator(), violating))
            yield from ((own, share * part) for own, part in parts if part)

    def _violating_share(self, vehicles: Vehicles) -> float:
        """Of the cars on the corridors that have no right to the lane."""
        if not self._table.violators_per_user:
            return 0.0
        self._violating = entitled = cars = 0.0
        for journey, times in vehicles.departures.items():
            for vehicle_group, share in self._groups(vehicles, journey.vehicle_type):
                count = share * len(times) * len(self._commodities.follow(journey, vehicle_group)[0])
                entitled, cars = (
                    entitled + count * vehicle_group.occupancy.is_entitled,
                    cars + count * vehicle_group.may_violate,
                )
        return min(1.0, self._table.violators_per_user * entitled / cars) if cars else 0.0

    def _add_under_way(self, journey: Journey, vehicle_group: VehicleGroup, weight: float) -> None:
        now = np.array([self._begin])
        for visit in self._count(journey, vehicle_group, now, weight):
            if visit.after:
                self._enter(visit, journey, now, weight)
            else:
                group = self._commodities.lane_group(journey)
                self._present[visit.cell, group if group in visit.groups else visit.groups[0], visit.commodity] += (
                    weight
                )

    def _count(
        self, journey: Journey, vehicle_group: VehicleGroup, departures: Array, weight: float
    ) -> list[CorridorVisit]:
        """Add the trips and their time off the corridors. Returns the stays on the corridors."""
        visits, outside = self._commodities.follow(journey, vehicle_group)
        time_left = np.inf if self._end is None else self._end - departures
        spent = weight * np.minimum(np.full(len(departures), outside), time_left).sum()
        stopped = sum(seconds for _, seconds in journey.stops)
        self._outside[vehicle_group.occupancy].count += weight * len(departures)
        self._outside[vehicle_group.occupancy].time += spent
        self._outside[vehicle_group.occupancy].driving_time += spent * (1 - stopped / outside) if outside else 0.0
        self._fleet[vehicle_group.vehicle_class] += weight * len(departures) * bool(visits)
        return visits

    def _enter(self, visit: CorridorVisit, journey: Journey, departures: Array, weight: float) -> None:
        periods = ((departures + visit.after - self._begin) // self._period).astype(np.int64)
        for way, share in self._ways_in(visit, journey).items():
            self._entries[visit.cell, way, visit.commodity].append((periods, weight * share))
            source = visit.cell, MANAGED if way is EntryLane.MANAGED else GP
            self._ramp_lanes[source] = max(self._ramp_lanes[source], visit.lanes)

    def _ways_in(self, visit: CorridorVisit, journey: Journey) -> dict[EntryLane, float]:
        if len(visit.groups) == 1:
            return {EntryLane[visit.groups[0].name]: 1.0}
        general, managed = self._scenario.layout.cells[visit.cell].lanes
        if visit.after or journey.lane in RANDOM_LANES:
            return {EntryLane.GP: general / (general + managed), EntryLane.MANAGED: managed / (general + managed)}
        if journey.lane in SPREADING_LANES:
            return {EntryLane.EMPTIEST: 1.0}
        return {EntryLane[self._commodities.lane_group(journey).name]: 1.0}


def _class_of(vehicles: Vehicles, vehicle_type: str) -> str:
    """SUMO's other built-in types are no cars."""
    return vehicles.classes.get(vehicle_type) or vehicles.classes.get(vehicle_type.partition("@")[0], "bicycle")
