"""The findings of a study, whether it compares designs or choice models."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import combinations

from sumo_bridge.common.errors import InputError
from sumo_bridge.common.modes import Units
from sumo_bridge.common.notes import Note, Topic, has_note, stored_notes
from sumo_bridge.report.findings.best_design import best_design_sentences, who_gains
from sumo_bridge.report.findings.carpools import break_even_findings, fixed_demand_findings
from sumo_bridge.report.findings.cases import case_keys
from sumo_bridge.report.findings.comparison import Comparison, number_format
from sumo_bridge.report.findings.finding import (
    NOT_SIGNIFICANT,
    TRIP,
    Finding,
    Table,
    has_mark,
    model_sentences,
    more_seeds,
    named,
    replication,
    replications,
    transposed,
    vote_sentences,
    without_vote,
)
from sumo_bridge.report.findings.model_difference import model_difference_sentences
from sumo_bridge.report.findings.rows import has_intervals, largest_difference, means_in, rows_where
from sumo_bridge.report.findings.sensitivity import sensitivity_findings, sensitivity_sentences
from sumo_bridge.report.findings.tolls import GOALS, best_price_answer
from sumo_bridge.results.break_even import favours_carpools
from sumo_bridge.results.measures import MEASURES, PERSON_HOURS, Shown, Verdict, measure_in, shown_in
from sumo_bridge.results.phrases import is_from_ctm, listed
from sumo_bridge.results.reader import Study
from sumo_bridge.results.run_notes import BACKLOG, OUTSIDE_THE_ROAD, is_long_backlog
from sumo_bridge.results.speed_standard import MISSED_STANDARD
from sumo_bridge.results.thresholds import AT_STANDARD, STANDARD, exact_percent

MODEL_KEY_MEASURES = (TRIP, PERSON_HOURS, "managed_share")


def study_findings(study: Study, units: Units) -> list[Finding]:
    everything = Comparison(study, units)
    if not everything.is_of_designs:
        return [_of_models(everything)]
    voters = Comparison(study, units, without_vote(study))
    if not voters.has_differences:
        return [Finding(f"No two designs of this study have a finished run with {named(voters.measure)} to compare.")]
    break_even = break_even_findings(study, units)
    key_table = everything.key_table()
    caption = "If every design had the same carpool shift" if break_even else ""
    answer = Finding(
        " ".join([*best_design_sentences(voters), *vote_sentences(study)]),
        [everything.changes_table()],
        [*_definitions(study), *_remarks(study)],
        caption,
        " ".join(_pairs(voters)),
        key_tables=[key_table],
        key_legend=_legend(everything, key_table, has_changes=True),
        doubt=" ".join(sensitivity_sentences(voters)),
        cautions=[*_backlog_caution(voters), *_speed_caution(voters)],
        sources=[everything.file],
    )
    what_would_change_it = sensitivity_findings(study) or fixed_demand_findings(voters)
    return [*break_even, answer, *what_would_change_it, who_gains(everything)]


def _of_models(models: Comparison) -> Finding:
    study = models.study
    if models.means(models.measure.key).empty:
        return Finding("No run of this study has finished.")
    prices = best_price_answer(study)
    if models.swept and not prices:
        key_table = models.key_table()
        has_changes = len(models.names) > 1
    else:
        keys = GOALS if prices else (*MODEL_KEY_MEASURES, models.measure.key)
        key_table = models.by_case({key: measure_in(key, models.units).title for key in keys})
        has_changes = False
    return Finding(
        prices or " ".join(model_difference_sentences(models)),
        [_all_measures(models)],
        list(_remarks(study)),
        detail=" ".join(_pairs(models)),
        key_tables=[key_table],
        key_legend=_legend(models, key_table, has_changes),
        sources=[models.file],
    )


def _all_measures(models: Comparison) -> Table:
    """A sweep has too many cases for that, so it gets only the measure of the answer."""
    if models.swept:
        return models.changes_table()
    never_happened = _never_happened(models.study)
    shown = shown_in(Shown.SUMMARY, models.units).items()
    titles = {key: measure.title for key, measure in shown if key not in never_happened}
    table = transposed(models.by_case(titles, with_changes=True))
    table[0][0] = "Measure"
    return table


def _pairs(compared: Comparison) -> Iterator[str]:
    """The best alternative against each other one, and then the significant differences among the others."""
    for name, rival in combinations(compared.best_first, 2):
        rows = compared.contest(name, rival)
        for clear in (rows[rows["wins"]], rows[rows["loses"]]):
            if not clear.empty:
                yield f"{name} {compared.change(clear)}{compared.where(clear)}."
        unclear = rows_where(rows, verdict=Verdict.NOISE)
        if name != compared.best_first[0] or unclear.empty:
            continue
        largest = largest_difference(unclear)
        mean, high = largest[["mean", "high"]] * compared.measure.scale
        form = number_format(mean)
        size = f"{mean:+{form}} ± {high - mean:{form}} {compared.measure.difference_unit}".strip()
        yield f"The difference between {name} and {rival} is not significant{compared.where(unclear)}."
        yield f"Under {largest['case']} it is {size}." if largest["case"] else f"It is {size}."
        yield more_seeds(largest, replication(compared.study))


def _legend(compared: Comparison, key_table: Table, has_changes: bool) -> str:
    """`has_changes` says whether the table has the changes from the first alternative."""
    study = compared.study
    sentences = [f"In brackets: the change from {compared.names[0]}."] if has_changes else []
    if has_intervals(study.comparison):
        sentences.append(f"± is the 95% confidence interval over {replications(study)}.")
    if has_mark(key_table, "~"):
        sentences.append(NOT_SIGNIFICANT)
    return " ".join(sentences)


def _backlog_caution(designs: Comparison) -> Iterator[Note]:
    backlogs = {}
    for design in designs.names:
        backlog = designs.means("backlog_veh", name=design)["mean"].max()
        vehicles = designs.means("vehicles", name=design)["mean"].mean()
        if is_long_backlog(backlog, vehicles):
            backlogs[design] = backlog
    if backlogs:
        counts = listed([f"{backlog:,.0f} with {design}" for design, backlog in Counter(backlogs).most_common()])
        worst = f"Many vehicles wait outside the road: at the peak of a run, on average {counts}."
        yield Note(Topic.WAITING, f"{worst} {OUTSIDE_THE_ROAD}", BACKLOG)


def _speed_caution(designs: Comparison) -> Iterator[Note]:
    """The standard is for HOV and HOT lanes."""
    misses = []
    for design in filter(favours_carpools, designs.study.meta["designs"]):
        name = design["name"]
        worst = designs.means(AT_STANDARD, name=name).nsmallest(1, "mean")
        if worst.empty:
            continue
        share = worst["mean"].item()
        if not STANDARD.passes(share) and _is_judged(designs.study, name):
            misses.append(f"{STANDARD.percent(share, 0)} with {name}{designs.where(worst)}")
    if misses:
        text = (
            f"The US standard asks that an HOV or HOT lane runs at 45 mph (72 km/h) for {exact_percent(STANDARD.low)} "
            f"of the peak. Here that share is only {listed(misses)}."
        )
        yield Note(Topic.ANSWER, text, MISSED_STANDARD)


def _is_judged(study: Study, design: str) -> bool:
    """Whether the design's worst run has the note on the standard. A lane that was open throughout has none."""
    runs = rows_where(study.runs, design=design)
    worst = runs.loc[runs[AT_STANDARD].idxmin(), "run"]
    with suppress(InputError):  # A user may delete the runs to save space.
        return any(note.case == MISSED_STANDARD for note in stored_notes(study.run(worst).meta))
    return True


