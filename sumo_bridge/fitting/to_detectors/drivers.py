"""Tuning SUMO's drivers to the measured free-flow speed, capacity and jam density, by short runs on a test road."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sumo_bridge.common.clock import HOUR
from sumo_bridge.common.files import CONFIG, read_xml, temporary_folder, write_toml
from sumo_bridge.fitting.to_detectors.diagrams import LaneDiagram
from sumo_bridge.readers.sumo_files.binaries import run_tool
from sumo_bridge.simulation.scenario.build import CAR_LENGTH, build_scenario
from sumo_bridge.simulation.scenario.spec import Drivers

TRIALS = 3
GP_LANES = 2
SETTLED = 240  # s
END = 720  # s
LIGHT = 1000  # veh/h per lane
OVERLOAD = 1.25  # The total demand in the merge test, as a share of capacity.
FROM_RAMP = 0.25  # The ramp's demand, likewise.
HEADWAYS = 1.0, 3.0  # s. At steps of 1 s, a shorter headway is not safe.
GAPS = 1.5, 15.0  # m
ASSERTIVENESS = 4.0  # With SUMO's default, merges break down at flows that real merges carry.
DAWDLING = 0.0  # With dawdling, queues form stop-and-go waves, and discharge less than real queues.
MISSED = 0.05  # A discharge rate that differs from the capacity by more than this share gets a note.
SPEED_FACTORS = 0.9, 1.25
DEPARTURES = {"arrivals": "even", "exact_departures": True}  # Of a surveyed road.
DETECTOR = (
    f"""<additional><edgeData id="end" file="seen.xml" begin="{SETTLED}" end="{END}" edges="main4"/></additional>"""
)


class TunedDrivers(NamedTuple):
    drivers: Drivers
    discharge: float  # veh/s per lane, from a queue at a merge.

    def notes(self, lane: LaneDiagram) -> Iterator[str]:
        if abs(self.discharge / lane.capacity - 1) > MISSED:
            yield (
                f"SUMO's drivers could not be tuned to the capacity of {lane.capacity * HOUR:,.0f} veh/h per lane: a "
                f"merge passes {self.discharge * HOUR:,.0f}. A shorter step_s and drivers.headway_s raise it."
            )


def tune_drivers(lane: LaneDiagram, queue_spacing: float) -> TunedDrivers:
    gap = round(float(np.clip(queue_spacing - CAR_LENGTH, *GAPS)), 1)
    drivers = Drivers(gap_m=gap, dawdling=DAWDLING, assertiveness=ASSERTIVENESS)
    return _tuned_to_capacity(_tuned_to_speed(drivers, lane), lane)


def _tuned_to_speed(drivers: Drivers, lane: LaneDiagram) -> Drivers:
    """Set the speed factor so that light traffic has the speed that the fundamental diagram gives."""
    _, speed = _run_test_road(drivers, lane, LIGHT / HOUR, 0.0)
    wanted = lane.free_flow_speed - (lane.free_flow_speed - lane.critical_speed) * LIGHT / HOUR / lane.capacity
    factor = np.clip(drivers.speed_factor * wanted / speed, *SPEED_FACTORS)
    return drivers.model_copy(update={"speed_factor": round(float(factor), 3)})


def _tuned_to_capacity(drivers: Drivers, lane: LaneDiagram) -> TunedDrivers:
    """Correct the headway from the discharge rate of an overloaded merge. Return the trial closest to capacity."""
    trials = []
    for _ in range(TRIALS):
        discharge, _ = _run_test_road(drivers, lane, (OVERLOAD - FROM_RAMP) * lane.capacity, FROM_RAMP * lane.capacity)
        trials.append(TunedDrivers(drivers, discharge))
        headway = drivers.headway_s + 1 / lane.capacity - 1 / discharge  # The time per vehicle is 1 / flow.
        # At the minimum headway, the gap must shrink instead.
        gap_change = min(0.0, headway - HEADWAYS[0]) * lane.critical_speed
        changes = {"headway_s": np.clip(headway, *HEADWAYS), "gap_m": max(GAPS[0], drivers.gap_m + gap_change)}
        drivers = drivers.model_copy(update={key: round(float(value), 2) for key, value in changes.items()})
    return min(trials, key=lambda trial: abs(trial.discharge - lane.capacity))


def _run_test_road(drivers: Drivers, lane: LaneDiagram, mainline: float, ramp: float) -> tuple[float, float]:
    """Run the test road, with all lanes open to all. Return the flow and speed after the merge. Flows are per lane."""
    lanes = GP_LANES + 1
    road = {
        "lanes": GP_LANES,
        "speed_km_h": min(200.0, max(10.0, lane.free_flow_speed * 3.6)),
        "sections": [{"length_m": 1400, "access": "continuous"}, {"length_m": 400, "access": "continuous"}],
        "ramps": [{"name": "ramp", "kind": "on", "at_m": 700, "flow_veh_h": lanes * ramp * HOUR}],
        "demand": {"time_s": [0, END], "flow_veh_h": lanes * mainline * HOUR, "eligible_share": 1, **DEPARTURES},
        "drivers": drivers.model_dump(exclude_none=True),
    }
    with temporary_folder() as folder:
        write_toml(folder / "test.toml", road)
        (folder / "detector.xml").write_text(DETECTOR)
        build_scenario(folder / "test.toml", folder)
        run_tool("sumo", ["-c", CONFIG, "-a", "detector.xml", "--end", END, "--no-step-log", "--no-warnings"], folder)
        edge_data = next(read_xml(folder / "seen.xml").iter("edge")).attrib
    return int(edge_data["entered"]) / (END - SETTLED) / lanes, float(edge_data["speed"])
