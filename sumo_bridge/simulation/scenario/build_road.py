"""The network of a corridor file, as plain XML for netconvert."""

import re
import xml.etree.ElementTree as ET
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from sumo_bridge.common.files import element, write_xml
from sumo_bridge.readers.sumo_files.binaries import run_tool
from sumo_bridge.simulation.scenario.spec import CorridorSpec, PlacedSection, RampSpec, SectionAccess

ELIGIBLE = "hov bus"
BARRIER = "emergency"  # A lane-change permission cannot be empty, so this class is the usual way to say "nobody".
RAMP_OFFSET = 45.0  # m beside the road.
RAMP_SPEED = 25.0  # m/s
RAMP_NOSE = 20  # m over which a ramp runs parallel to the road.
MAIN_PRIORITY = 3  # Of edges, for netconvert's right of way.
RAMP_PRIORITY = 1
LANE_WIDTH = 3.2  # m, SUMO's default.
MEDIAN = 15.0  # m. The lateral offset of a separate carriageway.
MAX_TAPER = 100.0  # m over which it reaches that offset.
NETWORK = "corridor.net.xml"
COMMENT = re.compile(rb"<!--.*?-->\s*", re.DOTALL)


@dataclass(frozen=True)
class Piece:
    """A road segment with one cross-section. From the kerb: auxiliary lane, GP lanes, managed lanes, auxiliary lane."""

    number: int
    start: float
    end: float
    access: SectionAccess
    general: int
    managed: int  # Managed lanes on this edge. Those on a separate carriageway do not count.
    speed: float
    outer: int  # The auxiliary lanes at the kerb: 0 or 1.
    inner: int  # Those at the median.

    @property
    def edge(self) -> str:
        return f"main{self.number}"

    @property
    def lanes(self) -> int:
        return self.outer + self.general + self.managed + self.inner

    @property
    def first_managed(self) -> int:
        return self.outer + self.general

    @property
    def last_gp(self) -> int:
        return self.first_managed - 1

    @property
    def start_node(self) -> str:
        return f"n{self.number - 1}"

    @property
    def end_node(self) -> str:
        return f"n{self.number}"

    def left_side(self, index: int) -> float:
        """How far a lane's left side lies to the left of the GP lanes, in metres."""
        return (index - self.last_gp) * LANE_WIDTH

    def barrier(self, index: int) -> dict[str, str]:
        """The lane-change permissions of one lane."""
        if self.access is not SectionAccess.CLOSED:
            return {}
        sides = {self.last_gp: {"changeLeft": BARRIER}, self.first_managed: {"changeRight": BARRIER}}
        return sides.get(index, {})


def _carriageway_edge(number: int) -> str:
    """The edge of the managed lanes in a separated section. The sections are numbered from 1."""
    return f"managed{number}"


def ramp_edge(spec: CorridorSpec, ramp: RampSpec) -> str:
    """The ramp's edge id. It is generated, since SUMO forbids many characters. The user's name is the street name."""
    of_its_kind = [other.name for other in spec.ramps if other.kind is ramp.kind]
    return f"{ramp.kind}{of_its_kind.index(ramp.name) + 1}"


def pieces_of(spec: CorridorSpec) -> list[Piece]:
    cuts = sorted({round(position, 2) for position in spec.cuts})
    pieces = []
    for number, (start, end) in enumerate(pairwise(cuts), 1):
        middle = (start + end) / 2
        section = spec.sections_in(middle, middle + 1e-6)[0]
        beside = {ramp.group for ramp in spec.ramps if ramp.auxiliary[0] < middle < ramp.auxiliary[1]}
        pieces.append(
            Piece(
                number,
                start,
                end,
                section.access,
                general=section.lanes or spec.lanes,
                managed=spec.managed_lanes_in(section),
                speed=spec.speed_in(section),
                outer=int("gp" in beside),
                inner=int("managed" in beside),
            )
        )
    return pieces


def build_road(spec: CorridorSpec, folder: Path) -> None:
    """Write the node, edge and connection files, and the network that netconvert makes of them."""
    road = _Road(spec)
    options: list[object] = ["--no-turnarounds", "--offset.disable-normalization", "--junctions.limit-turn-speed", -1]
    for kind, root in (("node", road.nodes), ("edge", road.edges), ("connection", road.connections)):
        name = f"corridor.{kind[:3]}.xml"
        write_xml(folder / name, root)
        options += [f"--{kind}-files", name]
    run_tool("netconvert", [*options, "--xml-validation", "never", "--output-file", NETWORK], folder)
    _strip_stamp(folder / NETWORK)


