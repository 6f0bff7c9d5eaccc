"""Carpool types: copies of a scenario's car types in the other class (carpool or ordinary car).

A SUMO calibrator can change the type of passing vehicles, but a car must keep its class. Type changes are therefore
moved to new calibrators, one for each class. The original calibrator keeps its speeds, flows and output.
"""

import copy
import xml.etree.ElementTree as ET
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from sumo_bridge.common.errors import InputError
from sumo_bridge.common.files import element
from sumo_bridge.readers.sumo_files.demand import DEFAULT_TYPE, sets_flow
from sumo_bridge.readers.sumo_files.demand_xml import DemandFiles
from sumo_bridge.readers.sumo_files.network import ORDINARY

PLACE_AND_FILTER = ("edge", "lane", "pos", "friendlyPos", "period", "freq", "vTypes")
ROWS_LOST = "The output of the calibrator '{}' lacks the intervals that only change types: those are now done by class."


class CarTypes:
    """Creates type variants and distributions. Each method appends new elements to its `definitions` argument."""

    def __init__(self, files: DemandFiles, eligible_classes: list[str], share: float) -> None:
        demand = files.demand
        self.demand = demand
        self.eligible_class = eligible_classes[0]
        self.share = share
        self.car_classes = [ORDINARY, *(name for name in eligible_classes if name != ORDINARY)]
        self.classes = dict(demand.classes)  # The vehicle class of each type, including the new variants.
        self.variants: dict[str, list[str]] = defaultdict(list)
        self._nodes = {node.get("id"): node for node in files.roots.iter("vType")}
        self._taken = {*demand.classes, *demand.type_mixes}
        self._made: dict[tuple[str, str], str] = {}

    def next_file(self) -> None:
        """Start a new file. SUMO reads route files in parallel, so each file must define the types that it uses."""
        self._made = {}

    def car_class_of(self, name: str) -> str | None:
        """None if the type is not one of cars."""
        vehicle_class = self.classes[name]
        return vehicle_class if vehicle_class in self.car_classes else None

    def has_cars(self, name: str) -> bool:
        return any(self.classes.get(leaf) in self.car_classes for leaf, _ in self.demand.leaves(name))

    def in_class(self, name: str, vehicle_class: str, definitions: ET.Element) -> str:
        """The id of the variant in `vehicle_class`. `name` is a type, or a distribution with a single type."""
        ((leaf, _),) = self.demand.leaves(name)
        return self._variant(leaf, vehicle_class, definitions)

    def mix(self, name: str, definitions: ET.Element) -> str:
        """The id of a type distribution like `name`, in which the fraction `share` of the cars is eligible."""
        if (name, "mix") not in self._made:
            parts = {ORDINARY: 1 - self.share, self.eligible_class: self.share}
            weights: dict[str, float] = defaultdict(float)
            for leaf, weight in self.demand.leaves(name):
                shares = parts if self.has_cars(leaf) else {self.classes[leaf]: 1.0}
                for vehicle_class, part in shares.items():
                    weights[self._variant(leaf, vehicle_class, definitions)] += weight * part
            attributes = {"vTypes": " ".join(weights), "probabilities": " ".join(f"{w:.8f}" for w in weights.values())}
            element(definitions, "vTypeDistribution", {"id": self._new_name(name, "mix"), **attributes})
        return self._made[name, "mix"]

    def _variant(self, name: str, vehicle_class: str, definitions: ET.Element) -> str:
        if self.classes[name] == vehicle_class:
            return name
        if (name, vehicle_class) not in self._made:
            variant = copy.deepcopy(self._nodes.get(name, ET.Element("vType")))
            variant_name = self._new_name(name, vehicle_class)
            variant.attrib |= {"id": variant_name, "vClass": vehicle_class}
            definitions.append(variant)
            self.variants[name].append(variant_name)
            self.classes[variant_name] = vehicle_class
        return self._made[name, vehicle_class]

    def _new_name(self, name: str, suffix: str) -> str:
        fresh = f"{name}_{suffix}"
        while fresh in self._taken:
            fresh += "_"
        self._taken.add(fresh)
        self._made[name, suffix] = fresh
        return fresh


