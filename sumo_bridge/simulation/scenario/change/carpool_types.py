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
from sumo_bridge.readers.sumo_files.demand import DEFAULT_TYPE, DeclaredDemand
from sumo_bridge.readers.sumo_files.network import ORDINARY

PLACE_AND_FILTER = ("edge", "lane", "pos", "friendlyPos", "period", "freq", "vTypes")
ROWS_LOST = "The output of the calibrator '{}' lacks the intervals that only change types: those are now done by class."


class CarTypes:
    """Creates type variants and distributions. Each method appends new elements to its `definitions` argument."""

    def __init__(
        self, demand: DeclaredDemand, roots: list[ET.Element], eligible_classes: list[str], share: float
    ) -> None:
        self.demand = demand
        self.eligible_class = eligible_classes[0]
        self.share = share
        self.car_classes = [ORDINARY, *(name for name in eligible_classes if name != ORDINARY)]
        self.classes = dict(demand.classes)  # The vehicle class of each type, including the new variants.
        self.variants: dict[str, list[str]] = defaultdict(list)
        self._nodes = {node.get("id"): node for root in roots for node in root.iter("vType")}
        self._taken = {*demand.classes, *demand.type_mixes}
        self._made: dict[tuple[str, str], str] = {}

    def next_file(self) -> None:
        """Start a new file. SUMO reads route files in parallel, so each file must define the types that it uses."""
        self._made = {}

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


class Calibrators:
    def __init__(self, types: CarTypes) -> None:
        self._types = types
        self._class_calibrators = list[ClassCalibrator]()
        self.notes: list[str] = []

    def divide(self, root: ET.Element) -> None:
        """Split each calibrator in one file that changes vehicles to a car type into one calibrator per class."""
        for calibrator in root.findall("calibrator"):
            if intervals := list(self._intervals_that_set_car_types(calibrator)):
                definitions = ET.Element("definitions")
                at = list(root).index(calibrator)
                kinds = (*self._types.car_classes, None)
                parts = [
                    ClassCalibrator(root, self._calibrator_for_class(calibrator, intervals, kind, definitions), kind)
                    for kind in kinds
                ]
                root[at + 1 : at + 1] = [*definitions, *(part.calibrator for part in parts)]
                self._class_calibrators += parts
                self._remove_type_changes(root, calibrator, intervals)
        self._types.next_file()

    def narrow_filters(self) -> None:
        """Limit each new calibrator to the types of its class. Call this after all variants were added to the filters.

        A calibrator with no type left is removed, because SUMO applies an empty filter to all vehicles.
        """
        types = self._types
        for root, calibrator, vehicle_class in self._class_calibrators:
            named = calibrator.get("vTypes", "").split() or types.classes
            leaves = dict.fromkeys(leaf for name in named for leaf, _ in types.demand.leaves(name))
            wanted = [leaf for leaf in leaves if leaf in types.classes and self._car_class_of(leaf) == vehicle_class]
            calibrator.set("vTypes", " ".join(wanted))
            if not wanted:
                root.remove(calibrator)

    def _car_class_of(self, name: str) -> str | None:
        return self._types.classes[name] if self._types.has_cars(name) else None

    def _intervals_that_set_car_types(self, calibrator: ET.Element) -> Iterator[ET.Element]:
        """Intervals with vehsPerHour are skipped: their type applies to the vehicles that the calibrator inserts."""
        for interval in calibrator.findall("flow"):
            name = interval.get("type", DEFAULT_TYPE)
            if "vehsPerHour" in interval.attrib or name == DEFAULT_TYPE:
                continue
            if len(self._types.demand.leaves(name)) > 1:
                raise InputError(
                    f"The calibrator '{calibrator.get('id')}' changes types to the distribution '{name}'. With an "
                    "eligible share, SUMO would draw anew who is a carpool. Give it a plain type, with one calibrator "
                    "for each type that is to change, named in vTypes."
                )
            if self._types.has_cars(name):
                yield interval

    def _calibrator_for_class(
        self, calibrator: ET.Element, intervals: list[ET.Element], vehicle_class: str | None, definitions: ET.Element
    ) -> ET.Element:
        shared = {key: value for key, value in calibrator.attrib.items() if key in PLACE_AND_FILTER}
        part = ET.Element("calibrator", {"id": f"{calibrator.get('id')}_{vehicle_class or 'others'}", **shared})
        for interval in intervals:
            name = interval.attrib["type"]
            times = {key: value for key, value in interval.attrib.items() if key in ("begin", "end")}
            new_type = self._types.in_class(name, vehicle_class, definitions) if vehicle_class else name
            element(part, "flow", {**times, "type": new_type})
        return part

    def _remove_type_changes(self, root: ET.Element, calibrator: ET.Element, intervals: list[ET.Element]) -> None:
        """Intervals that have no effect without their type are removed too, because SUMO refuses them."""
        for interval in intervals:
            del interval.attrib["type"]
        idle = [interval for interval in intervals if "speed" not in interval.attrib]
        calibrator[:] = [child for child in calibrator if child not in idle]
        if idle and "output" in calibrator.attrib:
            self.notes.append(ROWS_LOST.format(calibrator.get("id")))
        if calibrator.find("flow") is None:
            root.remove(calibrator)
