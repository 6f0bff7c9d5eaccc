import numpy as np
import pandas as pd
import pytest
from scipy import stats

from sumo_bridge import BridgeError
from sumo_bridge.fitting.to_sumo.lane_choice import fit_logit
from sumo_bridge.results.measures import MEASURES
from sumo_bridge.results.statistics import comparison_table, estimate
from sumo_bridge.studies.compare.plan import parse_seeds


@pytest.mark.parametrize("seeds", [3, 10])
def test_intervals_cover_95_percent(seeds):
    samples = np.random.default_rng(seeds).normal(5, 2, (5000, seeds))
    assert np.mean([e.low <= 5 <= e.high for e in map(estimate, samples)]) == pytest.approx(0.95, abs=0.01)


def test_differences_are_paired_by_seed_and_skip_failed_runs():
    rng = np.random.default_rng(0)
    first = rng.normal(200, 30, 10)
    second = first + rng.normal(2, 1, 10)
    second[3] = np.nan
    rows = [("a", k, v) for k, v in enumerate(first)] + [("b", k, v) for k, v in enumerate(second)][::-1]
    runs = pd.DataFrame(rows, columns=["model", "seed", "mean_trip_s"]).reindex(columns=["model", "seed", *MEASURES])
    row = comparison_table(runs, []).dropna(subset="baseline").iloc[0]
    expected = stats.ttest_rel(np.delete(second, 3), np.delete(first, 3)).confidence_interval()
    assert (row["low"], row["high"]) == pytest.approx(tuple(expected))
    assert (row["seeds"], row["verdict"]) == (9, "higher")
    assert [estimate(v).verdict for v in ([-1, 1, 2], [3])] == ["within noise", "no interval"]


def test_seeds_as_run_seeds_has_them():
    assert [parse_seeds(text) for text in ("0:3", "1,5,7", "4")] == [[0, 1, 2], [1, 5, 7], [4]]
    for text in ("3:3", "a", "-1", "0:99999999999999999999999"):
        with pytest.raises(BridgeError, match="such as 0:10"):
            parse_seeds(text)


def synthetic_choices(rng, count=300):
    speed, density = rng.normal(3, 4, count), rng.normal(-5, 8, count)
    gain = 0.2 * speed - 0.05 * density + 0.5
    entered, left = rng.binomial(8, stats.logistic.cdf(gain - 2)), rng.binomial(5, stats.logistic.cdf(-gain - 2))
    rows = {
        "speed_managed_m_s": speed,
        "density_managed_veh_km_lane": density,
        "entered_veh": entered,
        "left_veh": left,
    }
    return pd.DataFrame(rows).assign(
        speed_gp_m_s=0, density_gp_veh_km_lane=0, free_gp=8, free_managed=5, choosing_managed_veh=5
    )


def test_logit_recovers_known_coefficients_within_its_standard_errors():
    rng = np.random.default_rng(1)
    fits = [fit_logit(synthetic_choices(rng)) for _ in range(300)]
    for name, truth in {"speed": 0.2, "density": -0.05, "constant": 0.5, "change": 2}.items():
        covered = [abs(fit.coefficients[name] - truth) < 1.96 * fit.standard_errors[name] for fit in fits]
        assert np.mean(covered) == pytest.approx(0.95, abs=0.035)


def test_logit_says_what_it_cannot_identify():
    rows = synthetic_choices(np.random.default_rng(2))
    assert fit_logit(rows).unidentified == []
    assert "logit.speed" in fit_logit(rows.assign(speed_managed_m_s=0)).unidentified[0]
    assert fit_logit(rows.assign(entered_veh=0, left_veh=0)).coefficients == {}
