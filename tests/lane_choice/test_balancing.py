import json
from pathlib import Path

import numpy as np
import pytest

import oracles
from sumo_bridge import solve_splits

NAN = np.nan
DEMAND, SUPPLY, PRIORITY = [[500, 100], [0, 50]], [600, 200], [0.75, 0.25]
KNOWN = [[[1, NAN], [0, NAN]], [[1, NAN], [0, NAN]]]


@pytest.mark.parametrize(
    ("model", "enter"), [("balancing", 11 / 24), ("balancing:variant=example", 0.36), ("exact", 1.0)]
)
def test_table_1(model, enter):
    solution = solve_splits(DEMAND, SUPPLY, PRIORITY, KNOWN, model)
    assert solution.splits[:, 1, 1] == pytest.approx([enter, 1.0])
    assert solution.converged is True


def test_table_1_takes_five_steps():
    assert solve_splits(DEMAND, SUPPLY, PRIORITY, KNOWN).iterations == 5


def test_reference_cases():
    cases = json.loads(Path(__file__).with_name("balancing_cases.json").read_text())
    assert len(cases) == 150
    for case in cases:
        splits = solve_splits(case["demand"], case["supply"], case["priority"], case["known"]).splits
        np.testing.assert_allclose(splits, case["splits"], atol=1e-6)


def test_matches_the_numpy_transcription():
    rng = np.random.default_rng(1)
    for _ in range(600):
        node = oracles.random_node(rng)
        np.testing.assert_allclose(solve_splits(*node).splits, oracles.balancing(*node), atol=1e-6)


@pytest.mark.slow
def test_exact_matches_a_linear_program():
    rng = np.random.default_rng(2)
    for _ in range(500):
        demand, supply, priority, known = oracles.random_node(rng)
        flow = (solve_splits(demand, supply, priority, known, "exact").splits * demand[:, None, :]).sum(2)
        ratios, moved = oracles.exact(demand, supply, known)
        np.testing.assert_allclose(flow.sum(0) / supply, ratios, atol=1e-6)
        assert flow.sum() - np.trace(flow) == pytest.approx(moved, abs=1e-3)


def test_only_hovs_split_by_supply():
    splits = solve_splits([[300], [100]], SUPPLY, PRIORITY, np.full((2, 2, 1), NAN)).splits
    np.testing.assert_allclose(splits[:, :, 0], [[0.75, 0.25], [0.75, 0.25]])


@pytest.mark.parametrize("model", ["balancing", "balancing:variant=example", "exact", "logit", "fixed:share=0.5"])
def test_an_output_without_supply_takes_nothing_undecided(model):
    assert solve_splits(DEMAND, [600, 0], PRIORITY, KNOWN, model).splits[:, 1, 1].tolist() == [0, 0]
    assert solve_splits(DEMAND, [0, 200], PRIORITY, KNOWN, model).splits[:, 1, 1].tolist() == [1, 1]
    np.testing.assert_allclose(
        solve_splits(DEMAND, [0, 0], PRIORITY, KNOWN, model).splits,
        solve_splits(DEMAND, [7, 7], PRIORITY, KNOWN, model).splits,
    )


def test_an_output_without_supply_stays_out_of_the_largest_ratio():
    known = np.full((2, 3, 2), NAN)
    known[:, :, 0] = [0.5, 0.2, 0.3]
    splits = solve_splits([[400, 300], [100, 200]], [500, 0, 300], [1, 1], known).splits
    assert (splits[:, 1, 1] == 0).all()
    assert 0 < splits[:, 0, 1].sum() < 2


def test_priorities_are_normalised_then_regularised():
    np.testing.assert_allclose(
        solve_splits(DEMAND, SUPPLY, [8, 0], KNOWN).splits, solve_splits(DEMAND, SUPPLY, PRIORITY, KNOWN).splits
    )


def test_a_single_undecided_output_is_settled_before_the_loop():
    solution = solve_splits([[10]], [1, 2, 3], [1], [[[0.25], [NAN], [0.5]]])
    assert solution.splits.ravel().tolist() == [0.25, 0.25, 0.5]
    assert solution.iterations == 0


def test_the_iteration_cap_ends_with_valid_splits():
    solution = solve_splits([[11, 29], [9, 987]], [4069, 4729], [1, 7], KNOWN)
    assert (solution.iterations, solution.converged) == (10_000, False)
    np.testing.assert_allclose(solution.splits.sum(-2), 1)
