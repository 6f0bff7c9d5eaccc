"""The controller, judged by SUMO's own outputs."""

import xml.etree.ElementTree as ET

import numpy as np
import pytest

import sumo_bridge
from helpers import (
    asked_flow_share,
    asked_share,
    assert_safe,
    busy_continuous,
    flows,
    loops,
    mean_trip,
    passes,
    plain_sumo,
    road,
    run,
    scenario,
    share_on,
    trips,
)

BACKENDS = ["libsumo", "traci"]
DOWNSTREAM = [f"{edge}_{i}" for edge in ("e2", "e4") for i in range(4)]


def crossings(path):
    """(vehicle, edge) of each change to or from lane 3, from SUMO's lane change output."""
    changes = ET.parse(path).getroot()
    return [(c.get("id"), c.get("from")[:2]) for c in changes if "_3" in c.get("from") + c.get("to")]


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("model", ["fixed:share=0.2", "fixed:share=0.5", "fixed:share=0.8", "balancing", "logit"])
def test_gates_realise_the_models_share(model, backend, gated, tmp_path):
    changes = ["--lanechange-output", str(tmp_path / "changes.xml")]
    run(gated, tmp_path / "out", model, backend=backend, sumo_args=loops(tmp_path, DOWNSTREAM) + changes)
    result, counts = sumo_bridge.load(tmp_path / "out"), passes(tmp_path, "pool")
    for interface, lane in (("i1", "e2_3"), ("i2", "e4_3")):
        asked = float(model[12:]) if "fixed" in model else asked_share(tmp_path / "out", interface)
        assert share_on(counts, [lane]) == pytest.approx(asked, abs=0.03)
    requested = result.decisions.query("from_group != target_group")
    made = set(crossings(tmp_path / "changes.xml"))
    done = [
        (name, {"i1": "e1", "i2": "e3"}[at]) in made
        for name, at in zip(requested["vehicle"], requested["interface"], strict=True)
    ]
    assert np.mean(done) >= 0.9
    assert result.summary["crossing_completion"] == pytest.approx(np.mean(done), abs=0.02)
    assert not result.decisions.duplicated(["vehicle", "interface"]).any()
    assert_safe(tmp_path / "out")


@pytest.mark.slow
def test_gross_exchange_crosses_both_ways_for_the_same_share(gated, tmp_path):
    made = {}
    for exchange in ("net", "gross"):
        arguments = [*loops(tmp_path, DOWNSTREAM), "--lanechange-output", str(tmp_path / "changes.xml")]
        run(gated, tmp_path / exchange, "fixed:share=0.5", settings={"exchange": exchange}, sumo_args=arguments)
        assert share_on(passes(tmp_path, "pool"), ["e4_3"]) == pytest.approx(0.5, abs=0.03)
        made[exchange] = sum(edge == "e3" for _, edge in crossings(tmp_path / "changes.xml"))
    assert made["gross"] == pytest.approx(passes(tmp_path, "pool").total() / 2 / 2, rel=0.15)
    assert made["net"] < made["gross"] / 4


@pytest.mark.parametrize(
    ("name", "model", "backend"),
    [
        ("gated", "balancing", "libsumo"),
        pytest.param("gated", "fixed:share=0.5", "traci", marks=pytest.mark.slow),
        pytest.param("continuous", "balancing", "traci", marks=pytest.mark.slow),
        ("continuous", "logit", "libsumo"),
        ("separated", "balancing", "libsumo"),
        ("paper", "exact", "libsumo"),
    ],
)
def test_congestion_costs_no_collision_teleport_or_exit(name, model, backend, tmp_path):
    run(name, tmp_path, model, backend=backend)
    assert_safe(tmp_path)
    for trip in trips(tmp_path / "tripinfo.xml"):  # A flow's id holds its destination.
        assert trip["arrivalLane"].startswith(f"{trip['id'].split('-')[1]}_")
    if name in ("gated", "continuous"):
        slowest = sumo_bridge.load(tmp_path).cells.query("group == 'gp'").groupby("time_s")["speed_m_s"].min()
        assert slowest.loc[900:1200].max() < 15 < slowest.loc[1800:].min()


@pytest.mark.slow
def test_steering_does_no_harm_with_continuous_access(tmp_path):
    config = busy_continuous(tmp_path)
    times = {"native": [], "balancing": []}
    for seed in range(3):
        for model, own in times.items():
            out = tmp_path / f"{model}{seed}"
            run(config, out, model, seed, sumo_args=loops(tmp_path, [f"e0_{i}" for i in range(4)], 3000))
            own.append(mean_trip(out))
        assert share_on(passes(tmp_path), ["e0_3"]) == pytest.approx(asked_flow_share(out, "i10"), abs=0.03)
        assert_safe(out)
    assert np.mean(times["balancing"]) <= 1.05 * np.mean(times["native"])


