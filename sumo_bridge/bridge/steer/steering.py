"""Makes one decision per eligible vehicle and interface, and enforces it until the vehicle has passed.

For sumo-gui, vehicles can be coloured by their decision.
"""

from collections import defaultdict
from collections.abc import Collection

import numpy as np

from sumo_bridge.bridge.link.speeds import SpeedCommands
from sumo_bridge.bridge.sense.fleet import Driver
from sumo_bridge.bridge.sense.passage_tracker import DecisionWindow, PassageEvents
from sumo_bridge.bridge.sense.passages import Passage
from sumo_bridge.bridge.sense.traffic_state import Sample, TrafficState
from sumo_bridge.bridge.steer import tuning
from sumo_bridge.bridge.steer.allocation import Allocator, Candidate, Decision, PeriodSplits, Readiness
from sumo_bridge.bridge.steer.commands import NO_GAP, WANTS_CHANGE
from sumo_bridge.bridge.steer.desired_speeds import DesiredSpeeds
from sumo_bridge.bridge.steer.lane_changes import Instruction, LaneChangeController, Manoeuvre
from sumo_bridge.bridge.steer.lane_end import make_room
from sumo_bridge.bridge.steer.rerouting import Rerouting
from sumo_bridge.common.settings import ControlSettings
from sumo_bridge.lane_choice.node import Array, Node
from sumo_bridge.results.columns import crossings, ratio
from sumo_bridge.road.corridor.model import BOUND_GP, CHOOSING, GP, INELIGIBLE, MANAGED, Access, Group, LanePlace, Role
from sumo_bridge.simulation.live_sumo.connection import SumoConnection

MANOEUVRES = {Decision.TAKE_GAP: Manoeuvre.TAKE_GAP, Decision.DRAW_NEAR: Manoeuvre.DRAW_NEAR}  # The others make a gap.
COLOUR_BY_MOVE: dict[tuple[int, int], tuple[int, int, int, int]] = {
    (GP, MANAGED): (0, 220, 0, 255),
    (MANAGED, GP): (255, 40, 40, 255),
    (MANAGED, MANAGED): (0, 200, 255, 255),
    (GP, GP): (200, 90, 255, 255),
}
LEGEND = "green enters the managed lane, red leaves it, blue stays in, violet stays out"
UNSET = (255, 255, 0, 255)  # What SUMO reports for a vehicle that shows its type's colour.


