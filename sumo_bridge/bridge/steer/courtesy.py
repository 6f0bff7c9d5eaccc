"""Lets in the drivers who have waited very long to give way, as real drivers would.

A lane choice model, a policy or a meter can fill the lane that a ramp or a connector must give way to. SUMO's drivers
never stop for such a ramp, so its first vehicle would stand until SUMO teleports it.
"""

from collections.abc import Iterator

from sumo_bridge.bridge.link.speeds import SpeedCommands
from sumo_bridge.readers.sumo_files.network import Edge, Network, edge_of
from sumo_bridge.road.corridor.model import Layout
from sumo_bridge.simulation.live_sumo.connection import SumoConnection

GIVING_WAY = "ms"  # SUMO's states of a link without priority: a minor road, and a stop sign.
USUAL_TELEPORT_TIME = 300.0  # s
PATIENCE = 0.5  # The share of the time to a teleport after which a driver is let in.
PAUSE = 15.0  # s for which the other lane then waits.
BRAKING = 2.5  # m/s². A driver stops for others at this rate, ...
CLEARANCE = 15.0  # m. ... and this far before the junction.
STOPPED = 1.0  # m/s


class Courtesy:
    def __init__(self, connection: SumoConnection, speeds: SpeedCommands, network: Network, layout: Layout) -> None:
        self._connection = connection
        self._vehicle = connection.vehicle
        self._lane = connection.lane
        self._edge = connection.api.edge
        self._speeds = speeds
        given = connection.number_option("time-to-teleport")
        teleport_time = given if given > 0 else USUAL_TELEPORT_TIME
        self._longest_wait = PATIENCE * teleport_time
        entering = {edge for name in layout.edges for edge in network.edges[name].incoming}
        self._priority_lanes: dict[str, list[str]] = {}  # By the edge that gives way to them.
        for edge in sorted(entering):
            if lanes := set(self._with_priority_over(network.edges[edge], layout)):
                self._priority_lanes[edge] = sorted(lanes)
        self._pausing: dict[str, float] = {}  # By vehicle, until when.

    def act(self, now: float, horizon: float) -> None:
        """Call it at every sample. The next one comes within `horizon` seconds."""
        for edge, lanes in self._priority_lanes.items():
            if self._has_long_wait(edge):
                for name in filter(None, map(self._first_that_can_stop, lanes)):
                    self._pausing.setdefault(name, now + PAUSE)
        on_road = self._connection.existing(self._pausing)
        self._pausing = {name: until for name, until in self._pausing.items() if until > now and name in on_road}
        for name in self._pausing:
            speed = self._vehicle.getSpeed(name)
            braking_time = speed / BRAKING if speed > STOPPED else horizon
            self._speeds.slow_down(name, 0.0, braking_time)

    def _with_priority_over(self, edge: Edge, layout: Layout) -> Iterator[str]:
        """The corridors' lanes that this edge gives way to."""
        for lane in edge.lanes:
            for target, _, _, _, _, state, *_ in self._lane.getLinks(lane.id):
                if state in GIVING_WAY:
                    yield from (foe for foe in self._lane.getFoes(lane.id, target) if edge_of(foe) in layout.edges)

    def _has_long_wait(self, edge: str) -> bool:
        if self._edge.getWaitingTime(edge) < self._longest_wait:  # That is the sum over its vehicles.
            return False
        waits = map(self._vehicle.getWaitingTime, self._edge.getLastStepVehicleIDs(edge))
        return max(waits) >= self._longest_wait

    def _first_that_can_stop(self, lane: str) -> str | None:
        vehicle = self._vehicle
        length = self._lane.getLength(lane)
        for name in reversed(self._lane.getLastStepVehicleIDs(lane)):
            needed = vehicle.getSpeed(name) ** 2 / (2 * BRAKING) + CLEARANCE
            can_stop = length - vehicle.getLanePosition(name) >= needed
            if name in self._pausing or (can_stop and not self._speeds.is_scripted(name)):
                return name
        return None
