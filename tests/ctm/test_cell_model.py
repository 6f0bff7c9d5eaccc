"""The cell model against kinematic wave theory."""

import re

import numpy as np
import pytest

import sumo_bridge
from helpers import GATED, TYPES, cli, flows, road, run, scenario, trips
from sumo_bridge.ctm.demand.loading import load_demand
from sumo_bridge.ctm.simulate import simulate
from sumo_bridge.lane_choice.models import parse_model
from sumo_bridge.simulation.scenario.scenario import open_scenario

TRIANGLE = {"free_speed_m_s": 25, "critical_speed_m_s": 25, "capacity_veh_h_lane": 1800, "jam_density_veh_km_lane": 120}
THEORY = {"diagram": {"gp": TRIANGLE, "managed": TRIANGLE}, "cell_length_m": 100, "approach_m": 1e5, "period_s": 20}


def ctm(name, model="balancing", settings=None, sumo_args=()):
    """Poisson flows are made steady, as the theory has them."""
    with open_scenario(name, settings, sumo_args=sumo_args) as opened:
        for path in opened.config.files("route-files"):
            path.write_text(
                re.sub(r'period="exp\((.*?)\)"', lambda r: f'perHour="{3600 * float(r[1])}"', path.read_text())
            )
        return simulate(opened.layout, load_demand(opened), opened.settings, parse_model(model))


@pytest.fixture
def lane_drop(tmp_path):
    """4,800 veh/h for 20 minutes, into two lanes that carry 3,600, at 9 km."""
    path = tmp_path / "drop.toml"
    path.write_text("""
        sections = [{length_m=9000, access="continuous"}, {length_m=1000, access="continuous", lanes=2}]
        demand = {time_s=[0, 1200], flow_veh_h=4800, eligible_share=0}
    """)
    return path


def test_bottleneck_delay_is_the_area_between_the_cumulative_curves(lane_drop):
    trips = ctm(lane_drop, settings=THEORY).trips
    delay = 1200 * (4800 / 3600 - 1) / 2
    assert trips.vehicles.mean_delay == pytest.approx(delay, rel=0.02)
    assert trips.vehicles.mean_time == pytest.approx(10_000 / 25 + delay, rel=0.02)


def test_the_shock_moves_at_the_rankine_hugoniot_speed(lane_drop):
    result = ctm(lane_drop, settings=THEORY)
    free, queued = 4800 / 3 / 3600 / 25, 0.120 - (3600 / 3 / 3600) / 5  # The backward wave runs at 5 m/s.
    during = (result.times > 600) & (result.times < 1300)
    density = result.traffic.density[during, :90, 0]
    assert density[-1, -2] == pytest.approx(queued, rel=0.01)
    tail = 9000 - 100 * np.clip((density - free) / (queued - free), 0, 1).sum(1)
    assert np.polyfit(result.times[during], tail, 1)[0] == pytest.approx(
        (1200 - 1600) / 3600 / (queued - free), rel=0.02
    )


def test_capacity_drops_once_there_is_a_queue(lane_drop):
    for drop in (0, 0.1):
        result = ctm(lane_drop, settings=THEORY | {"capacity_drop": drop})
        assert result.traffic.flow[50, 95, 0] * 3600 == pytest.approx(3600 * (1 - drop), rel=0.001)


def test_a_short_queue_discharges_less_than_a_long_one(lane_drop):
    bottleneck = {"position_m": 9000, "capacity_veh_h": 3400, "shortfall": 0.2}
    result = ctm(lane_drop, settings=THEORY | {"bottlenecks": [bottleneck]})
    excess = np.maximum(result.traffic.density[:, :90, 0] - 0.02, 0).sum(axis=1) * 100  # Vehicles a lane.
    expected = 3400 * (1 - 0.2 * np.exp(-excess / 10))
    assert expected[20] < 0.95 * expected[55]
    np.testing.assert_allclose(result.traffic.flow[20:56, 90, 0] * 3600, expected[20:56], rtol=0.01)


def test_a_bottleneck_may_count_those_who_exit_at_it(lane_drop):
    ramp = '\nramps = [{name="a", kind="off", at_m=5000, share=0.5}]'
    lane_drop.write_text(lane_drop.read_text() + ramp)
    for with_exits, flow in ((False, 4800), (True, 4000)):
        bottleneck = {"position_m": 5000, "capacity_veh_h": 4000, "with_exits": with_exits}
        result = ctm(lane_drop, settings=THEORY | {"bottlenecks": [bottleneck]})
        assert result.traffic.flow[40:55, 60, 0].mean() * 3600 == pytest.approx(flow / 2, rel=0.01)


