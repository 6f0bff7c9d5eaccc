"""Balancing's inertia by maximum likelihood, from the choices that logit is fitted to."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar
from scipy.special import expit

from sumo_bridge.calibration.lane_choice import MIN_CROSSINGS, choices_in
from sumo_bridge.choice.models import parse_model
from sumo_bridge.choice.node import Array, Node
from sumo_bridge.choice.solve import solve_nodes
from sumo_bridge.corridor.diagram import cell_diagrams
from sumo_bridge.corridor.model import GROUPS, ROLES, Layout
from sumo_bridge.corridor.nodes import cells_of, interface_nodes
from sumo_bridge.results.columns import crossings
from sumo_bridge.settings import Diagrams

LOG_ODDS = np.arange(-6, 10.5, 0.5)  # Of the inertia. The search starts from the best of these.
LEAST_CHANCE = 1e-4  # Balancing may rule out what a driver then does. That must not make every inertia impossible.
NUDGE = 0.1  # In log odds, for the curvature.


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
