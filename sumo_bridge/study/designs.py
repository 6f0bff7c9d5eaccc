"""The designs of a study: the base scenario, and the other scenarios or settings that are compared with it."""

import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from sumo_bridge.choice.models import parse_value
from sumo_bridge.corridor.model import Access
from sumo_bridge.errors import InputError
from sumo_bridge.files import read_toml
from sumo_bridge.policy.own_rules import METERING, PRICING
from sumo_bridge.policy.rules import Policies
from sumo_bridge.records import DesignRecord
from sumo_bridge.scenario.bundle import pack
from sumo_bridge.scenario.scenario import Scenario, locate
from sumo_bridge.settings import Source
from sumo_bridge.sumo_files.network import CAR_CLASSES

SCALE, SHARE = "demand_scale", "eligible_share"
NEXT_KEY = re.compile(r"[\s,]+(?=[a-z_][\w.]*\s*=)")
Designs = Sequence[Any] | Mapping[str, Any]  # As the user gives them. The keys of a mapping are their names.


class Design(NamedTuple):
    label: str
    scenario: Scenario
    demand: dict[str, Any]  # The design's demand_scale and eligible_share, if it sets them.
    identity: str = ""  # Identifies its files and settings. Empty if they equal those of the first design.
    argument: str = ""  # As `--design` takes it.

    def describe(self) -> DesignRecord:
        layout = self.scenario.layout
        kinds = {interface.access for _, interface in layout.interfaces}
        access = {Access.GATE: "gates", Access.CONTINUOUS: "continuous access"}
        policies = Policies(self.scenario.settings, layout).describe()
        rules = {own["corridor"]: own["description"] for own in policies}
        words = [*set(rules.values())]
        if len(words) > 1:
            words = [f"{rule} on {corridor}" for corridor, rule in rules.items()]
        words += [" and ".join(text for kind, text in access.items() if kind in kinds) or "no access"]
        if (separation := self.scenario.settings.corridor.separation) not in (None, "none"):
            words.append(f"{separation} separation")
        given = self.scenario.settings.metering
        metering = "" if given.rule == "none" else f", {given.rule} ramp metering" + " with a bypass" * given.bypass
        return {
            "name": self.label,
            "scenario": self.scenario.name,
            "description": ", ".join(words) + metering,
            "metering": metering,
            "argument": self.argument,
            "carpool_shift": self.scenario.settings.demand.carpool_shift,
            "favours_carpools": any(
                self.scenario.settings.policy.of(corridor.id).rule != "open" and corridor.eligible_classes & CAR_CLASSES
                for corridor in layout.corridors
            ),
        }


@contextmanager
def open_designs(first: Scenario, others: Designs) -> Iterator[list[Design]]:
    named = list(others.items()) if isinstance(others, Mapping) else [(_label(given), given) for given in others]
    labels = [first.name, *(str(label) for label, _ in named)]
    for label in (label for k, label in enumerate(labels) if label in labels[:k]):
        raise InputError(f"`designs`: '{label}' is there twice. The scenario itself is the first design.")
    with ExitStack() as stack:
        designs = [Design(first.name, first, {})]
        for label, given in named:
            try:
                name, changes, demand = _parse(given, first.name)
                scenario = stack.enter_context(first.reopened(name, changes))
                designs.append(Design(str(label), scenario, demand, _identity(scenario, first), _label(given)))
            except InputError as error:
                raise InputError(f"Design '{label}': {error}") from None
        yield designs


@contextmanager
def designs_on(day: str, first: Scenario, others: Designs) -> Iterator[list[Design]]:
    """The designs with the demand of one measured day. Their runs' names depend on that day's files."""
    with first.reopened(first.name, {"day": day}) as on_day, open_designs(on_day, others) as (own, *designs):
        yield [own._replace(identity=pack(on_day).digest + repr(on_day.settings.corridor.flow_limits)), *designs]


def _label(given: Any) -> str:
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
    key, _, value = text.partition("=")
    if not value.strip():
        raise InputError("write KEY=VALUE, as in rule=open. Join several with commas.")
    return key.strip(), parse_value(value.strip())


def _identity(scenario: Scenario, first: Scenario) -> str:
    digest = pack(scenario).digest
    same_rule = all(
        getattr(kind.name_in(scenario.settings), "rule", None) is getattr(kind.name_in(first.settings), "rule", None)
        for kind in (PRICING, METERING)
    )
    is_first = (
        same_rule and scenario.settings.model_dump() == first.settings.model_dump() and digest == pack(first).digest
    )
    return "" if is_first else json.dumps([digest, scenario.settings.given()], sort_keys=True)
