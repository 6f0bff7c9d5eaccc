import json
import os
import pickle
import signal
import socket
import subprocess
import sys
import time
import zlib
from contextlib import ExitStack, closing
from pathlib import Path

import psutil
import pytest

import sumo_bridge
from helpers import COMMAND, cli, run, simple, trips
from sumo_bridge.common.modes import Backend
from sumo_bridge.lane_choice.models import parse_model
from sumo_bridge.simulation.scenario.bundle import pack
from sumo_bridge.simulation.scenario.scenario import open_scenario
from sumo_bridge.studies.compare.plan import InputKey, Job
from sumo_bridge.studies.compare.worker import Task, Worker

MODELS = ["--model", "balancing", "--model", "logit", "--seeds", "0:6"]
TABLES = ("runs.csv", "comparison.csv")
LOG_READS = """
from sumo_bridge.readers.sumo_files import network
def logged(*arguments, read=network.read_network):
    print("Reading a network", flush=True)
    return read(*arguments)
network.read_network = logged
"""


def tables(folder):
    return [(folder / name).read_text() for name in TABLES] + [
        p.read_text() for p in sorted(folder.glob("runs/*/*.csv"))
    ]


def wait_for_runs(folder, count, process):
    while len(list(folder.glob("runs/*/run.json"))) < count:
        assert process.poll() is None
        time.sleep(0.02)


@pytest.fixture(scope="module")
def serial(gated, tmp_path_factory):
    out = tmp_path_factory.mktemp("serial")
    assert "default coefficients" in cli("compare", gated, *MODELS, "--jobs", 1, "--out", out).stdout
    return out


@pytest.mark.slow
def test_a_study_holds_the_runs_that_run_makes(serial, gated, tmp_path):
    study = sumo_bridge.load(serial)
    assert study.complete
    assert len(study.runs) == 12
    name = study.runs.query("model == 'logit' and seed == 4")["run"].item()
    assert study.run(name).summary == run(gated, tmp_path, "logit", 4)["summary"]


def test_every_model_faces_the_same_demand(tmp_path):
    study = sumo_bridge.compare("gated", ["native", "fixed:share=0.3"], [1], tmp_path, sumo_args=["--end", "700"])
    demands = []
    for name in study.runs["run"]:
        rows = trips(study.run(name).path / "tripinfo.xml")
        wished = {
            t["id"]: (700 if t["depart"][0] == "-" else float(t["depart"])) - float(t["departDelay"]) for t in rows
        }
        demands.append({(t["id"], t["vType"], t["speedFactor"], round(wished[t["id"]], 2)) for t in rows})
    assert demands[0] == demands[1]


@pytest.mark.slow
def test_a_killed_study_finishes_only_what_is_missing(serial, gated, tmp_path):
    process = subprocess.Popen([*COMMAND, "compare", gated, *MODELS, "--out", tmp_path], stderr=subprocess.DEVNULL)
    wait_for_runs(tmp_path, 3, process)
    process.kill()
    process.wait()
    assert sumo_bridge.load(tmp_path).status == "incomplete"
    done = {path: path.stat().st_mtime_ns for path in tmp_path.glob("runs/*/run.json")}
    cli("compare", gated, *MODELS, "--out", tmp_path)
    assert done == {path: path.stat().st_mtime_ns for path in done}
    assert tables(tmp_path) == tables(serial)


@pytest.mark.slow
def test_a_killed_worker_costs_one_run(serial, gated, tmp_path):
    command = [*COMMAND, "compare", gated, *MODELS, "--out", tmp_path]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
    wait_for_runs(tmp_path, 1, process)
    time.sleep(0.1)
    psutil.Process(process.pid).children()[0].kill()
    assert "1 of 12 runs failed" in process.communicate()[1]
    assert process.returncode == 1
    assert sumo_bridge.load(tmp_path).runs["status"].value_counts().to_dict() == {"complete": 11, "failed": 1}
    cli("compare", gated, *MODELS, "--out", tmp_path)
    assert tables(tmp_path) == tables(serial)


@pytest.mark.slow
def test_models_that_fail_or_crash_cost_no_other_run(small, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import os\ndef crash(node): os._exit(9)\ndef fail(node): 1 / 0\ndef even(node): return 1\n"
    )
    models = [word for name in ("crash", "fail", "even") for word in ("--model", f"mine:{name}")]
    errors = cli("compare", small, *models, "--seeds", "0:2", cwd=tmp_path, status=1).stderr
    assert "exit status 9" in errors
    assert "line 3: ZeroDivisionError" in errors
    assert sumo_bridge.load(tmp_path / "study").runs["status"].tolist() == ["failed"] * 4 + ["complete"] * 2
    (tmp_path / "mine.py").write_text("def crash(node): return 1\nfail = even = crash\n")
    assert "other designs, models" in cli("compare", small, *models, "--seeds", "0:2", cwd=tmp_path, status=1).stderr


@pytest.mark.slow
def test_changed_inputs_are_never_mixed_with_old_results(tmp_path):
    config, out = simple(tmp_path, end=100), tmp_path / "study"
    sumo_bridge.compare(config, ["exact"], "0:1", out)
    assert len(sumo_bridge.compare(config, ["exact", "logit"], "0:2", out).runs) == 4
    with pytest.raises(sumo_bridge.BridgeError, match="other input files, settings"):
        sumo_bridge.compare(config, ["exact", "logit"], "0:2", out, settings={"period_s": 10})
    with pytest.raises(sumo_bridge.BridgeError, match="other designs, models, seeds"):
        sumo_bridge.compare(config, ["exact"], "5:7", out)
    simple(tmp_path, end=120)
    with pytest.raises(sumo_bridge.BridgeError, match="other input files"):
        sumo_bridge.compare(config, ["exact", "logit"], "0:2", out)
    sumo_bridge.compare(config, ["exact"], "0:1", out, force=True)
    assert len(list(out.glob("runs/*"))) == 1


