"""Making a given share of a scenario's cars eligible for the managed lane, in a copy of its files."""

import xml.etree.ElementTree as ET
from collections.abc import Container, Iterable
from dataclasses import replace

from sumo_bridge.common.errors import InputError
from sumo_bridge.common.files import read_xml, temporary_folder, write_xml
from sumo_bridge.readers.sumo_files.class_rules import extend_type_filters, treat_as_cars
from sumo_bridge.readers.sumo_files.config import read_config
from sumo_bridge.readers.sumo_files.demand import DEFAULT_TYPE, Feature, read_demand, sets_flow
from sumo_bridge.readers.sumo_files.demand_xml import DemandFiles
from sumo_bridge.readers.sumo_files.network import CARPOOL, CARPOOLS, ORDINARY, Network
from sumo_bridge.road.corridor.meters import ordinary_lanes
from sumo_bridge.simulation.scenario.access import AccessDesign, line_attributes
from sumo_bridge.simulation.scenario.build import GOLDEN, ROUTES, build_routes
from sumo_bridge.simulation.scenario.bundle import Bundle, pack
from sumo_bridge.simulation.scenario.change.carpool_types import CarTypes, divide_calibrators, narrow_filters
from sumo_bridge.simulation.scenario.scenario import Scenario, network_file

PERSONS_DRIVE = "The cars that persons take for their trips are made by SUMO, so they keep their class."
SAVED_STATE = "The vehicles of the saved state keep their class, and so do all of the flows that are running in it."
TIED = "{:,} vehicles, trips or flows keep their class, because they name a lane or an edge that cars may not use."
MADE_CARPOOLS = "{:,} cars or flows of cars became carpools, since their trips need a road that is only for carpools."
OTHER_CARS = ("evehicle", "vip", "taxi")  # Eligible because of the vehicle class, whatever the occupancy.


def set_eligible_share(
    files: DemandFiles, classes: list[str], share: float, restricted: set[str]
) -> tuple[int, list[str]]:
    """Make `share` of the cars eligible. Returns the number of car vehicles, trips and flows, and notes on exceptions.

    Cars are the class `passenger` and the eligible `classes`. Eligible cars get the first of `classes`. Each car type
    gets a variant in the other class. A single vehicle gets one of the two types, and a flow gets a distribution.

    `restricted` has the edges and lanes that ordinary cars may not use. A vehicle keeps its eligible class if its
    route, stops, departure lane or arrival lane name one of them.
    """
    rewriter = _Rewriter(files, classes, share, restricted)
    types = rewriter.types
    rewriter.retype(set(files.vehicles()))
    class_calibrators, on_calibrators = divide_calibrators(types, files.roots)
    _extend_filters(files, types.variants)
    narrow_filters(types, class_calibrators)
    notes = []
    if Feature.PERSONS_DRIVE in files.demand.features:
        notes.append(PERSONS_DRIVE)
    if rewriter.kept_class:
        notes.append(TIED.format(rewriter.kept_class))
    if files.config.states:
        notes.append(SAVED_STATE)
    return rewriter.cars, notes + on_calibrators


def make_carpools_of(files: DemandFiles, vehicles: Iterable[ET.Element]) -> list[str]:
    """Make the cars among these vehicles and flows carpools. Returns notes."""
    rewriter = _Rewriter(files, [CARPOOL], 1.0, set())
    rewriter.retype(set(vehicles))
    if not rewriter.cars:
        return []
    _extend_filters(files, rewriter.types.variants)
    files.write()
    files.demand = read_demand(files.config)
    return [MADE_CARPOOLS.format(rewriter.cars)]


def _extend_filters(files: DemandFiles, variants: dict[str, list[str]]) -> None:
    """Add the new types to the vTypes filters. The network has some too: an actuated signal may detect by type."""
    mixes = files.demand.type_mixes
    variants |= {mix: [variant for leaf, _ in leaves for variant in variants[leaf]] for mix, leaves in mixes.items()}
    extend_type_filters(files.roots, variants)
    path = network_file(files.config)
    network = read_xml(path)
    if extend_type_filters(network, variants):
        write_xml(path, network)


