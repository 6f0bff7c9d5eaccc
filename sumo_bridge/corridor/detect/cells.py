"""Cutting a track into cells, and its zones into interfaces."""

from bisect import bisect, insort
from collections.abc import Iterator
from itertools import pairwise

from sumo_bridge.corridor.detect.access import MIN_OPENING, Zone
from sumo_bridge.corridor.detect.groups import Groups
from sumo_bridge.corridor.detect.tracks import Track
from sumo_bridge.corridor.model import GP, MANAGED, Cell, Interface, Ramp

MIN_CELL = 100.0  # m. Lesser features closer than this to a boundary share it.
SLIVER = 1.0  # m. An edge that overlaps a cell by less does not set its permissions.


def find_ramps(groups: Groups, track: Track) -> list[Ramp]:
    """Roads that join or leave the track between its ends."""
    ramps = []
    for name in [*track.mainline, *track.carriageways]:
        edge, (start, end) = groups.network.edges[name], track.spans[name]
        joining = [("on", other, start) for other in edge.incoming if name != track.mainline[0]]
        leaving = [("off", other, end) for other in edge.outgoing if name != track.mainline[-1]]
        for kind, other, position in joining + leaving:
            links = groups.links(*((other, name) if kind == "on" else (name, other)), None, None)
            own = {link.to_lane if kind == "on" else link.from_lane for link in links if link.direction not in "tT"}
            if own and other not in track.spans:
                group = GP if own & set(groups.indices(name, GP)) else MANAGED
                ramps.append(Ramp(other, kind, group, position, len(own)))
    return sorted(ramps, key=lambda ramp: ramp.position)


def cut(groups: Groups, track: Track, zones: list[Zone], ramps: list[Ramp], cell_length: float) -> list[Cell]:
    """Boundaries go first to zones and the managed lane's ends, then to ramps and changes in the number of lanes."""
    carriers = [edge for edge in [*track.mainline, *track.carriageways] if edge in groups.managed]
    onward = {
        edge: [other for other in groups.network.edges[edge].outgoing if other in track.spans] for edge in track.spans
    }
    led_on = {edge: [e for e in onward[edge] if groups.links(edge, e, MANAGED, MANAGED)] for edge in carriers}
    led_into = {other for others in led_on.values() for other in others}
    ends = [edge for edge in carriers if not set(led_on[edge]) & set(carriers)]
    starts = [edge for edge in carriers if edge not in led_into]

    bounds = [0.0, track.spans[track.mainline[-1]][1]]
    first = [x for zone in zones for x in (zone.start, zone.end)]
    first += [track.spans[edge][1] for edge in ends] + [track.spans[edge][0] for edge in starts]
    second = [ramp.position for ramp in ramps] + [
        track.spans[b][0]
        for a, b in pairwise(track.mainline)
        if any(len(groups.indices(a, group)) != len(groups.indices(b, group)) for group in (GP, MANAGED))
    ]
    for positions, apart in ((first, MIN_OPENING), (second, MIN_CELL)):
        for x in positions:
            k = bisect(bounds, x)
            if 0 < k < len(bounds) and min(x - bounds[k - 1], bounds[k] - x) >= apart:
                insort(bounds, x)
    bounds = [*(x for a, b in pairwise(bounds) for x in _divide(a, b, cell_length)), bounds[-1]]

    def nearest(x: float) -> int:
        k = min(bisect(bounds, x), len(bounds) - 1)
        return k - 1 if k and x - bounds[k - 1] < bounds[k] - x else k

    breaks = {nearest(track.spans[edge][1]) for edge in ends}
    merges = {
        nearest(track.spans[edge][1])
        for edge in ends
        if any(other in track.mainline and groups.links(edge, other, MANAGED, GP) for other in onward[edge])
    }
    feeds = {
        nearest(track.spans[b][0])
        for a, b in pairwise(track.mainline)
        if b in starts and groups.links(a, b, GP, MANAGED)
    }
    general, managed = (_overlaps(track, edges, bounds) for edges in (track.mainline, carriers))
    cells = []
    for k, (start, end) in enumerate(pairwise(bounds)):
        present = sum(managed[k].values()) >= (end - start) / 2
        parts = general[k], managed[k] if present else {}
        lanes, speed = zip(*(_average(groups, parts[group], group) for group in (GP, MANAGED)), strict=True)
        permits = [groups.allowed(edge, MANAGED) for edge, length in parts[MANAGED].items() if length > SLIVER]
        classes = frozenset.intersection(*permits) if permits else frozenset()
        joined, adjacent = present and k + 1 not in breaks, any(map(groups.is_mixed, parts[MANAGED]))
        cells.append(Cell(start, end, lanes, speed, classes, joined, k + 1 in merges, adjacent, k in feeds))
    return cells


def place_interfaces(track: Track, zones: list[Zone], cells: list[Cell], first_number: int) -> list[Interface]:
    """One interface for a gate, and one for each cell of a continuous stretch."""
    interfaces: list[Interface] = []
    for zone in zones:
        inside = [k for k, cell in enumerate(cells) if zone.start <= (cell.start + cell.end) / 2 < zone.end]
        for part in [inside] if zone.access == "gate" and inside else [[k] for k in inside]:
            start, end = cells[part[0]].start, cells[part[-1]].end
            edges = tuple(e for e in zone.edges if track.spans[e][0] < end and track.spans[e][1] > start)
            interfaces.append(
                Interface(
                    f"i{first_number + len(interfaces)}",
                    zone.access,
                    zone.edges if zone.access == "gate" else edges,
                    start,
                    end,
                    part[0],
                    part[-1],
                    zone.enter,
                    zone.leave,
                    zone.by_route,
                )
            )
    return interfaces


def _divide(start: float, end: float, cell_length: float) -> Iterator[float]:
    count = max(1, round((end - start) / cell_length))
    return (start + (end - start) * k / count for k in range(count))


def _overlaps(track: Track, edges: list[str], bounds: list[float]) -> list[dict[str, float]]:
    """For each cell, how many metres of each edge lie in it."""
    parts: list[dict[str, float]] = [{} for _ in bounds[1:]]
    for edge in edges:
        start, end = track.spans[edge]
        for k in range(max(0, bisect(bounds, start) - 1), min(len(parts), bisect(bounds, end))):
            if (length := min(end, bounds[k + 1]) - max(start, bounds[k])) > 0:
                parts[k][edge] = length
    for k, part in enumerate(parts):
        if not part and k and edges is track.mainline:  # A cell that lies wholly in a junction.
            part.update(parts[k - 1])
    return parts


def _average(groups: Groups, part: dict[str, float], group: int) -> tuple[float, float]:
    """Number of lanes and speed limit, weighted by length."""
    total = sum(part.values())
    if not total:
        return 0.0, 0.0
    lanes = sum(length * len(groups.indices(edge, group)) for edge, length in part.items())
    speed = sum(length * max(lane.speed for lane in groups.lanes(edge, group)) for edge, length in part.items())
    return lanes / total, speed / total
