"""Scoring how well each choice model predicts the managed lane's measured share, on data not used for fitting.

Each model is fitted here to that share alone, so that none is held to the road that was fitted under another.
"""

from itertools import product

import numpy as np
import pandas as pd

from sumo_bridge.choice.models import Model, ModelKind, parse_model
from sumo_bridge.choice.node import Array
from sumo_bridge.choice.parameters import FitRange, fit_ranges
from sumo_bridge.corridor.model import MANAGED
from sumo_bridge.detectors.days import lane_fitting_intervals, open_intervals
from sumo_bridge.fitting.scores import Scoring, finite_mean
from sumo_bridge.fitting.to_detectors.lane_choice import (
    MOST_DAYS,
    SHARE_INTERVAL,
    SURVEY_MODELS,
    fit_choice,
    managed_shares,
    observed_on,
    restricted_shares,
    run_days,
    share_errors,
)
from sumo_bridge.fitting.to_detectors.stored_days import StoredDays
from sumo_bridge.policy.rules import Policy
from sumo_bridge.progress import announce
from sumo_bridge.records import Scores
from sumo_bridge.results.columns import or_else
from sumo_bridge.results.observations import Observations, known_mean, stacked

CONSTANT, INERTIA = "constant", "balancing with inertia"
INERTIA_RANGE = FitRange(0.0, 0.85, 0.999)
RESTRICTED, OPEN = HOURS = "restricted", "open"
TRAFFIC = "free", "congested"
RESAMPLES, ENOUGH_STATIONS = 2000, 6
LEAST_LEAD, LEAST_LEAD_WITH_FEW = 1.05, 2.0  # The ratio of errors that the best model needs for a clear lead.


def score_shares(days: StoredDays, chosen: Model, scoring: Scoring, progress: bool) -> tuple[Scores, pd.DataFrame]:
    """The scores and shares.csv."""
    policy = Policy(days.fitted[0].settings)
    may_fit = lane_fitting_intervals(days.measured, policy)[:, None, None]
    fit_days = [day._replace(observed=day.observed.only(may_fit)) for day in days.fitted[:MOST_DAYS]]
    seen = observed_on(fit_days)
    test_days = days.held_out or [days.fitted[0]._replace(observed=days.fitted[0].observed.only(~may_fit))]
    rows = _rows(observed_on(test_days), policy, scoring)
    shares = restricted_shares(seen, policy)
    if shares is None or RESTRICTED not in rows["hours"].to_numpy():
        return {"share_rmse": {}, "shares": {}}, pd.DataFrame()

    tables, fits = [], {}
    for name, (model, ranges) in _models(chosen).items():
        announce(f"Scoring {name}.", progress)
        choice = fit_choice(days.replay, fit_days, model, ranges, shares, share_errors)
        on_seen, predicted = (stacked(run_days(days.replay, part, choice)) for part in (fit_days, test_days))
        tables.append(
            _with_model(rows, name, managed_shares(predicted), managed_shares(seen) - managed_shares(on_seen))
        )
        options = ",".join(f"{key}={choice.model.options[key]}" for key in ranges)
        separator = "," if "=" in model.name else ":"
        fits[name] = {
            "model": separator.join(filter(None, [model.name, options])),
            "eligible_share": choice.eligible_share,
        }
    tables.append(_baseline(rows, seen))
    table = pd.concat(tables, ignore_index=True).dropna()
    scores: dict[str, Scores] = {str(name): _scores(part) | fits.get(name, {}) for name, part in table.groupby("model", sort=False)}
    rmse = {name: result["rmse"] for name, result in scores.items()}
    level = _tied_with_best(table[table["hours"] == RESTRICTED], rmse)
    return {
        "share_rmse": rmse,
        "shares": scores,
        "level_with_best": level,
        "highest_eligible_share": shares.high,
    }, table


def _models(chosen: Model) -> dict[str, tuple[Model, dict[str, FitRange]]]:
    """By name, each model and the parameters to fit."""
    models = [parse_model(name) for name in SURVEY_MODELS]
    if chosen.kind is not ModelKind.NATIVE and chosen.name not in SURVEY_MODELS:
        models.append(chosen)
    named = {model.name: (model, fit_ranges(model)) for model in models}
    return named | {INERTIA: (parse_model("balancing"), {"inertia": INERTIA_RANGE})}


