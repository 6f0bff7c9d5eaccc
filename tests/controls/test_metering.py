"""Ramp meters, by SUMO's own detectors and trip files, and against a point queue."""

import xml.etree.ElementTree as ET

import libsumo
import numpy as np
import pandas as pd
import pytest
import traci

import helpers as h
import sumo_bridge
from ramps import ramp_road, vehicle_hours
from sumo_bridge.common.errors import InputError

SIDE_STREET = '<edge id="side" from="z" to="b" speed="14"/>'


def with_loops(folder, lanes=("merge_0",), position=-30):
    loops = "".join(
        f'<inductionLoop id="{lane}" lane="{lane}" pos="{position}" period="60" file="minutes.xml"/>' for lane in lanes
    )
    (folder / "minutes.add.xml").write_text(f"<additional>{loops}</additional>")
    return ["-a", folder / "minutes.add.xml"]


def minutes(folder, begin, end):
    return pd.read_xml(folder / "minutes.xml", parser="etree").query(f"{begin} <= begin < {end}")


def both(config, settings, out, sumo_args=(), model="native"):
    run = sumo_bridge.run(config, model, 1, out / "sumo", settings=settings, sumo_args=sumo_args)
    h.assert_safe(run.path)
    return run, sumo_bridge.simulate_macro(config, model, out / "ctm", settings=settings, seed=1)


@pytest.mark.parametrize(("rate", "step"), [(300, 1), (700, 0.5), (1100, 1)])
def test_a_fixed_meter_passes_its_rate_and_the_wait_counts(rate, step, tmp_path):
    config = ramp_road(tmp_path, main=1500, ramp=1.4 * rate, end=1200)
    config.write_text(config.read_text().replace("<net-file", f'<step-length value="{step}"/><net-file'))
    run, ctm = both(config, {"rate_veh_h": rate}, tmp_path, with_loops(tmp_path))
    assert minutes(tmp_path, 420, 1260)["flow"].mean() == pytest.approx(rate, rel=0.05)
    by_sumo = vehicle_hours(run.path / "tripinfo.xml")
    assert run.summary["vehicle_hours"] == pytest.approx(by_sumo, rel=0.001)
    assert ctm.summary["vehicle_hours"] == pytest.approx(by_sumo, rel=0.1)

    h.plain_sumo(config, "--seed", 1, "--tripinfo-output", tmp_path / "plain.xml")
    lost = vehicle_hours(run.path / "tripinfo.xml", "on") - vehicle_hours(tmp_path / "plain.xml", "on")
    assert (run.summary["ramp_wait_hours"], ctm.summary["ramp_wait_hours"]) == pytest.approx([lost] * 2, rel=0.15)
    stopped = [float(trip["waitingTime"]) > 0 for trip in h.trips(run.path / "tripinfo.xml") if trip["id"][:2] == "on"]
    assert rate > 1000 or np.mean(stopped) > 0.5


@pytest.mark.parametrize("trip", ['to="ramp" arrivalPos="150"', 'to="e3" arrivalEdge="1" arrivalPos="150"'])
def test_vehicles_that_end_their_trips_before_the_line_take_no_turn(trip, tmp_path):
    config, routes = ramp_road(tmp_path, main=600, ramp=750, end=900), tmp_path / "routes.xml"
    local = f'<flow id="local" type="car" from="street" {trip} end="900" period="9" departSpeed="avg"/>'
    routes.write_text(routes.read_text().replace("</routes>", f"{local}</routes>"))
    options = {"settings": {"rate_veh_h": 500}, "sumo_args": with_loops(tmp_path)}
    run = sumo_bridge.run(config, "native", 1, tmp_path / "run", **options)
    logged = run.metering.query("300 <= time_s < 900")["flow_veh_h"].mean()
    assert (minutes(tmp_path, 300, 900)["flow"].mean(), logged) == pytest.approx((500, 500), rel=0.05)
    assert "metering:unstopped" not in run.meta["note_kinds"]


@pytest.mark.parametrize(
    ("driver", "options"),
    [("", ["--step-method.ballistic"]), ('actionStepLength="2" tau="2.2"', []), ('decel="1.5"', [])],
)
def test_other_drivers_stop_too(driver, options, tmp_path):
    config, routes = ramp_road(tmp_path, main=600, ramp=800, end=900), tmp_path / "routes.xml"
    routes.write_text(routes.read_text().replace('tau="1.2"', driver))
    h.run(config, tmp_path / "run", "native", settings={"rate_veh_h": 400}, sumo_args=[*with_loops(tmp_path), *options])
    assert minutes(tmp_path, 180, 1080)["flow"].mean() == pytest.approx(400, rel=0.05)


def test_two_lanes_take_turns(tmp_path):
    config = ramp_road(tmp_path, main=600, ramp=1200, end=900, lanes="gg")
    loops = with_loops(tmp_path, ("ramp_0", "ramp_1"), -35)
    h.run(config, tmp_path / "run", "native", settings={"rate_veh_h": 600}, sumo_args=loops)
    h.assert_safe(tmp_path / "run")
    assert minutes(tmp_path, 300, 1200).groupby("id")["flow"].mean().tolist() == pytest.approx([300, 300], rel=0.1)


