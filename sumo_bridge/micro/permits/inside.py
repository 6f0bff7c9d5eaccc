"""Whether a vehicle is so far into the managed lane that taking away its right would strand it."""

from collections.abc import Iterator

from sumo_bridge.corridor.model import GP, Corridor, Layout
from sumo_bridge.micro.connection import SumoConnection
from sumo_bridge.micro.sense.positions import PositionTracker
from sumo_bridge.sumo_files.config import parse_time
from sumo_bridge.sumo_files.network import Network

STOPPING = 150.0  # m. Nearer than this to a lane that leads into the managed one, a driver goes on into it.
SLIVER = 0.01  # m


class LaneCommitment:
    def __init__(self, connection: SumoConnection, network: Network, layout: Layout, way: set[str]) -> None:
        """`way` is the managed lanes, and those across junctions that lead into or out of them."""
        self._connection, self._network, self._way = connection, network, way
        self._feeding = {name for corridor in layout.corridors for name in _feeding_lanes(network, corridor)}
        sideways = (connection.api.simulation.getOption(name) for name in ("lateral-resolution", "lanechange.duration"))
        self._moves_sideways = any(parse_time(value) > 0 for value in sideways)

    def is_committed(self, tracker: PositionTracker, slot: int) -> bool:
        """In the managed lane, partly so, or about to be led into it."""
        lane = tracker.lane[slot]
        place, name = tracker.axis.places[lane], tracker.axis.names[lane]
        if self._moves_sideways and abs(place.across) == 1 and self._straddles(tracker.names[slot], name):
            return True
        if name not in self._feeding:
            return name in self._way
        along = (tracker.position[slot] - tracker.axis.start[lane]) / (place.scale or 1.0)
        return self._network.lane(name).length - along < STOPPING

    def _straddles(self, name: str, lane: str) -> bool:
        """Whether the vehicle reaches over the edge of its lane, or is on its way there."""
        api = self._connection.api
        reach = abs(api.vehicle.getLateralLanePosition(name)) + api.vehicle.getWidth(name) / 2
        return api.vehicle.getLateralSpeed(name) != 0 or reach > api.lane.getWidth(lane) / 2 + SLIVER


def _feeding_lanes(network: Network, corridor: Corridor) -> Iterator[str]:
    """The GP lanes that lead straight into a managed one."""
    managed = set(corridor.managed_lanes)
    for name, place in corridor.lanes.items():
        if place.group is GP and not place.internal:
            onward = network.edges[place.edge].outgoing.items()
            ahead = (
                f"{edge}_{link.to_lane}" for edge, links in onward for link in links if link.from_lane == place.index
            )
            if not managed.isdisjoint(ahead):
                yield name
