"""Named lanes and shoulders. The oracle is plain SUMO on the network that has the rule built in."""

import xml.etree.ElementTree as ET

import libsumo
import pytest

import helpers as h
import sumo_bridge

CONVERTED = [(600, "ggg"), (1200, "ggM"), (500, "ggg")]
LANE = {"managed_lanes": ["e1_2"]}
BY_CLASS, BY_TYPE = LANE | {"eligible_classes": ["hov"]}, LANE | {"eligible_types": ["pool"]}
SHOULDER = {"managed_lanes": ["e0_0", "e1_0", "e2_0"]}
DEMAND = h.flows("e0", "e2", cars=3000, pools=700, end=300).replace('"random"', '"best"')


def converted(folder, permission="", pool_class="hov", demand=DEMAND, everywhere=""):
    """Three lanes throughout. The median lane of e1 has the `permission`."""
    nodes, edges, _ = h.road(CONVERTED)
    edges = edges.replace(" />", f" {everywhere}/>").replace('allow="hov"', permission or everywhere)
    return h.scenario(folder, [(nodes, edges, "")], demand, pool_class)


def with_shoulder(folder, permission, line=""):
    nodes, edges, _ = h.road([(600, "Mgg"), (900, "Mgg"), (500, "Mgg")])
    edges = edges.replace('allow="hov"', permission).replace('index="1" ', f'index="1" {line}')
    return h.scenario(folder, [(nodes, edges, "")], DEMAND)


def plain_trips(config):
    h.plain_sumo(config, "--seed", 1, "--tripinfo-output", config.with_name("tripinfo.xml"))
    return timed(config.parent)


def timed(folder):
    return {own["id"]: (own["vType"], own["speedFactor"], own["arrival"]) for own in h.trips(folder / "tripinfo.xml")}


@pytest.fixture(scope="module")
def built_in(tmp_path_factory):
    """The trips with the restriction in the network, and without it."""
    folder = tmp_path_factory.mktemp("built-in")
    restricted, opened = plain_trips(converted(folder / "hov", 'allow="hov"')), plain_trips(converted(folder / "open"))
    assert restricted != opened
    return restricted, opened


@pytest.mark.parametrize(
    ("named", "pool_class", "everywhere"),
    [
        (BY_CLASS, "hov", ""),
        (BY_TYPE, "hov", ""),
        (BY_TYPE, "passenger", ""),
        (BY_TYPE | {"eligible_classes": ["passenger"]}, "passenger", 'allow="passenger truck"'),
    ],
    ids=["class", "type", "type of car", "road for cars and trucks"],
)
def test_a_named_lane_is_the_restricted_lane(built_in, named, pool_class, everywhere, tmp_path):
    config = converted(tmp_path, pool_class=pool_class, everywhere=everywhere)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    result = sumo_bridge.run(config, "native", 1, tmp_path / "run", **named)
    assert timed(result.path) == built_in[0]
    assert any("e1_2 were open to cars" in note for note in result.notes)
    assert {path: path.read_bytes() for path in before} == before

    with h.started(libsumo, config, "--tripinfo-output", tmp_path / "tripinfo.xml"):
        allowed = libsumo.lane.getAllowed("e1_2")
        with sumo_bridge.attach(libsumo, "native", tmp_path / "attached", **named):
            h.drive(libsumo)
        assert libsumo.lane.getAllowed("e1_2") == allowed
        assert libsumo.vehicletype.getVehicleClass("pool") == pool_class
    assert timed(tmp_path) == built_in[0]


@pytest.mark.slow
def test_a_study_finds_what_opening_a_named_lane_does(built_in, tmp_path):
    config = converted(tmp_path, pool_class="passenger")
    study = sumo_bridge.compare(config, "native", [1], tmp_path / "study", designs="rule=open", jobs=1, **BY_TYPE)
    assert tuple(timed(study.path / "runs" / name) for name in study.runs["run"]) == built_in
    assert "changed these lanes and no others: e1_2." in h.cli("report", study.path, "--verbose").stdout


def test_a_sweep_restricts_the_lane_for_each_value(tmp_path):
    sweep = {"eligible_types": ["pool", "car"]}
    config = converted(tmp_path, pool_class="passenger")
    study = sumo_bridge.compare(
        config, "fixed:share=1", [1], tmp_path / "study", sweep=sweep, simulator="macro", **BY_TYPE
    )
    assert list(study.runs["managed_share"]) == pytest.approx([700 / 3700, 3000 / 3700], abs=0.15)


