"""A copy of a scenario with a managed lane on the median side. No edge is split, so routes stay valid."""

import xml.etree.ElementTree as ET
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import groupby, pairwise
from pathlib import Path

from sumo_bridge.corridor.model import GP, Corridor
from sumo_bridge.corridor.reach import ANY_OPENING, LaneGraph, Reachability
from sumo_bridge.errors import InputError, SumoError, some
from sumo_bridge.files import read_xml, temporary_folder, write_xml
from sumo_bridge.scenario.build import CONFIG
from sumo_bridge.scenario.build_road import BARRIER
from sumo_bridge.scenario.bundle import pack
from sumo_bridge.scenario.change.carpools import DemandFiles, set_eligible_share
from sumo_bridge.scenario.change.stretch import NewLane, RetrofitEdges, allowed_beside, find_edges
from sumo_bridge.scenario.change.widen import (
    LaneLink,
    NetworkXml,
    Widened,
    extend_to_new_lane,
    left_out,
    rename_lanes,
    widen,
)
from sumo_bridge.scenario.scenario import Scenario
from sumo_bridge.sumo_files.class_rules import CarLikeClass, treat_as_cars
from sumo_bridge.sumo_files.config import read_config
from sumo_bridge.sumo_files.network import CARPOOL, ORDINARY, Network, change_attributes, permitted
from sumo_bridge.sumo_files.vehicles import check_loads

NO_CARS = "The route files have no cars, so none became eligible. Add demand with the vClass 'hov'."
SUMOS_CHOICE = {"departLane": "best", "arrivalLane": "current"}


def add_managed_lane(scenario: Scenario, lane: NewLane, share: float, folder: Path) -> tuple[list[str], list[str]]:
    """Write the copy into the empty `folder`. Returns the edges that have the lane, and notes."""
    stretch = find_edges(scenario.network, lane)
    config = read_config(pack(scenario).unpack(folder, movable=True))
    network, files = config.files("net-file")[0], DemandFiles(config)
    net, renamed, notes = Widened(NetworkXml(read_xml(network)), {}, []) if lane.convert else widen(stretch, network)
    has_carpools = any(scenario.types.classes.get(name) == CARPOOL for name in scenario.types.used_types)
    for root in (net.root, *files.roots):
        treat_as_cars(root, CarLikeClass(CARPOOL, keep_own_roads=has_carpools))
    _restrict_new_lane(net, stretch)
    _set_lane_change_permissions(net, stretch, scenario.network.lefthand)
    write_xml(network, net.root)

    if lane.convert:
        notes += _replace_median_lane_references(files, stretch)
    else:
        for root in files.roots:
            rename_lanes(root, renamed)
        extend_to_new_lane(files.roots, stretch)
    notes += [*left_out(files.roots, stretch), *_other_carpool_lanes(net, stretch)]
    cars, left_alone = set_eligible_share(files, [CARPOOL], share, set())
    files.write()
    _check(replace(scenario, config=read_config(folder / CONFIG)), stretch)
    return [edge.id for edge in stretch.edges], notes + left_alone + ([] if cars else [NO_CARS])


def _restrict_new_lane(net: NetworkXml, stretch: RetrofitEdges) -> None:
    """Allow only the eligible classes on the new lane, including its internal lanes in junctions."""
    links = net.road_links
    for edge, name in zip(stretch.edges, stretch.lanes, strict=True):
        across = [lane for link in links if link.source == name for lane in net.across(link)]
        for lane in (name, *across):
            net.lanes[lane].attrib.pop("disallow", None)
            net.lanes[lane].set("allow", allowed_beside(edge))


def _set_lane_change_permissions(net: NetworkXml, stretch: RetrofitEdges, lefthand: bool) -> None:
    """Allow or forbid lane changes to and from the new lane, also in junctions. This replaces the old markings."""
    up, down = change_attributes(lefthand)
    lines = {lane: edge.id in stretch.open_edges for edge, lane in zip(stretch.edges, stretch.lanes, strict=True)}
    for link in map(LaneLink._make, pairwise(stretch.lanes)):
        lines |= dict.fromkeys(net.across(link), lines[link.source] and lines[link.target])
    for name, is_open in lines.items():
        edge, _, index = name.rpartition("_")
        for lane, key in ((name, down), (f"{edge}_{int(index) - 1}", up)):
            if lane in net.lanes and is_open:
                net.lanes[lane].attrib.pop(key, None)
            elif lane in net.lanes:
                net.lanes[lane].set(key, BARRIER)


def _replace_median_lane_references(files: DemandFiles, stretch: RetrofitEdges) -> list[str]:
    """Let SUMO choose the lane for vehicles that depart or arrive in the converted median lane. Returns notes.

    Some of them may no longer use that lane. A stop or an inserting calibrator on it raises an InputError.
    """
    taken, count = set(stretch.lanes), 0
    for calibrator in (node for root in files.roots for node in root.iter("calibrator") if node.get("lane") in taken):
        if any("vehsPerHour" in flow.attrib for flow in calibrator):
            raise InputError(
                f"The calibrator '{calibrator.get('id')}' inserts vehicles on the median lane, which cars would lose. "
                "Give it the edge instead of the lane, or leave out `convert=True`."
            )
    for vehicle in files.vehicles():
        if any(stop.get("lane") in taken for stop in vehicle.iter("stop")):
            raise InputError(
                f"'{vehicle.get('id')}' stops on the median lane, which cars would lose. Move the stop, or leave out "
                "`convert=True`."
            )
        for key in files.named_lanes(vehicle, taken):
            vehicle.set(key, SUMOS_CHOICE[key])
            count += 1
    return [f"{count:,} departure or arrival lanes named the median lane. SUMO now chooses those."] if count else []


def _other_carpool_lanes(net: NetworkXml, stretch: RetrofitEdges) -> Iterator[str]:
    def is_for_carpools(lane: ET.Element) -> bool:
        return permitted(lane.get("allow"), lane.get("disallow")) & {CARPOOL, ORDINARY} == {CARPOOL}

    roads = {name: lane for name, lane in net.lanes.items() if not name.startswith(":")}
    if others := sorted({name for name, lane in roads.items() if is_for_carpools(lane)} - set(stretch.lanes)):
        yield (
            f"The network already has lanes for '{CARPOOL}' that cars may not use, and carpools now may: "
            f"{some(others)}."
        )


def _check(made: Scenario, stretch: RetrofitEdges) -> None:
    with temporary_folder() as folder:
        try:
            check_loads(read_config(pack(made).unpack(folder)))
        except SumoError as error:
            raise SumoError(f"SUMO does not load the retrofitted copy, so nothing was written. {error}") from None
    for lane, action in _unusable_lanes(made, stretch):
        raise InputError(
            f"{made.name}: carpools could not {action} the new lane at {lane}, so nothing was written. Check the "
            "lanes' permissions, connections and change lists there, or choose other edges."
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