class _Rewriter:
    def __init__(self, files: DemandFiles, classes: list[str], share: float, restricted: set[str]) -> None:
        self._files = files
        self._demand = files.demand
        self._restricted = restricted
        self.types = CarTypes(files, classes, share)
        self.cars = 0
        self.kept_class = 0
        self._singles = 0

    def retype(self, vehicles: Container[ET.Element]) -> None:
        for root in self._files.roots:
            children: list[ET.Element] = []
            for child in root:
                definitions = ET.Element("definitions")
                for vehicle in (node for node in child.iter() if node in vehicles):
                    if child.tag != "calibrator" or sets_flow(vehicle.attrib):
                        self._retype_one(vehicle, definitions)
                # SUMO reads route files incrementally, so a type is defined just before its first use.
                children += [*definitions, child]
            root[:] = children
            self.types.next_file()

    def _retype_one(self, vehicle: ET.Element, definitions: ET.Element) -> None:
        name = vehicle.get("type", DEFAULT_TYPE)
        types = self.types
        leaves = [leaf for leaf, _ in self._demand.leaves(name)]
        if not types.has_cars(name):
            return
        if self._must_keep_class(vehicle, leaves):
            self.kept_class += 1
            return
        self.cars += 1
        if vehicle.tag != "flow" and len(leaves) == 1:
            self._singles += 1
            eligible = (self._singles * GOLDEN) % 1 < types.share
            vehicle_class = types.eligible_class if eligible else ORDINARY
            vehicle.set("type", types.in_class(name, vehicle_class, definitions))
        else:
            vehicle.set("type", types.mix(name, definitions))

    def _must_keep_class(self, vehicle: ET.Element, types: list[str]) -> bool:
        if not self._restricted or all(self._demand.classes[name] == ORDINARY for name in types):
            return False
        stops = [stop.get("lane") or stop.get("edge", "") for stop in vehicle.iter("stop")]
        places = [*stops, *(edge for route in self._files.routes_of(vehicle) for edge in route)]
        return not self._restricted.isdisjoint(places) or bool(self._files.named_lanes(vehicle, self._restricted))


def with_eligible_share(scenario: Scenario, share: float) -> tuple[Bundle, list[str]]:
    """A copy of the scenario's files with this eligible share, and notes on side effects and exceptions."""
    with temporary_folder() as folder:
        if scenario.source is not None and "route-files" not in scenario.config.given:
            settings = scenario.settings
            build_routes(scenario.source, folder, share, AccessDesign.of(settings), settings.demand.day)
            return pack(scenario.with_options({"route-files": str(folder / ROUTES)})), []

        for state in scenario.config.states:
            if read_xml(state).findall(".//flowState"):
                raise InputError(
                    f"{state}: the flows in this saved state keep their types, so eligible_share cannot be set. Run "
                    "from the start, without load-state."
                )
        classes = _eligible_car_classes(scenario)
        files = DemandFiles(read_config(pack(scenario).unpack(folder)))
        cars, notes = set_eligible_share(
            files, classes, share, closed_to_cars(scenario.network, scenario.layout.managed_lanes)
        )
        if not cars:
            raise InputError(f"{scenario.name}: the route files have no cars, so eligible_share cannot be set.")
        notes += _extend_car_rules(scenario, files, classes[0])
        if classes[0] in OTHER_CARS:
            notes.append(
                f"The lane allows no class of carpool, so eligible_share made cars '{classes[0]}'. Those keep their "
                "right under min_occupancy, and pay no toll."
            )
        files.write()
        return pack(replace(scenario, config=files.config)), notes


def _eligible_car_classes(scenario: Scenario) -> list[str]:
    """The carpool classes that the lane allows, or else its other car classes. Classes in the demand come first."""
    layout = scenario.layout
    used = {scenario.types.classes.get(name) for name in scenario.types.used_types}
    carpools, others = (
        [name for name in candidates if name in layout.eligible_classes] for candidates in (CARPOOLS, OTHER_CARS)
    )
    classes = carpools or others
    if not classes or layout.eligible_types:
        raise InputError(
            f"{scenario.name}: eligible_share moves cars between the class '{ORDINARY}' and one that the managed "
            f"lane allows, such as 'hov'. Here eligibility is by type, or for no class of car."
        )
    return sorted(classes, key=lambda name: name not in used)


def closed_to_cars(network: Network, managed_lanes: Iterable[str]) -> set[str]:
    """The ids of the edges and managed lanes that ordinary cars may not use."""
    closed = {edge.id for edge in network.edges.values() if not ordinary_lanes(edge)}
    return closed.union(managed_lanes)


def _extend_car_rules(scenario: Scenario, files: DemandFiles, vehicle_class: str) -> list[str]:
    layout = scenario.layout
    managed = set(layout.managed_lanes)
    lines = {line for corridor in layout.corridors for line in line_attributes(scenario.network, corridor).items()}
    path = network_file(files.config)
    network = read_xml(path)
    changed = treat_as_cars(network, vehicle_class, keep_own_roads=True, managed_lanes=managed, own_lines=lines)
    if changed:
        write_xml(path, network)
    changed |= treat_as_cars(files.roots, vehicle_class, keep_own_roads=True, managed_lanes=managed)
    if changed:
        rules = " and ".join(sorted(rule.value for rule in changed))
        return [f"For eligible_share, the {rules} that bind '{ORDINARY}' were made to bind '{vehicle_class}' too."]
    return []
