"""One decision per eligible vehicle and interface, held until the vehicle is through."""

from collections import defaultdict
from contextlib import suppress

import numpy as np

from sumo_bridge.choice.node import Array, Node
from sumo_bridge.corridor.model import BOUND_GP, CHOOSING, GP, INELIGIBLE, MANAGED, Access, Group, LanePlace, Role
from sumo_bridge.micro.connection import Connection
from sumo_bridge.micro.sense.fleet import Driver
from sumo_bridge.micro.sense.passages import Passage
from sumo_bridge.micro.sense.scene import Gone, Scene
from sumo_bridge.micro.sense.watch import Events, Window
from sumo_bridge.micro.steer import tuning
from sumo_bridge.micro.steer.allocation import Allocator, Decision, Readiness, Splits
from sumo_bridge.micro.steer.colours import Colours
from sumo_bridge.micro.steer.detours import Detours
from sumo_bridge.micro.steer.guide import Guide, Manner, Order
from sumo_bridge.results.columns import crossings, ratio
from sumo_bridge.settings import ControlSettings

# Bits of SUMO's lane change state: left or right; then blocked in any way, or not looked at.
WANTS_CHANGE, NO_GAP = 0x6, 0x50007E00
MANNERS = {Decision.TAKE_GAP: Manner.TAKE_GAP, Decision.DRAW_NEAR: Manner.DRAW_NEAR}  # The others make a gap.


