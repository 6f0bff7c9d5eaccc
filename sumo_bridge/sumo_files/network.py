"""A SUMO network's edges, lanes and connections.

sumolib's reader leaves out change permissions and builds every object of a city. This one builds lanes and shapes
only for the edges that are asked about.
"""

import gc
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path
from typing import NamedTuple

from sumo_bridge.errors import InputError
from sumo_bridge.files import Attributes, scan_xml

# Classes whose permission can make a lane a managed one, then those that only come along.
ROAD_CLASSES = frozenset(
    {"passenger", "private", "hov", "taxi", "bus", "coach", "delivery", "truck", "trailer", "evehicle", "vip"}
    | {"custom1", "custom2"}
)
STEERABLE_CLASSES = ROAD_CLASSES | {"motorcycle"}
ALL_CLASSES = STEERABLE_CLASSES.union(
    ("emergency", "authority", "army", "moped", "bicycle", "pedestrian", "wheelchair", "scooter", "tram", "rail"),
    ("rail_urban", "rail_electric", "rail_fast", "subway", "cable_car", "ship", "container", "aircraft", "drone"),
)
Point = tuple[float, float]


@lru_cache(maxsize=1024)
def permitted(allow: str | None, disallow: str | None = None) -> frozenset[str]:
    if allow:
        return ALL_CLASSES if allow == "all" else frozenset(allow.split())
    return frozenset() if disallow == "all" else ALL_CLASSES - set((disallow or "").split())


@dataclass(frozen=True)
class Lane:
    id: str
    index: int
    length: float
    speed: float
    allowed: frozenset[str]
    up: frozenset[str]  # Classes that may change to the next higher index.
    down: frozenset[str]

    def may_change_to(self, neighbour: "Lane") -> frozenset[str]:
        """The classes that the line between the two lets across."""
        return self.up if neighbour.index > self.index else self.down


class Connection(NamedTuple):
    from_lane: int
    to_lane: int
    via: str | None
    direction: str

    @property
    def turns_around(self) -> bool:
        return self.direction in "tT"

    @property
    def turns_off(self) -> bool:
        """A full left or right turn. SUMO writes partial ones in capitals."""
        return self.direction in "lr"


@dataclass(eq=False)
class Edge:
    id: str
    lefthand: bool
    raw_lanes: list[Attributes] = field(default_factory=list)
    outgoing: dict[str, list[Connection]] = field(default_factory=dict)
    incoming: list[str] = field(default_factory=list)

    @cached_property
    def lanes(self) -> list[Lane]:
        up, down = change_attributes(self.lefthand)
        return [
            Lane(
                raw["id"],
                index,
                float(raw["length"]),
                float(raw["speed"]),
                permitted(raw.get("allow"), raw.get("disallow")),
                permitted(raw.get(up)),
                permitted(raw.get(down)),
            )
            for index, raw in enumerate(self.raw_lanes)
        ]

    @property
    def length(self) -> float:
        return self.lanes[0].length

    @cached_property
    def shape(self) -> list[Point]:
        points = (point.split(",") for point in self.raw_lanes[-1]["shape"].split())
        return [(float(point[0]), float(point[1])) for point in points]


def change_attributes(lefthand: bool) -> tuple[str, str]:
    """The attributes for changing to a higher and to a lower index. SUMO swaps them in a left-hand network."""
    return ("changeRight", "changeLeft") if lefthand else ("changeLeft", "changeRight")


@dataclass
class Network:
    path: Path
    lefthand: bool = False
    edges: dict[str, Edge] = field(default_factory=dict)
    internal: dict[str, Edge] = field(default_factory=dict)

    def internal_lanes(self, connection: Connection) -> Iterator[Lane]:
        """The lanes that take a connection across its junction, in order."""
        via = connection.via
        while via:
            edge_id, _, index = via.rpartition("_")
            edge = self.internal[edge_id]
            yield edge.lanes[int(index)]
            onward = (c for links in edge.outgoing.values() for c in links if c.from_lane == int(index))
            via = next((c.via for c in onward), None)

    def junction_length(self, edge: str, following: str) -> float:
        links = self.edges[edge].outgoing.get(following)
        return sum(lane.length for lane in self.internal_lanes(links[0])) if links else 0.0

    def set_permissions(self, allowed: Mapping[str, tuple[str, ...]]) -> None:
        """Take the permissions of a running simulation. Call it before any lane is read."""
        for edge in self.edges.values():
            for raw in edge.raw_lanes:
                if raw["id"] in allowed:
                    raw["allow"], raw["disallow"] = " ".join(allowed[raw["id"]]), "all"


def read_network(path: Path) -> Network:
    network = Network(path)
    lanes: list[Attributes] = []

    def start(tag: str, attributes: Attributes) -> None:
        nonlocal lanes
        if tag == "lane":
            if not (attributes["id"] and attributes["shape"] and float(attributes["length"]) > 0):
                raise ValueError("a lane needs an id, a shape and a positive length")
            float(attributes["speed"])
            lanes.append(attributes)
        elif tag == "connection":
            source, target = attributes["from"], attributes["to"]
            edge = network.edges.get(source) or network.internal.get(source)
            if edge is not None and target in network.edges:
                if target not in edge.outgoing and source in network.edges:
                    network.edges[target].incoming.append(source)
                link = Connection(
                    int(attributes["fromLane"]), int(attributes["toLane"]), attributes.get("via"), attributes["dir"]
                )
                edge.outgoing.setdefault(target, []).append(link)
        elif tag == "edge":
            edge = Edge(attributes["id"], network.lefthand)
            lanes = edge.raw_lanes
            function = attributes.get("function", "normal")
            if function in ("normal", "internal"):
                (network.edges if function == "normal" else network.internal)[edge.id] = edge
        elif tag == "net":
            network.lefthand = attributes.get("lefthand", "").lower() in ("true", "1")

    collecting = gc.isenabled()
    gc.disable()  # A city makes millions of objects and no garbage; collection would double the time.
    try:
        scan_xml(path, start)
    finally:
        if collecting:
            gc.enable()
    if not network.edges or not all(edge.raw_lanes for edge in network.edges.values()):
        raise InputError(f"{path}: this is not a SUMO network. Give the .net.xml that netconvert writes.")
    return network
