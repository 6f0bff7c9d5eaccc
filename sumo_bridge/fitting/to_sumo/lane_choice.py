"""Maximum likelihood estimates of the logit coefficients and of the balancing model's inertia.

Both are fitted to the lane choices of SUMO's own drivers, in runs without steering.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import expit

from sumo_bridge.common.clock import HOUR
from sumo_bridge.common.settings import Diagrams
from sumo_bridge.fitting.estimation import minimum_on
from sumo_bridge.lane_choice.models import parse_model
from sumo_bridge.lane_choice.node import Array, Node
from sumo_bridge.lane_choice.solve import solve_nodes
from sumo_bridge.results.columns import crossings
from sumo_bridge.road.corridor.diagram import cell_diagrams
from sumo_bridge.road.corridor.model import GP, GROUPS, MANAGED, ROLES, Layout
from sumo_bridge.road.corridor.nodes import cells_of, interface_nodes

# Travel time is left out, because it carries the same information as speed.
TERMS = ("speed", "density", "constant", "change")
FREE_TO_CROSS = ["free_gp", "free_managed"]  # The columns that `with_open_ways` adds.
MIN_CROSSINGS = 10
RIDGE = 1e-3  # A small penalty that keeps the estimate finite if drivers never made one of the two choices.
MAX_ERROR = {"speed": 1.0, "density": 1.0, "constant": 3.0, "change": 3.0}
LOG_ODDS = np.arange(-6, 10.5, 0.5)  # Candidate log odds of the inertia. The search starts from the best one.
# Balancing may give an observed choice zero probability. This floor keeps the likelihood above zero.
LEAST_CHANCE = 1e-4
NUDGE = 0.1  # The finite difference step for the curvature, in log odds.


class LogitFit(NamedTuple):
    coefficients: dict[str, float]
    standard_errors: dict[str, float]
    choices: int
    unidentified: list[str]


def with_open_ways(interfaces: pd.DataFrame, layout: Layout) -> pd.DataFrame:
    """Add `free_gp` and `free_managed`: the choosing vehicles of each group, where they were able to cross.

    Interfaces that only opened during the run are left out.
    """
    ways = {interface.id: (bool(interface.enter), bool(interface.leave)) for _, interface in layout.interfaces}
    rows = interfaces[interfaces["interface"].isin(ways)].copy()
    is_open = np.reshape(rows["interface"].map(ways).tolist(), (-1, 2))
    rows[FREE_TO_CROSS] = np.where(is_open, rows[["choosing_gp_veh", "choosing_managed_veh"]], 0)
    return rows


def choices_in(rows: pd.DataFrame) -> tuple[Array, Array]:
    """[row, group]: the drivers who could cross, and those who did."""
    drivers = rows[FREE_TO_CROSS].to_numpy(float)
    return drivers, np.minimum(drivers, rows[["entered_veh", "left_veh"]].to_numpy(float))


def fit_logit(rows: pd.DataFrame) -> LogitFit:
    """Fit the logit coefficients. `rows` are those of interfaces.csv, after `with_open_ways`."""
    speed = rows["speed_managed_m_s"] - rows["speed_gp_m_s"]
    density = rows["density_managed_veh_km_lane"] - rows["density_gp_veh_km_lane"]
    ones = np.ones(len(rows))
    # The utility of the managed lane over the GP lanes, for drivers in each.
    terms = np.concatenate([np.column_stack([speed, density, ones, sign * ones]) for sign in (-1, 1)])
    drivers, crossed = choices_in(rows)
    managed = np.append(crossed[:, GP], (drivers - crossed)[:, MANAGED])
    crossings = int(crossed.sum())
    if crossings < MIN_CROSSINGS:
        note = (
            f"logit: unsteered drivers crossed only {crossings} times, so the default coefficients are used. Add seeds."
        )
        return LogitFit({}, {}, 0, [note])
    coefficients, covariance = _maximise(terms, drivers.T.ravel(), managed)
    errors = dict(zip(TERMS, np.sqrt(np.diag(covariance)).tolist(), strict=True))
    unidentified = [
        f"logit.{name}: not identified (standard error {error:.2g}); the data vary too little, or all cross one way."
        for name, error in errors.items()
        if error > MAX_ERROR[name]
    ]
    by_term = dict(zip(TERMS, coefficients.tolist(), strict=True))
    return LogitFit(by_term | {"time": 0.0}, errors, int(drivers.sum()), unidentified)


def _maximise(terms: Array, trials: Array, successes: Array) -> tuple[Array, Array]:
    """The coefficients with the highest binomial likelihood, and their covariance (the inverse information)."""

    def loss_and_gradient(beta: Array) -> tuple[float, Array]:
        utility = terms @ beta
        loss = trials @ np.logaddexp(0, utility) - successes @ utility + RIDGE * beta @ beta / 2
        return loss, terms.T @ (trials * expit(utility) - successes) + RIDGE * beta

    def information(beta: Array) -> Array:
        chance = expit(terms @ beta)
        return (terms.T * (trials * chance * (1 - chance))) @ terms + RIDGE * np.eye(len(beta))

    best = minimize(loss_and_gradient, np.zeros(len(TERMS)), method="trust-exact", jac=True, hess=information).x
    return best, np.linalg.inv(information(best))


class InertiaFit(NamedTuple):
    inertia: float | None
    standard_error: float | None
    unidentified: list[str]


def logged_nodes(rows: pd.DataFrame, layout: Layout) -> Node:
    """Rebuild the input that the choice model received, for each row of interfaces.csv."""
    fixed = interface_nodes(layout, cells_of(layout, cell_diagrams(layout, Diagrams())))
    number = rows["interface"].map({interface.id: n for n, (_, interface) in enumerate(layout.interfaces)}).to_numpy()

    def by_group(pattern: str) -> Array:
        return np.column_stack([rows[pattern.format(group)].fillna(0).to_numpy(float) for group in GROUPS])

    demand = np.stack([by_group(f"demand_{{}}_{role}_veh_h") for role in ROLES], axis=2) / HOUR
    speed = by_group("speed_{}_m_s")
    density = by_group("density_{}_veh_km_lane") / 1000
    supply = by_group("supply_{}_veh_h") / HOUR
    priority = by_group("priority_{}")
    return Node(demand, supply, priority, fixed.known[number], speed, density, fixed.eligible[number])


def crossing_chances(nodes: Node, inertia: float) -> Array:
    """The probability of crossing [row, group] under balancing with this inertia. Like logit's, for gross exchange."""
    return crossings(nodes, solve_nodes(parse_model(f"balancing:inertia={inertia}"), nodes).splits, net=False)


