"""Relations between two runs that hold for any combination of settings, in both simulators.

Most faults of this kind lie between two features that each work alone. So every case draws a road, a policy, controls
and a lane choice model, and then checks each relation on top of them.
"""

import random
from dataclasses import dataclass

import helpers as h
import sumo_bridge
from generated.oracle import Verdict
from generated.scenarios import Generated

DEMAND_ENDS = 300  # s
MODELS = ["native", "balancing", "logit", "exact", "fixed:share=0.3"]
POLICIES = [
    {},
    {"rule": "open"},
    {"min_occupancy": 3},
    {"hours": "00:02-00:04"},
    {"violators": 0.1},
    {"rule": "toll", "price": 0.2},
    {"rule": "toll", "pricing": "density"},
]
SIMULATORS = {"SUMO": sumo_bridge.run, "CTM": sumo_bridge.simulate_macro}
MEASURES = ("vehicles", "person_hours", "mean_delay_s", "vehicle_km", "managed_share", "revenue", "managed_45mph_share")
ROUNDING = 1e-3  # SUMO's files have two decimals, and the CTM's time step follows the shortest cell of all corridors.
# SUMO's drivers are random, and any control changes their luck. A difference counts if it stays in the mean of SEEDS.
NOISE, SEEDS = {"SUMO": 0.02, "CTM": 0.005}, 5


@dataclass
class Related(Generated):
    control: dict = None  # It slows the traffic.
    idle: dict = None  # These settings cannot bind, ...
    idle_options: tuple = ()  # ... and these options of SUMO change only names and formats.


def generate(seed, folder):
    rng = random.Random(seed)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "road.toml").write_text(_road(rng))
    controls = {
        "friction": {"separation": rng.choice(["line", "buffer", "barrier"]), "capacity_pc_h": rng.choice([900, 1500])},
        "meter": {"rate_veh_h": rng.choice([200, 400]), "bypass": rng.random() < 0.3},
        "limit": {"flow_limits": [_limit(rng, rng.choice([900, 1500]))]},
    }
    added, *others = rng.sample(sorted(controls), rng.choice([1, 2]))
    # A control upstream of a flow limit may relieve its queue. So a limit is only ever the added control.
    present = [name for name in others if name != "limit"]
    settings = rng.choice(POLICIES) | {key: value for name in present for key, value in controls[name].items()}
    controls[added].pop("bypass", None)  # It adds a lane.
    idle = {
        "flow_limits": [_limit(rng, 20_000)],
        "hours": "23:00-22:00",
        "min_occupancy": 2,
        "cap": 1000,
        "peak_hours": "00:00-12:00",
        "study_period": "00:00-12:00",
    }
    idle = {key: idle[key] for key in rng.sample(sorted(idle), 3) if key not in settings}
    options = rng.choice([("--scale-suffix", "_"), ("--human-readable-time",), ("--precision", 4)])
    features = {f"added {added}", *present, *settings, *(f"idle {key}" for key in idle)}
    return Related(seed, folder / "road.toml", rng.choice(MODELS), settings, features, controls[added], idle, options)


def _road(rng):
    """Light traffic, so that the road has no bottleneck of its own."""
    lanes = rng.choice([2, 3])
    lines = rng.choice([["continuous"] * 4, ["gate", "closed", "gate", "closed"], ["none", "gate", "closed", "gate"]])
    sections = ", ".join(f'{{ length_m = {rng.randrange(450, 700)}, access = "{line}" }}' for line in lines)
    return f"""
        lanes = {lanes}
        speed_km_h = {rng.choice([90, 105, 120])}
        sections = [{sections}]
        ramps = [{{ name = "Oak", kind = "on", at_m = {rng.randrange(600, 1000)}, flow_veh_h = 500 }}]
        [demand]
        time_s = [0, {DEMAND_ENDS}]
        flow_veh_h = {lanes * rng.randrange(700, 1100)}
        eligible_share = {rng.uniform(0.15, 0.35):.2f}
        truck_share = {rng.choice([0, 0.05])}
    """


def _limit(rng, flow):
    return {"position_m": rng.randrange(1400, 1750), "time_s": [0, DEMAND_ENDS], "flow_veh_h": [flow]}


def judge(case):
    faults = [
        f"{simulator}: {fault}"
        for simulator in SIMULATORS
        for relation in (idle_settings, slowing_control, stored_run, second_corridor)
        for fault in relation(case, simulator)
    ]
    return Verdict([*faults, *stored_search(case)], [], 0)


