"""What a user's model is told about the time, the place, the exits and the price, in both simulators."""

import pandas as pd
import pytest

import sumo_bridge

ROAD = """
lanes = 2
sections = [
    { length_m = 1000, access = "none" },
    { length_m = 400, access = "gate" },
    { length_m = 1000, access = "closed" },
    { length_m = 400, access = "gate" },
    { length_m = 3000, access = "closed" },
]
ramps = [{ name = "Elm", kind = "off", at_m = 4500, share = 0.5 }]
[demand]
time_s = [25200, 26100]
flow_veh_h = [2400]
eligible_share = 0.4
"""
SEEN = []


def spy(node):
    SEEN.append(
        {key: getattr(node, key) for key in ("time_s", "access_point", "position_m", "exit_distance_m", "price")}
    )
    return node.supply[None, :, None]


@pytest.mark.parametrize("call", [sumo_bridge.run, sumo_bridge.simulate_macro])
def test_a_users_model_knows_its_context(call, tmp_path):
    (tmp_path / "road.toml").write_text(ROAD)
    SEEN.clear()
    settings = {"rule": "toll", "price": 3, "hours": "07:00-07:10"}
    call(tmp_path / "road.toml", spy, out=tmp_path / "run", seed=1, settings=settings)
    seen = pd.DataFrame(SEEN)
    assert seen.groupby("access_point")["position_m"].mean().to_dict() == pytest.approx(
        {"i1": 1000, "i2": 2400}, abs=20
    )
    assert seen["time_s"].min() == 25200
    assert (seen["price"] == 3 * (seen["time_s"] < 25800)).all()
    # Half leave at 4,500 m and half at 5,800 m.
    at_first = seen.query("access_point == 'i1' and 25300 < time_s < 26100")
    assert at_first["exit_distance_m"].mean() == pytest.approx(5150 - 1000, abs=150)
