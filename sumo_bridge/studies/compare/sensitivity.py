"""`compare --sensitivity`: finds the switching value of each uncertain assumption, in the CTM.

One assumption is varied at a time, from its assumed value toward each end of its plausible range. Where another design
comes ahead, a few more runs narrow down the value at which that happens.
It runs only the first few seeds, so other seeds can give another switching value.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sumo_bridge.common.errors import BridgeError, InputError
from sumo_bridge.common.modes import Simulator
from sumo_bridge.common.notes import Note, Topic, as_record, stored_notes
from sumo_bridge.common.progress import announce
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.results import folder as folders
from sumo_bridge.results.break_even import attracts_more_carpools
from sumo_bridge.results.goal import Goal
from sumo_bridge.results.measures import MEASURES
from sumo_bridge.results.reader import Study
from sumo_bridge.results.switching import CARPOOL_SHIFT, Assumption, catching_up
from sumo_bridge.results.tables import write_table
from sumo_bridge.studies.compare.assumptions import assumed_value, assumptions_of
from sumo_bridge.studies.compare.designs import Designs
from sumo_bridge.studies.compare.execution import Execution, JobInputs
from sumo_bridge.studies.compare.plan import Case, distinct_jobs
from sumo_bridge.studies.compare.roads import Roads
from sumo_bridge.studies.compare.store import amended
from sumo_bridge.studies.compare.study import is_given_by_ctm
from sumo_bridge.studies.compare.worker import Pool

# Steps: shares of the way from an assumed value to an end of its range.
AS_ASSUMED = 0.0
HALFWAY = 0.5
AT_END = 1.0
REFINEMENTS = 2
FAR_BEHIND = 0.25  # A design that is behind by this share at both ends of the way is not run in between.
MARGIN = 0.2  # A refinement stays this share of the gap away from the values that were run, so that the gap shrinks.
TIE = 0.001  # A design that leads by less than this share is not ahead.
# The analysis runs the first of the study's seeds: at most this many, and with at most so many vehicles in all.
MOST_SEEDS = 5
MOST_VEHICLES = 150_000


def check_sensitivity(other_designs: Designs, sweep: object, measure: str) -> None:
    """Refuse a study that cannot have switching values, before its runs are made."""
    if not other_designs:
        raise InputError("`sensitivity` finds where the best design changes. Give another design as `designs`.")
    if sweep:
        raise InputError("`sensitivity` needs one best design, so it takes no `sweep`. Make each value a design.")
    if not is_given_by_ctm(measure):
        raise InputError(
            f"`sensitivity` uses the cell transmission model, which does not give {measure}. Choose another `rank_by`."
        )


def seeds_to_run(study: Study) -> list[int]:
    count = max(1, int(MOST_VEHICLES / max(1, study.runs["vehicles"].max())))
    return study.meta["seeds"][: min(count, MOST_SEEDS)]


@dataclass
class Direction:
    """One assumption under one model, on the way from its assumed value to one end of its range."""

    assumption: Assumption
    model: int  # An index into the study's models.
    assumed: float
    end: float
    costs: dict[float, Array]  # [design, seed], by the share of the way. Lower is better.

    @property
    def best(self) -> int:
        """The best design at the assumed value."""
        return int(self.costs[AS_ASSUMED].mean(axis=1).argmin())

    def equals_best(self, design: int) -> bool:
        """At the assumed value."""
        return np.allclose(self.costs[AS_ASSUMED][design], self.costs[AS_ASSUMED][self.best])

    def value_at(self, step: float) -> float:
        return round(float(self.assumed + step * (self.end - self.assumed)), 4)

    def contenders(self) -> list[int]:
        """The designs that may be the best somewhere on the way."""
        if AT_END not in self.costs:
            return list(range(len(self.costs[AS_ASSUMED])))
        at_ends = np.array([self.costs[AS_ASSUMED], self.costs[AT_END]]).mean(axis=2)  # [end, design]
        of_best = at_ends[:, [self.best]]
        return np.flatnonzero((at_ends - of_best <= FAR_BEHIND * abs(of_best)).any(axis=0)).tolist()

    def switch(self) -> tuple[float, int] | None:
        """The share of the way at which another design first comes ahead, and that design."""
        steps = np.array(sorted(self.costs))
        costs = np.stack([self.costs[step] for step in steps], axis=-1)  # [design, seed, step]
        behind = costs - costs[self.best]
        is_ahead = behind.mean(axis=1) < -TIE * abs(costs[self.best].mean(axis=0))
        rivals = [rival for rival in self.contenders() if is_ahead[rival].any()]
        return min(((catching_up(steps, behind[rival])[0], rival) for rival in rivals), default=None)

    def next_step(self) -> float | None:
        """The end of the way, then its middle, and after that a step near the switching value."""
        is_narrow = len(self.costs) == 3 + REFINEMENTS
        if is_narrow or self.end == self.assumed or len(self.contenders()) == 1:
            return None
        if len(self.costs) < 3:
            return HALFWAY if AT_END in self.costs else AT_END
        switch = self.switch()
        if switch is None:
            return None
        estimate, _ = switch
        before = max((step for step in self.costs if step < estimate), default=0.0)
        after = min(step for step in self.costs if step > before)
        margin = MARGIN * (after - before)
        return min(max(estimate, before + margin), after - margin)


class _Analysis:
    def __init__(self, study: Study, roads: Roads, models: Sequence[Any], pool: Pool, how: Execution) -> None:
        """Runs the designs as assumed."""
        self._study = study
        self._roads = roads
        self._models = models
        self._pool = pool
        self._inputs = JobInputs(roads.opened, Simulator.MACRO, how)
        measure = MEASURES[study.meta["rank_by"]]
        self._goal = Goal(measure.key, measure.more_is_better, [])
        self._costs: dict[str, float] = {}  # By job.
        self.left_out: dict[Assumption, str] = {}  # With the reason.
        self._as_assumed = [self._plan(model, {}) for model in range(len(models))]
        self._costs_as_assumed = list(map(self._run, self._as_assumed))

    def directions(self) -> Iterator[Direction]:
        """For each model and assumption: down, and then up."""
        for model, cases in enumerate(self._as_assumed):
            of_first_seed = [case for case in cases if case.seed == cases[0].seed]
            for assumption in assumptions_of(self._roads.designs, self._study):
                with self._leaving_out(assumption):
                    assumed = assumed_value(assumption, self._roads.designs, of_first_seed, self._study)
                    for end in assumption.plausible_range(assumed):
                        yield Direction(assumption, model, assumed, end, {AS_ASSUMED: self._costs_as_assumed[model]})

    def explore(self, direction: Direction) -> None:
        with self._leaving_out(direction.assumption):
            for step in iter(direction.next_step, None):
                direction.costs[step] = self._run(self._cases_at(direction, step))

    @contextmanager
    def _leaving_out(self, assumption: Assumption) -> Iterator[None]:
        """An assumption that cannot be varied on this road does not stop the others."""
        try:
            yield
        except BridgeError as error:
            self.left_out[assumption] = str(error)

    def _cases_at(self, direction: Direction, step: float) -> list[Case]:
        """A design that is far behind keeps its runs as assumed, which are done already.

        New carpools form only for a rival that gives more reason for them. The best design keeps today's demand.
        """
        designs = self._study.meta["designs"]
        varied = direction.contenders()
        if direction.assumption is CARPOOL_SHIFT:
            behind = (number for number in varied if not direction.equals_best(number))
            varied = [number for number in behind if attracts_more_carpools(designs[number], designs[direction.best])]
        names = {designs[number]["name"] for number in varied}
        at_step = self._plan(direction.model, {direction.assumption.key: [direction.value_at(step)]})
        pairs = zip(self._as_assumed[direction.model], at_step, strict=True)
        return [changed if changed.design in names else assumed for assumed, changed in pairs]

    def _plan(self, model: int, sweep: dict[str, list[float]]) -> list[Case]:
        return self._roads.ctm_cases([self._models[model]], sweep)

    def _run(self, cases: list[Case]) -> Array:
        """Returns their costs [design, seed]."""
        jobs = [job for job in distinct_jobs(cases) if job.name not in self._costs]
        self._inputs.pack(jobs)
        for outcome in self._inputs.run(jobs, self._pool):
            if outcome.error:
                raise BridgeError(f"A run for `sensitivity` failed in the cell transmission model: {outcome.error}")
            self._costs[outcome.name] = self._goal.cost(outcome.record["summary"])
        names = [design.label for design in self._roads.designs]
        return np.array([[self._costs[case.job.name] for case in cases if case.design == name] for name in names])


def add_sensitivity(study: Study, roads: Roads, models: Sequence[Any], how: Execution) -> Study:
    """Write sensitivity.csv into the folder of a finished study. `roads` has the `seeds_to_run`."""
    announce("Looking for the switching values in the cell transmission model.", how.progress)
    threads = ThreadPoolExecutor(1 + how.jobs)  # While one direction waits for SUMO's demand, others run.
    with ExitStack() as stack:
        analysis = _Analysis(study, roads, models, stack.enter_context(how.pool()), how)
        stack.callback(threads.shutdown, wait=False, cancel_futures=True)
        directions = list(analysis.directions())
        list(threads.map(analysis.explore, directions))
    directions = [direction for direction in directions if direction.assumption not in analysis.left_out]
    notes = [
        Note(Topic.SENSITIVITY, f"The sensitivity analysis leaves out {assumption.key}. {reason}", assumption.key)
        for assumption, reason in analysis.left_out.items()
    ]
    others = [note for note in stored_notes(study.meta) if note.topic is not Topic.SENSITIVITY]
    entries: dict[str, Any] = {**as_record(others + notes)}
    if directions:
        entries["sensitivity"] = {"seeds": roads.seeds}
        write_table(Path(study, folders.SENSITIVITY), pd.DataFrame(_rows(directions, study)))
    return amended(study, entries)


def _rows(directions: list[Direction], study: Study) -> Iterator[dict[str, Any]]:
    """One for each switching value. An assumption that has none gets one row without."""
    names = [design["name"] for design in study.meta["designs"]]
    for down, up in zip(directions[::2], directions[1::2], strict=True):
        row = {
            "assumption": down.assumption.key,
            "model": study.meta["models"][down.model],
            "assumed": down.assumed,
            "switching_value": None,
            "best_design": None,
            "best_as_assumed": names[down.best],
            "range_low": down.end,
            "range_high": up.end,
        }
        rows = []
        for direction in (down, up):
            if switch := direction.switch():
                step, rival = switch
                rows.append(row | {"switching_value": direction.value_at(step), "best_design": names[rival]})
        yield from rows or [row]
