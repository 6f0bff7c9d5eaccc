"""Changing the access type of a managed lane: continuous access, or limited access at access points (gates)."""

from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise
from pathlib import Path
from typing import NamedTuple

from sumo_bridge.common.errors import InputError
from sumo_bridge.common.files import Attributes, read_xml, write_xml
from sumo_bridge.common.modes import NewAccess
from sumo_bridge.common.settings import Settings
from sumo_bridge.readers.sumo_files.network import Edge, Network, change_attributes
from sumo_bridge.road.corridor.model import MANAGED, Corridor, Layout
from sumo_bridge.simulation.scenario.build_road import BARRIER
from sumo_bridge.simulation.scenario.spec import MIN_PIECE_M, CorridorSpec, Section, SectionAccess

# For access points that are placed automatically, in m: the least and greatest length, and the barrier between two.
MIN_GATE = 300.0
MAX_GATE = 1000.0
GATE_SPACING = 1200.0
GATE = 400.0  # m. Length of an access point in a corridor file, whose sections can be split anywhere.
POINT_SPACING = 100  # m between the positions that a search tries.
WEAVE = 150.0  # m per GP lane. Weaving distance from an access point to the off-ramp that it serves.
NOT_BESIDE = "{}: access_points_m: at {:g} m there is no managed lane beside the GP lanes. Choose another position."
NO_LINE = "{}: the managed lane has a carriageway of its own throughout, so there is no line for the setting access."


class AccessDesign(NamedTuple):
    kind: NewAccess
    points: list[float] | None  # The middles of the access points between the lane's ends. None places them for us.

    @classmethod
    def of(cls, settings: Settings) -> "AccessDesign | None":
        """None if the settings keep the road's own access."""
        kind = settings.corridor.access
        points = settings.corridor.access_points_m
        if kind or points is not None:
            return cls(NewAccess(kind or NewAccess.GATED), points)
        return None


def with_access(spec: CorridorSpec, access: AccessDesign, source: Path) -> CorridorSpec:
    """A copy of the corridor with this access. A road that has barriers keeps them, unless the design has points.

    `access=continuous` overrides `access_points_m`. A separate carriageway is never changed.
    """
    if not any(section.access.is_beside for section in spec.sections):
        raise InputError(NO_LINE.format(source))
    if access.kind is NewAccess.CONTINUOUS:
        sections = [
            _copy_section(section, SectionAccess.CONTINUOUS) if section.access.is_beside else section
            for section in spec.sections
        ]
    elif access.points is not None:
        for point in access.points:
            if not any(section.access.is_beside for section in spec.sections_in(point, point + 1)):
                raise InputError(NOT_BESIDE.format(source, point))
        sections = list(_gated_sections(spec, access.points))
    elif _has_barrier(spec.sections):
        return spec
    else:
        sections = list(_gated_sections(spec, None))
        if not _has_barrier(sections):
            raise InputError(
                f"{source}: the managed lane is too short for a barrier between two {GATE:.0f} m access points."
            )
    return spec.model_copy(update={"sections": sections})


def write_with_access(network: Network, layout: Layout, access: AccessDesign, path: Path) -> None:
    """Write a copy of the network with this access type. An access point always consists of whole edges."""
    if not any(map(_shared_edges, layout.corridors)):
        raise InputError(NO_LINE.format(network.path))
    if access.points is not None and len(layout.corridors) > 1:
        raise InputError(
            f"{network.path}: the setting access_points_m is for one corridor, and there are {len(layout.corridors)}. "
            "Name the lanes of one with `managed_lanes`."
        )
    lines: dict[str, Attributes] = {}
    for corridor in layout.corridors:
        lines |= _lane_change_permissions(network, corridor, access)
    root = read_xml(network.path)
    for lane in root.iter("lane"):
        lane.attrib |= lines.get(lane.attrib["id"], {})
    write_xml(path, root)


def possible_access_points(layout: Layout, network: Network, anywhere: bool) -> list[float]:
    """The positions at which a search may add an access point. Unless they may be `anywhere`, one for each edge."""
    corridor = layout.corridors[0]
    shared = _shared_edges(corridor)
    spans = {edge: _span_of(network, corridor, edge) for edge in shared}
    if not anywhere:
        inner = _between_gates(network, shared, shared[:1])
        return [round((a + b) / 2) for edge, (a, b) in spans.items() if edge in inner and b - a > MIN_PIECE_M]

    def is_beside(position: float) -> bool:
        return any(a - MIN_PIECE_M <= position <= b for a, b in spans.values())

    clearance = 1.5 * GATE + POINT_SPACING  # From the middle of an access point to an end of the lane.
    positions = range(0, int(corridor.length), POINT_SPACING)
    return [x for x in positions if all(map(is_beside, (x - clearance, x, x + clearance)))]


def line_attributes(network: Network, corridor: Corridor) -> dict[str, str]:
    """For each lane beside the line between the two groups, the attribute that says who may cross that line."""
    up, down = change_attributes(network.lefthand)
    return {name: up if place.across > 0 else down for name, place in corridor.lanes.items() if place.is_at_line}


def gate_edges(path: list[Edge], named: Sequence[str] = ()) -> set[str]:
    """The edges of `path` that are access points: the `named` ones, or else edges at regular spacing.

    Both ends are always included, because they are the lane's first ingress and last egress.
    """
    gates = set(named)
    for edges in (path, path[::-1]):
        length = 0.0
        for edge in edges:
            if length < MIN_GATE:
                gates.add(edge.id)
            length += edge.length
    if named:
        return gates
    closed = 0.0  # The length of barrier since the last access point.
    opened = 0.0  # The length of a new access point, as long as that is too short.
    ahead = sum(edge.length for edge in path if edge.id not in gates)
    for edge in path:
        if edge.id in gates:
            closed = 0.0
            opened = 0.0
            continue
        ahead -= edge.length
        is_due = closed >= GATE_SPACING and edge.length <= MAX_GATE and ahead >= GATE_SPACING / 2
        if opened or is_due:
            gates.add(edge.id)
            closed = 0.0
            opened += edge.length
            if opened >= MIN_GATE:
                opened = 0.0
        else:
            closed += edge.length
    return gates


