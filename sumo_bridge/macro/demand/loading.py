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
from sumo_bridge.macro.demand.commodities import (
    Commodities,
    CorridorVisit,
    Stage,
    TollPayers,
    Traveller,
    class_factor,
    stages_of,
)
from sumo_bridge.macro.demand.inputs import SumoInputs, check_size, load_sumo_inputs
from sumo_bridge.policy.rules import Policy
from sumo_bridge.results.totals import by_party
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
    party: Array  # [cell, class]
    customers: list[TollPayers]
    trips: Array  # [party]
    outside_time: Array  # [party], vehicle-seconds off the corridors, at free speed
    outside_driving: Array  # The part of that in which they drive.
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
        self._classes, self._policy = Commodities(scenario, list(self._states.values())), Policy(scenario.settings)
        self._trips, self._outside, self._outside_driving = by_party(), by_party(), by_party()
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
            for who, share in self._travellers(vehicles, journey.vehicle_type):
                for visit in self._count(journey, who, departures, weight * share):
                    self._enter(visit, journey, departures, weight * share)
        for journey, elapsed in vehicles.under_way:
            for who, share in self._travellers(vehicles, journey.vehicle_type):
                self._outside[who.party] += weight * share * elapsed
                self._add_under_way(journey, who, weight * share)
        for vehicle_type, waited in vehicles.shut_out:
            for who, share in self._travellers(vehicles, vehicle_type):
                self._trips[who.party] += weight * share
                self._outside[who.party] += weight * share * waited
            self._shut_out += weight

    def loading(self) -> Loading:
        scenario, classes = self._scenario, self._classes
        if not self._entries and not self._present:
            raise InputError(f"{scenario.name}: no vehicle that SUMO loads drives on the corridor. Check the demand.")
        cells = list(dict.fromkeys(cell for cell, _, _ in self._entries)) or [0]
        periods = 1 + max((int(p.max()) for entries in self._entries.values() for p, _ in entries), default=0)
        check_size(scenario, periods * self._period, 2 * len(cells) * classes.width)
        arrivals, spreading = np.zeros((2, periods, 2 * len(cells), classes.width))
        for (cell, way, kind), entries in self._entries.items():
            table, source = spreading if way is EntryLane.EMPTIEST else arrivals, 2 * cells.index(cell)
            for when, weight in entries:
                np.add.at(table[:, source + (way is EntryLane.MANAGED), kind], when, weight)
        present = np.zeros((len(scenario.layout.cells), 2, classes.width))
        for place, count in self._present.items():
            present[place] = count
        lanes = np.array([self._ramp_lanes[cell, group] for cell in cells for group in (GP, MANAGED)], np.float64)
        exits, party = classes.tables()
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
            party=party,
            customers=classes.customers(),
            trips=self._trips,
            outside_time=self._outside,
            outside_driving=self._outside_driving,
            shut_out=self._shut_out,
        )

    def _phase(self, stage: Stage) -> Phase:
        rights = self._classes.rights(list(self._states).index((stage.permissions, stage.is_open)))
        return Phase(stage.first_period, stage.layout, class_factor(stage, self._fleet), *rights, stage.is_open)

    def _travellers(self, vehicles: Vehicles, vehicle_type: str) -> Iterator[tuple[Traveller, float]]:
        """Who drives the vehicles of a type, each with their share."""
        vehicle_class = _class_of(vehicles, vehicle_type)
        eligible = self._scenario.layout.is_eligible(vehicle_type, vehicle_class)
        for party, share in self._policy.people.shares(vehicle_class, eligible).items():
            who = Traveller(vehicle_class, party)
            violating = self._violating * who.is_guest_car
            honest = who._replace(price_share=self._policy.is_tolled * self._policy.price_share(party, vehicle_class))
            parts = ((honest, 1 - violating), (who._replace(violates=True), violating))
            yield from ((own, share * part) for own, part in parts if part)

    def _violating_share(self, vehicles: Vehicles) -> float:
        """Of the cars on the corridors that have no right to the lane."""
        if not self._policy.violators_per_user:
            return 0.0
        self._violating = entitled = cars = 0.0
        for journey, times in vehicles.departures.items():
            for who, share in self._travellers(vehicles, journey.vehicle_type):
                count = share * len(times) * len(self._classes.follow(journey, who)[0])
                entitled, cars = entitled + count * who.party.is_entitled, cars + count * who.is_guest_car
        return min(1.0, self._policy.violators_per_user * entitled / cars) if cars else 0.0

    def _add_under_way(self, journey: Journey, who: Traveller, weight: float) -> None:
        now = np.array([self._begin])
        for visit in self._count(journey, who, now, weight):
            if visit.after:
                self._enter(visit, journey, now, weight)
            else:
                group = self._classes.lane_group(journey)
                self._present[visit.cell, group if group in visit.groups else visit.groups[0], visit.kind] += weight

    def _count(self, journey: Journey, who: Traveller, departures: Array, weight: float) -> list[CorridorVisit]:
        """Add the trips and their time off the corridors. Returns the stays on the corridors."""
        visits, outside = self._classes.follow(journey, who)
        time_left = np.inf if self._end is None else self._end - departures
        spent = weight * np.minimum(np.full(len(departures), outside), time_left).sum()
        stopped = sum(seconds for _, seconds in journey.stops)
        self._trips[who.party] += weight * len(departures)
        self._outside[who.party] += spent
        self._outside_driving[who.party] += spent * (1 - stopped / outside) if outside else 0.0
        self._fleet[who.vehicle_class] += weight * len(departures) * bool(visits)
        return visits

    def _enter(self, visit: CorridorVisit, journey: Journey, departures: Array, weight: float) -> None:
        periods = ((departures + visit.after - self._begin) // self._period).astype(np.int64)
        for way, share in self._ways_in(visit, journey).items():
            self._entries[visit.cell, way, visit.kind].append((periods, weight * share))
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
        return {EntryLane[self._classes.lane_group(journey).name]: 1.0}


def _class_of(vehicles: Vehicles, vehicle_type: str) -> str:
    """SUMO's other built-in types are no cars."""
    return vehicles.classes.get(vehicle_type) or vehicles.classes.get(vehicle_type.partition("@")[0], "bicycle")
