"""Finding where the managed lane ends, if the data only number the lanes.

Beyond its end, the lane at the median is a GP lane. Taken for a managed lane, it would seem to gain from being opened.
"""

from collections import Counter

import numpy as np

from sumo_bridge.detectors.loops import NUMBERED, Loop
from sumo_bridge.detectors.read.stations import Station
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.readers.sheets.sheet import key_of
from sumo_bridge.results.columns import ratio
from sumo_bridge.results.observations import known_mean
from sumo_bridge.road.corridor.model import GP, MANAGED

# Drivers must be eligible to enter a managed lane, so its share of the flow cannot rise by this factor at once. Along
# the measured roads it varies by up to a third.
SHARE_JUMP = 1.5
AS_BUSY = 0.9  # A GP lane at the median carries at least this share of the mean lane's flow.


def with_ended_lane(
    loops: list[Loop], stations: list[Station], flow: Array, notes: list[str]
) -> tuple[list[Loop], list[Station]]:
    """The loops and stations, with only GP lanes beyond the end of the managed lane.

    `flow` is [interval, loop], in the hours when the lane is restricted. What the files say is never overruled.
    """
    only_numbers = all(NUMBERED.fullmatch(key_of(loop.name.lane)) for loop in loops)
    if not only_numbers or any(station.managed_lanes is not None for station in stations):
        return loops, stations
    end = _first_station_beyond(loops, len(stations), known_mean(flow))
    if end is None:
        return loops, stations
    notes.append(
        f"From station {stations[end].name} on, the lane at the median carries as much as a GP lane. So the managed "
        "lane was taken to end before it. If that is wrong, give the stations file a column 'managed_lanes'."
    )
    managed = Counter(loop.station for loop in loops if loop.group is MANAGED)
    for k, loop in enumerate(loops):
        if loop.station >= end:
            inside = managed[loop.station] if loop.group is GP else 0
            loops[k] = loop._replace(group=GP, rank=loop.rank + inside)
    return loops, [*stations[:end], *(station._replace(managed_lanes=0) for station in stations[end:])]


def _first_station_beyond(loops: list[Loop], count: int, mean_flow: Array) -> int | None:
    """The station from which on the median lane is as busy as a GP lane, and far busier than it was upstream."""
    at = [loop.station for loop in loops]
    is_managed = np.array([loop.group is MANAGED for loop in loops])

    def managed_share(values: Array) -> Array:
        return ratio(np.bincount(at, values * is_managed, count), np.bincount(at, values, count))

    shares = managed_share(mean_flow)
    is_busy = shares >= AS_BUSY * managed_share(np.ones(len(loops)))
    is_known = np.isfinite(shares)
    for end in np.flatnonzero(is_known)[1:].tolist():
        has_jumped = shares >= SHARE_JUMP * np.nanmedian(shares[:end])
        if (is_busy & has_jumped)[end:][is_known[end:]].all():
            return end
    return None
