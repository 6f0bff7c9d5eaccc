"""Where the on-ramps have their meters: the stop line, the room for a queue, and any bypass lane."""

from collections.abc import Iterator
from itertools import accumulate
from typing import NamedTuple

from sumo_bridge.common.errors import InputError, suggest
from sumo_bridge.common.settings import MeteringSettings
from sumo_bridge.readers.sumo_files.network import ORDINARY, STEERABLE_CLASSES, Edge, Lane
from sumo_bridge.road.corridor.model import Layout, Ramp, RampKind, allowed_on_any

QUEUE_SPACING = 10.0  # m per vehicle, in a queue that creeps forward.
BRAKING_ROOM = 100.0  # m. The stop line is this far from the ramp's start, if the ramp is long enough.
EDGE_MARGIN = 5.0  # m. The stop line keeps this distance from the end of an edge.
SHORTEST_RAMP = 30.0  # m
NEEDS = (
    f"A metered ramp must be at least {SHORTEST_RAMP:g} m long and open to ordinary cars. It must not join at the "
    "very start or end of the corridor."
)


def ordinary_lanes(edge: Edge) -> list[Lane]:
    return [lane for lane in edge.lanes if ORDINARY in lane.allowed]


def bypass_lanes(edge: Edge) -> list[Lane]:
    return [lane for lane in edge.lanes if ORDINARY not in lane.allowed and lane.allowed & STEERABLE_CLASSES]


class Meter(NamedTuple):
    """An on-ramp's stop line. Its lanes that are closed to ordinary cars are a bypass, and are not metered."""

    corridor: str
    ramp: Ramp
    cell: int  # The cell that the ramp feeds, across all corridors.
    edge: Edge
    position: float  # On that edge.

    @property
    def approach(self) -> tuple[Edge, ...]:
        """The ramp's edges up to the stop line."""
        return self.ramp.road[: self.ramp.road.index(self.edge) + 1]

    @property
    def lanes(self) -> int:
        return len(ordinary_lanes(self.edge))

    @property
    def storage(self) -> float:
        """The vehicles that can queue in the metered lanes."""
        lengths = sum(edge.length * len(ordinary_lanes(edge)) for edge in self.approach[:-1])
        return (lengths + self.position * self.lanes) / QUEUE_SPACING

    @property
    def bypass_classes(self) -> frozenset[str]:
        return allowed_on_any(bypass_lanes(self.edge))

    def is_named(self, name: str) -> bool:
        return name in _names_of(self.ramp)


def possible_meters(layout: Layout, setback: float) -> Iterator[Meter]:
    for corridor, ramp, cell in layout.inner_ramps():
        is_open = all(map(ordinary_lanes, ramp.road))
        is_long = sum(edge.length for edge in ramp.road) >= SHORTEST_RAMP
        if ramp.kind is RampKind.ON and is_open and is_long:
            yield Meter(corridor.id, ramp, cell, *_stop_line(ramp, setback))


def chosen_meters(layout: Layout, settings: MeteringSettings) -> list[Meter]:
    """The meters that the settings ask for."""
    meters = list(possible_meters(layout, settings.setback_m))
    for key, names in (("ramps", settings.ramps), ("rate_by_ramp", settings.rate_by_ramp)):
        for name in names:
            if not any(meter.is_named(name) for meter in meters):
                raise InputError(f"metering.{key}: {_why_not(layout, meters, name)}")
    if not meters:
        raise InputError(f"metering: the corridor has no on-ramp to meter. {NEEDS}")
    named = settings.ramps
    if not named and settings.rule == "fixed" and not settings.rate_veh_h:
        named = list(settings.rate_by_ramp)  # The other ramps have no rate.
    return [meter for meter in meters if not named or any(map(meter.is_named, named))]


def unmeterable_ramps(layout: Layout, setback: float) -> list[str]:
    """The on-ramps that are open to ordinary cars, but can have no meter."""
    metered = {meter.ramp.edge for meter in possible_meters(layout, setback)}
    return [ramp.edge for ramp in _on_ramps(layout) if ramp.edge not in metered and ordinary_lanes(ramp.road[-1])]


def _on_ramps(layout: Layout) -> list[Ramp]:
    return [ramp for ramp in layout.ramps if ramp.kind is RampKind.ON]


def _names_of(ramp: Ramp) -> list[str]:
    return [*filter(None, [ramp.name]), *(edge.id for edge in ramp.road)]


def _why_not(layout: Layout, meters: list[Meter], name: str) -> str:
    if any(name in _names_of(ramp) for ramp in _on_ramps(layout)):
        return f"the ramp '{name}' cannot be metered. {NEEDS}"
    known = [other for meter in meters for other in _names_of(meter.ramp)]
    return f"there is no on-ramp '{name}'. {suggest(name, known)}"


def _stop_line(ramp: Ramp, setback: float) -> tuple[Edge, float]:
    """The stop line's edge, and its position on that edge.

    It is `setback` before the mainline, so that drivers can speed up to merge. If the ramp has a bypass lane that ends
    earlier, it is at the end of that.
    """
    ends = dict(zip(ramp.road, accumulate(edge.length for edge in ramp.road), strict=True))
    ramp_length = max(ends.values())
    place = min(max(ramp_length - setback, BRAKING_ROOM), ramp_length - EDGE_MARGIN)
    bypass_ends = [ends[edge] for edge in ramp.road if bypass_lanes(edge)]
    if bypass_ends:
        place = min(place, bypass_ends[-1])
    edge = next(edge for edge in ramp.road if ends[edge] >= place)
    length = edge.length
    earliest = min(EDGE_MARGIN, length / 2)
    return edge, max(earliest, min(length - (ends[edge] - place), length - EDGE_MARGIN))
