"""The ramps that the stations file lists, with their counts if they have any."""

from typing import NamedTuple

import numpy as np

from sumo_bridge.common.errors import some
from sumo_bridge.detectors.intervals import Calendar, interval_means
from sumo_bridge.detectors.loops import Loop
from sumo_bridge.detectors.read.stations import Readings, Station, Stations, StationType
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.results.observations import Observations, filled, known_mean
from sumo_bridge.road.corridor.model import GP, RampKind


class ListedRamp(NamedTuple):
    name: str
    kind: RampKind
    position: float  # m from the start of the corridor.
    flow: Array | None  # [day, interval], in veh/s. None if the ramp was not counted.


def take_ramp_rows(stations: Stations, readings: Readings) -> Readings:
    """Move the rows of ramps out of `readings`. The checks of the mainline's loops do not suit them."""
    ramps = {ramp.name for ramp in stations.ramps}
    names = [name for name in readings.parts if name.station in ramps]
    return Readings({name: readings.parts.pop(name) for name in names}, notes=readings.notes)


def listed_ramps(
    ramps: list[Station], readings: Readings, calendar: Calendar, measured: Observations
) -> list[ListedRamp]:
    """The ramps between the first and the last usable station, in driving order.

    As in PeMS, a station at the position of a ramp lies after an off-ramp, and before an on-ramp.
    """
    first, last = measured.places.positions[[0, -1]]
    days = [calendar.labels.index(day) for day in measured.replications]
    listed = []
    outside = []
    for ramp in ramps:
        if ramp.type is StationType.ON_RAMP:
            kind = RampKind.ON
            position = ramp.position + 1
        else:
            kind = RampKind.OFF
            position = ramp.position - 1
        if first < position < last:
            listed.append(ListedRamp(ramp.name, kind, position, _counted_flow(ramp, readings, calendar, days)))
        else:
            outside.append(ramp.name)
    if outside:
        readings.notes.append(f"These ramps are not between two usable stations, and were left out: {some(outside)}.")
    return sorted(listed, key=lambda ramp: ramp.position)


def _counted_flow(ramp: Station, readings: Readings, calendar: Calendar, days: list[int]) -> Array | None:
    """The flow over all lanes of the ramp. Gaps are interpolated, and a day without vehicles gets the mean day."""
    loops = [Loop(name, 0, GP, 0) for name in readings.parts if name.station == ramp.name]
    by_loop = interval_means(loops, readings, calendar).flow
    flow = by_loop.sum(axis=1).reshape(len(calendar.days), calendar.intervals)[days]
    is_counted = np.nansum(flow, axis=1, keepdims=True) > 0
    if not is_counted.any():
        return None
    flow = np.where(is_counted, filled(flow.T).T, np.nan)
    return np.where(is_counted, flow, known_mean(flow))
