"""Flow limits, by SUMO's own detectors and in the cell model."""

import pandas as pd
import pytest

import helpers as h
import sumo_bridge

LANES = [f"e2_{index}" for index in range(4)]
LIMITS = [{"position_m": 2500, "time_s": [200, 900, 1500], "flow_veh_h": [2400, 3000]}]


@pytest.mark.slow
def test_both_simulators_pass_what_the_limit_allows(tmp_path):
    config = h.simple(tmp_path, [(2100, "gggM"), (400, "gggM"), (400, "gggM")], end=1500)
    settings = {"flow_limits": LIMITS}
    h.run(config, tmp_path / "sumo", settings=settings, sumo_args=h.loops(tmp_path, LANES, 20))
    h.assert_safe(tmp_path / "sumo")
    times = [time for lane in h.passages(tmp_path, LANES) for time, _ in lane.values()]
    cells = sumo_bridge.simulate_macro(config, out=tmp_path / "macro", settings=settings).cells.query("start_m > 2490")
    for begin, end, flow in ((210, 900, 2400), (900, 1500, 3000)):
        assert sum(begin <= time < end for time in times) * 3600 / (end - begin) == pytest.approx(flow, rel=0.06)
        during = cells.query(f"{begin} <= time_s < {end}").groupby(["time_s", "cell"])["flow_veh_h"].sum()
        assert during.mean() == pytest.approx(flow, rel=0.02)
    assert sum(1560 <= time < 1620 for time in times) * 60 > 4000


def test_the_time_that_a_limit_takes_is_delay(tmp_path):
    config = h.simple(tmp_path, [(1200, "gggM"), (400, "gggM"), (400, "gggM")], end=400)
    settings = {"flow_limits": [{"position_m": 1600, "time_s": [0, 900], "flow_veh_h": [2000]}]}
    summary = h.run(config, tmp_path / "run", "native", settings=settings)["summary"]
    columns = ["duration", "departDelay", "routeLength", "speedFactor"]
    trips = pd.DataFrame(h.trips(tmp_path / "run/tripinfo.xml"))[columns].astype(float)
    taken, free = trips["duration"] + trips["departDelay"], trips["routeLength"] / (29 * trips["speedFactor"])
    assert (taken - free).mean() > 50
    assert summary["mean_delay_s"] == pytest.approx((taken - free).mean(), rel=0.03)
    assert summary["planning_time_index"] == pytest.approx((taken / free).quantile(0.95), rel=0.05)


@pytest.mark.parametrize(
    ("change", "message"), [({"position_m": 9e4}, "past the end"), ({"flow_veh_h": [1]}, "2 periods")]
)
def test_a_bad_limit_is_refused(gated, change, message, tmp_path):
    with pytest.raises(sumo_bridge.BridgeError, match=message):
        sumo_bridge.run(gated, out=tmp_path, settings={"flow_limits": [LIMITS[0] | change]})


def test_limits_from_two_sources_share_an_edge_and_0_all_but_closes_it(tmp_path):
    config = h.simple(tmp_path, [(1500, "gggM"), (400, "gggM")], end=600)
    closed, idle = (
        {"position_m": at, "time_s": [60, 600], "flow_veh_h": [flow]} for at, flow in ((900, 0), (1500, 9000))
    )
    settings, lanes = [{"flow_limits": [closed]}, {"flow_limits": [idle]}], [f"e1_{index}" for index in range(4)]
    h.run(config, tmp_path / "run", settings=settings, sumo_args=[*h.loops(tmp_path, lanes, 20), "--end", 600])
    assert sum(time > 120 for lane in h.passages(tmp_path, lanes) for time, _ in lane.values()) < 30


def test_a_low_limit_on_a_long_edge_is_all_delay_and_its_swings_get_a_note(tmp_path):
    config = h.scenario(tmp_path, [h.road([(1200, "ggM"), (1200, "ggM")])], h.flows("e0", "e1", 1000, 300, 600))
    settings = {"flow_limits": [{"position_m": 2000, "time_s": [60, 600], "flow_veh_h": [900]}]}
    free, limited = (h.run(config, tmp_path / str(k), settings=given) for k, given in enumerate((None, settings)))
    without_delay = [run["summary"]["mean_trip_s"] - run["summary"]["mean_delay_s"] for run in (free, limited)]
    assert limited["summary"]["mean_delay_s"] > free["summary"]["mean_delay_s"] + 30
    assert without_delay[1] == pytest.approx(without_delay[0], abs=2)
    assert "road:swinging" in limited["note_kinds"]


def test_the_delay_under_a_limit_is_right_when_the_hours_begin_and_end(tmp_path):
    """A period ends early at those times, and sets new speed limits. Without delay, a trip is 2,300 m at 33.3 m/s."""
    road = tmp_path / "road.toml"
    sections = ", ".join(f'{{ length_m = {length}, access = "continuous" }}' for length in (980, 640, 680))
    demand = "[demand]\ntime_s = [0, 300]\nflow_veh_h = 2400"
    road.write_text(f"lanes = 2\nspeed_km_h = 120\nsections = [{sections}]\n{demand}")
    limit = {"position_m": 1415, "time_s": [0, 300], "flow_veh_h": [900]}
    for seed in range(3):
        settings = {"hours": "00:02-00:04", "flow_limits": [limit]}
        summary = sumo_bridge.run(road, "logit", seed, tmp_path / str(seed), settings=settings).summary
        assert summary["mean_delay_s"] > 60
        assert summary["mean_trip_s"] - summary["mean_delay_s"] == pytest.approx(69, abs=6)
