"""Names for designs in the field's terms, such as "HOV 2+", "Open to all" or "HOT lane (price 2)"."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from sumo_bridge.common.files import SURVEYED
from sumo_bridge.common.settings import Settings, setting_keys
from sumo_bridge.results.phrases import counted
from sumo_bridge.road.corridor.model import Access, Layout
from sumo_bridge.road.policy.pricing import Pricing
from sumo_bridge.road.policy.rules import Policies
from sumo_bridge.simulation.scenario.scenario import Scenario

if TYPE_CHECKING:
    from sumo_bridge.studies.compare.designs import Design

MOST_SETTINGS = 2  # That a name spells out. With more, it has the design as the user gave it.
PRICINGS = {"schedule": "price by time of day", "density": "price by density", "speed": "price by speed"}
METERS = {"none": "no ramp meters", "alinea": "ALINEA ramp meters", "schedule": "ramp meters by time of day"}
IN_WORDS = {  # The settings that `_features` describes.
    *("policy.rule", "policy.hours", "policy.min_occupancy", "policy.by_corridor", "toll.pricing", "toll.price"),
    "toll.carpool_price_share",
    *("corridor.access", "corridor.access_points_m", "corridor.separation"),
    *("metering.control", "metering.rate_veh_h", "metering.bypass"),
}


def rules_in(settings: Settings) -> set[str]:
    """The rules of the managed lanes on all corridors, such as "open" and "toll"."""
    return {policy.rule for policy in settings.policy.all_policies}


def separation_in_words(settings: Settings) -> str | None:
    separation = settings.corridor.separation
    return None if separation in (None, "none") else f"{separation} separation"


def titles_of(designs: Sequence["Design"], with_prices: bool = False) -> list[str]:
    """Each name has the kind of lane, and what else sets the design apart. No two are equal."""
    first = designs[0]
    lanes = [_lane_name(design.scenario) for design in designs]
    features = [dict(_features(design.scenario)) for design in designs]
    titles = []
    for design, lane, its_features in zip(designs, lanes, features, strict=True):
        alike = [other for other, its_lane in zip(features, lanes, strict=True) if its_lane == lane]
        apart = []
        for key, words in its_features.items():
            differs_from_first = features[0].get(key, words) != words
            differs_from_alike = any(other.get(key) != words for other in alike)
            if differs_from_first or differs_from_alike or (with_prices and key == "price"):
                apart.append(words)
        apart += _other_changes(design, first)
        titles.append(f"{lane} ({', '.join(apart)})" if apart else lane)
    return [
        f"{title} [{design.label}]" if titles.count(title) > 1 else title
        for title, design in zip(titles, designs, strict=True)
    ]


def _lane_name(scenario: Scenario) -> str:
    policies = Policies(scenario.settings, scenario.layout)
    names = [policy.name(corridor) for policy, corridor in zip(policies, scenario.layout.corridors, strict=True)]
    return " and ".join(dict.fromkeys(names))


def _features(scenario: Scenario) -> Iterator[tuple[str, str]]:
    settings = scenario.settings
    policy = settings.policy
    toll = settings.toll
    metering = settings.metering
    if "toll" in rules_in(settings):
        if toll.pricing == "fixed":
            price = f"price {Pricing(toll).held(toll.price):g}"
        else:
            price = PRICINGS.get(toll.pricing, toll.pricing)
        yield "price", price
        carpools_pay = f"at {toll.carpool_price_share:.0%} of the price" if toll.carpool_price_share else "free"
        yield "free", f"HOV {policy.min_occupancy or 2}+ {carpools_pay}"
    if policy.rule != "open":
        yield "hours", " and ".join(policy.hours) or "all day"
    yield "access", _access(scenario.layout, settings.corridor.access_points_m)
    yield "separation", separation_in_words(settings) or "no friction"
    if metering.rate_veh_h:
        rate = f"ramp meters at {metering.rate_veh_h:g} veh/h"
    else:
        rate = f"{metering.rule} ramp meters"
    bypass = " with an HOV bypass" if metering.bypass and metering.is_on else ""
    yield "metering", METERS.get(metering.rule, rate) + bypass


def _access(layout: Layout, points: list[float] | None) -> str:
    kinds = [interface.access for _, interface in layout.interfaces]
    if kinds and Access.GATE not in kinds:
        return "continuous access"
    if points is not None:
        between = "".join(f" and at {point:,.0f} m" for point in points)
        return "access at the ends" + (between or " only")
    count = kinds.count(Access.GATE)
    words = counted(count, "access point")
    if Access.CONTINUOUS in kinds:
        words += " and continuous access"
    return words


def _other_changes(design: "Design", first: "Design") -> list[str]:
    if design.scenario.name != first.scenario.name:
        path = Path(design.scenario.name)
        name = path.parent.name if path.name == SURVEYED and path.parent.name else path.stem
        return [name]
    changed = {}
    for key in setting_keys():
        if key not in IN_WORDS:
            value = design.scenario.settings.value_of(key)
            if value != first.scenario.settings.value_of(key):
                changed[key.rpartition(".")[2]] = value
    changed |= design.demand
    if len(changed) > MOST_SETTINGS or any(isinstance(value, dict | list) for value in changed.values()):
        return [design.label]
    return [f"{key}={value:g}" if isinstance(value, float) else f"{key}={value}" for key, value in changed.items()]
