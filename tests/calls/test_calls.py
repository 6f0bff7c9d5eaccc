"""Every command has a Python call that gives the same result, and words its errors for Python."""

import ast
import json
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from typer.main import get_command

import sumo_bridge
from helpers import ROOT, cli, flows, road, scenario, simple
from sumo_bridge.commands.cli import app
from sumo_bridge.common.flags import FLAGS, for_command_line


class Roomy:
    def __init__(self, power=1):
        self.power = power

    def splits(self, node):
        return node.supply[None, :, None] ** self.power


def test_a_run_is_that_of_the_command(small, tmp_path, capfd):
    result = sumo_bridge.run(small, model="logit", seed=np.int64(3), out=tmp_path / "a", sumo_args=["--end", 200])
    assert capfd.readouterr() == ("", "")
    cli("run", small, "--model", "logit", "--seed", 3, "--out", tmp_path / "b", "--", "--end", 200)
    other = sumo_bridge.load(tmp_path / "b")
    assert (type(result), result.summary, result.notes) == (type(other), other.summary, other.notes)
    assert result.decisions.equals(other.decisions)
    assert result.meta["scenario"] == str(small)


@pytest.mark.slow
def test_each_result_feeds_the_next_call(small, tmp_path):
    config = sumo_bridge.build(small, tmp_path / "built")
    assert sumo_bridge.inspect(config) == json.loads(cli("inspect", config, "--json").stdout)
    fitted = sumo_bridge.calibrate(config, Roomy(2), seeds=[100, 101], out=tmp_path / "fitted")
    assert fitted.settings == sumo_bridge.load(fitted).settings
    assert any("No queue formed" in note for note in fitted.notes)

    surveyed = sumo_bridge.simulate_macro(config, out=tmp_path / "macro", calibration=fitted)
    assert surveyed.meta["settings"]["diagram"] == fitted.settings["diagram"]
    assert not any("not calibrated" in note for note in surveyed.notes)
    scored = sumo_bridge.validate(config, Roomy(2), seeds=[0], out=tmp_path / "scored", calibration=fitted)
    assert scored.meta["model"].endswith("Roomy:power=2")
    assert scored.traffic["geh"].median() < 5
    assert sumo_bridge.write_report(scored) == tmp_path / "scored/report.html"
    assert "Roomy:power=2" in (tmp_path / "scored/report.html").read_text()


def test_a_retrofit_is_a_scenario(tmp_path):
    plain = scenario(tmp_path, [road([(500, "gg")] * 3)], flows("e0", "e2", pools=0, end=100))
    made = sumo_bridge.retrofit(plain, "e1", "e2", tmp_path / "wide", eligible_share=0.5)
    assert made.edges == ["e1", "e2"]
    assert sumo_bridge.inspect(made).managed_lanes == ["e1_2", "e2_2"]
    assert sumo_bridge.run(made, out=tmp_path / "out").meta["scenario"] == str(made.config)


def test_settings_are_layered(small, tmp_path):
    (tmp_path / "s.toml").write_text("[control]\nperiod_s = 10\ntick_s = 2")
    result = sumo_bridge.simulate_macro(small, out=tmp_path / "out", settings=[tmp_path / "s.toml", {"period_s": 20}])
    assert [result.meta["settings"]["control"][key] for key in ("period_s", "tick_s")] == [20, 2]


