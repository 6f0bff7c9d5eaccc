"""A search finds what a sweep finds, SUMO has the last word, and a killed search goes on."""

import json
import subprocess
import time

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import helpers as h
import sumo_bridge
from browser import check_page
from sumo_bridge.report.charts.search import pareto_front
from sumo_bridge.results.goal import Goal, Requirement
from sumo_bridge.studies.search.screening import Trial
from sumo_bridge.studies.search.verdict import sumo_verdict

QUICK = {"simulator": "macro", "screen_seeds": 200, "model": "exact", "jobs": 1}
NOISE = np.array([1.0, -1.0, 0.5, -0.5])


@pytest.mark.slow
def test_a_small_space_gives_the_best_design_of_a_sweep(tmp_path):
    prices, limit = [0.1, 0.4, 0.7, 1.0, 1.3], "revenue>=60"
    search = sumo_bridge.optimize("peak", {"price": (0.1, 1.3, 0.3)}, tmp_path / "search", require=limit, **QUICK)
    options = {"settings": {"rule": "toll"}, "simulator": "macro", "jobs": 1}
    swept = sumo_bridge.compare("peak", ["exact"], 200, tmp_path / "sweep", sweep={"price": prices}, **options).runs
    assert search.trials["person_hours"][1:].tolist() == pytest.approx(swept["person_hours"].tolist())
    allowed = swept.query(limit)
    assert swept["person_hours"].idxmin() not in allowed.index
    assert search.best == {"rule": "toll", "price": allowed.loc[allowed["person_hours"].idxmin(), "price"]}
    best = sumo_bridge.simulate_macro("peak", "exact", tmp_path / "run", seed=200, settings=search.path / "best.toml")
    assert best.summary["person_hours"] == pytest.approx(allowed["person_hours"].min())
    printed = h.cli("report", search.path).stdout
    assert f"The best design is HOT lane (price {search.best['price']:g})." in printed
    assert "SUMO has not checked" in printed
    assert "Demand was held fixed" in printed


def test_a_goal_that_no_run_has_is_refused(small, tmp_path):
    with pytest.raises(sumo_bridge.BridgeError, match=r"No design has a value of throughput_veh_h.*15-minute"):
        sumo_bridge.optimize(small, "price=0,1", tmp_path, maximize="throughput_veh_h", **QUICK)


@pytest.mark.slow
def test_a_fifth_of_the_space_comes_within_one_per_cent_of_all_of_it(tmp_path):
    vary, goal = ["price=0.05:2:0.05", "carpool_price_share=0:1:0.25"], {"maximize": "revenue"}
    goal |= {"require": "person_hours<=75"}
    whole = sumo_bridge.optimize("peak", vary, tmp_path / "whole", trials=200, **goal, **QUICK).trials
    part = sumo_bridge.optimize("peak", vary, tmp_path / "part", trials=40, **goal, **QUICK).trials
    assert len(part.drop_duplicates(["price", "carpool_price_share"])) == 41
    assert 0.1 < whole["meets_requirements"].mean() < 0.9
    best, found = (own.loc[own["meets_requirements"], "revenue"].max() for own in (whole, part))
    assert found >= 0.99 * best


@pytest.mark.slow
def test_sumo_confirms_on_fresh_seeds(tmp_path):
    options = ["--vary", "price=0.3:1.5:0.4", "--finalists", 2, "--seeds", "0:4", "--out", tmp_path]
    printed = h.cli("optimize", "peak", *options).stdout
    search = sumo_bridge.load(tmp_path)
    assert (tmp_path / "calibration.toml").is_file()
    assert search.confirmation.meta["settings"]["fit"] is None  # SUMO runs the user's own settings.
    verdict, runs = search.meta["verdict"], search.confirmation.runs
    hours = runs.pivot(index="seed", columns="design", values="person_hours")
    changes = hours[hours.mean().idxmin()] - hours["Start"]
    assert verdict["change"] == pytest.approx(changes.mean())
    assert verdict["high"] - verdict["change"] == pytest.approx(stats.t.ppf(1 - 0.025 / 2, 3) * stats.sem(changes))
    assert "SUMO confirms the gain" in printed
    text = check_page(tmp_path / "report.html")
    assert [part for part in ("Trade-off", "Pareto front", "The CTM ranked", "Replay") if part not in text] == []


