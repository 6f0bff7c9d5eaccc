import libsumo
import pytest
import traci

import sumo_bridge
from helpers import (
    CACC,
    GATED,
    assert_safe,
    drive,
    flows,
    loops,
    passes,
    road,
    run,
    scenario,
    share_on,
    simple,
    started,
    trips,
)
from sumo_bridge.readers.sumo_files.binaries import binary

LAST = [f"e4_{i}" for i in range(4)]
both = pytest.mark.parametrize("api", [libsumo, traci], ids=["libsumo", "traci"])


@both
def test_attach_decides_as_run_does(api, gated, tmp_path):
    with started(api, gated), sumo_bridge.attach(api, "balancing", tmp_path / "attached") as bridge:
        drive(api)
    record = run(gated, tmp_path / "run")
    attached, alone = (sumo_bridge.load(tmp_path / name) for name in ("attached", "run"))
    assert attached.complete
    assert attached.decisions.equals(alone.decisions)
    assert bridge.summary["crossings"] == record["summary"]["crossings"] > 0


@both
def test_the_host_keeps_its_subscriptions_and_modes(api, tmp_path):
    config = simple(tmp_path, [(400, "Mggg"), (600, "M|ggg"), (400, "Mggg"), (400, "M|ggg")])
    own_mode, gain, touched = 1557, "laneChangeModel.lcSpeedGainRight", set()
    with started(api, config):
        api.lane.subscribe("e1_0", [traci.constants.LAST_STEP_VEHICLE_NUMBER])
        with sumo_bridge.attach(api, "fixed:share=0.5", tmp_path / "out"):
            for _ in range(200):
                api.simulationStep()
                for name in api.simulation.getDepartedIDList():
                    api.vehicle.setLaneChangeMode(name, own_mode)
                touched |= {name for name in api.vehicle.getIDList() if api.vehicle.getLaneChangeMode(name) != own_mode}
        api.simulationStep()
        assert touched
        assert all(name.startswith("pool") for name in touched)
        assert {api.vehicle.getLaneChangeMode(name) for name in api.vehicle.getIDList()} == {own_mode}
        assert {float(api.vehicle.getParameter(name, gain)) for name in api.vehicle.getIDList()} == {0.1}
        assert list(api.lane.getAllSubscriptionResults()) == ["e1_0"]
        assert not api.vehicle.getAllSubscriptionResults()


