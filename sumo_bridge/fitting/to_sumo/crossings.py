"""Fitting `crossing_load`: the supply that a vehicle uses when it changes between the GP and managed lanes.

It is fitted to the extra trip time that gross exchange causes in SUMO, compared with net exchange, when many drivers
are eligible.
"""

import math
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

from sumo_bridge.common.errors import BridgeError
from sumo_bridge.common.settings import Settings, load_settings
from sumo_bridge.ctm.demand.inputs import load_sumo_inputs
from sumo_bridge.fitting.estimation import minimum_on
from sumo_bridge.fitting.runs import CtmTrials, simulate_all
from sumo_bridge.lane_choice.models import parse_model
from sumo_bridge.simulation.scenario.change.carpools import with_eligible_share
from sumo_bridge.simulation.scenario.scenario import Scenario
from sumo_bridge.studies.compare.designs import SHARE
from sumo_bridge.studies.compare.execution import Execution

# With gross exchange, this model and this eligible share cause crossings at every interface.
MODEL = "balancing"
FIT_SHARE = 0.6
SEEDS_PER_PAIR = 3  # One in this many calibration seeds gets a pair of runs, with net and with gross exchange.
LOADS = (0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.55, 0.75, 1, 1.5, 2)  # The search starts from the best of these.
LEAST_LOSS = 0.03  # Share of the trip time. A smaller loss may come from drivers slowing down, without any queue.
POOR = 0.5  # A fit that misses by this share of SUMO's loss gets a note.
EXCHANGES = ("net", "gross")


class CrossingFit(NamedTuple):
    load: float | None
    notes: list[str]


class TripTimes(NamedTuple):
    net: float
    gross: float

    @property
    def loss(self) -> float:
        return self.gross - self.net


def fit_crossing_load(scenario: Scenario, fitted: Settings, seeds: list[int], out: Path, how: Execution) -> CrossingFit:
    """The load at which gross exchange adds as much trip time in the CTM as in SUMO. SUMO's runs go into `out`."""
    seeds = seeds[: math.ceil(len(seeds) / SEEDS_PER_PAIR)]
    try:
        times_at = _modelled_times(scenario, fitted, seeds)
        if all(times_at(load).loss < LEAST_LOSS * times_at(0).net for load in LOADS):
            return _unidentified("traffic is too light for crossings to cause a queue")
        runs = simulate_all(scenario, [MODEL], seeds, {SHARE: [FIT_SHARE], "exchange": EXCHANGES}, out, how).runs
    except BridgeError as error:
        return _unidentified(f"it needs runs with {FIT_SHARE:.0%} of the cars eligible ({error})")
    sumo_times = TripTimes(*runs.groupby("exchange")["mean_trip_s"].mean()[list(EXCHANGES)])
    if sumo_times.loss < LEAST_LOSS * sumo_times.net:
        return _unidentified(f"gross exchange changed SUMO's trip time by only {sumo_times.loss:+.1f} s")
    load = _best_load(times_at, sumo_times)
    ctm_loss = times_at(load).loss
    if abs(ctm_loss - sumo_times.loss) <= POOR * sumo_times.loss:
        return CrossingFit(load, [])
    note = (
        "macro.crossing_load: at its best, gross exchange costs the cell transmission model "
        f"{ctm_loss:.0f} s where it cost SUMO {sumo_times.loss:.0f} s. Do not trust the cell transmission "
        "model where many drivers cross."
    )
    return CrossingFit(load, [note])


def _unidentified(reason: str) -> CrossingFit:
    note = f"macro.crossing_load: not identified, because {reason}. So lane changes use no extra capacity."
    return CrossingFit(None, [note])


def _best_load(times_at: Callable[[float], TripTimes], sumo_times: TripTimes) -> float:
    """The load that best reproduces SUMO's loss of trip time.

    A high load also congests the run with net exchange, and may then match the loss by chance. That is penalised.
    """

    def miss(load: float) -> float:
        ctm_times = times_at(load)
        extra_congestion = ctm_times.net - max(sumo_times.net, times_at(0).net)
        return math.hypot(ctm_times.loss - sumo_times.loss, max(0.0, extra_congestion))

    return minimum_on(LOADS, miss)


def _modelled_times(scenario: Scenario, fitted: Settings, seeds: list[int]) -> Callable[[float], TripTimes]:
    bundle, _ = with_eligible_share(scenario, FIT_SHARE)
    with bundle.opened(scenario.name, scenario.settings) as variant:
        ctm = CtmTrials.of(variant, load_sumo_inputs(variant, seeds), parse_model(MODEL))

    @cache
    def times_at(load: float) -> TripTimes:
        trials = (load_settings(fitted, {"crossing_load": load, "exchange": exchange}) for exchange in EXCHANGES)
        return TripTimes(*map(ctm.mean_trip_time, trials))

    return times_at
