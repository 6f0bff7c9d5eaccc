"""From raw readings to observations: check every loop, and keep the stations whose loops all pass."""

from collections.abc import Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from sumo_bridge.common.clock import MINUTE, clock_text
from sumo_bridge.common.errors import InputError, some
from sumo_bridge.common.settings import Settings
from sumo_bridge.detectors.days import open_intervals, without_odd_days
from sumo_bridge.detectors.health import (
    LoopFault,
    LoopHealth,
    assess_loops,
    drop_stuck_speeds,
    find_faults,
    with_flat_speeds_replaced,
)
from sumo_bridge.detectors.intervals import (
    Calendar,
    LoopMeans,
    densities,
    interval_means,
    plan_calendar,
    vehicle_lengths,
)
from sumo_bridge.detectors.lane_end import with_ended_lane
from sumo_bridge.detectors.loops import LaneNumbering, Loop, find_loops
from sumo_bridge.detectors.ramps import ListedRamp, listed_ramps, take_ramp_rows
from sumo_bridge.detectors.read.sources import FEWEST_STATIONS
from sumo_bridge.detectors.read.stations import Readings, Station, Stations
from sumo_bridge.detectors.station_types import pair_stations
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.results.columns import ratio
from sumo_bridge.results.observations import Observations, Places
from sumo_bridge.road.corridor.model import GP, GROUPS, MANAGED, Group
from sumo_bridge.road.policy.rules import Policy

# m of road before the first station. Within this range it is the half gap that the station stands for, so that a run's
# vehicle-hours are those of the measured road.
LEAD_IN = 125.0, 600.0
HEALTH_COLUMNS = ["station", "lane", "group", "usable", "reason", "left_out_share"]
NO_LOOP = "no loop in its {} lanes"
SHORTEST_VEHICLE, LONGEST_VEHICLE = 3.0, 14.0  # m. A median length beyond these points to a wrong unit.


class DataOptions(NamedTuple):
    """The user's options for interpreting detector data."""

    reverse: bool
    numbering: LaneNumbering
    window: tuple[int, int] | None
    free_flow_speed: float  # m/s. It is assumed where the loops measure no speed.
    keep_odd_days: bool = False
    policy: Policy = Policy(Settings())  # Today's rule, which says when the lane is restricted.


class CheckedData(NamedTuple):
    measured: Observations
    ramps: list[ListedRamp]
    health: pd.DataFrame  # The table for health.csv.


def check_readings(stations: Stations, readings: Readings, how: DataOptions) -> CheckedData:
    """Notes are appended to `readings.notes`."""
    notes = readings.notes
    direction = _direction(stations, how.reverse)
    ramp_readings = take_ramp_rows(stations, readings)
    mainline, beside = pair_stations(stations, readings)
    ordered = sorted(mainline, key=lambda station: direction * station.position)
    loops = find_loops(ordered, beside, readings, how.numbering)
    calendar = plan_calendar(readings, how.window)
    means = interval_means(loops, readings, calendar)
    is_restricted = np.tile(~open_intervals(calendar.times, calendar.width, how.policy), len(calendar.days))
    loops, ordered = with_ended_lane(loops, ordered, means.flow[is_restricted], notes)

    faults = find_faults(loops, means, calendar.width)
    means = LoopMeans(*(np.where(faults == LoopFault.NONE, values, np.nan) for values in means))
    lengths = vehicle_lengths(means, how.free_flow_speed)
    has_speed = np.isfinite(means.density).sum(axis=0) > 0
    health = assess_loops(loops, faults, means, lengths, bool(has_speed.any()))
    means.density[:, health.speed_errors != 1] = np.nan
    lengths /= health.speed_errors
    drop_stuck_speeds(loops, health, means)
    kept = _usable_stations(ordered, loops, health, notes)
    notes += _speed_notes(lengths[health.usable], has_speed[health.usable], how.free_flow_speed)
    notes += _gap_notes(faults[:, health.usable], calendar)
    loop_density = with_flat_speeds_replaced(loops, health, means.flow, densities(means, lengths, how.free_flow_speed))

    usable = [ordered[k] for k in kept]
    covered = _lanes_covered(loops, len(ordered))[:, kept]
    flow = _by_group(means.flow, covered, calendar)
    density = _by_group(loop_density, covered, calendar)
    along = np.array([direction * station.position for station in usable])
    start = along[0] - np.clip((along[1] - along[0]) / 2, *LEAD_IN)
    places = Places.of_stations([station.name for station in usable], (along - start).round(1), covered.sum(axis=0))
    notes += _narrowing_notes(places, usable)

    speed = ratio(flow, density)
    measured = Observations(flow, density, speed, calendar.labels, calendar.times, calendar.width, places)
    measured = _without_silent_days(measured, notes)
    if not how.keep_odd_days:
        measured = without_odd_days(measured, notes)
    on_road = [ramp._replace(position=round(direction * ramp.position - start, 1)) for ramp in stations.ramps]
    ramps = listed_ramps(on_road, ramp_readings, calendar, measured)
    return CheckedData(measured, ramps, _health_table(health, loops, ordered))


def _direction(stations: Stations, reverse: bool) -> int:
    """1 if traffic runs toward higher positions, and otherwise -1."""
    if reverse and stations.runs_down is False:
        raise InputError("The stations file says that traffic runs toward higher positions. Leave out `reverse`.")
    return -1 if reverse or stations.runs_down else 1


