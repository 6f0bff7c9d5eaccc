"""`seeds="auto"`, and studies that keep few tables."""

import numpy as np
import pytest
from scipy import stats

import sumo_bridge
from sumo_bridge.studies.compare.precision import FIRST_SEEDS, NOMINAL_CONFIDENCE, next_seed_count

OPTIONS = {"designs": ["rule=open"], "simulator": "macro", "jobs": 1}


def stopped_intervals(half_width, true_mean, confidence, studies=20_000, most=50):
    """The seeds at which simulated studies stop, and whether each one's interval holds the true mean."""
    draws, counts = np.random.default_rng(7).normal(true_mean, 1, (studies, most)), np.arange(2, most + 1)
    means = draws.cumsum(axis=1)[:, 1:] / counts
    errors = np.sqrt(((draws**2).cumsum(axis=1)[:, 1:] / counts - means**2) / (counts - 1))
    widths, stops = stats.t.ppf((1 + confidence) / 2, counts - 1) * errors, []
    for own in widths.tolist():
        count = FIRST_SEEDS
        while (following := next_seed_count(count, own[count - 2] / half_width, most)) != count:
            count = following
        stops.append(count)
    at = np.arange(studies), np.array(stops) - 2
    return stops, abs(means[at] - true_mean) <= widths[at]


@pytest.mark.parametrize("half_width", [1, 0.6, 0.45, 0.35])
def test_the_intervals_keep_their_coverage(half_width):
    assert 0.945 < stopped_intervals(half_width, 0, NOMINAL_CONFIDENCE)[1].mean() < 0.97


def test_ordinary_intervals_would_not():
    assert stopped_intervals(0.4, 0, 0.95)[1].mean() < 0.942


@pytest.mark.slow
def test_seeds_are_added_until_the_precision_and_not_until_significance(tmp_path):
    study = sumo_bridge.compare("peak", ["exact"], "auto", tmp_path, precision="3%", **OPTIONS)
    hours = study.runs.pivot(index="seed", columns="design", values="person_hours")
    savings, allowed = hours["peak"] - hours["rule=open"], 0.03 * hours["peak"].mean()
    (row,) = study.designs.query("figure == 'person_hours' and baseline == 'peak'").itertuples()
    assert stats.ttest_1samp(savings[:FIRST_SEEDS], 0).pvalue < 0.001
    assert FIRST_SEEDS < len(savings) < 50
    assert stats.t.ppf(0.975, len(savings) - 1) * stats.sem(savings) < row.high - row.mean <= allowed
    again = sumo_bridge.compare("peak", ["exact"], "auto", tmp_path, precision="3%", **OPTIONS)
    assert again.runs.equals(study.runs)


def test_the_cap_gets_a_note(tmp_path):
    study = sumo_bridge.compare("peak", ["exact"], "auto", tmp_path, precision=0.01, max_seeds=4, **OPTIONS)
    assert study.meta["seeds"] == [0, 1, 2, 3]
    assert study.notes[0].startswith("After 4 seeds")
    assert "The target was ±0.01 h" in study.notes[0]


@pytest.mark.slow
def test_a_study_without_all_tables_has_the_same_results(small, tmp_path):
    whole = sumo_bridge.compare(small, ["exact"], "0:2", tmp_path / "whole", **OPTIONS)
    brief = sumo_bridge.compare(small, ["exact"], "0:2", tmp_path / "brief", all_tables=False, **OPTIONS)
    assert brief.runs.equals(whole.runs)
    first, second = map(brief.run, brief.runs["run"][:2])
    assert not first.cells.empty
    assert [path.name for path in second.path.iterdir()] == ["run.json"]
    with pytest.raises(sumo_bridge.BridgeError, match="all_tables=True"):
        second.cells  # noqa: B018
    filled = sumo_bridge.compare(small, ["exact"], "0:2", tmp_path / "brief", **OPTIONS)
    assert not filled.run(second.path.name).cells.empty
