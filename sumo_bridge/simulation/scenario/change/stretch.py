"""Selecting the edges that get a managed lane, and its access points."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from sumo_bridge.common.errors import InputError, suggest
from sumo_bridge.common.modes import NewAccess
from sumo_bridge.readers.sumo_files.network import CARPOOL, ORDINARY, Edge, Network, edge_of
from sumo_bridge.readers.sumo_files.routing import fastest_path
from sumo_bridge.road.corridor.meters import ordinary_lanes
from sumo_bridge.simulation.scenario.access import MIN_GATE, gate_edges
from sumo_bridge.simulation.scenario.added_lanes import added_lane


class NewLane(NamedTuple):
    first: str
    last: str
    access: NewAccess
    gates: Sequence[str]
    convert: bool  # Convert the median lane to a managed lane, instead of adding a lane.


class RetrofitEdges(NamedTuple):
    edges: list[Edge]  # The edges before the change.
    open_edges: set[str]
    convert: bool

    @property
    def lanes(self) -> list[str]:
        """The ids of the managed lanes, one for each edge."""
        return [ordinary_lanes(edge)[-1].id if self.convert else added_lane(edge) for edge in self.edges]

    @property
    def edges_with_lanes(self) -> Iterator[tuple[Edge, str]]:
        return zip(self.edges, self.lanes, strict=True)


def allowed_beside(edge: Edge) -> str:
    """The vehicle classes allowed on the edge's managed lane. Buses are included unless the edge bans them."""
    if any("bus" in lane.allowed for lane in edge.lanes):
        return f"{CARPOOL} bus"
    return CARPOOL


def find_edges(network: Network, lane: NewLane) -> RetrofitEdges:
    path = _shortest_path(network, lane.first, lane.last)
    names = [edge.id for edge in path]
    for edge in path:
        _check_edge(network, edge, lane.convert)
    for gate in lane.gates:
        if gate not in names:
            raise InputError(
                f"`gates`: '{gate}' is not between '{lane.first}' and '{lane.last}'. {suggest(gate, names)}"
            )
    is_gated = lane.access is NewAccess.GATED or lane.gates
    gates = _gates(path, lane.gates) if is_gated else set(names)
    stretch = RetrofitEdges(path, gates, lane.convert)
    if lane.convert:
        _check_cars_keep_connections(network, stretch)
    return stretch


def _check_edge(network: Network, edge: Edge, convert: bool) -> None:
    for_cars = ordinary_lanes(edge)
    needed = 2 if convert else 1
    place = f"{network.path}: edge '{edge.id}'"
    if any(CARPOOL in lane.allowed and ORDINARY not in lane.allowed for lane in edge.lanes):
        raise InputError(f"{place} already has a managed lane. Choose other edges.")
    if len(for_cars) < needed:
        raise InputError(f"{place} would have no lane left for cars. Choose other edges, or leave out `convert=True`.")
    if not convert and for_cars[-1] is not edge.lanes[-1]:
        raise InputError(
            f"{place} has a lane on the median side that cars may not use, {edge.lanes[-1].id}, so nobody could reach "
            "a new lane behind it. Remove it from the network, or add `convert=True`."
        )


def _check_cars_keep_connections(network: Network, stretch: RetrofitEdges) -> None:
    """Refuse a conversion that takes away the only connection for cars, such as to an exit on the median side."""
    taken = set(stretch.lanes)
    for start, end, _ in network.links_at(stretch.lanes):
        source = edge_of(start)
        target = edge_of(end)
        links = [link for link in network.edges[source].outgoing[target] if network.may_use(link, ORDINARY)]
        lost = [not taken.isdisjoint([f"{source}_{link.from_lane}", f"{target}_{link.to_lane}"]) for link in links]
        if links and all(lost) and not links[0].turns_around:
            raise InputError(
                f"{network.path}: cars get from '{source}' to '{target}' by the median lane alone, so it cannot be "
                "closed to them. End the stretch before that, or leave out `convert=True`."
            )


def _shortest_path(network: Network, first: str, last: str) -> list[Edge]:
    for option, name in (("`from_edge`", first), ("`to_edge`", last)):
        if name not in network.edges:
            raise InputError(f"{option}: {network.path} has no edge '{name}'. {suggest(name, network.edges)}")
    path = fastest_path(network, first, last, ORDINARY)
    if not path:
        raise InputError(
            f"{network.path}: no car can drive from '{first}' to '{last}'. Is `from_edge` the upstream edge?"
        )
    return [network.edges[name] for name in path]


def _gates(path: list[Edge], named: Sequence[str]) -> set[str]:
    gates = gate_edges(path, named)
    if len(gates) == len(path):
        raise InputError(
            f"Access points are whole edges, and those in the first and last {MIN_GATE:.0f} m stay open, so no edge "
            "is left to close. Choose a longer stretch, or leave out `gates` and `access`."
        )
    return gates
