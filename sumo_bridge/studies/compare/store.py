"""A study's folder: its record, its runs, which are stored as they finish, and its tables.

The study's notes are also made here. They combine the notes of the runs by kind, and add the problems that only a
comparison between runs can show.
"""

import hashlib
import json
import os
import shutil
import zlib
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from sumo_bridge.common.errors import InputError
from sumo_bridge.common.modes import Simulator
from sumo_bridge.common.notes import Note, Topic, as_record, stored_notes
from sumo_bridge.common.records import PolicyRecord, SettingsRecord, Status, StudyRecord, Summary
from sumo_bridge.common.settings import load_settings
from sumo_bridge.results import folder as folders
from sumo_bridge.results.measures import MEASURES, PERSON_HOURS
from sumo_bridge.results.phrases import plural
from sumo_bridge.results.reader import Run, Study, load, load_run
from sumo_bridge.results.statistics import CONFIDENCE, comparison_table, design_table, is_repeated
from sumo_bridge.results.tables import write_table
from sumo_bridge.results.writer import ORIGINS_JOINED_BY
from sumo_bridge.simulation.scenario.bundle import pack
from sumo_bridge.simulation.scenario.change.carpool_shift import why_not_shiftable
from sumo_bridge.studies.compare.designs import Design, describe_designs
from sumo_bridge.studies.compare.plan import Case
from sumo_bridge.studies.compare.worker import RunOutcome
from sumo_bridge.version import __version__

NATIVE = "native"
INCIDENTS = {"teleports": "teleports", "collisions": "collisions", "unfinished_veh": "unfinished trips"}


class Ranking(NamedTuple):
    """How a study compares its cases."""

    measure: str = PERSON_HOURS
    confidence: float = CONFIDENCE  # The nominal level of the intervals.


class FinishedRun(NamedTuple):
    """The parts of a complete run that the study's tables and notes need."""

    case: Case
    summary: dict[str, float | None]
    notes: list[Note]
    release: str
    policies: list[PolicyRecord]
    by_class: dict[str, Summary]

    @classmethod
    def of(cls, case: Case, run: Run) -> "FinishedRun":
        record = run.meta
        release = record["versions"]["sumo_bridge"]
        return cls(
            case, run.summary, stored_notes(record), release, record.get("policies", []), record.get("by_class", {})
        )

    @property
    def conditions(self) -> tuple[object, ...]:
        """The design, seed and swept values. They are equal for runs that differ only in their model."""
        return self.case.design, self.case.seed, *self.case.values.values()


def _study_record(
    designs: list[Design], digest: str, cases: list[Case], simulator: Simulator, command: str | None
) -> StudyRecord:
    scenario = designs[0].scenario
    common = folders.new_record(Status.INCOMPLETE, scenario.name, command, scenario.settings, scenario.layout)
    logit_origins = {case.job.logit_origin for case in cases if case.job.logit_origin}
    described = describe_designs(designs) if designs[1:] else []
    return {
        **common,
        "simulator": simulator,
        "designs": described,
        "models": _distinct(case.model for case in cases),
        "seeds": _distinct(case.seed for case in cases),
        "days": _distinct(case.day for case in cases if case.day),
        "sweep": {key: _distinct(case.values[key] for case in cases) for key in cases[0].values},
        "misfits": {case.model: case.job.misfit for case in cases if case.job.misfit},
        "logit_origin": ORIGINS_JOINED_BY.join(sorted(logit_origins)) or None,
        "why_not_shiftable": why_not_shiftable(scenario, max(case.job.scale for case in cases)),
        "failed": {},
        "fingerprint": _fingerprint(digest, common["settings"], simulator, common["versions"]),
        "runs": _distinct(case.job.name for case in cases),
        "input_hashes": scenario.input_hashes,
        "counts": scenario.counts,
    }


def _distinct(values: Iterable[Any]) -> list[Any]:
    """Each value once, in the order in which they first come."""
    return list(dict.fromkeys(values))


