"""Parts of the fit and of the scores, on data whose truth is known."""

import numpy as np
import pytest

import sumo_bridge
from helpers import layout_of
from sumo_bridge.common.settings import load_settings
from sumo_bridge.fitting.runs import Series
from sumo_bridge.fitting.to_sumo.crossings import TripTimes, _best_load
from sumo_bridge.fitting.to_sumo.lane_choice import fit_inertia, with_open_ways
from sumo_bridge.fitting.to_sumo.traffic_scores import score_queue
from sumo_bridge.results.columns import Traffic


def test_the_inertia_that_drove_a_run_is_found_again(small, tmp_path):
    run = sumo_bridge.simulate_macro(small, "balancing:inertia=0.7", tmp_path, settings={"exchange": "gross"})
    rows, layout = run.interfaces, layout_of(small)
    counts = ["choosing_gp_veh", "choosing_managed_veh", "entered_veh", "left_veh"]
    fitted = fit_inertia(with_open_ways(rows.assign(**100 * rows[counts]), layout), layout)
    assert fitted.inertia == pytest.approx(0.7, abs=0.005)


def test_queue_scores(small):
    layout, times = layout_of(small), np.arange(10) * 120.0

    def run(intervals=slice(0), cells=slice(0)):
        traffic = Traffic(*np.ones((4, 10, len(layout.cells), 2)))
        traffic.speed[:] = 28
        traffic.speed[intervals, cells, 0] = 8
        return Series(times, np.full(10, 120.0), traffic)

    first, second = (cell.end - cell.start for cell in layout.cells[:2])
    seen = [run(slice(2, 6), slice(2))] * 2
    scores, checks = score_queue(layout, load_settings(), [run(slice(4, 6), slice(1)), run()], seen, 0)
    assert scores["queue_start_error_s"] == 240
    assert scores["queue_share"]["macro"] == 0.5
    assert scores["queue_length_error"] == pytest.approx(first / 2 / (first + second) - 1)
    assert scores["queue_overlap"]["value"] == pytest.approx(first / (4 * (first + second)))
    assert list(checks.values()) == [False] * 3
    assert list(score_queue(layout, load_settings(), seen, seen, 0)[1].values()) == [True] * 3
    assert list(score_queue(layout, load_settings(), seen, [run()], 0)[1].values()) == [False] * 3
    assert score_queue(layout, load_settings(), [run()], [run()], 0)[1] == {}


def test_a_crossing_load_that_jams_net_exchange_is_not_taken_for_its_equal_loss():
    loads, losses, net = [0, 0.4, 0.7, 1, 1.5, 2], [0, 19, 23, 10, 25, 50], [109, 111, 130, 166, 322, 588]

    def times_at(load):
        return TripTimes(np.interp(load, loads, net), np.interp(load, loads, np.add(net, losses)))

    assert _best_load(times_at, TripTimes(112, 112 + 25)) < 0.6
