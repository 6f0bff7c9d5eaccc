"""Changing the access type of a managed lane: continuous access, or limited access at access points (gates)."""

from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise
from pathlib import Path

from sumo_bridge.corridor.model import MANAGED, Corridor, Layout, RampKind
from sumo_bridge.errors import InputError
from sumo_bridge.files import Attributes, read_xml, write_xml
from sumo_bridge.modes import NewAccess
from sumo_bridge.scenario.build_road import BARRIER
from sumo_bridge.scenario.spec import MIN_PIECE_M, CorridorSpec, Section, SectionAccess
from sumo_bridge.sumo_files.network import Edge, Network, change_attributes

MIN_GATE, GATE_SPACING, MAX_GATE = 300.0, 1200.0, 1000.0  # m, for access points that are placed automatically.
GATE = 400.0  # m. Length of an access point in a corridor file, whose sections can be split anywhere.
WEAVE = 150.0  # m per GP lane. Weaving distance from an access point to the off-ramp that it serves.
NO_LINE = "{}: the managed lane has a carriageway of its own throughout, so there is no line for the setting access."


def with_access(spec: CorridorSpec, access: NewAccess, source: Path) -> CorridorSpec:
    """A copy of the corridor with this access type. For gated access, a road that has barriers is left unchanged."""
    if not any(section.access.is_beside for section in spec.sections):
        raise InputError(NO_LINE.format(source))
    if access is NewAccess.CONTINUOUS:
        sections = [
            _copy_section(section, SectionAccess.CONTINUOUS) if section.access.is_beside else section
            for section in spec.sections
        ]
    elif any(section.access is SectionAccess.CLOSED for section in spec.sections):
        return spec
    else:
        sections = list(_gated_sections(spec))
        if not any(section.access is SectionAccess.CLOSED for section in sections):
            raise InputError(f"{source}: the managed lane is too short for a barrier between two {GATE:.0f} m gates.")
    return spec.model_copy(update={"sections": sections})


def write_with_access(network: Network, layout: Layout, access: NewAccess, path: Path) -> None:
    """Write a copy of the network with this access type. An access point always consists of whole edges."""
    if not any(map(_shared_edges, layout.corridors)):
        raise InputError(NO_LINE.format(network.path))
    lines: dict[str, Attributes] = {}
    for corridor in layout.corridors:
        lines |= _lane_change_permissions(network, corridor, access)
    root = read_xml(network.path)
    for lane in root.iter("lane"):
        for key, classes in lines.get(lane.attrib["id"], {}).items():
            lane.set(key, classes)
    write_xml(path, root)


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
    closed = opened = 0.0
    ahead = sum(edge.length for edge in path if edge.id not in gates)
    for edge in [] if named else path:
        ahead -= edge.length * (edge.id not in gates)
        if edge.id in gates:
            closed = opened = 0.0
        elif opened or (closed >= GATE_SPACING and edge.length <= MAX_GATE and ahead >= GATE_SPACING / 2):
            gates.add(edge.id)
            closed, opened = 0.0, opened + edge.length if opened + edge.length < MIN_GATE else 0.0
        else:
            closed += edge.length
    return gates


def _copy_section(section: Section, line: SectionAccess, length: float | None = None) -> Section:
    return section.model_copy(update={"access": line, "length_m": length or section.length_m})


def _gated_sections(spec: CorridorSpec) -> Iterator[Section]:
    placed = zip(spec.sections, pairwise(spec.bounds), strict=True)
    for is_beside, run in groupby(placed, lambda entry: entry[0].access.is_beside):
        sections = list(run)
        gates = _gate_spans(spec, sections[0][1][0], sections[-1][1][1]) if is_beside else []
        for section, (start, end) in sections:
            cuts = sorted({start, end, *(x for gate in gates for x in gate if start < x < end)})
            for a, b in pairwise(cuts):
                is_gate = any(first <= (a + b) / 2 < last for first, last in gates)
                yield (
                    _copy_section(section, SectionAccess.GATE if is_gate else SectionAccess.CLOSED, b - a)
                    if is_beside
                    else section
                )


def _gate_spans(spec: CorridorSpec, start: float, end: float) -> list[tuple[float, float]]:
    """The start and end position of each access point.

    They lie at both ends, upstream of each off-ramp, and wherever a barrier would be over twice GATE_SPACING long.
    """
    gate_starts = [start, end - GATE]
    for ramp in spec.ramps:
        first = ramp.at_m - WEAVE * spec.lanes - GATE
        if ramp.kind is RampKind.OFF and start < first < end and all(abs(first - x) >= 2 * GATE for x in gate_starts):
            gate_starts.append(first)
    for before, after in list(pairwise(sorted(gate_starts))):
        parts = int((after - before) // (GATE + GATE_SPACING))
        gate_starts += [before + k * (after - before) / parts for k in range(1, parts)]
    cuts = [*spec.bounds, *(x for ramp in spec.ramps for x in ramp.auxiliary)]

    def clear_of_cuts(position: float) -> float:
        return next((cut for cut in cuts if abs(cut - position) < MIN_PIECE_M), round(position))

    return [(clear_of_cuts(first), clear_of_cuts(first + GATE)) for first in gate_starts]


def _shared_edges(corridor: Corridor) -> list[str]:
    """The mainline edges that have a managed lane."""
    edges = {place.edge for place in corridor.lanes.values() if place.group is MANAGED}
    return [edge for edge in corridor.mainline if edge in edges]


def _lane_change_permissions(network: Network, corridor: Corridor, access: NewAccess) -> dict[str, Attributes]:
    """The new lane-change permissions, by lane. A junction's internal lane is open only if both adjacent edges are."""
    shared, (up, down) = _shared_edges(corridor), change_attributes(network.lefthand)
    closed = set() if access is NewAccess.CONTINUOUS else _edges_to_close(network, corridor, shared)
    if access is NewAccess.GATED and not closed:
        return {}
    before, lines = dict(zip(corridor.mainline[1:], corridor.mainline, strict=False)), {}
    for name, place in corridor.lanes.items():
        if abs(place.across) == 1 and place.edge in shared:
            is_closed = place.edge in closed or (place.internal and before.get(place.edge) in closed)
            lines[name] = {up if place.across > 0 else down: BARRIER if is_closed else "all"}
    return lines


def _edges_to_close(network: Network, corridor: Corridor, shared: list[str]) -> set[str]:
    """The edges that get a barrier. The set is empty if the road already has barriers."""
    open_edges = {edge for interface in corridor.interfaces for edge in interface.edges}
    if not shared or any(edge not in open_edges and network.edges[edge].length > MIN_PIECE_M for edge in shared):
        return set()
    if closed := set(shared) - gate_edges([network.edges[edge] for edge in shared]):
        return closed
    raise InputError(
        f"{network.path}: gates are whole edges, and those in the first and last {MIN_GATE:.0f} m stay open, so "
        f"corridor {corridor.id} has no edge left to close. Split its edges, or leave out the setting access."
    )
