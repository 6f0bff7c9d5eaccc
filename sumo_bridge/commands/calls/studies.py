"""Many runs: studies, calibration and validation."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from sumo_bridge.commands.calls.keywords import (
    Interfaces,
    Layers,
    Names,
    PathName,
    command_text,
    names_in,
    number,
    one_or_more,
    scenario_of,
    switch,
    whole_number,
)
from sumo_bridge.common.errors import BridgeError, FailedRunsWarning, InputError
from sumo_bridge.common.files import SURVEY, SURVEYED, as_path
from sumo_bridge.common.modes import (
    AUTO_SEEDS,
    DEFAULT_MODELS,
    FIT_SEEDS,
    MAX_SEEDS,
    PRECISION,
    SCALE_RANGE,
    SURVEY_SEEDS,
    TEST_SEEDS,
    Backend,
    Simulator,
    mode,
)
from sumo_bridge.common.settings import calibration_file
from sumo_bridge.results.measures import PERSON_HOURS, measure_key
from sumo_bridge.results.phrases import counted
from sumo_bridge.results.reader import Calibration, Study, Survey, Validation, load, load_calibration
from sumo_bridge.results.statistics import CONFIDENCE
from sumo_bridge.results.thresholds import failed_checks
from sumo_bridge.simulation.scenario.scenario import Scenario
from sumo_bridge.studies.compare.designs import Designs
from sumo_bridge.studies.compare.execution import Execution
from sumo_bridge.studies.compare.plan import MAX_RUNS, Seeds
from sumo_bridge.studies.compare.precision import NOMINAL_CONFIDENCE, Precision, run_until_precise
from sumo_bridge.studies.compare.roads import open_roads
from sumo_bridge.studies.compare.sensitivity import add_sensitivity, check_sensitivity, seeds_to_run
from sumo_bridge.studies.compare.store import Ranking
from sumo_bridge.studies.compare.study import run_study
from sumo_bridge.studies.compare.worker import cores


def compare(
    scenario: PathName,
    models: Sequence[Any] = DEFAULT_MODELS,
    seeds: Seeds = "0:10",
    out: PathName = "study",
    *,
    designs: Designs = (),
    name: str | None = None,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    days: Names = (),
    simulator: str = "sumo",
    rank_by: str = PERSON_HOURS,
    precision: str | float | None = None,
    max_seeds: int | None = None,
    all_tables: bool = True,
    sensitivity: bool = False,
    settings: Layers = None,
    calibration: PathName | None = None,
    sumo_args: Sequence[Any] = (),
    managed_lanes: Names = (),
    interfaces: Interfaces = (),
    eligible_classes: Names = (),
    eligible_types: Names = (),
    jobs: int | None = None,
    scheduler: str | None = None,
    backend: str = "libsumo",
    force: bool = False,
    progress: bool = False,
    command: str | None = None,
) -> Study:
    """Run designs x models x seeds x swept values. The result's `runs`, `comparison` and `designs` are DataFrames.

    A second call resumes the study. A run that fails gives a warning and a row with its error.

    Args:
        scenario: a .sumocfg, a corridor file, the output of `build` or `retrofit`, or a bundled scenario's name.
        models: names with options, or objects with `splits(node)`.
        seeds: "0:10", "1,5,7" or numbers. "auto" adds seeds until the differences have the `precision`.
        out: the study folder.
        designs: the alternatives to compare: other scenarios, settings files, "KEY=VALUE" or mappings of
            settings. A mapping of those gives each a name, and so does a text such as "HOT lane: rule=toll".
        name: a name for the first design, which is the scenario itself.
        sweep: values of "demand_scale", "eligible_share", a model's option ("fixed.share") or any setting.
        days: for a survey of several days, "all" or the days to run, in place of `seeds`. By default, each seed runs
            another day.
        simulator: "sumo", or "macro" for the cell transmission model (CTM).
        rank_by: the performance measure by which the report ranks the designs, such as "co2_kg".
        precision: the largest half-width of a 95% confidence interval of a difference in `rank_by`. Give a percentage
            of the baseline, or a number in the measure's unit. By default "2%".
        max_seeds: where "auto" stops without that precision. By default 50.
        all_tables: if False, only the runs of the first seed keep their tables. The study's results are the same.
        sensitivity: also find the value of each uncertain assumption at which the best design changes. The result's
            `sensitivity` has them. This uses the CTM, whatever the `simulator`.
        settings: a TOML file, a mapping such as {"exchange": "gross"}, or a list of those. Later ones take priority.
        calibration: the result of `calibrate`, or the file that it wrote.
        sumo_args: options for SUMO, such as ["--end", 3600].
        managed_lanes, interfaces, eligible_classes, eligible_types: set these if lane permissions do not define them.
        jobs: how many runs at a time. By default, one for each core.
        scheduler: the address of a Dask scheduler to run on instead.
        backend: "libsumo" is faster; "traci" runs SUMO as its own process.
        force: replace a different result in `out`.
        progress: show progress on standard error.
        command: the command that the report shows for reproducing the result.
    """
    arguments = dict(locals())
    all_models = one_or_more(models, "models")
    other_designs = designs if isinstance(designs, Mapping) else one_or_more(designs, "designs")
    folder = as_path(out, "out")
    chosen = mode(Simulator, simulator, "simulator")
    named_days = names_in(days, "days")
    how = replace(execution_of(arguments), all_tables=switch(all_tables, "all_tables"))
    is_auto = isinstance(seeds, str) and seeds.strip() == AUTO_SEEDS
    confidence = NOMINAL_CONFIDENCE if is_auto else CONFIDENCE
    ranking = Ranking(measure_key(rank_by, "rank_by"), confidence)
    if not is_auto and (precision is not None or max_seeds is not None):
        raise InputError("`precision` and `max_seeds` have an effect only if `seeds` is auto. Add that.")
    if is_auto and named_days:
        raise InputError("`days` already says which runs to make, so `seeds` cannot be auto. Leave out one of the two.")
    if switch(sensitivity, "sensitivity"):
        check_sensitivity(other_designs, sweep, ranking.measure)
    first_name = name and str(name)
    with scenario_of(arguments) as road:

        def run(seeds_of_round: Seeds, replacing: bool) -> Study:
            now = replace(how, force=replacing)
            return run_study(
                road,
                all_models,
                seeds_of_round,
                folder,
                now,
                sweep,
                chosen,
                other_designs,
                ranking,
                named_days,
                first_name,
            )

        if is_auto:
            wanted_precision = PRECISION if precision is None else precision
            target = Precision.parse(wanted_precision)
            seed_limit = MAX_SEEDS if max_seeds is None else max_seeds
            most = whole_number(seed_limit, "max_seeds", 2, MAX_RUNS)
            study = run_until_precise(run, target, most, folder, how.force)
        else:
            study = run(seeds, how.force)
        if surveyed := _survey_of(road):
            from sumo_bridge.fitting.to_detectors.evidence import add_evidence

            study = add_evidence(study, road, surveyed)
        if sensitivity and study.complete:
            with open_roads(road, seeds_to_run(study), (), other_designs, first_name) as roads:
                study = add_sensitivity(study, roads, all_models, how)
    if failed := study.meta["failed"]:
        first = next(iter(failed.values()))
        warnings.warn(f"{counted(len(failed), 'run')} failed. The first: {first}", FailedRunsWarning, stacklevel=2)
    return study


def calibrate(
    scenario: PathName,
    model: Any = "balancing",
    seeds: Seeds = FIT_SEEDS,
    out: PathName = "calibration",
    *,
    settings: Layers = None,
    calibration: PathName | None = None,
    sumo_args: Sequence[Any] = (),
    managed_lanes: Names = (),
    interfaces: Interfaces = (),
    eligible_classes: Names = (),
    eligible_types: Names = (),
    jobs: int | None = None,
    scheduler: str | None = None,
    backend: str = "libsumo",
    force: bool = False,
    progress: bool = False,
    command: str | None = None,
) -> Calibration:
    """Fit the CTM, the logit model and the inertia of `balancing` to SUMO runs. Pass the result as `calibration`.

    Its `settings` are the fitted values, and its `notes` name those that the runs could not identify.

    Args:
        model: the lane-choice model that is used while the bottlenecks are fitted.
        out: the folder for calibration.toml and the runs that it is fitted to.
        Other arguments are those of `compare`.
    """
    arguments = dict(locals())
    from sumo_bridge.fitting.to_sumo.calibrate import calibrate_into

    folder = as_path(out, "out")
    how = execution_of(arguments)
    with scenario_of(arguments) as road:
        calibrate_into(road, model, seeds, folder, how)
    return load_calibration(folder)


def validate(
    scenario: PathName,
    model: Any = "balancing",
    seeds: Seeds | None = None,
    out: PathName = "validation",
    *,
    simulator: str | None = None,
    fit_seeds: Seeds = FIT_SEEDS,
    demand_scale: float = 1.0,
    strict: bool = False,
    settings: Layers = None,
    calibration: PathName | None = None,
    sumo_args: Sequence[Any] = (),
    managed_lanes: Names = (),
    interfaces: Interfaces = (),
    eligible_classes: Names = (),
    eligible_types: Names = (),
    jobs: int | None = None,
    scheduler: str | None = None,
    backend: str = "libsumo",
    force: bool = False,
    progress: bool = False,
    command: str | None = None,
) -> Validation:
    """Score the CTM and the lane-choice models against SUMO on held-out seeds, or a survey against its detectors.

    The result's `traffic` and `behaviour` are DataFrames, and `meta["traffic"]["passed"]` is the verdict. For a
    survey, the result has `field`, `shares` and `meta["field"]["passed"]`.

    Args:
        model: the lane-choice model, used in both SUMO and the CTM. For a survey it is also fitted and scored.
        seeds: by default "0:10". A survey uses one seed by default, as its vehicles do not depend on the seed.
        simulator: for a survey, "macro" (the default) or "sumo".
        fit_seeds: the seeds to calibrate on, unless `calibration` is given.
        demand_scale: test at this multiple of the calibration demand.
        strict: raise `BridgeError` if a threshold is missed. The folder is still written.
        Other arguments are those of `compare`.
    """
    arguments = dict(locals())
    from sumo_bridge.fitting.to_detectors.validate import validate_survey
    from sumo_bridge.fitting.to_sumo.validate import ValidationPlan, validate_into

    folder = as_path(out, "out")
    scale = number(demand_scale, "demand_scale", *SCALE_RANGE)
    surveyed = _survey_in(scenario)
    must_pass = switch(strict, "strict")
    if simulator and not surveyed:
        raise InputError("`simulator` is for a folder that `sumo_bridge.survey` wrote. Other scenarios run in both.")
    if surveyed and scale != 1:
        raise InputError("A survey is scored at the demand that was measured. Leave out `demand_scale`.")
    chosen = mode(Simulator, simulator or Simulator.MACRO, "simulator")
    if seeds is None:
        seeds = SURVEY_SEEDS if surveyed else TEST_SEEDS
    how = execution_of(arguments)
    with scenario_of(arguments) as road:
        if surveyed:
            result = validate_survey(road, surveyed, model, seeds, chosen, folder, how)
        else:
            plan = ValidationPlan(model, seeds, fit_seeds, scale, calibration_file(calibration))
            result = validate_into(road, plan, folder, how)
    if must_pass:
        check_passed(result)
    return result


def _survey_in(scenario: PathName) -> Survey | None:
    folder = as_path(scenario, "scenario")
    return load(folder) if (folder / SURVEY).is_file() else None


def _survey_of(road: Scenario) -> Survey | None:
    """The survey whose corridor file the scenario is."""
    if road.source and road.source.name == SURVEYED:
        return _survey_in(road.source.parent)
    return None


def execution_of(arguments: Mapping[str, Any]) -> Execution:
    jobs = arguments["jobs"]
    return Execution(
        jobs=cores() if jobs is None else whole_number(jobs, "jobs", 1),
        scheduler=arguments["scheduler"],
        backend=mode(Backend, arguments["backend"], "backend"),
        force=switch(arguments["force"], "force"),
        command=command_text(arguments["command"]),
        progress=arguments["progress"],
    )


def check_passed(result: Validation) -> None:
    scores = result.meta.get("field") or result.meta["traffic"]
    if missed := failed_checks(scores):
        raise BridgeError(f"The simulation misses the thresholds {', '.join(missed)}. The scores are in {result.path}.")
