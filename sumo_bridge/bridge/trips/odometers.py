"""The distance and emissions of trips that are followed step by step. SUMO forgets a vehicle as it arrives.

Emissions are read at every step, which is slow over a socket.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sumo_bridge.lane_choice.node import Array
from sumo_bridge.simulation.live_sumo.connection import SumoConnection

READ_EVERY = 10.0  # s
MG_PER_KG = 1e6


class OdometerReading(NamedTuple):
    time: float
    distance: float
    speed: float


class Odometers:
    def __init__(self, connection: SumoConnection, with_emissions: bool) -> None:
        self._connection = connection
        self._with_emissions = with_emissions
        self._readings: dict[str, OdometerReading] = {}
        self._emitted: dict[str, Array] = defaultdict(lambda: np.zeros(2))  # CO2 and fuel, in mg.
        self._next_reading = -math.inf

    def watch(self, under_way: Sequence[str], time: float, elapsed: float) -> None:
        """Call it after every step."""
        if time >= self._next_reading:
            self._next_reading = time + READ_EVERY
            self.read(under_way, time)
        if self._with_emissions:
            co2 = list(self._connection.each("vehicle_getCO2Emission", under_way))
            fuel = list(self._connection.each("vehicle_getFuelConsumption", under_way))
            # SUMO gives a large negative number for a vehicle that is not on a lane.
            rates = np.maximum(0.0, [co2, fuel])
            for name, emitted in zip(under_way, elapsed * rates.T, strict=True):
                self._emitted[name] += emitted

    def read(self, names: Sequence[str], time: float) -> None:
        for name, distance, speed in self._connection.rows(names, "vehicle_getDistance", "vehicle_getSpeed"):
            if distance >= 0:
                self._readings[name] = OdometerReading(time, distance, max(0.0, speed))

    def take(self, name: str, time: float) -> tuple[float, float, float]:
        """The distance, CO2 and fuel of a trip that ends now. It is taken to have kept its last speed."""
        last = self._readings.pop(name, OdometerReading(time, 0.0, 0.0))
        co2, fuel = self._emitted.pop(name, np.zeros(2)) / MG_PER_KG
        return last.distance + last.speed * max(0.0, time - last.time), co2, fuel
