"""The designs of a study: the base scenario, and the other scenarios or settings that are compared with it."""

import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from sumo_bridge.common.errors import InputError
from sumo_bridge.common.files import read_toml
from sumo_bridge.common.flags import split_assignment
from sumo_bridge.common.records import CarpoolLaneRecord, DesignRecord
from sumo_bridge.common.settings import Source
from sumo_bridge.lane_choice.models import parse_value
from sumo_bridge.readers.sumo_files.network import CAR_CLASSES
from sumo_bridge.road.corridor.model import Access
from sumo_bridge.road.policy.own_rules import METERING, PRICING
from sumo_bridge.road.policy.rules import Policies
from sumo_bridge.simulation.scenario.bundle import pack
from sumo_bridge.simulation.scenario.scenario import Scenario, locate
from sumo_bridge.studies.compare.titles import separation_in_words, titles_of

SCALE = "demand_scale"
SHARE = "eligible_share"
ACCESS_IN_WORDS = {Access.GATE: "access points", Access.CONTINUOUS: "continuous access"}
NEXT_KEY = re.compile(r"[\s,]+(?=[a-z_][\w.]*\s*=)")
NAMED = re.compile(r"([^=]+?):(?:\s+|(?=[a-z_][\w.]*=))(.+)")
NAMED_WITH_EQUALS = re.compile(r"([^{]+?):\s+([a-z_][\w.]*\s*=.+|.+\.(?:toml|sumocfg))")  # As in "toll=2: price=2".
Designs = Sequence[Any] | Mapping[str, Any]  # As the user gives them. The keys of a mapping are their names.


class Design(NamedTuple):
    label: str
    scenario: Scenario
    demand: dict[str, Any]  # The design's demand_scale and eligible_share, if it sets them.
    identity: str = ""  # Identifies its files and settings. Empty if they equal those of the first design.
    argument: str = ""  # As `--design` takes it.
    is_named: bool = False  # The user chose the label.

    def describe(self, title: str) -> DesignRecord:
        scenario = self.scenario
        carpool_lanes = _carpool_lanes(scenario)
        return {
            "name": self.label,
            "title": title,
            "scenario": scenario.name,
            "description": _description(scenario),
            "argument": self.argument,
            "carpool_shift": scenario.settings.demand.carpool_shift,
            "favours_carpools": bool(carpool_lanes),
            "carpool_lanes": carpool_lanes,
        }


def _carpool_lanes(scenario: Scenario) -> dict[str, CarpoolLaneRecord]:
    """The lanes that let in some cars and are not open to all, by corridor."""
    layout = scenario.layout
    return {
        corridor.id: {"name": policy.name(corridor), "is_tolled": policy.is_tolled, "hours": policy.given.hours}
        for corridor, policy in zip(layout.corridors, Policies(scenario.settings, layout), strict=True)
        if policy.given.rule != "open" and corridor.eligible_classes & CAR_CLASSES
    }


def _description(scenario: Scenario) -> str:
    """The lane's rule, its access, its separation and the ramp metering, in words."""
    settings = scenario.settings
    rules = {record["corridor"]: record["description"] for record in Policies(settings, scenario.layout).describe()}
    words = list(set(rules.values()))
    if len(words) > 1:
        words = [f"{rule} on {corridor}" for corridor, rule in rules.items()]
    kinds = {interface.access for _, interface in scenario.layout.interfaces}
    words.append(" and ".join(text for kind, text in ACCESS_IN_WORDS.items() if kind in kinds) or "no access")
    if separation := separation_in_words(settings):
        words.append(separation)
    metering = settings.metering
    if metering.is_on:
        bypass = " with a bypass" if metering.bypass else ""
        words.append(f"{metering.rule} ramp metering{bypass}")
    return ", ".join(words)


def describe_designs(designs: Sequence[Design]) -> list[DesignRecord]:
    made = titles_of(designs)
    taken = {design.label for design in designs if design.is_named}
    return [
        design.describe(design.label if design.is_named or title in taken else title)
        for design, title in zip(designs, made, strict=True)
    ]


