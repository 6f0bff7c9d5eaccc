"""The lane-change controller, which moves each vehicle to its target lane group.

At every sample, it sends the hold or request that fits the vehicle's current lane.
"""

import math
from dataclasses import dataclass
from enum import Enum, auto

from sumo_bridge.bridge.link.speeds import SpeedCommands
from sumo_bridge.bridge.sense.fleet import Driver
from sumo_bridge.bridge.sense.passage_tracker import DecisionWindow
from sumo_bridge.bridge.sense.traffic_state import TrafficState
from sumo_bridge.bridge.steer import tuning
from sumo_bridge.bridge.steer.commands import GapOpening, Hold, LaneChangeCommands, LaneRequest
from sumo_bridge.road.corridor.model import NO_REQUEST, Group, LanePlace
from sumo_bridge.road.corridor.reach import GraphLane
from sumo_bridge.road.corridor.roles import SAME_PLACE, RouteOptions
from sumo_bridge.simulation.live_sumo.connection import SumoConnection

ONE_STEP = 0.0  # A duration that stands for one simulation step.
SHORT_OF = 1.0  # m. A position this far before the end of something is still on it.


class Manoeuvre(Enum):
    BOUND = auto()  # The route needs the target group. On the way there, changes for the route have priority.
    MAKE_GAP = auto()
    TAKE_GAP = auto()
    DRAW_NEAR = auto()  # Keep to the target group, in the lane beside the line.


@dataclass(slots=True)
class Instruction:
    """A driver's instruction for one interface."""

    window: DecisionWindow
    target: Group
    manoeuvre: Manoeuvre
    leaves_later: bool = False  # It must leave the managed lane further on. SUMO would start to leave too early.
    was_held: bool = False
    settled_in: int | None = None  # The lane in which the driver needs no further command.
    last_position: float = -math.inf
    last_moved_at: float = 0.0  # The time at which it got to that position.
    seeks_gap_from: int | None = None  # The index of the lane from which the driver seeks a gap, ...
    seeks_gap_since: float = 0.0  # ... and the time at which the search began.

    @property
    def is_bound(self) -> bool:
        return self.manoeuvre is Manoeuvre.BOUND


