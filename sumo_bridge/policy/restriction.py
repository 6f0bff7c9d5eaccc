"""The permissions that make the lanes named in `managed_lanes` behave as managed lanes.

A lane that is open to cars is restricted to the eligible vehicles. SUMO restricts lanes only by class, so an eligible
type of car gets a class of its own. A shoulder, or any other closed lane, is prepared so that a policy can open it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise

from sumo_bridge.corridor.detect.groups import LaneGroups, find_groups
from sumo_bridge.corridor.detect.tracks import find_tracks
from sumo_bridge.corridor.model import GP, MANAGED, Track
from sumo_bridge.errors import InputError, some
from sumo_bridge.settings import CorridorSettings
from sumo_bridge.sumo_files.class_rules import LINES
from sumo_bridge.sumo_files.demand import DeclaredDemand, Feature
from sumo_bridge.sumo_files.network import (
    CAR_CLASSES,
    CARPOOLS,
    ORDINARY,
    SHOULDER_CLASS,
    STEERABLE_CLASSES,
    Lane,
    Network,
    change_attributes,
    class_list,
    permitted,
)
from sumo_bridge.sumo_files.network_xml import LaneLink
from sumo_bridge.sumo_files.permissions import LaneChanges, allow_only

ON_DUTY = frozenset({"emergency", "authority"})  # These keep the right that they have.
RESTRICTED = "The named lanes {} were open to cars. They are restricted to {}."
RETYPED = "To restrict the lane by type, these types have the class '{}' in SUMO: {}."
STAYS_CLOSED = "These named lanes are closed, and no policy opens them, since their road has another managed lane: {}."


@dataclass
class Restriction:
    lanes: LaneChanges = field(default_factory=dict)
    types: dict[str, str] = field(default_factory=dict)  # The new class, by type.
    car_like: list[str] = field(default_factory=list)  # The classes that cars take, and that so need the cars' rules.
    missing_links: dict[LaneLink, LaneLink] = field(default_factory=dict)  # Of shoulders, each with the link beside it.
    notes: list[str] = field(default_factory=list)


def find_restriction(
    network: Network, demand: DeclaredDemand, settings: CorridorSettings, attached: bool = False
) -> Restriction:
    """A closed lane with named eligibility stays closed if a script is `attached` or a rerouter could open it."""
    found = Restriction()
    if not settings.managed_lanes:
        return found
    groups, _ = find_groups(network, settings)
    is_named = bool(settings.eligible_classes or settings.eligible_types)
    for_cars = [lane for lane in _lanes(groups) if ORDINARY in lane.allowed and is_named]
    shoulders = _shoulders(groups, found.notes)
    if is_named and (attached or Feature.REROUTERS in demand.features):
        shoulders = []
    on_shoulders = [lane for track in shoulders for lane in _lanes(groups, track)]
    if not for_cars and not on_shoulders:
        return found

    found.types = _own_classes(network, demand, settings)
    eligible = _eligible_classes(demand, settings, found.types)
    found.car_like = sorted({*found.types.values()} if is_named else {SHOULDER_CLASS})
    found.lanes = _like_cars(network, found.car_like)
    allowed = {lane.id: eligible | (lane.allowed & ON_DUTY) for lane in for_cars}
    allowed |= {lane.id: lane.allowed | (eligible or {SHOULDER_CLASS}) for lane in on_shoulders}
    _update(found.lanes, allow_only(network.changed(found.lanes), allowed))
    for track in shoulders:
        _update(found.lanes, _opened_lines(groups, track, eligible or frozenset({SHOULDER_CLASS})))
        found.missing_links.update(_missing_links(groups, track))
    if for_cars:
        who = settings.eligible_types or settings.eligible_classes
        found.notes.append(RESTRICTED.format(some(lane.id for lane in for_cars), some(who)))
    if found.types:
        found.notes.append(RETYPED.format(found.car_like[0], some(found.types)))
    return found


def _lanes(groups: LaneGroups, track: Track | None = None) -> list[Lane]:
    return [lane for edge in (track.spans if track else groups.managed) for lane in groups.lanes(edge, MANAGED)]


def _update(changes: LaneChanges, more: LaneChanges) -> None:
    changes |= {name: changes.get(name, {}) | attributes for name, attributes in more.items()}


def _shoulders(groups: LaneGroups, notes: list[str]) -> list[Track]:
    """The roads on which all named lanes are closed to traffic."""
    shoulders = []
    for track in find_tracks(groups, approach=0):
        lanes = _lanes(groups, track)
        closed = [lane.id for lane in lanes if lane.allowed.isdisjoint(STEERABLE_CLASSES)]
        if len(closed) == len(lanes):
            shoulders.append(track)
        elif closed:
            notes.append(STAYS_CLOSED.format(some(closed)))
    return shoulders


def _named_types(demand: DeclaredDemand, settings: CorridorSettings) -> dict[str, str]:
    """The class of each eligible type. If classes are named too, a type must have one of them."""
    named = {name: demand.classes[name] for name in settings.eligible_types if name in demand.classes}
    return {name: own for name, own in named.items() if own in (settings.eligible_classes or [own])}


def _eligible_classes(demand: DeclaredDemand, settings: CorridorSettings, retyped: dict[str, str]) -> frozenset[str]:
    if settings.eligible_types:
        return frozenset((_named_types(demand, settings) | retyped).values())
    return frozenset(settings.eligible_classes)


def _own_classes(network: Network, demand: DeclaredDemand, settings: CorridorSettings) -> dict[str, str]:
    """A new class for the eligible types of car whose class does not set them apart.

    Only cars are given one: SUMO takes the defaults of all other vehicles, such as their length, from their class.
    """
    named = _named_types(demand, settings)
    taken = {ORDINARY, *(own for name, own in demand.classes.items() if name in demand.used_types - named.keys())}
    if not (sharing := [name for name, own in named.items() if own in taken & CAR_CLASSES]):
        return {}
    if not (spare := [own for own in CARPOOLS if own not in taken]):
        raise InputError(
            f"`eligible_types`: SUMO restricts lanes by class, and other types have all of {', '.join(CARPOOLS)}. Give "
            f"{some(sharing)} a vClass that no other type has."
        )
    lanes = (raw for edge in network.edges.values() for raw in edge.raw_lanes)
    permissions = {permitted(raw.get("allow"), raw.get("disallow")) for raw in lanes}
    with_own_lanes = set[str]().union(*(allowed for allowed in permissions if ORDINARY not in allowed))
    return dict.fromkeys(sharing, min(spare, key=lambda own: own in with_own_lanes))


def _like_cars(network: Network, classes: list[str]) -> LaneChanges:
    """Let these classes use every lane, and cross every line, that cars may."""
    changes: LaneChanges = {}
    for edge in (*network.edges.values(), *network.internal.values()) if classes else ():
        for raw in edge.raw_lanes:
            rules = {"allow": permitted(raw.get("allow"), raw.get("disallow"))}
            for key, own in (rules | {key: permitted(raw.get(key)) for key in LINES}).items():
                if ORDINARY in own and not own.issuperset(classes):
                    changes.setdefault(raw["id"], {})[key] = class_list(own.union(classes))
    return changes


def _opened_lines(groups: LaneGroups, track: Track, classes: frozenset[str]) -> LaneChanges:
    """Let these classes cross a shoulder's solid line. If cars may cross it somewhere, only there."""
    up, down = change_attributes(groups.network.lefthand)
    sides = [
        (lane, other)
        for edge in track.mainline
        for pair in pairwise(groups.network.edges[edge].lanes)
        for lane, other in (pair, pair[::-1])
        if {groups.group_of(edge, own.index) for own in pair} in ({GP, MANAGED}, {MANAGED})
    ]
    into_it = [(lane, other) for lane, other in sides if ORDINARY in lane.allowed]
    has_access_points = any(ORDINARY in lane.may_change_to(other) for lane, other in into_it)
    with_access = {other.id for lane, other in into_it if ORDINARY in lane.may_change_to(other)}
    changes: LaneChanges = {}
    for lane, other in sides:
        line = lane.may_change_to(other)
        if not line >= classes and (ORDINARY in line or lane.id in with_access or not has_access_points):
            changes.setdefault(lane.id, {})[up if other.index > lane.index else down] = class_list(line | classes)
    return changes


def _missing_links(groups: LaneGroups, track: Track) -> Iterator[tuple[LaneLink, LaneLink]]:
    """netconvert connects no lane that is closed to all classes, and a permission cannot create a connection."""
    for edge, following in pairwise(track.mainline):
        linked = {link.from_lane for link in groups.links(edge, following, MANAGED, MANAGED)}
        for lane, onward in zip(groups.lanes(edge, MANAGED), groups.lanes(following, MANAGED), strict=False):
            if lane.index not in linked:
                beside = min(groups.links(edge, following, GP, GP), key=lambda link: abs(link.from_lane - lane.index))
                old = LaneLink(f"{edge}_{beside.from_lane}", f"{following}_{beside.to_lane}")
                yield LaneLink(lane.id, onward.id), old
