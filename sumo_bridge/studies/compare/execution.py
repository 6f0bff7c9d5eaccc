"""Turns the jobs of a study or a search into tasks, with their input files and the CTM's inputs, and runs them."""

import json
import math
from collections import defaultdict
from collections.abc import Container, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

from sumo_bridge.common.modes import Backend, Simulator
from sumo_bridge.common.settings import load_settings
from sumo_bridge.ctm.demand.inputs import SumoInputs, load_sumo_inputs
from sumo_bridge.simulation.scenario.bundle import Bundle, pack
from sumo_bridge.simulation.scenario.change.carpools import with_eligible_share
from sumo_bridge.simulation.scenario.scenario import Scenario
from sumo_bridge.studies.compare.designs import Design
from sumo_bridge.studies.compare.plan import InputKey, Job, road_settings
from sumo_bridge.studies.compare.worker import Outcomes, Pool, Task, cluster_pool, local_pool


@dataclass(frozen=True)
class Execution:
    """How a study is executed. None of these options changes the results.

    In the CTM, writing the tables is most of a long run's time.
    """

    jobs: int  # How many runs at a time.
    scheduler: str | None
    backend: Backend
    force: bool
    command: str | None
    progress: bool
    all_tables: bool = True  # Otherwise only the runs of the first seed keep their tables.

    def pool(self) -> AbstractContextManager[Pool]:
        return cluster_pool(self.scheduler) if self.scheduler else local_pool(self.jobs)


class JobInputs:
    """The inputs of jobs. Each is made once, for all jobs that share it."""

    def __init__(self, designs: Sequence[Design], simulator: Simulator, how: Execution) -> None:
        self._designs = designs
        self._simulator = simulator
        self._how = how
        self.bundles: dict[InputKey, Bundle] = {}
        self.notes: list[str] = []  # On what was changed in the files.
        self._of_ctm: dict[tuple[object, ...], SumoInputs] = {}

    def pack(self, jobs: Iterable[Job]) -> None:
        for job in jobs:
            files = job.files
            if files not in self.bundles:
                self.bundles[files], notes = _bundle(self._designs[files.design].scenario, files)
                self.notes += notes

    def keep_only(self, jobs: Iterable[Job]) -> None:
        """Free the memory of all other inputs."""
        needed = {job.files for job in jobs}
        self.bundles = {files: bundle for files, bundle in self.bundles.items() if files in needed}
        digests = {bundle.digest for bundle in self.bundles.values()}
        self._of_ctm = {demand: inputs for demand, inputs in self._of_ctm.items() if demand[0] in digests}

    def run(self, jobs: Sequence[Job], pool: Pool, with_tables: Container[int] = ()) -> Outcomes:
        """The jobs' files must have been packed. Only the runs of the seeds `with_tables` keep their tables."""
        if self._simulator is Simulator.MACRO:
            self._load_missing(jobs)
        tasks = [
            Task(job, self._name(job), self._how.backend, self._of_ctm.get(self._demand(job)), job.seed in with_tables)
            for job in jobs
        ]
        return pool(tasks, {job.files: self.bundles[job.files] for job in jobs})

    def _name(self, job: Job) -> str:
        return self._designs[job.files.design].scenario.name

    def _demand(self, job: Job) -> tuple[object, ...]:
        """What the CTM's inputs depend on."""
        shaping = job.settings if job.carpool_shift else job.settings.get("corridor")  # Several shape new carpools.
        seed = job.seed if job.is_random else None
        return self.bundles[job.files].digest, job.scale, seed, repr(shaping)

    def _load_missing(self, jobs: Sequence[Job]) -> None:
        """The seeds of one road and demand share an opened scenario. They are divided only to keep all cores busy."""
        by_demand: dict[object, dict[object, Job]] = defaultdict(dict)
        for job in jobs:
            demand = self._demand(job)
            if demand not in self._of_ctm:
                for_any_seed = self._demand(replace(job, seed=0))
                by_demand[for_any_seed].setdefault(demand, job)
        workers = self._how.jobs
        parts = math.ceil(workers / max(1, len(by_demand)))
        groups = [list(seeds.values())[k::parts] for seeds in by_demand.values() for k in range(parts)]
        with ThreadPoolExecutor(workers) as threads:
            for loaded in threads.map(self._load, filter(None, groups)):
                self._of_ctm |= loaded

    def _load(self, jobs: list[Job]) -> dict[tuple[object, ...], SumoInputs]:
        first = jobs[0]
        bundle = self.bundles[first.files]
        with bundle.opened(self._name(first), load_settings(first.settings), first.scale) as scenario:
            return {self._demand(job): load_sumo_inputs(scenario, [job.seed]) for job in jobs}


def _bundle(scenario: Scenario, files: InputKey) -> tuple[Bundle, list[str]]:
    if files.road != road_settings(scenario.settings):
        with scenario.reopened(scenario.name, scenario.settings, json.loads(files.road)) as other:
            bundle, notes = _bundle(other, files)
            return bundle, [*other.notes, *notes]
    if files.share is not None:  # A swept share of 0 is a baseline, not a mistake.
        return with_eligible_share(scenario, files.share)
    scenario.check_eligible()
    return pack(scenario), []
