"""Cutting a track into cells, and describing the road in each."""

from bisect import bisect, insort
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

from sumo_bridge.corridor.detect.access import AccessZone
from sumo_bridge.corridor.detect.groups import LaneGroups
from sumo_bridge.corridor.detect.limits import MIN_CELL, MIN_OPENING, SLIVER
from sumo_bridge.corridor.detect.widths import Width, widths_of
from sumo_bridge.corridor.model import GP, MANAGED, Cell, Group, Ramp, Track, nearest

Metres = dict[str, float]  # How much of each edge lies in a cell.


class ManagedLane:
    """Where along a track the managed lane starts and stops."""

    def __init__(self, groups: LaneGroups, track: Track) -> None:
        self.edges = [edge for edge in track.through_edges if edge in groups.managed]

        def leads_to(edge: str, group: Group) -> set[str]:
            onward = (other for other in groups.network.edges[edge].outgoing if other in track.spans)
            return {other for other in onward if groups.links(edge, other, MANAGED, group)}

        continued = set[str]().union(*(leads_to(edge, MANAGED) for edge in self.edges))
        first_edges = [edge for edge in self.edges if edge not in continued]
        last_edges = [edge for edge in self.edges if leads_to(edge, MANAGED).isdisjoint(self.edges)]
        self.starts = [track.spans[edge][0] for edge in first_edges]
        self.ends = [track.spans[edge][1] for edge in last_edges]
        # The ends at which it becomes a GP lane, and the starts that a GP lane leads straight into.
        self.merges = [track.spans[edge][1] for edge in last_edges if leads_to(edge, GP) & set(track.mainline)]
        self.feeds = [
            track.spans[edge][0]
            for before, edge in pairwise(track.mainline)
            if edge in first_edges and groups.links(before, edge, GP, MANAGED)
        ]


def cell_bounds(
    groups: LaneGroups, track: Track, zones: list[AccessZone], ramps: list[Ramp], cell_length: float
) -> list[float]:
    """Boundaries go first to zones and the managed lane's ends, then to ramps and changes in the number of lanes."""
    managed = ManagedLane(groups, track)
    bounds = [0.0, track.length]
    _add_bounds(bounds, [x for zone in zones for x in (zone.start, zone.end)], MIN_OPENING)
    _add_bounds(bounds, [*managed.ends, *managed.starts], MIN_OPENING)
    _add_bounds(bounds, [ramp.position for ramp in ramps], MIN_CELL)
    _add_bounds(bounds, _width_changes(groups, track), MIN_CELL)
    return [*(x for start, end in pairwise(bounds) for x in _divide(start, end, cell_length)), track.length]


def describe_cells(
    groups: LaneGroups, track: Track, bounds: list[float], ramps: list[Ramp], eligible: frozenset[str]
) -> list[Cell]:
    lane = ManagedLane(groups, track)
    ends, merges, feeds = ({nearest(bounds, x) for x in places} for places in (lane.ends, lane.merges, lane.feeds))
    on_edges = _metres_in_cells(track, track.mainline, bounds)
    mainline_metres = _across_junctions(on_edges)
    managed_metres = _where_most_of_the_cell(_metres_in_cells(track, lane.edges, bounds), on_edges)
    widths = [widths_of(groups, track, ramps, eligible, group) for group in Group]
    cells = []
    for k, (start, end) in enumerate(pairwise(bounds)):
        general, managed = mainline_metres[k], managed_metres[k]
        in_gp, in_managed = _section(general, widths[GP]), _section(managed, widths[MANAGED])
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
            )
        )
    return cells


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


def _metres_in_cells(track: Track, edges: list[str], bounds: list[float]) -> list[Metres]:
    cells: list[Metres] = [{} for _ in bounds[1:]]
    for edge in edges:
        start, end = track.spans[edge]
        for k in range(max(0, bisect(bounds, start) - 1), min(len(cells), bisect(bounds, end))):
            if (length := min(end, bounds[k + 1]) - max(start, bounds[k])) > 0:
                cells[k][edge] = length
    return cells


def _where_most_of_the_cell(managed: list[Metres], mainline: list[Metres]) -> list[Metres]:
    """Junctions do not count, however long. A cell that lies wholly in one has the lane if both its neighbours do."""
    kept = [
        own if sum(own.values()) >= sum(road.values()) / 2 else {} for own, road in zip(managed, mainline, strict=True)
    ]
    for k in range(1, len(kept) - 1):
        if not mainline[k] and not kept[k] and kept[k + 1]:
            kept[k] = kept[k - 1]
    return kept


def _across_junctions(cells: list[Metres]) -> list[Metres]:
    """A cell that lies wholly in a junction is like the one before it."""
    filled = cells[:1]
    for metres in cells[1:]:
        filled.append(metres or filled[-1])
    return filled


def _mean(metres: Metres, values: Iterable[float]) -> float:
    """Of a value for each edge, weighted by length. 0 without edges."""
    total = sum(length * value for length, value in zip(metres.values(), values, strict=True))
    return total / sum(metres.values()) if metres else 0.0


class _Section(NamedTuple):
    """One lane group of one cell."""

    lanes: float
    through: float
    limit: float


def _section(metres: Metres, widths: dict[str, Width]) -> _Section:
    own = [widths[edge] for edge in metres]
    lanes = _mean(metres, (width.open for width in own)) or _mean(metres, (width.built for width in own))
    # A closure counts in full however short it is: no boundary was put there, as for a lane drop that was built.
    closures = [widths[edge].through for edge, length in metres.items() if widths[edge].closed and length > SLIVER]
    through = min([_mean(metres, (width.through for width in own)), *closures])
    return _Section(lanes, through, _mean(metres, (width.limit for width in own)))
