"""Runs a study: plans its cases, and executes the runs that are not yet in its folder."""

import json
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from sumo_bridge.errors import InputError
from sumo_bridge.macro.demand.inputs import SumoInputs, load_sumo_inputs
from sumo_bridge.micro.run import check_runnable
from sumo_bridge.modes import Backend, Simulator
from sumo_bridge.notes import Note, input_notes
from sumo_bridge.progress import study_progress
from sumo_bridge.results.measures import EMISSIONS, MEASURES, PERSON_HOURS
from sumo_bridge.results.reader import Study
from sumo_bridge.results.totals import SteeringTotals, VehicleTotals
from sumo_bridge.scenario.bundle import Bundle, pack
from sumo_bridge.scenario.change.carpools import with_eligible_share
from sumo_bridge.scenario.scenario import Scenario
from sumo_bridge.settings import load_settings
from sumo_bridge.study.days import one_day_note, study_days
from sumo_bridge.study.designs import Design, Designs, designs_on, open_designs
from sumo_bridge.study.plan import Case, InputKey, Job, Seeds, parse_seeds, plan_cases, road_settings
from sumo_bridge.study.store import Store, open_store
from sumo_bridge.study.worker import Bundles, Outcomes, Task, cores, run_locally, run_on_cluster

SAME_DESIGN = "The design {} is no different from {}: it sets what is set already, or the lane is open in both."
DIFFERENT_PERSONS = (
    "eligible_share changes who is in the cars, so person-hours at different shares are those of different people. "
    "To open the lane to all, use the setting rule=open."
)


@dataclass(frozen=True)
class Execution:
    """How a study is executed. None of these options changes the results."""

    jobs: int | None = None
    scheduler: str | None = None
    backend: Backend = Backend.LIBSUMO
    force: bool = False
    command: str | None = None
    progress: bool = False

    def outcomes(self, tasks: list[Task], bundles: Bundles) -> Outcomes:
        if tasks and self.scheduler:
            yield from run_on_cluster(tasks, bundles, self.scheduler)
        elif tasks:
            yield from run_locally(tasks, bundles, self.jobs)


def run_study(
    scenario: Scenario,
    models: Sequence[Any],
    seeds: Seeds,
    out: Path,
    how: Execution,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    simulator: Simulator = Simulator.SUMO,
    other_designs: Designs = (),
    rank_by: str = PERSON_HOURS,
    days: Sequence[str] | None = None,
) -> Study:
    """With `days`, even if empty, each seed runs another day of a corridor that has several."""
    with ExitStack() as stack:
        designs, numbers = stack.enter_context(open_designs(scenario, other_designs)), parse_seeds(seeds)
        plan = partial(plan_cases, models, sweep={} if sweep is None else sweep)
        by_day = None if days is None else study_days(designs, numbers, days)
        cases, all_designs = [] if by_day else plan(numbers, designs=designs), list(designs)
        for seed, day in by_day.by_seed.items() if by_day else ():
            on_day = stack.enter_context(designs_on(day, scenario, other_designs))
            cases += [replace(case, day=day) for case in plan([seed], designs=on_day, first=len(all_designs))]
            all_designs += on_day
        if simulator is Simulator.MACRO and not by_day:  # Mean arrivals are the same for every seed.
            cases = [case for case in cases if case.job.is_random or case.seed == cases[0].seed]
        _check_ranking(rank_by, simulator, cases)
        for design in designs if simulator is Simulator.SUMO else ():
            check_runnable(design.scenario, replacing=how.force)
        jobs = {case.job.name: case.job for case in cases}
        bundles, notes = _bundles(designs, all_designs, list(dict.fromkeys(job.files for job in jobs.values())))
        notes += by_day.notes(numbers) if by_day else () if days is None else one_day_note(scenario)
        with open_store(out, designs, cases, simulator, how.command, how.force, rank_by) as store:
            store.notes += notes
            missing = [job for job in jobs.values() if not store.has(job.name)]
            names = {job.files: all_designs[job.files.design].scenario.name for job in missing}
            loaded = _load_ctm_inputs(missing, names, bundles, how) if simulator is Simulator.MACRO else {}
            tasks = [Task(job, names[job.files], how.backend, loaded.get(job.name)) for job in missing]
            _run_all(tasks, len(jobs), bundles, store, how)
    return store.result()


