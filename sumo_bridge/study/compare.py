"""`compare`: run what a study still lacks, and tabulate it."""

import hashlib
import json
import os
import pickle
import shutil
import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from filelock import FileLock, Timeout

from sumo_bridge.errors import InputError, suggest
from sumo_bridge.micro.run import BACKENDS, check_runnable
from sumo_bridge.results import folder as folders
from sumo_bridge.results.figures import FIGURES
from sumo_bridge.results.reader import Study, load_run, write_table
from sumo_bridge.results.writer import logit_origin
from sumo_bridge.scenario.bundle import pack
from sumo_bridge.scenario.scenario import Scenario, open_scenario
from sumo_bridge.scenario.variants import with_eligible_share
from sumo_bridge.settings import Source, load_settings
from sumo_bridge.study.design import Case, parse_seeds, plan_cases
from sumo_bridge.study.executors import run_locally, run_on_cluster
from sumo_bridge.study.statistics import comparison_table
from sumo_bridge.study.worker import Outcome, Task

DEFAULT_MODELS = ("native", "balancing", "exact", "logit")
SIMULATORS = ("sumo", "macro")


@dataclass(frozen=True)
class Execution:
    """How a study is run. None of it changes the results."""

    jobs: int | None = None
    scheduler: str | None = None
    backend: str = "libsumo"
    force: bool = False
    command: str | None = None
    progress: Callable[[int, int], None] | None = None  # Runs done, and runs in all.


def compare(
    scenario: str | os.PathLike[str],
    models: Sequence[Any] = DEFAULT_MODELS,
    seeds: str | Iterable[int] = "0:10",
    out: str | os.PathLike[str] = "study",
    *,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    simulator: str = "sumo",
    settings: Source = None,
    calibration: str | os.PathLike[str] | None = None,
    sumo_args: Sequence[str] = (),
    jobs: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
) -> Study:
    """Run models x seeds x swept values. The result's `runs` and `comparison` are DataFrames.

    Calling it again finishes what is missing. A run that fails gives a warning and a row with its error.

    Args:
        scenario: a .sumocfg, a corridor file or a bundled name.
        models: names with options, or objects with `splits(node)`.
        seeds: "0:10", "1,5,7" or numbers.
        out: the study folder.
        sweep: values of "demand_scale", "eligible_share", a model's option ("fixed.share") or any setting.
        simulator: "sumo", or "macro" for the cell model.
        settings: a TOML file, or a mapping such as {"exchange": "gross"}.
        calibration: a file that `sumo-bridge calibrate` wrote.
        sumo_args: options for SUMO.
        jobs: how many runs at a time. By default, one for each core.
        scheduler: the address of a Dask scheduler to run on instead.
        force: replace a different result in `out`.
    """
    models = [models] if isinstance(models, str) else models
    with open_scenario(scenario, calibration, settings, sumo_args=sumo_args) as opened:
        study = run_study(opened, models, seeds, Path(out), Execution(jobs, scheduler, force=force), sweep, simulator)
    if failed := study.meta["failed"]:
        warnings.warn(f"{len(failed)} runs failed. The first: {next(iter(failed.values()))}", stacklevel=2)
    return study


def run_study(
    scenario: Scenario,
    models: Sequence[Any],
    seeds: str | Iterable[int],
    out: Path,
    how: Execution,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    simulator: str = "sumo",
) -> Study:
    for name, value, choices in (("simulator", simulator, SIMULATORS), ("backend", how.backend, BACKENDS)):
        if value not in choices:
            raise InputError(f"Unknown {name} '{value}'. {suggest(value, choices)}")
    if how.jobs is not None and how.jobs < 1:
        raise InputError(f"jobs is {how.jobs}; it must be 1 or more.")
    numbers = parse_seeds(seeds)[: 1 if simulator == "macro" else None]  # The cell model has no chance in it.
    cases = plan_cases(models, numbers, sweep or {}, scenario.settings)
    shares = list(dict.fromkeys(case.job.share for case in cases))
    if simulator == "sumo":
        check_runnable(scenario)
    if shares == [None]:  # A swept share of 0 is a baseline, not a mistake.
        scenario.check_eligible()
    bundles = {share: pack(scenario) if share is None else with_eligible_share(scenario, share) for share in shares}
    record = _record(scenario, cases, simulator, how.command)
    jobs = {case.job.name: case.job for case in cases}

    with _study_folder(out, record, how.force):
        missing = [job for name, job in jobs.items() if not _is_complete(out / folders.RUNS / name)]
        tasks = [Task(job, scenario.name, simulator, how.backend) for job in missing]
        done, report = len(jobs) - len(tasks), how.progress or (lambda *_: None)
        try:
            report(done, len(jobs))
            if tasks:
                work = (
                    run_on_cluster(tasks, bundles, how.scheduler)
                    if how.scheduler
                    else run_locally(tasks, bundles, how.jobs)
                )
                with closing(work):
                    for outcome in work:
                        _store(out, outcome)
                        if outcome.error:
                            record["failed"][outcome.name] = outcome.error
                        report(done := done + 1, len(jobs))
        finally:
            _tabulate(out, record, cases)
    return Study(out, folders.read_record(out / folders.STUDY))


