"""Scoring simulated traffic against detector data: flows (GEH), vehicle-hours, queues and the managed lane."""

import numpy as np
import pandas as pd

from sumo_bridge.choice.node import Array
from sumo_bridge.clock import HOUR
from sumo_bridge.corridor.model import GP, MANAGED, Group
from sumo_bridge.detectors.station_data import StationData, StationTraffic
from sumo_bridge.fitting.scores import finite_mean, geh, geh_share, judged, overlap
from sumo_bridge.modes import MPH, Simulator
from sumo_bridge.records import Scores
from sumo_bridge.settings import Thresholds
from sumo_bridge.surveys.replay import in_longer_intervals

FLOW_INTERVALS = {Simulator.MACRO: 900.0, Simulator.SUMO: 3600.0}  # s
VEHICLE_HOURS_ERRORS = {Simulator.MACRO: 0.06, Simulator.SUMO: 0.15}  # Unless the settings give a threshold.
RARE = 0.02  # If fewer than this share of the station-intervals are congested, the queue overlap is not judged.
SLOW_GP = 40 * MPH  # The managed lane's speed and flow are scored where the measured GP lanes are slower.


class FieldScore:
    """Scores a simulation against station data. A station's GP lanes are congested below its `queue_speeds` entry."""

    def __init__(
        self, measured: StationData, queue_speeds: Array, simulator: Simulator, thresholds: Thresholds
    ) -> None:
        self._measured, self._queue_speeds = measured, queue_speeds
        self._simulator, self._limits = simulator, thresholds

    def is_congested(self, counted: StationTraffic) -> Array:
        return counted.speed[..., GP] < self._queue_speeds

    def scores(
        self,
        days: list[StationTraffic],
        simulated_days: list[StationTraffic],
        for_lane: list[StationTraffic] | None = None,
    ) -> Scores:
        """The scores over all `days`. Where a measurement is missing, the simulated value is left out too.

        `for_lane` are other simulations of those days, on which the managed lane is scored.
        """
        for_lane = for_lane or simulated_days
        observed, simulated = _stacked(days), _stacked(simulated_days)
        is_known = np.isfinite(observed.flow + observed.density + simulated.flow).all(axis=-1)
        errors = np.concatenate([self._geh(*pair, [GP, MANAGED]) for pair in zip(days, simulated_days, strict=True)])
        in_lane = np.concatenate([self._geh(*pair, [MANAGED]) for pair in zip(days, for_lane, strict=True)])
        hours = [self._vehicle_hours(traffic, is_known) / len(days) for traffic in (observed, simulated)]
        observed_queue, simulated_queue = (self.is_congested(traffic) & is_known for traffic in (observed, simulated))
        scores = {
            "geh_share": geh_share(errors, self._limits.geh),
            "vehicle_hours_error": float(hours[1] / hours[0] - 1),
            "queue_overlap": overlap(observed_queue, simulated_queue),
            "managed_geh_share": geh_share(in_lane, self._limits.geh),
            **_beside_slow_traffic(observed, _stacked(for_lane)),
            "vehicle_hours": {"measured": float(hours[0]), "simulated": float(hours[1])},
            "congested_share": {
                "measured": observed_queue.sum() / is_known.sum(),
                "simulated": simulated_queue.sum() / is_known.sum(),
            },
        }
        is_slow = is_known & (observed.speed[..., GP] < SLOW_GP)
        has_queue, has_slow = (own.sum() > RARE * is_known.sum() for own in (observed_queue | simulated_queue, is_slow))
        return scores | self._verdict(scores, has_queue, has_slow)

    @property
    def flow_interval(self) -> float:
        width = self._measured.width
        return width * min(len(self._measured.times), max(1, round(FLOW_INTERVALS[self._simulator] / width)))

    def table(self, simulated_days: list[StationTraffic]) -> pd.DataFrame:
        """The table for field.csv: measured and simulated values side by side."""
        measured, table = self._measured, self._measured.table()
        both = _stacked(simulated_days)
        simulated_table, measures = (
            measured._replace(counted=both).table(),
            ["flow_veh_h", "density_veh_km_lane", "speed_m_s"],
        )
        table.insert(1, "held_out", table["day"].isin([measured.days[k] for k in measured.held_out]))
        parts = (
            source[measures].add_prefix(f"{name}_")
            for name, source in (("measured", table), ("simulated", simulated_table))
        )
        return pd.concat([table.drop(columns=measures), *parts], axis=1)

    def _vehicle_hours(self, counted: StationTraffic, is_known: Array) -> float:
        vehicles = counted.density.sum(axis=-1) * self._measured.reach
        return float(np.where(is_known, vehicles, 0.0).sum() * self._measured.width / HOUR)

    def _geh(self, observed: StationTraffic, simulated: StationTraffic, groups: list[Group]) -> Array:
        totals = (traffic.flow[..., groups].sum(axis=-1) for traffic in (simulated, observed))
        return geh(*(in_longer_intervals(flow, self._measured.width, self.flow_interval) for flow in totals))

    def _verdict(self, scores: Scores, has_queue: bool, has_slow_traffic: bool) -> Scores:
        """Apply the thresholds. SUMO cannot match each station's jam density, so its queue overlap is not judged."""
        given = self._limits
        limits = {"geh_share": given.geh_share}
        limits["vehicle_hours_error"] = given.vehicle_hours_error or VEHICLE_HOURS_ERRORS[self._simulator]
        if has_queue and self._simulator is Simulator.MACRO:
            limits["queue_overlap"] = given.field_queue_overlap
        if has_slow_traffic:
            limits["managed_speed_error_m_s"] = given.managed_speed_error_km_h / 3.6
        checks = judged(scores, limits)
        return {"thresholds": limits, "checks": checks, "passed": all(checks.values())}


def _stacked(days: list[StationTraffic]) -> StationTraffic:
    return StationTraffic(*map(np.array, zip(*days, strict=True)))


def _beside_slow_traffic(observed: StationTraffic, simulated: StationTraffic) -> Scores:
    chosen = (observed.speed[..., GP] < SLOW_GP) & np.isfinite((observed.speed + simulated.speed)[..., MANAGED])
    errors = (simulated.speed - observed.speed)[chosen, MANAGED]
    flow, simulated_flow = (finite_mean(own.flow[chosen, MANAGED]) for own in (observed, simulated))
    return {
        "managed_speed_error_m_s": finite_mean(errors),
        "managed_speed_absolute_error_m_s": finite_mean(abs(errors)),
        "managed_flow_error": simulated_flow / flow - 1 if flow else np.nan,
    }
