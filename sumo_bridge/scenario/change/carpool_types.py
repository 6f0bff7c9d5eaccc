"""Twins of a scenario's car types in the other class, and distributions of them."""

import copy
import xml.etree.ElementTree as ET
from collections import defaultdict

from sumo_bridge.files import element
from sumo_bridge.sumo_files.demand import DeclaredDemand
from sumo_bridge.sumo_files.network import ORDINARY


class CarTypes:
    """Whatever is new is appended to the `definitions` that a method is given."""

    def __init__(
        self, demand: DeclaredDemand, roots: list[ET.Element], eligible_classes: list[str], share: float
    ) -> None:
        self.demand, self.eligible_class, self.share = demand, eligible_classes[0], share
        self.car_classes = [ORDINARY, *(name for name in eligible_classes if name != ORDINARY)]
        self.classes = dict(demand.classes)  # By type, the twins too.
        self.variants: dict[str, list[str]] = defaultdict(list)
        self._nodes = {node.get("id"): node for root in roots for node in root.iter("vType")}
        self._taken = {*demand.classes, *demand.type_mixes}
        self._made: dict[tuple[str, str], str] = {}

    def next_file(self) -> None:
        """Files are read side by side, so each defines the types that it uses."""
        self._made = {}

    def has_cars(self, name: str) -> bool:
        return any(self.classes.get(leaf) in self.car_classes for leaf, _ in self.demand.leaves(name))

    def in_class(self, name: str, vehicle_class: str, definitions: ET.Element) -> str:
        """For a type, or a distribution of one."""
        ((leaf, _),) = self.demand.leaves(name)
        return self._variant(leaf, vehicle_class, definitions)

    def mix(self, name: str, definitions: ET.Element) -> str:
        """A distribution in which the share of the cars is eligible."""
        if (name, "mix") not in self._made:
            parts = {ORDINARY: 1 - self.share, self.eligible_class: self.share}
            weights: dict[str, float] = defaultdict(float)
            for leaf, weight in self.demand.leaves(name):
                for kind, part in parts.items() if self.has_cars(leaf) else [(self.classes[leaf], 1.0)]:
                    weights[self._variant(leaf, kind, definitions)] += weight * part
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
