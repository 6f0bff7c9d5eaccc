"""Roads with rules, retrofitted. SUMO runs the original and the copy, and its outputs must agree.

A carpool obeys every rule that bound it as a car, and the new lane every rule that bound the whole road. Away from the
new lane, lengths and signals are as before.
"""

import random
import xml.etree.ElementTree as ET
from collections import Counter

import sumo_bridge
from generated.oracle import Verdict
from generated.roads import SPEED, plain_road
from generated.scenarios import Generated, write_config
from helpers import plain_sumo, trips

CLASS_LIMIT, SIGN = 24, 16  # m/s
SIGN_EDGE, CLOSED_EDGE, CLOSED = "e2", "e3", (100, 130)
MARGIN = 0.5  # m/s
BRAKING = 6  # s in which a driver may be too close to stop for a closure.


def generate(seed, folder):
    rng = random.Random(seed)
    road = plain_road(rng)
    last = len(road.sections) - 1
    if road.has(rng, "change lists", 0.3):
        lists = rng.choice(['changeLeft="passenger"', 'changeRight="passenger truck"'])
        road.xml["edges"] = [edge.replace("<lane ", f"<lane {lists} ") for edge in road.xml["edges"]]
    if road.has(rng, "cars and lorries only", 0.3):
        road.xml["edges"] = [edge.replace("<lane ", '<lane allow="passenger truck" ') for edge in road.xml["edges"]]
    limit = f'<restriction vClass="passenger" speed="{CLASS_LIMIT}"/>' * road.has(rng, "class limit", 0.4)
    signals = ["--tls.set", f"n{rng.randint(1, last)}", "--tls.green.time", 47] * road.has(rng, "signal", 0.3)
    road.write(folder, limit, signals)
    types = '<vType id="car" speedDev="0"/><vType id="truck" vClass="truck" maxSpeed="22" speedDev="0"/>'
    flows = [("car", "e0", f"e{last}", 4), ("truck", "e0", f"e{last}", 25)]
    flows += [("car", origin, f"e{last}", 30) for origin in list(road.origins)[1:]]
    flows += [("car", "e0", destination, 20) for destination in list(road.destinations)[1:]]
    timing = 'end="200" departLane="best" departSpeed="max" departPos="0"'
    routes = "".join(
        f'<flow id="{k}-{a}-{b}" type="{k}" from="{a}" to="{b}" period="{p}" {timing}/>' for k, a, b, p in flows
    )
    config = write_config(folder, types + routes, _events(road, rng), {"ignore-route-errors": "true"})
    options = {
        "convert": road.has(rng, "convert", 0.3),
        "access": "gated" if road.has(rng, "gated", 0.3) else "continuous",
    }
    return Generated(seed, config, "fixed:share=0.8", options | {"to_edge": f"e{last - 1}"}, road.features)


def _events(road, rng):
    width, last = road.sections[0].general, len(road.sections) - 1
    lanes = {edge: [f"{edge}_{i}" for i in range(width)] for edge in (SIGN_EDGE, CLOSED_EDGE, f"e{last}")}
    loop = '<inductionLoop id="{0}" lane="{0}" pos="-10" vTypes="car" file="loops.xml" period="9999"/>'
    events = "".join(map(loop.format, lanes[f"e{last}"]))
    if road.has(rng, "sign", 0.4):
        step = f'<step time="0" speed="{SIGN}"/>'
        gantry = lanes[SIGN_EDGE] if rng.random() < 0.5 else [" ".join(lanes[SIGN_EDGE])]
        events += "".join(
            f'<variableSpeedSign id="s{k}" lanes="{on}">{step}</variableSpeedSign>' for k, on in enumerate(gantry)
        )
    elif road.has(rng, "speed calibrator", 0.3):
        events += (
            f'<calibrator id="c" edge="{SIGN_EDGE}" pos="0"><flow begin="0" end="9999" speed="{SIGN}"/></calibrator>'
        )
    if "speed calibrator" not in road.features and road.has(rng, "closure", 0.3):  # A calibrator removes queues.
        closed = "".join(f'<closingLaneReroute id="{lane}"/>' for lane in lanes[CLOSED_EDGE])
        interval = f'<interval begin="{CLOSED[0]}" end="{CLOSED[1]}">{closed}</interval>'
        events += f'<rerouter id="r" edges="e0">{interval}</rerouter>'
    elif len(road.destinations) > 1 and road.has(rng, "rerouter by type", 0.4):
        target = f'<interval begin="0" end="9999"><destProbReroute id="{list(road.destinations)[1]}"/></interval>'
        events += f'<rerouter id="r" edges="e0" vTypes="car">{target}</rerouter>'
    return events