def test_an_entrance_holds_its_queue_off_the_road_and_a_stretch_has_its_own_speed(lane_drop):
    entrance, stretch = {"position_m": 0, "capacity_veh_h": 3000}, {"start_m": 1000, "end_m": 3000, "speed_factor": 0.8}
    trips = ctm(lane_drop, settings=THEORY | {"entrances": [entrance], "stretches": [stretch]}).trips
    wait = 1200 * (4800 / 3000 - 1) / 2
    assert trips.vehicles.mean_time == pytest.approx(8000 / 25 + 2000 / 20 + wait, rel=0.01)


def test_crossings_take_up_supply(tmp_path):
    """Half of those who come cross at the gate, and each takes 1 + load of the managed lane's 1,800 veh/h."""
    (tmp_path / "gate.toml").write_text("""
        lanes = 2
        sections = [{length_m=3000, access="none"}, {length_m=400, access="gate"}, {length_m=600, access="closed"}]
        demand = {time_s=[0, 1200], flow_veh_h=3400, eligible_share=1}
    """)
    for load, flow in ((0, 3400), (0.5, 1800 / 0.75), (1, 1800)):
        result = ctm(tmp_path / "gate.toml", "fixed:share=0.5", THEORY | {"crossing_load": load})
        assert result.traffic.flow[40:55, -1].mean(axis=0).sum() * 3600 == pytest.approx(flow, rel=0.01)


def test_a_fitted_entry_share_does_not_overfill_the_managed_lane(lane_drop):
    lane_drop.write_text(lane_drop.read_text().replace("eligible_share=0", "eligible_share=1"))
    result = ctm(lane_drop, "native", THEORY | {"entry_managed_share": 0.9})
    assert result.traffic.flow[10:50, 5].mean(axis=0) * 3600 == pytest.approx([3600, 1200], rel=0.01)


@pytest.mark.parametrize(("share", "in_managed_lane"), [(0, 0), (0.2, 300), (1, 1000)])
def test_carpools_that_stay_in_the_gp_lanes_enter_beside_cars_that_name_a_lane(share, in_managed_lane, tmp_path):
    """The cars fit into the lane that they name, and the carpools into the others. So nobody has to wait."""
    flow = '<flow id="{0}" type="{0}" from="e0" to="e0" end="1200" vehsPerHour="1500" departLane="{1}"/>'
    config = scenario(tmp_path, [road([(2000, "ggM")])], flow.format("car", 0) + flow.format("pool", "best"))
    result = ctm(config, "native", THEORY | {"entry_managed_share": share})
    flows_by_group = result.traffic.flow[10:50, 5].mean(axis=0) * 3600
    assert flows_by_group == pytest.approx([3000 - in_managed_lane, in_managed_lane], abs=30)
    assert result.log.backlog.max() < 5


def test_friction_slows_the_managed_lane_beside_a_queue(lane_drop):
    lane_drop.write_text(lane_drop.read_text().replace("eligible_share=0", "eligible_share=0.1"))
    for friction in (0, 0.5):
        general, managed = ctm(lane_drop, "fixed:share=1", THEORY | {"friction": friction}).traffic.speed[60, 86]
        assert general < 10
        assert managed == pytest.approx(25 - friction * (25 - general), rel=0.01)


@pytest.mark.parametrize("name", ["gated", "continuous", "separated", "paper"])
@pytest.mark.parametrize(("model", "exchange"), [("balancing", "net"), ("exact", "net"), ("logit", "gross")])
def test_each_class_is_conserved_and_densities_stay_in_bounds(name, model, exchange):
    settings = {"exchange": exchange, "capacity_drop": 0.1, "friction": 0.3}
    result = ctm(name, model, settings, ["--scale", "1.6", "--end", "1500"])
    assert result.state.queues.sum() > 1
    left = result.state.vehicles.sum((0, 1)) + result.state.queues.sum(0)
    np.testing.assert_allclose(result.log.exited.sum(0) + left, result.road.arrivals[:50].sum((0, 1)), rtol=1e-9)
    assert result.state.vehicles.min() > -1e-9
    assert (result.traffic.density <= result.road.jam_density).all()
    is_eligible = np.array([own.is_eligible for own in result.loading.outside])[result.road.occupancy]
    assert not result.state.vehicles[:, 1][~is_eligible].any()


def test_fixed_share_and_exit_shares_come_out():
    result = ctm("gated", "fixed:share=0.4", sumo_args=["--scale", "0.5"])
    passed = result.log.passed.sum(0)
    assert passed[9].sum() / passed[0].sum() == pytest.approx(1 - 0.06, abs=0.01)
    assert passed[2, 1] / passed[2].sum() == pytest.approx(0.4 * 0.97 * 0.15, rel=0.04)


def test_a_users_model_runs_in_the_cell_model():
    own = ctm("gated", lambda node: [[0.7], [0.3]]).log.outcomes[:, 0].sum(0)
    assert own[1, :, 1].sum() / own[1].sum() == pytest.approx(0.3, abs=0.001)


