"""The search for the best design."""

from collections.abc import Mapping, Sequence
from typing import Any

from sumo_bridge.commands.calls.keywords import (
    Interfaces,
    Layers,
    Names,
    PathName,
    one_or_more,
    scenario_of,
    settings_of,
    whole_number,
)
from sumo_bridge.commands.calls.studies import execution_of
from sumo_bridge.common.errors import InputError
from sumo_bridge.common.files import as_path
from sumo_bridge.common.modes import FINALISTS, SCREEN_SEEDS, TEST_SEEDS, TRIALS, Simulator, mode
from sumo_bridge.common.notes import Note, Topic
from sumo_bridge.common.settings import load_settings
from sumo_bridge.fitting.to_sumo.calibrate import fit_into
from sumo_bridge.results.goal import Goal, Requirement
from sumo_bridge.results.measures import PERSON_HOURS, measure_key
from sumo_bridge.results.reader import Optimization
from sumo_bridge.studies.compare.plan import MAX_RUNS, Seeds, parse_seeds
from sumo_bridge.studies.search.optimize import SearchPlan, optimize_into

UNUSED_SEEDS = Note(
    Topic.SEARCH,
    "`seeds` had no effect: they are for the check in SUMO, which this search leaves out. The cell transmission model "
    "runs the `screen_seeds`.",
    "unused_seeds",
)


def optimize(
    scenario: PathName,
    vary: Mapping[str, Any] | Sequence[str],
    out: PathName = "search",
    *,
    minimize: str | None = None,
    maximize: str | None = None,
    require: str | Sequence[str] = (),
    trade_off: str | None = None,
    model: Any = "balancing",
    trials: int = TRIALS,
    finalists: int = FINALISTS,
    screen_seeds: Seeds = SCREEN_SEEDS,
    seeds: Seeds = TEST_SEEDS,
    simulator: str = "sumo",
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
) -> Optimization:
    """Screen designs in the cell transmission model (CTM), then run the best few and the starting design in SUMO.

    The result has `best`, `trials` and `confirmation`. A second call resumes the search.

    Args:
        vary: the settings to search, each with a range such as "0:4" or (0, 4), or with a list of values.
            "access_points" is the number of access points. Their positions are then searched too.
        minimize, maximize: the performance measure of the goal. By default, person_hours is minimised.
        require: limits that a design must keep, such as "managed_45mph_share>=0.9".
        trade_off: the second measure in the report's chart of all designs.
        model: the lane-choice model, in both simulators.
        trials: how many designs to screen. If there are no more than this, all are screened.
        finalists: how many designs SUMO checks.
        screen_seeds, seeds: the seeds of every design in the CTM, and the fresh ones for SUMO.
        simulator: "macro" leaves SUMO out, also for the calibration that is otherwise made if there is none.
        Other arguments are those of `compare`.
    """
    arguments = dict(locals())
    if minimize and maximize:
        raise InputError("Give `minimize` or `maximize`, not both. Put a limit on the other measure with `require`.")
    keyword = "maximize" if maximize else "minimize"
    measure = measure_key(maximize or minimize or PERSON_HOURS, keyword)
    limits = one_or_more(require, "require")
    final_simulator = mode(Simulator, simulator, "simulator")
    has_unused_seeds = final_simulator is Simulator.MACRO and parse_seeds(seeds) != parse_seeds(TEST_SEEDS)
    plan = SearchPlan(
        vary=vary,
        calibrate=fit_into,
        goal=Goal(measure, bool(maximize), list(map(Requirement.parse, limits))),
        trade_off=trade_off and measure_key(trade_off, "trade_off"),
        model=model,
        trials=whole_number(trials, "trials", 1, MAX_RUNS),
        finalists=whole_number(finalists, "finalists", 1),
        screen_seeds=parse_seeds(screen_seeds, "screen_seeds"),
        seeds=parse_seeds(seeds),
        simulator=final_simulator,
        settings=load_settings(*settings_of(arguments)),
        notes=[UNUSED_SEEDS] if has_unused_seeds else [],
    )
    folder = as_path(out, "out")
    how = execution_of(arguments)
    with scenario_of(arguments) as road:
        return optimize_into(road, plan, folder, how)
