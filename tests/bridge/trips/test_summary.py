"""The summary and the user's own files agree with plain SUMO."""

import re
import xml.etree.ElementTree as ET

import libsumo
import pytest
import traci

import sumo_bridge
from helpers import GATED, TYPES, drive, flows, plain_sumo, road, run, scenario, simple, started, trips


def plain_statistics(config, *arguments):
    plain_sumo(config, "--seed", 1, "-t", "--statistic-output", config.with_name("plain.xml"), *arguments)
    return {node.tag: node.attrib for node in ET.parse(config.with_name("plain.xml")).getroot()}


def plain_trip_time(statistics):
    return sum(float(statistics["vehicleTripStatistics"][key]) for key in ("duration", "departDelay"))


@pytest.mark.parametrize("delay", [0, 0.5, 3])
def test_discards(delay, tmp_path):
    config = scenario(tmp_path, [road(GATED)], flows("e0", "e4", 5000, 2000, end=100))
    vehicles = plain_statistics(config, "--max-depart-delay", delay)["vehicles"]
    summary = run(config, tmp_path / "out", "native", sumo_args=["--max-depart-delay", delay])["summary"]
    assert summary["vehicles"] == int(vehicles["loaded"])
    assert summary["discarded_veh"] == int(vehicles["loaded"]) - int(vehicles["inserted"]) > 0


def test_a_car_whose_driver_never_comes_is_no_trip(tmp_path):
    car = '<trip id="late" depart="triggered" from="e0" to="e4"/>'
    config = scenario(tmp_path, [road(GATED)], car + flows("e0", "e4", end=60), options='<end value="300"/>')
    summary = run(config, tmp_path / "out", "native")["summary"]
    assert summary["mean_trip_s"] == pytest.approx(plain_trip_time(plain_statistics(config)), abs=0.02)
    assert summary["never_entered_veh"] == 0


def test_types_that_are_kept_out_of_the_trip_file(tmp_path):
    expected = plain_statistics(simple(tmp_path / "all", end=100))
    hidden = '<vType id="car" tau="1.2"><param key="has.tripinfo.device" value="false"/></vType>'
    types = TYPES.format("hov").replace('<vType id="car" tau="1.2"/>', hidden)
    record = run(simple(tmp_path, end=100, types=types), tmp_path / "out", "native")
    assert record["summary"]["vehicles"] == int(expected["vehicles"]["inserted"])
    assert record["summary"]["mean_trip_s"] == pytest.approx(plain_trip_time(expected), abs=0.02)
    assert record["note_kinds"] == ["trips"]


