"""Records vehicles passing interfaces, and writes each period's results to the run's tables.

`PassageLog` keeps the rows for decisions.csv and the counts for each period. `PeriodWriter` builds the rows of many
periods at once, which is much faster than one period at a time.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple, TypeVar

import numpy as np

from sumo_bridge.common.settings import Settings
from sumo_bridge.lane_choice.models import Model
from sumo_bridge.lane_choice.node import Array, Node, Solution
from sumo_bridge.results.columns import OUTCOME_SHAPE, Traffic, interface_columns, outcome_columns, rival_models
from sumo_bridge.results.folder import as_text
from sumo_bridge.results.study_period import StudyPeriod
from sumo_bridge.results.totals import SteeringTotals, rows_in
from sumo_bridge.results.writer import RunWriter
from sumo_bridge.road.corridor.model import CHOOSING, GROUPS, ROLES, Group, Layout, Role

Batch = TypeVar("Batch", Node, Solution)


class SolvedPeriod(NamedTuple):
    """A period's nodes, and the choice model's solution for them."""

    layout: Layout
    begin: float
    nodes: Node
    solution: Solution


@dataclass(slots=True)
class Cohort:
    """The vehicles that reached an interface in one period. The period's rows are written when all have passed."""

    solved: SolvedPeriod
    counts: Array  # [interface, *OUTCOME_SHAPE]
    under_way: int = 0


@dataclass(slots=True)
class Passage:
    cohort: Cohort
    time: float
    interface: int
    role: Role
    group: Group
    target: Group | None = None  # None unless the driver got an instruction.
    volunteers: bool = False  # The driver was left to choose, and wanted to cross.
    is_replaced: bool = False  # The driver was left to choose. If it crosses, another vehicle takes its place.
    outcome: Group | None = None  # None until the vehicle has passed. It stays None if the run ends first.


class PassageLog:
    def __init__(self, study_period: StudyPeriod) -> None:
        self._study_period = study_period
        self._cohorts: deque[Cohort] = deque()
        self._rows: list[tuple[Any, ...]] = []
        self.totals = SteeringTotals()

    def start_period(self, solved: SolvedPeriod) -> None:
        self._cohorts.append(Cohort(solved, np.zeros((len(solved.nodes.demand), *OUTCOME_SHAPE), np.int64)))

    def drop_unused_period(self) -> bool:
        """Drop the newest period if it has no passages, either counted or under way. Returns whether it was dropped."""
        is_unused = bool(self._cohorts) and not self._cohorts[-1].under_way and not self._cohorts[-1].counts.any()
        if is_unused:
            self._cohorts.pop()
        return is_unused

    def begin(self, time: float, interface: int, role: Role, group: Group) -> Passage:
        cohort = self._cohorts[-1]
        cohort.under_way += 1
        return Passage(cohort, time, interface, role, group)

    def end(self, passage: Passage, name: str, time: float, outcome: Group | None) -> None:
        """Count the passage, and write its row. A driver has complied if it ended in the group it was told."""
        cohort = passage.cohort
        role = passage.role
        group = passage.group
        target = passage.target
        passage.outcome = outcome
        cohort.under_way -= 1
        complied = None
        if outcome is not None:
            cohort.counts[passage.interface, role, group, outcome] += 1
            if target is not None:
                complied = outcome is target
        if complied is not None and self._study_period.contains(passage.time):
            self.totals.compliance.add(complied, 1)
            if target is not group:
                self.totals.completion.add(complied, 1)
                if complied and role is CHOOSING:
                    self.totals.forced += 1
        choice = f"i{passage.interface + 1}", ROLES[role], GROUPS[group], _name(target), _name(outcome)
        self._rows.append((passage.time, time, as_text(name), *choice, complied))

    def take_rows(self) -> list[tuple[Any, ...]]:
        rows = self._rows
        self._rows = []
        return rows

    def take_periods(self) -> Iterator[Cohort]:
        """Remove and yield, in order, the periods whose passages have all ended. Call it between periods."""
        while self._cohorts and not self._cohorts[0].under_way:
            yield self._cohorts.popleft()


def _name(group: Group | None) -> str:
    return "" if group is None else GROUPS[group]


class MeasuredPeriod(NamedTuple):
    layout: Layout
    begin: float
    duration: float
    traffic: Traffic


class PeriodWriter:
    """Writes consecutive periods in one batch, as long as they have the same layout."""

    def __init__(self, writer: RunWriter, model: Model, settings: Settings, totals: SteeringTotals) -> None:
        self._writer = writer
        self._model = model
        self._totals = totals
        self._rivals = rival_models(settings)
        self._net = settings.control.net
        self._study_period = StudyPeriod.of(settings)

    def write_traffic(self, periods: Iterable[MeasuredPeriod]) -> None:
        for _, alike in groupby(periods, lambda period: id(period.layout)):
            layouts, begins, durations, traffic = zip(*alike, strict=True)
            self._writer.follow(layouts[0])
            joined = Traffic(*map(np.concatenate, zip(*traffic, strict=True)))
            self._writer.add_traffic(np.array(begins), np.array(durations), joined)

    def write_interfaces(self, cohorts: Iterable[Cohort]) -> None:
        """The comparison models are solved here, in a batch, because steering does not need their results."""
        for _, group in groupby(cohorts, lambda cohort: id(cohort.solved.layout)):
            alike = list(group)
            layouts, begins, nodes, solutions = zip(*(cohort.solved for cohort in alike), strict=True)
            all_nodes = _joined(nodes)
            counts = np.concatenate([cohort.counts for cohort in alike])
            columns = interface_columns(
                layouts[0], np.array(begins), all_nodes, self._model, _joined(solutions), self._rivals, self._net
            )
            columns |= outcome_columns(all_nodes, counts)
            self._writer.add_interfaces(columns)
            self._totals.add_interfaces(rows_in(self._study_period, columns))


def _joined(batches: Sequence[Batch]) -> Batch:
    fields = zip(*(vars(batch).values() for batch in batches), strict=True)
    return type(batches[0])(*(np.concatenate(parts) for parts in fields if parts[0] is not None))
