"""Every kind of network is detected, and steering on it gives the share asked for, by SUMO's own detectors."""

import gzip

import pytest

import sumo_bridge
from helpers import GATED, TYPES, assert_safe, flows, layout_of, loops, passes, road, run, scenario, share_on, simple
from sumo_bridge.road.corridor.reach import LaneGraph
from sumo_bridge.simulation.scenario.scenario import open_scenario

RIGHT = [(400, "Mggg"), (600, "M|ggg"), (400, "Mggg"), (400, "M|ggg")]
WIDE = [(500, "ggg"), (500, "gggMM"), (600, "ggg|MM"), (500, "gggMM"), (400, "ggg|MM")]
SHIFTING = [(500, "ggg"), (200, "gggM"), (250, "ggggM"), (600, "gggg|M"), (400, "gggM"), (400, "ggg|M")]
SHORT = [(500, "ggg"), (200, "gggM"), (0.1, "gggM"), (200, "gggM"), (0.1, "ggg|M"), (600, "ggg|M")]
ENDING = [(500, "ggg"), (400, "gggM"), (1200, "ggg|M"), (400, "gggM"), (400, "ggg")]
FURNISHED = [(500, "wcggt"), (400, "wcggtM"), (600, "wcggt|M")]
KINDS = {
    # sections, the gates' edges, the managed lanes to count on, and arguments of `simple`
    "right": (RIGHT, [["e0"], ["e2"]], ["e3_0"], {"allow": "bus"}),
    "wide": (WIDE, [["e1"], ["e3"]], ["e4_3", "e4_4"], {"allow": "custom2"}),
    "shifting": (SHIFTING, [["e1", "e2"], ["e4"]], ["e3_4"], {}),
    "short edges": (SHORT, [["e1", "e2", "e3"]], ["e5_3"], {}),
    "ending": (ENDING, [["e1"], ["e3"]], ["e2_3"], {}),
    "sidewalk, cycle lane, truck ban": (FURNISHED, [["e1"]], ["e2_5"], {}),
    "left-hand": (GATED, [["e1"], ["e3"]], ["e4_3"], {"netconvert": ["--lefthand"]}),
    "no internal links": (GATED, [["e1"], ["e3"]], ["e2_3"], {"netconvert": ["--no-internal-links"]}),
    "tenth of a second": (GATED[:3], [["e1"]], ["e2_3"], {"options": '<step-length value="0.1"/>'}),
    "sublane": (
        GATED[:3],
        [["e1"]],
        ["e2_3"],
        {"options": '<lateral-resolution value="0.8"/><step-length value="0.5"/>'},
    ),
}


def lanes_of(sections, edge):
    return [f"{edge}_{i}" for i in range(len(sections[int(edge[1:])][1].replace("|", "")))]


@pytest.mark.parametrize("kind", KINDS)
def test_kind_of_network(kind, tmp_path):
    sections, gates, counted, more = KINDS[kind]
    config = simple(tmp_path, sections, **more)
    found = layout_of(config).describe()
    managed = [
        f"e{k}_{i}" for k, (_, text) in enumerate(sections) for i, c in enumerate(text.replace("|", "")) if c == "M"
    ]
    assert sorted(found["managed_lanes"]) == managed
    assert found["eligible_classes"] == [more.get("allow", "hov")]
    assert [(i["edges"], i["access"]) for i in found["interfaces"]] == [(edges, "gate") for edges in gates]

    detectors = loops(tmp_path, lanes_of(sections, counted[0].partition("_")[0]))
    run(config, tmp_path / "out", "fixed:share=0.4", sumo_args=detectors)
    assert share_on(passes(tmp_path, "pool"), counted) == pytest.approx(0.4, abs=0.03)
    assert_safe(tmp_path / "out")


