"""Flow and density at the usable detector stations, by lane group. A survey stores them as measured.csv."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sumo_bridge.choice.node import Array
from sumo_bridge.corridor.model import GROUPS
from sumo_bridge.policy.rules import Policy
from sumo_bridge.results.columns import ratio

HOLD_OUT_EVERY = 3  # Days.


class StationTraffic(NamedTuple):
    """Arrays [..., interval, station, group], summed over the group's lanes. NaN means not measured."""

    flow: Array
    density: Array

    @property
    def speed(self) -> Array:
        return ratio(self.flow, self.density)

    def of(self, chosen: Any) -> "StationTraffic":
        return StationTraffic(self.flow[chosen], self.density[chosen])


class StationData(NamedTuple):
    stations: list[str]
    positions: Array  # m from the start of the corridor.
    lanes: Array  # [station, group]
    days: list[str]
    times: Array  # s. The start time of each interval.
    width: float
    counted: StationTraffic  # Its first axis is the day.

    @property
    def held_out(self) -> list[int]:
        """The days that are kept out of the fit, for validation: every third day, or the second of two."""
        days = list(range(len(self.days)))
        return days[HOLD_OUT_EVERY - 1 :: HOLD_OUT_EVERY] or days[1:]

    def on_days(self, days: Iterable[int]) -> "StationData":
        chosen = list(days)
        return self._replace(days=[self.days[k] for k in chosen], counted=self.counted.of(chosen))

    @property
    def fitted_days(self) -> list[int]:
        return [k for k in range(len(self.days)) if k not in self.held_out]

    @property
    def fitted(self) -> StationTraffic:
        """The mean of the days that are not held out."""
        days = self.fitted_days
        return StationTraffic(
            *(ratio(np.nansum(v[days], axis=0), np.isfinite(v[days]).sum(axis=0)) for v in self.counted)
        )

    @property
    def reach(self) -> Array:
        """The length of road that each station represents.

        It extends halfway to each neighbour. The first and the last station extend equally far on both sides.
        """
        return np.gradient(self.positions)

    def is_open(self, policy: Policy) -> Array:
        return np.array([policy.is_open(time + self.width / 2) for time in self.times])

    def for_fitting(self, policy: Policy) -> Array:
        """By interval, whether the managed lane's own measurements may be used for fitting.

        If a day is held out, all intervals may. Otherwise only the first half of the open hours and the first half of
        the restricted hours may, and the rest is kept for validation.
        """
        chosen, is_open = np.full(len(self.times), bool(self.held_out)), self.is_open(policy)
        for hours in (np.flatnonzero(is_open), np.flatnonzero(~is_open)):
            chosen[hours[: (len(hours) + 1) // 2]] = True
        return chosen

    def table(self) -> pd.DataFrame:
        keys = {"day": self.days, "time_s": self.times, "station": self.stations, "group": GROUPS}
        table = pd.MultiIndex.from_product(list(keys.values()), names=list(keys)).to_frame(index=False)
        return table.assign(
            duration_s=self.width,
            position_m=np.resize(self.positions.repeat(2), len(table)),
            lanes=np.resize(self.lanes, len(table)),
            flow_veh_h=(self.counted.flow * 3600).ravel().round(1),
            density_veh_km_lane=(self.counted.density * 1000 / self.lanes).ravel().round(3),
            speed_m_s=self.counted.speed.ravel().round(2),
        )

    @classmethod
    def from_table(cls, table: pd.DataFrame) -> "StationData":
        table = table.sort_values(["day", "time_s", "position_m", "station", "group"], key=_sort_key)
        days, times, stations = (table[key].unique() for key in ("day", "time_s", "station"))
        shape = len(days), len(times), len(stations), 2
        keys = "position_m", "lanes", "flow_veh_h", "density_veh_km_lane"
        positions, lanes, flow, density = (table[key].to_numpy(float).reshape(shape) for key in keys)
        counted, width = StationTraffic(flow / 3600, density * lanes / 1000), float(table["duration_s"].iloc[0])
        return cls(list(stations), positions[0, 0, :, 0], lanes[0, 0], list(days), times.astype(float), width, counted)


def _sort_key(column: pd.Series) -> pd.Series:
    """A sort key that puts "day 10" after "day 9"."""
    return column.str.rjust(12) if column.name == "day" else column


def filled(values: Array) -> Array:
    """Fill the gaps in an array [interval, ...] by linear interpolation in time."""
    flat = pd.DataFrame(values.reshape(len(values), -1)).interpolate(limit_direction="both")
    return flat.fillna(0).to_numpy().reshape(values.shape)


def smoothed(values: Array, intervals: int) -> Array:
    """A moving average of an array [interval, ...] that preserves its sum.

    The window is Gaussian, because a rectangular window can leave oscillations in the result.
    """
    from scipy.ndimage import gaussian_filter1d

    return gaussian_filter1d(values, max(intervals, 1) / 12**0.5, axis=0, mode="reflect")