def _has_barrier(sections: list[Section]) -> bool:
    return any(section.access is SectionAccess.CLOSED for section in sections)


def _copy_section(section: Section, line: SectionAccess, length: float | None = None) -> Section:
    return section.model_copy(update={"access": line, "length_m": length or section.length_m})


def _gated_sections(spec: CorridorSpec, points: list[float] | None) -> Iterator[Section]:
    for is_beside, run in groupby(spec.placed_sections, lambda placed: placed.section.access.is_beside):
        placed = list(run)
        if not is_beside:
            yield from (section for section, _, _ in placed)
            continue
        gates = _gate_spans(spec, placed[0].start, placed[-1].end, points)
        for section, start, end in placed:
            cuts = sorted({start, end, *(x for gate in gates for x in gate if start < x < end)})
            for a, b in pairwise(cuts):
                is_gate = any(first <= (a + b) / 2 < last for first, last in gates)
                access = SectionAccess.GATE if is_gate else SectionAccess.CLOSED
                yield _copy_section(section, access, b - a)


def _gate_spans(spec: CorridorSpec, start: float, end: float, points: list[float] | None) -> list[tuple[float, float]]:
    """The start and end position of each access point. Those that nearly touch become one."""
    cuts = spec.cuts

    def clear_of_cuts(position: float) -> float:
        return next((cut for cut in cuts if abs(cut - position) < MIN_PIECE_M), round(position))

    if points is None:
        starts = _usual_gate_starts(spec, start, end)
    else:
        starts = [start, end - GATE, *(point - GATE / 2 for point in points if start <= point <= end)]
    spans: list[tuple[float, float]] = []
    for first, last in sorted((clear_of_cuts(x), clear_of_cuts(x + GATE)) for x in starts):
        if spans and first < spans[-1][1] + MIN_PIECE_M:
            first = spans.pop()[0]
        spans.append((first, last))
    return spans


def _usual_gate_starts(spec: CorridorSpec, start: float, end: float) -> list[float]:
    """At both ends, upstream of each off-ramp, and wherever a barrier would be over twice GATE_SPACING long."""
    gate_starts = [start, end - GATE]
    for ramp in spec.ramps:
        first = ramp.at_m - WEAVE * spec.lanes - GATE
        if not ramp.is_on and start < first < end and all(abs(first - x) >= 2 * GATE for x in gate_starts):
            gate_starts.append(first)
    for before, after in pairwise(sorted(gate_starts)):
        parts = int((after - before) // (GATE + GATE_SPACING))
        gate_starts += [before + k * (after - before) / parts for k in range(1, parts)]
    return gate_starts


def _shared_edges(corridor: Corridor) -> list[str]:
    """The mainline edges that have a managed lane."""
    edges = {place.edge for place in corridor.lanes.values() if place.group is MANAGED}
    return [edge for edge in corridor.mainline if edge in edges]


def _lane_change_permissions(network: Network, corridor: Corridor, access: AccessDesign) -> dict[str, Attributes]:
    """The new lane-change permissions, by lane. A junction's internal lane is open only if both adjacent edges are."""
    shared = _shared_edges(corridor)
    if access.kind is NewAccess.CONTINUOUS:
        closed = set()
    elif access.points is not None:
        named = [shared[0], *(_edge_at(network, corridor, shared, point) for point in access.points)]
        closed = _between_gates(network, shared, named)
    else:
        closed = _edges_to_close(network, corridor, shared)
        if not closed:
            return {}
    before = {edge: previous for previous, edge in pairwise(corridor.mainline)}
    lines = {}
    for name, attribute in line_attributes(network, corridor).items():
        place = corridor.lanes[name]
        if place.edge in shared:
            is_closed = place.edge in closed or (place.internal and before.get(place.edge) in closed)
            may_cross = BARRIER if is_closed else "all"
            lines[name] = {attribute: may_cross}
    return lines


def _between_gates(network: Network, shared: list[str], named: Sequence[str] = ()) -> set[str]:
    return set(shared) - gate_edges([network.edges[edge] for edge in shared], named)


def _span_of(network: Network, corridor: Corridor, edge: str) -> tuple[float, float]:
    start, _ = corridor.spans[edge]
    return start, start + network.edges[edge].length


def _edge_at(network: Network, corridor: Corridor, shared: list[str], position: float) -> str:
    """A position inside a junction belongs to the edge after it."""
    edge = next((edge for edge in corridor.mainline if position < _span_of(network, corridor, edge)[1]), "")
    if edge not in shared:
        raise InputError(NOT_BESIDE.format(network.path, position))
    return edge


def _edges_to_close(network: Network, corridor: Corridor, shared: list[str]) -> set[str]:
    """The edges that get a barrier. The set is empty if the road already has barriers."""
    open_edges = {edge for interface in corridor.interfaces for edge in interface.edges}
    if not shared or any(edge not in open_edges and network.edges[edge].length > MIN_PIECE_M for edge in shared):
        return set()
    if closed := _between_gates(network, shared):
        return closed
    raise InputError(
        f"{network.path}: access points are whole edges, and those in the first and last {MIN_GATE:.0f} m stay open, "
        f"so corridor {corridor.id} has no edge left to close. Split its edges, or leave out the setting access."
    )
