"""A run's trips, discarded vehicles, teleports and collisions, checked against SUMO's own counts."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path

from sumo_bridge.bridge.sense.fleet import VehicleType
from sumo_bridge.bridge.sense.traffic_state import Sample, TrafficState
from sumo_bridge.bridge.trips.following import DiscardedVehicles, Trip, TripCounter, TripFollower, TripOutcome
from sumo_bridge.bridge.trips.odometers import MG_PER_KG
from sumo_bridge.bridge.trips.step_events import StepEvents
from sumo_bridge.bridge.trips.stops_and_rides import StopsAndRides
from sumo_bridge.common.errors import InputError
from sumo_bridge.common.files import Attributes, scan_xml
from sumo_bridge.common.notes import Note, Topic
from sumo_bridge.common.settings import Settings
from sumo_bridge.readers.sumo_files.config import is_true, parse_time
from sumo_bridge.readers.sumo_files.demand import DeclaredDemand, Feature, shared_type
from sumo_bridge.readers.sumo_files.vehicles import REMOVERS
from sumo_bridge.results.run_notes import dropped_note
from sumo_bridge.results.study_period import StudyPeriod
from sumo_bridge.results.totals import TripTotals, VehicleTotals
from sumo_bridge.road.policy.occupancy import KnownPersons, OccupancyClass
from sumo_bridge.simulation.live_sumo.connection import SumoConnection

COUNTERS = {
    "loaded": "stats.vehicles.loaded",
    "inserted": "stats.vehicles.inserted",
    "running": "stats.vehicles.running",
    "waiting": "stats.vehicles.waiting",
    "teleports": "stats.teleports.total",
    "collisions": "stats.safety.collisions",
}
INCIDENTS = ("teleports", "collisions")
NO_TRIP_FILE = (
    "Some vehicles are kept out of SUMO's trip file by a tripinfo parameter. Trips were followed step by step instead, "
    "which gives no delays."
)

REMOVALS_UNSEEN = (
    "Trips were followed step by step, and SUMO then reports a vehicle that a calibrator removes as arrived. Such "
    "trips count with their time so far, but not as unfinished."
)
FROM_STATE = (
    "The trip times of the vehicles in the saved state count from their departure, but SUMO's trip file has only the "
    "distance and emissions since the state."
)
STUCK_REMOVED = (
    "Trips were followed step by step, and SUMO then reports a vehicle that it removes for being stuck or colliding as "
    "arrived. Such trips count with their time so far, but not as unfinished."
)


class TripStatistics:
    """Reads the trips from SUMO's trip file if that will be complete. Otherwise it tracks them step by step."""

    def __init__(
        self,
        connection: SumoConnection,
        state: TrafficState,
        demand: DeclaredDemand,
        settings: Settings,
        uncounted_delays: Mapping[str, float],
    ) -> None:
        """`uncounted_delays` is filled during the run, by vehicle, with what SUMO's timeLoss leaves out."""
        self._uncounted_delays = uncounted_delays
        with_emissions = settings.measures.emissions
        study_period = StudyPeriod.of(settings)
        self._connection = connection
        self._demand = demand
        self._with_emissions = with_emissions
        self._types = state.fleet.types
        attached = state.attached
        self._attached = attached
        admission = state.admission
        self._admission = admission
        followed = attached or demand.without_trip_file
        option = connection.option
        may_stop = attached or demand.features & {Feature.STOPS, Feature.RIDES} or option("load-state")
        self._stops = StopsAndRides(connection, admission.occupants) if may_stop else None
        self._counter = TripCounter(admission, self._stops, study_period, knows_delays=not followed)
        self.waiting_at = self._counter.waiting_at
        self._follower = TripFollower(connection, state, self._counter, with_emissions) if followed else None
        self._fuel_is_volume = is_true(option("emissions.volumetric-fuel"))
        self._trip: Attributes = {}  # The entry of the trip file that is being read, with its emissions.
        max_delay = connection.number_option("max-depart-delay")
        self._discards = DiscardedVehicles(connection, demand, max_delay, study_period) if max_delay >= 0 else None
        self._watchers = [watcher for watcher in (self._stops, self._follower, self._discards) if watcher]
        self._events = StepEvents()
        self._classes = dict(demand.classes)
        self._pending = set[str]()
        self._type = cache(self._final_type)
        self._counts: dict[str, int] = {}
        self.count()
        self._arrived_before = self._arrived()
        # Incidents from before a script attached are not counted.
        self._incidents_before = {key: self._counts[key] if attached else 0 for key in INCIDENTS}
        self._end = connection.time
        self._removes_stuck = is_true(option("time-to-teleport.remove")) or option("collision.action") == "remove"
        self._has_state_vehicles = not followed and self._counts["running"] > 0
        self._dropped_before = self._never_inserted()
        self._dropped = 0

    @property
    def needs_every_step(self) -> bool:
        return bool(self._watchers)

    def watch(self, now: float) -> None:
        """Call it whenever SUMO has stepped."""
        if now <= self._end:
            return
        self._end = now
        if self._watchers:
            self.note_events()
            for watcher in self._watchers:
                watcher.watch(now, self._events)
            self._events = StepEvents()

    def note_events(self) -> None:
        """Also call it after a script's executeMove."""
        self._events.read(self._connection)

    def see(self, sample: Sample) -> None:
        if self._follower:
            self._follower.retype(sample)

    def count(self) -> None:
        get = self._connection.simulation.getParameter
        self._counts = {name: int(get("", key)) for name, key in COUNTERS.items()}

    def read_final_counts(self) -> None:
        """Read the values that are no longer available once SUMO has closed."""
        api = self._connection.api
        self.count()
        if not self._drops_by_design():
            self._dropped = self._never_inserted() - self._dropped_before
        self._pending = set(api.simulation.getPendingVehicles())
        for name in set(api.vehicletype.getIDList()) - self._demand.type_mixes.keys():
            self._classes[name] = api.vehicletype.getVehicleClass(name)
        waiting = sorted(self._pending)
        if self._stops:
            self._stops.see_departures(waiting)
        if self._follower:
            self._follower.add_waiting(waiting)

    def read_trips(self, trip_file: Path) -> None:
        """Call it after SUMO has closed. If SUMO crashed, the file is truncated or missing."""
        if not self._follower:
            with suppress(InputError):
                scan_xml(trip_file, self._start_element, self._end_element)

    def close(self) -> tuple[TripTotals, VehicleTotals]:
        counter = self._counter
        if self._follower:
            self._follower.add_unfinished()
        if self._discards:
            self._discards.add_to(counter, self._discarded_occupancy)
        discarded = counter.measured[TripOutcome.DISCARDED]
        trips = counter.totals()
        for sums in trips.by_occupancy.values():
            if not self._with_emissions:
                sums.co2 = math.nan
                sums.fuel = math.nan
            elif self._fuel_is_volume:
                sums.fuel = math.nan
        vehicles = VehicleTotals(
            counter.times, counter.travel_time_indices, counter.by_value_of_time, discarded, **self._incidents()
        )
        return trips, vehicles

    def notes(self, complete: bool) -> Iterator[Note]:
        if self._has_state_vehicles:
            yield Note(Topic.TRIPS, FROM_STATE, "state")
        if self._follower:
            yield from self._notes_on_following(self._follower.longest_jump)
        outcomes = self._counter.outcomes
        dropped = self._dropped - round(outcomes[TripOutcome.DISCARDED])
        if dropped > 0:
            yield dropped_note(dropped)
        entered = round(outcomes[TripOutcome.ARRIVED] + outcomes[TripOutcome.UNFINISHED])
        waiting = round(outcomes[TripOutcome.NEVER_ENTERED])
        sumo_entered = self._counts["inserted"] - self._arrived_before
        sumo_waiting = self._counts["waiting"]
        if complete and (entered, waiting) != (sumo_entered, sumo_waiting):
            yield Note(
                Topic.COUNTS,
                f"The summary covers {entered:,} vehicles that entered and {waiting:,} that were waiting, but SUMO's "
                f"statistics have {sumo_entered:,} and {sumo_waiting:,}. The trip measures are wrong by the "
                "difference.",
            )

    def _notes_on_following(self, jump: float) -> Iterator[Note]:
        """What is less exact when trips are followed step by step. `jump` is the script's longest advance."""
        if not self._attached:
            yield Note(Topic.TRIPS, NO_TRIP_FILE)
        if jump:
            text = f"The script stepped up to {jump:g} s at a time, so a trip time may be {jump / 2:g} s off."
            yield Note(Topic.TRIPS, text)
        if Feature.CALIBRATED_DEMAND in self._demand.features:
            yield Note(Topic.TRIPS, REMOVALS_UNSEEN, "removals")
        if self._removes_stuck and max(self._incidents().values()) > 0:
            yield Note(Topic.TRIPS, STUCK_REMOVED, "stuck")

    def _incidents(self) -> dict[str, int]:
        return {key: self._counts[key] - self._incidents_before[key] for key in INCIDENTS}

    def _arrived(self) -> int:
        return self._counts["inserted"] - self._counts["running"]

    def _never_inserted(self) -> int:
        """The number of vehicles that SUMO loaded and then deleted without inserting them. Call `count` first."""
        return self._counts["loaded"] - self._arrived() - len(self._connection.vehicle.getLoadedIDList())

    def _drops_by_design(self) -> bool:
        """Whether SUMO drops vehicles on purpose, as it does for scaled-down demand and for calibrators."""
        is_scaled_down = self._connection.simulation.getScale() < 1
        return is_scaled_down or bool(self._demand.features & {Feature.THINNED_TYPES, Feature.CALIBRATED_DEMAND})

    def _final_type(self, name: str) -> VehicleType:
        """Call it after `read_final_counts`."""
        vehicle_class = self._classes.get(name) or self._classes.get(shared_type(name), "passenger")
        return self._types.with_class(name, vehicle_class)

    def _discarded_occupancy(self, vehicle_type: str, person_number: int | None) -> OccupancyClass:
        own_type = self._type(vehicle_type)
        known = None if person_number is None else KnownPersons(person_number)
        return self._admission.occupants.occupancies.mean(own_type.occupancy, bool(own_type.eligible_on), known)

    def _start_element(self, tag: str, attributes: Attributes) -> None:
        if tag == "tripinfo":
            self._trip = attributes
        elif tag == "emissions":
            self._trip |= attributes

    def _end_element(self, tag: str) -> None:
        if tag == "tripinfo":
            self._add_trip(self._trip)

    def _add_trip(self, trip: Attributes) -> None:
        """Add one trip to the totals. One that a calibrator or a vaporizer ends counts as finished."""
        name = trip["id"]
        occupancy = self._admission.seen_occupancy(name, self._type(trip["vType"]))
        entered = parse_time(trip["depart"])
        waited = parse_time(trip["departDelay"])
        if entered >= 0:
            cut_short = trip["arrival"].startswith("-") or trip.get("vaporized", "") not in ("", *REMOVERS)
            outcome = TripOutcome.UNFINISHED if cut_short else TripOutcome.ARRIVED
            duration = parse_time(trip["duration"])
            time_loss = parse_time(trip["timeLoss"]) + self._uncounted_delays.get(name, 0.0)
            distance = float(trip["routeLength"])
            co2, fuel = (float(trip.get(key, math.nan)) / MG_PER_KG for key in ("CO2_abs", "fuel_abs"))
            self._counter.add(Trip(occupancy, outcome, entered, waited, duration, time_loss, name, distance, co2, fuel))
        elif name in self._pending:  # SUMO also lists vehicles not yet due, such as a car without its driver.
            self._counter.add(Trip(occupancy, TripOutcome.NEVER_ENTERED, self._end, waited, vehicle=name))
