"""The current state of the road in SUMO: lane permissions, lines between lanes, and speed limits."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from enum import Enum
from typing import Any

from sumo_bridge.common.files import Attributes
from sumo_bridge.common.settings import CorridorSettings
from sumo_bridge.readers.sumo_files.demand import Closure
from sumo_bridge.readers.sumo_files.network import (
    ALL_CLASSES,
    ROAD_CLASSES,
    Network,
    change_attributes,
    class_list,
    edge_of,
    speed_sign,
)
from sumo_bridge.road.corridor.detect.groups import find_groups
from sumo_bridge.road.corridor.detect.layout import redetect, with_limits
from sumo_bridge.road.corridor.model import Layout
from sumo_bridge.road.policy.opening import DOWN, UP
from sumo_bridge.simulation.live_sumo.connection import SumoConnection

SAME_SPEED = 1e-6  # m/s


class LaneAttribute(Enum):
    """What can change about a lane. Each value is a getter, and the side that it takes."""

    PERMISSIONS = "lane_getAllowed", None
    LINE_UP = "lane_getChangePermissions", UP
    LINE_DOWN = "lane_getChangePermissions", DOWN
    SPEED = "lane_getMaxSpeed", None

    def read(self, connection: SumoConnection, lanes: list[str]) -> dict[str, Any]:
        getter, side = self.value
        return dict(zip(lanes, connection.each(getter, lanes, side), strict=True))


LINES = (LaneAttribute.LINE_UP, LaneAttribute.LINE_DOWN)
WAYS = (LaneAttribute.PERMISSIONS, *LINES)


class LiveRoad:
    """`network` and `layout` are replaced whenever the road changes."""

    def __init__(
        self,
        connection: SumoConnection,
        network: Network,
        layout: Layout,
        settings: CorridorSettings,
        advised: list[Closure],
        attached: bool,
    ) -> None:
        self._connection = connection
        self.settings = settings
        self.first_layout = layout
        self.attached = attached
        self.built = network
        self._network = network
        self._layout = layout
        self._outdated = set[LaneAttribute]()
        self._lanes = list(_corridor_lanes(network, layout))
        beside = {edge for corridor in layout.corridors for edge in corridor.spans if edge not in corridor.mainline}
        # Outside the mainline, an advised closure counts as a real one, so that no vehicle is steered onto that edge.
        self._advised = [closure for closure in advised if closure.edge in beside]
        self._last_read: dict[LaneAttribute, dict[str, Any]] = {}
        self._changes: dict[LaneAttribute, dict[str, Attributes]] = {}
        self._follow(LaneAttribute)  # A saved state or a script may have changed the road already.
        # Without a script, only rerouters close lanes, and the lines between lanes never change.
        with_rerouters = (LaneAttribute.PERMISSIONS,) if connection.api.rerouter.getIDCount() else ()
        self.changeable = WAYS if attached else with_rerouters

    @property
    def network(self) -> Network:
        self._refresh()
        return self._network

    @property
    def layout(self) -> Layout:
        self._refresh()
        return self._layout

    @property
    def changes(self) -> dict[str, Attributes]:
        """For each lane, the attributes that differ from the network file."""
        merged: dict[str, Attributes] = defaultdict(dict)
        for by_lane in self._changes.values():
            for lane, attributes in by_lane.items():
                merged[lane] |= attributes
        return dict(merged)

    def follow_ways(self, changed_by_us: bool = False) -> bool:
        """Read the permissions and lines again. Returns whether a lane or a line has closed or opened."""
        followed = WAYS if changed_by_us else self.changeable
        return self._follow(followed)

    def follow_speeds(self) -> None:
        self._follow([LaneAttribute.SPEED])

    def _follow(self, attributes: Iterable[LaneAttribute]) -> bool:
        changed = [attribute for attribute in attributes if self._has_changed(attribute)]
        self._outdated.update(changed)
        return bool(changed)

    def _refresh(self) -> None:
        if self._outdated:
            self._network = self.built.changed(self.changes)
            if self._outdated == {LaneAttribute.SPEED}:
                self._layout = with_limits(self._layout, self._network)
            else:
                self._layout = redetect(self._layout, self._network, self.settings)
            self._outdated.clear()

    def _has_changed(self, attribute: LaneAttribute) -> bool:
        values = attribute.read(self._connection, self._lanes)
        if attribute is LaneAttribute.PERMISSIONS and self._advised:
            values |= dict.fromkeys(self._advised_against(), ())
        if values == self._last_read.get(attribute):
            return False
        before = self._changes.get(attribute, {})
        self._last_read[attribute] = values
        self._changes[attribute] = _differences(self.built, attribute, values)
        return self._changes[attribute] != before

    def _advised_against(self) -> list[str]:
        """The lanes that an advised closure covers now."""
        now = self._connection.time
        closed = {closure.edge for closure in self._advised if closure.begin <= now < closure.end}
        return [lane for lane in self._lanes if edge_of(lane) in closed]


def with_script_changes(connection: SumoConnection, network: Network, settings: CorridorSettings) -> Network:
    """The network in which to detect managed lanes, with the permissions and barriers that a script has set.

    A lane that is closed to all traffic keeps its original permissions, because it may open again.
    """
    lanes = [raw["id"] for edge in network.edges.values() for raw in edge.raw_lanes]
    allowed = connection.rows(lanes, "lane_getAllowed")
    in_use = {lane: classes for lane, classes in allowed if not ROAD_CLASSES.isdisjoint(classes)}
    network = network.changed(_differences(network, LaneAttribute.PERMISSIONS, in_use))
    groups = find_groups(network, settings)[0]
    beside = [lane.id for edge in groups.managed for lane in network.edges[edge].lanes]
    for line in LINES:
        network = network.changed(_differences(network, line, line.read(connection, beside)))
    return network


def _corridor_lanes(network: Network, layout: Layout) -> Iterator[str]:
    """All lanes of the corridors' edges, open or closed, and the internal lanes of their junctions."""
    for corridor in layout.corridors:
        for name in corridor.spans:
            edge = network.edges[name]
            yield from (lane.id for lane in edge.lanes)
            for links in edge.outgoing.values():
                yield from (lane.id for link in links for lane in network.internal_lanes(link))


def _differences(network: Network, attribute: LaneAttribute, values: dict[str, Any]) -> dict[str, Attributes]:
    """The attributes that give the network's lanes these values, by lane."""
    up, down = change_attributes(network.lefthand)
    by_lane = {}
    for name, value in values.items():
        lane = network.lane(name)
        if attribute is LaneAttribute.SPEED:
            if abs(value - lane.speed) > SAME_SPEED:
                by_lane[name] = speed_sign(value)
            continue
        if attribute is LaneAttribute.PERMISSIONS:
            key, built = "allow", lane.allowed
        elif attribute is LaneAttribute.LINE_UP:
            key, built = up, lane.up
        else:
            key, built = down, lane.down
        if ALL_CLASSES.intersection(value) != ALL_CLASSES & built:
            by_lane[name] = {key: class_list(value)}
    return by_lane
