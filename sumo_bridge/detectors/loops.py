"""Finding which lanes each loop detector covers, from the lane labels in the data files."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from sumo_bridge.common.clock import HOUR
from sumo_bridge.common.errors import InputError, some
from sumo_bridge.common.modes import Side
from sumo_bridge.detectors.read.stations import WHOLE_STATION, LoopName, Readings, Station
from sumo_bridge.readers.sheets.sheet import key_of
from sumo_bridge.road.corridor.model import GP, MANAGED, Group

NUMBERED = re.compile(r"(?:lane|ln|l)?_?(\d\d?)")
NAMED = {
    GP: re.compile(r"(?:gp|general(?:_purpose)?|main_?line|main|mixed(?:_flow)?|mf|regular)(?:_lanes?)?_?(\d*)"),
    MANAGED: re.compile(r"(?:hov|hv|hot|managed|express|carpool)(?:_lanes?)?_?(\d*)"),
}
EITHER = "ml"  # "ML" means mainline if the other label is HOV, and managed lane if the other label is GP.
MAX_LANES = 16
USUAL_PEAK = 2100 / HOUR  # veh/s per lane


class Loop(NamedTuple):
    name: LoopName
    station: int  # The index of its station, in driving order.
    group: Group
    rank: int  # The lane's number in its group, from 1 at the median. 0 if the loop covers the whole group.
    lanes: int = 1


class StationLanes(NamedTuple):
    """A station's lanes, according to the stations file and the user's options."""

    name: str
    gp: int  # 0 if it is not given.
    managed: int


class LaneNumbering(NamedTuple):
    hov_lanes: int
    start: Side | None  # The side where numbering starts. By default, 1 is the median lane and 0 is SUMO's kerb lane.


def find_loops(
    ordered: list[Station], beside: dict[str, str], readings: Readings, numbering: LaneNumbering
) -> list[Loop]:
    """The loops of all stations. A lane that must exist but has no data rows also gets a loop.

    `beside` has the mainline station of each station on the managed lane.
    """
    by_station: dict[str, list[LoopName]] = defaultdict(list)
    for name in readings.parts:
        by_station[beside.get(name.station, name.station)].append(name)
    keys = {key_of(name.lane) for name in readings.parts}
    either = MANAGED if any(map(NAMED[GP].fullmatch, keys)) else GP
    labels = {name: _label(name, name.station in beside, either) for name in readings.parts}
    lowest = min((number for _, number in labels.values() if number is not None), default=1)
    start = numbering.start or (Side.KERB if lowest == 0 else Side.MEDIAN)
    # Where lanes are only numbered, the managed ones are those at the median.
    if any(group is MANAGED for group, _ in labels.values()):
        inner = 0
    else:
        inner = numbering.hov_lanes
    if inner:
        first_label = min(1, lowest)
    else:
        first_label = _first_gp_label(labels.values(), numbering.hov_lanes)
    if inner and WHOLE_STATION in keys:
        raise InputError(
            "The files hold only totals over all lanes, and no HOV stations, so the managed lane is not in them. Add "
            "the HOV stations, with the type HV in `stations`, as in PeMS's inventory. Or give the values of each "
            "lane, as in PeMS's station_5min."
        )
    if inner:
        if start is Side.KERB and not lowest:
            how = "SUMO's way, from 0 at the kerb"
        else:
            how = f"from the {start}"
        lanes = f"{inner} lanes" if inner > 1 else "lane"
        readings.notes.append(
            f"Lanes were read as numbered {how}, and the {lanes} at the median as "
            "managed. If that is wrong, give `lanes_from` or `hov_lanes`."
        )
    stations = [_lanes_at(station, numbering.hov_lanes) for station in ordered]
    loops: list[Loop] = []
    for k, station in enumerate(stations):
        numbered = {}
        named = []
        for name in by_station[station.name]:
            group, number = labels[name]
            if group is MANAGED or number is None:
                named.append(Loop(name, k, group or GP, number or 0))
            else:
                numbered[name] = number - first_label
        managed_lanes = station.managed if inner else 0
        loops += _numbered_loops(k, station, numbered, start, managed_lanes, first_label)
        loops += named
    return _with_lane_counts(loops, stations, readings)


def _lanes_at(station: Station, hov_lanes: int) -> StationLanes:
    managed = hov_lanes if station.managed_lanes is None else station.managed_lanes
    gp = station.gp_lanes or max(0, (station.lanes or 0) - managed)
    return StationLanes(station.name, gp, managed)


def _first_gp_label(labels: Iterable[tuple[Group | None, int | None]], hov_lanes: int) -> int:
    """The number of the first GP lane. Beside a lane labelled HOV, the GP lanes may be numbered 2, 3 and 4."""
    lowest = min((number for group, number in labels if group is not MANAGED and number is not None), default=1)
    return lowest if lowest in (0, 1 + hov_lanes) else 1


def _label(name: LoopName, is_on_managed_lane: bool, either: Group) -> tuple[Group | None, int | None]:
    """The lane group and the lane number that a lane's label states. Either may be None."""
    key = key_of(name.lane)
    of_station = MANAGED if is_on_managed_lane else None
    if (match := NUMBERED.fullmatch(key)) and int(match[1]) <= MAX_LANES:
        return of_station, int(match[1])
    if key == WHOLE_STATION:
        return of_station or GP, None
    if key == EITHER:
        return of_station or either, None
    for group, pattern in NAMED.items():
        if match := pattern.fullmatch(key):
            lane_number = int(match[1]) if match[1] else None
            return group, lane_number
    raise InputError(
        f"Station {name.station} has a lane '{name.lane}'. Write a number up to {MAX_LANES}, gp or managed. A ramp is "
        "a station of its own, with the type OR or FR in the stations file."
    )


