"""A policy equals the network that has it built in, and steering costs no more than its split implies.

Each road is built twice, with and without the restriction of its managed lane. Plain SUMO on one is the oracle for the
product on the other.
"""

import copy
import random
import xml.etree.ElementTree as ET
from dataclasses import dataclass

import numpy as np

import sumo_bridge
from generated import oracle
from generated.roads import add_unrelated_lanes, ordinary_road
from generated.scenarios import END, Generated, write_config
from helpers import mean_trip

DEMAND_ENDS = 420  # s
TRIP_TOLERANCE, SHARE_TOLERANCE = 0.03, 0.03
MORE_SEEDS = 5  # A difference counts only if it remains in the mean with these.
OVERLOAD = 1700  # veh/h a lane. With SUMO's drivers, lane changes begin to break down a busier lane group.
MODELS = ["balancing", "balancing", "logit", "exact", "fixed:share=0.3"]
SHOULDERS = {"shoulder": 'allow="emergency"', "closed lane": 'disallow="all"'}


@dataclass
class Pair(Generated):
    built_in: object = None  # The configuration whose network has the policy built in.
    managed: tuple = ()
    unrelated: tuple = ()


def generate(seed, folder, changes=("open", "by class", "by type", *SHOULDERS)):
    rng = random.Random(seed)
    road = ordinary_road(rng)
    unrelated, more_flows = add_unrelated_lanes(road, rng)
    change = rng.choice([own for own in changes if own not in SHOULDERS or not (road.converts or road.carpools_only)])
    drivers = "" if road.has(rng, "default drivers", 0.6) else 'tau="1.2" lcKeepRight="0"'
    flows = _flows(road, rng) + more_flows
    managed = [f"e{k}_{road.index(k, -1)}" for k, section in enumerate(road.sections) if section.managed]

    def written(place, permission, carpool_class=road.eligible_class):
        variant = copy.deepcopy(road)
        edges = road.xml["edges"]
        variant.xml["edges"] = [e.replace(road.reserved, permission) if 'type="road"' in e else e for e in edges]
        variant.write(place)
        types = f'<vType id="car" {drivers}/><vType id="truck" vClass="truck"/>'
        types += f'<vType id="pool" vClass="{carpool_class}" {drivers}/>'
        return write_config(place, types + flows, "", {"end": END})

    if change.startswith("by"):
        eligible = {"eligible_classes": road.eligible_class} if change == "by class" else {"eligible_types": "pool"}
        is_a_car = change == "by type" and not road.carpools_only and "ramp bypass" not in road.features
        config = written(folder, "", "passenger" if is_a_car else road.eligible_class)
        settings, built_in = {"managed_lanes": managed, **eligible}, written(folder / "built-in", road.reserved)
    else:
        config, built_in = written(folder, SHOULDERS.get(change, road.reserved)), written(folder / "built-in", "")
        settings = {"rule": "open", **({"managed_lanes": managed} if change in SHOULDERS else {})}
    return Pair(seed, config, "native", settings, road.features | {change}, built_in, managed, unrelated)


def generate_steered(seed, folder):
    case = generate(seed, folder, ("open", "open", "open", "by class", "shoulder"))
    case.model = random.Random(-seed).choice(MODELS)
    return case


def _flows(road, rng):
    through = rng.uniform(700, 1450) * min(section.general + section.managed for section in road.sections)
    eligible, trucks, last = rng.uniform(0.1, 0.3), 0.05 * road.has(rng, "trucks", 0.3), len(road.sections) - 1
    flows = []
    for origin, joins in road.origins.items():
        for destination, leaves in road.destinations.items():
            is_direct = destination in road.carpools_only
            if leaves < joins + (origin != "e0") or (is_direct and origin != "e0"):
                continue
            rate = through if (origin, leaves) == ("e0", last) else 100
            shares = {"pool": 0.5} if is_direct else {"pool": eligible, "car": 1 - eligible - trucks, "truck": trucks}
            for kind, share in (entry for entry in shares.items() if entry[1]):
                trip = f'id="{kind}-{origin}-{destination}" type="{kind}" from="{origin}" to="{destination}"'
                timing = f'end="{DEMAND_ENDS}" period="exp({rate * share / 3600:.5f})"'
                flows.append(f'<flow {trip} {timing} departLane="best" departSpeed="max"/>')
    return "".join(flows)


