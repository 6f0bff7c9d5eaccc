"""The columns of a run's tables, computed the same way for SUMO and for the CTM. See docs/reference/outputs.md."""

from typing import NamedTuple

import numpy as np

from sumo_bridge.common.clock import HOUR
from sumo_bridge.common.settings import Settings
from sumo_bridge.lane_choice.models import Model, ModelKind, parse_model
from sumo_bridge.lane_choice.node import Array, Node, Solution
from sumo_bridge.lane_choice.rules import crossing_splits
from sumo_bridge.lane_choice.solve import solve_nodes
from sumo_bridge.road.corridor.model import CHOOSING, GP, GROUPS, INELIGIBLE, MANAGED, ROLES, Layout

Columns = dict[str, Array]
RIVALS = ("balancing", "exact", "logit")
HEADERS = {  # Of the tables that have a row for each event.
    "decisions": (
        "time_s", "end_time_s", "vehicle", "interface", "role",
        "from_group", "target_group", "to_group", "complied",
    ),
    "permits": ("time_s", "vehicle", "reason", "zone", "price"),
}  # fmt: skip
# Outcomes of the eligible vehicles that reached an interface in a period: counts [role, from group, to group].
OUTCOME_SHAPE = (len(ROLES), 2, 2)


class Traffic(NamedTuple):
    """Means over periods, as arrays [period, cell, group] in metres and seconds. Speed is NaN in an empty cell."""

    flow: Array
    density: Array  # Per lane.
    speed: Array
    joining: Array  # The flow that enters the corridor in this cell.


def ratio(numerator: Array, denominator: Array) -> Array:
    """NaN where the denominator is 0."""
    return numerator / np.where(denominator > 0, denominator, np.nan)


def or_else(values: Array, missing: float = 0.0) -> Array:
    """With `missing` in place of NaN. On small arrays, np.nan_to_num takes five times as long."""
    return np.where(np.isnan(values), missing, values)


def rival_models(settings: Settings) -> list[Model]:
    return [parse_model(name, settings.logit_coefficients) for name in RIVALS]


def crossings(nodes: Node, splits: Array, net: bool) -> Array:
    """[node, group]: the share of the choosing vehicles of each group that cross."""
    result = np.empty((len(splits), 2))
    crossing_splits(nodes.demand, splits, CHOOSING, net, result)
    return result


def interface_columns(
    layout: Layout, times: Array, nodes: Node, model: Model, solution: Solution, rivals: list[Model], net: bool
) -> Columns:
    """The input and split columns of the interfaces table. `nodes` is ordered by period, then by interface."""
    columns: Columns = {
        "time_s": np.repeat(times, len(layout.interfaces)),
        "corridor": np.tile([layout.corridors[k].id for k, _ in layout.interfaces], len(times)),
        "interface": np.tile([interface.id for _, interface in layout.interfaces], len(times)),
    }
    for g, group in enumerate(GROUPS):
        columns |= {f"demand_{group}_{role}_veh_h": nodes.demand[:, g, r] * HOUR for r, role in enumerate(ROLES)}
        columns[f"supply_{group}_veh_h"] = nodes.supply[:, g] * HOUR
        columns[f"priority_{group}"] = ratio(nodes.priority[:, g], nodes.priority.sum(axis=1))
        columns[f"speed_{group}_m_s"] = nodes.speed[:, g]
        columns[f"density_{group}_veh_km_lane"] = nodes.density[:, g] * 1000
    steering = _split_columns("model", nodes, solution.splits)
    steering["applied_enter"], steering["applied_leave"] = crossings(nodes, solution.splits, net).T
    if model.kind is ModelKind.NATIVE:  # It asks for no splits.
        steering = {name: values * np.nan for name, values in steering.items()}
    columns |= steering
    columns["iterations"] = solution.iterations
    columns["converged"] = solution.converged
    for rival in rivals:
        is_same_model = (rival.kind, rival.options) == (model.kind, model.options)
        rival_solution = solution if is_same_model else solve_nodes(rival, nodes)
        columns |= _split_columns(rival.name, nodes, rival_solution.splits)
    return columns


