"""Fitting a choice model, and the eligible share that detectors cannot see, to the managed lane's measured use."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from sumo_bridge.choice.models import Model
from sumo_bridge.choice.node import Array
from sumo_bridge.choice.parameters import FitRange, fit_ranges, with_parameters
from sumo_bridge.corridor.model import MANAGED
from sumo_bridge.detectors.days import open_intervals
from sumo_bridge.fitting.estimation import fit_least_squares, side_by_side
from sumo_bridge.fitting.scores import beside_slow_traffic, finite, vehicle_hours_error
from sumo_bridge.fitting.to_detectors.replay import Choice, Day, Replay, ReplayedDay
from sumo_bridge.policy.rules import Policy
from sumo_bridge.results.columns import or_else, ratio
from sumo_bridge.results.observations import Observations, known_mean, stacked
from sumo_bridge.scenario.spec import DemandSpec
from sumo_bridge.settings import FittedModel

SURVEY_MODELS = ("balancing", "exact", "logit")  # A survey fits the road under the first.
DEFAULT_SHARE = DemandSpec.model_fields["eligible_share"].default
SHARE_INTERVAL = 900.0  # s
MOST_DAYS = 3  # The days that the models are fitted to.
# Carpools, other exempt vehicles, violators and toll payers are seldom more than 40% of the traffic. The limit is
# higher only if the lane's measured share of the flow needs it, with this margin.
LEAST_SHARE, PLAUSIBLE_SHARE, SHARE_MARGIN = 0.005, 0.4, 1.25
STARTS = (0.75, 1.0, 1.35)  # Multiples of a first guess of the eligible share. The fit starts from the best one.
# The errors that count the same: of the lane's share at the stations, of its flow beside a queue, and of vehicle-hours.
SHARE_ERROR, FLOW_ERROR, HOURS_ERROR = 0.01, 0.03, 0.01
OF_STATION = 0.3  # The weight of a station's constant error. Much of that error is detector bias.
RANGE_WIDTH = 4.0  # A parameter's range, in standard errors of its start value.
STEP, MOST_STEPS, SETTLED = 0.03, 7, 0.02  # Of the least squares: in those standard errors, steps, and a share.
Errors = Callable[[list[ReplayedDay], Observations], Array]  # Of some days' runs, in standard errors.


def managed_shares(traffic: Observations) -> Array:
    """The managed lane's share of the flow, as [day, quarter of an hour, station]."""
    flow = traffic.averaged(traffic.flow, SHARE_INTERVAL)
    return ratio(flow[..., MANAGED], flow.sum(axis=-1) * (traffic.places.lanes[:, MANAGED] > 0))


def restricted_shares(days: Observations, policy: Policy) -> FitRange | None:
    """The range of the eligible share. None if the lane was not measured while it was restricted."""
    is_restricted = ~open_intervals(days.times, days.width, policy)
    shares = finite(managed_shares(days.only(is_restricted[:, None, None])))
    if not len(shares):
        return None
    highest = float(np.clip(SHARE_MARGIN * np.quantile(shares, 0.9), PLAUSIBLE_SHARE, 1))
    return FitRange(LEAST_SHARE, max(LEAST_SHARE, float(np.quantile(shares, 0.75))), round(highest, 2))


def share_errors(runs: list[ReplayedDay], observed: Observations) -> Array:
    errors = managed_shares(stacked([run.traffic for run in runs])) - managed_shares(observed)
    by_station = known_mean(errors, axis=(0, 1))
    errors -= (1 - OF_STATION) * (by_station - known_mean(by_station))
    count = np.isfinite(managed_shares(observed)).sum()
    return or_else(errors).ravel() / (SHARE_ERROR * np.sqrt(max(1, count)))


