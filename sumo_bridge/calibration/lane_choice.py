"""Logit coefficients by maximum likelihood, from the choices of unsteered drivers."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from sumo_bridge.choice.node import Array
from sumo_bridge.corridor.model import Layout

# Travel time is left out: it says the same as speed.
TERMS = ("speed", "density", "constant", "change")
MIN_CROSSINGS = 10
RIDGE = 1e-3  # Only keeps the maximum finite where drivers never did one of the two things.
MAX_ERROR = {"speed": 1.0, "density": 1.0, "constant": 3.0, "change": 3.0}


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
