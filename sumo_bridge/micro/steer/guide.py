"""Bringing each vehicle to where it was told to go: at every look, the hold or request that its lane calls for."""

from dataclasses import dataclass
from enum import Enum, auto

from sumo_bridge.corridor.model import NO_REQUEST, Group, LanePlace
from sumo_bridge.corridor.reach import Reach, Way
from sumo_bridge.micro.connection import Connection
from sumo_bridge.micro.sense.fleet import Driver
from sumo_bridge.micro.sense.scene import Scene
from sumo_bridge.micro.sense.watch import Window
from sumo_bridge.micro.steer import tuning
from sumo_bridge.micro.steer.commands import Commands, Hold, Request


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


class Guide:
    def __init__(self, connection: Connection, scene: Scene) -> None:
        self._scene, self.commands = scene, Commands(connection)
        self.orders: dict[Driver, Order] = {}
        self._to_release: list[Driver] = []
        self.is_careful = False  # Some driver has needed looking after at short intervals.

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
        lanes = self._scene.tracker.lane.tolist()
        for driver, order in list(self.orders.items()):
            if order.settled_in != lanes[driver.slot]:
                self._carry_out(driver, order, lanes[driver.slot], now, horizon)
        for driver in self._to_release:
            if driver not in self.orders and self._scene.fleet.by_name.get(driver.name) is driver:
                self.commands.release(driver.name, now)
        self._to_release.clear()

    def _carry_out(self, driver: Driver, order: Order, lane: int, now: float, horizon: float) -> None:
        place, order.settled_in = self._scene.axis.places[lane], None
        if place.group is not order.target:
            if order.was_held and order.manner is not Manner.BOUND:
                self.withdraw(driver)  # Only its route can take a held vehicle across, and the route comes first.
            else:
                self._move(driver, order, place, now, horizon)
        elif abs(place.across) == 1:
            self._keep_beside_line(driver, order, lane, now, horizon)
        elif order.manner is Manner.DRAW_NEAR and place.across:
            self._move(driver, order, place, now, horizon)
        else:
            self.commands.release(driver.name, now)
            order.settled_in = lane

    def _keep_beside_line(self, driver: Driver, order: Order, lane: int, now: float, horizon: float) -> None:
        place, (name, position) = self._scene.axis.places[lane], self._scene.position_of(driver)
        if order.leaves_later and self._safe(driver).allows(
            name, min(position + self._way_in(horizon), self._end(order))
        ):
            if not place.internal:
                self.commands.request(driver.name, Request(place.index, horizon, False, False), now)
            return
        hold = Hold.NEITHER if place.alone else Hold.NOT_UP if place.across > 0 else Hold.NOT_DOWN
        self.commands.hold(driver.name, hold, now)
        order.was_held, order.settled_in = True, lane

    def _move(self, driver: Driver, order: Order, place: LanePlace, now: float, horizon: float) -> None:
        """Ask for the furthest lane towards the line, or across it, that it is safe to ask for."""
        if place.internal:
            return  # A request that it has goes on.
        name, position = self._scene.position_of(driver)
        lane = self._furthest_lane(driver, order, place, position + self._way_in(horizon))
        if lane == place.index:
            self.commands.release(driver.name, now)
            return
        duration = horizon
        if driver.type.slow_to_act:
            self.is_careful, side = True, 1 if lane > place.index else -1
            open_line = (
                self._scene.plans.freedom(self._scene.fleet.plan_of(driver)).ways.open_until(name, side) - position
            )
            if open_line < 0:
                self.commands.release(driver.name, now)
                return
            lane, duration = place.index + side, min(horizon, open_line / self._scene.axis.fastest)
            self.commands.act_now(driver.name)
        bound = order.manner is Manner.BOUND
        is_near = self._scene.tracker.position[driver.slot] >= order.window.start - tuning.NEAR
        makes_gap = bound or (order.manner is Manner.MAKE_GAP and is_near)
        self.commands.request(driver.name, Request(lane, duration, makes_gap, route_first=bound), now)

    def _furthest_lane(self, driver: Driver, order: Order, place: LanePlace, ahead: float) -> int:
        """Every lane up to it must still lead to the exit at the position `ahead`."""
        if place.request == NO_REQUEST:
            return place.index
        safe, side = self._safe(driver), 1 if place.request > place.index else -1
        free = self._scene.plans.freedom(self._scene.fleet.plan_of(driver))
        if order.manner is Manner.BOUND:
            safe, ahead = free.at_all, self._scene.position_of(driver)[1]
        lanes: list[Way] = free.ways.by_edge[place.edge]
        corridor = free.corridor
        index = place.index
        while index != place.request:
            way = lanes[index + side]
            beside = corridor.lanes.get(way.lane)
            crosses = beside is not None and beside.group is not place.group
            if crosses and order.manner is Manner.DRAW_NEAR:
                break
            is_open = side in lanes[index].beside
            if not is_open and not crosses:
                break
            if is_open and not safe.allows(
                way.lane, min(ahead, self._end(order), max(way.start, free.way_out.position - 1))
            ):
                break
            index += side
        return index

    def _safe(self, driver: Driver) -> Reach:
        return self._scene.plans.freedom(self._scene.fleet.plan_of(driver)).with_ease

    def _way_in(self, duration: float) -> float:
        return self._scene.axis.fastest * duration

    def _end(self, order: Order) -> float:
        return order.window.end - self._scene.axis.offsets[order.window.corridor] - 1
