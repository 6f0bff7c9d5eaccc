"""Making a given share of a scenario's cars eligible for the managed lane, in a copy of its files."""

import xml.etree.ElementTree as ET
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

from sumo_bridge.errors import InputError
from sumo_bridge.files import read_xml, temporary_folder, write_xml
from sumo_bridge.scenario.build import CONFIG, GOLDEN, build_scenario
from sumo_bridge.scenario.bundle import Bundle, pack
from sumo_bridge.scenario.change.carpool_types import Calibrators, CarTypes
from sumo_bridge.scenario.scenario import Scenario, access_of
from sumo_bridge.sumo_files.class_rules import CarLikeClass, extend_type_filters, treat_as_cars
from sumo_bridge.sumo_files.config import Config, read_config
from sumo_bridge.sumo_files.demand import DEFAULT_TYPE, VEHICLES, Feature, read_demand
from sumo_bridge.sumo_files.network import CARPOOLS, ORDINARY, change_attributes

PERSONS_DRIVE = "The cars that persons take for their trips are made by SUMO, so they keep their class."
SAVED_STATE = "The vehicles of the saved state keep their class, and so do all of the flows that are running in it."
TIED = "{:,} vehicles, trips or flows keep their class, because they name a lane or an edge that cars may not use."
OTHER_CARS = ("evehicle", "vip", "taxi")  # Eligible because of the vehicle class, whatever the occupancy.


class DemandFiles:
    """A scenario's route and additional files, to be changed in memory and written back."""

    def __init__(self, config: Config) -> None:
        self.config, self.demand = config, read_demand(config)
        self._trees = {path: read_xml(path) for path in self.demand.files}
        self._as_read = {path: hash(ET.tostring(root)) for path, root in self._trees.items()}
        self.roots = list(self._trees.values())
        self._routes = {n.get("id"): n for root in self.roots for n in root.iter() if n.tag.startswith("route")}

    def vehicles(self) -> Iterator[ET.Element]:
        return (node for root in self.roots for node in root.iter() if node.tag in VEHICLES)

    def routes_of(self, node: ET.Element) -> Iterator[list[str]]:
        """For each possible route of a vehicle, flow or route distribution, the edges that the file names."""
        if edges := " ".join(node.get(key, "") for key in ("edges", "from", "via", "to")).split():
            yield edges
        named = " ".join(node.get(key, "") for key in ("route", "routes", "refId")).split()
        inner = [child for child in node if child.tag.startswith("route")]
        for other in (*inner, *(self._routes[name] for name in named if self._routes.get(name, node) is not node)):
            yield from self.routes_of(other)

    def named_lanes(self, vehicle: ET.Element, among: set[str]) -> list[str]:
        """Which of departLane and arrivalLane name a lane in `among`. If the edge is unknown, the index decides."""
        routes, found = list(self.routes_of(vehicle)), []
        for key, end, zones in (("departLane", 0, "from"), ("arrivalLane", -1, "to")):
            index = vehicle.get(key, "")
            if routes and not any(name.startswith(zones) and name != zones for name in vehicle.attrib):
                is_named = any(f"{route[end]}_{index}" in among for route in routes)
            else:
                is_named = index.isdigit() and any(lane.endswith(f"_{index}") for lane in among)
            found += [key] * is_named
        return found

    def write(self) -> None:
        for path, root in self._trees.items():
            if hash(ET.tostring(root)) != self._as_read[path]:
                write_xml(path, root)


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
    for root in files.roots:
        children: list[ET.Element] = []
        for child in root:
            definitions = ET.Element("definitions")
            for vehicle in (node for node in child.iter() if node.tag in VEHICLES):
                if child.tag != "calibrator" or "vehsPerHour" in vehicle.attrib:
                    rewriter.retype(vehicle, definitions)
            # SUMO reads route files incrementally, so a type is defined just before its first use.
            children += [*definitions, child]
        root[:] = children
        rewriter.types.next_file()
    calibrators = Calibrators(rewriter.types)
    for root in files.roots:
        calibrators.divide(root)
    variants = rewriter.types.variants
    variants |= {
        mix: [t for leaf, _ in leaves for t in variants[leaf]] for mix, leaves in files.demand.type_mixes.items()
    }
    for root in files.roots:
        extend_type_filters(root, variants)
    calibrators.narrow_filters()
    _extend_signals(files.config.files("net-file")[0], variants)
    notes = [PERSONS_DRIVE] * (Feature.PERSONS_DRIVE in files.demand.features)
    notes += [TIED.format(rewriter.kept_class)] * bool(rewriter.kept_class)
    notes += [SAVED_STATE] * bool(files.config.get("load-state"))
    return rewriter.cars, notes + calibrators.notes


