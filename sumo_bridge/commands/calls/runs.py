"""One run, in SUMO or in the cell transmission model (CTM)."""

from collections.abc import Iterable, Sequence
from typing import Any

from sumo_bridge.commands.calls.keywords import (
    Interfaces,
    Layers,
    Names,
    PathName,
    command_text,
    optional_seed,
    scenario_of,
    switch,
)
from sumo_bridge.common.errors import InputError
from sumo_bridge.common.files import as_path
from sumo_bridge.common.modes import Backend, mode
from sumo_bridge.common.progress import run_progress
from sumo_bridge.results.folder import RUN
from sumo_bridge.results.reader import Run, load_run
from sumo_bridge.results.safety import check_safe, check_sumo_outputs


def run(
    scenario: PathName,
    model: Any = "balancing",
    seed: int | None = None,
    out: PathName = "results",
    *,
    settings: Layers = None,
    calibration: PathName | None = None,
    sumo_args: Sequence[Any] = (),
    managed_lanes: Names = (),
    interfaces: Interfaces = (),
    eligible_classes: Names = (),
    eligible_types: Names = (),
    backend: str = "libsumo",
    gui: bool = False,
    force: bool = False,
    progress: bool = False,
    command: str | None = None,
) -> Run:
    """Run a scenario in SUMO with one lane-choice model. The result has `summary`, `notes` and the run's tables.

    Args:
        scenario: a .sumocfg, a corridor file, the output of `build` or `retrofit`, or a bundled scenario's name.
        model: a name with options, such as "fixed:share=0.3", or an object with `splits(node)`.
        seed: by default the scenario's, or SUMO's 23423.
        out: the run folder.
        settings: a TOML file, a mapping such as {"exchange": "gross"}, or a list of those. Later ones take priority.
        calibration: the result of `calibrate`, or the file that it wrote.
        sumo_args: options for SUMO, such as ["--end", 3600].
        managed_lanes, interfaces, eligible_classes, eligible_types: set these if lane permissions do not define them.
        backend: "libsumo" is faster; "traci" runs SUMO as its own process.
        gui: watch in sumo-gui, with vehicles coloured by decision.
        force: replace a result in `out`.
        progress: show progress on standard error.
        command: the command that the report shows for reproducing the result.
    """
    arguments = dict(locals())
    from sumo_bridge.bridge.run import RunOptions, check_runnable, run_sumo
    from sumo_bridge.ctm.warm_up import with_warm_up
    from sumo_bridge.simulation.scenario.change.fitted_choice import as_fitted

    folder = as_path(out, "out")
    seed = optional_seed(seed)
    chosen_backend = mode(Backend, backend, "backend")
    with scenario_of(arguments) as given, as_fitted(given, model) as (road, chosen), run_progress(progress) as show:
        check_safe(folder, RUN, given.files_read)
        check_sumo_outputs(given.config.outputs, folder, given.files_read)
        check_runnable(road, replacing=force)
        road.check_eligible()
        seed_in_force = road.config.seed if seed is None else seed
        warmed_up = with_warm_up(road, chosen, seed_in_force)
        options = RunOptions(chosen_backend, gui, switch(force, "force"), command_text(command), show)
        run_sumo(warmed_up, chosen, seed, folder, options)
    return load_run(folder)


def simulate_macro(
    scenario: PathName,
    model: Any = "balancing",
    out: PathName = "results",
    *,
    seed: int | None = None,
    seeds: str | Iterable[int] | None = None,
    settings: Layers = None,
    calibration: PathName | None = None,
    sumo_args: Sequence[Any] = (),
    managed_lanes: Names = (),
    interfaces: Interfaces = (),
    eligible_classes: Names = (),
    eligible_types: Names = (),
    force: bool = False,
    command: str | None = None,
) -> Run:
    """Run a scenario in the cell transmission model, on the vehicles that SUMO loads for the seed.

    Args:
        seeds: "0:10", "1,5,7" or numbers, for an ensemble of one run per seed. The result then holds their mean, and
            `meta["spread"]` the standard deviation of each performance measure.
        Other arguments, and the result, are those of `run`.
    """
    arguments = dict(locals())
    from sumo_bridge.ctm.demand.inputs import load_sumo_inputs
    from sumo_bridge.ctm.run import run_macro
    from sumo_bridge.simulation.scenario.change.fitted_choice import as_fitted
    from sumo_bridge.studies.compare.plan import parse_seeds

    if seed is not None and seeds is not None:
        raise InputError("Give `seed` for one run or `seeds` for an ensemble, not both.")
    folder = as_path(out, "out")
    seed = optional_seed(seed)
    with scenario_of(arguments) as given, as_fitted(given, model) as (road, chosen):
        check_safe(folder, RUN, given.files_read)
        road.check_eligible()
        single_seed = road.config.seed if seed is None else seed
        run_seeds = [single_seed] if seeds is None else parse_seeds(seeds)
        inputs = load_sumo_inputs(road, run_seeds)
        run_macro(road, inputs, chosen, folder, force=switch(force, "force"), command=command_text(command))
    return load_run(folder)
