"""Independent answers: the paper's algorithm in plain NumPy, and the exact balance as linear programs."""

import numpy as np
from scipy.optimize import linprog

TOL = 1e-10


def balancing(demand, supply, priority, known):
    """Section 5.2 step by step, for positive supplies."""
    inputs = len(priority)
    p = priority / priority.sum()
    zeros = (p == 0).sum()
    p = p * (inputs - zeros) / inputs + zeros / inputs**2
    free = np.isnan(known)
    beta = np.nan_to_num(known)
    rest = np.where(free.any(1), np.maximum(1 - beta.sum(1), 0), 0)

    def by_supply(rows):
        weight = free * supply[None, :, None] * rows[:, None, :]
        total = weight.sum(1, keepdims=True)
        return rest[:, None, :] * weight / np.where(total > 0, total, 1)

    trivial = (demand == 0) | (free.sum(1) < 2) | (rest <= TOL)
    beta += by_supply(trivial)
    free &= ~trivial[:, None, :]
    rest[trivial] = 0
    in_u = free.any(2)
    totals = np.where(demand.sum(1) > 0, demand.sum(1), 1)
    for _ in range(10_000):
        remaining = (free & (rest > 0)[:, None, :]).any(2)
        if not remaining.any():
            return beta
        unallocated = rest * demand
        oriented = (beta * demand[:, None, :]).sum(2)
        gamma = beta + free * (rest / np.maximum(free.sum(1), 1))[:, None, :]
        p_ij = p[:, None] * (gamma * demand[:, None, :]).sum(2) / totals[:, None]
        p_sum = (p_ij * in_u).sum(0)
        ratio = np.divide(oriented * p_sum, p_ij * supply, out=np.zeros_like(p_ij), where=p_ij > 0)
        high, low = ratio.max(), ratio[remaining].min()
        if low >= high * (1 - TOL):
            break
        lowest = remaining & (ratio <= low * (1 + TOL))
        load = np.where(lowest.any(0), oriented.sum(0) / supply, np.inf)
        j = np.flatnonzero(load <= load.min() * (1 + TOL))[0]
        size = np.where(lowest[:, [j]] & free[:, j] & (rest > 0), unallocated, np.inf)
        i, c = np.argwhere(size <= size.min() * (1 + TOL))[0]
        step = min(rest[i, c], (high * p_ij[i, j] * supply[j] / p_sum[j] - oriented[i, j]) / unallocated[i, c])
        beta[i, j, c] += step
        rest[i, c] -= step
    return beta + by_supply(rest > 0)


def exact(demand, supply, known):
    """The lexicographically smallest output ratios, and the fewest vehicles moved to reach them."""
    inputs, outputs, classes = known.shape
    size = known.size
    index = np.arange(size).reshape(known.shape)
    sums = np.zeros((inputs * classes, size + 1))
    ratio = np.zeros((outputs, size + 1))
    moved = np.zeros(size + 1)
    for i, j, c in np.ndindex(known.shape):
        sums[i * classes + c, index[i, j, c]] = 1
        ratio[j, index[i, j, c]] = demand[i, c] / supply[j]
        moved[index[i, j, c]] = demand[i, c] * (i != j)
    bounds = [(0, 1) if np.isnan(value) else (value, value) for value in known.flat] + [(0, None)]
    level = np.full(outputs, np.nan)

    def solve(cost):
        rows = ratio.copy()
        rows[np.isnan(level), -1] = -1
        limit = np.where(np.isnan(level), 0, level + 1e-9)
        return linprog(cost, A_ub=rows, b_ub=limit, A_eq=sums, b_eq=np.ones(len(sums)), bounds=bounds)

    while np.isnan(level).any():
        result = solve(np.eye(size + 1)[-1])
        # An output with a positive shadow price is at the largest ratio in every optimum.
        price = np.where(np.isnan(level), -result.ineqlin.marginals, -1)
        level[price.argmax()] = result.fun
    return level, solve(moved).fun


def random_node(rng, shape=None):
    """A node with a mix of undecided, known and partly known splits."""
    inputs, outputs, classes = shape or (rng.integers(1, 5), rng.integers(2, 6), rng.integers(1, 4))
    demand = rng.uniform(0, 500, (inputs, classes)) * (rng.random((inputs, classes)) > 0.1)
    priority = rng.uniform(0.1, 1, inputs) * (rng.random(inputs) > 0.15)
    priority[rng.integers(inputs)] += 0.1
    known = rng.dirichlet(np.ones(outputs), (inputs, classes)).transpose(0, 2, 1).copy()
    known[rng.random(known.shape) < rng.choice([0.4, 0.7, 1.0], (inputs, 1, classes))] = np.nan
    return demand, rng.uniform(50, 900, outputs), priority, known