def test_a_result_keeps_to_its_own_folder(small, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first = sumo_bridge.run(small, out="out", eligible_classes=np.array(["hov"]), sumo_args=None)
    monkeypatch.chdir(ROOT)
    assert isinstance(first, sumo_bridge.Run)
    assert len(first.decisions) > 0
    with pytest.raises(sumo_bridge.BridgeError, match="no-such-option"):
        sumo_bridge.run(small, out=first, force=True, sumo_args=["--no-such-option", 1])
    assert len(first.cells) > 0
    sumo_bridge.run(small, "logit", out=first, force=True)
    with pytest.raises(sumo_bridge.BridgeError, match="replaced"):
        len(first.interfaces)


def test_threads_take_turns(small, tmp_path):
    with ThreadPoolExecutor() as pool:
        first, second = pool.map(lambda name: sumo_bridge.run(small, seed=1, out=tmp_path / name), "ab")
    assert first.summary == second.summary


def test_a_study_tells_instances_apart(small, tmp_path):
    study = sumo_bridge.compare(small, [Roomy(1), Roomy(2), Roomy(2)], 0, tmp_path, simulator="macro")
    assert [label.partition("Roomy")[2] for label in study.meta["models"]] == [":power=1", ":power=2", ":power=2#2"]
    assert study.runs["managed_share"].nunique() == 2


@pytest.mark.parametrize(
    ("call", "keywords", "words"),
    [
        ("run", {"seed": -1}, "`seed` is -1"),
        ("run", {"seed": 1.5}, "`seed` is 1.5"),
        ("run", {"backend": "tracy"}, "Did you mean 'traci'"),
        ("run", {"eligible_classes": ["taxi"]}, "Correct `eligible_classes`"),
        ("run", {"sumo_args": ["3600"]}, "`sumo_args`"),
        ("run", {"settings": 3}, "`settings` must be a path"),
        ("run", {"sumo_args": {"end": 60}}, "`sumo_args` must be a list"),
        ("run", {"sumo_args": "--end '6"}, "`sumo_args`"),
        ("run", {"force": "no"}, "`force` is 'no'"),
        ("run", {"model": ["logit", "exact"]}, "one model"),
        ("run", {"out": ""}, "`out` must be a path"),
        ("compare", {"sweep": "eligible_share=0.1"}, "`sweep` must be a mapping"),
        ("compare", {"sweep": {"demand_scale": None}}, "not a number"),
        ("compare", {"sweep": {"Roomy.power": [1, 2]}, "models": [Roomy()]}, "one object for each"),
        ("compare", {"seeds": [0.5]}, "`seeds`"),
        ("validate", {"fit_seeds": "x"}, "`fit_seeds`"),
        ("build", {"out": "new"}, "takes a corridor file"),
        ("run", {"out": None}, "`out` must be a path"),
        ("run", {"out": "taken"}, "`force=True`"),
        ("simulate_macro", {"out": "taken"}, "`force=True`"),
        ("compare", {"jobs": 0}, "`jobs` is 0"),
        ("validate", {"demand_scale": 0}, "`demand_scale` is 0"),
        ("validate", {"seeds": [100]}, "other `seeds`"),
        ("retrofit", {"from_edge": "e0", "to_edge": "e9", "out": "new"}, "`to_edge`"),
        ("retrofit", {"from_edge": "e0", "to_edge": "e1", "out": "new", "eligible_share": 30}, "`eligible_share`"),
    ],
)
def test_errors_name_keywords(call, keywords, words, tmp_path, monkeypatch):
    config = simple(tmp_path, end=20)
    monkeypatch.chdir(tmp_path)
    Path("taken").mkdir()
    Path("taken/run.json").touch()
    with pytest.raises(sumo_bridge.BridgeError, match=words) as raised:
        getattr(sumo_bridge, call)(config, **keywords)
    assert not set(re.findall(r"--[a-z-]+", str(raised.value))) & set(FLAGS.values())


def test_the_command_line_has_a_flag_or_command_for_each_name_in_a_message():
    commands = get_command(app).commands
    flags = {flag for command in commands.values() for parameter in command.params for flag in parameter.opts}
    assert {flag for flag in FLAGS.values() if flag.startswith("--")} <= flags
    for path in (ROOT / "sumo_bridge").rglob("*.py"):
        tree = ast.parse(path.read_text())
        docstrings = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        for node in ast.walk(tree):
            if isinstance(node, ast.Constant) and isinstance(node.value, str) and id(node) not in docstrings:
                shown = for_command_line(node.value)
                assert set(re.findall(r"`(\w+(?:=True)?)`", shown)) <= {*commands}, path
                assert set(re.findall(r"`sumo-bridge (\w+)`", shown)) <= {*commands}, path
