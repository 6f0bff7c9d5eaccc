import tomllib

import numpy as np
import pytest

import sumo_bridge
from browser import check_page
from helpers import cli

pytestmark = pytest.mark.slow  # Each calibration takes many SUMO runs.


@pytest.fixture(scope="module")
def validated(tmp_path_factory):
    out = tmp_path_factory.mktemp("validation")
    return out, cli("validate", "gated", "--fit-seeds", "100:103", "--seeds", "0:3", "--out", out).stdout


def test_the_calibrated_ctm_matches_sumo(validated):
    out, printed = validated
    result = sumo_bridge.load(out)
    table, scores = result.traffic, result.meta["traffic"]
    made, seen = table["macro_flow_veh_h"], table["sumo_flow_veh_h"]
    geh = np.sqrt(2 * (made - seen) ** 2 / (made + seen))[made + seen >= 12]
    assert scores["geh_share"]["value"] == pytest.approx((geh < 5).mean())
    assert scores["passed"]
    assert {"queue_start_error_s", "queue_length_error", "queue_overlap"} < scores["checks"].keys()
    assert scores["queue_extent_m"]["sumo"] > 500
    assert scores["queue_extent_m"]["macro_sd"] > 0
    assert "no evidence" in printed


def test_calibration_finds_the_merge(validated):
    fitted = tomllib.loads((validated[0] / "calibration.toml").read_text())
    (bottleneck,) = fitted["macro"]["bottlenecks"]
    assert bottleneck["position_m"] == pytest.approx(3950, abs=5)
    assert 4800 < bottleneck["capacity_veh_h"] < 6000
    assert fitted["macro"]["outside_delay_s"] <= 4
    assert 0.1 < fitted["macro"]["crossing_load"] < 1
    assert fitted["diagram"]["gp"]["free_speed_m_s"] == pytest.approx(105 / 3.6 * 1.05, rel=0.03)
    assert fitted["logit"]["change"] > 5 * fitted["fit"]["logit_standard_errors"]["change"]


def test_behaviour_is_scored_on_unsteered_drivers_only(validated):
    test = sumo_bridge.load(validated[0] / "test")
    scores = []
    for name in test.runs.query("model == 'native'")["run"]:
        choices = test.run(name).decisions.query("role == 'choosing'")
        scores.append((choices["from_group"] != choices["to_group"]).mean())
    found = sumo_bridge.load(validated[0]).meta["behaviour"]["scores"]
    assert list(found) == ["balancing", "exact", "logit", "balancing with inertia", "nobody changes"]
    assert found["balancing with inertia"]["share_error"]["mean"] < found["balancing"]["share_error"]["mean"] / 2
    assert found["nobody changes"]["split_score_gross"]["mean"] == pytest.approx(np.mean(scores))


def test_the_file_serves_other_commands_and_thresholds_can_fail(validated, tmp_path):
    given = ["--calibration", validated[0] / "calibration.toml"]
    quick = ["--simulator", "macro", "--seeds", 0, "--model", "logit", "--jobs", 1]
    assert "fitted to unsteered" in cli("compare", "gated", *given, *quick, "--verbose", "--out", tmp_path / "a").stdout
    assert (
        "used for fitting"
        in cli("validate", "gated", *given, "--seeds", "101", "--out", tmp_path / "b", status=1).stderr
    )
    changed = ["--sweep", "change=1,5", *quick, "--verbose", "--out", tmp_path / "c"]
    assert "given by the user" in cli("compare", "gated", *given, *changed).stdout
    wide = tmp_path / "wide.toml"
    wide.write_text("[macro]\nbottlenecks = []\nstretches = []\n")
    strict = ["--settings", wide, "--strict", "--demand-scale", 0.9, "--seeds", "0"]
    done = cli("validate", "gated", *given, *strict, "--out", tmp_path / "b", status=1)
    assert "queue_length_error" in done.stderr
    assert "FAIL" in (tmp_path / "b/report.html").read_text()


def test_free_flow_cannot_identify_capacity(small, tmp_path):
    printed = cli("calibrate", small, "--seeds", "0:3", "--out", tmp_path).stdout
    assert "No queue formed" in printed
    assert "jam_density_veh_km_lane" not in (tmp_path / "calibration.toml").read_text()
    assert "--force" in cli("calibrate", small, "--out", tmp_path, status=1).stderr


def test_the_validation_report(validated):
    assert "Fundamental diagrams" in check_page(validated[0] / "report.html")


def test_a_slow_road_calibrates(small, tmp_path):
    (tmp_path / "slow.toml").write_text("speed_km_h = 30\n" + small.read_text().replace("3000", "1500"))
    cli("calibrate", tmp_path / "slow.toml", "--seeds", "3", "--out", tmp_path)
    speed = tomllib.loads((tmp_path / "calibration.toml").read_text())["diagram"]["gp"]["free_speed_m_s"]
    assert speed == pytest.approx(30 / 3.6, rel=0.1)
