"""A sample of the generated scenarios. scripts/check_generated.py runs hundreds."""

import pytest

from generated import demands, equivalents, oracle, policies, relations, retrofits
from generated.scenarios import generate
from sumo_bridge.bridge.controls import FlowLimiter
from sumo_bridge.bridge.steer.commands import LaneChangeCommands

# Each of these once had a fault: lanes that open again ahead of a waiting driver, slow or sublane changes with
# action steps, and a cell that is mostly junction.
FOUND_FAULTS = [63, 117, 243, 277, 361, 443, 1044, 2084]


@pytest.mark.parametrize("seed", [*range(2), *(pytest.param(seed, marks=pytest.mark.slow) for seed in FOUND_FAULTS)])
def test_sumo_holds_nothing_against_the_controller(seed, tmp_path):
    assert oracle.judge(generate(seed, tmp_path)).faults == []


@pytest.mark.parametrize("seed", [0, 3])
@pytest.mark.parametrize("kind", [demands, retrofits, policies], ids=["demand", "retrofit", "policy"])
def test_the_scenario_is_sumos(kind, seed, tmp_path):
    assert kind.judge(kind.generate(seed, tmp_path)).faults == []


@pytest.mark.parametrize("seed", range(3))
def test_a_policy_is_the_network_that_has_it_built_in(seed, tmp_path):
    assert equivalents.judge(equivalents.generate(seed, tmp_path)).faults == []


@pytest.mark.parametrize("seed", range(2))
def test_steering_costs_no_more_than_its_split(seed, tmp_path):
    assert equivalents.judge_steered(equivalents.generate_steered(seed, tmp_path)).faults == []


@pytest.mark.parametrize("seed", [3, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (4, 7))])
def test_the_relations_between_runs_hold(seed, tmp_path):
    assert relations.judge(relations.generate(seed, tmp_path)).faults == []


@pytest.mark.slow
def test_the_relations_catch_a_delay_that_is_not_counted(tmp_path, monkeypatch):
    monkeypatch.setattr(FlowLimiter, "uncounted_losses", lambda *_: ())
    (fault,) = relations.slowing_control(relations.generate(3, tmp_path), "SUMO")
    assert "trip time less delay" in fault


@pytest.mark.slow
def test_the_oracle_catches_a_lane_that_is_not_opened(tmp_path):
    case = equivalents.generate(0, tmp_path, changes=["open"])
    case.settings = {}
    assert any("share differs" in fault for fault in equivalents.judge(case).faults)


def test_the_oracle_catches_a_reckless_controller(tmp_path, monkeypatch):
    set_mode, checks = LaneChangeCommands._set_mode, 0b11 << 8
    monkeypatch.setattr(
        LaneChangeCommands, "_set_mode", lambda self, name, off, on: set_mode(self, name, off, on & ~checks)
    )
    assert any("collisions" in fault for fault in oracle.judge(generate(63, tmp_path)).faults)
