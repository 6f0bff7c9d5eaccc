"""Commands that make many runs, and their reports."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import sumo_bridge
from sumo_bridge.commands.cli import options as o
from sumo_bridge.commands.cli.terminal import as_argument, say, show_main_notes, show_notes, show_table, wrapped
from sumo_bridge.common.errors import BridgeError
from sumo_bridge.common.flags import for_command_line
from sumo_bridge.common.modes import (
    DEFAULT_MODELS,
    FINALISTS,
    FIT_SEEDS,
    MAX_SEEDS,
    PRECISION,
    SCALE_RANGE,
    SCREEN_SEEDS,
    TEST_SEEDS,
    TRIALS,
    Backend,
    Simulator,
    Units,
)
from sumo_bridge.results.phrases import joined, plural

if TYPE_CHECKING:
    from sumo_bridge.report.findings.opening import Opening
    from sumo_bridge.results.reader import Result, Study

DEMO_ROAD = "peak"
DEMO_MODELS = ("logit", "balancing")
DEMO_SEEDS = 8
DEMO_DESIGNS = ("rule=open", "rule=toll,price=0.5")
EARLIER_DEMOS = ("gated", "commute")
MAX_FAILURES_SHOWN = 5
MAX_ROWS = 12
RANK_BY = Option(metavar="MEASURE", help="Rank the designs by this performance measure, such as co2_kg.")
SEEDS_HELP = "The random seeds: a range such as 0:10 (0 to 9), or a list such as 1,5,7."
Seeds = Annotated[str, Option(help=SEEDS_HELP)]
ResultFolder = Annotated[Path, Argument(metavar="DIR", help="A run, study, search, survey or validation folder.")]


def demo(
    out: o.Out = Path("demo-results"),
    units: o.ReportUnits = Units.METRIC,
    verbose: o.Verbose = False,
    jobs: o.Jobs = None,
    force: o.Force = False,
) -> None:
    """Compare an HOV lane, an open lane and a HOT lane on an example road."""
    how = o.as_keywords(locals(), "out", progress=True)
    from sumo_bridge.simulation.scenario.scenario import BUNDLED, bundled

    stored = sumo_bridge.load(out) if (out / "study.json").is_file() and not force else None
    if stored and Path(stored.meta["scenario"]).stem in EARLIER_DEMOS:
        say(f"{out} holds the demo of an earlier release. --force runs today's demo in its place.")
        _show_study(stored, units, verbose)
        return
    say(f"Comparing three designs of the road '{DEMO_ROAD}' in SUMO, under two lane choice models.")
    how |= {"designs": DEMO_DESIGNS, "calibration": BUNDLED / f"calibrations/{DEMO_ROAD}.toml"}
    _show_study(sumo_bridge.compare(bundled(DEMO_ROAD), DEMO_MODELS, range(DEMO_SEEDS), out, **how), units, verbose)


@o.on_scenario
def compare(
    source: o.ScenarioOptions,
    models: Annotated[
        list[str] | None,
        Option("--model", help="A lane choice model. Repeat it. By default: native, balancing, exact and logit."),
    ] = None,
    designs: Annotated[
        list[str] | None,
        Option(
            "--design",
            metavar="X",
            help='A design to compare: KEY=VALUE, a settings file or another scenario. To name it, write "NAME: X". '
            "Repeat it.",
        ),
    ] = None,
    name: Annotated[str | None, Option(help="A name for the first design, which is the scenario itself.")] = None,
    seeds: Annotated[str, Option(help=f"{SEEDS_HELP} auto adds seeds until --precision is reached.")] = "0:10",
    precision: Annotated[
        str | None,
        Option(
            metavar="X",
            help="For --seeds auto: the largest half-width of a 95% confidence interval. Give a percentage of the "
            f"baseline, or a number in the measure's unit. By default {PRECISION}.",
        ),
    ] = None,
    max_seeds: Annotated[int | None, Option(help=f"Where --seeds auto gives up. By default {MAX_SEEDS}.")] = None,
    all_tables: Annotated[
        bool,
        Option("--all-tables/--first-tables", help="Keep the tables of every run, or only those of the first seed."),
    ] = True,
    sweeps: Annotated[
        list[str] | None,
        Option(
            "--sweep",
            metavar="KEY=V1,V2",
            help="Run every value of demand_scale, eligible_share, MODEL.OPTION or a setting. Repeat it.",
        ),
    ] = None,
    days: Annotated[
        str, Option(metavar="all|D1,D2", help="Which days of a survey to run. By default, one for each seed.")
    ] = "",
    simulator: Annotated[
        Simulator, Option(help="macro is the cell transmission model (CTM), which is much faster.")
    ] = Simulator.SUMO,
    rank_by: Annotated[str, RANK_BY] = "person_hours",
    sensitivity: Annotated[
        bool, Option("--sensitivity", help="Find the value of each assumption at which the best design changes.")
    ] = False,
    out: o.Out = Path("study"),
    units: o.ReportUnits = Units.METRIC,
    verbose: o.Verbose = False,
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
    backend: o.BackendName = Backend.LIBSUMO,
    force: o.Force = False,
) -> None:
    """Compare designs or lane choice models over many seeds. Repeat the command to finish an interrupted study."""
    keywords = o.as_keywords(locals(), "sweeps", models=models or DEFAULT_MODELS)
    from sumo_bridge.studies.compare.plan import parse_sweeps

    _show_study(sumo_bridge.compare(**keywords, sweep=parse_sweeps(sweeps or ()), progress=True), units, verbose)


@o.on_scenario
def optimize(
    source: o.ScenarioOptions,
    vary: Annotated[
        list[str] | None,
        Option(
            metavar="KEY=VALUES",
            help="A setting to search: price=0:4, price=0:4:0.25 or min_occupancy=2,3. access_points=0:3 searches the "
            "number and positions of access points. Repeat it.",
        ),
    ] = None,
    minimize: Annotated[str | None, Option(metavar="MEASURE", help="The goal. By default person_hours.")] = None,
    maximize: Annotated[str | None, Option(metavar="MEASURE", help="A goal such as revenue.")] = None,
    require: Annotated[
        list[str] | None, Option(metavar="LIMIT", help='A limit such as "managed_45mph_share>=0.9". Repeat it.')
    ] = None,
    trade_off: Annotated[
        str | None, Option(metavar="MEASURE", help="The second measure in the report's chart of all designs.")
    ] = None,
    model: o.ModelName = "balancing",
    trials: Annotated[int, Option(help="How many designs to screen.")] = TRIALS,
    finalists: Annotated[int, Option(help="How many of the best designs to run in SUMO.")] = FINALISTS,
    screen_seeds: Annotated[str, Option(help="The seeds on which every design is screened.")] = SCREEN_SEEDS,
    seeds: Annotated[str, Option(help=f"{SEEDS_HELP} They are for the check in SUMO.")] = TEST_SEEDS,
    simulator: Annotated[Simulator, Option(help="macro leaves out the check in SUMO.")] = Simulator.SUMO,
    out: o.Out = Path("search"),
    units: o.ReportUnits = Units.METRIC,
    verbose: o.Verbose = False,
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
    backend: o.BackendName = Backend.LIBSUMO,
    force: o.Force = False,
) -> None:
    """Search for the best design, and check its gain in SUMO. Repeat the command to finish an interrupted search."""
    show_result(sumo_bridge.optimize(**o.as_keywords(locals()), progress=True), units, verbose)


@o.on_scenario
def calibrate(
    source: o.ScenarioOptions,
    model: Annotated[
        str, Option(help="The lane choice model that is used while the bottlenecks are fitted.")
    ] = "balancing",
    seeds: Seeds = FIT_SEEDS,
    out: o.Out = Path("calibration"),
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
    backend: o.BackendName = Backend.LIBSUMO,
    force: o.Force = False,
) -> None:
    """Fit the cell transmission model and the logit model to SUMO runs."""
    fitted = sumo_bridge.calibrate(**o.as_keywords(locals()), progress=True)
    from sumo_bridge.report.findings.validation import calibration_rows

    show_table(calibration_rows(fitted.settings))
    show_notes(fitted.notes)
    if inertia := fitted.settings["fit"]["inertia"]:
        say(f"For balancing with this inertia: --model balancing:inertia={inertia:g}")
    say(f"Give it to any command with: --calibration {as_argument(fitted.file)}")


@o.on_scenario
def validate(
    source: o.ScenarioOptions,
    model: o.ModelName = "balancing",
    seeds: Annotated[
        str | None, Option(help=f"The seeds to test on. By default {TEST_SEEDS}, and one seed for a survey.")
    ] = None,
    simulator: Annotated[Simulator | None, Option(help="For a survey: macro (the default) or sumo.")] = None,
    fit_seeds: Annotated[str, Option(help="The seeds to calibrate on, unless --calibration is given.")] = FIT_SEEDS,
    demand_scale: Annotated[
        float, Option(min=SCALE_RANGE[0], max=SCALE_RANGE[1], help="Test at this multiple of the calibration's demand.")
    ] = 1.0,
    strict: Annotated[bool, Option("--strict", help="Exit with status 1 if a threshold is missed.")] = False,
    out: o.Out = Path("validation"),
    units: o.ReportUnits = Units.METRIC,
    verbose: o.Verbose = False,
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
    backend: o.BackendName = Backend.LIBSUMO,
    force: o.Force = False,
) -> None:
    """Test the cell transmission model against SUMO, or a survey against its detector data."""
    result = sumo_bridge.validate(**o.as_keywords(locals(), "strict"), progress=True)
    from sumo_bridge.commands.calls.studies import check_passed

    show_result(result, units, verbose)
    if strict:
        check_passed(result)


def report(
    folder: ResultFolder,
    units: o.ReportUnits = Units.METRIC,
    verbose: o.Verbose = False,
    rank_by: Annotated[str | None, RANK_BY] = None,
) -> None:
    """Write DIR/report.html from stored results."""
    show_result(sumo_bridge.load(folder), units, verbose, rank_by)


def export(
    folder: ResultFolder,
    out: o.Out = Path("export"),
    units: o.ReportUnits = Units.METRIC,
    rank_by: Annotated[str | None, RANK_BY] = None,
    force: o.Force = False,
) -> None:
    """Write the report's tables as Markdown and LaTeX, and its charts as SVG files."""
    for path in sumo_bridge.export(folder, out, units=units, rank_by=rank_by, force=force):
        say(str(path))


