"""Ramp metering as a control: a fixed rate, a schedule, ALINEA with a queue override, or a user's rule."""

from collections.abc import Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np

from sumo_bridge.choice.node import Array
from sumo_bridge.clock import HOUR, SAME_TIME
from sumo_bridge.controls.interface import Actions, Control, Measurements, MeterRates, Tables
from sumo_bridge.corridor.diagram import cell_diagrams
from sumo_bridge.corridor.meters import NEEDS, Meter, chosen_meters, unmeterable_ramps
from sumo_bridge.corridor.model import Layout
from sumo_bridge.errors import InputError, some
from sumo_bridge.notes import Note, Topic
from sumo_bridge.policy.own_rules import METERING, OwnRules, Schedule, own_rule
from sumo_bridge.results.columns import Columns, ratio
from sumo_bridge.results.folder import as_text
from sumo_bridge.results.totals import MeteringTotals
from sumo_bridge.settings import MeteringSettings, Settings

VEHICLE_LENGTH = 5.0  # m. Occupancy is density times this length, as SUMO's loops measure it for cars.
TARGET_SHARE = 0.85  # ALINEA's default target, as a share of the occupancy at capacity.
MAX_RATE_PER_LANE = 1800.0  # veh/h
UNUSED_RATE = 300.0  # veh/h. ALINEA's rate stays within this of the flow released, so that it can act at once.
USABLE_STORAGE = 0.8  # The queue override holds the queue at this share of the ramp's storage.
OVERRIDE_TIME = 120.0  # s. The override aims to bring the queue to its limit in this time.
# A meter with a queue of so many vehicles is blocked if it releases less than this share of its rate.
LONG_QUEUE, BLOCKED, MUCH_OF_WAIT = 5, 0.7, 0.25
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
        self._settings, self._target, self._limits = settings, target, limits
        self._rate = limits[1]  # Without the override.

    def rate(self, ramp: RampState) -> float:
        before = min(self._rate, ramp.flow_veh_h + UNUSED_RATE)
        self._rate = float(
            np.clip(before + self._settings.gain_veh_h * (self._target - ramp.occupancy_pct), *self._limits)
        )
        max_queue = self._settings.max_queue_veh or USABLE_STORAGE * ramp.storage_veh
        return max(self._rate, ramp.demand_veh_h + (ramp.queue_veh - max_queue) * HOUR / OVERRIDE_TIME)


