"""Editing a scenario's route and additional files."""

import xml.etree.ElementTree as ET
from collections.abc import Iterator, Set
from pathlib import Path

from sumo_bridge.common.files import read_xml, write_xml
from sumo_bridge.readers.sumo_files.config import Config
from sumo_bridge.readers.sumo_files.demand import DEFAULT_TYPE, VEHICLES, read_demand
from sumo_bridge.readers.sumo_files.network import edge_of

OUTPUT_ATTRIBUTES = ("file", "output", "dest")
INPUT_ATTRIBUTES = ("href", "edgesFile")
# For each attribute that names a lane: the place of its edge in the route, and the attribute that names that edge.
LANE_ATTRIBUTES = {"departLane": (0, "from"), "arrivalLane": (-1, "to")}
NO_FILES = ("", "NUL", "nul", "stdout", "stderr")


class DemandFiles:
    """A scenario's route and additional files, to be changed in memory and written back."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.demand = read_demand(config)
        self._trees = {path: read_xml(path) for path in self.demand.files}
        self._as_read = {path: hash(ET.tostring(root)) for path, root in self._trees.items()}
        self.roots = ET.Element("files")  # Its children are the files' roots, so that one search covers all files.
        self.roots.extend(self._trees.values())
        self._routes = {node.get("id"): node for node in self.roots.iter() if node.tag.startswith("route")}

    def vehicles(self) -> Iterator[ET.Element]:
        return (node for node in self.roots.iter() if node.tag in VEHICLES)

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
        keys = []
        for key, (end, edge_key) in LANE_ATTRIBUTES.items():
            index = vehicle.get(key, "")
            if not index.isdigit():
                continue
            edges = {route[end] for route in self.routes_of(vehicle)}
            # With an attribute such as fromTaz or toXY, SUMO picks the edge.
            if not edges or any(name.startswith(edge_key) and name != edge_key for name in vehicle.attrib):
                edges = set(map(edge_of, among))
            if any(f"{edge}_{index}" in among for edge in edges):
                keys.append(key)
        return keys

    def classes_of(self, vehicle: ET.Element) -> set[str]:
        classes = self.demand.classes
        return {classes[leaf] for leaf, _ in self.demand.leaves(vehicle.get("type", DEFAULT_TYPE)) if leaf in classes}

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
            if node.get(key, "") not in NO_FILES and (node.tag, key) != ("calibrator", "output"):
                yield node, key
