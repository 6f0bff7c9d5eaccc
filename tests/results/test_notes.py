"""Every run checks itself, and a study gathers what its runs found."""

import html
import shutil
from pathlib import Path

import pytest

import sumo_bridge
from helpers import GATED, cli, flows, road, run, scenario, simple, trips
from sumo_bridge.common.notes import Topic, stored_notes
from sumo_bridge.studies.compare.plan import Case, InputKey, Job
from sumo_bridge.studies.compare.store import FinishedRun, study_notes

STORED = Path(__file__).with_name("format-1")


def topics(record):
    return {kind.partition(":")[0] for kind in record["note_kinds"]}


JOB = Job("run", b"", 0, {}, 1.0, InputKey(0, "", None))


def test_a_clean_run_has_none(tmp_path):
    assert run(simple(tmp_path), tmp_path / "out")["notes"] == []


@pytest.mark.slow
def test_a_jam_is_noted_everywhere(tmp_path):
    blocked = "".join(
        f'<trip id="b{i}" depart="0" from="e0" to="e4" departLane="{i}"><stop lane="e0_{i}" duration="500"/></trip>'
        for i in range(3)
    )
    config = scenario(tmp_path, [road(GATED)], blocked + flows("e0", "e4", 3000, 2000, end=400))
    printed = cli("run", config, "--out", tmp_path / "out", "--", "--end", 400, "--time-to-teleport", 60).stdout
    result = sumo_bridge.load(tmp_path / "out")
    assert {"teleports", "unfinished", "waiting", "sumo_warning"} <= topics(result.meta)
    assert sum("waited too long" in note for note in result.notes) == 1
    shown, _, folded = html.unescape(sumo_bridge.write_report(result).read_text()).partition("<summary>Other notes")
    minor = [note.text for note in stored_notes(result.meta) if note.kind.startswith(("sumo_warning", "trips:stops"))]
    assert all(note in printed for note in result.notes if note not in minor)
    assert f"--verbose shows {len(minor)} more note" in printed
    for note in stored_notes(result.meta):
        assert note.text in (shown if note.kind.startswith(("teleports", "unfinished", "waiting")) else folded)
    verbose = cli("report", result.path, "--verbose").stdout
    assert all(note in verbose for note in minor)


def test_a_gate_too_short_for_the_model(tmp_path):
    record = run(simple(tmp_path, [(100, "gggg|M"), (40, "ggggM"), (400, "gggg|M")], end=200), tmp_path / "out")
    assert record["summary"]["share_error"] > 0.05
    assert "share_error" in topics(record)


def test_a_lane_that_nobody_can_enter(tmp_path):
    record = run(simple(tmp_path, [(300, "gg"), (600, "gg|M"), (300, "gg")], end=60), tmp_path / "out")
    assert "no_way_in" in topics(record)


def test_eligible_vehicles_that_were_never_steered(tmp_path):
    stopping = '<flow id="s" type="pool" from="e0" to="e4" end="60" period="10"><stop lane="e4_0" duration="1"/></flow>'
    note, on_stops = run(
        scenario(tmp_path, [road(GATED)], stopping + flows("e0", "e4", 900, 0, 60)), tmp_path / "out", "fixed:share=0"
    )["notes"]
    assert note.startswith("6 of 6 eligible vehicles were never steered: they had a stop")
    assert on_stops.startswith("Parking and other planned stops")


@pytest.mark.slow
def test_a_study_gathers_them_by_kind(small, tmp_path):
    study = sumo_bridge.compare(small, ["native", "logit"], "0:2", tmp_path, sumo_args=["--end", 100])
    (note,) = [note for note in study.notes if "did not finish" in note]
    assert note.endswith("(In 4 of 4 runs. Shown for native, seed 0.)")
    assert note in cli("report", tmp_path).stdout


@pytest.mark.parametrize(("steered", "noted"), [((0, 3), True), ((0, 1), False), ((0, 0), False)])
def test_incidents_that_native_has_not(steered, noted):
    def finished(model, seed, teleports):
        summary = {"teleports": teleports, "collisions": 0, "unfinished_veh": 7 + seed}
        return FinishedRun(
            Case(design="", model=model, seed=seed, values={}, job=JOB), summary, [], sumo_bridge.__version__, [], {}
        )

    counts = {"native": (0, 1), "logit": steered}
    notes = study_notes([finished(model, *pair) for model in counts for pair in enumerate(counts[model])])
    assert [(note.topic, note.case) for note in notes] == [(Topic.INCIDENTS, "logit:teleports")] * noted


def test_seeds_that_give_the_same_traffic(tmp_path):
    demand = '<flow id="p" type="pool" from="e0" to="e4" end="60" period="3"/>'
    config = scenario(tmp_path, [road(GATED)], demand, types='<vType id="pool" vClass="hov" sigma="0" speedDev="0"/>')
    study = sumo_bridge.compare(config, ["native"], "0:2", tmp_path / "study", jobs=1)
    first, second = (trips(study.run(name).path / "tripinfo.xml") for name in study.runs["run"])
    assert first == second
    assert sum(note.startswith("Every seed gave the same traffic") for note in study.notes) == 1


@pytest.mark.parametrize("varied", ["design", "model", "values"])
@pytest.mark.parametrize(
    ("hours", "noted"), [([(5, 5), (6, 6)], True), ([(5, 5), (6, 6.001)], False), ([(5,), (5,)], False)], ids=str
)
def test_seeds_are_the_same_only_if_every_case_repeats_itself(varied, hours, noted):
    """`hours` are the person-hours of two cases, by seed."""
    one = {"design": "a", "model": "logit", "values": {"price": 1}}
    other = one | {varied: {"design": "b", "model": "exact", "values": {"price": 2}}[varied]}
    runs = [
        FinishedRun(Case(**case, seed=seed, job=JOB), {"person_hours": value}, [], sumo_bridge.__version__, [], {})
        for case, own in zip((one, other), hours, strict=True)
        for seed, value in enumerate(own)
    ]
    assert [note.case for note in study_notes(runs)] == ["no_spread"] * noted


def test_a_study_of_the_first_release_goes_on_and_says_so(tmp_path):
    study = sumo_bridge.load(shutil.copytree(STORED / "study", tmp_path / "study"))
    longer = sumo_bridge.compare(STORED / "corridor.toml", study.meta["models"], "0:3", study)
    assert longer.runs["status"].tolist() == ["complete"] * 3
    assert any(note.startswith("2 of 3 runs were made by sumo-bridge 0.1.0") for note in longer.notes)
