"""The permissions that make the lanes named in `managed_lanes` behave as managed lanes.

A lane that is open to cars is restricted to the eligible vehicles. SUMO restricts lanes only by class, so an eligible
type of car gets a class of its own. A shoulder, or any other closed lane, is prepared so that a policy can open it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise

from sumo_bridge.common.errors import InputError, some
from sumo_bridge.common.settings import CorridorSettings
from sumo_bridge.readers.sumo_files.class_rules import LINES
from sumo_bridge.readers.sumo_files.demand import DeclaredDemand, Feature
from sumo_bridge.readers.sumo_files.network import (
    CAR_CLASSES,
    CARPOOLS,
    ORDINARY,
    SHOULDER_CLASS,
    STEERABLE_CLASSES,
    Connection,
    Lane,
    Network,
    change_attributes,
    class_list,
    edge_of,
    permitted,
)
from sumo_bridge.readers.sumo_files.network_xml import LaneLink
from sumo_bridge.readers.sumo_files.permissions import LaneChanges, allow_only
from sumo_bridge.road.corridor.detect.groups import LaneGroups, allowed_by, find_groups
from sumo_bridge.road.corridor.detect.tracks import find_tracks
from sumo_bridge.road.corridor.model import GP, MANAGED, Track

ON_DUTY = frozenset({"emergency", "authority"})  # These keep the right that they have.
APPROACH = 200.0  # m. Enough to include the edges before and after a shoulder, across their junctions.
RESTRICTED = "The named lanes {} were open to cars. They are restricted to {}."
RETYPED = "To restrict the lane by type, these types have the class '{}' in SUMO: {}."
NOT_CONNECTED = (
    "The closed lane has no connection between the edges {} and {}, where a ramp joins or leaves. When it is open, "
    "drivers must change lanes there. If it should lead straight on, add that connection to the network."
)
IN_THE_MIDDLE = (
    "These named lanes lie between GP lanes, and other cars cannot cross them: {}. That can trap the cars of a "
    "ramp. Check the lanes' numbers too: SUMO counts from the kerb, so a ramp's lane shifts them."
)
STAYS_CLOSED = "These named lanes are closed, and no policy opens them, since their road has another managed lane: {}."


@dataclass
class Restriction:
    lanes: LaneChanges = field(default_factory=dict)
    types: dict[str, str] = field(default_factory=dict)  # The new class, by type.
    car_like: list[str] = field(default_factory=list)  # The classes that cars take, and that so need the cars' rules.
    missing_links: dict[LaneLink, LaneLink] = field(default_factory=dict)  # Of shoulders, each with the link beside it.
    replaced_links: set[LaneLink] = field(default_factory=set)  # Those that led around a closed lane.
    notes: list[str] = field(default_factory=list)


def find_restriction(
    network: Network, demand: DeclaredDemand, settings: CorridorSettings, attached: bool = False
) -> Restriction:
    """A closed lane with named eligibility stays closed if a script is `attached` or a rerouter could open it."""
    restriction = Restriction()
    if not settings.managed_lanes:
        return restriction
    groups, _ = find_groups(network, settings)
    is_named = bool(settings.eligible_classes or settings.eligible_types)
    for_cars = [lane for lane in groups.managed_lanes_on(groups.managed) if ORDINARY in lane.allowed and is_named]
    shoulders = _shoulders(groups, restriction.notes)
    if is_named and (attached or Feature.REROUTERS in demand.features):
        shoulders = []
    on_shoulders = groups.managed_lanes_on(edge for track in shoulders for edge in track.spans)
    if not for_cars and not on_shoulders:
        return restriction

    restriction.types = _own_classes(network, demand, settings)
    eligible = _eligible_classes(demand, settings, restriction.types)
    car_like = {*restriction.types.values()} if is_named else {SHOULDER_CLASS}
    restriction.car_like = sorted(car_like)
    restriction.lanes = _like_cars(network, restriction.car_like)
    allowed = {lane.id: eligible | (lane.allowed & ON_DUTY) for lane in for_cars}
    allowed |= {lane.id: lane.allowed | (eligible or {SHOULDER_CLASS}) for lane in on_shoulders}
    _update(restriction.lanes, allow_only(network.changed(restriction.lanes), allowed))
    for track in shoulders:
        _update(restriction.lanes, _opened_lines(groups, track, eligible or frozenset({SHOULDER_CLASS})))
        _connect(groups, track, restriction)
    if for_cars:
        who = settings.eligible_types or settings.eligible_classes
        restriction.notes.append(RESTRICTED.format(some(lane.id for lane in for_cars), some(who)))
    if in_the_middle := [lane.id for lane in for_cars if _is_between_gp_lanes(network, lane, for_cars)]:
        restriction.notes.append(IN_THE_MIDDLE.format(some(in_the_middle)))
    if restriction.types:
        restriction.notes.append(RETYPED.format(restriction.car_like[0], some(restriction.types)))
    return restriction


def _is_between_gp_lanes(network: Network, lane: Lane, named: list[Lane]) -> bool:
    lanes = network.edges[edge_of(lane.id)].lanes
    general = [other.index for other in lanes if ORDINARY in other.allowed and other not in named]
    return bool(general) and general[0] < lane.index < general[-1]


def _update(changes: LaneChanges, more: LaneChanges) -> None:
    changes |= {name: changes.get(name, {}) | attributes for name, attributes in more.items()}


def _shoulders(groups: LaneGroups, notes: list[str]) -> list[Track]:
    """The roads on which all named lanes are closed to traffic."""
    shoulders = []
    for track in find_tracks(groups, approach=APPROACH):
        lanes = groups.managed_lanes_on(track.spans)
        closed = [lane.id for lane in lanes if lane.allowed.isdisjoint(STEERABLE_CLASSES)]
        if len(closed) == len(lanes):
            shoulders.append(track)
        elif closed:
            notes.append(STAYS_CLOSED.format(some(closed)))
    return shoulders


def _named_types(demand: DeclaredDemand, settings: CorridorSettings) -> dict[str, str]:
    """The class of each eligible type. If classes are named too, a type must have one of them."""
    classes = demand.classes
    allowed = settings.eligible_classes
    known = [name for name in settings.eligible_types if name in classes]
    return {name: classes[name] for name in known if not allowed or classes[name] in allowed}


def _eligible_classes(demand: DeclaredDemand, settings: CorridorSettings, retyped: dict[str, str]) -> frozenset[str]:
    if settings.eligible_types:
        return frozenset((_named_types(demand, settings) | retyped).values())
    return frozenset(settings.eligible_classes)


def _own_classes(network: Network, demand: DeclaredDemand, settings: CorridorSettings) -> dict[str, str]:
    """A new class for the eligible types of car whose class does not set them apart.

    Only cars are given one: SUMO takes the defaults of all other vehicles, such as their length, from their class.
    """
    named = _named_types(demand, settings)
    other_types = demand.used_types - named.keys()
    taken = {ORDINARY, *map(demand.classes.get, other_types)}
    sharing = [name for name, vehicle_class in named.items() if vehicle_class in taken & CAR_CLASSES]
    if not sharing:
        return {}
    spare = [vehicle_class for vehicle_class in CARPOOLS if vehicle_class not in taken]
    if not spare:
        raise InputError(
            f"`eligible_types`: SUMO restricts lanes by class, and other types have all of {', '.join(CARPOOLS)}. Give "
            f"{some(sharing)} a vClass that no other type has."
        )
    permissions = {allowed_by(raw) for edge in network.edges.values() for raw in edge.raw_lanes}
    with_own_lanes = set[str]().union(*(allowed for allowed in permissions if ORDINARY not in allowed))
    return dict.fromkeys(sharing, min(spare, key=lambda vehicle_class: vehicle_class in with_own_lanes))


def _like_cars(network: Network, classes: list[str]) -> LaneChanges:
    """Let these classes use every lane, and cross every line, that cars may."""
    changes: LaneChanges = {}
    if not classes:
        return changes
    for edge in (*network.edges.values(), *network.internal.values()):
        for raw in edge.raw_lanes:
            rules = {"allow": allowed_by(raw)}
            rules |= {key: permitted(raw.get(key)) for key in LINES}
            for key, allowed in rules.items():
                if ORDINARY in allowed and not allowed.issuperset(classes):
                    changes.setdefault(raw["id"], {})[key] = class_list(allowed.union(classes))
    return changes


def _opened_lines(groups: LaneGroups, track: Track, classes: frozenset[str]) -> LaneChanges:
    """Let these classes cross a shoulder's solid line. If cars may cross it somewhere, only there."""
    up, down = change_attributes(groups.network.lefthand)
    sides = [
        (lane, other)
        for edge in track.mainline
        for pair in pairwise(groups.network.edges[edge].lanes)
        for lane, other in (pair, pair[::-1])
        if {groups.group_of(edge, neighbour.index) for neighbour in pair} in ({GP, MANAGED}, {MANAGED})
    ]
    with_access = {other.id for lane, other in sides if ORDINARY in lane.allowed & lane.may_change_to(other)}
    changes: LaneChanges = {}
    for lane, other in sides:
        line = lane.may_change_to(other)
        is_access_point = ORDINARY in line or lane.id in with_access or not with_access
        if is_access_point and not line >= classes:
            attribute = up if other.index > lane.index else down
            changes.setdefault(lane.id, {})[attribute] = class_list(line | classes)
    return changes


