"""A policy changes only the lanes that were meant, and leaves the fleet as SUMO draws it."""

import xml.etree.ElementTree as ET

import libsumo
import pytest

import helpers as h
import sumo_bridge

OPEN_LINE = [(500, "gg"), (1200, "ggM"), (400, "ggM")]
TOLL = {"rule": "toll", "price": 0.01}
MIX = """<vTypeDistribution id="mix"><vType id="car" probability="7"/><vType id="pool" vClass="hov" probability="2"/>
<vType id="lorry" vClass="truck" probability="1"/></vTypeDistribution>"""


def mixed_flow(first, last):
    return f'<flow id="f" type="mix" from="{first}" to="{last}" end="240" vehsPerHour="3300" departLane="best"/>'


def users_of(folder, lane):
    return {kind for _, kind in h.passages(folder, [lane])[0].values()}


def test_a_town_bus_lane_is_neither_opened_nor_scored(tmp_path):
    nodes, edges, connections = h.road([(400, "Mg"), (400, "Mg")], "t", allow="bus taxi", y=2000)
    town = nodes, edges.replace('speed="29"', 'speed="14"'), connections
    taxis = '<vType id="cab" vClass="taxi"/><flow id="cab" type="cab" from="e0" to="e2" number="10" end="100"/>'
    demand = taxis + h.flows("e0", "e2", end=120) + h.flows("t0", "t1", 1500, 0, 120, "t")
    config = h.scenario(tmp_path, [h.road(OPEN_LINE), town], demand)
    loops = h.loops(tmp_path, ["t1_0", "e2_2"])
    result = sumo_bridge.run(config, "logit", 1, tmp_path / "run", settings={"rule": "open"}, sumo_args=loops)
    assert not users_of(tmp_path, "t1_0")
    assert "car" in users_of(tmp_path, "e2_2")
    assert [own["changed_lanes"] for own in result.meta["policies"]] == [["e1_2", "e2_2"]]
    assert any("not studied" in note and "t0_0, t1_0" in note for note in result.notes)
    persons = sum(2.2 if trip["vType"] == "pool" else 1 for trip in h.trips(result.path / "tripinfo.xml"))
    assert result.summary["persons"] == pytest.approx(persons, abs=0.5)


def test_a_bus_lane_on_the_same_road_stays_out_when_the_road_changes(tmp_path):
    nodes, edges, _ = h.road([(500, "ggM"), (900, "ggM"), (600, "ggg"), (500, "wgg")], allow="hov bus")
    config = h.scenario(
        tmp_path, [(nodes, edges.replace("pedestrian", "bus"), "")], h.flows("e0", "e3", 1500, 500, 120)
    )
    result = sumo_bridge.run(config, out=tmp_path / "run", settings={"hours": "00:01-00:02"})
    assert result.meta["layout"]["managed_lanes"] == ["e0_2", "e1_2"]
    assert result.cells.query("group == 'managed' and start_m > 1900")["lanes"].sum() == 0


def test_a_ramps_bypass_is_no_corridor(tmp_path):
    nodes, edges, connections = h.road([(500, "ggg"), (900, "gggM"), (900, "gggM")])
    nodes += '<node id="r0" x="900" y="-200"/><node id="r1" x="1200" y="-60"/>'
    edges += '<edge id="queue" from="r0" to="r1" numLanes="2" speed="22"><lane index="1" allow="hov"/></edge>'
    edges += '<edge id="ramp" from="r1" to="en2" speed="22"/>'
    connections += '<connection from="ramp" to="e2" fromLane="0" toLane="0"/>'
    found = sumo_bridge.inspect(h.scenario(tmp_path, [(nodes, edges, connections)], h.flows("e0", "e2")))
    assert found.managed_lanes == ["e1_3", "e2_3"]
    assert any("lie on ramps: queue_1" in note for note in found.notes)


@pytest.fixture(scope="module")
def two_ways(tmp_path_factory):
    """Eastbound, the lane is for hov. Westbound, it is for custom1, and the carpools may not use it."""
    roads = [h.road(OPEN_LINE), h.road(OPEN_LINE, "w", "custom1", y=50, backwards=True)]
    demand = h.flows("e0", "e2", end=180) + h.flows("w0", "w2", 2000, 600, 180, "w")
    return h.scenario(tmp_path_factory.mktemp("two-ways"), roads, demand)


