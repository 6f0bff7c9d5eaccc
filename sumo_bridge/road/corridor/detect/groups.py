"""Which lanes are managed, and which are general-purpose."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from sumo_bridge.common.errors import InputError, suggest
from sumo_bridge.common.files import Attributes
from sumo_bridge.common.settings import CorridorSettings
from sumo_bridge.readers.sumo_files.network import (
    ALL_CLASSES,
    CARPOOL,
    ORDINARY,
    ROAD_CLASSES,
    Connection,
    Edge,
    Lane,
    Network,
    permitted,
)
from sumo_bridge.road.corridor.model import GP, MANAGED, Corridor, Group, allowed_on_any

LaneIndices = dict[str, list[int]]  # By edge.


class Crossing(NamedTuple):
    """The vehicle classes that may enter, and that may leave, the managed lanes."""

    enter: frozenset[str] = frozenset()
    leave: frozenset[str] = frozenset()


class LaneGroups:
    """Sorts a network's lanes into groups. Sidewalks, cycle lanes and shoulders belong to neither."""

    def __init__(self, network: Network, managed: LaneIndices, general: LaneIndices, by_name: bool = False) -> None:
        """The GP lanes of an edge that is not in `general` are found on first use."""
        self.network = network
        self.managed = managed
        self._general = general
        self._by_name = by_name

    def indices(self, edge: str, group: Group) -> list[int]:
        if group is MANAGED:
            return self.managed.get(edge, [])
        if edge not in self._general:
            self._general[edge] = self._general_lanes(edge)
        return self._general[edge]

    def only(self, edges: Iterable[str]) -> "LaneGroups":
        """With the managed lanes of these edges alone."""
        return LaneGroups(self.network, {edge: self.managed[edge] for edge in edges}, {}, self._by_name)

    def lanes(self, edge: str, group: Group) -> list[Lane]:
        return [self.network.edges[edge].lanes[index] for index in self.indices(edge, group)]

    def managed_lanes_on(self, edges: Iterable[str]) -> list[Lane]:
        return [lane for edge in edges for lane in self.lanes(edge, MANAGED)]

    def group_of(self, edge: str, index: int) -> Group | None:
        return next((group for group in Group if index in self.indices(edge, group)), None)

    def is_mixed(self, edge: str) -> bool:
        """Whether the edge has lanes of both groups."""
        return edge in self.managed and bool(self.indices(edge, GP))

    def is_separate(self, edge: str) -> bool:
        """Whether the edge has managed lanes only."""
        return edge in self.managed and not self.indices(edge, GP)

    def allowed(self, edge: str, group: Group) -> frozenset[str]:
        return allowed_on_any(self.lanes(edge, group))

    def links(
        self, edge: str, following: str, source: Group | None = None, target: Group | None = None
    ) -> list[Connection]:
        """The connections from group `source` to group `target`. None means either group."""
        pairs = []
        for link in self.network.edges[edge].outgoing.get(following, []):
            leaves = self.group_of(edge, link.from_lane)
            reaches = self.group_of(following, link.to_lane)
            if leaves is not None and reaches is not None and source in (None, leaves) and target in (None, reaches):
                pairs.append(link)
        return pairs

    def links_ahead(self, edge: str, following: str, group: Group | None = None) -> list[Connection]:
        """The connections that do not turn around. With a `group`, only those that stay in it."""
        return [link for link in self.links(edge, following, group, group) if not link.turns_around]

    def neighbours(self, edge: str, forward: bool) -> Iterator[str]:
        """The edges that traffic drives on to, or comes from, without turning around."""
        road = self.network.edges[edge]
        others = road.outgoing if forward else road.incoming
        for other in others:
            links = self.links_ahead(edge, other) if forward else self.links_ahead(other, edge)
            if links:
                yield other

    def crossing(self, edge: str) -> Crossing:
        enter = frozenset[str]()
        leave = frozenset[str]()
        for managed in self.lanes(edge, MANAGED):
            for general in self.lanes(edge, GP):
                if abs(managed.index - general.index) == 1:
                    on_both = managed.allowed & general.allowed
                    enter |= on_both & general.may_change_to(managed)
                    leave |= on_both & managed.may_change_to(general)
        return Crossing(enter, leave)

    def _general_lanes(self, edge: str) -> list[int]:
        managed = self.managed.get(edge, [])
        others = [lane for lane in self.network.edges[edge].lanes if lane.index not in managed]
        for_cars = [lane.index for lane in others if ORDINARY in lane.allowed]
        if managed and self._by_name and not for_cars:  # The general traffic is of another class.
            return [lane.index for lane in others if lane.allowed & ROAD_CLASSES]
        return for_cars


