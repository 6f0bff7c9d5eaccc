"""A control that the simulators have never heard of works in both, through their adapters alone."""

import numpy as np
import pandas as pd
import pytest

import helpers as h
import sumo_bridge
from sumo_bridge.common.settings import FlowLimit
from sumo_bridge.simulation.controls.flow_limits import FlowLimitControl
from sumo_bridge.simulation.controls.interface import LIMITED, Actions, Control, FlowLimits

CELL, BUSY, LIMIT = 3, 2500, 2000  # A cell, and flows in veh/h.


class Throttle(Control):
    """It limits a cell for good once the flow there has been high."""

    def __init__(self, *_):
        self.limit = np.inf

    def actions(self, times):
        flows = np.full((len(times), 1, len(LIMITED)), np.inf)
        flows[..., LIMITED.index("all")] = self.limit
        return Actions(flow_limits=FlowLimits([CELL], flows))

    def observe(self, periods):
        flows = 3600 * periods.traffic.flow[:, CELL].sum(axis=1)
        if flows[-1] > BUSY:
            self.limit = LIMIT / 3600
        return {"throttle": {"time_s": periods.begins, "flow_veh_h": flows}}


@pytest.mark.slow
def test_a_new_control_needs_no_change_to_either_simulator(tmp_path, monkeypatch):
    for module in ("micro.controls", "macro.controls"):
        monkeypatch.setattr(f"sumo_bridge.{module}.controls_for", Throttle)
    config = h.simple(tmp_path, end=1500)
    outputs = ["--summary-output", tmp_path / "summary.xml", *h.loops(tmp_path, ["e4_0", "e4_1", "e4_2", "e4_3"])]
    micro = sumo_bridge.run(config, seed=1, out=tmp_path / "micro", sumo_args=["--end", 1500, *outputs])
    macro = sumo_bridge.simulate_macro(config, seed=1, out=tmp_path / "macro", sumo_args=["--end", 1500])
    passed = {
        name: time for lane in h.passages(tmp_path, [f"e4_{k}" for k in range(4)]) for name, (time, _) in lane.items()
    }
    assert 6 * sum(time >= 900 for time in passed.values()) == pytest.approx(LIMIT, rel=0.1)
    last_cell = macro.cells.query("cell == cell.max() and time_s >= 900")
    assert last_cell.groupby("time_s")["flow_veh_h"].sum().mean() == pytest.approx(LIMIT, rel=0.01)
    for run in (micro, macro):
        seen = pd.read_csv(run.path / "throttle.csv")["flow_veh_h"].to_numpy()
        assert seen == pytest.approx(run.cells.query(f"cell == {CELL}").groupby("time_s")["flow_veh_h"].sum(), abs=0.1)


@pytest.mark.parametrize("seed", range(5))
def test_the_least_of_the_flow_limits_in_force_applies(seed, gated):
    rng, layout = np.random.default_rng(seed), h.layout_of(gated)
    limits = [
        FlowLimit(
            position_m=layout.cells[rng.integers(2)].end,
            group=rng.choice(LIMITED),
            time_s=sorted(rng.choice(20, 3, replace=False).tolist()),
            flow_veh_h=rng.integers(5000, size=2).tolist(),
        )
        for _ in range(8)
    ]
    times = np.arange(0, 21, 0.5)
    cells, flows = FlowLimitControl(layout, limits).actions(times).flow_limits
    for (t, n, g), flow in np.ndenumerate(flows):
        here = (own for own in limits if (own.position_m, own.group) == (layout.cells[cells[n]].end, LIMITED[g]))
        in_force = [own.flow_veh_h[k] for own in here for k in (0, 1) if own.time_s[k] <= times[t] < own.time_s[k + 1]]
        assert 3600 * flow == pytest.approx(min(in_force, default=np.inf))
