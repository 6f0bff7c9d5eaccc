"""Which of a vehicle's planned stops are part of its travel time. SUMO runs and the CTM use the same rule."""

from typing import NamedTuple

from sumo_bridge.readers.sumo_files.network import BUSES

MAX_DWELL = 600.0  # s. A longer stop is a layover.


class PlannedStop(NamedTuple):
    seconds: float
    is_at_bus_stop: bool
    is_parking: bool  # The vehicle leaves its lane.
    is_on_a_line: bool  # The vehicle has SUMO's attribute `line`.

    def is_dwell(self, vehicle_class: str) -> bool:
        """Whether the vehicle stops to let passengers on and off. Every other stop is left out of its trip."""
        is_transit = self.is_on_a_line or vehicle_class in BUSES
        return self.seconds <= MAX_DWELL and (self.is_at_bus_stop or (is_transit and not self.is_parking))
