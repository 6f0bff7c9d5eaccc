import numpy as np
import pytest

from sumo_bridge import BridgeError, solve_splits

NAN = np.nan
KNOWN = [[[1, NAN], [0, NAN]], [[1, NAN], [0, NAN]]]


def random_nodes(count=500):
    random = np.random.default_rng(3)
    return random.uniform(1, 900, (count, 2, 2)), random.uniform(50, 1500, (count, 2)), random.random((count, 2))


def test_no_inertia_is_the_papers_method_to_the_last_digit():
    plain, zero = (solve_splits(*random_nodes(), KNOWN, model) for model in ("balancing", "balancing:inertia=0"))
    assert np.array_equal(plain.splits, zero.splits)


@pytest.mark.parametrize("inertia", [0.2, 0.9])
def test_it_is_balancing_on_a_node_where_the_inert_are_a_class_that_stays(inertia):
    demand, supply, priority = random_nodes()
    odds = (1 - inertia) / inertia * (demand.sum(axis=2) / supply) ** 2
    moving = odds / (1 + odds)
    known = np.broadcast_to([[[1, NAN, 1], [0, NAN, 0]], [[1, NAN, 0], [0, NAN, 1]]], (len(demand), 2, 2, 3))
    classes = np.stack([demand[..., 0], demand[..., 1] * moving, demand[..., 1] * (1 - moving)], axis=2)
    apart = solve_splits(classes, supply, priority, known).splits
    expected = apart[..., 1] * moving[..., None] + np.eye(2) * (1 - moving[..., None])
    splits = solve_splits(demand, supply, priority, KNOWN, f"balancing:inertia={inertia}").splits
    np.testing.assert_allclose(splits[..., 1], expected, atol=1e-7)


def test_full_inertia_keeps_everyone_but_those_with_no_supply_ahead():
    demand, priority = [[500, 100], [0, 50]], [3, 1]
    assert solve_splits(demand, [600, 200], priority, KNOWN, "balancing:inertia=1").splits[..., 1].tolist() == [
        [1, 0],
        [0, 1],
    ]
    assert solve_splits(demand, [600, 0], priority, KNOWN, "balancing:inertia=1").splits[1, 0, 1] == 1


@pytest.mark.parametrize("value", ["-0.1", "1.5", "high"])
def test_other_values_are_refused(value):
    with pytest.raises(BridgeError, match="inertia"):
        solve_splits(*random_nodes(1), KNOWN, f"balancing:inertia={value}")