def judge(case):
    """Unsteered traffic under the policy, against plain SUMO on the network that has the policy built in."""
    run = oracle.run(case, "native")

    def differences(seed):
        ours, theirs = _ours(case, seed, "native").path, _plain(case, seed)
        return mean_trip(ours) / mean_trip(theirs) - 1, _share(ours, case.managed) - _share(theirs, case.managed)

    trip, share = _settled(differences, case.seed, lambda d: abs(d[0]) > TRIP_TOLERANCE or abs(d[1]) > SHARE_TOLERANCE)
    checks = {
        f"trips differ by {trip:+.1%}": abs(trip) <= TRIP_TOLERANCE,
        f"the lane's share differs by {share:+.3f}": abs(share) <= SHARE_TOLERANCE,
        "other lanes are studied": sorted(run.meta["layout"]["managed_lanes"]) == sorted(case.managed),
        "cars use an unrelated restricted lane": not _cars_in(run.path, case.unrelated),
    }
    return oracle.Verdict([fault for fault, holds in checks.items() if not holds], [], run.summary["crossings"])


def judge_steered(case):
    """Steered trips against unsteered ones, wherever the split overloads neither lane group."""
    run = oracle.run(case, case.model)
    faults, excused = oracle.added_incidents(case, run, case.built_in)
    if _highest_lane_flow(case) > OVERLOAD:
        return oracle.Verdict(faults, [*excused, "overload"], run.summary["crossings"])

    def cost(seed):
        return (mean_trip(_ours(case, seed, case.model).path) / mean_trip(_plain(case, seed)) - 1,)

    (extra,) = _settled(cost, case.seed, lambda own: own[0] > TRIP_TOLERANCE)
    faults += [f"steering costs {extra:+.1%}"] if extra > TRIP_TOLERANCE else []
    return oracle.Verdict(faults, excused, run.summary["crossings"])


def _settled(measure, seed, is_off):
    first = measure(seed)
    return np.mean([first, *map(measure, range(seed + 1, seed + 1 + MORE_SEEDS))], axis=0) if is_off(first) else first


def _ours(case, seed, model):
    if seed == case.seed:
        return sumo_bridge.load(case.config.with_name("native" if model == "native" else "steered"))
    out = case.config.with_name("again")
    arguments = oracle.outputs(case.config, out)
    return sumo_bridge.run(case.config, model, seed, out, settings=case.settings, sumo_args=arguments, force=True)


def _plain(case, seed):
    return oracle.plain(case.built_in, seed)


def _lane_times(out):
    return {lane.get("id"): float(lane.get("sampledSeconds")) for lane in ET.parse(out / "lanes.xml").iter("lane")}


def _share(out, lanes):
    """Of the time that vehicles spent on these lanes' edges."""
    times, edges = _lane_times(out), {lane.rpartition("_")[0] for lane in lanes}
    return sum(times[lane] for lane in lanes) / sum(t for lane, t in times.items() if lane.rpartition("_")[0] in edges)


def _cars_in(out, lanes):
    entered = [own.get("id") for own in ET.parse(out / "changes.xml").iter("change") if own.get("to") in lanes]
    departed = [own.get("id") for own in ET.parse(out / "tripinfo.xml").getroot() if own.get("departLane") in lanes]
    return [name for name in entered + departed if not name.startswith("pool")]


def _highest_lane_flow(case):
    """What the model's split puts on one lane while the demand lasts, by the cell transmission model."""
    roomy = {"diagram.gp.capacity_veh_h_lane": 2600, "diagram.managed.capacity_veh_h_lane": 2600}
    out = case.config.with_name("macro")
    cells = sumo_bridge.simulate_macro(
        case.config, case.model, out, seed=case.seed, settings=[case.settings, roomy], force=True
    ).cells
    busy = cells.query(f"180 <= time_s < {DEMAND_ENDS} and lanes > 0")
    return (busy["flow_veh_h"] / busy["lanes"]).groupby([busy["cell"], busy["group"]]).mean().max()