def test_both_directions_and_kinds_in_one_gzipped_file(tmp_path):
    roads = [road(GATED), road(GATED, "w", y=30, backwards=True), road(RIGHT, "b", "coach", y=900)]
    roads.append(road([(300, "M"), (300, "M")], "busway", "bus", y=2000))
    coaches = '<vType id="coach" vClass="coach"/><flow id="c" type="coach" from="b0" to="b3" end="900" period="4"/>'
    config = scenario(tmp_path, roads, flows("e0", "e4") + flows("w0", "w4", prefix="w") + coaches)
    for name in ("net.xml", "routes.xml"):
        (tmp_path / f"{name}.gz").write_bytes(gzip.compress((tmp_path / name).read_bytes()))
        config.write_text(config.read_text().replace(name, f"{name}.gz"))
    assert [corridor.mainline[0] for corridor in layout_of(config).corridors] == ["e0", "w0"]  # Lanes for carpools.
    named = {"eligible_classes": ["hov", "coach"]}
    layout = layout_of(config, named)
    assert sorted((c.mainline[0], *c.eligible_classes) for c in layout.corridors) == [
        ("b0", "coach"), ("e0", "hov"), ("w0", "hov"),
    ]  # fmt: skip
    detectors = loops(tmp_path, [f"{edge}_{i}" for edge in ("e4", "w4", "b3") for i in range(4)])
    run(config, tmp_path / "out", "fixed:share=0.6", settings=named, sumo_args=detectors)
    for kind, lane in (("pool", "e4_3"), ("pool", "w4_3"), ("coach", "b3_0")):
        assert share_on(passes(tmp_path, kind), [lane]) == pytest.approx(0.6, abs=0.03)


def test_eligibility_by_type_on_named_lanes(tmp_path):
    config = scenario(tmp_path, [road(GATED, allow="passenger")], flows("e0", "e4"), "passenger")
    named = {"managed_lanes": [f"e{k}_3" for k in range(1, 5)], "eligible_types": ["pool"], "interfaces": ["e3"]}
    assert [i.edges for _, i in layout_of(config, named).interfaces] == [("e3",)]
    run(config, tmp_path / "out", "fixed:share=0.5", settings=named, sumo_args=loops(tmp_path, lanes_of(GATED, "e4")))
    assert share_on(passes(tmp_path, "pool"), ["e4_3"]) == pytest.approx(0.5, abs=0.03)
    assert sumo_bridge.load(tmp_path / "out").decisions["vehicle"].str.startswith("pool").all()


def carriageway(connector_permission):
    """A managed road beside the mainline, with its own source and sink and one connector each way."""
    nodes, edges, _ = road([(900, "M"), (300, "M"), (900, "M"), (300, "M"), (500, "M")], "m", y=20)
    ways = [("in", "en1", "mn2"), ("out", "mn3", "en4")]
    edges += "".join(f'<edge id="{n}" from="{a}" to="{b}" speed="29" {connector_permission}/>' for n, a, b in ways)
    links = [("e0", 2, "in", 0), ("in", 0, "m2", 0), ("m2", 0, "out", 0), ("out", 0, "e4", 3)]
    links += [(f"m{k}", 0, f"m{k + 1}", 0) for k in range(4)]
    links += [(f"e{k}", i, f"e{k + 1}", i) for k in range(4) for i in range(3)]
    joins = "".join(f'<connection from="{a}" fromLane="{i}" to="{b}" toLane="{j}"/>' for a, i, b, j in links)
    mainline = road([(900, "ggg"), (300, "ggg"), (900, "ggg"), (300, "ggg"), (500, "gggg")])
    return [(*mainline[:2], ""), (nodes, edges, joins)]


@pytest.mark.parametrize("permission", ['allow="hov"', ""])
def test_connectors_between_separate_edges(permission, tmp_path):
    rerouting = '<device.rerouting.probability value="1"/><device.rerouting.period value="5"/>'
    config = scenario(tmp_path, carriageway(permission), flows("e0", "e4"), options=rerouting)
    found = layout_of(config).describe()
    assert [(i["edges"], i["enter"], i["leave"]) for i in found["interfaces"]] == [
        (["in"], True, False),
        (["out"], False, True),
    ]
    run(config, tmp_path / "out", "fixed:share=0.4", sumo_args=loops(tmp_path, ["m2_0", "e2_0", "e2_1", "e2_2"], 300))
    counts = passes(tmp_path, "pool")
    assert counts["m2_0"] / counts.total() == pytest.approx(0.4, abs=0.03)
    assert_safe(tmp_path / "out")


