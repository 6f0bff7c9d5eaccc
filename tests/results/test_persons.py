"""Persons, travel time, distance and emissions. The oracle is SUMO's trip file, weighted by persons."""

import xml.etree.ElementTree as ET

import libsumo
import numpy as np
import pytest
import traci

import helpers as h
import sumo_bridge

SECTIONS = [(500, "ggg"), (1000, "ggM"), (1000, "ggM"), (500, "ggg")]
TYPES = h.TYPES.format("hov") + '<vType id="bus" vClass="bus"/><vType id="robot.1" vClass="custom1"/>'
WAY = 'from="e0" to="e3" end="300" departLane="best" departSpeed="max"'
STOPS = "".join(f'<busStop id="s{k}" lane="e{k}_0" startPos="200" endPos="240"/>' for k in range(4))
STATED = f"""
<flow id="solo" type="car" vehsPerHour="1500" personNumber="1" {WAY}/>
<flow id="two" type="pool" vehsPerHour="300" personNumber="2" {WAY}/>
<flow id="four" type="pool" vehsPerHour="120" personNumber="4" {WAY}/>
<flow id="robot" type="robot.1" vehsPerHour="120" {WAY}/>
<flow id="line" type="bus" period="100" personNumber="50" {WAY}><stop busStop="s2" duration="15" parking="true"/></flow>
<flow id="parker" type="car" number="4" {WAY}><stop edge="e3" endPos="300" duration="400" parking="true"/></flow>
"""
PERSONS = {"solo": 1, "two": 2, "four": 4, "robot": 1, "line": 50, "parker": 1}
CALLS = "".join(f'<stop busStop="s{k}" duration="20"/>' for k in range(4))
RIDER = '<person id="p{}" depart="triggered"><ride to="e3" lines="shared"/></person>'
RIDDEN = f"""
<flow id="solo" type="car" vehsPerHour="1200" {WAY}/>
<flow id="line" type="bus" line="L" period="100" {WAY}>{CALLS}</flow>
<personFlow id="far" end="200" number="40" departPos="220"><ride from="e0" busStop="s3" lines="L"/></personFlow>
<personFlow id="near" end="200" number="25" departPos="220"><ride from="e1" busStop="s2" lines="L"/></personFlow>
<vehicle id="shared" type="pool" depart="30"><route edges="e0 e1 e2 e3"/></vehicle>
{"".join(map(RIDER.format, range(3)))}
"""


def road_with(folder, demand):
    (folder / "stops.xml").write_text(f"<additional>{STOPS}</additional>")
    nodes, edges, _ = h.road(SECTIONS, allow="hov bus custom1")
    return h.scenario(
        folder, [(nodes, edges, "")], demand, types=TYPES, options='<additional-files value="stops.xml"/>'
    )


def flow_of(trip):
    return trip["id"].partition(".")[0]


def travel_time(trip):
    """Only a bus's stop is part of its trip."""
    return float(trip["duration"]) + float(trip["departDelay"]) - float(trip["stopTime"]) * (trip["vType"] != "bus")


def measures_of(trip_file, persons):
    trips = [(persons.get(flow_of(trip), 0), trip) for trip in h.trips(trip_file)]
    rides = [ride.attrib for ride in ET.parse(trip_file).iter("ride") if float(ride.get("depart")) >= 0]
    return {
        "persons": sum(count for count, _ in trips) + len(rides),
        "person_hours": (sum(n * travel_time(own) for n, own in trips) + sum(float(own["duration"]) for own in rides))
        / 3600,
        "person_km": (
            sum(n * float(own["routeLength"]) for n, own in trips) + sum(float(own["routeLength"]) for own in rides)
        )
        / 1000,
        "vehicle_hours": sum(travel_time(own) for _, own in trips) / 3600,
        "vehicle_km": sum(float(own["routeLength"]) for _, own in trips) / 1000,
    }


def emitted(trip_file):
    nodes = list(ET.parse(trip_file).iter("emissions"))
    return {
        key: sum(float(node.get(own)) for node in nodes) / 1e6
        for key, own in (("co2_kg", "CO2_abs"), ("fuel_kg", "fuel_abs"))
    }


def picked(summary, expected):
    return {key: summary[key] for key in expected}


