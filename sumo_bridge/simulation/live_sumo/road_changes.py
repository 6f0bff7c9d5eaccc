"""Finds how rerouters, speed signs and calibrators change the road over time, by running SUMO without traffic."""

from typing import NamedTuple

import numpy as np

from sumo_bridge.common.files import Attributes
from sumo_bridge.common.modes import Backend
from sumo_bridge.readers.sumo_files.config import Config
from sumo_bridge.readers.sumo_files.demand import Feature
from sumo_bridge.readers.sumo_files.vehicles import for_a_pass
from sumo_bridge.simulation.live_sumo.backend import running_sumo
from sumo_bridge.simulation.live_sumo.live_road import LiveRoad
from sumo_bridge.simulation.scenario.scenario import Scenario

CHANGING = {Feature.REROUTERS, Feature.SIGNS, Feature.CALIBRATORS}
INTERVAL = 10.0  # s. Sample at this interval, ...
TAIL = 3600.0  # s. ... until this long after the last departure.
LATE_INTERVAL = 600.0  # s. Then sample less often: a queue may still wait for a lane to open.
LATE_TAIL = 172_800.0  # s


class RoadChange(NamedTuple):
    time: float
    lanes: dict[str, Attributes]  # The attributes that differ from the network file from this time on, by lane.


def road_timeline(scenario: Scenario, copy: Config, begin: float, last_departure: float) -> list[RoadChange]:
    """The changes of the road, in time order. The first entry is for `begin`.

    `copy` is the scenario in a separate folder, where SUMO may write.
    """
    if CHANGING.isdisjoint(scenario.types.features):
        return [RoadChange(begin, {})]
    empty = for_a_pass(copy).without_options("route-files", "load-state", "end", "step-length")
    path = copy.path.with_name("empty.sumocfg")
    empty.write(path, {"begin": str(begin), "scale": "0", "no-step-log": "true"})
    timeline: list[RoadChange] = []
    with running_sumo(["-c", str(path)], Backend.TRACI, False, path.with_suffix(".log")) as connection:
        settings = scenario.settings.corridor
        advised = scenario.types.advised_closures
        road = LiveRoad(connection, scenario.network, scenario.layout, settings, advised, attached=False)
        for time in _times(begin, last_departure, copy.number("end", -1)):
            connection.api.simulationStep(time + 1)  # SUMO applies a change in the step that starts at its time.
            road.follow_ways()
            road.follow_speeds()
            if not timeline or road.changes != timeline[-1].lanes:
                timeline.append(RoadChange(time, road.changes))
    return timeline


def _times(begin: float, last_departure: float, end: float) -> list[float]:
    late = last_departure + TAIL
    times = np.append(np.arange(begin, late, INTERVAL), np.arange(late, late + LATE_TAIL, LATE_INTERVAL)).tolist()
    return [time for time in times if end < 0 or time < end or time == begin]
