"""How rerouters, signs and calibrators change the road over time, by watching SUMO run without traffic."""

from typing import NamedTuple

import numpy as np

from sumo_bridge.files import Attributes
from sumo_bridge.micro.link.backend import running_sumo
from sumo_bridge.micro.sense.live_road import LiveRoad
from sumo_bridge.modes import Backend
from sumo_bridge.scenario.scenario import Scenario
from sumo_bridge.sumo_files.config import Config
from sumo_bridge.sumo_files.demand import Feature
from sumo_bridge.sumo_files.vehicles import for_a_pass

CHANGING = {Feature.REROUTERS, Feature.SIGNS, Feature.CALIBRATORS}
INTERVAL, TAIL = 10.0, 3600.0  # s between looks, until this long after the last departure.
LATE_INTERVAL, LATE_TAIL = 600.0, 172_800.0  # The same after that, in case a queue still waits for a lane to open.


class RoadChange(NamedTuple):
    time: float
    lanes: dict[str, Attributes]  # How each differs, from then on, from the road as it was built.


def road_timeline(scenario: Scenario, copy: Config, begin: float, last_departure: float) -> list[RoadChange]:
    """`copy` is the scenario in a folder of its own, where SUMO may write. The first entry is for `begin`."""
    if CHANGING.isdisjoint(scenario.types.features):
        return [RoadChange(begin, {})]
    empty = for_a_pass(copy).without(lambda option: option in ("route-files", "load-state", "end", "step-length"))
    path = copy.path.with_name("empty.sumocfg")
    empty.write(path, {"begin": str(begin), "scale": "0", "no-step-log": "true"})
    timeline: list[RoadChange] = []
    with running_sumo(["-c", str(path)], Backend.TRACI, False, path.with_suffix(".log")) as connection:
        settings, advised = scenario.settings.corridor, scenario.types.advised_closures
        road = LiveRoad(connection, scenario.network, scenario.layout, settings, advised, attached=False)
        for time in _times(begin, last_departure, copy.number("end", -1)):
            connection.api.simulationStep(time + 1)  # What is due at a time is done in the step that starts then.
            road.follow_ways()
            road.follow_speeds()
            if not timeline or road.changes != timeline[-1].lanes:
                timeline.append(RoadChange(time, road.changes))
    return timeline


def _times(begin: float, last_departure: float, end: float) -> list[float]:
    late = last_departure + TAIL
    times = [*np.arange(begin, late, INTERVAL).tolist(), *np.arange(late, late + LATE_TAIL, LATE_INTERVAL).tolist()]
    return [time for time in times if end < 0 or time < end or time == begin]