def test_separate_edges_joined_by_a_weaving_edge(tmp_path):
    mainline = road([(600, "ggg"), (400, "gggM"), (900, "ggg"), (400, "gggM"), (300, "ggg")])
    apart = '<edge id="apart" from="en2" to="en3" speed="29" allow="hov" shape="1000,3 1100,15 1800,15 1900,3"/>'
    joins = '<connection from="e1" to="apart" fromLane="3" toLane="0"/>'
    joins += '<connection from="apart" to="e3" fromLane="0" toLane="3"/>'
    config = scenario(tmp_path, [mainline, ("", apart, joins)], flows("e0", "e4"))
    assert [i.edges for _, i in layout_of(config).interfaces] == [("e1",), ("e3",)]
    run(
        config, tmp_path / "out", "fixed:share=0.4", sumo_args=loops(tmp_path, ["apart_0", "e2_0", "e2_1", "e2_2"], 300)
    )
    counts = passes(tmp_path, "pool")
    assert counts["apart_0"] / counts.total() == pytest.approx(0.4, abs=0.03)
    assert_safe(tmp_path / "out")


@pytest.mark.slow
def test_ramps_into_either_group(tmp_path):
    spec = tmp_path / "ramps.toml"
    spec.write_text("""
        sections = [{length_m=400, access="none"}, {length_m=400, access="gate"}, {length_m=1500, access="closed"},
                    {length_m=400, access="gate"}, {length_m=1600, access="closed"}]
        ramps = [{name="a", kind="on", at_m=1000, group="managed", flow_veh_h=200},
                 {name="b", kind="off", at_m=2000, group="managed", share=0.2},
                 {name="c", kind="off", at_m=3900, share=0.3}, {name="d", kind="on", at_m=1200, flow_veh_h=400}]
        demand = {time_s=[0, 600], flow_veh_h=3000, eligible_share=0.3}
    """)
    ramps = layout_of(spec).describe()["corridors"][0]["ramps"]
    assert [(r["kind"], r["group"]) for r in ramps] == [
        ("on", "managed"),
        ("on", "gp"),
        ("off", "managed"),
        ("off", "gp"),
    ]
    for share in (0, 1):
        run(spec, tmp_path / f"out{share}", f"fixed:share={share}")
        assert_safe(tmp_path / f"out{share}")
        decisions = sumo_bridge.load(tmp_path / f"out{share}").decisions
        assert set(decisions[decisions["vehicle"].str.contains("main1-off1")]["to_group"]) == {"managed"}
        assert set(decisions[decisions["vehicle"].str.contains("off2")].query("interface == 'i2'")["to_group"]) == {
            "gp"
        }


def test_trips_distributions_and_a_bus_with_a_stop(tmp_path):
    types = TYPES.format("hov") + '<vTypeDistribution id="mix" vTypes="car pool" probabilities="0.5 0.5"/>'
    bus = (
        '<trip id="bus" type="pool" depart="0" from="e0" to="e4"><stop lane="e2_0" endPos="300" duration="20"/></trip>'
    )
    singles = "".join(
        f'<trip id="t{k}" type="mix" depart="{1.5 * k}" from="e0" to="e4" departLane="free"/>' for k in range(500)
    )
    config = scenario(tmp_path, [road(GATED)], bus + singles, types=types)
    run(config, tmp_path / "out", "fixed:share=1", sumo_args=loops(tmp_path, lanes_of(GATED, "e4")))
    assert share_on(passes(tmp_path, "pool"), ["e4_3"]) > 0.97
    assert_safe(tmp_path / "out")


def test_a_missing_connection_ends_the_managed_lane(tmp_path):
    nodes, edges, joins = road([(500, "ggg"), (400, "gggM"), (500, "ggg|M"), (500, "ggg|M"), (400, "gggM")])
    joins = "/>".join(part for part in joins.split("/>") if 'from="e2" to="e3" fromLane="3"' not in part)
    run(scenario(tmp_path, [(nodes, edges, joins)], flows("e0", "e4", end=300)), tmp_path / "out", "fixed:share=1")
    assert_safe(tmp_path / "out")
    # netconvert opens the dead end, which becomes the second interface.
    assert set(sumo_bridge.load(tmp_path / "out").decisions.query("interface == 'i2'")["role"]) == {"bound_gp"}


