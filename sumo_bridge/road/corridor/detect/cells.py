"""Divides a track into cells, and finds the usable lanes and the speed limit of each cell."""

from bisect import bisect, insort
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence, Set
from itertools import pairwise
from typing import NamedTuple

from sumo_bridge.readers.sumo_files.network import BUSES, CARPOOL, ORDINARY, ROAD_CLASSES, Lane
from sumo_bridge.road.corridor.detect.access import MIN_OPENING, AccessZone
from sumo_bridge.road.corridor.detect.groups import LaneGroups, runs_in
from sumo_bridge.road.corridor.model import GP, MANAGED, Cell, Group, Ramp, Track, nearest

MIN_CELL = 100.0  # m. Counts in shorter cells are noisy, so a ramp or lane drop this near a boundary uses that one.
SLIVER = 1.0  # m. An edge that overlaps a cell by less does not narrow it.
MAX_AUXILIARY = 750.0  # m. An auxiliary lane that is longer than this also carries through traffic.
MIN_LIMIT = 0.1  # m/s. A speed sign may show 0, but the fundamental diagram divides by the limit.
Metres = dict[str, float]  # How much of each edge lies in a cell.


class Width(NamedTuple):
    """The lane counts and speed limit of one lane group on one edge."""

    built: int
    closed: int
    auxiliary: int  # Lanes that only serve a ramp.
    limit: float

    @property
    def open(self) -> int:
        return self.built - self.closed

    @property
    def through(self) -> int:
        return max(self.open - self.auxiliary, min(self.open, 1))


def widths_of(
    groups: LaneGroups, track: Track, ramps: Sequence[Ramp], eligible: frozenset[str], group: Group
) -> dict[str, Width]:
    """The group's Width on each edge that has the group."""
    ramp_positions = [ramp.position for ramp in ramps if ramp.group is group]
    auxiliary = _auxiliary_lanes(groups, track, ramp_positions, group)
    vehicle_class = usual_class(eligible, group)
    widths = {}
    for edge in track.through_edges:
        lanes = groups.lanes(edge, group)
        if not lanes:
            continue
        open_lanes = _open_lanes(lanes, eligible, group)
        limits = [groups.network.speed_limit(edge, lane, vehicle_class) for lane in open_lanes or lanes]
        limit = _through_limit(limits, auxiliary[edge])
        widths[edge] = Width(len(lanes), len(lanes) - len(open_lanes), auxiliary[edge], limit)
    return widths


def _through_limit(limits: list[float], auxiliary: int) -> float:
    """The mean speed limit of the through lanes, which are taken to be the fastest: auxiliary ones are often slower."""
    fastest = sorted(limits, reverse=True)[: max(1, len(limits) - auxiliary)]
    mean = sum(fastest) / len(fastest) if len(set(fastest)) > 1 else fastest[0]
    return max(MIN_LIMIT, mean)


def usual_class(eligible: frozenset[str], group: Group) -> str:
    """The vehicle class whose speed limit is used for the whole group."""
    if group is GP:
        return ORDINARY
    if CARPOOL in eligible:
        return CARPOOL
    return min(eligible - BUSES or eligible, default=ORDINARY)


def _open_lanes(lanes: list[Lane], eligible: frozenset[str], group: Group) -> list[Lane]:
    """GP lanes are open if they allow cars or, failing that, any road vehicle. Managed lanes may allow the eligible."""

    def open_to(classes: Set[str]) -> list[Lane]:
        return [lane for lane in lanes if lane.allowed & classes]

    if group is GP:
        return open_to({ORDINARY}) or open_to(ROAD_CLASSES)
    return open_to(eligible | {ORDINARY})


