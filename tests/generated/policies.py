"""A generated scenario under a random policy. Nobody may be stranded, or enter the lane without a right."""

import random
import xml.etree.ElementTree as ET
from itertools import count

from generated import oracle, scenarios
from sumo_bridge.road.corridor.meters import possible_meters
from sumo_bridge.simulation.scenario.scenario import open_scenario

HOURS = {"00:01-00:03": (60, 180), "00:02-01:00": (120, 3600), "23:00-00:02": (0, 120)}


def generate(seed, folder):
    case, rng = scenarios.generate(seed, folder), random.Random(-seed)
    choices = {"hours": list(HOURS), "min_occupancy": [3], "violators": [0.1, 0.4]}
    policy = {key: rng.choice(values) for key, values in choices.items() if rng.random() < 0.5} or {"rule": "open"}
    case.settings |= policy
    if seed % 3 == 0 and "rule" not in policy:
        policy["pricing"] = rng.choice(["fixed", "density", "speed"])
        case.settings |= policy | {"rule": "toll", "price": 0.1, "floor": 0.05, "update_s": 60}
        case.settings["carpool_price_share"] = rng.choice([0, 0.5])
    case.features |= {f"{key}={value}" for key, value in policy.items()}
    case.model = rng.choice([case.model, case.model, "native"])
    return case


def generate_with_friction(seed, folder):
    """The same scenarios with a separation. Some also limit the lane's lead over a queue, as real roads do."""
    case, rng = generate(seed, folder), random.Random(seed)
    case.settings["separation"] = rng.choice(["line", "buffer", "barrier"])
    case.settings |= rng.choice([{}, {"max_speed_difference_km_h": 20}])
    case.features.add(f"separation={case.settings['separation']}")
    return case


def generate_with_metering(seed, folder):
    """The same scenarios with ramp meters. Those without a ramp to meter are skipped."""
    rng = random.Random(seed)
    rule = rng.choice([{"metering": "alinea", "target_occupancy_pct": 6}, {"rate_veh_h": 300}, {"rate_veh_h": 700}])
    for attempt in count():
        case = generate(seed + 100_000 * attempt, folder / str(attempt))
        with open_scenario(case.config, case.settings) as opened:
            if any(possible_meters(opened.layout, 100)):
                case.settings |= rule | {"bypass": rng.random() < 0.4}
                case.features |= {f"{key}={case.settings[key]}" for key in (*rule, "bypass")}
                return case


def judge(case):
    run = oracle.run(case, case.model)
    faults, excused = oracle.added_incidents(case, run)
    if intruders := _intruders(case, run):
        faults.append(f"{len(intruders)} entered without a right, such as {min(intruders)}")
    return oracle.Verdict(faults, excused, run.summary["crossings"])


def _intruders(case, run):
    if case.settings.get("rule") == "open":
        return set()
    begin, end = HOURS.get(case.settings.get("hours"), (0, scenarios.END))
    types = {node.get("id"): node.get("vClass") for node in ET.parse(case.config.with_name("routes.xml")).iter("vType")}
    managed, eligible = (set(run.meta["layout"][key]) for key in ("managed_lanes", "eligible_classes"))
    entered = {
        change.get("id")
        for change in ET.parse(run.path / "changes.xml").iter("change")
        if begin <= float(change.get("time")) < end
        and change.get("to") in managed
        and change.get("from") not in managed
        and types[change.get("type").partition("@")[0]] not in eligible
    }
    return entered - set(run.permits["vehicle"])