def show_result(result: "Result", units: Units, verbose: bool, rank_by: str | None = None) -> None:
    """Write the report, and print its answer."""
    from sumo_bridge.commands.calls.reports import ranked_by
    from sumo_bridge.report.findings.opening import opening_of

    page = sumo_bridge.write_report(result, units=units, rank_by=rank_by)
    opening = opening_of(ranked_by(result, rank_by), units)
    answer = f"{opening.answer} {opening.doubt}".strip()
    say(f"\n{wrapped(answer)}\n")
    for finding in opening.findings:
        for table in filter(None, [*finding.key_tables, finding.evidence]):
            shown = table if verbose else table[: MAX_ROWS + 1]
            show_table(shown)
            if left_out := len(table) - len(shown):
                say(f"The report has {left_out} more {plural(left_out, 'row')}.")
        if finding.key_legend:
            say(f"{wrapped(finding.key_legend)}\n")
    if verbose:
        _show_details(opening)
    show_main_notes(opening.notes, verbose)
    say(f"\nReport: {page.absolute()}")


def _show_details(opening: "Opening") -> None:
    """Print the findings, without the answer and the table that were printed above them."""
    for finding in opening.findings:
        if not (finding.in_terminal and finding.sentence):
            continue
        say(f"\n{finding.heading or 'Details'}")
        if finding.sentence != opening.answer:
            say(finding.sentence)
        if finding.detail:
            say(joined([finding.detail, finding.command]))
        say()
        for table in finding.tables:
            if table not in finding.key_tables:
                show_table(table)
        for note in finding.notes:
            say(for_command_line(note))


def _show_study(study: "Study", units: Units, verbose: bool) -> None:
    failed = study.meta["failed"]
    runs = len(study.meta["runs"])
    if len(failed) < runs:
        show_result(study, units, verbose)
    if failed:
        shown = [f"{name}: {error}" for name, error in list(failed.items())[:MAX_FAILURES_SHOWN]]
        count = f"{len(failed)} of {runs} runs failed; runs.csv has them all"
        raise BridgeError("\n".join([f"{count}. The same command tries them again.", *shown]))
