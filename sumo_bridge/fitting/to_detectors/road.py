"""The road between the detector stations, as a corridor file describes it: its sections and where its ramps lie."""

from statistics import median_high
from typing import Any, NamedTuple

import numpy as np

from sumo_bridge.common.errors import InputError
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.results.observations import Observations
from sumo_bridge.road.corridor.model import GP, MANAGED, RampKind
from sumo_bridge.simulation.scenario.spec import MIN_PIECE_M, SectionAccess

# m. Sections, ramps and cells lie on multiples of this length. The shortest cell sets the CTM's time step.
CELL_LENGTH = 250
# m. No station measures the time on a ramp, so ramps are short. An on-ramp leaves room for a meter and its queue.
RAMP_LENGTHS = {RampKind.ON: 200, RampKind.OFF: 100}


class SurveyedRamp(NamedTuple):
    name: str
    kind: RampKind
    boundary: int  # m. The cell boundary at which it lies.
    counted: Array  # [day, interval], in veh/s. It is 0 if the ramp was not counted.
    is_estimated: bool  # It also carries what the counts of the stations around it leave unexplained.

    @property
    def sign(self) -> int:
        """What one of its vehicles adds to the mainline."""
        return 1 if self.kind is RampKind.ON else -1


class SurveyedRoad(NamedTuple):
    """Each station that is used has a section. Gap k lies between stations k and k + 1."""

    stations: list[int]  # Those of the measured stations that are used. Two in one cell cannot be told apart.
    traffic: Observations  # At those stations.
    complete: Observations  # The same, without gaps.
    bounds: Array  # m, of the sections.

    @classmethod
    def of(cls, measured: Observations, ramp_positions: list[float]) -> "SurveyedRoad":
        """A section ends halfway to the next station, or at the last listed ramp before that."""
        cells, stations = np.unique(measured.places.positions // CELL_LENGTH, return_index=True)
        if len(stations) < 2:
            raise InputError(f"The stations lie within {CELL_LENGTH} m. Check the unit of their positions.")
        traffic = measured.at(stations.tolist())
        positions = traffic.places.positions
        last = measured.places.positions[-1] + measured.places.lengths[-1] / 2
        ends = np.append((positions[:-1] + positions[1:]) / 2, last)
        for position in sorted(ramp_positions):
            ends[np.searchsorted(positions[:-1], position) - 1] = position
        # In cells. A section holds its station's cell, and not that of the next station.
        ends = np.clip(np.round(ends / CELL_LENGTH), cells + 1, np.append(cells[1:], np.inf))
        return cls(stations.tolist(), traffic, traffic.without_gaps(), CELL_LENGTH * np.append(0, ends).astype(int))

    def gap_at(self, position: float) -> int:
        gap = int(np.searchsorted(self.traffic.places.positions, position, "right")) - 1
        return min(gap, len(self.stations) - 2)

    def boundaries_near(self, position: float, gap: int) -> list[int]:
        """The cell boundaries of a gap, the nearest first."""
        before, after = (self.traffic.places.positions[gap : gap + 2] // CELL_LENGTH).astype(int).tolist()
        return sorted((CELL_LENGTH * k for k in range(before + 1, after + 1)), key=lambda at: abs(at - position))

    def gap_of(self, ramp: SurveyedRamp) -> int:
        return self.gap_at(ramp.boundary - 0.01)

    def entries(self, ramps: list[SurveyedRamp], speed_limits: Array) -> dict[str, Any]:
        """The road's entries in the corridor file. `speed_limits` are by station, in m/s."""
        lanes = self.traffic.places.lanes.astype(int)
        speeds = (speed_limits * 3.6).round().clip(10, 200).tolist()
        usual = {"lanes": _most_common(lanes[:, GP]), "speed_km_h": median_high(speeds)}
        sections = []
        for length, (gp_lanes, managed_lanes), speed in zip(np.diff(self.bounds), lanes, speeds, strict=True):
            access = SectionAccess.CONTINUOUS if managed_lanes else SectionAccess.NONE
            values = {"lanes": int(gp_lanes), "speed_km_h": speed}
            unusual = {key: value for key, value in values.items() if value != usual[key]}
            sections.append({"length_m": int(length), "access": access.value, **unusual})
        return usual | {
            "managed_lanes": _most_common(lanes[lanes[:, MANAGED] > 0, MANAGED]),
            "sections": sections,
            "ramps": _ramp_entries(ramps, int(self.bounds[-1])),
        }


def _most_common(counts: Array) -> int:
    return int(np.bincount(counts).argmax())


def _ramp_entries(ramps: list[SurveyedRamp], length: int) -> list[dict[str, Any]]:
    """An auxiliary lane is one cell long, less the room that the next ramp or the road's end needs."""
    exits = {ramp.boundary for ramp in ramps if ramp.kind is RampKind.OFF}
    entrances = {ramp.boundary for ramp in ramps if ramp.kind is RampKind.ON}
    entries = []
    for ramp in ramps:
        position = ramp.boundary
        auxiliary = CELL_LENGTH
        if ramp.kind is RampKind.ON:
            if position in exits:  # The off-ramp comes first.
                position += MIN_PIECE_M
                auxiliary -= MIN_PIECE_M
            far_end = ramp.boundary + CELL_LENGTH
            is_tight = far_end == length or far_end in entrances - exits
        else:
            far_end = ramp.boundary - CELL_LENGTH
            is_tight = far_end == 0 or far_end in exits
        if is_tight:
            auxiliary -= MIN_PIECE_M
        entry = {"name": ramp.name, "kind": ramp.kind.value, "at_m": position, "auxiliary_m": auxiliary}
        entries.append(entry | {"length_m": RAMP_LENGTHS[ramp.kind]})
    return entries
