"""The `Finding` record (a sentence, tables and notes), and the text helpers that all findings share."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd
from scipy.special import stdtrit

from sumo_bridge.common.modes import MILE, Units
from sumo_bridge.common.notes import Note
from sumo_bridge.lane_choice.models import ModelKind, has_inertia, kind_of
from sumo_bridge.report.findings.rows import finished_runs
from sumo_bridge.results.measures import PERSON_HOURS, Measure, Shown, Verdict, measure_in, shown_in
from sumo_bridge.results.phrases import counted, is_from_ctm, listed, plural
from sumo_bridge.results.reader import Study
from sumo_bridge.results.writer import LogitOrigin
from sumo_bridge.road.corridor.diagram import CONGESTED

Table = list[list[str]]
TRIP = "mean_trip_s"
SIGNIFICANT = (Verdict.LOWER, Verdict.HIGHER)
DETECTABLE_DIFFERENCE = 1.96 + 0.84  # In standard errors: the difference that a 5% test detects with 80% power.
MAX_SEEDS_SUGGESTED = 1000
FLAT = 0.005  # Designs that are within this share of the best one are about as good.
QUEUE_SPEED = f"{CONGESTED:.0%} of their free-flow speed"  # Lanes that are slower than this have a queue.
NOT_SIGNIFICANT = "~ marks a change that is not statistically significant."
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


class Finding(NamedTuple):
    sentence: str
    tables: Sequence[Table] = ()
    notes: Sequence[str] = ()
    heading: str = ""
    detail: str = ""  # Further text, shown less prominently after the sentence.
    in_terminal: bool = True  # Otherwise even the verbose terminal output leaves it to the report.
    key_tables: Sequence[Table] = ()  # They stand under the answer, and hold all its measures.
    key_legend: str = ""  # How to read them.
    evidence: Table | None = None  # It stands beside the answer.
    doubt: str = ""  # The nearest thing that would overturn the answer.
    cautions: Sequence[Note] = ()  # They are shown with the stored notes.
    sources: Sequence[str] = ()  # The CSV files that its tables are made from.
    command: str = ""  # For the reader to paste. It follows the detail.


def transposed(table: Table) -> Table:
    return [list(column) for column in zip(*table, strict=True)]


def has_mark(table: Table, mark: str) -> bool:
    """Whether any of the table's values has this mark. Titles do not count."""
    return any(mark in cell for row in table[1:] for cell in row[1:])


def logit_notes(record: Mapping[str, Any]) -> list[str]:
    return [LOGIT_NOTES[origin] for origin in LogitOrigin.stored(record["logit_origin"])]


def length_unit(units: Units) -> tuple[str, float]:
    """The unit of distances along the road, and its length in metres."""
    return ("mi", MILE) if units is Units.US else ("km", 1000.0)


def swept_keys(study: Study, but: str | None = None) -> list[str]:
    return [key for key in study.meta["sweep"] if key != but]


def design_names(study: Study) -> list[str]:
    """Empty in a study of one design."""
    return [design["name"] for design in study.meta.get("designs", ())]


def first_design(study: Study) -> str:
    """The design that all others are compared with."""
    return design_names(study)[0]


def ranking_of(study: Study, units: Units = Units.METRIC) -> Measure:
    """The performance measure by which the study is ranked."""
    return measure_in(study.meta.get("rank_by", PERSON_HOURS), units)


def named(measure: Measure) -> str:
    """The measure's label as it stands inside a sentence. An abbreviation keeps its capitals."""
    label = measure.label
    return label if label[:2].isupper() else lower_first(label)


def lower_first(text: str) -> str:
    return text[0].lower() + text[1:]


def point_label(row: Any, swept: list[str]) -> str:
    return ", ".join(f"{key}={row[key]}" for key in swept)


def titles_in(place: Shown, units: Units = Units.METRIC) -> dict[str, str]:
    """The column titles of the performance measures that are shown in `place`, by key."""
    return {key: measure.in_units(units).title for key, measure in shown_in(place).items()}


