"""Picks rows from the tables of a result, and parts from its road layout."""

from typing import Any

import pandas as pd

from sumo_bridge.common.records import CorridorRecord, InterfaceRecord, LayoutRecord, Status
from sumo_bridge.results.reader import Study


def rows_where(table: pd.DataFrame, /, **values: Any) -> pd.DataFrame:
    """The rows that have these values, by column."""
    for column, value in values.items():
        table = table[table[column] == value]
    return table


def rows_like(table: pd.DataFrame, row: pd.Series, columns: list[str]) -> pd.DataFrame:
    """The rows that agree with `row` in these columns."""
    return table[(table[columns] == row[columns]).all(axis=1)]


def means_in(table: pd.DataFrame, /, **values: Any) -> pd.DataFrame:
    """The rows of comparison.csv or designs.csv that are means. The others are differences from a baseline."""
    return rows_where(table[table["baseline"].isna()], **values)


def best_row(means: pd.DataFrame, more_is_better: bool) -> pd.Series:
    values = means["mean"]
    best_row = values.idxmax() if more_is_better else values.idxmin()
    return means.loc[best_row]


def largest_difference(differences: pd.DataFrame) -> pd.Series:
    return differences.loc[differences["mean"].abs().idxmax()]


def has_measure(table: pd.DataFrame, key: str) -> bool:
    """For rows of comparison.csv or designs.csv."""
    return not table.empty and (table["figure"] == key).any()


def has_intervals(table: pd.DataFrame) -> bool:
    """For rows of comparison.csv or designs.csv. One seed gives no confidence interval."""
    return table["high"].notna().any()


def weighted_means(values: Any, weights: pd.Series, keys: list[pd.Series]) -> Any:
    """The means of a series, or of each column of a table, grouped by `keys`. A missing value has no weight."""
    weights = values.notna().mul(weights, axis=0)
    return (values * weights).groupby(keys).sum() / weights.groupby(keys).sum()


def finished_runs(study: Study) -> pd.DataFrame:
    runs = study.runs
    return runs if runs.empty else rows_where(runs, status=Status.COMPLETE)


def longest_corridor(layout: LayoutRecord) -> CorridorRecord:
    return max(layout["corridors"], key=lambda corridor: corridor["length_m"])


def interfaces_of(corridor: CorridorRecord, layout: LayoutRecord) -> list[InterfaceRecord]:
    return [interface for interface in layout["interfaces"] if interface["corridor"] == corridor["id"]]