@pytest.mark.parametrize(("demand", "persons"), [(STATED, PERSONS), (RIDDEN, {"solo": 1})], ids=["stated", "ridden"])
def test_a_run_a_script_and_the_cell_model_have_the_persons_of_the_trip_file(demand, persons, tmp_path):
    config, settings = road_with(tmp_path, demand), {"emissions": True}
    result = sumo_bridge.run(config, "native", 1, tmp_path / "run", settings=settings)
    expected, emissions = measures_of(result.path / "tripinfo.xml", persons), emitted(result.path / "tripinfo.xml")
    assert picked(result.summary, expected | emissions) == pytest.approx(expected | emissions, rel=1e-3)
    assert result.classes[list(expected)].sum().to_dict() == pytest.approx(expected, rel=1e-3)

    for api in (libsumo, traci):
        with (
            h.started(api, config),
            sumo_bridge.attach(api, "native", tmp_path / api.__name__, settings=settings) as bridge,
        ):
            h.drive(api)
        assert picked(bridge.summary, expected | emissions) == pytest.approx(expected | emissions, rel=0.01)

    ctm = sumo_bridge.simulate_macro(config, "native", tmp_path / "ctm", seed=1, settings=settings)
    assert ctm.summary["persons"] == expected["persons"]
    assert [ctm.summary[key] for key in ("person_km", "vehicle_km")] == pytest.approx(
        [expected["person_km"], expected["vehicle_km"]], rel=0.02
    )
    assert ctm.summary["person_hours"] == pytest.approx(expected["person_hours"], rel=0.08)
    assert ctm.summary["co2_kg"] is None
    assert "cell_model:emissions" in ctm.meta["note_kinds"]


def test_emissions_change_no_trip_and_parking_gets_a_note(tmp_path):
    config = road_with(tmp_path, STATED)
    plain, measured = (
        sumo_bridge.run(config, seed=1, out=tmp_path / str(on), settings={"emissions": on}) for on in (False, True)
    )
    assert plain.summary | {"co2_kg": 0, "fuel_kg": 0} == measured.summary | {"co2_kg": 0, "fuel_kg": 0}
    assert plain.summary["co2_kg"] is None
    assert any("took 0.4 vehicle-hours, in 4 of the trips" in note for note in plain.notes)
    ratios = [
        travel_time(t) / (travel_time(t) - float(t["timeLoss"]) - float(t["departDelay"]))
        for t in h.trips(plain.path / "tripinfo.xml")
    ]
    assert plain.summary["planning_time_index"] == pytest.approx(np.percentile(ratios, 95))


@pytest.mark.parametrize("call", [sumo_bridge.run, sumo_bridge.simulate_macro])
def test_occupancy_by_type_and_class_and_the_notes_without_them(call, tmp_path):
    flows = {"car": 30, "pool": 10, "bus": 2, "robot.1": 5}
    config = road_with(
        tmp_path, "".join(f'<flow id="{n}" type="{n}" number="{count}" {WAY}/>' for n, count in flows.items())
    )
    plain = call(config, out=tmp_path / "plain")
    assert plain.summary["persons"] == 30 + 22 + 2 + 5
    assert {"demand:buses", "demand:not_carpools"} <= set(plain.meta["note_kinds"])
    assert "demand:buses" in call(config, out=tmp_path / "mean", settings={"eligible": 4}).meta["note_kinds"]
    given = call(config, out=tmp_path / "given", settings={"by_class": {"bus": 30, "custom1": 9}, "by_type.robot.1": 0})
    assert given.classes.set_index("vehicle_class")["persons"].to_dict() == {
        "bus": 60,
        "custom1": 0,
        "hov": 22,
        "passenger": 30,
    }
    assert not [kind for kind in given.meta["note_kinds"] if kind.startswith("demand")]
    for settings, message in (
        ({"by_class.buss": 3}, "Did you mean 'bus'"),
        ({"by_type.pol": 3}, "Did you mean 'pool'"),
    ):
        with pytest.raises(sumo_bridge.BridgeError, match=message):
            call(config, out=tmp_path / "refused", settings=settings)


