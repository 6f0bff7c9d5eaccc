"""`retrofit` with a map. Each test writes a map, and imports it with netconvert as a user would."""

import xml.etree.ElementTree as ET

import pytest

import helpers as h
import sumo_bridge
from sumo_bridge.readers.sumo_files.binaries import run_tool

METRES_PER_DEGREE = 111_000
MOTORWAY = {"highway": "motorway", "oneway": "yes", "lanes": "3"}
MEDIAN = {"hov:lanes": "designated|yes|yes"}
TYPES = '<vType id="car"/><vType id="pool" vClass="hov"/>'
PLACES = {1: (0, 0), 2: (600, 0), 3: (2400, 0), 4: (2900, 0), 5: (800, 9), 6: (2200, 9), 7: (1200, -60), 8: (1500, 0)}
PLACES[9] = (1800, -60)


def imported(folder, ways, demand="", options=()):
    """`ways` maps an id to its nodes and tags. Returns the configuration and the map."""
    root = ET.Element("osm", version="0.6")
    for node, (x, y) in PLACES.items():
        ET.SubElement(
            root, "node", id=str(node), lon=str(9 + x / METRES_PER_DEGREE), lat=str(1 + y / METRES_PER_DEGREE)
        )
    for name, (nodes, tags) in ways.items():
        way = ET.SubElement(root, "way", id=str(name))
        way.extend(ET.Element("nd", ref=str(node)) for node in nodes)
        way.extend(ET.Element("tag", k=key, v=value) for key, value in (MOTORWAY | tags).items())
    ET.ElementTree(root).write(folder / "map.osm")
    run_tool("netconvert", ["--osm-files", "map.osm", "-o", "net.xml", "--no-turnarounds", *options], folder)
    (folder / "routes.xml").write_text(f"<routes>{TYPES}{demand}</routes>")
    inputs = '<net-file value="net.xml"/><route-files value="routes.xml"/>'
    (folder / "s.sumocfg").write_text(f"<configuration>{inputs}</configuration>")
    return folder / "s.sumocfg", folder / "map.osm"


def freeway(tags):
    return {101: ([1, 2], {}), 102: ([2, 8, 3], tags), 103: ([3, 4], {})}


def restricted(made):
    lanes = (lane for lane in ET.parse(made.config.with_name("net.xml")).iter("lane") if lane.get("id")[0] != ":")
    return sorted(lane.get("id") for lane in lanes if lane.get("allow") == "bus hov")


def test_the_copy_is_the_network_that_netconvert_restricts_with_the_demand_as_it_was(tmp_path):
    config, osm = imported(tmp_path, freeway(MEDIAN), h.flows("101", "103", 3500, 600, 200))
    (tmp_path / "hov.edg.xml").write_text('<edges><edge id="102"><lane index="2" allow="hov bus"/></edge></edges>')
    run_tool("netconvert", ["-s", "net.xml", "-e", "hov.edg.xml", "-o", "true.xml"], tmp_path)
    h.cli("retrofit", config, "--osm", osm, "--out", tmp_path / "copy")
    assert (tmp_path / "copy/routes.xml").read_bytes() == (tmp_path / "routes.xml").read_bytes()
    h.plain_sumo(config, "-n", tmp_path / "true.xml", "--seed", 1, "--tripinfo-output", tmp_path / "tripinfo.xml")
    result = sumo_bridge.run(tmp_path / "copy", "native", 1, tmp_path / "run")
    assert result.summary["mean_trip_s"] == pytest.approx(h.mean_trip(tmp_path), rel=0.01)


LINK = {"highway": "motorway_link", "lanes": "1"}
TWO_WAY = {"highway": "trunk", "oneway": "no", "lanes": "4"}


