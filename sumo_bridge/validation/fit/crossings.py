"""The supply that a crossing takes up, from what gross exchange costs in SUMO when many drivers are eligible."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from sumo_bridge.choice.models import parse_model
from sumo_bridge.errors import BridgeError
from sumo_bridge.macro.inputs import ask_sumo
from sumo_bridge.scenario.change.variants import with_eligible_share
from sumo_bridge.scenario.scenario import Scenario
from sumo_bridge.settings import Settings, load_settings
from sumo_bridge.study.compare import Execution
from sumo_bridge.study.design import SHARE
from sumo_bridge.validation.sides.twin import Twin, observe

MODEL, FIT_SHARE = "balancing", 0.6  # Under gross exchange, they make crossings at every interface.
SEEDS_PER_PAIR = 3  # Of the calibration's seeds, one in so many gets a pair of runs.
MOST = 5.0  # The highest load that is tried.
LEAST_LOSS = 0.03  # Of the trip time. Less may be the drivers' own slowing, with no queue.
EXCHANGES = ("net", "gross")


class CrossingFit(NamedTuple):
    load: float | None
    why_not: str = ""


def fit_crossing_load(scenario: Scenario, fitted: Settings, seeds: list[int], out: Path, how: Execution) -> CrossingFit:
    """The load at which the cell model loses as much as SUMO does. Its runs are made in `out`."""
    seeds = seeds[: math.ceil(len(seeds) / SEEDS_PER_PAIR)]
    try:
        loss_at = _modelled_loss(scenario, fitted, seeds)
        if loss_at(MOST) < LEAST_LOSS:
            return CrossingFit(None, "traffic is too light for crossings to cause a queue")
        runs = observe(scenario, [MODEL], seeds, {SHARE: [FIT_SHARE], "exchange": EXCHANGES}, out, how).runs
    except BridgeError as error:
        return CrossingFit(None, f"it needs runs with {FIT_SHARE:.0%} of the cars eligible ({error})")
    net, gross = runs.groupby("exchange")["mean_trip_s"].mean()[list(EXCHANGES)]
    loss = gross / net - 1
    if loss < LEAST_LOSS:
        return CrossingFit(None, f"gross exchange changed SUMO's trip time by only {loss:+.1%}")
    if loss_at(MOST) < loss:
        return CrossingFit(None, f"no load up to {MOST:g} makes the cell model lose the {loss:.0%} that SUMO did")
    return CrossingFit(0.0 if loss_at(0) >= loss else brentq(lambda load: loss_at(load) - loss, 0, MOST, xtol=1e-3))


def _modelled_loss(scenario: Scenario, fitted: Settings, seeds: list[int]) -> Callable[[float], float]:
    """For a load, the share by which gross exchange lengthens the cell model's trips."""
    bundle, _ = with_eligible_share(scenario, FIT_SHARE)
    with bundle.opened(scenario.name, scenario.settings) as variant:
        twin = Twin.of(variant, ask_sumo(variant, seeds), parse_model(MODEL))

    def loss_at(load: float) -> float:
        trials = (load_settings(fitted, {"crossing_load": load, "exchange": exchange}) for exchange in EXCHANGES)
        net, gross = (np.mean(twin.run(trial).trip_times) for trial in trials)
        return float(gross / net - 1)

    return loss_at
