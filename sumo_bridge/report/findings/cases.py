"""Tables with a row for each case of a study: a design, a model and a point of the sweep."""

from typing import Any

import pandas as pd

from sumo_bridge.report.findings.finding import Table, interval, point_label
from sumo_bridge.results.measures import MEASURES
from sumo_bridge.results.reader import Study


def case_keys(study: Study) -> list[str]:
    return [*(["design"] if "design" in study.comparison else []), "model", *study.meta["sweep"]]


def case_label(row: Any, keys: list[str]) -> str:
    named = [row[key] for key in keys if key in ("design", "model")]
    return ", ".join(filter(None, [*named, point_label(row, [key for key in keys if key not in ("design", "model")])]))


def cases_with(study: Study, figure: str) -> pd.DataFrame:
    """The means in comparison.csv of the cases that have this measure."""
    means = study.comparison[study.comparison["baseline"].isna()]
    return means.merge(means.loc[means["figure"] == figure, case_keys(study)])


def case_table(rows: pd.DataFrame, keys: list[str], titles: dict[str, str]) -> Table:
    body = []
    for _, case_rows in rows.groupby(keys, sort=False):
        cells = {row["figure"]: interval(MEASURES[row["figure"]], row) for _, row in case_rows.iterrows()}
        body.append([case_label(case_rows.iloc[0], keys), *(cells.get(key, "n/a") for key in titles)])
    return [["Case", *titles.values()], *body]
