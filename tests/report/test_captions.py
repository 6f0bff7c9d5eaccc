"""A caption says what its own chart or table shows."""

from pathlib import Path

import pytest

import sumo_bridge
from sumo_bridge.common.modes import Units
from sumo_bridge.report.contents import contents_of

STORED = Path(__file__).parents[1] / "results/format-1"


@pytest.mark.parametrize(("seeds", "has_intervals"), [([0], False), ([0, 1], True)])
def test_a_study_speaks_of_intervals_only_if_it_has_them(tmp_path, seeds, has_intervals):
    study = sumo_bridge.compare("peak", ["exact"], seeds, tmp_path, designs=["rule=open"], simulator="macro", jobs=1)
    answer, differences, *_ = contents_of(study, Units.METRIC).charts
    assert ("confidence interval" in answer.caption) == has_intervals
    assert ("confidence interval" in differences.caption) == has_intervals


def test_a_validation_on_one_seed_speaks_of_no_interval():
    validation = sumo_bridge.load(STORED / "validation")
    for scores in validation.meta["behaviour"]["scores"].values():
        for score in scores.values():
            score["high"] = None
    _, behaviour = contents_of(validation, Units.METRIC).opening.findings
    assert behaviour.notes[0] == "Lower is better. These are SUMO's drivers, not real ones."


def test_the_counts_are_judged_by_the_runs_own_geh_limit(tmp_path):
    run = sumo_bridge.simulate_macro("peak", "exact", out=tmp_path, settings={"thresholds.geh": 1e-9})
    (demand,) = (chart for chart in contents_of(run, Units.METRIC).charts if chart.title.startswith("Demand"))
    met, _, counts, *_ = demand.caption.split()
    assert int(met) < int(counts) / 4  # Only a count that the CTM reproduces exactly is met.
    assert "counts are met with a GEH under 1e-09." in demand.caption


@pytest.mark.parametrize("name", ["design-study", "survey-of-days", "validation"])
def test_no_two_exported_tables_have_the_same_caption(name):
    captions = [table.caption for table in contents_of(sumo_bridge.load(STORED / name), Units.METRIC).tables()]
    assert len(set(captions)) == len(captions) > 2