def lane_errors(runs: list[ReplayedDay], observed: Observations) -> Array:
    """What the lane carries beside a queue decides how much a change of its rule gains, so that counts too."""
    simulated = stacked([run.traffic for run in runs])
    flow_error = np.nan_to_num(beside_slow_traffic(simulated, observed)["managed_flow_error"])
    return np.append(share_errors(runs, observed), flow_error / FLOW_ERROR)


def observed_on(days: list[Day]) -> Observations:
    return stacked([day.observed for day in days])


def run_days(replay: Replay, days: list[Day], choice: Choice) -> list[Observations]:
    return side_by_side(lambda day: replay.run(day, choice).traffic, days)


class RoadFit(NamedTuple):
    """Fits a model for studies, so that it also gives the road its measured delay."""

    replay: Replay
    days: list[Day]
    first: Choice  # The days were fitted under it.
    unseen: list[float]  # By day, the vehicles that may wait outside the road, summed over the intervals.

    def fitted(self, model: Model, shares: FitRange | None) -> FittedModel:
        """Without `shares`, the lane was never restricted, so nothing shows who is eligible."""
        ranges, choice, share = fit_ranges(model), self.first, self.first.eligible_share
        if model is not choice.model:
            shares = shares._replace(start=share) if shares else FitRange(share - 1e-6, share, share + 1e-6)
            choice = fit_choice(self.replay, self.days[:MOST_DAYS], model, ranges, shares, self._errors)
        runs = side_by_side(lambda day: self.replay.run(day, choice), self.days)
        return FittedModel(
            eligible_share=choice.eligible_share,
            parameters={name: choice.model.options[name] for name in ranges},
            vehicle_hours_error=round(self._hours_error(runs), 4),
        )

    def _errors(self, runs: list[ReplayedDay], observed: Observations) -> Array:
        return np.append(lane_errors(runs, observed), self._hours_error(runs) / HOURS_ERROR)

    def _hours_error(self, runs: list[ReplayedDay]) -> float:
        """Of the first days. A queue that the model leaves outside the road counts too."""
        simulated, observed = stacked([run.traffic for run in runs]), observed_on(self.days[: len(runs)])
        outside = sum(run.waiting.sum() - unseen for run, unseen in zip(runs, self.unseen, strict=False))
        return vehicle_hours_error(simulated, observed) + outside / np.nansum(observed.vehicles)


def fit_choice(
    replay: Replay, days: list[Day], model: Model, ranges: dict[str, FitRange], shares: FitRange, errors: Errors
) -> Choice:
    """Fit the eligible share, and the parameters in `ranges`, by least squares."""
    observed = observed_on(days)
    low, start, high = np.array([shares, *ranges.values()]).T
    start = start.clip(low, high)
    scale = (high - low) / RANGE_WIDTH

    def choice_at(unknowns: Array) -> Choice:
        share, *values = (float(f"{value:.4g}") for value in start + scale * (unknowns - 1))
        return Choice(with_parameters(model, dict(zip(ranges, values, strict=True))), share)

    @cache
    def residuals_at(*unknowns: float) -> Array:
        choice = choice_at(np.array(unknowns))
        runs = side_by_side(lambda day: replay.run(day, choice), days)
        return np.append(errors(runs, observed), np.array(unknowns) - 1)

    def residuals(unknowns: Array) -> Array:
        return residuals_at(*unknowns)

    # An unknown is 1 at its start. SciPy takes the size of the first step from that.
    lowest, highest = 1 + (low - start) / scale, 1 + (high - start) / scale
    firsts = np.ones((len(STARTS), len(start)))
    firsts[:, 0] += (np.array(STARTS) - 1) * start[0] / scale[0]
    firsts = firsts.clip(lowest, highest)
    first = firsts[np.argmin(np.square(side_by_side(residuals, firsts)).sum(axis=1))]
    options = {"max_nfev": MOST_STEPS, "ftol": SETTLED, "xtol": SETTLED / 10}
    return choice_at(fit_least_squares(residuals, first, lowest, highest, STEP, **options))