def _fingerprint(digest: str, settings: SettingsRecord, simulator: str, versions: dict[str, str]) -> str:
    identity = [digest, settings, simulator, versions["sumo_bridge"], versions["sumo"]]
    return hashlib.sha256(json.dumps(identity).encode()).hexdigest()


class Store:
    def __init__(self, folder: Path, record: StudyRecord) -> None:
        self._folder = folder
        self._record = record
        self.notes: list[Note] = []  # The study's own notes, in addition to those of its runs.

    def keep_sensitivity(self) -> bool:
        """Take over the folder's switching values and their notes, if it has some for the very same study."""
        path = self._folder / folders.STUDY
        stored: Any = folders.read_record(path) if path.is_file() else {}
        if "sensitivity" not in stored or _question_of(stored) != _question_of(self._record):
            return False
        self._record["sensitivity"] = stored["sensitivity"]
        self.notes += (note for note in stored_notes(stored) if note.topic is Topic.SENSITIVITY)
        return True

    def has(self, name: str, with_tables: bool) -> bool:
        """Whether the run is stored and complete."""
        run = self._complete_run(name)
        return run is not None and (run.meta.get("has_tables", True) or not with_tables)

    def add(self, outcome: RunOutcome) -> None:
        """Store a run atomically, so that its folder never holds only some of its files."""
        if outcome.error:
            self._record["failed"][outcome.name] = outcome.error
        if not outcome.files:
            return
        target = self._folder / folders.RUNS / outcome.name
        with folders.scratch_in(self._folder, "incoming") as scratch:
            for name, data in outcome.files.items():
                (scratch / name).parent.mkdir(exist_ok=True)
                (scratch / name).write_bytes(zlib.decompress(data))
            shutil.rmtree(target, ignore_errors=True)
            target.parent.mkdir(exist_ok=True)
            os.replace(scratch, target)

    def tabulate(self, cases: list[Case]) -> None:
        record = self._record
        folder = self._folder
        by_case = [self._finished(case) for case in cases]
        finished = [run for run in by_case if run]
        record |= as_record([*study_notes(finished), *self.notes])
        policies = {repr(policy): policy for run in finished for policy in run.policies}
        record["policies"] = list(policies.values())

        runs = pd.DataFrame(map(self._row, cases, by_case))
        write_table(folder / "runs.csv", runs)
        classes = pd.DataFrame(self._class_rows(finished))
        has_classes = not classes.empty
        record["has_classes"] = has_classes
        if has_classes:
            write_table(folder / "classes.csv", classes)
        swept = list(record["sweep"])
        level = record["nominal_confidence"]
        held = ["design", *swept] if record["designs"] else swept
        write_table(folder / "comparison.csv", comparison_table(runs, held, level))
        if record["designs"]:
            write_table(folder / "designs.csv", design_table(runs, swept, level))
        record["status"] = Status.COMPLETE if all(by_case) else Status.INCOMPLETE
        folders.write_record(folder / folders.STUDY, record)

    def _complete_run(self, name: str) -> Run | None:
        try:
            run = load_run(self._folder / folders.RUNS / name)
        except InputError:
            return None
        return run if run.complete else None

    def _finished(self, case: Case) -> FinishedRun | None:
        name = case.job.name
        run = None if name in self._record["failed"] else self._complete_run(name)
        return FinishedRun.of(case, run) if run else None

    def _row(self, case: Case, run: FinishedRun | None) -> dict[str, Any]:
        error = self._record["failed"].get(case.job.name)
        if run:
            status = Status.COMPLETE
            summary = run.summary
        else:
            status = Status.FAILED if error else Status.MISSING
            summary = {}
        measures = {key: summary.get(key) for key in MEASURES}
        return {**self._labels(case), "status": status.value, **measures, "error": error}

    def _class_rows(self, finished: list[FinishedRun]) -> Iterator[dict[str, Any]]:
        for run in finished:
            for name, summary in run.by_class.items():
                yield {**self._labels(run.case), "vehicle_class": name, **summary}

    def _labels(self, case: Case) -> dict[str, Any]:
        design = {"design": case.design} if self._record["designs"] else {}
        day = {"day": case.day} if case.day else {}
        return {"run": case.job.name, **design, "model": case.model, "seed": case.seed, **day, **case.values}


