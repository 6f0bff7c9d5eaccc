"""Follows the vehicles' planned stops and the persons who ride in them. Persons get on and off only at a stop."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from sumo_bridge.bridge.sense.occupants import Occupants
from sumo_bridge.bridge.trips.step_events import StepEvents
from sumo_bridge.readers.sumo_files.stops import MAX_DWELL, PlannedStop
from sumo_bridge.results.totals import TripSums
from sumo_bridge.road.policy.occupancy import KnownPersons
from sumo_bridge.simulation.live_sumo.connection import SumoConnection

# Bits of a stop's flags in TraCI.
PARKING = 0b1
BUS_STOP = 0b1000


@dataclass
class TimedStop:
    planned: PlannedStop
    begin: float
    end: float = math.inf


@dataclass
class TimedRide:
    """`begin` and `end` are times. The distances are read from the vehicle's odometer."""

    person: str
    begin: float
    begin_distance: float
    end: float = math.inf
    end_distance: float = math.inf


@dataclass
class TripEvents:
    """The stops and rides of one vehicle."""

    stops: list[TimedStop] = field(default_factory=list)
    rides: list[TimedRide] = field(default_factory=list)

    def left_out(self, vehicle_class: str, begin: float, end: float) -> float:
        """The time between `begin` and `end` that the vehicle spent at stops that are no part of its trip."""
        total = 0.0
        for stop in self.stops:
            until = min(stop.end, end)
            seconds = max(stop.planned.seconds, until - stop.begin)  # A run may end during a long stop.
            if not stop.planned._replace(seconds=seconds).is_dwell(vehicle_class):
                total += max(0.0, until - max(stop.begin, begin))
        return total

    def ridden(self, vehicle_class: str, end: float, distance: float) -> Iterator[tuple[str, TripSums]]:
        """Each rider's travel time and distance, in a vehicle whose trip ended at this time and distance.

        SUMO does not say how much of the vehicle's delay falls within a ride, so a rider's delay is unknown.
        """
        for ride in self.rides:
            until = min(ride.end, end)
            time = until - ride.begin - self.left_out(vehicle_class, ride.begin, until)
            driven = min(ride.end_distance, distance) - ride.begin_distance
            yield ride.person, TripSums(time=max(0.0, time), delay=math.nan, distance=max(0.0, driven))


class StopsAndRides:
    def __init__(self, connection: SumoConnection, occupants: Occupants) -> None:
        self._connection = connection
        self._occupants = occupants
        self._vehicle = connection.vehicle
        self._events: dict[str, TripEvents] = defaultdict(TripEvents)
        self._dwelling: dict[str, float] = {}  # The vehicles that persons may be getting off, and until when.
        under_way = self._vehicle.getIDList()
        self.see_departures(under_way)
        for name in filter(self._vehicle.isStopped, under_way):
            self._start_stop(name)

    def take(self, name: str) -> TripEvents | None:
        """Call it when the vehicle's trip is counted."""
        self._dwelling.pop(name, None)
        self._occupants.seen.pop(name, None)
        return self._events.pop(name, None)

    def watch(self, now: float, events: StepEvents) -> None:
        """Call it after every step."""
        time = now - self._connection.step_length
        present = self._connection.existing(events.began_stop | events.ended_stop | self._dwelling.keys())
        self.see_departures(sorted(events.departed - events.arrived))
        for name in events.ended_stop:
            self._end_stop(name, time)
        for name in sorted(events.began_stop & present):
            self._start_stop(name)
        self._see_riders(sorted(present), time)
        self._dwelling = {name: until for name, until in self._dwelling.items() if name in present and until > now}

    def see_departures(self, names: Sequence[str]) -> None:
        """For vehicles that have departed or wait to. Those aboard have been waiting and driving with the vehicle."""
        for name, riders in self._riders_in(names):
            if riders:
                entered = self._vehicle.getDeparture(name)
                waited_until = entered if entered >= 0 else self._connection.time
                due = waited_until - self._vehicle.getDepartDelay(name)
                self._events[name].rides += [TimedRide(person, due, 0.0) for person in riders]

    def _riders_in(self, names: Sequence[str]) -> Iterator[tuple[str, Sequence[str]]]:
        """The riders in each vehicle that has, or has had, any persons."""
        numbers = dict(self._connection.rows(names, "vehicle_getPersonNumber"))
        occupied = [name for name, number in numbers.items() if number or name in self._occupants.seen]
        for name, riders in self._connection.rows(occupied, "vehicle_getPersonIDList"):
            self._occupants.see(name, KnownPersons(numbers[name] - len(riders), len(riders)))
            yield name, riders

    def _see_riders(self, names: Sequence[str], time: float) -> None:
        for name, riders in self._riders_in(names):
            rides = self._events[name].rides
            aboard = {ride.person: ride for ride in rides if ride.end == math.inf}
            if aboard.keys() != set(riders):
                distance = self._vehicle.getDistance(name)
                for person in aboard.keys() - set(riders):
                    aboard[person].end = time
                    aboard[person].end_distance = distance
                rides += [TimedRide(person, time, distance) for person in riders if person not in aboard]

    def _start_stop(self, name: str) -> None:
        """If a script has jumped over the whole stop, it is the vehicle's last one and has ended."""
        is_stopped = self._vehicle.isStopped(name)
        next_or_last = 1 if is_stopped else -1
        for stop in self._vehicle.getStops(name, next_or_last):
            seconds = max(stop.duration, stop.until - stop.arrival)
            is_at_bus_stop = bool(stop.stopFlags & BUS_STOP)
            is_parking = bool(stop.stopFlags & PARKING)
            planned = PlannedStop(seconds, is_at_bus_stop, is_parking, is_on_a_line=bool(self._vehicle.getLine(name)))
            if is_stopped or stop.duration > 0 or stop.until > 0:  # Otherwise it is a waypoint.
                end = math.inf if is_stopped else stop.depart
                self._events[name].stops.append(TimedStop(planned, stop.arrival, end))
            if is_stopped and (is_at_bus_stop or not is_parking):
                self._dwelling[name] = stop.arrival + MAX_DWELL

    def _end_stop(self, name: str, time: float) -> None:
        """As in SUMO's trip file, the rides of those who got on here begin as the vehicle leaves."""
        self._dwelling.pop(name, None)
        events = self._events[name]
        if events.stops:
            stop = events.stops[-1]
            stop.end = min(stop.end, time)
            for ride in events.rides:
                if ride.begin >= stop.begin:
                    ride.begin = stop.end
