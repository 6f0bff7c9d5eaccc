"""Steering strands nobody, causes no collision and crosses no closed line, by SUMO's own outputs."""

import libsumo
import pytest
import traci

import sumo_bridge
from generated.oracle import barred_changes
from helpers import GATED, assert_safe, drive, flows, mean_trip, road, run, scenario, simple, started
from sumo_bridge.simulation.scenario.scenario import BUNDLED

both = pytest.mark.parametrize("api", [libsumo, traci], ids=["libsumo", "traci"])
EXIT = (
    '<node id="x" x="2600" y="-80"/>',
    '<edge id="off" from="en2" to="x"/>',
    '<connection from="e1" to="off" fromLane="0" toLane="0"/>',
)


def with_exit(folder, second):
    demand = flows("e0", "e2", 1200, 400, end=300) + flows("e0", "off", 0, 500, end=300, prefix="x")
    return scenario(folder, [road([(1500, "ggM"), (800, second), (400, "ggM")]), EXIT], demand)


@pytest.mark.parametrize("model", ["balancing", "fixed:share=1"])
def test_a_solid_line_between_general_lanes_before_an_exit(model, tmp_path):
    config = with_exit(tmp_path, "g|gM")
    for name, chosen in (("native", "native"), ("steered", model)):
        summary = run(config, tmp_path / name, chosen)["summary"]
    assert_safe(tmp_path / "steered")
    assert mean_trip(tmp_path / "steered") < 1.05 * mean_trip(tmp_path / "native")
    exiting = sumo_bridge.load(tmp_path / "steered").decisions.query("vehicle.str.startswith('x')")
    assert (exiting["to_group"] == "managed").any()
    assert summary["share_error"] < 0.1


@both
@pytest.mark.parametrize("closes_at", [0, 100])
def test_a_barrier_that_a_script_puts_before_an_exit(api, closes_at, tmp_path):
    def close():
        api.lane.setChangePermissions("e1_2", ["authority"], -1)
        api.lane.setChangePermissions("e1_1", ["authority"], 1)

    with started(api, with_exit(tmp_path, "ggM")):
        if not closes_at:
            close()
        with sumo_bridge.attach(api, "fixed:share=1", tmp_path / "out") as bridge:
            while api.simulation.getTime() < closes_at:
                api.simulationStep()
            close()
            # Those who are beside the barrier or close to it when it appears have no way out under any model.
            for name in api.lane.getLastStepVehicleIDs("e1_2") + api.lane.getLastStepVehicleIDs("e0_2"):
                if api.vehicle.getDistance(name) > 1200:
                    api.vehicle.remove(name)
            drive(api)
    assert bridge.summary["teleports"] == 0
    assert bridge.summary["crossings"] > 20


@pytest.mark.parametrize("lane_changes", [[], ["--lateral-resolution", "0.8"], ["--lanechange.duration", "3"]])
@pytest.mark.parametrize("action_step", [0.25, 1])
def test_action_steps_and_changes_that_take_time(lane_changes, action_step, tmp_path):
    slow = f'tau="1.4" actionStepLength="{action_step}"'
    types = f'<vType id="car" {slow}/><vType id="pool" vClass="hov" {slow}/>'
    config = simple(tmp_path, [(600, "ggg|M"), *GATED[1:]], end=250, types=types)
    arguments = ["--step-length", 0.25, "--lanechange-output", tmp_path / "changes.xml", *lane_changes]
    summary = run(config, tmp_path / "out", "fixed:share=0.5", settings={"exchange": "gross"}, sumo_args=arguments)
    assert_safe(tmp_path / "out")
    assert barred_changes(tmp_path / "net.xml", tmp_path / "changes.xml") == []
    assert summary["summary"]["crossings"] > 30


@both
@pytest.mark.parametrize("every_step", [False, True])
def test_a_script_that_switches_all_checks_off(api, every_step, tmp_path):
    config = simple(tmp_path, [(2000, "ggM")], end=200)
    with started(api, config), sumo_bridge.attach(api, out=tmp_path / "out") as bridge:
        while api.simulation.getMinExpectedNumber():
            api.simulationStep()
            for name in api.vehicle.getIDList() if every_step else api.simulation.getDepartedIDList():
                api.vehicle.setLaneChangeMode(name, 0)
    assert bridge.summary["collisions"] == 0
    assert bridge.summary["crossings"] > 10


def test_no_decision_beyond_the_arrival_edge(tmp_path):
    route = '<route id="all" edges="e0 e1 e2 e3 e4"/>'
    demand = f'{route}<flow id="p" type="pool" route="all" end="200" period="4" arrivalEdge="2"/>'
    summary = run(scenario(tmp_path, [road(GATED)], demand), tmp_path / "out", "fixed:share=1")["summary"]
    assert set(sumo_bridge.load(tmp_path / "out").decisions["interface"]) == {"i1"}
    assert summary["crossing_completion"] == 1


@pytest.mark.slow
def test_drivers_who_want_a_full_lane_do_not_block_their_own(tmp_path):
    """Logit sends ever more drivers to the open lane as the GP lanes slow down. Forced gaps doubled the trip time."""
    options = {"settings": {"rule": "open"}, "calibration": BUNDLED / "calibrations/peak.toml"}
    for model in ("native", "logit"):
        run("peak", tmp_path / model, model, 103, **options)
    assert mean_trip(tmp_path / "logit") < 1.25 * mean_trip(tmp_path / "native")
