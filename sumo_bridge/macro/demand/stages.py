"""The states that the road goes through during a run of the cell model."""

import math
from bisect import bisect
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sumo_bridge.choice.node import Array
from sumo_bridge.corridor.detect.changes import redetect, with_limits
from sumo_bridge.corridor.detect.widths import usual_class
from sumo_bridge.corridor.model import MANAGED, Group, Layout
from sumo_bridge.files import Attributes
from sumo_bridge.macro.demand.size import check_changes
from sumo_bridge.micro.road_changes import RoadChange
from sumo_bridge.policy.opening import find_opening
from sumo_bridge.policy.rules import Policy
from sumo_bridge.scenario.scenario import Scenario
from sumo_bridge.sumo_files.network import Network

LAST_SWITCH = 43_200.0  # s after the last departure, until which the hours are followed.
Permissions = tuple[tuple[str, str], ...]  # The lanes whose permissions have changed, with those. Signs change none.


class Stage(NamedTuple):
    first_period: int
    network: Network
    layout: Layout
    permissions: Permissions
    is_open: bool  # To all, by the policy.


def stages_of(scenario: Scenario, timeline: list[RoadChange], last_departure: float) -> list[Stage]:
    policy = Policy(scenario.settings)
    by_period = _by_period(scenario, timeline, policy, last_departure + LAST_SWITCH)
    check_changes(scenario, len(by_period))
    opening = find_opening(scenario.network, scenario.layout) if policy.ever_opens else None
    by_permissions: dict[Permissions, Layout] = {(): scenario.layout}
    stages = []
    for first, (lanes, is_open) in by_period.items():
        network = scenario.network.changed(lanes) if lanes else scenario.network
        permissions = tuple(sorted((lane, now["allow"]) for lane, now in lanes.items() if "allow" in now))
        if permissions not in by_permissions:
            by_permissions[permissions] = _redetected(scenario, network)
        layout = with_limits(by_permissions[permissions], network) if lanes else scenario.layout
        if opening and is_open:
            network = network.changed(opening.applied_to(network))
        stages.append(Stage(first, network, layout, permissions, is_open))
    return stages


def _by_period(
    scenario: Scenario, timeline: list[RoadChange], policy: Policy, end: float
) -> dict[int, tuple[dict[str, Attributes], bool]]:
    """The changed lanes, and whether the managed lane is open. A period has the road as it is in its middle."""
    begin, period, times = timeline[0].time, scenario.settings.control.period_s, [change.time for change in timeline]
    return {
        max(0, math.ceil((time - begin) / period - 0.5)): (
            timeline[bisect(times, time) - 1].lanes,
            policy.is_open(time),
        )
        for time in sorted({*times, *policy.switches(begin, end)})
    }


def _redetected(scenario: Scenario, network: Network) -> Layout:
    """The cell model's nodes are fixed, so it gains no interface."""
    changed = redetect(scenario.layout, network, scenario.settings.corridor)
    pairs = zip(scenario.layout.corridors, changed.corridors, strict=True)
    corridors = (replace(now, interfaces=now.interfaces[: len(before.interfaces)]) for before, now in pairs)
    return replace(changed, corridors=tuple(corridors))


def class_factor(stage: Stage, fleet: Mapping[str, float]) -> Array | float:
    """[cell, group]: the mean limit of the `fleet`'s classes, over that of the group's usual class."""
    network, layout = stage.network, stage.layout
    if not network.class_limits:
        return 1.0
    factors = np.ones((len(layout.cells), 2))
    for corridor, first in zip(layout.corridors, layout.first_cells, strict=True):
        for k, cell in enumerate(corridor.cells):
            middle = (cell.start + cell.end) / 2
            edge = next(edge for edge in reversed(corridor.mainline) if corridor.spans[edge][0] <= middle)
            for group in Group:
                factors[first + k, group] = _factor(stage, edge, group, fleet)
    return factors


def _factor(stage: Stage, edge: str, group: Group, fleet: Mapping[str, float]) -> float:
    """By the mean time that a vehicle takes."""
    eligible, lane = stage.layout.eligible_classes, stage.network.edges[edge].lanes[0]
    there = {name: count for name, count in fleet.items() if group is not MANAGED or name in eligible}
    limits = {name: stage.network.speed_limit(edge, lane, name) for name in (*there, usual_class(eligible, group))}
    if not any(there.values()) or not all(limits.values()):
        return 1.0
    pace = sum(count / limits[name] for name, count in there.items()) / sum(there.values())
    return 1 / (pace * limits[usual_class(eligible, group)])