def outcome_columns(nodes: Node, outcomes: Array) -> Columns:
    """The realised splits, from counts [node, *OUTCOME_SHAPE]."""
    choosing = outcomes[:, CHOOSING]
    choosing_gp, choosing_managed = choosing.sum(axis=2).T
    entered = choosing[:, GP, MANAGED]
    left = choosing[:, MANAGED, GP]

    eligible = outcomes.sum(axis=1) - outcomes[:, INELIGIBLE]
    all_eligible = eligible.sum(axis=(1, 2))
    ingress = eligible[:, GP, MANAGED]
    egress = eligible[:, MANAGED, GP]
    return {
        "eligible_veh": all_eligible,
        "choosing_gp_veh": choosing_gp,
        "choosing_managed_veh": choosing_managed,
        "entered_veh": entered,
        "left_veh": left,
        "ingress_veh": ingress,
        "egress_veh": egress,
        "crossings_veh": ingress + egress,
        "realised_enter": ratio(entered, choosing_gp),
        "realised_leave": ratio(left, choosing_managed),
        "realised_share": ratio(eligible[:, :, MANAGED].sum(axis=1), all_eligible),
        "imbalance": _imbalance(nodes, outcomes),
    }


def _imbalance(nodes: Node, outcomes: Array) -> Array:
    """|a - b| / (a + b) for the demand/supply ratios of the two lane groups, under the realised splits.

    If no vehicle of a role and group was observed, such vehicles are taken to stay in their lane group.
    """
    arrived = outcomes.sum(axis=3, keepdims=True)
    realised = np.where(arrived > 0, ratio(outcomes, arrived), np.eye(2))
    load = ratio(np.einsum("nir,nrij->nj", nodes.demand, realised), nodes.supply)
    return ratio(np.abs(load[:, GP] - load[:, MANAGED]), load.sum(axis=1))


def cell_labels(layout: Layout) -> tuple[Array, Columns]:
    """The mask [cell, group] of the lane groups that exist, and the columns that name them."""
    rows = [
        (corridor.id, k, GROUPS[g], cell.start, cell.end, cell.lanes[g])
        for corridor in layout.corridors
        for k, cell in enumerate(corridor.cells)
        for g in (GP, MANAGED)
        if cell.lanes[g] > 0
    ]
    names = ("corridor", "cell", "group", "start_m", "end_m", "lanes")
    exists = layout.lane_counts > 0
    columns = map(np.array, zip(*rows, strict=True))
    return exists, dict(zip(names, columns, strict=True))


def cell_columns(exists: Array, labels: Columns, times: Array, durations: Array, traffic: Traffic) -> Columns:
    rows_per_period = exists.sum()
    return {
        "time_s": np.repeat(times, rows_per_period),
        "duration_s": np.repeat(durations, rows_per_period),
        **{name: np.tile(values, len(times)) for name, values in labels.items()},
        "flow_veh_h": traffic.flow[:, exists].ravel() * HOUR,
        "density_veh_km_lane": traffic.density[:, exists].ravel() * 1000,
        "speed_m_s": traffic.speed[:, exists].ravel(),
        "joining_veh_h": traffic.joining[:, exists].ravel() * HOUR,
    }


def _split_columns(prefix: str, nodes: Node, splits: Array) -> Columns:
    managed = (nodes.demand * splits[:, :, MANAGED]).sum(axis=1)
    return {
        f"{prefix}_enter": splits[:, GP, MANAGED, CHOOSING],
        f"{prefix}_leave": splits[:, MANAGED, GP, CHOOSING],
        f"{prefix}_share": ratio(managed[:, CHOOSING:].sum(axis=1), nodes.demand[:, :, CHOOSING:].sum(axis=(1, 2))),
        f"{prefix}_flow_share": ratio(managed.sum(axis=1), nodes.demand.sum(axis=(1, 2))),
    }
