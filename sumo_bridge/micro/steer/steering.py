"""One decision per eligible vehicle and interface, held until the vehicle is through."""

from bisect import bisect
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from sumo_bridge.corridor.model import BOUND_GP, CHOOSING, GP, INELIGIBLE, MANAGED, Access, Layout
from sumo_bridge.micro.connection import Connection
from sumo_bridge.micro.sense.fleet import Driver, Fleet
from sumo_bridge.micro.sense.passages import NO_TARGET, Passages
from sumo_bridge.micro.sense.tracker import Axis, Snapshot, Tracker, grown
from sumo_bridge.micro.steer.allocation import (
    BLOCKED,
    HAS_GAP,
    LET_GO,
    MAKE_GAP,
    STAY,
    TAKE_GAP,
    UNABLE,
    WAITING,
    WILLING,
    Allocator,
)
from sumo_bridge.micro.steer.colours import Colours
from sumo_bridge.micro.steer.detours import Detours
from sumo_bridge.micro.steer.grip import AS_BEFORE, CROSS, FREE, MANAGED_FOR_NOW, PIN, Grips, grip_table

LEAD, ROUTE_LEAD = 250.0, 600.0  # m before an interface at which its vehicles are told.
NEAR = 50.0  # m before an interface.
ROOM_PER_CHANGE = 75.0  # m. A vehicle with less left is not picked to cross.
# Bits of SUMO's lane change state: left or right; then blocked in any way, or not looked at.
WANTS_CHANGE, NO_GAP = 0x6, 0x50007E00


class Window(NamedTuple):
    """An interface on the common axis."""

    corridor: int
    decide: float
    start: float
    end: float
    by_route: bool
    merges: bool  # The managed lane becomes a GP lane at its end, which is no crossing.
    midstream: bool  # Continuous access with a cell upstream. Those who join here were not in its demand.


def windows_of(layout: Layout, axis: Axis) -> list[Window]:
    windows: list[Window] = []
    for k, interface in layout.interfaces:
        start, end = axis.offsets[k] + interface.start, axis.offsets[k] + interface.end
        decide = start - (ROUTE_LEAD if interface.by_route else LEAD)
        decide = max(decide, windows[-1].end) if windows else decide
        midstream = interface.access is Access.CONTINUOUS and interface.first_cell > 0
        merges = layout.corridors[k].cells[interface.last_cell].merges and not (interface.by_route and interface.leave)
        windows.append(Window(k, decide, start, end, interface.by_route, merges, midstream))
    return windows


