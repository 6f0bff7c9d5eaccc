"""Chooses the designs to screen: all of a small space, and otherwise those that Optuna's TPE sampler proposes.

The choice depends only on the results so far, not on the number of workers. So a resumed search takes the same path.
"""

import math
import random
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import count, islice

import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution
from optuna.trial import TrialState

from sumo_bridge.results.goal import Goal
from sumo_bridge.search.screening import Trial, name_of
from sumo_bridge.search.space import Changes, Indices, Space

BATCH = 10  # Designs that are proposed together, and run in parallel.
RANDOM_FIRST = 20  # Designs that are drawn at random, before the sampler has anything to learn from.
SAMPLER_SEED = 0
Screen = Callable[[Sequence[Changes]], list[Trial]]


def screen_designs(space: Space, goal: Goal, budget: int, screen: Screen) -> Iterator[Trial]:
    """Yields `budget` different designs, or all of the space if that is smaller."""
    if space.size <= budget:
        designs = space.all_designs()
        while batch := list(islice(designs, BATCH)):
            yield from screen(batch)
        return
    with _quiet():
        sampler = _Sampler(space, goal)
        for done in range(0, budget, BATCH):
            size = min(BATCH, budget - done)
            if done >= RANDOM_FIRST and done + size == budget:  # The sampler seldom tries the very next value.
                sampler.propose_neighbours_of_best(size)
            asked = [sampler.ask() for _ in range(size)]
            for (proposal, _), trial in zip(asked, screen([changes for _, changes in asked]), strict=True):
                sampler.tell(proposal, trial)
                yield trial


class _Sampler:
    def __init__(self, space: Space, goal: Goal) -> None:
        self._space = space
        self._goal = goal
        self._random = random.Random(SAMPLER_SEED)
        sampler = optuna.samplers.TPESampler(n_startup_trials=RANDOM_FIRST, seed=SAMPLER_SEED)
        self._study = optuna.create_study(sampler=sampler)
        self._tried = set[str]()
        self._ranks: list[tuple[tuple[float, float], Indices]] = []  # Shortfall and cost of each design tried.
        self._axes: dict[str, BaseDistribution] = {
            str(k): IntDistribution(0, len(axis.values) - 1)
            if axis.is_ordered
            else CategoricalDistribution(list(range(len(axis.values))))
            for k, axis in enumerate(space.axes)
        }

    def ask(self) -> tuple[optuna.Trial, Changes]:
        """A design that has not been tried. The sampler often repeats a good one; then a neighbour takes its place."""
        proposal = self._study.ask(self._axes)
        proposed = tuple(proposal.params[name] for name in self._axes)
        indices, changes = self._untried_near(proposed)
        if indices != proposed:
            self._study.tell(proposal, state=TrialState.FAIL)
            self._study.enqueue_trial(dict(zip(self._axes, indices, strict=True)))
            proposal = self._study.ask(self._axes)
        self._tried.add(name_of(changes))
        return proposal, changes

    def propose_neighbours_of_best(self, wanted: int) -> None:
        """Let the next designs be those one step from the best ones so far."""
        neighbours: dict[str, Indices] = {}
        for _, best in sorted(self._ranks):
            for indices in self._neighbours(best):
                if (changes := self._space.design(indices)) and name_of(changes) not in self._tried:
                    neighbours.setdefault(name_of(changes), indices)
        for indices in islice(neighbours.values(), wanted):
            self._study.enqueue_trial(dict(zip(self._axes, indices, strict=True)))

    def _neighbours(self, indices: Indices) -> Iterator[Indices]:
        for k, axis in enumerate(self._space.axes):
            for index in (indices[k] - 1, indices[k] + 1):
                if 0 <= index < len(axis.values):
                    yield (*indices[:k], index, *indices[k + 1 :])

    def tell(self, proposal: optuna.Trial, trial: Trial) -> None:
        cost = self._goal.cost(trial.summary) if not trial.error else math.inf
        shortfall = self._goal.shortfall(trial.summary) if math.isfinite(cost) else math.inf
        proposal.set_constraint("requirements", shortfall)
        self._ranks.append(((shortfall, cost), tuple(proposal.params[name] for name in self._axes)))
        self._study.tell(proposal, cost)

    def _untried_near(self, indices: Indices) -> tuple[Indices, Changes]:
        """A random walk, whose steps grow until it finds one."""
        walked = list(indices)
        for steps in count():
            if (changes := self._space.design(tuple(walked))) and name_of(changes) not in self._tried:
                break
            k = self._random.randrange(len(walked))
            axis = self._space.axes[k]
            reach = 1 + steps // len(walked)
            near = range(max(0, walked[k] - reach), min(len(axis.values), walked[k] + reach + 1))
            walked[k] = self._random.choice(near if axis.is_ordered else range(len(axis.values)))
        assert changes is not None
        return tuple(walked), changes


@contextmanager
def _quiet() -> Iterator[None]:
    before = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        yield
    finally:
        optuna.logging.set_verbosity(before)
