"""Demand in every form that SUMO takes. The cell model, and every model's run, must face SUMO's own vehicles."""

import random
import xml.etree.ElementTree as ET
from collections import Counter

import sumo_bridge
from generated.oracle import Verdict
from generated.roads import random_road
from generated.scenarios import Generated, write_config
from helpers import plain_sumo
from sumo_bridge.ctm.demand.inputs import load_sumo_inputs
from sumo_bridge.simulation.scenario.scenario import open_scenario

LISTING = ["intended-depart", "write-unfinished", "last-route"]
RATES = [
    'period="exp(0.08)" end="{end}"',
    'vehsPerHour="277" end="{end}"',
    'probability="0.07" end="{end}"',
    'number="13" end="{end}"',
    'number="9" period="11"',
    'number="8" probability="0.2"',
]


def generate(seed, folder):
    rng = random.Random(seed)
    road = random_road(rng)
    road.features.clear()
    road.write(folder)
    scale = 'scale="2.5"' * road.has(rng, "type scale", 0.25)
    types = f'<vType id="car"/><vType id="pool" vClass="{road.eligible_class}" {scale}/><vType id="van" length="6"/>'
    types += '<vTypeDistribution id="mix" vTypes="car van" probabilities="3 1"/>'
    whole = " ".join(f"e{k}" for k in range(len(road.sections)))
    routes = f'<route id="all" edges="{whole}"/><route id="short" edges="e0 e1 e2"/>'
    routes += '<routeDistribution id="either" routes="all short" probabilities="2 1"/>'
    entries = [(0, _flow(road, rng, "first", "pool", 0))]
    entries += [_entry(road, rng, f"d{k}", rng.randrange(180)) for k in range(rng.randint(3, 9))]
    if not road.has(rng, "unsorted", 0.15):
        entries.sort(key=lambda entry: entry[0])
    options = {
        "begin": rng.choice([20, 45]) * road.has(rng, "begin", 0.25),
        "end": 190 if road.has(rng, "end", 0.3) else 1500,
        "scale": rng.choice([0.6, 1.7]) if road.has(rng, "scale", 0.3) else 1,
        "random-depart-offset": 40 * road.has(rng, "offset", 0.15),
    }
    config = write_config(folder, types + routes + "".join(text for _, text in entries), "", options)
    return Generated(seed, config, "balancing", {}, road.features)


def _entry(road, rng, name, time):
    kind, last = rng.choice(["car", "pool", "mix"]), f"e{len(road.sections) - 1}"
    vehicle = f'id="{name}" type="{kind}" depart="{time}"'
    forms = {
        "trip": f'<trip {vehicle} from="e0" to="{last}"/>',
        "stop": f'<vehicle {vehicle} route="all"><stop edge="e0" endPos="300" duration="20" parking="true"/></vehicle>',
        "part of a route": f'<vehicle {vehicle} route="all" departEdge="1" arrivalEdge="2"/>',
        "person": f'<person id="{name}" depart="{time}"><personTrip from="e0" to="{last}" modes="car"/></person>',
        "interval": f'<interval begin="{time}" end="{time + 60}"><flow id="{name}" route="all" number="7"/></interval>',
    }
    form = rng.choice([*forms, *["flow"] * 6])
    road.features.add(form)
    return time, forms.get(form) or _flow(road, rng, name, kind, time)


def _flow(road, rng, name, kind, begin):
    route = "either" if road.has(rng, "route distribution", 0.2) else "all"
    lane = "random" if road.has(rng, "random lane", 0.15) else "best"
    rate = rng.choice(RATES[: 4 if name == "first" else None]).format(end=begin + 150)
    start = f'begin="{begin}" departLane="{lane}" departSpeed="max"'
    return f'<flow id="{name}" type="{kind}" route="{route}" {start} {rate}/>'


def judge(case):
    folder, faults = case.config.parent, []
    listing = [f"--vehroute-output.{name}" for name in LISTING]
    plain_sumo(case.config, "--seed", case.seed, "--vehroute-output", folder / "plain.xml", *listing, "--no-warnings")
    arguments = ["--vehroute-output", folder / "steered.xml", *listing]
    steered = sumo_bridge.run(case.config, case.model, case.seed, folder / "steered", sumo_args=arguments, force=True)
    ctm = sumo_bridge.simulate_macro(case.config, case.model, folder / "macro", seed=case.seed, force=True)
    if ctm.summary["vehicles"] != steered.summary["vehicles"]:
        faults.append(f"{ctm.summary['vehicles']} vehicles in the cell model, {steered.summary['vehicles']} in SUMO")
    plain, other = _listed(folder / "plain.xml"), _listed(folder / "steered.xml")
    is_noted = "demand" in steered.meta["note_kinds"]
    if not is_noted and any(plain[name] != other[name] for name in plain.keys() & other.keys()):
        faults.append("the models face different demands, without a note")
    with open_scenario(case.config) as scenario:
        (loaded,) = load_sumo_inputs(scenario, [case.seed]).vehicles
    ours = Counter((j.vehicle_type, time, j.route[-1]) for j, times in loaded.departures.items() for time in times)
    if not is_noted and (missing := Counter(v for v in plain.values() if v[1] is not None) - ours):
        faults.append(f"the cell model lacks {missing.total()} vehicles, such as {next(iter(missing))}")
    return Verdict(faults, ["demand"] * is_noted, steered.summary["crossings"])


def _listed(path):
    """The type, departure time and last edge of each vehicle."""
    return {
        vehicle.get("id"): (
            vehicle.get("type", "DEFAULT_VEHTYPE"),
            None if vehicle.get("depart") == "triggered" else float(vehicle.get("depart")),
            vehicle.find("route").get("edges").split()[int(vehicle.get("arrivalEdge", -1))],
        )
        for vehicle in ET.parse(path).getroot().iter("vehicle")
    }
