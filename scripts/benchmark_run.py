"""What a run costs, as whole processes side by side with plain sumo. Unix only.

    benchmark_run.py [cost] [length] [memory] [city] [cores] [--step S] [--repeats N]

Commands take turns, and each one's best time counts: on a shared machine, noise only ever adds.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
import xml.etree.ElementTree as ET
from pathlib import Path

import psutil
import tomli_w

from sumo_bridge.binaries import binary, environment, run_tool
from sumo_bridge.corridor.build import build
from sumo_bridge.corridor.scenario import locate
from sumo_bridge.files import read_toml

BRIDGE = [sys.executable, "-m", "sumo_bridge"]
OUTPUTS = ["--tripinfo-output", "trips.xml", "--tripinfo-output.write-undeparted", "--statistic-output", "stats.xml"]
LOOP = """
import sys, libsumo as s
s.start(sys.argv[1:])
while s.simulation.getMinExpectedNumber():
    s.simulationStep()
    {}
s.close()
"""
POLL = "for v in s.vehicle.getIDList(): s.vehicle.getLaneID(v), s.vehicle.getLanePosition(v), s.vehicle.getSpeed(v)"


def built(spec: dict, name: str) -> str:
    Path(f"{name}.toml").write_text(tomli_w.dumps(spec))
    build(Path(f"{name}.toml"), Path(name))
    return f"{name}/scenario.sumocfg"


def repeated(name: str, times: int, step: float = 1.0) -> str:
    """A bundled scenario whose peak comes several times."""
    spec = read_toml(locate(name)) | {"step_s": step}
    clock = spec["demand"]["time_s"]
    spec["demand"]["time_s"] = [0, *(t + k * clock[-1] for k in range(times) for t in clock[1:])]
    for origin in (spec["demand"], *(ramp for ramp in spec["ramps"] if ramp["kind"] == "on")):
        origin["flow_veh_h"] *= times
    return built(spec, f"{name}{times}")


def plain(config: str) -> list[str]:
    return [binary("sumo"), "-c", config, "--seed", "1", "--no-step-log", "--no-warnings", *OUTPUTS]


def steered(config: str, *options: str) -> list[str]:
    return [*BRIDGE, "run", config, "--model", "balancing", "--seed", "1", "--out", "out", "--force", *options]


def best(commands: dict[str, list[str]], repeats: int) -> dict[str, float]:
    times: dict[str, list[float]] = {name: [] for name in commands}
    for _ in range(repeats):
        for name, command in commands.items():
            started = time.perf_counter()
            subprocess.run(command, env=environment(), check=True, capture_output=True)
            times[name].append(time.perf_counter() - started)
    return {name: min(own) for name, own in times.items()}


def cost(options: argparse.Namespace) -> None:
    for name in ("gated", "continuous"):
        config = repeated(name, max(1, round(12 * options.step)), options.step)
        commands = {
            "plain sumo": plain(config),
            "libsumo, only stepping": [sys.executable, "-c", LOOP.format(""), *plain(config)],
            "run, libsumo": steered(config),
            "run, traci": steered(config, "--backend", "traci"),
            "polling every vehicle": [sys.executable, "-c", LOOP.format(POLL), *plain(config)],
        }
        times = best(commands, options.repeats)
        for label, seconds in times.items():
            print(f"{name:11} {label:24} {seconds:5.1f} s  {seconds / times['plain sumo']:.2f}")


def length(options: argparse.Namespace) -> None:
    """The same number of vehicle-steps at both lengths, so that start-up weighs the same."""
    for km, hours in ((4, 5), (40, 0.5)):
        road = {"sections": [{"length_m": km * 1000, "access": "continuous"}]}
        config = built(road | {"demand": {"time_s": [0, hours * 3600], "flow_veh_h": 5000}}, f"km{km}")
        times = best({"plain": plain(config), "run": steered(config)}, options.repeats)
        steps = float(ET.parse("out/statistics.xml").find("vehicleTripStatistics").get("totalTravelTime"))
        print(
            f"{km:2} km: {times['run'] / steps * 1e6:.2f} us a vehicle-step, "
            f"{times['run'] / times['plain']:.2f} x plain"
        )


def memory(_: argparse.Namespace) -> None:
    """Over the socket, SUMO's memory is in another process, so what is measured is ours alone."""
    for times in (1, 10):
        command = steered(repeated("continuous", times), "--backend", "traci")
        process, peak = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL), 0
        while process.poll() is None:
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.02)
        print(f"{times:2} x the duration: {peak / 1e6:.0f} MB at the peak")


def city(options: argparse.Namespace) -> None:
    """The same corridor alone, and beside a grid of 25,000 edges with 2,000 vehicles driving on it."""
    alone = repeated("gated", 2)
    grid = ["--grid", "--grid.number", 80, "--offset.y", 1000, "--prefix", "g", "--no-turnarounds"]
    run_tool("netgenerate", [*grid, "--alphanumerical-ids", "false", "-o", "grid.net.xml"], Path())
    run_tool("netconvert", ["-s", "gated2/corridor.net.xml,grid.net.xml", "-o", "city.net.xml"], Path())
    edges = re.findall(r'<edge id="(g[^"]*)"', Path("city.net.xml").read_text())
    trips = (f'<trip id="t{k}" depart="{k}" from="{edges[7 * k]}" to="{edges[7 * k + 900]}"/>' for k in range(2000))
    Path("city.rou.xml").write_text(f"<routes>{''.join(trips)}</routes>")
    inputs = '<net-file value="city.net.xml"/><route-files value="gated2/corridor.rou.xml,city.rou.xml"/>'
    Path("city.sumocfg").write_text(f'<configuration>{inputs}<lanechange.overtake-right value="true"/></configuration>')
    for name, config in (("alone", alone), ("in a city", "city.sumocfg")):
        floor = [sys.executable, "-c", LOOP.format(""), *plain(config)]
        times = best({"plain": plain(config), "floor": floor, "run": steered(config)}, options.repeats)
        added = times["run"] - times["floor"]
        print(
            f"{name:9}: plain {times['plain']:.1f} s, run {times['run']:.1f} s, {added:.1f} s over libsumo "
            "only stepping"
        )


def cores(options: argparse.Namespace) -> None:
    study = [*BRIDGE, "compare", "gated", "--model", "balancing", "--model", "logit", "--out", "study", "--force"]
    times = best({jobs: [*study, "--jobs", jobs] for jobs in "12"}, options.repeats)
    print(
        f"20 runs: {times['1']:.0f} s on one core, {times['2']:.0f} s on two: {times['1'] / times['2']:.2f} x as fast"
    )


def main() -> None:
    parts = {part.__name__: part for part in (cost, length, memory, city, cores)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--step", type=float, default=1.0, help="SUMO's step length for `cost`, in seconds")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        subprocess.run(steered("paper"), check=True, capture_output=True)  # Compile, if that is still to do.
        for name in options.parts:
            parts[name](options)
            sys.stdout.flush()


if __name__ == "__main__":
    main()
