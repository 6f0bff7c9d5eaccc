"""Does the cell model's queue form when, where and as often as SUMO's?"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sumo_bridge.choice.node import Array
from sumo_bridge.corridor.model import GP, Layout
from sumo_bridge.fitting.scores import MIN_FLOW, finite_mean, intervals_in, level, queue_speeds
from sumo_bridge.results.series import Series, binned
from sumo_bridge.settings import Settings, Thresholds

QUEUE_INTERVAL = 120.0  # s
USUAL = 0.5  # Of the runs. A queue that is rarer on both sides has too few cases to be scored.


class QueueHistory:
    """The GP lanes' queues in several runs."""

    def __init__(self, layout: Layout, settings: Settings, runs: Sequence[Series], begin: float, count: int) -> None:
        limit, lengths = queue_speeds(layout, settings), np.array([cell.end - cell.start for cell in layout.cells])
        traffic = (binned([run], begin, QUEUE_INTERVAL, count) for run in runs)
        queued = np.array([((own.speed < limit) & (own.flow >= MIN_FLOW))[:, :, GP] for own in traffic])
        self.metres = queued * lengths  # [run, interval, cell]
        self.formed = queued.any(axis=(1, 2))
        self.start = np.where(self.formed, begin + QUEUE_INTERVAL * queued.any(axis=2).argmax(axis=1), np.nan)
        self.longest = self.metres.sum(axis=2).max(axis=1)


def score_queue(
    layout: Layout, settings: Settings, made: Sequence[Series], seen: Sequence[Series], begin: float
) -> tuple[dict[str, Any], dict[str, bool]]:
    """The scores, and whether each is within its threshold."""
    count = intervals_in([*made, *seen], begin, QUEUE_INTERVAL)
    macro, sumo = (QueueHistory(layout, settings, runs, begin, count) for runs in (made, seen))
    alone = [overlap(sumo.metres[[k]], np.delete(sumo.metres, k, 0)) for k in range(len(seen)) if len(seen) > 1]
    scores: dict[str, Any] = {
        "queue_share": level(macro.formed, sumo.formed),
        "queue_start_s": level(macro.start, sumo.start),
        "queue_extent_m": level(macro.longest, sumo.longest),
        "queue_overlap": {"value": overlap(macro.metres, sumo.metres), "sumo_spread": finite_mean(alone)},
        "queue_start_error_s": finite_mean(macro.start) - finite_mean(sumo.start),
        "queue_length_error": macro.longest.mean() / sumo.longest.mean() - 1 if sumo.formed.any() else np.nan,
    }
    is_usual = max(macro.formed.mean(), sumo.formed.mean()) >= USUAL
    return scores, _checks(scores, settings.thresholds) if is_usual else {}


def overlap(first: Array, second: Array) -> float:
    """Intersection over union of two sets of runs' mean queues, in time and space. NaN if neither has one."""
    means = first.mean(axis=0), second.mean(axis=0)
    union = np.maximum(*means).sum()
    return float(np.minimum(*means).sum() / union) if union else np.nan


def _checks(scores: dict[str, Any], limits: Thresholds) -> dict[str, bool]:
    """A score that is NaN, because only one side has a queue, fails."""
    return {
        "queue_start_error_s": bool(abs(scores["queue_start_error_s"]) <= limits.queue_start_error_s),
        "queue_length_error": bool(abs(scores["queue_length_error"]) <= limits.queue_length_error),
        "queue_overlap": bool(scores["queue_overlap"]["value"] >= limits.queue_overlap),
    }
