"""Running what a study still lacks."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sumo_bridge.micro.run import check_runnable
from sumo_bridge.modes import Backend, Simulator
from sumo_bridge.progress import study_progress
from sumo_bridge.results.reader import Study
from sumo_bridge.scenario.bundle import pack
from sumo_bridge.scenario.scenario import Scenario
from sumo_bridge.scenario.variants import with_eligible_share
from sumo_bridge.study.design import Case, Seeds, parse_seeds, plan_cases
from sumo_bridge.study.executors import Bundles, Outcomes, run_locally, run_on_cluster
from sumo_bridge.study.store import open_store
from sumo_bridge.study.worker import Task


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
    numbers = parse_seeds(seeds)
    if simulator is Simulator.MACRO:
        numbers = numbers[:1]  # The cell model has no chance in it.
    cases = plan_cases(models, numbers, {} if sweep is None else sweep, scenario.settings)
    if simulator is Simulator.SUMO:
        check_runnable(scenario, replacing=how.force)
    bundles = _bundles(scenario, cases)
    jobs = {case.job.name: case.job for case in cases}

    with open_store(out, scenario, cases, simulator, how.command, how.force) as store:
        tasks = [Task(job, scenario.name, simulator, how.backend) for job in jobs.values() if not store.has(job.name)]
        with (
            study_progress(len(jobs) - len(tasks), len(jobs), how.progress) as count_one,
            closing(how.outcomes(tasks, bundles)) as outcomes,
        ):
            for outcome in outcomes:
                store.add(outcome)
                count_one()
    return store.result()


def _bundles(scenario: Scenario, cases: list[Case]) -> Bundles:
    shares = list(dict.fromkeys(case.job.share for case in cases))
    if shares == [None]:  # A swept share of 0 is a baseline, not a mistake.
        scenario.check_eligible()
    return {share: pack(scenario) if share is None else with_eligible_share(scenario, share) for share in shares}
