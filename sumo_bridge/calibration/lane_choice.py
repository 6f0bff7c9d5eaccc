"""Logit coefficients by maximum likelihood, from the choices of unsteered drivers.

Balancing's inertia by maximum likelihood, from the choices that logit is fitted to.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar
from scipy.special import expit

from sumo_bridge.choice.models import parse_model
from sumo_bridge.choice.node import Array, Node
from sumo_bridge.choice.solve import solve_nodes
from sumo_bridge.corridor.diagram import cell_diagrams
from sumo_bridge.corridor.model import GROUPS, ROLES, Layout
from sumo_bridge.corridor.nodes import cells_of, interface_nodes
from sumo_bridge.results.columns import crossings
from sumo_bridge.settings import Diagrams

# Travel time is left out: it says the same as speed.
TERMS = ("speed", "density", "constant", "change")
MIN_CROSSINGS = 10
RIDGE = 1e-3  # Only keeps the maximum finite where drivers never did one of the two things.
MAX_ERROR = {"speed": 1.0, "density": 1.0, "constant": 3.0, "change": 3.0}
LOG_ODDS = np.arange(-6, 10.5, 0.5)  # Of the inertia. The search starts from the best of these.
LEAST_CHANCE = 1e-4  # Balancing may rule out what a driver then does. That must not make every inertia impossible.
NUDGE = 0.1  # In log odds, for the curvature.


class LogitFit(NamedTuple):
    coefficients: dict[str, float]
    standard_errors: dict[str, float]
    choices: int
    unidentified: list[str]


def with_open_ways(interfaces: pd.DataFrame, layout: Layout) -> pd.DataFrame:
    """Adds `free_gp` and `free_managed`: the choosing vehicles of each group that had a way across.

    Interfaces that only opened during the run are left out.
    """
    by_id = {interface.id: interface for _, interface in layout.interfaces}
    interfaces = interfaces[interfaces["interface"].isin(by_id)]
    return interfaces.assign(
        free_gp=interfaces["choosing_gp_veh"] * interfaces["interface"].map(lambda name: bool(by_id[name].enter)),
        free_managed=interfaces["choosing_managed_veh"]
        * interfaces["interface"].map(lambda name: bool(by_id[name].leave)),
    )


def choices_in(rows: pd.DataFrame) -> tuple[Array, Array]:
    """[row, group]: the drivers who could cross, and those who did."""
    drivers = rows[["free_gp", "free_managed"]].to_numpy(float)
    return drivers, np.minimum(drivers, rows[["entered_veh", "left_veh"]].to_numpy(float))


def fit_logit(rows: pd.DataFrame) -> LogitFit:
    """`rows` are those of interfaces.csv, through `with_open_ways`."""
    speed = rows["speed_managed_m_s"] - rows["speed_gp_m_s"]
    density = rows["density_managed_veh_km_lane"] - rows["density_gp_veh_km_lane"]
    ones = np.ones(len(rows))
    # The utility of the managed lane over the GP lanes, for drivers in each.
    terms = np.concatenate([np.column_stack([speed, density, ones, side * ones]) for side in (-1, 1)])
    drivers = np.concatenate([rows["free_gp"], rows["free_managed"]]).astype(float)
    managed = np.minimum(
        drivers, np.concatenate([rows["entered_veh"], rows["choosing_managed_veh"] - rows["left_veh"]])
    )
    crossings = int(rows["entered_veh"].sum() + rows["left_veh"].sum())
    if crossings < MIN_CROSSINGS:
        note = f"logit: unsteered drivers crossed only {crossings} times, so the default coefficients stand. Add seeds."
        return LogitFit({}, {}, 0, [note])
    coefficients, covariance = _maximise(terms, drivers, managed)
    errors = dict(zip(TERMS, np.sqrt(np.diag(covariance)).tolist(), strict=True))
    vague = [
        f"logit.{name}: not identified (standard error {error:.2g}); the data vary too little, or all cross one way."
        for name, error in errors.items()
        if error > MAX_ERROR[name]
    ]
    return LogitFit(
        dict(zip(TERMS, coefficients.tolist(), strict=True)) | {"time": 0.0}, errors, int(drivers.sum()), vague
    )


def _maximise(terms: Array, trials: Array, successes: Array) -> tuple[Array, Array]:
    """Newton's method on the binomial likelihood. Returns the estimate and the inverse of its information."""

    def likelihood(beta: Array) -> float:
        utility = terms @ beta
        return float(successes @ utility - trials @ np.logaddexp(0, utility) - RIDGE * beta @ beta / 2)

    beta = np.zeros(terms.shape[1])
    for _ in range(100):
        p = expit(terms @ beta)
        information = (terms.T * (trials * p * (1 - p))) @ terms + RIDGE * np.eye(len(beta))
        step = np.linalg.solve(information, terms.T @ (successes - trials * p) - RIDGE * beta)
        while likelihood(beta + step) < likelihood(beta) - 1e-9:
            step /= 2
        beta += step
        if np.abs(step).max() < 1e-9:
            break
    return beta, np.linalg.inv(information)


class InertiaFit(NamedTuple):
    inertia: float
    standard_error: float | None


def logged_nodes(rows: pd.DataFrame, layout: Layout) -> Node:
    """What the choice model was given, for each row of interfaces.csv."""
    fixed = interface_nodes(layout, cells_of(layout, cell_diagrams(layout, Diagrams())))
    number = rows["interface"].map({interface.id: n for n, (_, interface) in enumerate(layout.interfaces)}).to_numpy()

    def by_group(pattern: str) -> Array:
        return np.column_stack([rows[pattern.format(group)].fillna(0).to_numpy(float) for group in GROUPS])

    demand = np.stack([by_group(f"demand_{{}}_{role}_veh_h") for role in ROLES], axis=2) / 3600
    speed, density = by_group("speed_{}_m_s"), by_group("density_{}_veh_km_lane") / 1000
    supply, priority = by_group("supply_{}_veh_h") / 3600, by_group("priority_{}")
    return Node(demand, supply, priority, fixed.known[number], speed, density, fixed.eligible[number])


def crossing_chances(nodes: Node, inertia: float) -> Array:
    """[row, group], under gross exchange, as logit's are."""
    return crossings(nodes, solve_nodes(parse_model(f"balancing:inertia={inertia}"), nodes).splits, net=False)


def fit_inertia(rows: pd.DataFrame, layout: Layout) -> InertiaFit | None:
    """`rows` are those of interfaces.csv, through `with_open_ways`. None if too few drivers crossed."""
    rows = rows[rows["free_gp"] + rows["free_managed"] > 0]
    drivers, crossed = choices_in(rows)
    if crossed.sum() < MIN_CROSSINGS:
        return None
    nodes = logged_nodes(rows, layout)

    def surprise(log_odds: float) -> float:
        chance = np.clip(crossing_chances(nodes, float(expit(log_odds))), LEAST_CHANCE, 1 - LEAST_CHANCE)
        return -float((crossed * np.log(chance) + (drivers - crossed) * np.log1p(-chance)).sum())

    rough = min(LOG_ODDS, key=surprise)
    best = minimize_scalar(surprise, bounds=(rough - 0.5, rough + 0.5), method="bounded").x
    curvature = (surprise(best - NUDGE) - 2 * surprise(best) + surprise(best + NUDGE)) / NUDGE**2
    inertia = float(expit(best))
    return InertiaFit(inertia, float(inertia * (1 - inertia) / np.sqrt(curvature)) if curvature > 0 else None)
