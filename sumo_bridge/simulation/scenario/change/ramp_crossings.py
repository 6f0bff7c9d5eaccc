"""The HOV lanes of a map that other cars must cross to use a ramp.

Real drivers may cross an HOV lane at the kerb. SUMO's drivers never enter a lane that is closed to them.
"""

from collections.abc import Iterator

from sumo_bridge.common.errors import some
from sumo_bridge.readers.sumo_files.network import ORDINARY, Edge, Network

LEFT_OPEN = (
    "These HOV lanes stay open to all, because cars must cross them to use a ramp or the lanes beyond: {}. In SUMO, no "
    "car can cross a lane that is closed to it."
)


def without_crossed_lanes(network: Network, lanes: list[str]) -> tuple[list[str], list[str]]:
    """The lanes that can be restricted, and a note on the others."""
    reserved = set(lanes)
    crossed = [lane for lane in lanes if _must_be_crossed(network, lane, reserved)]
    notes = [LEFT_OPEN.format(some(crossed))] if crossed else []
    return [lane for lane in lanes if lane not in crossed], notes


def _must_be_crossed(network: Network, lane: str, reserved: set[str]) -> bool:
    """Whether it lies between the GP lanes at the median, and other lanes or a ramp at the kerb."""
    name, _, index = lane.rpartition("_")
    edge = network.edges[name]
    general = _general_lanes(edge, reserved)
    inner = {other for other in general if other > int(index)}
    if not inner:
        return False
    return general != inner or any(inner.isdisjoint(linked) for linked in _links_of_cars(network, edge, reserved))


def _general_lanes(edge: Edge, reserved: set[str]) -> set[int]:
    return {lane.index for lane in edge.lanes if ORDINARY in lane.allowed and lane.id not in reserved}


def _links_of_cars(network: Network, edge: Edge, reserved: set[str]) -> Iterator[set[int]]:
    """For each road before or after the edge that cars may use, the edge's lanes that it connects with."""
    for before in map(network.edges.__getitem__, edge.incoming):
        if _general_lanes(before, reserved):
            yield {link.to_lane for link in before.outgoing[edge.id]}
    for after, links in edge.outgoing.items():
        if _general_lanes(network.edges[after], reserved):
            yield {link.from_lane for link in links}
