"""Small networks made with netconvert alone, the command line, and readers of SUMO's own outputs."""

import re
import shutil
import subprocess
import sys
import xml.etree.ElementTree as ET
from collections import Counter
from contextlib import contextmanager, suppress
from itertools import pairwise
from pathlib import Path

import numpy as np
import traci

import sumo_bridge
from sumo_bridge.readers.sumo_files.binaries import binary, environment, run_tool
from sumo_bridge.simulation.scenario.scenario import open_scenario

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared/scenarios"
CACC = '<vType id="car"/><vType id="pool" vClass="hov" carFollowModel="CACC"/>'
COMMAND = [sys.executable, "-m", "sumo_bridge"]
TYPES = '<vType id="car" tau="1.2"/><vType id="pool" vClass="{}" tau="1.2"/>'
GATED = [(500, "ggg"), (400, "gggM"), (600, "ggg|M"), (400, "gggM"), (400, "ggg|M")]


def cli(*arguments, cwd=None, status=0):
    done = subprocess.run([*COMMAND, *map(str, arguments)], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done


def run(scenario, out, model="balancing", seed=1, settings=None, sumo_args=(), **options):
    return sumo_bridge.run(scenario, model, seed, out, settings=settings, sumo_args=sumo_args, **options).meta


def layout_of(scenario, settings=None):
    with open_scenario(scenario, settings) as opened:
        return opened.layout


def plain_sumo(config, *arguments):
    subprocess.run([binary("sumo"), "-c", config, "--no-step-log", *map(str, arguments)], env=environment(), check=True)


@contextmanager
def started(api, config, *arguments):
    api.start([binary("sumo"), "-c", str(config), "--no-step-log", "--seed", "1", *map(str, arguments)])
    try:
        yield
    finally:
        with suppress(traci.FatalTraCIError):
            api.close()


def drive(api, jump=0):
    while api.simulation.getMinExpectedNumber() > 0:
        api.simulationStep(jump and api.simulation.getTime() + jump)


def road(sections, name="e", allow="hov", y=0, backwards=False):
    """Plain XML for a straight road. A section is (length, lanes from the kerb).

    g is general, M managed, | a barrier, w a sidewalk, c a cycle lane and t a truck ban. Lanes connect from the
    first managed lane outwards, or from the median where there is none.
    """
    permissions = {"M": f'allow="{allow}"', "w": 'allow="pedestrian"', "c": 'allow="bicycle"', "t": 'disallow="truck"'}
    total, x = sum(length for length, _ in sections), 0
    nodes = edges = connections = ""

    def barrier(text, index):
        at = text.find("|")
        return {at - 1: ' changeLeft="emergency"', at: ' changeRight="emergency"'}.get(index, "") if at > 0 else ""

    for k, (length, text) in enumerate([*sections, (0, "")]):
        nodes += f'<node id="{name}n{k}" x="{total - x if backwards else x}" y="{y}" radius="0"/>'
        x += length
        if lanes := text.replace("|", ""):
            ends = f'from="{name}n{k}" to="{name}n{k + 1}"'
            edges += f'<edge id="{name}{k}" {ends} numLanes="{len(lanes)}" speed="29" length="{length}">'
            edges += "".join(
                f'<lane index="{i}" {permissions.get(c, "")}{barrier(text, i)}/>' for i, c in enumerate(lanes)
            )
            edges += "</edge>"
    for k, ((_, first), (_, second)) in enumerate(pairwise(sections)):
        a, b = first.replace("|", ""), second.replace("|", "")
        anchors = [lanes.index("M") if "M" in lanes else len(lanes) for lanes in (a, b)]
        for i, kind in enumerate(a):
            j = i + anchors[1] - anchors[0]
            if 0 <= j < len(b) and kind not in "wc" and b[j] not in "wc":
                change = barrier(first, i) or barrier(second, j)
                connections += f'<connection from="{name}{k}" to="{name}{k + 1}" fromLane="{i}" toLane="{j}"{change}/>'
    return nodes, edges, connections


def flows(first, last, cars=2200, pools=1200, end=900, prefix=""):
    ways = f'from="{first}" to="{last}" begin="0" end="{end}" departLane="random" departSpeed="desired"'
    rates = [("car", cars), ("pool", pools)]
    return "".join(f'<flow id="{prefix}{t}" type="{t}" period="exp({q / 3600})" {ways}/>' for t, q in rates if q)


def scenario(folder, roads, demand, allow="hov", netconvert=(), options="", types=None):
    """Write a network, its demand and a configuration. Returns the configuration's path."""
    folder.mkdir(parents=True, exist_ok=True)
    for tag, parts in zip(("nodes", "edges", "connections"), zip(*roads, strict=True), strict=True):
        text = "".join(parts)
        if "--lefthand" in netconvert:  # The median is then on the right.
            text = re.sub("Left|Right", lambda side: {"Left": "Right", "Right": "Left"}[side[0]], text)
        (folder / f"{tag}.xml").write_text(f"<{tag}>{text}</{tag}>")
    arguments = ["-n", "nodes.xml", "-e", "edges.xml", "-x", "connections.xml", "-o", "net.xml", "--no-turnarounds"]
    run_tool("netconvert", [*arguments, *netconvert], folder)
    (folder / "routes.xml").write_text(f"<routes>{types or TYPES.format(allow)}{demand}</routes>")
    inputs = '<net-file value="net.xml"/><route-files value="routes.xml"/>'
    (folder / "s.sumocfg").write_text(f"<configuration>{inputs}{options}</configuration>")
    return folder / "s.sumocfg"


def simple(folder, sections=GATED, allow="hov", end=900, **more):
    return scenario(folder, [road(sections, allow=allow)], flows("e0", f"e{len(sections) - 1}", end=end), allow, **more)


def busy_continuous(folder):
    """4.2 km of continuous access, close to capacity: 6,700 veh/h, 60% of them eligible."""
    ways = 'from="e0" to="e0" end="1200" departLane="best" departSpeed="max"'
    demand = f'<flow id="c" type="car" vehsPerHour="2680" {ways}/><flow id="p" type="pool" vehsPerHour="4020" {ways}/>'
    return scenario(folder, [road([(4200, "gggM")])], demand)


def m50(folder):
    """Dublin's M50 comes with routes but no demand. This gives each route a flow, five of them heavy."""
    for path in (SHARED / "m50").glob("*.xml"):
        shutil.copyfile(path, folder / path.name)
    routes = re.findall(r'<route id="([^"]*)"', (folder / "M50_routes.rou.xml").read_text())
    flow = '<flow id="f{}" route="{}" type="PKW" end="600" period="exp({})" departLane="best" departSpeed="max"/>'
    demand = "".join(flow.format(k, name, 0.15 if k < 5 else 0.02) for k, name in enumerate(routes))
    (folder / "demand.xml").write_text(f"<routes>{demand}</routes>")
    (folder / "s.sumocfg").write_text(
        '<configuration><net-file value="M50network.net.xml"/><route-files value="demand.xml"/>'
        '<additional-files value="vtypes.add.xml,M50_routes.rou.xml"/></configuration>'
    )
    return folder / "s.sumocfg"


# How to get each one's configuration, and the first and last edge of its freeway.
REAL_ROADS = {
    "CA 134": (lambda _: SHARED / "ca134/config_file.sumocfg", "119257914", "119257908#3"),
    "M50": (m50, "106130759", "48290550-AddedOffRampEdge"),
}


def asked_share(out, interface):
    """The share of the eligible vehicles that the model put in the managed lane."""
    rows = sumo_bridge.load(out).interfaces.query(f"interface == '{interface}'").dropna(subset="model_share")
    return np.average(rows["model_share"], weights=rows["eligible_veh"])


def asked_flow_share(out, interface):
    rows = sumo_bridge.load(out).interfaces.query(f"interface == '{interface}'").dropna(subset="model_flow_share")
    return np.average(rows["model_flow_share"], weights=rows.filter(like="demand_").sum(axis=1))


def loops(folder, lanes, position=-20):
    """SUMO options for loop detectors that log each vehicle into loops.xml."""
    detectors = "".join(f'<instantInductionLoop id="{n}" lane="{n}" pos="{position}" file="loops.xml"/>' for n in lanes)
    (folder / "loops.add.xml").write_text(f"<additional>{detectors}</additional>")
    return ["-a", str(folder / "loops.add.xml")]


def passes(folder, vehicle_type=None):
    """Vehicles counted on each lane."""
    events = ET.parse(folder / "loops.xml").getroot()
    lanes = {(e.get("vehID"), e.get("id").rpartition("_")[0]): e for e in events if e.get("state") == "enter"}
    return Counter(e.get("id") for e in lanes.values() if vehicle_type in (None, e.get("type")))


def passages(folder, lanes):
    """For each lane, the time and type of each vehicle that passed its loop."""
    events = [e for e in ET.parse(folder / "loops.xml").getroot() if e.get("state") == "enter"]
    return [
        {e.get("vehID"): (float(e.get("time")), e.get("type").partition("@")[0]) for e in events if e.get("id") == lane}
        for lane in lanes
    ]


def share_on(counts, managed):
    """The share on these lanes, of all on their edge."""
    edge = managed[0].rpartition("_")[0]
    return sum(counts[lane] for lane in managed) / sum(n for lane, n in counts.items() if lane.startswith(f"{edge}_"))


def trips(path):
    return [trip.attrib for trip in ET.parse(path).getroot().iter("tripinfo")]


def mean_trip(out):
    return np.mean([float(trip["duration"]) + float(trip["departDelay"]) for trip in trips(Path(out, "tripinfo.xml"))])


def assert_safe(out):
    """By SUMO's own count, nobody crashed, was teleported or failed to arrive."""
    statistics = ET.parse(Path(out, "statistics.xml")).getroot()
    assert statistics.find("teleports").get("total") == "0"
    assert statistics.find("safety").get("collisions") == "0"
    assert statistics.find("vehicles").get("running") == "0"
    assert int(statistics.find("vehicles").get("inserted")) > 0
