"""The roads that a study runs: its designs, with the demand of each seed's measured day if there are several."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

from sumo_bridge.simulation.scenario.scenario import Scenario
from sumo_bridge.studies.compare.days import StudyDays, study_days
from sumo_bridge.studies.compare.designs import Design, Designs, designs_on, open_designs
from sumo_bridge.studies.compare.plan import Case, plan_cases


@dataclass(frozen=True)
class Roads:
    designs: list[Design]
    seeds: list[int]
    days: StudyDays | None
    opened: list[Design]  # The designs, and then their copies for each day. A job names its road by an index in these.

    def cases(self, models: Sequence[Any], sweep: Mapping[str, Iterable[Any]]) -> list[Case]:
        if self.days is None:
            return plan_cases(models, self.seeds, sweep, self.designs)
        cases = []
        count = len(self.designs)
        for number, (seed, day) in enumerate(self.days.by_seed.items(), 1):
            first = number * count
            on_day = plan_cases(models, [seed], sweep, self.opened[first : first + count], first)
            cases += [replace(case, day=day) for case in on_day]
        return cases

    def ctm_cases(self, models: Sequence[Any], sweep: Mapping[str, Iterable[Any]]) -> list[Case]:
        """Mean arrivals are the same for every seed, so the CTM runs them once."""
        cases = self.cases(models, sweep)
        return [case for case in cases if case.day or case.job.is_random or case.seed == self.seeds[0]]


@contextmanager
def open_roads(
    scenario: Scenario,
    seeds: list[int],
    days: Sequence[str] | None = (),
    other_designs: Designs = (),
    first_name: str | None = None,
) -> Iterator[Roads]:
    """Each seed runs another day, unless `days` is None. If `days` names some, they replace the seeds."""
    with ExitStack() as stack:
        designs = stack.enter_context(open_designs(scenario, other_designs, first_name))
        by_day = None if days is None else study_days(designs, seeds, days)
        opened = list(designs)
        if by_day:
            for day in by_day.by_seed.values():
                opened += stack.enter_context(designs_on(day, scenario, other_designs, first_name))
        yield Roads(designs, seeds, by_day, opened)
