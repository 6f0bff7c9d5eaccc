"""The answer of a study of one design: the largest difference between its choice models."""

from collections.abc import Iterator
from typing import Any

from sumo_bridge.report.findings.comparison import Comparison
from sumo_bridge.report.findings.finding import SIGNIFICANT, interval, named, why_no_interval
from sumo_bridge.report.findings.rows import largest_difference, rows_where
from sumo_bridge.results.measures import Verdict

SUBJECTS = {
    "mean_trip_s": "The mean trip",
    "person_hours": "The total of person-hours",
    "mean_trip_eligible_s": "The mean trip of eligible vehicles",
    "mean_trip_ineligible_s": "The mean trip of ineligible vehicles",
}


def model_difference_sentences(models: Comparison) -> Iterator[str]:
    measure = models.measure
    subject = SUBJECTS.get(measure.key, f"The {named(measure)}")
    means = models.means(measure.key)
    model = means["name"].iloc[0]
    means = rows_where(means, name=model).sort_values("mean")
    lowest = means.iloc[0]
    highest = means.iloc[-1]
    if models.has_differences:
        yield from _largest_difference(models, subject)
    elif len(means) == 1:
        yield f"{subject} under {model} is {interval(measure, lowest)} {measure.symbol}{_at(lowest)}."
    if len(means) > 1:
        low, high = [f"{measure.level(row['mean'])} {measure.symbol}{_at(row)}" for row in (lowest, highest)]
        yield f"Under {model}, the sweep takes {subject.lower()} from {low} to {high}."


def _largest_difference(models: Comparison, subject: str) -> Iterator[str]:
    """The largest one that is statistically significant, if any is."""
    measure = models.measure
    rows = models.differences(measure.key)
    significant = rows[rows["verdict"].isin(SIGNIFICANT)]
    candidates = rows if significant.empty else significant
    row = largest_difference(candidates)
    difference = row["mean"]
    less, more = ("shorter", "longer") if measure.unit == "s" else ("lower", "higher")
    direction = more if difference > 0 else less
    size = f"{measure.amount(abs(difference))} {direction}"
    sentence = f"{subject} under {row['name']} is {size} than under {row['baseline']}{_at(row)}"
    if row["verdict"] == Verdict.NO_INTERVAL:
        yield f"{sentence}. {why_no_interval(models.study)}"
        return
    yield f"{sentence} (95% confidence interval: ± {measure.amount(row['high'] - difference)})."
    if row["verdict"] == Verdict.NOISE:
        yield "That is the largest difference between the models, and it is not statistically significant."


def _at(row: Any) -> str:
    """The row's point of the sweep, after a space."""
    point = row["point"]
    return f" at {point}" if point else ""
