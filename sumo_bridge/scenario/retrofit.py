"""A copy of a scenario with a managed lane added on the median side. No edge is split, so routes stay valid."""

import heapq
import xml.etree.ElementTree as ET
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from sumo_bridge.errors import InputError, suggest
from sumo_bridge.files import element, read_xml, write_xml
from sumo_bridge.modes import NewAccess
from sumo_bridge.scenario.build import CONFIG
from sumo_bridge.scenario.build_road import BARRIER, ELIGIBLE, strip_stamp
from sumo_bridge.scenario.bundle import pack
from sumo_bridge.scenario.eligibility import ORDINARY, set_eligible_share
from sumo_bridge.scenario.scenario import Scenario
from sumo_bridge.sumo_files.binaries import run_tool
from sumo_bridge.sumo_files.config import read_config
from sumo_bridge.sumo_files.demand import read_demand
from sumo_bridge.sumo_files.network import Edge, Network, change_attributes, permitted

CARPOOL = "hov"
MIN_GATE, GATE_SPACING, MAX_GATE = 300.0, 1200.0, 1000.0  # m, for gates that we place.


NO_CARS = "The route files have no cars, so none became eligible. Add demand with the vClass 'hov'."


class NewLane(NamedTuple):
    first: str
    last: str
    access: NewAccess
    gates: Sequence[str]


def add_managed_lane(scenario: Scenario, lane: NewLane, share: float, folder: Path) -> tuple[list[str], list[str]]:
    """Write the copy into the empty `folder`. Returns the edges widened, and notes."""
    first, last, access, gates = lane
    network = scenario.network
    path = _shortest_path(network, first, last)
    for edge in path:
        if any(CARPOOL in lane.allowed and ORDINARY not in lane.allowed for lane in edge.lanes):
            raise InputError(f"{network.path}: edge '{edge.id}' already has a managed lane. Choose other edges.")
    names = [edge.id for edge in path]
    for gate in gates:
        if gate not in names:
            raise InputError(f"`gates`: '{gate}' is not between '{first}' and '{last}'. {suggest(gate, names)}")
    open_edges = _gates(path, gates) if access is NewAccess.GATED or gates else set(names)

    config = read_config(pack(scenario).unpack(folder, movable=True))
    _add_lane(network, path, open_edges, config.files("net-file")[0])
    cars = set_eligible_share(read_demand(config, departures=False), [CARPOOL], share, set())
    replace(scenario, config=read_config(folder / CONFIG)).layout  # noqa: B018  The result must be usable.
    return names, [] if cars else [NO_CARS]


def _shortest_path(network: Network, first: str, last: str) -> list[Edge]:
    """The fastest way for a car. Lanes count for a little, so that it stays on the freeway past parallel ramps."""
    for option, name in (("`from_edge`", first), ("`to_edge`", last)):
        if name not in network.edges:
            raise InputError(f"{option}: {network.path} has no edge '{name}'. {suggest(name, network.edges)}")
    queue: list[tuple[float, str, str]] = [(0.0, first, "")]
    came_from: dict[str, str] = {}
    while queue and last not in came_from:
        cost, name, previous = heapq.heappop(queue)
        if name not in came_from:
            came_from[name] = previous
            for following, links in network.edges[name].outgoing.items():
                lanes = [lane for lane in network.edges[following].lanes if ORDINARY in lane.allowed]
                if lanes and links[0].direction not in "tT":
                    time = lanes[0].length / max(0.1, *(lane.speed for lane in lanes)) * (1 + 1 / len(lanes))
                    heapq.heappush(queue, (cost + time, following, name))
    if last not in came_from:
        raise InputError(
            f"{network.path}: no car can drive from '{first}' to '{last}'. Is `from_edge` the upstream edge?"
        )
    path = [last]
    while came_from[path[-1]]:
        path.append(came_from[path[-1]])
    return [network.edges[name] for name in reversed(path)]


