import numpy as np
import pytest

import oracles
from sumo_bridge import node_flows, solve_splits


def test_the_example_of_tampere_et_al():
    wanted = np.array([[0, 50, 150, 300], [100, 0, 300, 1600], [100, 100, 0, 600], [100, 800, 800, 0]])
    demand, capacity = wanted.sum(1, keepdims=True), [1000, 2000, 1000, 2000]
    flows = node_flows(demand, capacity, capacity, (wanted / demand)[:, :, None])
    expected = [[0, 50, 150, 300], [68.5, 0, 205.5, 1096], [100, 100, 0, 600], [80.6, 644.5, 644.5, 0]]
    np.testing.assert_allclose(flows[:, :, 0], expected, atol=0.5)


def test_a_merge_is_daganzos():
    rng = np.random.default_rng(0)
    demand, supply, priority = rng.uniform(0, 900, (500, 2)), rng.uniform(0, 1500, (500, 1)), rng.dirichlet([1, 1], 500)
    flows = node_flows(demand[:, :, None], supply, priority, np.ones((2, 1, 1)))[:, :, 0, 0]
    middle = np.median([demand, supply - demand[:, ::-1], priority * supply], axis=0)
    np.testing.assert_allclose(flows, np.where(demand.sum(1, keepdims=True) <= supply, demand, middle), atol=1e-9)


def test_flows_are_feasible_first_in_first_out_and_maximal():
    rng = np.random.default_rng(1)
    for _ in range(1000):
        demand, supply, priority, known = oracles.random_node(rng)
        supply *= rng.random(len(supply)) > 0.1
        splits = solve_splits(demand, supply, priority, known).splits
        flows, wanted = node_flows(demand, supply, priority, splits), splits * demand[:, None, :]
        spare = supply - flows.sum((0, 2))
        assert (spare > -1e-6).all()
        for own, asked in zip(flows, wanted, strict=True):
            served = own.sum() / asked.sum() if asked.any() else 1
            np.testing.assert_allclose(own, served * asked, atol=1e-9)
            assert served <= 1 + 1e-12
            assert served > 1 - 1e-9 or (spare[asked.sum(1) > 0] < 1e-6).any()


def test_bad_splits_are_named():
    with pytest.raises(ValueError, match=r"splits\[0, :, 0\] sums to 0.5"):
        node_flows([[1]], [1, 1], [1], [[[0.25], [0.25]]])
