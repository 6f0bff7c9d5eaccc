"""An added lane obeys every rule of the additional files that bound the whole road."""

import copy
import xml.etree.ElementTree as ET
from collections.abc import Iterator, Mapping

from sumo_bridge.scenario.change.stretch import RetrofitEdges, allowed_beside, car_lanes
from sumo_bridge.sumo_files.network import ORDINARY, Edge, class_list, permitted

DETECTORS = (
    "inductionLoop",
    "e1Detector",
    "instantInductionLoop",
    "laneAreaDetector",
    "e2Detector",
    "detEntry",
    "detExit",
)


def rename_lanes(root: ET.Element, names: Mapping[str, list[str]]) -> None:
    """For lanes across junctions, which netconvert numbers anew. One that has a new lane beside it has both names."""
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
    """Notes on what does not cover the managed lane as it covers the road."""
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
    """A gantry may be one sign for each lane. The new lane then follows its neighbour's."""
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
