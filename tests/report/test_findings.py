"""What a report leads with, for studies whose figures are made up."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from sumo_bridge.common.modes import Units
from sumo_bridge.report.charts.style import MODEL_COLOURS
from sumo_bridge.report.charts.tolls import study_toll_charts
from sumo_bridge.report.findings.finding import interval, more_seeds
from sumo_bridge.report.findings.results import findings
from sumo_bridge.results.measures import MEASURES
from sumo_bridge.results.reader import Study
from sumo_bridge.results.statistics import comparison_table, design_table, estimate
from sumo_bridge.results.tables import write_table

NOISE = np.array([1.0, -1.0, 0.5, -0.5])
SPREAD = stats.t.ppf(0.975, 3) * stats.sem(NOISE)  # Half of its 95% interval: 1.45.


def lead(folder, means, swept=()):
    """`means` are by design, model and any swept value. Each has its own pattern of noise."""
    rows = [
        dict(zip(["design", "model", *swept], key, strict=True))
        | {"seed": seed, "status": "complete"}
        | dict.fromkeys(MEASURES, mean + np.roll(NOISE, k)[seed])
        for k, (key, mean) in enumerate(means.items())
        for seed in range(4)
    ]
    return findings(study_of(folder, rows, swept), Units.METRIC)[0]


def study_of(folder, rows, swept):
    runs = pd.DataFrame(rows).assign(run=[f"run{k}" for k in range(len(rows))], error=None)
    sweep = {key: runs[key].unique().tolist() for key in swept}
    designs = [{"name": name, "description": "as built"} for name in runs["design"].unique()]
    meta = {"models": list(runs["model"].unique()), "seeds": range(4), "sweep": sweep, "runs": list(runs["run"])}
    meta |= {"designs": designs if designs[1:] else [], "simulator": "sumo", "logit_origin": None, "status": "complete"}
    meta |= {"notes": [], "note_kinds": [], "command": "sumo-bridge compare road"}
    write_table(folder / "comparison.csv", comparison_table(runs, ["design"] * bool(designs[1:]) + list(swept)))
    write_table(folder / "designs.csv", design_table(runs, swept))
    write_table(folder / "runs.csv", runs)
    return Study(folder, meta)


@pytest.fixture(scope="module")
def priced(tmp_path_factory):
    """A toll beside an HOV lane, which has fewer person-hours and is always fast. The prices are out of order."""
    means = {  # Person-hours, revenue and the share of the time at 45 mph.
        ("logit", 4): (120, 300, 0.95),
        ("logit", 1): (100, 200, 0.5),
        ("logit", 2): (100.5, 400, 0.8997),
        ("exact", 4): (130, 500, 1),
        ("exact", 1): (110, 250, 0.91),
        ("exact", 2): (90, 499.5, 0.92),
    }
    rows = []
    for k, ((model, price), (hours, revenue, fast)) in enumerate(means.items()):
        for seed, noise in enumerate(np.roll(NOISE, k)):
            run = dict.fromkeys(MEASURES) | {"model": model, "price": price, "seed": seed, "status": "complete"}
            hov = {"design": "hov", "person_hours": 80 + noise, "managed_45mph_share": 1}
            hot = {"design": "hot", "person_hours": hours + noise, "managed_45mph_share": fast}
            for quarter, change in enumerate((0.5, 0.25, -1, -2), 1):
                hov[f"mean_cost_quarter{quarter}"] = 10
                hot[f"mean_cost_quarter{quarter}"] = 10 + change * price + noise / 10
            rows += [run | hov, run | hot | {"revenue": revenue + noise}]
    return study_of(tmp_path_factory.mktemp("priced"), rows, ["price"])


def test_a_clear_winner(tmp_path):
    found = lead(tmp_path, {("a", "logit"): 100, ("a", "exact"): 100, ("b", "logit"): 90, ("b", "exact"): 80})
    assert found.sentence == (
        "b is the best design. It saves 10.0 to 20.0 person-hours (10 to 20%) compared with a. "
        "The winner does not depend on the choice model; only the size of its gain does."
    )


def test_a_winner_that_one_model_reverses(tmp_path):
    found = lead(tmp_path, {("a", "logit"): 80, ("a", "exact"): 100, ("b", "logit"): 100, ("b", "exact"): 90})
    assert found.sentence == (
        "The best design depends on the choice model. a is best under logit: it saves 20.0 person-hours (20%) compared "
        "with b. b is best under exact: it saves 10.0 person-hours (10%) compared with a."
    )


def test_each_model_has_another_winner_and_neither_is_best_on_average(tmp_path):
    hours = {"a": (100, 100), "b": (90, 130), "c": (130, 90)}
    means = {(design, model): own[k] for design, own in hours.items() for k, model in enumerate(("logit", "exact"))}
    sentence = lead(tmp_path, means).sentence
    assert sentence.startswith("The best design depends on the choice model. b is best under logit")
    assert "c is best under exact" in sentence


def test_a_winner_that_a_swept_value_reverses(tmp_path):
    hours = {("a", 1): 80, ("a", 2): 150, ("b", 1): 100, ("b", 2): 120}
    means = {(design, model, scale): own for (design, scale), own in hours.items() for model in ("logit", "exact")}
    assert lead(tmp_path, means, ["demand_scale"]).sentence.startswith("The best design depends on the swept values.")


def test_models_with_different_winners_are_named_though_neither_lead_is_significant(tmp_path):
    hours = {"a": (90, 100.2), "b": (100, 100)}
    means = {(design, model): own[k] for design, own in hours.items() for k, model in enumerate(("logit", "exact"))}
    assert lead(tmp_path, means).sentence.endswith("b has the better mean under exact.")


def test_a_design_that_equals_the_first_is_not_named_as_the_winner(tmp_path):
    hours = {"a": 100 + NOISE, "b": 110 + 2 * NOISE, "c": 100 + NOISE - 1e-8}
    rows = [
        dict.fromkeys(MEASURES, own[seed]) | {"design": design, "model": "logit", "seed": seed, "status": "complete"}
        for design, own in hours.items()
        for seed in range(4)
    ]
    sentence = findings(study_of(tmp_path, rows, ()), Units.METRIC)[0].sentence
    assert sentence.startswith("a is the best design.")
    assert sentence.endswith("c is equal to a.")


def test_a_tie_at_the_top_does_not_hide_the_loser(tmp_path):
    found = lead(tmp_path, {("a", "logit"): 90.5, ("b", "logit"): 90, ("c", "logit"): 120})
    assert found.sentence == (
        "b has the fewest person-hours on average. It saves 30.0 person-hours (25%) compared with c. Its lead over a "
        "is not statistically significant."
    )
    assert found.detail.startswith("The difference between b and a is not significant. Under logit it is -0.5 ±")
    assert found.detail.endswith(". a saves 29.5 person-hours (25%) compared with c.")


def test_a_winner_over_many_is_compared_with_the_first_and_the_nearest(tmp_path):
    found = lead(tmp_path, {(design, "logit"): 140 - 10 * k for k, design in enumerate("abcde")})
    assert (
        "It saves 40.0 person-hours (29%) compared with a, and saves 10.0 person-hours (9%) compared with d."
        in found.sentence
    )
    assert "e saves 20.0 person-hours (17%) compared with c." in found.detail


def test_a_best_design_without_a_clear_lead_is_told_from_the_others(tmp_path):
    hours = {"a": 100 + 20 * NOISE, "b": [101] * 4, "c": 103 + 0.01 * NOISE}
    rows = [
        dict.fromkeys(MEASURES, own[seed]) | {"design": design, "model": "logit", "seed": seed, "status": "complete"}
        for design, own in hours.items()
        for seed in range(4)
    ]
    found = findings(study_of(tmp_path, rows, ()), Units.METRIC)[0]
    assert found.sentence == (
        "No design is clearly best. a has the fewest person-hours on average, but its lead is not statistically "
        "significant."
    )
    assert all(f"The difference between a and {other} is not significant" in found.detail for other in "bc")
    assert found.detail.endswith("b saves 2.0 person-hours (1.9%) compared with c.")


def test_models_that_differ_beyond_the_noise_lead(tmp_path):
    trips = {"native": (100, 100), "balancing": (100.5, 125), "logit": (100, 124)}
    means = {("a", model, share): own[k] for model, own in trips.items() for k, share in enumerate((0.2, 1))}
    found = lead(tmp_path, means, ["eligible_share"])
    assert found.sentence.startswith(
        "The mean trip under balancing is 25.0 s longer than under native at eligible_share=1"
    )
    (table,) = found.key_tables
    assert table[0] == ["Trip time (s)", "native", "balancing", "logit"]
    assert table[2][2].startswith("125.0 (+25.0 ± ")


def test_the_seeds_that_it_asks_for_settle_a_difference_four_times_in_five():
    sample = 1 + 2 * NOISE / NOISE.std(ddof=1)
    seeds = 4 + int(more_seeds(estimate(sample)._asdict()).split()[1])
    draws = np.random.default_rng(0).normal(1, 2, (1000, seeds))
    assert 0.75 < np.mean([estimate(draw).low > 0 for draw in draws]) < 0.87


def test_the_toll_verdict_names_the_best_prices_and_counts_only_tolled_cases(priced):
    found = findings(priced, Units.METRIC)[-1]
    assert found.sentence == (
        "Under hot, logit, the swept prices give the fewest person-hours at $1 (not significantly better than $2; an "
        "end of the range) and the most revenue at $2. Under hot, exact, the swept prices give the fewest "
        "person-hours at $2 and the most revenue at $4 (not significantly better than $2; an end of the range). The "
        "toll lane meets the 45 mph standard in 4 of 6 cases."
    )
    takings, costs = ({row[0]: dict(zip(head, row, strict=True)) for row in rows} for head, *rows in found.tables)
    assert len(takings) == len(costs) == 6
    assert takings["hot, logit, price=2"]["Managed lane at 45 mph (%)"] == "89.97 ± 0.0"  # It is no case of 90%.
    assert takings["hot, logit, price=2"]["Revenue ($)"] == f"400.00 ± {SPREAD:.2f}"
    assert costs["hot, logit, price=2"]["Change in cost, lowest ($)"] == f"+1.00 ± {SPREAD / 10:.2f}"
    assert costs["hot, logit, price=2"]["Change in cost, highest ($)"] == f"-4.00 ± {SPREAD / 10:.2f}"


def test_the_toll_charts_star_the_best_prices_and_draw_a_lower_cost_as_a_gain(priced):
    best, gains = study_toll_charts(priced, MODEL_COLOURS)
    assert [title.text for title in best.figure.layout.annotations] == ["Person-hours (h)", "Revenue ($)"]
    lines, stars = best.figure.data[::2], best.figure.data[1::2]
    assert [
        (line.xaxis, line.name, line.x, line.y, star.x + star.y) for line, star in zip(lines, stars, strict=True)
    ] == [
        ("x", "hot, logit", (1, 2, 4), (100, 100.5, 120), (1, 100)),
        ("x", "hot, exact", (1, 2, 4), (110, 90, 130), (2, 90)),
        ("x2", "hot, logit", (1, 2, 4), (200, 400, 300), (2, 400)),
        ("x2", "hot, exact", (1, 2, 4), (250, 499.5, 500), (4, 500)),
    ]
    assert lines[0].error_y.array == pytest.approx([SPREAD] * 3, abs=0.001)
    (bars,) = gains.figure.select_traces({"name": "hot, logit, price=2"})
    assert dict(zip(bars.x, bars.y, strict=True)) == {"Lowest": -1, "Second": -0.5, "Third": 2, "Highest": 4}
    assert gains.caption.startswith("Against hov,")


def test_a_small_significant_difference_keeps_its_sign():
    row = {"mean": -0.00097, "high": -0.0002, "baseline": "a", "verdict": "lower"}
    assert interval(MEASURES["person_hours"], row) == "-0.001 ± 0.001"
