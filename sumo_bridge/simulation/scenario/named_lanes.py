"""A copy of a scenario's files in which the named managed lanes are restricted. The originals are not changed."""

import xml.etree.ElementTree as ET
from pathlib import Path

from sumo_bridge.common.files import element, read_xml, write_xml
from sumo_bridge.common.settings import CorridorSettings
from sumo_bridge.readers.sumo_files.class_rules import treat_as_cars
from sumo_bridge.readers.sumo_files.config import Config
from sumo_bridge.readers.sumo_files.demand import OWN_CLASS, DeclaredDemand, shared_type
from sumo_bridge.readers.sumo_files.demand_xml import DemandFiles
from sumo_bridge.readers.sumo_files.network import Network, read_network
from sumo_bridge.readers.sumo_files.network_xml import NetworkXml, rebuild, rename_lanes
from sumo_bridge.readers.sumo_files.permissions import LostAccess
from sumo_bridge.road.policy.restriction import Restriction, find_restriction


def restrict_named_lanes(
    config: Config, network: Network, demand: DeclaredDemand, settings: CorridorSettings, folder: Path
) -> tuple[dict[str, str], list[str]]:
    """Write the files that must differ into `folder`. Returns the SUMO options that name them, and notes."""
    restriction = find_restriction(network, demand, settings)
    if not restriction.lanes:
        return {}, restriction.notes
    folder.mkdir()
    files = DemandFiles(config)
    path = folder / network.path.name
    notes: list[str] = []
    net = NetworkXml(read_xml(network.path))
    if restriction.missing_links:
        net, notes = _connected(net, network, restriction, files)
        write_xml(path, net.root)
        network = read_network(path, demand.class_limits)
        restriction = find_restriction(network, demand, settings)
    for root in (net.root, files.roots):
        for vehicle_class in restriction.car_like:
            treat_as_cars(root, vehicle_class)
    net.change(restriction.lanes)
    write_xml(path, net.root)
    _set_classes(files, restriction.types)
    notes += LostAccess(network, restriction.lanes).adapt(files)
    options = {"net-file": str(path), **files.write_copies(folder), **_state_with(config, restriction.types, folder)}
    return options, restriction.notes + notes


def _connected(
    net: NetworkXml, network: Network, restriction: Restriction, files: DemandFiles
) -> tuple[NetworkXml, list[str]]:
    """The network with the missing connections. The lanes stay closed to traffic."""
    closed = (lane for link in restriction.missing_links for lane in link if not network.lane(lane).allowed)
    net.change({lane: {"allow": "emergency"} for lane in closed})
    net, renamed, notes = rebuild(net, ET.Element("edges"), restriction.missing_links, restriction.replaced_links)
    rename_lanes(files.roots, renamed)
    return net, notes


def _set_classes(files: DemandFiles, classes: dict[str, str]) -> None:
    defined = {node.get("id") for node in files.roots.iter("vType")}
    for name in sorted(classes.keys() - defined):  # SUMO's built-in types.
        files.roots[0].insert(0, ET.Element("vType", id=name))
    for node in files.roots.findall(".//vType[@id]"):
        name = node.attrib["id"]
        if name in classes or node.get("refId") in classes:  # A type that refers to it must not inherit the new class.
            declared = files.demand.classes[name]
            node.set("vClass", classes.get(name, declared))
            element(node, "param", {"key": OWN_CLASS, "value": declared})
    files.demand.classes |= classes


def _state_with(config: Config, classes: dict[str, str], folder: Path) -> dict[str, str]:
    """A saved state defines the types again."""
    copies = []
    for path in config.states:
        if not (classes and path.is_file()):
            continue
        root = read_xml(path)
        for node in root.iter("vType"):
            if vehicle_class := classes.get(shared_type(node.get("id", ""))):
                node.set("vClass", vehicle_class)
        copy = folder / path.name
        write_xml(copy, root)
        copies.append(str(copy))
    return {"load-state": ",".join(copies)} if copies else {}
