"""A run's folder: reproducible, complete in its counts, and never lost."""

import gzip
import os
import shutil
import signal
import subprocess
import time

import numpy as np
import pytest

import sumo_bridge
from helpers import COMMAND, GATED, cli, flows, plain_sumo, road, run, scenario, simple, trips

BACKENDS = ["libsumo", "traci"]
TABLES = ("interfaces.csv", "decisions.csv", "cells.csv")


@pytest.mark.parametrize("backend", BACKENDS)
def test_native_gives_the_trips_of_plain_sumo(backend, gated, tmp_path):
    plain_sumo(gated, "--seed", 7, "--tripinfo-output", tmp_path / "plain.xml")
    run(gated, tmp_path / "out", "native", 7, backend=backend)
    assert trips(tmp_path / "out/tripinfo.xml") == trips(tmp_path / "plain.xml")


@pytest.mark.parametrize("name", ["continuous", "separated"])
def test_a_seed_gives_the_same_tables_on_both_backends(name, tmp_path):
    tables = []
    for backend, seed in (("libsumo", 3), ("traci", 3), ("libsumo", 4)):
        run(name, tmp_path, "logit", seed, backend=backend, force=True, sumo_args=["--end", "500"])
        tables.append([(tmp_path / table).read_bytes() for table in TABLES])
    assert tables[0] == tables[1] != tables[2]


def test_waiting_and_unfinished_trips_count(tmp_path):
    demand = '<flow id="f" type="pool" from="e0" to="e4" end="300" period="0.5"/>'
    config = scenario(tmp_path, [road(GATED)], demand, options='<end value="300"/>')
    summary = run(config, tmp_path / "out")["summary"]
    rows = trips(tmp_path / "out/tripinfo.xml")
    assert summary["vehicles"] == len(rows) == pytest.approx(600, abs=2)
    assert summary["never_entered_veh"] == sum(t["depart"].startswith("-") for t in rows) > 100
    assert summary["backlog_veh"] == pytest.approx(summary["never_entered_veh"], abs=2)
    assert summary["unfinished_veh"] > 10
    ends = [300 if t["arrival"].startswith("-") else float(t["arrival"]) for t in rows]
    wished = [0.5 * int(t["id"][2:]) for t in rows]
    assert summary["mean_trip_s"] == pytest.approx(np.mean(ends) - np.mean(wished), abs=1)

    summary = run(config, tmp_path / "dropping", sumo_args=["--max-depart-delay", "20"])["summary"]
    assert summary["discarded_veh"] > 50
    assert summary["vehicles"] == pytest.approx(600, abs=2)


def test_a_late_start_and_a_far_end_add_no_empty_rows(tmp_path):
    demand = flows("e0", "e4", end=5100).replace('begin="0"', 'begin="5000"')
    config = scenario(tmp_path, [road(GATED)], demand, options='<begin value="4000"/><end value="100000"/>')
    assert run(config, tmp_path / "out")["summary"]["vehicles"] > 50
    assert sumo_bridge.load(tmp_path / "out").cells["time_s"].max() < 5400


def test_the_users_own_outputs_keep_working(tmp_path, monkeypatch):
    own = '<additional-files value="my.add.xml"/><tripinfo-output value="trips.xml.gz"/><summary value="summary.xml"/>'
    config = simple(tmp_path / "my scénario, 2", options=f'{own}<output-prefix value="x_"/><end value="200"/>')
    config.with_name("my.add.xml").write_text('<additional><edgeData id="d" file="edges.xml"/></additional>')
    out = tmp_path / "fixed:share=0.5 é"
    cli("run", config, "--model", "native", "--seed", 2, "--out", out, cwd="/")
    ours = trips(gzip.open(config.with_name("x_trips.xml.gz")))  # noqa: SIM115
    assert len(trips(out / "tripinfo.xml")) > len(ours) > 0
    assert config.with_name("x_summary.xml").read_text().count("<step ") == 200
    assert "<edge " in config.with_name("x_edges.xml").read_text()
    monkeypatch.chdir(config.parent)  # SUMO itself cannot take a path with a comma.
    plain_sumo(config.name, "--seed", 2)
    assert ours == trips(gzip.open(config.with_name("x_trips.xml.gz")))  # noqa: SIM115


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_run_loads_and_is_incomplete(backend, how, tmp_path):
    config, out = simple(tmp_path, end=500_000), tmp_path / "out"
    command = [*COMMAND, "run", config, "--out", out, "--backend", backend]
    process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True)
    while not ((out / "interfaces.csv").exists() and (out / "interfaces.csv").stat().st_size > 8000):
        assert process.poll() is None
        time.sleep(0.05)
    os.killpg(process.pid, how)
    errors = process.communicate()[1]
    result = sumo_bridge.load(out)
    assert result.status == "incomplete"
    assert min(len(result.cells), len(result.interfaces), len(result.decisions)) > 0
    if how == signal.SIGINT:
        assert process.returncode == 130
        assert "Interrupted" in errors
        assert "Traceback" not in errors
        assert result.summary["vehicles"] == len(trips(out / "tripinfo.xml")) > 0  # Well-formed: SUMO was closed.


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("when", ["loading", "running"])
def test_sumos_error_is_shown(backend, when, tmp_path):
    late = '<trip id="early" depart="400" from="e0" to="e4"/><trip id="lost" depart="900" from="e4" to="e0"/>'
    config = scenario(tmp_path, [road(GATED)], flows("e0", "e4") + late)
    extra, words = (["--", "--no-such-option"], "no-such-option") if when == "loading" else ([], "lost")
    assert words in cli("run", config, "--out", tmp_path / "out", "--backend", backend, *extra, status=1).stderr
    result = sumo_bridge.load(tmp_path / "out")
    assert result.status == "incomplete"
    assert words in result.meta["error"]
    assert result.cells.empty == (when == "loading")