def _connect(groups: LaneGroups, track: Track, restriction: Restriction) -> None:
    """netconvert connects no lane that is closed to all classes, and a permission cannot create a connection."""
    for edge, following in pairwise(track.mainline):
        if edge in groups.managed and following in groups.managed:
            restriction.missing_links.update(_links_along(groups, edge, following))
        elif _is_cut_off(groups, edge, following):
            _connect_lane_by_lane(groups, edge, following, restriction)


def _links_along(groups: LaneGroups, edge: str, following: str) -> Iterator[tuple[LaneLink, LaneLink]]:
    linked = {link.from_lane for link in groups.links(edge, following, MANAGED, MANAGED)}
    for lane, onward in zip(groups.lanes(edge, MANAGED), groups.lanes(following, MANAGED), strict=False):
        if lane.index not in linked:
            yield LaneLink(lane.id, onward.id), _link_beside(groups, edge, following, lane.index)


def _link_beside(groups: LaneGroups, edge: str, following: str, index: int) -> LaneLink:
    beside = min(groups.links(edge, following, GP, GP), key=lambda link: abs(link.from_lane - index))
    return _by_lane_ids(edge, following, beside)


def _by_lane_ids(edge: str, following: str, link: Connection) -> LaneLink:
    return LaneLink(f"{edge}_{link.from_lane}", f"{following}_{link.to_lane}")


