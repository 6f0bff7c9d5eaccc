"""The network of a corridor file, as plain XML for netconvert."""

import xml.etree.ElementTree as ET
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from sumo_bridge.corridor.model import RampKind
from sumo_bridge.files import element, write_xml
from sumo_bridge.scenario.spec import CorridorSpec, Line, RampSpec
from sumo_bridge.sumo_files.binaries import run_tool

ELIGIBLE = "hov bus"
BARRIER = "emergency"  # A change permission cannot be empty; this is the usual way to say "nobody".
RAMP_LENGTH, RAMP_OFFSET, RAMP_SPEED = 300.0, 45.0, 25.0  # m along the road, m beside it, and m/s.
LANE_WIDTH = 3.2  # m, SUMO's default.
MEDIAN, MAX_TAPER = 15.0, 100.0  # m. How far a separate carriageway lies from the road, and takes to get there.
NETWORK = "corridor.net.xml"


@dataclass(frozen=True)
class Piece:
    """A stretch with one cross-section. From the kerb: auxiliary lane, GP lanes, managed lanes, auxiliary lane."""

    number: int
    start: float
    end: float
    access: Line
    general: int
    managed: int  # On this edge; a separate carriageway does not count.
    speed: float
    outer: bool
    inner: bool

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

    def barrier(self, index: int) -> dict[str, str]:
        """The change permissions of one lane."""
        if self.access is not Line.CLOSED:
            return {}
        sides = {self.last_gp: {"changeLeft": BARRIER}, self.first_managed: {"changeRight": BARRIER}}
        return sides.get(index, {})


def ramp_edge(spec: CorridorSpec, ramp: RampSpec) -> str:
    """Ids are ours, since SUMO forbids many characters in them. The user's name becomes the street name."""
    return f"{ramp.kind}{[r.name for r in spec.ramps if r.kind == ramp.kind].index(ramp.name) + 1}"


def pieces_of(spec: CorridorSpec) -> list[Piece]:
    cuts = sorted({round(x, 2) for x in [*spec.bounds, *(x for ramp in spec.ramps for x in ramp.auxiliary)]})
    pieces = []
    for number, (start, end) in enumerate(pairwise(cuts), 1):
        middle = (start + end) / 2
        section = spec.sections_in(middle, middle + 1e-6)[0]
        beside = {ramp.group for ramp in spec.ramps if ramp.auxiliary[0] < middle < ramp.auxiliary[1]}
        managed = spec.managed_lanes if section.access.is_beside else 0
        speed = spec.speed_in(section)
        general = section.lanes or spec.lanes
        pieces.append(
            Piece(number, start, end, section.access, general, managed, speed, "gp" in beside, "managed" in beside)
        )
    return pieces


def build_road(spec: CorridorSpec, folder: Path) -> None:
    """Write the node, edge and connection files, and the network that netconvert makes of them."""
    road = _Road(spec)
    options: list[object] = ["--no-turnarounds", "--offset.disable-normalization", "--junctions.limit-turn-speed", -1]
    for kind, root in (("node", road.nodes), ("edge", road.edges), ("connection", road.connections)):
        write_xml(folder / f"corridor.{kind[:3]}.xml", root)
        options += [f"--{kind}-files", f"corridor.{kind[:3]}.xml"]
    run_tool("netconvert", [*options, "--xml-validation", "never", "--output-file", NETWORK], folder)
    strip_stamp(folder / NETWORK)


def strip_stamp(network: Path) -> None:
    """Drop netconvert's header comment. Its time stamp would make equal networks hash differently."""
    data = network.read_bytes()
    start, end = data.find(b"<!--"), data.find(b"-->")
    if 0 <= start < data.find(b"<net "):
        network.write_bytes(data[:start] + data[end + 3 :].lstrip())