def interval(measure: Measure, row: Any) -> str:
    """Format a row of comparison.csv or designs.csv as "mean ± half-width". "~" marks "not significant"."""
    mean = row["mean"]
    high = row["high"]
    verdict = row["verdict"]
    more_decimals = measure.decimals_to_show(mean) if verdict in SIGNIFICANT else 0
    if pd.isna(row["baseline"]):
        cell = measure.level(mean)
    else:
        cell = measure.number(mean, "+", more_decimals)
    if pd.notna(high):
        cell += f" ± {measure.number(high - mean, '', more_decimals)}"
    if verdict == Verdict.NOISE:
        cell += " ~"
    return cell


def more_seeds(row: Any, unit: str = "seed") -> str:
    """A sentence on how many more seeds would make a difference significant, if its estimated size is true."""
    seeds = int(row["seeds"])
    difference = row["mean"]
    deviation = (row["high"] - difference) * math.sqrt(seeds) / stdtrit(seeds - 1, 0.975)
    if deviation == 0:
        return f"It is exactly 0 on every {unit}."
    if difference:
        needed = (DETECTABLE_DIFFERENCE * deviation / difference) ** 2 + 2
    else:
        needed = math.inf
    if needed > MAX_SEEDS_SUGGESTED:
        return f"Even {MAX_SEEDS_SUGGESTED:,} {unit}s would probably not confirm it."
    more = max(1, math.ceil(needed) - seeds)
    return f"About {two_digits(more):.0f} more {plural(more, unit)} would confirm it, if it is real."


def two_digits(value: float) -> float:
    """Rounded to two significant digits."""
    return float(f"{value:.2g}")


def replication(study: Study) -> str:
    """What each repeated run of the study is."""
    return "day" if study.meta.get("days") else "seed"


def replications(study: Study) -> str:
    """Such as "10 seeds"."""
    return counted(len(study.meta["seeds"]), replication(study))


def why_no_interval(study: Study) -> str:
    meta = study.meta
    if len(meta["seeds"]) > 1 and len(finished_runs(study)) == len(study.runs):
        return "Every seed gave the same traffic, so there is no confidence interval."
    if is_from_ctm(meta) and meta["settings"]["macro"].get("arrivals") == "mean":
        return "With mean arrivals, there is no confidence interval."
    return "With one seed, there is no confidence interval."


def without_vote(study: Study) -> list[str]:
    """The models that do not reproduce the measured road. If none does, all count, and `vote_sentences` says so."""
    misfits = study.meta.get("misfits", {})
    return [] if len(misfits) == len(study.meta["models"]) else list(misfits)


def voting_rows(study: Study, table: pd.DataFrame) -> pd.DataFrame:
    """The rows of the models that have a vote."""
    return table[~table["model"].isin(without_vote(study))]


def vote_sentences(study: Study) -> list[str]:
    misfits = study.meta.get("misfits", {})
    if misfits and not without_vote(study):
        reasons = listed([f"{model} ({reason})" for model, reason in misfits.items()])
        return [f"This answer is no prediction, since no model of the study has a vote: {reasons}."]
    return [f"{model} is shown, but has no vote in this answer: {reason}." for model, reason in misfits.items()]


def change_in(measure: Measure, is_lower: bool, size: str) -> str:
    """Such as "saves 3 person-hours" or "raises revenue by 20". `size` is the number, without its unit."""
    if measure.key in (PERSON_HOURS, "vehicle_hours"):
        verb = "saves" if is_lower else "adds"
        return f"{verb} {size} {named(measure)}"
    verb = "lowers" if is_lower else "raises"
    return f"{verb} {named(measure)} by {size} {measure.difference_unit}".strip()


def best_value(measure: Measure, is_highest: bool) -> str:
    """Such as "the fewest person-hours"."""
    lowest = "fewest" if measure.key == PERSON_HOURS else "lowest"
    extreme = "highest" if is_highest else lowest
    return f"the {extreme} {named(measure)}"


def model_sentences(record: Mapping[str, Any], models: Sequence[str]) -> list[str]:
    """One sentence that explains each lane-choice model, then the origin of the logit coefficients."""
    sentences = []
    for model in models:
        kind = kind_of(model)
        does = MODELS[kind]
        if kind is ModelKind.NATIVE and is_from_ctm(record):
            does = "in the cell transmission model, nobody changes lane group by choice"
        if has_inertia(model):
            does += ". With inertia, our extension, some stay where they are"
        sentences.append(f"{model}: {does}.")
    if ModelKind.LOGIT in map(kind_of, models):
        sentences += logit_notes(record)
    return sentences
