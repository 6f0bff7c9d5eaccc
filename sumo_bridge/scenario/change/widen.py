"""Adding a lane with netconvert, and undoing netconvert's side effects on the rest of the network.

Speed signs, closures and speed calibrators that cover all lanes of an edge are extended to the new lane.
"""

import copy
import xml.etree.ElementTree as ET
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from sumo_bridge.errors import some
from sumo_bridge.files import element, read_xml, write_xml
from sumo_bridge.scenario.build_road import strip_stamp
from sumo_bridge.scenario.change.stretch import RetrofitEdges, allowed_beside, car_lanes
from sumo_bridge.sumo_files.binaries import run_tool
from sumo_bridge.sumo_files.network import ORDINARY, Edge, class_list, permitted

SIGNAL_KEYS = ("tl", "linkIndex", "linkIndex2")
DETECTORS = (
    "inductionLoop",
    "e1Detector",
    "instantInductionLoop",
    "laneAreaDetector",
    "e2Detector",
    "detEntry",
    "detExit",
)


class LaneLink(NamedTuple):
    """A connection, as a pair of lane ids."""

    source: str
    target: str


class NetworkXml:
    """A network file's elements by name."""

    def __init__(self, root: ET.Element) -> None:
        self.root, self.lanes = root, {lane.attrib["id"]: lane for lane in root.iter("lane")}
        self.links = {
            LaneLink(f"{node.get('from')}_{node.get('fromLane')}", f"{node.get('to')}_{node.get('toLane')}"): node
            for node in root.iter("connection")
        }

    def across(self, link: LaneLink) -> list[str]:
        """The internal lanes of a link, which cross its junction."""
        via = self.links[link].get("via") if link in self.links else None
        return [via, *self.across(LaneLink(via, link.target))] if via else []

    @property
    def road_links(self) -> list[LaneLink]:
        return [link for link in self.links if not link.source.startswith(":") and not link.target.startswith(":")]

    def right_of_way(self) -> dict[str, set[tuple[LaneLink, LaneLink]]]:
        """For each junction, the pairs (link, link that it must yield to)."""
        by_lane, found = defaultdict(list), {}
        for link in self.road_links:
            by_lane[link.source].append(link)
        for junction in self.root.iterfind("junction[request]"):
            links = [link for lane in junction.get("incLanes", "").split() for link in by_lane[lane]]
            found[junction.attrib["id"]] = {
                (link, other)
                for link, request in zip(links, junction.iter("request"), strict=False)
                for other, bit in zip(links, reversed(request.attrib["response"]), strict=False)
                if bit == "1"
            }
        return found


class Widened(NamedTuple):
    net: NetworkXml
    renamed: dict[str, list[str]]  # For each old internal lane: its new id, then the id of any new lane beside it.
    notes: list[str]


def widen(stretch: RetrofitEdges, file: Path) -> Widened:
    """Add the lane to the network in `file`, and return the new network. The file itself is not changed."""
    old, new = NetworkXml(read_xml(file)), NetworkXml(_run_netconvert(stretch, file))
    beside = dict(_neighbours(stretch))
    renamed = _restore_lanes(old, new, beside)
    for edge, lane in zip(stretch.edges, stretch.lanes, strict=True):
        new.lanes[lane].set("length", edge.raw_lanes[-1]["length"])
    return Widened(
        new,
        renamed,
        [*_restore_signals(old, new, beside), *_other_changes(old, new, beside), *_crossings(stretch, old, beside)],
    )


def _run_netconvert(stretch: RetrofitEdges, file: Path) -> ET.Element:
    edges, connections = ET.Element("edges"), ET.Element("connections")
    for edge in stretch.edges:
        count, inner = len(edge.lanes), edge.raw_lanes[-1]
        patch = element(edges, "edge", {"id": edge.id, "numLanes": count + 1, "length": edge.length})
        lane = {"index": count, "allow": allowed_beside(edge), "speed": inner["speed"], "width": inner.get("width")}
        element(patch, "lane", lane)
    for edge, following in pairwise(stretch.edges):
        ends = {"from": edge.id, "to": following.id, "fromLane": len(edge.lanes), "toLane": len(following.lanes)}
        element(connections, "connection", ends)
    patches, patched = {"patch.edg.xml": edges, "patch.con.xml": connections}, file.with_name("patched.net.xml")
    for name, root in patches.items():
        write_xml(file.with_name(name), root)
    options = ["-s", file.name, "-e", "patch.edg.xml", "-x", "patch.con.xml", "-o", patched.name]
    run_tool("netconvert", [*options, "--offset.disable-normalization", "--xml-validation", "never"], file.parent)
    strip_stamp(patched)
    root = read_xml(patched)
    for name in (*patches, patched.name):
        file.with_name(name).unlink()
    return root


