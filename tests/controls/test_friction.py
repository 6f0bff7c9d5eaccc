"""The managed lane against the Highway Capacity Manual (HCM), by SUMO's own detectors and in the CTM."""

import libsumo
import numpy as np
import pandas as pd
import pytest
import traci

import helpers as h
import sumo_bridge
from sumo_bridge.common.modes import MPH
from sumo_bridge.simulation.controls.friction import HCM_SEGMENTS, hcm_curve

SUMO_DEFAULTS = '<vType id="car"/><vType id="pool" vClass="hov"/>'
SETTLED, END = 500, 1100


def two_streams(folder, managed_flow, gp_queue, types=SUMO_DEFAULTS, lanes="M"):
    """A 65 mph road on which nobody can cross. For a GP queue, its two GP lanes narrow to one at the end."""
    ways = f'from="e0" to="e3" end="{END}" departSpeed="avg"'
    demand = "".join(
        f'<flow id="f{k}" type="{kind}" period="exp({flow / 3600})" departLane="{k}" {ways}/>'
        for k, (kind, flow) in enumerate(
            [("car", 1900 if gp_queue else 800)] * 2 + [("pool", managed_flow)] * len(lanes)
        )
    )
    sections = [
        (600, f"gg|{lanes}"),
        (900, f"gg|{lanes}"),
        (300, f"gg|{lanes}"),
        (300, f"{'g' * (2 - gp_queue)}|{lanes}"),
    ]
    return h.scenario(folder, [h.road(sections)], demand, types=types)


def measure(config, settings, out, model="native", seed=1):
    """The managed lane's flow and speed (mph) at a loop in SUMO, and in the same cell of the CTM."""
    loop = f'<inductionLoop id="m" lane="e1_2" pos="750" period="{(END - SETTLED) // 6}" file="{out}/loop.xml"/>'
    (out / "loop.add.xml").write_text(f"<additional>{loop}</additional>")
    options = {"settings": settings, "seed": seed, "sumo_args": ["--end", END]}
    ctm = sumo_bridge.simulate_macro(config, model, out / "ctm", **options)
    options["sumo_args"] += ["-a", out / "loop.add.xml"]
    run = sumo_bridge.run(config, model, out=out / "sumo", **options)
    assert run.summary["teleports"] == run.summary["collisions"] == 0
    seen = pd.read_xml(out / "loop.xml", parser="etree").query(f"begin >= {SETTLED}")
    cell = ctm.cells.query(f"group == 'managed' and start_m <= 1350 < end_m and time_s >= {SETTLED}")
    in_sumo = seen["flow"].mean(), np.average(seen["speed"], weights=seen["flow"]) / MPH
    return in_sumo, (cell["flow_veh_h"].mean(), np.average(cell["speed_m_s"], weights=cell["flow_veh_h"]) / MPH), run


def hcm_speed(separation, flow, has_friction, several=False, mph=65):
    return hcm_curve(HCM_SEGMENTS[separation, several], mph * MPH).speeds(np.array(flow / 3600), has_friction) / MPH


@pytest.mark.parametrize(
    ("separation", "several", "mph", "flow", "has_friction", "speed", "capacity"),
    [  # From the package transportations-library 0.3.7, an independent implementation of the HCM.
        ("line", False, 65, 1300, False, 61.98, 1700),
        ("line", False, 57, 1500, True, 40.39, 1620),
        ("buffer", False, 65, 1300, True, 49.67, 1600),
        ("buffer", False, 73, 400, True, 71.68, 1680),
        ("buffer", True, 57, 1500, True, 42.12, 1670),
        ("barrier", False, 65, 1300, True, 54.83, 1650),
        ("barrier", True, 57, 1500, True, 51.16, 1920),
    ],
)
def test_the_curves_are_the_hcms(separation, several, mph, flow, has_friction, speed, capacity):
    assert hcm_speed(separation, flow, has_friction, several, mph) == pytest.approx(speed, abs=0.01)
    assert 3600 * hcm_curve(HCM_SEGMENTS[separation, several], mph * MPH).capacity == pytest.approx(capacity)


@pytest.mark.parametrize("separation", ["line", "buffer", "barrier"])
def test_speed_beside_a_queue(separation, tmp_path):
    (flow, in_sumo), (_, in_ctm), run = measure(two_streams(tmp_path, 1300, True), {"separation": separation}, tmp_path)
    assert in_sumo == pytest.approx(hcm_speed(separation, flow, True), abs=5)
    assert in_ctm == pytest.approx(hcm_speed(separation, flow, True), abs=5)
    assert in_sumo == pytest.approx(in_ctm, abs=5)
    assert "friction" not in run.meta["note_kinds"]


@pytest.mark.parametrize("gp_queue", [False, True])
@pytest.mark.parametrize(
    ("settings", "capacity"), [({"separation": "buffer"}, 1600), ({"separation": "line", "capacity_pc_h": 1300}, 1300)]
)
def test_capacity(settings, capacity, gp_queue, tmp_path):
    (in_sumo, _), (in_ctm, _), _ = measure(two_streams(tmp_path, 2400, gp_queue), settings, tmp_path)
    assert (in_sumo, in_ctm) == pytest.approx((capacity, capacity), rel=0.1)


