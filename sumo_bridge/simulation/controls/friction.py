"""Friction and capacity of the managed lane, as a control.

Drivers slow down beside a queue, and a single lane carries less than a GP lane. The speed-flow curves are those for
basic managed lane segments in the Highway Capacity Manual (HCM, 6th edition, chapter 12).
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sumo_bridge.common.clock import HOUR
from sumo_bridge.common.errors import InputError
from sumo_bridge.common.modes import MILE, MPH
from sumo_bridge.common.notes import Note, Topic
from sumo_bridge.common.settings import ManagedLaneSettings, Settings
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.road.corridor.diagram import cell_diagrams
from sumo_bridge.road.corridor.model import MANAGED, Cell, Layout
from sumo_bridge.road.corridor.speed_flow import CURVE_POINTS, SpeedFlowCurves
from sumo_bridge.simulation.controls.interface import Actions, ScheduledControl

SLOWEST_IN_HCM = 55.0  # mph. The HCM has curves for the free-flow speeds from this one to the next.
FASTEST_IN_HCM = 75.0
CAPACITY_PER_MPH = 10.0  # pc/h that a lane loses for each mph of free-flow speed under 75.
FRICTION_FROM = 35 / MILE  # pc/m in a GP lane
FLOW_POINTS = 200
FRICTION_KEYS = {"density_with_friction_pc_km", "friction_from_pc_km", "max_speed_ratio", "max_speed_difference_km_h"}
NOTED_MARGIN = 2.0  # mph outside the HCM's range.


class HcmSegment(NamedTuple):
    """The HCM's parameters for one kind of managed lane, in its own units: mph, pc/h/ln and pc/mi/ln."""

    capacity: float  # At a free-flow speed of 75 mph.
    breakpoint: float  # The flow at which speed starts to fall faster, at 75 mph.
    density_at_capacity: float
    density_with_friction: float | None  # None if this kind has no friction.
    exponent: float  # At 55 mph.
    slope: float = 0.0  # mph lost for each pc/h up to the breakpoint.
    breakpoint_per_mph: float = 0.0  # Added for each mph under 75.
    exponent_per_mph: float = 0.0  # Added for each mph over 55.


SEVERAL_BEHIND_BUFFER = HcmSegment(1850, 500, 45, None, 1.5, breakpoint_per_mph=10, exponent_per_mph=0.02)
HCM_SEGMENTS = {  # By separation, and by whether there are several managed lanes.
    ("line", False): HcmSegment(1800, 500, 30, 45, 2.5),
    ("line", True): SEVERAL_BEHIND_BUFFER,  # The HCM has no curve for these.
    ("buffer", False): HcmSegment(1700, 600, 30, 42, 1.4, slope=0.0033),
    ("buffer", True): SEVERAL_BEHIND_BUFFER,
    ("barrier", False): HcmSegment(1750, 800, 35, None, 1.4, slope=0.004),
    ("barrier", True): HcmSegment(2100, 700, 45, None, 1.3, breakpoint_per_mph=20, exponent_per_mph=0.02),
}


class LaneCurve(NamedTuple):
    """The speed-flow curve of one lane, in metres and seconds."""

    free_flow_speed: float
    capacity: float
    breakpoint: float
    slope: float
    exponent: float
    speed_at_capacity: float
    speed_with_friction: float  # At capacity.

    def speeds(self, flows: Array, has_friction: bool) -> Array:
        """The HCM's equations 12-12 to 12-19: a straight part, a curved part, and the loss from friction."""
        straight = self.free_flow_speed - self.slope * np.minimum(flows, self.breakpoint)
        at_breakpoint = self.free_flow_speed - self.slope * self.breakpoint
        load = np.maximum(flows - self.breakpoint, 0) / (self.capacity - self.breakpoint)
        curved = max(0.0, at_breakpoint - self.speed_at_capacity) * load**self.exponent
        speeds = straight - curved
        if has_friction:
            speeds -= max(0.0, min(at_breakpoint, self.speed_at_capacity) - self.speed_with_friction) * load**2
        return speeds


def hcm_curve(segment: HcmSegment, free_flow_speed: float) -> LaneCurve:
    """Outside the HCM's range of free-flow speeds, the nearest curve is used, with its speeds scaled."""
    mph = min(max(free_flow_speed / MPH, SLOWEST_IN_HCM), FASTEST_IN_HCM)
    to_speed = free_flow_speed / mph
    under_fastest = FASTEST_IN_HCM - mph
    capacity = segment.capacity - CAPACITY_PER_MPH * under_fastest
    return LaneCurve(
        free_flow_speed,
        capacity=capacity / HOUR,
        breakpoint=(segment.breakpoint + segment.breakpoint_per_mph * under_fastest) / HOUR,
        slope=segment.slope * to_speed * HOUR,
        exponent=segment.exponent + segment.exponent_per_mph * (mph - SLOWEST_IN_HCM),
        speed_at_capacity=capacity / segment.density_at_capacity * to_speed,
        speed_with_friction=capacity / (segment.density_with_friction or segment.density_at_capacity) * to_speed,
    )


