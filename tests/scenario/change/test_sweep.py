"""The eligible-share sweep changes only who is eligible."""

import xml.etree.ElementTree as ET
from collections import Counter

import numpy as np
import pytest

import sumo_bridge
from helpers import GATED, TYPES, flows, road, scenario, trips


def swept(config, share, additional=""):
    config.with_name("more.xml").write_text(f"<additional>{additional}</additional>")
    keywords = {"sweep": {"eligible_share": [share]}, "sumo_args": ["-a", config.with_name("more.xml")]}
    study = sumo_bridge.compare(config, ["balancing"], [0], config.with_name("study"), **keywords)
    assert study.complete
    (folder,) = study.path.glob("runs/*")
    return study, folder


def test_a_speed_calibrator_leaves_lorries_lorries_and_filters_follow_the_carpool_types(tmp_path):
    lorries = '<vType id="lorry" vClass="truck"/><flow id="l" type="lorry" from="e0" to="e4" end="100" number="9"/>'
    config = scenario(tmp_path, [road(GATED)], flows("e0", "e4", end=100) + lorries)
    additional = '<calibrator id="c" edge="e2" pos="0"><flow begin="0" end="999" speed="20"/></calibrator>'
    _, folder = swept(config, 0.5, f'{additional}<edgeData id="d" file="cars.xml" vTypes="car pool"/>')
    types = Counter(trip["vType"] for trip in trips(folder / "tripinfo.xml"))
    assert (types["lorry"], len(types)) == (9, 5)
    assert int(next(ET.parse(folder / "outputs/cars.xml").getroot().iter("edge")).get("departed")) == types.total() - 9


SLOW = '<vType id="slow" tau="1.3"/><vType id="slow_pool" vClass="hov" tau="1.3"/><vType id="lorry" vClass="truck"/>'
DISTRIBUTIONS = (
    '<vTypeDistribution id="dry" vTypes="car pool" probabilities="4 1"/>'
    '<vTypeDistribution id="wet" vTypes="slow slow_pool" probabilities="4 1"/>'
)
WAY = 'from="e0" to="e4" departLane="free" departSpeed="desired"'
TRIPS = "".join(f'<trip id="t{k}" type="{("car", "car", "pool")[k % 3]}" depart="{2 * k}" {WAY}/>' for k in range(60))
FLOW = f'<flow id="f" type="dry" end="120" period="2" {WAY}/>'


@pytest.mark.parametrize(
    ("demand", "only", "becomes"),
    [
        (TRIPS, "car", {"car": "slow", "pool": "pool", "lorry": "lorry"}),
        (FLOW, "dry", {"car": "slow", "pool": "slow", "lorry": "lorry"}),
        (TRIPS, "", {"car": "slow", "pool": "slow", "lorry": "slow"}),
    ],
    ids=["trips", "flow", "no filter"],
)
def test_a_calibrator_that_changes_types_leaves_carpools_carpools(demand, only, becomes, tmp_path):
    lorries = f'<flow id="l" type="lorry" end="100" number="5" {WAY}/>'
    config = scenario(tmp_path, [road(GATED)], lorries + demand, types=" ")
    flow, only = '<flow begin="0" end="999" type="slow"/>', f'vTypes="{only}"' * bool(only)
    loops = "".join(f'<instantInductionLoop id="{k}" lane="e0_{k}" pos="50" file="in.xml"/>' for k in range(3))
    types = TYPES.format("hov") + SLOW + DISTRIBUTIONS
    _, folder = swept(config, 0.4, f'{types}<calibrator id="c" edge="e2" pos="10" {only}>{flow}</calibrator>{loops}')
    before = {seen.get("vehID"): seen.get("type") for seen in ET.parse(folder / "outputs/in.xml").getroot()}
    after = {trip["id"]: trip["vType"] for trip in trips(folder / "tripinfo.xml")}
    assert len(before) == len(after) == 65

    def is_carpool(name):
        return name.rstrip("_").endswith(("hov", "pool"))

    assert sum(map(is_carpool, before.values())) == pytest.approx(24, abs=8)
    for name, kind in before.items():
        assert is_carpool(after[name]) == is_carpool(kind)
        assert after[name].partition("_")[0] == becomes[kind.partition("_")[0]]


def test_a_calibrator_keeps_its_speeds_and_output_when_its_types_go_by_class(tmp_path):
    config = scenario(tmp_path, [road(GATED)], flows("e0", "e4", 1200, 0, end=300))
    intervals = ('end="100" speed="15" type="slow"', 'end="200" speed="8"', 'end="300" type="slow"')
    flow = "".join(f'<flow begin="{100 * k}" {interval}/>' for k, interval in enumerate(intervals))
    calibrator = f'<calibrator id="c" edge="e1" pos="10" output="c.xml">{flow}</calibrator>'
    study, folder = swept(config, 0.4, SLOW + calibrator)
    rows = list(ET.parse(folder / "outputs/c.xml").getroot())
    assert [row.get("id") for row in rows] == ["c", "c"]
    assert [float(row.get("speed")) for row in rows] == pytest.approx([15, 8], abs=1.5)
    assert any("calibrator 'c' lacks the intervals" in note for note in study.notes)


