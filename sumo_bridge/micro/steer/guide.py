"""Bringing each vehicle to where it was told to go: at every look, the hold or request that its lane calls for."""

from dataclasses import dataclass
from enum import Enum, auto

from sumo_bridge.corridor.model import NO_REQUEST, Group, LanePlace
from sumo_bridge.corridor.reach import Way
from sumo_bridge.corridor.roles import HAIR, Freedom
from sumo_bridge.micro.connection import Connection
from sumo_bridge.micro.sense.fleet import Driver
from sumo_bridge.micro.sense.scene import Scene
from sumo_bridge.micro.sense.watch import Window
from sumo_bridge.micro.steer import tuning
from sumo_bridge.micro.steer.commands import Commands, Hold, Request
from sumo_bridge.micro.steer.driving import driving_in
from sumo_bridge.micro.steer.gaps import Gaps

ONE_STEP = 0.0  # As a duration.
SHORT_OF = 1.0  # m. A position this far before the end of something is still on it.


class Manner(Enum):
    BOUND = auto()  # The route needs the target, and comes first on the way there.
    MAKE_GAP = auto()
    TAKE_GAP = auto()
    DRAW_NEAR = auto()  # Keep to the target group, in the lane beside the line.


@dataclass(slots=True)
class Order:
    """What a driver was told for one interface."""

    window: Window
    target: Group
    manner: Manner
    leaves_later: bool = False  # It must leave the managed lane further on. SUMO would start to leave too early.
    was_held: bool = False
    settled_in: int | None = None  # The lane in which it needs nothing more.
    last_moved: tuple[float, float] = (-float("inf"), 0.0)  # The position, and the time at which it got there.
    seeks_gap: tuple[int, float] | None = None  # The lane index from which, and the time since when.


