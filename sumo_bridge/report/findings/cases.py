"""Tables with a row for each case of a study: a design, a model and a point of the sweep."""

from typing import Any

import pandas as pd

from sumo_bridge.report.findings.finding import Table, interval, point_label, swept_keys
from sumo_bridge.report.findings.rows import means_in, rows_where
from sumo_bridge.results.measures import MEASURES
from sumo_bridge.results.phrases import joined
from sumo_bridge.results.reader import Study

NAME_KEYS = ("design", "model")


def case_keys(study: Study, but: str | None = None) -> list[str]:
    """The columns that tell the cases apart."""
    names = NAME_KEYS if "design" in study.comparison else ["model"]
    return [key for key in (*names, *swept_keys(study)) if key != but]


def case_label(row: Any, keys: list[str]) -> str:
    """Such as "HOT lane, logit, price=2"."""
    names = [row[key] for key in keys if key in NAME_KEYS]
    swept = [key for key in keys if key not in NAME_KEYS]
    return joined([*names, point_label(row, swept)], ", ")


def cases_with(study: Study, figure: str) -> pd.DataFrame:
    """The means in comparison.csv of the cases that have this measure."""
    means = means_in(study.comparison)
    return means.merge(rows_where(means, figure=figure)[case_keys(study)])


def case_table(rows: pd.DataFrame, keys: list[str], titles: dict[str, str]) -> Table:
    body = []
    for _, case_rows in rows.groupby(keys, sort=False):
        cells = {row["figure"]: interval(MEASURES[row["figure"]], row) for _, row in case_rows.iterrows()}
        body.append([case_label(case_rows.iloc[0], keys), *(cells.get(key, "n/a") for key in titles)])
    return [["Case", *titles.values()], *body]
