"""A search from start to end: calibrate the CTM, screen designs in it, and confirm the best few in SUMO."""

import hashlib
import json
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from sumo_bridge.bridge.run import check_runnable
from sumo_bridge.common.errors import BridgeError, InputError
from sumo_bridge.common.files import write_toml
from sumo_bridge.common.modes import Simulator
from sumo_bridge.common.notes import Note, as_record, stored_notes
from sumo_bridge.common.progress import announce, study_progress
from sumo_bridge.common.records import OptimizationRecord, SearchOutcome, Status
from sumo_bridge.common.settings import Settings, load_settings
from sumo_bridge.lane_choice.models import parse_model
from sumo_bridge.results import folder as folders
from sumo_bridge.results.goal import Goal, value_in
from sumo_bridge.results.measures import MEASURES
from sumo_bridge.results.reader import Optimization, Study, load
from sumo_bridge.results.safety import check_safe
from sumo_bridge.results.tables import write_table
from sumo_bridge.results.validated import surveyed_road_notes
from sumo_bridge.results.writer import logit_origin
from sumo_bridge.simulation.scenario.bundle import pack
from sumo_bridge.simulation.scenario.scenario import Scenario, open_scenario
from sumo_bridge.studies.compare.days import study_days
from sumo_bridge.studies.compare.designs import Design, name_of, open_designs
from sumo_bridge.studies.compare.execution import Execution
from sumo_bridge.studies.compare.plan import plan_cases
from sumo_bridge.studies.compare.roads import open_roads
from sumo_bridge.studies.compare.store import Ranking, start_or_resume
from sumo_bridge.studies.compare.study import check_measure, run_study
from sumo_bridge.studies.compare.titles import titles_of
from sumo_bridge.studies.search.cautions import search_notes
from sumo_bridge.studies.search.sampling import BATCH, screen_designs
from sumo_bridge.studies.search.screening import Screening, Trial
from sumo_bridge.studies.search.space import Changes, Space
from sumo_bridge.studies.search.verdict import START, measures_of, pick_finalists, screening_verdict, sumo_verdict

FIT_SEEDS = range(100, 105)  # For a road that has no calibration yet.
FEWEST_FRESH_DAYS = 3
WARNINGS = {  # In best.toml.
    SearchOutcome.NOT_CHECKED: "SUMO has not checked this design.",
    SearchOutcome.NOT_CONFIRMED: "SUMO did not confirm its gain.",
    SearchOutcome.START_IS_BEST: "No design was better than the starting one, so this is the starting one.",
    SearchOutcome.NONE_MEETS: "No design met the requirements. This one came nearest.",
}
HOW_TO_RUN = "# Run it with the search's scenario, model, calibration and SUMO options."


@dataclass(frozen=True)
class SearchPlan:
    vary: Any
    goal: Goal
    trade_off: str | None
    model: Any
    trials: int
    finalists: int
    screen_seeds: list[int]
    seeds: list[int]  # For SUMO.
    simulator: Simulator  # The one that has the last word.
    settings: Settings  # Those that the user gave for all designs, without a calibration.
    notes: list[Note]
    calibrate: Callable[..., object]  # The fitter's `fit_into`. It runs studies itself, so it lies above this folder.


def optimize_into(scenario: Scenario, plan: SearchPlan, out: Path, how: Execution) -> Optimization:
    space = Space(plan.vary, scenario)
    _check(scenario, plan, how)
    record = _new_record(scenario, plan, space, how)
    check_safe(out, folders.OPTIMIZATION, scenario.files_read)
    with folders.locked(out):
        _claim(out, record, how.force)
        how = replace(how, force=False)
        with _calibrated(scenario, plan, out, how) as screened, ExitStack() as stack:
            roads = stack.enter_context(open_roads(screened, plan.screen_seeds))
            days = list(roads.days.by_seed.values()) if roads.days else []
            screening = Screening(roads, plan.model, stack.enter_context(how.pool()), how, out / folders.SCREENED)
            trials = _screen(screening, space, plan, scenario, out, how)
            finalists = pick_finalists(trials, space, plan.goal, plan.finalists)
            notes = [*plan.notes, *search_notes(trials, finalists, space, screening, scenario.settings)]
        designs = [trials[number].changes for number in finalists]
        record["finalists"] = finalists
        record["screen_days"] = days
        with open_designs(scenario, designs) as opened:
            record["titles"] = titles_of(opened, with_prices=True)
        record["verdict"] = screening_verdict(trials, finalists, plan.goal)
        if plan.simulator is Simulator.SUMO and finalists:
            study = _confirm(scenario, plan, designs, days, out, how)
            by_design = (rows for _, rows in study.runs.groupby("design", sort=False))
            record["verdict"] = sumo_verdict(dict(zip((START, *finalists), by_design, strict=True)), trials, plan.goal)
            notes += stored_notes(study.meta)
        notes += (note for note in surveyed_road_notes(scenario.source, Simulator.MACRO) if note not in notes)
        _finish(record, trials[record["verdict"]["trial"]], plan.settings, notes, out)
    return load(out)


