"""No command deletes or overwrites a file that it reads, or one that it did not write."""

import shutil

import pytest
from filelock import FileLock

import helpers as h
import sumo_bridge
from sumo_bridge import BridgeError

COUNTED_ROAD = 'sections = [{ length_m = 900, access = "continuous" }]\n[demand]\ncounts = "%s"\n'
COUNTS = "begin_s,end_s,mainline\n0,120,60\n"
CTM = {"simulator": "macro", "jobs": 1}
COMMANDS = {
    "macro": lambda road, **more: sumo_bridge.simulate_macro(road, force=True, **more),
    "run": lambda road, **more: sumo_bridge.run(road, force=True, **more),
    "compare": lambda road, **more: sumo_bridge.compare(road, ["logit"], [0], force=True, **CTM, **more),
    "optimize": lambda road, **more: sumo_bridge.optimize(road, ["price=1"], force=True, **CTM, **more),
    "calibrate": lambda road, **more: sumo_bridge.calibrate(road, force=True, **more),
    "validate": lambda road, **more: sumo_bridge.validate(road, force=True, **more),
    "build": lambda road, **more: sumo_bridge.build(road, force=True, **more),
}


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def check_refused(command, road, out, message, **more):
    before = contents(out)
    with pytest.raises(BridgeError, match=message):
        COMMANDS[command](road, out=out, **more)
    assert contents(out) == before


@pytest.mark.parametrize(
    ("command", "name"),
    [("macro", "metering.csv"), ("run", "tolls.csv"), ("compare", "designs.csv"), ("validate", "traffic.csv")],
)
def test_counts_that_are_named_like_a_result_are_kept(command, name, tmp_path):
    (tmp_path / "road.toml").write_text(COUNTED_ROAD % name)
    (tmp_path / name).write_text(COUNTS)
    check_refused(command, tmp_path / "road.toml", tmp_path, "an input of this command")


@pytest.mark.parametrize("command", ["optimize", "calibrate"])
def test_the_given_calibration_is_kept(command, small, tmp_path):
    shutil.copy(h.ROOT / "tests/results/format-1/calibration.toml", tmp_path)
    check_refused(command, small, tmp_path, "an input of this command", calibration=tmp_path)


def test_a_search_keeps_the_best_design_that_is_its_input(small, tmp_path):
    COMMANDS["optimize"](small, out=tmp_path, screen_seeds=[200])
    check_refused("optimize", small, tmp_path, "an input", settings=tmp_path / "best.toml")
    check_refused("compare", small, tmp_path, "an input", designs=[tmp_path / "best.toml"])


@pytest.mark.parametrize("name", ["metering.csv", "tripinfo.xml", "report.html", "study.json"])
def test_a_file_of_the_user_beside_an_earlier_result_is_kept(name, small, tmp_path):
    COMMANDS["macro"](small, out=tmp_path)
    (tmp_path / name).write_text("mine,all mine\n")
    check_refused("macro", small, tmp_path, f"{name} is not a result")


def test_a_file_of_the_user_inside_a_study_is_kept(small, tmp_path):
    study = COMMANDS["compare"](small, out=tmp_path)
    mine = study.run(study.runs["run"][0]).path / "my-chart.png"
    mine.write_text("mine")
    check_refused("compare", small, tmp_path, "my-chart.png is not a result")
    mine.rename(tmp_path / mine.name)
    COMMANDS["macro"](small, out=tmp_path)
    assert (tmp_path / mine.name).exists()
    assert not (tmp_path / "runs").exists()


def test_a_scenario_of_the_user_is_kept_and_one_of_ours_is_replaced(small, tmp_path):
    (tmp_path / "scenario.sumocfg").write_text("<configuration/>")
    check_refused("build", small, tmp_path, "not a result")
    (tmp_path / "scenario.sumocfg").unlink()
    assert COMMANDS["build"](small, out=tmp_path) == COMMANDS["build"]("gated", out=tmp_path)


def test_a_page_of_the_user_is_kept(small, tmp_path):
    run = COMMANDS["macro"](small, out=tmp_path)
    assert sumo_bridge.write_report(run) == sumo_bridge.write_report(run)
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(BridgeError, match="not a result"):
        sumo_bridge.write_report(run)


@pytest.mark.parametrize("command", COMMANDS)
def test_a_running_study_is_left_alone(command, small, tmp_path):
    with FileLock(tmp_path / ".lock"):
        check_refused(command, small, tmp_path, "another study is running")


@pytest.mark.parametrize("name", ["run", "study", "search", "validation", "design-study", "field-validation"])
def test_the_results_of_earlier_releases_can_be_replaced(name, small, tmp_path):
    stored = shutil.copytree(h.ROOT / "tests/results/format-1" / name, tmp_path / name)
    assert COMMANDS["macro"](small, out=stored).complete


@pytest.mark.parametrize("name", ["settings.toml", "out/cells.csv"])
def test_no_output_of_sumo_replaces_an_input_or_a_table(name, small, tmp_path):
    (tmp_path / "settings.toml").write_text("version = 1")
    options = {"settings": tmp_path / "settings.toml", "sumo_args": ["--summary-output", tmp_path / name]}
    with pytest.raises(BridgeError, match="Give that output another name"):
        sumo_bridge.run(small, out=tmp_path / "out", **options)
    assert (tmp_path / "settings.toml").read_text() == "version = 1"
