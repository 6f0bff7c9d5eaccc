"""A copy of a scenario with a managed lane: a new one, or those of a map. No edge is split, so routes stay valid."""

import xml.etree.ElementTree as ET
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import groupby, pairwise
from pathlib import Path

from sumo_bridge.common.errors import InputError, SumoError, some
from sumo_bridge.common.files import read_xml, write_xml
from sumo_bridge.readers.sumo_files.class_rules import treat_as_cars
from sumo_bridge.readers.sumo_files.config import read_config
from sumo_bridge.readers.sumo_files.demand import read_demand
from sumo_bridge.readers.sumo_files.demand_xml import DemandFiles
from sumo_bridge.readers.sumo_files.network import (
    CARPOOL,
    ORDINARY,
    Network,
    change_attributes,
    edge_of,
    is_internal,
    permitted,
    read_network,
)
from sumo_bridge.readers.sumo_files.network_xml import LaneLink, NetworkXml, Rebuilt, rename_lanes
from sumo_bridge.readers.sumo_files.permissions import LostAccess, allow_only
from sumo_bridge.readers.sumo_files.vehicles import check_loads
from sumo_bridge.road.corridor.model import GP, Corridor
from sumo_bridge.road.corridor.reach import ANY_OPENING, LaneGraph, Reachability
from sumo_bridge.simulation.scenario.build_road import BARRIER
from sumo_bridge.simulation.scenario.bundle import pack
from sumo_bridge.simulation.scenario.change.carpools import closed_to_cars, make_carpools_of, set_eligible_share
from sumo_bridge.simulation.scenario.change.osm import find_hov_lanes
from sumo_bridge.simulation.scenario.change.stretch import NewLane, RetrofitEdges, allowed_beside, find_edges
from sumo_bridge.simulation.scenario.change.widen import extend_to_new_lane, left_out, widen
from sumo_bridge.simulation.scenario.scenario import Scenario, network_file

USUAL_SHARE = 0.2  # Of the cars, for a new lane in a scenario that has no carpools.
NO_CARS = "The route files have no cars, so none became eligible. Add demand with the vClass 'hov'."
KEPT = "The scenario's own carpools, of the class 'hov', are the eligible ones. `eligible_share` draws them anew."
REDRAWN = "`eligible_share` drew anew who is a carpool, also among the scenario's own. Leave it out to keep those."
NO_CARPOOLS = "The demand has no carpools. Give a vType the vClass 'hov', or make some with `eligible_share`."


def add_managed_lane(
    scenario: Scenario, lane: NewLane, share: float | None, folder: Path
) -> tuple[list[str], list[str]]:
    """Write the copy into the empty `folder`. Returns the edges that have the lane, and notes."""
    stretch = find_edges(scenario.network, lane)
    files = _copied(scenario, folder)
    network = network_file(files.config)
    if lane.convert:
        net, renamed, notes = Rebuilt(NetworkXml(read_xml(network)), {}, [])
    else:
        net, renamed, notes = widen(stretch, network)
    _bind_carpools(net, files)
    _restrict_new_lane(net, stretch)
    _set_lane_change_permissions(net, stretch, scenario.network.lefthand)
    write_xml(network, net.root)

    if lane.convert:
        allowed = _classes_allowed(scenario.network, stretch.lanes)
        if share is not None:  # Any carpool may become a solo driver.
            allowed = {name: classes - {CARPOOL} for name, classes in allowed.items()}
        notes += LostAccess(scenario.network, allow_only(scenario.network, allowed)).adapt(files)
    else:
        rename_lanes(files.roots, renamed)
        extend_to_new_lane(files.roots, stretch)
    notes += [*left_out(files.roots, stretch), *_other_carpool_lanes(net, stretch)]
    if share is None and not _has_carpools(files):
        share = USUAL_SHARE
    notes += _make_carpools(files, share, set())
    made = _written(scenario, files)
    for name, action in _unusable_lanes(made, stretch):
        raise InputError(
            f"{made.name}: carpools could not {action} the new lane at {name}, so nothing was written. Check the "
            "lanes' permissions, connections and change lists there, or choose other edges."
        )
    return [edge.id for edge in stretch.edges], notes


def restore_from_map(scenario: Scenario, osm: Path, share: float | None, folder: Path) -> tuple[list[str], list[str]]:
    """As `add_managed_lane`, but the lanes that the OpenStreetMap file reserves for carpools are restricted to them."""
    lanes, notes = find_hov_lanes(osm, scenario.network)
    files = _copied(scenario, folder)
    path = network_file(files.config)
    net = NetworkXml(read_xml(path))
    _bind_carpools(net, files)
    write_xml(path, net.root)
    network = read_network(path)
    changes = allow_only(network, _classes_allowed(network, lanes))
    net.change(changes)
    write_xml(path, net.root)

    lost = LostAccess(network, changes)
    had_carpools = _has_carpools(files)
    notes += make_carpools_of(files, lost.stranded(files))
    notes += lost.adapt(files)
    on_share = _make_carpools(files, share, closed_to_cars(network.changed(changes), lanes))
    notes += (note for note in on_share if had_carpools or note != REDRAWN)
    if share is not None:  # The new draw has made solo drivers of the trips that have no route yet.
        files.write()
        files.demand = read_demand(files.config)
        make_carpools_of(files, lost.stranded(files))
    _written(scenario, files)
    return list(dict.fromkeys(map(edge_of, lanes))), notes


