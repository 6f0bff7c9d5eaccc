import json

import pytest

import sumo_bridge
from browser import check_page
from helpers import cli, run

HOSTILE = "</script><img src=x onerror=alert(1)>"


@pytest.mark.slow
def test_the_demo_ends_in_a_report(tmp_path):
    printed = cli("demo", "--units", "us", cwd=tmp_path).stdout
    report = tmp_path / "demo-results/report.html"
    assert str(report) in printed
    text = check_page(report)
    assert "Open to all is the best design." in printed
    assert "~" not in printed  # Every difference is significant.
    assert len(printed.splitlines()) < 20
    assert text.startswith("Which design has the fewest person-hours: HOV 2+, Open to all or HOT lane?")
    parts = ("Who gains", "Elm Street", "against the counts", "07:05", "Speed (mph)", "Splits under logit")
    assert [part for part in (*parts, "coefficients fitted", "sumo-bridge demo") if part not in text] == []
    study = sumo_bridge.load(report.parent)
    steered = study.run(study.runs.query("model == 'balancing'")["run"].iloc[0])
    assert steered.interfaces["model_share"].mean() > 0.5
    assert steered.meta["by_class"]["bus"]["persons"] == 30 * steered.meta["by_class"]["bus"]["vehicles"] > 0


def test_balancing_leaves_some_of_many_carpools_in_the_gp_lanes(tmp_path):
    steered = sumo_bridge.run("commute", "balancing", 0, tmp_path)
    assert 0.5 < steered.interfaces["model_share"].mean() < 0.9


def test_a_runs_report_keeps_names_as_text(small, tmp_path):
    run(small, tmp_path)
    record = json.loads((tmp_path / "run.json").read_text())
    (tmp_path / "run.json").write_text(json.dumps(record | {"scenario": HOSTILE, "model": f"[red]\x1b{HOSTILE}"}))
    assert f"[red]\\x1b{HOSTILE}" in cli("report", tmp_path).stdout
    assert check_page(tmp_path / "report.html").count(HOSTILE) >= 4


def test_a_failed_run_still_has_a_report(small, tmp_path):
    cli("run", small, "--out", tmp_path, "--", "--no-such-option", status=1)
    assert "incomplete" in cli("report", tmp_path).stdout


@pytest.mark.slow
def test_two_hundred_runs_stay_under_15_mb(tmp_path):
    sweep = {"demand_scale": [0.7 + k / 50 for k in range(25)], "exchange": ["net", "gross"]}
    models = ["balancing", "exact", "logit", "fixed:share=0.5"]
    assert len(sumo_bridge.compare("continuous", models, 0, tmp_path, sweep=sweep, simulator="macro").runs) == 200
    cli("report", tmp_path)
    assert (tmp_path / "report.html").stat().st_size < 15e6
    assert "Sweep of demand_scale" in check_page(tmp_path / "report.html")
