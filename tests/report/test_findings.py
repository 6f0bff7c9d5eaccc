"""What a report leads with, for studies whose figures are made up."""

import numpy as np
import pandas as pd

from sumo_bridge.modes import Units
from sumo_bridge.report.findings.finding import more_seeds
from sumo_bridge.report.findings.results import findings
from sumo_bridge.results.figures import FIGURES
from sumo_bridge.results.reader import Study
from sumo_bridge.results.statistics import comparison_table, design_table, estimate
from sumo_bridge.results.tables import write_table

NOISE = np.array([1.0, -1.0, 0.5, -0.5])


def lead(folder, means, swept=()):
    """`means` are by design, model and any swept value. Each has its own pattern of noise."""
    rows = [
        dict(zip(["design", "model", *swept], key, strict=True))
        | {"seed": seed, "status": "complete"}
        | dict.fromkeys(FIGURES, mean + np.roll(NOISE, k)[seed])
        for k, (key, mean) in enumerate(means.items())
        for seed in range(4)
    ]
    runs = pd.DataFrame(rows)
    designs = [{"name": name, "description": "as built"} for name in runs["design"].unique()]
    meta = {"models": list(runs["model"].unique()), "seeds": range(4), "sweep": dict.fromkeys(swept)}
    meta |= {"designs": designs if designs[1:] else [], "simulator": "sumo", "logit_origin": None, "status": "complete"}
    write_table(folder / "comparison.csv", comparison_table(runs, ["design"] * bool(designs[1:]) + list(swept)))
    write_table(folder / "designs.csv", design_table(runs, swept))
    return findings(Study(folder, meta), Units.METRIC)[0]


def test_a_clear_winner(tmp_path):
    found = lead(tmp_path, {("a", "logit"): 100, ("a", "exact"): 100, ("b", "logit"): 90, ("b", "exact"): 80})
    assert found.sentence == (
        "b (as built) wins on person-hours. It saves 10.0 to 20.0 h (10.0 to 20.0%) against a under every model. "
        "The answer does not depend on the choice model."
    )


def test_a_winner_that_one_model_reverses(tmp_path):
    found = lead(tmp_path, {("a", "logit"): 80, ("a", "exact"): 100, ("b", "logit"): 100, ("b", "exact"): 90})
    assert "saves 20.0 h (20.0%) against b under logit and loses 10.0 h (11.1%) against b under exact" in found.sentence
    assert "depends on the choice model" in found.sentence


def test_each_model_has_another_winner_and_neither_is_best_on_average(tmp_path):
    hours = {"a": (100, 100), "b": (90, 130), "c": (130, 90)}
    means = {(design, model): own[k] for design, own in hours.items() for k, model in enumerate(("logit", "exact"))}
    assert lead(tmp_path, means).sentence.endswith("So the answer depends on the choice model.")


def test_a_tie_at_the_top_does_not_hide_the_loser(tmp_path):
    found = lead(tmp_path, {("a", "logit"): 90.5, ("b", "logit"): 90, ("c", "logit"): 120})
    assert "saves 30.0 h (25.0%) against c" in found.sentence
    assert "Against a the difference is within the noise" in found.detail


def test_models_that_differ_beyond_the_noise_lead(tmp_path):
    trips = {"native": (100, 100), "balancing": (100.5, 125), "logit": (100, 124)}
    means = {("a", model, share): own[k] for model, own in trips.items() for k, share in enumerate((0.2, 1))}
    found = lead(tmp_path, means, ["eligible_share"])
    assert found.sentence.startswith(
        "The mean trip under balancing is 25.0 s longer than under native at eligible_share=1"
    )


def test_the_seeds_that_it_asks_for_settle_a_difference_four_times_in_five():
    sample = 1 + 2 * NOISE / NOISE.std(ddof=1)
    seeds = 4 + int(more_seeds(estimate(sample)._asdict()).split()[1])
    draws = np.random.default_rng(0).normal(1, 2, (1000, seeds))
    assert 0.75 < np.mean([estimate(draw).low > 0 for draw in draws]) < 0.87
