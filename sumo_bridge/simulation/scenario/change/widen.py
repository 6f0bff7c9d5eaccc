"""Adding a lane on the median side of some edges.

Speed signs, closures and speed calibrators that cover all lanes of an edge are extended to the new lane.
"""

import copy
import xml.etree.ElementTree as ET
from collections.abc import Iterator
from pathlib import Path

from sumo_bridge.common.errors import some
from sumo_bridge.common.files import read_xml
from sumo_bridge.readers.sumo_files.demand import sets_flow
from sumo_bridge.readers.sumo_files.network import ORDINARY, Edge, class_list, edge_of, permitted
from sumo_bridge.readers.sumo_files.network_xml import LaneLink, NetworkXml, Rebuilt
from sumo_bridge.road.corridor.meters import ordinary_lanes
from sumo_bridge.simulation.scenario.added_lanes import links_along, with_added_lanes
from sumo_bridge.simulation.scenario.change.stretch import RetrofitEdges, allowed_beside

DETECTORS = (
    "inductionLoop",
    "e1Detector",
    "instantInductionLoop",
    "laneAreaDetector",
    "e2Detector",
    "detEntry",
    "detExit",
)


def widen(stretch: RetrofitEdges, file: Path) -> Rebuilt:
    """Add the lane to the network in `file`, and return the new network. The file itself is not changed."""
    old = NetworkXml(read_xml(file))
    beside = dict(links_along(stretch.edges))
    lanes = []
    for edge in stretch.edges:
        inner = edge.raw_lanes[-1]
        lanes.append((edge, {"allow": allowed_beside(edge), "speed": inner["speed"], "width": inner.get("width")}))
    widened = with_added_lanes(old, lanes, beside)
    widened.notes.extend(_crossings(stretch, old, beside))
    return widened


def _crossings(stretch: RetrofitEdges, old: NetworkXml, beside: dict[LaneLink, LaneLink]) -> Iterator[str]:
    """Yield a note on ramps and turns that use the old median lane, and so now cross the new lane."""
    on_stretch = {edge.id for edge in stretch.edges}
    affected = []
    for inner in beside.values():
        for link in old.road_links:
            edges = [edge_of(lane) for lane in link]
            shares_source = link.source == inner.source
            shares_lane = shares_source or link.target == inner.target
            turns_around = old.links[link].get("dir") in ("t", "T")
            is_only_lane = shares_source and link.source.endswith("_0")
            if shares_lane and not on_stretch.issuperset(edges) and not turns_around and not is_only_lane:
                affected.append(" to ".join(edges))
    if affected:
        yield (
            f"These ramps or turns use the old median lane, and now cross the new one: {some(sorted(affected))}. Right "
            "of way there is not as before, and signals do not separate them. Check those junctions before you "
            "compare."
        )


def extend_to_new_lane(roots: ET.Element, stretch: RetrofitEdges) -> None:
    for edge, lane in stretch.edges_with_lanes:
        _extend_signs(roots, edge, lane)
        for interval in roots.iter("interval"):
            _extend_closure(interval, edge, lane)
        for root in roots:
            _extend_speed_calibrator(root, edge, lane)


def left_out(roots: ET.Element, stretch: RetrofitEdges) -> Iterator[str]:
    """Notes on the detectors, calibrators and closures that do not treat the managed lane like the other lanes."""
    edges = {edge.id for edge in stretch.edges}
    for tags, what in ((DETECTORS, "detectors"), (("calibrator",), "calibrators of flow")):
        counting = (node for node in roots.iter() if node.tag in tags and not _sets_speed_alone(node))
        on = {edge_of(lane) for node in counting for lane in node.get("lanes", node.get("lane", "")).split()}
        named = sorted(on & edges)
        if named and not stretch.convert:
            yield f"The {what} on {', '.join(named)} are on single lanes, and the new lane has none. Add yours."
    closures = (node for node in roots.iter("closingReroute") if node.get("id") in edges)
    if named := sorted({node.attrib["id"] for node in closures if ORDINARY in _left_open(node)}):
        yield f"While a rerouter restricts {', '.join(named)}, SUMO lets cars into the managed lane there."


def _covers(lanes: set[str | None], edge: Edge) -> bool:
    return all(lane.id in lanes for lane in ordinary_lanes(edge))


def _extend_signs(roots: ET.Element, edge: Edge, new_lane: str) -> None:
    """If speed signs cover all car lanes (perhaps one sign per lane), add the new lane to its neighbour's sign."""
    lanes_of = {sign: sign.get("lanes", "").split() for sign in roots.iter("variableSpeedSign")}
    if _covers(set().union(*lanes_of.values()), edge):
        for sign, lanes in lanes_of.items():
            if edge.lanes[-1].id in lanes:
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
        variant = copy.deepcopy(calibrators[edge.lanes[-1].id])
        root.append(variant)
        variant.attrib |= {"id": f"{variant.get('id')}_managed", "lane": new_lane}


def _sets_speed_alone(node: ET.Element) -> bool:
    return node.tag == "calibrator" and not any(sets_flow(flow.attrib) for flow in node.iter("flow"))