def _auxiliary_lanes(groups: LaneGroups, track: Track, ramps: list[float], group: Group) -> Counter[str]:
    """The number of auxiliary lanes on each mainline edge: lanes at a ramp that end soon after they begin."""
    edges = track.mainline
    counts = [len(groups.indices(edge, group)) for edge in edges]
    lane_counts = Counter[str]()
    for width in range(2, max(counts) + 1):
        for run in runs_in(k for k, count in enumerate(counts) if count >= width):
            stretch = [edges[k] for k in run]
            first_edge = stretch[0]
            last_edge = stretch[-1]
            if first_edge == edges[0] or last_edge == edges[-1]:
                continue  # The lane may go on beyond the track.
            start, _ = track.spans[first_edge]
            _, end = track.spans[last_edge]
            if end - start <= MAX_AUXILIARY and any(start - SLIVER <= x <= end + SLIVER for x in ramps):
                lane_counts.update(stretch)
    return lane_counts


class ManagedLane:
    """Where along a track the managed lane starts and stops."""

    def __init__(self, groups: LaneGroups, track: Track) -> None:
        edges = [edge for edge in track.through_edges if edge in groups.managed]
        spans = track.spans

        def leads_to(edge: str, group: Group) -> set[str]:
            onward = groups.network.edges[edge].outgoing
            return {other for other in onward if other in spans and groups.links(edge, other, MANAGED, group)}

        continued = {other for edge in edges for other in leads_to(edge, MANAGED)}
        first_edges = [edge for edge in edges if edge not in continued]
        last_edges = [edge for edge in edges if leads_to(edge, MANAGED).isdisjoint(edges)]
        self.spans = {edge: spans[edge] for edge in edges}
        # A carriageway begins where the road to it leaves the mainline, however long that junction or connector is.
        for link in track.links:
            if link.enters and link.target in first_edges and link.target in track.carriageways:
                self.spans[link.target] = spans[link.source][1], spans[link.target][1]
        self.starts = [self.spans[edge][0] for edge in first_edges]
        self.ends = [spans[edge][1] for edge in last_edges]
        # The ends where the managed lane becomes a GP lane.
        self.merges = [spans[edge][1] for edge in last_edges if leads_to(edge, GP) & set(track.mainline)]
        # The starts where a GP lane leads straight into it.
        self.feeds = {
            spans[edge][0]: _converted_lanes(groups, before, edge)
            for before, edge in pairwise(track.mainline)
            if edge in first_edges and groups.links(before, edge, GP, MANAGED)
        }


def _converted_lanes(groups: LaneGroups, before: str, edge: str) -> int:
    """How many GP lanes of the edge `before` lead into the managed lanes of `edge`, and into no other lane of it."""
    into_gp, into_managed = ({link.from_lane for link in groups.links(before, edge, GP, group)} for group in Group)
    return len(into_managed - into_gp)


def cell_bounds(
    groups: LaneGroups, track: Track, zones: list[AccessZone], ramps: list[Ramp], cell_length: float
) -> list[float]:
    """The cell boundaries.

    The ends of access zones and of the managed lane have priority. Ramps and changes in the lane count come next.
    """
    managed = ManagedLane(groups, track)
    bounds = [0.0, track.length]
    _add_bounds(bounds, [x for zone in zones for x in (zone.start, zone.end)], MIN_OPENING)
    _add_bounds(bounds, [*managed.ends, *managed.starts], MIN_OPENING)
    _add_bounds(bounds, [ramp.position for ramp in ramps], MIN_CELL)
    _add_bounds(bounds, _width_changes(groups, track), MIN_CELL)
    return [*(x for start, end in pairwise(bounds) for x in _divide(start, end, cell_length)), track.length]