class LaneChangeController:
    def __init__(self, connection: SumoConnection, state: TrafficState, speeds: SpeedCommands) -> None:
        self._state = state
        self.commands = LaneChangeCommands(connection)
        self._gaps = GapOpening(connection, speeds)
        self.instructions: dict[Driver, Instruction] = {}
        self._to_release: list[Driver] = []
        # The limit on the time between samples. It falls once a driver has needed closer control.
        self.longest_tick = math.inf
        self._vehicle = connection.vehicle
        self._step = connection.step_length
        self._has_sublanes = connection.number_option("lateral-resolution") > 0
        half_a_change = connection.number_option("lanechange.duration") / 2
        # From the start of a lane change until the vehicle is across. It is 0 if changes take no time.
        self.time_to_line = tuning.SUBLANE_CHANGE if self._has_sublanes else half_a_change
        has_cacc = "CACC" in (*state.following_models, connection.option("carfollow.model"))
        self._gap_patience = 0.0 if has_cacc else tuning.GAP_PATIENCE
        self._steps_were_skipped = False
        self._now = 0.0
        self._horizon = 0.0

    def withdraw(self, driver: Driver) -> None:
        """End the instruction. The driver is released at the next update, unless it has a new instruction by then."""
        if self.instructions.pop(driver, None):
            self._to_release.append(driver)

    def under_way(self) -> list[Driver]:
        """The drivers with an active request. A change of their route must be noticed at once."""
        return [driver for driver, instruction in self.instructions.items() if instruction.settled_in is None]

    def update(self, now: float, horizon: float) -> None:
        """Send the commands that the instructions need. Requests last for `horizon` seconds."""
        # A script that advanced several steps at once may do so again.
        self._steps_were_skipped = round((now - self._now) / self._step) > 1
        self._now = now
        self._horizon = horizon
        lanes = self._state.tracker.lane.tolist()
        for driver, instruction in list(self.instructions.items()):
            if instruction.settled_in != lanes[driver.slot]:
                self._carry_out(driver, instruction, lanes[driver.slot])
        for driver in self._to_release:
            if driver not in self.instructions and not driver.is_dismissed:
                self.commands.release(driver.name, now)
        self._to_release.clear()

    def _carry_out(self, driver: Driver, instruction: Instruction, lane: int) -> None:
        """Move a driver who is not yet in the target group, hold one beside the line, and leave the others alone."""
        place = driver.place
        instruction.settled_in = None
        if driver.type.slow_to_act and self.time_to_line:
            self.commands.act_now(driver.name)  # Also in junctions, and for a request to stay.
        if self._is_stuck(driver, instruction):
            self.withdraw(driver)
        elif place.input_group is not instruction.target:
            if instruction.was_held and not instruction.is_bound:
                self.withdraw(driver)  # A held vehicle crosses only for its route, which has priority.
            else:
                self._move(driver, instruction, place)
        elif place.is_at_line:
            self._keep_beside_line(driver, instruction, lane)
        elif instruction.manoeuvre is Manoeuvre.DRAW_NEAR and place.across:
            self._move(driver, instruction, place)
        else:
            self.commands.release(driver.name, self._now)
            instruction.settled_in = lane

    def _is_stuck(self, driver: Driver, instruction: Instruction) -> bool:
        """Whether the driver has stood still too long. A request overrides the route, so it could be the cause."""
        position = driver.on_axis
        if position > instruction.last_position + SAME_PLACE:
            instruction.last_position = position
            instruction.last_moved_at = self._now
        return not instruction.is_bound and self._now - instruction.last_moved_at > tuning.STANDSTILL

    def _keep_beside_line(self, driver: Driver, instruction: Instruction, lane: int) -> None:
        """Keep the driver from crossing the line.

        A hold leaves the route's changes on. So a driver whom SUMO would take out too early for the exit gets a request
        to stay instead, for as long as the exit remains comfortably within reach.
        """
        place = driver.place
        if instruction.leaves_later and self._route_options(driver).comfortably.allows(
            driver.lane, self._ahead(driver, instruction)
        ):
            if not place.internal:
                stay = LaneRequest(place.index, self._horizon, makes_gap=False, route_first=False)
                self.commands.request(driver.name, stay, self._now)
            return
        if place.alone:
            hold = Hold.NEITHER
        elif place.across > 0:
            hold = Hold.NOT_UP
        else:
            hold = Hold.NOT_DOWN
        self.commands.hold(driver.name, hold, self._now)
        instruction.was_held = True
        instruction.settled_in = lane

    def _move(self, driver: Driver, instruction: Instruction, place: LanePlace) -> None:
        """Request the furthest lane that is safe, towards the line or across it."""
        if place.internal:
            return  # Inside a junction, any earlier request stays active.
        is_bound = instruction.is_bound
        is_near = driver.on_axis >= instruction.window.start - tuning.NEAR
        makes_gap = is_bound or (instruction.manoeuvre is Manoeuvre.MAKE_GAP and is_near)
        # The sublane model seldom completes a lane change that is not urgent.
        urgent = makes_gap or self._has_sublanes
        lane = self._furthest_lane(driver, instruction, place)
        request = LaneRequest(lane, self._horizon, urgent, route_first=is_bound)
        if request.lane != place.index and (driver.type.slow_to_act or self.time_to_line):
            request = self._limit_request(driver, place, request)
        if request.lane == place.index:
            self.commands.release(driver.name, self._now)
            return
        self.commands.request(driver.name, request, self._now)
        if makes_gap:
            side = _side(place, request.lane)
            self._seek_gap(driver, instruction, place, side)
            if driver.leaving and is_near:
                self._gaps.let_into_queue(driver.name, side, self._horizon)

    def _limit_request(self, driver: Driver, place: LanePlace, request: LaneRequest) -> LaneRequest:
        """Limit the request to one lane, and to the time in which a change can be made before the line closes.

        Between action steps, SUMO obeys a request with the gaps that the driver saw at the last action step, so an
        action step is forced now. A lane change that takes time also continues on that old information, so in that case
        every step is made an action step.
        """
        self.longest_tick = min(self.longest_tick, tuning.CAREFUL_TICK)
        state = self._state
        name = driver.name
        time_to_line = self.time_to_line
        side = _side(place, request.lane)
        open_line = self._route_options(driver).ways.open_until(driver.lane, side) - driver.position
        if time_to_line:
            open_line -= time_to_line * (self._vehicle.getSpeed(name) + tuning.SPEEDING_UP)
        if open_line < 0 or (self._has_sublanes and self._vehicle.getDistance(name) < tuning.CLEAR_OF_START):
            return request._replace(lane=place.index)
        duration = min(request.duration, open_line / state.axis.fastest)
        if driver.type.slow_to_act:
            self.commands.act_now(name)
            if time_to_line or state.road.changeable:
                self.longest_tick = ONE_STEP
            if time_to_line and self._steps_were_skipped:
                duration = ONE_STEP
        return request._replace(lane=place.index + side, duration=duration)

    def _seek_gap(self, driver: Driver, instruction: Instruction, place: LanePlace, side: int) -> None:
        """Help to open a gap, once SUMO has had its time to do so from this lane."""
        if instruction.seeks_gap_from != place.index:
            instruction.seeks_gap_from = place.index
            instruction.seeks_gap_since = self._now
        if self._now - instruction.seeks_gap_since >= self._gap_patience:
            self._gaps.widen(driver.name, side)

    def _furthest_lane(self, driver: Driver, instruction: Instruction, place: LanePlace) -> int:
        """The index of the last lane, on the way to the other lane group, that may be requested now."""
        if place.request == NO_REQUEST:
            return place.index
        lanes = self._route_options(driver).ways.by_edge[place.edge]
        side = _side(place, place.request)
        for index in range(place.index, place.request, side):
            if not self._may_request(driver, instruction, lanes[index + side], is_open=side in lanes[index].beside):
                return index
        return place.request

    def _may_request(self, driver: Driver, instruction: Instruction, graph_lane: GraphLane, is_open: bool) -> bool:
        """The lane must still lead to the exit when the request expires. An access point's line may still be closed."""
        options = self._route_options(driver)
        beside = options.corridor.lanes.get(graph_lane.lane)
        crosses = beside is not None and beside.input_group is not driver.place.input_group
        if crosses and instruction.manoeuvre is Manoeuvre.DRAW_NEAR:
            return False
        if not is_open:
            return crosses
        before_exit = max(graph_lane.start, options.exit_point.position - SHORT_OF)
        if instruction.is_bound:
            return options.at_any_cost.allows(
                graph_lane.lane, min(driver.position, self._end(instruction), before_exit)
            )
        return options.comfortably.allows(graph_lane.lane, min(self._ahead(driver, instruction), before_exit))

    def _route_options(self, driver: Driver) -> RouteOptions:
        return self._state.plans.route_options(driver.plan)

    def _ahead(self, driver: Driver, instruction: Instruction) -> float:
        """The furthest position that the driver can reach before a request expires or the instruction ends."""
        return min(driver.position + self._state.axis.fastest * self._horizon, self._end(instruction))

    def _end(self, instruction: Instruction) -> float:
        return instruction.window.end - self._state.axis.offsets[instruction.window.corridor] - SHORT_OF


def _side(place: LanePlace, lane: int) -> int:
    return 1 if lane > place.index else -1
