"""Time the loaded cell model against SUMO and mesosim, and at ten times the cells and steps."""

import subprocess
import tempfile
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path

from sumo_bridge.choice.models import parse_model
from sumo_bridge.macro.demand.loading import load_demand
from sumo_bridge.macro.simulate import CtmRun, simulate
from sumo_bridge.scenario.scenario import Scenario, open_scenario
from sumo_bridge.sumo_files.binaries import binary, environment


def loaded(scenario: Scenario) -> Callable[[], CtmRun]:
    return partial(simulate, scenario.layout, load_demand(scenario), scenario.settings, parse_model("balancing"))


def best_times(*runs: Callable[[], CtmRun]) -> list[float]:
    """The runs take turns, so that all meet the same noise on a shared machine."""
    rounds = [[timeit.timeit(run, number=1) for run in runs] for _ in range(30)]
    return [min(times) for times in zip(*rounds, strict=True)]


def sumo_time(scenario: Scenario, *options: str) -> float:
    """SUMO's own figure for the simulation, which leaves out loading."""
    command = [binary("sumo"), "-c", str(scenario.config.path), "--no-step-log", "--no-warnings", "-t", *options]
    outputs = (subprocess.check_output(command, env=environment(), text=True) for _ in range(3))
    return min(float(output.split("Duration: ")[1].split("s")[0]) for output in outputs)


def main() -> None:
    for name in ("gated", "continuous", "separated", "paper"):
        with open_scenario(name) as scenario:
            (own,) = best_times(loaded(scenario))
            loading = min(timeit.repeat(partial(load_demand, scenario), number=1, repeat=3))
            micro, meso = sumo_time(scenario), sumo_time(scenario, "--mesosim")
        print(f"{name:11} {own * 1000:.1f} ms: {micro / own:.0f} x SUMO, {meso / own:.0f} x mesosim")
        print(f"{'':11} loading the demand takes {loading / micro:.0%} of a SUMO run")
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