@pytest.mark.parametrize("start", ["state", "attach"])
def test_cars_that_are_in_the_lane_at_the_start_leave_it_safely(start, tmp_path):
    nodes, edges, connections = h.road([(500, "ggM"), (900, "gg|M"), (400, "ggM"), (500, "gg|M")])
    config = h.scenario(
        tmp_path, [(nodes, edges.replace('allow="hov"', ""), connections)], h.flows("e0", "e3", end=240)
    )
    named = {"managed_lanes": [f"e{k}_2" for k in range(4)], "eligible_classes": ["hov"]}
    loops, out = h.loops(tmp_path, ["e1_2", "e3_2"]), tmp_path / "run"
    if start == "state":
        h.plain_sumo(config, "--save-state.times", 100, "--save-state.files", tmp_path / "state.xml", "--end", 101)
        sumo_bridge.run(config, "native", 1, out, sumo_args=[*loops, "--load-state", tmp_path / "state.xml"], **named)
    else:
        with h.started(libsumo, config, *loops, "--statistic-output", tmp_path / "statistics.xml"):
            libsumo.simulationStep(100)
            with sumo_bridge.attach(libsumo, "native", out, **named):
                h.drive(libsumo)
    h.assert_safe(out if start == "state" else tmp_path)
    early, late = (
        [time for time, kind in lane.values() if kind == "car"] for lane in h.passages(tmp_path, ["e1_2", "e3_2"])
    )
    assert 105 < max(early) < 160
    assert max(late, default=0) < 135


def test_demand_that_names_the_lane_is_adapted_and_the_users_outputs_stay_in_place(tmp_path):
    config = converted(tmp_path, demand=h.flows("e1", "e2", end=120).replace('"random"', '"2"'))
    result = sumo_bridge.run(config, "native", 1, tmp_path / "run", sumo_args=h.loops(tmp_path, ["e1_2"]), **BY_CLASS)
    h.assert_safe(result.path)
    assert {kind for _, kind in h.passages(tmp_path, ["e1_2"])[0].values()} == {"pool"}
    assert any(note.startswith("1 departure or arrival lanes") for note in result.notes)
    with h.started(libsumo, config), pytest.raises(sumo_bridge.BridgeError, match="departLane"):
        sumo_bridge.attach(libsumo, out=tmp_path / "attached", **BY_CLASS)


def test_a_stop_in_the_lane_is_refused(tmp_path):
    stop = '<trip id="van" type="car" depart="0" from="e0" to="e2"><stop lane="e1_2" duration="5"/></trip>'
    with pytest.raises(sumo_bridge.BridgeError, match="'van' stops on e1_2"):
        sumo_bridge.inspect(converted(tmp_path, demand=stop), **BY_CLASS)


def test_types_that_cannot_be_kept_out_are_noted(tmp_path):
    types = (
        h.TYPES.format("truck")
        + '<vType id="lorry" vClass="truck"/><flow id="l" type="lorry" from="e0" to="e2" number="3"/>'
    )
    nodes, edges, _ = h.road([(600, "ggg")] * 3)
    config = h.scenario(tmp_path, [(nodes, edges, "")], DEMAND, types=types)
    result = sumo_bridge.run(config, out=tmp_path / "run", sumo_args=["--end", 30], **BY_TYPE)
    assert any(note.startswith("The types lorry are not eligible") for note in result.notes)


SHOULDERS = [('allow="emergency"', ""), ('disallow="all"', ""), ('allow="emergency"', 'changeRight="emergency"')]


@pytest.mark.parametrize(("permission", "line"), SHOULDERS, ids=["shoulder", "closed", "solid line"])
def test_an_open_shoulder_is_a_lane_and_a_closed_one_is_none(permission, line, tmp_path):
    config = with_shoulder(tmp_path / "road", permission, line)
    opened = sumo_bridge.run(config, "native", 1, tmp_path / "open", settings={"rule": "open"}, **SHOULDER)
    assert timed(opened.path) == plain_trips(with_shoulder(tmp_path / "lane", ""))
    closed = sumo_bridge.run(config, "balancing", 1, tmp_path / "closed", **SHOULDER)
    # The oracle has the lane's connections too. They shift SUMO's random numbers, even if nobody uses them.
    assert timed(closed.path) == plain_trips(with_shoulder(tmp_path / "shoulder", 'allow="emergency"', line))
    assert closed.meta["note_kinds"] == ["waiting:backlog"]  # The road cannot take all its demand without the shoulder.
    ctm = sumo_bridge.simulate_macro(config, "exact", tmp_path / "ctm", seed=1, settings={"rule": "open"}, **SHOULDER)
    assert ctm.summary["managed_share"] == pytest.approx(1 / 3, abs=0.05)