def _extend_signals(network: Path, variants: Mapping[str, list[str]]) -> None:
    """Extend the vTypes filters in the network: an actuated signal may detect only some types."""
    if extend_type_filters(root := read_xml(network), variants):
        write_xml(network, root)


class _Rewriter:
    def __init__(self, files: DemandFiles, classes: list[str], share: float, restricted: set[str]) -> None:
        self._files, self._demand, self._restricted = files, files.demand, restricted
        self.types = CarTypes(files.demand, files.roots, classes, share)
        self.cars = self.kept_class = self._singles = 0

    def retype(self, vehicle: ET.Element, definitions: ET.Element) -> None:
        name, types = vehicle.get("type", DEFAULT_TYPE), self.types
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
            vehicle.set("type", types.in_class(name, types.eligible_class if eligible else ORDINARY, definitions))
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
        if scenario.source is not None:
            build_scenario(scenario.source, folder, share, access_of(scenario.settings))
            return pack(replace(scenario, config=read_config(folder / CONFIG, scenario.config.arguments))), []

        for state in scenario.config.files("load-state"):
            if next(read_xml(state).iter("flowState"), None) is not None:
                raise InputError(
                    f"{state}: the flows in this saved state keep their types, so eligible_share cannot be set. Run "
                    "from the start, without load-state."
                )
        classes, files = _eligible_car_classes(scenario), DemandFiles(read_config(pack(scenario).unpack(folder)))
        cars, notes = set_eligible_share(files, classes, share, _closed_to_cars(scenario))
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
    layout, used = scenario.layout, {scenario.types.classes.get(name) for name in scenario.types.used_types}
    carpools, others = ([name for name in own if name in layout.eligible_classes] for own in (CARPOOLS, OTHER_CARS))
    classes = carpools or others
    if not classes or layout.eligible_types:
        raise InputError(
            f"{scenario.name}: eligible_share moves cars between the class '{ORDINARY}' and one that the managed "
            f"lane allows, such as 'hov'. Here eligibility is by type, or for no class of car."
        )
    return sorted(classes, key=lambda name: name not in used)


def _closed_to_cars(scenario: Scenario) -> set[str]:
    """The ids of the edges and managed lanes that ordinary cars may not use."""
    edges = scenario.network.edges.values()
    closed = {edge.id for edge in edges if all(ORDINARY not in lane.allowed for lane in edge.lanes)}
    return closed.union(*(corridor.managed_lanes for corridor in scenario.layout.corridors))


def _extend_car_rules(scenario: Scenario, files: DemandFiles, vehicle_class: str) -> list[str]:
    up, down = change_attributes(scenario.network.lefthand)
    places = {name: place for corridor in scenario.layout.corridors for name, place in corridor.lanes.items()}
    lines = {(name, up if place.across > 0 else down) for name, place in places.items() if abs(place.across) == 1}
    managed = {lane for corridor in scenario.layout.corridors for lane in corridor.managed_lanes}
    newcomers = CarLikeClass(vehicle_class, keep_own_roads=True, managed_lanes=managed, own_lines=lines)
    network = read_xml(path := files.config.files("net-file")[0])
    if changed := treat_as_cars(network, newcomers):
        write_xml(path, network)
    if changed := changed.union(*(treat_as_cars(root, newcomers) for root in files.roots)):
        rules = " and ".join(sorted(rule.value for rule in changed))
        return [f"For eligible_share, the {rules} that bind '{ORDINARY}' were made to bind '{vehicle_class}' too."]
    return []
