"""Joining the stations of a list with types: each station on the managed lane goes with a mainline station.

Agencies' lists have mistakes. A station may belong to the other direction, or have the wrong type.
"""

from itertools import product

import pandas as pd

from sumo_bridge.common.clock import DAY, HOUR
from sumo_bridge.common.errors import some
from sumo_bridge.common.modes import MILE
from sumo_bridge.detectors.read.stations import SAME_MARKER, Readings, Station, Stations

SAME_PLACE = 0.15 * MILE  # A station on the managed lane is paired with a mainline station within this distance.
NEIGHBOURS = 4  # The nearest stations of the same type. Their median pattern is right even if one of them is wrong.
# The share of a day's vehicles that come at other hours than at the neighbours. Ramps change it by a few per cent, and
# the other direction of a commuter road by much more.
OTHER_PATTERN = 0.12


def pair_stations(stations: Stations, readings: Readings) -> tuple[list[Station], dict[str, str]]:
    """The mainline stations, and the name of the one beside each station on the managed lane.

    The rows of all other stations are removed from `readings`.
    """
    if not stations.on_managed_lane:
        return stations.stations, {}
    patterns = _daily_patterns(readings)
    mainline = {station.name: station for station in _plausible(stations.stations, patterns, readings.notes)}
    managed = _plausible(stations.on_managed_lane, patterns, readings.notes)
    beside: dict[str, str] = {}
    pairs = sorted(product(managed, mainline.values()), key=lambda pair: _distance(*pair))
    for station, partner in pairs:
        is_near = _distance(station, partner) <= SAME_PLACE
        if is_near and station.name not in beside and partner.name not in beside.values():
            beside[station.name] = partner.name
            mainline[partner.name] = partner._replace(managed_lanes=station.lanes or None)
    if alone := [station.name for station in managed if station.name not in beside]:
        readings.notes.append(
            f"These HOV stations have no mainline station beside them, and were not used: {some(alone)}."
        )
    for name in list(readings.parts):
        if name.station not in mainline and name.station not in beside:
            del readings.parts[name]
    # Beside a station of its own, the managed lane is not among a mainline station's lanes.
    gp_only = [
        station._replace(lanes=None, gp_lanes=station.gp_lanes or station.lanes) for station in mainline.values()
    ]
    return gp_only, beside


def _daily_patterns(readings: Readings) -> pd.DataFrame:
    """[hour of the day, station]: the share of the station's vehicles that come in that hour."""
    flows = {}
    for name in readings.parts:
        rows = readings.rows(name)
        flows[name] = pd.Series(rows.flow).groupby(rows.time % DAY // HOUR).mean()
    by_station = pd.DataFrame(flows).T.groupby(level=0).sum(min_count=1).T.interpolate(limit_direction="both")
    return (by_station / by_station.sum()).dropna(axis=1)


def _plausible(stations: list[Station], patterns: pd.DataFrame, notes: list[str]) -> list[Station]:
    """Leave out the stations whose traffic is unlike their neighbours'. Of several at one place, keep the likeliest."""
    kept = [station for station in stations if station.name in patterns]
    left_out = []
    while True:  # One at a time, since an odd station makes its neighbours look odd too.
        worst = _least_plausible(kept, patterns)
        if worst is None:
            break
        kept.remove(worst)
        left_out.append(worst.name)
    if left_out:
        notes.append(
            "These stations were left out, because their traffic over the day is unlike that of their neighbours, or "
            f"another station of their type at the same place is more like it: {', '.join(left_out)}. Check their "
            "type and direction."
        )
    return [station for station in stations if station.name not in left_out]


def _least_plausible(stations: list[Station], patterns: pd.DataFrame) -> Station | None:
    oddness = {station: _oddness(station, stations, patterns) for station in stations}
    suspects = []
    for station in stations:
        at_same_place = [other for other in stations if _distance(station, other) < SAME_MARKER]
        if oddness[station] > OTHER_PATTERN or len(at_same_place) > 1:
            suspects.append(station)
    return max(suspects, key=oddness.__getitem__, default=None)


def _distance(station: Station, other: Station) -> float:
    return abs(station.position - other.position)


def _oddness(station: Station, stations: list[Station], patterns: pd.DataFrame) -> float:
    """The share of the station's vehicles that come at other hours of the day than at its neighbours."""
    others = [other for other in stations if other is not station]
    if len(others) < NEIGHBOURS:
        return 0.0
    nearest = sorted(others, key=lambda other: _distance(station, other))[:NEIGHBOURS]
    usual = patterns[[other.name for other in nearest]].median(axis=1)
    return abs(patterns[station.name] - usual).sum() / 2