class Steering:
    def __init__(
        self,
        connection: SumoConnection,
        state: TrafficState,
        speeds: SpeedCommands,
        control: ControlSettings,
        seed: int,
        colour: bool,
        only_leavers: bool,
    ) -> None:
        """With `only_leavers`, only drivers whose right to the managed lane has ended are steered."""
        self._connection = connection
        self._state = state
        self._fleet = state.fleet
        self._control = control
        self._phases = np.random.default_rng(seed)
        self._allocators: list[Allocator] = []
        self._windows: dict[int, DecisionWindow] = {}
        self.lane_changer = LaneChangeController(connection, state, speeds)
        self.commands = self.lane_changer.commands
        self._rerouting = Rerouting(connection, state)
        self._colours = Colours(connection) if colour else None
        self._only_leavers = only_leavers
        self._desired_speeds = DesiredSpeeds(connection, speeds.top_speeds, state.road.first_layout.usual_limits[GP])

    def follow(self, nodes: Node, splits: Array, windows: dict[int, DecisionWindow]) -> None:
        """Start to use the splits of a new period."""
        control = self._control
        self._windows = windows
        for _, interface in self._state.road.layout.interfaces[len(self._allocators) : len(splits)]:
            continuous = interface.access is Access.CONTINUOUS
            self._allocators.append(Allocator(control.net, control.dead_band_veh, self._phases.random(), continuous))
        applied = crossings(nodes, splits, control.net).tolist()
        gross = crossings(nodes, splits, net=False).tolist()
        choosing = nodes.demand[:, :, CHOOSING].tolist()
        load = ratio(nodes.demand.sum(axis=2), nodes.priority).tolist()
        for n, allocator in enumerate(self._allocators):
            allocator.splits = PeriodSplits(applied[n], gross[n], choosing[n], load[n])

    def act(self, sample: Sample, events: PassageEvents, now: float, horizon: float) -> None:
        """Handle the events of one sample and send the commands. Requests last for `horizon` seconds."""
        if sample.road_changed:
            self._show_road()
        self.hand_back(sample.gone, now)
        for driver, passage in events.ended:
            self._end_passage(driver, passage)
        for driver in events.replanned:
            if driver in self.lane_changer.instructions:
                self._reconsider(driver)
        deciding = [driver for driver in events.begun if driver.leaving or not self._only_leavers]
        readiness = self._readiness(deciding)
        self._desired_speeds.read(readiness)
        for driver in deciding:
            self._decide(driver, readiness.get(driver))
        self.lane_changer.update(now, horizon)
        # Where a lane change takes time, a request to make room is not safe without closer control.
        if not self._only_leavers and not self.lane_changer.time_to_line:
            make_room(self._connection, self._state, sample.snapshot, self._windows.values())

    def _show_road(self) -> None:
        """Update the drivers' lane choices and routes after a change in the road.

        SUMO never tells a driver who stands at a lane's end that the road ahead has closed or opened. It also does not
        repair a route that steering has set.
        """
        for name in self._fleet.by_name:
            self._connection.vehicle.updateBestLanes(name)
            self._rerouting.repair(name)

    def hand_back(self, gone: Collection[Driver], now: float) -> None:
        """Undo the changes to the removed drivers that are still in the simulation."""
        commands = self.commands
        rerouting = self._rerouting

        def undo(name: str) -> None:
            commands.release(name, now)
            rerouting.release(name)
            rerouting.repair(name)

        names = [driver.name for driver in gone]
        self._connection.undo_for([name for name in names if name in commands or name in rerouting], undo)
        for name in names:
            commands.forget(name)
            rerouting.forget(name)
        for driver in gone:
            self.lane_changer.withdraw(driver)

    def take_mode(self, name: str, mode: int) -> int:
        """A script is setting a vehicle's lane change mode. Returns the mode to set instead."""
        driver = self._fleet.by_name.get(name)
        commands = self.commands
        mode = commands.as_meant(name, int(mode))
        if driver is None:
            return mode
        found_own_way = driver.finds_own_way
        self._fleet.take_mode(driver, mode)
        if found_own_way and not driver.finds_own_way:  # The active request could now strand the vehicle.
            commands.cancel(name, self._connection.time)
        return commands.take_mode(name, mode)

    def _end_passage(self, driver: Driver, passage: Passage) -> None:
        """The driver has passed the interface or left. If the outcome was not as planned, correct the split error."""
        self.lane_changer.withdraw(driver)
        if not driver.is_dismissed:
            self._rerouting.release(driver.name)
            if self._colours:
                self._colours.clear(driver.name)
        group = passage.group
        target = passage.target
        outcome = passage.outcome
        if passage.role is not CHOOSING or outcome is None:
            return
        allocator = self._allocators[passage.interface]
        has_crossed = outcome is not group
        if target is outcome.other:  # It did not do as it was told.
            allocator.missed(group, target)
        elif passage.is_replaced and has_crossed:  # It was released from crossing, but crossed anyway.
            allocator.missed(group, group)
        elif target is None and has_crossed != passage.volunteers:
            allocator.chose_otherwise(outcome)

    def _decide(self, driver: Driver, readiness: Readiness | None) -> None:
        """`readiness` is None for a driver who has no choice."""
        passage = driver.passage
        assert passage is not None
        if readiness is None:
            self._instruct(driver, passage, _bound_for(passage.role), Manoeuvre.BOUND)
            return
        candidate = Candidate(driver.place.across, readiness, self._desired_speeds.pace(driver))
        decision = self._allocators[passage.interface].decide(passage.group, candidate)
        passage.volunteers = decision is Decision.VOLUNTEER
        passage.is_replaced = decision is Decision.RELEASE
        if decision not in (Decision.LET_GO, Decision.RELEASE, Decision.VOLUNTEER):
            target = passage.group.other if decision.crosses else passage.group
            driver.was_sent_in |= decision.crosses and target is MANAGED
            self._instruct(driver, passage, target, MANOEUVRES.get(decision, Manoeuvre.MAKE_GAP))

    def _readiness(self, drivers: list[Driver]) -> dict[Driver, Readiness]:
        """The readiness of the choosing drivers. SUMO is asked about gaps in one batch per side of the line."""
        readiness: dict[Driver, Readiness] = {}
        by_side: dict[int, list[Driver]] = defaultdict(list)
        for driver in drivers:
            passage = driver.passage
            if not passage or passage.role is not CHOOSING:
                continue
            place = driver.place
            if not self._can_cross(driver, passage, place):
                readiness[driver] = Readiness.UNABLE
            elif self._allocators[passage.interface].waits_for_gaps and place.is_at_line:
                by_side[place.across].append(driver)
            else:  # SUMO is not asked for a gap, so none is counted on.
                readiness[driver] = Readiness.BLOCKED
        for side, beside in by_side.items():
            states = self._connection.lane_change_states([driver.name for driver in beside], side)
            readiness.update(zip(beside, map(_readiness_in, states), strict=True))
        return readiness

    def _can_cross(self, driver: Driver, passage: Passage, place: LanePlace) -> bool:
        """Whether the driver has room for every lane change before the interface ends, and still reaches its exit."""
        window = self._windows[passage.interface]
        allocator = self._allocators[passage.interface]
        room = window.end - driver.on_axis
        if allocator.splits.is_busy(passage.group):
            per_change = tuning.BUSY_ROOM_PER_CHANGE
        else:
            per_change = tuning.ROOM_PER_CHANGE
        if room < per_change * (abs(place.across) or 1):
            return False
        if window.by_route:
            return True
        reach = self._state.plans.crossing(driver.plan, passage.interface, passage.group.other)
        return reach.allows(driver.lane, driver.position)

    def _instruct(self, driver: Driver, passage: Passage, target: Group, manoeuvre: Manoeuvre) -> None:
        passage.target = target
        window = self._windows[passage.interface]
        is_bound = manoeuvre is Manoeuvre.BOUND
        if is_bound and target is GP and window.dead_end and driver.finds_own_way:
            # SUMO's drivers merge by themselves. A request would stop them early, and a hold would keep them from
            # making room.
            self.lane_changer.withdraw(driver)
            return
        plan = driver.plan
        leaves_later = target is MANAGED and not is_bound and self._state.plans.must_leave(plan)
        self.lane_changer.instructions[driver] = Instruction(window, target, manoeuvre, leaves_later)
        group = driver.place.input_group
        if window.by_route:
            self._rerouting.send(driver.name, plan, group, target)
        if self._colours:
            self._colours.show(driver.name, group, target)

    def _reconsider(self, driver: Driver) -> None:
        """Override the current instruction if a new route, or a change in the road, has removed the driver's choice."""
        passage = driver.passage
        assert passage is not None
        self.lane_changer.instructions[driver].settled_in = None
        role = self._state.plans.role(driver.plan, passage.interface)
        if role is INELIGIBLE:
            self.lane_changer.withdraw(driver)
        elif role not in (CHOOSING, passage.role):
            passage.role = role
            self._instruct(driver, passage, _bound_for(role), Manoeuvre.BOUND)


def _readiness_in(state: int) -> Readiness:
    if state & WANTS_CHANGE:
        return Readiness.WAITING if state & NO_GAP else Readiness.WILLING
    return Readiness.BLOCKED if state & NO_GAP else Readiness.HAS_GAP


def _bound_for(role: Role) -> Group:
    return GP if role is BOUND_GP else MANAGED


class Colours:
    def __init__(self, connection: SumoConnection) -> None:
        self._vehicle = connection.vehicle
        self._types = connection.api.vehicletype
        self._own_colours: dict[str, tuple[int, ...]] = {}

    def show(self, name: str, group: int, target: int) -> None:
        if name not in self._own_colours:
            colour = self._vehicle.getColor(name)
            if colour == UNSET:
                colour = self._types.getColor(self._vehicle.getTypeID(name))
            self._own_colours[name] = colour
        self._vehicle.setColor(name, COLOUR_BY_MOVE[group, target])

    def clear(self, name: str) -> None:
        if name in self._own_colours:
            self._vehicle.setColor(name, self._own_colours.pop(name))
