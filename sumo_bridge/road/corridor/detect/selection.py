"""Which of a network's restricted lanes are studied, if the user names none.

A network may also have bus lanes in town, and HOV bypasses on its ramps. A policy must not change those, and the
managed lane's performance measures must not include them.
"""

from collections.abc import Callable, Container, Iterator

from sumo_bridge.common.errors import some
from sumo_bridge.common.settings import CorridorSettings
from sumo_bridge.readers.sumo_files.network import CARPOOLS, edge_of
from sumo_bridge.road.corridor.detect.groups import LaneGroups
from sumo_bridge.road.corridor.detect.tracks import find_tracks, road_through
from sumo_bridge.road.corridor.model import GP, MANAGED, Track

FREEWAY_SPEED = 70 / 3.6  # m/s. The lowest limit of a freeway.
# A lane on a ramp is no longer than this, lies this near the ramp's merge or diverge, and has few GP lanes beside it.
RAMP_LANE_LENGTH = 1000.0
RAMP_LANES = 2
LEFT_OUT = (
    "These restricted lanes are not studied, because they {}: {}. No policy changes them, and the managed lane's "
    "results leave them out. To study them, name all the lanes that you mean with `managed_lanes`."
)
LeftOut = dict[str, list[str]]  # Lanes, by the reason.
Criterion = Callable[[LaneGroups, list[Track]], set[str]]  # Returns the edges whose managed lanes meet it.


def select_lanes(groups: LaneGroups, settings: CorridorSettings) -> tuple[LaneGroups, list[Track], LeftOut]:
    """The groups with only the intended managed lanes, their tracks, and the lanes that are left out."""
    tracks = find_tracks(groups, settings.approach_m)
    left_out: LeftOut = {}
    if settings.managed_lanes:
        return groups, tracks, left_out
    criteria: dict[str, Criterion] = {
        "lie on ramps": _not_on_ramps,
        "do not admit carpools": lambda groups, _: _for_carpools(groups, settings.eligible_classes),
        "are on slower streets": _on_freeways,
    }
    for reason, criterion in criteria.items():
        meeting = criterion(groups, tracks)
        studied = _managed_edges(groups, tracks)
        if meeting >= studied:
            continue
        fewer = groups.only(edge for edge in groups.managed if edge in meeting or edge not in studied)
        remaining = find_tracks(fewer, settings.approach_m)
        if remaining or criterion is _not_on_ramps:  # A road's only bus lane or urban lane is the one that is meant.
            left_out[reason] = [lane.id for lane in groups.managed_lanes_on(sorted(studied - meeting))]
            groups = fewer
            tracks = remaining
    return groups, tracks, left_out


def left_out_notes(left_out: LeftOut, metered_edges: Container[str] = ()) -> list[str]:
    """A restricted lane on a metered ramp is studied, as the meter's bypass."""
    notes = []
    for reason, lanes in left_out.items():
        if unused := [lane for lane in lanes if edge_of(lane) not in metered_edges]:
            notes.append(LEFT_OUT.format(reason, some(unused)))
    return notes


def _managed_edges(groups: LaneGroups, tracks: list[Track]) -> set[str]:
    return {edge for track in tracks for edge in track.spans if edge in groups.managed}


def _for_carpools(groups: LaneGroups, named_classes: list[str]) -> set[str]:
    """Also the lanes for a class that the user has named, if no carpool lane admits that class."""
    allowed = {edge: groups.allowed(edge, MANAGED) for edge in groups.managed}
    for_carpools = {edge for edge, classes in allowed.items() if not classes.isdisjoint(CARPOOLS)}
    elsewhere = set(named_classes).difference(*(allowed[edge] for edge in for_carpools))
    return for_carpools | {edge for edge, classes in allowed.items() if classes & elsewhere}


def _on_freeways(groups: LaneGroups, tracks: list[Track]) -> set[str]:
    def top_speed(track: Track) -> float:
        return max(lane.speed for lane in groups.managed_lanes_on(track.spans))

    return _managed_edges(groups, [track for track in tracks if top_speed(track) >= FREEWAY_SPEED])


def _not_on_ramps(groups: LaneGroups, tracks: list[Track]) -> set[str]:
    return _managed_edges(groups, [track for track in tracks if not _is_ramp(groups, track)])


def _is_ramp(groups: LaneGroups, track: Track) -> bool:
    """Whether a short managed lane lies on a narrow road, close to where that joins or leaves a wider one."""
    starts, ends = zip(*(track.spans[edge] for edge in _managed_edges(groups, [track])), strict=True)
    width = min(len(groups.indices(edge, GP)) for edge in track.mainline)
    if max(ends) - min(starts) > RAMP_LANE_LENGTH or width > RAMP_LANES:
        return False
    distances = {True: track.length - max(ends), False: min(starts)}
    return any(
        len(groups.indices(edge, GP)) >= max(width, RAMP_LANES)
        for forward, distance in distances.items()
        if distance <= RAMP_LANE_LENGTH
        for edge in _roads_met(groups, track, forward)
    )


def _roads_met(groups: LaneGroups, track: Track, forward: bool) -> Iterator[str]:
    """The edges of the through roads that the track merges into at its end, or diverges from at its start."""
    end = -1 if forward else 0
    end_edge = track.mainline[end]
    for other in groups.neighbours(end_edge, forward):
        road = road_through(groups, other, GP)
        if end_edge not in road and other != road[0 if forward else -1]:
            yield other