class _Road:
    def __init__(self, spec: CorridorSpec) -> None:
        self.spec, self.pieces = spec, pieces_of(spec)
        self.nodes, self.edges, self.connections = ET.Element("nodes"), ET.Element("edges"), ET.Element("connections")
        self._nodes_by_id: dict[str, ET.Element] = {}
        for k, x in enumerate([0.0, *(piece.end for piece in self.pieces)]):
            self._node(f"n{k}", x, 0)
        for piece in self.pieces:
            self._mainline(piece)
        for before, after in pairwise(self.pieces):
            self._join(before, after)
        for k, section in enumerate(spec.sections):
            if section.access.is_separate:
                self._carriageway(k)
        for ramp in spec.ramps:
            self._ramp(ramp)

    def _node(self, name: str, x: float, y: float) -> None:
        self._nodes_by_id[name] = element(self.nodes, "node", {"id": name, "x": x, "y": y, "radius": 0})

    def _merge_in_turn(self, node: str) -> None:
        self._nodes_by_id[node].set("type", "zipper")

    def _edge(self, name: str, start: str, end: str, lanes: int, speed: float, **more: object) -> ET.Element:
        attributes = {"id": name, "from": start, "to": end, "numLanes": lanes, "speed": speed, "priority": 1}
        return element(self.edges, "edge", attributes | more)

    def _connect(self, source: str, from_lane: int, target: str, to_lane: int, **more: object) -> None:
        attributes = {"from": source, "to": target, "fromLane": from_lane, "toLane": to_lane}
        element(self.connections, "connection", attributes | more)

    def _mainline(self, piece: Piece) -> None:
        y = (piece.managed + piece.inner) * LANE_WIDTH  # Keeps the GP lanes in line.
        ends = piece.start_node, piece.end_node
        shape = f"{piece.start},{y:.2f} {piece.end},{y:.2f}"
        edge = self._edge(piece.edge, *ends, piece.lanes, piece.speed, priority=3, shape=shape)
        for index in range(piece.lanes):
            attributes = piece.barrier(index) | ({"allow": ELIGIBLE} if index >= piece.first_managed else {})
            if attributes:
                element(edge, "lane", {"index": index, **attributes})

    def _join(self, before: Piece, after: Piece) -> None:
        """Lanes are added and dropped at the kerb. A barrier on either side is carried across the junction."""
        shared = min(before.general, after.general)
        for offset in range(-shared, min(before.managed, after.managed)):
            source, target = before.first_managed + offset, after.first_managed + offset
            self._connect(before.edge, source, after.edge, target, **before.barrier(source) | after.barrier(target))
        if before.outer and after.outer:
            self._connect(before.edge, 0, after.edge, 0)
        if before.inner and after.inner:
            self._connect(before.edge, before.lanes - 1, after.edge, after.lanes - 1)
        if after.access is Line.CLOSED and before.access is Line.NONE:  # The only way into a lane that begins closed.
            self._connect(before.edge, before.last_gp, after.edge, after.first_managed)
        if before.access is Line.CLOSED and after.access is Line.NONE:
            self._connect(before.edge, before.first_managed, after.edge, after.last_gp)
            self._merge_in_turn(before.end_node)

    def _carriageway(self, k: int) -> None:
        """The managed edge of separate section k, tied to what comes before and after."""
        section, lanes = self.spec.sections[k], self.spec.managed_lanes
        start, end = (round(x, 2) for x in self.spec.bounds[k : k + 2])
        before = next(piece for piece in self.pieces if piece.end == start)
        after = next(piece for piece in self.pieces if piece.start == end)
        opens, closes = not before.access.is_separate, not after.access.is_separate
        name, speed = f"managed{k + 1}", self.spec.speed_in(section)
        if not closes:
            self._node(f"m{k + 1}", end, MEDIAN)
        taper, beside = min(MAX_TAPER, section.length_m / 3), lanes * LANE_WIDTH
        shape = [(start, beside if opens else MEDIAN), (start + taper, MEDIAN), (end - taper, MEDIAN)]
        shape.append((end, beside if closes else MEDIAN))
        ends = before.end_node if opens else f"m{k}", after.start_node if closes else f"m{k + 1}"
        self._edge(name, *ends, lanes, speed, allow=ELIGIBLE, priority=3, shape=" ".join(f"{a},{b}" for a, b in shape))
        for lane in range(lanes):
            if opens:
                self._connect(
                    before.edge, before.first_managed + lane if before.managed else before.last_gp, name, lane
                )
            else:
                self._connect(f"managed{k}", lane, name, lane)
            if closes and after.managed:
                self._connect(name, lane, after.edge, after.first_managed + lane)
        if closes and not after.managed:
            self._connect(name, 0, after.edge, after.last_gp)
            self._merge_in_turn(after.start_node)
        if section.access is Line.CONNECTOR:
            self._connectors(k, before, after, speed)

    def _connectors(self, k: int, before: Piece, after: Piece, speed: float) -> None:
        """One each way, across section k."""
        enter, leave = f"enter{k + 1}", f"leave{k + 1}"
        self._edge(enter, before.end_node, f"m{k + 1}", 1, speed, allow=ELIGIBLE, priority=3)
        self._connect(before.edge, before.last_gp, enter, 0)
        self._connect(enter, 0, f"managed{k + 2}", 0)
        self._edge(leave, f"m{k}", after.start_node, 1, speed, allow=ELIGIBLE, priority=3)
        self._connect(f"managed{k}", 0, leave, 0)
        self._connect(leave, 0, after.edge, after.last_gp)
        self._merge_in_turn(f"m{k + 1}")
        self._merge_in_turn(after.start_node)

    def _ramp(self, ramp: RampSpec) -> None:
        name, direct, on = ramp_edge(self.spec, ramp), ramp.is_direct, ramp.kind is RampKind.ON
        piece = next(p for p in self.pieces if (p.start if on else p.end) == round(ramp.at_m, 2))
        lane = piece.lanes - 1 if direct else 0
        sign = -1 if on else 1
        y = (piece.managed + piece.inner - (piece.lanes - 1 - lane)) * LANE_WIDTH
        far = ramp.at_m + sign * RAMP_LENGTH, y + (RAMP_OFFSET if direct else -RAMP_OFFSET)
        element(self.nodes, "node", {"id": name, "x": far[0], "y": far[1]})
        points = [(ramp.at_m, y), (ramp.at_m + sign * 20, y), far][::sign]
        ends = (name, piece.start_node) if on else (piece.end_node, name)
        street = "".join(filter(str.isprintable, ramp.name))
        shape = " ".join(f"{a:.2f},{b:.2f}" for a, b in points)
        edge = self._edge(name, *ends, 1, min(RAMP_SPEED, piece.speed), allow=ELIGIBLE if direct else None, shape=shape)
        edge.set("name", street)
        if on:
            self._connect(name, 0, piece.edge, lane)
        else:
            self._connect(piece.edge, lane, name, 0)
