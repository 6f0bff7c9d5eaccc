"""A survey's bottleneck in SUMO, by SUMO's own loops."""

import pytest

import helpers as h
import sumo_bridge

SETTLED, END = 300, 800  # s
ROAD = """
speed_km_h = {speed}
lanes = {lanes}
sections = [{{ length_m = 1000, access = "continuous" }}, {{ length_m = 1250, access = "continuous" }}]
ramps = [{ramps}]
[drivers]
headway_s = 1.0
gap_m = {gap}
speed_factor = 1.0
dawdling = 0.0
assertiveness = 4.0
[demand]
time_s = [0, {end}]
flow_veh_h = {flow}
eligible_share = 0.01
arrivals = "even"
exact_departures = true
"""
ON_RAMP = '{ name = "on", kind = "on", at_m = 1000, flow_veh_h = 900 }'
OFF_RAMP = '{ name = "off", kind = "off", at_m = 1500, share = 0.15 }'


def write(folder, flow, lanes=3, speed=105, gap=7.5, ramps=()):
    path = folder / "road.toml"
    path.write_text(ROAD.format(speed=speed, lanes=lanes, gap=gap, flow=flow, ramps=", ".join(ramps), end=END))
    return path


def arrivals_per_hour(folder, road, capacity):
    bottlenecks = [{"position_m": 1000, "capacity_veh_h_lane": capacity}] if capacity else []
    settings = {"bottlenecks": bottlenecks, "cell_length_m": 250}
    result = sumo_bridge.run(road, out=folder / "run", settings=settings, sumo_args=["--end", END])
    assert result.summary["teleports"] == 0
    assert not any("drivers of a survey" in note for note in result.notes)
    cars = [trip for trip in h.trips(folder / "run/tripinfo.xml") if trip["vType"] == "car"]
    return sum(float(trip["arrival"]) > SETTLED for trip in cars) * 3600 / (END - SETTLED)


@pytest.mark.parametrize(
    ("capacity", "road"),
    [
        (1450, {"lanes": 2, "speed": 95, "gap": 11}),
        (1450, {"lanes": 4}),
        (1750, {"speed": 118, "gap": 5}),
        (1600, {"ramps": [ON_RAMP]}),
        (1600, {"ramps": [OFF_RAMP]}),
        (1600, {"ramps": [ON_RAMP, OFF_RAMP]}),
    ],
    ids=["2 lanes", "4 lanes", "fast", "merge", "before an exit", "weaving"],
)
def test_a_queue_discharges_the_capacity(capacity, road, tmp_path):
    wanted = capacity * road.get("lanes", 3)
    flow = 1.15 * wanted - 900 * (ON_RAMP in road.get("ramps", ()))
    assert arrivals_per_hour(tmp_path, write(tmp_path, flow, **road), capacity) == pytest.approx(wanted, rel=0.04)


def test_lighter_traffic_passes_and_no_speed_limit_changes(tmp_path):
    assert arrivals_per_hour(tmp_path, write(tmp_path, 3600), 1600) == pytest.approx(0.99 * 3600, rel=0.02)
    speeds = sumo_bridge.load(tmp_path / "run").cells.query("group == 'gp'").groupby("cell")["speed_m_s"].mean()
    assert speeds.min() > 0.85 * 105 / 3.6


def test_the_first_edge_admits_what_its_lanes_carry(tmp_path):
    assert arrivals_per_hour(tmp_path, write(tmp_path, 3 * 2200), None) == pytest.approx(0.99 * 3 * 2200, rel=0.02)


@pytest.mark.parametrize("driver", ['sigma="0.5"', 'carFollowModel="W99" sigma="0"', 'laneChangeModel="DK2008"'])
def test_other_drivers_get_a_note(driver, tmp_path):
    types = f'<vType id="car" {driver}/><vType id="pool" vClass="hov" sigma="0"/>'
    settings = {"bottlenecks": [{"position_m": 600, "capacity_veh_h_lane": 1200}]}
    result = sumo_bridge.run(h.simple(tmp_path, end=60, types=types), "native", out=tmp_path / "run", settings=settings)
    assert any("drivers of a survey" in note for note in result.notes)
