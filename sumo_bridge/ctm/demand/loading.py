"""Converts SUMO's vehicles into the CTM's demand: arrivals by period, source and commodity."""

from bisect import bisect
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from itertools import product
from typing import NamedTuple

import numpy as np

from sumo_bridge.common.errors import InputError
from sumo_bridge.ctm.demand.commodities import (
    Commodities,
    CorridorVisit,
    Stage,
    TollPayers,
    Traveller,
    class_factor,
    stages_of,
)
from sumo_bridge.ctm.demand.inputs import SumoInputs, check_size, load_sumo_inputs
from sumo_bridge.ctm.demand.itinerary import Itinerary
from sumo_bridge.ctm.demand.ramp_capacities import RampCapacity
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.readers.sumo_files.vehicles import Journey, Vehicles
from sumo_bridge.results.study_period import WHOLE_RUN, StudyPeriod
from sumo_bridge.results.totals import TripSums
from sumo_bridge.road.corridor.model import GP, MANAGED, Group, Layout
from sumo_bridge.road.policy.occupancy import Departure, OccupancyClass
from sumo_bridge.road.policy.rules import AreOpen, Policies
from sumo_bridge.simulation.scenario.scenario import Scenario

SPREADING_LANES = ("best", "free", "best_prob")
RANDOM_LANES = ("random", "allowed")
FIRST_LANE = "first"  # The lane nearest the kerb that the vehicle may use.


class EntryLane(Enum):
    GP = auto()
    MANAGED = auto()
    EMPTIEST = auto()  # The least occupied lane, in either group.

    @property
    def group(self) -> Group:
        """The lane group of its source."""
        return MANAGED if self is EntryLane.MANAGED else GP


class Phase(NamedTuple):
    """The state of the road from `first_period` until the next phase."""

    first_period: int
    layout: Layout
    class_factor: Array | float  # [cell, group]
    role: Array  # [interface, commodity]
    may_be_managed: Array  # [cell, commodity]
    barred: Array  # [interface, commodity]
    are_open: AreOpen


@dataclass
class OutsideTrips:
    """A number of trips, and their time and distance outside the corridors at free-flow speed."""

    count: float = 0.0
    time: float = 0.0
    driving_time: float = 0.0  # The part of that time in which they are not at a stop.
    distance: float = 0.0
    at_signals: float = 0.0  # Their delay at ramp signals, without queues. It is not part of `time`.

    def add(self, trips: float, driving_time: float, at_stops: float, distance: float) -> None:
        self.time += trips * (driving_time + at_stops)
        self.driving_time += trips * driving_time
        self.distance += trips * distance


class SourceTotals(NamedTuple):
    """The vehicles of a whole run, as arrays [source]."""

    vehicles: Array
    spreading: Array  # Those that depart on the emptiest lane.
    on_busiest_lane: Array  # The most whose departLane names the same lane.


@dataclass(frozen=True)
class Loading:
    begin: float
    end: float | None
    phases: list[Phase]
    arrivals: Array  # [period, source, commodity], vehicles that enter in the source's own lane group
    spreading: Array  # [period, source, commodity], vehicles of a GP source that depart on the emptiest lane
    present: Array  # [cell, group, commodity], vehicles that are on the road at the start
    source_cell: Array  # [source]; sources come in pairs, GP then managed
    source_group: Array
    source_lanes: Array  # [source], 0 where the road's own lanes set the limit
    source_totals: SourceTotals
    exits: Array  # [cell, commodity], whether the commodity exits at the end of the cell
    occupancy: Array  # [cell, commodity], as an index into `outside`
    customers: list[TollPayers]
    outside: dict[OccupancyClass, OutsideTrips]
    riders: dict[str, OutsideTrips]  # The rides of the simulation's own persons, by vehicle class.
    stopped: TripSums  # The vehicles whose trips leave out stops, and that time.
    shut_out: float  # Vehicles that SUMO could not insert.
    ramps: Sequence[RampCapacity] = ()
    study_period: StudyPeriod = WHOLE_RUN
    dropped: float = 0.0  # Vehicles whose departure SUMO refuses. They are in no measure.

    @property
    def departures(self) -> Array:
        """[cell, commodity]: the value of its `Departure`."""
        return np.array([occupancy.departure for occupancy in self.outside], np.int64)[self.occupancy]

    def sources_at(self, cell: int, group: Group) -> Array:
        """[source]: whether it feeds this lane group of this cell. None does if no vehicle enters there."""
        return (self.source_cell == cell) & (self.source_group == group)


