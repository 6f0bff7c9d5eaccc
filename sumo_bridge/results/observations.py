"""Observations: the flow, density and speed that detectors measured, or that a simulator gave.

The fitter compares one set of observations with another, and does not care where either came from.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sumo_bridge.common.clock import HOUR
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.results.columns import or_else, ratio
from sumo_bridge.results.folder import MEAN_DAY
from sumo_bridge.results.study_period import StudyPeriod
from sumo_bridge.road.corridor.model import GROUPS, Layout


class Places(NamedTuple):
    """Where traffic is observed: at detector stations, or in the cells of a layout."""

    names: Sequence[str]
    positions: Array  # m
    lengths: Array  # m of road that each place stands for.
    lanes: Array  # [place, group]

    @classmethod
    def of_stations(cls, names: list[str], positions: Array, lanes: Array) -> "Places":
        """A station stands for the road halfway to its neighbours. The two at the ends reach equally far both ways."""
        return cls(names, positions, np.gradient(positions), lanes)

    @classmethod
    def of_cells(cls, layout: Layout) -> "Places":
        names = [str(number) for number in range(len(layout.cells))]
        middles = np.array([(cell.start + cell.end) / 2 for cell in layout.cells])
        return cls(names, middles, layout.cell_lengths, layout.lane_counts)


@dataclass(frozen=True)
class Observations:
    """Arrays [replication, interval, place, group], in metres and seconds. NaN marks a gap.

    A replication is a day or a seed. Flow and density are those of all lanes of the group together.
    """

    flow: Array
    density: Array
    speed: Array
    replications: list[str]
    times: Array  # The start of each interval.
    width: float  # The length of an interval.
    places: Places

    @property
    def total_flow(self) -> Array:
        """[replication, interval, place], over both groups."""
        return self.flow.sum(axis=-1)

    @property
    def vehicles(self) -> Array:
        """[replication, interval, place]: the vehicles on the road that the place stands for."""
        return self.density.sum(axis=-1) * self.places.lengths

    @property
    def lane_density(self) -> Array:
        """The density of one lane. NaN where the group has no lanes."""
        return ratio(self.density, self.places.lanes)

    def without_gaps(self) -> "Observations":
        """A place with a gap follows the places around it, at its usual ratio to them."""
        return self._with_each(_filled_from_neighbours)

    def of(self, numbers: Sequence[int]) -> "Observations":
        """Only these replications."""
        chosen = list(numbers)
        return self._with_each(lambda values: values[chosen], replications=[self.replications[k] for k in chosen])

    def at(self, stations: list[int]) -> "Observations":
        """Only these stations. They then stand for the whole road."""
        names, positions, _, lanes = self.places
        places = Places.of_stations([names[k] for k in stations], positions[stations], lanes[stations])
        return self._with_each(lambda values: values[:, :, stations], places=places)

    def during(self, period: StudyPeriod) -> "Observations":
        """Only the intervals that lie within the period."""
        is_kept = period.contains(self.times) & (self.times + self.width <= period.end)
        return self._with_each(lambda values: values[:, is_kept], times=self.times[is_kept])

    def only(self, is_kept: Array) -> "Observations":
        """With gaps wherever `is_kept`, which broadcasts to the arrays, is false."""
        return self._with_each(lambda values: np.where(is_kept, values, np.nan))

    def mean(self) -> "Observations":
        """One replication, which is the mean of all. Speeds are weighted by density."""
        weights = np.where(np.isfinite(self.speed), self.density, np.nan)
        speed = ratio(known_mean(weights * self.speed), known_mean(weights))
        flow = known_mean(self.flow)
        density = known_mean(self.density)
        return replace(self, flow=flow[None], density=density[None], speed=speed[None], replications=[MEAN_DAY])

    def averaged(self, values: Array, duration: float) -> Array:
        """Average an array [replication, interval, ...] over about `duration`. An incomplete last part is dropped."""
        count = self.intervals_in(duration)
        whole = len(self.times) // count * count
        return values[:, :whole].reshape(len(values), -1, count, *values.shape[2:]).mean(axis=2)

    def intervals_in(self, duration: float) -> int:
        """At least one, and at most all."""
        return min(len(self.times), max(1, round(duration / self.width)))

    def table(self) -> pd.DataFrame:
        """As in measured.csv."""
        keys = {"day": self.replications, "time_s": self.times, "station": self.places.names, "group": GROUPS}
        table = pd.MultiIndex.from_product(list(keys.values()), names=list(keys)).to_frame(index=False)
        return table.assign(
            duration_s=self.width,
            position_m=np.resize(self.places.positions.repeat(len(GROUPS)), len(table)),
            lanes=np.resize(self.places.lanes, len(table)),
            flow_veh_h=(self.flow * HOUR).ravel().round(1),
            density_veh_km_lane=(self.lane_density * 1000).ravel().round(3),
            speed_m_s=self.speed.ravel().round(2),
        )

    @classmethod
    def from_table(cls, table: pd.DataFrame) -> "Observations":
        table = table.sort_values(["day", "time_s", "position_m", "station", "group"], key=_sort_key)
        days, times, stations = (table[key].unique() for key in ("day", "time_s", "station"))

        def column(name: str) -> Array:
            return table[name].to_numpy(float).reshape(len(days), len(times), len(stations), len(GROUPS))

        lanes = column("lanes")
        flow = column("flow_veh_h") / HOUR
        density = np.where(lanes > 0, column("density_veh_km_lane") * lanes / 1000, 0.0)
        places = Places.of_stations(list(stations), column("position_m")[0, 0, :, 0], lanes[0, 0])
        width = float(table["duration_s"].iloc[0])
        return cls(flow, density, ratio(flow, density), list(days), times.astype(float), width, places)

    def _with_each(self, change: Any, **others: Any) -> "Observations":
        return replace(self, flow=change(self.flow), density=change(self.density), speed=change(self.speed), **others)


def stacked(parts: Sequence[Observations]) -> Observations:
    """The replications of several observations of the same places and intervals."""
    return replace(
        parts[0],
        flow=np.concatenate([part.flow for part in parts]),
        density=np.concatenate([part.density for part in parts]),
        speed=np.concatenate([part.speed for part in parts]),
        replications=[name for part in parts for name in part.replications],
    )


def known_mean(values: Array, axis: Any = 0) -> Array:
    """The mean of the values that are not NaN. It is NaN where all are."""
    return ratio(or_else(values).sum(axis=axis), np.isfinite(values).sum(axis=axis))


def filled(values: Array) -> Array:
    """Fill the gaps in an array [interval, ...] by linear interpolation in time."""
    flat = pd.DataFrame(values.reshape(len(values), -1)).interpolate(limit_direction="both")
    return flat.fillna(0).to_numpy().reshape(values.shape)


def _filled_from_neighbours(values: Array) -> Array:
    """Of an array [replication, interval, place, group]. Gaps at all places at once are filled in time."""
    complete = np.empty(values.shape)
    for day, group in np.ndindex(len(values), len(GROUPS)):
        table = pd.DataFrame(values[day, :, :, group])
        usual = table.div(table.mean(axis=1), axis=0).median().fillna(1)
        around = (table / usual).interpolate(axis=1, limit_direction="both") * usual
        complete[day, :, :, group] = filled(table.fillna(around).to_numpy())
    return complete


def smoothed(values: Array, intervals: int) -> Array:
    """A moving average of an array [interval, ...] that preserves its sum.

    The window is Gaussian, because a rectangular window can leave oscillations in the result.
    """
    from scipy.ndimage import gaussian_filter1d

    deviation = max(intervals, 1) / 12**0.5  # That of a rectangular window of this many intervals.
    return gaussian_filter1d(values, deviation, axis=0, mode="reflect")


def spans_of(is_set: Array) -> list[slice]:
    """Each run of true values."""
    ends = np.flatnonzero(np.diff(is_set, prepend=False, append=False))
    return [slice(first, end) for first, end in ends.reshape(-1, 2).tolist()]


def _sort_key(column: pd.Series) -> pd.Series:
    """A sort key that puts "day 10" after "day 9"."""
    return column.str.rjust(12) if column.name == "day" else column
