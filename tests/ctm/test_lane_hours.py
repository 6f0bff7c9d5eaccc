"""While a lane's hours last, the CTM runs it as it runs a lane that is always restricted."""

import pytest

import sumo_bridge

ROAD = """
lanes = 3
sections = [{ length_m = 3000, access = "continuous" }]
[demand]
time_s = [25200, 28800]
flow_veh_h = [5200]
eligible_share = 0.33
arrivals = "even"
"""


@pytest.mark.parametrize("model", ["balancing", "logit"])
def test_hours_that_cover_the_run_change_nothing(model, tmp_path):
    always, by_hours = (
        sumo_bridge.simulate_macro("commute", model, tmp_path / name, seed=0, settings=settings).summary
        for name, settings in (("always", None), ("hours", {"hours": "05:00-10:00"}))
    )
    assert by_hours["person_hours"] == pytest.approx(always["person_hours"], rel=1e-6)


def test_balancing_forgets_the_solo_drivers_soon_after_the_hours_begin(tmp_path):
    (tmp_path / "road.toml").write_text(ROAD)

    def lane_flow(name, **settings):
        cells = sumo_bridge.simulate_macro(
            tmp_path / "road.toml", "balancing", tmp_path / name, settings=settings
        ).cells
        return cells.query("group == 'managed' and 27000 <= time_s < 28500")["flow_veh_h"].mean()

    assert lane_flow("hours", hours="07:15-09:00") == pytest.approx(lane_flow("always"), rel=0.02)
