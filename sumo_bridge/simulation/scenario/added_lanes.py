"""Adding a lane on the median side of some edges, with netconvert: a managed lane, or the bypass of a ramp meter."""

import xml.etree.ElementTree as ET
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise

from sumo_bridge.common.files import element
from sumo_bridge.readers.sumo_files.network import Edge
from sumo_bridge.readers.sumo_files.network_xml import LaneLink, NetworkXml, Rebuilt, rebuild


def added_lane(edge: Edge) -> str:
    """The id that the edge's new lane gets."""
    return f"{edge.id}_{len(edge.lanes)}"


def median_link(edge: Edge, following: Edge) -> LaneLink:
    """The connection between the two edges that is nearest to the median."""
    from_lane, to_lane = max((link.from_lane, link.to_lane) for link in edge.outgoing[following.id])
    return LaneLink(f"{edge.id}_{from_lane}", f"{following.id}_{to_lane}")


def links_along(road: Sequence[Edge]) -> Iterator[tuple[LaneLink, LaneLink]]:
    """Each link of the road's new lane, with the old one that is next to it."""
    for edge, following in pairwise(road):
        yield LaneLink(added_lane(edge), added_lane(following)), median_link(edge, following)


def with_added_lanes(
    old: NetworkXml, lanes: Sequence[tuple[Edge, Mapping[str, object]]], beside: dict[LaneLink, LaneLink]
) -> Rebuilt:
    """`lanes` has each edge with the attributes of its new lane. That gets the length of the lane beside it."""
    patches = ET.Element("edges")
    for edge, attributes in lanes:
        index = len(edge.lanes)
        patch = element(patches, "edge", {"id": edge.id, "numLanes": index + 1, "length": edge.length})
        element(patch, "lane", {"index": index, **attributes})
    rebuilt = rebuild(old, patches, beside)
    for edge, _ in lanes:
        rebuilt.net.lanes[added_lane(edge)].set("length", edge.raw_lanes[-1]["length"])
    return rebuilt
