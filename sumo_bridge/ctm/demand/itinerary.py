"""A journey at free flow, edge by edge. The CTM takes from it what happens outside the corridors."""

from collections.abc import Container, Iterable
from itertools import accumulate
from typing import NamedTuple

from sumo_bridge.readers.sumo_files.demand import number_in
from sumo_bridge.readers.sumo_files.network import Network
from sumo_bridge.readers.sumo_files.stops import PlannedStop
from sumo_bridge.readers.sumo_files.vehicles import Journey, Ride

SLOWEST = 0.1  # m/s. A limit of 0 would make a trip endless.
# SUMO's default acceleration and deceleration, in m/s².
ACCELERATIONS = {"bus": (1.2, 4.0), "coach": (2.0, 4.0), "truck": (1.3, 4.0), "trailer": (1.1, 4.0)}
OF_CARS = (2.6, 4.5)


class RoutePart(NamedTuple):
    """In metres from the start of the route's first edge."""

    start: float
    end: float

    def overlap(self, other: "RoutePart") -> float:
        return max(0.0, min(self.end, other.end) - max(self.start, other.start))


class Itinerary:
    def __init__(self, network: Network, journey: Journey, vehicle_class: str) -> None:
        # The connectors of a traffic analysis zone (TAZ) are not in the network, and have no length.
        edges = [network.edges.get(name) for name in journey.route]
        ends = dict(journey.ends)
        bounds = [0.0, *accumulate(edge.length if edge else 0.0 for edge in edges)]
        self.edges = list(map(RoutePart, bounds, bounds[1:]))
        start = 0.0
        end = bounds[-1]
        first, last = (edges[0], edges[-1]) if edges else (None, None)
        arrival = number_in(ends, "arrivalPos")
        if first:
            start = first.length * first.part_before(number_in(ends, "departPos") or 0.0)
        if last and arrival is not None:
            end -= last.length * (1 - last.part_before(arrival))
        self.driven = RoutePart(start, end)
        self._speeds = [
            max(SLOWEST, *(network.speed_limit(edge.id, lane, vehicle_class) for lane in edge.lanes)) if edge else 1.0
            for edge in edges
        ]

    def time_at_stops(self, stops: Iterable[tuple[float, PlannedStop]], own_class: str) -> float:
        """The time that these stops add to a trip: any dwell time, and braking and accelerating at the mean speed."""
        made = [seconds if stop.is_dwell(own_class) else 0.0 for seconds, stop in stops if stop.seconds]
        if not made:
            return 0.0
        time, distance = self.outside(self.driven, ())
        lost_per_speed = sum(1 / (2 * rate) for rate in ACCELERATIONS.get(own_class, OF_CARS))
        mean_speed = distance / time if time else 0.0
        return sum(made) + len(made) * lost_per_speed * mean_speed

    def time_before(self, index: int) -> float:
        """The time to drive to this edge of the route."""
        return self.outside(self.driven, range(index, len(self.edges)))[0]

    def outside(self, part: RoutePart, on_corridors: Container[int]) -> tuple[float, float]:
        """The time and distance of a part of the route, without the edges that have these indices."""
        lengths = [0.0 if k in on_corridors else edge.overlap(part) for k, edge in enumerate(self.edges)]
        return sum(length / speed for length, speed in zip(lengths, self._speeds, strict=True)), sum(lengths)

    def part_of(self, ride: Ride) -> RoutePart:
        first, last = (self.edges[min(max(k, 0), len(self.edges) - 1)] for k in (ride.first_edge, ride.last_edge))
        end = min(last.start + ride.end_position, self.driven.end)
        return RoutePart(max(first.start, self.driven.start, end - ride.length), end)