def _usable_stations(ordered: list[Station], loops: list[Loop], health: LoopHealth, notes: list[str]) -> list[int]:
    """The indices of the stations that have a usable loop in every lane."""
    problems = [_problem_at(k, station, loops, health) for k, station in enumerate(ordered)]
    kept = [k for k, problem in enumerate(problems) if not problem]
    named = [f"{station.name} ({problem})" for station, problem in zip(ordered, problems, strict=True) if problem]
    if len(kept) < FEWEST_STATIONS:
        raise InputError(
            f"Fewer than {FEWEST_STATIONS} stations are usable: {some(named)}. Check the lanes' numbers and the "
            "columns' units; end the title of hourly rates in (veh/h)."
        )
    if named:
        notes.append(f"These stations were left out; health.csv has the reasons: {', '.join(named)}.")
    if NO_LOOP.format(GROUPS[MANAGED]) in problems:
        notes.append(
            "If the road has no managed lane at a station, write 0 in a column 'managed_lanes' of the stations file. "
            "The station is then used."
        )
    return kept


def _problem_at(number: int, station: Station, loops: list[Loop], health: LoopHealth) -> str | None:
    station_loops = [k for k, loop in enumerate(loops) if loop.station == number]
    if not station_loops:
        return "no rows"
    if bad := [k for k in station_loops if not health.usable[k]]:
        return ", ".join(f"lane {loops[k].name.lane} {health.reasons[k].partition(':')[0]}" for k in bad)
    lacking = _groups_without_loop(number, station, loops)
    return NO_LOOP.format(lacking[0]) if lacking else None


def _groups_without_loop(number: int, station: Station, loops: list[Loop]) -> list[str]:
    """The names of the station's lane groups that no loop measures."""
    groups = [GP] if station.managed_lanes == 0 else Group
    measured = {loop.group for loop in loops if loop.station == number}
    return [GROUPS[group] for group in groups if group not in measured]


def _lanes_covered(loops: list[Loop], station_count: int) -> Array:
    """[loop, station, group]: the number of lanes that the loop measures there."""
    covered = np.zeros((len(loops), station_count, len(Group)), int)
    for k, loop in enumerate(loops):
        covered[k, loop.station, loop.group] = loop.lanes
    return covered


def _by_group(values: Array, covered: Array, calendar: Calendar) -> Array:
    """Sum [interval, loop] into [day, interval, station, group]. A gap in one loop is a gap for its whole station."""
    has_gap = np.tensordot(np.isnan(values), covered.sum(axis=2), 1) > 0
    sums = np.tensordot(np.nan_to_num(values), covered, 1)
    sums[has_gap] = np.nan
    return sums.reshape(len(calendar.days), calendar.intervals, *sums.shape[1:])


def _health_table(health: LoopHealth, loops: list[Loop], ordered: list[Station]) -> pd.DataFrame:
    """The table for health.csv. A lane group without any loop also gets a row."""
    verdicts = zip(loops, health.usable, health.reasons, health.left_out.round(3), strict=True)
    rows = [(*loop.name, GROUPS[loop.group], *verdict) for loop, *verdict in verdicts]
    for k, station in enumerate(ordered):
        for group in _groups_without_loop(k, station, loops):
            rows.append((station.name, group, group, False, "missing: no rows", 1.0))
    return pd.DataFrame(rows, columns=HEALTH_COLUMNS)


def _without_silent_days(measured: Observations, notes: list[str]) -> Observations:
    known = np.isfinite(measured.flow).sum(axis=(1, 2, 3))
    is_kept = known >= known.max() / 2
    if not is_kept.all():
        notes.append(
            "On these days most loops reported nothing, so they were left out: "
            f"{some(compress(measured.replications, ~is_kept))}."
        )
    return measured.of(np.flatnonzero(is_kept).tolist())


def _narrowing_notes(places: Places, stations: list[Station]) -> Iterator[str]:
    """Warn where the road seems to narrow, because a lane without data looks the same as a lane that is absent."""
    if not any(station.lanes or station.gp_lanes for station in stations):
        lanes = places.lanes.sum(axis=1)
        is_narrow = lanes[1:-1] < np.minimum(lanes[:-2], lanes[2:])
        if narrow := list(compress(places.names[1:], is_narrow)):
            yield (
                f"These stations have loops on fewer lanes than both their neighbours: {some(narrow)}. If the road "
                "does not narrow there, give the stations file a column 'lanes'."
            )


def _speed_notes(lengths: Array, has_speed: Array, free_flow_speed: float) -> Iterator[str]:
    if not has_speed.all():
        if has_speed.any():
            where = f"{(~has_speed).sum()} of the loops measure"
        else:
            where = "The detectors measure"
        yield (
            f"{where} no speed, so it was estimated from occupancy. Each loop's vehicles were given the length that "
            f"makes its free traffic drive {free_flow_speed * 3.6:.0f} km/h; set that with `free_speed_km_h`."
        )
    usual = pd.Series(lengths).median()
    if usual <= SHORTEST_VEHICLE or usual >= LONGEST_VEHICLE:
        yield (
            f"Counts, occupancies and speeds imply vehicles {usual:.1f} m long. Check their units, and end the title "
            "of a column of hourly rates in (veh/h)."
        )


def _gap_notes(faults: Array, calendar: Calendar) -> Iterator[str]:
    silent = (faults == LoopFault.MISSING).all(axis=1)
    if silent.any():
        day, interval = divmod(int(silent.argmax()), calendar.intervals)
        first = f"{clock_text(calendar.times[interval])} on {calendar.labels[day]}"
        yield f"No loop reported for {silent.sum() * calendar.width / MINUTE:,.0f} minutes, first at {first}."
    if share := (faults != LoopFault.NONE).mean():
        yield (
            f"{max(share, 0.001):.1%} of the usable loops' intervals are missing or faulty. They are interpolated to "
            "build the corridor, and left out of all scores."
        )
