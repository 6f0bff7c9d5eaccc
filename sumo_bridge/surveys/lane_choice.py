"""Fitting a choice model, and the unknown eligible share, to the managed lane's measured share of the flow."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import expit

from sumo_bridge.choice.models import LOGIT_DEFAULTS, Model, parse_model
from sumo_bridge.choice.node import Array
from sumo_bridge.fitting.estimation import fit_least_squares, side_by_side
from sumo_bridge.fitting.scores import finite, finite_mean
from sumo_bridge.policy.rules import Policy
from sumo_bridge.scenario.spec import DemandSpec
from sumo_bridge.surveys.replay import (
    SHARE_INTERVAL,
    FittedChoice,
    ReplayedDay,
    in_longer_intervals,
    managed_shares,
)

SHARES = (0.04, 0.1, 0.17, 0.25, 0.32, 0.4)  # Candidate eligible shares. The search starts from one of them.
# Carpools, other exempt vehicles, violators and toll payers are seldom more than 40% of the traffic. The limit is
# higher only if the lane's measured share of the flow needs it, with this margin.
LEAST_SHARE, PLAUSIBLE_SHARE, SHARE_MARGIN = 0.005, 0.4, 1.25
MOST_DAYS = 3  # The days that the models are fitted to.
# Once the lane is full, more carpools change nothing. So the search starts from the smallest share whose loss is within
# this factor of the best.
AS_GOOD = 1.02
OF_STATION = 0.3  # The weight of a station's constant error. Much of that error is detector bias.
STEP, MAX_STEPS, SETTLED = 0.03, 8, 0.01
# Starting points: a multiple of the eligible share, and logit's constant (the preference for the managed lane).
LOGIT_STARTS = (1, 4), (1.3, 2), (1.3, 0), (2, 0), (2, -0.5)
KEENNESS = 1, 0.2  # Starting multiples of logit's default coefficients for speed and density.
INERTIAS, INERTIA_LOG_ODDS = (0.5, 0.9, 0.99), (-6.0, 9.0)  # Starting values, and the range in log odds.
# The logit coefficients that are fitted, each with its typical size, lower bound and upper bound.
LOGIT = {
    "speed": (0.1, 0.0, 2.0),
    "density": (0.03, -1.0, 0.0),
    "constant": (0.5, -10.0, 10.0),
    "change": (1.0, 0.0, 10.0),
}


def simulated_shares(day: ReplayedDay, fitted: FittedChoice) -> Array:
    return managed_shares(day.run(fitted).flow, day.replay.measured.width)


class ShareFit:
    """Fits choice models to the managed lane's share of the flow, using only the intervals that are for fitting."""

    def __init__(self, days: list[ReplayedDay], weights: Array | float = 1.0) -> None:
        """The flow limits of `days` must be for all lanes together. `weights` multiply the errors of `shares`."""
        self._weights = weights
        self._days, self._settings, measured = days, days[0].settings, days[0].replay.measured
        allowed, width = measured.for_fitting(Policy(self._settings))[:, None, None], measured.width
        self.shares = np.array([managed_shares(np.where(allowed, day.observed.flow, np.nan), width) for day in days])
        self.is_open = in_longer_intervals(measured.is_open(Policy(self._settings)), width, SHARE_INTERVAL) > 0.5
        self._residual_cache: dict[tuple[str, float], Array] = {}
        restricted = finite(self.shares[:, ~self.is_open])
        self.knows_share = bool(len(restricted))
        highest = np.quantile(restricted, 0.9) if self.knows_share else 0.0
        self.highest_share = round(float(np.clip(SHARE_MARGIN * highest, PLAUSIBLE_SHARE, 1)), 2)

    def predict(self, fitted: FittedChoice) -> Array:
        """The managed lane's simulated share of the flow, as [fitted day, quarter of an hour, station]."""
        return np.array([simulated_shares(day, fitted) for day in self._days])

    def offsets(self, predicted: Array) -> Array:
        """[quarter, station]: the mean of measured minus predicted share, separately for open and restricted hours."""
        offsets, errors = np.zeros(self.shares.shape[1:]), self.shares - predicted
        for hours in (self.is_open, ~self.is_open):
            own = errors[:, hours]
            offsets[hours] = np.nansum(own, axis=(0, 1)) / np.isfinite(own).sum(axis=(0, 1)).clip(1)
        return offsets

    def constant(self) -> Array:
        """[quarter, station]: the baseline, which is the mean share of the open hours, or of the restricted hours."""
        predicted = np.empty(self.shares.shape[1:])
        for hours in (self.is_open, ~self.is_open):
            predicted[hours] = finite_mean(self.shares[:, hours])
        return predicted

    def share_alone(self, model: Any) -> FittedChoice:
        chosen = parse_model(model, self._settings.logit_coefficients)
        if not self.knows_share:
            return FittedChoice(chosen, DemandSpec.model_fields["eligible_share"].default)
        losses = self._losses([FittedChoice(chosen, share) for share in SHARES])
        start = SHARES[int((losses <= AS_GOOD * losses.min()).argmax())]
        return self._refined(lambda _: chosen, start, [], [])

    def inertia(self, share: float) -> FittedChoice:
        """Fit balancing with inertia. `share` is the eligible share that was fitted without inertia.

        The search also starts from a larger share, because with inertia fewer eligible drivers enter the lane.
        """

        def model(values: Array) -> Model:
            return parse_model(f"balancing:inertia={expit(values[0]):.5f}")

        starts = [
            (start_share, np.log([a / (1 - a)]))
            for a in INERTIAS
            for start_share in (share, min(self.highest_share, 1.5 * share))
        ]
        return self._refined_from_best(model, starts, [INERTIA_LOG_ODDS])

    def logit(self, share: float) -> FittedChoice:
        sizes = np.array([size for size, _, _ in LOGIT.values()])

        def model(values: Array) -> Model:
            return parse_model("logit:" + ",".join(f"{k}={v:.4g}" for k, v in zip(LOGIT, values * sizes, strict=True)))

        def start(sensitivity: float, preference: float) -> Array:
            usual = {key: LOGIT_DEFAULTS[key] / size for key, (size, _, _) in LOGIT.items()}
            changed = {
                "speed": sensitivity * usual["speed"],
                "density": sensitivity * usual["density"],
                "constant": preference,
            }
            return np.array(list((usual | changed).values()))

        starts = [
            (min(self.highest_share, share * more), start(own, preference))
            for more, preference in LOGIT_STARTS
            for own in KEENNESS
        ]
        ranges = [(low / size, high / size) for size, low, high in LOGIT.values()]
        return self._refined_from_best(model, starts, ranges)

    def _refined_from_best(
        self, model: Callable[[Array], Model], starts: list[tuple[float, Array]], ranges: list[tuple[float, float]]
    ) -> FittedChoice:
        """Refine the best of `starts`. Each start is an eligible share and the model's parameter values."""
        share, values = starts[self._losses([FittedChoice(model(values), share) for share, values in starts]).argmin()]
        return self._refined(model, share, values.tolist(), ranges)

    def _refined(
        self, model: Callable[[Array], Model], share: float, start: list[float], ranges: list[tuple[float, float]]
    ) -> FittedChoice:
        """Fit by least squares. The share is multiplied by 10, so that all unknowns have a similar size."""

        def fitted(values: Array) -> FittedChoice:
            return FittedChoice(model(values[1:]), round(float(values[0]) / 10, 4))

        def residuals(values: Array) -> Array:
            return self._residuals(fitted(values))

        low, high = np.array([(10 * LEAST_SHARE, 10 * self.highest_share), *ranges]).T
        first, options = np.array([10 * share, *start]), {"max_nfev": MAX_STEPS, "ftol": SETTLED, "xtol": SETTLED}
        return fitted(fit_least_squares(residuals, first, low, high, STEP, **options))

    def _losses(self, trials: list[FittedChoice]) -> Array:
        return np.sum(np.square(side_by_side(self._residuals, trials)), axis=1)

    def _residuals(self, fitted: FittedChoice) -> Array:
        key = fitted.model.name, fitted.eligible_share
        if key not in self._residual_cache:
            predicted = np.nan_to_num(self.predict(fitted))
            offsets = self.offsets(predicted)
            station_bias = offsets - offsets.mean(axis=1, keepdims=True)
            errors = self._weights * (self.shares - predicted - (1 - OF_STATION) * station_bias)
            self._residual_cache[key] = errors[np.isfinite(self.shares)]
        return self._residual_cache[key]
