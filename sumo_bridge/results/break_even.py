"""How many solo drivers would have to join carpools for a design that favours them to equal the best design.

The best design keeps today's demand: it is taken at the lowest swept `carpool_shift`. Each seed's difference from it is
interpolated between the swept values. The confidence interval of the break-even is the range of shifts at which the
mean difference is not statistically significant.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from sumo_bridge.choice.node import Array
from sumo_bridge.records import DesignRecord, StudyRecord
from sumo_bridge.results.measures import MEASURES, PERSON_HOURS
from sumo_bridge.results.statistics import estimate, is_repeated

SHIFT_KEYS = ("carpool_shift", "demand.carpool_shift")
COLUMNS = ("design", "baseline", "model", "figure", "seeds", "carpool_shift", "low", "high")
GRID_POINTS = 1001


def swept_shift(record: StudyRecord) -> str | None:
    """The key under which a study sweeps carpool_shift, if it has several values."""
    return next((key for key in SHIFT_KEYS if len(record["sweep"].get(key, ())) > 1), None)


def favours_carpools(design: DesignRecord) -> bool:
    """Earlier releases stored only the description."""
    return design.get("favours_carpools", not design["description"].startswith("open to all"))


def break_even_table(runs: pd.DataFrame, record: StudyRecord) -> pd.DataFrame:
    """A row for each such design that is behind at the lowest shift. A shift is inf if it lies beyond the sweep."""
    shift, rows = swept_shift(record), []
    others = [key for key in record["sweep"] if key not in SHIFT_KEYS]
    if shift and record.get("designs") and not runs.empty:
        for _, case in runs.groupby(["model", *others], sort=False):
            rows += [[*case.iloc[0][others], *row] for row in _rows(case, record, shift)]
    return pd.DataFrame(rows, columns=[*others, *COLUMNS])


def _rows(case: pd.DataFrame, record: StudyRecord, shift: str) -> Iterator[list[Any]]:
    """For one model, at one value of each other swept key."""
    key = record.get("rank_by", PERSON_HOURS)
    costs = case.assign(cost=case[key].astype(float) * (-1 if MEASURES[key].more_is_better else 1))
    by_seed = costs.pivot(index="seed", columns=["design", shift], values="cost")
    if case.groupby(["design", shift])[PERSON_HOURS].agg(is_repeated).all():
        by_seed = by_seed.iloc[:1]
    today = by_seed.xs(case[shift].min(), axis=1, level=shift).dropna(axis=1, how="all")
    best = today.mean().idxmin() if len(today.columns) else None
    for design in (own["name"] for own in record["designs"] if favours_carpools(own)):
        if design == best or design not in today:
            continue
        behind = by_seed[design].sort_index(axis=1).sub(today[best], axis=0).dropna()
        if len(behind) and behind.iloc[:, 0].mean() > 0:
            shifts = crossings(behind.columns.to_numpy(float), behind.to_numpy())
            yield [design, best, case["model"].iloc[0], key, len(behind), *shifts]


def crossings(shifts: Array, behind: Array) -> tuple[float, float, float]:
    """Where the mean of `behind` [seed, shift] first falls to 0, and the outermost shifts at which it might."""
    from scipy.interpolate import PchipInterpolator

    grid = np.linspace(shifts[0], shifts[-1], GRID_POINTS)
    mean, low, high = np.array([estimate(own)[1:] for own in PchipInterpolator(shifts, behind, axis=1)(grid).T]).T
    stays_ahead = np.maximum.accumulate(high[::-1])[::-1] <= 0
    found = [float(min(grid[own], default=np.inf)) for own in (mean <= 0, low <= 0, stays_ahead)]
    return (found[0], found[1], found[2]) if len(behind) > 1 else (found[0], np.nan, np.nan)
