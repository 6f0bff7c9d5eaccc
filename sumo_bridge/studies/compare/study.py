"""Runs a study: plans its cases, and executes the runs that are not yet in its folder."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from sumo_bridge.bridge.run import check_runnable
from sumo_bridge.common.errors import InputError
from sumo_bridge.common.modes import Simulator
from sumo_bridge.common.notes import Note, input_notes
from sumo_bridge.common.progress import study_progress
from sumo_bridge.common.settings import Settings, Source, load_settings
from sumo_bridge.results.folder import STUDY
from sumo_bridge.results.measures import EMISSIONS, MEASURES
from sumo_bridge.results.reader import Study, load
from sumo_bridge.results.safety import check_safe
from sumo_bridge.results.totals import SteeringTotals, VehicleTotals
from sumo_bridge.results.validated import surveyed_road_notes
from sumo_bridge.simulation.scenario.scenario import Scenario
from sumo_bridge.studies.compare.days import one_day_note
from sumo_bridge.studies.compare.designs import SHARE, Design, Designs
from sumo_bridge.studies.compare.execution import Execution, JobInputs
from sumo_bridge.studies.compare.plan import Case, Seeds, distinct_jobs, parse_seeds
from sumo_bridge.studies.compare.roads import open_roads
from sumo_bridge.studies.compare.store import Ranking, Store, open_store
from sumo_bridge.studies.compare.titles import rules_in
from sumo_bridge.studies.compare.worker import Outcomes

SAME_DESIGN = "The design {} is no different from {}: it sets what is set already, or the lane is open in both."
DIFFERENT_PERSONS = (
    "eligible_share changes who is in the cars, so person-hours at different shares are those of different people. "
    "To open the lane to all, use the setting rule=open."
)
FITTED_SHARES = (
    "Each choice model runs with the eligible share that the survey fitted for it. So the models have different "
    "persons: compare person-hours between designs, and not between models."
)


def run_study(
    scenario: Scenario,
    models: Sequence[Any],
    seeds: Seeds,
    out: Path,
    how: Execution,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    simulator: Simulator = Simulator.SUMO,
    other_designs: Designs = (),
    ranking: Ranking | None = None,
    days: Sequence[str] | None = None,
    first_name: str | None = None,
) -> Study:
    """With `days`, even if empty, each seed runs another day of a corridor that has several."""
    with open_roads(scenario, parse_seeds(seeds), days, other_designs, first_name) as roads:
        designs = roads.designs
        check_safe(out, STUDY, (path for design in designs for path in design.scenario.files_read))
        plan = roads.ctm_cases if simulator is Simulator.MACRO else roads.cases
        swept = {} if sweep is None else sweep
        cases = plan(models, swept)
        ranking = ranking or Ranking()
        check_measure(ranking.measure, simulator, (case.job.settings for case in cases), "rank_by")
        if simulator is Simulator.SUMO:
            for design in designs:
                check_runnable(design.scenario, replacing=how.force)
        jobs = distinct_jobs(cases)
        inputs = JobInputs(roads.opened, simulator, how)
        inputs.pack(jobs)
        notes = _input_notes(designs, inputs, cases)
        notes += surveyed_road_notes(scenario.source, simulator)
        if roads.days:
            notes += roads.days.notes(roads.seeds)
        elif days is not None:
            notes += one_day_note(scenario)
        with open_store(out, designs, cases, simulator, how.command, how.force, ranking) as store:
            store.notes += notes
            with_tables = {case.seed for case in cases} if how.all_tables else {cases[0].seed}
            missing = [job for job in jobs if not store.has(job.name, job.seed in with_tables)]
            if missing:
                with how.pool() as pool:
                    outcomes = inputs.run(missing, pool, with_tables)
                    _store_all(outcomes, store, len(jobs) - len(missing), len(jobs), how)
    return load(out)


def is_given_by_ctm(measure: str) -> bool:
    return measure not in EMISSIONS and MEASURES[measure].source not in (VehicleTotals, SteeringTotals)


def check_measure(key: str, simulator: Simulator, settings: Iterable[Source | Settings], keyword: str) -> None:
    """Refuse a measure that no run will have, before the runs are made."""
    if simulator is Simulator.MACRO and not is_given_by_ctm(key):
        hint = "Choose another measure, or use `sumo_bridge.compare` in SUMO."
        raise InputError(f"`{keyword}`: the cell transmission model does not give {key}. {hint}")
    if key in EMISSIONS and not all(load_settings(source).measures.emissions for source in settings):
        raise InputError(f"`{keyword}`: {key} needs the setting emissions=true.")


def _store_all(outcomes: Outcomes, store: Store, done_before: int, total: int, how: Execution) -> None:
    with study_progress(done_before, total, how.progress) as count_one:
        for outcome in outcomes:
            store.add(outcome)
            count_one()


def _input_notes(designs: list[Design], inputs: JobInputs, cases: list[Case]) -> list[Note]:
    texts = [*(text for design in designs for text in design.scenario.notes), *inputs.notes]
    first, *others = designs
    texts += [SAME_DESIGN.format(design.label, first.label) for design in others if _is_same_design(design, first)]
    designed_shares = {design.demand.get(SHARE) for design in designs}
    swept_shares = {case.values.get(SHARE) for case in cases}
    if len(designed_shares) > 1 or len(swept_shares) > 1:
        texts.append(DIFFERENT_PERSONS)
    elif len({files.share for files in inputs.bundles}) > 1:
        texts.append(FITTED_SHARES)
    return input_notes(dict.fromkeys(texts))


def _is_same_design(design: Design, first: Design) -> bool:
    """Whether it sets nothing new, or only changes a policy that has no effect since the lane is open in both."""
    if design.demand:
        return False
    if not design.identity:
        return True
    scenario = design.scenario
    baseline = first.scenario
    all_open = rules_in(scenario.settings) | rules_in(baseline.settings) == {"open"}
    rest_alike = scenario.settings.model_dump(exclude={"policy"}) == baseline.settings.model_dump(exclude={"policy"})
    return all_open and rest_alike and scenario.name == baseline.name
