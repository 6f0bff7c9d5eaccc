"""Tuning the parameters that cannot be measured directly, until the CTM matches SUMO on the same vehicles.

The fit compares speeds, flows and queues on the corridor. It also compares the waits off the corridor: on an on-ramp,
or before SUMO can insert a vehicle.
"""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from sumo_bridge.common.clock import HOUR
from sumo_bridge.common.settings import MacroSettings, Settings, load_settings
from sumo_bridge.ctm.demand.loading import Loading
from sumo_bridge.fitting.estimation import Unknown, fit_least_squares
from sumo_bridge.fitting.runs import CtmTrials, Series, intervals_of, observe, queue_speeds
from sumo_bridge.fitting.scores import MIN_FLOW
from sumo_bridge.fitting.to_sumo.traffic import place_of, stretch_of
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.results.columns import ratio
from sumo_bridge.results.observations import Observations
from sumo_bridge.road.corridor.bottlenecks import cell_at
from sumo_bridge.road.corridor.model import GP, Layout, RampKind

WAIT_INTERVAL = 120.0  # s
UNHINDERED_QUANTILE = 0.1  # This quantile of the intervals' waits is taken as the time to enter without a queue.
TUNING_INTERVAL = 120.0  # s
TYPICAL_ERROR = 0.1  # A relative error. Larger errors count linearly instead of quadratically.
WAIT_SCALE = 1.5  # s. This error in the mean wait counts as much as a relative error of 1 in one speed.
QUEUE_WEIGHT = 2.0  # The weight of a cell's share of runs with a queue, relative to its speed error.
BLUR = 0.1  # The width of the smooth step between queued and not queued, as a share of the threshold speed.
PULL = 0.01  # The penalty per step away from a parameter's start. It holds parameters that the data do not determine.
SOLVER_OPTIONS: dict[str, Any] = {"loss": "soft_l1", "f_scale": TYPICAL_ERROR, "max_nfev": 15, "ftol": 1e-3}
LONG_WAIT = 5.0  # s. A shorter mean wait tells nothing about an entrance's capacity.
WORTH_KEEPING = 0.15  # An entrance capacity is kept only if the misfit grows by this share without it.
FRICTION = Unknown(low=0, start=0.05, high=1, scale=0.05)
SHORTFALL = Unknown(low=-0.3, start=0.08, high=0.4, scale=0.02)
ENTRANCE_SHORTFALL = Unknown(low=-0.4, start=0.0, high=0.4, scale=0.03)
# Queues are less dense where drivers merge, so the cell before a bottleneck gets its own jam density.
JAM_DENSITY_FACTOR = Unknown(low=0.3, start=0.8, high=1.2, scale=0.1)
# These are multiples of what was measured: the priority, the discharge rate, and the highest inflow.
RAMP_PRIORITY = Unknown(low=0.2, start=1, high=5, scale=0.1)
CAPACITY = Unknown(low=0.8, start=1.05, high=1.5, scale=0.02)
ENTRANCE_CAPACITY = Unknown(low=0.6, start=0.95, high=2, scale=0.02)
Table = dict[str, Any]


class Waits(NamedTuple):
    """Arrays [cell], for the vehicles that enter the corridor at each cell."""

    vehicles: Array
    mean: Array  # s, in addition to the time that entering takes without a queue.
    peak_flow: Array  # [cell, group], veh/s