def _rows(observed: Observations, policy: Policy, scoring: Scoring) -> pd.DataFrame:
    """One row for each day, quarter of an hour and station, in the order of `managed_shares`."""
    is_open = observed.averaged(open_intervals(observed.times, observed.width, policy)[None], SHARE_INTERVAL)[0]
    starts = observed.times[:: observed.intervals_in(SHARE_INTERVAL)][: len(is_open)]
    keys = {"day": observed.replications, "time_s": starts, "station": observed.places.names}
    rows = pd.MultiIndex.from_product(list(keys.values()), names=list(keys)).to_frame(index=False)
    is_congested = observed.averaged(scoring.is_congested(observed), SHARE_INTERVAL).ravel() > 0.5
    return rows.assign(
        hours=rows["time_s"].map(dict(zip(starts, is_open, strict=True))).map(dict(enumerate(HOURS))),
        traffic=np.take(TRAFFIC, is_congested.astype(int)),
        measured_share=managed_shares(observed).ravel(),
    ).pipe(lambda table: table.assign(hours=table["hours"].where(table["measured_share"].notna())))


def _with_model(rows: pd.DataFrame, name: str, predicted: Array, errors_when_fitted: Array) -> pd.DataFrame:
    """A station's offset is its mean error in the fit. The open hours take only what sets it apart from the others."""
    offsets = or_else(known_mean(errors_when_fitted, axis=(0, 1)))
    by_row = np.resize(offsets, len(rows)) - np.where(rows["hours"] == OPEN, finite_mean(errors_when_fitted), 0)
    return rows.assign(model=name, predicted_share=predicted.ravel(), offset=by_row)


def _baseline(rows: pd.DataFrame, seen: Observations) -> pd.DataFrame:
    """A constant share: the mean one while the lane is restricted, and that of any other lane while it is open."""
    shares, lanes = managed_shares(seen), seen.places.lanes
    one_lanes_share = finite_mean((lanes[:, MANAGED] / lanes.sum(axis=1))[lanes[:, MANAGED] > 0])
    predicted = np.where(rows["hours"] == OPEN, one_lanes_share, finite_mean(shares))
    return _with_model(rows, CONSTANT, predicted, shares - finite_mean(shares))


def _errors(rows: pd.DataFrame) -> pd.Series:
    return rows["predicted_share"] + rows["offset"] - rows["measured_share"]


def _rmse(rows: pd.DataFrame) -> float:
    return float(np.sqrt((_errors(rows) ** 2).mean()))


def _scores(rows: pd.DataFrame) -> Scores:
    """The main score is that of the restricted hours."""
    restricted, when_open = (rows[rows["hours"] == hours] for hours in HOURS)
    parts = {f"{h}, {t}": rows[(rows["hours"] == h) & (rows["traffic"] == t)] for h, t in product(HOURS, TRAFFIC)}
    scores: Scores = {
        "rmse": _rmse(restricted),
        "rmse_without_offsets": _rmse(restricted.assign(offset=0)),
        "parts": {name: {"rmse": _rmse(part), "count": len(part)} for name, part in parts.items() if len(part)},
    }
    if len(when_open):
        scores["open_hours"] = {"rmse": _rmse(when_open), **when_open[["measured_share", "predicted_share"]].mean()}
    return scores


def _tied_with_best(rows: pd.DataFrame, rmse: dict[str, float]) -> list[str]:
    """The models that are not significantly worse than the best, by a bootstrap over stations (95% confidence).

    With few stations or a very small lead, that test finds a winner too easily. So a minimum lead is required too.
    """
    squares = (_errors(rows) ** 2).groupby([rows["station"], rows["model"]]).sum().unstack()
    best, drawn = (
        min(rmse, key=rmse.__getitem__),
        np.random.default_rng(0).integers(len(squares), size=(RESAMPLES, len(squares))),
    )
    worse = {name: ((squares[name] - squares[best]).to_numpy()[drawn].sum(axis=1) > 0).mean() for name in rmse}
    least_lead = LEAST_LEAD if len(squares) >= ENOUGH_STATIONS else LEAST_LEAD_WITH_FEW
    return [name for name in rmse if name != best and (worse[name] < 0.975 or rmse[name] < least_lead * rmse[best])]