@pytest.mark.parametrize("outputs", [["--tripinfo-output", "t.xml"], ["--duration-log.statistics"], []])
def test_the_users_statistics_are_those_of_plain_sumo(outputs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    others = '<flow id="b" type="DEFAULT_BIKETYPE" from="e0" to="e0" end="150" period="20"/>'
    others += '<flow id="bus" line="L" from="e0" to="e1" end="190" period="40"><stop edge="e0" duration="5"/></flow>'
    others += '<personFlow id="w" end="150" period="30"><walk edges="e0" arrivalPos="150"/></personFlow>'
    others += (
        '<personFlow id="r" end="150" period="30" departPos="498"><ride from="e0" to="e1" lines="L"/></personFlow>'
    )
    config = scenario(tmp_path, [road(GATED)], flows("e0", "e4", 600, 300, end=150) + others)
    arguments, written = ["--end", 200, "--statistic-output", "s.xml", *outputs], []
    for simulate in (
        lambda: plain_sumo(config, "--seed", 1, *arguments),
        lambda: run(config, "out", "native", sumo_args=arguments),
    ):
        simulate()
        statistics = re.search("<vehicles .*", (tmp_path / "s.xml").read_text(), re.DOTALL)[0]
        words, figures = re.sub('"[^"]*"', "", statistics), list(map(float, re.findall('"([^"]*)"', statistics)))
        written.append((words, figures, trips("t.xml") if "t.xml" in outputs else None))
    words, figures, listed = written[0]
    assert written[1] == (words, pytest.approx(figures, abs=0.011), listed)  # SUMO rounds in two ways.


@pytest.mark.parametrize("api", [libsumo, traci], ids=["libsumo", "traci"])
def test_attach_has_the_trip_times_of_run(api, tmp_path):
    config = simple(tmp_path, end=200)
    with started(api, config), sumo_bridge.attach(api, out=tmp_path / "attached") as bridge:
        drive(api)
    record = run(config, tmp_path / "run")
    for key in ("mean_trip_s", "mean_trip_eligible_s", "person_hours", "vehicles", "backlog_veh"):
        assert bridge.summary[key] == pytest.approx(record["summary"][key], abs=0.01)
    assert bridge.notes == record["notes"]


@pytest.mark.parametrize("api", [libsumo, traci], ids=["libsumo", "traci"])
def test_a_script_may_step_in_halves(api, tmp_path):
    config = simple(tmp_path, end=60)
    with started(api, config, "--tripinfo-output", tmp_path / "t.xml"), sumo_bridge.attach(api, out=tmp_path) as bridge:
        while api.simulation.getMinExpectedNumber():
            api.simulation.executeMove()
            api.simulationStep()
    times = [float(trip["duration"]) + float(trip["departDelay"]) for trip in trips(tmp_path / "t.xml")]
    assert (bridge.summary["vehicles"], bridge.summary["unfinished_veh"]) == (len(times), 0)
    assert bridge.summary["mean_trip_s"] == pytest.approx(sum(times) / len(times), abs=0.02)


def test_discards_are_counted_between_half_steps(tmp_path):
    config, delay = scenario(tmp_path, [road(GATED)], flows("e0", "e4", 5000, 2000, end=60)), ("--max-depart-delay", 3)
    vehicles = plain_statistics(config, *delay)["vehicles"]
    with started(libsumo, config, *delay), sumo_bridge.attach(libsumo, "native", tmp_path / "out") as bridge:
        while libsumo.simulation.getMinExpectedNumber():
            libsumo.simulation.executeMove()
            libsumo.simulationStep()
    assert bridge.summary["discarded_veh"] == int(vehicles["loaded"]) - int(vehicles["inserted"]) > 0


def test_attach_says_that_it_cannot_tell_removals_from_arrivals(tmp_path):
    config = scenario(tmp_path, [road(GATED)], '<trip id="stuck" type="pool" depart="0" from="e0" to="e4"/>')
    removing = "--time-to-teleport", 5, "--time-to-teleport.remove"
    with started(libsumo, config, *removing), sumo_bridge.attach(libsumo, out=tmp_path) as bridge:
        libsumo.simulationStep()
        libsumo.vehicle.setSpeed("stuck", 0)
        drive(libsumo)
    assert "trips:stuck" in sumo_bridge.load(tmp_path).meta["note_kinds"]
    assert bridge.summary["teleports"] == 1


def test_vehicles_that_sumo_drops_are_noted_with_its_reason(tmp_path):
    hasty = '<flow id="r" type="car" from="e0" to="e4" end="60" period="6" departSpeed="29" departPos="480">'
    hasty += '<stop lane="e0_0" endPos="495" duration="1"/></flow>'
    config = scenario(tmp_path, [road(GATED)], flows("e0", "e4", end=60) + hasty)
    vehicles = plain_statistics(config)["vehicles"]
    notes = run(config, tmp_path / "out", "native")["notes"]
    assert int(vehicles["loaded"]) - int(vehicles["inserted"]) == 10
    assert any(note.startswith("10 vehicles were loaded and then dropped") for note in notes)
    assert any("reported an error 10 times" in note and "'r.0'" in note for note in notes)


def test_thinned_demand_is_not_taken_for_dropped_vehicles(tmp_path):
    singles = "".join(f'<trip id="t{k}" type="pool" depart="{3 * k}" from="e0" to="e4"/>' for k in range(20))
    record = run(scenario(tmp_path, [road(GATED)], singles), tmp_path / "out", "native", sumo_args=["--scale", 0.5])
    assert record["summary"]["vehicles"] == 10
    assert "discarded:dropped" not in record["note_kinds"]


def test_idle_time_counts_towards_the_throughput(tmp_path):
    record = run(simple(tmp_path, end=100), tmp_path / "out", "native", sumo_args=["--end", 1800])
    arrived = len(trips(tmp_path / "out/tripinfo.xml"))
    assert record["summary"]["throughput_veh_h"] == pytest.approx(4 * arrived, rel=0.06)


@pytest.mark.parametrize(
    ("attributes", "vehicle_class", "kind"),
    [
        ("", "taxi", "demand:not_carpools"),
        ("", "bus", "demand:buses"),
        ('departPos="random" arrivalPos="random"', "hov", "counts:midway"),
    ],
)
def test_what_the_figures_leave_out_is_noted(attributes, vehicle_class, kind, tmp_path):
    flow = f'<flow id="f" type="pool" from="e0" to="e4" end="90" period="3" {attributes}/>'
    config = scenario(tmp_path, [road(GATED, allow=vehicle_class)], flow, vehicle_class)
    assert kind in run(config, tmp_path / "out", "native")["note_kinds"]


def test_a_saved_state_gives_no_false_alarm(tmp_path):
    config = simple(tmp_path, end=200)
    plain_sumo(config, "--save-state.times", 120, "--save-state.files", tmp_path / "state.xml")
    record = run(config, tmp_path / "out", sumo_args=["--load-state", tmp_path / "state.xml", "--begin", 120])
    assert record["summary"]["vehicles"] == len(trips(tmp_path / "out/tripinfo.xml"))
    assert not [kind for kind in record["note_kinds"] if kind.startswith(("counts", "discarded"))]
