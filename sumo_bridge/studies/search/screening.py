"""Runs designs in the CTM, all on the same seeds. Each result is stored at once, so that a killed search resumes."""

import json
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from sumo_bridge.common.errors import InputError
from sumo_bridge.common.modes import Simulator
from sumo_bridge.common.notes import as_record, stored_notes
from sumo_bridge.common.records import NotesRecord, Summary
from sumo_bridge.results.measures import values_by_key
from sumo_bridge.studies.compare.designs import name_of
from sumo_bridge.studies.compare.execution import Execution, JobInputs
from sumo_bridge.studies.compare.plan import Job
from sumo_bridge.studies.compare.roads import Roads
from sumo_bridge.studies.compare.worker import Pool, RunOutcome
from sumo_bridge.studies.search.space import Changes


class Trial(NamedTuple):
    """One design, with the means of its performance measures over the seeds."""

    changes: Changes  # Empty for the starting design.
    summary: Summary
    notes: NotesRecord
    error: str | None = None


class Screening:
    def __init__(self, roads: Roads, model: Any, pool: Pool, how: Execution, log: Path) -> None:
        """`roads` has only the starting design."""
        self._roads = roads
        self._model = model
        self._pool = pool
        self._log = log
        self._inputs = JobInputs(roads.opened, Simulator.MACRO, how)
        self._known = {name_of(trial.changes): trial for trial in _read_log(log)}
        self._jobs_at_once = how.jobs
        self.stored_count = len(self._known)

    def run(self, designs: Sequence[Changes]) -> list[Trial]:
        new = [changes for changes in designs if name_of(changes) not in self._known]
        with ThreadPoolExecutor(self._jobs_at_once) as threads:  # A new road waits for netconvert.
            jobs = dict(zip(map(name_of, new), threads.map(self._jobs, new), strict=True))
        distinct = list({job.name: job for of_design in jobs.values() for job in of_design}.values())
        if distinct:
            self._inputs.keep_only(distinct)
        outcomes = {outcome.name: outcome for outcome in self._inputs.run(distinct, self._pool)}
        for changes in designs:
            if of_design := jobs.get(name_of(changes)):
                self._keep(_trial(changes, [outcomes[job.name] for job in of_design]))
        return [self._known[name_of(changes)] for changes in designs]

    def _jobs(self, changes: Changes) -> list[Job]:
        """No jobs if the values do not fit together, or do not fit the road. The design is then a failed trial."""
        sweep = {key: [value] for key, value in changes.items()}
        try:
            jobs = [case.job for case in self._roads.ctm_cases([self._model], sweep)]
            self._inputs.pack(jobs)
        except InputError as error:
            if not changes:
                raise
            self._keep(Trial(changes, {}, {}, str(error)))
            return []
        return jobs

    def _keep(self, trial: Trial) -> None:
        """A failed trial is not stored, so that a resumed search tries it again."""
        self._known[name_of(trial.changes)] = trial
        if not trial.error:
            with self._log.open("a", encoding="utf-8") as file:
                file.write("\n" + json.dumps(trial))  # The line before it may be half written.


def _read_log(path: Path) -> list[Trial]:
    trials = []
    lines = path.read_bytes().splitlines() if path.is_file() else []
    for line in lines:
        with suppress(ValueError, TypeError):
            trials.append(Trial(*json.loads(line)))
    return trials


def _trial(changes: Changes, outcomes: list[RunOutcome]) -> Trial:
    for outcome in outcomes:
        if outcome.error:
            return Trial(changes, {}, {}, outcome.error)
    records = [outcome.record for outcome in outcomes]
    values = values_by_key([record["summary"] for record in records])
    means: Summary = {key: sum(of_key) / len(of_key) for key, of_key in values.items() if of_key}
    return Trial(changes, means, as_record(stored_notes(records[0])))