def _neighbours(stretch: RetrofitEdges) -> Iterator[tuple[LaneLink, LaneLink]]:
    """Each link of the new lane, with the old one that is next to it."""
    for (edge, following), lanes in zip(pairwise(stretch.edges), pairwise(stretch.lanes), strict=True):
        inner = max(edge.outgoing[following.id], key=lambda link: (link.from_lane, link.to_lane))
        yield LaneLink(*lanes), LaneLink(f"{edge.id}_{inner.from_lane}", f"{following.id}_{inner.to_lane}")


def _restore_lanes(old: NetworkXml, new: NetworkXml, beside: dict[LaneLink, LaneLink]) -> dict[str, list[str]]:
    """Restore the old lane lengths and speeds, since netconvert enlarges junctions and shortens edges.

    Returns the new ids of the internal lanes.
    """
    renamed, pairs = defaultdict(list), [(name, name) for name in old.lanes if not name.startswith(":")]
    for now, before in [*((link, link) for link in old.road_links), *beside.items()]:
        for was, name in zip(old.across(before), new.across(now), strict=False):
            renamed[was].append(name)
        if len(old.across(before)) == len(new.across(now)):
            pairs += zip(old.across(before), new.across(now), strict=True)
    for was, name in pairs:
        new.lanes[name].attrib |= {key: old.lanes[was].attrib[key] for key in ("length", "speed")}
    for edge in new.root.iterfind("edge[@from]"):  # So that netedit keeps them too.
        edge.set("length", next(edge.iter("lane")).attrib["length"])
    return dict(renamed)


def _restore_signals(old: NetworkXml, new: NetworkXml, beside: dict[LaneLink, LaneLink]) -> Iterator[str]:
    """Restore the old signal programs. The new lane gets its neighbour's signal. Yields a note where this fails."""
    controlled: dict[str, dict[LaneLink, ET.Element | None]] = defaultdict(dict)
    for link, node in new.links.items():
        if light := node.get("tl"):
            controlled[light][link] = old.links.get(beside.get(link, link))
    for light, links in controlled.items():
        if any(before is None or before.get("tl") != light for before in links.values()):
            yield f"netconvert made the program of the traffic light {light} anew."
            continue
        for link, before in links.items():
            assert before is not None
            for key in SIGNAL_KEYS:
                new.links[link].attrib.pop(key, None)
            new.links[link].attrib |= {key: before.attrib[key] for key in SIGNAL_KEYS if key in before.attrib}
        made, own = ([node for node in net.root.iterfind("tlLogic") if node.get("id") == light] for net in (new, old))
        if made:
            at = list(new.root).index(made[0])
            new.root[at : at + len(made)] = own


def _other_changes(old: NetworkXml, new: NetworkXml, beside: dict[LaneLink, LaneLink]) -> Iterator[str]:
    if links := set(old.road_links) ^ (set(new.road_links) - beside.keys()):
        yield f"netconvert added or removed these connections: {some(sorted(' to '.join(link) for link in links))}."
    before, now = old.right_of_way(), new.right_of_way()
    kept = set(old.road_links) & set(new.road_links)
    changed = [
        junction
        for junction, pairs in before.items()
        if any(kept.issuperset(pair) for pair in pairs ^ now.get(junction, set()))
    ]
    ends_at = {lane.get("id"): edge.attrib["to"] for edge in old.root.iterfind("edge[@to]") for lane in edge}
    changed += [ends_at[link.source] for link in kept if old.links[link].get("state") != new.links[link].get("state")]
    if changed := list(set(changed)):
        yield f"netconvert changed who yields to whom at these junctions: {some(sorted(changed))}."


