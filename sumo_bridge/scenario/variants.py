"""A scenario with another eligible share."""

import tempfile
from dataclasses import replace
from pathlib import Path

from sumo_bridge.errors import InputError
from sumo_bridge.scenario.build import CONFIG, build_scenario
from sumo_bridge.scenario.bundle import Bundle, pack
from sumo_bridge.scenario.eligibility import ORDINARY, set_eligible_share
from sumo_bridge.scenario.scenario import Scenario
from sumo_bridge.sumo_files.config import read_config
from sumo_bridge.sumo_files.demand import read_demand

CAR_CLASSES = ("hov", "private", "custom1", "custom2", "evehicle", "vip", "taxi")


def with_eligible_share(scenario: Scenario, share: float) -> Bundle:
    with tempfile.TemporaryDirectory(prefix="sumo-bridge-") as name:
        folder = Path(name)
        if scenario.source is not None:
            build_scenario(scenario.source, folder, share)
            return pack(replace(scenario, config=read_config(folder / CONFIG, scenario.config.arguments)))

        layout = scenario.layout
        used = {scenario.types.classes.get(name) for name in scenario.types.used_types}
        candidates = sorted(
            layout.eligible_classes.intersection(CAR_CLASSES), key=lambda c: (c not in used, CAR_CLASSES.index(c))
        )
        if not candidates or layout.eligible_types:
            raise InputError(
                f"{scenario.name}: eligible_share moves cars between the class '{ORDINARY}' and one that the managed "
                f"lane allows, such as 'hov'. Here eligibility is by type, or for no class of car."
            )
        restricted = {
            edge.id
            for edge in scenario.network.edges.values()
            if all(ORDINARY not in lane.allowed for lane in edge.lanes)
        }
        restricted.update(lane for corridor in layout.corridors for lane in corridor.managed_lanes)
        config = read_config(pack(scenario).unpack(folder))
        if not set_eligible_share(read_demand(config, departures=False), candidates, share, restricted):
            raise InputError(f"{scenario.name}: the route files have no cars, so eligible_share cannot be set.")
        return pack(replace(scenario, config=config))
