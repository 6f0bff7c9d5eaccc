"""Calibrators that give passing vehicles another type. A car must come out in the class in which it went in.

SUMO keeps a vehicle's place in its distribution if the new type is a distribution of the same size. Otherwise it draws
one, so the calibrator is divided into one for each class.
"""

import copy
import xml.etree.ElementTree as ET
from collections.abc import Iterator
from typing import NamedTuple

from sumo_bridge.scenario.change.twins import CarTypes
from sumo_bridge.sumo_files.demand import DEFAULT_TYPE


class Part(NamedTuple):
    """A calibrator that is to be for one class of cars, or with None for all other vehicles."""

    root: ET.Element
    calibrator: ET.Element
    vehicle_class: str | None


def divide_calibrators(root: ET.Element, types: CarTypes) -> Iterator[Part]:
    """Each part needs `narrow_filter`, once all twins are made and in the filters."""
    for calibrator in root.findall("calibrator"):
        if not (intervals := [flow for flow in calibrator.findall("flow") if _makes_cars(flow, types)]):
            continue
        definitions = ET.Element("definitions")
        if all(_keeps_places(flow.attrib["type"], types, definitions) for flow in intervals):
            parts = []
            for flow in intervals:
                flow.set("type", types.mix(flow.attrib["type"], definitions))
        else:
            parts = [
                _part(root, calibrator, intervals, kind, types, definitions) for kind in (*types.car_classes, None)
            ]
            calibrator[:] = [child for child in calibrator if child not in intervals]
        at, is_needed = list(root).index(calibrator), calibrator.find("flow") is not None
        if not is_needed:
            parts[0].calibrator.set("id", calibrator.attrib["id"])
        root[at : at + 1] = [*definitions, *[calibrator] * is_needed, *(part.calibrator for part in parts)]
        yield from parts
    types.next_file()


def narrow_filter(part: Part, types: CarTypes) -> None:
    """A part that is then for nobody is removed: to SUMO, an empty filter means all."""
    named = part.calibrator.get("vTypes", "").split() or types.classes
    leaves = dict.fromkeys(leaf for name in named for leaf, _ in types.demand.leaves(name) if leaf in types.classes)
    wanted = [leaf for leaf in leaves if _part_for(types.classes[leaf], types) == part.vehicle_class]
    part.calibrator.set("vTypes", " ".join(wanted))
    if not wanted:
        part.root.remove(part.calibrator)


def _part_for(vehicle_class: str, types: CarTypes) -> str | None:
    return vehicle_class if vehicle_class in types.car_classes else None


def _makes_cars(flow: ET.Element, types: CarTypes) -> bool:
    """With a flow to keep, the type is that of the vehicles that are inserted. The default type changes nobody."""
    name = flow.get("type", DEFAULT_TYPE)
    return "vehsPerHour" not in flow.attrib and name != DEFAULT_TYPE and types.has_cars(name)


def _keeps_places(name: str, types: CarTypes, definitions: ET.Element) -> bool:
    """Whether every car has a distribution whose members pair off with those of this one, class by class."""
    if len(types.demand.leaves(name)) == 1:
        return False
    classes = types.classes_in(types.mix(name, definitions))
    return all(types.classes_in(used) == classes for used in types.in_use)


def _part(
    root: ET.Element,
    calibrator: ET.Element,
    intervals: list[ET.Element],
    vehicle_class: str | None,
    types: CarTypes,
    definitions: ET.Element,
) -> Part:
    part = ET.Element("calibrator", calibrator.attrib | {"id": f"{calibrator.get('id')}_{vehicle_class or 'others'}"})
    part.extend(map(copy.deepcopy, intervals))
    if vehicle_class:
        for flow in part:
            flow.set("type", types.in_class(flow.attrib["type"], vehicle_class, definitions))
    return Part(root, part, vehicle_class)
