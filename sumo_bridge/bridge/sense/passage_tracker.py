"""Tracks eligible vehicles through the interfaces, and detects when each passage begins and ends."""

from bisect import bisect
from collections import Counter
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from sumo_bridge.bridge.sense.fleet import Driver, Unsteered
from sumo_bridge.bridge.sense.passages import Passage, PassageLog
from sumo_bridge.bridge.sense.positions import CorridorAxis, Snapshot, grown
from sumo_bridge.bridge.sense.traffic_state import RemovedDrivers, Sample, TrafficState
from sumo_bridge.road.corridor.model import BOUND_GP, CHOOSING, INELIGIBLE, MANAGED, Group, Layout

LEAD = 250.0  # m before an access point at which drivers are instructed: two lane changes at freeway speed.
LEAD_PER_LANE = 150.0  # m more for each further lane that a driver has to cross.
LANES_IN_LEAD = 2
ROUTE_LEAD = 600.0  # m before a connector. SUMO's drivers need this distance to change lanes for a new route.
TOO_LATE = 200.0  # m before a connector. Any closer, a driver cannot take another route.
MAX_LEAD = 1000.0  # m
# Special values for the position at which a vehicle is next checked.
AT_ONCE = -np.inf
NEVER = np.inf


class DecisionWindow(NamedTuple):
    """An interface on the common axis."""

    interface: int
    corridor: int
    earliest: float  # No driver is instructed before this position. It is never before the previous interface's end.
    start: float
    end: float
    by_route: bool
    merges: bool  # The managed lane becomes a GP lane at the end. This does not count as a crossing.
    dead_end: bool  # The managed lane ends with the interface, and has no successor.
    midstream: bool  # Vehicles that join the corridor here choose at the next interface.

    def tells_at(self, lane_changes: int) -> float:
        """Where a driver is instructed: early enough to make the lane changes, or to take the connector."""
        if self.by_route:
            lead = ROUTE_LEAD
        else:
            lead = LEAD + LEAD_PER_LANE * max(0, lane_changes - LANES_IN_LEAD)
        return max(self.earliest, self.start - lead)


def windows_of(layout: Layout, axis: CorridorAxis) -> list[DecisionWindow]:
    """The decision windows of all interfaces, in driving order."""
    windows: list[DecisionWindow] = []
    starts = [(k, interface.start, n) for n, (k, interface) in enumerate(layout.interfaces)]
    for k, _, n in sorted(starts):
        _, interface = layout.interfaces[n]
        corridor = layout.corridors[k]
        offset = axis.offsets[k]
        start = offset + interface.start
        end = offset + interface.end
        previous_end = windows[-1].end if windows else AT_ONCE
        earliest = max(start - MAX_LEAD, previous_end)
        by_route = interface.by_route
        merges = corridor.cells[interface.last_cell].merges and not (by_route and interface.leave)
        dead_end = corridor.is_at_lane_drop(interface)
        windows.append(DecisionWindow(n, k, earliest, start, end, by_route, merges, dead_end, interface.is_midstream))
    return windows


class PassageEvents(NamedTuple):
    """What has happened to eligible vehicles since the last sample. The fields are in the order of processing."""

    ended: list[tuple[Driver, Passage]]
    replanned: list[Driver]
    begun: list[Driver]  # Leaders first.