@pytest.mark.parametrize(
    ("ways", "options", "lanes", "note"),
    [
        (freeway({"hov:lanes": "||designated"}), [], ["102_0"], ""),
        (freeway({"hov:lanes": "yes|no|no", "access:lanes": "no|yes|yes"}), [], ["102_2"], ""),
        (freeway(MEDIAN), ["--lefthand"], ["102_0"], ""),
        (freeway(MEDIAN), ["--prefix", "map"], ["map102_2"], ""),
        (freeway(MEDIAN), ["--geometry.remove"], ["101_2"], "begins or ends inside the edges 101"),
        (freeway(MEDIAN) | {102: ([3, 8, 2], MEDIAN | {"oneway": "-1"})}, [], ["-102_2"], ""),
        (freeway(TWO_WAY | {"hov:lanes:backward": "designated|yes"}), [], ["-102_1"], ""),
        (freeway({"hov:lanes": "designated|yes"}), [], ["102_2"], "lists fewer lanes than the tag lanes"),
        (freeway(MEDIAN | {"hov:minimum": "3"}), [], ["102_2"], "setting min_occupancy"),
        (freeway({"hov:lanes:conditional": "designated|yes|yes @ (06:00-09:00)"}), [], ["102_2"], "setting hours"),
        (freeway(TWO_WAY | {"hov:lanes:forward:conditional": "designated|yes @ (Mo)"}), [], ["102_1"], "setting hours"),
        (freeway({"hov:lanes:conditional": "yes|yes|yes @ (Sa; Su); designated|| @ (Mo)"}), [], ["102_2"], "hours"),
        (freeway(MEDIAN | {"hov:minimum:lanes": "3||"}), [], ["102_2"], "setting min_occupancy"),
        (freeway(MEDIAN | {"toll:lanes": "yes|no|no", "toll:hov": "no"}), [], ["102_2"], "rule=toll"),
        (freeway({"hov": "designated", "hov:lanes": "|yes|yes"}), [], ["102_2"], ""),
        (freeway({"access:lanes": "hov||"}), [], ["102_2"], ""),
        (freeway(MEDIAN | {"hov:electric": "exempt"}), [], ["102_2"], "not applied: hov:electric=exempt"),
        (freeway(MEDIAN) | {103: ([3, 4], {"toll": "yes"})}, [], ["102_2"], "103 have a toll, but no HOV lane"),
        (freeway(MEDIAN) | {104: ([8, 7], LINK | {"access": "hov"})}, [], ["102#0_2", "102#1_2", "104_0"], ""),
        (
            freeway({}) | {104: ([5, 6], {"lanes": "1", "hov": "designated", "oneway": "reversible"})},
            [],
            ["104_0"],
            "change their direction",
        ),
        (freeway(MEDIAN) | {103: ([3, 4], {"hov": "lane"})}, [], ["102_2"], "103 do not say which lane"),
        (
            freeway(MEDIAN) | {104: ([7, 8], LINK)},
            ["--ramps.guess"],
            ["102#0_2", "102#1-AddedOnRampEdge_3", "102#1_2"],
            "",
        ),
    ],
)
def test_forms_of_tags_and_imports(ways, options, lanes, note, tmp_path):
    config, osm = imported(tmp_path, ways, options=options)
    made = sumo_bridge.retrofit(config, osm=osm, out=tmp_path / "copy")
    assert restricted(made) == lanes
    *others, on_demand = made.notes
    assert [note in text for text in others] == [True] * bool(note)
    assert "no carpools" in on_demand


@pytest.mark.parametrize("tags", [{"hov": "designated"}, {"hov": "designated", "access": "no"}], ids=str)
def test_a_separate_carriageway_takes_only_carpools(tags, tmp_path):
    beside = {"lanes": "1", "maxspeed": "160", **tags}
    ways = freeway({}) | {105: ([2, 5], beside), 106: ([5, 6], beside), 107: ([6, 3], beside)}
    demand = h.flows("101", "103", 1500, 600, 120)
    if "access" not in tags:  # The import let cars in, so the demand has some there.
        demand += '<vehicle id="routed" type="car" depart="9"><route edges="101 105 106 107 103"/></vehicle>'
        demand += '<trip id="inside" type="car" depart="10" from="106" to="103"/>'
    config, osm = imported(tmp_path, ways, demand, ["--osm.lane-access"])
    made = sumo_bridge.retrofit(config, osm=osm, out=tmp_path / "copy")
    assert restricted(made) == ["105_0", "106_0", "107_0"]
    result = sumo_bridge.run(made, "fixed:share=1", 1, tmp_path / "run", sumo_args=h.loops(tmp_path, ["106_0"]))
    h.assert_safe(result.path)
    users = h.passages(tmp_path, ["106_0"])[0]
    assert len(users) > 10
    assert {name for name in users if not name.startswith("pool")} == (set() if "access" in tags else {"inside"})


