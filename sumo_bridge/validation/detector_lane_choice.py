"""Scoring how well each choice model predicts the managed lane's measured share, on data not used for fitting."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

from sumo_bridge.choice.models import Model, ModelKind
from sumo_bridge.choice.node import Array
from sumo_bridge.detectors.station_data import StationData
from sumo_bridge.fitting.estimation import side_by_side
from sumo_bridge.policy.rules import Policy
from sumo_bridge.records import Scores
from sumo_bridge.surveys.lane_choice import MOST_DAYS, ShareFit, simulated_shares
from sumo_bridge.surveys.replay import SHARE_INTERVAL, FittedChoice, in_longer_intervals, managed_shares
from sumo_bridge.validation.survey_days import SurveyDays

CONSTANT, INERTIA = "constant", "balancing with inertia"
HOURS, TRAFFIC = ("restricted", "open"), ("free", "congested")
RESAMPLES, ENOUGH_STATIONS = 2000, 6
LEAST_LEAD, LEAST_LEAD_WITH_FEW = 1.05, 2.0  # The ratio of errors that the best model needs for a clear lead.


def score_shares(days: SurveyDays, own: Model, is_congested: Array) -> tuple[Scores, pd.DataFrame]:
    """The scores and shares.csv. `is_congested` is [day, interval, station], as measured."""
    fitted_days = days.with_total_limits(days.fitted[:MOST_DAYS])
    fit, measured = ShareFit(fitted_days), fitted_days[0].replay.measured
    table = _scored_rows(measured, Policy(fitted_days[0].settings), fit, is_congested)
    if table.empty or not np.isfinite(fit.shares).any():
        return {"share_rmse": {}, "shares": {}}, pd.DataFrame()
    fitted, scored_days = dict(_fits(fit, own)), days.with_total_limits(measured.held_out)
    predicted = {
        name: np.array(side_by_side(partial(simulated_shares, fitted=own), scored_days)) for name, own in fitted.items()
    }
    predicted[CONSTANT] = np.array([fit.constant()] * len(scored_days))
    offsets = {name: fit.offsets(fit.predict(own)) for name, own in fitted.items()} | {
        CONSTANT: fit.offsets(fit.constant())
    }
    at = table.pop("scored_day"), table.pop("quarter"), table.pop("place")
    is_predicted = np.isfinite([values[at] for values in predicted.values()]).all(axis=0)
    parts = (
        table.assign(model=name, predicted_share=values[at], offset=offsets[name][at[1:]])[is_predicted]
        for name, values in predicted.items()
    )
    rows = pd.concat(parts, ignore_index=True)
    scores = {str(name): _scores(own) for name, own in rows.groupby("model", sort=False)}
    for name, (model, share) in fitted.items():
        scores[name] |= {"model": model.name, "eligible_share": share if fit.knows_share else None}
    rmse = {name: own["rmse"] for name, own in scores.items()}
    ranking = {"level_with_best": _tied_with_best(rows, rmse), "highest_eligible_share": fit.highest_share}
    return {"share_rmse": rmse, "shares": scores, **ranking}, rows


def _fits(fit: ShareFit, user_model: Model) -> Iterator[tuple[str, FittedChoice]]:
    balancing = fit.share_alone("balancing")
    yield "balancing", balancing
    yield INERTIA, fit.inertia(balancing.eligible_share)
    yield "exact", fit.share_alone("exact")
    yield "logit", fit.logit(balancing.eligible_share)
    if user_model.kind in (ModelKind.OWN, ModelKind.FIXED):
        yield user_model.name, fit.share_alone(user_model)


def _scored_rows(measured: StationData, policy: Policy, fit: ShareFit, is_congested: Array) -> pd.DataFrame:
    """One row per quarter of an hour and station: on the held-out days, or else in the intervals not fitted to."""

    def quarters(values: Array) -> Array:
        return in_longer_intervals(values, measured.width, SHARE_INTERVAL)

    is_scored = np.full(len(measured.times), True) if measured.held_out else ~measured.for_fitting(policy)
    is_whole = (quarters(is_scored) == 1) & (quarters(measured.is_open(policy)) % 1 == 0)
    times = quarters(measured.times) - (quarters(measured.times)[0] - measured.times[0])
    tables = []
    for k, day in enumerate(measured.held_out or [0]):
        shares = managed_shares(measured.counted.flow[day], measured.width)
        quarter, place = np.nonzero(np.isfinite(shares) & is_whole[:, None])
        columns = {"day": measured.days[day], "time_s": times[quarter], "station": np.array(measured.stations)[place]}
        columns["hours"] = np.array(HOURS)[fit.is_open[quarter].astype(int)]
        columns["traffic"] = np.array(TRAFFIC)[(quarters(is_congested[day])[quarter, place] > 0.5).astype(int)]
        tables.append(
            pd.DataFrame(
                columns
                | {"measured_share": shares[quarter, place], "scored_day": k, "quarter": quarter, "place": place}
            )
        )
    return pd.concat(tables, ignore_index=True)


def _errors(rows: pd.DataFrame, with_offsets: bool = True) -> pd.Series:
    return rows["predicted_share"] + with_offsets * rows["offset"] - rows["measured_share"]


def _scores(rows: pd.DataFrame) -> Scores:
    def rmse(part: pd.DataFrame, with_offsets: bool = True) -> float:
        return float(np.sqrt((_errors(part, with_offsets) ** 2).mean()))

    parts = {f"{h}, {t}": rows[(rows["hours"] == h) & (rows["traffic"] == t)] for h, t in product(HOURS, TRAFFIC)}
    by_part = {name: {"rmse": rmse(part), "count": len(part)} for name, part in parts.items() if len(part)}
    return {"rmse": rmse(rows), "rmse_without_offsets": rmse(rows, False), "parts": by_part}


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