@both
@pytest.mark.filterwarnings("ignore:The simulation jumped")
@pytest.mark.parametrize("jump", [7, 60])
def test_jumps_and_vehicles_that_the_host_adds_and_removes(api, jump, gated, tmp_path):
    outputs = [*loops(tmp_path, LAST), "--statistic-output", tmp_path / "statistics.xml"]
    with started(api, gated, *outputs), sumo_bridge.attach(api, "fixed:share=0.5", tmp_path / "out"):
        api.route.add("all", [f"e{k}" for k in range(5)])
        for k in range(600 // jump):
            api.vehicle.add(f"extra{k}", "all", "pool")
            api.simulationStep(float(jump * (k + 1)))
            for name in api.edge.getLastStepVehicleIDs("e1")[:1]:
                api.vehicle.remove(name)
        drive(api, jump)
    assert_safe(tmp_path)
    assert sumo_bridge.load(tmp_path / "out").decisions["vehicle"].str.startswith("extra").any()
    if jump == 7:
        assert share_on(passes(tmp_path, "pool"), ["e4_3"]) == pytest.approx(0.5, abs=0.03)


@pytest.mark.slow
def test_two_labelled_connections_at_once(gated, tmp_path):
    shares = {"a": 0.2, "b": 0.8}
    for label in shares:
        (tmp_path / label).mkdir()
        traci.start([binary("sumo"), "-c", str(gated), "--no-step-log", *loops(tmp_path / label, LAST)], label=label)
    first, second = map(traci.getConnection, shares)
    with (
        sumo_bridge.attach(first, "fixed:share=0.2", tmp_path / "a/out"),
        sumo_bridge.attach(traci, "fixed:share=0.8", tmp_path / "b/out"),
    ):
        traci.switch("a")
        for _ in range(1100):
            first.simulationStep()
            second.simulationStep()
    first.close()
    second.close()
    for label, share in shares.items():
        assert share_on(passes(tmp_path / label, "pool"), ["e4_3"]) == pytest.approx(share, abs=0.03)


@both
def test_permissions_and_classes_set_at_run_time(api, tmp_path):
    config = scenario(tmp_path, [road(GATED, allow="all")], flows("e0", "e4"), "passenger")
    managed = [f"e{k}_3" for k in range(1, 5)]
    with started(api, config, "--statistic-output", tmp_path / "statistics.xml"):
        for lane in managed:
            api.lane.setAllowed(lane, ["custom1"])
        with sumo_bridge.attach(api, "fixed:share=1", tmp_path / "out"):
            while api.simulation.getMinExpectedNumber() > 0:
                api.simulationStep()
                for name in api.edge.getLastStepVehicleIDs("e0"):
                    if api.vehicle.getTypeID(name) == "pool" and api.vehicle.getLanePosition(name) > 160:
                        api.vehicle.setVehicleClass(name, "custom1")
                if api.simulation.getTime() == 400:
                    for lane in managed[:2]:
                        api.lane.setAllowed(lane, [])
    decisions = sumo_bridge.load(tmp_path / "out").decisions.query("interface == 'i1'")
    assert (decisions.query("time_s < 350")["to_group"] == "managed").mean() > 0.9
    assert set(decisions.query("time_s > 430")["target_group"]) == {"gp"}


@both
def test_a_reroute_to_an_exit_takes_the_choice_away(api, tmp_path):
    ramp = (
        '<node id="x" x="3300" y="-80"/>',
        '<edge id="off" from="en5" to="x"/>',
        '<connection from="e4" to="off" fromLane="0" toLane="0"/>',
    )
    config = scenario(tmp_path, [road([*GATED[:4], (1000, "ggg|M"), (300, "ggg|M")]), ramp], flows("e0", "e5", end=300))
    rerouted = set()
    with (
        started(api, config, "--statistic-output", tmp_path / "statistics.xml"),
        sumo_bridge.attach(api, "fixed:share=1", tmp_path / "out"),
    ):
        while api.simulation.getMinExpectedNumber() > 0:
            api.simulationStep()
            for name in set(api.lane.getLastStepVehicleIDs("e2_3")) - rerouted:
                if api.vehicle.getLanePosition(name) > 450 and len(rerouted) < 15:
                    api.vehicle.changeTarget(name, "off")
                    rerouted.add(name)
    assert_safe(tmp_path)
    decisions = sumo_bridge.load(tmp_path / "out").decisions.query("interface == 'i2' and vehicle in @rerouted")
    assert decisions[["role", "to_group"]].to_numpy().tolist() == [["bound_gp", "gp"]] * 15


@both
def test_closing_sumo_inside_the_block(api, gated, tmp_path):
    with started(api, gated), sumo_bridge.attach(api, out=tmp_path):
        for _ in range(100):
            api.simulationStep()
        api.close()
    assert sumo_bridge.load(tmp_path).complete


@both
def test_an_error_in_the_host_marks_the_run_incomplete(api, gated, tmp_path):
    with started(api, gated), pytest.raises(KeyError), sumo_bridge.attach(api, out=tmp_path):
        api.simulationStep(10.0)
        raise KeyError("the host's")
    assert sumo_bridge.load(tmp_path).status == "incomplete"


@both
def test_clear_refusals(api, gated, tmp_path):
    with pytest.raises(sumo_bridge.BridgeError, match="after start"):
        sumo_bridge.attach(api, out=tmp_path)
    with started(api, gated, "--mesosim"), pytest.raises(sumo_bridge.BridgeError, match="mesosim"):
        sumo_bridge.attach(api, out=tmp_path)
    with (
        started(api, gated),
        pytest.warns(match="No eligible"),
        sumo_bridge.attach(api, out=tmp_path, eligible_types=["x"]),
    ):
        api.simulationStep(10.0)


@both
@pytest.mark.parametrize("parking", [0, 1])
def test_stops_that_the_host_adds_are_made(api, parking, tmp_path):
    config, told, modes = simple(tmp_path, end=60), set(), set()
    with (
        started(api, config, "--statistic-output", tmp_path / "statistics.xml"),
        sumo_bridge.attach(api, "fixed:share=1", tmp_path / "out"),
    ):
        while api.simulation.getMinExpectedNumber() > 0:
            api.simulationStep()
            for name in sorted(set(api.edge.getLastStepVehicleIDs("e0")) - told):
                if name.startswith("pool") and api.vehicle.getLanePosition(name) > 180 and len(told) < 5:
                    api.vehicle.setStop(name, "e2", 500, 0, 8, parking)
                    told.add(name)
            modes |= {
                (name, api.vehicle.getLaneChangeMode(name))
                for name in told & set(api.vehicle.getIDList())
                if api.vehicle.isStopped(name)
            }
    assert modes == {(name, 1621) for name in told}
    assert_safe(tmp_path)


@both
def test_a_type_that_stops_being_eligible_is_let_go(api, tmp_path):
    with started(api, simple(tmp_path, [(2000, "gggM")])), sumo_bridge.attach(api, "fixed:share=0", tmp_path / "out"):
        for _ in range(100):
            api.simulationStep()
        api.vehicletype.setVehicleClass("pool", "passenger")
        for _ in range(10):
            api.simulationStep()
        assert {api.vehicle.getLaneChangeMode(name) for name in api.vehicle.getIDList()} == {1621}


@both
def test_closing_sumo_on_the_way_out_of_an_error_is_incomplete(api, gated, tmp_path):
    with started(api, gated), pytest.raises(KeyboardInterrupt), sumo_bridge.attach(api, out=tmp_path):
        try:
            api.simulationStep(10.0)
            raise KeyboardInterrupt
        finally:
            api.close()
    assert sumo_bridge.load(tmp_path).status == "incomplete"


@both
def test_a_mode_that_the_host_saves_and_restores_is_the_vehicles_own(api, tmp_path):
    saved, modes = {}, set()
    with started(api, simple(tmp_path, end=100)), sumo_bridge.attach(api, "fixed:share=0.5", tmp_path / "out"):
        while api.simulation.getMinExpectedNumber():
            api.simulationStep()
            for name in set(api.edge.getLastStepVehicleIDs("e1")) - saved.keys():
                saved[name] = api.vehicle.getLaneChangeMode(name)
            for name in api.edge.getLastStepVehicleIDs("e2"):
                api.vehicle.setLaneChangeMode(name, saved[name])
            far = (name for name in api.edge.getLastStepVehicleIDs("e4") if api.vehicle.getLanePosition(name) > 250)
            modes.update(map(api.vehicle.getLaneChangeMode, far))
    assert len(set(saved.values())) > 1
    assert modes == {1621}


@both
def test_a_speed_that_the_host_sets_is_kept(api, tmp_path):
    config, fastest = simple(tmp_path, [(300, "gg|M"), (1500, "ggM")], end=150, types=CACC), 0
    with started(api, config, "--step-length", 0.5), sumo_bridge.attach(api, out=tmp_path / "out"):
        while api.simulation.getMinExpectedNumber():
            api.simulationStep()
            for name in api.simulation.getDepartedIDList():
                api.vehicle.setSpeed(name, 20)
            fastest = max([fastest, *map(api.vehicle.getSpeed, api.edge.getLastStepVehicleIDs("e1"))])
    assert fastest == pytest.approx(20)


def test_trips_that_the_host_starts_and_ends_are_counted(tmp_path):
    api, outputs = libsumo, ["--tripinfo-output", tmp_path / "trips.xml"]
    with started(api, simple(tmp_path, end=60), *outputs), sumo_bridge.attach(api, out=tmp_path / "out") as bridge:
        api.route.add("rest", ["e2", "e3", "e4"])
        api.vehicle.add("moved", "rest", "car", depart="999")
        api.vehicle.moveTo("moved", "e2_0", 100)
        while api.simulation.getMinExpectedNumber():
            api.simulationStep()
            if api.simulation.getTime() == 10:
                api.vehicle.remove("moved")
                api.vehicle.add("moved", "rest", "car")
    assert bridge.summary["vehicles"] == len(trips(tmp_path / "trips.xml"))
    assert bridge.summary["unfinished_veh"] == 1
