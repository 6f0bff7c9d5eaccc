"""Studies on a corridor that has the counts of several days. Each seed runs another day, so designs pair by day."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from sumo_bridge.common.errors import InputError, some
from sumo_bridge.common.notes import Note, Topic
from sumo_bridge.simulation.scenario.days import spread_out
from sumo_bridge.simulation.scenario.scenario import Scenario
from sumo_bridge.simulation.scenario.spec import days_of, read_spec
from sumo_bridge.studies.compare.designs import Design

ALL_DAYS = "all"
ONE_DAY = (
    "Every run has the demand of one day, so the results say nothing of how days differ. A survey of several days "
    "lets a study run each."
)


class StudyDays(NamedTuple):
    available: list[str]  # The corridor's own day comes first.
    by_seed: dict[int, str]

    def notes(self, seeds: list[int]) -> Iterator[Note]:
        text = (
            f"Each seed ran another measured day, {len(self.by_seed)} of the corridor's {len(self.available)}: "
            f"{some(self.by_seed.values())}."
        )
        if len(self.by_seed) > 1:
            text += " So the confidence intervals include how days differ."
        if len(self.by_seed) < len(self.available):
            text += f" Give `days` as {ALL_DAYS} to run all."
        elif len(seeds) > len(self.by_seed):
            text += " Further seeds would repeat a day, and were not run. Only more measured days narrow the intervals."
        yield Note(Topic.DEMAND, text, "days")


def study_days(designs: list[Design], seeds: list[int], wanted: Sequence[str]) -> StudyDays | None:
    """Which day each seed runs. None if there is only one day, or if the settings name one. `wanted` replace seeds."""
    is_named = any(design.scenario.settings.demand.day for design in designs)
    available = [] if is_named else _available(designs[0].scenario)
    if len(available) < 2:
        if wanted:
            if is_named:
                problem = "a setting or design names its day"
            else:
                problem = "it has no counts of several days"
            raise InputError(f"`days` cannot be used with {designs[0].scenario.name}: {problem}. Leave it out.")
        return None
    for day in wanted:
        if day not in (ALL_DAYS, *available):
            raise InputError(
                f"`days`: the corridor has no fitted day '{day}'. It has {some(sorted(available))}. A survey holds the "
                "other days out for validation, or leaves them out as odd."
            )
    if wanted:
        seeds = [k for k, day in enumerate(available) if ALL_DAYS in wanted or day in wanted]
    # Of the seeds that fall on the same day, only the first runs.
    first_seeds = {available[seed % len(available)]: seed for seed in reversed(seeds)}
    return StudyDays(available, dict(sorted((seed, day) for day, seed in first_seeds.items())))


def one_day_note(scenario: Scenario) -> Iterator[Note]:
    if scenario.settings.fit and scenario.settings.fit.to_detectors:
        yield Note(Topic.DEMAND, ONE_DAY, "one_day")


def _available(scenario: Scenario) -> list[str]:
    if scenario.source is None:
        return []
    spec = read_spec(scenario.source)
    if spec.demand.days is None:
        return []
    days = days_of(scenario.source, spec)
    return spread_out(days, spec.demand.day or days[0]) if days else []