@contextmanager
def open_store(
    folder: Path,
    designs: list[Design],
    cases: list[Case],
    simulator: Simulator,
    command: str | None,
    force: bool,
    ranking: Ranking,
) -> Iterator[Store]:
    """Start the study in the folder, or resume it. The tables are written on exit, even after an exception."""
    digest = pack(designs[0].scenario).digest
    record = _study_record(designs, digest, cases, simulator, command)
    record["rank_by"], record["nominal_confidence"] = ranking
    with folders.locked(folder):
        store = Store(folder, record)
        outdated: tuple[str, ...] = folders.REPORT, "designs.csv", "field.csv"
        if force or not store.keep_sensitivity():
            outdated += (folders.SENSITIVITY,)
        start_or_resume(folder / folders.STUDY, record, force, partial(_other_study, record, digest), outdated)
        try:
            yield store
        finally:
            store.tabulate(cases)


def _question_of(record: StudyRecord) -> tuple[object, ...]:
    """What a study's switching values depend on. Releases describe a design differently, so only its name counts."""
    designs = [design["name"] for design in record["designs"]]
    return designs, record["runs"], record["models"], record["sweep"], record["rank_by"]


def start_or_resume(
    path: Path, record: Mapping[str, Any], force: bool, other: Callable[[Any], str | None], outdated: tuple[str, ...]
) -> None:
    """Write the record of a study or a search to `path`. What the folder holds is resumed, or replaced with `force`.

    Args:
        other: takes the stored record. If that is of other work, it says what the folder holds.
        outdated: the files that describe the finished work, and so are wrong once it goes on.
    """
    folder = path.parent
    if force or not path.exists():
        folders.claim(folder, path.name, force)
    elif held := other(folders.read_record(path)):
        raise InputError(f"{folder} holds {held}. Choose another folder, or add `force=True` to replace it.")
    for name in outdated:
        (folder / name).unlink(missing_ok=True)
    folders.write_record(path, record)


def amended(study: Study, entries: Mapping[str, Any]) -> Study:
    """Store more entries in the record of a study whose runs are done."""
    folders.write_record(study.path / folders.STUDY, {**study.meta, **entries})
    return load(study.path)


def _other_study(record: StudyRecord, digest: str, stored: StudyRecord) -> str | None:
    """None if the stored study is this one or a subset of it. It may come from an earlier release."""
    versions = record["versions"] | {"sumo_bridge": stored["versions"]["sumo_bridge"]}
    same_inputs = stored["fingerprint"] == _fingerprint(digest, stored["settings"], record["simulator"], versions)
    if not same_inputs or load_settings(stored["settings"]).model_dump() != record["settings"]:
        return "a study with other input files, settings or versions"
    if not set(stored["runs"]) <= set(record["runs"]):
        return "a study with other designs, models, seeds or swept values, or other code of yours"
    return None


def study_notes(runs: list[FinishedRun]) -> list[Note]:
    return [
        *_unequal_demand_notes(runs),
        *_incident_notes(runs),
        *_same_for_every_seed(runs),
        *_other_releases(runs),
        *_merged_run_notes(runs),
    ]


def _unequal_demand_notes(runs: list[FinishedRun]) -> Iterator[Note]:
    """Warn if designs carry different numbers of vehicles or persons, since their totals are not comparable."""
    if not runs:
        return
    by_design: dict[str, dict[tuple[object, ...], Any]] = defaultdict(dict)
    for run in runs:
        case = run.case
        by_design[case.design][case.model, case.seed, *case.values.values()] = run.summary
    (base, of_base), *others = by_design.items()
    # A carpool shift changes the vehicles on purpose.
    measures: tuple[str, ...]
    if any(run.case.job.carpool_shift for run in runs):
        measures = ("persons",)
    else:
        measures = ("vehicles", "persons")
    for design, of_design in others:
        pairs = [(summary, of_base[key]) for key, summary in of_design.items() if key in of_base]
        for measure in measures:
            counts = [(summary[measure] or 0, other[measure]) for summary, other in pairs if other.get(measure)]
            if any(abs(count - other) > 1 for count, other in counts):
                mean, base_mean = (sum(column) / len(counts) for column in zip(*counts, strict=True))
                text = (
                    f"The demand differs between designs: {design} has {mean:,.0f} {measure} a run, and {base} has "
                    f"{base_mean:,.0f}. Their person-hours are not those of the same trips; compare trip times."
                )
                yield Note(Topic.DESIGN_DEMAND, text, design)
                break


