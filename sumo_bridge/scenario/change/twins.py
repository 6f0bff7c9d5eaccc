"""Twins of a scenario's car types in the other class, and distributions of them."""

import copy
import xml.etree.ElementTree as ET
from collections import defaultdict
from collections.abc import Mapping

from sumo_bridge.files import element
from sumo_bridge.sumo_files.demand import Demand
from sumo_bridge.sumo_files.network import ORDINARY


class CarTypes:
    """Whatever is new is appended to the `definitions` that a method is given."""

    def __init__(self, demand: Demand, roots: list[ET.Element], eligible_classes: list[str], share: float) -> None:
        self.demand, self.eligible_class, self.share = demand, eligible_classes[0], share
        self.car_classes = [ORDINARY, *(name for name in eligible_classes if name != ORDINARY)]
        self.classes = dict(demand.classes)  # By type, the twins too.
        self.twins: dict[str, list[str]] = defaultdict(list)
        self.in_use: set[str] = set()  # The types and distributions that cars have been given.
        self._nodes = {node.get("id"): node for root in roots for node in root.iter("vType")}
        self._members: dict[str, list[str]] = {}  # Of the new distributions.
        self._made: dict[tuple[str, str], str] = {}

    def next_file(self) -> None:
        """Files are read side by side, so each defines the types that it uses."""
        self._made = {}

    def has_cars(self, name: str) -> bool:
        return any(self.classes.get(leaf) in self.car_classes for leaf, _ in self.demand.leaves(name))

    def in_class(self, name: str, vehicle_class: str, definitions: ET.Element) -> str:
        """A type or distribution, with all its cars in one class."""
        (first, _), *others = self.demand.leaves(name)
        if not others:
            return self._twin(first, vehicle_class, definitions)
        return self._distribution(name, vehicle_class, {vehicle_class: 1.0}, definitions)

    def mix(self, name: str, definitions: ET.Element) -> str:
        """A distribution in which the share of the cars is eligible."""
        return self._distribution(name, "mix", {ORDINARY: 1 - self.share, self.eligible_class: self.share}, definitions)

    def classes_in(self, name: str) -> list[str]:
        """Of a type, or of a new distribution's members in order."""
        return [self.classes[member] for member in self._members.get(name, [name])]

    def _distribution(self, name: str, suffix: str, parts: Mapping[str, float], definitions: ET.Element) -> str:
        if (name, suffix) not in self._made:
            weights: dict[str, float] = defaultdict(float)
            for leaf, weight in self.demand.leaves(name):
                for kind, part in parts.items() if self.has_cars(leaf) else [(self.classes[leaf], 1.0)]:
                    weights[self._twin(leaf, kind, definitions)] += weight * part
            attributes = {"vTypes": " ".join(weights), "probabilities": " ".join(f"{w:.8f}" for w in weights.values())}
            element(definitions, "vTypeDistribution", {"id": self._new_name(name, suffix), **attributes})
            self._members[self._made[name, suffix]] = list(weights)
        return self._made[name, suffix]

    def _twin(self, name: str, vehicle_class: str, definitions: ET.Element) -> str:
        if self.classes[name] == vehicle_class:
            return name
        if (name, vehicle_class) not in self._made:
            twin, twin_name = (
                copy.deepcopy(self._nodes.get(name, ET.Element("vType"))),
                self._new_name(name, vehicle_class),
            )
            twin.attrib |= {"id": twin_name, "vClass": vehicle_class}
            definitions.append(twin)
            self.twins[name].append(twin_name)
            self.classes[twin_name] = vehicle_class
        return self._made[name, vehicle_class]

    def _new_name(self, name: str, suffix: str) -> str:
        fresh = f"{name}_{suffix}"
        while fresh in self.classes or fresh in self._members or fresh in self.demand.type_mixes:
            fresh += "_"
        self._made[name, suffix] = fresh
        return fresh
