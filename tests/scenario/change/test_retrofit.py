import json
import xml.etree.ElementTree as ET
from collections import Counter

import pytest

import sumo_bridge
from helpers import SHARED, assert_safe, cli, flows, layout_of, loops, m50, passes, road, run, scenario, trips

PLAIN = [
    (400, "ggg"),
    (700, "ggg"),
    (0.1, "ggg"),
    (700, "gggg"),
    (400, "ggg"),
    (900, "ggg"),
    (400, "ggg"),
    (300, "ggg"),
]
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="needs the third-party scenarios")


def retrofit(config, first, last, out, *more, status=0):
    return cli(
        "retrofit", config, "--from", first, "--to", last, "--eligible-share", 0.3, "--out", out, *more, status=status
    )


@pytest.mark.parametrize("netconvert", [[], ["--lefthand"], ["--tls.set", "en5"]])
def test_gates_hold_and_originals_are_untouched(netconvert, tmp_path):
    singles = "".join(f'<trip id="t{k}" depart="{3 * k}" from="e0" to="e7"/>' for k in range(200))
    config = scenario(
        tmp_path / "old", [road(PLAIN)], flows("e0", "e7", pools=0, end=600) + singles, netconvert=netconvert
    )
    before = {path: path.read_bytes() for path in config.parent.iterdir()}
    retrofit(config, "e0", "e6", tmp_path / "new", "--access", "gated")
    assert before == {path: path.read_bytes() for path in config.parent.iterdir()}

    found = json.loads(cli("inspect", tmp_path / "new/scenario.sumocfg", "--json").stdout)
    assert found["managed_lanes"] == [f"e{k}_{len(lanes)}" for k, (_, lanes) in enumerate(PLAIN[:7])]
    assert [i["edges"] for i in found["interfaces"]] == [["e0"], ["e4"], ["e6"]]
    run(tmp_path / "new", tmp_path / "out", "logit", sumo_args=["--lanechange-output", str(tmp_path / "changes.xml")])
    assert_safe(tmp_path / "out")
    lanes = layout_of(tmp_path / "new").corridors[0].lanes
    changes = [(c.get("from"), c.get("to")) for c in ET.parse(tmp_path / "changes.xml").getroot()]
    assert {a.rpartition("_")[0] for a, b in changes if lanes[a].group != lanes[b].group} <= {"e0", "e4", "e6"}
    types = Counter(trip["vType"] for trip in trips(tmp_path / "out/tripinfo.xml"))
    assert types["DEFAULT_VEHTYPE_hov"] == pytest.approx(60, abs=2)
    assert types["car_hov"] / (types["car"] + types["car_hov"]) == pytest.approx(0.3, abs=0.07)


@pytest.mark.parametrize("in_routes", [True, False])
def test_flows_that_begin_later_and_have_no_end(in_routes, tmp_path):
    late = '<flow id="late" from="e0" to="e7" begin="100" number="20" period="3"/>'
    more = "" if in_routes else '<additional-files value="more.xml"/>'
    config = scenario(tmp_path, [road(PLAIN)], flows("e0", "e7", pools=0, end=60) + late * in_routes, options=more)
    (tmp_path / "more.xml").write_text(f"<additional>{late}</additional>")
    made = sumo_bridge.retrofit(config, "e0", "e6", tmp_path / "new")
    run(made, tmp_path / "out", "native")
    assert sum(trip["id"].startswith("late") for trip in trips(tmp_path / "out/tripinfo.xml")) == 20


@pytest.mark.slow
def test_refusals(tmp_path):
    config = scenario(tmp_path, [road(PLAIN)], flows("e0", "e7"))
    assert "Is --from the upstream edge" in retrofit(config, "e5", "e1", tmp_path / "new", status=1).stderr
    assert "Did you mean" in retrofit(config, "e0", "e77", tmp_path / "new", status=1).stderr
    assert "never changed" in retrofit(config, "e0", "e7", tmp_path, "--force", status=1).stderr
    assert not (tmp_path / "new").exists()


