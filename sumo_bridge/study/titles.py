"""Names for designs in the field's terms, such as "HOV 2+", "Open to all" or "HOT lane (price 2)"."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from sumo_bridge.corridor.model import Access, Layout
from sumo_bridge.files import SURVEYED
from sumo_bridge.policy.rules import Policies
from sumo_bridge.scenario.scenario import Scenario
from sumo_bridge.settings import setting_keys

MOST_SETTINGS = 2  # That a name spells out. With more, it has the design as the user gave it.
PRICINGS = {"schedule": "price by time of day", "density": "price by density", "speed": "price by speed"}
METERS = {"none": "no ramp meters", "alinea": "ALINEA ramp meters", "schedule": "ramp meters by time of day"}
IN_WORDS = {  # The settings that `_features` describes.
    *("policy.rule", "policy.hours", "policy.min_occupancy", "policy.by_corridor", "toll.pricing", "toll.price"),
    *("corridor.access", "corridor.access_points_m", "corridor.separation"),
    *("metering.control", "metering.rate_veh_h", "metering.bypass"),
}


class Described(NamedTuple):
    label: str
    scenario: Scenario
    demand: Mapping[str, Any]


def titles_of(designs: Sequence[Described], with_prices: bool = False) -> list[str]:
    """Each name has the kind of lane, and what else sets the design apart. No two are equal."""
    first = designs[0]
    lanes = [_lane_name(design.scenario) for design in designs]
    features = [dict(_features(design.scenario)) for design in designs]
    titles = []
    for design, lane, its_features in zip(designs, lanes, features, strict=True):
        alike = [other for other, its_lane in zip(features, lanes, strict=True) if its_lane == lane]
        apart = [
            words
            for key, words in its_features.items()
            if features[0].get(key, words) != words
            or any(other.get(key) != words for other in alike)
            or (with_prices and key == "price")
        ]
        apart += _other_changes(design, first)
        titles.append(f"{lane} ({', '.join(apart)})" if apart else lane)
    return [
        f"{title} [{design.label}]" if titles.count(title) > 1 else title
        for title, design in zip(titles, designs, strict=True)
    ]


def _lane_name(scenario: Scenario) -> str:
    policies = Policies(scenario.settings, scenario.layout)
    return " and ".join(
        dict.fromkeys(policy.name(road) for policy, road in zip(policies, scenario.layout.corridors, strict=True))
    )


def _features(scenario: Scenario) -> Iterator[tuple[str, str]]:
    settings = scenario.settings
    policy = settings.policy
    toll = settings.toll
    metering = settings.metering
    if any(rules.rule == "toll" for rules in policy.all_policies):
        yield "price", f"price {toll.price:g}" if toll.pricing == "fixed" else PRICINGS.get(toll.pricing, toll.pricing)
        yield "free", f"HOV {policy.min_occupancy or 2}+ free"
    if policy.rule != "open":
        yield "hours", " and ".join(policy.hours) or "all day"
    yield "access", _access(scenario.layout, settings.corridor.access_points_m)
    yield (
        "separation",
        f"{separation} separation"
        if (separation := settings.corridor.separation) not in (None, "none")
        else "no friction",
    )
    rate = f"ramp meters at {metering.rate_veh_h:g} veh/h" if metering.rate_veh_h else f"{metering.rule} ramp meters"
    bypass = " with an HOV bypass" if metering.bypass and metering.rule != "none" else ""
    yield "metering", METERS.get(metering.rule, rate) + bypass


def _access(layout: Layout, points: list[float] | None) -> str:
    kinds = [interface.access for _, interface in layout.interfaces]
    if kinds and Access.GATE not in kinds:
        return "continuous access"
    if points is not None:
        return "access at the ends" + ("".join(f" and at {point:,.0f} m" for point in points) or " only")
    count = kinds.count(Access.GATE)
    return f"{count} access point{'s' if count != 1 else ''}" + (
        " and continuous access" if Access.CONTINUOUS in kinds else ""
    )


def _other_changes(design: Described, first: Described) -> list[str]:
    if design.scenario.name != first.scenario.name:
        path = Path(design.scenario.name)
        return [path.parent.name if path.name == SURVEYED and path.parent.name else path.stem]
    settings, baseline = design.scenario.settings, first.scenario.settings
    changed = {
        key.rpartition(".")[2]: value
        for key in setting_keys()
        if key not in IN_WORDS and (value := settings.value_of(key)) != baseline.value_of(key)
    }
    changed |= design.demand
    if len(changed) > MOST_SETTINGS or any(isinstance(value, dict | list) for value in changed.values()):
        return [design.label]
    return [f"{key}={value:g}" if isinstance(value, float) else f"{key}={value}" for key, value in changed.items()]