@pytest.mark.parametrize(
    ("hours", "shares", "outcome", "best"),
    [
        ((100, 90, 95), (1, 1, 1), "confirmed", 1),
        ((100, 99.5, 105), (1, 1, 1), "not confirmed", 1),
        ((100, 104, 105), (1, 1, 1), "start is best", 0),
        ((100, 90, 95), (1, 0.5, 1), "confirmed", 2),
        ((100, 110, 120), (0.5, 1, 1), "start fails", 1),
        ((100, 90, 95), (0.5, 0.6, 0.8), "none meets", 2),
    ],
)
def test_sumo_decides_the_outcome(hours, shares, outcome, best):
    runs = {
        k: pd.DataFrame({"person_hours": hours[k] + np.roll(NOISE, k), "managed_45mph_share": shares[k]})
        for k in range(3)
    }
    trials = [Trial({}, {"person_hours": predicted}, {}) for predicted in (100, 80, 85)]
    verdict = sumo_verdict(runs, trials, Goal("person_hours", False, [Requirement.parse("managed_45mph_share>=90%")]))
    assert (verdict["outcome"], verdict["trial"]) == (outcome, best)
    if outcome == "start is best":
        assert (verdict["pairs_told_apart"], verdict["pairs_in_order"]) == (2, 0)


@pytest.mark.slow
def test_a_killed_search_takes_the_same_path(tmp_path):
    options = ["optimize", "peak", "--vary", "price=0:2", "--trials", "40", "--screen-seeds", "200"]
    options += ["--simulator", "macro", "--out"]
    log = tmp_path / "killed/screened.jsonl"
    with subprocess.Popen([*h.COMMAND, *options, log.parent, "--jobs", "1"], stderr=subprocess.DEVNULL) as process:
        while not log.exists() or log.read_text().count("\n") < 11:
            assert process.poll() is None
            time.sleep(0.01)
        process.kill()
    assert "has not finished" in h.cli("report", log.parent).stdout
    before = log.read_text()
    log.write_text(before + '\n[{"price": 0.')
    h.cli(*options, log.parent)
    h.cli(*options, tmp_path / "whole")
    assert (log.parent / "trials.csv").read_text() == (tmp_path / "whole/trials.csv").read_text()
    stored = [json.dumps(json.loads(line)[0]) for line in log.read_text().splitlines() if line.endswith("]")]
    assert len(stored) == len(set(stored))
    assert "holds a search with other" in h.cli(*options, log.parent, "--maximize", "revenue", status=1).stderr


def test_failed_designs_and_idle_settings_are_noted(small, tmp_path):
    vary = {"floor": [1, 3], "cap": [2], "tick_s": [2, 5]}
    search = sumo_bridge.optimize(small, vary, tmp_path, **QUICK)
    assert search.trials["error"].notna().tolist() == [False, False, False, True, True]
    assert any(note.startswith("2 of 4 designs could not run") for note in search.notes)
    assert any("tick_s has no effect" in note for note in search.notes)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"vary": []}, "nothing to search"),
        ({"vary": "price=4:0"}, "must rise"),
        ({"vary": "price=0-4"}, "A range has a colon"),
        ({"vary": "prise=0:4"}, "Did you mean 'price'"),
        ({"vary": "min_occupancy=1:3"}, "greater than or equal to 2"),
        ({"vary": "demand_scale=1,2"}, "no part of a design"),
        ({"vary": ["price=1,2", "toll.price=3"]}, "twice"),
        ({"vary": "access_points=0:30"}, "has room for"),
        ({"minimize": "co2_kg"}, "does not give co2_kg"),
        ({"minimize": "person_hours", "maximize": "revenue"}, "not both"),
        ({"require": "managed_45mph_share"}, "in quotes"),
        ({"require": "managed_45mph_share>=90"}, "such as 0.9 or 90%"),
        ({"seeds": "200:210"}, "fresh"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(small, keywords, message, tmp_path):
    with pytest.raises(sumo_bridge.BridgeError, match=message):
        sumo_bridge.optimize(small, out=tmp_path / "out", **{"vary": "price=0:1"} | keywords)
    assert not (tmp_path / "out").exists()


def access_spans(scenario, points):
    layout = h.layout_of(scenario, {"access_points_m": points})
    return [(round(own.start, -2), round(own.end, -2)) for _, own in layout.interfaces]


def test_access_points_go_where_they_are_asked_for(tmp_path):
    assert access_spans("gated", "none") == [(0, 400), (4000, 4400)]
    assert access_spans("continuous", "1000+2800+3100") == [(0, 400), (800, 1200), (2600, 3300), (4000, 4400)]
    network = h.simple(tmp_path, [(400, "ggM")] * 6, end=60)
    assert access_spans(network, 1300) == [(0, 400), (1200, 1600), (2000, 2400)]
    search = sumo_bridge.optimize(network, "access_points=0:1", tmp_path / "search", **QUICK)
    assert len(search.trials) == 1 + 1 + 4
    assert search.trials["error"].isna().all()
    with pytest.raises(sumo_bridge.BridgeError, match="at 9000 m there is no managed lane"):
        access_spans("gated", 9000)


def test_the_pareto_front_is_what_no_point_beats():
    first, second = (pd.Series(own) for own in np.random.default_rng(0).random((2, 200)))
    unbeaten = [k for k in first.index if not ((first < first[k]) & (second < second[k])).any()]
    assert sorted(pareto_front(first, second)) == unbeaten