def _is_cut_off(groups: LaneGroups, edge: str, following: str) -> bool:
    """Whether a closed lane begins or ends here without a connection, although the road keeps its width."""
    before, after = (groups.network.edges[name] for name in (edge, following))
    has_links = groups.links(edge, following, GP, MANAGED) or groups.links(edge, following, MANAGED, GP)
    has_closed_lane = edge in groups.managed or following in groups.managed
    return has_closed_lane and not has_links and len(before.lanes) == len(after.lanes)


def _connect_lane_by_lane(groups: LaneGroups, edge: str, following: str, restriction: Restriction) -> None:
    """Connect the edges as if no lane were closed. At a junction with a ramp, the extra lane may be the ramp's."""
    before, after = (groups.network.edges[name] for name in (edge, following))
    has_off_ramp = set(groups.neighbours(edge, forward=True)) - {following}
    has_on_ramp = set(groups.neighbours(following, forward=False)) - {edge}
    if has_off_ramp or has_on_ramp:
        restriction.notes.append(NOT_CONNECTED.format(edge, following))
        return
    old = {_by_lane_ids(edge, following, link) for link in groups.links(edge, following)}
    for lane, onward in zip(before.lanes, after.lanes, strict=True):
        link = LaneLink(lane.id, onward.id)
        if link not in old:
            restriction.missing_links[link] = _link_beside(groups, edge, following, lane.index)
        old.discard(link)
    restriction.replaced_links |= old
