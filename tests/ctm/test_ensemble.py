import numpy as np
import pytest

import sumo_bridge
from helpers import cli

SEEDS = [3, 4, 5]


def test_an_ensemble_is_the_mean_of_its_seeds_runs(small, tmp_path):
    runs = [sumo_bridge.simulate_macro(small, out=tmp_path / str(seed), seed=seed) for seed in SEEDS]
    assert "Standard deviation" in cli("macro", small, "--seeds", "3:6", "--out", tmp_path / "all").stdout
    ensemble = sumo_bridge.load(tmp_path / "all")
    for key in ("mean_trip_s", "person_hours", "managed_share", "imbalance"):
        values = [run.summary[key] for run in runs]
        assert ensemble.summary[key] == pytest.approx(np.mean(values))
        assert ensemble.meta["spread"][key] == pytest.approx(np.std(values, ddof=1))
    flows = [run.cells.groupby("cell")["flow_veh_h"].sum() for run in (ensemble, *runs)]
    np.testing.assert_allclose(flows[0], np.mean(flows[1:], axis=0), rtol=1e-4)


def test_a_study_is_paired_by_seed_unless_arrivals_are_mean(small, tmp_path):
    options = {"simulator": "macro", "sweep": {"arrivals": ["random", "mean"]}, "jobs": 1}
    study = sumo_bridge.compare(small, ["native", "exact"], SEEDS, tmp_path / "study", **options)
    vehicles = study.runs.query("arrivals == 'random'").pivot(index="seed", columns="model", values="vehicles")
    assert vehicles["native"].tolist() == vehicles["exact"].tolist()
    assert vehicles["native"].nunique() > 1
    differences = study.comparison.query("figure == 'mean_trip_s' and baseline == 'native'")
    assert differences["seeds"].tolist() == [3, 1]
    alone = sumo_bridge.simulate_macro(small, "exact", tmp_path / "mean", seed=77, settings={"arrivals": "mean"})
    assert alone.summary["mean_trip_s"] == pytest.approx(study.runs["mean_trip_s"].iloc[-1])


def test_a_users_model_starts_each_run_afresh(small, tmp_path):
    class Tiring:
        calls = 0

        def splits(self, node):
            self.calls += 1
            return [[0], [1]] if self.calls < 10 else [[1], [0]]

    singles = [sumo_bridge.simulate_macro(small, Tiring(), tmp_path / str(seed), seed=seed) for seed in SEEDS[:2]]
    both = sumo_bridge.simulate_macro(small, Tiring(), tmp_path / "both", seeds=SEEDS[:2])
    assert both.summary["managed_share"] == pytest.approx(np.mean([run.summary["managed_share"] for run in singles]))