def test_every_form_of_demand_is_counted(tmp_path):
    types = TYPES.format("hov") + '<vTypeDistribution id="mix" vTypes="car pool" probabilities="3 1"/>'
    demand = """
        <route id="all" edges="e0 e1 e2 e3 e4"/>
        <routeDistribution id="both"><route refId="all" probability="1"/><route id="r" edges="e0 e1" probability="3"/></routeDistribution>
        <flow id="a" type="mix" route="both" end="0:06:40" number="200"/>
        <flow id="b" type="pool" from="e0" to="e4" end="400" vehsPerHour="360"/>
        <flow id="c" from="e2" to="e4" number="10" period="20"/>
        <trip id="d" type="car" depart="5" from="e0" via="e2" to="e4"/>
        <vehicle id="e" type="pool" depart="6"><route edges="e3 e4"/></vehicle>
    """  # noqa: E501
    config = scenario(tmp_path, [road(GATED)], demand, types=types)
    result = ctm(config)
    run(config, tmp_path / "sumo", "native", seed=None)
    real = trips(tmp_path / "sumo/tripinfo.xml")
    carpools, through = sum(t["vType"] == "pool" for t in real), sum(t["arrivalLane"].startswith("e4") for t in real)
    assert {(own.is_eligible, own.mean_persons): sums.count for own, sums in result.trips.by_occupancy.items()} == {
        (False, 1): 252 - carpools,
        (True, 2.2): carpools,
    }
    assert result.log.passed.sum(0)[-1].sum() == pytest.approx(through, abs=0.02)


def test_macro_writes_the_tables_of_a_sumo_run(small, tmp_path):
    cli("macro", small, "--model", "exact", "--out", tmp_path / "macro")
    run(small, tmp_path / "sumo")
    made, seen = (sumo_bridge.load(tmp_path / name) for name in ("macro", "sumo"))
    assert made.complete
    for table in ("cells", "interfaces", "decisions"):
        assert list(getattr(made, table)) == list(getattr(seen, table))
    assert made.summary.keys() == seen.summary.keys()
    assert made.summary["mean_trip_s"] == pytest.approx(seen.summary["mean_trip_s"], rel=0.15)


def test_the_end_may_fall_inside_a_period(tmp_path):
    result = ctm(scenario(tmp_path, [road(GATED)], flows("e0", "e4")), sumo_args=["--end", "100"])
    assert result.durations.sum() == pytest.approx(100, abs=result.road.step / 2)
    assert result.log.exited.sum() + result.trips.unfinished == pytest.approx(3400 / 36, abs=1.5)


def test_crossing_is_no_way_round_a_bottleneck(lane_drop):
    ramp = '\nramps = [{name="a", kind="on", at_m=8900, auxiliary_m=100, flow_veh_h=1500}]'
    lane_drop.write_text(lane_drop.read_text().replace("eligible_share=0", "eligible_share=0.2") + ramp)
    flow = ctm(lane_drop, "fixed:share=1", THEORY).traffic.flow[50] * 3600
    assert flow[95, 1] > flow[88, 1] + 50
    assert flow[95].sum() - flow[88, 1] == pytest.approx(3600, rel=0.015)


def test_a_road_that_is_slow_to_clear_is_simulated_once(tmp_path):
    path, calls = tmp_path / "long.toml", []
    path.write_text("""
        sections = [{length_m=1000, access="continuous"}, {length_m=59000, access="none"}]
        demand = {time_s=[0, 100], flow_veh_h=3600}
    """)
    settings = THEORY | {"cell_length_m": 1000}
    own = ctm(path, lambda node: calls.append(node) or [[0.7], [0.3]], settings)
    assert len(calls) == own.log.iterations.size
    for result in (own, ctm(path, "balancing", settings)):
        assert result.trips.vehicles.mean_time == pytest.approx(60_000 / 25, rel=0.01)
        assert result.log.exited.sum() == pytest.approx(100, abs=0.02)


def test_those_who_cannot_cross_need_not_hold_up_their_lanes(tmp_path):
    """Everyone is sent to a lane that carries 2,000 veh/h."""
    road = tmp_path / "road.toml"
    demand = "time_s = [0, 1800]\nflow_veh_h = 5000\neligible_share = 1\narrivals = 'even'"
    road.write_text(f"sections = [{{ length_m = 1500, access = 'continuous' }}]\n[demand]\n{demand}")
    runs = (
        sumo_bridge.simulate_macro(road, "fixed:share=1", tmp_path / str(own), settings={"crossings_block": own})
        for own in (True, False)
    )
    blocked, passing = (run.summary for run in runs)
    assert (blocked["throughput_veh_h"], passing["throughput_veh_h"]) == pytest.approx((2000, 5000), rel=0.03)
    assert passing["vehicles"] == 2500
