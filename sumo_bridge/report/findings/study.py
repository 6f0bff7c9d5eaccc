"""What a study says."""

from typing import Any, NamedTuple

import pandas as pd

from sumo_bridge.modes import Simulator
from sumo_bridge.notes import Topic, has_note
from sumo_bridge.records import Status
from sumo_bridge.report.findings.finding import TRIP, Finding, Table, interval, model_sentences, more_seeds, point_label
from sumo_bridge.results.measures import MEASURES, Measure, Shown, Verdict, shown_in
from sumo_bridge.results.reader import Study

CLEAR = (Verdict.LOWER, Verdict.HIGHER)
SUBJECTS = {  # The figures that may lead, in that order.
    TRIP: "The mean trip",
    "person_hours": "The total of person-hours",
    "mean_trip_eligible_s": "The mean trip of eligible vehicles",
    "mean_trip_ineligible_s": "The mean trip of ineligible vehicles",
}
MAX_COLUMNS = 3  # With more, the differences get a table of their own, to fit a terminal.


class TableColumn(NamedTuple):
    """A model's mean, or its difference from a baseline."""

    model: str
    baseline: str | None = None

    @property
    def title(self) -> str:
        return f"{self.model} - {self.baseline}" if self.baseline else self.model


class TableRow(NamedTuple):
    """One line of a table, and the rows of comparison.csv behind it."""

    label: str
    figure: Measure
    rows: pd.DataFrame


def study_finding(study: Study) -> Finding:
    table = study.comparison
    if table.empty or not (table["figure"] == TRIP).any():
        return Finding("No run of this study has finished.", [])
    leading = _leading_row(study)
    lead = None if leading is None else TableColumn(leading["model"], leading["baseline"])
    headline = f"{_headline(study, leading)} {_swept(study)}".strip()
    return Finding(headline, _tables(study, lead), remarks(study), detail=_other_differences(study, leading))


def remarks(study: Study) -> list[str]:
    meta, found = study.meta, []
    if len(meta["seeds"]) > 1:
        found.append(
            f"Means over {len(meta['seeds'])} seeds ± 95% intervals. Differences are paired by seed; ~ marks "
            "those within the noise."
        )
    found += model_sentences(meta, meta["models"])
    if happened := [MEASURES[key].label.lower() for key in shown_in(Shown.IF_ANY) if key not in _absent(study)]:
        found.append(f"Some runs had these; see runs.csv: {', '.join(happened)}.")
    elif not has_note(meta, Topic.DROPPED):
        found.append("Every trip finished, with no teleport or collision.")
    if meta["simulator"] == Simulator.MACRO:
        found.append("These runs are the cell model's.")
    if not study.complete:
        done = (study.runs["status"] == Status.COMPLETE).sum()
        found.append(f"This study is incomplete: {done} of {len(study.runs)} cases are in these figures.")
    return found


def why_no_interval(study: Study) -> str:
    on_mean = study.meta["simulator"] == Simulator.MACRO and study.meta["settings"]["macro"].get("arrivals") == "mean"
    return " on mean arrivals" if on_mean else "; one seed cannot tell that from noise"


def _absent(study: Study) -> list[str]:
    table = study.comparison
    return [key for key in shown_in(Shown.IF_ANY) if (table.loc[table["figure"] == key, "mean"] == 0).all()]


def _differences(study: Study, figure: str) -> pd.DataFrame:
    """The largest first."""
    table = study.comparison
    rows = table[(table["figure"] == figure) & table["baseline"].notna()]
    return rows.sort_values("mean", key=abs, ascending=False, kind="stable")


def _leading_row(study: Study) -> Any:
    """The largest difference outside the noise, in the first figure that has one. Failing that, the largest."""
    for figure in SUBJECTS:
        rows = _differences(study, figure)
        if not (clear := rows[rows["verdict"].isin(CLEAR)]).empty:
            return clear.iloc[0]
    return None if (rows := _differences(study, TRIP)).empty else rows.iloc[0]


