"""Scoring how well each choice model predicts the managed lane's measured share, on data not used for fitting.

Each model is fitted here to that share alone, so that none is held to the road that was fitted under another.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from sumo_bridge.common.progress import announce
from sumo_bridge.common.records import Scores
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
    share_errors,
    traffic_of,
)
from sumo_bridge.fitting.to_detectors.replay import Day
from sumo_bridge.fitting.to_detectors.stored_days import StoredDays
from sumo_bridge.lane_choice.models import Model, ModelKind, parse_model
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.lane_choice.parameters import FitRange, fit_ranges
from sumo_bridge.results.columns import or_else
from sumo_bridge.results.measures import Verdict
from sumo_bridge.results.observations import Observations, known_mean
from sumo_bridge.results.statistics import estimate
from sumo_bridge.road.corridor.model import MANAGED
from sumo_bridge.road.policy.rules import Policy

CONSTANT = "constant"
INERTIA = "balancing with inertia"
INERTIA_RANGE = FitRange(0.0, 0.85, 0.999)
RESTRICTED = "restricted"
OPEN = "open"
FREE = "free"
CONGESTED = "congested"
LEAST_LEAD = 1.05  # The ratio of errors that the best model needs for a clear lead.


def score_shares(days: StoredDays, chosen: Model, scoring: Scoring, progress: bool) -> tuple[Scores, pd.DataFrame]:
    """The scores and shares.csv."""
    policy = Policy(days.fitted[0].settings)
    may_fit = lane_fitting_intervals(days.measured, policy)[:, None, None]
    fit_days = [_observed_only(day, may_fit) for day in days.fitted[:MOST_DAYS]]
    test_days = days.held_out or [_observed_only(days.fitted[0], ~may_fit)]
    seen = observed_on(fit_days)
    rows = _rows(observed_on(test_days), policy, scoring)
    shares = restricted_shares(seen, policy)
    if shares is None or RESTRICTED not in rows.dropna()["hours"].to_numpy():
        return {"share_rmse": {}, "shares": {}}, pd.DataFrame()

    replay = days.replay
    tables = []
    fits = {}
    for name, (model, ranges) in _models(chosen).items():
        announce(f"Scoring {name}.", progress)
        choice = fit_choice(replay, fit_days, model, ranges, shares, share_errors)
        on_seen = managed_shares(traffic_of(replay.run_days(fit_days, choice)))
        predicted = managed_shares(traffic_of(replay.run_days(test_days, choice)))
        tables.append(_with_model(rows, name, predicted, managed_shares(seen) - on_seen))
        fits[name] = {"model": _name_with(model, choice.model, ranges), "eligible_share": choice.eligible_share}
    tables.append(_baseline(rows, seen))
    table = pd.concat(tables, ignore_index=True).dropna()
    by_model = table.groupby("model", sort=False)
    scores: Scores = {name: _scores(part) | fits.get(name, {}) for name, part in by_model}
    rmse = {name: result["rmse"] for name, result in scores.items()}
    level = _tied_with_best(table[table["hours"] == RESTRICTED], rmse)
    return {
        "share_rmse": rmse,
        "shares": scores,
        "level_with_best": level,
        "highest_eligible_share": shares.high,
    }, table


def _observed_only(day: Day, is_kept: Array) -> Day:
    return day._replace(observed=day.observed.only(is_kept))


def _name_with(model: Model, fitted: Model, parameters: Iterable[str]) -> str:
    """The model's name with the fitted parameters, as `--model` takes it."""
    options = ",".join(f"{key}={fitted.options[key]}" for key in parameters)
    separator = "," if "=" in model.name else ":"
    return model.name + separator + options if options else model.name


def _models(chosen: Model) -> dict[str, tuple[Model, dict[str, FitRange]]]:
    """By name, each model and the parameters to fit."""
    models = [parse_model(name) for name in SURVEY_MODELS]
    if chosen.kind is not ModelKind.NATIVE and chosen.name not in SURVEY_MODELS:
        models.append(chosen)
    named = {model.name: (model, fit_ranges(model)) for model in models}
    return named | {INERTIA: (parse_model("balancing"), {"inertia": INERTIA_RANGE})}


