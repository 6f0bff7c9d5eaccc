"""Policies, checked by SUMO's own detectors and trip files."""

import libsumo
import numpy as np
import pytest

import helpers as h
import sumo_bridge
from sumo_bridge.common.settings import load_settings
from sumo_bridge.road.policy.rules import Policy

LONG_GAP = [(500, "ggg"), (400, "gggM"), (900, "ggg|M"), (400, "gggM"), (500, "ggg|M")]
SEPARATED = """
lanes = 2
sections = [
    {length_m=900, access="none"}, {length_m=900, access="separated"}, {length_m=300, access="connector"},
    {length_m=900, access="separated"}, {length_m=400, access="none"},
]
demand = {time_s=[0, 400], flow_veh_h=3400, eligible_share=0.1}
"""


@pytest.fixture(scope="module")
def road(tmp_path_factory):
    folder = tmp_path_factory.mktemp("policy")
    return h.scenario(folder, [h.road(LONG_GAP)], h.flows("e0", "e4", cars=3600, pools=800, end=500))


def seen_in_lane(config, out, model, settings, lanes=("e2_3", "e4_3"), **options):
    """The run, and by lane the time and type of each vehicle that passed."""
    out.mkdir(exist_ok=True)
    result = sumo_bridge.run(config, model, 1, out / "run", settings=settings, sumo_args=h.loops(out, lanes), **options)
    h.assert_safe(result.path)
    return result, h.passages(out, lanes)


def test_hours_come_back_every_day_and_may_pass_midnight():
    policy = Policy(load_settings({"hours": "22:00-02:00, 3-6 pm"}))
    assert [policy.is_open(hour * 3600) for hour in (1, 2, 15, 18, 23, 25, 27)] == [0, 1, 0, 1, 0, 0, 1]
    assert [time / 3600 for time in policy.switches(0, 30 * 3600)] == [2, 15, 18, 22, 26]
    for text in ("6-9", "06:00", "25:00-26:00", "06:00-06:00"):
        with pytest.raises(sumo_bridge.BridgeError, match="span of the day"):
            load_settings({"hours": text})


@pytest.mark.parametrize("model", ["native", "balancing"])
def test_an_open_lane_carries_cars_and_the_same_people(road, model, tmp_path):
    result, (lane, _) = seen_in_lane(road, tmp_path, model, {"rule": "open"})
    assert sum(kind == "car" for _, kind in lane.values()) > len(lane) / 2 > 20
    trips = h.trips(result.path / "tripinfo.xml")
    persons = np.array([2.2 if trip["vType"] == "pool" else 1 for trip in trips])
    times = np.array([float(trip["duration"]) + float(trip["departDelay"]) for trip in trips])
    assert result.summary["person_hours"] == pytest.approx(persons @ times / 3600)
    assert result.summary["p95_trip_s"] == pytest.approx(np.percentile(times, 95))


@pytest.mark.parametrize(("model", "backend"), [("native", "libsumo"), ("fixed:share=0.3", "traci")])
def test_those_inside_leave_at_their_next_chance_when_the_hours_begin(road, model, backend, tmp_path):
    result, lanes = seen_in_lane(road, tmp_path, model, {"hours": "00:04-00:07"}, backend=backend)
    first, last = ({name: time for name, (time, kind) in lane.items() if kind == "car"} for lane in lanes)
    assert [time for time in first.values() if 240 < time < 290]
    assert not [time for time in first.values() if 295 < time < 420]
    assert [time for time in first.values() if time > 420]
    assert not [name for name in last if 240 < first.get(name, 0) < 420]
    assert {name for name, time in first.items() if 241 < time < 420} <= set(result.permits["vehicle"])
    carpools = [
        float(t["duration"]) + float(t["departDelay"])
        for t in h.trips(result.path / "tripinfo.xml")
        if "pool" in t["id"]
    ]
    assert result.summary["mean_trip_eligible_s"] == pytest.approx(np.mean(carpools))


