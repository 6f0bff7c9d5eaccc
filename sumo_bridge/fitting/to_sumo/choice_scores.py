"""Scoring how well each choice model predicts the lane choices of SUMO's own drivers. Only `native` runs are used."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from sumo_bridge.common.records import Scores
from sumo_bridge.fitting.scores import SCORING_INTERVAL
from sumo_bridge.fitting.to_sumo.lane_choice import (
    FREE_TO_CROSS,
    choices_in,
    crossing_chances,
    logged_nodes,
    with_open_ways,
)
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.results.columns import RIVALS, ratio
from sumo_bridge.results.measures import Verdict
from sumo_bridge.results.reader import Run
from sumo_bridge.results.statistics import estimate
from sumo_bridge.road.corridor.model import GP, MANAGED, Layout

BASELINE = "nobody changes"
WITH_INERTIA = "balancing with inertia"
SPLIT_SCORES = ["split_score_gross", "split_score_net"]
SCORES = [*SPLIT_SCORES, "share_error"]
RANKED_BY = ("split_score", "share_error")


def score_behaviour(layout: Layout, native: Sequence[Run], inertia: float | None) -> tuple[Scores, pd.DataFrame]:
    """The scores (lower is better), and a table with one row per seed, interface, 5-minute interval and model."""
    # One row per seed, interface and control period. Its time is the start of its scoring interval.
    rows = pd.concat([with_open_ways(run.interfaces, layout).assign(seed=run.meta["seed"]) for run in native])
    rows["time_s"] = rows["time_s"] // SCORING_INTERVAL * SCORING_INTERVAL
    table = _paired_table(rows, _chances(rows, layout, inertia))
    by_seed = _by_seed(table)
    scores = {
        model: {measure: estimate(values[measure])._asdict() for measure in SCORES}
        for model, values in by_seed.groupby(level="model", sort=False)
    }
    if scores:
        best = {measure: _leader(by_seed[measure].unstack("model")) for measure in RANKED_BY}
    else:
        best = {}
    choices = int(rows[FREE_TO_CROSS].sum().sum())
    table[SPLIT_SCORES] = table[SPLIT_SCORES].div(table["choosing_veh"], axis=0)  # From sums to means per driver.
    return {"choices": choices, "scores": scores, "best": best}, table


def _paired_table(rows: pd.DataFrame, chances: dict[str, Array]) -> pd.DataFrame:
    """Each model's predictions, summed over each scoring interval in which anyone had a choice."""
    predictions = pd.concat([_predictions(rows, model, gross) for model, gross in chances.items()])
    table = predictions.groupby(["model", "seed", "interface", "time_s"], sort=False, as_index=False).sum()
    return table[table["choosing_veh"] > 0]


def _chances(rows: pd.DataFrame, layout: Layout, inertia: float | None) -> dict[str, Array]:
    """For each model, the predicted share of drivers [row, group] who cross under gross exchange."""
    chances = {model: rows[[f"{model}_enter", f"{model}_leave"]].to_numpy(float) for model in RIVALS}
    if inertia is not None:
        chances[WITH_INERTIA] = crossing_chances(logged_nodes(rows, layout), inertia)
    return chances | {BASELINE: np.zeros((len(rows), 2))}


def _by_seed(table: pd.DataFrame) -> pd.DataFrame:
    """Each score per driver, by model and seed."""
    missed = (table["predicted_managed_veh"] - table["managed_veh"]).abs()
    totals = table.assign(share_error=missed).groupby(["model", "seed"], sort=False)[[*SCORES, "choosing_veh"]].sum()
    by_seed = totals[SCORES].div(totals["choosing_veh"], axis=0)
    return by_seed.assign(split_score=by_seed[SPLIT_SCORES].min(axis=1))  # The better of gross and net exchange.


def _leader(scores: pd.DataFrame) -> Scores:
    """The best model, the second best, and whether their difference is not statistically significant.

    `scores` has a row for each seed and a column for each model.
    """
    first, second = scores.mean().sort_values(kind="stable").index[:2]
    verdict = estimate(scores[first] - scores[second]).verdict
    return {"model": first, "runner_up": second, "within_noise": verdict in (Verdict.NOISE, Verdict.NO_INTERVAL)}


def _netted(splits: Array, demand: Array) -> Array:
    """The shares [row, group] that cross once opposing flows have cancelled."""
    crossing = demand * splits
    opposing = crossing[:, [MANAGED, GP]]
    remaining = np.maximum(0, crossing - opposing)
    return np.nan_to_num(ratio(remaining, demand))


def _brier(chance: Array, drivers: Array, crossed: Array) -> Array:
    """The Brier score: squared errors of the probability of crossing, summed over each row's drivers."""
    return (crossed * (1 - chance) ** 2 + (drivers - crossed) * chance**2).sum(axis=1)


def _in_managed_lane(drivers: Array, crossing: Array) -> Array:
    return drivers[:, MANAGED] + (crossing[:, GP] - crossing[:, MANAGED])


def _predictions(rows: pd.DataFrame, model: str, gross: Array) -> pd.DataFrame:
    """Each row's Brier scores, summed over its drivers, and the vehicles predicted and seen in the managed lane."""
    drivers, crossed = choices_in(rows)
    demand = rows[["demand_gp_choosing_veh_h", "demand_managed_choosing_veh_h"]].to_numpy(float)
    return rows[["seed", "interface", "time_s"]].assign(
        model=model,
        choosing_veh=drivers.sum(axis=1),
        managed_veh=_in_managed_lane(drivers, crossed),
        predicted_managed_veh=_in_managed_lane(drivers, drivers * gross),
        split_score_gross=_brier(gross, drivers, crossed),
        split_score_net=_brier(_netted(gross, demand), drivers, crossed),
    )
