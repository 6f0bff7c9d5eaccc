"""What a study says."""

from typing import Any, NamedTuple

import pandas as pd

from sumo_bridge.modes import Simulator
from sumo_bridge.report.finding import TRIP, Finding, Table, logit_notes
from sumo_bridge.results.figures import FIGURES, Figure, Verdict
from sumo_bridge.results.folder import Status
from sumo_bridge.results.reader import Study

MISHAPS = ("unfinished_veh", "never_entered_veh", "discarded_veh", "teleports", "collisions")
MAX_COLUMNS = 3  # With more, the differences get a table of their own, to fit a terminal.


class Column(NamedTuple):
    """A model's mean, or its difference from a baseline."""

    model: str
    baseline: str | None = None

    @property
    def title(self) -> str:
        return f"{self.model} - {self.baseline}" if self.baseline else self.model


class Line(NamedTuple):
    """One line of a table, and the rows of comparison.csv behind it."""

    label: str
    figure: Figure
    rows: pd.DataFrame


def point_label(row: Any, swept: list[str]) -> str:
    return ", ".join(f"{key}={row[key]}" for key in swept)


def study_finding(study: Study) -> Finding:
    table = study.comparison
    if table.empty or not (table["figure"] == TRIP).any():
        return Finding("No run of this study has finished.", [])
    absent = [key for key in MISHAPS if (table.loc[table["figure"] == key, "mean"] == 0).all()]
    lead = _leading_pair(study.meta["models"])
    return Finding(_headline(study, lead), _tables(study, lead, absent), _remarks(study, absent))


def _leading_pair(models: list[str]) -> Column:
    """Balancing and logit if both ran, else the last model and the first."""
    pair = [model for model in models if model in ("balancing", "logit")]
    baseline, model = pair if len(pair) == 2 else (models[0], models[-1])
    return Column(model, baseline)


def _tables(study: Study, lead: Column, absent: list[str]) -> list[Table]:
    """Every figure of a plain study; the trip time at each point of a sweep."""
    first, *others = models = study.meta["models"]
    means, differences = [Column(model) for model in models], [Column(model, first) for model in others]
    if lead.baseline != first:
        differences.append(lead)
    table, swept = study.comparison, list(study.meta["sweep"])
    if swept:
        points = table[table["figure"] == TRIP].groupby(swept, sort=False)
        lines = [Line(point_label(rows.iloc[0], swept), FIGURES[TRIP], rows) for _, rows in points]
    else:
        figures = table[~table["figure"].isin(absent)].groupby("figure", sort=False)
        lines = [Line(FIGURES[key].title, FIGURES[key], rows) for key, rows in figures]
    parts = [means + differences] if len(means + differences) <= MAX_COLUMNS else [means, differences]
    corner = FIGURES[TRIP].title if swept else "Figure"
    return [[[corner, *(c.title for c in columns)], *(_cells(line, columns) for line in lines)] for columns in parts]


def _cells(line: Line, columns: list[Column]) -> list[str]:
    found = {
        Column(row["model"], None if pd.isna(row["baseline"]) else row["baseline"]): row
        for _, row in line.rows.iterrows()
    }
    return [line.label, *(_interval(line.figure, found[c]) if c in found else "n/a" for c in columns)]


def _interval(figure: Figure, row: Any) -> str:
    mean = figure.number(row["mean"], sign="" if pd.isna(row["baseline"]) else "+")
    spread = "" if pd.isna(row["high"]) else f" ± {figure.number(row['high'] - row['mean'])}"
    return f"{mean}{spread}{' ~' if row['verdict'] == Verdict.NOISE else ''}"


def _remarks(study: Study, absent: list[str]) -> list[str]:
    meta, remarks = study.meta, []
    in_sumo = meta["simulator"] == Simulator.SUMO
    if len(meta["seeds"]) > 1:
        remarks.append(
            f"Means over {len(meta['seeds'])} seeds ± 95% intervals. Differences are paired by seed; ~ marks "
            "those within the noise."
        )
    remarks += logit_notes(meta)
    if happened := [FIGURES[key].label.lower() for key in MISHAPS if key not in absent]:
        remarks.append(f"Some runs had these; see runs.csv: {', '.join(happened)}.")
    else:
        remarks.append("Every trip finished, with no teleport or collision.")
    if not in_sumo:
        remarks.append("These runs are the cell model's. In it, native means that nobody changes.")
    if not study.complete:
        done = (study.runs["status"] == Status.COMPLETE).sum()
        remarks.append(f"This study is incomplete: {done} of {len(study.runs)} cases are in these figures.")
    return remarks


def _headline(study: Study, lead: Column) -> str:
    swept, trips = bool(study.meta["sweep"]), study.comparison.query(f"figure == '{TRIP}'")
    rows = trips[(trips["model"] == lead.model) & (trips["baseline"] == lead.baseline)]
    if rows.empty:
        first = trips[trips["baseline"].isna()].iloc[0]
        where = " at the first swept point" if swept else ""
        return f"Under {first['model']}, the mean trip takes {_interval(FIGURES[TRIP], first)} s{where}."
    subject = f"The mean trip under {lead.model}"
    if (rows["seeds"] > 1).any():
        return f"{subject} is {_count_verdicts(rows, lead) if swept else _with_interval(rows.iloc[0], lead)}."
    size = _size(rows.iloc[0], lead)
    if swept:
        size = f"{rows['mean'].min():+.1f} to {rows['mean'].max():+.1f} s from that under {lead.baseline}"
    on_mean = study.meta["simulator"] == Simulator.MACRO and study.meta["settings"]["macro"].get("arrivals") == "mean"
    return f"{subject} is {size}{' on mean arrivals' if on_mean else '; one seed cannot tell that from noise'}."


def _size(row: Any, lead: Column) -> str:
    return f"{abs(row['mean']):.1f} s {'shorter' if row['mean'] < 0 else 'longer'} than under {lead.baseline}"


def _with_interval(row: Any, lead: Column) -> str:
    doubt = ", which is within the noise" if row["verdict"] == Verdict.NOISE else ""
    return f"{_size(row, lead)}{doubt} (± {row['high'] - row['mean']:.1f} s at 95%, {row['seeds']} seeds)"


def _count_verdicts(rows: pd.DataFrame, lead: Column) -> str:
    lower, higher, noise = ((rows["verdict"] == v).sum() for v in (Verdict.LOWER, Verdict.HIGHER, Verdict.NOISE))
    return (
        f"shorter than under {lead.baseline} at {lower} of {len(rows)} swept points, longer at {higher}, and within "
        f"the noise at {noise}"
    )
