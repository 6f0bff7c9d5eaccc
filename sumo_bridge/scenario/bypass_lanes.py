"""Adding a bypass lane for eligible vehicles to the metered ramps that have none, in a copy of the network."""

import xml.etree.ElementTree as ET
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

from sumo_bridge.corridor.meters import Meter, chosen_meters
from sumo_bridge.corridor.model import Layout
from sumo_bridge.errors import InputError, some
from sumo_bridge.files import element, read_xml, write_xml
from sumo_bridge.settings import Settings
from sumo_bridge.sumo_files.network import ORDINARY, Network, class_list
from sumo_bridge.sumo_files.network_xml import LaneLink, NetworkXml, rebuild


def needs_bypass_lanes(settings: Settings) -> bool:
    return settings.metering.bypass and settings.metering.is_on


def without_bypass(layout: Layout, settings: Settings) -> list[Meter]:
    """The meters that should have a bypass lane, and have none."""
    meters = chosen_meters(layout, settings.metering) if needs_bypass_lanes(settings) else []
    return [meter for meter in meters if not meter.bypass_classes]


def check_bypass_lanes(layout: Layout, settings: Settings) -> None:
    """For a network that SUMO has loaded already."""
    if lacking := [meter.ramp.edge for meter in without_bypass(layout, settings)]:
        raise InputError(
            f"metering.bypass adds lanes to the network, which SUMO has loaded already. Give these ramps a lane that "
            f"only eligible classes may use, or leave the setting out: {some(lacking)}."
        )


def write_with_bypass_lanes(network: Network, layout: Layout, meters: list[Meter], path: Path) -> list[str]:
    """Add a lane on the median side of each ramp, along its whole length. Returns notes on the changes."""
    old = NetworkXml(read_xml(network.path))
    patches = ET.Element("edges")
    beside = dict[LaneLink, LaneLink]()
    for meter in meters:
        classes = layout.corridors[layout.corridor_number(meter.corridor, "metering")].eligible_classes
        for edge in meter.ramp.road:
            patch = element(patches, "edge", {"id": edge.id, "numLanes": len(edge.lanes) + 1, "length": edge.length})
            lane = {"index": len(edge.lanes), "allow": class_list(classes - {ORDINARY}), "speed": edge.lanes[-1].speed}
            element(patch, "lane", lane)
        beside |= _links(network, meter)
    rebuilt = rebuild(old, patches, beside)
    for edge in (edge for meter in meters for edge in meter.ramp.road):
        rebuilt.net.lanes[f"{edge.id}_{len(edge.lanes)}"].set("length", edge.raw_lanes[-1]["length"])
    write_xml(path, rebuilt.net.root)
    return [f"These ramps were given a bypass lane: {some(meter.ramp.edge for meter in meters)}.", *rebuilt.notes]


def _links(network: Network, meter: Meter) -> Iterator[tuple[LaneLink, LaneLink]]:
    """Each link into and along the new lane, with the old one that is next to it.

    The lane has no link to the mainline, so its drivers merge after the meter. With one more link at the merge,
    netconvert would make the whole ramp yield to the mainline.
    """
    road = [edge.id for edge in meter.ramp.road]
    pairs = [(street, road[0]) for street in meter.ramp.road[0].incoming]
    for source, target in [*pairs, *pairwise(road)]:
        inner = max(network.edges[source].outgoing[target], key=lambda link: (link.from_lane, link.to_lane))
        old = LaneLink(f"{source}_{inner.from_lane}", f"{target}_{inner.to_lane}")
        new = (
            f"{edge}_{len(network.edges[edge].lanes)}" if edge in road else lane
            for edge, lane in zip((source, target), old, strict=True)
        )
        yield LaneLink(*new), old