@pytest.mark.slow
def test_a_limit_on_the_lead_over_the_queue_and_the_delay_has_the_lost_time(tmp_path):
    settings = {"separation": "line", "max_speed_difference_km_h": 40}
    config = two_streams(tmp_path, 900, True)
    (_, in_sumo), (_, in_ctm), run = measure(config, settings, tmp_path)
    beside = run.cells.query(f"group == 'gp' and start_m <= 1350 < end_m and time_s >= {SETTLED}")["speed_m_s"].mean()
    assert (in_sumo, in_ctm) == pytest.approx([(beside + 40 / 3.6) / MPH] * 2, abs=5)
    h.plain_sumo(config, "--seed", 1, "--end", END, "--tripinfo-output", tmp_path / "plain.xml")
    plain, slowed = (
        pd.DataFrame(h.trips(path)).query("id.str.startswith('f2')").set_index("id")
        for path in (tmp_path / "plain.xml", run.path / "tripinfo.xml")
    )
    arrived = slowed.index[slowed["arrival"].astype(float) > 0]
    assert slowed.loc[arrived, ["vType", "speedFactor"]].equals(plain.loc[arrived, ["vType", "speedFactor"]])
    assert (slowed["duration"].astype(float) - plain["duration"].astype(float)).loc[arrived].mean() > 20
    own = slowed[["duration", "departDelay", "routeLength", "speedFactor"]].astype(float)
    without_delay = own["routeLength"] / (29 * own["speedFactor"])
    delays = own["duration"] + own["departDelay"] - without_delay
    assert run.summary["mean_delay_eligible_s"] == pytest.approx(delays.mean(), rel=0.05)


def test_friction_leaves_drivers_their_dawdling(tmp_path):
    """Without it, they would carry more, and emit less."""
    types = '<vType id="car"/><vType id="pool" vClass="hov" sigma="0.9" tau="1.8"/>'
    config = two_streams(tmp_path, 1600, False, types)
    free, slowed = (
        sumo_bridge.run(config, "native", 1, tmp_path / name, settings={"separation": name, "emissions": True}).summary
        for name in ("none", "line")
    )
    assert slowed["mean_trip_eligible_s"] > 0.97 * free["mean_trip_eligible_s"]
    assert slowed["co2_kg"] > 0.97 * free["co2_kg"]


def test_without_a_separation_both_simulators_note_the_fast_lane(tmp_path):
    *_, run = measure(two_streams(tmp_path, 900, True), {}, tmp_path)
    assert "friction" in run.meta["note_kinds"]
    assert "friction" in sumo_bridge.load(tmp_path / "ctm").meta["note_kinds"]


@pytest.mark.parametrize("api", [libsumo, traci])
def test_attach_slows_the_same_vehicles_and_leaves_the_scripts_own(api, tmp_path):
    config, settings = two_streams(tmp_path, 900, True), {"separation": "line", "max_speed_difference_km_h": 10}
    run = sumo_bridge.run(config, "native", 1, tmp_path / "run", settings=settings, sumo_args=["--end", 400])
    with h.started(api, config, "--tripinfo-output", tmp_path / "attached.xml"):
        with sumo_bridge.attach(api, "native", out=tmp_path / "attached", settings=settings):
            for _ in range(400):
                api.simulationStep()
            first = api.lane.getLastStepVehicleIDs("e1_2")[-1]
            assert api.vehicle.getSpeed(first) < 15
            for name in (own for k in (1, 2, 3) for own in api.lane.getLastStepVehicleIDs(f"e{k}_{2 - k // 3}")):
                api.vehicle.setSpeed(name, 20)
            for _ in range(12):
                api.simulationStep()
            assert api.vehicle.getSpeed(first) == pytest.approx(20)
        api.simulationStep(600)
        assert api.lane.getLastStepMeanSpeed("e1_2") > 22
    ours, theirs = (
        [t for t in h.trips(p) if 0 < float(t["arrival"]) < 400]
        for p in (run.path / "tripinfo.xml", tmp_path / "attached.xml")
    )
    assert [(t["id"], t["arrival"]) for t in ours] == [(t["id"], t["arrival"]) for t in theirs]


def test_separation_is_a_design(tmp_path):
    designs = ["separation=line", "separation=buffer"]
    study = sumo_bridge.compare(
        two_streams(tmp_path, 1400, True), ["exact"], [0], tmp_path / "study", designs=designs, simulator="macro"
    )
    unset, line, buffer = study.runs["mean_trip_eligible_s"]
    assert unset < line < buffer
    assert "buffer" in study.meta["designs"][2]["description"]


def test_parameters_need_a_separation(small, tmp_path):
    with pytest.raises(sumo_bridge.BridgeError, match=r"Set corridor\.separation"):
        sumo_bridge.run(small, out=tmp_path, settings={"capacity_pc_h": 1500})
