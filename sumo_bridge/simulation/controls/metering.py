"""Ramp metering as a control: a fixed rate, a schedule, ALINEA with a queue override, or a user's rule."""

import math
from collections.abc import Iterator
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from sumo_bridge.common.clock import HOUR, SAME_TIME
from sumo_bridge.common.errors import InputError, some
from sumo_bridge.common.notes import Note, Topic
from sumo_bridge.common.settings import MeteringSettings, Settings
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.results.columns import or_else, ratio
from sumo_bridge.results.folder import as_text
from sumo_bridge.results.study_period import StudyPeriod
from sumo_bridge.results.totals import MeteringTotals
from sumo_bridge.road.corridor.diagram import cell_diagrams
from sumo_bridge.road.corridor.meters import NEEDS, Meter, chosen_meters, unmeterable_ramps
from sumo_bridge.road.corridor.model import Layout
from sumo_bridge.road.policy.own_rules import METERING, OwnRules, Schedule, own_rule
from sumo_bridge.simulation.controls.interface import (
    Actions,
    Control,
    Measurements,
    MeterRates,
    Tables,
    by_row,
    mean_traffic,
)

VEHICLE_LENGTH = 5.0  # m. Occupancy is density times this length, as SUMO's loops measure it for cars.
TARGET_SHARE = 0.85  # ALINEA's default target, as a share of the occupancy at capacity.
MAX_RATE_PER_LANE = 1800.0  # veh/h
UNUSED_RATE = 300.0  # veh/h. ALINEA's rate stays within this of the flow released, so that it can act at once.
USABLE_STORAGE = 0.8  # The queue override holds the queue at this share of the ramp's storage.
OVERRIDE_TIME = 120.0  # s. The override aims to bring the queue to its limit in this time.
LONG_QUEUE = 5  # Vehicles. With so many waiting, a meter releases its whole rate unless something blocks it.
BLOCKED = 0.85  # A meter is blocked if it releases less than this share of its rate, as a mean over the waiting time.
FEEDBACK_KEYS = {"interval_s", "min_rate_veh_h", "max_rate_veh_h"}
KEYS_OF_RULES = {
    "fixed": {"rate_veh_h", "rate_by_ramp"},
    "schedule": {"rate_schedule"},
    "alinea": {"target_occupancy_pct", "gain_veh_h", "max_queue_veh", *FEEDBACK_KEYS},
}


class RampState(NamedTuple):
    """The state of a metered ramp, as input to a metering rule. The measurements are means since the last update."""

    ramp: str
    time_s: float
    rate_veh_h: float  # The current rate.
    occupancy_pct: float  # Of the mainline at the merge.
    speed_m_s: float
    flow_veh_h: float  # Released by the meter.
    demand_veh_h: float  # Arriving at the meter's queue.
    queue_veh: float  # Now.
    storage_veh: float


class Alinea:
    """ALINEA (Papageorgiou et al., 1991) for one ramp. A queue that nears its limit overrides the rate."""

    def __init__(self, settings: MeteringSettings, target: float, limits: tuple[float, float]) -> None:
        self._settings = settings
        self._target = target
        self._limits = limits
        self._rate = limits[1]  # Without the override.

    def rate(self, ramp: RampState) -> float:
        """The higher of two rates, in veh/h.

        ALINEA's own moves by the gain times the gap to the target occupancy. The override's serves the demand, and
        brings the queue to its limit in OVERRIDE_TIME.
        While the override acts, the target occupancy is not held.
        """
        before = min(self._rate, ramp.flow_veh_h + UNUSED_RATE)
        correction = self._settings.gain_veh_h * (self._target - ramp.occupancy_pct)
        self._rate = float(np.clip(before + correction, *self._limits))
        max_queue = self._settings.max_queue_veh or USABLE_STORAGE * ramp.storage_veh
        override = ramp.demand_veh_h + (ramp.queue_veh - max_queue) * HOUR / OVERRIDE_TIME
        return max(self._rate, override)


