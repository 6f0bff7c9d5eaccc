"""Undoing a policy's temporary vehicle classes in SUMO's files.

When one vehicle's class changes, SUMO gives it a type of its own, named TYPE@VEHICLE. A state or a route file with such
types would load with the wrong classes, or not at all.
"""

import gzip
import os
import re
from collections.abc import Container, Iterable, Iterator, Mapping
from pathlib import Path
from xml.sax.saxutils import unescape

from sumo_bridge.common.errors import InputError
from sumo_bridge.common.files import Attributes, scan_xml
from sumo_bridge.readers.sumo_files.config import Config
from sumo_bridge.readers.sumo_files.demand import ONE_VEHICLE, OWN_CLASS, DeclaredDemand, shared_type

CHANGED_BY_POLICY = "sumo-bridge.changed-by-policy"  # A parameter of such a type, under `attach`.
SLOWED_BY_FRICTION = "sumo-bridge.slowed-by-friction"  # Likewise. It is "True" while the top speed is lowered.
OWN_TYPE = re.compile(rb'(<vType id| type| vType)="([^"@]*)@([^"]*)"')
DEFINITION = re.compile(rb'<vType id="([^"@]*)')
FROM_ATTACH = (
    "{}: it was written under a policy or friction, while a script was attached. Some vehicles in it have a "
    "temporary type for the managed lane, such as '{}', and not their own. Write the file with `sumo_bridge.run`, "
    "which restores the types, or without those."
)
OTHER_CLASSES = (
    "{:,} vehicles of the saved state have another class than their type, such as '{}', and keep it. If a policy of "
    "an earlier release changed those classes, save the state again."
)
STAY_SLOW = (
    "The saved state was written under friction, while a script was attached. {:,} vehicles in it keep their lowered "
    "top speed until they arrive. Write the state with `sumo_bridge.run`, which restores the speeds."
)


def restore_own_types(path: Path, vehicles: Container[str], classes: Mapping[str, str]) -> None:
    """In a file that SUMO wrote, give these vehicles their declared types again, and these types their `classes`."""
    partial = path.with_name(f".{path.name}.partial")
    opened = gzip.open if path.suffix == ".gz" else open
    with opened(path, "rb") as lines, opened(partial, "wb") as out:
        out.writelines(_with_classes(_restored(lines, vehicles), classes))
    os.replace(partial, path)


def _restored(lines: Iterable[bytes], vehicles: Container[str]) -> Iterator[bytes]:
    is_in_definition = False
    for line in lines:
        match = OWN_TYPE.search(line)
        if is_in_definition:
            is_in_definition = b"</vType>" not in line
        elif not match or unescape(match[3].decode()) not in vehicles:
            yield line
        elif match[1] == b"<vType id":
            is_in_definition = not line.rstrip().endswith(b"/>")
        else:
            yield line[: match.end(2)] + line[match.end(3) :]


def _with_classes(lines: Iterable[bytes], classes: Mapping[str, str]) -> Iterator[bytes]:
    for line in lines:
        match = DEFINITION.search(line)
        vehicle_class = match and classes.get(unescape(match[1].decode()))
        if vehicle_class:
            yield re.sub(rb' vClass="[^"]*"', f' vClass="{vehicle_class}"'.encode(), line)
        elif OWN_CLASS.encode() not in line:
            yield line


def check_own_types(config: Config, demand: DeclaredDemand) -> list[str]:
    """Refuse route files and states that hold a policy's temporary types. Returns notes on the doubtful ones."""
    for name in sorted(demand.used_types - demand.classes.keys()):
        if shared_type(name) in demand.classes:
            raise InputError(FROM_ATTACH.format(config.get("route-files"), name))
    return [note for state in config.states if state.is_file() for note in _state_notes(state, demand)]


def _state_notes(state: Path, demand: DeclaredDemand) -> Iterator[str]:
    classes: dict[str, str] = {}
    slowed = []

    def start(tag: str, attributes: Attributes) -> None:
        if tag == "vType":
            classes[attributes["id"]] = attributes.get("vClass", "passenger")
        elif attributes.get("key") == CHANGED_BY_POLICY:
            raise InputError(FROM_ATTACH.format(state, next(reversed(classes))))
        elif attributes.get("key") == SLOWED_BY_FRICTION and attributes.get("value") == str(True):
            slowed.append(next(reversed(classes)))

    scan_xml(state, start)
    declared = classes | demand.classes
    changed = [
        name
        for name, vehicle_class in classes.items()
        if ONE_VEHICLE in name and declared.get(shared_type(name), vehicle_class) != vehicle_class
    ]
    if changed:
        yield OTHER_CLASSES.format(len(changed), changed[0])
    if slowed:
        yield STAY_SLOW.format(len(slowed))