class Guide:
    def __init__(self, connection: Connection, scene: Scene) -> None:
        self._scene, self.commands, self.gaps = scene, Commands(connection), Gaps(connection, scene.hosted)
        self.orders: dict[Driver, Order] = {}
        self._to_release: list[Driver] = []
        self.longest_tick = float("inf")  # Shorter once a driver has needed looking after.
        self._vehicle, self._driving = connection.api.vehicle, driving_in(connection, scene.following_models)
        self._steps_were_skipped = False
        self._now = self._horizon = 0.0

    def give(self, driver: Driver, order: Order) -> None:
        self.orders[driver] = order

    def withdraw(self, driver: Driver) -> None:
        """It is handed back at the next update, unless it has another order by then."""
        if self.orders.pop(driver, None):
            self._to_release.append(driver)

    def under_way(self) -> list[Driver]:
        """The drivers with a request. A new route must reach them at once."""
        return [driver for driver, order in self.orders.items() if order.settled_in is None]

    def update(self, now: float, horizon: float) -> None:
        """Requests last for `horizon`."""
        self._steps_were_skipped = round((now - self._now) / self._driving.step) > 1  # As a script may do again.
        self._now, self._horizon = now, horizon
        lanes = self._scene.tracker.lane.tolist()
        for driver, order in list(self.orders.items()):
            if order.settled_in != lanes[driver.slot]:
                self._carry_out(driver, order, lanes[driver.slot])
        for driver in self._to_release:
            if driver not in self.orders and self._scene.fleet.by_name.get(driver.name) is driver:
                self.commands.release(driver.name, now)
        self._to_release.clear()

    def _carry_out(self, driver: Driver, order: Order, lane: int) -> None:
        place, order.settled_in = self._scene.axis.places[lane], None
        if driver.type.slow_to_act and self._driving.time_to_line:
            self.commands.act_now(driver.name)  # Also in junctions, and for a request to stay.
        if self._is_stuck(driver, order):
            self.withdraw(driver)
        elif place.group is not order.target:
            if order.was_held and order.manner is not Manner.BOUND:
                self.withdraw(driver)  # Only its route can take a held vehicle across, and the route comes first.
            else:
                self._move(driver, order, place)
        elif abs(place.across) == 1:
            self._keep_beside_line(driver, order, lane)
        elif order.manner is Manner.DRAW_NEAR and place.across:
            self._move(driver, order, place)
        else:
            self.commands.release(driver.name, self._now)
            order.settled_in = lane

    def _is_stuck(self, driver: Driver, order: Order) -> bool:
        """A request overrides the route. Whatever keeps the driver standing, it must not be that."""
        position = self._scene.on_axis(driver)
        if position > order.last_moved[0] + HAIR:
            order.last_moved = position, self._now
        return order.manner is not Manner.BOUND and self._now - order.last_moved[1] > tuning.STANDSTILL

    def _keep_beside_line(self, driver: Driver, order: Order, lane: int) -> None:
        place, name = self._scene.axis.places[lane], self._scene.axis.names[lane]
        if order.leaves_later and self._freedom(driver).with_ease.allows(name, self._ahead(driver, order)):
            if not place.internal:
                stay = Request(place.index, self._horizon, makes_gap=False, route_first=False)
                self.commands.request(driver.name, stay, self._now)
            return
        hold = Hold.NEITHER if place.alone else Hold.NOT_UP if place.across > 0 else Hold.NOT_DOWN
        self.commands.hold(driver.name, hold, self._now)
        order.was_held, order.settled_in = True, lane

    def _move(self, driver: Driver, order: Order, place: LanePlace) -> None:
        """Ask for the furthest lane towards the line, or across it, that it is safe to ask for."""
        if place.internal:
            return  # A request that it has goes on.
        is_bound = order.manner is Manner.BOUND
        is_near = self._scene.on_axis(driver) >= order.window.start - tuning.NEAR
        makes_gap = is_bound or (order.manner is Manner.MAKE_GAP and is_near)
        urgent = makes_gap or self._driving.has_sublanes  # The sublane model seldom completes a change that is not.
        request = Request(self._furthest_lane(driver, order, place), self._horizon, urgent, route_first=is_bound)
        if request.lane != place.index and (driver.type.slow_to_act or self._driving.time_to_line):
            request = self._with_care(driver, place, request)
        if request.lane == place.index:
            self.commands.release(driver.name, self._now)
            return
        self.commands.request(driver.name, request, self._now)
        if makes_gap:
            self._seek_gap(driver, order, place, _side(place, request.lane))

    def _with_care(self, driver: Driver, place: LanePlace, request: Request) -> Request:
        """One lane at a time, and for no longer than a change can be made before the line closes.

        Between action steps SUMO obeys a request on what the driver saw at the last one, so the driver looks now. A
        change that takes time goes on from that look, so then the driver looks at every step.
        """
        self.longest_tick, side = min(self.longest_tick, tuning.CAREFUL_TICK), _side(place, request.lane)
        lane, position = self._scene.position_of(driver)
        open_line = self._freedom(driver).ways.open_until(lane, side) - position
        if self._driving.time_to_line:
            open_line -= self._driving.time_to_line * (self._vehicle.getSpeed(driver.name) + tuning.SPEEDING_UP)
        if open_line < 0 or (
            self._driving.has_sublanes and self._vehicle.getDistance(driver.name) < tuning.CLEAR_OF_START
        ):
            return request._replace(lane=place.index)
        duration = min(request.duration, open_line / self._scene.axis.fastest)
        request = request._replace(lane=place.index + side, duration=duration)
        if driver.type.slow_to_act:
            self.commands.act_now(driver.name)
            if self._driving.time_to_line or self._scene.road.may_change:
                self.longest_tick = ONE_STEP
            if self._driving.time_to_line and self._steps_were_skipped:
                return request._replace(duration=ONE_STEP)
        return request

    def _seek_gap(self, driver: Driver, order: Order, place: LanePlace, side: int) -> None:
        if order.seeks_gap is None or order.seeks_gap[0] != place.index:
            order.seeks_gap = place.index, self._now
        if self._now - order.seeks_gap[1] >= self._driving.gap_patience:
            self.gaps.widen(driver.name, side)

    def _furthest_lane(self, driver: Driver, order: Order, place: LanePlace) -> int:
        if place.request == NO_REQUEST:
            return place.index
        lanes, side = self._freedom(driver).ways.by_edge[place.edge], _side(place, place.request)
        for index in range(place.index, place.request, side):
            if not self._may_ask_for(driver, order, lanes[index + side], is_open=side in lanes[index].beside):
                return index
        return place.request

    def _may_ask_for(self, driver: Driver, order: Order, way: Way, is_open: bool) -> bool:
        """The lane must still lead to the exit when the request lapses. A gate's line may be closed so far."""
        free = self._freedom(driver)
        beside = free.corridor.lanes.get(way.lane)
        crosses = beside is not None and beside.group is not self._scene.place_of(driver).group
        if crosses and order.manner is Manner.DRAW_NEAR:
            return False
        if not is_open:
            return crosses
        before_exit = max(way.start, free.way_out.position - SHORT_OF)
        if order.manner is Manner.BOUND:
            here = min(self._scene.position_of(driver)[1], self._end(order))
            return free.at_all.allows(way.lane, min(here, before_exit))
        return free.with_ease.allows(way.lane, min(self._ahead(driver, order), before_exit))

    def _freedom(self, driver: Driver) -> Freedom:
        return self._scene.plans.freedom(self._scene.fleet.plan_of(driver))

    def _ahead(self, driver: Driver, order: Order) -> float:
        """The furthest that it can be when a request lapses, or its order ends."""
        return min(self._scene.position_of(driver)[1] + self._scene.axis.fastest * self._horizon, self._end(order))

    def _end(self, order: Order) -> float:
        return order.window.end - self._scene.axis.offsets[order.window.corridor] - SHORT_OF


def _side(place: LanePlace, lane: int) -> int:
    return 1 if lane > place.index else -1
