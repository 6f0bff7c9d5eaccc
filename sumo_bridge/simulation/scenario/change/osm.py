"""Finding the lanes of a network that an OpenStreetMap file reserves for carpools. netconvert drops those tags.

Edges are matched to the map's ways by their position, because netconvert joins, splits and renames ways.
"""

import re
import xml.etree.ElementTree as ET
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sumo_bridge.common.errors import InputError, some
from sumo_bridge.common.files import Attributes, element, read_xml, scan_xml
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.readers.sumo_files.binaries import convert
from sumo_bridge.readers.sumo_files.network import Network, points_of
from sumo_bridge.simulation.scenario.change.osm_tags import Reserved, Tags, reserved_lanes, road_lanes, tag_notes
from sumo_bridge.simulation.scenario.change.ramp_crossings import without_crossed_lanes

MAX_OFFSET = 10.0  # m. An edge is compared with the ways this near to it.
SPACING = 20.0  # m between the points at which it is compared.
MIN_ALIGNMENT = 0.9  # The cosine of the largest angle between an edge and its way.
MIN_MISMATCH = 50.0  # m. A smaller difference between a restriction's length and its edge's gets no note.
ROADS = re.compile(r"(motorway|trunk|primary|secondary|tertiary)(_link)?|unclassified|residential|service|busway")
CHOOSE_YOURSELF = "To choose the lane yourself, give `from_edge`, `to_edge` and `convert=True` instead of `osm`."


class Way(NamedTuple):
    id: str
    tags: Tags
    nodes: list[str]


class Heading(NamedTuple):
    """One direction of a way."""

    way: int  # Its index among the map's roads.
    is_forward: bool


def find_hov_lanes(osm: Path, network: Network) -> tuple[list[str], list[str]]:
    """The ids of the lanes, and notes on the tags that could not be followed exactly."""
    ways, places = _read_roads(osm)
    headings = (Heading(k, is_forward) for k in range(len(ways)) for is_forward in (True, False))
    reserved = {
        heading: rule for heading in headings if (rule := reserved_lanes(ways[heading.way].tags, heading.is_forward))
    }
    on_tags = list(tag_notes({way.id: way.tags for way in ways}))
    if not reserved:
        problem = f"{osm}: no road has the tag hov=designated, or 'designated' in hov:lanes."
        raise InputError(" ".join([problem, *on_tags, CHOOSE_YOURSELF]))
    lanes = []
    partly = []  # The edges inside which the HOV lane begins or ends.
    narrower = []  # Those with fewer lanes than the map lists.
    missing = {heading.way for heading in reserved}  # The ways that no edge lies on.
    for name, metres in _metres_on_ways(network, ways, places, set(reserved)):
        by_rule: Counter[Reserved] = Counter()
        for heading, length in metres.items():
            by_rule[reserved.get(heading, Reserved())] += length
        ((rule, length),) = by_rule.most_common(1)
        edge = network.edges[name]
        lanes += rule.lanes_of(edge)
        missing -= {heading.way for heading in metres}
        if by_rule.total() - length > MIN_MISMATCH:
            partly.append(name)
        if len(rule.from_left) > len(road_lanes(edge)):
            narrower.append(name)
    if not lanes:
        raise InputError(
            f"{osm}: no edge of {network.path.name} lies for most of its length on the map's HOV lanes. Give the file "
            "that the network was imported from. If netconvert joined edges, import it without --geometry.remove."
        )
    lanes, on_crossings = without_crossed_lanes(network, lanes)
    if not lanes:
        raise InputError(f"{osm}: no lane is left to restrict. {on_crossings[0]} Split the edges beside the ramps.")
    missing_ways = sorted({ways[k].id for k in missing})
    return lanes, [*_match_notes(partly, narrower, missing_ways), *on_crossings, *on_tags]


def _read_roads(osm: Path) -> tuple[list[Way], dict[str, str]]:
    """The ways that cars drive on, and each node's longitude and latitude."""
    ways: list[Way] = []
    places: dict[str, str] = {}
    is_in_way = False

    def start(tag: str, attributes: Attributes) -> None:
        nonlocal is_in_way
        if tag in ("node", "way", "relation"):
            is_in_way = tag == "way" and attributes.get("action") != "delete" and attributes.get("visible") != "false"
            if is_in_way:
                ways.append(Way(attributes["id"], {}, []))
            if tag == "node" and "lon" in attributes:
                places[attributes["id"]] = _place(float(attributes["lon"]), float(attributes["lat"]))
        elif tag == "nd" and is_in_way:
            ways[-1].nodes.append(attributes["ref"])
        elif tag == "tag" and is_in_way:
            ways[-1].tags[attributes["k"]] = attributes["v"]

    if osm.suffix in (".pbf", ".bz2"):
        raise InputError(f"{osm}: this is not XML. Convert it first, such as with: osmium cat {osm.name} -o map.osm")
    scan_xml(osm, start)
    if not ways or not places:
        raise InputError(f"{osm}: it has no ways or no nodes. Give the OpenStreetMap file that netconvert imported.")
    known = (way._replace(nodes=[node for node in way.nodes if node in places]) for way in ways)
    return [way for way in known if len(way.nodes) > 1 and ROADS.fullmatch(way.tags.get("highway", ""))], places


