"""What SUMO runs, we run. What we cannot is refused at once."""

import pytest

import sumo_bridge
from helpers import GATED, TYPES, cli, flows, road, run, scenario, simple, trips
from sumo_bridge.readers.sumo_files.config import parse_arguments


def test_switches_and_synonyms_get_their_main_names():
    assert parse_arguments(["-W", "-tHe", "90", "--srand=4", "--log-file", "a.log", "-b", "-1"]) == {
        **dict.fromkeys(("no-warnings", "duration-log.statistics", "human-readable-time"), "true"),
        "end": "90",
        "seed": "4",
        "log": "a.log",
        "begin": "-1",
    }


def test_short_switches_run(small, tmp_path):
    assert run(small, tmp_path, sumo_args=["-WHe", 100])["summary"]["unfinished_veh"] > 0


def test_outputs_by_synonym_and_by_parameter_come_home_in_a_study(tmp_path):
    device = '<param key="has.ssm.device" value="true"/><param key="device.ssm.file" value="deep/ssm.xml"/>'
    types = f'<vType id="car"/><vType id="pool" vClass="hov">{device}</vType>'
    config = simple(tmp_path, end=20, types=types, options='<log-file value="deep/sim.log"/>')
    study = sumo_bridge.compare(config, ["native"], [0], tmp_path / "study")
    assert {path.name for path in study.path.glob("runs/*/outputs/*")} == {"ssm.xml", "sim.log"}


@pytest.mark.parametrize(("encoding", "name"), [("GBK", "车"), ("Shift_JIS", "車"), ("windows-1252", "é")])
def test_declared_encodings(encoding, name, tmp_path):
    config = simple(tmp_path)
    text = f"<routes><!-- {name} -->{TYPES.format('hov')}{flows('e0', 'e4', end=30)}</routes>"
    (tmp_path / "routes.xml").write_bytes(f'<?xml version="1.0" encoding="{encoding}"?>{text}'.encode(encoding))
    study = sumo_bridge.compare(config, ["native"], [1], tmp_path / "study", sweep={"eligible_share": [0.5]})
    assert study.runs["vehicles"][0] == run(config, tmp_path / "out")["summary"]["vehicles"] > 0


def test_a_configuration_that_waits_for_a_script_is_refused(tmp_path):
    with pytest.raises(sumo_bridge.BridgeError, match="remote-port"):
        run(simple(tmp_path, options='<remote-port value="8813"/>'), tmp_path / "out")


def test_a_folder_beats_a_bundled_name(tmp_path):
    simple(tmp_path / "gated")
    assert "from e0 to e4" in cli("inspect", "gated", cwd=tmp_path).stdout
    assert "Wrote" in cli("build", "gated", "--out", "built", cwd=tmp_path).stdout


@pytest.mark.parametrize("lane", ["best", "random"])
def test_demand_that_differs_between_models_is_noted(lane, tmp_path):
    routes = '<route id="a" edges="e0 e1 e2 e3 e4"/><route id="b" edges="e0 e1 e2 e3"/>'
    routes += '<routeDistribution id="either" routes="a b" probabilities="1 1"/>'
    flow = f'<flow id="f" type="pool" route="either" end="300" period="0.7" departLane="{lane}" departSpeed="max"/>'
    config, ends = scenario(tmp_path, [road([(300, "ggM"), *GATED[1:]])], routes + flow), []
    for model in ("native", "fixed:share=0"):
        record = run(config, tmp_path / "out", model, force=True)
        ends.append({trip["id"]: trip["arrivalLane"][:2] for trip in trips(tmp_path / "out/tripinfo.xml")})
    assert (ends[0] != ends[1]) == ("demand" in record["note_kinds"]) == (lane == "random")
