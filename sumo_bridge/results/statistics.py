"""Means and paired differences over seeds, with 95% confidence intervals from Student's t distribution."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from sumo_bridge.lane_choice.node import Array
from sumo_bridge.results.measures import MEASURES, PERSON_HOURS, Verdict

COLUMNS = ("figure", "model", "baseline", "seeds", "mean", "low", "high", "verdict")
CONFIDENCE = 0.95
SAME_RUN = 1e-6  # Runs whose person-hours differ by less than this share differ only by rounding.


class Estimate(NamedTuple):
    seeds: int
    mean: float
    low: float
    high: float

    @property
    def verdict(self) -> Verdict:
        if self.seeds < 2:
            return Verdict.NO_INTERVAL
        if self.high < 0:
            return Verdict.LOWER
        return Verdict.HIGHER if self.low > 0 else Verdict.NOISE


def estimate(values: ArrayLike, confidence: float = CONFIDENCE) -> Estimate:
    """The mean and its confidence interval. Missing values are ignored. A single value has no interval."""
    sample = finite(values)
    count = len(sample)
    mean = float(sample.mean()) if count else np.nan
    half_width = np.nan
    if count > 1:
        student_t = stdtrit(count - 1, (1 + confidence) / 2)
        half_width = float(student_t * sample.std(ddof=1) / np.sqrt(count))
    return Estimate(count, mean, mean - half_width, mean + half_width)


def finite(values: ArrayLike) -> Array:
    sample = np.asarray(values, dtype=np.float64)
    return sample[np.isfinite(sample)]


def is_repeated(person_hours: ArrayLike) -> bool:
    """Whether the seeds of a case all gave the same run. They are then one replication, which has no interval."""
    known = finite(person_hours)
    return len(known) > 1 and bool(np.ptp(known) <= SAME_RUN * abs(known[0]))


def comparison_table(runs: pd.DataFrame, swept: Sequence[str], confidence: float = CONFIDENCE) -> pd.DataFrame:
    """For each sweep point and performance measure: each model's mean, and its difference from each earlier model."""
    return _contrasts(runs, "model", list(swept), confidence)[[*swept, *COLUMNS]]


def design_table(runs: pd.DataFrame, swept: Sequence[str], confidence: float = CONFIDENCE) -> pd.DataFrame:
    """Like `comparison_table`, but compares the designs, separately for each model."""
    return _contrasts(runs, "design", [*swept, "model"], confidence)[["design", *swept, *COLUMNS]]


def _contrasts(runs: pd.DataFrame, varied: str, held: list[str], confidence: float) -> pd.DataFrame:
    rows: list[tuple[Any, ...]] = []
    names = list(dict.fromkeys(runs[varied]))
    points = runs.groupby(held, sort=False) if held else [((), runs)]
    for point, group in points:
        by_seed = group.pivot(index="seed", columns=varied, values=list(MEASURES)).astype(float)
        present = [name for name in names if (PERSON_HOURS, name) in by_seed]
        repeated = {name for name in present if is_repeated(by_seed[PERSON_HOURS, name])}
        for figure in MEASURES:
            values = {name: by_seed[figure, name].to_numpy() for name in present}
            for name in values:
                mean = _estimate(values[name], name in repeated, confidence)
                rows.append((*point, figure, name, None, *mean, None))
            for baseline, name in combinations(values, 2):
                difference = _estimate(values[name] - values[baseline], {name, baseline} <= repeated, confidence)
                rows.append((*point, figure, name, baseline, *difference, difference.verdict))
    table = pd.DataFrame(rows, columns=[*held, "figure", varied, *COLUMNS[2:]])
    return table[table["seeds"] > 0]


def _estimate(values: Array, is_one_replication: bool, confidence: float) -> Estimate:
    replications = finite(values)[:1] if is_one_replication else values
    return estimate(replications, confidence)