class MeteringControl(Control):
    def __init__(self, layout: Layout, settings: Settings) -> None:
        self._layout, self._settings = layout, (given := settings.metering)
        self._meters = meters = chosen_meters(layout, given)
        own_rule(METERING, given.rule)  # Refuses a user's rule that cannot be loaded.
        self._own_rules, self._schedule = OwnRules(METERING, given.rule), _schedule_of(given)
        highest = [given.max_rate_veh_h or MAX_RATE_PER_LANE * meter.lanes for meter in meters]
        self._limits = [(min(given.min_rate_veh_h, most), most) for most in highest]
        self._rates = np.array([_first_rate(given, *own) for own in zip(meters, highest, strict=True)])  # veh/h
        critical = cell_diagrams(layout, settings.diagram).critical_density
        self._alineas = [
            Alinea(
                given,
                given.target_occupancy_pct or TARGET_SHARE * _occupancy(critical[meter.cell, meter.ramp.group]),
                limits,
            )
            for meter, limits in zip(meters, self._limits, strict=True)
        ]
        self._since_update: list[Measurements] = []
        self._queues_at_update, self._longest_queues, self._waits, self._blocked_waits = np.zeros((4, len(meters)))
        self._totals = MeteringTotals()

    def actions(self, times: Array) -> Actions:
        return Actions(metering=MeterRates(self._meters, np.array([self._rates_at(time) for time in times]) / HOUR))

    def observe(self, period: Measurements) -> Tables:
        counts, rows = period.meters, self._rows(period)
        assert counts is not None
        self._longest_queues = np.maximum(self._longest_queues, counts.mean_queue)
        self._totals.released += counts.released.sum()
        self._waits += counts.mean_queue * period.duration
        self._totals.waiting_time, self._totals.still_queued = self._waits.sum(), counts.queue.sum()
        self._totals.longest_queue = self._longest_queues.max()
        self._since_update.append(period)
        if period.end - self._since_update[0].begin >= self._settings.interval_s - SAME_TIME:
            states = list(self._states())
            is_blocked = [own.queue_veh > LONG_QUEUE and own.flow_veh_h < BLOCKED * own.rate_veh_h for own in states]
            self._blocked_waits += np.where(is_blocked, counts.queue, 0) * self._settings.interval_s
            if self._settings.rule not in ("fixed", "schedule"):
                self._rates = np.array([self._next_rate(k, state) for k, state in enumerate(states)])
            self._since_update, self._queues_at_update = [], counts.queue
        return {"metering": rows}

    def totals(self) -> list[object]:
        return [self._totals]

    def notes(self) -> Iterator[Note]:
        full = [
            f"{meter.ramp.name or meter.ramp.edge} ({queue:.0f} vehicles, room for {meter.storage:.0f})"
            for meter, queue in zip(self._meters, self._longest_queues, strict=True)
            if queue > meter.storage + 1
        ]
        if full:
            text = (
                f"The queue at these meters was longer than the ramp: {some(full)}. The wait behind the ramp's start "
                "counts. A real queue would block the street, and it does block a bypass."
            )
            yield Note(Topic.METERING, text, "overflow")
        is_blocked = self._blocked_waits > MUCH_OF_WAIT * self._waits
        if blocked := [meter.ramp.name or meter.ramp.edge for meter in compress(self._meters, is_blocked)]:
            text = (
                f"These meters often had a queue, but released far less than their rate: {some(blocked)}. That queue "
                "comes from the merge or a signal. It counts as wait at the meter, though the meter did not cause it."
            )
            yield Note(Topic.METERING, text, "blocked")
        if unused := _unused_settings(self._settings):
            text = f"These metering settings do nothing under the rule {self._settings.rule}: {', '.join(unused)}."
            yield Note(Topic.METERING, text, "unused")
        if not self._settings.ramps and (skipped := unmeterable_ramps(self._layout, self._settings.setback_m)):
            yield Note(Topic.METERING, f"These on-ramps are not metered: {some(skipped)}. {NEEDS}", "skipped")

    def _rates_at(self, time: float) -> Array:
        return np.full(len(self._meters), self._schedule.at(time)) if self._schedule else self._rates

    def _next_rate(self, k: int, state: RampState) -> float:
        rate = self._alineas[k].rate(state) if self._settings.rule == "alinea" else self._own_rules.call(k, state)
        return float(np.clip(rate, *self._limits[k]))

    def _at_merges(self, periods: list[Measurements]) -> tuple[Array, Array]:
        """Each merge's occupancy and speed, in the cell after the ramp. If the cell before it is denser, in that."""
        layout, weights = self._layout, [period.duration for period in periods]
        density = np.average([period.density for period in periods], axis=0, weights=weights)
        flow = np.average([period.density * np.nan_to_num(period.speed) for period in periods], axis=0, weights=weights)
        occupancies, speeds = [], []
        for meter in self._meters:
            cells, group = [meter.cell, meter.cell - 1], meter.ramp.group
            through = np.array([layout.cells[cell].through[group] for cell in cells])
            on_through_lanes = np.nan_to_num(ratio(density[cells, group] * layout.lane_counts[cells, group], through))
            at = cells[int(on_through_lanes.argmax())], group
            occupancies.append(_occupancy(on_through_lanes.max()))
            speeds.append(flow[at] / density[at] if flow[at] else layout.speed_limits[at] * (not density[at]))
        return np.array(occupancies), np.array(speeds)

    def _states(self) -> Iterator[RampState]:
        periods = self._since_update
        counts, hours = [own.meters for own in periods if own.meters], (periods[-1].end - periods[0].begin) / HOUR
        released, queues = np.sum([own.released for own in counts], axis=0), counts[-1].queue
        demand = np.maximum(0, released + queues - self._queues_at_update)
        columns = self._rates_at(periods[-1].begin), *self._at_merges(periods), released / hours, demand / hours, queues
        for meter, values in zip(self._meters, np.column_stack(columns).tolist(), strict=True):
            yield RampState._make([meter.ramp.edge, periods[-1].end, *values, meter.storage])

    def _rows(self, period: Measurements) -> Columns:
        counts, rates = period.meters, self._rates_at(period.begin + period.duration / 2)
        assert counts is not None
        return {
            "ramp": np.array([as_text(meter.ramp.edge) for meter in self._meters]),
            "corridor": np.array([meter.corridor for meter in self._meters]),
            "time_s": np.full(len(rates), period.begin),
            "duration_s": np.full(len(rates), period.duration),
            "rate_veh_h": rates,
            "flow_veh_h": counts.released * HOUR / period.duration,
            "bypass_veh_h": counts.bypassed * HOUR / period.duration,
            "queue_veh": counts.mean_queue,
            "wait_s": counts.mean_queue * HOUR / rates,
            "occupancy_pct": self._at_merges([period])[0],
        }


def _occupancy(density: float) -> float:
    return 100 * VEHICLE_LENGTH * density


def _unused_settings(given: MeteringSettings) -> list[str]:
    by_rule = set().union(*KEYS_OF_RULES.values())
    return sorted(
        given.model_dump(exclude_defaults=True).keys() & by_rule - KEYS_OF_RULES.get(given.rule, FEEDBACK_KEYS)
    )


def _schedule_of(given: MeteringSettings) -> Schedule | None:
    if given.rule == "schedule" and not given.rate_schedule:
        raise InputError('metering.control is "schedule", so give metering.rate_schedule, such as {"06:00" = 600}.')
    return Schedule(given.rate_schedule) if given.rule == "schedule" else None


def _first_rate(given: MeteringSettings, meter: Meter, highest: float) -> float:
    if given.rule != "fixed":
        return highest
    if (
        rate := next((own for name, own in given.rate_by_ramp.items() if meter.is_named(name)), given.rate_veh_h)
    ) is None:
        raise InputError(
            f'metering.control is "fixed", but the ramp {meter.ramp.edge} has no rate. Give metering.rate_veh_h.'
        )
    return rate


def has_metering(settings: Settings) -> bool:
    given = settings.metering
    if given.control is None and given.rule == "none" and (keys := given.model_dump(exclude_defaults=True)):
        raise InputError(
            f"metering.{next(iter(keys))} does nothing without a rule. Set metering.control, such as alinea."
        )
    return given.rule != "none"
