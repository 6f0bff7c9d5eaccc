"""Trips followed through TraCI, for when SUMO's trip file cannot be had. Time lost is not known this way."""

from collections.abc import Sequence

from sumo_bridge.micro.connection import SumoConnection
from sumo_bridge.micro.sense.traffic_state import Sample, TrafficState
from sumo_bridge.micro.trips.totals import Trip, TripOutcome, TripTotals
from sumo_bridge.policy.vehicle_groups import Party

SAME_TIME = 1e-6  # s


class TripFollower:
    def __init__(self, connection: SumoConnection, state: TrafficState, totals: TripTotals) -> None:
        self._connection, self._state = connection, state
        self._simulation, self._vehicle = connection.api.simulation, connection.api.vehicle
        self._step, self._time = self._simulation.getDeltaT(), self._simulation.getTime()
        self._totals = totals
        self._under_way: dict[str, Trip] = {}
        self._arrived: set[str] = set()
        self.longest_jump = 0.0  # Of the clock, beyond one step. Arrivals within a jump are taken to be in its middle.
        self._catch_up(self._time)

    def watch(self, now: float) -> None:
        """Call it whenever SUMO has stepped."""
        jump, self._time = max(0.0, now - self._time - self._step), now
        if jump > SAME_TIME:
            self.longest_jump = max(self.longest_jump, jump + self._step)
        self.note_arrivals()
        arrived, self._arrived = self._arrived, set()
        departed = self._simulation.getDepartedIDList()
        for name in sorted(arrived & self._under_way.keys()):
            self._end(name, TripOutcome.ARRIVED, now - self._step - jump / 2)
        self._start([name for name in departed if name not in arrived])
        if int(self._simulation.getParameter("", "stats.vehicles.running")) != len(self._under_way):
            self._catch_up(now - self._step - jump)

    def note_arrivals(self) -> None:
        self._arrived.update(self._simulation.getArrivedIDList())

    def retype(self, sample: Sample) -> None:
        """A trip counts under the last type that its vehicle was seen with, as in SUMO's trip file."""
        fleet, names, admission = self._state.fleet, self._state.tracker.names, self._state.admission
        for slot in sample.snapshot.new + sample.retyped:
            if trip := self._under_way.get(names[slot]):
                self._under_way[names[slot]] = trip._replace(party=admission.party(names[slot], fleet.type_of[slot]))

    def add_waiting(self, names: Sequence[str]) -> None:
        delays = self._connection.each("vehicle_getDepartDelay", names)
        for name, party, waited in zip(names, self._parties(names), delays, strict=True):
            self._totals.add(Trip(party, TripOutcome.NEVER_ENTERED, self._time, waited, vehicle=name))

    def add_unfinished(self) -> None:
        for name in list(self._under_way):
            self._end(name, TripOutcome.UNFINISHED, self._time)

    def _start(self, names: Sequence[str]) -> None:
        each = self._connection.each
        facts = self._parties(names), each("vehicle_getDeparture", names), each("vehicle_getDepartDelay", names)
        for name, party, entered, waited in zip(names, *facts, strict=True):
            if name in self._under_way:  # A script has removed it, and added another of that name.
                self._end(name, TripOutcome.UNFINISHED, entered - self._step)
            self._under_way[name] = Trip(party, TripOutcome.UNFINISHED, entered, waited, vehicle=name)

    def _parties(self, names: Sequence[str]) -> list[Party]:
        types, admission = self._state.fleet.types, self._state.admission
        kinds = [types[name] for name in list(self._connection.each("vehicle_getTypeID", names))]
        return [admission.party(name, admission.own_type(name, kind)) for name, kind in zip(names, kinds, strict=True)]

    def _end(self, name: str, ending: TripOutcome, time: float) -> None:
        trip = self._under_way.pop(name)
        self._totals.add(trip._replace(ending=ending, duration=time - trip.entered))

    def _catch_up(self, time: float) -> None:
        """The vehicles that a script removes, or moves onto the road, are in no list."""
        running = {*self._vehicle.getIDList(), *self._vehicle.getTeleportingIDList()}
        for name in sorted(self._under_way.keys() - running):
            self._end(name, TripOutcome.UNFINISHED, time)
        self._start(sorted(running - self._under_way.keys()))
