"""How many designs `optimize` screens in a minute, and how near it comes to an exhaustive search.

    benchmark_search.py [speed] [overhead] [quality]

The time is that of the whole command, with an empty cache. `overhead` compares one run of a search with its kernel.
"""

import os
import subprocess
import sys
import tempfile
import time
from itertools import product
from pathlib import Path

import sumo_bridge
from sumo_bridge.ctm import steps
from sumo_bridge.ctm.demand.inputs import load_sumo_inputs
from sumo_bridge.ctm.run import run_macro
from sumo_bridge.simulation.scenario.scenario import open_scenario

DESIGNS = 500
TIMED = {
    "peak": ["price=0:4", "carpool_price_share=0:1"],
    "commute": ["rate_veh_h=300:1500", "min_occupancy=2,3", "hours=always,07:05-07:15"],
    "gated": ["access_points=0:3"],
}
SCREEN_SEEDS = ("200:203", "200")
# Cases that are small enough to enumerate: the road, what to vary, the goal and its requirements.
ENUMERATED = [
    (
        "priced",
        ["pricing=fixed", "price=0.05:3:0.05", "carpool_price_share=0:1:0.1"],
        {"maximize": "revenue", "require": "person_hours<=270"},
    ),
    (
        "commute",
        ["rate_veh_h=400:1500:25", "price=0.1:1.5:0.1"],
        {"minimize": "person_hours", "require": "managed_45mph_share>=0.9"},
    ),
    ("gated", ["access_points=0:2"], {"minimize": "person_hours"}),
]
SHARE_TRIED = 0.15
DESIGN_OF = {"peak": {"rule": "toll", "price": 1}, "commute": {"rate_veh_h": 600}, "gated": {}}
REPEATS = 20


def speed(folder: Path) -> None:
    for (road, vary), seeds in product(TIMED.items(), SCREEN_SEEDS):
        command = [sys.executable, "-m", "sumo_bridge", "optimize", road, *(f"--vary={own}" for own in vary)]
        command += [
            "--trials",
            str(DESIGNS),
            "--simulator",
            "macro",
            "--screen-seeds",
            seeds,
            "--out",
            str(folder / road),
            "--force",
        ]
        environment, started = (
            os.environ | {"SUMO_BRIDGE_CACHE": str(folder / f"cache-{road}-{len(seeds)}")},
            time.perf_counter(),
        )
        subprocess.run(command, check=True, capture_output=True, env=environment)
        print(f"{road}, seeds {seeds}: {DESIGNS} designs in {time.perf_counter() - started:.0f} s", flush=True)


def overhead(folder: Path) -> None:
    kernel, in_kernel = steps.run_periods, []

    def timed_kernel(*arguments: object) -> object:
        started = time.thread_time()
        result = kernel(*arguments)
        in_kernel.append(time.thread_time() - started)
        return result

    steps.run_periods = timed_kernel
    for road, settings in DESIGN_OF.items():
        with open_scenario(road, settings) as scenario:
            inputs = load_sumo_inputs(scenario, [200])
            run_macro(scenario, inputs, "balancing", folder / road, with_tables=False)  # It loads the kernels.
            in_kernel.clear()
            started = time.thread_time()
            for _ in range(REPEATS):
                run_macro(scenario, inputs, "balancing", folder / road, force=True, with_tables=False)
            whole = time.thread_time() - started
        print(f"{road}: {1000 * whole / REPEATS:.0f} ms a run, {whole / sum(in_kernel):.1f} times its kernel")


def quality(folder: Path) -> None:
    for road, vary, goal in ENUMERATED:
        options = {"simulator": "macro", "screen_seeds": 200, "force": True, **goal}
        whole = sumo_bridge.optimize(road, vary, folder / "whole", trials=100_000, **options).trials[1:]
        part = sumo_bridge.optimize(
            road, vary, folder / "part", trials=round(SHARE_TRIED * len(whole)), **options
        ).trials[1:]
        measure, extreme = goal.get("maximize") or goal["minimize"], "max" if "maximize" in goal else "min"
        best, found = (own.loc[own["meets_requirements"], measure].agg(extreme) for own in (whole, part))
        as_good = ((whole[measure] / best - 1).abs() <= 0.01) & whole["meets_requirements"]
        print(f"{road}: {len(part)} of {len(whole)} designs, {measure} {found:.2f} against {best:.2f}", end=" ")
        print(f"({found / best - 1:+.2%}). {as_good.sum()} designs are within 1%.", flush=True)


if __name__ == "__main__":
    for benchmark in (own for own in (speed, overhead, quality) if own.__name__ in sys.argv or not sys.argv[1:]):
        with tempfile.TemporaryDirectory() as name:
            benchmark(Path(name))