class ClassCalibrator(NamedTuple):
    """A new calibrator for one class of cars. If `vehicle_class` is None, it is for all other vehicles."""

    root: ET.Element
    calibrator: ET.Element
    vehicle_class: str | None


def divide_calibrators(types: CarTypes, roots: ET.Element) -> tuple[list[ClassCalibrator], list[str]]:
    """Give each calibrator that changes vehicles to a car type one new calibrator per class. Also returns notes."""
    parts = []
    notes = []
    for root in roots:
        for calibrator in root.findall("calibrator"):
            intervals = list(_intervals_that_set_car_types(types, calibrator))
            if intervals:
                parts += _add_class_calibrators(types, root, calibrator, intervals)
                notes += _remove_type_changes(root, calibrator, intervals)
        types.next_file()
    return parts, notes


def narrow_filters(types: CarTypes, parts: list[ClassCalibrator]) -> None:
    """Limit each new calibrator to the types of its class. Call this after all variants were added to the filters.

    A calibrator with no type left is removed, because SUMO applies an empty filter to all vehicles.
    """
    for root, calibrator, vehicle_class in parts:
        named = calibrator.get("vTypes", "").split() or types.classes
        leaves = dict.fromkeys(leaf for name in named for leaf, _ in types.demand.leaves(name))
        wanted = [leaf for leaf in leaves if leaf in types.classes and types.car_class_of(leaf) == vehicle_class]
        calibrator.set("vTypes", " ".join(wanted))
        if not wanted:
            root.remove(calibrator)


def _intervals_that_set_car_types(types: CarTypes, calibrator: ET.Element) -> Iterator[ET.Element]:
    """Intervals with vehsPerHour are skipped: their type applies to the vehicles that the calibrator inserts."""
    for interval in calibrator.findall("flow"):
        name = interval.get("type", DEFAULT_TYPE)
        if sets_flow(interval.attrib) or name == DEFAULT_TYPE:
            continue
        if len(types.demand.leaves(name)) > 1:
            raise InputError(
                f"The calibrator '{calibrator.get('id')}' changes types to the distribution '{name}'. With an "
                "eligible share, SUMO would draw anew who is a carpool. Give it a plain type, with one calibrator "
                "for each type that is to change, named in vTypes."
            )
        if types.has_cars(name):
            yield interval


def _add_class_calibrators(
    types: CarTypes, root: ET.Element, calibrator: ET.Element, intervals: list[ET.Element]
) -> list[ClassCalibrator]:
    """Insert them after the original, behind the definitions of the types that they set."""
    definitions = ET.Element("definitions")
    shared = {key: value for key, value in calibrator.attrib.items() if key in PLACE_AND_FILTER}
    parts = []
    for vehicle_class in (*types.car_classes, None):
        part = ET.Element("calibrator", {"id": f"{calibrator.get('id')}_{vehicle_class or 'others'}", **shared})
        for interval in intervals:
            name = interval.attrib["type"]
            times = {key: value for key, value in interval.attrib.items() if key in ("begin", "end")}
            new_type = types.in_class(name, vehicle_class, definitions) if vehicle_class else name
            element(part, "flow", {**times, "type": new_type})
        parts.append(ClassCalibrator(root, part, vehicle_class))
    after = list(root).index(calibrator) + 1
    root[after:after] = [*definitions, *(part.calibrator for part in parts)]
    return parts


def _remove_type_changes(root: ET.Element, calibrator: ET.Element, intervals: list[ET.Element]) -> list[str]:
    """Intervals that have no effect without their type are removed too, because SUMO refuses them. Returns notes."""
    for interval in intervals:
        del interval.attrib["type"]
    idle = [interval for interval in intervals if "speed" not in interval.attrib]
    calibrator[:] = [child for child in calibrator if child not in idle]
    if calibrator.find("flow") is None:
        root.remove(calibrator)
    if idle and "output" in calibrator.attrib:
        return [ROWS_LOST.format(calibrator.get("id"))]
    return []
