"""Drivers are let in beside a queue, and where the managed lane ends."""

import numpy as np
import pytest

import helpers as h
import sumo_bridge
from generated import policies

LANE_ENDS = """
sections = [
    { length_m = 600, access = "none" },
    { length_m = 2100, access = "continuous" },
    { length_m = 700, access = "none" },
]
[demand]
time_s = [0, 600]
flow_veh_h = 4900
eligible_share = 0.3
"""


def test_those_without_a_right_get_out_beside_a_standing_queue(tmp_path):
    sections = [(400, "ggM"), (900, "gg|M"), (400, "ggM"), (500, "gg|M")]
    config = h.scenario(tmp_path, [h.road(sections)], h.flows("e0", "e3", cars=3200, pools=300, end=420))
    jam = {"position_m": 2100, "group": "gp", "time_s": [0, 700], "flow_veh_h": [600]}
    arguments = h.loops(tmp_path, ["e1_2", "e3_2"], 20)
    h.run(config, tmp_path / "run", settings={"hours": "00:05-01:00", "flow_limits": [jam]}, sumo_args=arguments)
    h.assert_safe(tmp_path / "run")
    before, after = h.passages(tmp_path, ["e1_2", "e3_2"])
    had_to_leave = {name for name, (time, kind) in before.items() if kind == "car" and time > 265}
    assert len(had_to_leave) >= 5
    assert not had_to_leave & after.keys()


@pytest.mark.slow
def test_steering_costs_little_where_a_full_lane_ends(tmp_path):
    (tmp_path / "road.toml").write_text(LANE_ENDS)
    trips = {"native": [], "balancing": []}
    for model, times in trips.items():
        for seed in range(3):
            result = sumo_bridge.run(tmp_path / "road.toml", model, seed, tmp_path / "run", force=True)
            times.append(h.mean_trip(result.path))
    assert result.summary["managed_share"] > 0.15
    assert np.mean(trips["balancing"]) < 1.03 * np.mean(trips["native"])


# A ramp that must give way; a lane that was closed when its hours began; a connector to a lane that was closed.
@pytest.mark.parametrize("seed", [3046, 3021, 3054])
def test_nobody_waits_until_a_teleport(seed, tmp_path):
    assert policies.judge(policies.generate_with_metering(seed, tmp_path)).faults == []


def test_a_lane_that_forks_off_is_no_dead_end(tmp_path):
    nodes, edges, connections = h.road([(1500, "ggM"), (400, "gg")])
    nodes += '<node id="far" x="1900" y="60"/>'
    edges += '<edge id="branch" from="en1" to="far" numLanes="2" speed="29"/>'
    connections += "".join(f'<connection from="e0" to="branch" fromLane="{k + 1}" toLane="{k}"/>' for k in range(2))
    demand = h.flows("e0", "branch", 0, 600, 400, "fork") + h.flows("e0", "e1", 2400, 0, 400)
    result = sumo_bridge.run(h.scenario(tmp_path, [(nodes, edges, connections)], demand), out=tmp_path / "run")
    assert set(result.decisions["role"]) == {"choosing"}
    assert result.summary["share_error"] < 0.1