def with_own_values(curve: LaneCurve, given: ManagedLaneSettings) -> LaneCurve:
    """The curve with the user's parameters. Another capacity alone leaves the speeds at capacity as they are."""
    capacity = given.capacity_pc_h / HOUR if given.capacity_pc_h else curve.capacity
    usual_breakpoint = curve.breakpoint * min(1.0, capacity / curve.capacity)
    curve = curve._replace(
        capacity=capacity,
        breakpoint=usual_breakpoint if given.breakpoint_pc_h is None else given.breakpoint_pc_h / HOUR,
        exponent=given.curve_exponent or curve.exponent,
    )
    if curve.breakpoint >= capacity:
        raise InputError(f"managed_lane.breakpoint_pc_h must be under the lane's capacity, {capacity * HOUR:,.0f}.")
    if given.slowing_km_h is not None:
        curve = curve._replace(slope=min(given.slowing_km_h / 3.6, curve.free_flow_speed / 4) / curve.breakpoint)
    if given.density_at_capacity_pc_km:
        speed = capacity / given.density_at_capacity_pc_km * 1000
        friction_share = curve.speed_with_friction / curve.speed_at_capacity
        curve = curve._replace(speed_at_capacity=speed, speed_with_friction=speed * friction_share)
    if given.density_with_friction_pc_km:
        curve = curve._replace(speed_with_friction=capacity / given.density_with_friction_pc_km * 1000)
    return curve


@lru_cache(maxsize=1000)
def _by_density(curve: LaneCurve, has_friction: bool) -> tuple[float, Array]:
    """The density at capacity, and the speeds at even steps of density up to it."""
    flows = np.linspace(0, curve.capacity, FLOW_POINTS)
    speeds = curve.speeds(flows, has_friction)
    densities = flows / speeds
    return densities[-1], np.interp(np.linspace(0, densities[-1], CURVE_POINTS), densities, speeds)


class FrictionControl(ScheduledControl):
    """Caps the managed lane's speed and flow by its speed-flow curve.

    A curve's free-flow speed is the lane's speed limit, or `diagram.managed.free_speed_m_s`.
    """

    def __init__(self, layout: Layout, settings: Settings) -> None:
        self._separation = str(settings.corridor.separation)
        self._given = settings.managed_lane
        self._is_measured = bool(settings.fit and settings.fit.to_detectors)
        self._curves = SpeedFlowCurves.without_limits(len(layout.cells))
        speeds = cell_diagrams(layout, settings.diagram).free_flow_speed[:, MANAGED]
        with_lane = np.flatnonzero(layout.lane_counts[:, MANAGED])
        for k in with_lane.tolist():
            self._set_cell(k, layout.cells[k], speeds[k])
        for stretch in self._given.local_friction:
            part = layout.covered(stretch.corridor, stretch.start_m, stretch.end_m, "managed_lane.local_friction")
            self._curves.max_difference[:] += part * stretch.added_speed_km_h / 3.6
        self._usual_speed = float(np.median(speeds[with_lane]))

    def actions(self, times: Array) -> Actions:
        return Actions(speed_flow=self._curves)

    def notes(self) -> Iterator[Note]:
        mph = self._usual_speed / MPH
        if not self._given.capacity_pc_h and not SLOWEST_IN_HCM - NOTED_MARGIN < mph < FASTEST_IN_HCM + NOTED_MARGIN:
            text = (
                f"The managed lane's free-flow speed is {self._usual_speed * 3.6:.0f} km/h ({mph:.0f} mph). The "
                "Highway Capacity Manual covers 55 to 75 mph, so its nearest curve was scaled to that speed."
            )
            yield Note(Topic.ROAD, text, "outside_hcm")
        if self._is_measured and self._separation != "line":
            text = (
                "The lane's speed-flow curve was fitted to detectors, and replaces the Highway Capacity Manual's. So "
                "a buffer changes next to nothing, and a barrier only removes the friction."
            )
            yield Note(Topic.FRICTION, text, "fitted_curve")
        elif self._separation == "barrier" and self._given.model_dump(exclude_defaults=True).keys() & FRICTION_KEYS:
            yield Note(Topic.FRICTION, "A barrier has no friction, so the settings for it do nothing.", "barrier")

    def _set_cell(self, k: int, cell: Cell, free_flow_speed: float) -> None:
        curves = self._curves
        given = self._given
        separation = self._separation if cell.adjacent else "barrier"
        has_several_lanes = cell.through[MANAGED] > 1.5  # The number is a mean over the cell's length.
        curve = with_own_values(hcm_curve(HCM_SEGMENTS[separation, has_several_lanes], free_flow_speed), given)
        curves.capacity[k] = curve.capacity
        for friction in (0, 1):
            curves.density_at_capacity[k, friction], curves.speeds[k, friction] = _by_density(curve, bool(friction))
        if separation != "barrier":
            curves.friction_from[k] = given.friction_from_pc_km / 1000 if given.friction_from_pc_km else FRICTION_FROM
        if given.max_speed_ratio or given.max_speed_difference_km_h is not None:
            curves.max_ratio[k] = given.max_speed_ratio or 1.0
            curves.max_difference[k] = (given.max_speed_difference_km_h or 0.0) / 3.6


def has_friction_control(settings: Settings) -> bool:
    separation = settings.corridor.separation
    keys = list(settings.managed_lane.model_dump(exclude_defaults=True))
    if separation is None and keys:
        raise InputError(
            f"managed_lane.{keys[0]} changes the curve of a separation, and none is set. Set "
            "corridor.separation to line, buffer or barrier."
        )
    return separation not in (None, "none")
