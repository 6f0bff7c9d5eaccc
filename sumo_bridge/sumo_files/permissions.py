"""Changing which vehicle classes may use some lanes, and what the demand needs so that it still loads."""

import xml.etree.ElementTree as ET
from collections.abc import Iterator, Mapping
from functools import cache
from itertools import pairwise

from sumo_bridge.errors import InputError
from sumo_bridge.files import Attributes
from sumo_bridge.sumo_files.demand_xml import DemandFiles
from sumo_bridge.sumo_files.network import ALL_CLASSES, Network, class_list
from sumo_bridge.sumo_files.routing import fastest_path, is_connected

LaneChanges = dict[str, Attributes]  # The new attributes, by lane.
SUMOS_CHOICE = {"departLane": "best", "arrivalLane": "current"}
FREED = "{:,} departure or arrival lanes named a lane that is now closed to the vehicle. SUMO chooses those."
REROUTED = "{:,} vehicles or flows had a route that is now closed to them. SUMO routes those as they depart."


def allow_only(network: Network, allowed: Mapping[str, frozenset[str]]) -> LaneChanges:
    """Give lanes these permissions. A junction's internal lane follows, since a restriction would leak there."""
    changes = {name: {"allow": class_list(classes)} for name, classes in allowed.items()}
    for start, end, link in network.links_at(allowed):
        before, after = (
            [permissions.get(name, network.lane(name).allowed) for name in (start, end)]
            for permissions in ({}, allowed)
        )
        at_both_ends = after[0] & after[1]
        new = (after[0] & after[1]) - (before[0] & before[1])
        for lane in network.internal_lanes(link):
            changes[lane.id] = {"allow": class_list((lane.allowed & at_both_ends) | new)}
    return changes


class LostAccess:
    """Finds the parts of a demand that name lanes or roads which have been closed to the vehicles' class."""

    def __init__(self, before: Network, changes: LaneChanges) -> None:
        self._before = before
        self._after = before.changed(changes)
        lanes = {name for name in changes if not name.startswith(":")}
        turns = {(start.rpartition("_")[0], end.rpartition("_")[0]) for start, end, _ in before.links_at(lanes)}
        self._lanes = {
            vehicle_class: {
                name for name in lanes if vehicle_class in before.lane(name).allowed - self._after.lane(name).allowed
            }
            for vehicle_class in ALL_CLASSES
        }
        self._turns = {
            vehicle_class: {
                turn
                for turn in turns
                if is_connected(before, *turn, vehicle_class) > is_connected(self._after, *turn, vehicle_class)
            }
            for vehicle_class in ALL_CLASSES
            if self._lanes[vehicle_class]
        }
        self._has_path = cache(
            lambda first, last, vehicle_class: bool(fastest_path(self._after, first, last, vehicle_class))
        )

    def stranded(self, files: DemandFiles) -> Iterator[ET.Element]:
        """The vehicles and flows that can no longer make their trip."""
        for vehicle in files.vehicles():
            for vehicle_class, route in self._routes(files, vehicle):
                is_closed = any(self._is_closed(edge, vehicle_class) for edge in (route[0], route[-1]))
                if is_closed or self._has_lost_its_way(route, vehicle_class):
                    yield vehicle
                    break

    def _has_lost_its_way(self, route: list[str], vehicle_class: str) -> bool:
        """A trip names only some of its edges, so a turn that it needs may be lost between them."""
        if not self._turns[vehicle_class] or self._has_path(route[0], route[-1], vehicle_class):
            return False
        return bool(fastest_path(self._before, route[0], route[-1], vehicle_class))

    def adapt(self, files: DemandFiles) -> list[str]:
        """Let SUMO choose other lanes and routes where it must. Returns notes, or refuses what cannot be adapted."""
        for vehicle in self.stranded(files):
            raise InputError(
                f"'{vehicle.get('id')}' cannot make its trip without the managed lane, which is closed to it. Give it "
                "an eligible type, or another origin and destination."
            )
        self._refuse_calibrators(files)
        freed = rerouted = 0
        for vehicle in files.vehicles():
            closed = set[str]().union(
                *(self._lanes.get(vehicle_class, ()) for vehicle_class in files.classes_of(vehicle))
            )
            for stop in (stop for stop in vehicle.iter("stop") if stop.get("lane") in closed):
                raise InputError(
                    f"'{vehicle.get('id')}' stops on {stop.get('lane')}, which is now closed to it. Move the stop, or "
                    "choose another lane as the managed one."
                )
            for key in files.named_lanes(vehicle, closed) if closed else ():
                vehicle.set(key, SUMOS_CHOICE[key])
                freed += 1
            if any(self._is_cut(route, vehicle_class) for vehicle_class, route in self._routes(files, vehicle)):
                vehicle.set("reroute", "true")
                rerouted += 1
        return [text.format(count) for text, count in ((FREED, freed), (REROUTED, rerouted)) if count]

    def _routes(self, files: DemandFiles, vehicle: ET.Element) -> Iterator[tuple[str, list[str]]]:
        for vehicle_class in files.classes_of(vehicle) & self._turns.keys():
            known = (route for route in files.routes_of(vehicle) if self._after.edges.keys() >= set(route))
            yield from ((vehicle_class, route) for route in known)

    def _is_closed(self, edge: str, vehicle_class: str) -> bool:
        lanes = self._after.edges[edge].lanes
        return any(lane.id in self._lanes[vehicle_class] for lane in lanes) and all(
            vehicle_class not in lane.allowed for lane in lanes
        )

    def _is_cut(self, route: list[str], vehicle_class: str) -> bool:
        return not self._turns[vehicle_class].isdisjoint(pairwise(route))

    def _refuse_calibrators(self, files: DemandFiles) -> None:
        for calibrator in (node for root in files.roots for node in root.iter("calibrator")):
            inserted = (
                vehicle_class
                for flow in calibrator
                if "vehsPerHour" in flow.attrib
                for vehicle_class in files.classes_of(flow)
            )
            if any(calibrator.get("lane") in self._lanes.get(vehicle_class, ()) for vehicle_class in inserted):
                raise InputError(
                    f"The calibrator '{calibrator.get('id')}' inserts vehicles on {calibrator.get('lane')}, which is "
                    "now closed to them. Give it the edge instead of the lane."
                )
