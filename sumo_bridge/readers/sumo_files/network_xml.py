"""Editing a network file. Where that needs netconvert, its side effects on the rest of the network are undone."""

import xml.etree.ElementTree as ET
from collections import defaultdict
from collections.abc import Iterator, Mapping, Set
from typing import NamedTuple

from sumo_bridge.common.errors import some
from sumo_bridge.common.files import Attributes, element
from sumo_bridge.readers.sumo_files.binaries import convert
from sumo_bridge.readers.sumo_files.network import edge_of, is_internal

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
        return [link for link in self.links if not any(map(is_internal, link))]

    def programs_of(self, light: str) -> list[ET.Element]:
        return [node for node in self.root.iterfind("tlLogic") if node.get("id") == light]

    def right_of_way(self) -> dict[str, set[tuple[LaneLink, LaneLink]]]:
        """For each junction, the pairs (link, link that it must yield to)."""
        by_lane = defaultdict(list)
        by_junction = {}
        for link in self.road_links:
            by_lane[link.source].append(link)
        for junction in self.root.iterfind("junction[request]"):
            links = [link for lane in junction.get("incLanes", "").split() for link in by_lane[lane]]
            by_junction[junction.attrib["id"]] = {
                (link, other)
                for link, request in zip(links, junction.iter("request"), strict=False)
                for other, bit in zip(links, reversed(request.attrib["response"]), strict=False)
                if bit == "1"
            }
        return by_junction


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
        source, _, from_lane = link.source.rpartition("_")
        target, _, to_lane = link.target.rpartition("_")
        tag = "delete" if link in removed else "connection"
        element(connections, tag, {"from": source, "to": target, "fromLane": from_lane, "toLane": to_lane})
    inputs = {"-s": old.root, "-e": edges, "-x": connections}
    new = NetworkXml(convert("netconvert", inputs, "--offset.disable-normalization"))
    renamed = _restore_lanes(old, new, beside, rewired={edge_of(link.source) for link in removed})
    notes = [*_restore_signals(old, new, beside), *_other_changes(old, new, beside.keys() | removed)]
    return Rebuilt(new, renamed, notes)


def _restore_lanes(
    old: NetworkXml, new: NetworkXml, beside: dict[LaneLink, LaneLink], rewired: Set[str]
) -> dict[str, list[str]]:
    """Restore the old lane lengths and speeds, since netconvert enlarges junctions and shortens edges.

    The junctions after the `rewired` edges have other paths, so they stay new. Returns the internal lanes' new ids.
    """
    renamed = defaultdict(list)
    pairs = [(name, name) for name in old.lanes if not is_internal(name)]
    unchanged = [(link, link) for link in old.road_links]
    for new_link, old_link in [*unchanged, *beside.items()]:
        old_lanes = old.across(old_link)
        new_lanes = new.across(new_link)
        matched = list(zip(old_lanes, new_lanes, strict=False))
        for was, name in matched:
            renamed[was].append(name)
        if len(old_lanes) == len(new_lanes) and edge_of(new_link.source) not in rewired:
            pairs += matched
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
            attributes = new.links[link].attrib
            for key in SIGNAL_KEYS:
                attributes.pop(key, None)
                if key in before.attrib:
                    attributes[key] = before.attrib[key]
        made = new.programs_of(light)
        original = old.programs_of(light)
        if made:
            at = list(new.root).index(made[0])
            new.root[at : at + len(made)] = original


def _other_changes(old: NetworkXml, new: NetworkXml, intended: Set[LaneLink]) -> Iterator[str]:
    """Notes on the side effects of netconvert that cannot be undone."""
    old_links = set(old.road_links)
    new_links = set(new.road_links)
    if links := (old_links ^ new_links) - intended:
        yield f"netconvert added or removed these connections: {some(sorted(' to '.join(link) for link in links))}."
    before = old.right_of_way()
    now = new.right_of_way()
    kept = old_links & new_links
    changed = {
        junction
        for junction, pairs in before.items()
        if any(kept.issuperset(pair) for pair in pairs ^ now.get(junction, set()))
    }
    ends_at = {lane.get("id"): edge.attrib["to"] for edge in old.root.iterfind("edge[@to]") for lane in edge}
    changed |= {ends_at[link.source] for link in kept if old.links[link].get("state") != new.links[link].get("state")}
    if changed:
        yield f"netconvert changed who yields to whom at these junctions: {some(sorted(changed))}."


def rename_lanes(root: ET.Element, names: Mapping[str, list[str]]) -> None:
    """Update references to internal lanes, which netconvert renumbers. Speed signs also get the adjacent new lane."""
    for node in root.iter():
        if (lane := node.get("lane", "")) in names:
            node.set("lane", names[lane][0])
        if lanes := node.get("lanes", "").split():
            count = None if node.tag == "variableSpeedSign" else 1
            node.set("lanes", " ".join(new for lane in lanes for new in names.get(lane, [lane])[:count]))