def _check(scenario: Scenario, plan: SearchPlan, how: Execution) -> None:
    goal = plan.goal
    named = [("maximize" if goal.maximize else "minimize", goal.measure), ("trade_off", plan.trade_off)]
    named += [("require", requirement.measure) for requirement in goal.requirements]
    for keyword, key in named:
        if key:
            check_measure(key, Simulator.MACRO, (), keyword)
    scenario.check_eligible()
    if plan.simulator is Simulator.SUMO:
        check_runnable(scenario, replacing=how.force)
        if used := sorted(set(plan.seeds) & set(plan.screen_seeds)):
            raise InputError(
                f"Seed {used[0]} is in both `seeds` and `screen_seeds`. The check in SUMO needs fresh ones."
            )


def _new_record(scenario: Scenario, plan: SearchPlan, space: Space, how: Execution) -> OptimizationRecord:
    common = folders.new_record(Status.INCOMPLETE, scenario.name, how.command, scenario.settings, scenario.layout)
    (case,) = plan_cases([plan.model], [0], {}, [Design(scenario.name, scenario, {})])  # Its name covers a user's code.
    vary = {variable.key: variable.describe() for variable in space.variables}
    versions = common["versions"]
    model = parse_model(plan.model, scenario.settings.logit_coefficients)
    identity = [pack(scenario).digest, scenario.settings.given(), case.job.name, plan.screen_seeds, plan.simulator]
    identity += [vary, plan.goal, versions["sumo_bridge"], versions["sumo"]]
    return {
        **common,
        "goal": list(plan.goal),
        "vary": vary,
        "columns": space.columns,
        "trade_off": plan.trade_off,
        "model": model.name,
        "logit_origin": logit_origin(scenario.settings, model),
        "simulator": plan.simulator,
        "screen_seeds": plan.screen_seeds,
        "counts": scenario.counts,
        "is_exhaustive": space.size <= plan.trials,
        "fingerprint": hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest(),
    }


def _claim(out: Path, record: OptimizationRecord, force: bool) -> None:
    """Start the search in the folder, or resume it. It may have another number of trials, finalists or SUMO seeds."""

    def other_search(stored: OptimizationRecord) -> str | None:
        is_same = stored["fingerprint"] == record["fingerprint"]
        return None if is_same else "a search with other input files, settings, goal or varied values"

    start_or_resume(out / folders.OPTIMIZATION, record, force, other_search, (folders.REPORT, folders.BEST))


@contextmanager
def _calibrated(scenario: Scenario, plan: SearchPlan, out: Path, how: Execution) -> Iterator[Scenario]:
    """The scenario to screen. A fit that is made here leaves the drivers' lane choice as SUMO's runs will have it."""
    if scenario.settings.fit or plan.simulator is Simulator.MACRO:
        yield scenario
        return
    if not (out / folders.CALIBRATION).is_file():
        announce("Calibrating the cell transmission model to SUMO.", how.progress)
        plan.calibrate(scenario, plan.model, list(FIT_SEEDS), out, how)
    fitted = load_settings(out / folders.CALIBRATION).given()
    fitted.pop("logit", None)
    with open_scenario(scenario.name, fitted, scenario.given, sumo_args=scenario.sumo_args) as calibrated:
        yield calibrated


