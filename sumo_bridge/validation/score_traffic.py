"""Does the cell model match SUMO under the same choice model?"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from sumo_bridge.choice.node import Array
from sumo_bridge.corridor.diagram import cell_diagrams
from sumo_bridge.corridor.model import GP, GROUPS, Layout
from sumo_bridge.results.columns import Traffic, cell_columns, cell_labels, ratio
from sumo_bridge.results.reader import Run
from sumo_bridge.settings import Settings
from sumo_bridge.validation.binning import (
    CONGESTED,
    MIN_FLOW,
    SCORING_INTERVAL,
    Series,
    binned,
    intervals_in,
    read_series,
)

QUEUE_INTERVAL = 120.0  # s


def geh(modelled: Array, observed: Array) -> Array:
    """The GEH statistic of hourly flows, from flows in veh/s. NaN where neither has a vehicle in an interval."""
    total = (modelled + observed) * ((modelled + observed) * SCORING_INTERVAL >= 1)
    return np.sqrt(3600 * ratio(2 * (modelled - observed) ** 2, total))


def score_traffic(
    layout: Layout, settings: Settings, micro: Sequence[Run], macro: Run
) -> tuple[dict[str, Any], pd.DataFrame]:
    """The scores, and the paired table behind them."""
    runs, twin = [read_series(run, layout) for run in micro], read_series(macro, layout)
    begin, limits = twin.times[0], settings.thresholds
    count = intervals_in(runs, begin, SCORING_INTERVAL)

    def mean(series: Sequence[Series]) -> Traffic:
        return binned(series, begin, SCORING_INTERVAL, count)

    seen, made, singles = mean(runs), mean([twin]), [mean([run]) for run in runs]
    scores = _scores(made, seen, limits.geh)
    spread = [
        _scores(one, mean(runs[:k] + runs[k + 1 :]), limits.geh) for k, one in enumerate(singles) if len(runs) > 1
    ]
    fits = {name: {"value": value, "sumo_spread": _mean([s[name] for s in spread])} for name, value in scores.items()}

    trips = [run.summary["mean_trip_s"] for run in micro]
    queues = np.array([_queue(layout, settings, run, begin) for run in runs])
    start, extent = _queue(layout, settings, twin, begin)
    levels = {
        "mean_trip_s": _level(macro.summary["mean_trip_s"], trips),
        "queue_start_s": _level(start, queues[:, 0]),
        "queue_extent_m": _level(extent, queues[:, 1]),
    }
    trip_error = levels["mean_trip_s"]["macro"] / levels["mean_trip_s"]["sumo"] - 1
    checks = {
        "geh_share": bool(scores["geh_share"] >= limits.geh_share),
        "speed_error": not any(scores[f"speed_error_{group}"] > limits.speed_error for group in GROUPS),
        "trip_time_error": bool(abs(trip_error) <= limits.trip_time_error),
    }
    result = {"passed": all(checks.values()), "checks": checks, "trip_time_error": trip_error, **fits, **levels}
    return result, _paired(layout, begin, seen, made, singles)


def _mean(values: Any) -> float:
    finite = np.asarray(values, dtype=np.float64)
    finite = finite[np.isfinite(finite)]
    return float(finite.mean()) if len(finite) else np.nan


def _scores(made: Traffic, seen: Traffic, limit: float) -> dict[str, float]:
    statistic, used = geh(made.flow, seen.flow), seen.flow >= MIN_FLOW
    scores = {"geh_share": _mean(statistic[np.isfinite(statistic)] < limit)}
    for g, group in enumerate(GROUPS):
        own = used & (np.arange(2) == g)
        scores[f"speed_error_{group}"] = _mean(np.abs(made.speed[own] / seen.speed[own] - 1))
        scores[f"density_error_{group}"] = _mean(np.abs(made.density - seen.density)[own]) / _mean(seen.density[own])
    return scores


def _level(macro: float | None, sumo: Any) -> dict[str, Any]:
    values = np.asarray(sumo, dtype=np.float64)
    values = values[np.isfinite(values)]
    return {"macro": macro, "sumo": _mean(values), "sumo_sd": values.std(ddof=1) if len(values) > 1 else np.nan}


def _queue(layout: Layout, settings: Settings, run: Series, begin: float) -> tuple[float, float]:
    """When the GP lanes are first congested (NaN if never), and the most metres that are at one time."""
    traffic = binned([run], begin, QUEUE_INTERVAL, intervals_in([run], begin, QUEUE_INTERVAL))
    slow = traffic.speed < CONGESTED * cell_diagrams(layout, settings.diagram).free_speed
    metres = (slow & (traffic.flow >= MIN_FLOW))[:, :, GP] @ np.array([cell.end - cell.start for cell in layout.cells])
    return (begin + QUEUE_INTERVAL * np.argmax(metres > 0) if metres.any() else np.nan), metres.max()


def _paired(layout: Layout, begin: float, seen: Traffic, made: Traffic, singles: list[Traffic]) -> pd.DataFrame:
    exists, labels = cell_labels(layout)
    times = begin + SCORING_INTERVAL * np.arange(len(seen.flow))

    def columns(traffic: Traffic) -> pd.DataFrame:
        return pd.DataFrame(cell_columns(exists, labels, times, np.full(len(times), SCORING_INTERVAL), traffic))

    measures = ["flow_veh_h", "density_veh_km_lane", "speed_m_s"]
    sumo, spread = columns(seen), pd.concat(map(columns, singles))[measures].groupby(level=0).std()
    sides = {"sumo_": sumo[measures], "sumo_sd_": spread, "macro_": columns(made)[measures]}
    table = pd.concat([sumo.drop(columns=measures), *(side.add_prefix(name) for name, side in sides.items())], axis=1)
    return table.assign(geh=geh(made.flow, seen.flow)[:, exists].ravel())
