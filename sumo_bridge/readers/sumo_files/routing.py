"""The fastest path between two edges of a network."""

import heapq
import math
from collections.abc import Callable

from sumo_bridge.readers.sumo_files.network import Edge, Network

SLOWEST = 0.1  # m/s


def usual_time(edge: Edge) -> float:
    """The free-flow time, made longer on an edge with few lanes, so that a path avoids ramps beside a freeway."""
    return edge.length / max(SLOWEST, *(lane.speed for lane in edge.lanes)) * (1 + 1 / len(edge.lanes))


def is_connected(network: Network, source: str, target: str, vehicle_class: str) -> bool:
    """Whether the class may drive from one edge straight onto the other."""
    start = network.edges[source]
    return any(
        vehicle_class in start.lanes[link.from_lane].allowed
        and vehicle_class in network.edges[target].lanes[link.to_lane].allowed
        and network.may_use(link, vehicle_class)
        for link in start.outgoing.get(target, [])
    )


def fastest_path(
    network: Network, first: str, last: str, vehicle_class: str, time: Callable[[Edge], float] = usual_time
) -> list[str]:
    """The edges from `first` to `last`, without U-turns. It is empty if the class has no such path."""
    queue: list[tuple[float, str, str]] = [(0.0, first, "")]
    came_from: dict[str, str] = {}
    while queue and last not in came_from:
        cost, name, previous = heapq.heappop(queue)
        if name in came_from or cost == math.inf:
            continue
        came_from[name] = previous
        for following, links in network.edges[name].outgoing.items():
            if not links[0].turns_around and is_connected(network, name, following, vehicle_class):
                heapq.heappush(queue, (cost + time(network.edges[following]), following, name))
    path = []
    name = last
    while name in came_from:
        path.append(name)
        name = came_from[name]
    return path[::-1]