def _screen(
    screening: Screening, space: Space, plan: SearchPlan, scenario: Scenario, out: Path, how: Execution
) -> list[Trial]:
    """The starting design and all trials. trials.csv is written even if the search is interrupted."""
    trials = screening.run([{}])
    total = min(plan.trials, space.size)
    if trials[START].error:
        raise BridgeError(f"The starting design failed in the cell transmission model: {trials[START].error}")
    stored = min(total, max(0, screening.stored_count - 1))
    try:
        with study_progress(stored, total, how.progress, "designs screened") as count_one:
            for trial in screen_designs(space, plan.goal, plan.trials, screening.run):
                trials.append(trial)
                screened = len(trials) - 1
                if screened == min(total, BATCH):
                    _check_measured(trials, plan.goal)
                if screened > stored:
                    count_one()
    finally:
        write_table(out / folders.TRIALS, _trial_table(trials, space, plan.goal))
    if all(trial.error for trial in trials[1:]):
        first = trials[1]
        raise InputError(f"No design of {scenario.name} could run. With {name_of(first.changes)}: {first.error}")
    return trials


def _check_measured(trials: list[Trial], goal: Goal) -> None:
    for key in measures_of(goal):
        if all(math.isnan(value_in(trial.summary, key)) for trial in trials):
            raise InputError(f"No design has a value of {key}. Choose another measure. {MEASURES[key].definition}")


def _trial_table(trials: list[Trial], space: Space, goal: Goal) -> pd.DataFrame:
    designs = pd.DataFrame([trial.changes for trial in trials], columns=list(space.columns), dtype=object)
    rows = []
    for trial in trials:
        meets_requirements = not trial.error and goal.is_met(trial.summary)
        measures = {key: trial.summary.get(key) for key in MEASURES}
        rows.append({"meets_requirements": meets_requirements, **measures, "error": trial.error})
    return designs.join(pd.DataFrame(rows)).rename_axis("trial").reset_index()


def _confirm(
    scenario: Scenario, plan: SearchPlan, designs: list[Changes], used_days: list[str], out: Path, how: Execution
) -> Study:
    """Run the starting design and the finalists in SUMO. If there are enough, on days that were not screened.

    This is an ordinary study, so its own intervals are not widened.
    """
    folder = out / folders.CONFIRMATION
    seeds = plan.seeds
    if days := study_days([Design(scenario.name, scenario, {})], seeds, ()):
        fresh = [seed for seed, day in days.by_seed.items() if day not in used_days]
        if len(fresh) >= min(FEWEST_FRESH_DAYS, len(seeds)):
            seeds = fresh
    with suppress(InputError):  # More trials may have found other finalists than an earlier search in this folder.
        stored = folders.read_record(folder / folders.STUDY)
        stored_designs = [design["argument"] for design in stored["designs"][1:]]
        can_resume = stored_designs == list(map(name_of, designs)) and set(stored["seeds"]).issubset(seeds)
        how = replace(how, force=not can_resume)
    announce("Running the starting design and the finalists in SUMO.", how.progress)
    named = {f"Finalist {k}": changes for k, changes in enumerate(designs, 1)}
    ranking = Ranking(plan.goal.measure)
    study = run_study(scenario, [plan.model], seeds, folder, how, None, Simulator.SUMO, named, ranking, (), "Start")
    for name, error in study.meta["failed"].items():
        raise BridgeError(f"The run {name} failed: {error}\nThe same command carries on from the runs that are done.")
    return study


def _finish(record: OptimizationRecord, best: Trial, settings: Settings, notes: list[Note], out: Path) -> None:
    record |= best.notes
    of_screening = [note for note in stored_notes(record) if not any(map(note.is_repeated_in, notes))]
    record["best"] = best.changes
    record["status"] = Status.COMPLETE
    record |= as_record([*of_screening, *notes])
    warning = WARNINGS.get(record["verdict"]["outcome"], "")
    heading = f"# The best design that the search found. {warning}".strip()
    write_toml(out / folders.BEST, load_settings(settings, best.changes).given(), f"{heading}\n{HOW_TO_RUN}\n")
    folders.write_record(out / folders.OPTIMIZATION, record)
