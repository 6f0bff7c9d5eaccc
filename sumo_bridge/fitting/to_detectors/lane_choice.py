"""Fitting a choice model, and the eligible share that detectors cannot see, to the managed lane's measured use."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from sumo_bridge.common.settings import FittedModel
from sumo_bridge.detectors.days import open_intervals
from sumo_bridge.fitting.estimation import Unknown, fit_least_squares, side_by_side
from sumo_bridge.fitting.scores import beside_slow_traffic, vehicle_hours_error
from sumo_bridge.fitting.to_detectors.replay import Choice, Day, Replay, ReplayedDay
from sumo_bridge.lane_choice.models import Model
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.lane_choice.parameters import FitRange, fit_ranges, with_parameters
from sumo_bridge.results.columns import RIVALS, or_else, ratio
from sumo_bridge.results.observations import Observations, known_mean, stacked
from sumo_bridge.results.statistics import finite
from sumo_bridge.road.corridor.model import MANAGED
from sumo_bridge.road.policy.rules import Policy
from sumo_bridge.simulation.scenario.spec import DemandSpec

SURVEY_MODELS = RIVALS  # A survey fits the road under the first.
DEFAULT_SHARE = DemandSpec.model_fields["eligible_share"].default
SHARE_INTERVAL = 900.0  # s
MOST_DAYS = 3  # The days that the models are fitted to.
# Carpools, other exempt vehicles, violators and toll payers are seldom more than 40% of the traffic. The limit is
# higher only if the lane's measured share of the flow needs it, with this margin.
LEAST_SHARE = 0.005
PLAUSIBLE_SHARE = 0.4
SHARE_MARGIN = 1.25
STARTS = (0.75, 1.0, 1.35)  # Multiples of a first guess of the eligible share. The fit starts from the best one.
# The errors that count the same: of the lane's share at the stations, of its flow beside a queue, and of vehicle-hours.
SHARE_ERROR = 0.01
FLOW_ERROR = 0.03
HOURS_ERROR = 0.01
OF_STATION = 0.3  # The weight of a station's constant error. Much of that error is detector bias.
RANGE_WIDTH = 4.0  # A parameter's range, in standard errors of its start value.
STEP = 0.03  # The finite difference, in those standard errors.
SOLVER_OPTIONS = {"max_nfev": 7, "ftol": 0.02, "xtol": 0.002}  # A closer fit would only follow the noise.
Errors = Callable[[list[ReplayedDay], Observations], Array]  # Of some days' runs, in standard errors.


def managed_shares(traffic: Observations) -> Array:
    """The managed lane's share of the flow, as [day, quarter of an hour, station]."""
    flow = traffic.averaged(traffic.flow, SHARE_INTERVAL)
    has_lane = traffic.places.lanes[:, MANAGED] > 0
    return np.where(has_lane, ratio(flow[..., MANAGED], flow.sum(axis=-1)), np.nan)


def restricted_shares(days: Observations, policy: Policy) -> FitRange | None:
    """The range of the eligible share. None if the lane was not measured while it was restricted."""
    is_restricted = ~open_intervals(days.times, days.width, policy)
    shares = finite(managed_shares(days.only(is_restricted[:, None, None])))
    if not len(shares):
        return None
    highest = float(np.clip(SHARE_MARGIN * np.quantile(shares, 0.9), PLAUSIBLE_SHARE, 1))
    return FitRange(LEAST_SHARE, max(LEAST_SHARE, float(np.quantile(shares, 0.75))), round(highest, 2))


def share_errors(runs: list[ReplayedDay], observed: Observations) -> Array:
    """The errors of the managed lane's share. What sets one station apart from the others at all times counts less."""
    measured = managed_shares(observed)
    errors = managed_shares(traffic_of(runs)) - measured
    by_station = known_mean(errors, axis=(0, 1))
    errors -= (1 - OF_STATION) * (by_station - known_mean(by_station))
    count = np.isfinite(measured).sum()
    return or_else(errors).ravel() / (SHARE_ERROR * np.sqrt(max(1, count)))


def lane_errors(runs: list[ReplayedDay], observed: Observations) -> Array:
    """What the lane carries beside a queue decides how much a change of its rule gains, so that counts too."""
    flow_error = np.nan_to_num(beside_slow_traffic(traffic_of(runs), observed)["managed_flow_error"])
    return np.append(share_errors(runs, observed), flow_error / FLOW_ERROR)


def observed_on(days: list[Day]) -> Observations:
    return stacked([day.observed for day in days])


def traffic_of(runs: list[ReplayedDay]) -> Observations:
    return stacked([run.traffic for run in runs])


class RoadFit(NamedTuple):
    """Fits a model for studies, so that it also gives the road its measured delay."""

    replay: Replay
    days: list[Day]
    share: float  # The eligible share with which the days were fitted.
    unseen: list[float]  # By day, the vehicles that may wait outside the road, summed over the intervals.

    def fitted(self, model: Model, shares: FitRange | None) -> FittedModel:
        """Without `shares`, the lane was never restricted, so nothing shows who is eligible."""
        ranges = fit_ranges(model)
        share = self.share
        if shares:
            shares = shares._replace(start=share)
        else:
            shares = FitRange(share - 1e-6, share, share + 1e-6)
        choice = fit_choice(self.replay, self.days[:MOST_DAYS], model, ranges, shares, self._errors)
        return self.scored(choice, ranges)

    def scored(self, choice: Choice, parameters: Iterable[str] = ()) -> FittedModel:
        return FittedModel(
            eligible_share=choice.eligible_share,
            parameters={name: choice.model.options[name] for name in parameters},
            vehicle_hours_error=round(self._hours_error(self.replay.run_days(self.days, choice)), 4),
        )

    def _errors(self, runs: list[ReplayedDay], observed: Observations) -> Array:
        return np.append(lane_errors(runs, observed), self._hours_error(runs) / HOURS_ERROR)

    def _hours_error(self, runs: list[ReplayedDay]) -> float:
        """Of the first days. A queue that the model leaves outside the road counts too."""
        observed = observed_on(self.days[: len(runs)])
        outside = sum(run.waiting.sum() - unseen for run, unseen in zip(runs, self.unseen, strict=False))
        return vehicle_hours_error(traffic_of(runs), observed) + outside / np.nansum(observed.vehicles)


def fit_choice(
    replay: Replay, days: list[Day], model: Model, ranges: dict[str, FitRange], shares: FitRange, errors: Errors
) -> Choice:
    """Fit the eligible share, and the parameters in `ranges`, by least squares."""
    observed = observed_on(days)
    unknowns = [
        Unknown(low, np.clip(start, low, high), high, scale=(high - low) / RANGE_WIDTH)
        for low, start, high in (shares, *ranges.values())
    ]

    def choice_at(values: Array) -> Choice:
        share, *parameters = (float(f"{value:.4g}") for value in values)
        return Choice(with_parameters(model, dict(zip(ranges, parameters, strict=True))), share)

    def errors_at(values: Array) -> Array:
        return errors(replay.run_days(days, choice_at(values)), observed)

    guesses = np.array([[unknown.start for unknown in unknowns]] * len(STARTS))
    guesses[:, 0] = np.clip(guesses[:, 0] * STARTS, shares.low, shares.high)
    squared_errors = np.square(side_by_side(errors_at, guesses)).sum(axis=1)
    best_guess = guesses[squared_errors.argmin()]
    return choice_at(fit_least_squares(errors_at, unknowns, 1.0, STEP, best_guess, **SOLVER_OPTIONS))
