"""The corridor description that SUMO runs and the cell transmission model (CTM) share.

Positions are in metres along the general-purpose (GP) lanes.
"""

import hashlib
from bisect import bisect
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from enum import IntEnum, StrEnum
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from sumo_bridge.common.errors import InputError, suggest
from sumo_bridge.common.records import CorridorRecord, LayoutRecord
from sumo_bridge.readers.sumo_files.network import SHOULDER_CLASS, Edge, Lane


class Group(IntEnum):
    """The two lane groups. Their numbers index arrays."""

    GP = 0
    MANAGED = 1

    @property
    def other(self) -> "Group":
        return MANAGED if self is GP else GP


class Role(IntEnum):
    """The vehicle classes at a node. An eligible vehicle chooses its lane group, unless its route requires one."""

    INELIGIBLE = 0
    CHOOSING = 1
    BOUND_GP = 2
    BOUND_MANAGED = 3


class Access(StrEnum):
    GATE = "gate"
    CONTINUOUS = "continuous"


class RampKind(StrEnum):
    ON = "on"
    OFF = "off"


GP = Group.GP
MANAGED = Group.MANAGED
INELIGIBLE = Role.INELIGIBLE
CHOOSING = Role.CHOOSING
BOUND_GP = Role.BOUND_GP
BOUND_MANAGED = Role.BOUND_MANAGED
NO_REQUEST = -1
# Before a lane drop, drivers get up to this length (m) to merge, but no more than this part of the lane. With less
# room, a full lane slows the lane that it merges into.
MERGE_LENGTH = 750.0
MERGE_PART = 0.5
# The names that files use for the lane groups and roles.
GROUPS = tuple(group.name.lower() for group in Group)
ROLES = tuple(role.name.lower() for role in Role)
Spans = dict[str, tuple[float, float]]  # Where each edge starts and ends, in metres along the mainline.


@dataclass(frozen=True)
class Connector:
    """A road link from the mainline to a separate managed carriageway, or back."""

    enters: bool
    source: str
    via: tuple[str, ...]
    target: str


@dataclass
class Track:
    """A mainline, and the managed carriageways beside it."""

    mainline: list[str]
    spans: Spans
    carriageways: list[str] = field(default_factory=list)
    links: list[Connector] = field(default_factory=list)

    @property
    def length(self) -> float:
        return self.spans[self.mainline[-1]][1]

    @property
    def through_edges(self) -> list[str]:
        """The edges of the mainline and the carriageways, without the connectors."""
        return [*self.mainline, *self.carriageways]

    def span_of(self, link: Connector) -> tuple[float, float]:
        """From where a connector leaves its source to where it reaches its target."""
        return self.spans[link.source][1], self.spans[link.target][0]

    def edges_between(self, edges: Iterable[str], start: float, end: float) -> tuple[str, ...]:
        """Those of the edges that lie at least partly between the two positions."""
        return tuple(edge for edge in edges if self.spans[edge][0] < end and self.spans[edge][1] > start)


@dataclass(frozen=True)
class LanePlace:
    """Where a SUMO lane lies in its corridor."""

    edge: str
    index: int
    group: Group
    input_group: Group  # At the next node. It is MANAGED too for a GP lane that becomes the managed lane.
    start: float
    scale: float  # Corridor metres per lane metre.
    across: int  # Signed number of lane changes to the other input group; 0 if that group is not beside this lane.
    request: int  # The lane index to request from SUMO in order to cross, or NO_REQUEST.
    alone: bool  # The only lane of its group here.
    internal: bool

    @property
    def is_at_line(self) -> bool:
        """Whether it lies right beside the line between the two groups."""
        return abs(self.across) == 1


