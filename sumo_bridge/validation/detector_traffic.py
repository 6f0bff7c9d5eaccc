"""Scoring simulated traffic against detector data: flows (GEH), vehicle-hours and queues."""

import numpy as np
import pandas as pd

from sumo_bridge.choice.node import Array
from sumo_bridge.clock import HOUR
from sumo_bridge.corridor.model import GP
from sumo_bridge.detectors.station_data import StationData, StationTraffic
from sumo_bridge.fitting.scores import geh, geh_share, judged, overlap
from sumo_bridge.modes import Simulator
from sumo_bridge.records import Scores
from sumo_bridge.settings import Thresholds
from sumo_bridge.surveys.replay import in_longer_intervals

FLOW_INTERVALS = {Simulator.MACRO: 900.0, Simulator.SUMO: 3600.0}  # s
VEHICLE_HOURS_ERRORS = {Simulator.MACRO: 0.06, Simulator.SUMO: 0.15}  # Unless the settings give a threshold.
RARE = 0.02  # If fewer than this share of the station-intervals are congested, the queue overlap is not judged.


class FieldScore:
    """Scores a simulation against station data. A station's GP lanes are congested below its `queue_speeds` entry."""

    def __init__(
        self, measured: StationData, queue_speeds: Array, simulator: Simulator, thresholds: Thresholds
    ) -> None:
        self._measured, self._queue_speeds = measured, queue_speeds
        self._simulator, self._limits = simulator, thresholds

    def is_congested(self, counted: StationTraffic) -> Array:
        return counted.speed[..., GP] < self._queue_speeds

    def scores(self, days: list[StationTraffic], simulated: StationTraffic) -> Scores:
        """The scores over all `days`. Where a measurement is missing, the simulated value is left out too."""
        observed = StationTraffic(*map(np.array, zip(*days, strict=True)))
        is_known = np.isfinite(observed.flow + observed.density).all(axis=-1)
        errors = np.concatenate([self._geh(day, simulated) for day in days])
        hours = [self._vehicle_hours(traffic, is_known) / len(days) for traffic in (observed, simulated)]
        observed_queue, simulated_queue = (self.is_congested(traffic) & is_known for traffic in (observed, simulated))
        scores = {
            "geh_share": geh_share(errors, self._limits.geh),
            "vehicle_hours_error": float(hours[1] / hours[0] - 1),
            "queue_overlap": overlap(observed_queue, simulated_queue),
            "vehicle_hours": {"measured": float(hours[0]), "simulated": float(hours[1])},
            "congested_share": {
                "measured": observed_queue.sum() / is_known.sum(),
                "simulated": simulated_queue.sum() / is_known.sum(),
            },
        }
        return scores | self._verdict(scores, (observed_queue | simulated_queue).sum() > RARE * is_known.sum())

    @property
    def flow_interval(self) -> float:
        width = self._measured.width
        return width * min(len(self._measured.times), max(1, round(FLOW_INTERVALS[self._simulator] / width)))

    def table(self, simulated: StationTraffic) -> pd.DataFrame:
        """The table for field.csv: measured and simulated values side by side."""
        measured, table = self._measured, self._measured.table()
        both = StationTraffic(*(np.broadcast_to(values, measured.counted.flow.shape) for values in simulated))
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

    def _geh(self, observed: StationTraffic, simulated: StationTraffic) -> Array:
        totals = (traffic.flow.sum(axis=-1) for traffic in (simulated, observed))
        return geh(*(in_longer_intervals(flow, self._measured.width, self.flow_interval) for flow in totals))

    def _verdict(self, scores: Scores, has_queue: bool) -> Scores:
        """Apply the thresholds. SUMO cannot match each station's jam density, so its queue overlap is not judged."""
        given = self._limits
        limits = {"geh_share": given.geh_share}
        limits["vehicle_hours_error"] = given.vehicle_hours_error or VEHICLE_HOURS_ERRORS[self._simulator]
        if has_queue and self._simulator is Simulator.MACRO:
            limits["queue_overlap"] = given.field_queue_overlap
        checks = judged(scores, limits)
        return {"thresholds": limits, "checks": checks, "passed": all(checks.values())}
