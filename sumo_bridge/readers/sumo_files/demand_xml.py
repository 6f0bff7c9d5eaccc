"""Editing a scenario's route and additional files."""

import xml.etree.ElementTree as ET
from collections.abc import Iterator, Set
from pathlib import Path

from sumo_bridge.common.files import read_xml, write_xml
from sumo_bridge.readers.sumo_files.config import Config
from sumo_bridge.readers.sumo_files.demand import DEFAULT_TYPE, VEHICLES, read_demand

OUTPUT_ATTRIBUTES = ("file", "output", "dest")
INPUT_ATTRIBUTES = ("href", "edgesFile")
NO_FILES = ("NUL", "nul", "stdout", "stderr")


class DemandFiles:
    """A scenario's route and additional files, to be changed in memory and written back."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.demand = read_demand(config)
        self._trees = {path: read_xml(path) for path in self.demand.files}
        self._as_read = {path: hash(ET.tostring(root)) for path, root in self._trees.items()}
        self.roots = list(self._trees.values())
        self._routes = {
            node.get("id"): node for root in self.roots for node in root.iter() if node.tag.startswith("route")
        }

    def vehicles(self) -> Iterator[ET.Element]:
        return (node for root in self.roots for node in root.iter() if node.tag in VEHICLES)

    def routes_of(self, node: ET.Element) -> Iterator[list[str]]:
        """For each possible route of a vehicle, flow or route distribution, the edges that the file names."""
        if edges := _words(node, "edges", "from", "via", "to"):
            yield edges
        inner = [child for child in node if child.tag.startswith("route")]
        referred_to = [self._routes.get(name, node) for name in _words(node, "route", "routes", "refId")]
        for route in inner + referred_to:
            if route is not node:
                yield from self.routes_of(route)

    def named_lanes(self, vehicle: ET.Element, among: Set[str]) -> list[str]:
        """Which of departLane and arrivalLane name a lane in `among`. If the edge is unknown, the index decides."""
        routes = list(self.routes_of(vehicle))
        keys = []
        for key, end, edge_key in (("departLane", 0, "from"), ("arrivalLane", -1, "to")):
            index = vehicle.get(key, "")
            # With an attribute such as fromTaz or toXY, SUMO picks the edge.
            is_edge_open = any(name.startswith(edge_key) and name != edge_key for name in vehicle.attrib)
            if routes and not is_edge_open:
                is_named = any(f"{route[end]}_{index}" in among for route in routes)
            else:
                is_named = index.isdigit() and any(lane.endswith(f"_{index}") for lane in among)
            if is_named:
                keys.append(key)
        return keys

    def classes_of(self, vehicle: ET.Element) -> set[str]:
        leaves = self.demand.leaves(vehicle.get("type", DEFAULT_TYPE))
        return {self.demand.classes[leaf] for leaf, _ in leaves if leaf in self.demand.classes}

    def write(self) -> None:
        for path in self._changed():
            write_xml(path, self._trees[path])

    def write_copies(self, folder: Path) -> dict[str, str]:
        """Leave the originals alone. Returns the options that make SUMO read the copies, if anything has changed."""
        if not self._changed():
            return {}
        copies = {path: folder / f"{k}.{path.name}" for k, path in enumerate(self._trees)}
        for path, root in self._trees.items():
            for node, key in _paths_from_own_file(root):
                other = path.parent / node.attrib[key]
                node.set(key, str(copies.get(other, other)))
            write_xml(copies[path], root)
        listed = {option: self.config.files(option) for option in ("route-files", "additional-files")}
        return {option: ",".join(str(copies[path]) for path in paths) for option, paths in listed.items() if paths}

    def _changed(self) -> list[Path]:
        return [path for path, root in self._trees.items() if hash(ET.tostring(root)) != self._as_read[path]]


def _words(node: ET.Element, *keys: str) -> list[str]:
    return [word for key in keys for word in node.get(key, "").split()]


def _paths_from_own_file(root: ET.Element) -> Iterator[tuple[ET.Element, str]]:
    """The attributes with a path that SUMO resolves from the file that holds them, not from the working directory."""
    for node in root.iter():
        for key in ("href", *OUTPUT_ATTRIBUTES):
            is_path = node.get(key, "NUL") not in NO_FILES and (node.tag, key) != ("calibrator", "output")
            if is_path and node.attrib[key]:
                yield node, key
