"""Extending the rules for cars to carpools, whether a rule names a vehicle class or a vehicle type."""

import copy
import xml.etree.ElementTree as ET
from collections.abc import Container, Mapping
from enum import Enum
from typing import NamedTuple

from sumo_bridge.readers.sumo_files.network import ORDINARY, class_list, permitted

CLOSURES = ("closingReroute", "closingLaneReroute")
LINES = ("changeLeft", "changeRight")
CLASS_LISTS = (*LINES, "vClasses", "exceptions")  # The last two belong to stop offsets and route preferences.
# In these elements, vTypes lists the types to use. It is not a filter.
NOT_FILTERS = ("vTypeDistribution", "personTrip", "walk")


class RuleKind(Enum):
    PERMISSION = "lane permissions"
    LINE = "lane change and stop rules"
    LIMIT = "speed limits"
    CLOSURE = "closures"


class CarLikeClass(NamedTuple):
    """A vehicle class that must follow the same rules as passenger cars."""

    vehicle_class: str
    keep_own_roads: bool  # Lanes that ban cars without naming the class stay open to it.
    managed_lanes: Container[str] = ()  # Left unchanged: their permissions differ for the two classes on purpose.
    own_lines: Container[tuple[str, str]] = ()  # (lane, changeLeft or changeRight) pairs, also left unchanged.


def treat_as_cars(root: ET.Element, newcomers: CarLikeClass) -> set[RuleKind]:
    """Change a network or an additional file in place. Returns the kinds of rule that were changed."""
    changed = set()
    vehicle_class = newcomers.vehicle_class
    for node in list(root.iter()):
        if node.tag == "type" and _copy_speed_limit(node, vehicle_class):
            changed.add(RuleKind.LIMIT)
        if node.get("id") not in newcomers.managed_lanes and _copy_permission(node, newcomers):
            changed.add(RuleKind.CLOSURE if node.tag in CLOSURES else RuleKind.PERMISSION)
        for key in CLASS_LISTS:
            names = node.get(key, "").split()
            is_own = (node.get("id"), key) in newcomers.own_lines
            if ORDINARY in names and vehicle_class not in names and not is_own:
                node.set(key, " ".join([*names, vehicle_class]))
                changed.add(RuleKind.LINE)
    return changed


def extend_type_filters(root: ET.Element, variants: Mapping[str, list[str]]) -> bool:
    """Add each type's carpool or car variants to the vTypes filters that name it. Returns whether a filter changed."""
    changed = False
    for node in root.iter():
        key = "value" if node.tag == "param" and node.get("key") == "vTypes" else "vTypes"
        names = [] if node.tag in NOT_FILTERS else node.get(key, "").split()
        missing = [variant for name in names for variant in variants.get(name, ()) if variant not in names]
        if missing:
            node.set(key, " ".join(dict.fromkeys(names + missing)))
            changed = True
    return changed


def _copy_speed_limit(edge_type: ET.Element, vehicle_class: str) -> bool:
    limits = {node.get("vClass"): node for node in edge_type.iter("restriction")}
    if ORDINARY not in limits or vehicle_class in limits:
        return False
    limit = copy.deepcopy(limits[ORDINARY])
    limit.set("vClass", vehicle_class)
    edge_type.append(limit)
    return True


def _copy_permission(node: ET.Element, newcomers: CarLikeClass) -> bool:
    """Let the class in where cars may drive, and keep it out where a list of bans names cars."""
    allow = node.get("allow")
    disallow = node.get("disallow")
    name = newcomers.vehicle_class
    allowed = permitted(allow, disallow)
    if ORDINARY in allowed and name not in allowed:
        node.attrib.pop("disallow", None)
        node.set("allow", f"{allow} {name}" if allow else class_list(allowed | {name}))
        return True
    keeps_access = newcomers.keep_own_roads and node.tag not in CLOSURES
    if ORDINARY not in allowed and name in allowed and not allow and not keeps_access:
        node.set("disallow", f"{disallow} {name}")
        return True
    return False
