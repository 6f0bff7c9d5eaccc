"""Changing which vehicle classes may use some lanes, and what the demand needs so that it still loads."""

import xml.etree.ElementTree as ET
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import cache
from itertools import pairwise

from sumo_bridge.common.errors import InputError
from sumo_bridge.common.files import Attributes
from sumo_bridge.readers.sumo_files.demand import sets_flow
from sumo_bridge.readers.sumo_files.demand_xml import DemandFiles
from sumo_bridge.readers.sumo_files.network import Network, class_list, edge_of, is_internal
from sumo_bridge.readers.sumo_files.routing import fastest_path, is_connected

LaneChanges = dict[str, Attributes]  # The new attributes, by lane.
SUMOS_CHOICE = {"departLane": "best", "arrivalLane": "current"}
FREED = "{:,} departure or arrival lanes named a lane that is now closed to the vehicle. SUMO chooses those."
REROUTED = "{:,} vehicles or flows had a route that is now closed to them. SUMO routes those as they depart."


def allow_only(network: Network, allowed: Mapping[str, frozenset[str]]) -> LaneChanges:
    """Give lanes these permissions. A junction's internal lane follows, since a restriction would leak there."""
    changes = {name: {"allow": class_list(classes)} for name, classes in allowed.items()}
    for start, end, link in network.links_at(allowed):
        start_before = network.lane(start).allowed
        end_before = network.lane(end).allowed
        at_both_ends = allowed.get(start, start_before) & allowed.get(end, end_before)
        newly_allowed = at_both_ends - (start_before & end_before)
        for lane in network.internal_lanes(link):
            changes[lane.id] = {"allow": class_list((lane.allowed & at_both_ends) | newly_allowed)}
    return changes


class LostAccess:
    """Finds the parts of a demand that name lanes or roads which have been closed to the vehicles' class."""

    def __init__(self, before: Network, changes: LaneChanges) -> None:
        self._before = before
        after = before.changed(changes)
        self._after = after
        lanes = {name for name in changes if not is_internal(name)}
        turns = {(edge_of(start), edge_of(end)) for start, end, _ in before.links_at(lanes)}
        # By vehicle class, the lanes that it has lost. If there are any, also the turns from edge to edge.
        self._lanes: dict[str, set[str]] = defaultdict(set)
        self._turns: dict[str, set[tuple[str, str]]] = {}
        for name in lanes:
            for vehicle_class in before.lane(name).allowed - after.lane(name).allowed:
                self._lanes[vehicle_class].add(name)
        for vehicle_class in self._lanes:
            were_open = (turn for turn in turns if is_connected(before, *turn, vehicle_class))
            self._turns[vehicle_class] = {turn for turn in were_open if not is_connected(after, *turn, vehicle_class)}
        self._has_path = cache(lambda first, last, vehicle_class: bool(fastest_path(after, first, last, vehicle_class)))

    def stranded(self, files: DemandFiles) -> Iterator[ET.Element]:
        """The vehicles and flows that can no longer make their trip."""
        for vehicle in files.vehicles():
            routes = self._routes(files, vehicle)
            if any(self._is_lost(route[0], route[-1], vehicle_class) for vehicle_class, route in routes):
                yield vehicle

    def _is_lost(self, origin: str, destination: str, vehicle_class: str) -> bool:
        """A trip names only some of its edges, so a turn that it needs may be lost between them."""
        if self._is_closed(origin, vehicle_class) or self._is_closed(destination, vehicle_class):
            return True
        if not self._turns[vehicle_class] or self._has_path(origin, destination, vehicle_class):
            return False
        return bool(fastest_path(self._before, origin, destination, vehicle_class))

    def adapt(self, files: DemandFiles) -> list[str]:
        """Let SUMO choose other lanes and routes where it must. Returns notes, or refuses what cannot be adapted."""
        for vehicle in self.stranded(files):
            raise InputError(
                f"'{vehicle.get('id')}' cannot make its trip without the managed lane, which is closed to it. Give it "
                "an eligible type, or another origin and destination."
            )
        self._refuse_calibrators(files)
        freed = 0
        rerouted = 0
        for vehicle in files.vehicles():
            closed = self._lanes_closed_to(files, vehicle)
            for stop in vehicle.iter("stop"):
                if stop.get("lane") in closed:
                    raise InputError(
                        f"'{vehicle.get('id')}' stops on {stop.get('lane')}, which is now closed to it. Move the stop, "
                        "or choose another lane as the managed one."
                    )
            for key in files.named_lanes(vehicle, closed):
                vehicle.set(key, SUMOS_CHOICE[key])
                freed += 1
            if any(self._is_cut(route, vehicle_class) for vehicle_class, route in self._routes(files, vehicle)):
                vehicle.set("reroute", "true")
                rerouted += 1
        return [text.format(count) for text, count in ((FREED, freed), (REROUTED, rerouted)) if count]

    def _lanes_closed_to(self, files: DemandFiles, vehicle: ET.Element) -> set[str]:
        return {lane for vehicle_class in files.classes_of(vehicle) for lane in self._lanes[vehicle_class]}

    def _routes(self, files: DemandFiles, vehicle: ET.Element) -> Iterator[tuple[str, list[str]]]:
        for vehicle_class in files.classes_of(vehicle) & self._turns.keys():
            for route in files.routes_of(vehicle):
                if self._after.edges.keys() >= set(route):
                    yield vehicle_class, route

    def _is_closed(self, edge: str, vehicle_class: str) -> bool:
        lanes = self._after.edges[edge].lanes
        has_lost_lane = any(lane.id in self._lanes[vehicle_class] for lane in lanes)
        return has_lost_lane and not any(vehicle_class in lane.allowed for lane in lanes)

    def _is_cut(self, route: list[str], vehicle_class: str) -> bool:
        return not self._turns[vehicle_class].isdisjoint(pairwise(route))

    def _refuse_calibrators(self, files: DemandFiles) -> None:
        for calibrator in files.roots.iter("calibrator"):
            lane = calibrator.get("lane")
            inserting = [flow for flow in calibrator if sets_flow(flow.attrib)]
            if any(lane in self._lanes_closed_to(files, flow) for flow in inserting):
                raise InputError(
                    f"The calibrator '{calibrator.get('id')}' inserts vehicles on {lane}, which is "
                    "now closed to them. Give it the edge instead of the lane."
                )