@pytest.mark.parametrize(("demand", "users"), [(STATED, {"four"}), (RIDDEN, {"shared"})], ids=["stated", "ridden"])
def test_a_minimum_occupancy_applies_to_each_cars_own_persons(demand, users, tmp_path):
    config, settings = road_with(tmp_path, demand), {"min_occupancy": 3}
    loops = ["-a", f"{tmp_path / 'stops.xml'},{h.loops(tmp_path, ['e2_2'])[1]}"]
    result = sumo_bridge.run(config, "fixed:share=1", 1, tmp_path / "run", settings=settings, sumo_args=loops)
    assert {name.partition(".")[0] for name in h.passages(tmp_path, ["e2_2"])[0]} - {"line"} == users
    ctm = sumo_bridge.simulate_macro(config, "fixed:share=1", tmp_path / "ctm", seed=1, settings=settings)
    assert ctm.summary["persons"] == result.summary["persons"]


@pytest.mark.parametrize("call", [sumo_bridge.run, sumo_bridge.simulate_macro])
def test_person_throughput_is_the_persons_that_each_lane_carries(call, tmp_path):
    way = 'from="e0" to="e0" end="1200" departSpeed="max"'
    demand = f'<flow id="c" type="car" vehsPerHour="1800" departLane="best" {way}/>'
    demand += f'<flow id="p" type="pool" vehsPerHour="400" personNumber="3" departLane="3" {way}/>'
    config = h.scenario(tmp_path, [h.road([(2000, "gggM")])], demand)
    summary = call(config, "fixed:share=1", out=tmp_path / "run").summary
    assert summary["person_throughput_managed_h_lane"] == pytest.approx(1200, rel=0.03)
    assert summary["person_throughput_gp_h_lane"] == pytest.approx(600, rel=0.03)


@pytest.mark.parametrize("factor", [3, 0])
def test_a_class_pays_its_own_multiple_of_the_price(factor, tmp_path):
    types = h.TYPES.format("hov") + '<vType id="lorry" vClass="truck"/>'
    demand = (
        h.flows("e0", "e2", 900, 200, 300) + '<flow id="lorry" type="lorry" from="e0" to="e2" end="300" number="30"/>'
    )
    config = h.scenario(tmp_path, [h.road([(600, "gg"), (600, "ggM"), (1200, "gg|M")])], demand, types=types)
    settings = {"rule": "toll", "price": 0.001, "price_factor_by_class.truck": factor, "perceived_saving_s_km": 60}
    result = sumo_bridge.run(
        config, "fixed:share=1", 1, tmp_path / "run", settings=settings, sumo_args=h.loops(tmp_path, ["e2_2"])
    )
    users = [kind for _, kind in h.passages(tmp_path, ["e2_2"])[0].values()]
    assert users.count("lorry") > 20
    assert result.summary["revenue"] == pytest.approx(
        0.001 * (users.count("car") + factor * users.count("lorry")), rel=0.03
    )
    ctm = sumo_bridge.simulate_macro(config, "fixed:share=1", tmp_path / "ctm", seed=1, settings=settings)
    assert ctm.summary["revenue"] == pytest.approx(result.summary["revenue"], rel=0.15)
    assert ctm.summary["managed_share"] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("call", [sumo_bridge.run, sumo_bridge.simulate_macro])
def test_a_layover_that_the_end_cuts_short_is_no_dwell_time(call, tmp_path):
    layover = '<stop busStop="s3" duration="1800"/>'
    bus = f'<trip id="b" type="bus" depart="0" from="e0" to="e3" personNumber="36">{layover}</trip>'
    result = call(road_with(tmp_path, bus), out=tmp_path / "run", sumo_args=["--end", 400])
    assert result.summary["mean_person_trip_s"] == pytest.approx(120, abs=20)


def test_a_carpool_that_picks_up_its_third_person_gains_the_lane(tmp_path):
    demand = """
        <person id="third" depart="0" departPos="300"><ride from="e0" to="e1" lines="pair"/></person>
        <trip id="pair" type="pool" depart="0" from="e0" to="e1" personNumber="2">
            <stop lane="e0_0" startPos="280" endPos="320" duration="20"/>
        </trip>"""
    config = h.scenario(tmp_path, [h.road([(2000, "ggM"), (600, "ggM")])], demand)
    run = h.run(config, tmp_path / "run", "fixed:share=1", 1, {"min_occupancy": 3}, h.loops(tmp_path, ["e1_2"]))
    assert run["summary"]["vehicles"] == 1  # The list of vehicles is empty, since a person names this one.
    assert h.passes(tmp_path).total() == 1
