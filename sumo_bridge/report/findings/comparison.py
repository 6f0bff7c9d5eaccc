"""What a study compares, and the tables and phrases that describe the differences.

The alternatives are its designs. In a study of one design, they are its choice models. A case is what is held fixed
while they are compared: a point of the sweep and, for designs, a choice model.
"""

from collections.abc import Collection
from functools import cached_property
from typing import Any

import pandas as pd

from sumo_bridge.common.modes import Units
from sumo_bridge.report.findings.finding import (
    SIGNIFICANT,
    Table,
    change_in,
    design_names,
    interval,
    point_label,
    ranking_of,
    swept_keys,
    transposed,
)
from sumo_bridge.report.findings.rows import means_in, rows_where
from sumo_bridge.results.measures import Verdict, measure_in
from sumo_bridge.results.phrases import joined, listed
from sumo_bridge.results.reader import Study

MOST_NAMED = 3  # The most cases that a sentence names. Above this, it gives only their number.
TIE_DECIMALS = 6
OPPOSITE = {Verdict.LOWER: Verdict.HIGHER, Verdict.HIGHER: Verdict.LOWER}
# Models are compared in the first of these in which they differ, unless the user ranks by another measure.
MODEL_MEASURES = ("mean_trip_s", "person_hours", "mean_trip_eligible_s", "mean_trip_ineligible_s")


