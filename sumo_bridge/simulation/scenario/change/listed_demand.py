"""A scenario's demand as the list of the vehicles that SUMO would load for one seed.

The list replaces the flows and trips. Every vehicle keeps its name, type, route, departure and speed factor. Unlike the
vehicles of a flow, listed ones can be changed one by one, exist before they depart, and are the same whenever a run
begins.
"""

import xml.etree.ElementTree as ET
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from sumo_bridge.common.files import temporary_folder, write_xml
from sumo_bridge.readers.sumo_files.cache import cached
from sumo_bridge.readers.sumo_files.demand import VEHICLES, Feature
from sumo_bridge.readers.sumo_files.demand_xml import DemandFiles
from sumo_bridge.readers.sumo_files.vehicles import list_vehicles
from sumo_bridge.simulation.scenario.bundle import pack
from sumo_bridge.simulation.scenario.scenario import Scenario

DEFINITIONS = ("include", "vType", "vTypeDistribution")
# The attributes that the pass reports as it chose them. The files' own values apply again.
CHOSEN = tuple(f"{end}{what}" for end in ("depart", "arrival") for what in ("Lane", "Pos", "PosLat", "Speed"))
LISTED = "listed.rou.xml"


def why_not_listable(scenario: Scenario, demand_scale: float = 1.0) -> str | None:
    """The end of a sentence that begins with what needs the list. None if the demand can be listed."""
    config = scenario.config.scaled(demand_scale)
    demand = scenario.types
    if config.states:
        return "cannot change the vehicles of a saved state. Run from the start, without load-state."
    if config.scale != 1 and (demand.triggered or Feature.RIDES in demand.features):
        return "cannot scale persons who ride. Scale the demand in its files instead."
    return None


class ListedDemand:
    def __init__(self, scenario: Scenario, seed: int) -> None:
        bundle = pack(scenario)
        with bundle.unpacked() as copy:
            listed = cached(lambda: list_vehicles(copy, scenario.types, seed), "list", bundle.digest, seed)
        self._scenario = scenario
        self.files = DemandFiles(scenario.config)  # What stays in the scenario's own files.
        self.vehicles = _replace_demand(self.files, listed)
        self.routes = ET.Element("routes")  # The new route file. Add to it any types that the vehicles need.

    @contextmanager
    def as_scenario(self, sumo_options: dict[str, str], notes: Sequence[str] = ()) -> Iterator[Scenario]:
        """The scenario with these vehicles. Its files last until the `with` block ends."""
        scenario = self._scenario
        self.routes.extend(sorted(self.vehicles, key=lambda vehicle: float(vehicle.attrib["depart"])))
        with temporary_folder() as folder:
            write_xml(folder / LISTED, self.routes)
            options = self.files.write_copies(folder) | {"scale": "1", "random-depart-offset": "0"} | sumo_options
            route_files = scenario.config.with_options(options).files("route-files")
            options["route-files"] = ",".join(map(str, [*route_files, folder / LISTED]))
            listed = scenario.with_options(options, notes)
            listed.take_network(scenario.network)
            yield listed


def _replace_demand(files: DemandFiles, listed: list[ET.Element]) -> list[ET.Element]:
    """Remove the vehicles, trips and flows from the files. Returns the `listed` vehicles that stand for them.

    Those that wait for a person or a load stay in their place, as do those that a person names, and a calibrator's.
    """
    staying = files.demand.triggered | files.demand.ridden
    removed: dict[str, ET.Element] = {}
    for root in files.roots:
        for parent in (root, *root.iterfind("interval")):
            for node in [node for node in parent if node.tag in VEHICLES and node.get("id") not in staying]:
                parent.remove(node)
                removed[node.attrib["id"]] = node
        root[:] = sorted(root, key=lambda node: node.tag not in DEFINITIONS)  # SUMO reads route files bit by bit.
        for node in root.iter("vType"):
            node.attrib.pop("scale", None)
    declared = {*removed, *staying}
    vehicles = []
    for vehicle in listed:
        name = files.demand.declared_as(vehicle.attrib["id"], declared)
        if name in removed:
            vehicles.append(_as_declared(vehicle, removed[name]))
    return vehicles


def _as_declared(vehicle: ET.Element, source: ET.Element) -> ET.Element:
    """Undo what the pass has chosen for the vehicle. A trip is routed again as it departs, by the traffic then."""
    for key in ("arrival", *CHOSEN):
        vehicle.attrib.pop(key, None)
    vehicle.attrib |= {key: source.attrib[key] for key in CHOSEN if key in source.attrib}
    if "route" not in source.attrib and not any(child.tag.startswith("route") for child in source):
        vehicle.set("reroute", "true")
    return vehicle