def _strip_stamp(network: Path) -> None:
    """Drop netconvert's header comment. Its time stamp would make equal networks hash differently."""
    network.write_bytes(COMMENT.sub(b"", network.read_bytes(), count=1))


class _Road:
    """The three files that netconvert reads. The road runs along x, and its median is towards positive y."""

    def __init__(self, spec: CorridorSpec) -> None:
        self.spec = spec
        pieces = pieces_of(spec)
        self._starting_at = {piece.start: piece for piece in pieces}
        self._ending_at = {piece.end: piece for piece in pieces}
        self.nodes = ET.Element("nodes")
        self.edges = ET.Element("edges")
        self.connections = ET.Element("connections")
        self._nodes_by_id: dict[str, ET.Element] = {}
        self._node("n0", 0, 0)
        for piece in pieces:
            self._node(piece.end_node, piece.end, 0)
            self._mainline(piece)
        for before, after in pairwise(pieces):
            self._join(before, after)
        for number, placed in enumerate(spec.placed_sections, 1):
            if placed.section.access.is_separate:
                self._carriageway(number, placed)
        for ramp in spec.ramps:
            self._ramp(ramp)

    def _node(self, name: str, x: float, y: float) -> None:
        self._nodes_by_id[name] = element(self.nodes, "node", {"id": name, "x": x, "y": y, "radius": 0})

    def _zipper_merge(self, node: str) -> None:
        self._nodes_by_id[node].set("type", "zipper")

    def _edge(self, name: str, start: str, end: str, lanes: int, speed: float, **more: object) -> ET.Element:
        attributes = {
            "id": name,
            "from": start,
            "to": end,
            "numLanes": lanes,
            "speed": speed,
            "priority": MAIN_PRIORITY,
        }
        return element(self.edges, "edge", attributes | more)

    def _connect(self, source: str, from_lane: int, target: str, to_lane: int, **more: object) -> None:
        attributes = {"from": source, "to": target, "fromLane": from_lane, "toLane": to_lane}
        element(self.connections, "connection", attributes | more)

    def _mainline(self, piece: Piece) -> None:
        y = piece.left_side(piece.lanes - 1)  # Keeps the GP lanes in line.
        ends = piece.start_node, piece.end_node
        shape = f"{piece.start},{y:.2f} {piece.end},{y:.2f}"
        edge = self._edge(piece.edge, *ends, piece.lanes, piece.speed, shape=shape)
        for index in range(piece.lanes):
            attributes = piece.barrier(index)
            if index >= piece.first_managed:
                attributes["allow"] = ELIGIBLE
            if attributes:
                element(edge, "lane", {"index": index, **attributes})

    def _join(self, before: Piece, after: Piece) -> None:
        """Lanes are added and dropped at the kerb. A barrier on either piece continues across the junction."""
        shared = min(before.general, after.general)
        for offset in range(-shared, min(before.managed, after.managed)):
            source = before.first_managed + offset
            target = after.first_managed + offset
            self._connect(before.edge, source, after.edge, target, **before.barrier(source) | after.barrier(target))
        if before.outer and after.outer:
            self._connect(before.edge, 0, after.edge, 0)
        if before.inner and after.inner:
            self._connect(before.edge, before.lanes - 1, after.edge, after.lanes - 1)
        # This is the only ingress to a managed lane that begins behind a barrier.
        if after.access is SectionAccess.CLOSED and before.access is SectionAccess.NONE:
            self._connect(before.edge, before.last_gp, after.edge, after.first_managed)
        if before.access is SectionAccess.CLOSED and after.access is SectionAccess.NONE:
            self._merge_into_gp_lanes(before.edge, before.first_managed, after)

    def _carriageway(self, number: int, placed: PlacedSection) -> None:
        """Add the managed lanes of one separated section, as an edge of their own."""
        section, start, end = placed
        before = self._ending_at[round(start, 2)]
        after = self._starting_at[round(end, 2)]
        lanes = self.spec.managed_lanes
        speed = self.spec.speed_in(section)
        start_node = self._begin_carriageway(number, before)
        end_node = self._end_carriageway(number, after)
        shape = _carriageway_shape(before, after, lanes, section.length_m)
        self._edge(_carriageway_edge(number), start_node, end_node, lanes, speed, allow=ELIGIBLE, shape=shape)
        if section.access is SectionAccess.CONNECTOR:
            self._ingress(number, before, end_node, speed)
            self._egress(number, start_node, after, speed)

    def _begin_carriageway(self, number: int, before: Piece) -> str:
        """Connect its start, and return the node there. Without a managed lane, the median-side GP lane feeds it."""
        edge = _carriageway_edge(number)
        lanes = range(self.spec.managed_lanes)
        if before.access.is_separate:
            for lane in lanes:
                self._connect(_carriageway_edge(number - 1), lane, edge, lane)
            return f"m{number - 1}"
        for lane in lanes:
            source = before.first_managed + lane if before.managed else before.last_gp
            self._connect(before.edge, source, edge, lane)
        return before.end_node

    def _end_carriageway(self, number: int, after: Piece) -> str:
        """Connect its end, and return the node there. Without a managed lane, it joins the median-side GP lane."""
        if after.access.is_separate:
            node = f"m{number}"
            self._node(node, after.start, MEDIAN)
            return node
        edge = _carriageway_edge(number)
        for lane in range(after.managed):
            self._connect(edge, lane, after.edge, after.first_managed + lane)
        if not after.managed:
            self._merge_into_gp_lanes(edge, 0, after)
        return after.start_node

    def _ingress(self, number: int, before: Piece, node: str, speed: float) -> None:
        """Add a connector from the mainline to the carriageway's `node`."""
        edge = f"enter{number}"
        self._edge(edge, before.end_node, node, 1, speed, allow=ELIGIBLE)
        self._connect(before.edge, before.last_gp, edge, 0)
        self._connect(edge, 0, _carriageway_edge(number + 1), 0)
        self._zipper_merge(node)

    def _egress(self, number: int, node: str, after: Piece, speed: float) -> None:
        """Add a connector from the carriageway's `node` to the mainline."""
        edge = f"leave{number}"
        self._edge(edge, node, after.start_node, 1, speed, allow=ELIGIBLE)
        self._connect(_carriageway_edge(number - 1), 0, edge, 0)
        self._merge_into_gp_lanes(edge, 0, after)

    def _merge_into_gp_lanes(self, edge: str, lane: int, after: Piece) -> None:
        """The lane and the median-side GP lane take turns."""
        self._connect(edge, lane, after.edge, after.last_gp)
        self._zipper_merge(after.start_node)

    def _ramp(self, ramp: RampSpec) -> None:
        """Add a ramp. The node at its far end has the same id as its edge."""
        name = ramp_edge(self.spec, ramp)
        is_on = ramp.is_on
        pieces = self._starting_at if is_on else self._ending_at
        piece = pieces[round(ramp.at_m, 2)]
        lane = piece.lanes - 1 if ramp.is_direct else 0
        points = _away_from_road(ramp, piece.left_side(lane))
        far_x, far_y = points[-1]
        element(self.nodes, "node", {"id": name, "x": far_x, "y": far_y})
        if is_on:
            points.reverse()
            ends = name, piece.start_node
            self._connect(name, 0, piece.edge, lane)
        else:
            ends = piece.end_node, name
            self._connect(piece.edge, lane, name, 0)
        shape = " ".join(f"{x:.2f},{y:.2f}" for x, y in points)
        allow = ELIGIBLE if ramp.is_direct else None
        edge = self._edge(
            name, *ends, 1, min(RAMP_SPEED, piece.speed), priority=RAMP_PRIORITY, allow=allow, shape=shape
        )
        edge.set("name", "".join(filter(str.isprintable, ramp.name)))


def _carriageway_shape(before: Piece, after: Piece, lanes: int, length: float) -> str:
    """It runs at the offset MEDIAN, and tapers towards the mainline where it leaves or joins that."""
    start = before.end
    end = after.start
    taper = min(MAX_TAPER, length / 3)
    beside = lanes * LANE_WIDTH
    start_offset = MEDIAN if before.access.is_separate else beside
    first = start, start_offset
    end_offset = MEDIAN if after.access.is_separate else beside
    last = end, end_offset
    return " ".join(f"{x},{y}" for x, y in (first, (start + taper, MEDIAN), (end - taper, MEDIAN), last))


def _away_from_road(ramp: RampSpec, y: float) -> list[tuple[float, float]]:
    """A ramp's shape, from where it meets the road at `y`."""
    along = -1 if ramp.is_on else 1
    aside = RAMP_OFFSET if ramp.is_direct else -RAMP_OFFSET
    return [(ramp.at_m, y), (ramp.at_m + along * RAMP_NOSE, y), (ramp.at_m + along * ramp.length_m, y + aside)]