def test_a_calibrator_that_draws_new_types_is_refused(tmp_path):
    config = scenario(tmp_path, [road(GATED)], FLOW, types=" ")
    calibrator = '<calibrator id="c" edge="e2" pos="10"><flow begin="0" end="999" type="wet"/></calibrator>'
    with pytest.raises(sumo_bridge.BridgeError, match="calibrator 'c' changes types to the distribution 'wet'"):
        swept(config, 0.4, TYPES.format("hov") + SLOW + DISTRIBUTIONS + calibrator)


def test_the_cars_that_a_calibrator_inserts_have_the_share_too(tmp_path):
    config = scenario(tmp_path, [road(GATED)], flows("e0", "e4", 600, 0, end=200))
    flow = '<flow begin="0" end="200" route="r" vehsPerHour="3000"/>'
    _, folder = swept(
        config, 0.5, f'<route id="r" edges="e2 e3 e4"/><calibrator id="made" edge="e2" pos="0">{flow}</calibrator>'
    )
    arrived = trips(folder / "tripinfo.xml")
    inserted = [trip["vType"].endswith("hov") for trip in arrived if trip["id"].startswith("made")]
    assert len(inserted) > 100
    assert np.mean(inserted) == pytest.approx(0.5, abs=0.12)
    assert {trip["vType"] for trip in arrived if trip["id"].startswith("car")} == {"car", "car_hov"}


def test_a_signal_in_the_network_detects_the_carpool_types(tmp_path):
    nodes, edges, connections = road([(300, "gg"), (300, "gg"), (400, "ggM")])
    signalled = nodes.replace('id="en1"', 'id="en1" type="traffic_light"'), edges, connections
    (tmp_path / "signal.xml").write_text(
        '<tlLogics><tlLogic id="en1" type="actuated" programID="0"><param key="vTypes" value="car"/>'
        '<param key="file" value="signal.out.xml"/><phase duration="30" minDur="5" maxDur="60" state="GG"/>'
        '<phase duration="4" state="yy"/><phase duration="5" state="rr"/></tlLogic></tlLogics>'
    )
    demand = flows("e0", "e2", 1200, 600, end=100)
    _, folder = swept(scenario(tmp_path, [signalled], demand, netconvert=["-i", "signal.xml"]), 0.5)
    types = Counter(trip["vType"] for trip in trips(folder / "tripinfo.xml"))
    assert min(types[name] for name in ("car", "car_hov", "pool", "pool_passenger")) > 2
    intervals = ET.parse(folder / "outputs/signal.out.xml").getroot()
    assert sum(int(interval.get("nVehContrib")) for interval in intervals) == types["car"] + types["car_hov"]


def test_carpools_keep_the_speed_limit_of_cars(tmp_path):
    nodes, edges, connections = road(GATED)
    (tmp_path / "t.xml").write_text('<types><type id="t"><restriction vClass="passenger" speed="20"/></type></types>')
    typed = nodes, edges.replace("<edge ", '<edge type="t" '), connections
    config = scenario(tmp_path, [typed], flows("e0", "e4", 900, 0, end=200), netconvert=["-t", "t.xml"])
    study, folder = swept(config, 0.5)
    pools = [trip for trip in trips(folder / "tripinfo.xml") if trip["vType"] == "car_hov"]
    speeds = [float(trip["routeLength"]) / float(trip["duration"]) for trip in pools]
    assert np.mean(speeds) == pytest.approx(19, abs=1.5)
    assert any("speed limits that bind 'passenger'" in note for note in study.notes)


def test_new_carpools_are_carpools_and_taxis_stay_taxis(tmp_path):
    demand = flows("e0", "e4", 1800, 400, end=100)
    study, folder = swept(scenario(tmp_path, [road(GATED, allow="hov taxi")], demand, types=TYPES.format("taxi")), 0.5)
    types = {(trip["id"].partition(".")[0], trip["vType"]) for trip in trips(folder / "tripinfo.xml")}
    assert types == {("car", "car"), ("car", "car_hov"), ("pool", "pool")}
    assert not any("no class of carpool" in note for note in study.notes)


def test_vehicles_on_a_carpool_ramp_keep_their_class(tmp_path):
    ramp = (
        '<node id="x" x="2200" y="80"/>',
        '<edge id="off" from="en4" to="x" allow="hov"/>',
        '<connection from="e3" to="off" fromLane="3" toLane="0"/>',
    )
    routes = '<route id="a" edges="e0 e1 e2 e3 off"/><routeDistribution id="d" routes="a" probabilities="1"/>'
    demand = f'{routes}<flow id="tied" type="pool" route="d" end="60" number="5"/>{flows("e0", "e4", end=60)}'
    demand += '<trip id="tied_stop" type="pool" depart="0" from="e0" to="e4"><stop lane="e2_3" duration="1"/></trip>'
    study, folder = swept(scenario(tmp_path, [road(GATED), ramp], demand, types=TYPES.format("hov")), 0)
    assert any(note.startswith("2 vehicles, trips or flows keep their class") for note in study.notes)
    assert [trip["vType"] for trip in trips(folder / "tripinfo.xml") if "tied" in trip["id"]] == ["pool"] * 6
