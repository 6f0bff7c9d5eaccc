"""What a study or a search stores or prints can be used as it is, and no note is lost."""

import shlex

import pytest

import helpers as h
import sumo_bridge
from sumo_bridge.common.modes import Units
from sumo_bridge.report.findings.opening import opening_of

CTM = {"simulator": "macro", "jobs": 1}


def test_the_best_design_has_the_settings_of_the_search(small, tmp_path):
    (tmp_path / "road.toml").write_text(f'policy.rule = "toll"\ntoll.pricing = "density"\n{small.read_text()}')
    options = {"settings": {"pricing": "fixed"}, "maximize": "revenue", "screen_seeds": [0], "seeds": "3:5"}
    search = sumo_bridge.optimize(tmp_path / "road.toml", ["price=0.01,0.02"], tmp_path / "search", **options, **CTM)
    best = {"settings": search.path / "best.toml", "seed": 0, "out": tmp_path / "again"}
    again = sumo_bridge.simulate_macro(tmp_path / "road.toml", **best)
    assert again.summary["revenue"] == pytest.approx(search.trials["revenue"][search.meta["verdict"]["trial"]])
    assert again.meta["settings"]["toll"]["pricing"] == "fixed"
    assert any("`seeds` had no effect" in note for note in search.notes)


def test_each_design_keeps_its_own_notes(small, tmp_path):
    short, closed = tmp_path / "short.toml", tmp_path / "closed.toml"
    short.write_text(small.read_text().replace("400", "100"))
    closed.write_text(small.read_text().replace('"gate"', '"closed"'))
    study = sumo_bridge.compare(short, ["native"], [0, 1], tmp_path / "study", designs=[closed], **CTM)
    for text, design in (("i1 is only 100 m", short), ("i2 is only 100 m", short), ("has no access point", closed)):
        (note,) = (note for note in study.notes if text in note)
        assert f"In 2 of 4 runs. Shown for {design}" in note


@pytest.mark.slow
def test_automatic_seeds_count_those_in_the_folder(small, tmp_path):
    options = {"out": tmp_path, "designs": ["rule=open"], **CTM}
    sumo_bridge.compare(small, ["logit"], "20,21", **options)
    assert sumo_bridge.compare(small, ["logit"], "auto", max_seeds=4, **options).meta["seeds"] == [20, 21, 0, 1]


@pytest.mark.slow
def test_the_suggested_command_can_be_pasted(tmp_path):
    words = ["paper", "--simulator", "macro", "--model", "balancing", "--seeds", "0:2", "--design", "a=b: rule=open"]
    h.cli("compare", *words, "--out", "Bob's study", "--force", cwd=tmp_path)
    printed = h.cli("report", "Bob's study", "--verbose", cwd=tmp_path).stdout
    study = sumo_bridge.load(tmp_path / "Bob's study")
    assert study.meta["designs"][1]["name"] == "a=b"
    command = shlex.split(printed.partition("run: ")[2].splitlines()[0])
    assert command[:-4] == ["sumo-bridge", "compare", *words]
    assert command[-2:] == ["--out", "Bob's study-break-even"]


def test_no_note_on_what_the_user_did_not_ask_for(small, tmp_path):
    options = {"settings": {"hours": "00:00-00:02"}, "designs": ["rule=open", "exchange=gross"], **CTM}
    study = sumo_bridge.compare(small, ["balancing"], [0], tmp_path / "study", **options)
    assert not [note for note in opening_of(study, Units.METRIC).notes if "does nothing" in note.text]
    both = {"hours": "00:00-00:02", "rule": "open"}
    assert any("does nothing" in note for note in sumo_bridge.inspect(small, settings=both).notes)
    bypass = sumo_bridge.inspect("peak", settings={"metering": "alinea", "bypass": True})
    assert not [note for note in bypass.notes if "not studied" in note]


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (("", ""), {"control": "alinea"}, r"full name of one: metering\.control"),
        (("flow_veh_h = 3000", "flow_veh_h = 0"), {}, r"Raise flow_veh_h"),
        (("[0, 240]", str(list(range(30_000)))), {}, "30,000 entries are over the limit of 20,001"),
        (("[demand]", 'policy = "open"\n[demand]'), {}, "policy: this must be a table"),
    ],
    ids=["table", "no demand", "many periods", "table in a file"],
)
def test_a_refusal_says_what_to_change(change, settings, message, small, tmp_path):
    (tmp_path / "road.toml").write_text(small.read_text().replace(*change))
    with pytest.raises(sumo_bridge.BridgeError, match=message):
        sumo_bridge.simulate_macro(tmp_path / "road.toml", out=tmp_path / "out", settings=settings)