def _gates(path: list[Edge], named: Sequence[str]) -> set[str]:
    """Both ends are always open, since the lane has no other way in or out. Gates are whole edges."""
    gates = set(named)
    for edges in (path, path[::-1]):
        length = 0.0
        for edge in edges:
            if length < MIN_GATE:
                gates.add(edge.id)
            length += edge.length
    closed = opened = 0.0
    ahead = sum(edge.length for edge in path if edge.id not in gates)
    for edge in [] if named else path:
        ahead -= edge.length * (edge.id not in gates)
        if edge.id in gates:
            closed = opened = 0.0
        elif opened or (closed >= GATE_SPACING and edge.length <= MAX_GATE and ahead >= GATE_SPACING / 2):
            gates.add(edge.id)
            closed, opened = 0.0, opened + edge.length if opened + edge.length < MIN_GATE else 0.0
        else:
            closed += edge.length
    if len(gates) == len(path):
        raise InputError(
            f"Gates are whole edges, and those in the first and last {MIN_GATE:.0f} m stay open, so no edge "
            "is left to close. "
            "Choose a longer stretch, or leave out `gates` and `access`."
        )
    return gates


def _add_lane(network: Network, path: list[Edge], open_edges: set[str], file: Path) -> None:
    """Patch the network in place with netconvert."""
    up, down = change_attributes(network.lefthand)
    edges, connections = ET.Element("edges"), ET.Element("connections")
    for edge in path:
        count, inner = len(edge.lanes), edge.raw_lanes[-1]
        patch = element(edges, "edge", {"id": edge.id, "numLanes": count + 1, "length": edge.length})
        lane = element(
            patch, "lane", {"index": count, "allow": ELIGIBLE, "speed": inner["speed"], "width": inner.get("width")}
        )
        if edge.id not in open_edges:
            lane.set(down, BARRIER)
            element(patch, "lane", {"index": count - 1, up: BARRIER})
    for edge, following in pairwise(path):
        ends = {"from": edge.id, "to": following.id, "fromLane": len(edge.lanes), "toLane": len(following.lanes)}
        element(connections, "connection", ends)
    patches = {"patch.edg.xml": edges, "patch.con.xml": connections}
    for name, root in patches.items():
        write_xml(file.with_name(name), root)
    options = ["-s", file.name, "-e", "patch.edg.xml", "-x", "patch.con.xml", "-o", "patched.net.xml"]
    run_tool("netconvert", [*options, "--offset.disable-normalization", "--xml-validation", "never"], file.parent)
    patched = file.with_name("patched.net.xml")
    strip_stamp(patched)
    root = read_xml(patched)
    _finish(root, network.lefthand, path, open_edges)
    write_xml(file, root)
    for name in (*patches, patched.name):
        file.with_name(name).unlink()


def _finish(root: ET.Element, lefthand: bool, path: list[Edge], open_edges: set[str]) -> None:
    """Let carpools wherever cars go, and carry the barrier across the junctions, where it would leak."""
    lanes = {lane.attrib["id"]: lane for lane in root.iter("lane")}
    for node in [*lanes.values(), *root.iter("connection")]:
        allowed = permitted(node.get("allow"), node.get("disallow"))
        if ORDINARY in allowed and CARPOOL not in allowed:
            if node.get("allow"):
                node.set("allow", f"{node.get('allow')} {CARPOOL}")
            else:
                node.set("disallow", " ".join(name for name in node.attrib["disallow"].split() if name != CARPOOL))
    up, down = change_attributes(lefthand)
    managed = {(a.id, b.id, str(len(a.lanes))) for a, b in pairwise(path) if not {a.id, b.id} <= open_edges}
    for link in root.iter("connection"):
        if (link.get("from"), link.get("to"), link.get("fromLane")) in managed and link.get("via"):
            junction, _, index = link.attrib["via"].rpartition("_")
            lanes[link.attrib["via"]].set(down, BARRIER)
            if f"{junction}_{int(index) - 1}" in lanes:
                lanes[f"{junction}_{int(index) - 1}"].set(up, BARRIER)