@dataclass(frozen=True)
class Cell:
    start: float
    end: float
    # Open lanes by group, averaged over the length. If all are closed, the number of closed lanes.
    lanes: tuple[float, float]
    through: tuple[float, float]  # Through lanes by group: closed lanes and auxiliary lanes do not count.
    speed: tuple[float, float]  # The speed limit by group, for the group's usual vehicle class.
    joined: bool  # The managed lanes lead on to those of the next cell.
    merges: bool  # The managed lanes lead into the GP lanes of the next cell.
    adjacent: bool  # The managed lanes are beside the GP lanes, not on a separate carriageway.
    fed: bool  # GP lanes of the previous cell lead straight into the managed lanes.
    converted: int  # How many of those GP lanes lead nowhere else, and so become managed lanes.

    @property
    def middle(self) -> float:
        return (self.start + self.end) / 2


@dataclass(frozen=True)
class Interface:
    """An access point: a gate, a connector, or one cell of continuous access.

    Its node is at the start of `first_cell`. Drivers can cross between the lane groups up to the position `end`.
    """

    number: int
    access: Access
    edges: tuple[str, ...]
    start: float
    end: float
    first_cell: int
    last_cell: int
    enter: frozenset[str]  # Vehicle classes that may enter the managed lane here.
    leave: frozenset[str]
    by_route: bool  # Crossing changes the edges driven, not only the lane.

    @property
    def id(self) -> str:
        return f"i{self.number}"

    @property
    def is_midstream(self) -> bool:
        """Whether this is continuous access with a cell upstream.

        Vehicles that join the corridor here choose their lane group at the next interface.
        """
        return self.access is Access.CONTINUOUS and self.first_cell > 0


@dataclass(frozen=True)
class Ramp:
    edge: str
    kind: RampKind
    group: Group
    position: float
    lanes: int
    name: str  # The street name, which may be empty.
    mainline_edge: str  # The edge that it joins or leaves.
    # Its edges in driving order, as far as no other road joins or leaves.
    road: tuple[Edge, ...] = field(compare=False, repr=False)


@dataclass(frozen=True)
class Corridor:
    id: str
    track: Track
    lanes: dict[str, LanePlace]
    other_lanes: frozenset[str]  # Restricted lanes on its edges that are not studied, such as a bus lane at the kerb.
    cells: tuple[Cell, ...]
    interfaces: tuple[Interface, ...]
    ramps: tuple[Ramp, ...]
    eligible_classes: frozenset[str]

    @property
    def mainline(self) -> list[str]:
        return self.track.mainline

    @property
    def spans(self) -> Spans:
        """The start and end of every edge, including separate managed edges and connectors."""
        return self.track.spans

    @property
    def length(self) -> float:
        return self.cells[-1].end

    @cached_property
    def bounds(self) -> list[float]:
        """Boundary k is the start of cell k."""
        return [*(cell.start for cell in self.cells), self.length]

    @cached_property
    def managed_lanes(self) -> list[str]:
        return [name for name, lane in self.lanes.items() if lane.group == MANAGED and not lane.internal]

    @property
    def is_shoulder(self) -> bool:
        """Whether the managed lane is closed to all traffic unless a policy opens it."""
        return self.eligible_classes == {SHOULDER_CLASS}

    def boundary_at(self, position: float) -> int:
        return nearest(self.bounds, position)

    def lane_end_after(self, interface: Interface) -> int:
        """The boundary at which the interface's managed lane ends, or else the corridor does."""
        count = len(self.cells)
        return next((k + 1 for k in range(interface.last_cell, count) if not self.cells[k].joined), count)

    def is_at_lane_drop(self, interface: Interface) -> bool:
        """Whether the managed lane ends in this interface and leads nowhere, or does so soon along an open line."""
        if interface.by_route:
            return False
        last = self.cells[interface.last_cell]
        if not last.joined:
            return not (last.merges or last is self.cells[-1])
        start = next((cell.end for cell in reversed(self.cells[: interface.first_cell]) if not cell.joined), 0.0)
        end = self.bounds[self.lane_end_after(interface)]
        if end - interface.start > min(MERGE_LENGTH, MERGE_PART * (end - start)):
            return False
        following = (other for other in self.interfaces if other.first_cell == interface.last_cell + 1)
        return any(other.leave and self.is_at_lane_drop(other) for other in following)

    def describe(self) -> CorridorRecord:
        return {
            "id": self.id,
            "length_m": round(self.length, 1),
            "edges": list(self.mainline),
            "eligible_classes": sorted(self.eligible_classes - {SHOULDER_CLASS}),
            "cells": [
                {
                    "start_m": round(cell.start, 1),
                    "end_m": round(cell.end, 1),
                    "gp_lanes": round(cell.lanes[GP], 3),
                    "managed_lanes": round(cell.lanes[MANAGED], 3),
                }
                for cell in self.cells
            ],
            "ramps": [
                {
                    "edge": ramp.edge,
                    "name": ramp.name,
                    "kind": ramp.kind.value,
                    "group": GROUPS[ramp.group],
                    "position_m": round(ramp.position, 1),
                }
                for ramp in self.ramps
            ],
        }


