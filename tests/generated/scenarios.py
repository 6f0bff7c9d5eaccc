"""A random road with its traffic, its drivers, and what happens to it during the run."""

import random
from dataclasses import dataclass
from pathlib import Path

from generated.roads import random_road

DEMAND_ENDS = 240  # s
END = 1500  # s. Everybody who is not stuck has arrived long before.
TIME_TO_TELEPORT = 200  # s. Longer than any closure.
MODELS = ["balancing", "balancing", "logit", "exact", "fixed:share=0", "fixed:share=0.5", "fixed:share=1"]
FOLLOWING = ["Krauss"] * 4 + ["IDM", "EIDM", "ACC", "CACC", "W99"]


@dataclass
class Generated:
    seed: int
    config: Path
    model: str
    settings: dict
    features: set


def generate(seed, folder):
    rng = random.Random(seed)
    road = random_road(rng)
    limit = '<restriction vClass="truck" speed="22"/>' * road.has(rng, "class limit", 0.2)
    road.write(folder, limit, ["--no-internal-links"] * road.has(rng, "no junction lanes", 0.1))
    step, following = rng.choice([1, 1, 0.5, 0.5, 0.25]), rng.choice(FOLLOWING)
    if following != "Krauss":  # SUMO's other models are made for shorter steps.
        step = min(step, 0.5 if following in ("IDM", "W99") else 0.25)
    road.features |= {following, f"step {step}"}
    routes, events = _types(road, rng, step, following) + _flows(road, rng), _closures(road, rng) + _sign(road, rng)
    options = {"step-length": step, "end": END, "time-to-teleport": TIME_TO_TELEPORT, **_lane_changing(road, rng)}
    options |= {"ignore-route-errors": "true"}  # A closed lane may be a route's only one for a while.
    config = write_config(folder, routes, events, options)
    settings = {"exchange": rng.choice(["net", "net", "net", "gross"])}
    return Generated(seed, config, rng.choice(MODELS), settings, road.features)


def write_config(folder, routes, events, options):
    (folder / "routes.xml").write_text(f"<routes>{routes}</routes>")
    (folder / "events.xml").write_text(f"<additional>{events}</additional>")
    files = {"net-file": "net.xml", "route-files": "routes.xml", "additional-files": "events.xml"}
    text = "".join(f'<{name} value="{value}"/>' for name, value in (files | options).items())
    (folder / "s.sumocfg").write_text(f"<configuration>{text}</configuration>")
    return folder / "s.sumocfg"


def _types(road, rng, step, following):
    slow_to_act = step < 1 and road.has(rng, "action steps", 0.35)
    shared = 'tau="1.4" actionStepLength="1"' if slow_to_act else 'tau="1.2"'
    return (
        f'<vType id="car" {shared}/><vType id="truck" vClass="truck" {shared}/>'
        f'<vType id="pool" vClass="{road.eligible_class}" carFollowModel="{following}" {shared}/>'
    )


def _lane_changing(road, rng):
    if road.has(rng, "sublanes", 0.12):
        return {"lateral-resolution": 0.8}
    return {"lanechange.duration": 3} if road.has(rng, "slow lane changes", 0.12) else {}


def _flows(road, rng):
    lanes = min(section.general for section in road.sections)
    through, eligible = rng.uniform(500, 1500) * lanes, rng.uniform(0.1, 0.6)
    shares = {"pool": eligible, "car": 0.9 * (1 - eligible), "truck": 0.1 * (1 - eligible)}
    last, flows = len(road.sections) - 1, []
    for origin, joins in road.origins.items():
        for destination, leaves in road.destinations.items():
            rate = through if (origin, leaves) == ("e0", last) else rng.uniform(80, 250)
            direct = destination in road.carpools_only
            if leaves < joins + (origin != "e0") or (direct and origin != "e0"):
                continue
            for kind, share in {"pool": 0.5}.items() if direct else shares.items():
                trip = f'id="{kind}-{origin}-{destination}" type="{kind}" from="{origin}" to="{destination}"'
                ending = _arrival(road, rng) if kind == "pool" and leaves == last else ""
                timing = f'end="{DEMAND_ENDS}" period="exp({rate * share / 3600:.5f})"'
                flows.append(f'<flow {trip} {timing} departLane="best" departSpeed="max" {ending}/>')
    return "".join(flows)


def _arrival(road, rng):
    last = len(road.sections) - 1
    return f'arrivalLane="{road.index(last, rng.choice(road.depths(last)))}"' * road.has(rng, "arrival lane", 0.15)


def _closures(road, rng):
    """A lane of either group closes for a while."""
    k = rng.randrange(1, len(road.sections))
    section = road.sections[k]
    depths = [depth for depth in road.depths(k) if depth < 0 or section.general > 1]
    if not depths or not road.has(rng, "closure", 0.3):
        return ""
    begin, lane = rng.randrange(0, 150), f"e{k}_{road.index(k, rng.choice(depths))}"
    interval = f'<interval begin="{begin}" end="{begin + 120}"><closingLaneReroute id="{lane}"/></interval>'
    return f'<rerouter id="works" edges="e0">{interval}</rerouter>'


def _sign(road, rng):
    k = rng.randrange(len(road.sections))
    lanes = " ".join(f"e{k}_{road.index(k, depth)}" for depth in road.depths(k))
    steps = f'<step time="{rng.randrange(0, 120)}" speed="{rng.choice([14, 20, 25])}"/><step time="220" speed="-1"/>'
    return f'<variableSpeedSign id="sign" lanes="{lanes}">{steps}</variableSpeedSign>' * road.has(rng, "sign", 0.3)
