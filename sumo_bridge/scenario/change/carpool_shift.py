"""The setting `carpool_shift`: a share of the solo drivers joins carpools, and the persons stay the same.

Some solo cars in the list of the seed's vehicles are merged into carpools. Every other vehicle stays as it is.
"""

import xml.etree.ElementTree as ET
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from sumo_bridge.corridor.model import Layout
from sumo_bridge.errors import InputError
from sumo_bridge.policy.occupancy import SMALLEST_CARPOOL, KnownPersons, Occupancies, TypeOccupancy, draw
from sumo_bridge.scenario.build import GOLDEN
from sumo_bridge.scenario.change.carpool_types import CarTypes
from sumo_bridge.scenario.change.listed_demand import ListedDemand, why_not_listable
from sumo_bridge.scenario.scenario import Scenario
from sumo_bridge.sumo_files.class_rules import extend_type_filters
from sumo_bridge.sumo_files.demand import DEFAULT_TYPE
from sumo_bridge.sumo_files.demand_xml import DemandFiles
from sumo_bridge.sumo_files.network import CAR_CLASSES, CARPOOL, CARPOOLS

NO_SOLO_DRIVERS = "carpool_shift changed nothing: too few solo cars drive on the corridor to fill one carpool."


class Car(NamedTuple):
    vehicle: ET.Element
    edges: list[str]
    persons: float
    is_eligible: bool

    @property
    def type(self) -> str:
        return self.vehicle.get("type", DEFAULT_TYPE)

    @property
    def is_solo(self) -> bool:
        return not self.is_eligible and 0 < self.persons < SMALLEST_CARPOOL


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
    cars = list(_cars(scenario, listed.vehicles))
    carpools = _form_carpools(scenario, cars, seed)
    _give_carpool_types(scenario, listed.files, cars, [members[0].vehicle for members in carpools], listed.routes)
    passengers = {car.vehicle for members in carpools for car in members[1:]}
    listed.vehicles = [vehicle for vehicle in listed.vehicles if vehicle not in passengers]
    with listed.as_scenario({}, [] if carpools else [NO_SOLO_DRIVERS]) as shifted:
        yield shifted


def _cars(scenario: Scenario, vehicles: list[ET.Element]) -> Iterator[Car]:
    """The cars that drive on a corridor."""
    occupancies, layout = Occupancies(scenario.settings, scenario.types), scenario.layout
    on_corridors = layout.edges
    for vehicle in vehicles:
        name = vehicle.get("type", DEFAULT_TYPE)
        vehicle_class = scenario.types.classes.get(name, "")
        edges = [edge for route in vehicle.iter("route") for edge in route.attrib["edges"].split()]
        if vehicle_class in CAR_CLASSES and not on_corridors.isdisjoint(edges):
            known = KnownPersons(int(vehicle.attrib["personNumber"])) if "personNumber" in vehicle.attrib else None
            is_eligible = layout.is_eligible(name, vehicle_class)
            occupancy = occupancies.mean(occupancies.of_type(name, vehicle_class), is_eligible, known)
            yield Car(vehicle, edges, occupancy.mean_persons, is_eligible)


def _form_carpools(scenario: Scenario, cars: list[Car], seed: int) -> list[list[Car]]:
    """The members of each new carpool. The first keeps the car, whose personNumber is set here.

    Drivers with the same origin and destination, and with the nearest departures, share a car. The drivers are spread
    evenly over the trips, and a larger shift takes all those of a smaller one.
    """
    shift, offset = (
        scenario.settings.demand.carpool_shift,
        draw(seed, "shift", ""),
    )
    solo = sorted(
        (car for car in cars if car.is_solo),
        key=lambda car: (car.edges[0], car.edges[-1], float(car.vehicle.attrib["depart"])),
    )
    joining = [car for k, car in enumerate(solo) if (offset + k * GOLDEN) % 1 < shift]
    carpools, seated = _in_groups(joining, _carpool_size(scenario, cars)), 0.0
    for k, members in enumerate(carpools):
        members.insert(0, members.pop(k % len(members)))  # So that carpools depart no earlier than their members did.
        before, seated = seated, seated + sum(car.persons for car in members)
        members[0].vehicle.set("personNumber", str(round(seated) - round(before)))
    return carpools


def _in_groups(cars: list[Car], size: float) -> list[list[Car]]:
    """Groups of consecutive cars with a mean of `size` persons. Those who are left over join the last group."""
    groups: list[list[Car]] = []
    waiting, persons = [], 0.0
    for car in cars:
        waiting.append(car)
        persons += car.persons
        is_full = sum(own.persons for own in waiting) >= int(size) and persons >= size * (len(groups) + 1) - 0.5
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
    mean = sum(today) / len(today) if today else Occupancies(settings, scenario.types).mean(usual, True).mean_persons
    return max(mean, *(policy.min_occupancy or SMALLEST_CARPOOL for policy in settings.policy.all_policies))


def _give_carpool_types(
    scenario: Scenario, files: DemandFiles, cars: list[Car], drivers: list[ET.Element], routes: ET.Element
) -> None:
    """New carpools have the commonest type of today's. If there are none, each has its own type in a carpool class."""
    eligible = [car for car in cars if car.is_eligible]
    today = Counter(car.type for car in [car for car in eligible if car.persons >= SMALLEST_CARPOOL] or eligible)
    types = CarTypes(files.demand, files.roots, _carpool_classes(scenario.layout), share=1.0)
    for driver in drivers:
        own = driver.get("type", DEFAULT_TYPE)
        driver.set("type", today.most_common(1)[0][0] if today else types.in_class(own, types.eligible_class, routes))
    for root in files.roots:
        extend_type_filters(root, types.variants)


def _carpool_classes(layout: Layout) -> list[str]:
    return [name for name in CARPOOLS if name in layout.eligible_classes]
