"""Ramp meters in SUMO. They need no traffic light, so they work on any network, and under `attach`.

At every step, the first vehicle in each metered lane brakes for the stop line, until the rate allows it to go. The
others queue behind it by their own car-following. So SUMO counts the wait as lost time, and not as a planned stop.
A vehicle that departs beyond the line, or does not drive onto the mainline, is not metered. Those that may use a bypass
are sent into it, and do not count in the rate.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sumo_bridge.bridge.link.speeds import SpeedCommands
from sumo_bridge.common.errors import some
from sumo_bridge.common.notes import Note, Topic
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.readers.sumo_files.config import is_true
from sumo_bridge.readers.sumo_files.network import Edge, Lane, Network
from sumo_bridge.road.corridor.meters import Meter, bypass_lanes, ordinary_lanes
from sumo_bridge.simulation.controls.interface import MeterCounts
from sumo_bridge.simulation.live_sumo.connection import SumoConnection

BRAKING = 2.5  # m/s², ...
OF_OWN_BRAKING = 0.8  # ... and at most this share of the vehicle's own deceleration.
SPEEDING_UP = 3.0  # m/s², at most.
STOP_SHORT = 1.0  # m before the line.
# A vehicle under this share of the speed limit is delayed by the meter. A faster one may only be speeding up or
# dawdling. This judges one vehicle on a ramp, where CONGESTED judges the mean speed of a freeway.
DELAYED = 0.7
QUEUE_SAMPLING = 4.0  # s
STREET_REACH = 1000.0  # m behind the ramp's start, in which a queue is followed.
CATCH_UP = 3.0  # The turns that a queue may save up, while something after the line holds it.
MANY_UNSTOPPED = 0.05  # A share of the metered vehicles.
MAX_DEBT = 2.0  # The turns that a queue must make up, after vehicles have passed without one.


class ApproachLane(NamedTuple):
    lane: Lane
    to_line: float  # m from the lane's start to the stop line.
    is_metered: bool
    bypass: Lane | None  # The bypass lane of its edge.


class Braking(NamedTuple):
    deceleration: float
    step: float  # s between two decisions of the driver.
    is_ballistic: bool  # SUMO moves the vehicle by the mean of its old and new speed.

    def highest_speed(self, distance: float, speed: float) -> float:
        """The highest speed for the next step, from which the vehicle can still stop within the distance."""
        if self.is_ballistic:  # The old speed still counts for half of the step.
            distance -= speed * self.step / 2
        room = max(0.0, distance)
        slowing = self.deceleration * self.step / 2
        return min(room / self.step, math.sqrt(slowing**2 + 2 * self.deceleration * room) - slowing)


@dataclass
class Approaching:
    """A vehicle before the stop line."""

    name: str
    vehicle_class: str  # Empty for one that does not drive onto the mainline.
    on: ApproachLane = field(init=False)
    to_line: float = field(init=False)
    has_turn: bool = False
    braking: Braking | None = None  # It is read when the vehicle first leads its lane.


class RampMeters:
    def __init__(
        self, connection: SumoConnection, speeds: SpeedCommands, network: Network, meters: list[Meter]
    ) -> None:
        self._meters = [_StopLine(connection, speeds, network, meter) for meter in meters]
        self._step = connection.step_length
        self._time = connection.time
        self._has_skipped_steps = False

    def step(self, now: float, rates: Array) -> None:
        elapsed = now - self._time
        self._time = now
        self._has_skipped_steps |= elapsed > 1.5 * self._step
        if elapsed > 0:
            for meter, rate in zip(self._meters, rates.tolist(), strict=True):
                meter.step(now, elapsed, rate)

    def take_counts(self, duration: float) -> MeterCounts:
        released, bypassed, waiting_time, queue = np.array([meter.take_counts() for meter in self._meters]).T
        return MeterCounts(released[None], bypassed[None], waiting_time[None] / duration, queue)

    def hand_back(self) -> None:
        for meter in self._meters:
            meter.hold_only({})

    def notes(self) -> Iterator[Note]:
        leaky = [line.ramp.edge for line in self._meters if line.unstopped > 2 + MANY_UNSTOPPED * line.passed]
        if not leaky:
            return
        if self._has_skipped_steps:
            cause = "The script advanced several steps at once; a meter needs every step."
        else:
            cause = "They came too fast to stop, or a script sets their speed. A smaller setback_m gives more room."
        text = f"Many vehicles passed the meters of these ramps without their turn: {some(leaky)}. {cause}"
        yield Note(Topic.METERING, text, "unstopped")


class _StopLine:
    def __init__(self, connection: SumoConnection, speeds: SpeedCommands, network: Network, meter: Meter) -> None:
        self._connection = connection
        self._vehicle = connection.vehicle
        self._edge = connection.api.edge
        self._speeds = speeds
        self.ramp = meter.ramp
        self._approach = meter.approach
        self._lanes = list(_approach_lanes(network, meter))
        self._streets = _streets_behind(network, meter)
        self._turns = 1.0  # How many vehicles may go now.
        self._before_line: dict[str, Approaching] = {}  # The nearest first.
        self._held_since: dict[str, float] = {}
        self._released = 0
        self._bypassed = 0
        self.passed = 0
        self.unstopped = 0
        self._waiting_time = 0.0
        self._queue = 0.0
        self._next_sample = -math.inf

    def step(self, now: float, elapsed: float, rate: float) -> None:
        most_saved = CATCH_UP if self._queue >= 1 else 1.0
        self._turns = min(self._turns, most_saved) + rate * elapsed
        self._follow_vehicles()
        self._send_to_bypass(elapsed)
        self._give_turns(now)
        if now >= self._next_sample:
            self._queue = self._measure_queue()
            self._next_sample = now + QUEUE_SAMPLING
        self._waiting_time += self._queue * elapsed

    def take_counts(self) -> tuple[float, float, float, float]:
        counts = self._released, self._bypassed, self._waiting_time, self._queue
        self._released = 0
        self._bypassed = 0
        self._waiting_time = 0.0
        return counts

    def hold_only(self, speeds: dict[str, float], now: float = 0.0) -> None:
        for name in self._held_since.keys() - speeds.keys():
            with suppress(*self._connection.errors):  # It may have been removed.
                self._speeds.release(name)
        for name, speed in speeds.items():
            if self._speeds.caps.get(name) != speed:
                self._speeds.cap(name, speed, now)
        self._held_since = {name: self._held_since.get(name, now) for name in speeds}

    def _follow_vehicles(self) -> None:
        """Find the vehicles before the line, the nearest first, and count those that have passed it."""
        by_lane = self._connection.each("lane_getLastStepVehicleIDs", [ramp_lane.lane.id for ramp_lane in self._lanes])
        lane_of = {name: ramp_lane for ramp_lane, names in zip(self._lanes, by_lane, strict=True) for name in names}
        positions = self._connection.rows(list(lane_of), "vehicle_getLanePosition")
        to_line = {name: lane_of[name].to_line - position for name, position in positions}
        earlier = self._before_line
        self._before_line = {}
        for name in sorted(to_line, key=to_line.__getitem__):
            if to_line[name] > 0:
                car = earlier.pop(name) if name in earlier else self._meet(name)
                self._before_line[name] = car
                car.on = lane_of[name]
                car.to_line = to_line[name]
        for car in earlier.values():
            self._see_off(car)

    def _meet(self, name: str) -> Approaching:
        joins_mainline = (self.ramp.edge, self.ramp.mainline_edge) in pairwise(self._vehicle.getRoute(name))
        vehicle_class = self._vehicle.getVehicleClass(name) if joins_mainline else ""
        return Approaching(name, vehicle_class)

    def _see_off(self, car: Approaching) -> None:
        """The vehicle is no longer before the line. If it has not used its turn, the next vehicle gets that."""
        # Otherwise it has turned off, arrived, parked or been removed.
        has_passed = car.vehicle_class and self._is_on_road(car.name)
        if has_passed and car.on.is_metered:
            self._count_release(car.has_turn)
            return
        if has_passed:
            self._bypassed += 1
        if car.has_turn:
            self._turns += 1

    def _is_on_road(self, name: str) -> bool:
        return bool(self._connection.existing([name]) and self._vehicle.getLaneID(name))

    def _count_release(self, had_turn: bool) -> None:
        self._released += 1
        self.passed += 1
        if not had_turn:  # The next vehicles wait longer for it.
            self.unstopped += 1
            self._turns = max(-MAX_DEBT, self._turns - 1)

    def _send_to_bypass(self, elapsed: float) -> None:
        for name, car in self._before_line.items():
            bypass = car.on.bypass
            if bypass and car.vehicle_class in bypass.allowed and not car.has_turn:
                self._vehicle.changeLane(name, bypass.index, elapsed)

    def _give_turns(self, now: float) -> None:
        """The vehicle that has been held longest gets the next turn, so the lanes alternate. The others brake."""
        speeds = self._stopping_speeds()
        while speeds and self._turns >= 1:
            held_longest = min(speeds, key=lambda name: self._held_since.get(name, now))
            self._before_line[held_longest].has_turn = True
            self._turns -= 1
            speeds = self._stopping_speeds()
        self.hold_only(speeds, now)

    def _stopping_speeds(self) -> dict[str, float]:
        """For the first vehicle without a turn in each lane, if it is near enough to the line that it must brake."""
        firsts: dict[str, Approaching] = {}
        for car in self._before_line.values():
            if car.on.is_metered and car.vehicle_class and not car.has_turn:
                firsts.setdefault(car.on.lane.id, car)
        speeds = {}
        for car in firsts.values():
            if car.braking is None:
                car.braking = self._braking_of(car.name)
            braking = car.braking
            speed = self._vehicle.getSpeed(car.name)
            allowed = braking.highest_speed(car.to_line - STOP_SHORT, speed)
            if allowed < speed + SPEEDING_UP * braking.step:
                speeds[car.name] = allowed
        return speeds

    def _braking_of(self, name: str) -> Braking:
        connection = self._connection
        step = self._vehicle.getActionStepLength(name)
        skips_steps = step > connection.step_length  # SUMO then always moves it ballistically.
        is_ballistic = skips_steps or is_true(connection.option("step-method.ballistic"))
        deceleration = min(BRAKING, OF_OWN_BRAKING * self._vehicle.getDecel(name))
        return Braking(deceleration, step, is_ballistic)

    def _measure_queue(self) -> float:
        """The delayed vehicles before the line, and those that wait to depart there."""
        metered = [car for car in self._before_line.values() if car.on.is_metered]
        speeds = self._connection.each("vehicle_getSpeed", [car.name for car in metered])
        delays = [_delay(speed, car.on.lane) for car, speed in zip(metered, speeds, strict=True)]
        queue = sum(delays) + sum(len(self._edge.getPendingVehicles(edge.id)) for edge in self._approach)
        may_spill_back = delays and delays[-1]  # The last vehicle on the ramp is queued.
        spilled_back = self._queue_in_streets() if may_spill_back else 0.0
        return queue + spilled_back

    def _queue_in_streets(self) -> float:
        """The delayed vehicles that are on their way to the ramp."""
        vehicle = self._vehicle
        ramp = self.ramp.edge
        queue = 0.0
        for street in self._streets:
            on_street = self._edge.getLastStepVehicleIDs(street.id)
            delays = {name: _delay(vehicle.getSpeed(name), street.lanes[-1]) for name in on_street}
            delays |= dict.fromkeys(self._edge.getPendingVehicles(street.id), 1.0)
            queue += sum(delay for name, delay in delays.items() if delay and ramp in vehicle.getRoute(name))
        return queue


def _delay(speed: float, lane: Lane) -> float:
    """The share of its time that a queued vehicle loses. It counts as that part of a vehicle in the queue."""
    return 1 - speed / lane.speed if speed < DELAYED * lane.speed else 0.0


def _approach_lanes(network: Network, meter: Meter) -> Iterator[ApproachLane]:
    """The lanes up to the stop line, with those inside the junctions between the ramp's edges."""
    to_line = meter.position
    following = None
    for edge in reversed(meter.approach):
        metered = ordinary_lanes(edge)
        bypass = bypass_lanes(edge) if meter.bypass_classes else []
        if following:
            to_line += network.junction_length(edge.id, following.id)
            for link in edge.outgoing[following.id]:
                is_metered = following.lanes[link.to_lane] in ordinary_lanes(following)
                start = to_line
                for lane in network.internal_lanes(link):
                    yield ApproachLane(lane, start, is_metered, None)
                    start -= lane.length
            to_line += edge.length
        first_bypass = bypass[0] if bypass else None
        for lane in metered + bypass:
            yield ApproachLane(lane, to_line, lane in metered, first_bypass)
        following = edge


def _streets_behind(network: Network, meter: Meter) -> list[Edge]:
    """The edges that lead to the ramp, within STREET_REACH of its start."""
    first = meter.ramp.road[0]
    distances = {first.id: 0.0}
    nearby = [first]  # It grows while it is searched.
    for edge in nearby:
        for name in edge.incoming:
            if name not in distances:
                street = network.edges[name]
                distances[name] = distances[edge.id] + street.length
                if distances[name] < STREET_REACH:
                    nearby.append(street)
    reached = (network.edges[name] for name in distances)
    return [street for street in reached if street not in meter.ramp.road]