def test_cell_flows_equal_loop_counts(gated, tmp_path):
    run(gated, tmp_path / "out", sumo_args=loops(tmp_path, DOWNSTREAM))
    cells, counts = sumo_bridge.load(tmp_path / "out").cells, passes(tmp_path)
    vehicles = (cells["flow_veh_h"] * cells["duration_s"] / 3600).groupby([cells["cell"], cells["group"]]).sum()
    assert vehicles.groupby("cell").sum().to_numpy() == pytest.approx(counts.total() / 2, rel=0.003)
    assert vehicles[cells["cell"].max(), "managed"] == pytest.approx(counts["e4_3"], abs=0.1)
    hours = (
        cells["density_veh_km_lane"] * cells["lanes"] * (cells["end_m"] - cells["start_m"]) * cells["duration_s"]
    ).sum()
    assert hours / 1000 == pytest.approx(
        sum(float(t["duration"]) for t in trips(tmp_path / "out/tripinfo.xml")), rel=0.02
    )


def test_logged_splits_follow_from_logged_inputs(gated, tmp_path):
    run(gated, tmp_path, "logit")
    rows = sumo_bridge.load(tmp_path).interfaces.query("interface == 'i2' and 200 < time_s < 800")
    demand = rows.filter(like="demand_").to_numpy().reshape(-1, 2, 4)
    assert demand.sum((1, 2)).mean() == pytest.approx(3400, rel=0.15)
    assert rows[["supply_gp_veh_h", "supply_managed_veh_h", "priority_gp"]].to_numpy() == pytest.approx(
        np.tile([6000, 2000, 0.75], (len(rows), 1))
    )
    known = [[[1, np.nan, 1, 0], [0, np.nan, 0, 1]], [[0, np.nan, 1, 0], [1, np.nan, 0, 1]]]
    for model in ("balancing", "exact"):
        splits = sumo_bridge.solve_splits(demand, [6000, 2000], [3, 1], known, model).splits
        np.testing.assert_allclose(splits[:, 0, 1, 1], rows[f"{model}_enter"], atol=1e-3)


def test_a_managed_lane_that_ends_at_a_gate_merges_as_in_plain_sumo(tmp_path):
    sections = [(400, "ggM"), (600, "gg|M"), (400, "ggM"), (400, "gg")]
    config = scenario(tmp_path, [road(sections)], flows("e0", "e3", cars=0, pools=5000, end=300))
    plain_sumo(config, "--seed", "1", "--tripinfo-output", tmp_path / "tripinfo.xml")
    result = sumo_bridge.run(config, "balancing", 1, tmp_path / "out", interfaces=[["e2"]])
    assert set(result.decisions["role"]) == {"bound_gp"}
    assert (result.decisions["from_group"] == "managed").sum() > 50
    assert mean_trip(tmp_path / "out") == pytest.approx(mean_trip(tmp_path), rel=0.01)
    assert_safe(tmp_path / "out")


@pytest.fixture
def converted(tmp_path):
    """Free flow with SUMO's default drivers. The third GP lane leads straight into the managed lane."""
    nodes, edges, _ = road([(600, "ggg"), (800, "ggM"), (800, "ggM"), (600, "ggg")])
    ways = 'from="e0" to="e3" end="600" departLane="best" departSpeed="max"'
    demand = f'<flow id="c" type="car" vehsPerHour="3600" {ways}/><flow id="p" type="pool" vehsPerHour="700" {ways}/>'
    return scenario(tmp_path, [(nodes, edges, "")], demand, types='<vType id="car"/><vType id="pool" vClass="hov"/>')


@pytest.mark.parametrize("model", ["balancing", "exact", "logit"])
def test_an_opened_lane_that_begins_by_conversion_flows_as_it_does_unsteered(model, converted, tmp_path):
    run(converted, tmp_path / "native", "native", settings={"rule": "open"})
    record = run(converted, tmp_path / "steered", model, settings={"rule": "open"})
    assert mean_trip(tmp_path / "steered") == pytest.approx(mean_trip(tmp_path / "native"), rel=0.03)
    assert "forced_changes" not in record["note_kinds"]


def test_a_run_notes_forced_lane_changes_that_its_splits_do_not_need(converted, tmp_path):
    assert (
        "forced_changes"
        in run(converted, tmp_path / "out", settings={"rule": "open", "exchange": "gross"})["note_kinds"]
    )
