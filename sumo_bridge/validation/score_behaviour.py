"""Which choice model best predicts what unsteered SUMO drivers do? Only `native` runs come in here."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from sumo_bridge.corridor.model import Layout
from sumo_bridge.results.columns import RIVALS, ratio
from sumo_bridge.results.reader import Run
from sumo_bridge.study.statistics import NOISE, estimate
from sumo_bridge.validation.binning import SCORING_INTERVAL
from sumo_bridge.validation.fit_logit import with_open_ways

BASELINE = "nobody changes"
MEASURES = ("split_score_gross", "split_score_net", "share_error")


def score_behaviour(layout: Layout, native: Sequence[Run]) -> tuple[dict[str, Any], pd.DataFrame]:
    """The scores, lower being better, and the paired table: one row per seed, interface, 5 minutes and model."""
    rows = pd.concat([with_open_ways(run.interfaces, layout).assign(seed=run.meta["seed"]) for run in native])
    rows = rows.assign(time_s=rows["time_s"] // SCORING_INTERVAL * SCORING_INTERVAL).reset_index(drop=True)
    table = pd.concat([_predictions(rows, model) for model in (*RIVALS, BASELINE)])
    table = table.groupby(["model", "seed", "interface", "time_s"], sort=False, as_index=False).sum()
    table = table[table["choosing_veh"] > 0]

    missed = (table["predicted_managed_veh"] - table["managed_veh"]).abs()
    totals = table.assign(share_error=missed).groupby(["model", "seed"], sort=False)[[*MEASURES, "choosing_veh"]].sum()
    by_seed = totals[list(MEASURES)].div(totals["choosing_veh"], axis=0)
    by_seed["split_score"] = by_seed[list(MEASURES[:2])].min(axis=1)  # Each model in the form that suits it.
    scores = {
        model: {measure: estimate(values[measure])._asdict() for measure in MEASURES}
        for model, values in by_seed.groupby(level="model", sort=False)
    }
    best = {}
    for measure in ("split_score", "share_error") if scores else ():
        values = by_seed[measure].unstack("model")
        first, second = values.mean().sort_values(kind="stable").index[:2]
        lead = estimate(values[first] - values[second])
        best[measure] = {"model": first, "runner_up": second, "within_noise": lead.verdict == NOISE or lead.seeds < 2}
    table[list(MEASURES[:2])] = table[list(MEASURES[:2])].div(table["choosing_veh"], axis=0)
    return {"choices": int(rows["free_gp"].sum() + rows["free_managed"].sum()), "scores": scores, "best": best}, table


def _predictions(rows: pd.DataFrame, model: str) -> pd.DataFrame:
    """Each row's Brier scores, summed over its drivers, and the vehicles predicted and seen in the managed lane."""
    drivers = rows[["free_gp", "free_managed"]].to_numpy(float)
    crossed = np.minimum(drivers, rows[["entered_veh", "left_veh"]].to_numpy(float))
    gross = 0 * drivers if model == BASELINE else rows[[f"{model}_enter", f"{model}_leave"]].to_numpy(float)
    demand = rows[["demand_gp_choosing_veh_h", "demand_managed_choosing_veh_h"]].to_numpy(float)
    net = np.nan_to_num(ratio(np.maximum(0, demand * gross - (demand * gross)[:, ::-1]), demand))
    brier = [(crossed * (1 - p) ** 2 + (drivers - crossed) * p**2).sum(axis=1) for p in (gross, net)]
    return rows[["seed", "interface", "time_s"]].assign(
        model=model,
        choosing_veh=drivers.sum(axis=1),
        managed_veh=drivers[:, 1] + crossed @ [1, -1],
        predicted_managed_veh=drivers[:, 1] + (drivers * gross) @ [1, -1],
        split_score_gross=brier[0],
        split_score_net=brier[1],
    )
