"""Reading SUMO's induction loops: their output, and their positions in a scenario."""

import re
from array import array
from collections import defaultdict
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sumo_bridge.common.errors import InputError, some, suggest
from sumo_bridge.common.files import Attributes, scan_xml
from sumo_bridge.detectors.read.stations import LoopName, LoopRows, Readings, Station, StationFilter, Stations
from sumo_bridge.readers.sumo_files.config import parse_time
from sumo_bridge.results.columns import ratio
from sumo_bridge.road.corridor.model import GP, GROUPS, Corridor, Group, LanePlace
from sumo_bridge.simulation.scenario.scenario import Scenario, open_scenario

STATION_THEN_LANE = re.compile(r"(.+?)[_.:#/-](?:l|lane_?)?(\d+)", re.IGNORECASE)
LOOP_TAGS = ("inductionLoop", "e1Detector")
ABREAST = 20.0  # m. Loops within this distance of each other form one station.


class DeclaredLoop(NamedTuple):
    id: str
    lane: str
    along: float  # m from the start of the lane. If it is negative, SUMO counts it from the end.
    types: list[str]  # The vehicle types that it counts. Empty for all.


def read_loop_output(path: Path, stations: Stations, readings: Readings) -> None:
    """Add SUMO's loop output to `readings`. A loop that is not in the stations file needs an id STATION_LANE."""
    values: dict[str, array[float]] = defaultdict(lambda: array("d"))

    def start(tag: str, row: Attributes) -> None:
        if tag == "interval" and "nVehContrib" in row:
            times = parse_time(row["begin"]), parse_time(row["end"])
            speed = row.get("harmonicMeanSpeed") or row["speed"]
            values[row["id"]].extend((*times, *map(float, (row["nVehContrib"], row["occupancy"], speed))))

    scan_xml(path, start)
    if not values:
        raise InputError(
            f"{path}: it is XML or a web page, and has no intervals of induction loops. Give the file that an "
            "<inductionLoop> wrote. If you downloaded it, open it: it may be a login page."
        )
    names = {detector: _name_of(detector, stations) for detector in values}
    if not any(names.values()):
        raise InputError(
            f"{path}: none of its loops ({some(names)}) is at a station. Give their .sumocfg as `stations`, or a table "
            "with the columns station, position_m, detector and lane."
        )
    others = []
    for detector, name in names.items():
        if not name:
            others.append(detector)
            continue
        begin, end, count, percent, speed = np.reshape(values[detector], (-1, 5)).T
        duration = end - begin
        rows = LoopRows(begin, duration, ratio(count, duration), percent / 100, np.where(speed > 0, speed, np.nan))
        readings.parts[name].append(rows.where(duration > 0))
    if others:
        readings.notes.append(
            f"{path}: these loops are at no station, or repeat another loop, and were not read: {some(others)}."
        )


def add_up_types(stations: Stations, readings: Readings) -> None:
    """Make one loop of those that count different vehicle types in the same place."""
    for name in stations.by_type & readings.parts.keys():
        rows = readings.rows(name)
        times, first, which = np.unique(rows.time, return_index=True, return_inverse=True)
        periods = rows.duration.round(3)
        if (periods != periods[first][which]).any():
            raise InputError(f"The loops at {name.station}, lane {name.lane}, differ in their period. Give them one.")
        parts = rows.flow, rows.occupancy, np.nan_to_num(rows.flow / rows.speed)
        flow, occupancy, density = (np.bincount(which, values) for values in parts)
        readings.parts[name] = [LoopRows(times, rows.duration[first], flow, occupancy, ratio(flow, density))]


def _name_of(detector: str, stations: Stations) -> LoopName | None:
    if detector in stations.loops:
        return stations.loops[detector]
    match = STATION_THEN_LANE.fullmatch(detector)
    return LoopName(match[1], match[2]) if match and match[1] in stations.names else None