@pytest.mark.parametrize("options", [[], ["--ramps.guess"]], ids=str)
@pytest.mark.parametrize(("nodes", "trip"), [([7, 8], ("104", "103")), ([8, 9], ("101", "104"))], ids=["on", "off"])
def test_cars_can_cross_a_lane_at_the_kerb_to_use_a_ramp(nodes, trip, options, tmp_path):
    ways = freeway({"hov:lanes": "yes|yes|designated"}) | {104: (nodes, LINK)}
    demand = h.flows("101", "103", 1200, 300, 200) + h.flows(*trip, 300, 0, 200, "ramp")
    config, osm = imported(tmp_path, ways, demand, options)
    made = sumo_bridge.retrofit(config, osm=osm, out=tmp_path / "copy")
    assert restricted(made)
    assert any("stay open to all" in note for note in made.notes)
    result = sumo_bridge.run(made, "native", 1, tmp_path / "run")
    h.assert_safe(result.path)
    h.plain_sumo(config, "--seed", 1, "--tripinfo-output", tmp_path / "tripinfo.xml")
    assert result.summary["mean_trip_s"] == pytest.approx(h.mean_trip(tmp_path), rel=0.1)


def test_bad_maps_are_refused(tmp_path):
    config, osm = imported(tmp_path, freeway({}))
    for given, message in ((osm, "no road has the tag"), (config, "no ways"), (tmp_path / "map.osm.pbf", "not XML")):
        with pytest.raises(sumo_bridge.BridgeError, match=message):
            sumo_bridge.retrofit(config, osm=given, out=tmp_path / "copy")
    with pytest.raises(sumo_bridge.BridgeError, match="leave out `from_edge`"):
        sumo_bridge.retrofit(config, "101", "102", tmp_path / "copy", osm=osm)


def test_a_retrofit_keeps_the_scenarios_carpools_unless_a_share_is_given(tmp_path):
    config, _ = imported(tmp_path, freeway({}), h.flows("101", "103"))
    kept = sumo_bridge.retrofit(config, "102", "102", tmp_path / "kept", convert=True)
    assert kept.config.with_name("routes.xml").read_bytes() == (tmp_path / "routes.xml").read_bytes()
    drawn = sumo_bridge.retrofit(config, "102", "102", tmp_path / "drawn", eligible_share=0.5)
    assert "pool_passenger" in drawn.config.with_name("routes.xml").read_text()
    assert any("drew anew" in note for note in drawn.notes)


def test_trips_through_a_road_for_carpools_become_carpools_whatever_the_share(tmp_path):
    ways = freeway({"motor_vehicle:conditional": "hov @ (Mo-Fr 07:00-09:00)", "charge": "2 USD"})
    config, osm = imported(tmp_path, ways, '<flow id="f" type="car" from="101" to="103" end="60" period="5"/>')
    made = sumo_bridge.retrofit(config, osm=osm, eligible_share=0.2, out=tmp_path / "copy")
    h.plain_sumo(made.config, "--tripinfo-output", tmp_path / "trips.xml")
    assert len(h.trips(tmp_path / "trips.xml")) == 12
    assert [part for part in ("became carpools", "setting hours", "charge=2 USD") if part not in str(made.notes)] == []
    assert "drew anew" not in str(made.notes)
