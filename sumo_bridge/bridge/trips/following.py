"""Counts the trips of a run.

`TripCounter` adds up trips from any source. `TripFollower` tracks trips through TraCI when SUMO's trip file is not
available; it cannot measure time loss. `DiscardedVehicles` counts the vehicles that SUMO drops under max-depart-delay,
which appear in none of SUMO's outputs.
"""

from array import array
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from sumo_bridge.bridge.sense.fleet import AdmissionRules
from sumo_bridge.bridge.sense.traffic_state import Sample, TrafficState
from sumo_bridge.bridge.trips.odometers import Odometers
from sumo_bridge.bridge.trips.step_events import StepEvents
from sumo_bridge.bridge.trips.stops_and_rides import StopsAndRides
from sumo_bridge.common.clock import SAME_TIME
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.readers.sumo_files.demand import DeclaredDemand
from sumo_bridge.results.study_period import StudyPeriod
from sumo_bridge.results.totals import TripSums, TripTotals
from sumo_bridge.road.policy.occupancy import OccupancyClass
from sumo_bridge.road.policy.vehicle_groups import QUARTERS
from sumo_bridge.simulation.live_sumo.connection import SumoConnection

MIN_WAIT = 1.0  # s. A vehicle that is due between two steps has not queued.


class TripOutcome(Enum):
    ARRIVED = auto()
    UNFINISHED = auto()  # Still on the road, or taken off it.
    NEVER_ENTERED = auto()
    DISCARDED = auto()


class Trip(NamedTuple):
    occupancy: OccupancyClass
    outcome: TripOutcome
    entered: float  # The time of entry. For a vehicle that never entered, the end of the run.
    waited: float  # The time spent waiting to enter the network.
    duration: float = 0.0
    time_loss: float = 0.0
    vehicle: str = ""  # Empty for a vehicle that was never seen.
    distance: float = 0.0
    co2: float = 0.0
    fuel: float = 0.0


class TripCounter:
    """Adds up trips, whether they come from SUMO's trip file or were followed step by step."""

    def __init__(
        self, admission: AdmissionRules, stops: StopsAndRides | None, study_period: StudyPeriod, knows_delays: bool
    ) -> None:
        self._study_period = study_period
        self._admission = admission
        self._stops = stops
        self._knows_delays = knows_delays
        self._riders: dict[str, TripSums] = defaultdict(TripSums)
        self._have_ridden = set[str]()
        self._stopped = TripSums()
        self._by_occupancy: dict[OccupancyClass, TripSums] = defaultdict(TripSums)
        self.by_value_of_time = [TripSums() for _ in range(QUARTERS)]
        self.times = array("d")
        self.travel_time_indices = array("d")
        self.outcomes = dict.fromkeys(TripOutcome, 0.0)
        self.measured = dict.fromkeys(TripOutcome, 0.0)  # Those that were due in the study period.
        self._waits = array("d")  # When each wait to enter ended, and how long it was.

    def add(self, trip: Trip, vehicles: float = 1) -> None:
        self.outcomes[trip.outcome] += vehicles
        if trip.waited >= MIN_WAIT and trip.outcome is not TripOutcome.DISCARDED:
            self._waits.extend((trip.entered, trip.waited))
        if self._study_period.contains(trip.entered - trip.waited):
            self._measure(trip, vehicles)

    def _measure(self, trip: Trip, vehicles: float) -> None:
        self.measured[trip.outcome] += vehicles
        time_at_stops = self._add_stops_and_rides(trip)
        time = trip.waited + trip.duration - time_at_stops
        delay = trip.waited + trip.time_loss if self._knows_delays else np.nan
        sums = TripSums(1, time, delay, trip.distance, trip.co2, trip.fuel)
        self._by_occupancy[trip.occupancy].add(sums, vehicles)
        self.times.extend([time] * round(vehicles))
        if trip.outcome is TripOutcome.ARRIVED and time > delay:
            self.travel_time_indices.append(time / (time - delay))
        if not trip.occupancy.is_eligible and trip.vehicle:
            value, quarter = self._admission.value_of_time(trip.vehicle)
            cost = value * time + self._admission.paid_by(trip.vehicle)
            self.by_value_of_time[quarter].add(TripSums(1, time, cost=cost))

    def totals(self) -> TripTotals:
        unfinished = self.measured[TripOutcome.UNFINISHED]
        never_entered = self.measured[TripOutcome.NEVER_ENTERED]
        backlog = self._longest_backlog()
        return TripTotals(self._by_occupancy, self._riders, unfinished, never_entered, backlog, self._stopped)

    def _add_stops_and_rides(self, trip: Trip) -> float:
        """Returns the time at the stops that are no part of the trip. A person who changes vehicles counts once."""
        events = self._stops.take(trip.vehicle) if self._stops else None
        if not events:
            return 0.0
        vehicle_class = trip.occupancy.vehicle_class
        end = trip.entered + trip.duration
        for person, ride in events.ridden(vehicle_class, end, trip.distance):
            ride.count = person not in self._have_ridden
            self._have_ridden.add(person)
            self._riders[vehicle_class].add(ride)
        left_out = events.left_out(vehicle_class, trip.entered, end)
        self._stopped.add(TripSums(left_out > 0, left_out))
        return left_out

    def waiting_at(self, times: Array) -> Array:
        """The vehicles that waited to enter at each time: the waits begun minus the waits ended."""
        began, ended = self._wait_times()
        return np.searchsorted(began, times, "right") - np.searchsorted(ended, times, "right")

    def _wait_times(self) -> tuple[Array, Array]:
        """When the waits began and when they ended, each in order."""
        ended, waited = np.array(self._waits).reshape(-1, 2).T
        return np.sort(ended - waited), np.sort(ended)

    def _longest_backlog(self) -> int:
        """The backlog is longest at the start of some wait."""
        began, _ = self._wait_times()
        return int(self.waiting_at(began[self._study_period.contains(began)]).max(initial=0))


