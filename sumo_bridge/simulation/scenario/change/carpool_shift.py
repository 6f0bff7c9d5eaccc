"""The setting `carpool_shift`: a share of the solo drivers joins carpools, and the persons stay the same.

Some solo cars in the list of the seed's vehicles are merged into carpools. Every other vehicle stays as it is.
"""

from array import array
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from statistics import mode
from typing import Any, NamedTuple

from sumo_bridge.common.errors import InputError
from sumo_bridge.readers.sumo_files.class_rules import extend_type_filters
from sumo_bridge.readers.sumo_files.demand import DEFAULT_TYPE
from sumo_bridge.readers.sumo_files.network import CAR_CLASSES, CARPOOL, CARPOOLS
from sumo_bridge.readers.sumo_files.plain_demand import PLAIN_FEATURES
from sumo_bridge.readers.sumo_files.vehicles import Journey, Route, Vehicles
from sumo_bridge.road.corridor.model import Layout
from sumo_bridge.road.policy.occupancy import SMALLEST_CARPOOL, KnownPersons, Occupancies, TypeOccupancy, draw
from sumo_bridge.simulation.scenario.build import GOLDEN
from sumo_bridge.simulation.scenario.change.carpool_types import CarTypes
from sumo_bridge.simulation.scenario.change.listed_demand import ListedDemand, why_not_listable
from sumo_bridge.simulation.scenario.scenario import Scenario

NO_SOLO_DRIVERS = "carpool_shift changed nothing: too few solo cars drive on the corridor to fill one carpool."


class Car(NamedTuple):
    source: Any  # Its element in the route file, or its journey.
    edges: Route
    depart: float
    type: str
    persons: float
    is_eligible: bool

    @property
    def is_solo(self) -> bool:
        return not self.is_eligible and 0 < self.persons < SMALLEST_CARPOOL


class Carpool(NamedTuple):
    driver: Car
    passengers: list[Car]
    persons: int


def why_not_shiftable(scenario: Scenario, demand_scale: float = 1.0) -> str | None:
    if not _carpool_classes(scenario.layout):
        return f"carpool_shift needs a managed lane that allows carpools, such as the class '{CARPOOL}'."
    reason = why_not_listable(scenario, demand_scale)
    return reason and f"carpool_shift {reason}"


def check_shiftable(scenario: Scenario, demand_scale: float = 1.0) -> None:
    if reason := why_not_shiftable(scenario, demand_scale):
        raise InputError(f"{scenario.name}: {reason}")


@contextmanager
def with_carpool_shift(scenario: Scenario, seed: int) -> Iterator[Scenario]:
    """The scenario with the demand of this seed, after the shift. Its files last until the `with` block ends."""
    if not scenario.settings.demand.carpool_shift:
        yield scenario
        return
    check_shiftable(scenario)
    listed = ListedDemand(scenario, seed)
    describe = _car_describer(scenario)
    cars = []
    for vehicle in listed.vehicles:
        edges = [edge for route in vehicle.iter("route") for edge in route.attrib["edges"].split()]
        persons = int(vehicle.attrib["personNumber"]) if "personNumber" in vehicle.attrib else None
        if car := describe(vehicle.get("type", DEFAULT_TYPE), tuple(edges), persons):
            cars.append(car._replace(source=vehicle, depart=float(vehicle.attrib["depart"])))
    carpools = _form_carpools(scenario, cars, seed)
    _change_drivers(scenario, listed, carpools, _usual_carpool_type(cars))
    passengers = {car.source for carpool in carpools for car in carpool.passengers}
    listed.vehicles = [vehicle for vehicle in listed.vehicles if vehicle not in passengers]
    notes = [] if carpools else [NO_SOLO_DRIVERS]
    with listed.as_scenario({}, notes) as shifted:
        yield shifted


def shifted_vehicles(scenario: Scenario, vehicles: Vehicles, seed: int) -> Vehicles | None:
    """The same shift for the CTM, without another pass of SUMO. None if only SUMO can tell the new carpools' trips."""
    describe = _car_describer(scenario)
    cars: list[Car] = []
    departures: dict[Journey, list[float]] = defaultdict(list)
    for journey, times in vehicles.departures.items():
        if car := describe(journey.vehicle_type, journey.route, journey.person_number):
            cars += (car._replace(source=journey, depart=time) for time in times)
        else:
            departures[journey] += times
    routes = {car.edges for car in cars}
    has_route_choice = len({(route[0], route[-1]) for route in routes}) < len(routes)
    carpool_type = _usual_carpool_type(cars)
    if has_route_choice or not carpool_type or vehicles.refused or scenario.types.features - PLAIN_FEATURES:
        return None
    changed: set[int] = set()
    for driver, passengers, persons in _form_carpools(scenario, cars, seed):
        departures[driver.source._replace(vehicle_type=carpool_type, person_number=persons)].append(driver.depart)
        changed.update(map(id, [driver, *passengers]))
    for car in cars:
        if id(car) not in changed:
            departures[car.source].append(car.depart)
    return replace(vehicles, departures={journey: array("d", times) for journey, times in departures.items()})


