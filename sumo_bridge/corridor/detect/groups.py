"""Which lanes are managed, which are general-purpose, and which edge continues which."""

import math
from collections.abc import Callable, Iterator

from sumo_bridge.corridor.model import GP, MANAGED
from sumo_bridge.errors import InputError, suggest
from sumo_bridge.settings import CorridorSettings
from sumo_bridge.sumo_files.network import ALL_CLASSES, ROAD_CLASSES, Connection, Edge, Lane, Network, permitted


class Groups:
    """Sorts a network's lanes into groups. Sidewalks, cycle lanes and shoulders belong to neither."""

    def __init__(self, network: Network, settings: CorridorSettings) -> None:
        self.network = network
        self.notes: list[str] = []
        for name in settings.eligible_classes:
            if name not in ALL_CLASSES:
                raise InputError(f"eligible_classes: SUMO has no vehicle class '{name}'. {suggest(name, ALL_CLASSES)}")
        if settings.managed_lanes:
            self.managed = self._named(settings.managed_lanes)
        else:
            self.managed = self._restricted(frozenset(settings.eligible_classes) or ROAD_CLASSES)
        self._general: dict[str, list[int]] = {}

    def indices(self, edge: str, group: int) -> list[int]:
        managed = self.managed.get(edge, [])
        if group == MANAGED:
            return managed
        if edge not in self._general:
            others = [lane for lane in self.network.edges[edge].lanes if lane.index not in managed]
            general = [lane.index for lane in others if "passenger" in lane.allowed]
            if managed and not general:  # General traffic of another class, beside named managed lanes.
                general = [lane.index for lane in others if lane.allowed & ROAD_CLASSES and self._by_name]
            self._general[edge] = general
        return self._general[edge]

    def lanes(self, edge: str, group: int) -> list[Lane]:
        return [self.network.edges[edge].lanes[index] for index in self.indices(edge, group)]

    def group_of(self, edge: str, index: int) -> int | None:
        return next((group for group in (MANAGED, GP) if index in self.indices(edge, group)), None)

    def is_mixed(self, edge: str) -> bool:
        return edge in self.managed and bool(self.indices(edge, GP))

    def is_separate(self, edge: str) -> bool:
        return edge in self.managed and not self.indices(edge, GP)

    def allowed(self, edge: str, group: int) -> frozenset[str]:
        return frozenset().union(*(lane.allowed for lane in self.lanes(edge, group)))

    def links(self, edge: str, following: str, source: int | None, target: int | None) -> list[Connection]:
        """The connections from one group to another; None stands for either."""
        found = []
        for link in self.network.edges[edge].outgoing.get(following, []):
            ends = self.group_of(edge, link.from_lane), self.group_of(following, link.to_lane)
            if None not in ends and source in (None, ends[0]) and target in (None, ends[1]):
                found.append(link)
        return found

    def crossing(self, edge: str) -> tuple[frozenset[str], frozenset[str]]:
        """The classes that may change into, and out of, the managed lanes of an edge."""
        enter = leave = frozenset[str]()
        general = self.lanes(edge, GP)
        for managed in self.lanes(edge, MANAGED):
            for lane in general:
                if abs(managed.index - lane.index) == 1:
                    above, both = managed.index > lane.index, managed.allowed & lane.allowed
                    enter |= both & (lane.up if above else lane.down)
                    leave |= both & (managed.down if above else managed.up)
        return enter, leave

    def road_through(self, seed: str, group: int) -> list[str]:
        """The road that `seed` belongs to: edges that are each other's main continuation, in driving order."""
        road, seen = [seed], {seed}
        for forward in (True, False):
            while (other := self._main(road[-1], group, forward)) and other not in seen:
                if self._main(other, group, not forward) != road[-1]:
                    break
                road.append(other)
                seen.add(other)
            road.reverse()
        return road

    def _main(self, edge_id: str, group: int, forward: bool) -> str | None:
        """The neighbour that carries on the managed lane, then the most lanes, then the direction."""
        edges = self.network.edges
        belongs: Callable[[str], bool] = self.is_separate if group == MANAGED else lambda _: True

        def candidates() -> Iterator[tuple[tuple[bool, int, float], str]]:
            for other in edges[edge_id].outgoing if forward else edges[edge_id].incoming:
                first, second = (edge_id, other) if forward else (other, edge_id)
                links = [link for link in self.links(first, second, group, group) if link.direction not in "tT"]
                carries = bool(self.links(first, second, MANAGED, MANAGED))
                if links and belongs(other) and (carries or links[0].direction not in "lr"):
                    width = min(len({link.from_lane for link in links}), len({link.to_lane for link in links}))
                    yield (carries, width, -_turn(edges[first], edges[second])), other

        return max(candidates(), default=(None, None))[1]

    def _named(self, names: list[str]) -> dict[str, list[int]]:
        self._by_name = True
        managed: dict[str, set[int]] = {}
        edges = self.network.edges
        for name in names:
            edge, _, index = name.rpartition("_")
            if edge in edges and index.isdigit() and int(index) < len(edges[edge].lanes):
                managed.setdefault(edge, set()).add(int(index))
            elif name in edges:
                managed[name] = {lane.index for lane in edges[name].lanes if lane.allowed & ROAD_CLASSES}
            else:
                lanes = [raw["id"] for known in edges.values() for raw in known.raw_lanes]
                raise InputError(f"managed_lanes: {self.network.path} has no lane '{name}'. {suggest(name, lanes)}")
        return {edge: sorted(managed[edge]) for edge in edges if managed.get(edge)}

    def _restricted(self, wanted: frozenset[str]) -> dict[str, list[int]]:
        """Lanes closed to ordinary cars but open to some other road vehicle. One block of them per edge."""
        self._by_name = False
        managed = {}
        for edge in self.network.edges.values():
            blocks: list[list[int]] = []
            for index, raw in enumerate(edge.raw_lanes):
                allowed = permitted(raw.get("allow"), raw.get("disallow"))
                if "passenger" not in allowed and allowed & wanted:
                    if blocks and blocks[-1][-1] == index - 1:
                        blocks[-1].append(index)
                    else:
                        blocks.append([index])
            if blocks:
                managed[edge.id] = max(blocks, key=lambda block: ("hov" in edge.lanes[block[0]].allowed, block))
            if len(blocks) > 1:
                self.notes.append(
                    f"Edge '{edge.id}' has restricted lanes on both sides; lane {managed[edge.id][0]} is taken as "
                    "the managed one. Choose the other with --eligible-class or --managed-lane."
                )
        return managed


def _turn(first: Edge, second: Edge) -> float:
    """The angle between the end of one edge and the start of the next."""
    before, after = (
        math.atan2(b[1] - a[1], b[0] - a[0]) for a, b in (first.shape[-2:], second.shape[:2])
    )  # fmt: skip
    return abs(math.remainder(after - before, math.tau))