def _check_ranking(rank_by: str, simulator: Simulator, cases: list[Case]) -> None:
    """Refuse a measure that no run will have, before the runs are made."""
    needs_emissions = rank_by in EMISSIONS
    if simulator is Simulator.MACRO and (
        needs_emissions or MEASURES[rank_by].source in (VehicleTotals, SteeringTotals)
    ):
        raise InputError(f"`rank_by`: the cell model does not give {rank_by}. Choose another, or run in SUMO.")
    if needs_emissions and not all(load_settings(case.job.settings).measures.emissions for case in cases):
        raise InputError(f"`rank_by`: {rank_by} needs the setting emissions=true.")


def _run_all(tasks: list[Task], total: int, bundles: Bundles, store: Store, how: Execution) -> None:
    with (
        study_progress(total - len(tasks), total, how.progress) as count_one,
        closing(how.outcomes(tasks, bundles)) as outcomes,
    ):
        for outcome in outcomes:
            store.add(outcome)
            count_one()


def _load_ctm_inputs(
    jobs: list[Job], names: dict[InputKey, str], bundles: Bundles, how: Execution
) -> dict[str, SumoInputs]:
    """The CTM's inputs for each job, by job name. SUMO loads them once for all jobs with the same demand."""
    digests = {files: bundle.digest for files, bundle in bundles.items()}

    def demand_of(job: Job) -> tuple[object, ...]:
        new_carpools = repr(job.settings) if job.carpool_shift else None  # Several settings shape them.
        return digests[job.files], job.scale, job.seed if job.is_random else None, new_carpools

    def load(job: Job) -> SumoInputs:
        with bundles[job.files].opened(names[job.files], load_settings(job.settings), job.scale) as scenario:
            return load_sumo_inputs(scenario, [job.seed])

    distinct = {demand_of(job): job for job in jobs}
    with ThreadPoolExecutor(how.jobs or cores()) as pool:
        loaded = dict(zip(distinct, pool.map(load, distinct.values()), strict=True))
    return {job.name: loaded[demand_of(job)] for job in jobs}


def _bundles(designs: list[Design], all_designs: list[Design], needed: list[InputKey]) -> tuple[Bundles, list[Note]]:
    made = {files: _bundle(all_designs[files.design].scenario, files) for files in needed}
    texts = [text for design in designs for text in design.scenario.notes]
    texts += [text for _, notes in made.values() for text in notes]
    texts += [
        SAME_DESIGN.format(own.label, designs[0].label) for own in designs[1:] if _is_same_design(own, designs[0])
    ]
    texts += [DIFFERENT_PERSONS] if len({files.share for files in needed}) > 1 else []
    return {files: bundle for files, (bundle, _) in made.items()}, input_notes(dict.fromkeys(texts))


def _is_same_design(design: Design, first: Design) -> bool:
    scenario, baseline = design.scenario, first.scenario
    all_open = all(policy.rule == "open" for own in (scenario, baseline) for policy in own.settings.policy.all_policies)
    rest_alike = scenario.settings.model_dump(exclude={"policy"}) == baseline.settings.model_dump(exclude={"policy"})
    return not design.demand and (not design.identity or (all_open and rest_alike and scenario.name == baseline.name))


def _bundle(scenario: Scenario, files: InputKey) -> tuple[Bundle, list[str]]:
    if files.road != road_settings(scenario.settings):
        with scenario.reopened(scenario.name, scenario.settings, json.loads(files.road)) as other:
            bundle, notes = _bundle(other, files)
            return bundle, [*other.notes, *notes]
    if files.share is not None:  # A swept share of 0 is a baseline, not a mistake.
        return with_eligible_share(scenario, files.share)
    scenario.check_eligible()
    return pack(scenario), []