def _numbered_loops(
    k: int, station: StationLanes, indices: dict[LoopName, int], start: Side, inner: int, first_label: int
) -> Iterator[Loop]:
    """The loops of station `k`. `indices` count from 0, and the `inner` lanes at the median are managed."""
    if not indices:
        return
    count = max(max(indices.values()) + 1, station.gp + inner)
    names = {index: name for name, index in indices.items()}
    if len(names) < len(indices):
        raise InputError(f"Station {station.name} has one lane under two names: {some(n.lane for n in indices)}.")
    for index in range(count):
        rank = index if start is Side.MEDIAN else count - 1 - index
        name = names.get(index, LoopName(station.name, str(index + first_label)))
        if rank < inner:
            yield Loop(name, k, MANAGED, rank + 1)
        else:
            yield Loop(name, k, GP, rank + 1 - inner)


def _with_lane_counts(loops: list[Loop], stations: list[StationLanes], readings: Readings) -> list[Loop]:
    """Set the number of lanes of each loop that covers a whole lane group."""
    sized = []
    guessed = []
    for loop in loops:
        station = stations[loop.station]
        lanes = 1 if loop.rank else _declared_lane_count(loop, station, readings)
        if not lanes:
            peak = np.quantile(np.nan_to_num(readings.rows(loop.name).flow), 0.9)
            lanes = min(MAX_LANES, max(1, math.ceil(peak / USUAL_PEAK)))
            guessed.append(f"{lanes} at {station.name}")
        sized.append(loop._replace(lanes=lanes))
    if guessed:
        readings.notes.append(
            f"The number of GP lanes was guessed from the peak flow: {some(guessed)}. Give the stations file a column "
            "'gp_lanes'."
        )
    return sized


def _declared_lane_count(loop: Loop, station: StationLanes, readings: Readings) -> int:
    """The number of lanes that a loop covers, according to the stations file or the loop's rows.

    If the rows of both lane groups give the same number, and it exceeds the managed lanes, it is the station's total.
    """
    name, gp_lanes, managed_lanes = station
    given = readings.widths.get(loop.name, 0)
    alike = [other for other, width in readings.widths.items() if other.station == name and width == given]
    is_station_total = given > managed_lanes and len(alike) > 1
    if loop.group is MANAGED:
        return managed_lanes if is_station_total else given or managed_lanes
    from_rows = given - managed_lanes if is_station_total else given
    return gp_lanes or from_rows
