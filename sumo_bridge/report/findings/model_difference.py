"""The answer of a study of one design: the largest difference between its choice models."""

from collections.abc import Iterator

from sumo_bridge.report.findings.comparison import SIGNIFICANT, Comparison
from sumo_bridge.report.findings.finding import interval, named, why_no_interval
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
    means = means[means["name"] == means["name"].iloc[0]].sort_values("mean")
    lowest = means.iloc[0]
    highest = means.iloc[-1]
    if models.has_differences:
        yield from _largest_difference(models, subject)
    elif len(means) == 1:
        yield f"{subject} under {lowest['name']} is {interval(measure, lowest)} {measure.symbol}{_at(lowest['point'])}."
    if len(means) > 1:
        ends = [f"{measure.level(row['mean'])} {measure.symbol}{_at(row['point'])}" for row in (lowest, highest)]
        yield f"Under {lowest['name']}, the sweep takes {subject.lower()} from {ends[0]} to {ends[1]}."


def _largest_difference(models: Comparison, subject: str) -> Iterator[str]:
    """The largest one that is statistically significant, if any is."""
    measure = models.measure
    rows = models.differences(measure.key)
    significant = rows[rows["verdict"].isin(SIGNIFICANT)]
    candidates = rows if significant.empty else significant
    row = candidates.loc[candidates["mean"].abs().idxmax()]
    less, more = ("shorter", "longer") if measure.unit == "s" else ("lower", "higher")
    size = f"{measure.amount(abs(row['mean']))} {more if row['mean'] > 0 else less}"
    sentence = f"{subject} under {row['name']} is {size} than under {row['baseline']}{_at(row['point'])}"
    if row["verdict"] == Verdict.NO_INTERVAL:
        yield f"{sentence}. {why_no_interval(models.study)}"
        return
    yield f"{sentence} (95% confidence interval: ± {measure.amount(row['high'] - row['mean'])})."
    if row["verdict"] == Verdict.NOISE:
        yield "That is the largest difference between the models, and it is not statistically significant."


def _at(point: str) -> str:
    return f" at {point}" if point else ""