class MeteringControl(Control):
    """Sets each meter's rate.

    `interval_s` is rounded up to whole control periods. ALINEA's default target comes from the capacity in
    `diagram.gp`.
    """

    def __init__(self, layout: Layout, settings: Settings) -> None:
        self._layout = layout
        given = settings.metering
        self._settings = given
        meters = chosen_meters(layout, given)
        self._meters = meters
        own_rule(METERING, given.rule)  # Refuses a user's rule that cannot be loaded.
        self._own_rules = OwnRules(METERING, given.rule)
        self._schedule = _schedule_of(given)
        critical = cell_diagrams(layout, settings.diagram).critical_density
        self._limits = []  # The lowest and the highest rate of each meter.
        self._alineas = []
        first_rates = []
        for meter in meters:
            highest = given.max_rate_veh_h or MAX_RATE_PER_LANE * meter.lanes
            limits = min(given.min_rate_veh_h, highest), highest
            target = given.target_occupancy_pct or TARGET_SHARE * _occupancy(critical[meter.cell, meter.ramp.group])
            self._limits.append(limits)
            self._alineas.append(Alinea(given, target, limits))
            first_rate = _fixed_rate(given, meter) if given.rule == "fixed" else highest
            first_rates.append(first_rate)
        self._rates = np.array(first_rates)  # veh/h
        self._merge_cells = np.array([[meter.cell, meter.cell - 1] for meter in meters])
        self._merge_groups = np.array([[meter.ramp.group] for meter in meters])
        lanes_per_through_lane = or_else(ratio(layout.lane_counts, layout.through_counts))
        self._on_through_lanes = lanes_per_through_lane[self._merge_cells, self._merge_groups]
        self._has_feedback = given.rule not in ("fixed", "schedule")
        self._since_update: list[Measurements] = []
        self._next_update = math.inf
        self._queues_at_update, self._longest_queues, self._waits, self._blocked_waits = np.zeros((4, len(meters)))
        self._totals = MeteringTotals()
        self._study_period = StudyPeriod.of(settings)

    def start(self, time: float) -> None:
        if self._has_feedback:
            self._next_update = time + self._settings.interval_s

    def actions(self, times: Array) -> Actions:
        return Actions(metering=MeterRates(self._meters, self._rates_at(times) / HOUR))

    def next_observation(self, time: float) -> float:
        return self._next_update

    def observe(self, periods: Measurements) -> Tables:
        counts = periods.meters
        assert counts is not None
        durations = periods.durations[:, None]
        rates = self._rates_at(periods.begins + periods.durations / 2)
        flows = counts.released * HOUR / durations
        is_measured = self._study_period.contains(periods.begins)
        queues = counts.mean_queue * is_measured[:, None]
        waits = queues * durations
        self._waits += waits.sum(axis=0)
        unused_share = or_else(ratio(rates - flows, rates))
        self._blocked_waits += np.sum(waits * unused_share, axis=0, where=counts.mean_queue > LONG_QUEUE)
        self._longest_queues = np.maximum(self._longest_queues, queues.max(axis=0))
        self._totals = MeteringTotals(
            released=self._totals.released + counts.released[is_measured].sum(),
            still_queued=counts.queue.sum() if is_measured[-1] else 0.0,
            waiting_time=self._waits.sum(),
            longest_queue=self._longest_queues.max(),
        )
        if self._has_feedback:
            self._since_update.append(periods)
        if periods.end >= self._next_update - SAME_TIME:
            self._update_rates(periods.end, counts.queue)
        columns = {
            "ramp": np.array([as_text(meter.ramp.edge) for meter in self._meters]),
            "corridor": np.array([meter.corridor for meter in self._meters]),
            "time_s": periods.begins[:, None],
            "duration_s": durations,
            "rate_veh_h": rates,
            "flow_veh_h": flows,
            "bypass_veh_h": counts.bypassed * HOUR / durations,
            "queue_veh": counts.mean_queue,
            "wait_s": counts.mean_queue * HOUR / rates,
            "occupancy_pct": _occupancy(self._at_merges(periods.traffic.density).max(axis=-1)),
        }
        return {"metering": by_row(columns)}

    def totals(self) -> list[object]:
        return [self._totals]

    def notes(self) -> Iterator[Note]:
        full = [
            f"{_label(meter)} ({queue:.0f} vehicles, room for {meter.storage:.0f})"
            for meter, queue in zip(self._meters, self._longest_queues, strict=True)
            if queue > meter.storage + 1
        ]
        if full:
            text = (
                f"The queue at these meters was longer than the ramp: {some(full)}. The wait behind the ramp's start "
                "counts. A real queue would block the street, and it does block a bypass."
            )
            yield Note(Topic.METERING, text, "overflow")
        is_blocked = self._blocked_waits > (1 - BLOCKED) * self._waits
        if blocked := [_label(meter) for meter in compress(self._meters, is_blocked)]:
            text = (
                f"These meters often had a queue, but released far less than their rate: {some(blocked)}. That queue "
                "comes from the merge or a signal. It counts as wait at the meter, though the meter did not cause it."
            )
            yield Note(Topic.METERING, text, "blocked")
        if unused := _unused_settings(self._settings):
            text = f"These metering settings do nothing under the rule {self._settings.rule}: {', '.join(unused)}."
            yield Note(Topic.METERING, text, "unused")
        skipped = unmeterable_ramps(self._layout, self._settings.setback_m)
        if skipped and not self._settings.ramps:
            yield Note(Topic.METERING, f"These on-ramps are not metered: {some(skipped)}. {NEEDS}", "skipped")

    def _rates_at(self, times: Array) -> Array:
        """[time, meter] in veh/h"""
        if self._schedule:
            return np.outer([self._schedule.at(time) for time in times.tolist()], np.ones(len(self._meters)))
        return np.outer(np.ones(len(times)), self._rates)

    def _update_rates(self, now: float, queues: Array) -> None:
        self._rates = np.array([self._next_rate(k, state) for k, state in enumerate(self._states(now, queues))])
        self._since_update = []
        self._queues_at_update = queues
        self._next_update = now + self._settings.interval_s

    def _next_rate(self, k: int, state: RampState) -> float:
        if self._settings.rule == "alinea":
            rate = self._alineas[k].rate(state)
        else:
            rate = self._own_rules.call(k, state)
        return float(np.clip(rate, *self._limits[k]))

    def _at_merges(self, density: Array) -> Array:
        """[..., meter, side]: the density on the through lanes, after each ramp and before it. The higher counts.

        Vehicles in the acceleration lane count too, so a loop after the merge reads a little less.
        """
        return density[..., self._merge_cells, self._merge_groups] * self._on_through_lanes

    def _states(self, now: float, queues: Array) -> Iterator[RampState]:
        density, flow = mean_traffic(self._since_update)
        speed = np.where(density > 0, ratio(flow, density), self._layout.speed_limits)
        hours = (now - self._since_update[0].begins[0]) / HOUR
        released = np.concatenate([periods.meters.released for periods in self._since_update if periods.meters]).sum(0)
        arrived = np.maximum(0, released + queues - self._queues_at_update)
        for k, (meter, by_side) in enumerate(zip(self._meters, self._at_merges(density), strict=True)):
            yield RampState(
                ramp=meter.ramp.edge,
                time_s=now,
                rate_veh_h=float(self._rates[k]),
                occupancy_pct=float(_occupancy(by_side.max())),
                speed_m_s=float(speed[self._merge_cells[k, by_side.argmax()], meter.ramp.group]),
                flow_veh_h=float(released[k] / hours),
                demand_veh_h=float(arrived[k] / hours),
                queue_veh=float(queues[k]),
                storage_veh=meter.storage,
            )


