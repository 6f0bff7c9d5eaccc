"""A SUMO network's edges, lanes and connections.

sumolib's reader leaves out change permissions and builds every object of a city. This one builds lanes and shapes
only for the edges that are asked about.
"""

import gc
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from sumo_bridge.common.errors import InputError
from sumo_bridge.common.files import Attributes, scan_xml
from sumo_bridge.readers.sumo_files.config import is_true

# A lane can be a managed lane because it admits one of ROAD_CLASSES. Motorcycles are steered, but do not define one.
ROAD_CLASSES = frozenset(
    {"passenger", "private", "hov", "taxi", "bus", "coach", "delivery", "truck", "trailer", "evehicle", "vip"}
    | {"custom1", "custom2"}
)
STEERABLE_CLASSES = ROAD_CLASSES | {"motorcycle"}
ORDINARY = "passenger"
CARPOOL = "hov"
CARPOOLS = (CARPOOL, "private", "custom1", "custom2")  # Classes used for carpools, the most likely first.
BUSES = frozenset({"bus", "coach"})
CAR_CLASSES = frozenset({ORDINARY, *CARPOOLS})
ALL_CLASSES = STEERABLE_CLASSES.union(
    ("emergency", "authority", "army", "moped", "bicycle", "pedestrian", "wheelchair", "scooter", "tram", "rail"),
    ("rail_urban", "rail_electric", "rail_fast", "subway", "cable_car", "ship", "container", "aircraft", "drone"),
)
# A shoulder that a policy may open allows this class, which ordinary traffic does not have. Drivers who are on the
# shoulder when it closes take the class until they are off it.
SHOULDER_CLASS = "army"
TRAFFIC_CLASSES = STEERABLE_CLASSES | {SHOULDER_CLASS}  # A lane that allows none of these is closed.
SIGNED = "signed"  # A lane attribute of ours, not SUMO's. It marks a changed speed limit.
NOBODY = "none"  # A list of classes that admits nobody. SUMO reads an empty list as everybody.
Point = tuple[float, float]
ClassLimits = dict[str, dict[str, float]]  # Speed limits by edge type and vehicle class.


def edge_of(lane_id: str) -> str:
    """SUMO names a lane EDGE_INDEX."""
    return lane_id.rpartition("_")[0]


def points_of(shape: str) -> list[Point]:
    """The points of SUMO's attribute `shape`, without their heights."""
    points = (point.split(",") for point in shape.split())
    return [(float(x), float(y)) for x, y, *_ in points]


def is_internal(name: str) -> bool:
    """Whether the lane or edge of this name lies inside a junction."""
    return name.startswith(":")


@lru_cache(maxsize=1024)
def permitted(allow: str | None, disallow: str | None = None) -> frozenset[str]:
    if allow:
        return ALL_CLASSES if allow == "all" else frozenset(allow.split()) - {NOBODY}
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
    signed: bool  # A sign or a script has changed its speed limit.

    def may_change_to(self, neighbour: "Lane") -> frozenset[str]:
        """The classes that may cross the lane marking to this neighbouring lane."""
        return self.up if neighbour.index > self.index else self.down


YIELDING_STATES = ("m", "s", "w", "=")  # Of a link: a minor road, a stop, an all-way stop, and right before left.


class Connection(NamedTuple):
    from_lane: int
    to_lane: int
    via: str | None
    direction: str
    signal: str | None  # The traffic light that controls it.
    yields: bool = False  # It has no traffic light, and must give way or stop.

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
    type: str = ""
    name: str = ""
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
                SIGNED in raw,
            )
            for index, raw in enumerate(self.raw_lanes)
        ]

    @property
    def length(self) -> float:
        return self.lanes[0].length

    def part_before(self, position: float) -> float:
        """The share of the edge before a position, which counts from the end if it is negative."""
        share = position / self.length
        if position < 0:
            share += 1
        return min(1.0, max(0.0, share))

    @cached_property
    def shape(self) -> list[Point]:
        return points_of(self.raw_lanes[-1]["shape"])


def change_attributes(lefthand: bool) -> tuple[str, str]:
    """The attributes for changing to a higher and to a lower index. SUMO swaps them in a left-hand network."""
    return ("changeRight", "changeLeft") if lefthand else ("changeLeft", "changeRight")


