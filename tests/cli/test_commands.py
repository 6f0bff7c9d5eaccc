import json
import subprocess
import sys

import pytest

from helpers import GATED, cli, flows, road, scenario, simple
from sumo_bridge.readers.sumo_files.binaries import failure


def test_help_imports_nothing_heavy():
    code = "import sys, sumo_bridge.commands.cli as c; c.app(['run', '--help'], standalone_mode=False)"
    code += "; print(*sys.modules)"
    modules = set(subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()[-1].split())
    assert "sumo_bridge.commands.cli" in modules
    assert not modules & {"numpy", "pandas", "numba", "libsumo", "traci", "sumolib", "sumo_bridge.common.schema"}


def test_solve_shows_the_models_side_by_side():
    lines = [line.split() for line in cli("solve", "table1", "--trace").stdout.splitlines()]
    assert ["0.458333", "0.360000", "1.000000"] in [line[-4:-1] for line in lines]
    assert ["0.479", "0.430", "0.750"] in [line[-4:-1] for line in lines]
    steps = [line[-1] for line in lines if line and line[0].isdigit()]
    assert steps[:5] == ["1.000000", "0.333333", "0.125000", "0.270330", "0.271337"]


def test_inspect_prints_a_table_and_json():
    found = json.loads(cli("inspect", "continuous", "--json", "--set", "cell_length_m=600").stdout)
    assert {i["access"] for i in found["interfaces"]} == {"continuous"}
    assert max(i["end_m"] - i["start_m"] for i in found["interfaces"]) == pytest.approx(650, abs=5)
    assert "on-ramp" in cli("inspect", "gated").stdout


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    simple(folder / "good", end=60)
    simple(folder / "meso", options='<mesosim value="true"/>')
    simple(folder / "plain", [(300, "wcggt"), (300, "wcggt")])
    scenario(folder / "cars", [road(GATED)], flows("e0", "e4", pools=0))
    scenario(folder / "typo", [road(GATED)], flows("e0", "e9"))
    (folder / "broken.sumocfg").write_text("<configuration>\n<net-file value='x'>\n</configuration>")
    (folder / "lost.sumocfg").write_text("<configuration><net-file value='gone.xml'/></configuration>")
    (folder / "settings.toml").write_text("[control]\nperiod = 10")
    (folder / "node.toml").write_text("demand = [[1, -2]]\nsupply = [1, 1]\npriority = [1]")
    (folder / "future").mkdir()
    (folder / "future/run.json").write_text('{"format_version": 99}')
    return folder


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("run gatd", "Did you mean 'gated'"),
        ("run meso/s.sumocfg", "mesosim has no lanes"),
        ("run good/s.sumocfg -- --mesosim", "mesosim has no lanes"),
        ("run plain/s.sumocfg", "sumo-bridge retrofit"),
        ("run cars/s.sumocfg", "no vehicle is eligible"),
        ("run good/s.sumocfg --eligible-type pol", "Did you mean 'pool'"),
        ("run good/s.sumocfg --managed-lane e1_9", "has no lane 'e1_9'"),
        ("run good/s.sumocfg --interface e2", "cannot cross"),
        ("run good/s.sumocfg --settings settings.toml", "settings.toml: control.period: unknown key. Did you mean"),
        ("run good/s.sumocfg --set exchange=both", "'net' or 'gross'"),
        ("run good/s.sumocfg --out settings.toml", "cannot write there"),
        ("run good/s.sumocfg -- --tripinfo-output none/trips.xml", "Make that folder"),
        ("run good/s.sumocfg -- --device.tripinfo.probability 0.2", "needs every trip"),
        ("run good/s.sumocfg --eligible-class taxi", "allow hov, not taxi"),
        ("macro typo/s.sumocfg", "edge 'e9'"),
        ("run broken.sumocfg", "line 3"),
        ("run lost.sumocfg", "gone.xml, which does not exist"),
        ("run good/net.xml", "must name one network"),
        ("solve node.toml", "node.toml: demand[0, 1] is -2"),
        ("compare good/s.sumocfg --sweep eligible_share=20", "from 0 to 1"),
        ("compare good/s.sumocfg --sweep exchnge=net", "Did you mean 'exchange'"),
        ("validate good/s.sumocfg --model native", "no native drivers"),
        ("report good", "no result here"),
        ("report future", "Upgrade sumo-bridge"),
    ],
)
def test_bad_input_gets_one_clear_message(command, words, inputs):
    before = set(inputs.iterdir())
    errors = cli(*command.split(), cwd=inputs, status=1).stderr
    assert errors.count("Error:") == 1
    assert words in errors
    assert set(inputs.iterdir()) == before


def test_a_missing_system_library_names_the_packages():
    assert "apt-get install libx11-6" in str(failure("libsumo", "libGL.so.1: cannot open shared object file"))