def stations_of_scenario(path: Path, choice: StationFilter) -> Stations:
    """Group a scenario's induction loops into stations. Lanes are numbered from the median.

    `path` is a .sumocfg, or an additional file in a folder that has exactly one .sumocfg.
    """
    is_configuration = path.suffix == ".sumocfg"
    configurations = [path] if is_configuration else list(path.parent.glob("*.sumocfg"))
    if len(configurations) != 1:
        raise InputError(f"{path}: loops need their network to be placed. Give the .sumocfg that names both.")
    with open_scenario(configurations[0]) as scenario:
        files = scenario.config.files("additional-files") if is_configuration else [path]
        declared = [loop for file in files for loop in _declared_loops(file)]
        corridor = _corridor_of(scenario, declared, choice.road, path)
        placed = [
            (_position(scenario, corridor, loop), loop)
            for loop in declared
            if loop.lane in corridor.lanes and not corridor.lanes[loop.lane].internal
        ]
    low, high = sorted(choice.between or (0, np.inf))
    mainline: list[Station] = []
    in_lane: dict[LoopName, list[DeclaredLoop]] = defaultdict(list)
    for position, loop in sorted(placed, key=itemgetter(0)):
        if not low <= position <= high:
            continue
        place = corridor.lanes[loop.lane]
        if not mainline or position - mainline[-1].position > ABREAST:
            gp_lanes = len(_group_lanes(corridor, place.edge, GP))
            mainline.append(Station(f"{place.edge}@{position:.0f}", position, gp_lanes=gp_lanes))
        number = _group_lanes(corridor, place.edge, place.group).index(place) + 1
        in_lane[LoopName(mainline[-1].name, f"{GROUPS[place.group]} {number}")].append(loop)
    stations = Stations(mainline, runs_down=False)
    counted_types: dict[str, None] = {}
    for name, loops in in_lane.items():
        chosen = _without_double_counts(loops)
        stations.loops |= {loop.id: name for loop in chosen}
        if len(chosen) > 1:
            stations.by_type.add(name)
        counted_types |= dict.fromkeys(kind for loop in chosen for kind in loop.types)
    if counted_types:
        stations.notes.append(
            f"Some loops count only certain vehicle types: {some(counted_types)}. Those in one lane were added up. "
            "Vehicles of other types are missing there."
        )
    return stations


def _without_double_counts(loops: list[DeclaredLoop]) -> list[DeclaredLoop]:
    """Of the loops in one lane: the first that counts all vehicles, or else those that count different types."""
    for loop in loops:
        if not loop.types:
            return [loop]
    chosen = []
    counted: set[str] = set()
    for loop in sorted(loops, key=lambda loop: -len(loop.types)):
        if counted.isdisjoint(loop.types):
            chosen.append(loop)
            counted.update(loop.types)
    return chosen


def _group_lanes(corridor: Corridor, edge: str, group: Group) -> list[LanePlace]:
    """The lanes of one lane group on an edge, ordered from the median."""
    lanes = (at for at in corridor.lanes.values() if (at.edge, at.group, at.internal) == (edge, group, False))
    return sorted(lanes, key=lambda at: (abs(at.across), -at.index))


def _declared_loops(path: Path) -> list[DeclaredLoop]:
    loops = []

    def start(tag: str, loop: Attributes) -> None:
        if tag in LOOP_TAGS:
            loops.append(DeclaredLoop(loop["id"], loop["lane"], float(loop["pos"]), loop.get("vTypes", "").split()))

    scan_xml(path, start)
    return loops


def _corridor_of(scenario: Scenario, loops: list[DeclaredLoop], road: str | None, path: Path) -> Corridor:
    lanes = {loop.lane for loop in loops}
    with_loops = {corridor.id: corridor for corridor in scenario.layout.corridors if lanes & corridor.lanes.keys()}
    if not with_loops:
        raise InputError(f"{path}: it declares no <inductionLoop> on a corridor. Give the additional file that does.")
    if road not in with_loops and (road or len(with_loops) > 1):
        raise InputError(f"{path}: pick one corridor with `road`. {suggest(road or '', with_loops)}")
    return with_loops[road or next(iter(with_loops))]


def _position(scenario: Scenario, corridor: Corridor, loop: DeclaredLoop) -> float:
    place = corridor.lanes[loop.lane]
    along = loop.along
    if along < 0:
        along += scenario.network.lane(loop.lane).length
    return place.start + place.scale * along