def _place(longitude: float, latitude: float) -> str:
    if not (abs(longitude) <= 180 and abs(latitude) <= 90):
        raise ValueError(f"lon={longitude} and lat={latitude} are not a place on earth")
    return f"{longitude},{latitude}"


def _metres_on_ways(
    network: Network, ways: list[Way], places: dict[str, str], wanted: set[Heading]
) -> Iterator[tuple[str, Counter[Heading]]]:
    """For each edge that runs along one of the `wanted` ways, how many of its metres lie on each way."""
    root = read_xml(network.path)
    location = root.find("location")
    unmatched = set(wanted)
    if location is not None and location.get("projParameter", "!") != "!":
        lines = _WayLines(_projected(ways, places, location), [heading.way for heading in wanted])
        for name, shape in _centre_lines(root, network):
            if not lines.is_near_wanted(shape):
                continue
            metres = lines.metres_along(shape)
            if not wanted.isdisjoint(metres):
                unmatched -= metres.keys()
                yield name, metres
    by_id = {("" if heading.is_forward else "-") + ways[heading.way].id: heading for heading in unmatched}
    for name, edge in network.edges.items():  # In a network that has been moved, or has lost its projection.
        if heading := by_id.get(re.sub(r"(?<=\d)[#.-].*", "", name)):
            yield name, Counter({heading: round(edge.length)})


def _projected(ways: list[Way], places: dict[str, str], location: ET.Element) -> list[Array]:
    """Each way's points in the network's coordinates."""
    shapes = ET.Element("additional")
    net = ET.Element("net")
    net.append(location)
    for k, way in enumerate(ways):
        element(shapes, "poly", {"id": k, "geo": "true", "shape": " ".join(places[node] for node in way.nodes)})
    polygons = convert("polyconvert", {"-n": net, "--xml-files": shapes}).iter("poly")
    projected = {int(node.attrib["id"]): node.attrib["shape"] for node in polygons}
    return [np.array(points_of(projected[k])) for k in range(len(ways))]


def _centre_lines(root: ET.Element, network: Network) -> Iterator[tuple[str, Array]]:
    """The lines that netconvert took from the map. An edge's lanes lie beside that line."""
    junctions = {node.get("id"): f"{node.get('x')},{node.get('y')}" for node in root.iterfind("junction")}
    for node in root.iterfind("edge[@from]"):
        name = node.attrib["id"]
        if name in network.edges:
            straight = f"{junctions[node.get('from')]} {junctions[node.get('to')]}"
            yield name, np.array(points_of(node.get("shape") or straight))


class _WayLines:
    def __init__(self, lines: list[Array], wanted: list[int]) -> None:
        self._lines = lines
        self._boxes = np.array([[line.min(axis=0) - MAX_OFFSET, line.max(axis=0) + MAX_OFFSET] for line in lines])
        self._wanted_boxes = self._boxes[wanted]

    def is_near_wanted(self, shape: Array) -> bool:
        return bool(_overlaps(self._wanted_boxes, shape).any())

    def metres_along(self, shape: Array) -> Counter[Heading]:
        """Each piece of the shape counts for the nearest way that runs parallel to it."""
        near = np.flatnonzero(_overlaps(self._boxes, shape))
        way_of = np.concatenate([np.full(len(self._lines[k]) - 1, k) for k in near])
        starts = np.concatenate([self._lines[k][:-1] for k in near])
        segments = np.concatenate([np.diff(self._lines[k], axis=0) for k in near])
        lengths = np.maximum(np.hypot(*segments.T), np.finfo(float).eps)
        metres: Counter[Heading] = Counter()
        for middle, direction, length in _pieces(shape):
            along = np.clip(((middle - starts) * segments).sum(axis=1) / lengths**2, 0, 1)
            offsets = np.hypot(*(starts + along[:, None] * segments - middle).T)
            alignments = segments @ direction / lengths
            parallel_offsets = np.where(abs(alignments) >= MIN_ALIGNMENT, offsets, np.inf)
            k = parallel_offsets.argmin()
            if parallel_offsets[k] <= MAX_OFFSET:
                metres[Heading(int(way_of[k]), bool(alignments[k] > 0))] += max(1, round(length))
        return metres


def _overlaps(boxes: Array, shape: Array) -> Array:
    return np.asarray(((boxes[:, 0] <= shape.max(axis=0)) & (boxes[:, 1] >= shape.min(axis=0))).all(axis=1))


def _pieces(shape: Array) -> Iterator[tuple[Array, Array, float]]:
    """The middle, the direction and the length of each piece of a line. No piece is longer than SPACING."""
    for start, step in zip(shape, np.diff(shape, axis=0), strict=False):
        length = float(np.hypot(*step))
        count = int(np.ceil(length / SPACING))
        for k in range(count):
            yield start + step * (k + 0.5) / count, step / length, length / count


def _match_notes(partly: list[str], narrower: list[str], missing_ways: list[str]) -> Iterator[str]:
    if partly:
        yield (
            f"The HOV lane begins or ends inside the edges {some(partly)}. Each has the rule that holds for "
            "most of its length. For the exact ends, import the map without --geometry.remove."
        )
    if narrower:
        yield f"The edges {some(narrower)} have fewer lanes than hov:lanes lists. It is read from the median."
    if missing_ways:
        yield f"The network has no edge for these ways with an HOV lane: {some(missing_ways)}."
