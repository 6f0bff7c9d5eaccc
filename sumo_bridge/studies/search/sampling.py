"""Chooses the designs to screen: all of a small space, and otherwise those that Optuna's TPE sampler proposes.

The choice depends only on the results so far, not on the number of workers. So a resumed search takes the same path.
"""

import math
import random
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice

import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution
from optuna.trial import TrialState

from sumo_bridge.results.goal import Goal
from sumo_bridge.studies.compare.designs import name_of
from sumo_bridge.studies.search.screening import Trial
from sumo_bridge.studies.search.space import Changes, Indices, Space

BATCH = 10  # Designs that are proposed together, and run in parallel.
RANDOM_FIRST = 20  # Designs that are drawn at random, before the sampler has anything to learn from.
SAMPLER_SEED = 0
Screen = Callable[[Sequence[Changes]], list[Trial]]


def screen_designs(space: Space, goal: Goal, budget: int, screen: Screen) -> Iterator[Trial]:
    """Yields `budget` different designs, or all of the space if that is smaller."""
    if space.size <= budget:
        designs = list(space.all_designs())
        for done in range(0, len(designs), BATCH):
            yield from screen(designs[done : done + BATCH])
        return
    with _quiet():
        sampler = _Sampler(space, goal)
        for done in range(0, budget, BATCH):
            size = min(BATCH, budget - done)
            if done >= RANDOM_FIRST and done + size == budget:  # The sampler seldom tries the very next value.
                sampler.propose_neighbours_of_best(size)
            proposals, batch = zip(*(sampler.ask() for _ in range(size)), strict=True)
            for proposal, trial in zip(proposals, screen(batch), strict=True):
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
        self._axes: dict[str, BaseDistribution] = {}
        for k, axis in enumerate(space.axes):
            size = len(axis.values)
            if axis.is_ordered:
                self._axes[str(k)] = IntDistribution(0, size - 1)
            else:
                self._axes[str(k)] = CategoricalDistribution(list(range(size)))

    def ask(self) -> tuple[optuna.Trial, Changes]:
        """A design that has not been tried. The sampler often repeats a good one; then a neighbour takes its place."""
        proposal = self._study.ask(self._axes)
        proposed = self._indices_of(proposal)
        indices, changes = self._untried_near(proposed)
        if indices != proposed:
            self._study.tell(proposal, state=TrialState.FAIL)
            self._propose(indices)
            proposal = self._study.ask(self._axes)
        self._tried.add(name_of(changes))
        return proposal, changes

    def propose_neighbours_of_best(self, wanted: int) -> None:
        """Let the next designs be those one step from the best ones so far."""
        neighbours: dict[str, Indices] = {}
        for _, best in sorted(self._ranks):
            for indices in self._neighbours(best):
                if changes := self._untried(indices):
                    neighbours.setdefault(name_of(changes), indices)
        for indices in islice(neighbours.values(), wanted):
            self._propose(indices)

    def _neighbours(self, indices: Indices) -> Iterator[Indices]:
        for k, axis in enumerate(self._space.axes):
            for index in (indices[k] - 1, indices[k] + 1):
                if 0 <= index < len(axis.values):
                    yield _moved(indices, k, index)

    def tell(self, proposal: optuna.Trial, trial: Trial) -> None:
        cost = math.inf if trial.error else self._goal.cost(trial.summary)
        shortfall = self._goal.shortfall(trial.summary) if math.isfinite(cost) else math.inf
        proposal.set_constraint("requirements", shortfall)
        self._ranks.append(((shortfall, cost), self._indices_of(proposal)))
        self._study.tell(proposal, cost)

    def _indices_of(self, proposal: optuna.Trial) -> Indices:
        return tuple(proposal.params[name] for name in self._axes)

    def _propose(self, indices: Indices) -> None:
        self._study.enqueue_trial(dict(zip(self._axes, indices, strict=True)))

    def _untried(self, indices: Indices) -> Changes | None:
        """The design, unless it is impossible or has been tried."""
        changes = self._space.design(indices)
        return changes if changes and name_of(changes) not in self._tried else None

    def _untried_near(self, indices: Indices) -> tuple[Indices, Changes]:
        """A random walk, whose steps grow until it finds one."""
        steps = 0
        while True:
            if changes := self._untried(indices):
                return indices, changes
            k = self._random.randrange(len(indices))
            axis = self._space.axes[k]
            choices = range(len(axis.values))
            if axis.is_ordered:
                reach = 1 + steps // len(indices)
                choices = choices[max(0, indices[k] - reach) : indices[k] + reach + 1]
            indices = _moved(indices, k, self._random.choice(choices))
            steps += 1


def _moved(indices: Indices, axis: int, index: int) -> Indices:
    return (*indices[:axis], index, *indices[axis + 1 :])


@contextmanager
def _quiet() -> Iterator[None]:
    before = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        yield
    finally:
        optuna.logging.set_verbosity(before)