class Steering:
    def __init__(
        self,
        connection: Connection,
        scene: Scene,
        control: ControlSettings,
        seed: int,
        colour: bool,
        only_leavers: bool,
    ) -> None:
        """With `only_leavers`, SUMO's drivers choose, but for those whose right has ended."""
        self._connection, self._scene, self._control = connection, scene, control
        self._phases = np.random.default_rng(seed)
        self._allocators: list[Allocator] = []
        self._windows: dict[int, Window] = {}
        self.guide, self._detours = Guide(connection, scene), Detours(connection, scene)
        self._colours = Colours(connection) if colour else None
        self._only_leavers = only_leavers

    def follow(self, nodes: Node, splits: Array, windows: dict[int, Window]) -> None:
        """Take up a new period's splits."""
        control, self._windows = self._control, windows
        for _, interface in self._scene.road.layout.interfaces[len(self._allocators) : len(splits)]:
            continuous = interface.access is Access.CONTINUOUS
            self._allocators.append(Allocator(control.net, control.dead_band_veh, self._phases.random(), continuous))
        applied, literal = crossings(nodes, splits, control.net), crossings(nodes, splits, False)
        figures = applied, literal, nodes.demand[:, :, CHOOSING], ratio(nodes.demand.sum(axis=2), nodes.priority)
        for allocator, *own in zip(self._allocators, *(values.tolist() for values in figures), strict=True):
            allocator.splits = Splits(*own)

    def act(self, events: Events, now: float, horizon: float) -> None:
        """Requests last for `horizon`."""
        self.hand_back(events.gone, now)
        for driver, passage in events.ended:
            self._settle(driver, passage)
        for driver in events.replanned:
            if driver in self.guide.orders:
                self._reconsider(driver)
        deciding = [driver for driver in events.begun if driver.leaving or not self._only_leavers]
        readiness = self._readiness(deciding)
        for driver in deciding:
            self._decide(driver, readiness.get(driver))
        self.guide.update(now, horizon)

    def show_road(self) -> None:
        """A driver who stands at a lane's end never learns from SUMO that the way on has closed or opened.

        Nor does SUMO mend a route of ours.
        """
        for name in self._scene.fleet.by_name:
            self._connection.api.vehicle.updateBestLanes(name)
            self._detours.repair(name)

    def hand_back(self, gone: list[Gone], now: float) -> None:
        """Undo what was changed on those that are still in the simulation."""
        commands = self.guide.commands
        names = (leaver.driver.name for leaver in gone)
        existing = self._connection.existing(name for name in names if name in commands or name in self._detours)
        for driver, *_ in gone:
            self.guide.withdraw(driver)
            if driver.name in existing:
                with suppress(*self._connection.errors):  # A script may have removed it.
                    commands.release(driver.name, now)
                    self._detours.release(driver.name)
                    self._detours.repair(driver.name)
            commands.forget(driver.name)
            self._detours.forget(driver.name)

    def mode_is_read(self, name: str) -> None:
        self.guide.commands.mode_is_read(name)

    def speed_is_set(self, name: str, speed: float) -> None:
        self.guide.gaps.speed_is_set(name, speed)

    def take_mode(self, name: str, mode: int) -> int:
        """A script is setting a vehicle's lane change mode. Returns the mode to set instead."""
        driver, commands = self._scene.fleet.by_name.get(name), self.guide.commands
        if commands.is_sending:
            return mode
        mode = commands.as_meant(name, mode)
        if driver is None:
            return mode
        found_own_way = driver.finds_own_way
        self._scene.fleet.take_mode(driver, mode)
        if found_own_way and not driver.finds_own_way:  # What it was asked may now strand it.
            commands.cancel(name, self._connection.api.simulation.getTime())
        return commands.take_mode(name, mode)

    def _settle(self, driver: Driver, passage: Passage) -> None:
        """The driver is through, or gone. A crossing that went otherwise than counted is owed again."""
        self.guide.withdraw(driver)
        if self._scene.fleet.by_name.get(driver.name) is driver:
            self._detours.release(driver.name)
            if self._colours:
                self._colours.clear(driver.name)
        expected = passage.group if passage.target is None else passage.target
        if passage.outcome is expected.other and passage.role is CHOOSING:
            self._allocators[passage.interface].missed(passage.group, expected)

    def _decide(self, driver: Driver, readiness: Readiness | None) -> None:
        """`readiness` is None for a driver who has no choice."""
        passage = driver.passage
        assert passage is not None
        if readiness is None:
            self._tell(driver, passage, _bound_for(passage.role), Manner.BOUND)
            return
        place, allocator = self._scene.place_of(driver), self._allocators[passage.interface]
        decision = allocator.decide(passage.group, abs(place.across) or 1, readiness)
        if decision is not Decision.LET_GO:
            target = passage.group.other if decision.crosses else passage.group
            self._tell(driver, passage, target, MANNERS.get(decision, Manner.MAKE_GAP))

    def _readiness(self, drivers: list[Driver]) -> dict[Driver, Readiness]:
        """Of those who choose. SUMO is asked about the gaps of all on one side of the line at once."""
        found: dict[Driver, Readiness] = {}
        by_side: dict[int, list[Driver]] = defaultdict(list)
        for driver in drivers:
            if (passage := driver.passage) and passage.role is CHOOSING:
                place = self._scene.place_of(driver)
                if not self._can_cross(driver, passage, place):
                    found[driver] = Readiness.UNABLE
                elif self._allocators[passage.interface].waits_for_gaps and abs(place.across) == 1:
                    by_side[place.across].append(driver)
                else:
                    found[driver] = Readiness.BLOCKED
        for side, beside in by_side.items():
            states = self._connection.lane_change_states([driver.name for driver in beside], side)
            found.update(zip(beside, map(_readiness_in, states), strict=True))
        return found

    def _can_cross(self, driver: Driver, passage: Passage, place: LanePlace) -> bool:
        scene, window, allocator = self._scene, self._windows[passage.interface], self._allocators[passage.interface]
        room = window.end - scene.on_axis(driver)
        per_change = tuning.BUSY_ROOM_PER_CHANGE if allocator.splits.is_busy(passage.group) else tuning.ROOM_PER_CHANGE
        if room < per_change * (abs(place.across) or 1):
            return False
        if window.by_route:
            return True
        way_across = scene.plans.crossing(scene.fleet.plan_of(driver), passage.interface, passage.group.other)
        return way_across.allows(*scene.position_of(driver))

    def _tell(self, driver: Driver, passage: Passage, target: Group, manner: Manner) -> None:
        passage.target, window = target, self._windows[passage.interface]
        if manner is Manner.BOUND and target is GP and window.dead_end and driver.finds_own_way:
            # SUMO's drivers merge unasked. A request would stop one early, and a hold keeps one from making room.
            self.guide.withdraw(driver)
            return
        plans, plan = self._scene.plans, self._scene.fleet.plan_of(driver)
        leaves_later = target is MANAGED and manner is not Manner.BOUND and plans.must_leave(plan)
        self.guide.give(driver, Order(window, target, manner, leaves_later))
        group = self._scene.place_of(driver).group
        if window.by_route:
            self._detours.send(driver.name, plan, group, target)
        if self._colours:
            self._colours.show(driver.name, group, target)

    def _reconsider(self, driver: Driver) -> None:
        """A new route, or a change in the road, overrides the order under way if it takes the choice away."""
        passage = driver.passage
        assert passage is not None
        self.guide.orders[driver].settled_in = None
        role = self._scene.plans.role(self._scene.fleet.plan_of(driver), passage.interface)
        if role is INELIGIBLE:
            self.guide.withdraw(driver)
        elif role not in (CHOOSING, passage.role):
            passage.role = role
            self._tell(driver, passage, _bound_for(role), Manner.BOUND)


def _readiness_in(state: int) -> Readiness:
    if state & WANTS_CHANGE:
        return Readiness.WAITING if state & NO_GAP else Readiness.WILLING
    return Readiness.BLOCKED if state & NO_GAP else Readiness.HAS_GAP


def _bound_for(role: Role) -> Group:
    return GP if role is BOUND_GP else MANAGED