def test_a_worker_reads_each_network_once_and_never_takes_one_for_another(tmp_path, monkeypatch, capfd):
    bundles = {}
    for gate in (400, 500):  # The network changes in place.
        with open_scenario(simple(tmp_path, [(900 - gate, "gg"), (gate, "ggM"), (300, "gg|M")], end=20)) as opened:
            bundles[gate] = pack(opened)
    (tmp_path / "sitecustomize.py").write_text(LOG_READS)
    monkeypatch.syspath_prepend(tmp_path)  # A worker starts with this path, so it logs.
    job = Job("run", pickle.dumps(parse_model("balancing")), 0, {}, 1, InputKey(0, None, None))
    reads = []
    with closing(Worker()) as worker:
        for gate in (400, 400, 500, 400, 500):
            outcome = worker.run(Task(job, "s", Backend.LIBSUMO, None), bundles[gate])
            assert outcome.error is None
            (found,) = json.loads(zlib.decompress(outcome.files["run.json"]))["layout"]["interfaces"]
            assert found["end_m"] - found["start_m"] == pytest.approx(gate, abs=1)
            reads.append(capfd.readouterr().err.count("Reading a network"))
    assert reads == [1, 0, 1, 0, 0]


@pytest.mark.slow
def test_sweeps_change_what_they_name(tmp_path):
    config = simple(tmp_path / "in", end=400, options='<additional-files value="sub/my.add.xml"/>')
    (tmp_path / "in/sub").mkdir()
    (tmp_path / "in/sub/my.add.xml").write_text(
        '<additional><edgeData id="d" file="../own.xml" edgesFile="e.txt"/></additional>'
    )
    (tmp_path / "in/sub/e.txt").write_text("edge:e1")
    routes = tmp_path / "in/routes.xml"
    routes.write_text(
        routes.read_text().replace('departLane="random"', 'departLane="0"', 2).replace('"0" departS', '"2" departS', 1)
    )
    sweep = {"eligible_share": [0, 0.8], "demand_scale": [0.4, 0.7], "fixed.share": [0.2, 0.6]}
    study = sumo_bridge.compare(config, ["native", "fixed"], [0], tmp_path / "out", sweep=sweep)
    assert study.complete
    assert (len(study.runs), study.runs["run"].nunique()) == (16, 12)
    for row in study.runs.query("model == 'fixed'").to_dict("records"):
        own = study.run(row["run"])
        types = [trip["vType"] for trip in trips(own.path / "tripinfo.xml")]
        assert len(types) == pytest.approx(3400 / 9 * row["demand_scale"], rel=0.2)
        assert sum(name in ("pool", "car_hov") for name in types) / len(types) == pytest.approx(
            row["eligible_share"], abs=0.08
        )
        if row["eligible_share"]:
            assert (own.decisions["to_group"] == "managed").mean() == pytest.approx(row["fixed.share"], abs=0.04)
        assert (own.path / "outputs/own.xml").exists()
    assert not (tmp_path / "in/own.xml").exists()


def test_the_cell_model_takes_objects(tmp_path):
    class Half:
        def splits(self, node):
            return 1

    study = sumo_bridge.compare("gated", ["fixed:share=0.5", Half()], 0, tmp_path, simulator="macro", jobs=1)
    assert study.runs["status"].tolist() == ["complete"] * 2
    assert study.runs["managed_share"][0] == pytest.approx(study.runs["managed_share"][1], abs=0.005)


@pytest.fixture
def cluster(tmp_path):
    """Its address, its scheduler, its two workers, and a function that starts a further process."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    dask, address = Path(sys.executable).with_name("dask"), f"tcp://127.0.0.1:{port}"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:

        def start(*arguments, stderr=subprocess.DEVNULL):
            quiet = {"stdout": subprocess.DEVNULL, "stderr": stderr, "text": True}
            process = stack.enter_context(subprocess.Popen(arguments, cwd=tmp_path, start_new_session=True, **quiet))
            stack.callback(process.kill)
            return process

        scheduler = start(dask, "scheduler", "--port", str(port), *local)
        workers = [start(dask, "worker", address, "--nthreads", "1", "--no-nanny", *local) for _ in range(2)]
        yield address, scheduler, workers, start


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_tables_though_a_worker_dies(serial, cluster, tmp_path):
    (address, _, workers, start), out, copy = cluster, tmp_path / "out", simple(tmp_path / "client")
    client = start(*COMMAND, "compare", copy, *MODELS, "--scheduler", address, "--out", out)
    while not (out / "study.json").exists():
        assert client.poll() is None
        time.sleep(0.02)
    for path in copy.parent.iterdir():  # The workers cannot have read the client's files.
        path.unlink()
    wait_for_runs(out, 2, client)
    os.kill(workers[0].pid, signal.SIGKILL)
    assert client.wait(timeout=200) == 0
    assert tables(out) == tables(serial)


@pytest.mark.slow
def test_a_lost_scheduler_ends_a_search_with_one_message(small, cluster, tmp_path):
    (address, scheduler, _, start), log = cluster, tmp_path / "search/screened.jsonl"
    search = ["optimize", small, "--simulator", "macro", "--vary", "price=0:4", "--trials", "300"]
    client = start(*COMMAND, *search, "--scheduler", address, stderr=subprocess.PIPE)
    while not log.exists():
        assert client.poll() is None
        time.sleep(0.02)
    scheduler.kill()
    _, message = client.communicate(timeout=200)
    assert client.returncode == 1
    assert "was lost" in message
    assert "Traceback" not in message
