import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import oracles
from sumo_bridge import solve_splits

MODELS = ["balancing", "balancing:variant=example", "exact", "logit", "fixed:share=0.3", "native"]
NAN = np.nan
TABLE = {
    "demand": [[500, 100], [0, 50]],
    "supply": [600, 200],
    "priority": [0.75, 0.25],
    "known": [[[1, NAN], [0, NAN]], [[1, NAN], [0, NAN]]],
}


@st.composite
def extreme_nodes(draw):
    shape = draw(st.tuples(st.integers(1, 4), st.integers(1, 4), st.integers(1, 3)))
    amount = st.floats(0, 1e300) | st.floats(0, 1000) | st.just(0.0)
    weights = draw(arrays(float, shape, elements=st.floats(0.01, 1)))
    known = weights / weights.sum(1, keepdims=True)
    known[draw(arrays(bool, shape))] = NAN
    sizes = [(shape[0], shape[2]), shape[1], shape[0]]
    return (*(draw(arrays(float, size, elements=amount)) for size in sizes), known)


@pytest.mark.parametrize("model", MODELS)
@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(node=extreme_nodes())
def test_splits_are_valid_and_inputs_untouched(model, node):
    before = [array.copy() for array in node]
    splits = solve_splits(*node, model).splits
    assert ((splits >= 0) & (splits <= 1)).all()
    np.testing.assert_allclose(splits.sum(1), 1, atol=1e-9)
    given = ~np.isnan(node[3])
    assert (splits[given] == node[3][given]).all()
    for old, new in zip(before, node, strict=True):
        np.testing.assert_array_equal(old, new)


@pytest.mark.parametrize("model", MODELS)
def test_scale_changes_nothing(model):
    rng = np.random.default_rng(4)
    for _ in range(200):
        demand, supply, priority, known = oracles.random_node(rng)
        scale = 10 ** rng.uniform(-9, 9)
        np.testing.assert_allclose(
            solve_splits(demand * scale, supply * scale, priority, known, model).splits,
            solve_splits(demand, supply, priority, known, model).splits,
            atol=1e-6,
        )


def test_exact_is_never_less_balanced():
    rng = np.random.default_rng(5)
    for _ in range(1000):
        node = oracles.random_node(rng)
        exact, printed = (
            ((solve_splits(*node, model).splits * node[0][:, None, :]).sum((0, 2)) / node[1]).max()
            for model in ("exact", "balancing")
        )
        assert exact <= printed + 1e-9


@pytest.mark.parametrize("model", MODELS)
def test_batches_broadcast_and_equal_single_calls(model):
    demand = np.random.default_rng(6).uniform(0, 500, (3, 4, 2, 2))
    batch = solve_splits(**TABLE | {"demand": demand}, model=model)
    assert batch.iterations.shape == batch.converged.shape == (3, 4)
    for at in np.ndindex(3, 4):
        single = solve_splits(**TABLE | {"demand": demand[at]}, model=model)
        np.testing.assert_array_equal(batch.splits[at], single.splits)


def test_logit_by_hand():
    model = "logit:speed=0.1,time=-0.01,density=-0.02,constant=0.3,change=1"
    splits = solve_splits(**TABLE, model=model, speed=[10, 25], density=[0.05, 0.01]).splits
    gain = 0.1 * 15 - 0.01 * (40 - 100) - 0.02 * (10 - 50) + 0.3
    assert splits[:, 1, 1] == pytest.approx([1 / (1 + math.exp(1 - gain)), 1 / (1 + math.exp(-1 - gain))])


def test_fixed_sends_its_share():
    assert solve_splits(**TABLE, model="fixed:share=0.3").splits[:, 1, 1] == pytest.approx([0.3, 0.3])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"demand": [[500, -1], [0, 50]]}, r"demand\[0, 1\] is -1"),
        ({"supply": [600, np.inf]}, r"supply\[1\] is inf"),
        ({"priority": [NAN, 1]}, r"priority\[0\] is nan"),
        ({"priority": [1, 1, 1]}, r"priority has shape \(3,\)"),
        ({"demand": [1, 2]}, r"demand has shape \(2,\)"),
        ({"demand": [[1, 2], [3]]}, "demand must be a rectangular"),
        ({"known": [[[0.7, NAN], [0.6, NAN]]] * 2}, r"known\[0, :, 0\] sums to 1.3"),
        ({"known": [[[1, 0.2], [0, 0.2]]] * 2}, r"known\[0, :, 1\] sums to 0.4"),
        ({"known": [[[1, -0.2], [0, NAN]]] * 2}, r"known\[0, 0, 1\] is -0.2"),
        ({"known": [[[1, np.inf], [0, NAN]]] * 2}, r"known\[0, 0, 1\] is inf"),
        ({"model": "balncing"}, "Did you mean 'balancing'"),
        ({"model": "logit:sped=1"}, "Did you mean 'speed'"),
        ({"model": "logit:speed=nan"}, "must be a number"),
        ({"model": "fixed"}, "needs a share"),
        ({"model": "no_such_module:Model"}, "Cannot import 'no_such_module'"),
        ({"model": lambda node: -node.supply[:, None]}, r"splits\[0, 0, 1\] is -600"),
        ({"model": lambda node: np.ones(7)}, "must return numbers of shape"),
        ({"model": lambda node: 1 / 0}, r"test_models.py, line \d+: ZeroDivisionError"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        solve_splits(**TABLE | change)


def test_own_model_cannot_override_known_splits():
    splits = solve_splits(**TABLE, model=lambda node: node.supply[:, None]).splits
    assert splits[0].tolist() == [[1, 0.75], [0, 0.25]]