class Comparison:
    def __init__(self, study: Study, units: Units, left_out: Collection[str] = ()) -> None:
        """The models that are `left_out` have no cases."""
        self.study = study
        self.units = units
        self.swept = swept_keys(study)
        self.models = [model for model in study.meta["models"] if model not in left_out]
        designs = design_names(study)
        self.names = designs or self.models
        self.is_of_designs = bool(designs)
        if designs:
            self.file = "designs.csv"
            self._table = self._with_cases(study.designs, "design")
        else:
            self.file = "comparison.csv"
            self._table = self._with_cases(study.comparison, "model")
        self.cases = list(self._table["case"].unique())
        self.measure = measure_in(self._leading_measure(), units)

    def _with_cases(self, table: pd.DataFrame, alternative: str) -> pd.DataFrame:
        """With the columns `name`, `point` and `case`."""
        rows = [row for row in table.to_dict("records") if row["model"] in self.models]
        for row in rows:
            row["name"] = row[alternative]
            point = point_label(row, self.swept)
            row["point"] = point
            row["case"] = joined([row["model"], point], " at ") if self.is_of_designs else point
        return pd.DataFrame(rows, columns=None if rows else ["figure", "baseline", "verdict", "case"])

    def _leading_measure(self) -> str:
        ranking = ranking_of(self.study).key
        if self.is_of_designs or (ranking not in MODEL_MEASURES and not self.means(ranking).empty):
            return ranking
        candidates = MODEL_MEASURES if ranking == "person_hours" else [ranking]
        differing = (key for key in candidates if self.differences(key)["verdict"].isin(SIGNIFICANT).any())
        return next(differing, candidates[0])

    @property
    def has_differences(self) -> bool:
        return not self.differences(self.measure.key).empty

    @cached_property
    def levels(self) -> pd.DataFrame:
        """The mean of the measure, with a row for each case and a column for each alternative."""
        return self.means(self.measure.key).pivot(index="case", columns="name", values="mean").dropna(axis=1, how="all")

    @cached_property
    def winners(self) -> pd.Series:
        """For each case, the alternative with the best mean."""
        levels = self.levels.loc[[case for case in self.cases if case in self.levels.index]]
        levels = levels[self.best_first].round(TIE_DECIMALS)
        return levels.idxmax(axis=1) if self.measure.more_is_better else levels.idxmin(axis=1)

    @cached_property
    def best_first(self) -> list[str]:
        """The alternatives in order of their mean over the cases. Each case has the same weight.

        Of those that differ only by rounding, the earlier one comes first.
        """
        case_means = self.levels.mean(axis=1).abs().replace(0, 1)
        relative = self.levels.div(case_means, axis=0).mean()
        relative = relative.reindex(self.names).dropna().round(TIE_DECIMALS)
        return list(relative.sort_values(kind="stable", ascending=not self.measure.more_is_better).index)

    def means(self, measure: str, **values: str) -> pd.DataFrame:
        return means_in(self._table, figure=measure, **values)

    def differences(self, measure: str) -> pd.DataFrame:
        """The rows of each alternative minus each earlier one."""
        return rows_where(self._table, figure=measure).dropna(subset="baseline")

    def difference(self, name: str, other: str, measure: str) -> pd.DataFrame:
        """The rows of `name` minus `other`. The table has each pair once, so the reverse order is negated."""
        if self.names.index(name) > self.names.index(other):
            return rows_where(self._table, figure=measure, name=name, baseline=other)
        rows = self.difference(other, name, measure)
        verdicts = rows["verdict"].map(lambda verdict: OPPOSITE.get(verdict, verdict))
        return rows.assign(mean=-rows["mean"], low=-rows["high"], high=-rows["low"], verdict=verdicts)

    def contest(self, name: str, rival: str) -> pd.DataFrame:
        """Their difference in the measure, with the columns `wins` and `loses`.

        A difference that is not significant is neither. One without a confidence interval counts by its sign.
        """
        rows = self.difference(name, rival, self.measure.key)
        lead = rows["mean"] if self.measure.more_is_better else -rows["mean"]
        counts = rows["verdict"] != Verdict.NOISE
        return rows.assign(rival=rival, wins=counts & (lead > 0), loses=counts & (lead < 0))

    def where(self, rows: pd.DataFrame) -> str:
        """Words for the cases of these rows, after a space. Empty if they are all the cases."""
        cases = list(rows["case"].unique())
        if len(cases) == len(self.cases):
            return ""
        if len(cases) > MOST_NAMED:
            return f" in {len(cases)} of {len(self.cases)} cases"
        return f" under {listed(cases)}"

    def change(self, rows: pd.DataFrame) -> str:
        """Such as "saves 10.0 person-hours (15%) compared with HOV 2+", for rows of `contest` that have one sign."""
        measure = self.measure
        first = rows.iloc[0]
        rival = first["rival"]
        sizes = rows["mean"].abs()
        shown = sizes * measure.scale
        words = change_in(measure, first["mean"] < 0, span(shown, number_format(shown.min())))
        wholes = self.levels[rival][rows["case"]].to_numpy()
        if wholes.all() and measure.unit != "share":
            percents = 100 * sizes / wholes
            form = ".0f" if percents.min() >= 2 else ".1f"
            words += f" ({span(percents, form)}%)"
        return f"{words} compared with {rival}"

    def key_table(self) -> Table:
        """The measure of each alternative, with its change from the first in brackets."""
        first = self.names[0]
        measure = self.measure
        key = measure.key
        rows = [[measure.title, *(case or "Mean" for case in self.cases)]]
        for name in self.names:
            cells = [measure.level(self.levels.get(name, {}).get(case)) for case in self.cases]
            if name != first:
                changes = self._cells(self.difference(name, first, key), key)
                cells = [f"{level} ({change})" for level, change in zip(cells, changes, strict=True)]
            rows.append([name, *cells])
        return transposed(rows) if self.swept else rows  # A sweep has many cases.

    def by_case(self, titles: dict[str, str], with_changes: bool = False) -> Table:
        """A row for each case and alternative, with these measures. `with_changes` adds the changes from the first."""
        keys = [key for key in titles if not self.means(key).empty]
        first, *others = self.names
        lines = {name: [self._cells(self.means(key, name=name), key) for key in keys] for name in self.names}
        if with_changes:
            for name in others:
                lines[f"{name} - {first}"] = [self._cells(self.difference(name, first, key), key) for key in keys]
        row_title = "Model: design" if self.is_of_designs else "Model"
        rows = [[row_title, *(titles[key] for key in keys)]]
        for number, case in enumerate(self.cases):
            for name, columns in lines.items():
                rows.append([joined([case, name], ": "), *(cells[number] for cells in columns)])
        return rows

    def changes_table(self) -> Table:
        """The measure in each case, with the changes from the first alternative."""
        return self.by_case({self.measure.key: self.measure.title}, with_changes=True)

    def _cells(self, rows: pd.DataFrame, measure: str) -> list[str]:
        """One for each case."""
        by_case = {row["case"]: interval(measure_in(measure, self.units), row) for _, row in rows.iterrows()}
        return [by_case.get(case, "n/a") for case in self.cases]


def number_format(smallest: float) -> str:
    return ",.1f" if abs(smallest) >= 0.1 else ",.3f"


def span(values: Any, form: str) -> str:
    return " to ".join(dict.fromkeys(f"{value:{form}}" for value in (values.min(), values.max())))