def find_groups(network: Network, settings: CorridorSettings) -> tuple[LaneGroups, list[str]]:
    """The lane groups, with every restricted lane as a managed one. An edge that has several blocks gets a note."""
    for name in settings.eligible_classes:
        check_class(name, "`eligible_classes`")
    if settings.managed_lanes:
        return LaneGroups(network, named_lanes(network, settings.managed_lanes), {}, by_name=True), []
    managed = {}
    notes = []
    for edge in network.edges.values():
        blocks = _restricted_blocks(edge, frozenset(settings.eligible_classes) or ROAD_CLASSES)
        if blocks:  # Prefer a block that allows carpools, then the one nearest the median.
            managed[edge.id] = max(blocks, key=lambda block: (CARPOOL in edge.lanes[block[0]].allowed, block))
        if len(blocks) > 1:
            notes.append(
                f"Edge '{edge.id}' has restricted lanes on both sides; lane {managed[edge.id][0]} is taken as "
                "the managed one. Choose the other with `eligible_classes` or `managed_lanes`."
            )
    return LaneGroups(network, managed, {}), notes


def groups_since(corridor: Corridor, network: Network) -> LaneGroups:
    """The lane groups after a change to the network.

    A lane keeps its group, even if it is closed. A lane that had no group gets one when it opens.
    """
    managed: LaneIndices = {}
    general: LaneIndices = {edge: [] for edge in corridor.spans}
    for edge in corridor.spans:
        for lane in network.edges[edge].lanes:
            place = corridor.lanes.get(lane.id)
            is_general = place.group is GP if place else ORDINARY in lane.allowed
            if is_general:
                general[edge].append(lane.index)
            elif place or (lane.allowed & corridor.eligible_classes and lane.id not in corridor.other_lanes):
                managed.setdefault(edge, []).append(lane.index)
    for edge, indices in managed.items():  # A bus lane at the far kerb is not part of the managed lane.
        known = {index for index in indices if network.edges[edge].lanes[index].id in corridor.lanes}
        blocks = runs_in(indices)
        managed[edge] = [index for block in blocks if known.intersection(block) for index in block] or blocks[-1]
    return LaneGroups(network, managed, general)


def check_class(name: str, setting: str) -> None:
    if name not in ALL_CLASSES:
        raise InputError(f"{setting}: SUMO has no vehicle class '{name}'. {suggest(name, ALL_CLASSES)}")


def lanes_through(links: list[Connection]) -> int:
    """The lanes that these connections between two edges carry: the fewer of those that they leave and reach."""
    return min(len({link.from_lane for link in links}), len({link.to_lane for link in links}))


def _restricted_blocks(edge: Edge, wanted: frozenset[str]) -> list[list[int]]:
    """Blocks of adjacent lanes that are closed to passenger cars and open to a class in `wanted`."""
    allowed = map(allowed_by, edge.raw_lanes)
    return runs_in(index for index, classes in enumerate(allowed) if ORDINARY not in classes and classes & wanted)


def allowed_by(raw_lane: Attributes) -> frozenset[str]:
    """The classes that a lane's attributes allow. A search of a whole city so builds no `Lane`."""
    return permitted(raw_lane.get("allow"), raw_lane.get("disallow"))


def runs_in(indices: Iterable[int]) -> list[list[int]]:
    """[[0], [2, 3]] for [0, 2, 3]."""
    runs: list[list[int]] = []
    for index in indices:
        if runs and runs[-1][-1] == index - 1:
            runs[-1].append(index)
        else:
            runs.append([index])
    return runs


def named_lanes(network: Network, names: list[str]) -> LaneIndices:
    """The lanes that the setting `managed_lanes` names. An edge id stands for all the edge's road lanes."""
    managed: dict[str, set[int]] = {}
    edges = network.edges
    for name in names:
        edge, _, index = name.rpartition("_")
        if edge in edges and index.isdigit() and int(index) < len(edges[edge].lanes):
            managed.setdefault(edge, set()).add(int(index))
        elif name in edges:
            for_traffic = [lane for lane in edges[name].lanes if lane.allowed & ROAD_CLASSES]
            managed[name] = {lane.index for lane in for_traffic or edges[name].lanes}
        else:
            lanes = [raw["id"] for known in edges.values() for raw in known.raw_lanes]
            raise InputError(f"`managed_lanes`: {network.path} has no lane '{name}'. {suggest(name, lanes)}")
    return {edge: sorted(managed[edge]) for edge in edges if managed.get(edge)}
