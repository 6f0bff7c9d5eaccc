"""The `Finding` record (a sentence, tables and notes), and the text helpers that all findings share."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from scipy.special import stdtrit

from sumo_bridge.choice.models import ModelKind, has_inertia, kind_of
from sumo_bridge.modes import Simulator, Units
from sumo_bridge.notes import Note
from sumo_bridge.records import Status
from sumo_bridge.results.measures import MEASURES, PERSON_HOURS, Measure, Shown, Verdict, shown_in
from sumo_bridge.results.reader import Study
from sumo_bridge.results.writer import LogitOrigin

Table = list[list[str]]
TRIP = "mean_trip_s"
DETECTABLE_DIFFERENCE = 1.96 + 0.84  # In standard errors: the difference that a 5% test detects with 80% power.
MAX_SEEDS_SUGGESTED = 1000
FLAT = 0.005  # Designs that are within this share of the best one are about as good.
MODELS = {
    ModelKind.NATIVE: "SUMO's own drivers choose their lane",
    ModelKind.BALANCING: "drivers move to the lane group that has more spare capacity (Wright et al., 2018)",
    ModelKind.EXACT: "drivers load both lane groups equally, with the fewest lane changes",
    ModelKind.LOGIT: "each driver weighs the speed and density of both lane groups against the effort of changing",
    ModelKind.FIXED: "a fixed share of the drivers who have a choice use the managed lane",
    ModelKind.OWN: "a model of your own",
}
LOGIT_NOTES = {
    LogitOrigin.DEFAULT: "logit has its default coefficients; it was not fitted to this scenario.",
    LogitOrigin.FITTED: "logit has coefficients fitted to unsteered SUMO drivers.",
    LogitOrigin.SURVEYED: "logit has coefficients fitted to the detector data.",
    LogitOrigin.GIVEN: "logit has coefficients given by the user; they were not fitted here.",
}


@dataclass(frozen=True)
class Finding:
    sentence: str
    tables: list[Table] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    heading: str = ""
    detail: str = ""  # Further text, shown less prominently after the sentence.
    in_terminal: bool = True  # Otherwise even the verbose terminal output leaves it to the report.
    key_tables: list[Table] = field(default_factory=list)  # They stand under the answer, and hold all its measures.
    key_legend: str = ""  # How to read them.
    evidence: Table | None = None  # It stands beside the answer.
    doubt: str = ""  # The nearest thing that would overturn the answer.
    cautions: list[Note] = field(default_factory=list)  # They are shown with the stored notes.
    sources: list[str] = field(default_factory=list)  # The CSV files that its tables are made from.


def transposed(table: Table) -> Table:
    return [list(column) for column in zip(*table, strict=True)]


def logit_notes(record: Mapping[str, Any]) -> list[str]:
    return [LOGIT_NOTES[origin] for origin in LogitOrigin.stored(record["logit_origin"])]


def ranking_of(study: Study, units: Units = Units.METRIC) -> Measure:
    """The performance measure by which the study is ranked."""
    return MEASURES[study.meta.get("rank_by", PERSON_HOURS)].in_units(units)


def named(measure: Measure) -> str:
    """The measure's label as it stands inside a sentence."""
    if measure.label[:2].isupper():
        return measure.label
    return measure.label[0].lower() + measure.label[1:]


def point_label(row: Any, swept: list[str]) -> str:
    return ", ".join(f"{key}={row[key]}" for key in swept)


def titles_in(place: Shown) -> dict[str, str]:
    """The column titles of the performance measures that are shown in `place`, by key."""
    return {key: measure.title for key, measure in shown_in(place).items()}