class EntryQueues:
    """Measures waits to enter the corridor, by comparing when vehicles are due with when they entered in a run."""

    def __init__(self, loadings: Sequence[Loading], period: float, periods: int) -> None:
        self._period = period
        self._bounds = loadings[0].begin + period * np.arange(periods + 1)
        self._per_interval = max(1, round(WAIT_INTERVAL / period))
        self._due = np.zeros((periods, len(loadings[0].exits)))
        for loading in loadings:
            arrivals = (loading.arrivals + loading.spreading)[:periods].sum(axis=2) / len(loadings)
            np.add.at(self._due[: len(arrivals)].T, loading.source_cell, arrivals.T)

    def waits(self, runs: Sequence[Series]) -> Waits:
        joining = np.mean([run.means(run.traffic.joining, self._bounds) for run in runs], axis=0)
        joined = joining.sum(axis=2) * self._period
        due = self._due.sum(axis=0)
        waiting = (self._due - joined).cumsum(axis=0) * self._period
        mean = np.nan_to_num(ratio(waiting.sum(axis=0), due)) - self._unhindered(waiting, joined)
        return Waits(due, np.maximum(mean, 0), self._by_interval(joining).max(axis=0))

    def _unhindered(self, waiting: Array, joined: Array) -> Array:
        waiting = self._by_interval(waiting)
        joined = self._by_interval(joined)
        waits = waiting / np.where(joined >= MIN_FLOW * self._period, joined, np.nan)
        return pd.DataFrame(waits).quantile(UNHINDERED_QUANTILE).fillna(0).to_numpy()

    def _by_interval(self, values: Array) -> Array:
        return np.add.reduceat(values, np.arange(0, len(values), self._per_interval)) / self._per_interval


class Parameter(NamedTuple):
    """One tunable number in the settings table [macro]."""

    table: Table  # The table that holds it: [macro] itself, or an entry of one of its lists.
    key: str
    unknown: Unknown  # Its scale is a change that is just large enough to show in the results.


class Misfit:
    """The errors of the CTM's speeds, flows, queues, waits to enter and total time, against SUMO's `runs`."""

    def __init__(self, ctm: CtmTrials, settings: Settings, runs: Sequence[Series]) -> None:
        self._ctm = ctm
        self._settings = settings
        loading = ctm.loadings[0]
        begin = loading.begin
        end = loading.study_period.end
        period = settings.control.period_s
        self._times = intervals_of(runs, begin, TUNING_INTERVAL, end)
        self._queue_speeds = queue_speeds(ctm.layout, settings)[:, GP]
        each = observe(runs, ctm.layout, self._times, TUNING_INTERVAL)
        self._observed = each.mean()
        self._queued = self._queued_share(each)
        self._entries = EntryQueues(ctm.loadings, period, len(intervals_of(runs, begin, period, end)))
        self.waits = self._entries.waits(runs)

    def errors(self, macro: Table) -> Array:
        series = self._ctm.run(load_settings(self._settings, macro)).series
        each = observe(series, self._ctm.layout, self._times, TUNING_INTERVAL)
        simulated = each.mean()
        observed = self._observed
        sumo_waits = self.waits
        used = observed.flow >= MIN_FLOW
        speeds = np.log(simulated.speed.clip(TYPICAL_ERROR) / observed.speed.clip(TYPICAL_ERROR))[used]
        flows = (simulated.flow - observed.flow)[used] / observed.flow[used].mean()
        simulated_waits = self._entries.waits(series)
        waits = (simulated_waits.mean - sumo_waits.mean) * sumo_waits.vehicles / sumo_waits.vehicles.sum()
        # Designs are ranked by their total time, so its error weighs as much as the same error in every speed.
        total = len(speeds) * np.log(_total_time(simulated, simulated_waits) / _total_time(observed, sumo_waits))
        queues = QUEUE_WEIGHT * (self._queued_share(each) - self._queued).ravel()
        return np.nan_to_num(np.concatenate([speeds, flows, queues, waits / WAIT_SCALE, [total]]))

    def size(self, macro: Table) -> float:
        """The loss that the solver minimises: quadratic in small errors, and linear in large ones."""
        return (np.hypot(1, self.errors(macro) / TYPICAL_ERROR) - 1).sum()

    def _queued_share(self, runs: Observations) -> Array:
        """[interval, cell]: the share of the runs with a GP queue. A speed near the threshold counts in part."""
        speeds = runs.only(runs.flow >= MIN_FLOW).speed[..., GP]
        return np.nan_to_num(expit((1 - speeds / self._queue_speeds) / BLUR)).mean(axis=0)


