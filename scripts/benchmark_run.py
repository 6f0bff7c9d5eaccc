"""What a run costs, as whole processes side by side with plain sumo. Linux only.

    benchmark_run.py [cost] [length] [memory] [city] [cores] [--step S] [--only ROWS] [--repeats N]

Each command takes turns with plain sumo on one core, so that both meet the same noise: on a shared machine, a core's
speed can halve from one minute to the next. The figure is the median of the ratios of their CPU times, children's too.
"""

import argparse
import compileall
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
import xml.etree.ElementTree as ET
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from queue import SimpleQueue
from statistics import median

import psutil
import tomli_w

import sumo_bridge
from sumo_bridge.common.files import read_toml
from sumo_bridge.readers.sumo_files.binaries import binary, environment, run_tool
from sumo_bridge.simulation.scenario.build import build_scenario
from sumo_bridge.simulation.scenario.scenario import locate

BRIDGE = [sys.executable, "-m", "sumo_bridge"]
CORES = sorted(os.sched_getaffinity(0))
TURNS = 0.35, 0.25  # s for a command and for its reference, so that they end at about the same time.
# The bundled road, its peaks at 1 s steps, and its load. Free flow needs more peaks to take SUMO as long.
ROADS = {"gated": ("gated", 12, 1.0), "continuous": ("continuous", 12, 1.0), "free flow": ("gated", 24, 0.6)}
LOOP = """
import sys, libsumo as s
s.start(sys.argv[1:])
while s.simulation.getMinExpectedNumber():
    s.simulationStep()
    {}
s.close()
"""
LOOK = "s.simulation.getTime() % 5 or [*map(s.vehicle.getLanePosition, s.vehicle.getIDList())]"
POLL = "for v in s.vehicle.getIDList(): s.vehicle.getLaneID(v), s.vehicle.getLanePosition(v), s.vehicle.getSpeed(v)"


def built(spec: dict, name: str) -> str:
    Path(f"{name}.toml").write_text(tomli_w.dumps(spec))
    build_scenario(Path(f"{name}.toml"), Path(name))
    return f"{name}/scenario.sumocfg"


def repeated(name: str, times: int, step: float = 1.0, load: float = 1.0) -> str:
    """A bundled scenario whose peak comes several times, at a `load` times its demand."""
    spec = read_toml(locate(name)) | {"step_s": step}
    clock = spec["demand"]["time_s"]
    spec["demand"]["time_s"] = [0, *(t + k * clock[-1] for k in range(times) for t in clock[1:])]
    for origin in (spec["demand"], *(ramp for ramp in spec["ramps"] if ramp["kind"] == "on")):
        origin["flow_veh_h"] = [load * flow for flow in origin["flow_veh_h"]] * times
    return built(spec, f"{name}{times}")


def plain(config: str, prefix: str = "plain") -> list[str]:
    outputs = ["--tripinfo-output", f"{prefix}.trips.xml", "--statistic-output", f"{prefix}.statistics.xml"]
    return [
        binary("sumo"),
        "-c",
        config,
        "--seed",
        "1",
        "--no-step-log",
        *outputs,
        "--tripinfo-output.write-undeparted",
    ]


def steered(config: str, *options: str, out: str = "out") -> list[str]:
    return [*BRIDGE, "run", config, "--model", "balancing", "--seed", "1", "--out", out, "--force", *options]


def timed(command: list[str]) -> float:
    started = time.perf_counter()
    subprocess.run(command, env=environment(), check=True, capture_output=True)
    return time.perf_counter() - started


def cpu_times(commands: tuple[list[str], list[str]], core: int) -> list[float]:
    """Of two commands that take turns on one core. Turns are long, so that neither runs on cold caches."""
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "env": environment()}
    processes = [subprocess.Popen(["taskset", "--cpu-list", str(core), *command], **quiet) for command in commands]
    times: dict[int, float] = {}
    while len(times) < len(processes):
        for process, turn in zip(processes, TURNS, strict=True):
            if process.pid not in times and (used := take_turn(process, turn)) is not None:
                times[process.pid] = used
    return [times[process.pid] for process in processes]


def take_turn(process: subprocess.Popen[bytes], seconds: float) -> float | None:
    """Its CPU time, once it has ended."""
    os.kill(process.pid, signal.SIGCONT)
    time.sleep(seconds)
    os.kill(process.pid, signal.SIGSTOP)
    ended, status, usage = os.wait4(process.pid, os.WNOHANG)
    if not ended:
        return None
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return usage.ru_utime + usage.ru_stime


def beside(command: list[str], reference: list[str], repeats: int, core: int = CORES[0]) -> tuple[float, float, str]:
    """The median CPU times of both, and their ratio as text, with its range."""
    pairs = [cpu_times((command, reference), core) for _ in range(repeats)]
    ratios = [own / other for own, other in pairs]
    own, other = map(median, zip(*pairs, strict=True))
    return own, other, f"{median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"


def loop(config: str, body: str = "", prefix: str = "loop") -> list[str]:
    return [sys.executable, "-c", LOOP.format(body), *plain(config, prefix)]


