"""Calibrators that give passing vehicles another type. A car must come out in the class in which it went in.

So the change of type is left to further calibrators, one for each class. Speeds, flows and output stay with the first.
"""

import xml.etree.ElementTree as ET
from collections.abc import Iterator
from typing import NamedTuple

from sumo_bridge.errors import InputError
from sumo_bridge.files import element
from sumo_bridge.scenario.change.carpool_types import CarTypes
from sumo_bridge.sumo_files.demand import DEFAULT_TYPE

PLACE_AND_FILTER = ("edge", "lane", "pos", "friendlyPos", "period", "freq", "vTypes")
ROWS_LOST = "The output of the calibrator '{}' lacks the intervals that only change types: those are now done by class."


class ClassCalibrator(NamedTuple):
    """A calibrator that is to be for one class of cars, or with None for all other vehicles."""

    root: ET.Element
    calibrator: ET.Element
    vehicle_class: str | None


class Calibrators:
    def __init__(self, types: CarTypes) -> None:
        self._types, self._parts = types, list[ClassCalibrator]()
        self.notes: list[str] = []

    def divide(self, root: ET.Element) -> None:
        """Those of one file."""
        for calibrator in root.findall("calibrator"):
            if intervals := list(self._making_cars(calibrator)):
                definitions, at = ET.Element("definitions"), list(root).index(calibrator)
                kinds = (*self._types.car_classes, None)
                parts = [
                    ClassCalibrator(root, self._part(calibrator, intervals, kind, definitions), kind) for kind in kinds
                ]
                root[at + 1 : at + 1] = [*definitions, *(part.calibrator for part in parts)]
                self._parts += parts
                self._take_types_from(root, calibrator, intervals)
        self._types.next_file()

    def narrow_filters(self) -> None:
        """Once all twins are in the filters. A part that is for nobody is removed: an empty filter means all."""
        types = self._types
        for root, calibrator, vehicle_class in self._parts:
            named = calibrator.get("vTypes", "").split() or types.classes
            leaves = dict.fromkeys(leaf for name in named for leaf, _ in types.demand.leaves(name))
            wanted = [leaf for leaf in leaves if leaf in types.classes and self._part_for(leaf) == vehicle_class]
            calibrator.set("vTypes", " ".join(wanted))
            if not wanted:
                root.remove(calibrator)

    def _part_for(self, name: str) -> str | None:
        return self._types.classes[name] if self._types.has_cars(name) else None

    def _making_cars(self, calibrator: ET.Element) -> Iterator[ET.Element]:
        """Of its intervals. With a flow to keep, the type is that of the vehicles that are inserted."""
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

    def _part(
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

    def _take_types_from(self, root: ET.Element, calibrator: ET.Element, intervals: list[ET.Element]) -> None:
        """SUMO refuses an interval that does nothing."""
        for interval in intervals:
            del interval.attrib["type"]
        idle = [interval for interval in intervals if "speed" not in interval.attrib]
        calibrator[:] = [child for child in calibrator if child not in idle]
        if idle and "output" in calibrator.attrib:
            self.notes.append(ROWS_LOST.format(calibrator.get("id")))
        if calibrator.find("flow") is None:
            root.remove(calibrator)
