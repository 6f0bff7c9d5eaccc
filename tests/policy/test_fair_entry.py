"""Where the managed lane starts at the first edge, a vehicle departs with the right that its design gives it."""

import libsumo
import pytest

import helpers as h
import sumo_bridge

TINY_TOLL = {"rule": "toll", "pricing": "fixed", "price": 0.001}
LANE = "e0_2"


@pytest.fixture(scope="module")
def busy(tmp_path_factory):
    """Two GP lanes cannot take in all who come."""
    demand = h.flows("e0", "e1", cars=4200, pools=800, end=400).replace("random", "free").replace("desired", "avg")
    return h.scenario(tmp_path_factory.mktemp("busy"), [h.road([(400, "ggM"), (900, "gg|M")])], demand)


def started_in_lane(result, kind):
    trips = h.trips(result.path / "tripinfo.xml")
    return {trip["id"] for trip in trips if trip["departLane"] == LANE and trip["vType"] == kind}


def test_a_tiny_toll_starts_as_the_open_lane_does_and_everyone_in_it_pays(busy, tmp_path):
    free = sumo_bridge.run(busy, seed=1, out=tmp_path / "open", settings={"rule": "open"})
    tolled = sumo_bridge.run(busy, seed=1, out=tmp_path / "toll", settings=TINY_TOLL)
    assert len(started_in_lane(free, "car")) > 100
    assert len(started_in_lane(tolled, "car")) == pytest.approx(len(started_in_lane(free, "car")), rel=0.1)
    assert tolled.summary["person_hours"] == pytest.approx(free.summary["person_hours"], rel=0.04)
    assert started_in_lane(tolled, "car") <= set(tolled.permits.query("reason == 'paid'")["vehicle"])


def test_nobody_departs_in_the_lane_at_a_price_that_nobody_pays(busy, tmp_path):
    result = sumo_bridge.run(busy, seed=1, out=tmp_path, settings=TINY_TOLL | {"price": 1000})
    assert not started_in_lane(result, "car")


def test_only_large_carpools_depart_in_an_hov_3_lane(busy, tmp_path):
    """At 2.2 persons, one carpool in five has three."""
    result = sumo_bridge.run(busy, seed=1, out=tmp_path, settings={"min_occupancy": 3})
    carpools = sum(trip["vType"] == "pool" for trip in h.trips(tmp_path / "tripinfo.xml"))
    assert 0.1 * carpools < len(started_in_lane(result, "pool")) < 0.3 * carpools
    assert result.permits.empty


def test_the_cell_model_is_fair_too(busy, tmp_path):
    free, tolled = (
        sumo_bridge.simulate_macro(busy, out=tmp_path, settings=settings, force=True).summary
        for settings in ({"rule": "open"}, TINY_TOLL)
    )
    assert tolled["person_hours"] == pytest.approx(free["person_hours"], rel=0.005)
    assert tolled["paying_veh"] == pytest.approx(tolled["managed_share"] * 4200 / 9, rel=0.15)


def test_attach_says_that_it_cannot_do_so_for_flows(busy, tmp_path):
    with h.started(libsumo, busy), sumo_bridge.attach(libsumo, out=tmp_path, settings=TINY_TOLL) as bridge:
        h.drive(libsumo)
    assert any("before their right to it was decided" in note for note in bridge.notes)


@pytest.mark.parametrize("settings", [{"min_occupancy": 3}, {"rule": "toll", "price": 9, "carpool_price_share": 1}])
def test_carpools_may_name_the_lane_to_depart_in(settings, tmp_path):
    demand = h.flows("e0", "e1", 0, 900, 200).replace("random", "2") + h.flows("e0", "e1", 1500, 0, 200, "solo")
    config = h.scenario(tmp_path, [h.road([(400, "ggM"), (400, "gg|M")])], demand)
    result = sumo_bridge.run(config, seed=1, out=tmp_path / "run", settings=settings)
    h.assert_safe(result.path)
    assert "leaving" not in set(result.permits["reason"] if len(result.permits) else ())
    with h.started(libsumo, config), sumo_bridge.attach(libsumo, out=tmp_path / "own", settings=settings) as bridge:
        h.drive(libsumo)
    assert "leaving" in set(sumo_bridge.load(tmp_path / "own").permits["reason"])
    assert any("before their right to it was decided" in note for note in bridge.notes)


def test_a_driver_who_decides_to_pay_while_waiting_finds_the_way_on_from_the_lane(tmp_path):
    """With this seed, such a driver enters the lane just before the end of the first edge."""
    settings = {"rule": "toll", "price": 0.5}
    sumo_bridge.run("peak", "balancing", 3, tmp_path, settings=settings, sumo_args=["--end", 25_750])
    assert "no connection to the next edge" not in (tmp_path / "sumo.log").read_text()


@pytest.fixture(scope="module")
def at_the_kerb(tmp_path_factory):
    """All solo cars depart on the first lane that they may use, which cannot take them all."""
    demand = h.flows("e0", "e1", cars=4000, pools=0, end=300).replace("random", "first").replace("desired", "avg")
    demand += h.flows("e0", "e1", 0, 500, 300, "pools")
    return h.scenario(tmp_path_factory.mktemp("kerb"), [h.road([(600, "Mgg"), (900, "Mgg")])], demand)


def test_a_waiting_driver_may_change_its_mind_about_paying_many_times(at_the_kerb, tmp_path):
    for seed in range(3):
        assert sumo_bridge.run(at_the_kerb, seed=seed, out=tmp_path / str(seed), settings=TINY_TOLL).complete


@pytest.mark.parametrize("rule", ["restricted", "open"])
def test_the_cell_model_lets_vehicles_depart_only_on_the_lane_that_they_name(rule, at_the_kerb, tmp_path):
    in_sumo, in_ctm = (
        simulate(at_the_kerb, seed=1, out=tmp_path, settings={"rule": rule}, force=True).summary["backlog_veh"]
        for simulate in (sumo_bridge.run, sumo_bridge.simulate_macro)
    )
    assert in_ctm == pytest.approx(in_sumo, rel=0.25)


def test_a_resumed_toll_run_has_no_vehicle_twice(at_the_kerb, tmp_path):
    state = tmp_path / "state.xml"
    saving = ["--save-state.times", 100, "--save-state.files", state]
    whole = sumo_bridge.run(at_the_kerb, seed=1, out=tmp_path / "whole", settings=TINY_TOLL, sumo_args=saving)
    rest = sumo_bridge.run(
        at_the_kerb, seed=1, out=tmp_path / "rest", settings=TINY_TOLL, sumo_args=["--load-state", state]
    )
    assert rest.summary["vehicles"] == pytest.approx(whole.summary["vehicles"], rel=0.15)
