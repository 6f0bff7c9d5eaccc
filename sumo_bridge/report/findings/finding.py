"""The `Finding` record (a sentence, tables and notes), and the text helpers that all findings share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from scipy.special import stdtrit

from sumo_bridge.choice.models import ModelKind, has_inertia, kind_of
from sumo_bridge.modes import Simulator, Units
from sumo_bridge.records import RunRecord, StudyRecord, ValidationRecord
from sumo_bridge.results.measures import MEASURES, PERSON_HOURS, Measure, Shown, Verdict, shown_in
from sumo_bridge.results.reader import Study
from sumo_bridge.results.writer import LogitOrigin

Table = list[list[str]]
TRIP = "mean_trip_s"
DETECTABLE_DIFFERENCE = 1.96 + 0.84  # In standard errors: the difference that a 5% test detects with 80% power.
MAX_SEEDS_SUGGESTED = 1000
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
    detail: str = ""  # Further text, shown less prominently after the sentence.
    in_terminal: bool = True  # Otherwise only the report has it.


def logit_notes(record: RunRecord | StudyRecord | ValidationRecord) -> list[str]:
    return [LOGIT_NOTES[origin] for origin in LogitOrigin.stored(record["logit_origin"])]


def ranking_of(study: Study, units: Units = Units.METRIC) -> Measure:
    """The performance measure by which the study is ranked."""
    return MEASURES[study.meta.get("rank_by", PERSON_HOURS)].in_units(units)


def named(measure: Measure) -> str:
    """The measure's label as it stands inside a sentence."""
    return measure.label if measure.label[:2].isupper() else measure.label[0].lower() + measure.label[1:]


def point_label(row: Any, swept: list[str]) -> str:
    return ", ".join(f"{key}={row[key]}" for key in swept)


def titles_in(place: Shown) -> dict[str, str]:
    """The column titles of the performance measures that are shown in `place`, by key."""
    return {key: measure.title for key, measure in shown_in(place).items()}


def interval(figure: Measure, row: Any) -> str:
    """Format a row of comparison.csv or designs.csv as "mean ± half-width". "~" marks "not significant"."""
    mean = figure.level(row["mean"]) if pd.isna(row["baseline"]) else figure.number(row["mean"], sign="+")
    spread = "" if pd.isna(row["high"]) else f" ± {figure.number(row['high'] - row['mean'])}"
    return f"{mean}{spread}{' ~' if row['verdict'] == Verdict.NOISE else ''}"


def more_seeds(row: Any) -> str:
    """Say how many more seeds would make a difference statistically significant, if its estimated size is true."""
    seeds = int(row["seeds"])
    deviation = (row["high"] - row["mean"]) * math.sqrt(seeds) / stdtrit(seeds - 1, 0.975)
    if deviation == 0:
        return "it is exactly 0 on every seed"
    needed = (DETECTABLE_DIFFERENCE * deviation / row["mean"]) ** 2 + 2 if row["mean"] else math.inf
    if needed > MAX_SEEDS_SUGGESTED:
        return f"even {MAX_SEEDS_SUGGESTED:,} seeds would hardly settle it"
    more = max(1, math.ceil(needed) - seeds)
    return f"about {float(f'{more:.2g}'):.0f} more seed{'s' * (more > 1)} would settle it"


def listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def model_sentences(record: RunRecord | StudyRecord, models: Sequence[str]) -> list[str]:
    """One sentence that explains each lane-choice model, then the origin of the logit coefficients."""
    sentences = []
    for model in models:
        does = MODELS[kind_of(model)]
        if kind_of(model) is ModelKind.NATIVE and record["simulator"] == Simulator.MACRO:
            does = "means, in the cell model, that nobody changes by choice"
        sentences.append(f"{model} {does}{'; inertia, our extension, keeps some where they are' * has_inertia(model)}.")
    return [*sentences, *logit_notes(record)]
