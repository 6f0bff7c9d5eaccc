import xml.etree.ElementTree as ET

import numpy as np
import pytest
from scipy.stats import ttest_rel

import helpers as h
import sumo_bridge

QUICK = {"simulator": "macro", "jobs": 1}


@pytest.mark.slow
def test_designs_are_paired_resume_and_note_another_demand(small, tmp_path):
    out, other = tmp_path / "study", tmp_path / "other.toml"
    first = sumo_bridge.compare(small, ["exact"], "0:3", out, **QUICK)
    stamps = {path: path.stat().st_mtime_ns for path in out.glob("runs/*/run.json")}
    other.write_text(small.read_text().replace("3000", "3500"))
    (tmp_path / "open.toml").write_text('[policy]\nrule = "open"\n')
    designs = {"open": tmp_path / "open.toml", "3+": "min_occupancy=3,violators=0.1", "busier": other}
    study = sumo_bridge.compare(small, ["exact"], "0:3", out, designs=designs, **QUICK)
    assert first.meta["runs"] == study.meta["runs"][:3]
    assert stamps == {path: path.stat().st_mtime_ns for path in stamps}

    hours = study.runs.pivot(index="seed", columns="design", values="person_hours")
    (row,) = study.designs.query(f"figure == 'person_hours' and design == '3+' and baseline == '{small}'").itertuples()
    assert (row.low, row.high) == pytest.approx(
        ttest_rel(hours["3+"], hours[str(small)]).confidence_interval(), rel=1e-5
    )
    assert set(study.designs) == set(study.comparison)
    (note,) = [note for note in study.notes if "demand differs" in note]
    assert "busier" in note


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"designs": ["rule=opn"]}, "Design 'rule=opn'.*'restricted'"),
        ({"designs": ["nowhere.toml"]}, "no such"),
        ({"designs": ["rule=open", "rule=open"]}, "twice"),
        ({"designs": ["violators=0.1"], "sweep": {"violators": [0, 0.2]}}, "swept too"),
    ],
)
def test_bad_designs_are_refused_before_anything_is_written(small, options, message, tmp_path):
    with pytest.raises(sumo_bridge.BridgeError, match=message):
        sumo_bridge.compare(small, out=tmp_path / "study", **options)
    assert not (tmp_path / "study").exists()


@pytest.mark.parametrize("netconvert", [(), ("--lefthand",)])
@pytest.mark.parametrize("access", ["continuous", "gated"])
def test_access_is_changed_on_a_users_network(access, netconvert, tmp_path):
    middle = "ggg|M" if access == "continuous" else "gggM"
    config = h.simple(tmp_path, [(400, "gggM"), (900, middle), (400, "gggM")], end=200, netconvert=netconvert)
    options = ["--lanechange-output", tmp_path / "changes.xml"]
    h.run(config, tmp_path / "run", settings={"access": access, "exchange": "gross"}, sumo_args=options)
    changes = [{c.get("from"), c.get("to")} for c in ET.parse(tmp_path / "changes.xml").getroot()]
    assert {"e0_2", "e0_3"} in changes
    assert ({"e1_2", "e1_3"} in changes) == (access == "continuous")


def test_gates_are_placed_on_a_corridor_file_so_that_exits_stay_in_reach():
    found = sumo_bridge.inspect("continuous", settings={"access": "gates"})
    spans = np.array([(gate["start_m"], gate["end_m"]) for gate in found.interfaces])
    assert {gate["access"] for gate in found.interfaces} == {"gate"}
    assert np.diff(spans).ravel() == pytest.approx(400, abs=50)
    assert any(300 < 2400 - end < 600 for end in spans[:, 1])


def test_a_tolls_name_has_what_drivers_pay(small, tmp_path):
    designs = ["rule=toll,price=12,cap=5", "rule=toll,price=2,carpool_price_share=0.5"]
    study = sumo_bridge.compare(small, ["exact"], [0], tmp_path, designs=designs, simulator="macro", jobs=1)
    _, capped, shared = (design["title"] for design in study.meta["designs"])
    assert capped.startswith("HOT lane (price 5, HOV 2+ free")
    assert shared == "HOT lane (price 2, HOV 2+ at 50% of the price)"
