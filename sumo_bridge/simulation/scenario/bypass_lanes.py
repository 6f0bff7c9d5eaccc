"""Adding a bypass lane for eligible vehicles to the metered ramps that have none, in a copy of the network."""

from collections.abc import Iterator
from pathlib import Path

from sumo_bridge.common.errors import InputError, some
from sumo_bridge.common.files import read_xml, write_xml
from sumo_bridge.common.settings import Settings
from sumo_bridge.readers.sumo_files.config import Config
from sumo_bridge.readers.sumo_files.demand_xml import DemandFiles
from sumo_bridge.readers.sumo_files.network import ORDINARY, Network, class_list
from sumo_bridge.readers.sumo_files.network_xml import LaneLink, NetworkXml, rename_lanes
from sumo_bridge.road.corridor.meters import Meter, chosen_meters
from sumo_bridge.road.corridor.model import Layout
from sumo_bridge.simulation.scenario.added_lanes import added_lane, links_along, median_link, with_added_lanes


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


def write_with_bypass_lanes(
    config: Config, network: Network, layout: Layout, meters: list[Meter], folder: Path
) -> tuple[dict[str, str], list[str]]:
    """Add a lane on the median side of each ramp, along its whole length.

    Returns the SUMO options that name the changed files in `folder`, and notes on the changes.
    """
    lanes = []
    beside: dict[LaneLink, LaneLink] = {}
    for meter in meters:
        classes = layout.corridors[layout.corridor_number(meter.corridor, "metering")].eligible_classes
        allow = class_list(classes - {ORDINARY})
        lanes += [(edge, {"allow": allow, "speed": edge.lanes[-1].speed}) for edge in meter.ramp.road]
        beside |= _links(network, meter)
    rebuilt = with_added_lanes(NetworkXml(read_xml(network.path)), lanes, beside)
    path = folder / "with-bypass.net.xml"
    write_xml(path, rebuilt.net.root)
    files = DemandFiles(config)
    rename_lanes(files.roots, rebuilt.renamed)
    options = {"net-file": str(path), **files.write_copies(folder)}
    ramps = some(meter.ramp.edge for meter in meters)
    return options, [f"These ramps were given a bypass lane: {ramps}.", *rebuilt.notes]


def _links(network: Network, meter: Meter) -> Iterator[tuple[LaneLink, LaneLink]]:
    """Each link into and along the new lane, with the old one that is next to it.

    The lane has no link to the mainline, so its drivers merge after the meter. With one more link at the merge,
    netconvert would make the whole ramp yield to the mainline.
    """
    road = meter.ramp.road
    first = road[0]
    for street in (network.edges[name] for name in first.incoming):
        old = median_link(street, first)
        source = added_lane(street) if street in road else old.source  # A ramp may loop back to its own start.
        yield LaneLink(source, added_lane(first)), old
    yield from links_along(road)
