"""Commands that solve one node or make one run."""

import gc
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import sumo_bridge
from sumo_bridge.commands.cli import options as o
from sumo_bridge.commands.cli.terminal import as_argument, say, show_main_notes, show_table
from sumo_bridge.common.modes import MAX_SEED, Backend, Units
from sumo_bridge.common.notes import by_weight, stored_notes

if TYPE_CHECKING:
    from sumo_bridge.results.reader import Run

Seed = Annotated[
    int | None,
    Option(min=0, max=MAX_SEED, help="The random seed. By default the scenario's own, or else 23423, as in SUMO."),
]
SOLVE_MODELS = ("balancing", "balancing:variant=example", "exact", "logit")


@o.on_scenario
def run(
    source: o.ScenarioOptions,
    model: o.ModelName = "balancing",
    seed: Seed = None,
    out: o.Out = Path("results"),
    units: o.ReportUnits = Units.METRIC,
    verbose: o.Verbose = False,
    backend: o.BackendName = Backend.LIBSUMO,
    gui: Annotated[bool, Option("--gui", help="Watch in sumo-gui, with vehicles coloured by decision.")] = False,
    force: o.Force = False,
) -> None:
    """Run a scenario once in SUMO, with one lane choice model."""
    keywords = o.as_keywords(locals())
    _import_quickly("sumo_bridge.bridge.run")
    if gui:
        from sumo_bridge.bridge.steer.steering import LEGEND

        say(f"Colours: {LEGEND}.")
    _show_run(sumo_bridge.run(**keywords, progress=True), units, verbose)


@o.on_scenario
def macro(
    source: o.ScenarioOptions,
    model: o.ModelName = "balancing",
    seed: Seed = None,
    seeds: Annotated[
        str | None, Option(help="Make one run for each seed, such as 0:10, and give their mean and standard deviation.")
    ] = None,
    out: o.Out = Path("results"),
    units: o.ReportUnits = Units.METRIC,
    verbose: o.Verbose = False,
    force: o.Force = False,
) -> None:
    """Run a scenario in the fast cell transmission model (CTM). It has the same vehicles as `run`."""
    keywords = o.as_keywords(locals())
    _import_quickly("sumo_bridge.ctm.run")
    _show_run(sumo_bridge.simulate_macro(**keywords), units, verbose)


def solve(
    file: Annotated[str, Argument(help="A node in TOML, or table1 for the paper's example.")] = "table1",
    trace: Annotated[bool, Option("--trace", help="Show each iteration of balancing.")] = False,
    models: Annotated[list[str] | None, Option("--model", help="Show this model. Repeat it for more.")] = None,
    settings: o.SettingsFile = None,
    calibration: o.Calibration = None,
) -> None:
    """Show the split ratios that each lane choice model gives at one node."""
    from sumo_bridge.common.settings import calibration_file, load_settings
    from sumo_bridge.lane_choice.models import ModelKind
    from sumo_bridge.lane_choice.node_file import solution_table, solve_file, trace_table

    solved = solve_file(file, models or SOLVE_MODELS, load_settings(calibration_file(calibration), settings))
    show_table(solution_table(solved))
    if not trace:
        return
    for model in solved.models:
        if model.kind is ModelKind.BALANCING:
            say(model.name)
            show_table(trace_table(solved, model), text_columns=2)
        elif models:
            say(f"{model.name} has no iterations to trace.")


def _import_quickly(module: str) -> None:
    """Import the simulation with garbage collection off. The imports create many objects but no garbage."""
    gc.disable()
    import_module(module)
    gc.freeze()
    gc.enable()


def _show_run(result: "Run", units: Units, verbose: bool) -> None:
    from sumo_bridge.results.measures import key_rows, run_sentence, summary_rows
    from sumo_bridge.road.policy.rules import changed_lanes_sentences

    record = result.meta
    say(f"{run_sentence(record)}\n")
    rows = summary_rows(record, units) if verbose else key_rows(record, units)
    show_table(rows)
    for sentence in changed_lanes_sentences(record["policies"]):
        say(sentence)
    show_main_notes(by_weight(stored_notes(record)), verbose)
    say(f"Results are in {result.path}. For charts: sumo-bridge report {as_argument(result.path)}")