def ring(folder):
    corners = [(0, 0), (700, 0), (1050, 600), (700, 1200), (0, 1200), (-350, 600)]
    nodes = "".join(f'<node id="n{k}" x="{x}" y="{y}"/>' for k, (x, y) in enumerate(corners))
    lane = '<lane index="2" allow="hov"/>'
    edges = "".join(
        f'<edge id="r{k}" from="n{k}" to="n{(k + 1) % 6}" numLanes="3" speed="20">{lane}</edge>' for k in range(6)
    )
    demand = '<route id="twice" edges="r0 r1 r2 r3 r4 r5" repeat="1"/>'
    demand += '<flow id="f" type="pool" route="twice" end="200" period="4"/>'
    return scenario(folder, [(nodes, edges, "")], demand)


def test_a_ring_road(tmp_path):
    run(ring(tmp_path), tmp_path / "out", "fixed:share=0.5")
    assert_safe(tmp_path / "out")
    assert sumo_bridge.load(tmp_path / "out").decisions.groupby(["vehicle", "interface"]).size().median() == 2


def test_every_lane_of_a_ring_has_a_way_also_in_the_junction_that_closes_it(tmp_path):
    with open_scenario(ring(tmp_path), None) as opened:
        network, (corridor,) = opened.network, opened.layout.corridors
    assert len({lane.partition("_")[0] for lane in corridor.lanes if lane.startswith(":")}) == 6
    assert corridor.lanes.keys() <= LaneGraph(network, corridor, "hov").by_lane.keys()


def test_a_managed_lane_that_becomes_a_gp_lane_is_not_left_by_crossing(tmp_path):
    sections = [(500, "ggg"), (400, "gggM"), (500, "ggg|M"), (400, "gggM")]
    nodes, edges, joins = road([*sections, (500, "gggg")])
    joins = joins.partition('<connection from="e3"')[0]
    joins += "".join(f'<connection from="e3" to="e4" fromLane="{i}" toLane="{i}"/>' for i in range(4))
    config = scenario(tmp_path, [(nodes, edges, joins)], flows("e0", "e4", end=300))
    summary = run(config, tmp_path / "out", "fixed:share=1", sumo_args=loops(tmp_path, lanes_of(sections, "e3")))[
        "summary"
    ]
    counts = passes(tmp_path, "pool")
    assert summary["crossings"] == pytest.approx(counts["e3_3"], abs=2)
    assert counts["e3_3"] >= counts.total() - 2  # The first arrivals too.


@pytest.mark.parametrize("taper", [100, 400], ids=["junction of 35 m", "junction of over 100 m"])
def test_a_carriageway_that_forks_off_at_a_long_junction_is_used(taper, tmp_path):
    nodes, edges, _ = road([(700, "ggg"), (1800, "gg"), (700, "ggg")])
    shape = f"700,0 {700 + taper},10 {2500 - taper},10 2500,0"
    edges += f'<edge id="m" from="en1" to="en2" speed="29" allow="hov" shape="{shape}"/>'
    pairs = [
        ("e0", "e1", 0, 0),
        ("e0", "e1", 1, 1),
        ("e0", "m", 2, 0),
        ("e1", "e2", 0, 0),
        ("e1", "e2", 1, 1),
        ("m", "e2", 0, 2),
    ]
    links = "".join('<connection from="{}" to="{}" fromLane="{}" toLane="{}"/>'.format(*pair) for pair in pairs)
    config = scenario(tmp_path, [(nodes.replace(' radius="0"', ""), edges, links)], flows("e0", "e2", 1500, 900, 400))
    run(config, tmp_path / "out", "fixed:share=0.7", sumo_args=loops(tmp_path, ["m_0", "e1_0", "e1_1"]))
    counts = passes(tmp_path, "pool")
    assert counts["m_0"] / counts.total() == pytest.approx(0.7, abs=0.05)
    ctm = sumo_bridge.simulate_macro(config, "fixed:share=0.7", tmp_path / "ctm", seed=1)
    assert ctm.summary["managed_share"] == pytest.approx(0.7 * 900 / 2400, abs=0.04)
