"""Extending the rules for cars to carpools, whether a rule names a vehicle class or a vehicle type."""

import xml.etree.ElementTree as ET
from collections.abc import Container, Mapping
from enum import Enum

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


def treat_as_cars(
    root: ET.Element,
    vehicle_class: str,
    keep_own_roads: bool = False,
    managed_lanes: Container[str] = (),
    own_lines: Container[tuple[str, str]] = (),
) -> set[RuleKind]:
    """Make a class follow the rules for cars, in a network or in additional files. Returns the kinds that changed.

    With `keep_own_roads`, lanes that ban cars without naming the class stay open to it. The `managed_lanes` differ for
    the two classes on purpose, and so do the `own_lines`, which are pairs of a lane and changeLeft or changeRight.
    """
    changed = set()
    for node in list(root.iter()):
        name = node.get("id")
        is_closure = node.tag in CLOSURES
        if node.tag == "type" and _copy_speed_limit(node, vehicle_class):
            changed.add(RuleKind.LIMIT)
        if name not in managed_lanes and _copy_permission(node, vehicle_class, is_closure or not keep_own_roads):
            kind = RuleKind.CLOSURE if is_closure else RuleKind.PERMISSION
            changed.add(kind)
        for key in CLASS_LISTS:
            classes = node.get(key, "").split()
            if ORDINARY in classes and vehicle_class not in classes and (name, key) not in own_lines:
                node.set(key, " ".join([*classes, vehicle_class]))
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
    ET.SubElement(edge_type, "restriction", limits[ORDINARY].attrib, vClass=vehicle_class)
    return True


def _copy_permission(node: ET.Element, name: str, may_ban: bool) -> bool:
    """Let the class in where cars may drive. If `may_ban`, keep it out where a list of bans names cars."""
    allow = node.get("allow")
    disallow = node.get("disallow")
    allowed = permitted(allow, disallow)
    if ORDINARY in allowed and name not in allowed:
        node.attrib.pop("disallow", None)
        widened = f"{allow} {name}" if allow else class_list(allowed | {name})
        node.set("allow", widened)
        return True
    if may_ban and ORDINARY not in allowed and name in allowed and not allow:
        node.set("disallow", f"{disallow} {name}")
        return True
    return False