def _occupancy(density: Any) -> Any:
    return 100 * VEHICLE_LENGTH * density


def _label(meter: Meter) -> str:
    return meter.ramp.name or meter.ramp.edge


def _unused_settings(given: MeteringSettings) -> list[str]:
    of_any_rule = set().union(*KEYS_OF_RULES.values())
    of_other_rules = of_any_rule - KEYS_OF_RULES.get(given.rule, FEEDBACK_KEYS)
    return sorted(of_other_rules.intersection(given.model_dump(exclude_defaults=True)))


def _schedule_of(given: MeteringSettings) -> Schedule | None:
    if given.rule != "schedule":
        return None
    if not given.rate_schedule:
        raise InputError('metering.control is "schedule", so give metering.rate_schedule, such as {"06:00" = 600}.')
    return Schedule(given.rate_schedule)


def _fixed_rate(given: MeteringSettings, meter: Meter) -> float:
    """The ramp's own rate, or else the rate of all ramps."""
    for name, rate in given.rate_by_ramp.items():
        if meter.is_named(name):
            return rate
    if given.rate_veh_h is None:
        raise InputError(
            f'metering.control is "fixed", but the ramp {meter.ramp.edge} has no rate. Give metering.rate_veh_h.'
        )
    return given.rate_veh_h


def has_metering(settings: Settings) -> bool:
    given = settings.metering
    keys = list(given.model_dump(exclude_defaults=True))
    if given.control is None and given.rule == "none" and keys:
        raise InputError(f"metering.{keys[0]} does nothing without a rule. Set metering.control, such as alinea.")
    return given.is_on
