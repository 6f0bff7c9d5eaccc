"""Means and paired differences over seeds, with Student's 95% intervals."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from sumo_bridge.results.figures import FIGURES, Verdict

COLUMNS = ("figure", "model", "baseline", "seeds", "mean", "low", "high", "verdict")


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


def estimate(values: ArrayLike) -> Estimate:
    """Missing values are left out. One value has no interval."""
    sample = np.asarray(values, dtype=np.float64)
    sample = sample[np.isfinite(sample)]
    count = len(sample)
    mean = float(sample.mean()) if count else np.nan
    half = float(stdtrit(count - 1, 0.975) * sample.std(ddof=1) / np.sqrt(count)) if count > 1 else np.nan
    return Estimate(count, mean, mean - half, mean + half)


def comparison_table(runs: pd.DataFrame, swept: Sequence[str]) -> pd.DataFrame:
    """For each swept point and figure: every model's mean, then its difference from each model before it."""
    rows: list[tuple[Any, ...]] = []
    models = list(dict.fromkeys(runs["model"]))
    for point, group in runs.groupby(list(swept), sort=False) if swept else [((), runs)]:
        for figure in FIGURES:
            table = group.pivot(index="seed", columns="model", values=figure).astype(float)
            values = {model: table[model].to_numpy() for model in models}
            rows += [(*point, figure, model, None, *estimate(values[model]), None) for model in models]
            for baseline, model in combinations(models, 2):
                difference = estimate(values[model] - values[baseline])
                rows.append((*point, figure, model, baseline, *difference, difference.verdict))
    table = pd.DataFrame(rows, columns=[*swept, *COLUMNS])
    return table[table["seeds"] > 0]
