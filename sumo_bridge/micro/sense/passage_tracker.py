"""Following eligible vehicles through the interfaces: when each one's passage begins and ends."""

from bisect import bisect
from collections import Counter
from typing import NamedTuple

import numpy as np

from sumo_bridge.corridor.model import BOUND_GP, CHOOSING, INELIGIBLE, MANAGED, Group, Layout
from sumo_bridge.micro.sense.fleet import Driver, Unsteered
from sumo_bridge.micro.sense.passages import Passage, PassageLog
from sumo_bridge.micro.sense.positions import CorridorAxis, Snapshot, grown
from sumo_bridge.micro.sense.traffic_state import RemovedDriver, Sample, TrafficState

LEAD = 250.0  # m before a gate at which its vehicles are told: time for two lane changes at freeway speed.
LEAD_PER_LANE = 150.0  # m more for each further lane that a driver has to cross.
LANES_IN_LEAD = 2
ROUTE_LEAD = 600.0  # m before a connector. SUMO's drivers need that much to get over for a new route.
TOO_LATE = 200.0  # m before a connector.
MAX_LEAD = 1000.0  # m
AT_ONCE, NEVER = -np.inf, np.inf  # As positions at which to look at a vehicle again.


class DecisionWindow(NamedTuple):
    """An interface on the common axis."""

    interface: int
    corridor: int
    earliest: float  # Nobody is told before it: the end of the interface before, at the most.
    start: float
    end: float
    by_route: bool
    merges: bool  # The managed lane becomes a GP lane at its end, which is no crossing.
    dead_end: bool  # The managed lane ends with it, and leads nowhere.
    midstream: bool  # Those who join here choose at the next one.

    def tells_at(self, lane_changes: int) -> float:
        lead = ROUTE_LEAD if self.by_route else LEAD + LEAD_PER_LANE * max(0, lane_changes - LANES_IN_LEAD)
        return max(self.earliest, self.start - lead)


def windows_of(layout: Layout, axis: CorridorAxis) -> list[DecisionWindow]:
    """In driving order."""
    windows: list[DecisionWindow] = []
    for n, (k, interface) in sorted(enumerate(layout.interfaces), key=lambda entry: (entry[1][0], entry[1][1].start)):
        start, end = axis.offsets[k] + interface.start, axis.offsets[k] + interface.end
        earliest = max(start - MAX_LEAD, windows[-1].end if windows else AT_ONCE)
        cells, by_route = layout.corridors[k].cells, interface.by_route
        last = cells[interface.last_cell]
        merges = last.merges and not (by_route and interface.leave)
        dead_end = not (last.joined or last.merges or by_route or last is cells[-1])
        windows.append(DecisionWindow(n, k, earliest, start, end, by_route, merges, dead_end, interface.is_midstream))
    return windows


class PassageEvents(NamedTuple):
    """What has happened to eligible vehicles since the last look, in the order in which to deal with it."""

    gone: list[RemovedDriver]
    ended: list[tuple[Driver, Passage]]
    replanned: list[Driver]
    begun: list[Driver]  # Leaders first.