class Steering:
    """Without allocators it only records what the drivers do."""

    def __init__(
        self,
        connection: Connection,
        windows: list[Window],
        axis: Axis,
        tracker: Tracker,
        fleet: Fleet,
        passages: Passages,
        allocators: list[Allocator],
        grips: Grips,
        detours: Detours,
        colours: Colours | None,
    ) -> None:
        self._connection, self._windows, self._places, self._tracker = connection, windows, axis.places, tracker
        self._fleet, self._passages, self._allocators = fleet, passages, allocators
        self._grips, self._detours, self._colours = grips, detours, colours
        self._ends = [window.end for window in windows]
        self._grip_table = grip_table(axis.places)
        # By slot: the position at which to look at it again, its target group, and the grip on it.
        self._wake, self._target, self._grip = np.zeros(0), np.zeros(0, np.int64), np.zeros(0, np.int64)

    def update(self, snapshot: Snapshot, now: float, horizon: float, review: bool) -> None:
        """Requests last for `horizon`. With `review`, every route is checked, not only those that matter now."""
        slots, drivers = snapshot.slots, self._fleet.drivers
        size = len(self._tracker.names)
        self._wake = grown(self._wake, size, np.inf)
        self._target, self._grip = grown(self._target, size, NO_TARGET), grown(self._grip, size, FREE)
        self._see_off(snapshot, now)
        self._enrol(slots[np.isnan(snapshot.previous)].tolist())

        due = snapshot.positions >= self._wake[slots]
        watched = drivers if review else slots[due | (self._grip[slots] >= PIN)].tolist()
        for driver in self._fleet.replan([drivers[slot] for slot in watched]):
            self._reconsider(driver)
        order = np.flatnonzero(due)
        order = order[np.argsort(-snapshot.positions[order], kind="stable")]  # Leaders first.
        for slot, lane, position, before in zip(*(values[order].tolist() for values in snapshot[:4]), strict=True):
            self._advance(drivers[slot], lane, before, position, now)

        wanted = self._grip_table[self._target[slots], snapshot.lanes]
        acting = np.flatnonzero((wanted >= PIN) | ((wanted != self._grip[slots]) & (wanted != AS_BEFORE)))
        for slot, lane, position, grip in zip(*(v[acting].tolist() for v in (*snapshot[:3], wanted)), strict=True):
            self._apply(drivers[slot], lane, position, grip, now, horizon)

    def review_classes(self, snapshot: Snapshot, now: float) -> None:
        """Follow a host script that makes vehicles eligible or ineligible on the way."""
        slots, drivers = snapshot.slots.tolist(), self._fleet.drivers
        classes = zip(slots, self._fleet.classes_of(slots), strict=True)
        changed = [slot for slot, name in classes if name != (drivers[slot].vehicle_class if slot in drivers else None)]
        for slot in changed:
            if slot in drivers:
                self._dismiss(drivers[slot], now, None, True)
        self._enrol(changed)

    def finish(self, now: float, restore: bool) -> None:
        for driver in list(self._fleet.drivers.values()):
            self._dismiss(driver, now, None, restore)

    def _enrol(self, slots: list[int]) -> None:
        for driver in self._fleet.enrol(slots):
            self._wake[driver.slot] = -np.inf

    def _see_off(self, snapshot: Snapshot, now: float) -> None:
        drivers, lanes = self._fleet.drivers, snapshot.gone_lanes.tolist()
        gone = [(drivers[slot], lane) for slot, lane in zip(snapshot.gone, lanes, strict=True) if slot in drivers]
        held = [driver for driver, _ in gone if driver.name in self._grips or driver.name in self._detours]
        existing = self._fleet.still_exist(held) if held else set()
        for driver, lane in gone:
            outcome = self._places[lane].group
            if driver.plan is not None and len(driver.plan.way_out.groups) == 1:
                (outcome,) = driver.plan.way_out.groups  # It has left by them, whatever it was last seen in.
            self._dismiss(driver, now, outcome, driver.name in existing or driver.slot in snapshot.slots)

    def _dismiss(self, driver: Driver, now: float, outcome: int | None, restore: bool) -> None:
        if restore:
            with suppress(*self._connection.errors):  # The host may have removed it.
                self._grips.release(driver.name, now)
                self._detours.release(driver.name)
        self._grips.forget(driver.name)
        self._detours.forget(driver.name)
        self._close(driver, now, outcome)
        self._wake[driver.slot], self._grip[driver.slot] = np.inf, FREE
        del self._fleet.drivers[driver.slot]

    def _advance(self, driver: Driver, lane: int, lane_before: int, position: float, now: float) -> None:
        """The driver is new, has reached an interface, or is through one."""
        place = self._places[lane]
        if driver.passage is not None:
            passed = self._windows[driver.passage.interface]
            if passed.by_route:
                self._detours.release(driver.name)
            if self._colours:
                self._colours.clear(driver.name)
            self._close(driver, now, self._places[lane_before if passed.merges else lane].group)
        n = max(driver.next_interface, bisect(self._ends, position))
        if n == len(self._windows) or self._windows[n].corridor != driver.corridor:
            self._wake[driver.slot] = np.inf
            return
        window = self._windows[n]
        joins = self._wake[driver.slot] < 0 and window.midstream and position >= window.start
        if position < window.decide:
            self._wake[driver.slot] = window.decide
            return
        self._wake[driver.slot], driver.next_interface = window.end, n + 1
        role = driver.plan.roles[n] if driver.plan else INELIGIBLE
        if role == INELIGIBLE or joins:
            return
        target, decision = NO_TARGET, MAKE_GAP
        if self._allocators and role == CHOOSING:
            allocator, changes = self._allocators[n], abs(place.across) or 1
            readiness = BLOCKED if window.end - position >= ROOM_PER_CHANGE * changes else UNABLE
            if readiness == BLOCKED and allocator.choosy and abs(place.across) == 1:
                readiness = self._readiness(driver.name, place.across)
            decision = allocator.decide(place.group, changes, readiness)
            if decision != LET_GO:
                target = place.group if decision == STAY else 1 - place.group
        elif self._allocators:
            target = GP if role == BOUND_GP else MANAGED
        driver.passage = self._passages.begin(now, n, role, place.group, target, decision != TAKE_GAP)
        if target != NO_TARGET:
            self._aim(driver, place.group, target)

    def _readiness(self, name: str, direction: int) -> int:
        """From what SUMO's own lane change model found in the last step."""
        state = self._connection.api.vehicle.getLaneChangeState(name, direction)[0]
        if state & WANTS_CHANGE:
            return WAITING if state & NO_GAP else WILLING
        return BLOCKED if state & NO_GAP else HAS_GAP

    def _aim(self, driver: Driver, group: int, target: int) -> None:
        assert driver.passage is not None and driver.plan is not None
        for_now = target == MANAGED and driver.passage.role == CHOOSING and BOUND_GP in driver.plan.roles
        self._target[driver.slot] = MANAGED_FOR_NOW if for_now else target
        if self._windows[driver.passage.interface].by_route:
            self._detours.send(driver.name, driver.corridor, group, target, driver.plan)
        if self._colours:
            self._colours.show(driver.name, group, target)

    def _reconsider(self, driver: Driver) -> None:
        """A new route overrides the decision under way if it takes the choice away."""
        passage = driver.passage
        if passage is None or passage.target == NO_TARGET:
            return
        role = driver.plan.roles[passage.interface] if driver.plan else INELIGIBLE
        if role == INELIGIBLE:
            self._target[driver.slot] = NO_TARGET
        elif role not in (CHOOSING, passage.role):
            passage.role, passage.target = role, GP if role == BOUND_GP else MANAGED
            self._aim(driver, self._places[self._tracker.lane[driver.slot]].group, passage.target)

    def _close(self, driver: Driver, now: float, outcome: int | None) -> None:
        passage, driver.passage = driver.passage, None
        self._target[driver.slot] = NO_TARGET
        if passage is not None:
            self._passages.end(passage, driver.name, now, outcome)
            expected = passage.group if passage.target == NO_TARGET else passage.target
            if outcome == 1 - expected and passage.role == CHOOSING and self._allocators:
                self._allocators[passage.interface].missed(passage.group, expected)

    def _apply(self, driver: Driver, lane: int, position: float, grip: int, now: float, horizon: float) -> None:
        passage = driver.passage
        if grip == CROSS and passage is not None:
            bound = passage.role != CHOOSING
            if not bound and passage.time < now and self._grip[driver.slot] not in (FREE, PIN, CROSS):
                # Only its route can take a held vehicle across, and the route comes first.
                self._target[driver.slot], grip = NO_TARGET, FREE
            else:
                # Forcing gaps on the approach would crowd the lane beside the line before it has an outlet.
                urgent = bound or (passage.urgent and position >= self._windows[passage.interface].start - NEAR)
                self._grips.request(driver.name, self._places[lane].request, now, horizon, urgent, bound)
        if grip == FREE:
            self._grips.release(driver.name, now)
        elif grip == PIN:
            self._grips.request(driver.name, self._places[lane].index, now, horizon, False, False)
        elif grip != CROSS:
            self._grips.hold(driver.name, grip, now)
        self._grip[driver.slot] = grip
