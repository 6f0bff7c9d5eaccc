"""`compare --sensitivity`: finds the switching value of each uncertain assumption, in the CTM.

One assumption is varied at a time, from its assumed value toward each end of its plausible range. Where another design
comes ahead, a few more runs narrow down the value at which that happens.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sumo_bridge.choice.node import Array
from sumo_bridge.errors import BridgeError, InputError
from sumo_bridge.modes import Simulator
from sumo_bridge.notes import Note, Topic, as_record, stored_notes
from sumo_bridge.progress import announce
from sumo_bridge.results import folder as folders
from sumo_bridge.results.goal import Goal
from sumo_bridge.results.measures import MEASURES
from sumo_bridge.results.reader import Study
from sumo_bridge.results.switching import CARPOOL_SHIFT, ELIGIBLE_SHARE, Assumption, crossings
from sumo_bridge.results.tables import write_table
from sumo_bridge.study.assumptions import assumed_value, assumptions_of
from sumo_bridge.study.compare import is_given_by_ctm
from sumo_bridge.study.designs import Designs
from sumo_bridge.study.execution import Execution, JobInputs
from sumo_bridge.study.plan import Case
from sumo_bridge.study.roads import Roads
from sumo_bridge.study.store import amended
from sumo_bridge.study.worker import Pool

FIRST_STEPS = (0.5, 1.0)  # Shares of the way from the assumed value to an end of the range.
REFINEMENTS = 3
MARGIN = 0.2  # A refinement stays this share of the gap away from the values that were run, so that the gap shrinks.
TIE = 0.001  # A design that leads by less than this share is not ahead.
MOST_VEHICLES = 150_000  # Over all seeds of a case. A larger road runs fewer of the study's seeds.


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
    return study.meta["seeds"][:count]


@dataclass
class Direction:
    """One assumption under one model, on the way from its assumed value to one end of its range."""

    assumption: Assumption
    model: int  # An index into the study's models.
    assumed: float
    end: float
    costs: dict[float, Array]  # [design, seed], by the share of the way. Lower is better.
    error: str = ""

    @property
    def best(self) -> int:
        """The best design at the assumed value."""
        return int(self.costs[0].mean(axis=1).argmin())

    def value_at(self, step: float) -> float:
        return round(float(self.assumed + step * (self.end - self.assumed)), 4)

    def switch(self) -> tuple[float, int] | None:
        """The share of the way at which another design first comes ahead, and that design."""
        steps = np.array(sorted(self.costs))
        costs = np.stack([self.costs[step] for step in steps], axis=-1)  # [design, seed, step]
        behind = costs - costs[self.best]
        is_ahead = behind.mean(axis=1) < -TIE * abs(costs[self.best].mean(axis=0))
        rivals = np.flatnonzero(is_ahead.any(axis=1)).tolist()
        return min(((crossings(steps, behind[rival])[0], rival) for rival in rivals), default=None)

    def next_steps(self) -> Sequence[float]:
        """The first steps, and after them one near the switching value."""
        if self.error:
            return ()
        if len(self.costs) == 1:
            return FIRST_STEPS
        if (switch := self.switch()) is None:
            return ()
        estimate, _ = switch
        before = max((step for step in self.costs if step < estimate), default=0.0)
        after = min(step for step in self.costs if step > before)
        margin = MARGIN * (after - before)
        return [min(max(estimate, before + margin), after - margin)]


@dataclass
class _Analysis:
    study: Study
    roads: Roads
    models: Sequence[Any]
    inputs: JobInputs
    pool: Pool
    directions: list[Direction] = field(default_factory=list)
    left_out: dict[Assumption, str] = field(default_factory=dict)  # With the reason.
    _costs: dict[str, float] = field(default_factory=dict)  # By job.
    _errors: dict[str, str] = field(default_factory=dict)

    def start(self) -> None:
        """Run the designs as assumed."""
        by_model = [self._plan(model, {}) for model in range(len(self.models))]
        self._run([case for cases in by_model for case in cases])
        for error in self._errors.values():
            raise BridgeError(f"The study is stored, but `sensitivity` failed in the cell transmission model: {error}")
        for assumption in assumptions_of(self.roads.designs, self.study):
            try:
                for model, cases in enumerate(by_model):
                    self.directions += self._directions_of(assumption, model, cases)
            except InputError as error:
                self.left_out[assumption] = str(error)

    def refine(self) -> None:
        """Run the next steps of all directions at once, so that all cores are busy."""
        planned = []
        for direction in self.directions:
            try:
                planned += [(direction, step, self._cases_at(direction, step)) for step in direction.next_steps()]
            except InputError as error:
                direction.error = self.left_out[direction.assumption] = str(error)
        self._run([case for _, _, cases in planned for case in cases])
        for direction, step, cases in planned:
            direction.costs[step] = self._costs_of(cases)
            for failure in filter(None, (self._errors.get(case.job.name) for case in cases)):
                direction.error = self.left_out[direction.assumption] = f"A run failed: {failure}"

    def _directions_of(self, assumption: Assumption, model: int, cases: list[Case]) -> Iterator[Direction]:
        of_first_seed = [case for case in cases if case.seed == cases[0].seed]
        assumed = assumed_value(assumption, self.roads.designs, of_first_seed, self.study)
        for end in assumption.plausible_range(assumed):
            reachable = min(end, 1.0) if assumption is ELIGIBLE_SHARE else end
            yield Direction(assumption, model, assumed, reachable, {0.0: self._costs_of(cases)})

    def _cases_at(self, direction: Direction, step: float) -> list[Case]:
        """New carpools form only for a rival that favours them. The best design keeps today's demand."""
        as_assumed = self._plan(direction.model, {})
        if direction.end == direction.assumed:
            return as_assumed
        varied = self._plan(direction.model, {direction.assumption.key: [direction.value_at(step)]})
        if direction.assumption is not CARPOOL_SHIFT:
            return varied
        designs = self.study.meta["designs"]
        shifted = {design["name"] for design in designs if design["favours_carpools"]}
        shifted.discard(designs[direction.best]["name"])
        return [new if new.design in shifted else old for old, new in zip(as_assumed, varied, strict=True)]

    def _plan(self, model: int, sweep: dict[str, list[float]]) -> list[Case]:
        cases = self.roads.ctm_cases([self.models[model]], sweep)
        for case in cases:
            self.inputs.pack(case.job.files)
        return cases

    def _run(self, cases: list[Case]) -> None:
        measure = MEASURES[self.study.meta["rank_by"]]
        goal = Goal(measure.key, measure.more_is_better, [])
        jobs = {case.job.name: case.job for case in cases if case.job.name not in self._costs}
        for outcome in self.pool(self.inputs.tasks(list(jobs.values()), with_tables=()), self.inputs.bundles):
            if outcome.error:
                self._errors[outcome.name] = outcome.error
            self._costs[outcome.name] = math.inf if outcome.error else goal.cost(outcome.record["summary"])

    def _costs_of(self, cases: list[Case]) -> Array:
        """[design, seed]"""
        names = [design.label for design in self.roads.designs]
        return np.array([[self._costs[case.job.name] for case in cases if case.design == name] for name in names])


def add_sensitivity(study: Study, roads: Roads, models: Sequence[Any], how: Execution) -> Study:
    """Write sensitivity.csv into the folder of a finished study. `roads` has the `seeds_to_run`."""
    announce("Looking for the switching values in the cell transmission model.", how.progress)
    with how.pool() as pool:
        analysis = _Analysis(study, roads, models, JobInputs(roads.opened, Simulator.MACRO, how), pool)
        analysis.start()
        for _ in range(1 + REFINEMENTS):
            analysis.refine()
    directions = [direction for direction in analysis.directions if direction.assumption not in analysis.left_out]
    notes = [
        Note(Topic.SENSITIVITY, f"The sensitivity analysis leaves out {assumption.key}. {reason}", assumption.key)
        for assumption, reason in analysis.left_out.items()
    ]
    entries: dict[str, Any] = {**as_record([*stored_notes(study.meta), *notes])}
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
