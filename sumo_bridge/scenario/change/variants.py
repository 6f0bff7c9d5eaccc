"""A scenario with another eligible share."""

import tempfile
from dataclasses import replace
from pathlib import Path

from sumo_bridge.errors import InputError
from sumo_bridge.files import read_xml, write_xml
from sumo_bridge.scenario.build import CONFIG, build_scenario
from sumo_bridge.scenario.bundle import Bundle, pack
from sumo_bridge.scenario.change.carpools import DemandFiles, set_eligible_share
from sumo_bridge.scenario.change.rules import CarLikeClass, treat_as_cars
from sumo_bridge.scenario.scenario import Scenario, access_of
from sumo_bridge.sumo_files.config import read_config
from sumo_bridge.sumo_files.network import CARPOOLS, ORDINARY, change_attributes

OTHER_CARS = ("evehicle", "vip", "taxi")  # Eligible for what they are, whoever is in them.


def with_eligible_share(scenario: Scenario, share: float) -> tuple[Bundle, list[str]]:
    """The scenario's files, and notes on what else had to change or could not."""
    with tempfile.TemporaryDirectory(prefix="sumo-bridge-") as name:
        folder = Path(name)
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
        notes += _share_rules(scenario, files, classes[0])
        if classes[0] in OTHER_CARS:
            notes.append(
                f"The lane allows no class of carpool, so eligible_share made cars '{classes[0]}'. Those keep their "
                "right under min_occupancy, and pay no toll."
            )
        files.write()
        return pack(replace(scenario, config=files.config)), notes


def _eligible_car_classes(scenario: Scenario) -> list[str]:
    """Those of carpools, if the lane allows any. Those that the demand uses come first."""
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
    """Edges and lanes."""
    edges = scenario.network.edges.values()
    closed = {edge.id for edge in edges if all(ORDINARY not in lane.allowed for lane in edge.lanes)}
    return closed.union(*(corridor.managed_lanes for corridor in scenario.layout.corridors))


def _share_rules(scenario: Scenario, files: DemandFiles, vehicle_class: str) -> list[str]:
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