def _total_time(traffic: Observations, waits: Waits) -> float:
    """Vehicle-seconds on the corridors, and waiting to enter them."""
    return np.nansum(traffic.vehicles) * traffic.width + waits.mean @ waits.vehicles


def tune(ctm: CtmTrials, settings: Settings, runs: Sequence[Series]) -> Table:
    """Return the tuned table [macro]. `settings` has the measured values, with discharge rates as capacities."""
    layout = ctm.layout
    misfit = Misfit(ctm, settings, runs)
    entrances = list(_busy_entrances(layout, misfit.waits))
    tuned = _tuned(layout, settings.macro, entrances, misfit)
    needed = [entrance for k, entrance in enumerate(entrances) if _is_needed(k, tuned, misfit)]
    return tuned if needed == entrances else _tuned(layout, settings.macro, needed, misfit)


def _tuned(layout: Layout, measured: MacroSettings, entrances: list[Table], misfit: Misfit) -> Table:
    macro = measured.model_dump(exclude_unset=True, exclude={"arrivals"}) | {"entrances": entrances}
    parameters = []
    if measured.bottlenecks:
        parameters.append(Parameter(macro, "friction", FRICTION))
        if any(ramp.kind is RampKind.ON for ramp in layout.ramps):
            parameters.append(Parameter(macro, "ramp_priority", RAMP_PRIORITY.times(measured.ramp_priority)))
    for number, place in enumerate(measured.bottlenecks):
        bottleneck = macro["bottlenecks"][number]
        cell, group = cell_at(layout, place, "bottlenecks")
        stretch_before = stretch_of(layout, cell - 1, group)
        macro["stretches"].append(stretch_before)
        parameters += _capacity_parameters(bottleneck, CAPACITY, SHORTFALL)
        parameters.append(Parameter(stretch_before, "jam_density_factor", JAM_DENSITY_FACTOR))
    for entrance in entrances:
        parameters += _capacity_parameters(entrance, ENTRANCE_CAPACITY, ENTRANCE_SHORTFALL)
    return _fit_parameters(parameters, macro, misfit) if parameters else macro


def _capacity_parameters(place: Table, capacity: Unknown, shortfall: Unknown) -> list[Parameter]:
    """Those of a bottleneck or an entrance."""
    return [
        Parameter(place, "capacity_veh_h", capacity.times(place["capacity_veh_h"])),
        Parameter(place, "shortfall", shortfall),
    ]


def _busy_entrances(layout: Layout, waits: Waits) -> Iterator[Table]:
    """The entrances where SUMO's vehicles wait, each with its highest inflow as its capacity."""
    for k, (mean_wait, by_group) in enumerate(zip(waits.mean, waits.peak_flow, strict=True)):
        peak_flow = by_group.max()
        if mean_wait >= LONG_WAIT and peak_flow >= MIN_FLOW:
            yield place_of(layout, k, by_group.argmax()) | {"capacity_veh_h": HOUR * peak_flow}


def _fit_parameters(parameters: list[Parameter], macro: Table, misfit: Misfit) -> Table:
    """Robust least squares."""

    def table_with(values: Array) -> Table:
        # Trials run in parallel, so each has a copy. As one copy is made of both, its parameters lie in its tables.
        changed, its_parameters = deepcopy((macro, parameters))
        for (table, key, _), value in zip(its_parameters, values, strict=True):
            table[key] = value
        return changed

    def errors(values: Array) -> Array:
        return misfit.errors(table_with(values))

    unknowns = [parameter.unknown for parameter in parameters]
    return table_with(fit_least_squares(errors, unknowns, PULL, step=0.5, **SOLVER_OPTIONS))


def _is_needed(entrance: int, macro: Table, misfit: Misfit) -> bool:
    """Whether the fit is clearly worse without this entrance's capacity.

    If a merge already explains the wait, a capacity just above the observed flows would wrongly cap a higher demand.
    """
    others = [entry for number, entry in enumerate(macro["entrances"]) if number != entrance]
    return misfit.size(macro | {"entrances": others}) > (1 + WORTH_KEEPING) * misfit.size(macro)
