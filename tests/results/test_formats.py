"""What version 1 of each format wrote opens whole. The files in format-1 must never be edited."""

import shutil
from pathlib import Path

import pytest

import sumo_bridge
from helpers import cli, layout_of
from sumo_bridge.common.settings import load_settings

STORED = Path(__file__).with_name("format-1")
RESULTS = [
    *("run", "study", "validation", "toll-run", "design-study", "survey", "field-validation", "search"),
    *("class-study", "queued-run", "sensitivity-study"),
]


def test_folders_load():
    run, study, validation = (sumo_bridge.load(STORED / name) for name in ("run", "study", "validation"))
    assert run.summary["mean_trip_s"] == pytest.approx(21.68, abs=0.01)
    assert len(run.decisions) == run.interfaces["eligible_veh"].sum() == 17
    assert study.run(study.runs["run"][1]).cells.equals(run.cells)
    assert validation.behaviour["model"].nunique() == 4


@pytest.mark.parametrize("name", RESULTS)
def test_folders_make_a_report(name, tmp_path):
    page = sumo_bridge.write_report(shutil.copytree(STORED / name, tmp_path / name))
    assert "<h1" in page.read_text()


@pytest.mark.slow
@pytest.mark.parametrize("name", RESULTS)
def test_the_command_reports_every_folder(name, tmp_path):
    assert "report.html" in cli("report", shutil.copytree(STORED / name, tmp_path / name)).stdout


@pytest.mark.slow
def test_tolls_designs_and_surveys_load(tmp_path):
    toll, designs, survey, field = (
        sumo_bridge.load(STORED / name) for name in ("toll-run", "design-study", "survey", "field-validation")
    )
    assert toll.tolls["revenue"].sum() == pytest.approx(toll.permits["price"].sum()) == toll.summary["revenue"]
    assert toll.summary["revenue"] > 0
    assert set(designs.designs["design"]) == {"corridor.toml", "rule=open"}
    assert (len(survey.health), len(survey.measured), len(field.field)) == (9, 72, 72)
    copy = shutil.copytree(survey.path, tmp_path / "survey")  # A validation leaves its verdict in the survey's folder.
    again = sumo_bridge.validate(copy, out=tmp_path / "scores").meta["field"]
    assert again["vehicle_hours"]["measured"] == pytest.approx(field.meta["field"]["vehicle_hours"]["measured"])
    assert again["passed"]
    assert sumo_bridge.write_report(tmp_path / "scores").is_file()


def test_a_survey_with_flow_limits_gives_its_first_results(tmp_path):
    """The trip times are those that its own release printed."""
    survey = shutil.copytree(STORED / "survey-of-days", tmp_path / "survey")
    options = {"designs": ["rule=open"], "simulator": "macro", "days": "all"}
    study = sumo_bridge.compare(survey, ["balancing"], out=tmp_path / "study", **options)
    assert sorted(study.runs["mean_trip_s"]) == pytest.approx([111.0189, 112.8596, 146.8271, 156.4226], abs=1e-3)
    scores = sumo_bridge.validate(survey, out=tmp_path / "scores")
    assert scores.meta["field"]["fitted"]["queue_overlap"] > 0.7
    assert any("survey the road again" in note for note in scores.meta["notes"])


@pytest.mark.slow
def test_a_sweep_on_a_survey_has_a_report_with_the_measured_road(tmp_path):
    options = ["--design", "rule=open", "--model", "balancing", "--seeds", 0, "--simulator", "macro", "--jobs", 1]
    cli("compare", STORED / "survey-of-days", *options, "--sweep", "demand_scale=0.9,1", "--out", tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "balancing, demand_scale=1" in page
    assert "it has not passed a validation" in page


def test_a_stored_validation_is_repeated_in_later_results(tmp_path):
    notes = sumo_bridge.simulate_macro(STORED / "survey-of-days", out=tmp_path).notes
    assert any(
        "failed its validation on this road, under balancing: the vehicle-hours are off by +20%" in n for n in notes
    )


def test_the_first_releases_demo_opens_without_a_new_run(tmp_path):
    """The sample has the records and the study's tables, without those of its runs."""
    demo = shutil.copytree(STORED / "first-demo", tmp_path / "demo")
    assert "balancing is 8.9 s shorter than under logit" in cli("demo", "--out", demo).stdout
    assert not list(demo.glob("runs/*/cells.csv"))


def test_corridor_and_calibration_files_open():
    assert [interface.access for _, interface in layout_of(STORED / "corridor.toml").interfaces] == ["gate"]
    settings = load_settings(STORED / "calibration.toml")
    assert settings.macro.bottlenecks[0].position_m == 3950.9
    assert settings.fit.seeds == list(range(100, 110))


@pytest.mark.parametrize("resave", [str.strip, lambda text: text.replace("\n", "\r"), lambda text: "\ufeff" + text])
def test_a_table_that_an_editor_saved_is_read_whole(resave, tmp_path):
    cells = shutil.copytree(STORED / "run", tmp_path / "run") / "cells.csv"
    cells.write_bytes(resave(cells.read_text()).encode())
    assert sumo_bridge.load(tmp_path / "run").cells.equals(sumo_bridge.load(STORED / "run").cells)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("cells.csv", ",", ";", "cells.csv, line 1"),
        ("cells.csv", "time_s,", "sep=,\ntime_s,", "cells.csv, line 1"),
        ("cells.csv", "\n30,", '\n"1,030",', "column 'time_s': '1,030' is no number"),
        ("run.json", '"corridors"', '"roads"', "lack what a report needs"),
    ],
)
def test_a_damaged_result_is_refused(name, old, new, message, tmp_path):
    path = shutil.copytree(STORED / "run", tmp_path / "run") / name
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(sumo_bridge.BridgeError, match=message):
        sumo_bridge.write_report(tmp_path / "run")


def test_a_line_cut_short_by_a_kill_is_left_out(tmp_path):
    cells = shutil.copytree(STORED / "run", tmp_path / "run") / "cells.csv"
    cells.write_bytes(cells.read_bytes()[:-9])
    assert sumo_bridge.load(tmp_path / "run").cells.equals(sumo_bridge.load(STORED / "run").cells[:-1])


def test_a_survey_under_another_model_than_its_own_gets_a_note(tmp_path):
    runs = (sumo_bridge.simulate_macro(STORED / "survey", model, tmp_path / model) for model in ("balancing", "logit"))
    assert ["calibration:other_model" in run.meta["note_kinds"] for run in runs] == [False, True]