def load_demand(scenario: Scenario, inputs: SumoInputs | None = None) -> Loading:
    """The mean demand over the seeds of `inputs`. By default, the demand of the scenario's own seed."""
    inputs = inputs or load_sumo_inputs(scenario, [scenario.config.seed])
    return _load(scenario, stages_of(scenario, inputs.timeline, inputs.last_departure), inputs)


def load_ensemble(scenario: Scenario, inputs: SumoInputs) -> Iterator[Loading]:
    """One loading for each seed, or only their mean, depending on the setting `arrivals`."""
    stages = stages_of(scenario, inputs.timeline, inputs.last_departure)
    members = inputs.by_seed() if scenario.settings.macro.is_random else [inputs]
    return (_load(scenario, stages, member) for member in members)


def _load(scenario: Scenario, stages: list[Stage], inputs: SumoInputs) -> Loading:
    loader = _Loader(scenario, stages, inputs.begin, inputs.ramps)
    for vehicles in inputs.vehicles:
        loader.add(vehicles, weight=1 / len(inputs.vehicles))
    return loader.loading()


class _Loader:
    def __init__(self, scenario: Scenario, stages: list[Stage], begin: float, ramps: Sequence[RampCapacity]) -> None:
        self._scenario = scenario
        self._stages = stages
        self._begin = begin
        self._ramps = ramps
        self._period = scenario.settings.control.period_s
        end = scenario.config.end
        self._study_period = StudyPeriod.of(scenario.settings)
        self._end = end if end >= 0 and self._study_period.is_whole_run else None
        self._run_end = end
        self._states = {(stage.permissions, stage.are_open): stage for stage in stages}
        self._commodities = Commodities(scenario, list(self._states.values()))
        self._policies = Policies(scenario.settings, scenario.layout)
        self._outside: dict[OccupancyClass, OutsideTrips] = defaultdict(OutsideTrips)
        self._riders: dict[str, OutsideTrips] = defaultdict(OutsideTrips)
        self._stopped = TripSums()
        self._shut_out = 0.0
        self._dropped = 0.0
        self._fleet: dict[str, float] = defaultdict(float)
        # By (cell, entry lane, commodity): the vehicles' arrival periods, and the weight of each vehicle.
        self._entries: dict[tuple[int, EntryLane, int], list[tuple[Array, float]]] = defaultdict(list)
        self._present: dict[tuple[int, int, int], float] = defaultdict(float)
        self._ramp_lanes: dict[tuple[int, int], int] = defaultdict(int)
        self._spreading: dict[tuple[int, int], float] = defaultdict(float)  # Who departs on the emptiest lane.
        # By source: its vehicles by the one lane on which they must depart, or else under None.
        self._by_departure_lane: dict[tuple[int, int], dict[str | None, float]] = defaultdict(
            lambda: defaultdict(float)
        )

    def add(self, vehicles: Vehicles, weight: float) -> None:
        commodities = self._commodities
        commodities.set_violators(vehicles)
        # SUMO lists vehicles as they arrive. A fixed order gives the same demand the same result, to the last digit.
        journeys = [*vehicles.departures.items(), *self._admitted_by_policy(vehicles, weight)]
        for journey, times in sorted(journeys, key=lambda entry: repr(entry[0])):
            for departure, departures in self._by_departure(np.asarray(times)):
                for traveller, share in commodities.travellers(vehicles, journey, departure):
                    for visit in self._count(journey, traveller, departures, weight * share):
                        self._enter(visit, journey, departures, weight * share * visit.share)
        for journey, elapsed in vehicles.under_way:
            departure = Departure(bisect(self._study_period, self._begin - elapsed))
            for traveller, share in commodities.travellers(vehicles, journey, departure):
                self._outside[traveller.occupancy].time += weight * share * elapsed
                self._add_under_way(journey, traveller, weight * share)
        for journey, waited in vehicles.shut_out:
            if self._study_period.contains(self._run_end - waited):
                self._add_shut_out(vehicles, journey, waited, weight)

    def _admitted_by_policy(self, vehicles: Vehicles, weight: float) -> Iterator[tuple[Journey, Array]]:
        """Those of the refused vehicles that name the managed lane while it is open to all. The others are dropped."""
        corridors = zip(self._scenario.layout.corridors, self._policies, strict=True)
        policy_of = {lane: policy for corridor, policy in corridors for lane in corridor.managed_lanes}
        for journey, times in vehicles.refused.items():
            policy = policy_of.get(f"{journey.route[0]}_{journey.lane}")
            admitted = [time for time in times if policy and policy.is_open(time)]
            self._dropped += weight * (len(times) - len(admitted))
            yield journey, np.array(admitted)

    def _add_shut_out(self, vehicles: Vehicles, journey: Journey, waited: float, weight: float) -> None:
        for traveller, share in self._commodities.travellers(vehicles, journey):
            outside = self._outside[traveller.occupancy]
            trips = weight * share
            outside.count += trips
            outside.time += trips * waited
        self._shut_out += weight

    def _by_departure(self, times: Array) -> Iterator[tuple[Departure, Array]]:
        numbers = np.searchsorted(self._study_period, times, "right")
        for number in np.unique(numbers).tolist():
            yield Departure(number), times[numbers == number]

    def loading(self) -> Loading:
        scenario = self._scenario
        commodities = self._commodities
        if not self._entries and not self._present:
            raise InputError(f"{scenario.name}: no vehicle that SUMO loads drives on the corridor. Check the demand.")
        cells = list(dict.fromkeys(cell for cell, _, _ in self._entries)) or [0]
        periods = 1 + max((int(p.max()) for entries in self._entries.values() for p, _ in entries), default=0)
        width = commodities.width
        sources = list(product(cells, Group))
        check_size(scenario, periods * self._period, len(sources) * width)
        arrivals, spreading = np.zeros((2, periods, len(sources), width))
        for (cell, entry_lane, commodity), entries in self._entries.items():
            table = spreading if entry_lane is EntryLane.EMPTIEST else arrivals
            source = sources.index((cell, entry_lane.group))
            for when, weight in entries:
                np.add.at(table[:, source, commodity], when, weight)
        present = np.zeros((len(scenario.layout.cells), 2, width))
        for place, count in self._present.items():
            present[place] = count
        source_cell, source_group = np.transpose(sources)
        outside = self._outside | {occupancy: OutsideTrips() for occupancy in commodities.occupancies_with_riders()}
        exits, occupancy = commodities.tables(list(outside))
        return Loading(
            begin=self._begin,
            end=self._end,
            phases=list(map(self._phase, self._stages)),
            arrivals=arrivals,
            spreading=spreading,
            present=present,
            source_cell=source_cell,
            source_group=source_group,
            source_lanes=np.array([self._ramp_lanes[source] for source in sources]),
            source_totals=SourceTotals(*np.transpose([self._totals_of(source) for source in sources])),
            exits=exits,
            occupancy=occupancy,
            customers=sorted(commodities.customers.values()),
            outside=dict(outside),
            riders=dict(self._riders),
            stopped=self._stopped,
            shut_out=self._shut_out,
            ramps=self._ramps,
            study_period=self._study_period,
            dropped=self._dropped,
        )

    def _phase(self, stage: Stage) -> Phase:
        rights = self._commodities.roles(list(self._states).index((stage.permissions, stage.are_open)))
        return Phase(stage.first_period, stage.layout, class_factor(stage, self._fleet), *rights, stage.are_open)

    def _add_under_way(self, journey: Journey, traveller: Traveller, weight: float) -> None:
        now = np.array([self._begin])
        for visit in self._count(journey, traveller, now, weight):
            if visit.after:
                self._enter(visit, journey, now, weight * visit.share)
            else:
                group = self._commodities.lane_group(journey)
                entry_group = group if group in visit.groups else visit.groups[0]
                place = visit.cell, entry_group, visit.commodity
                self._present[place] += weight * visit.share

    def _count(self, journey: Journey, traveller: Traveller, departures: Array, weight: float) -> list[CorridorVisit]:
        """Add the trips and their time outside the corridors. Returns the visits to the corridors."""
        itinerary = Itinerary(self._scenario.network, journey, traveller.vehicle_class)
        visits, on_corridors = self._commodities.follow(journey, traveller, itinerary)
        own_class = traveller.occupancy.vehicle_class
        trips = weight * len(departures)
        at_stops = itinerary.time_at_stops(((stop.planned.seconds, stop.planned) for stop in journey.stops), own_class)
        left_out = sum(stop.planned.seconds for stop in journey.stops if not stop.planned.is_dwell(own_class))
        driving_time, distance = itinerary.outside(itinerary.driven, on_corridors)
        completed = trips * self._share_before_end(departures, driving_time + at_stops)
        outside = self._outside[traveller.occupancy]
        outside.count += trips
        outside.add(completed, driving_time, at_stops, distance)
        ramps_used = (ramp for ramp in self._ramps if ramp.ramp.edge in journey.route)
        outside.at_signals += completed * sum(ramp.delay for ramp in ramps_used if own_class not in ramp.bypass_classes)
        self._fleet[traveller.vehicle_class] += trips if visits else 0.0
        if traveller.occupancy.departure is not Departure.DURING:
            return visits
        self._stopped.add(TripSums(left_out > 0, left_out), trips)
        for ride in journey.rides:
            driving_time, distance = itinerary.outside(itinerary.part_of(ride), on_corridors)
            at_stops = itinerary.time_at_stops(ride.stops, own_class)
            riders = self._riders[own_class]
            if ride.is_first:
                riders.count += trips
            riders.add(completed, driving_time, at_stops, distance)
        return visits

    def _share_before_end(self, departures: Array, time: float) -> float:
        """The mean share of `time` that passes between these departures and the end of the run."""
        if self._end is None or not time:
            return 1.0
        return float(np.minimum(1, (self._end - departures) / time).mean())

    def _enter(self, visit: CorridorVisit, journey: Journey, departures: Array, weight: float) -> None:
        periods = ((departures + visit.after - self._begin) // self._period).astype(np.int64)
        has_one_lane = not visit.after and (journey.lane == FIRST_LANE or journey.lane.isdigit())
        lane = journey.lane if has_one_lane else None
        for entry_lane, share in self._entry_lane_shares(visit, journey).items():
            self._entries[visit.cell, entry_lane, visit.commodity].append((periods, weight * share))
            source = visit.cell, entry_lane.group
            self._ramp_lanes[source] = max(self._ramp_lanes[source], visit.lanes)
            vehicles = weight * share * len(departures)
            self._by_departure_lane[source][lane] += vehicles
            if entry_lane is EntryLane.EMPTIEST:
                self._spreading[source] += vehicles

    def _totals_of(self, source: tuple[int, Group]) -> tuple[float, float, float]:
        """The source's entries in `SourceTotals`."""
        by_lane = self._by_departure_lane[source]
        on_busiest_lane = max((count for lane, count in by_lane.items() if lane), default=0.0)
        return sum(by_lane.values()), self._spreading[source], on_busiest_lane

    def _entry_lane_shares(self, visit: CorridorVisit, journey: Journey) -> dict[EntryLane, float]:
        if len(visit.groups) == 1:
            return {EntryLane[visit.groups[0].name]: 1.0}
        general, managed = self._scenario.layout.cells[visit.cell].lanes
        if visit.after or journey.lane in RANDOM_LANES:
            lanes = general + managed
            return {EntryLane.GP: general / lanes, EntryLane.MANAGED: managed / lanes}
        if journey.lane in SPREADING_LANES:
            return {EntryLane.EMPTIEST: 1.0}
        return {EntryLane[self._commodities.lane_group(journey).name]: 1.0}