def _record(
    scenario: Scenario,
    cases: list[Case],
    simulator: str,
    command: str | None,
) -> dict[str, Any]:
    settings, versions = scenario.settings, folders.versions()
    identity = [pack(scenario).digest, settings.model_dump(), simulator, versions["sumo_bridge"], versions["sumo"]]
    logits = (case.job for case in cases if case.model.partition(":")[0].partition("#")[0] == "logit")
    distinct = {(job.model, repr(job.settings)): job for job in logits}.values()
    origins = {logit_origin(load_settings(job.settings), pickle.loads(job.model)) for job in distinct}
    return {
        "status": folders.INCOMPLETE,
        "scenario": scenario.name,
        "simulator": simulator,
        "command": command,
        "models": list(dict.fromkeys(case.model for case in cases)),
        "seeds": list(dict.fromkeys(case.seed for case in cases)),
        "sweep": {key: list(dict.fromkeys(case.values[key] for case in cases)) for key in cases[0].values},
        "logit_origin": " and ".join(sorted(origins)) or None,
        "failed": {},
        "fingerprint": hashlib.sha256(json.dumps(identity).encode()).hexdigest(),
        "runs": list(dict.fromkeys(case.job.name for case in cases)),
        "versions": versions,
        "input_hashes": scenario.input_hashes(),
        "settings": settings.model_dump(),
        "layout": scenario.layout.describe(),
    }


@contextmanager
def _study_folder(out: Path, record: dict[str, Any], force: bool) -> Iterator[None]:
    """Take the folder for this study. One that holds the same study, or a part of it, is carried on."""
    folders.claim_files(out, [], force)
    lock = FileLock(out / ".lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(f"{out}: another study is running in this folder. Wait for it, or stop it.") from None
    try:
        if force or not (out / folders.STUDY).exists():
            folders.claim(out, folders.STUDY, force)
        else:
            old = folders.read_record(out / folders.STUDY)
            same_inputs = old["fingerprint"] == record["fingerprint"]
            if not same_inputs or not set(old["runs"]) <= set(record["runs"]):
                changed = "models, seeds or swept values" if same_inputs else "input files, settings or versions"
                raise InputError(
                    f"{out} holds a study with other {changed}. Choose another folder, or add --force to replace it."
                )
            (out / folders.REPORT).unlink(missing_ok=True)
        folders.write_record(out / folders.STUDY, record)
        yield
    finally:
        lock.release()


def _is_complete(run: Path) -> bool:
    try:
        return load_run(run).complete
    except InputError:
        return False


def _store(out: Path, outcome: Outcome) -> None:
    """A run appears whole or not at all."""
    target = out / folders.RUNS / outcome.name
    with folders.scratch_in(out, "incoming") as scratch:
        for name, data in outcome.files.items():
            (scratch / name).parent.mkdir(exist_ok=True)
            (scratch / name).write_bytes(zlib.decompress(data))
        if outcome.files:
            shutil.rmtree(target, ignore_errors=True)
            target.parent.mkdir(exist_ok=True)
            os.replace(scratch, target)


def _tabulate(out: Path, record: dict[str, Any], cases: list[Case]) -> None:
    rows = []
    for case in cases:
        name, path = case.job.name, out / folders.RUNS / case.job.name
        complete = name not in record["failed"] and _is_complete(path)
        status = folders.COMPLETE if complete else "failed" if name in record["failed"] else "missing"
        summary = load_run(path).summary if complete else {}
        row = {"run": name, "model": case.model, "seed": case.seed, **case.values, "status": status}
        rows.append(row | {key: summary.get(key) for key in FIGURES} | {"error": record["failed"].get(name)})
    runs = pd.DataFrame(rows)
    write_table(out / "runs.csv", runs)
    write_table(out / "comparison.csv", comparison_table(runs, list(record["sweep"])))
    record["status"] = folders.COMPLETE if (runs["status"] == folders.COMPLETE).all() else folders.INCOMPLETE
    folders.write_record(out / folders.STUDY, record)