def fit_inertia(rows: pd.DataFrame, layout: Layout) -> InertiaFit:
    """Fit the inertia. `rows` are those of interfaces.csv, after `with_open_ways`."""
    rows = rows[rows[FREE_TO_CROSS].sum(axis=1) > 0]
    drivers, crossed = choices_in(rows)
    if crossed.sum() < MIN_CROSSINGS:
        return InertiaFit(None, None, ["inertia: too few unsteered drivers crossed to identify it. Add seeds."])
    nodes = logged_nodes(rows, layout)

    def neg_log_likelihood(log_odds: float) -> float:
        chance = np.clip(crossing_chances(nodes, expit(log_odds)), LEAST_CHANCE, 1 - LEAST_CHANCE)
        return -(crossed * np.log(chance) + (drivers - crossed) * np.log1p(-chance)).sum()

    best = minimum_on(LOG_ODDS.tolist(), neg_log_likelihood)
    around = [neg_log_likelihood(log_odds) for log_odds in (best - NUDGE, best, best + NUDGE)]
    curvature = np.diff(around, 2).item() / NUDGE**2
    inertia = expit(best).item()
    # The curvature gives the standard error of the log odds, and the slope of the logistic function converts it.
    standard_error = inertia * (1 - inertia) / curvature**0.5 if curvature > 0 else None
    return InertiaFit(inertia, standard_error, [])
