"""Scoring the CTM against SUMO under the same choice model.

The scores cover flows, speeds, densities and trip times, and when, where and how often queues form.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from sumo_bridge.common.records import Scores
from sumo_bridge.common.settings import Settings
from sumo_bridge.fitting.runs import Series, TrialResult, intervals_of, observe, queue_speeds, read_series
from sumo_bridge.fitting.scores import (
    MIN_FLOW,
    SCORING_INTERVAL,
    TRAFFIC_COLUMNS,
    Scoring,
    finite_mean,
    geh,
    overlap,
)
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.results.columns import Traffic, cell_columns, cell_labels
from sumo_bridge.results.observations import Observations
from sumo_bridge.results.reader import Run
from sumo_bridge.results.study_period import StudyPeriod
from sumo_bridge.results.thresholds import judged
from sumo_bridge.road.corridor.model import GP, GROUPS, Layout

QUEUE_INTERVAL = 120.0  # s
USUAL = 0.5  # Queues are judged only if they form in at least this share of the runs of SUMO or of the CTM.


def score_traffic(
    layout: Layout, settings: Settings, micro: Sequence[Run], macro: TrialResult
) -> tuple[Scores, pd.DataFrame]:
    """The scores, and a table of SUMO's and the CTM's values by cell and interval."""
    runs = [read_series(run, layout) for run in micro]
    study_period = StudyPeriod.of(settings)
    begin = max(macro.series[0].times[0], study_period.begin)
    times = intervals_of(runs, begin, SCORING_INTERVAL, study_period.end)
    sumo, ctm = (observe(series, layout, times, SCORING_INTERVAL) for series in (runs, macro.series))
    scoring = Scoring(queue_speeds(layout, settings)[:, GP], settings.thresholds.geh, SCORING_INTERVAL)

    def scores_of(simulated: Observations, observed: Observations) -> dict[str, float]:
        """SUMO has no miscounts, so each lane group's own flows are judged."""
        scores = scoring.scores(simulated, observed.mean())
        return scores | {"geh_share": scores["group_geh_share"]}

    scores = scores_of(ctm.mean(), sumo)
    baselines = [scores_of(sumo.of([run]), sumo.of(others)) for run, others in _leaving_one_out(len(runs))]
    fits = {
        key: {"value": value, "sumo_spread": finite_mean([baseline[key] for baseline in baselines])}
        for key, value in scores.items()
    }

    trips = level(macro.trip_times, [run.summary["mean_trip_s"] for run in micro])
    trip_error = trips["macro"] / trips["sumo"] - 1
    queue, queue_checks = score_queue(layout, settings, macro.series, runs, begin)
    speed_error = np.nan_to_num([scores[f"speed_error_{group}"] for group in GROUPS]).max()  # An unused lane has none.
    deciding = {"geh_share": scores["geh_share"], "speed_error": speed_error, "trip_time_error": trip_error}
    checks = judged(deciding, settings.thresholds.model_dump()) | queue_checks
    result = {"passed": all(checks.values()), "checks": checks, "trip_time_error": trip_error, "mean_trip_s": trips}
    return result | fits | queue, _paired(layout, sumo, ctm)


def _leaving_one_out(count: int) -> list[tuple[int, list[int]]]:
    """Each run's number, and the others'. A score's baseline is what one SUMO run gets against the others' mean."""
    runs = range(count)
    return [(run, [other for other in runs if other != run]) for run in runs if count > 1]


def _paired(layout: Layout, sumo: Observations, ctm: Observations) -> pd.DataFrame:
    exists, labels = cell_labels(layout)
    durations = np.full(len(sumo.times), sumo.width)

    def table_of(runs: Observations) -> pd.DataFrame:
        """The runs' tables, one below the other. Each keeps its index."""
        by_run = map(Traffic, runs.flow, runs.lane_density, runs.speed, runs.flow)  # What joins is not shown.
        return pd.concat(pd.DataFrame(cell_columns(exists, labels, runs.times, durations, run)) for run in by_run)

    parts = [table_of(sumo.mean())[["time_s", "duration_s", *labels]]]
    for name, runs in (("sumo", sumo), ("macro", ctm)):
        parts.append(table_of(runs.mean())[TRAFFIC_COLUMNS].add_prefix(f"{name}_"))
        parts.append(table_of(runs)[TRAFFIC_COLUMNS].groupby(level=0).std().add_prefix(f"{name}_sd_"))
    return pd.concat(parts, axis=1).assign(geh=geh(ctm.mean().flow, sumo.mean().flow)[:, :, exists].ravel())


class QueueHistory:
    """The GP lanes' queues in several runs."""

    def __init__(self, runs: Observations, limit: Array) -> None:
        queued = ((runs.speed < limit) & (runs.flow >= MIN_FLOW))[..., GP]
        self.metres = queued * runs.places.lengths  # [run, interval, cell]
        self.formed = queued.any(axis=(1, 2))
        self.start = np.where(self.formed, runs.times[queued.any(axis=2).argmax(axis=1)], np.nan)
        self.longest = self.metres.sum(axis=2).max(axis=1)


def score_queue(
    layout: Layout, settings: Settings, ctm_runs: list[Series], sumo_runs: list[Series], begin: float
) -> tuple[Scores, dict[str, bool]]:
    """The scores, and whether each is within its threshold."""
    times = intervals_of(ctm_runs + sumo_runs, begin, QUEUE_INTERVAL, StudyPeriod.of(settings).end)
    limit = queue_speeds(layout, settings)
    macro = QueueHistory(observe(ctm_runs, layout, times, QUEUE_INTERVAL), limit)
    sumo = QueueHistory(observe(sumo_runs, layout, times, QUEUE_INTERVAL), limit)
    leave_one_out = [
        overlap(sumo.metres[run], sumo.metres[others].mean(axis=0)) for run, others in _leaving_one_out(len(sumo_runs))
    ]
    shared = overlap(macro.metres.mean(axis=0), sumo.metres.mean(axis=0))
    length_error = macro.longest.mean() / sumo.longest.mean() - 1 if sumo.formed.any() else np.nan
    scores: Scores = {
        "queue_share": level(macro.formed, sumo.formed),
        "queue_start_s": level(macro.start, sumo.start),
        "queue_extent_m": level(macro.longest, sumo.longest),
        "queue_overlap": {"value": shared, "sumo_spread": finite_mean(leave_one_out)},
        "queue_start_error_s": finite_mean(macro.start) - finite_mean(sumo.start),
        "queue_length_error": length_error,
    }
    is_usual = max(macro.formed.mean(), sumo.formed.mean()) >= USUAL
    deciding = scores | {"queue_overlap": shared}
    checks = judged(deciding, settings.thresholds.model_dump()) if is_usual else {}
    return scores, checks


def level(macro: Any, sumo: Any) -> dict[str, float]:
    """The mean and the standard deviation over the runs, for the CTM and for SUMO."""
    of_ctm = pd.Series(macro, dtype=float)
    of_sumo = pd.Series(sumo, dtype=float)
    return {"macro": of_ctm.mean(), "macro_sd": of_ctm.std(), "sumo": of_sumo.mean(), "sumo_sd": of_sumo.std()}