class PassageTracker:
    def __init__(self, state: TrafficState, passages: PassageLog) -> None:
        self._state = state
        self._passages = passages
        self._check_at = np.zeros(0)  # By slot: the position at which the vehicle is next checked.
        self.windows: dict[int, DecisionWindow] = {}  # By interface.
        self.eligible_seen = 0
        self.unsteered: Counter[Unsteered] = Counter()
        self.stayed_in: set[str] = set()  # Vehicles without a right to the managed lane that missed an egress.
        self._parked: set[str] = set()  # Vehicles that left the lanes for a stop, and are already counted.
        self._in_order: list[DecisionWindow] = []

    def take_up(self, layout: Layout) -> None:
        """Start to track the layout's interfaces. Some of them may be new."""
        if len(layout.interfaces) != len(self.windows):
            self._in_order = windows_of(layout, self._state.axis)
            self.windows = {window.interface: window for window in self._in_order}
            self._check_at = grown(self._check_at, len(self._state.tracker.names), NEVER)
            between_passages = [slot for slot, driver in self._state.fleet.drivers.items() if not driver.passage]
            self._check_at[between_passages] = AT_ONCE

    def update(self, sample: Sample, now: float, watched: list[Driver]) -> PassageEvents:
        """Begin and end passages. Routes are checked for the `watched` drivers, and for those who are due."""
        snapshot = sample.snapshot
        fleet = self._state.fleet
        self._check_at = grown(self._check_at, len(self._state.tracker.names), NEVER)
        ended = self.remove_vehicles(sample.gone, now)
        for driver in sample.joined:
            self._check_at[driver.slot] = AT_ONCE
            if driver.name not in self._parked:
                self.eligible_seen += 1
        self._skip_near_connectors([fleet.drivers[slot] for slot in sample.retyped if slot in fleet.drivers])

        due = self._due(snapshot)
        still_here = [driver for driver in watched if not driver.is_dismissed]
        replanned = fleet.replan(dict.fromkeys([*due, *still_here]))
        begun = []
        for driver, k in due.items():
            if passage := driver.passage:
                if self.windows[passage.interface].merges:
                    groups = snapshot.previous_groups
                else:
                    groups = snapshot.groups
                ended.append(self._end(driver, passage, now, Group(groups.item(k))))
            if self._begin(driver, now):
                begun.append(driver)
        return PassageEvents(ended, replanned, begun)

    def remove_vehicles(self, gone: RemovedDrivers, now: float) -> list[tuple[Driver, Passage]]:
        ended = []
        for driver, outcome in gone.items():
            self._check_at[driver.slot] = NEVER
            if driver.passage:
                ended.append(self._end(driver, driver.passage, now, outcome))
            name = driver.name
            reason = _why_unsteered(driver)
            if reason and name not in self._parked:
                self.unsteered[reason] += 1
            if driver.has_stop:
                self._parked.add(name)
            else:
                self._parked.discard(name)
        return ended

    def _due(self, snapshot: Snapshot) -> dict[Driver, int]:
        """The drivers who are due for a check, leaders first, each with its index in the snapshot."""
        entries = (snapshot.positions >= self._check_at[snapshot.slots]).nonzero()[0].tolist()
        entries.sort(key=snapshot.positions.item, reverse=True)
        return {self._state.fleet.drivers[snapshot.slots.item(k)]: k for k in entries}

    def _skip_near_connectors(self, drivers: list[Driver]) -> None:
        """Skip the next connector for a driver whose right has just changed, if it is too near to change route."""
        for driver in drivers:
            position = driver.on_axis
            window = self._window_after(position)
            if window and window.by_route and window.start - TOO_LATE < position:
                driver.through_until = window.end

    def _window_after(self, position: float) -> DecisionWindow | None:
        """The first window that ends after the position."""
        number = bisect(self._in_order, position, key=attrgetter("end"))
        return self._in_order[number] if number < len(self._in_order) else None

    def _end(self, driver: Driver, passage: Passage, now: float, outcome: Group | None) -> tuple[Driver, Passage]:
        driver.passage = None
        if driver.leaving and passage.role is BOUND_GP and outcome is MANAGED:
            self.stayed_in.add(driver.name)
        self._passages.end(passage, driver.name, now, outcome)
        return driver, passage

    def _begin(self, driver: Driver, now: float) -> bool:
        """Begin a passage if the driver has come near enough to the next interface, and has a role there."""
        state = self._state
        check_at = self._check_at
        slot = driver.slot
        due_at = check_at.item(slot)
        is_new = due_at == AT_ONCE
        plan = driver.plan
        place = driver.place
        position = driver.on_axis
        window = self._window_after(max(position, driver.through_until))
        if not is_new and window is not self._window_after(due_at):  # It has passed the one that it was due for.
            driver.passed_by = Unsteered.UNSEEN
        if window is None or window.corridor != plan.corridor:
            check_at[slot] = NEVER
            return False
        if position < window.tells_at(abs(place.across)):
            check_at[slot] = window.earliest
            return False
        check_at[slot] = window.end
        driver.through_until = window.end
        if is_new and window.midstream and position >= window.start:
            return False
        role = state.plans.role(plan, window.interface, driver.lane)
        if role is INELIGIBLE:
            exits_later = plan.exit_point.position > window.end - state.axis.offsets[plan.corridor]
            if exits_later:
                driver.passed_by = Unsteered.STOP if driver.has_stop else Unsteered.BARRED
            return False
        driver.decided = True
        driver.chose |= role is CHOOSING
        driver.passage = self._passages.begin(now, window.interface, role, place.input_group)
        return True


def _why_unsteered(driver: Driver) -> Unsteered | None:
    if not driver.decided:
        return driver.passed_by
    return None if driver.chose or driver.finds_own_way else Unsteered.NO_ROUTE_CHANGES
