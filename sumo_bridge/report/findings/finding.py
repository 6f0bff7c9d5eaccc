"""What the terminal and the report both show: a sentence, tables and remarks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from scipy.special import stdtrit

from sumo_bridge.choice.models import ModelKind, has_inertia, kind_of
from sumo_bridge.modes import Simulator
from sumo_bridge.records import RunRecord, StudyRecord, ValidationRecord
from sumo_bridge.results.measures import Measure, Shown, Verdict, shown_in
from sumo_bridge.results.writer import LogitOrigin

Table = list[list[str]]
TRIP = "mean_trip_s"
FOUR_TIMES_IN_FIVE = 1.96 + 0.84  # Standard errors. A difference this large is outside the noise that often.
MOST_SEEDS = 1000
MODELS = {
    ModelKind.NATIVE: "leaves the choice of lane to SUMO's own drivers",
    ModelKind.BALANCING: (
        "sends those who may choose to the lane group with less demand for its supply, as in the paper"
    ),
    ModelKind.EXACT: "makes the two groups' demand over supply equal, with the fewest lane changes",
    ModelKind.LOGIT: "has each driver weigh the groups' speeds and densities, and the bother of changing",
    ModelKind.FIXED: "puts a set share of those who may choose in the managed lane",
    ModelKind.OWN: "is a model of your own",
}
LOGIT_NOTES = {
    LogitOrigin.DEFAULT: "logit has its default coefficients; it was not fitted to this scenario.",
    LogitOrigin.FITTED: "logit has coefficients fitted to unsteered SUMO drivers.",
    LogitOrigin.GIVEN: "logit has coefficients given by the user; they were not fitted here.",
}


@dataclass(frozen=True)
class Finding:
    sentence: str
    tables: list[Table]
    notes: list[str] = field(default_factory=list)
    heading: str = ""
    detail: str = ""  # What follows the sentence, less prominently.


def logit_notes(record: RunRecord | StudyRecord | ValidationRecord) -> list[str]:
    return [LOGIT_NOTES[origin] for origin in LogitOrigin.stored(record["logit_origin"])]


def point_label(row: Any, swept: list[str]) -> str:
    return ", ".join(f"{key}={row[key]}" for key in swept)


def titles_in(place: Shown) -> dict[str, str]:
    """The column titles of the measures that are shown there, by key."""
    return {key: measure.title for key, measure in shown_in(place).items()}


def interval(figure: Measure, row: Any) -> str:
    """A row of comparison.csv or designs.csv, as a table's cell."""
    mean = figure.level(row["mean"]) if pd.isna(row["baseline"]) else figure.number(row["mean"], sign="+")
    spread = "" if pd.isna(row["high"]) else f" ± {figure.number(row['high'] - row['mean'])}"
    return f"{mean}{spread}{' ~' if row['verdict'] == Verdict.NOISE else ''}"


def more_seeds(row: Any) -> str:
    """What it would take to settle a difference that is within the noise, if it is as large as it looks."""
    seeds = int(row["seeds"])
    deviation = (row["high"] - row["mean"]) * math.sqrt(seeds) / stdtrit(seeds - 1, 0.975)
    if deviation == 0:
        return "it is exactly 0 on every seed"
    needed = (FOUR_TIMES_IN_FIVE * deviation / row["mean"]) ** 2 + 2 if row["mean"] else math.inf
    if needed > MOST_SEEDS:
        return f"even {MOST_SEEDS:,} seeds would hardly settle it"
    more = max(1, math.ceil(needed) - seeds)
    return f"about {float(f'{more:.2g}'):.0f} more seed{'s' * (more > 1)} would settle it"


def listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def model_sentences(record: RunRecord | StudyRecord, models: Sequence[str]) -> list[str]:
    """One for each model of a study or run."""
    sentences = []
    for model in models:
        does = MODELS[kind_of(model)]
        if kind_of(model) is ModelKind.NATIVE and record["simulator"] == Simulator.MACRO:
            does = "means, in the cell model, that nobody changes by choice"
        sentences.append(f"{model} {does}{'; inertia, our extension, keeps some where they are' * has_inertia(model)}.")
    return [*sentences, *logit_notes(record)]