def interval(figure: Measure, row: Any) -> str:
    """Format a row of comparison.csv or designs.csv as "mean ± half-width". "~" marks "not significant"."""
    more = figure.decimals_to_show(row["mean"]) if row["verdict"] in (Verdict.LOWER, Verdict.HIGHER) else 0
    mean = figure.level(row["mean"]) if pd.isna(row["baseline"]) else figure.number(row["mean"], "+", more)
    spread = "" if pd.isna(row["high"]) else f" ± {figure.number(row['high'] - row['mean'], '', more)}"
    return f"{mean}{spread}{' ~' if row['verdict'] == Verdict.NOISE else ''}"


def more_seeds(row: Any, unit: str = "seed") -> str:
    """A sentence on how many more seeds would make a difference significant, if its estimated size is true."""
    seeds = int(row["seeds"])
    deviation = (row["high"] - row["mean"]) * math.sqrt(seeds) / stdtrit(seeds - 1, 0.975)
    if deviation == 0:
        return f"It is exactly 0 on every {unit}."
    needed = (DETECTABLE_DIFFERENCE * deviation / row["mean"]) ** 2 + 2 if row["mean"] else math.inf
    if needed > MAX_SEEDS_SUGGESTED:
        return f"Even {MAX_SEEDS_SUGGESTED:,} {unit}s would probably not confirm it."
    more = max(1, math.ceil(needed) - seeds)
    return f"About {float(f'{more:.2g}'):.0f} more {unit}{'s' if more > 1 else ''} would confirm it, if it is real."


def replication(study: Study) -> str:
    """What each repeated run of the study is."""
    return "day" if study.meta.get("days") else "seed"


def why_no_interval(study: Study) -> str:
    if len(study.meta["seeds"]) > 1 and (study.runs["status"] == Status.COMPLETE).all():
        return "Every seed gave the same traffic, so there is no confidence interval."
    if study.meta["simulator"] == Simulator.MACRO and study.meta["settings"]["macro"].get("arrivals") == "mean":
        return "With mean arrivals, there is no confidence interval."
    return "With one seed, there is no confidence interval."


def without_vote(study: Study) -> list[str]:
    """The models that do not reproduce the measured road. If none does, all count, and `vote_sentences` says so."""
    misfits = study.meta.get("misfits", {})
    return [] if len(misfits) == len(study.meta["models"]) else list(misfits)


def vote_sentences(study: Study) -> list[str]:
    misfits = study.meta.get("misfits", {})
    if misfits and not without_vote(study):
        reasons = listed([f"{model} ({reason})" for model, reason in misfits.items()])
        return [f"This answer is no prediction, since no model of the study has a vote: {reasons}."]
    return [f"{model} is shown, but has no vote in this answer: {reason}." for model, reason in misfits.items()]


def counted(count: int, name: str) -> str:
    return f"{count or 'no'} {name}{'s' if count != 1 else ''}"


def change_in(measure: Measure, is_lower: bool, size: str) -> str:
    """Such as "saves 3 person-hours" or "raises revenue by 20". `size` is the number, without its unit."""
    if measure.key in (PERSON_HOURS, "vehicle_hours"):
        return f"{'saves' if is_lower else 'adds'} {size} {named(measure)}"
    return f"{'lowers' if is_lower else 'raises'} {named(measure)} by {size} {measure.difference_unit}".strip()


def best_value(measure: Measure, is_highest: bool) -> str:
    return f"the {'highest' if is_highest else 'fewest' if measure.key == PERSON_HOURS else 'lowest'} {named(measure)}"


def listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def model_sentences(record: Mapping[str, Any], models: Sequence[str]) -> list[str]:
    """One sentence that explains each lane-choice model, then the origin of the logit coefficients."""
    sentences = []
    for model in models:
        does = MODELS[kind_of(model)]
        if kind_of(model) is ModelKind.NATIVE and record["simulator"] == Simulator.MACRO:
            does = "in the cell transmission model, nobody changes lane group by choice"
        sentences.append(
            f"{model}: {does}."
            + (" With inertia, our extension, some stay where they are." if has_inertia(model) else "")
        )
    if ModelKind.LOGIT in map(kind_of, models):
        return [*sentences, *logit_notes(record)]
    return sentences
