"""Time the whole command `macro` against plain sumo. Then time the CTM alone, at ten times the cells and steps."""

import compileall
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

import sumo_bridge
from sumo_bridge.ctm.demand.loading import load_demand
from sumo_bridge.ctm.simulate import CtmRun, simulate
from sumo_bridge.lane_choice.models import parse_model
from sumo_bridge.readers.sumo_files.binaries import binary, environment
from sumo_bridge.simulation.scenario.scenario import Scenario, open_scenario

ROAD = """
sections = [SECTIONS]
ramps = [
    { name = "A", kind = "off", at_m = 4300, share = 0.08 },
    { name = "B", kind = "on", at_m = 4900, flow_veh_h = [400, 600, 400] },
    { name = "C", kind = "off", at_m = 7500, share = 0.08 },
    { name = "D", kind = "on", at_m = 10500, flow_veh_h = [500, 1000, 500] },
]
demand = { time_s = [0, 3600, 7200, 10800], flow_veh_h = [4800, 6000, 4500], truck_share = 0.03 }
""".replace("SECTIONS", '{ length_m = 500, access = "gate" }, { length_m = 2500, access = "closed" }, ' * 4)
SECOND_DESIGNS = ("rule=open", "rule=toll", "access=continuous")
SEEDS = range(1, 4)


def timed(command: list[object], cache: Path) -> float:
    started = time.perf_counter()
    subprocess.run(
        list(map(str, command)), env=environment() | {"SUMO_BRIDGE_CACHE": str(cache)}, check=True, capture_output=True
    )
    return time.perf_counter() - started


def whole_commands(folder: Path) -> None:
    """Three hours of a 12 km road. Each seed is new to the cache, and plain sumo writes no output."""
    (folder / "road.toml").write_text(ROAD)
    config, cache = sumo_bridge.build(folder / "road.toml", folder / "road"), folder / "cache"
    macro = [sys.executable, "-m", "sumo_bridge", "macro", config, "--out", folder / "out", "--force"]
    timed(macro, folder / "other")  # Compile, if that is still to do.
    rows = []
    for seed in SEEDS:
        designs = [[], *(["--set", design] for design in SECOND_DESIGNS)]
        own = [timed([*macro, "--seed", seed, *design], cache / str(seed)) for design in designs]
        rows.append([timed([binary("sumo"), "-c", config, "--seed", seed, "--no-step-log"], cache), *own])
    print(f"plain sumo: {median(row[0] for row in rows):.1f} s")
    for k, label in enumerate(("first design", *SECOND_DESIGNS), 1):
        ratios = sorted(row[0] / row[k] for row in rows)
        seconds, spread = median(row[k] for row in rows), f"{ratios[0]:.0f} to {ratios[-1]:.0f}"
        print(f"{label:18} {seconds:.2f} s, {median(ratios):.0f} x as fast ({spread})")


def loaded(scenario: Scenario) -> Callable[[], CtmRun]:
    return partial(simulate, scenario.layout, load_demand(scenario), scenario.settings, parse_model("balancing"))


def best_times(*runs: Callable[[], CtmRun]) -> list[float]:
    """The runs take turns, so that all meet the same noise on a shared machine."""
    rounds = [[timeit.timeit(run, number=1) for run in runs] for _ in range(30)]
    return [min(times) for times in zip(*rounds, strict=True)]


def main() -> None:
    compileall.compile_dir(Path(sumo_bridge.__file__).parent, quiet=1)  # As an installation has it.
    with tempfile.TemporaryDirectory() as folder:
        whole_commands(Path(folder))
    runs = {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "long.toml")
        for km, hours in ((6, 4), (60, 4), (6, 40)):
            road = f'sections = [{{length_m={km * 1000}, access="continuous"}}]'
            path.write_text(f"{road}\ndemand = {{time_s=[0, {hours * 3600}], flow_veh_h=6000}}")
            with open_scenario(path) as scenario:
                runs[f"{km:2} km, {hours:2} h"] = loaded(scenario)
    for (label, run), seconds in zip(runs.items(), best_times(*runs.values()), strict=True):
        result = run()
        work = len(result.road.length) * len(result.times) * result.road.steps_per_period
        print(f"{label}: {seconds / work * 1e9:.0f} ns a cell and step")


if __name__ == "__main__":
    main()