@dataclass
class Network:
    path: Path
    lefthand: bool = False
    edges: dict[str, Edge] = field(default_factory=dict)
    internal: dict[str, Edge] = field(default_factory=dict)
    class_limits: ClassLimits = field(default_factory=dict)
    signal_types: dict[str, str] = field(default_factory=dict)  # Of each light's last program, such as "static".

    def internal_lanes(self, connection: Connection) -> Iterator[Lane]:
        """The lanes that take a connection across its junction, in order."""
        via = connection.via
        while via:
            lane = self.lane(via)
            yield lane
            onward = chain.from_iterable(self.internal[edge_of(via)].outgoing.values())
            via = next((link.via for link in onward if link.from_lane == lane.index), None)

    def junction_length(self, edge: str, following: str) -> float:
        links = self.edges[edge].outgoing.get(following)
        return sum(lane.length for lane in self.internal_lanes(links[0])) if links else 0.0

    def links_at(self, lanes: Collection[str]) -> Iterator[tuple[str, str, Connection]]:
        """The connections into and out of these lanes, each with the ids of the lanes at its ends."""
        edges = dict.fromkeys(map(edge_of, lanes))
        for source in dict.fromkeys(other for edge in edges for other in (edge, *self.edges[edge].incoming)):
            for target, links in self.edges[source].outgoing.items():
                for link in links:
                    start = f"{source}_{link.from_lane}"
                    end = f"{target}_{link.to_lane}"
                    if start in lanes or end in lanes:
                        yield start, end, link

    def lane(self, lane_id: str) -> Lane:
        edge, _, index = lane_id.rpartition("_")
        return (self.edges.get(edge) or self.internal[edge]).lanes[int(index)]

    def may_use(self, connection: Connection, vehicle_class: str) -> bool:
        """Whether the class may cross the junction this way.

        A connection's own `allow` is for netconvert, which copies it to the internal lanes. SUMO reads only those.
        """
        return all(vehicle_class in lane.allowed for lane in self.internal_lanes(connection))

    def speed_limit(self, edge: str, lane: Lane, vehicle_class: str) -> float:
        """A speed limit for the vehicle class replaces the lane's limit, but a speed sign can lower it."""
        class_limit = self.class_limits.get(self.edges[edge].type, {}).get(vehicle_class)
        if class_limit is None:
            return lane.speed
        return min(class_limit, lane.speed) if lane.signed else class_limit

    def changed(self, lanes: Mapping[str, Attributes]) -> "Network":
        """A copy in which these lanes have these attributes. It shares the other edges."""
        copy = replace(self, edges=dict(self.edges), internal=dict(self.internal))
        for lane_id, attributes in lanes.items():
            name, _, index = lane_id.rpartition("_")
            edges = copy.edges if name in copy.edges else copy.internal
            raw_lanes = list(edges[name].raw_lanes)
            raw_lanes[int(index)] = raw_lanes[int(index)] | attributes  # Not in place: the original shares it.
            edges[name] = replace(edges[name], raw_lanes=raw_lanes)
        return copy


def class_list(classes: Iterable[str]) -> str:
    """Format the classes as the value of allow, changeLeft or changeRight."""
    return " ".join(sorted(classes)) or NOBODY


def speed_sign(speed: float) -> Attributes:
    """The attributes of a lane whose limit has been changed."""
    return {"speed": repr(speed), SIGNED: "true"}


def class_limit_reader(limits: ClassLimits) -> Callable[[str, Attributes], None]:
    """A handler for the `type` and `restriction` elements of a network or an additional file."""
    edge_type = ""

    def start(tag: str, attributes: Attributes) -> None:
        nonlocal edge_type
        if tag == "type":
            edge_type = attributes.get("id", "")
        elif tag == "restriction":
            limits.setdefault(edge_type, {})[attributes["vClass"]] = float(attributes["speed"])

    return start


def read_network(path: Path, more_limits: ClassLimits | None = None) -> Network:
    """Read a .net.xml. `more_limits` are speed limits from additional files, which override the network's."""
    network = Network(path)
    collecting = gc.isenabled()
    gc.disable()  # A city network creates millions of objects and no garbage. Collection would double the time.
    try:
        scan_xml(path, _NetworkReader(network).start)
    finally:
        if collecting:
            gc.enable()
    edges = network.edges.values()
    if not edges or not all(edge.raw_lanes for edge in edges):
        raise InputError(f"{path}: this is not a SUMO network. Give the .net.xml that netconvert writes.")
    for edge_type, limits in (more_limits or {}).items():
        network.class_limits.setdefault(edge_type, {}).update(limits)
    return network


class _NetworkReader:
    def __init__(self, network: Network) -> None:
        self.network = network
        self._lanes: list[Attributes] = []  # Of the edge that is being read.
        self._class_limit = class_limit_reader(network.class_limits)

    def start(self, tag: str, attributes: Attributes) -> None:
        if tag == "lane":
            self._lane(attributes)
        elif tag == "connection":
            self._connection(attributes)
        elif tag == "edge":
            self._edge(attributes)
        elif tag == "tlLogic":
            self.network.signal_types[attributes["id"]] = attributes.get("type", "static")
        elif tag == "net":
            self.network.lefthand = is_true(attributes.get("lefthand", ""))
        else:
            self._class_limit(tag, attributes)

    def _edge(self, attributes: Attributes) -> None:
        edge = Edge(attributes["id"], self.network.lefthand, attributes.get("type", ""), attributes.get("name", ""))
        self._lanes = edge.raw_lanes
        function = attributes.get("function", "normal")
        if function in ("normal", "connector"):
            self.network.edges[edge.id] = edge
        elif function == "internal":
            self.network.internal[edge.id] = edge

    def _lane(self, attributes: Attributes) -> None:
        if not (attributes["id"] and attributes["shape"] and float(attributes["length"]) > 0):
            raise ValueError("a lane needs an id, a shape and a positive length")
        float(attributes["speed"])  # It raises an error for a speed that is missing or is not a number.
        self._lanes.append(attributes)

    def _connection(self, attributes: Attributes) -> None:
        edges = self.network.edges
        source = attributes["from"]
        target = attributes["to"]
        edge = edges.get(source) or self.network.internal.get(source)
        if edge is None or target not in edges:
            return
        if target not in edge.outgoing and source in edges:
            edges[target].incoming.append(source)
        from_lane = int(attributes["fromLane"])
        to_lane = int(attributes["toLane"])
        yields = attributes.get("state") in YIELDING_STATES
        link = Connection(from_lane, to_lane, attributes.get("via"), attributes["dir"], attributes.get("tl"), yields)
        edge.outgoing.setdefault(target, []).append(link)
