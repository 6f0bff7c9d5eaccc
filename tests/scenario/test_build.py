import xml.etree.ElementTree as ET
from collections import Counter

import pytest

from helpers import assert_safe, cli, layout_of, plain_sumo, run, trips
from sumo_bridge import BridgeError, build
from sumo_bridge.simulation.scenario.spec import read_spec
from sumo_bridge.simulation.scenario.streams import CorridorDemand

ROAD = 'sections = [{length_m=400, access="gate"}, {length_m=900, access="closed"}]\n'
DEMAND = "demand = {flow_veh_h=1000}\n"
RAMP = 'ramps = [{name="Rue é & <b>", kind="on", at_m=500}]\n'
COUNTS = "begin_s,end_s,mainline,Rue é & <b>\n0,300,250,20\n300,900,1200,12.5\n"


@pytest.mark.slow
def test_built_gates_do_not_leak(tmp_path):
    cli("build", "gated", "--out", tmp_path)
    config = tmp_path / "scenario.sumocfg"
    plain_sumo(config, "--lanechange-output", tmp_path / "changes.xml")
    corridor = layout_of(config).corridors[0]
    changes = [
        (corridor.lanes.get(c.get("from")), corridor.lanes.get(c.get("to")))
        for c in ET.parse(tmp_path / "changes.xml").getroot()
    ]
    where = {(a.edge, a.internal) for a, b in changes if a and b and a.group != b.group}
    assert where == {(interface.edges[0], False) for interface in corridor.interfaces}
    assert len(where) == 3
    assert "--force" in cli("build", "gated", "--out", tmp_path, status=1).stderr


def test_counts_become_demand(tmp_path):
    (tmp_path / "c.toml").write_text(ROAD + RAMP + 'demand = {counts="counts.csv", eligible_share=0.25}')
    (tmp_path / "counts.csv").write_text(COUNTS.replace("1200", "500"))
    cli("build", tmp_path / "c.toml", "--out", tmp_path / "out", cwd="/")
    plain_sumo(tmp_path / "out/scenario.sumocfg", "--tripinfo-output", tmp_path / "trips.xml")
    types = Counter(trip["vType"] for trip in trips(tmp_path / "trips.xml"))
    assert types.total() == pytest.approx(782.5, abs=3 * 782.5**0.5)
    assert types["hov"] / types.total() == pytest.approx(0.25, abs=0.05)
    assert ET.parse(tmp_path / "out/corridor.net.xml").find("edge[@id='on1']").get("name") == "Rue é & <b>"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ROAD.replace("length_m=900", "lenght_m=900") + DEMAND, "sections, entry 2, lenght_m.*Did you mean 'length_m'"),
        (ROAD.replace("closed", "shut") + DEMAND, "entry 2, access: input should be"),
        (ROAD, "demand: this key is required"),
        (ROAD + "demand = {flow_veh_h=[1, 2]}", "has 2 values, but demand.time_s makes 1"),
        (ROAD + "demand = {flow_veh_h=nan}", "finite"),
        (ROAD + "demand = {flow_veh_h=1e9}", "less than or equal to 50000"),
        (ROAD.replace("900", "499999") + DEMAND, "over the limit of 500 km"),
        (ROAD + DEMAND + RAMP, "either flow_veh_h or a column"),
        (ROAD + DEMAND + RAMP.replace("500", "1200"), "must lie 50 m inside"),
        (ROAD + DEMAND + "version = 2", "upgrade sumo-bridge"),
        ("lanes = true\n" + ROAD + DEMAND, "lanes: true is not a number"),
        (ROAD + 'demand = {flow_veh_h=["3.800"]}', 'flow_veh_h: "3.800" is not a number'),
        (ROAD + 'demand = {flow_veh_h="3.800"}', "flow_veh_h"),
        (ROAD + "demand = {flow_veh_h=true}", "flow_veh_h: true is not a number"),
        (ROAD + DEMAND + 'ramps = [{name="x", kind="off", at_m=900}]', "a share, or a column"),
        (ROAD + "demand = {", "Correct the TOML"),
    ],
)
def test_bad_corridor_files_are_named(text, message, tmp_path):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(BridgeError, match=f"c.toml: .*{message}"):
        CorridorDemand(tmp_path / "c.toml", read_spec(tmp_path / "c.toml"))


def test_a_weaving_section_shares_one_lane(tmp_path):
    ramps = '[{name="a", kind="on", at_m=600, flow_veh_h=400}, {name="b", kind="off", at_m=1000, share=0.2}]'
    (tmp_path / "c.toml").write_text(f"{ROAD}ramps = {ramps}\ndemand = {{time_s=[0, 300], flow_veh_h=2000}}")
    run(tmp_path / "c.toml", tmp_path / "out")
    assert_safe(tmp_path / "out")
    assert {round(cell.lanes[0]) for cell in layout_of(tmp_path / "c.toml").cells if 590 < cell.start < 990} == {4}


@pytest.mark.parametrize(
    ("text", "lost"),
    [
        (DEMAND + "[occupancy]\nby_class = {bus=30}", "occupancy"),
        (DEMAND + "[policy]\nrule = 'toll'\n[toll]\nprice = 2", "policy, toll"),
        ("demand = {flow_veh_h=1000, carpool_shift=0.1}", "demand.carpool_shift"),
    ],
)
def test_build_names_what_sumos_files_cannot_hold(text, lost, tmp_path):
    (tmp_path / "c.toml").write_text(ROAD + text)
    with pytest.warns(match=f"cannot hold its {lost}\\. "):
        build(tmp_path / "c.toml", tmp_path / "built")