def _definitions(study: Study) -> Iterator[str]:
    for design in study.meta["designs"]:
        name = design["name"]
        given = design.get("argument") or design.get("scenario", name)
        definition = f"{name}: {design['description']}."
        yield definition if given == name else f"{definition} It was given as {given}."


def _remarks(study: Study) -> Iterator[str]:
    meta = study.meta
    if has_intervals(study.comparison):
        yield (
            f"Means of {replications(study)}. ± is the 95% confidence interval. Differences are paired "
            f"by {replication(study)}, and ~ marks one that is not statistically significant."
        )
    if precision := meta.get("precision"):
        yield (
            f"Seeds were added until the differences were known to {precision['wanted']}; the widest interval is "
            f"{precision['reached']}. The intervals are widened a little, to allow for that rule."
        )
    if partial := _partly_missing(study):
        yield f"Some seeds have no value of these, so their means are over fewer: {', '.join(partial)}."
    yield from model_sentences(meta, meta["models"])
    never_happened = _never_happened(study)
    happened = [named(measure) for key, measure in shown_in(Shown.IF_ANY).items() if key not in never_happened]
    if happened:
        yield f"Some runs had these; see runs.csv: {', '.join(happened)}."
    elif not has_note(meta, Topic.DROPPED):
        yield "Every trip finished, with no teleport or collision."
    if is_from_ctm(meta):
        yield "These runs were made in the cell transmission model (CTM), not in SUMO."


def _partly_missing(study: Study) -> list[str]:
    """The measures that a design and model has on only some of its finished seeds, such as a short run's throughput."""
    means = means_in(study.comparison)
    means = means[means["figure"].isin(shown_in(Shown.SUMMARY))]
    has_fewer = means["seeds"] < means.groupby(case_keys(study), dropna=False)["seeds"].transform("max")
    return [named(MEASURES[key]) for key in dict.fromkeys(means.loc[has_fewer, "figure"])]


def _never_happened(study: Study) -> list[str]:
    """The unwanted events, such as teleports, that no run had."""
    return [key for key in shown_in(Shown.IF_ANY) if (rows_where(study.comparison, figure=key)["mean"] == 0).all()]