def describe_cells(
    groups: LaneGroups, track: Track, bounds: list[float], ramps: Sequence[Ramp], eligible: frozenset[str]
) -> tuple[Cell, ...]:
    lane = ManagedLane(groups, track)
    ends, merges = ({nearest(bounds, x) for x in places} for places in (lane.ends, lane.merges))
    feeds = {nearest(bounds, x): converted for x, converted in lane.feeds.items()}
    on_edges = _metres_in_cells({edge: track.spans[edge] for edge in track.mainline}, bounds)
    mainline_metres = _across_junctions(on_edges)
    managed_metres = _where_most_of_the_cell(_metres_in_cells(lane.spans, bounds), on_edges)
    widths = [widths_of(groups, track, ramps, eligible, group) for group in Group]
    cells = []
    for k, (start, end) in enumerate(pairwise(bounds)):
        general = mainline_metres[k]
        managed = managed_metres[k]
        in_gp = _section(general, widths[GP])
        in_managed = _section(managed, widths[MANAGED])
        cells.append(
            Cell(
                start,
                end,
                lanes=(in_gp.lanes, in_managed.lanes),
                through=(in_gp.through, in_managed.through),
                speed=(in_gp.limit, in_managed.limit),
                joined=bool(managed) and k + 1 not in ends,
                merges=k + 1 in merges,
                adjacent=any(map(groups.is_mixed, managed)),
                fed=k in feeds,
                converted=feeds.get(k, 0),
            )
        )
    return tuple(cells)


def _width_changes(groups: LaneGroups, track: Track) -> Iterator[float]:
    for before, after in pairwise(track.mainline):
        if any(len(groups.indices(before, group)) != len(groups.indices(after, group)) for group in Group):
            yield track.spans[after][0]


def _add_bounds(bounds: list[float], positions: Iterable[float], apart: float) -> None:
    """Insert each position that is at least `apart` from the boundaries on both sides."""
    for x in positions:
        k = bisect(bounds, x)
        if 0 < k < len(bounds) and min(x - bounds[k - 1], bounds[k] - x) >= apart:
            insort(bounds, x)


def _divide(start: float, end: float, cell_length: float) -> Iterator[float]:
    count = max(1, round((end - start) / cell_length))
    return (start + (end - start) * k / count for k in range(count))


def _metres_in_cells(spans: dict[str, tuple[float, float]], bounds: list[float]) -> list[Metres]:
    cells: list[Metres] = [{} for _ in bounds[1:]]
    for edge, (start, end) in spans.items():
        for k in range(max(0, bisect(bounds, start) - 1), min(len(cells), bisect(bounds, end))):
            length = min(end, bounds[k + 1]) - max(start, bounds[k])
            if length > 0:
                cells[k][edge] = length
    return cells


def _where_most_of_the_cell(managed: list[Metres], mainline: list[Metres]) -> list[Metres]:
    """Keep the managed lane only in cells where it runs along at least half of the mainline.

    The length of junctions is ignored. A cell that lies wholly in a junction has the lane if both its neighbours do.
    """
    kept = [
        of_managed if sum(of_managed.values()) >= sum(road.values()) / 2 else {}
        for of_managed, road in zip(managed, mainline, strict=True)
    ]
    for k in range(1, len(kept) - 1):
        if not mainline[k] and not kept[k] and kept[k + 1]:
            kept[k] = kept[k - 1]
    return kept


def _across_junctions(cells: list[Metres]) -> list[Metres]:
    """Give a cell that lies wholly in a junction the edges of the cell before it."""
    filled = cells[:1]
    for metres in cells[1:]:
        filled.append(metres or filled[-1])
    return filled


class _Section(NamedTuple):
    """One lane group of one cell."""

    lanes: float
    through: float
    limit: float


def _section(metres: Metres, widths: dict[str, Width]) -> _Section:
    def mean(value_of: Callable[[Width], float]) -> float:
        """Weighted by length, or 0 if the cell has no such lanes."""
        if not metres:
            return 0.0
        return sum(length * value_of(widths[edge]) for edge, length in metres.items()) / sum(metres.values())

    lanes = mean(lambda width: width.open) or mean(lambda width: width.built)
    # A closure narrows the whole cell, however short it is. Unlike a permanent lane drop, it has no cell boundary.
    closures = [widths[edge].through for edge, length in metres.items() if widths[edge].closed and length > SLIVER]
    through = min([mean(lambda width: width.through), *closures])
    return _Section(lanes, through, mean(lambda width: width.limit))
