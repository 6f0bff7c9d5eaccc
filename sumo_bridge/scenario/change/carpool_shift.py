"""The setting `carpool_shift`: a share of the solo drivers joins carpools, and the persons stay the same.

SUMO lists the vehicles that it would load for the seed. Some solo cars in that list are merged into carpools, and the
list replaces the scenario's flows and trips. So every other vehicle keeps its type, route, departure and speed factor.
"""

import xml.etree.ElementTree as ET
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

from sumo_bridge.corridor.model import Layout
from sumo_bridge.errors import InputError
from sumo_bridge.files import temporary_folder, write_xml
from sumo_bridge.policy.occupancy import SMALLEST_CARPOOL, KnownPersons, Occupancies, TypeOccupancy, draw
from sumo_bridge.scenario.build import GOLDEN
from sumo_bridge.scenario.bundle import pack
from sumo_bridge.scenario.change.carpool_types import CarTypes
from sumo_bridge.scenario.scenario import Scenario
from sumo_bridge.sumo_files.cache import cached
from sumo_bridge.sumo_files.class_rules import extend_type_filters
from sumo_bridge.sumo_files.config import read_config
from sumo_bridge.sumo_files.demand import DEFAULT_TYPE, VEHICLES, Feature, declared_as
from sumo_bridge.sumo_files.demand_xml import DemandFiles
from sumo_bridge.sumo_files.network import CAR_CLASSES, CARPOOL, CARPOOLS
from sumo_bridge.sumo_files.vehicles import list_vehicles

DEFINITIONS = ("include", "vType", "vTypeDistribution")
# The attributes that the pass reports as it chose them. The files' own values apply again.
CHOSEN = tuple(f"{end}{what}" for end in ("depart", "arrival") for what in ("Lane", "Pos", "PosLat", "Speed"))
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
    config, demand = scenario.config.scaled(demand_scale), scenario.types
    if not _carpool_classes(scenario.layout):
        return f"carpool_shift needs a managed lane that allows carpools, such as the class '{CARPOOL}'."
    if config.get("load-state"):
        return "carpool_shift cannot change the vehicles of a saved state. Run from the start, without load-state."
    if config.number("scale", 1) != 1 and (demand.triggered or Feature.RIDES in demand.features):
        return "carpool_shift cannot scale persons who ride. Scale the demand in its files instead."
    return None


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
    bundle = pack(scenario)
    with temporary_folder() as pass_folder:
        copy = read_config(bundle.unpack(pass_folder))
        listed = cached(lambda: list_vehicles(copy, scenario.types, seed), "list", bundle.digest, seed)
    files, routes = DemandFiles(scenario.config), ET.Element("routes")
    vehicles = _replace_demand(files, listed)
    cars = list(_cars(scenario, vehicles))
    carpools = _form_carpools(scenario, cars, seed)
    _give_carpool_types(scenario, files, cars, [members[0].vehicle for members in carpools], routes)
    passengers = {car.vehicle for members in carpools for car in members[1:]}
    routes.extend(
        sorted((own for own in vehicles if own not in passengers), key=lambda own: float(own.attrib["depart"]))
    )
    with temporary_folder() as folder:
        write_xml(folder / "carpools.rou.xml", routes)
        options = files.write_copies(folder)
        options["route-files"] = ",".join(filter(None, [options.get("route-files"), str(folder / "carpools.rou.xml")]))
        config = replace(
            scenario.config, given=scenario.config.given | options | {"scale": "1", "random-depart-offset": "0"}
        )
        shifted = replace(
            scenario, config=config, input_notes=(*scenario.input_notes, *[NO_SOLO_DRIVERS] * (not carpools))
        )
        shifted.take_network(scenario.network)
        yield shifted


def _replace_demand(files: DemandFiles, listed: list[ET.Element]) -> list[ET.Element]:
    """Remove the vehicles, trips and flows from the files. Returns the `listed` vehicles that stand for them.

    Those that wait for a person or a load stay in their place, as do those that a person names, and a calibrator's.
    """
    staying, removed = files.demand.triggered | files.demand.ridden, dict[str, ET.Element]()
    for root in files.roots:
        for parent in (root, *root.iterfind("interval")):
            for node in [node for node in parent if node.tag in VEHICLES and node.get("id") not in staying]:
                parent.remove(node)
                removed[node.attrib["id"]] = node
        root[:] = sorted(root, key=lambda node: node.tag not in DEFINITIONS)  # SUMO reads route files bit by bit.
        for node in root.iter("vType"):
            node.attrib.pop("scale", None)
    declared = {*removed, *staying}
    sources = ((vehicle, removed.get(declared_as(vehicle.attrib["id"], declared) or "")) for vehicle in listed)
    return [_as_declared(vehicle, source) for vehicle, source in sources if source is not None]


def _as_declared(vehicle: ET.Element, source: ET.Element) -> ET.Element:
    """Undo what the pass has chosen for the vehicle. A trip is routed again as it departs, by the traffic then."""
    for key in ("arrival", *CHOSEN):
        vehicle.attrib.pop(key, None)
    vehicle.attrib |= {key: source.attrib[key] for key in CHOSEN if key in source.attrib}
    if "route" not in source.attrib and not any(child.tag.startswith("route") for child in source):
        vehicle.set("reroute", "true")
    return vehicle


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
