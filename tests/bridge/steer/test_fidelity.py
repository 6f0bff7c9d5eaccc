"""Wide roads and reluctant drivers follow the model, by SUMO's own detectors."""

import pytest

from helpers import CACC, asked_share, assert_safe, flows, loops, mean_trip, passes, road, run, scenario, share_on


@pytest.mark.parametrize(
    ("lanes", "cars", "pools", "types", "step"), [("gggggM", 6000, 700, None, 1), ("ggM", 2000, 900, CACC, 0.5)]
)
def test_the_share_is_the_models(lanes, cars, pools, types, step, tmp_path):
    config = scenario(tmp_path, [road([(1800, lanes)])], flows("e0", "e0", cars, pools, end=500), types=types)
    names = [f"e0_{index}" for index in range(len(lanes))]
    arguments = [*loops(tmp_path, names, position=900), "--step-length", step]
    run(config, tmp_path / "native", "native", sumo_args=arguments)
    summary = run(config, tmp_path / "out", sumo_args=arguments)["summary"]
    assert share_on(passes(tmp_path, "pool"), names[-1:]) == pytest.approx(
        asked_share(tmp_path / "out", "i3"), abs=0.05
    )
    assert summary["share_error"] < 0.05
    assert summary["crossing_completion"] > 0.7
    assert mean_trip(tmp_path / "out") < 1.05 * mean_trip(tmp_path / "native")
    assert_safe(tmp_path / "out")