def test_a_run_that_ends_in_a_queue_averages_over_all_who_waited(tmp_path):
    config = ramp_road(tmp_path, main=600, ramp=1200)
    run = sumo_bridge.run(config, "native", 1, tmp_path / "run", settings={"rate_veh_h": 600}, sumo_args=["--end", 700])
    trips = [trip for trip in h.trips(run.path / "tripinfo.xml") if trip["id"][:2] == "on"]
    lost = np.mean([float(trip["timeLoss"]) + float(trip["departDelay"]) for trip in trips])
    assert run.summary["ramp_wait_s"] == pytest.approx(lost, rel=0.15)


def test_a_queue_from_a_signal_and_an_unused_setting_get_notes(tmp_path):
    config = ramp_road(tmp_path, end=600, signals=[("meter", 10, 50)])
    settings = {"rate_veh_h": 1500, "gain_veh_h": 50}
    notes = " ".join(sumo_bridge.simulate_macro(config, "native", tmp_path / "run", settings=settings).meta["notes"])
    assert "released far less than their rate: merge" in notes
    assert "do nothing under the rule fixed: gain_veh_h" in notes


def test_the_cell_models_wait_is_a_point_queues(tmp_path):
    path = tmp_path / "road.toml"
    path.write_text("""
        sections = [{length_m=2000, access="continuous"}]
        ramps = [{name="Elm", kind="on", at_m=1000, flow_veh_h=900}]
        demand = {time_s=[0, 1800], flow_veh_h=1500, eligible_share=0.1, arrivals="even"}
        metering = {rate_by_ramp = {Elm = 600}}
    """)
    run = sumo_bridge.simulate_macro(path, "balancing", tmp_path / "run")
    queue = (900 - 600) / 2
    assert run.summary["ramp_queue_veh"] == pytest.approx(queue, rel=0.03)
    assert run.summary["ramp_wait_hours"] == pytest.approx(queue * (0.5 + queue / 600) / 2, rel=0.03)
    assert any("longer than the ramp: Elm" in note for note in run.meta["notes"])


def test_a_schedule_changes_the_rate(tmp_path):
    config, schedule = ramp_road(tmp_path, main=1500, ramp=1200, end=1200), {"00:00": 400, "00:10": 800}
    _, ctm = both(config, {"rate_schedule": schedule}, tmp_path, with_loops(tmp_path))
    for begin, rate in ((180, 400), (660, 800)):
        assert minutes(tmp_path, begin, begin + 420)["flow"].mean() == pytest.approx(rate, rel=0.05)
        assert ctm.metering.query(f"{begin} <= time_s < {begin + 420}")["flow_veh_h"].mean() == pytest.approx(rate)


