"""Gives SUMO's lanes a lower capacity in some places, by a longer time gap between the vehicles there.

That is how a microsimulation is usually calibrated to a local capacity. The time gap follows from the capacity and
the lane's part of it, without feedback on the flow that passes. It holds at the bottlenecks of a survey, and all
along a managed lane that has a speed-flow curve. SUMO's gap control sets it, so vehicles keep their types.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from sumo_bridge.bridge.bottlenecks import BottleneckZone
from sumo_bridge.bridge.friction import ManagedLaneLimiter
from sumo_bridge.bridge.link.top_speeds import most_dawdling
from sumo_bridge.bridge.sense.positions import PositionTracker, Snapshot, grown
from sumo_bridge.bridge.sense.traffic_state import TrafficState
from sumo_bridge.common.notes import Note, Topic
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.road.corridor.model import MANAGED
from sumo_bridge.road.corridor.speed_flow import SpeedFlowCurves
from sumo_bridge.simulation.live_sumo.connection import SumoConnection

CAR_LENGTH = 5.0  # m. Capacity is in passenger cars, so longer vehicles take more of it.
# For openGap: the share of the change that is made in a second, the hardest braking for it, and how long it holds.
GAP_RATE = 0.1
GAP_BRAKING = 1.5
GAP_DURATION = 1e6
BOTTLENECK_GAP_RATE = 0.3
SAME_SPEED = 0.1  # m/s
# Drivers speed up as they leave a queue, so their gaps never settle. Measured in SUMO, the headway out of a queue is
#     TIME_GAP_WEIGHT * time gap + (car length + minimum gap + LOST_DISTANCE) / desired speed
TIME_GAP_WEIGHT = 0.725
LOST_DISTANCE = 9.6
# In a bottleneck, drivers put off the lane changes that can wait. The measured capacity has their cost already, and in
# SUMO they would take another 10% before an exit.
PATIENT_DRIVER = {"laneChangeModel.lcStrategic": "0.1", "laneChangeModel.lcSpeedGain": "0.01"}
OTHER_DRIVERS = Note(
    Topic.CALIBRATION,
    "The bottlenecks' time gaps are set for the drivers of a survey: the Krauss model, with sigma 0. With other "
    "drivers, as here, they may pass 10 to 20% less than their capacity, or not act at all. Survey the road again, or "
    "use corridor.flow_limits.",
    "drivers",
)
# The place of a vehicle is the index of a bottleneck, or one of these.
ELSEWHERE = -1
IN_MANAGED_LANE = -2


class Headways:
    def __init__(
        self, connection: SumoConnection, zones: list[BottleneckZone], limiter: ManagedLaneLimiter | None
    ) -> None:
        self._connection = connection
        self._vehicle = connection.vehicle
        self._zones = zones
        self._limiter = limiter
        self._has_other_drivers = False  # At a bottleneck.
        self._places = np.zeros(0, np.int64)  # By slot, at the last sample.
        self._lengthened: dict[int, str] = {}  # By slot, the vehicles that have a longer time gap.
        self._own_parameters: dict[str, dict[str, str]] = {}  # Of the vehicles that are patient drivers now.

    def act(self, state: TrafficState, snapshot: Snapshot) -> None:
        """Set the time gap of each vehicle that has come to another place."""
        tracker = state.tracker
        self._has_other_drivers |= bool(self._zones and state.following_models - {"Krauss", ""})
        self._restore(snapshot.gone)
        self._places = grown(self._places, len(tracker.names), ELSEWHERE)
        self._places[snapshot.gone] = ELSEWHERE
        for zone in self._zones:
            zone.count_arrivals(state, snapshot)
        places = self._places_of(state, snapshot)
        has_moved = places != self._places[snapshot.slots]
        self._places[snapshot.slots] = places
        for slot in snapshot.slots[has_moved].tolist():
            self._set_time_gap(tracker, slot)

    def hand_back(self) -> None:
        self._restore(list(self._lengthened))

    def notes(self) -> Iterator[Note]:
        if self._has_other_drivers:
            yield OTHER_DRIVERS

    def _places_of(self, state: TrafficState, snapshot: Snapshot) -> Array:
        places = np.full(len(snapshot.slots), ELSEWHERE)
        limiter = self._limiter
        if limiter:
            # Below its speed at capacity, the lane carries less anyway. A longer time gap would count friction twice.
            speeds_at_capacity = limiter.curves.speeds[:, :, -1].min(axis=1)
            is_fast = limiter.caps >= speeds_at_capacity - SAME_SPEED
            is_managed = snapshot.groups == MANAGED
            places[is_managed & is_fast[snapshot.cells]] = IN_MANAGED_LANE
        for number, zone in enumerate(self._zones):
            places[zone.contains(state, snapshot)] = number
        return places

    def _set_time_gap(self, tracker: PositionTracker, slot: int) -> None:
        name = tracker.names[slot]
        place = self._places.item(slot)
        is_in_bottleneck = place >= 0
        time_gap = 0.0
        rate = GAP_RATE
        if is_in_bottleneck:
            headway = self._zones[place].headway_in(tracker.place_of(slot))
            time_gap = self._at_bottleneck(name, headway)
            rate = BOTTLENECK_GAP_RATE
        elif place == IN_MANAGED_LANE and self._limiter:
            time_gap = self._in_managed_lane(name, self._limiter.curves, int(tracker.cells_of(slot)))
        if time_gap > self._vehicle.getTau(name):
            self._vehicle.openGap(name, time_gap, 0.0, GAP_DURATION, rate, GAP_BRAKING)
            self._lengthened[slot] = name
            self._set_patience(name, is_patient=is_in_bottleneck)
        elif self._lengthened.pop(slot, None):
            self._release(name)

    def _set_patience(self, name: str, is_patient: bool) -> None:
        changes = {}
        if not is_patient:
            changes = self._own_parameters.pop(name, {})
        elif name not in self._own_parameters:
            with suppress(*self._connection.errors):  # Not every lane change model has these parameters.
                self._own_parameters[name] = {key: self._vehicle.getParameter(name, key) for key in PATIENT_DRIVER}
                changes = PATIENT_DRIVER
        for key, value in changes.items():
            self._vehicle.setParameter(name, key, value)

    def _release(self, name: str) -> None:
        self._vehicle.deactivateGapControl(name)
        self._set_patience(name, is_patient=False)

    def _in_managed_lane(self, name: str, curves: SpeedFlowCurves, cell: int) -> float:
        """The time gap at which cars fill the lane's capacity."""
        speed_at_capacity = curves.speeds[cell, :, -1].mean()
        if not speed_at_capacity:  # A cell at the lane's very start or end may have no curve.
            return 0.0
        vehicle_time = (CAR_LENGTH + self._vehicle.getMinGap(name)) / speed_at_capacity
        # A driver who dawdles falls back, until the safe speed is that much above the leader's.
        dawdling = most_dawdling(self._connection, name) / 2
        time_gap = 1 / curves.capacity[cell] - vehicle_time - dawdling / self._vehicle.getDecel(name)
        return time_gap / (1 + dawdling / speed_at_capacity)

    def _at_bottleneck(self, name: str, headway: float) -> float:
        """The time gap at which cars leave a queue with this headway. It inverts the relation at TIME_GAP_WEIGHT."""
        self._has_other_drivers = self._has_other_drivers or self._vehicle.getImperfection(name) > 0
        spacing = CAR_LENGTH + self._vehicle.getMinGap(name) + LOST_DISTANCE
        return (headway - spacing / self._vehicle.getAllowedSpeed(name)) / TIME_GAP_WEIGHT

    def _restore(self, slots: list[int]) -> None:
        names = [self._lengthened.pop(slot) for slot in slots if slot in self._lengthened]
        self._connection.undo_for(names, self._release)
        for name in names:
            self._own_parameters.pop(name, None)