def _car_describer(scenario: Scenario) -> Callable[[str, Route, int | None], Car | None]:
    """A function of a vehicle's type, route and personNumber. It gives None unless that is a car on a corridor."""
    occupancies = Occupancies(scenario.settings, scenario.types)
    layout = scenario.layout
    on_corridors = layout.edges

    def describe(name: str, edges: Route, persons: int | None) -> Car | None:
        vehicle_class = scenario.types.classes.get(name, "")
        if vehicle_class not in CAR_CLASSES or on_corridors.isdisjoint(edges):
            return None
        known = None if persons is None else KnownPersons(persons)
        is_eligible = layout.is_eligible(name, vehicle_class)
        occupancy = occupancies.mean(occupancies.of_type(name, vehicle_class), is_eligible, known)
        return Car(None, edges, 0.0, name, occupancy.mean_persons, is_eligible)

    return describe


def _form_carpools(scenario: Scenario, cars: list[Car], seed: int) -> list[Carpool]:
    """The new carpools.

    Drivers with the same origin and destination, and with the nearest departures, share a car. The drivers are spread
    evenly over the trips, and a larger shift takes all those of a smaller one.
    Solo drivers are the ineligible cars with fewer than two persons that drive on a corridor. A carpool makes the trip
    of one of its members.
    """
    shift = scenario.settings.demand.carpool_shift
    offset = draw(seed, "shift", "")
    solo = sorted((car for car in cars if car.is_solo), key=lambda car: (car.edges[0], car.edges[-1], car.depart))
    joining = [car for k, car in enumerate(solo) if (offset + k * GOLDEN) % 1 < shift]
    carpools = []
    seated = 0.0
    for k, members in enumerate(_in_groups(joining, _carpool_size(scenario, cars))):
        seated_before = seated
        seated += sum(car.persons for car in members)
        driver = members.pop(k % len(members))  # So that carpools depart no earlier than their members did.
        carpools.append(Carpool(driver, members, round(seated) - round(seated_before)))
    return carpools


def _in_groups(cars: list[Car], size: float) -> list[list[Car]]:
    """Groups of consecutive cars with a mean of `size` persons. Those who are left over join the last group."""
    groups: list[list[Car]] = []
    waiting = []
    persons = 0.0
    for car in cars:
        waiting.append(car)
        persons += car.persons
        is_full = sum(member.persons for member in waiting) >= int(size) and persons >= size * (len(groups) + 1) - 0.5
        if is_full:
            groups.append(waiting)
            waiting = []
    if groups:
        groups[-1] += waiting
    return groups


def _carpool_size(scenario: Scenario, cars: list[Car]) -> float:
    """As large as today's carpools, and large enough for the policy."""
    settings = scenario.settings
    today = [car.persons for car in cars if car.is_eligible and car.persons >= SMALLEST_CARPOOL]
    usual = TypeOccupancy(CARPOOL, settings.occupancy.by_class.get(CARPOOL))
    if today:
        mean = sum(today) / len(today)
    else:
        mean = Occupancies(settings, scenario.types).mean(usual, True).mean_persons
    return max(mean, *(policy.min_occupancy or SMALLEST_CARPOOL for policy in settings.policy.all_policies))


def _usual_carpool_type(cars: list[Car]) -> str | None:
    """The commonest type of today's carpools."""
    eligible = [car for car in cars if car.is_eligible]
    carpools = [car for car in eligible if car.persons >= SMALLEST_CARPOOL]
    return mode(car.type for car in carpools or eligible) if eligible else None


def _change_drivers(scenario: Scenario, listed: ListedDemand, carpools: list[Carpool], usual_type: str | None) -> None:
    """Without a usual type of carpool, each new one has its own type in a carpool class."""
    files = listed.files
    types = CarTypes(files, _carpool_classes(scenario.layout), share=1.0)
    for driver, _, persons in carpools:
        driver.source.set("personNumber", str(persons))
        driver.source.set("type", usual_type or types.in_class(driver.type, types.eligible_class, listed.routes))
    extend_type_filters(files.roots, types.variants)


def _carpool_classes(layout: Layout) -> list[str]:
    return [name for name in CARPOOLS if name in layout.eligible_classes]
