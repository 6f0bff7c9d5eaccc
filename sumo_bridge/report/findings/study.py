"""The findings of a study that compares lane-choice models."""

from typing import Any, NamedTuple

import pandas as pd

from sumo_bridge.modes import Simulator, Units
from sumo_bridge.notes import Topic, has_note
from sumo_bridge.records import Status
from sumo_bridge.report.findings.cases import case_keys, case_table
from sumo_bridge.report.findings.finding import (
    TRIP,
    Finding,
    Table,
    counted,
    interval,
    model_sentences,
    more_seeds,
    named,
    point_label,
    ranking_of,
    replication,
)
from sumo_bridge.results.measures import MEASURES, PERSON_HOURS, Measure, Shown, Verdict, shown_in
from sumo_bridge.results.reader import Study

CLEAR = (Verdict.LOWER, Verdict.HIGHER)
SUBJECTS = {  # The performance measures that the headline may report, in order of preference.
    TRIP: "The mean trip",
    "person_hours": "The total of person-hours",
    "mean_trip_eligible_s": "The mean trip of eligible vehicles",
    "mean_trip_ineligible_s": "The mean trip of ineligible vehicles",
}
KEY_MEASURES = (TRIP, PERSON_HOURS, "managed_share")
MAX_COLUMNS = 3  # With more columns, the differences go into a second table, so that each fits a terminal.


class TableColumn(NamedTuple):
    """A column with one model's mean, or with its difference from a baseline model."""

    model: str
    baseline: str | None = None

    @property
    def title(self) -> str:
        return f"{self.model} - {self.baseline}" if self.baseline else self.model


class TableRow(NamedTuple):
    """One row of a table, with the rows of comparison.csv that supply its values."""

    label: str
    figure: Measure
    rows: pd.DataFrame


def study_finding(study: Study, units: Units) -> Finding:
    table = study.comparison
    if table.empty or not (table["figure"] == TRIP).any():
        return Finding("No run of this study has finished.", [])
    leading = _leading_row(study)
    lead = None if leading is None else TableColumn(leading["model"], leading["baseline"])
    headline = f"{_headline(study, leading, units)} {_sweep_sentence(study)}".strip()
    tables, detail = _tables(study, lead, units), _other_differences(study, leading)
    key_table = tables[0] if study.meta["sweep"] else _key_table(study, units)
    return Finding(headline, tables, remarks(study), detail=detail, key_table=key_table, key_legend=legend(study))


def _key_table(study: Study, units: Units) -> Table:
    """A row for each model, with the main measures."""
    means = study.comparison[study.comparison["baseline"].isna()]
    keys = dict.fromkeys(key for key in (*KEY_MEASURES, ranking_of(study).key) if (means["figure"] == key).any())
    _, *rows = case_table(means, ["model"], dict.fromkeys(keys, ""))
    return [["Model", *(MEASURES[key].title for key in keys)], *rows]


def legend(study: Study) -> str:
    if study.comparison["high"].isna().all():
        return ""
    count = counted(len(study.meta["seeds"]), replication(study))
    return f"Means of {count}. ± is the 95% confidence interval."


def remarks(study: Study) -> list[str]:
    meta, found = study.meta, []
    if study.comparison["high"].notna().any():
        paired = (
            f"Differences are paired by {replication(study)}, and ~ marks one that is not statistically significant."
        )
        found.append(f"{legend(study)} {paired}")
    if precision := meta.get("precision"):
        found.append(
            f"Seeds were added until the differences were known to {precision['wanted']}; the widest interval is "
            f"{precision['reached']}. The intervals are widened a little, to allow for that rule."
        )
    if partial := _partly_missing(study):
        found.append(f"Some seeds have no value of these, so their means are over fewer: {', '.join(partial)}.")
    found += model_sentences(meta, meta["models"])
    if happened := [MEASURES[key].label.lower() for key in shown_in(Shown.IF_ANY) if key not in _all_zero(study)]:
        found.append(f"Some runs had these; see runs.csv: {', '.join(happened)}.")
    elif not has_note(meta, Topic.DROPPED):
        found.append("Every trip finished, with no teleport or collision.")
    if meta["simulator"] == Simulator.MACRO:
        found.append("These runs were made in the cell transmission model (CTM), not in SUMO.")
    if not study.complete:
        done = (study.runs["status"] == Status.COMPLETE).sum()
        found.append(f"This study is incomplete: {done} of {len(study.runs)} runs are in these results.")
    return found


def _partly_missing(study: Study) -> list[str]:
    """The measures that a design and model has on only some of its finished seeds, such as a short run's throughput."""
    table, cases = study.comparison, case_keys(study)
    means = table[table["baseline"].isna() & table["figure"].isin(shown_in(Shown.SUMMARY))]
    fewer = means["seeds"] < means.groupby(cases, dropna=False)["seeds"].transform("max")
    return [named(MEASURES[key]) for key in dict.fromkeys(means.loc[fewer, "figure"])]


def why_no_interval(study: Study) -> str:
    on_mean = study.meta["simulator"] == Simulator.MACRO and study.meta["settings"]["macro"].get("arrivals") == "mean"
    if len(study.meta["seeds"]) > 1 and (study.runs["status"] == Status.COMPLETE).all():
        return "Every seed gave the same traffic, so there is no confidence interval."
    return f"With {'mean arrivals' if on_mean else 'one seed'}, there is no confidence interval."


def _all_zero(study: Study) -> list[str]:
    table = study.comparison
    return [key for key in shown_in(Shown.IF_ANY) if (table.loc[table["figure"] == key, "mean"] == 0).all()]


