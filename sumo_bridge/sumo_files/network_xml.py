"""Editing a network file. Where that needs netconvert, its side effects on the rest of the network are undone."""

import xml.etree.ElementTree as ET
from collections import defaultdict
from collections.abc import Iterator, Mapping, Set
from typing import NamedTuple

from sumo_bridge.errors import some
from sumo_bridge.files import Attributes, element, read_xml, temporary_folder, write_xml
from sumo_bridge.sumo_files.binaries import run_tool

SIGNAL_KEYS = ("tl", "linkIndex", "linkIndex2")


class LaneLink(NamedTuple):
    """A connection, as a pair of lane ids."""

    source: str
    target: str


class NetworkXml:
    """A network file's elements by name."""

    def __init__(self, root: ET.Element) -> None:
        self.root = root
        self.lanes = {lane.attrib["id"]: lane for lane in root.iter("lane")}
        self.links = {
            LaneLink(f"{node.get('from')}_{node.get('fromLane')}", f"{node.get('to')}_{node.get('toLane')}"): node
            for node in root.iter("connection")
        }

    def change(self, lanes: Mapping[str, Attributes]) -> None:
        for name, attributes in lanes.items():
            self.lanes[name].attrib |= attributes
            if "allow" in attributes:
                self.lanes[name].attrib.pop("disallow", None)

    def across(self, link: LaneLink) -> list[str]:
        """The internal lanes of a link, which cross its junction."""
        via = self.links[link].get("via") if link in self.links else None
        return [via, *self.across(LaneLink(via, link.target))] if via else []

    @property
    def road_links(self) -> list[LaneLink]:
        return [link for link in self.links if not link.source.startswith(":") and not link.target.startswith(":")]

    def right_of_way(self) -> dict[str, set[tuple[LaneLink, LaneLink]]]:
        """For each junction, the pairs (link, link that it must yield to)."""
        by_lane = defaultdict(list)
        indices = {}
        for link in self.road_links:
            by_lane[link.source].append(link)
        for junction in self.root.iterfind("junction[request]"):
            links = [link for lane in junction.get("incLanes", "").split() for link in by_lane[lane]]
            indices[junction.attrib["id"]] = {
                (link, other)
                for link, request in zip(links, junction.iter("request"), strict=False)
                for other, bit in zip(links, reversed(request.attrib["response"]), strict=False)
                if bit == "1"
            }
        return indices


class Rebuilt(NamedTuple):
    net: NetworkXml
    renamed: dict[str, list[str]]  # For each old internal lane: its new id, then the id of any new lane beside it.
    notes: list[str]


def rebuild(
    old: NetworkXml, edges: ET.Element, beside: dict[LaneLink, LaneLink], removed: Set[LaneLink] = frozenset()
) -> Rebuilt:
    """Apply netconvert's patches of `edges`, add the links that are the keys of `beside`, and delete the `removed`.

    Each new link gets the length, the speed limit and the signal of the old link beside it.
    """
    connections = ET.Element("connections")
    for link in (*sorted(removed), *beside):
        (source, _, from_lane), (target, _, to_lane) = (lane.rpartition("_") for lane in link)
        element(
            connections,
            "delete" if link in removed else "connection",
            {"from": source, "to": target, "fromLane": from_lane, "toLane": to_lane},
        )
    new = NetworkXml(_run_netconvert({"-s": old.root, "-e": edges, "-x": connections}))
    renamed = _restore_lanes(old, new, beside, {link.source.rpartition("_")[0] for link in removed})
    return Rebuilt(
        new, renamed, [*_restore_signals(old, new, beside), *_other_changes(old, new, beside.keys() | removed)]
    )


def _run_netconvert(inputs: dict[str, ET.Element]) -> ET.Element:
    options = ["-o", "patched.net.xml", "--offset.disable-normalization", "--xml-validation", "never"]
    with temporary_folder() as folder:
        for option, root in inputs.items():
            write_xml(folder / f"{root.tag}.xml", root)
            options += [option, f"{root.tag}.xml"]
        run_tool("netconvert", options, folder)
        return read_xml(folder / "patched.net.xml")


def _restore_lanes(
    old: NetworkXml, new: NetworkXml, beside: dict[LaneLink, LaneLink], rewired: Set[str]
) -> dict[str, list[str]]:
    """Restore the old lane lengths and speeds, since netconvert enlarges junctions and shortens edges.

    The junctions after the `rewired` edges have other paths, so they stay new. Returns the internal lanes' new ids.
    """
    renamed = defaultdict(list)
    pairs = [(name, name) for name in old.lanes if not name.startswith(":")]
    for now, before in [*((link, link) for link in old.road_links), *beside.items()]:
        for was, name in zip(old.across(before), new.across(now), strict=False):
            renamed[was].append(name)
        if len(old.across(before)) == len(new.across(now)) and now.source.rpartition("_")[0] not in rewired:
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
        made, original = (
            [node for node in net.root.iterfind("tlLogic") if node.get("id") == light] for net in (new, old)
        )
        if made:
            at = list(new.root).index(made[0])
            new.root[at : at + len(made)] = original


def _other_changes(old: NetworkXml, new: NetworkXml, intended: Set[LaneLink]) -> Iterator[str]:
    if links := (set(old.road_links) ^ set(new.road_links)) - intended:
        yield f"netconvert added or removed these connections: {some(sorted(' to '.join(link) for link in links))}."
    before = old.right_of_way()
    now = new.right_of_way()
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


def rename_lanes(root: ET.Element, names: Mapping[str, list[str]]) -> None:
    """Update references to internal lanes, which netconvert renumbers. Speed signs also get the adjacent new lane."""
    for node in root.iter():
        if (lane := node.get("lane", "")) in names:
            node.set("lane", names[lane][0])
        if lanes := node.get("lanes", "").split():
            count = None if node.tag == "variableSpeedSign" else 1
            node.set("lanes", " ".join(new for lane in lanes for new in names.get(lane, [lane])[:count]))
