"""Notes on what a run's trip totals assume: who is in the vehicles, which stops count, and what has emitted."""

import math
from collections import Counter
from collections.abc import Callable, Iterator

from sumo_bridge.common.clock import HOUR
from sumo_bridge.common.errors import some
from sumo_bridge.common.notes import Note, Topic
from sumo_bridge.common.settings import Settings
from sumo_bridge.readers.sumo_files.network import BUSES, CAR_CLASSES, CARPOOL
from sumo_bridge.results.phrases import plural
from sumo_bridge.results.totals import TripTotals
from sumo_bridge.road.policy.occupancy import SMALLEST_CARPOOL, OccupancyClass, PersonsFrom

MANY_WAITING = 20  # Vehicles that wait to enter at one time.


def trip_notes(trips: TripTotals, settings: Settings) -> Iterator[Note]:
    yield from _default_occupancy_notes(trips, settings.occupancy.ineligible)
    yield from _carpool_notes(trips, settings)
    if trips.stopped.count:
        text = (
            f"Parking and other planned stops took {trips.stopped.time / HOUR:,.1f} vehicle-hours, in "
            f"{trips.stopped.count:,.0f} of the trips. That time is left out of trip times and person-hours. A bus's "
            "dwell time at its stops does count."
        )
        yield Note(Topic.TRIPS, text, "stops")


def emission_notes(trips: TripTotals) -> Iterator[Note]:
    """For a SUMO run that was asked for its emissions."""
    if math.isnan(trips.vehicles.co2):
        text = "There are no emissions, because a parameter takes SUMO's emission device from some vehicles. Remove it."
        yield Note(Topic.TRIPS, text, "emissions")
    elif math.isnan(trips.vehicles.fuel):
        text = "There is no fuel in kg, because SUMO's option emissions.volumetric-fuel gives it in litres. Remove it."
        yield Note(Topic.TRIPS, text, "fuel")
    elif trips.backlog >= MANY_WAITING:
        text = (
            f"Up to {trips.backlog:,.0f} vehicles waited to enter the network. They emit nothing there, so CO2 and "
            "fuel are too low. Lengthen the road upstream until it holds the queue."
        )
        yield Note(Topic.TRIPS, text, "waiting_emissions")


def _vehicles(trips: TripTotals, is_meant: Callable[[OccupancyClass], bool]) -> Counter[str]:
    """The number of such vehicles in each class that has any."""
    counts: Counter[str] = Counter()
    for occupancy, sums in trips.by_occupancy.items():
        counts[occupancy.vehicle_class] += round(sums.count) if is_meant(occupancy) else 0
    return +counts  # Without the classes that have none.


def _default_occupancy_notes(trips: TripTotals, persons: float) -> Iterator[Note]:
    assumed = f"{persons:g} {plural(persons, 'person')} each"
    buses = _vehicles(
        trips, lambda occupancy: occupancy.source is PersonsFrom.DEFAULT and occupancy.vehicle_class in BUSES
    )
    if buses:
        count = buses.total()
        text = (
            f"{count:,} {plural(count, 'bus has', 'buses have')} no number of passengers. Such buses count as "
            f"{assumed}, so person-hours leave out their riders. Give a setting such as "
            f"occupancy.by_class.{min(buses)}=30, or a personNumber in SUMO."
        )
        yield Note(Topic.DEMAND, text, "buses")
    others = _vehicles(trips, lambda occupancy: occupancy.source is PersonsFrom.DEFAULT and occupancy.is_eligible)
    if classes := sorted(others.keys() - {CARPOOL, *BUSES}):
        text = (
            f"Eligible vehicles of the class {some(classes)} count as {assumed}, since only the class {CARPOOL} is "
            f"taken to be a carpool. If they carry more, give a setting such as occupancy.by_class.{classes[0]}=2.2, "
            "or occupancy.eligible=2.2 for all eligible vehicles but buses."
        )
        yield Note(Topic.DEMAND, text, "not_carpools")


def _carpool_notes(trips: TripTotals, settings: Settings) -> Iterator[Note]:
    cars = [
        occupancy
        for occupancy, sums in trips.by_occupancy.items()
        if occupancy.vehicle_class in CAR_CLASSES and sums.count
    ]
    restricting = [policy for policy in settings.policy.all_policies if policy.rule != "open"]
    full = [
        occupancy
        for occupancy in cars
        if occupancy.persons_aboard >= SMALLEST_CARPOOL and occupancy.source is PersonsFrom.SUMO
    ]
    barred = _vehicles(
        trips, lambda occupancy: occupancy in full and not occupancy.is_eligible and occupancy.vehicle_class != CARPOOL
    )
    if restricting and barred:
        count = barred.total()
        text = (
            f"{count:,} {plural(count, 'car carries', 'cars carry')} {SMALLEST_CARPOOL} or more persons, but may not "
            f"use the managed lane: it does not allow the class {some(barred)}. If such cars are carpools, give them a "
            "class that it allows."
        )
        yield Note(Topic.POLICY, text, "barred_carpools")
    minimum = max((policy.min_occupancy or 0 for policy in restricting), default=0)
    fullest = max((occupancy.persons_aboard for occupancy in cars if occupancy.is_eligible), default=math.inf)
    if fullest < minimum:
        text = (
            f"No carpool has {minimum} persons: the fullest has {fullest:g}. Check the settings occupancy, or the "
            "personNumber in SUMO."
        )
        yield Note(Topic.POLICY, text, "occupancy")