class TripFollower:
    def __init__(
        self, connection: SumoConnection, state: TrafficState, counter: TripCounter, with_emissions: bool
    ) -> None:
        self._connection = connection
        self._state = state
        self._odometers = Odometers(connection, with_emissions)
        self._simulation = connection.simulation
        self._vehicle = connection.vehicle
        self._step = connection.step_length
        self._time = connection.time
        self._counter = counter
        self._under_way: dict[str, Trip] = {}
        # The longest advance of several steps at once. Arrivals during one are placed at its middle.
        self.longest_jump = 0.0
        self._catch_up(self._time)

    def watch(self, now: float, events: StepEvents) -> None:
        """Call it whenever SUMO has stepped."""
        step = self._step
        jump = max(0.0, now - self._time - step)  # The time that the script has skipped.
        self._time = now
        if jump > SAME_TIME:
            self.longest_jump = max(self.longest_jump, jump + step)
        arrived = events.arrived
        last_step = now - step  # SUMO's outputs name a step by the time at which it begins.
        for name in sorted(arrived & self._under_way.keys()):
            self._end(name, TripOutcome.ARRIVED, last_step - jump / 2)
        self._start([name for name in self._simulation.getDepartedIDList() if name not in arrived])
        if int(self._simulation.getParameter("", "stats.vehicles.running")) != len(self._under_way):
            self._catch_up(last_step - jump)
        self._odometers.watch(list(self._under_way), last_step, step + jump)

    def retype(self, sample: Sample) -> None:
        """A trip counts under the last type that its vehicle was seen with, as in SUMO's trip file."""
        state = self._state
        for slot in sample.snapshot.new + sample.retyped:
            name = state.tracker.names[slot]
            if trip := self._under_way.get(name):
                occupancy = state.admission.occupancy(name, state.fleet.type_of[slot])
                self._under_way[name] = trip._replace(occupancy=occupancy)

    def add_waiting(self, names: Sequence[str]) -> None:
        for name, type_name, waited in self._connection.rows(names, "vehicle_getTypeID", "vehicle_getDepartDelay"):
            occupancy = self._occupancy(name, type_name)
            self._counter.add(Trip(occupancy, TripOutcome.NEVER_ENTERED, self._time, waited, vehicle=name))

    def add_unfinished(self) -> None:
        for name in list(self._under_way):
            self._end(name, TripOutcome.UNFINISHED, self._time)

    def _start(self, names: Sequence[str]) -> None:
        departures = self._connection.rows(names, "vehicle_getTypeID", "vehicle_getDeparture", "vehicle_getDepartDelay")
        for name, type_name, entered, waited in departures:
            occupancy = self._occupancy(name, type_name)
            if name in self._under_way:  # A script has removed it, and added another of that name.
                self._end(name, TripOutcome.UNFINISHED, entered - self._step)
            self._under_way[name] = Trip(occupancy, TripOutcome.UNFINISHED, entered, waited, vehicle=name)
        self._odometers.read(names, self._time - self._step)

    def _occupancy(self, name: str, type_name: str) -> OccupancyClass:
        return self._state.admission.seen_occupancy(name, self._state.fleet.types[type_name])

    def _end(self, name: str, outcome: TripOutcome, time: float) -> None:
        trip = self._under_way.pop(name)
        distance, co2, fuel = self._odometers.take(name, time)
        occupancy = self._state.admission.occupants.as_last_seen(name, trip.occupancy)
        duration = time - trip.entered
        self._counter.add(Trip(occupancy, outcome, trip.entered, trip.waited, duration, 0.0, name, distance, co2, fuel))

    def _catch_up(self, time: float) -> None:
        """Find vehicles that a script removed or moved onto the road. SUMO lists no arrival or departure for them."""
        running = {*self._vehicle.getIDList(), *self._vehicle.getTeleportingIDList()}
        for name in sorted(self._under_way.keys() - running):
            self._end(name, TripOutcome.UNFINISHED, time)
        self._start(sorted(running - self._under_way.keys()))