@pytest.mark.parametrize("call", [sumo_bridge.run, sumo_bridge.simulate_macro])
@pytest.mark.parametrize("settings", [{"hours": "00:00-00:04"}, {"rule": "toll", "schedule": "00:00=50,00:04=0.001"}])
def test_the_lane_is_not_flooded_as_it_opens(call, settings, tmp_path):
    """Until then every carpool is sent in, since the lane has room for all of those."""
    narrow = h.road([(500, "gg"), (400, "ggM"), (900, "gg|M")])
    config = h.scenario(tmp_path, [narrow], h.flows("e0", "e2", cars=2900, pools=400, end=360))
    result = call(config, seed=1, out=tmp_path / "run", settings=settings, sumo_args=h.loops(tmp_path, ["e2_2"], 20))
    assert result.interfaces.query("time_s == 210")["model_enter"].item() > 0.95
    if call is sumo_bridge.run:
        entered = sum(255 < time < 315 for time, _ in h.passages(tmp_path, ["e2_2"])[0].values())
    else:
        entered = result.interfaces.query("240 <= time_s < 300")["entered_veh"].sum()
    assert entered == pytest.approx(3300 / 3 / 60, abs=6)  # In a minute, one lane's part of three.


@pytest.mark.parametrize("hours", ["00:01-01:00", "00:00-00:01"], ids=["begin", "end"])
def test_cars_that_wait_to_enter_as_the_hours_change_drive_by_the_new_rule(hours, tmp_path):
    """SUMO works out their best lanes at the first try to enter. Here a GP lane runs into the managed lane."""
    nodes, edges, connections = h.road([(600, "gM"), (600, "gM")])
    ways = 'from="e0" to="e1" departLane="best" departSpeed="max"'
    burst = f'<flow id="c" type="car" begin="50" end="55" number="30" {ways}/>'
    config = h.scenario(tmp_path, [(nodes, edges.replace('allow="hov"', "", 1), connections)], burst)
    result, (approach, lane) = seen_in_lane(config, tmp_path, "native", {"hours": hours}, ["e0_1", "e1_1"])
    waited = {trip["id"]: trip for trip in h.trips(result.path / "tripinfo.xml") if float(trip["depart"]) > 60}
    assert len(waited) > 10
    if hours == "00:01-01:00":
        assert sum(trip["departLane"] == "e0_1" for trip in waited.values()) > 3
        assert not waited.keys() & lane.keys()
        assert max(float(trip["waitingTime"]) for trip in waited.values()) == 0  # None stood at the end of that lane.
    else:
        assert len(waited.keys() & approach.keys()) > 3


@pytest.mark.parametrize("model", ["native", "balancing"])
def test_nobody_is_stranded_on_a_separate_carriageway(model, tmp_path):
    (tmp_path / "road.toml").write_text(SEPARATED)
    _, (lane,) = seen_in_lane(tmp_path / "road.toml", tmp_path, model, {"hours": "00:04-01:00"}, ["managed2_0"])
    cars = [time for time, kind in lane.values() if kind == "car"]
    assert len(cars) > 5
    assert max(cars) < 330


def test_three_or_more_admits_a_fifth_of_the_carpools_and_carries_as_many_people(road, tmp_path):
    runs = [seen_in_lane(road, tmp_path / str(n), "fixed:share=1", {"min_occupancy": n}) for n in (2, 3)]
    (two, (_, all_pools)), (three, (_, few_pools)) = runs
    assert len(few_pools) / len(all_pools) == pytest.approx(0.2, abs=0.08)
    assert three.summary["persons"] == two.summary["persons"]


def test_no_carpool_of_too_few_rides_past_a_queue(tmp_path):
    arguments = [*h.loops(tmp_path, ["main2_2"], 50), "--end", 600]
    settings = {"rule": "restricted", "min_occupancy": 3}
    result = sumo_bridge.run("priced", seed=0, out=tmp_path / "run", settings=settings, sumo_args=arguments)
    carpools = sum(trip["vType"] == "hov" for trip in h.trips(tmp_path / "run/tripinfo.xml"))
    assert 0.1 * carpools < len(h.passages(tmp_path, ["main2_2"])[0]) < 0.3 * carpools
    assert result.permits.empty