def _copied(scenario: Scenario, folder: Path) -> DemandFiles:
    return DemandFiles(read_config(pack(scenario).unpack(folder, movable=True)))


def _classes_allowed(network: Network, managed_lanes: list[str]) -> dict[str, frozenset[str]]:
    return {lane: permitted(allowed_beside(network.edges[edge_of(lane)])) for lane in managed_lanes}


def _has_carpools(files: DemandFiles) -> bool:
    return any(files.demand.classes.get(name) == CARPOOL for name in files.demand.used_types)


def _bind_carpools(net: NetworkXml, files: DemandFiles) -> None:
    """Make the rules for cars bind carpools too."""
    for root in (net.root, files.roots):
        treat_as_cars(root, CARPOOL, keep_own_roads=_has_carpools(files))


def _make_carpools(files: DemandFiles, share: float | None, restricted: set[str]) -> list[str]:
    """Without a share, the demand stays as it is. Returns notes."""
    if share is None:
        return [KEPT if _has_carpools(files) else NO_CARPOOLS]
    cars, notes = set_eligible_share(files, [CARPOOL], share, restricted)
    if _has_carpools(files):
        notes.append(REDRAWN)
    if not cars:
        notes.append(NO_CARS)
    return notes


def _written(original: Scenario, files: DemandFiles) -> Scenario:
    """Write the changed demand, and have SUMO load the copy."""
    files.write()
    made = replace(original, config=files.config)
    try:
        with pack(made).unpacked() as copy:
            check_loads(copy)
    except SumoError as error:
        raise SumoError(f"SUMO does not load the retrofitted copy, so nothing was written. {error}") from None
    return made


def _restrict_new_lane(net: NetworkXml, stretch: RetrofitEdges) -> None:
    """Allow only the eligible classes on the new lane, including its internal lanes in junctions."""
    links = net.road_links
    for edge, name in stretch.edges_with_lanes:
        across = [lane for link in links if link.source == name for lane in net.across(link)]
        net.change({lane: {"allow": allowed_beside(edge)} for lane in (name, *across)})


def _set_lane_change_permissions(net: NetworkXml, stretch: RetrofitEdges, lefthand: bool) -> None:
    """Allow or forbid lane changes to and from the new lane, also in junctions. This replaces the old markings."""
    up, down = change_attributes(lefthand)
    lines = {lane: edge.id in stretch.open_edges for edge, lane in stretch.edges_with_lanes}
    for link in map(LaneLink._make, pairwise(stretch.lanes)):
        lines |= dict.fromkeys(net.across(link), lines[link.source] and lines[link.target])
    for name, is_open in lines.items():
        edge, _, index = name.rpartition("_")
        for lane, key in ((name, down), (f"{edge}_{int(index) - 1}", up)):
            if lane not in net.lanes:
                continue
            if is_open:
                net.lanes[lane].attrib.pop(key, None)
            else:
                net.lanes[lane].set(key, BARRIER)


def _other_carpool_lanes(net: NetworkXml, stretch: RetrofitEdges) -> Iterator[str]:
    def is_for_carpools(lane: ET.Element) -> bool:
        return permitted(lane.get("allow"), lane.get("disallow")) & {CARPOOL, ORDINARY} == {CARPOOL}

    for_carpools = {name for name, lane in net.lanes.items() if not is_internal(name) and is_for_carpools(lane)}
    if others := sorted(for_carpools - set(stretch.lanes)):
        yield (
            f"The network already has lanes for '{CARPOOL}' that cars may not use, and carpools now may: "
            f"{some(others)}."
        )


def _unusable_lanes(made: Scenario, stretch: RetrofitEdges) -> Iterator[tuple[str, str]]:
    """The new lanes that carpools cannot use, in driving order, each with the failed action: find, enter or leave."""

    def corridor_of(lane: str) -> Corridor | None:
        return next((corridor for corridor in made.layout.corridors if lane in corridor.managed_lanes), None)

    for corridor, lanes in groupby(stretch.lanes, corridor_of):
        if corridor is None:
            yield from ((lane, "find") for lane in lanes)
        else:
            yield from _cut_off_lanes(made.network, corridor, lanes)


def _cut_off_lanes(network: Network, corridor: Corridor, lanes: Iterable[str]) -> Iterator[tuple[str, str]]:
    graph = LaneGraph(network, corridor, CARPOOL)
    general = {
        name: graph.by_lane[name].end for name, at in corridor.lanes.items() if at.group is GP and not at.internal
    }
    to_gp_lanes = Reachability(graph, general, ANY_OPENING)
    for lane in lanes:
        to_managed_lane = Reachability(graph, {lane: graph.by_lane[lane].end}, ANY_OPENING)
        if not to_gp_lanes.has(lane):
            yield lane, "leave"
        elif not any(map(to_managed_lane.has, general)):
            yield lane, "enter"