class PassageTracker:
    def __init__(self, state: TrafficState, passages: PassageLog) -> None:
        self._state, self._passages = state, passages
        self._wake = np.zeros(0)  # By slot: the position at which to look at a vehicle again.
        self.windows: dict[int, DecisionWindow] = {}  # By interface.
        self.eligible_seen = 0
        self.unsteered: Counter[Unsteered] = Counter()
        self.stayed_in: set[str] = set()  # Without a right to the lane, they passed a way out of it.
        self._parked: set[str] = set()  # They have left the lanes for a stop, and are counted already.
        self._in_order: list[DecisionWindow] = []
        self._ends: list[float] = []

    def take_up(self, layout: Layout) -> None:
        """Watch the layout's interfaces, of which some may be new."""
        if len(layout.interfaces) != len(self.windows):
            self._in_order = windows_of(layout, self._state.axis)
            self.windows = {window.interface: window for window in self._in_order}
            self._ends = [window.end for window in self._in_order]
            self._wake = grown(self._wake, len(self._state.tracker.names), NEVER)
            self._wake[[slot for slot, driver in self._state.fleet.drivers.items() if not driver.passage]] = AT_ONCE

    def update(self, sample: Sample, now: float, watched: list[Driver]) -> PassageEvents:
        """The routes of the `watched` drivers are checked, besides those of drivers who are due."""
        snapshot, fleet = sample.snapshot, self._state.fleet
        self._wake = grown(self._wake, len(self._state.tracker.names), NEVER)
        ended = self.remove_vehicles(sample.gone, now)
        for driver in sample.joined:
            self._wake[driver.slot] = AT_ONCE
            self.eligible_seen += driver.name not in self._parked
        self._pass_over_near_connectors([fleet.drivers[slot] for slot in sample.retyped if slot in fleet.drivers])

        due = self._due(snapshot)
        still_here = [driver for driver in watched if fleet.drivers.get(driver.slot) is driver]
        replanned = fleet.replan(list(dict.fromkeys([*due, *still_here])), self._state.attached)
        begun = []
        for driver, k in due.items():
            lane, position = snapshot.lanes.item(k), snapshot.positions.item(k)
            if passage := driver.passage:
                last_lane = snapshot.previous_lanes.item(k) if self.windows[passage.interface].merges else lane
                ended.append(self._end(driver, passage, now, self._state.axis.places[last_lane].group))
            if self._begin(driver, lane, position, now):
                begun.append(driver)
        return PassageEvents(sample.gone, ended, replanned, begun)

    def remove_vehicles(self, gone: list[RemovedDriver], now: float) -> list[tuple[Driver, Passage]]:
        ended = []
        for leaver in gone:
            driver = leaver.driver
            self._wake[driver.slot] = NEVER
            if driver.passage:
                ended.append(self._end(driver, driver.passage, now, self._last_group(leaver)))
            if driver.name not in self._parked and (reason := _why_unsteered(driver)):
                self.unsteered[reason] += 1
            (self._parked.add if driver.has_stop else self._parked.discard)(driver.name)
        return ended

    def _due(self, snapshot: Snapshot) -> dict[Driver, int]:
        """Those to look at again, leaders first, with their entries in the snapshot."""
        entries = (snapshot.positions >= self._wake[snapshot.slots]).nonzero()[0].tolist()
        entries.sort(key=snapshot.positions.item, reverse=True)
        return {self._state.fleet.drivers[snapshot.slots.item(k)]: k for k in entries}

    def _pass_over_near_connectors(self, drivers: list[Driver]) -> None:
        """One whose right has just changed may be too near the junction to take another route."""
        for driver in drivers:
            position = self._state.on_axis(driver)
            for window in self._in_order[bisect(self._ends, position) :][:1]:
                if window.by_route and window.start - TOO_LATE < position:
                    driver.through_until = window.end

    def _last_group(self, leaver: RemovedDriver) -> Group | None:
        if leaver.lane is None:
            return leaver.outcome
        plans = self._state.plans
        plan = plans.by_number[leaver.plan_number]
        if plan.vehicle_class is not None and len(groups := plans.route_options(plan).exit_groups) == 1:
            return next(iter(groups))  # It has left by them, whatever it was last seen in.
        return self._state.axis.places[leaver.lane].group

    def _end(self, driver: Driver, passage: Passage, now: float, outcome: Group | None) -> tuple[Driver, Passage]:
        driver.passage = None
        if driver.leaving and passage.role is BOUND_GP and outcome is MANAGED:
            self.stayed_in.add(driver.name)
        self._passages.end(passage, driver.name, now, outcome)
        return driver, passage

    def _begin(self, driver: Driver, lane: int, position: float, now: float) -> bool:
        """Begin a passage if the driver has come near enough to the next interface, and has a role there."""
        state, woken_at = self._state, self._wake.item(driver.slot)
        is_new = woken_at == AT_ONCE
        plan, place = state.fleet.plan_of(driver), state.axis.places[lane]
        upcoming = bisect(self._ends, max(position, driver.through_until))
        if not is_new and upcoming > bisect(self._ends, woken_at):
            driver.passed_by = Unsteered.UNSEEN
        if upcoming == len(self._ends) or self._in_order[upcoming].corridor != plan.corridor:
            self._wake[driver.slot] = NEVER
            return False
        window = self._in_order[upcoming]
        if position < window.tells_at(abs(place.across)):
            self._wake[driver.slot] = window.earliest
            return False
        self._wake[driver.slot] = driver.through_until = window.end
        if is_new and window.midstream and position >= window.start:
            return False
        role = state.plans.role(plan, window.interface, state.axis.names[lane])
        if role is INELIGIBLE:
            if plan.exit_point.position > window.end - state.axis.offsets[plan.corridor]:
                driver.passed_by = Unsteered.STOP if driver.has_stop else Unsteered.BARRED
            return False
        driver.decided, driver.chose = True, driver.chose or role is CHOOSING
        driver.passage = self._passages.begin(now, window.interface, role, place.group)
        return True


def _why_unsteered(driver: Driver) -> Unsteered | None:
    if not driver.decided:
        return driver.passed_by
    return None if driver.chose or driver.finds_own_way else Unsteered.NO_ROUTE_CHANGES