def test_convert_takes_a_lane_from_the_cars(tmp_path):
    inner = '<flow id="inner" from="e1" to="e4" end="100" period="9" departLane="2"/>'
    config = scenario(tmp_path, [road([(500, "ggg")] * 5)], flows("e0", "e4", pools=0, end=200) + inner)
    assert "SUMO chooses those" in retrofit(config, "e1", "e3", tmp_path / "new", "--convert").stdout
    assert layout_of(tmp_path / "new").describe()["managed_lanes"] == ["e1_2", "e2_2", "e3_2"]
    run(tmp_path / "new", tmp_path / "out", sumo_args=loops(tmp_path, ["e2_2"]))
    assert_safe(tmp_path / "out")
    assert (
        passes(tmp_path).total()
        == passes(tmp_path, "car_hov").total() + passes(tmp_path, "DEFAULT_VEHTYPE_hov").total()
        > 20
    )


@pytest.mark.slow
def test_an_exit_on_the_median_side_is_noted(tmp_path):
    way_out = '<connection from="e1" to="off" fromLane="2" toLane="0"/>'
    ramp = '<node id="x" x="1300" y="80"/>', '<edge id="off" from="en2" to="x"/>', way_out
    config = scenario(tmp_path, [road([(500, "ggg")] * 4), ramp], flows("e0", "e3", pools=0, end=60))
    assert "now cross the new one: e1 to off" in retrofit(config, "e0", "e3", tmp_path / "new").stdout
    assert "by the median lane alone" in retrofit(config, "e0", "e3", tmp_path / "other", "--convert", status=1).stderr


@pytest.mark.slow
def test_a_lane_that_could_not_be_used_is_refused(tmp_path):
    demand = flows("e0", "e2", pools=0)
    shoulder = scenario(tmp_path / "a", [road([(500, "ggM")] * 3, allow="emergency")], demand)
    assert "e1_2, so nobody could reach" in retrofit(shoulder, "e1", "e2", tmp_path / "new", status=1).stderr
    narrow = scenario(tmp_path / "b", [road([(500, "g")] * 3)], demand)
    assert "no lane left" in retrofit(narrow, "e1", "e2", tmp_path / "new", "--convert", status=1).stderr
    broken = scenario(tmp_path / "c", [road([(500, "gg")] * 3)], flows("e2", "e0", pools=0))
    assert "SUMO does not load" in retrofit(broken, "e1", "e2", tmp_path / "new", status=1).stderr
    assert not (tmp_path / "new").exists()


def test_a_calibrator_that_inserts_cars_on_the_converted_lane_is_refused(tmp_path):
    flow = '<flow begin="0" end="60" route="r" type="DEFAULT_VEHTYPE" vehsPerHour="900"/>'
    calibrator = f'<route id="r" edges="e1 e2"/><calibrator id="c" lane="e1_2" pos="50">{flow}</calibrator>'
    (tmp_path / "c.xml").write_text(f"<additional>{calibrator}</additional>")
    options = '<additional-files value="c.xml"/>'
    config = scenario(tmp_path, [road([(500, "ggg")] * 3)], flows("e0", "e2", pools=0, end=60), options=options)
    with pytest.raises(sumo_bridge.BridgeError, match="calibrator 'c' inserts vehicles on e1_2, which is now closed"):
        sumo_bridge.retrofit(config, "e1", "e2", tmp_path / "new", convert=True)


def assert_no_worse_than_native(folder, tmp_path, end):
    native, steered = (
        run(folder, tmp_path / m, m, sumo_args=["--end", end])["summary"] for m in ("native", "balancing")
    )
    assert steered["teleports"] <= native["teleports"]
    assert steered["collisions"] <= native["collisions"]
    assert steered["crossings"] > 20
    assert steered["compliance"] > 0.9
    assert steered["share_error"] < 0.05
    assert steered["mean_trip_s"] < 1.05 * native["mean_trip_s"]


@needs_shared
@pytest.mark.parametrize("access", ["continuous", "gated"])
@pytest.mark.slow
def test_a_california_freeway(access, tmp_path):
    retrofit(SHARED / "ca134/config_file.sumocfg", "119257914", "119257908#3", tmp_path / "new", "--access", access)
    assert len(layout_of(tmp_path / "new").describe()["managed_lanes"]) == 7
    assert_no_worse_than_native(tmp_path / "new", tmp_path, "900")


@needs_shared
@pytest.mark.slow
def test_a_left_hand_motorway(tmp_path):
    retrofit(m50(tmp_path), "106130759", "48290550-AddedOffRampEdge", tmp_path / "new")
    assert {i.access for _, i in layout_of(tmp_path / "new").interfaces} == {"continuous"}
    assert_no_worse_than_native(tmp_path / "new", tmp_path, "1200")