def _rows(observed: Observations, policy: Policy, scoring: Scoring) -> pd.DataFrame:
    """One row for each day, quarter of an hour and station, in the order of `managed_shares`."""
    shares = managed_shares(observed)
    is_open = open_intervals(observed.times, observed.width, policy)[None, :, None]
    open_share = observed.averaged(is_open, SHARE_INTERVAL)
    is_congested = observed.averaged(scoring.is_congested(observed), SHARE_INTERVAL) > 0.5
    starts = observed.times[:: observed.intervals_in(SHARE_INTERVAL)][: shares.shape[1]]
    keys = {"day": observed.replications, "time_s": starts, "station": observed.places.names}
    rows = pd.MultiIndex.from_product(list(keys.values()), names=list(keys)).to_frame(index=False)
    open_share = np.broadcast_to(open_share, shares.shape).ravel()
    return rows.assign(
        hours=pd.Series(open_share).map({0: RESTRICTED, 1: OPEN}),  # A quarter of an hour with both is left out.
        traffic=np.where(is_congested.ravel(), CONGESTED, FREE),
        measured_share=shares.ravel(),
    )


def _with_model(rows: pd.DataFrame, name: str, predicted: Array, errors_when_fitted: Array) -> pd.DataFrame:
    """A station's offset is its mean error in the fit. The open hours take only what sets it apart from the others."""
    offsets = or_else(known_mean(errors_when_fitted, axis=(0, 1)))
    by_row = np.resize(offsets, len(rows)) - np.where(rows["hours"] == OPEN, finite_mean(errors_when_fitted), 0)
    return rows.assign(model=name, predicted_share=predicted.ravel(), offset=by_row)


def _baseline(rows: pd.DataFrame, seen: Observations) -> pd.DataFrame:
    """A constant share: the mean one while the lane is restricted, and that of any other lane while it is open."""
    shares = managed_shares(seen)
    lanes = seen.places.lanes
    share_of_lanes = lanes[:, MANAGED] / lanes.sum(axis=1)
    one_lanes_share = finite_mean(share_of_lanes[share_of_lanes > 0])
    mean_share = finite_mean(shares)
    predicted = np.where(rows["hours"] == OPEN, one_lanes_share, mean_share)
    return _with_model(rows, CONSTANT, predicted, shares - mean_share)


def _squared_errors(rows: pd.DataFrame) -> pd.Series:
    return (rows["predicted_share"] + rows["offset"] - rows["measured_share"]) ** 2


def _rmse(rows: pd.DataFrame) -> float:
    return np.sqrt(_squared_errors(rows).mean())


def _scores(rows: pd.DataFrame) -> Scores:
    """The main score is that of the restricted hours."""
    restricted = rows[rows["hours"] == RESTRICTED]
    when_open = rows[rows["hours"] == OPEN]
    parts = rows.groupby(rows["hours"] + ", " + rows["traffic"])
    scores: Scores = {
        "rmse": _rmse(restricted),
        "rmse_without_offsets": _rmse(restricted.assign(offset=0)),
        "parts": {name: {"rmse": _rmse(part), "count": len(part)} for name, part in parts},
    }
    if len(when_open):
        scores["open_hours"] = {"rmse": _rmse(when_open), **when_open[["measured_share", "predicted_share"]].mean()}
    return scores


def _tied_with_best(rows: pd.DataFrame, rmse: dict[str, float]) -> list[str]:
    """The models that are not clearly worse than the best. The test is paired, with each station as one sample."""
    squares = _squared_errors(rows).groupby([rows["station"], rows["model"]]).sum().unstack()
    best, *others = sorted(rmse, key=rmse.__getitem__)
    tied = []
    for name in others:
        is_worse = estimate(squares[name] - squares[best]).verdict is Verdict.HIGHER
        if not is_worse or rmse[name] < LEAST_LEAD * rmse[best]:
            tied.append(name)
    return tied
