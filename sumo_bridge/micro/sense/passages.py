"""The record of vehicles passing interfaces: rows for decisions.csv, and counts for each period."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sumo_bridge.choice.node import Node
from sumo_bridge.corridor.model import GROUPS, ROLES, Layout
from sumo_bridge.results.columns import OUTCOME_SHAPE, Columns, outcome_columns
from sumo_bridge.results.folder import as_text
from sumo_bridge.results.summary import Summary, share

NO_TARGET = -1
_TARGETS = (*GROUPS, "")


@dataclass(slots=True)
class Cohort:
    """The vehicles that reached an interface in one period. Its rows wait until the last is through."""

    nodes: Node
    columns: Columns
    counts: list[int]
    under_way: int = 0


@dataclass(slots=True)
class Passage:
    cohort: Cohort
    time: float
    interface: int
    role: int
    group: int
    target: int
    urgent: bool  # Whether to open a gap, or wait for one.


class Passages:
    def __init__(self, layout: Layout) -> None:
        self._ids = [interface.id for _, interface in layout.interfaces]
        self._cohorts: deque[Cohort] = deque()
        self._rows: list[tuple[Any, ...]] = []
        self._counts = [[0, 0], [0, 0]]  # [asked to cross, complied]

    def start_period(self, nodes: Node, columns: Columns) -> None:
        self._cohorts.append(Cohort(nodes, columns, [0] * (len(self._ids) * int(np.prod(OUTCOME_SHAPE)))))

    def drop_unused_period(self) -> None:
        """Forget the newest period, which no time has passed in."""
        if self._cohorts and not self._cohorts[-1].under_way and not any(self._cohorts[-1].counts):
            self._cohorts.pop()

    def begin(self, time: float, interface: int, role: int, group: int, target: int, urgent: bool) -> Passage:
        cohort = self._cohorts[-1]
        cohort.under_way += 1
        return Passage(cohort, time, interface, role, group, target, urgent)

    def end(self, passage: Passage, name: str, time: float, outcome: int | None) -> None:
        """`outcome` is the group that the vehicle came out in, or None if the run ended first."""
        cohort, group, target, complied = passage.cohort, passage.group, passage.target, None
        cohort.under_way -= 1
        if outcome is not None:
            cohort.counts[((passage.interface * len(ROLES) + passage.role) * 2 + group) * 2 + outcome] += 1
            if target != NO_TARGET:
                complied = outcome == target
                self._counts[target != group][complied] += 1
        where = self._ids[passage.interface], ROLES[passage.role], GROUPS[group], _TARGETS[target]
        self._rows.append(
            (passage.time, time, as_text(name), *where, _TARGETS[-1 if outcome is None else outcome], complied)
        )

    def take_rows(self) -> list[tuple[Any, ...]]:
        rows, self._rows = self._rows, []
        return rows

    def take_periods(self) -> Iterator[Columns]:
        """The interface rows of the periods that are settled, in order. Call it between periods."""
        while self._cohorts and not self._cohorts[0].under_way:
            cohort = self._cohorts.popleft()
            counts = np.array(cohort.counts, dtype=np.int64).reshape(len(self._ids), *OUTCOME_SHAPE)
            yield cohort.columns | outcome_columns(cohort.nodes, counts)

    def summary(self) -> Summary:
        (strayed, stayed), (failed, crossed) = self._counts
        return {
            "compliance": share(stayed + crossed, strayed + stayed + failed + crossed),
            "crossing_completion": share(crossed, failed + crossed),
        }