class DiscardedVehicles:
    def __init__(
        self, connection: SumoConnection, demand: DeclaredDemand, max_delay: float, study_period: StudyPeriod
    ) -> None:
        self._study_period = study_period
        self._connection = connection
        self._demand = demand
        self._max_delay = max_delay
        # By type, personNumber and whether they were due in the study period.
        self._counts: Counter[tuple[str, int | None, bool]] = Counter()
        vehicle = connection.vehicle
        self._waiting: dict[str, str] = {}  # The type of each vehicle that is loaded and has not entered.
        self._note_types(sorted(set(vehicle.getLoadedIDList()) - set(vehicle.getIDList())))

    def watch(self, now: float, events: StepEvents) -> None:
        """Call it after every step."""
        is_measured = self._study_period.contains(now - self._max_delay)
        existing = set(self._connection.vehicle.getLoadedIDList())
        loaded = events.loaded - events.departed
        self._note_types(sorted(loaded & existing))
        for name in events.departed:
            self._waiting.pop(name, None)
        # A flow's vehicle that is dropped at its first insertion attempt is never seen. Use the flow's type or mix.
        flows = self._demand.flow_types
        persons_in = self._demand.person_number
        for name in sorted(loaded - existing - self._waiting.keys()):
            flow = self._demand.declared_as(name, flows)
            if flow:
                self._counts[flows[flow], persons_in(flow), is_measured] += 1
        for name in self._waiting.keys() - existing:
            self._counts[self._waiting.pop(name), persons_in(name), is_measured] += 1

    def add_to(self, counter: TripCounter, occupancy_of: Callable[[str, int | None], OccupancyClass]) -> None:
        """Count each discarded vehicle as a trip that lasts max-depart-delay."""
        for (name, persons, is_measured), count in self._counts.items():
            due = max(0.0, self._study_period.begin) if is_measured else self._study_period.end
            for leaf, part in self._demand.leaves(name):
                trip = Trip(occupancy_of(leaf, persons), TripOutcome.DISCARDED, due + self._max_delay, self._max_delay)
                counter.add(trip, count * part)

    def _note_types(self, names: list[str]) -> None:
        self._waiting.update(self._connection.rows(names, "vehicle_getTypeID"))