def _crossings(stretch: RetrofitEdges, old: NetworkXml, beside: dict[LaneLink, LaneLink]) -> Iterator[str]:
    """Yield a note on ramps and turns that use the old median lane, and so now cross the new lane."""
    on_stretch, found = {edge.id for edge in stretch.edges}, []
    for inner in beside.values():
        for link in old.road_links:
            edges = [lane.rpartition("_")[0] for lane in link]
            shares_lane = link.source == inner.source or link.target == inner.target
            turns_around = old.links[link].get("dir") in ("t", "T")
            is_only_lane = link.source == inner.source and link.source.endswith("_0")
            if shares_lane and not on_stretch.issuperset(edges) and not turns_around and not is_only_lane:
                found.append(" to ".join(edges))
    if found:
        yield (
            f"These ramps or turns use the old median lane, and now cross the new one: {some(sorted(found))}. Right "
            "of way there is not as before, and signals do not separate them. Check those junctions before you "
            "compare."
        )


def rename_lanes(root: ET.Element, names: Mapping[str, list[str]]) -> None:
    """Update references to internal lanes, which netconvert renumbers. Speed signs also get the adjacent new lane."""
    for node in root.iter():
        if (lane := node.get("lane", "")) in names:
            node.set("lane", names[lane][0])
        if lanes := node.get("lanes", "").split():
            count = None if node.tag == "variableSpeedSign" else 1
            node.set("lanes", " ".join(new for lane in lanes for new in names.get(lane, [lane])[:count]))


def extend_to_new_lane(roots: list[ET.Element], stretch: RetrofitEdges) -> None:
    for edge, lane in zip(stretch.edges, stretch.lanes, strict=True):
        _extend_signs([node for root in roots for node in root.iter("variableSpeedSign")], edge, lane)
        for root in roots:
            for interval in root.iter("interval"):
                _extend_closure(interval, edge, lane)
            _extend_speed_calibrator(root, edge, lane)


def left_out(roots: list[ET.Element], stretch: RetrofitEdges) -> Iterator[str]:
    """Notes on the detectors, calibrators and closures that do not treat the managed lane like the other lanes."""
    nodes, edges = [node for root in roots for node in root.iter()], {edge.id for edge in stretch.edges}
    for tags, what in ((DETECTORS, "detectors"), (("calibrator",), "calibrators of flow")):
        counting = (node for node in nodes if node.tag in tags and not _sets_speed_alone(node))
        on = {lane.rpartition("_")[0] for node in counting for lane in node.get("lanes", node.get("lane", "")).split()}
        if not stretch.convert and (found := sorted(on & edges)):
            yield f"The {what} on {', '.join(found)} are on single lanes, and the new lane has none. Add yours."
    closures = (node for node in nodes if node.tag == "closingReroute" and node.get("id") in edges)
    if found := sorted({node.attrib["id"] for node in closures if ORDINARY in _left_open(node)}):
        yield f"While a rerouter restricts {', '.join(found)}, SUMO lets cars into the managed lane there."


def _covers(lanes: set[str | None], edge: Edge) -> bool:
    return all(lane.id in lanes for lane in car_lanes(edge))


def _extend_signs(signs: list[ET.Element], edge: Edge, new_lane: str) -> None:
    """If speed signs cover all car lanes (perhaps one sign per lane), add the new lane to its neighbour's sign."""
    if _covers({lane for sign in signs for lane in sign.get("lanes", "").split()}, edge):
        for sign in signs:
            if edge.lanes[-1].id in sign.get("lanes", "").split():
                sign.set("lanes", f"{sign.get('lanes')} {new_lane}")


def _extend_closure(interval: ET.Element, edge: Edge, new_lane: str) -> None:
    closures = {node.get("id"): node for node in interval.iterfind("closingLaneReroute")}
    if _covers(set(closures), edge):
        allowed = _left_open(closures[edge.lanes[-1].id]) & permitted(allowed_beside(edge))
        ET.SubElement(interval, "closingLaneReroute", id=new_lane, allow=class_list(allowed or ["authority"]))


def _left_open(closure: ET.Element) -> frozenset[str]:
    given = closure.get("allow"), closure.get("disallow")
    return permitted(*given) if any(given) else frozenset()


def _extend_speed_calibrator(root: ET.Element, edge: Edge, new_lane: str) -> None:
    calibrators = {node.get("lane"): node for node in root.iterfind("calibrator") if _sets_speed_alone(node)}
    if _covers(set(calibrators), edge):
        root.append(variant := copy.deepcopy(calibrators[edge.lanes[-1].id]))
        variant.attrib |= {"id": f"{variant.get('id')}_managed", "lane": new_lane}


def _sets_speed_alone(node: ET.Element) -> bool:
    return node.tag == "calibrator" and not any("vehsPerHour" in flow.attrib for flow in node.iter("flow"))
