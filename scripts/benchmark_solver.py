"""Time `balancing` on batches of random 2x2x2 nodes against the NumPy transcription that the tests use as oracle."""

import sys
import timeit
from pathlib import Path

import numpy as np

import sumo_bridge

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import oracles


def main(count: int = 200_000, sample: int = 1000) -> None:
    rng = np.random.default_rng(0)
    demand, supply = rng.uniform(0, 500, (count, 2, 2)), rng.uniform(50, 900, (count, 2))
    priority = rng.dirichlet([1, 1], count)
    known = np.full((count, 2, 2, 2), np.nan)
    known[:, :, 0, 0], known[:, :, 1, 0] = 1, 0
    nodes = demand, supply, priority, known

    solution = sumo_bridge.solve_splits(*nodes)
    compiled = min(timeit.repeat(lambda: sumo_bridge.solve_splits(*nodes), number=1, repeat=5)) / count
    each = [[part[n] for part in nodes] for n in range(sample)]
    plain = min(timeit.repeat(lambda: [oracles.balancing(*node) for node in each], number=1, repeat=3)) / sample
    print(f"iterations a node: mean {solution.iterations.mean():.1f}, most {solution.iterations.max()}")
    print(f"compiled batch:    {compiled * 1e6:.2f} us a node, input checks included")
    print(f"NumPy oracle:      {plain * 1e6:.0f} us a node")
    print(f"ratio:             {plain / compiled:.0f}")


if __name__ == "__main__":
    main()