@pytest.mark.slow
def test_alinea_holds_its_target_without_oscillating(tmp_path):
    config, target = ramp_road(tmp_path, main=2700, ramp=1300, end=2400), 10
    settings = {"metering": "alinea", "target_occupancy_pct": target, "max_queue_veh": 1000}
    after_merge = with_loops(tmp_path, ("e3_0", "e3_1"), 50)
    run = sumo_bridge.run(config, "native", 1, tmp_path / "run", settings=settings, sumo_args=after_merge)
    seen = minutes(tmp_path, 600, 2400)
    occupancy = seen.groupby(seen["begin"] // 300)["occupancy"].mean()
    assert occupancy.mean() == pytest.approx(target, rel=0.1)
    assert occupancy.std() < 0.1 * target
    assert run.summary["ramp_queue_veh"] > 50


def test_alinea_holds_its_target_in_the_cell_model(tmp_path):
    config, target = ramp_road(tmp_path, main=2700, ramp=1300, end=2400), 8
    settings = {"metering": "alinea", "target_occupancy_pct": target, "max_queue_veh": 1000}
    run = sumo_bridge.simulate_macro(config, "native", tmp_path / "run", settings=settings)
    seen = run.cells.query("group == 'gp' and start_m <= 2100 < end_m and 600 <= time_s < 2400")
    occupancy = seen.groupby(seen["time_s"] // 300)["density_veh_km_lane"].mean() * 5 / 10
    assert occupancy.mean() == pytest.approx(target, rel=0.1)
    assert occupancy.std() < 0.1 * target


def test_the_queue_override_keeps_the_queue_on_the_ramp(tmp_path):
    config = ramp_road(tmp_path, main=2000, ramp=700)
    run, ctm = both(config, {"metering": "alinea", "target_occupancy_pct": 3}, tmp_path)
    storage = 70
    for own in (run, ctm):
        assert 0.6 * storage < own.summary["ramp_queue_veh"] < storage
    assert max(float(trip["departDelay"]) for trip in h.trips(run.path / "tripinfo.xml") if trip["id"][:2] == "on") < 60


@pytest.mark.parametrize(("lanes", "bypass"), [("g", True), ("gM", False)])
def test_carpools_pass_the_queue_in_a_bypass(lanes, bypass, tmp_path):
    config = ramp_road(tmp_path, main=1500, ramp=800, end=900, lanes=lanes)
    run, ctm = both(config, {"rate_veh_h": 520, "bypass": bypass}, tmp_path)
    trips = pd.DataFrame(h.trips(run.path / "tripinfo.xml")).query("id.str.startswith('on')")
    lost = trips["timeLoss"].astype(float).groupby(trips["vType"]).mean()
    assert lost["pool"] < 30 < 80 < lost["car"]
    for own in (run, ctm):
        bypassed = (own.metering["bypass_veh_h"] * own.metering["duration_s"]).sum() / 3600
        assert bypassed == pytest.approx((trips["vType"] == "pool").sum(), rel=0.15)
    if lanes == "gM":  # netconvert makes this ramp's metered lane give way to its bypass, which the CTM cannot follow.
        assert any("must give way or stop at the end of these edges: ramp" in note for note in ctm.meta["notes"])
        assert ctm.summary["vehicle_hours"] == pytest.approx(run.summary["vehicle_hours"], rel=0.12)
    else:
        assert ctm.summary["vehicle_hours"] == pytest.approx(run.summary["vehicle_hours"], rel=0.1)


def test_a_loop_inside_a_junction_keeps_its_turn_when_a_bypass_is_added(tmp_path):
    """The bypass adds a lane to the junction at the ramp's start, so netconvert renumbers the others."""
    config = ramp_road(tmp_path, main=600, ramp=600, end=300, more_edges=SIDE_STREET)
    turn = ET.parse(tmp_path / "net.xml").find("connection[@from='street']").get("via")
    loop = f'<inductionLoop id="turn" lane="{turn}" pos="0" period="9000" vTypes="car" file="turn.xml"/>'
    (tmp_path / "turn.add.xml").write_text(f"<additional>{loop}</additional>")
    settings = {"rate_veh_h": 900, "bypass": True}
    h.run(config, tmp_path / "run", "native", settings=settings, sumo_args=["-a", tmp_path / "turn.add.xml"])
    ramp_cars = [trip for trip in h.trips(tmp_path / "run/tripinfo.xml") if trip["id"].startswith("oncar")]
    counted = ET.parse(tmp_path / "turn.xml").find("interval").get("nVehContrib")
    assert int(counted) == len(ramp_cars) > 20


class Halving:
    def rate(self, ramp):
        return 800 if ramp.time_s < 600 else 400


@pytest.mark.slow
def test_a_users_rule_is_a_design_and_the_report_says_who_pays(tmp_path):
    config = ramp_road(tmp_path, main=1500, ramp=900, end=1200)
    sumo_bridge.run(
        config, "native", 1, tmp_path / "run", settings={"metering": Halving()}, sumo_args=with_loops(tmp_path)
    )
    assert minutes(tmp_path, 720, 1200)["flow"].mean() == pytest.approx(400, rel=0.05)
    designs = {"own": {"metering": Halving()}, "bypass": {"rate_veh_h": 600, "bypass": True}}
    study = sumo_bridge.compare(config, ["balancing"], [0, 1], tmp_path / "study", designs=designs, simulator="macro")
    page = sumo_bridge.write_report(study.path).read_text()
    waited = study.runs.query("design == 'own'")["ramp_wait_hours"].mean()
    assert f"Under own, balancing, drivers wait {waited:.1f} h at the meters" in page
    assert "The ramp meters over time" in page
    assert "Demand was held fixed" not in page


@pytest.mark.parametrize("api", [libsumo, traci])
def test_attach_meters_like_a_run_and_lets_go(api, tmp_path):
    config, settings = ramp_road(tmp_path, main=1000, ramp=900, end=600), {"rate_veh_h": 400}
    with h.started(api, config, *with_loops(tmp_path)):
        with sumo_bridge.attach(api, "native", out=tmp_path / "attached", settings=settings):
            for _ in range(600):
                api.simulationStep()
        api.simulationStep(900)
    assert minutes(tmp_path, 180, 600)["flow"].mean() == pytest.approx(400, rel=0.05)
    assert minutes(tmp_path, 600, 720)["flow"].mean() > 1000


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"metering": "alinia"}, "alinea"),
        ({"metering": "fixed"}, "Give metering.rate_veh_h"),
        ({"metering": "schedule"}, "give metering.rate_schedule"),
        ({"metering.bypass": True}, "does nothing without a rule"),
        ({"metering": "alinea", "metering.ramps": "Elm Stret"}, "no on-ramp 'Elm Stret'.*Elm Street"),
        ({"rate_veh_h": 0}, "rate_veh_h"),
    ],
)
def test_bad_settings(settings, message, tmp_path):
    with pytest.raises(InputError, match=message):
        sumo_bridge.simulate_macro("commute", "balancing", tmp_path / "run", settings=settings)