@pytest.mark.parametrize(
    "policy", [{"by_corridor.c1.rule": "open"}, {"rule": "open", "by_corridor.c2.rule": "restricted"}]
)
def test_each_corridor_has_its_own_policy_and_eligibility(two_ways, policy, tmp_path):
    loops = h.loops(tmp_path, ["e2_2", "w2_2"])
    result = sumo_bridge.run(two_ways, "exact", 1, tmp_path / "run", settings=policy, sumo_args=loops)
    assert (users_of(tmp_path, "e2_2"), users_of(tmp_path, "w2_2")) == ({"car", "pool"}, set())
    ctm = sumo_bridge.simulate_macro(two_ways, "exact", tmp_path / "ctm", seed=1, settings=policy)
    trips = h.trips(result.path / "tripinfo.xml")
    for own in (result, ctm):
        in_lane = own.cells.query("group == 'managed'").groupby("corridor")["flow_veh_h"].sum()
        assert in_lane["c1"] > 0 == in_lane["c2"]
        assert own.summary["persons"] == pytest.approx(
            sum(2.2 if t["vType"].startswith("pool") else 1 for t in trips), abs=0.5
        )


@pytest.mark.parametrize("call", [sumo_bridge.run, sumo_bridge.simulate_macro])
def test_one_corridor_is_tolled(two_ways, call, tmp_path):
    result = call(two_ways, "exact", seed=1, out=tmp_path, settings={"by_corridor.c2.rule": "toll", "price": 0.01})
    assert set(result.tolls["corridor"]) == {"c2"}
    assert result.summary["revenue"] > 0


def test_a_policy_for_a_corridor_that_is_not_there_is_refused(two_ways, tmp_path):
    with pytest.raises(sumo_bridge.BridgeError, match="no corridor 'c3'"):
        sumo_bridge.run(two_ways, out=tmp_path, settings={"by_corridor.c3.rule": "open"})


@pytest.mark.parametrize(("model", "policy"), [("native", {"rule": "open"}), ("logit", {"hours": "00:01-00:03"})])
def test_rerouting_to_a_carriageway_leaves_the_fleet_alone(model, policy, tmp_path):
    config = sumo_bridge.build("separated", tmp_path)
    edges = sumo_bridge.inspect(config).corridors[0]["edges"]
    config.with_name("corridor.rou.xml").write_text(f"<routes>{MIX}{mixed_flow(edges[0], edges[-1])}</routes>")
    h.plain_sumo(config, "--seed", 1, "--tripinfo-output", tmp_path / "tripinfo.xml")
    result = sumo_bridge.run(config, model, 1, tmp_path / "run", settings=policy)
    plain, ours = (
        {trip["id"]: (trip["vType"], trip["speedFactor"]) for trip in h.trips(folder / "tripinfo.xml")}
        for folder in (tmp_path, result.path)
    )
    assert ours == plain


@pytest.fixture
def tolled(tmp_path):
    (tmp_path / "types.xml").write_text(f"<additional>{MIX}</additional>")
    road = h.road([(500, "gg"), (400, "ggM"), (900, "gg|M"), (400, "ggM")])
    return h.scenario(
        tmp_path, [road], mixed_flow("e0", "e3"), types=" ", options='<additional-files value="types.xml"/>'
    )


def test_a_state_and_routes_from_a_toll_load_with_the_vehicles_own_types(tolled, tmp_path):
    state, routes = tmp_path / "state.xml", tmp_path / "driven.xml"
    saving = ["--save-state.times", 150, "--save-state.files", state, "--vehroute-output", routes]
    whole = sumo_bridge.run(tolled, "exact", 1, tmp_path / "whole", settings=TOLL, sumo_args=saving)
    types = {trip["id"]: trip["vType"] for trip in h.trips(whole.path / "tripinfo.xml")}
    saved = {node.get("id") for node in ET.parse(state).iter("vehicle")}
    assert len(saved & set(whole.permits["vehicle"])) > 5
    for name, policy in (("tolled", TOLL), ("restricted", {})):
        rest = sumo_bridge.run(tolled, "exact", 1, tmp_path / name, settings=policy, sumo_args=["--load-state", state])
        h.assert_safe(rest.path)
        loaded = {trip["id"]: trip["vType"] for trip in h.trips(rest.path / "tripinfo.xml")}
        assert {name: loaded[name] for name in saved} == {name: types[name] for name in saved}
        assert rest.summary["persons"] == pytest.approx(
            sum(2.2 if own == "pool" else 1 for own in loaded.values()), abs=0.5
        )
    h.plain_sumo(
        tolled, "-r", routes, "--route-steps", 0, "--tripinfo-output", tmp_path / "replayed.xml", "--no-warnings"
    )
    assert {node.get("id"): node.get("type") for node in ET.parse(routes).iter("vehicle")} == types


def test_a_state_that_a_script_saved_under_a_toll_is_refused(tolled, tmp_path):
    with h.started(libsumo, tolled), sumo_bridge.attach(libsumo, "exact", tmp_path / "run", settings=TOLL):
        while libsumo.simulation.getTime() < 100:
            libsumo.simulationStep()
        libsumo.simulation.saveState(str(tmp_path / "state.xml"))
    with pytest.raises(sumo_bridge.BridgeError, match="written under a policy"):
        sumo_bridge.run(tolled, out=tmp_path / "rest", sumo_args=["--load-state", tmp_path / "state.xml"])