def judge(case):
    folder, copy = case.config.parent, case.config.with_name("copy")
    made = sumo_bridge.retrofit(case.config, "e1", out=copy, eligible_share=0.4, force=True, **case.settings)
    plain_sumo(case.config, "--tripinfo-output", folder / "tripinfo.xml", "--no-warnings")
    traces = ["--fcd-output", folder / "fcd.xml", "--fcd-output.attributes", "type,speed,lane,pos"]
    run = sumo_bridge.run(made, case.model, case.seed, folder / "steered", sumo_args=traces, force=True)
    before, after = trips(folder / "tripinfo.xml"), trips(run.path / "tripinfo.xml")
    checks = {
        "trips end elsewhere, or lorries became cars": _fates(before) == _fates(after),
        "the detectors' filter counts others": _counted(folder) == _counted(copy),
        "lengths changed": _lengths(folder).items() <= _lengths(copy).items(),
        "routes changed in length": abs(_mean_length(before) - _mean_length(after)) < 1,
        "signals changed": _programs(folder) == _programs(copy),
        "the lane is not used": run.summary["managed_share"] > 0.02 or "rerouter by type" in case.features,
        "netconvert changed more than the lane": not any("netconvert" in note for note in made.notes),
    }
    faults = [fault for fault, holds in checks.items() if not holds] + _broken_rules(case, folder / "fcd.xml")
    return Verdict(faults, [], run.summary["crossings"])


def _fates(listed):
    return Counter(
        (trip["id"], trip["vType"].partition("_")[0], trip["arrivalLane"].rpartition("_")[0]) for trip in listed
    )


def _mean_length(listed):
    return sum(float(trip["routeLength"]) for trip in listed) / len(listed)


def _counted(folder):
    return sum(int(interval.get("nVehContrib")) for interval in ET.parse(folder / "loops.xml").getroot())


def _lengths(folder):
    lanes = ET.parse(folder / "net.xml").getroot().iter("lane")
    return {lane.get("id"): lane.get("length") for lane in lanes if not lane.get("id").startswith(":")}


def _programs(folder):
    return [phase.attrib for phase in ET.parse(folder / "net.xml").getroot().iter("phase")]


def _broken_rules(case, traces):
    broken, seen = set(), set()
    slow_zone = not case.features.isdisjoint({"sign", "speed calibrator"})
    for step in ET.parse(traces).getroot():
        for vehicle in step:
            edge, is_car = vehicle.get("lane").rpartition("_")[0], vehicle.get("type").startswith("car")
            limit = CLASS_LIMIT if "class limit" in case.features and is_car and edge.startswith("e") else SPEED
            limit = SIGN if slow_zone and edge == SIGN_EDGE else limit
            if float(vehicle.get("speed")) > limit + MARGIN and float(vehicle.get("pos")) > 100:
                broken.add(f"{vehicle.get('type')} is over the limit on {vehicle.get('lane')}")
            is_closed = "closure" in case.features and CLOSED[0] + BRAKING < float(step.get("time")) < CLOSED[1]
            if edge == CLOSED_EDGE and is_closed and vehicle.get("id") not in seen:
                broken.add(f"{vehicle.get('type')} enters the closed {vehicle.get('lane')}")
            seen.update([vehicle.get("id")] if edge == CLOSED_EDGE else [])
    return sorted(broken)