def test_those_who_miss_an_egress_as_the_hours_begin_are_noted(tmp_path):
    roads = [h.road([(400, "ggM"), (600, "gg|M")])]
    config = h.scenario(tmp_path, roads, h.flows("e0", "e1", cars=5200, pools=100, end=200))
    arguments = h.loops(tmp_path, ["e1_2"], 5)
    result = sumo_bridge.run(
        config, seed=1, out=tmp_path / "run", settings={"hours": "00:02-01:00"}, sumo_args=arguments
    )
    missed = [time for time, kind in h.passages(tmp_path, ["e1_2"])[0].values() if kind == "car" and time > 120]
    (note,) = (note for note in result.notes if "found no gap at an egress" in note)
    assert missed
    assert f"stayed in the lane: {len(missed)}." in note


def test_violators_are_a_share_of_the_lanes_traffic(road, tmp_path):
    result, (_, lane) = seen_in_lane(road, tmp_path, "fixed:share=1", {"violators": 0.2})
    cars = {name for name, (_, kind) in lane.items() if kind == "car"}
    assert len(cars) / len(lane) == pytest.approx(0.2, abs=0.02)
    assert cars <= set(result.permits.query("reason == 'violator'")["vehicle"])


def test_attach_follows_the_policy_and_hands_the_road_back(road, tmp_path):
    with h.started(libsumo, road, *h.loops(tmp_path, ["e2_3"]), "--statistic-output", tmp_path / "statistics.xml"):
        with sumo_bridge.attach(libsumo, out=tmp_path / "run", settings={"rule": "open"}):
            while libsumo.simulation.getTime() < 200:
                libsumo.simulationStep()
        assert libsumo.lane.getAllowed("e2_3") == ("hov",)
        h.drive(libsumo)
    h.assert_safe(tmp_path)
    cars = [time for time, kind in h.passages(tmp_path, ["e2_3"])[0].values() if kind == "car"]
    assert 200 < max(cars) < 260


@pytest.mark.parametrize(
    "policy", [{"rule": "open"}, {"hours": "00:04-00:07"}, {"min_occupancy": 3}, {"violators": 0.3}], ids=str
)
def test_the_cell_model_follows_the_same_policy(road, policy, tmp_path):
    runs = [
        call(road, "exact", seed=1, out=tmp_path / call.__name__, settings=policy).summary
        for call in (sumo_bridge.run, sumo_bridge.simulate_macro)
    ]
    assert runs[1]["managed_share"] == pytest.approx(runs[0]["managed_share"], abs=0.03)
    assert runs[1]["persons"] == runs[0]["persons"]


def test_a_policy_that_cannot_act_is_noted(small, tmp_path):
    settings = {"hours": "06:00-09:00", "min_occupancy": 4}
    notes = " ".join(sumo_bridge.simulate_macro(small, out=tmp_path, settings=settings).notes)
    assert "open to all throughout" in notes
    assert "No carpool has 4 persons" in notes


def test_a_class_that_the_lane_does_not_allow_is_refused(small):
    with pytest.raises(sumo_bridge.BridgeError, match=r"do not allow passenger.*rule=open"):
        sumo_bridge.inspect(small, eligible_classes="passenger,hov")


def test_each_direction_has_its_own_violators(tmp_path):
    roads = [h.road(h.GATED), h.road(h.GATED, "w", y=50, backwards=True)]
    config = h.scenario(tmp_path, roads, h.flows("e0", "e4", 900, 900, 300) + h.flows("w0", "w4", 3000, 0, 300, "w"))
    violators = sumo_bridge.run(config, out=tmp_path / "run", settings={"violators": 0.2}).permits["vehicle"]
    assert len(violators) > 10
    assert not violators.str.startswith("w").any()


def test_hours_that_begin_as_the_run_ends_change_nothing(road, tmp_path):
    def made(name, settings):
        return sumo_bridge.run(road, "balancing", 1, tmp_path / name, settings=settings, sumo_args=["--end", "120"])

    at_the_end, later = made("end", {"hours": "00:02-00:10"}), made("later", {"hours": "00:05-00:10"})
    assert at_the_end.permits.empty
    assert at_the_end.decisions.equals(later.decisions)
    assert at_the_end.interfaces.equals(later.interfaces)
