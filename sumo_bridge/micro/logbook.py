"""Periods on their way into a run's tables. Rows cost far less when those of many periods are made at once."""

from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import NamedTuple, TypeVar

import numpy as np

from sumo_bridge.choice.models import Model
from sumo_bridge.choice.node import Node, Solution
from sumo_bridge.corridor.model import Layout
from sumo_bridge.micro.sense.passages import Cohort
from sumo_bridge.results.columns import Traffic, interface_columns, outcome_columns, rival_models
from sumo_bridge.results.writer import RunWriter
from sumo_bridge.settings import Settings

Batch = TypeVar("Batch", Node, Solution)


class MeasuredPeriod(NamedTuple):
    layout: Layout
    begin: float
    duration: float
    traffic: Traffic


class PeriodWriter:
    """Periods are written together for as long as the road stays the same."""

    def __init__(self, writer: RunWriter, model: Model, settings: Settings) -> None:
        self._writer, self._model = writer, model
        self._rivals, self._net = rival_models(settings), settings.control.net

    def write_traffic(self, periods: Iterable[MeasuredPeriod]) -> None:
        for _, alike in groupby(periods, lambda period: id(period.layout)):
            layouts, begins, durations, traffic = zip(*alike, strict=True)
            self._writer.follow(layouts[0])
            joined = Traffic(*map(np.concatenate, zip(*traffic, strict=True)))
            self._writer.add_traffic(np.array(begins), np.array(durations), joined)

    def write_interfaces(self, cohorts: Iterable[Cohort]) -> None:
        """The rival models are solved here, since nothing waits for them."""
        for _, group in groupby(cohorts, lambda cohort: id(cohort.solved.layout)):
            alike = list(group)
            layouts, begins, nodes, solutions = zip(*(cohort.solved for cohort in alike), strict=True)
            all_nodes, counts = _joined(nodes), np.concatenate([cohort.counts for cohort in alike])
            columns = interface_columns(
                layouts[0], np.array(begins), all_nodes, self._model, _joined(solutions), self._rivals, self._net
            )
            self._writer.add_interfaces(columns | outcome_columns(all_nodes, counts))


def _joined(batches: Sequence[Batch]) -> Batch:
    fields = zip(*(vars(batch).values() for batch in batches), strict=True)
    return type(batches[0])(*map(np.concatenate, fields))