def _differences(study: Study, measure: str) -> pd.DataFrame:
    """The differences between models in one performance measure, the largest in absolute value first."""
    table = study.comparison
    rows = table[(table["figure"] == measure) & table["baseline"].notna()]
    return rows.sort_values("mean", key=abs, ascending=False, kind="stable")


def _leading_row(study: Study) -> Any:
    """The row of comparison.csv that the headline reports, or None if no models are compared.

    It is the largest statistically significant difference in the first measure of SUBJECTS that has one. If none is
    significant, it is the largest difference in mean trip time. A measure that the user ranks by comes first.
    """
    if (ranking := ranking_of(study).key) != PERSON_HOURS and not (rows := _differences(study, ranking)).empty:
        return (significant if len(significant := rows[rows["verdict"].isin(CLEAR)]) else rows).iloc[0]
    for measure in SUBJECTS:
        rows = _differences(study, measure)
        if not (significant := rows[rows["verdict"].isin(CLEAR)]).empty:
            return significant.iloc[0]
    return None if (rows := _differences(study, TRIP)).empty else rows.iloc[0]


def _tables(study: Study, lead: TableColumn | None, units: Units) -> list[Table]:
    """Tables of all summary measures or, for a sweep, of the mean trip time at each sweep point."""
    first, *others = models = study.meta["models"]
    means, differences = [TableColumn(model) for model in models], [TableColumn(model, first) for model in others]
    if lead and lead.baseline != first:
        differences.append(lead)
    table, swept, ranking = study.comparison, list(study.meta["sweep"]), ranking_of(study, units)
    of_sweep, shown = MEASURES[TRIP] if ranking.key == PERSON_HOURS else ranking, shown_in(Shown.SUMMARY, units)
    if swept:
        points = table[table["figure"] == of_sweep.key].groupby(swept, sort=False)
        lines = [TableRow(point_label(rows.iloc[0], swept), of_sweep, rows) for _, rows in points]
    else:
        by_measure = table[table["figure"].isin(shown.keys() - _all_zero(study))].groupby("figure", sort=False)
        lines = [TableRow(shown[key].title, shown[key], rows) for key, rows in by_measure]
    parts = [means + differences] if len(means + differences) <= MAX_COLUMNS else [means, differences]
    corner = of_sweep.title if swept else "Measure"
    return [[[corner, *(c.title for c in columns)], *(_cells(line, columns) for line in lines)] for columns in parts]


def _cells(line: TableRow, columns: list[TableColumn]) -> list[str]:
    found = {
        TableColumn(row["model"], None if pd.isna(row["baseline"]) else row["baseline"]): row
        for _, row in line.rows.iterrows()
    }
    return [line.label, *(interval(line.figure, found[c]) if c in found else "n/a" for c in columns)]


def _headline(study: Study, row: Any, units: Units) -> str:
    swept = list(study.meta["sweep"])
    if row is None:
        first = study.comparison.query(f"figure == '{TRIP}'").iloc[0]
        where = f" at {point_label(first, swept)}" if swept else ""
        return f"Under {first['model']}, the mean trip takes {interval(MEASURES[TRIP], first)} s{where}."
    measure = MEASURES[row["figure"]].in_units(units)
    words = ("shorter", "longer") if measure.unit == "s" else ("lower", "higher")
    size = f"{measure.amount(abs(row['mean']))} {words[int(row['mean'] > 0)]} than under {row['baseline']}"
    where = f" at {point_label(row, swept)}" if swept else ""
    subject = SUBJECTS.get(measure.key, f"The {named(measure)}")
    sentence = f"{subject} under {row['model']} is {size}{where}"
    if row["verdict"] == Verdict.NO_INTERVAL:
        return f"{sentence}. {why_no_interval(study)}"
    sentence += f" (95% confidence interval: ± {measure.amount(row['high'] - row['mean'])})."
    if row["verdict"] == Verdict.NOISE:
        return f"{sentence} That is the largest difference between the models, and it is not statistically significant."
    return sentence


def _other_differences(study: Study, leading: Any) -> str:
    """Describe the remaining differences."""
    unit = replication(study)
    if leading is None or leading["verdict"] not in CLEAR:
        return more_seeds(leading, unit) if leading is not None and leading["verdict"] == Verdict.NOISE else ""
    if leading["figure"] != TRIP:
        trips = _differences(study, TRIP)
        if not (trips["verdict"] == Verdict.NOISE).all():
            return ""
        return f"For the mean trip of all vehicles, no difference is significant. {more_seeds(trips.iloc[0], unit)}"
    rows = _differences(study, TRIP).drop(index=leading.name)
    significant, not_significant = rows["verdict"].isin(CLEAR).sum(), rows[rows["verdict"] == Verdict.NOISE]
    if rows.empty:
        return ""
    others = f"Of the other {len(rows)} differences between models, {significant} are statistically significant."
    if not_significant.empty:
        return others
    largest = not_significant.iloc[0]
    return (
        f"{others} The largest of the rest is {largest['model']} - {largest['baseline']}. {more_seeds(largest, unit)}"
    )


def _sweep_sentence(study: Study) -> str:
    """A sentence on the range of the first model's mean trip time over the sweep."""
    table, swept = study.comparison, list(study.meta["sweep"])
    means = table[(table["figure"] == TRIP) & table["baseline"].isna()]
    means = means[means["model"] == means["model"].iloc[0]].sort_values("mean")
    if len(means) < 2:
        return ""
    ends = [f"{row['mean']:.1f} s at {point_label(row, swept)}" for row in (means.iloc[0], means.iloc[-1])]
    return f"Under {means['model'].iloc[0]}, the sweep takes the mean trip from {ends[0]} to {ends[1]}."
