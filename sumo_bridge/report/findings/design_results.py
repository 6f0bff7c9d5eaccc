"""The rows of designs.csv, by design and case. A case is one choice model at one point of the sweep."""

from collections.abc import Collection
from functools import cached_property
from typing import Any

import pandas as pd

from sumo_bridge.modes import Units
from sumo_bridge.report.findings.finding import Table, change_in, interval, listed, point_label, ranking_of
from sumo_bridge.results.measures import MEASURES, Verdict
from sumo_bridge.results.reader import Study

MOST_NAMED = 3  # The most cases that a sentence names. Above this, it gives only their number.
OPPOSITE = {Verdict.LOWER: Verdict.HIGHER, Verdict.HIGHER: Verdict.LOWER}


class TitledStudy(Study):
    """A study whose record and tables name each design by its title, as reports do."""

    @classmethod
    def of(cls, study: Study) -> Study:
        if isinstance(study, cls) or not (designs := study.meta.get("designs")):
            return study
        renamed: Any = [{"argument": own["name"], **own, "name": own.get("title", own["name"])} for own in designs]
        titled = cls(study.path, study.meta | {"designs": renamed})
        vars(titled)["stored"] = study
        return titled

    def _table(self, name: str) -> pd.DataFrame:
        stored: Study = vars(self)["stored"]
        table, pairs = getattr(stored, name), zip(stored.meta["designs"], self.meta["designs"], strict=True)
        titles = {own["name"]: titled["name"] for own, titled in pairs}
        columns = table.columns.intersection(["design", "baseline"] if name == "designs" else ["design"])
        return table.assign(**{column: table[column].map(titles) for column in columns})


class DesignResults:
    def __init__(self, study: Study, units: Units, left_out: Collection[str] = ()) -> None:
        """The models that are `left_out` have no cases."""
        self.study, self.swept, self._units = study, list(study.meta["sweep"]), units
        self.ranking = ranking_of(study, units)
        self.names = [design["name"] for design in study.meta["designs"]]
        self.models = [model for model in study.meta["models"] if model not in left_out]
        table = study.designs[study.designs["model"].isin(self.models)]
        points = table.apply(point_label, axis=1, swept=self.swept) if self.swept else ""
        self._table = table.assign(point=points, case=table["model"] + (" at " + points if self.swept else ""))
        self.cases = list(dict.fromkeys(self._table["case"]))

    @cached_property
    def levels(self) -> pd.DataFrame:
        """The mean of the ranking measure, with a row for each case and a column for each design."""
        return (
            self.means(self.ranking.key).pivot(index="case", columns="design", values="mean").dropna(axis=1, how="all")
        )

    @cached_property
    def best_first(self) -> list[str]:
        """The designs in order of their mean over the cases. Each case has the same weight."""
        relative = self.levels.div(self.levels.mean(axis=1).abs().replace(0, 1), axis=0).mean()
        return list(relative.sort_values(kind="stable", ascending=not self.ranking.more_is_better).index)

    def means(self, measure: str, design: str | None = None) -> pd.DataFrame:
        rows = self._table[(self._table["figure"] == measure) & self._table["baseline"].isna()]
        return rows if design is None else rows[rows["design"] == design]

    def difference(self, design: str, other: str, measure: str) -> pd.DataFrame:
        """The rows of `design` minus `other`. designs.csv has each pair once, so the reverse order is negated."""
        rows = self._table[self._table["figure"] == measure]
        if self.names.index(design) > self.names.index(other):
            return rows[(rows["design"] == design) & (rows["baseline"] == other)]
        rows = self.difference(other, design, measure)
        negated = {"mean": -rows["mean"], "low": -rows["high"], "high": -rows["low"]}
        return rows.assign(**negated, verdict=rows["verdict"].map(lambda verdict: OPPOSITE.get(verdict, verdict)))

    def contest(self, design: str, rival: str) -> pd.DataFrame:
        """Their difference in the ranking measure, with the columns `wins` and `loses`.

        A difference that is not significant is neither. One without a confidence interval counts by its sign.
        """
        rows = self.difference(design, rival, self.ranking.key)
        lead = (rows["mean"] if self.ranking.more_is_better else -rows["mean"]) * (rows["verdict"] != Verdict.NOISE)
        return rows.assign(rival=rival, wins=lead > 0, loses=lead < 0)

    def where(self, rows: pd.DataFrame) -> str:
        """Words for the cases of these rows, after a space. None if they are all the cases."""
        if len(cases := list(dict.fromkeys(rows["case"]))) == len(self.cases):
            return ""
        return f" in {len(cases)} of {len(self.cases)} cases" if len(cases) > MOST_NAMED else f" under {listed(cases)}"

    def change(self, rows: pd.DataFrame) -> str:
        """Such as "saves 10.0 person-hours (15%) compared with HOV 2+", for rows of `contest` that have one sign."""
        rival, sizes = rows["rival"].iloc[0], rows["mean"].abs()
        shown, wholes = sizes * self.ranking.scale, self.levels[rival][rows["case"]].to_numpy()
        words = change_in(self.ranking, rows["mean"].iloc[0] < 0, span(shown, number_format(shown.min())))
        if wholes.all() and self.ranking.unit != "share":
            percents = 100 * sizes / wholes
            words += f" ({span(percents, '.0f' if percents.min() >= 2 else '.1f')}%)"
        return f"{words} compared with {rival}"

    def cells(self, rows: pd.DataFrame, measure: str) -> list[str]:
        found = {row["case"]: interval(MEASURES[measure].in_units(self._units), row) for _, row in rows.iterrows()}
        return [found.get(case, "n/a") for case in self.cases]

    def ranking_table(self) -> Table:
        (first, *others), key = self.names, self.ranking.key
        rows = [[name, *self.cells(self.means(key, name), key)] for name in self.names]
        rows += [[f"{name} - {first}", *self.cells(self.difference(name, first, key), key)] for name in others]
        return self._upright([[self.ranking.title, *self.cases], *rows])

    def key_table(self) -> Table:
        """The ranking measure of each design, with its change from the first design in brackets."""
        rows, key = [], self.ranking.key
        for k, name in enumerate(self.names):
            levels = (self.ranking.level(self.levels.get(name, {}).get(case)) for case in self.cases)
            changes = self.cells(self.difference(name, self.names[0], key), key) if k else [""] * len(self.cases)
            rows.append([name, *(f"{a} ({b})" if b else a for a, b in zip(levels, changes, strict=True))])
        return self._upright([[self.ranking.title, *self.cases], *rows])

    def by_case(self, titles: dict[str, str], against_first: bool = False) -> Table:
        """A table with one row for each case and design."""
        titles = {key: title for key, title in titles.items() if not self.means(key).empty}
        columns = {
            name: [
                self.cells(
                    self.difference(name, self.names[0], key) if against_first and k else self.means(key, name), key
                )
                for key in titles
            ]
            for k, name in enumerate(self.names)
        }
        rows = [
            [f"{case}: {name}", *(cells[n] for cells in columns[name])]
            for n, case in enumerate(self.cases)
            for name in self.names
        ]
        return [["Model: design", *titles.values()], *rows]

    def _upright(self, table: Table) -> Table:
        """A sweep has many cases, so they become the rows."""
        return [list(column) for column in zip(*table, strict=True)] if self.swept else table


def number_format(smallest: float) -> str:
    return ",.1f" if abs(smallest) >= 0.1 else ",.3f"


def span(values: Any, form: str) -> str:
    return " to ".join(dict.fromkeys(f"{value:{form}}" for value in (values.min(), values.max())))