@contextmanager
def open_designs(first: Scenario, others: Designs, first_name: str | None = None) -> Iterator[list[Design]]:
    named = list(others.items()) if isinstance(others, Mapping) else list(map(_split_name, others))
    labels = [first_name or first.name, *(str(name or name_of(given)) for name, given in named)]
    for k, label in enumerate(labels):
        if label in labels[:k]:
            raise InputError(f"`designs`: '{label}' is there twice. The scenario itself is the first design.")
    with ExitStack() as stack:
        designs = [Design(labels[0], first, {}, is_named=bool(first_name))]
        for label, (own_name, given) in zip(labels[1:], named, strict=True):
            try:
                name, changes, demand = _parse(given, first.name)
                scenario = stack.enter_context(first.reopened(name, changes))
                identity = _identity(scenario, first)
                designs.append(Design(label, scenario, demand, identity, name_of(given), own_name is not None))
            except InputError as error:
                raise InputError(f"Design '{label}': {error}") from None
        yield designs


@contextmanager
def designs_on(day: str, first: Scenario, others: Designs, first_name: str | None = None) -> Iterator[list[Design]]:
    """The designs with the demand of one measured day. Their runs' names depend on that day's files."""
    with (
        first.reopened(first.name, {"day": day}) as on_day,
        open_designs(on_day, others, first_name) as (base, *designs),
    ):
        identity = pack(on_day).digest + repr(on_day.settings.corridor.flow_limits)
        identity += "".join(repr(place) for place in on_day.settings.macro.bottlenecks if place.capacity_veh_h_lane)
        yield [base._replace(identity=identity), *designs]


def _split_name(given: Any) -> tuple[str | None, Any]:
    """The name and the design in a text such as "HOT lane: rule=toll"."""
    if not isinstance(given, str) or os.path.exists(given):
        return None, given
    match = NAMED.fullmatch(given) or NAMED_WITH_EQUALS.fullmatch(given)
    return (match[1].strip(), match[2]) if match else (None, given)


def name_of(given: Any) -> str:
    """A design as `--design` takes it."""
    if isinstance(given, Mapping):
        return ",".join(f"{key}={value}" for key, value in given.items())
    return os.fspath(given) if isinstance(given, os.PathLike) else str(given)


def _parse(given: Any, first: str) -> tuple[str, Source, dict[str, Any]]:
    """Split a design into its scenario name, its changes to the settings, and its changes to the demand."""
    if isinstance(given, str) and "=" in given and not Path(given).exists():
        given = dict(map(_assignment, NEXT_KEY.split(given.strip())))
    if isinstance(given, Mapping):
        demand = {key: given[key] for key in (SCALE, SHARE) if key in given}
        return first, {key: value for key, value in given.items() if key not in demand}, demand
    if not isinstance(given, str | os.PathLike):
        raise InputError("give a scenario, a settings file, KEY=VALUE or a mapping of settings.")
    path = locate(given)
    is_settings = path.suffix.lower() == ".toml" and not _is_corridor_file(read_toml(path))
    return (first, path, {}) if is_settings else (os.fspath(given), None, {})


def _is_corridor_file(tables: dict[str, Any]) -> bool:
    """A settings file may have a table [demand] too, but no flows in it."""
    demand = tables.get("demand")
    return "sections" in tables or (isinstance(demand, dict) and bool(demand.keys() & {"flow_veh_h", "counts"}))


def _assignment(text: str) -> tuple[str, Any]:
    key, value = split_assignment(text, "write KEY=VALUE, as in rule=open. Join several with commas.")
    return key, parse_value(value)


def _identity(scenario: Scenario, first: Scenario) -> str:
    digest = pack(scenario).digest
    same_rule = all(
        getattr(kind.name_in(scenario.settings), "rule", None) is getattr(kind.name_in(first.settings), "rule", None)
        for kind in (PRICING, METERING)
    )
    if same_rule and scenario.settings.model_dump() == first.settings.model_dump() and digest == pack(first).digest:
        return ""
    return json.dumps([digest, scenario.settings.given()], sort_keys=True)