@pytest.mark.parametrize(("model", "attached"), [("native", False), ("balancing", False), ("logit", True)])
def test_a_shoulder_is_cleared_when_it_closes(model, attached, tmp_path):
    config, hours = with_shoulder(tmp_path, 'allow="emergency"'), {"hours": "00:02-00:04"}
    ambulance = '<vType id="ems" vClass="emergency"/><trip id="ems" type="ems" depart="170" from="e0" to="e2"/>'
    routes = tmp_path / "routes.xml"
    routes.write_text(routes.read_text().replace("</routes>", f"{ambulance}</routes>"))
    loops, out = h.loops(tmp_path, ["e1_0"]), tmp_path / "run"
    if attached:
        with h.started(libsumo, config, *loops, "--statistic-output", tmp_path / "statistics.xml"):
            with sumo_bridge.attach(libsumo, model, out, settings=hours, **SHOULDER):
                h.drive(libsumo)
            assert libsumo.lane.getAllowed("e1_0") == ("emergency",)
    else:
        sumo_bridge.run(config, model, 1, out, settings=hours, sumo_args=loops, **SHOULDER)
    h.assert_safe(tmp_path if attached else out)
    times = [time for time, kind in h.passages(tmp_path, ["e1_0"])[0].values() if kind != "ems"]
    assert min(times) < 120
    assert max(times) > 240
    assert not [time for time in times if 160 < time < 240]
    assert "ems" not in set(sumo_bridge.load(out).permits["vehicle"])


def test_attach_refuses_a_closed_lane_without_connections(tmp_path):
    config = with_shoulder(tmp_path, 'disallow="all"')
    with h.started(libsumo, config), pytest.raises(sumo_bridge.BridgeError, match="no connection"):
        sumo_bridge.attach(libsumo, out=tmp_path / "run", **SHOULDER)


@pytest.mark.parametrize("lanes", ["Mgg", "ggM"])
def test_a_closed_lane_in_the_middle_of_a_road_is_connected_at_both_ends(lanes, tmp_path):
    nodes, edges, _ = h.road([(600, "ggg"), (900, lanes), (500, "ggg")])
    closed, built_open = (
        h.scenario(
            tmp_path / name, [(nodes, edges.replace('allow="hov"', rule), "")], h.flows("e0", "e2", 4200, 900, 300)
        )
        for name, rule in (("closed", 'disallow="all"'), ("open", ""))
    )
    named = {"managed_lanes": [f"e1_{lanes.index('M')}"]}
    opened = sumo_bridge.run(closed, "native", 1, tmp_path / "opened", settings={"rule": "open"}, **named)
    assert timed(opened.path) == plain_trips(built_open)
    shut = sumo_bridge.run(closed, "native", 1, tmp_path / "shut", **named)
    h.assert_safe(shut.path)
    assert shut.summary["managed_share"] == 0
    assert shut.summary["mean_trip_s"] > 1.1 * opened.summary["mean_trip_s"]


def test_a_saved_state_has_the_declared_class_of_an_eligible_type(tmp_path):
    config, state = converted(tmp_path, pool_class="passenger"), tmp_path / "state.xml"
    saving = ["--save-state.times", 100, "--save-state.files", state, "--end", 101]
    sumo_bridge.run(config, "native", 1, tmp_path / "first", sumo_args=saving, **BY_TYPE)
    assert {node.get("vClass", "passenger") for node in ET.parse(state).iter("vType") if node.get("id") == "pool"} == {
        "passenger"
    }
    rest = sumo_bridge.run(config, "native", 1, tmp_path / "rest", sumo_args=["--load-state", state], **BY_TYPE)
    h.assert_safe(rest.path)
    assert list(rest.classes["vehicle_class"]) == ["passenger"]


@pytest.mark.parametrize(("lane", "is_noted"), [("e1_1", True), ("e1_2", False), ("e1_0", False)])
def test_a_named_lane_between_gp_lanes_is_noted(lane, is_noted, tmp_path):
    layout = sumo_bridge.inspect(converted(tmp_path), managed_lanes=[lane], eligible_classes=["hov"])
    assert any("lie between GP lanes" in note for note in layout["notes"]) == is_noted
