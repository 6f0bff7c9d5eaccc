"""Running what a study still lacks."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sumo_bridge.macro.inputs import Inputs, ask_sumo
from sumo_bridge.micro.run import check_runnable
from sumo_bridge.modes import Backend, Simulator
from sumo_bridge.progress import study_progress
from sumo_bridge.results.notes import Note, Topic
from sumo_bridge.results.reader import Study
from sumo_bridge.scenario.bundle import pack
from sumo_bridge.scenario.change.variants import with_eligible_share
from sumo_bridge.scenario.scenario import Scenario
from sumo_bridge.settings import load_settings
from sumo_bridge.study.design import Case, Job, Seeds, parse_seeds, plan_cases
from sumo_bridge.study.executors import Bundles, Outcomes, cores, run_locally, run_on_cluster
from sumo_bridge.study.store import open_store
from sumo_bridge.study.worker import Task

Demand = tuple[float | None, float, int | None]  # The eligible share, the scale, and the seed or None for the mean.


@dataclass(frozen=True)
class Execution:
    """How a study is run. None of it changes the results."""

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
) -> Study:
    cases = plan_cases(models, parse_seeds(seeds), {} if sweep is None else sweep, scenario.settings)
    if simulator is Simulator.MACRO:  # Mean arrivals are the same for every seed.
        cases = [case for case in cases if case.job.is_random or case.seed == cases[0].seed]
    if simulator is Simulator.SUMO:
        check_runnable(scenario, replacing=how.force)
    bundles, notes = _bundles(scenario, cases)
    jobs = {case.job.name: case.job for case in cases}

    with open_store(out, scenario, cases, simulator, how.command, how.force) as store:
        store.notes += notes
        missing = [job for job in jobs.values() if not store.has(job.name)]
        loaded = _ask_sumo_once(scenario, missing, bundles, how) if simulator is Simulator.MACRO else {}
        tasks = [Task(job, scenario.name, how.backend, loaded.get(_demand_of(job))) for job in missing]
        with (
            study_progress(len(jobs) - len(tasks), len(jobs), how.progress) as count_one,
            closing(how.outcomes(tasks, bundles)) as outcomes,
        ):
            for outcome in outcomes:
                store.add(outcome)
                count_one()
    return store.result()


def _demand_of(job: Job) -> Demand:
    return job.share, job.scale, job.seed if job.is_random else None


def _ask_sumo_once(scenario: Scenario, jobs: list[Job], bundles: Bundles, how: Execution) -> dict[Demand, Inputs]:
    """The cell model's inputs, for each demand that the jobs have."""

    def ask(job: Job) -> Inputs:
        with bundles[job.share].opened(scenario.name, load_settings(job.settings), job.scale) as own:
            return ask_sumo(own, [job.seed])

    distinct = {_demand_of(job): job for job in jobs}
    with ThreadPoolExecutor(how.jobs or cores()) as pool:
        return dict(zip(distinct, pool.map(ask, distinct.values()), strict=True))


def _bundles(scenario: Scenario, cases: list[Case]) -> tuple[Bundles, list[Note]]:
    shares = list(dict.fromkeys(case.job.share for case in cases))
    if shares == [None]:  # A swept share of 0 is a baseline, not a mistake.
        scenario.check_eligible()
    made = {share: (pack(scenario), []) if share is None else with_eligible_share(scenario, share) for share in shares}
    texts = dict.fromkeys(text for _, notes in made.values() for text in notes)
    notes = [Note(Topic.DEMAND, text, f"sweep{k}") for k, text in enumerate(texts)]
    return {share: bundle for share, (bundle, _) in made.items()}, notes
