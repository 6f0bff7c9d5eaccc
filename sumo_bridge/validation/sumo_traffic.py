"""Scoring the CTM against SUMO under the same choice model.

The scores cover flows, speeds, densities and trip times, and when, where and how often queues form.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sumo_bridge.corridor.model import GP, GROUPS, Layout
from sumo_bridge.fitting.scores import (
    ERRORS,
    MIN_FLOW,
    SCORING_INTERVAL,
    finite,
    finite_mean,
    geh,
    geh_share,
    judged,
    overlap,
)
from sumo_bridge.fitting.trials import Series, TrialResult, binned, intervals_in, queue_speeds, read_series
from sumo_bridge.records import Scores
from sumo_bridge.results.columns import Traffic, cell_columns, cell_labels
from sumo_bridge.results.reader import Run
from sumo_bridge.settings import Settings

TRAFFIC_COLUMNS = ["flow_veh_h", "density_veh_km_lane", "speed_m_s"]
QUEUE_INTERVAL = 120.0  # s
USUAL = 0.5  # Queues are judged only if they form in at least this share of the runs of SUMO or of the CTM.


class _SimulatorTraffic(NamedTuple):
    mean: Traffic
    singles: list[Traffic]


def score_traffic(
    layout: Layout, settings: Settings, micro: Sequence[Run], macro: TrialResult
) -> tuple[Scores, pd.DataFrame]:
    """The scores, and a table of SUMO's and the CTM's values by cell and interval."""
    runs, begin, limits = [read_series(run, layout) for run in micro], macro.series[0].times[0], settings.thresholds
    count = intervals_in(runs, begin, SCORING_INTERVAL)

    def mean(series: Sequence[Series]) -> Traffic:
        return binned(series, begin, SCORING_INTERVAL, count)

    sumo_mean, ctm_mean, singles = mean(runs), mean(macro.series), [mean([run]) for run in runs]
    scores = _scores(ctm_mean, sumo_mean, limits.geh)
    leave_one_out = [
        _scores(one, mean(runs[:k] + runs[k + 1 :]), limits.geh) for k, one in enumerate(singles) if len(runs) > 1
    ]
    fits = {
        key: {"value": value, "sumo_spread": finite_mean([s[key] for s in leave_one_out])}
        for key, value in scores.items()
    }

    trips = level(macro.trip_times, np.array([run.summary["mean_trip_s"] for run in micro], np.float64))
    trip_error = trips["macro"] / trips["sumo"] - 1
    queue, queue_checks = score_queue(layout, settings, macro.series, runs, begin)
    speed_error = np.nan_to_num([scores[f"speed_error_{group}"] for group in GROUPS]).max()  # An unused lane has none.
    deciding = {"geh_share": scores["geh_share"], "speed_error": speed_error, "trip_time_error": trip_error}
    checks = judged(deciding, limits.model_dump()) | queue_checks
    result = {"passed": all(checks.values()), "checks": checks, "trip_time_error": trip_error, "mean_trip_s": trips}
    simulators = (
        _SimulatorTraffic(sumo_mean, singles),
        _SimulatorTraffic(ctm_mean, [mean([run]) for run in macro.series]),
    )
    return result | fits | queue, _paired(layout, begin, *simulators)


def _scores(simulated: Traffic, observed: Traffic, limit: float) -> dict[str, float]:
    statistic, used = geh(simulated.flow, observed.flow), observed.flow >= MIN_FLOW
    scores = {"geh_share": geh_share(statistic, limit)}
    for g, group in enumerate(GROUPS):
        in_group = used & (np.arange(2) == g)
        density_gap = finite_mean(np.abs(simulated.density - observed.density)[in_group])
        scores[f"speed_error_{group}"] = finite_mean(np.abs(simulated.speed[in_group] / observed.speed[in_group] - 1))
        scores[f"density_error_{group}"] = density_gap / finite_mean(observed.density[in_group])
    return scores


def _paired(layout: Layout, begin: float, sumo: _SimulatorTraffic, macro: _SimulatorTraffic) -> pd.DataFrame:
    exists, labels = cell_labels(layout)
    times = begin + SCORING_INTERVAL * np.arange(len(sumo.mean.flow))

    def columns(traffic: Traffic) -> pd.DataFrame:
        return pd.DataFrame(cell_columns(exists, labels, times, np.full(len(times), SCORING_INTERVAL), traffic))

    parts = [columns(sumo.mean)[["time_s", "duration_s", *labels]]]
    for name, results in (("sumo", sumo), ("macro", macro)):
        spread = pd.concat(map(columns, results.singles))[TRAFFIC_COLUMNS].groupby(level=0).std()
        parts += [columns(results.mean)[TRAFFIC_COLUMNS].add_prefix(f"{name}_"), spread.add_prefix(f"{name}_sd_")]
    return pd.concat(parts, axis=1).assign(geh=geh(macro.mean.flow, sumo.mean.flow)[:, exists].ravel())


class QueueHistory:
    """The GP lanes' queues in several runs."""

    def __init__(self, layout: Layout, settings: Settings, runs: Sequence[Series], begin: float, count: int) -> None:
        limit, lengths = queue_speeds(layout, settings), layout.cell_lengths
        traffic = (binned([run], begin, QUEUE_INTERVAL, count) for run in runs)
        queued = np.array([((own.speed < limit) & (own.flow >= MIN_FLOW))[:, :, GP] for own in traffic])
        self.metres = queued * lengths  # [run, interval, cell]
        self.formed = queued.any(axis=(1, 2))
        self.start = np.where(self.formed, begin + QUEUE_INTERVAL * queued.any(axis=2).argmax(axis=1), np.nan)
        self.longest = self.metres.sum(axis=2).max(axis=1)


