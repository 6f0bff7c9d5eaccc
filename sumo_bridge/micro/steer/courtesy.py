"""Lets in the drivers who have waited very long to give way, as real drivers would.

A lane choice model, a policy or a meter can fill the lane that a ramp or a connector must give way to. SUMO's drivers
never stop for such a ramp, so its first vehicle would stand until SUMO teleports it.
"""

from collections.abc import Iterator

from sumo_bridge.corridor.model import Layout
from sumo_bridge.live_sumo.connection import SumoConnection
from sumo_bridge.micro.link.speeds import SpeedCommands
from sumo_bridge.sumo_files.config import parse_time
from sumo_bridge.sumo_files.network import Network

GIVING_WAY = "ms"  # SUMO's states of a link without priority: a minor road, and a stop sign.
USUAL_TELEPORT_TIME = 300.0  # s
PATIENCE = 0.5  # The share of the time to a teleport after which a driver is let in.
PAUSE = 15.0  # s for which the other lane then waits.
BRAKING, CLEARANCE = 2.5, 15.0  # A driver stops for others at this rate (m/s²), and this far before the junction (m).
STOPPED = 1.0  # m/s


class Courtesy:
    def __init__(self, connection: SumoConnection, speeds: SpeedCommands, network: Network, layout: Layout) -> None:
        self._api = connection.api
        self._connection = connection
        self._speeds = speeds
        teleport_time = parse_time(self._api.simulation.getOption("time-to-teleport"))
        self._longest_wait = PATIENCE * (teleport_time if teleport_time > 0 else USUAL_TELEPORT_TIME)
        entering = sorted({edge for name in layout.edges for edge in network.edges[name].incoming})
        lanes = {edge: [lane.id for lane in network.edges[edge].lanes] for edge in entering}
        priority_lanes = {edge: sorted(set(self._with_priority_over(lanes[edge], layout))) for edge in entering}
        self._priority_lanes = {edge: names for edge, names in priority_lanes.items() if names}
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
            speed = self._api.vehicle.getSpeed(name)
            self._speeds.slow_down(name, 0.0, speed / BRAKING if speed > STOPPED else horizon)

    def _with_priority_over(self, lanes: list[str], layout: Layout) -> Iterator[str]:
        """The corridors' lanes that these lanes give way to."""
        for lane in lanes:
            for target, _, _, _, _, state, *_ in self._api.lane.getLinks(lane):
                foes = self._api.lane.getFoes(lane, target) if state in GIVING_WAY else ()
                yield from (foe for foe in foes if foe.rpartition("_")[0] in layout.edges)

    def _has_long_wait(self, edge: str) -> bool:
        if self._api.edge.getWaitingTime(edge) < self._longest_wait:  # That is the sum over its vehicles.
            return False
        waits = map(self._api.vehicle.getWaitingTime, self._api.edge.getLastStepVehicleIDs(edge))
        return max(waits) >= self._longest_wait

    def _first_that_can_stop(self, lane: str) -> str | None:
        vehicle = self._api.vehicle
        length = self._api.lane.getLength(lane)
        for name in reversed(self._api.lane.getLastStepVehicleIDs(lane)):
            needed = vehicle.getSpeed(name) ** 2 / (2 * BRAKING) + CLEARANCE
            can_stop = length - vehicle.getLanePosition(name) >= needed
            if name in self._pausing or (can_stop and not self._speeds.is_scripted(name)):
                return name
        return None
