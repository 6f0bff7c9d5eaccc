"""Commands that make many runs, and their reports."""

from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from sumo_bridge.cli import options as o
from sumo_bridge.cli.terminal import say, show_table, study_progress
from sumo_bridge.errors import BridgeError

if TYPE_CHECKING:
    from sumo_bridge.results.reader import Result, Study
    from sumo_bridge.study.compare import Execution

DEMO_SEEDS, FIT_SEEDS, TEST_SEEDS = "0:5", "100:110", "0:10"
MAX_FAILURES_SHOWN = 5
Seeds = Annotated[str, Option(help="A range such as 0:10 (0 to 9), or a list such as 1,5,7.")]


class Simulator(StrEnum):
    SUMO = "sumo"
    MACRO = "macro"


def demo(out: o.Out = Path("demo-results"), jobs: o.Jobs = None, force: o.Force = False) -> None:
    """Compare balancing with logit on the bundled gated corridor, and write a report."""
    from sumo_bridge.scenario.scenario import open_scenario
    from sumo_bridge.study.compare import run_study

    say("Running balancing and logit in SUMO on the corridor `gated`, with 5 seeds each.")
    with open_scenario("gated") as scenario, _execution(jobs, None, o.BackendName.LIBSUMO, force) as how:
        study = run_study(scenario, ["logit", "balancing"], DEMO_SEEDS, out, how)
    _show_study(study)


@o.on_scenario
def compare(
    source: o.Source,
    models: Annotated[
        list[str] | None, Option("--model", help="Repeat it. By default: native, balancing, exact and logit.")
    ] = None,
    seeds: Seeds = "0:10",
    sweeps: Annotated[
        list[str] | None,
        Option(
            "--sweep", metavar="KEY=V1,V2", help="demand_scale, eligible_share, MODEL.OPTION or a setting. Repeat it."
        ),
    ] = None,
    simulator: Annotated[Simulator, Option(help="macro is the cell model.")] = Simulator.SUMO,
    out: o.Out = Path("study"),
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
    backend: o.Backend = o.BackendName.LIBSUMO,
    force: o.Force = False,
) -> None:
    """Run models x seeds x swept values, with 95% intervals and a report. Repeat it to finish a stopped study."""
    from sumo_bridge.study.compare import DEFAULT_MODELS, run_study
    from sumo_bridge.study.design import parse_sweeps

    with source.open() as opened, _execution(jobs, scheduler, backend, force) as how:
        study = run_study(
            opened, models or DEFAULT_MODELS, seeds, out, how, parse_sweeps(sweeps or ()), simulator.value
        )
    _show_study(study)


@o.on_scenario
def calibrate(
    source: o.Source,
    model: Annotated[str, Option(help="The model under which the bottlenecks are fitted.")] = "balancing",
    seeds: Seeds = FIT_SEEDS,
    out: o.Out = Path("calibration"),
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
    backend: o.Backend = o.BackendName.LIBSUMO,
    force: o.Force = False,
) -> None:
    """Fit fundamental diagrams, bottlenecks and logit coefficients to SUMO runs."""
    from sumo_bridge.report.findings import calibration_rows
    from sumo_bridge.results import folder as folders
    from sumo_bridge.validation import calibrate as calibrator

    with source.open() as opened, _execution(jobs, scheduler, backend, force) as how:
        fitted = calibrator.calibrate(opened, model, seeds, out, how).model_dump()
    show_table(calibration_rows(fitted))
    for note in fitted["fit"]["unidentified"]:
        say(f"Note: {note}")
    say(f"Give it to any command with: --calibration {out / folders.CALIBRATION}")


@o.on_scenario
def validate(
    source: o.Source,
    model: o.ModelName = "balancing",
    seeds: Seeds = TEST_SEEDS,
    fit_seeds: Annotated[str, Option(help="The seeds to calibrate on, unless --calibration is given.")] = FIT_SEEDS,
    demand_scale: Annotated[
        float, Option(min=0.001, max=100, help="Test at this multiple of the demand fitted.")
    ] = 1.0,
    out: o.Out = Path("validation"),
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
    backend: o.Backend = o.BackendName.LIBSUMO,
    force: o.Force = False,
) -> None:
    """Score the cell model, and the choice models, against SUMO on unseen seeds."""
    from sumo_bridge.validation import validate as validator

    with source.open() as opened, _execution(jobs, scheduler, backend, force) as how:
        result = validator.validate(opened, model, seeds, fit_seeds, demand_scale, out, how, source.calibration)
    _show(result)


def report(folder: Annotated[Path, Argument(metavar="DIR", help="A run, study or validation folder.")]) -> None:
    """Write DIR/report.html from stored results."""
    from sumo_bridge.results.reader import load

    _show(load(folder))


@contextmanager
def _execution(jobs: int | None, scheduler: str | None, backend: o.BackendName, force: bool) -> Iterator["Execution"]:
    from sumo_bridge.study.compare import Execution

    with study_progress() as progress:
        yield Execution(jobs, scheduler, backend.value, force, o.command_line(), progress)


def _show(result: "Result") -> None:
    from sumo_bridge.report.findings import findings
    from sumo_bridge.report.page import write_report

    for finding in findings(result):
        say(f"\n{finding.heading}\n{finding.sentence}\n" if finding.heading else f"\n{finding.sentence}\n")
        for table in finding.tables:
            show_table(table)
        for note in finding.notes:
            say(note)
    say(f"\nReport: {write_report(result).absolute()}")


def _show_study(study: "Study") -> None:
    failed = study.meta["failed"]
    if len(failed) < len(study.meta["runs"]):
        _show(study)
    if failed:
        shown = [f"{name}: {error}" for name, error in list(failed.items())[:MAX_FAILURES_SHOWN]]
        count = f"{len(failed)} of {len(study.meta['runs'])} runs failed; runs.csv has them all"
        raise BridgeError("\n".join([f"{count}. The same command tries them again.", *shown]))
