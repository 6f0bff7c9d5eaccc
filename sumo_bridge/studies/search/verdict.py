"""Picks the finalists of a search, and decides from their runs which design is best and whether its gain is real."""

import math
from collections.abc import Mapping
from itertools import combinations

import pandas as pd

from sumo_bridge.common.records import SearchOutcome, SearchVerdict
from sumo_bridge.results.goal import Goal, Values, value_in
from sumo_bridge.results.measures import Verdict
from sumo_bridge.results.statistics import CONFIDENCE, SAME_RUN, Estimate, estimate, is_repeated
from sumo_bridge.studies.search.screening import Trial
from sumo_bridge.studies.search.space import Space

START = 0  # The number of the starting design among the trials.
# The least distance between finalists. Near neighbours would share the CTM's errors, and fail in SUMO together.
APART = 0.1
ALIKE = 1e-3  # Designs are alike if all their measures differ by less than this share.


def measures_of(goal: Goal) -> list[str]:
    """The measure to optimise, and those of the requirements."""
    return [goal.measure, *(requirement.measure for requirement in goal.requirements)]


def pick_finalists(trials: list[Trial], space: Space, goal: Goal, most: int) -> list[int]:
    """The numbers of the best trials that differ from each other, and from the start, in design and in result."""
    picked: list[int] = []
    for number in sorted(range(START + 1, len(trials)), key=lambda k: goal.rank(trials[k].summary)):
        trial = trials[number]
        if trial.error or len(picked) == most:
            continue
        tolerance = ALIKE if picked else SAME_RUN  # The best trial only has to differ from the start at all.
        is_new = not any(gives_the_same(trial, trials[other], tolerance) for other in (START, *picked))
        if is_new and all(space.distance(trial.changes, trials[other].changes) >= APART for other in picked):
            picked.append(number)
    return picked


def gives_the_same(first: Trial, second: Trial, tolerance: float) -> bool:
    pairs = ((value_in(first.summary, key), value_in(second.summary, key)) for key in first.summary | second.summary)
    return all(math.isclose(a, b, rel_tol=tolerance) for a, b in pairs)


def screening_verdict(trials: list[Trial], finalists: list[int], goal: Goal) -> SearchVerdict:
    """Without SUMO there is no interval, since the best design was chosen on these very seeds."""
    means = {number: trials[number].summary for number in (START, *finalists)}
    best = _best_of(means, goal)
    change = value_in(means[best], goal.measure) - value_in(means[START], goal.measure)
    return _verdict(means, best, Estimate(1, change, math.nan, math.nan), goal, SearchOutcome.NOT_CHECKED)


def sumo_verdict(runs: Mapping[int, pd.DataFrame], trials: list[Trial], goal: Goal) -> SearchVerdict:
    """`runs` has the runs of the start and of each finalist, by trial, with a row for each seed.

    The best of several finalists looks too good by chance. Bonferroni's correction widens its interval for that.
    """
    keys = measures_of(goal)
    values = {
        number: pd.DataFrame([{key: value_in(row, key) for key in keys} for row in of_design.to_dict("records")])
        for number, of_design in runs.items()
    }
    means = {number: by_seed.mean().to_dict() for number, by_seed in values.items()}
    best = _best_of(means, goal)
    replications = 1 if all(is_repeated(of_design["person_hours"]) for of_design in runs.values()) else None

    def difference(number: int, other: int, confidence: float = CONFIDENCE) -> Estimate:
        return estimate((values[number][goal.measure] - values[other][goal.measure])[:replications], confidence)

    change = difference(best, START, 1 - (1 - CONFIDENCE) / (len(runs) - 1))
    better = Verdict.HIGHER if goal.maximize else Verdict.LOWER
    is_gain = change.verdict is better
    outcome = SearchOutcome.CONFIRMED if is_gain else SearchOutcome.NOT_CONFIRMED
    verdict = _verdict(means, best, change, goal, outcome)
    predicted = {number: value_in(trials[number].summary, goal.measure) for number in runs}
    in_order = []  # For each pair that SUMO tells apart, whether the CTM ranked it the same way.
    for first, second in combinations(runs, 2):
        gap = difference(first, second)
        if gap.verdict in (Verdict.LOWER, Verdict.HIGHER):
            in_order.append((predicted[first] - predicted[second]) * gap.mean > 0)
    verdict["pairs_told_apart"] = len(in_order)
    verdict["pairs_in_order"] = sum(in_order)
    return verdict


def _best_of(means: Mapping[int, Values], goal: Goal) -> int:
    return min(means, key=lambda number: goal.rank(means[number]))


def _verdict(
    means: Mapping[int, Values], best: int, change: Estimate, goal: Goal, gain: SearchOutcome
) -> SearchVerdict:
    """`gain` is the outcome if a finalist beats a starting design that meets the requirements."""
    if not goal.is_met(means[best]):
        outcome = SearchOutcome.NONE_MEETS
    elif best == START:
        outcome = SearchOutcome.START_IS_BEST
    elif goal.is_met(means[START]):
        outcome = gain
    else:
        outcome = SearchOutcome.START_FAILS
    return {"outcome": outcome, "trial": best, "change": change.mean, "low": change.low, "high": change.high}