def score_queue(
    layout: Layout, settings: Settings, made: Sequence[Series], seen: Sequence[Series], begin: float
) -> tuple[Scores, dict[str, bool]]:
    """The scores, and whether each is within its threshold."""
    count = intervals_in([*made, *seen], begin, QUEUE_INTERVAL)
    macro, sumo = (QueueHistory(layout, settings, runs, begin, count) for runs in (made, seen))
    leave_one_out = [
        overlap(sumo.metres[k], np.delete(sumo.metres, k, 0).mean(axis=0)) for k in range(len(seen)) if len(seen) > 1
    ]
    shared = overlap(macro.metres.mean(axis=0), sumo.metres.mean(axis=0))
    scores: Scores = {
        "queue_share": level(macro.formed, sumo.formed),
        "queue_start_s": level(macro.start, sumo.start),
        "queue_extent_m": level(macro.longest, sumo.longest),
        "queue_overlap": {"value": shared, "sumo_spread": finite_mean(leave_one_out)},
        "queue_start_error_s": finite_mean(macro.start) - finite_mean(sumo.start),
        "queue_length_error": macro.longest.mean() / sumo.longest.mean() - 1 if sumo.formed.any() else np.nan,
    }
    is_usual = max(macro.formed.mean(), sumo.formed.mean()) >= USUAL
    deciding = {key: value for key, value in scores.items() if key in ERRORS} | {"queue_overlap": shared}
    return scores, judged(deciding, settings.thresholds.model_dump()) if is_usual else {}


def level(macro: ArrayLike, sumo: ArrayLike) -> dict[str, float]:
    """The mean and the standard deviation over the runs, for the CTM and for SUMO."""
    statistics: dict[str, float] = {}
    for simulator, values in (("macro", finite(macro)), ("sumo", finite(sumo))):
        statistics |= {
            simulator: finite_mean(values),
            f"{simulator}_sd": float(values.std(ddof=1)) if len(values) > 1 else np.nan,
        }
    return statistics