def _run(case, simulator, *settings, scenario=None, seed=0, sumo_args=()):
    options = {"seed": case.seed + seed, "settings": settings, "sumo_args": sumo_args, "force": True}
    return SIMULATORS[simulator](scenario or case.config, case.model, out=case.config.with_name("run"), **options)


def _differences(first, second, keys=MEASURES):
    for key in keys:
        one, other = first.get(key) or 0, second.get(key) or 0
        if abs(one - other) > ROUNDING * max(abs(one), 1):
            yield f"{key} from {one:.5g} to {other:.5g}"


def idle_settings(case, simulator):
    """A setting that cannot bind changes nothing."""
    before = _run(case, simulator, case.settings).summary
    after = _run(case, simulator, case.settings, case.idle, sumo_args=case.idle_options).summary
    yield from (f"{case.idle} {case.idle_options} change {text}" for text in _differences(before, after))


def slowing_control(case, simulator):
    """A limit, a meter or friction never shortens the trips, and all the time that it adds is delay."""

    def changes(seed):
        before, after = (_run(case, simulator, case.settings, own, seed=seed).summary for own in ({}, case.control))
        trip = after["mean_trip_s"] - before["mean_trip_s"]
        delay = after["mean_delay_s"] - before["mean_delay_s"]
        return trip / before["mean_trip_s"], (trip - delay) / before["mean_trip_s"]

    trip, without_delay = changes(0)
    if trip < -NOISE[simulator] or abs(without_delay) > NOISE[simulator]:
        trip, without_delay = (sum(own) / SEEDS for own in zip(*map(changes, range(SEEDS)), strict=True))
    if trip < -NOISE[simulator]:
        yield f"{case.control} shortens trips by {-trip:.1%}"
    if abs(without_delay) > NOISE[simulator]:
        yield f"{case.control} changes the trip time less delay by {without_delay:+.1%}"


def stored_run(case, simulator):
    """The settings in a run's record give its result again."""
    first = _run(case, simulator, case.settings, case.control)
    again = _run(case, simulator, first.meta["settings"])
    yield from (f"its stored settings change {text}" for text in _differences(first.summary, again.summary))


def stored_search(case):
    """best.toml gives the result of the best trial."""
    options = {"settings": case.settings, "model": case.model, "simulator": "macro", "screen_seeds": [case.seed]}
    out, vary = case.config.with_name("search"), {"capacity_drop": [0.05], "exit_margin_m": [200, 400]}
    search = sumo_bridge.optimize(case.config, vary, out, jobs=1, **options)
    best = search.trials.iloc[search.meta["verdict"]["trial"]].dropna()
    yield from (
        f"best.toml changes {text}" for text in _differences(best, _run(case, "CTM", out / "best.toml").summary)
    )


def second_corridor(case, simulator):
    """A road with two separate corridors has the totals of both, and the worse share of time at 45 mph.

    The drivers draw no random numbers, so each corridor has the same traffic with and without the other.
    """
    rng = random.Random(case.seed)
    roads = {
        "east": h.road([(500, "ggM"), (700, "gg|M"), (400, "ggM")], "east"),
        "west": h.road([(600, "gggM"), (600, "gggM"), (300, "gggM")], "west", y=80, backwards=True),
    }
    types = "".join(
        f'<vType id="{road}{kind}" vClass="{kind}" sigma="0" speedDev="0" speedFactor="{factor}"/>'
        for road, factor in zip(roads, rng.sample([0.6, 1], 2), strict=True)
        for kind in ("passenger", "hov")
    )
    flows = {
        road: "".join(
            f'<flow id="{road}{kind}" type="{road}{kind}" from="{road}0" to="{road}2" end="{DEMAND_ENDS}" '
            f'period="{rng.uniform(3, 6):.1f}" departLane="{lane}" departSpeed="desired"/>'
            for kind, lane in (("passenger", 0), ("hov", "free"))
        )
        for road in roads
    }
    settings = {key: value for key, value in case.settings.items() if key not in ("rate_veh_h", "bypass")}

    def summary(*names):
        folder, demand = case.config.with_name("-".join(names)), "".join(flows[name] for name in names)
        config = h.scenario(folder, [roads[name] for name in names], demand, types=types)
        return _run(case, simulator, settings, scenario=config).summary

    east, west, both = summary("east"), summary("west"), summary("east", "west")
    expected = {key: (east[key] or 0) + (west[key] or 0) for key in ("vehicles", "vehicle_hours", "revenue")}
    shares = [own["managed_45mph_share"] for own in (east, west) if own["managed_45mph_share"] is not None]
    expected["managed_45mph_share"] = min(shares, default=None)
    yield from (f"a second corridor changes {text}" for text in _differences(expected, both, expected))