def _incident_notes(runs: list[FinishedRun]) -> Iterator[Note]:
    """Warn if a model has more teleports, collisions or unfinished trips than `native` in the paired run.

    Unfinished trips count only if `native` finished all, because a fixed end time leaves some under any model.
    """
    native = {run.conditions: run.summary for run in runs if run.case.model == NATIVE}
    by_model = defaultdict(list)
    for run in runs:
        model = run.case.model
        if model != NATIVE and run.conditions in native:
            by_model[model].append((run.summary, native[run.conditions]))
    for model, summaries in by_model.items():
        for key, what in INCIDENTS.items():
            pairs = [(summary[key] or 0, of_native[key] or 0) for summary, of_native in summaries]
            worse = sum(count > other for count, other in pairs if key != "unfinished_veh" or not other)
            if worse:
                model_total, native_total = map(sum, zip(*pairs, strict=True))
                text = (
                    f"{model} has {what} that native has not, in {worse} of {len(pairs)} runs ({model_total:,} "
                    f"against {native_total:,} in all). Its results include the time that they cost."
                )
                yield Note(Topic.INCIDENTS, text, f"{model}:{key}")


def _same_for_every_seed(runs: list[FinishedRun]) -> Iterator[Note]:
    by_case: dict[tuple[object, ...], list[float]] = defaultdict(list)
    for run in runs:
        case = run.case
        if hours := run.summary.get(PERSON_HOURS):
            by_case[case.design, case.model, *case.values.values()].append(hours)
    repeated = [hours for hours in by_case.values() if len(hours) > 1]
    if repeated and all(map(is_repeated, repeated)):
        yield Note(
            Topic.DEMAND,
            "Every seed gave the same traffic, so there are no confidence intervals, and nothing is known of how "
            "days differ. To see whether a result holds, sweep demand_scale.",
            "no_spread",
        )


def _other_releases(runs: list[FinishedRun]) -> Iterator[Note]:
    if earlier := [run.release for run in runs if run.release != __version__]:
        verb = plural(len(earlier), "was", "were")
        releases = " and ".join(sorted(set(earlier)))
        yield Note(
            Topic.RELEASES,
            f"{len(earlier)} of {len(runs)} runs {verb} made by sumo-bridge {releases}, whose results differ from "
            f"those of {__version__}. Add `force=True` to make them again.",
        )


def _merged_run_notes(runs: list[FinishedRun]) -> Iterator[Note]:
    """Each kind once. If a run has several notes of one kind, its second joins the others' second, and so on."""
    by_kind: dict[tuple[str, int], list[tuple[Case, Note]]] = defaultdict(list)
    for run in runs:
        seen: Counter[str] = Counter()
        for note in dict.fromkeys(run.notes):
            by_kind[note.kind, seen[note.kind]].append((run.case, note))
            seen[note.kind] += 1
    for of_kind in by_kind.values():
        case, first = of_kind[0]
        if len(of_kind) == len(runs) and all(note == first for _, note in of_kind):
            yield first
            continue
        design = [case.design] if any(run.case.design != case.design for run in runs) else []
        point = (f"{key}={value}" for key, value in case.values.items())
        example = ", ".join([*design, case.model, f"seed {case.seed}", *point])
        by_model = Counter(noted_case.model for noted_case, _ in of_kind)
        if len(by_model) < len({run.case.model for run in runs}):
            models = f", with {' and '.join(by_model)}"
        else:
            models = ""
        yield first._replace(text=f"{first.text} (In {len(of_kind)} of {len(runs)} runs{models}. Shown for {example}.)")