@dataclass(frozen=True)
class Layout:
    """All the corridors of a network. Cells and interfaces are numbered consecutively across the corridors."""

    corridors: tuple[Corridor, ...]
    eligible_types: frozenset[str]
    notes: tuple[str, ...]
    usual_limits: tuple[float, float]  # The median speed limit of each group, before any change during a run.

    @cached_property
    def cells(self) -> list[Cell]:
        return [cell for corridor in self.corridors for cell in corridor.cells]

    @cached_property
    def cell_lengths(self) -> NDArray[np.float64]:
        return np.array([cell.end - cell.start for cell in self.cells])

    @cached_property
    def lane_counts(self) -> NDArray[np.float64]:
        """[cell, group]"""
        return np.array([cell.lanes for cell in self.cells])

    @cached_property
    def through_counts(self) -> NDArray[np.float64]:
        """[cell, group]: the lanes that are neither closed nor auxiliary."""
        return np.array([cell.through for cell in self.cells])

    @cached_property
    def managed_lanes(self) -> list[str]:
        return [lane for corridor in self.corridors for lane in corridor.managed_lanes]

    @cached_property
    def speed_limits(self) -> NDArray[np.float64]:
        """[cell, group]"""
        return np.array([cell.speed for cell in self.cells])

    def corridor_number(self, name: str, setting: str) -> int:
        """The index of the corridor that a setting names."""
        names = [corridor.id for corridor in self.corridors]
        if name not in names:
            raise InputError(f"{setting}: no corridor '{name}'. {suggest(name, names)}")
        return names.index(name)

    @cached_property
    def edges(self) -> frozenset[str]:
        """The edges of all corridors, without their ramps."""
        return frozenset(edge for corridor in self.corridors for edge in corridor.spans)

    @cached_property
    def edges_with_managed_lane(self) -> dict[str, tuple[int, int]]:
        """Each with the index of its corridor, and the cell in which it starts."""
        return {
            place.edge: (k, self.first_cells[k] + min(corridor.boundary_at(place.start), len(corridor.cells) - 1))
            for k, corridor in enumerate(self.corridors)
            for place in corridor.lanes.values()
            if place.group is MANAGED and not place.internal
        }

    @cached_property
    def ramps(self) -> list[Ramp]:
        return [ramp for corridor in self.corridors for ramp in corridor.ramps]

    def inner_ramps(self) -> Iterator[tuple[Corridor, Ramp, int]]:
        """Each ramp that is not at an end of its corridor, with the cell that begins there."""
        for corridor, first in zip(self.corridors, self.first_cells, strict=True):
            for ramp in corridor.ramps:
                boundary = corridor.boundary_at(ramp.position)
                if 0 < boundary < len(corridor.cells):
                    yield corridor, ramp, first + boundary

    def covered(self, corridor: str, start: float, end: float, setting: str) -> NDArray[np.float64]:
        """[cell]: the share of its length that lies between these positions of the corridor that a setting names."""
        k = self.corridor_number(corridor, setting)
        if start >= self.corridors[k].length:
            raise beyond_the_end(setting, start, corridor)
        shares = np.zeros(len(self.cells))
        bounds = np.array(self.corridors[k].bounds)
        shares[self.first_cells[k] :][: len(bounds) - 1] = np.diff(bounds.clip(start, end)) / np.diff(bounds)
        return shares

    @cached_property
    def first_cells(self) -> list[int]:
        return [sum(len(c.cells) for c in self.corridors[:k]) for k in range(len(self.corridors))]

    @cached_property
    def interfaces(self) -> list[tuple[int, Interface]]:
        """Each interface with the index of its corridor. Interfaces that opened during a run come last."""
        numbered = [(k, interface) for k, corridor in enumerate(self.corridors) for interface in corridor.interfaces]
        return sorted(numbered, key=lambda entry: entry[1].number)

    @cached_property
    def eligible_classes(self) -> frozenset[str]:
        return frozenset().union(*(corridor.eligible_classes for corridor in self.corridors))

    @property
    def signature(self) -> str:
        """A hash of the lanes, lengths, speed limits and access edges. It does not depend on file names."""
        lengths = [round(corridor.length) for corridor in self.corridors]
        lanes = sorted(name for corridor in self.corridors for name, at in corridor.lanes.items() if not at.internal)
        openings = sorted({edge for _, interface in self.interfaces for edge in interface.edges})
        limits = [round(limit) for limit in self.usual_limits]
        return hashlib.sha256(repr([lengths, lanes, openings, limits]).encode()).hexdigest()[:12]

    def is_eligible(self, vehicle_type: str, vehicle_class: str) -> bool:
        return bool(self.eligible_on(vehicle_type, vehicle_class))

    def eligible_on(self, vehicle_type: str, vehicle_class: str) -> frozenset[int]:
        """The indices of the corridors whose managed lane is for such vehicles.

        SUMO names a type `type@vehicle` once it has been changed for one vehicle.
        """
        if self.eligible_types and self.eligible_types.isdisjoint((vehicle_type, vehicle_type.partition("@")[0])):
            return frozenset()
        return frozenset(k for k, corridor in enumerate(self.corridors) if vehicle_class in corridor.eligible_classes)

    def describe(self) -> LayoutRecord:
        return {
            "managed_lanes": list(self.managed_lanes),
            "eligible_classes": sorted(self.eligible_classes - {SHOULDER_CLASS}),
            "eligible_types": sorted(self.eligible_types),
            "interfaces": [
                {
                    "id": interface.id,
                    "corridor": self.corridors[k].id,
                    "edges": list(interface.edges),
                    "access": interface.access.value,
                    "start_m": round(interface.start, 1),
                    "end_m": round(interface.end, 1),
                    "enter": bool(interface.enter),
                    "leave": bool(interface.leave),
                }
                for k, interface in self.interfaces
            ],
            "corridors": [corridor.describe() for corridor in self.corridors],
            "notes": list(self.notes),
        }


def allowed_on_any(lanes: Iterable[Lane]) -> frozenset[str]:
    """The vehicle classes that at least one of the lanes allows."""
    return frozenset().union(*(lane.allowed for lane in lanes))


def nearest(bounds: list[float], position: float) -> int:
    """The index of the boundary that is nearest to a position."""
    k = min(bisect(bounds, position), len(bounds) - 1)
    is_nearer_to_previous = k > 0 and position - bounds[k - 1] < bounds[k] - position
    return k - 1 if is_nearer_to_previous else k


def beyond_the_end(setting: str, position: float, corridor: str) -> InputError:
    return InputError(
        f"{setting}: {position:g} m is at or past the end of corridor {corridor}, to the nearest cell. "
        "Correct it, or check that the calibration is of this road."
    )
