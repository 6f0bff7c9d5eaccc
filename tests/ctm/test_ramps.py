"""The cell model's ramps against plain SUMO, and its state on generated roads under generated controls."""

import random

import numpy as np
import pytest

import helpers as h
import sumo_bridge
from ramps import ramp_road, vehicle_hours
from sumo_bridge.ctm.demand.loading import load_demand
from sumo_bridge.ctm.simulate import simulate
from sumo_bridge.ctm.transfer import INPUTS, OUTPUTS, pass_crossers
from sumo_bridge.lane_choice.models import parse_model
from sumo_bridge.readers.sumo_files.binaries import run_tool
from sumo_bridge.road.corridor.model import CHOOSING
from sumo_bridge.simulation.scenario.scenario import open_scenario


def against_sumo(config, out):
    h.plain_sumo(config, "--seed", 1, "--no-warnings", "--tripinfo-output", out / "plain.xml")
    return sumo_bridge.simulate_macro(config, "native", out / "ctm", seed=1), vehicle_hours(out / "plain.xml")


@pytest.mark.parametrize(("green", "red"), [(2, 4), (20, 40), (45, 15)])
def test_a_fixed_time_signal_on_an_on_ramp(green, red, tmp_path):
    config = ramp_road(tmp_path, main=1800, ramp=900, signals=[("meter", green, red)])
    ctm, by_sumo = against_sumo(config, tmp_path)
    assert ctm.summary["vehicle_hours"] == pytest.approx(by_sumo, rel=0.1)
    assert not any("traffic light" in note for note in ctm.meta["notes"])


@pytest.mark.parametrize(("leaving", "green"), [(300, 20), (800, 15), (900, 10)])
def test_the_queue_from_a_blocked_off_ramp(leaving, green, tmp_path):
    config = ramp_road(tmp_path, main=1600, ramp=200, leaving=leaving, signals=[("crossing", green, 60 - green)])
    ctm, by_sumo = against_sumo(config, tmp_path)
    assert ctm.summary["vehicle_hours"] == pytest.approx(by_sumo, rel=0.1)
    before_exit = ctm.cells.query("group == 'gp' and end_m <= 800")["speed_m_s"].min()
    assert (before_exit < 10) == (leaving > 300)


def test_an_off_ramp_that_ends_at_a_stop_sign(tmp_path):
    config = ramp_road(tmp_path, main=1200, ramp=200, leaving=1200, end=1200)
    nodes, edges = tmp_path / "nodes.xml", tmp_path / "edges.xml"
    nodes.write_text(nodes.read_text().replace('id="crossing"', 'id="crossing" type="allway_stop"'))
    run_tool("netconvert", ["-n", nodes.name, "-e", edges.name, "-x", "connections.xml", "-o", "net.xml"], tmp_path)
    ctm, by_sumo = against_sumo(config, tmp_path)
    assert ctm.summary["vehicle_hours"] == pytest.approx(by_sumo, rel=0.1)
    assert any("must give way or stop at the end of these edges: exit" in note for note in ctm.meta["notes"])


def test_an_actuated_signal_gets_a_note(tmp_path):
    config = ramp_road(tmp_path, end=300, signals=[("meter", 20, 20)])
    signals = tmp_path / "signals.xml"
    signals.write_text(signals.read_text().replace("static", "actuated"))
    notes = sumo_bridge.simulate_macro(config, "native", tmp_path / "ctm").meta["notes"]
    assert any("not fixed-time: meter" in note for note in notes)


@pytest.mark.parametrize("has_way_round", [False, True])
def test_trips_that_sumo_could_divert_get_a_note(has_way_round, tmp_path):
    frontage = '<edge id="frontage" from="z" to="a" speed="10"/>' * has_way_round
    config = ramp_road(tmp_path, end=300, more_edges=frontage)
    notes = sumo_bridge.simulate_macro(config, "native", tmp_path / "ctm").meta["notes"]
    assert any("around a queue" in note for note in notes) == has_way_round


def generated_road(rng, folder):
    """Its demand pauses for long, so that cells drain to the smallest numbers that a float has."""
    kinds = ["gate", *(rng.choice(["gate", "closed", "continuous"]) for _ in range(rng.randint(2, 4))), "continuous"]
    sections = ", ".join(f'{{length_m={rng.randint(500, 1100)}, access="{kind}"}}' for kind in kinds)
    path = folder / "road.toml"
    path.write_text(f"""
        lanes = {rng.randint(1, 3)}
        sections = [{sections}]
        ramps = [
            {{name="Oak", kind="off", at_m=700, share={rng.uniform(0.02, 0.3)}}},
            {{name="Elm", kind="on", at_m=1300, flow_veh_h=[{rng.randint(200, 1600)}, 0, 900]}},
        ]
        [demand]
        time_s = [0, 400, 6000, 6400]
        flow_veh_h = [{rng.randint(1000, 6000)}, {rng.choice([0, 50])}, {rng.randint(1000, 6000)}]
        eligible_share = {rng.uniform(0.02, 0.6)}
    """)
    return path


def generated_controls(rng):
    limit = {"position_m": 1700, "time_s": [100, 3000, 7000], "flow_veh_h": [rng.choice([0, 600]), 2000]}
    choices = [
        [{}, {"rule": "open"}, {"rule": "toll", "pricing": rng.choice(["fixed", "density", "speed"])}],
        [{}, {"metering": "alinea"}, {"rate_veh_h": rng.randint(200, 900), "bypass": rng.random() < 0.5}],
        [{}, {"separation": "line", "max_speed_difference_km_h": 10}, {"separation": "barrier"}],
        [{}, {"flow_limits": [limit]}, {"flow_limits": [limit | {"group": "managed"}]}],
        [{"crossings_block": rng.random() < 0.3, "exchange": rng.choice(["net", "gross"])}],
    ]
    return {key: value for options in choices for key, value in rng.choice(options).items()}


@pytest.mark.parametrize("seed", range(8))
def test_vehicles_are_conserved_and_every_state_is_finite_and_not_negative(seed, tmp_path):
    rng = random.Random(seed)
    path = generated_road(rng, tmp_path)
    for _ in range(3):
        with open_scenario(path, generated_controls(rng)) as opened:
            model = parse_model(rng.choice(["balancing", "logit", "exact", "native"]))
            run = simulate(opened.layout, load_demand(opened), opened.settings, model)
        for name, values in (run.state._asdict() | run.log._asdict()).items():
            assert np.isfinite(values).all(), name
            assert values.min(initial=0) > -1e-9, name
        left = run.state.vehicles.sum() + run.state.queues.sum() + run.state.exit_queues.sum()
        assert run.log.exited.sum() + left == pytest.approx(run.road.arrivals.sum(), rel=1e-9)
        assert left < 0.1


def test_the_smallest_float_of_crossing_vehicles_gives_no_nan():
    offered, managed, wanted = np.zeros((INPUTS, 2)), np.zeros((INPUTS, 2)), np.zeros((INPUTS, OUTPUTS))
    offered[0], managed[0], wanted[0, :2] = [5e-324, 1.0], [1.0, 0.5], 0.5
    served = np.full(INPUTS, 0.3)
    pass_crossers(np.array([CHOOSING, CHOOSING + 1]), 0, 0, offered, managed, wanted, 5.0, 5.0, served)
    assert np.isfinite(managed).all()
    assert np.isfinite(wanted).all()