@pytest.mark.slow
def test_a_result_is_only_replaced_by_force(small, tmp_path):
    run(small, tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    before = (tmp_path / "run.json").read_text()
    for command in ("run", "macro", "compare"):
        assert "--force" in cli(command, small, "--out", tmp_path, status=1).stderr
    assert (tmp_path / "run.json").read_text() == before
    assert "Trip time" in cli("run", small, "--out", tmp_path, "--force", "--model", "logit").stdout
    assert sumo_bridge.load(tmp_path).meta["model"] == "logit"
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_vehicle_names_stay_text(tmp_path):
    names = ["=1+1", "007", "NA", "-x", "é"]
    demand = "".join(f'<trip id="{name}" type="pool" depart="{k}" from="e0" to="e4"/>' for k, name in enumerate(names))
    run(scenario(tmp_path, [road(GATED)], demand), tmp_path / "out", backend="traci")
    assert set(sumo_bridge.load(tmp_path / "out").decisions["vehicle"]) == set(names)
    assert ",'=1+1," in (tmp_path / "out/decisions.csv").read_text()


@pytest.mark.skipif(not shutil.which("xvfb-run"), reason="needs Xvfb")
def test_the_gui_runs_the_same_simulation(small, tmp_path):
    command = ["xvfb-run", "-a", *COMMAND, "run", small, "--gui", "--seed", "1", "--out", tmp_path / "gui"]
    assert (
        "Colours"
        in subprocess.run([*command, "--", "--delay", "0"], capture_output=True, text=True, timeout=120).stdout
    )
    run(small, tmp_path / "plain")
    assert trips(tmp_path / "gui/tripinfo.xml") == trips(tmp_path / "plain/tripinfo.xml")


@pytest.mark.parametrize("option", [["--end", "210"], ["--scale", "0.5"]])
def test_vehicles_not_yet_due_or_scaled_away_are_not_discards(option, tmp_path):
    demand = "".join(f'<trip id="t{k}" type="pool" depart="{4 * k}" from="e0" to="e4"/>' for k in range(100))
    config = scenario(tmp_path, [road(GATED)], demand)
    limited = run(config, tmp_path / "a", sumo_args=[*option, "--max-depart-delay", "900"])["summary"]
    assert limited == run(config, tmp_path / "b", sumo_args=option)["summary"]


def test_force_spares_a_calibration_file_and_foreign_folders(small, tmp_path):
    (tmp_path / "calibration.toml").write_text("version = 1")
    (tmp_path / "fit").mkdir()
    run(small, tmp_path, settings=tmp_path / "calibration.toml", force=True)
    assert "not a result" in cli("calibrate", small, "--out", tmp_path, "--force", status=1).stderr
    assert {"calibration.toml", "fit", "run.json"} <= {path.name for path in tmp_path.iterdir()}


def test_a_lane_change_model_without_the_kerb_side_parameter(tmp_path):
    types = '<vType id="car"/><vType id="pool" vClass="hov" laneChangeModel="DK2008"/>'
    assert run(simple(tmp_path, [(900, "Mggg")], end=100, types=types), tmp_path / "out")["status"] == "complete"


def test_an_end_between_two_milliseconds_ends_the_run(small, tmp_path):
    result = sumo_bridge.run(small, out=tmp_path, sumo_args=["--end", "60.00000000001"])
    assert (result.cells["time_s"] + result.cells["duration_s"]).max() == 60
