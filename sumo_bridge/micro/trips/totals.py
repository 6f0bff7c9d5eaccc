"""Adding up trips, whether they come from SUMO's trip file or were followed step by step."""

from array import array
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from sumo_bridge.micro.sense.admission import AdmissionRules
from sumo_bridge.policy.values import QUARTERS
from sumo_bridge.policy.vehicle_groups import Party
from sumo_bridge.results.totals import Summary, Trips, share

MIN_WAIT = 1.0  # s. A vehicle that is due between two steps has not queued.


class TripOutcome(Enum):
    ARRIVED = auto()
    UNFINISHED = auto()  # Still on the road, or taken off it.
    NEVER_ENTERED = auto()
    DISCARDED = auto()


class Trip(NamedTuple):
    party: Party
    ending: TripOutcome
    entered: float  # The time; for one that never did, the end of the run.
    waited: float  # To enter.
    duration: float = 0.0
    time_loss: float = 0.0
    vehicle: str = ""  # Empty for one that was never seen.


class TripTotals:
    def __init__(self, admission: AdmissionRules) -> None:
        self._admission = admission
        self._by_value = [[0.0, 0.0, 0.0] for _ in range(QUARTERS)]  # Ineligible vehicles, their time and their cost.
        self._sums = [[0.0, 0.0, 0.0] for _ in Party]  # Vehicles, time and delay.
        self._times = array("d")
        self.endings = dict.fromkeys(TripOutcome, 0.0)
        self._waits = array("d")  # When each wait to enter ended, and how long it was.

    def add(self, trip: Trip, vehicles: float = 1) -> None:
        sums = self._sums[trip.party]
        sums[0] += vehicles
        sums[1] += vehicles * (trip.waited + trip.duration)
        sums[2] += vehicles * (trip.waited + trip.time_loss)
        self._times.extend([trip.waited + trip.duration] * round(vehicles))
        if trip.party is Party.INELIGIBLE and trip.vehicle:
            self._add_by_value(trip.vehicle, trip.waited + trip.duration)
        self.endings[trip.ending] += vehicles
        if trip.waited >= MIN_WAIT and trip.ending is not TripOutcome.DISCARDED:
            self._waits.extend((trip.entered, trip.waited))

    def summary(self) -> Summary:
        count, time, delay = np.array(self._sums).T
        left = self.endings[TripOutcome.UNFINISHED], self.endings[TripOutcome.NEVER_ENTERED]
        figures = Trips(count, time, delay, *left, self._longest_backlog()).summary(self._admission.policy.people)
        for k, (vehicles, seconds, cost) in enumerate(self._by_value, 1):
            figures |= {
                f"mean_trip_quarter{k}_s": share(seconds, vehicles),
                f"mean_cost_quarter{k}": share(cost, vehicles),
            }
        slowest = float(np.percentile(self._times, 95)) if self._times else None
        return figures | {"p95_trip_s": slowest, "discarded_veh": round(self.endings[TripOutcome.DISCARDED])}

    def _add_by_value(self, vehicle: str, time: float) -> None:
        value, quarter = self._admission.value_of_time(vehicle)
        sums = self._by_value[quarter]
        sums[0] += 1
        sums[1] += time
        sums[2] += value * time + self._admission.paid_by(vehicle)

    def _longest_backlog(self) -> int:
        """As each wait begins, those that have begun less those that have ended."""
        ended, waited = np.array(self._waits).reshape(-1, 2).T
        began = np.sort(ended - waited)
        return int((np.arange(1, len(began) + 1) - np.searchsorted(np.sort(ended), began, "right")).max(initial=0))
