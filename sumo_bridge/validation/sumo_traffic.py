"""Does the cell model match SUMO under the same choice model?"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sumo_bridge.corridor.model import GROUPS, Layout
from sumo_bridge.fitting.scores import MIN_FLOW, SCORING_INTERVAL, finite_mean, geh, intervals_in, level
from sumo_bridge.fitting.trials import TrialResult
from sumo_bridge.results.columns import Traffic, cell_columns, cell_labels
from sumo_bridge.results.reader import Run
from sumo_bridge.results.series import Series, binned, read_series
from sumo_bridge.settings import Settings
from sumo_bridge.validation.score_queue import score_queue

TRAFFIC_COLUMNS = ["flow_veh_h", "density_veh_km_lane", "speed_m_s"]


class _Side(NamedTuple):
    mean: Traffic
    singles: list[Traffic]


def score_traffic(
    layout: Layout, settings: Settings, micro: Sequence[Run], macro: TrialResult
) -> tuple[dict[str, Any], pd.DataFrame]:
    """The scores, and the paired table behind them."""
    runs, begin, limits = [read_series(run, layout) for run in micro], macro.series[0].times[0], settings.thresholds
    count = intervals_in(runs, begin, SCORING_INTERVAL)

    def mean(series: Sequence[Series]) -> Traffic:
        return binned(series, begin, SCORING_INTERVAL, count)

    seen, made, singles = mean(runs), mean(macro.series), [mean([run]) for run in runs]
    scores = _scores(made, seen, limits.geh)
    alone = [_scores(one, mean(runs[:k] + runs[k + 1 :]), limits.geh) for k, one in enumerate(singles) if len(runs) > 1]
    fits = {key: {"value": value, "sumo_spread": finite_mean([s[key] for s in alone])} for key, value in scores.items()}

    trips = level(macro.trip_times, np.array([run.summary["mean_trip_s"] for run in micro], np.float64))
    trip_error = trips["macro"] / trips["sumo"] - 1
    queue, queue_checks = score_queue(layout, settings, macro.series, runs, begin)
    checks = {
        "geh_share": bool(scores["geh_share"] >= limits.geh_share),
        "speed_error": not any(scores[f"speed_error_{group}"] > limits.speed_error for group in GROUPS),
        "trip_time_error": bool(abs(trip_error) <= limits.trip_time_error),
        **queue_checks,
    }
    result = {"passed": all(checks.values()), "checks": checks, "trip_time_error": trip_error, "mean_trip_s": trips}
    sides = _Side(seen, singles), _Side(made, [mean([run]) for run in macro.series])
    return result | fits | queue, _paired(layout, begin, *sides)


def _scores(made: Traffic, seen: Traffic, limit: float) -> dict[str, float]:
    statistic, used = geh(made.flow, seen.flow), seen.flow >= MIN_FLOW
    scores = {"geh_share": finite_mean(statistic[np.isfinite(statistic)] < limit)}
    for g, group in enumerate(GROUPS):
        own = used & (np.arange(2) == g)
        density_gap = finite_mean(np.abs(made.density - seen.density)[own])
        scores[f"speed_error_{group}"] = finite_mean(np.abs(made.speed[own] / seen.speed[own] - 1))
        scores[f"density_error_{group}"] = density_gap / finite_mean(seen.density[own])
    return scores


def _paired(layout: Layout, begin: float, sumo: _Side, macro: _Side) -> pd.DataFrame:
    exists, labels = cell_labels(layout)
    times = begin + SCORING_INTERVAL * np.arange(len(sumo.mean.flow))

    def columns(traffic: Traffic) -> pd.DataFrame:
        return pd.DataFrame(cell_columns(exists, labels, times, np.full(len(times), SCORING_INTERVAL), traffic))

    parts = [columns(sumo.mean)[["time_s", "duration_s", *labels]]]
    for name, side in (("sumo", sumo), ("macro", macro)):
        spread = pd.concat(map(columns, side.singles))[TRAFFIC_COLUMNS].groupby(level=0).std()
        parts += [columns(side.mean)[TRAFFIC_COLUMNS].add_prefix(f"{name}_"), spread.add_prefix(f"{name}_sd_")]
    return pd.concat(parts, axis=1).assign(geh=geh(macro.mean.flow, sumo.mean.flow)[:, exists].ravel())
