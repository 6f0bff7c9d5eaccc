"""Making a given share of a scenario's cars eligible, in a copy of its route files."""

import copy
import xml.etree.ElementTree as ET
from pathlib import Path

from sumo_bridge.files import element, read_xml, write_xml
from sumo_bridge.sumo_files.demand import DEFAULT_TYPE, Demand

ORDINARY = "passenger"
GOLDEN = 0.6180339887498949  # Steps of this spread any share evenly, and a larger share keeps a smaller one's vehicles.


def set_eligible_share(demand: Demand, classes: list[str], share: float, restricted: set[str]) -> int:
    """Rewrite the files of `demand` in place. Returns how many vehicles, trips and flows are cars.

    Cars are the class `passenger` and the eligible `classes`, of which they are given the first. Each car type gets
    a twin of the other class. Single vehicles are given one or the other; flows get a
    distribution. Vehicles whose route or departure lane may need their class keep it: `restricted` has the edges
    and lanes that ordinary cars may not use.
    """
    trees = {path: read_xml(path) for path in demand.files}
    rewriter = _Rewriter(demand, list(trees.values()), classes, share, restricted)
    for path, root in trees.items():
        before = rewriter.cars
        children: list[ET.Element] = []
        for child in root:
            definitions = ET.Element("definitions")
            for vehicle in (node for node in child.iter() if node.tag in ("vehicle", "trip", "flow")):
                rewriter.retype(vehicle, definitions)
            children += [*definitions, child]  # SUMO reads on the fly, so a type goes just before its first use.
        if rewriter.cars > before:
            root[:] = children
            write_xml(Path(path), root)
        rewriter.next_file()
    return rewriter.cars


class _Rewriter:
    def __init__(
        self, demand: Demand, roots: list[ET.Element], classes: list[str], share: float, restricted: set[str]
    ) -> None:
        self._demand, self._class, self._share, self._restricted = demand, classes[0], share, restricted
        self._car_classes = {ORDINARY, *classes}
        self._types = {node.get("id"): node for root in roots for node in root.iter("vType")}
        self._routes = {node.get("id"): node for root in roots for node in root.iter() if node.tag.startswith("route")}
        self._taken = {*demand.classes, *demand.type_mixes}
        self._made: dict[tuple[str, str], str] = {}
        self.cars = self._singles = 0

    def next_file(self) -> None:
        """Files are read side by side, so each defines the types that it uses."""
        self._made = {}

    def retype(self, vehicle: ET.Element, definitions: ET.Element) -> None:
        name = vehicle.get("type", DEFAULT_TYPE)
        leaves = self._demand.leaves(name)
        if not any(self._is_car(leaf) for leaf, _ in leaves) or self._is_tied(vehicle):
            return
        self.cars += 1
        if vehicle.tag != "flow" and len(leaves) == 1:
            self._singles += 1
            eligible = (self._singles * GOLDEN) % 1 < self._share
            vehicle.set("type", self._twin(leaves[0][0], self._class if eligible else ORDINARY, definitions))
            return
        if (name, "mix") not in self._made:
            parts = {ORDINARY: 1 - self._share, self._class: self._share}
            weights: dict[str, float] = {}
            for leaf, weight in leaves:
                for kind, part in parts.items() if self._is_car(leaf) else [(self._demand.classes[leaf], 1.0)]:
                    twin = self._twin(leaf, kind, definitions)
                    weights[twin] = weights.get(twin, 0.0) + weight * part
            attributes = {"vTypes": " ".join(weights), "probabilities": " ".join(f"{w:.8f}" for w in weights.values())}
            element(definitions, "vTypeDistribution", {"id": self._new_name(name, "mix"), **attributes})
        vehicle.set("type", self._made[name, "mix"])

    def _is_car(self, name: str) -> bool:
        return self._demand.classes.get(name) in self._car_classes

    def _is_tied(self, vehicle: ET.Element) -> bool:
        routes = [*vehicle.iter("route"), *self._routes.get(vehicle.get("route", ""), vehicle).iter("route")]
        edges = " ".join([*(r.get("edges", "") for r in routes), *(vehicle.get(k, "") for k in ("from", "to", "via"))])
        first = vehicle.get("from") or edges.strip().partition(" ")[0]
        return not self._restricted.isdisjoint([*edges.split(), f"{first}_{vehicle.get('departLane')}"])

    def _twin(self, name: str, vehicle_class: str, definitions: ET.Element) -> str:
        if self._demand.classes[name] == vehicle_class:
            return name
        if (name, vehicle_class) not in self._made:
            twin = copy.deepcopy(self._types.get(name, ET.Element("vType")))
            twin.attrib |= {"id": self._new_name(name, vehicle_class), "vClass": vehicle_class}
            definitions.append(twin)
        return self._made[name, vehicle_class]

    def _new_name(self, name: str, suffix: str) -> str:
        fresh = f"{name}_{suffix}"
        while fresh in self._taken:
            fresh += "_"
        self._taken.add(fresh)
        self._made[name, suffix] = fresh
        return fresh