def _tables(study: Study, lead: TableColumn | None) -> list[Table]:
    """Every figure of a plain study; the trip time at each point of a sweep."""
    first, *others = models = study.meta["models"]
    means, differences = [TableColumn(model) for model in models], [TableColumn(model, first) for model in others]
    if lead and lead.baseline != first:
        differences.append(lead)
    table, swept = study.comparison, list(study.meta["sweep"])
    if swept:
        points = table[table["figure"] == TRIP].groupby(swept, sort=False)
        lines = [TableRow(point_label(rows.iloc[0], swept), MEASURES[TRIP], rows) for _, rows in points]
    else:
        figures = table[table["figure"].isin(shown_in(Shown.SUMMARY).keys() - _absent(study))].groupby(
            "figure", sort=False
        )
        lines = [TableRow(MEASURES[key].title, MEASURES[key], rows) for key, rows in figures]
    parts = [means + differences] if len(means + differences) <= MAX_COLUMNS else [means, differences]
    corner = MEASURES[TRIP].title if swept else "Figure"
    return [[[corner, *(c.title for c in columns)], *(_cells(line, columns) for line in lines)] for columns in parts]


def _cells(line: TableRow, columns: list[TableColumn]) -> list[str]:
    found = {
        TableColumn(row["model"], None if pd.isna(row["baseline"]) else row["baseline"]): row
        for _, row in line.rows.iterrows()
    }
    return [line.label, *(interval(line.figure, found[c]) if c in found else "n/a" for c in columns)]


def _headline(study: Study, row: Any) -> str:
    swept = list(study.meta["sweep"])
    if row is None:
        first = study.comparison.query(f"figure == '{TRIP}'").iloc[0]
        where = f" at {point_label(first, swept)}" if swept else ""
        return f"Under {first['model']}, the mean trip takes {interval(MEASURES[TRIP], first)} s{where}."
    unit = MEASURES[row["figure"]].unit
    words = ("shorter", "longer") if unit == "s" else ("lower", "higher")
    size = f"{abs(row['mean']):.1f} {unit} {words[int(row['mean'] > 0)]} than under {row['baseline']}"
    where = f" at {point_label(row, swept)}" if swept else ""
    sentence = f"{SUBJECTS[row['figure']]} under {row['model']} is {size}{where}"
    if row["verdict"] == Verdict.NO_INTERVAL:
        return f"{sentence}{why_no_interval(study)}."
    doubt = f"(± {row['high'] - row['mean']:.1f} {unit} at 95%, {row['seeds']} seeds)"
    if row["verdict"] == Verdict.NOISE:
        return f"{sentence}, which is within the noise {doubt}; {more_seeds(row)}. No models differ by more."
    return f"{sentence} {doubt}."


def _other_differences(study: Study, leading: Any) -> str:
    """Only beside one that is outside the noise."""
    if leading is None or leading["verdict"] not in CLEAR:
        return ""
    if leading["figure"] != TRIP:
        trip = _differences(study, TRIP).iloc[0]
        return f"The mean trip of all vehicles differs only within the noise; {more_seeds(trip)}."
    rows = _differences(study, TRIP).drop(index=leading.name)
    clear, unclear = rows["verdict"].isin(CLEAR).sum(), rows[rows["verdict"] == Verdict.NOISE]
    if rows.empty:
        return ""
    counted = f"Other differences between models outside the noise: {clear} of {len(rows)}."
    if unclear.empty:
        return counted
    largest = unclear.iloc[0]
    return f"{counted} The largest within it is {largest['model']} - {largest['baseline']}; {more_seeds(largest)}."


def _swept(study: Study) -> str:
    """What the sweep does to the first model's trips."""
    table, swept = study.comparison, list(study.meta["sweep"])
    means = table[(table["figure"] == TRIP) & table["baseline"].isna()]
    means = means[means["model"] == means["model"].iloc[0]].sort_values("mean")
    if len(means) < 2:
        return ""
    ends = [f"{row['mean']:.1f} s at {point_label(row, swept)}" for row in (means.iloc[0], means.iloc[-1])]
    return f"Under {means['model'].iloc[0]}, the sweep takes the mean trip from {ends[0]} to {ends[1]}."