def rivals(config: str, out: str) -> dict[str, list[str]]:
    """They all write under the name `out`."""
    return {
        "run, libsumo": steered(config, out=out),
        "run, traci": steered(config, "--backend", "traci", out=out),
        "run with hours": steered(config, "--set", "hours=00:30-02:00,03:00-04:30", out=out),
        "run with a toll": steered(config, "--set", "rule=toll", "--set", "pricing=speed", out=out),
        "a sample every 10 s": steered(config, "--set", "tick_s=10", out=out),
        "run with friction": steered(config, "--set", "separation=buffer", out=out),
        "run with ALINEA": steered(config, "--set", "metering=alinea", out=out),
        "libsumo, only stepping": loop(config, prefix=out),
        "positions every 5 s": loop(config, LOOK, out),
        "polling every vehicle": loop(config, POLL, out),
    }


def cost(options: argparse.Namespace) -> None:
    """One pair at a time on each core."""
    step, idle = options.step, SimpleQueue[int]()
    configs = {
        name: repeated(road, round(peaks * step**0.5), step, load) for name, (road, peaks, load) in ROADS.items()
    }
    for core in CORES:
        idle.put(core)

    def measure(name: str, label: str) -> str:
        core, config = idle.get(), configs[name]
        try:
            command = rivals(config, f"out{core}")[label]
            _, reference, ratio = beside(command, plain(config, f"plain{core}"), options.repeats, core)
        finally:
            idle.put(core)
        return f"{name:11} {label:24} {ratio} x plain sumo's {reference:.0f} s"

    labels = [label for label in rivals("", "") if re.search(options.only, label)]
    with ThreadPoolExecutor(len(CORES)) as pool:
        for row in [pool.submit(measure, name, label) for label in labels for name in configs]:
            print(row.result(), flush=True)


def length(options: argparse.Namespace) -> None:
    """The same number of vehicle-steps at both lengths, so that start-up weighs the same."""
    for km, hours in ((4, 5), (40, 0.5)):
        road = {"sections": [{"length_m": km * 1000, "access": "continuous"}]}
        config = built(road | {"demand": {"time_s": [0, hours * 3600], "flow_veh_h": 5000}}, f"km{km}")
        own, _, ratio = beside(steered(config), plain(config), options.repeats)
        steps = float(ET.parse("out/statistics.xml").find("vehicleTripStatistics").get("totalTravelTime"))
        print(f"{km:2} km: {own / steps * 1e6:.2f} us a vehicle-step, {ratio} x plain sumo")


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
    """The same corridor alone, and beside a grid of 25,000 edges with 200 vehicles driving on it."""
    alone = repeated("gated", 2)
    grid = ["--grid", "--grid.number", 80, "--offset.y", 1000, "--prefix", "g", "--no-turnarounds"]
    run_tool("netgenerate", [*grid, "--alphanumerical-ids", "false", "-o", "grid.net.xml"], Path())
    run_tool("netconvert", ["-s", "gated2/corridor.net.xml,grid.net.xml", "-o", "city.net.xml"], Path())
    edges = re.findall(r'<edge id="(g[^"]*)"', Path("city.net.xml").read_text())
    trips = (f'<trip id="t{k}" depart="{5 * k}" from="{edges[7 * k]}" to="{edges[7 * k + 900]}"/>' for k in range(200))
    Path("city.rou.xml").write_text(f"<routes>{''.join(trips)}</routes>")
    inputs = '<net-file value="city.net.xml"/><route-files value="gated2/corridor.rou.xml,city.rou.xml"/>'
    Path("city.sumocfg").write_text(f'<configuration>{inputs}<lanechange.overtake-right value="true"/></configuration>')
    for name, config in (("alone", alone), ("in a city", "city.sumocfg")):
        own, reference, ratio = beside(steered(config), loop(config), options.repeats)
        print(f"{name:9}: {own - reference:.1f} s over the {reference:.1f} s of libsumo only stepping, {ratio}")
    study = [*BRIDGE, "compare", "city.sumocfg", "--model", "balancing", "--seeds", "0:5", "--jobs", "1"]
    own, single, _ = beside([*study, "--out", "study", "--force"], steered("city.sumocfg"), options.repeats)
    print(f"a study of 5 runs in the city: {own / 5 / single:.2f} of the time of 5 single runs")


def cores(options: argparse.Namespace) -> None:
    study = [*BRIDGE, "compare", "gated", "--model", "balancing", "--model", "logit", "--out", "study", "--force"]
    one, two = (min(timed([*study, "--jobs", jobs]) for _ in range(options.repeats)) for jobs in "12")
    print(f"20 runs: at best {one:.0f} s on one core and {two:.0f} s on two, {one / two:.2f} x as fast")


def main() -> None:
    parts = {part.__name__: part for part in (cost, length, memory, city, cores)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--step", type=float, default=1.0, help="SUMO's step length for `cost`, in seconds")
    parser.add_argument("--only", default="", help="a regular expression for the rows of `cost` to measure")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    compileall.compile_dir(Path(sumo_bridge.__file__).parent, quiet=1)  # As an installation has it.
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        subprocess.run(steered("paper"), check=True, capture_output=True)  # Compile, if that is still to do.
        for name in options.parts:
            parts[name](options)
            sys.stdout.flush()


if __name__ == "__main__":
    main()
