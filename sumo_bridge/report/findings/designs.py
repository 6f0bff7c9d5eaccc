"""The findings of a study of designs: which is best, by how much, and who gains or loses."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from sumo_bridge.modes import Units
from sumo_bridge.notes import Topic, has_note
from sumo_bridge.report.findings.carpools import break_even_findings, fixed_demand_findings
from sumo_bridge.report.findings.finding import (
    TRIP,
    Finding,
    Table,
    interval,
    listed,
    more_seeds,
    named,
    point_label,
    ranking_of,
    titles_in,
)
from sumo_bridge.report.findings.study import CLEAR, remarks, why_no_interval
from sumo_bridge.results.measures import MEASURES, PERSON_HOURS, Shown, Verdict
from sumo_bridge.results.reader import Study

GROUPS = {"mean_trip_eligible_s": "eligible vehicles", "mean_trip_ineligible_s": "other vehicles"}
FOR_WHOM = {
    "mean_trip_eligible_s": "Eligible (s)",
    "mean_trip_ineligible_s": "Others (s)",
    "mean_person_trip_s": "A person (s)",
    TRIP: "A vehicle (s)",
    "p95_trip_s": "95th percentile (s)",
}
OTHER_DEMAND = "The designs carry different demand, so their totals are no fair contest."
SAME = 1e-4  # A smaller relative difference is rounding.
MOST_NAMED = 3  # The most cases that a sentence names. Above this, it gives only their number.
OPPOSITE = {Verdict.LOWER: Verdict.HIGHER, Verdict.HIGHER: Verdict.LOWER}


def design_findings(study: Study, units: Units) -> list[Finding]:
    table, ranking = study.designs, ranking_of(study, units)
    if table.empty or not ((table["figure"] == ranking.key) & table["baseline"].notna()).any():
        return [Finding(f"No two designs of this study have a finished run with {named(ranking)} to compare.", [])]
    designs = _Designs(study, units)
    answer, detail = designs.answer()
    answer = f"{OTHER_DEMAND} {answer}" if designs.demand_differs else answer
    break_even = break_even_findings(study, units)
    heading = "If every design had the same carpool shift" if break_even else ""
    return [
        *break_even,
        Finding(answer, [designs.ranking_table()], [*designs.legend(), *remarks(study)], heading, detail),
        *fixed_demand_findings(study),
        Finding(
            designs.for_whom(),
            [designs.by_case(FOR_WHOM, against_first=True), designs.by_case(titles_in(Shown.DESIGN_TABLE))],
            [f"Gains, losses and figures with a sign are against {designs.names[0]}. The first table has trip times."],
            "Who gains and who loses",
        ),
    ]


class _Designs:
    """Writes the sentences and tables that compare designs. A "case" is one model at one sweep point."""

    def __init__(self, study: Study, units: Units) -> None:
        self._study, self._swept, self._units = study, list(study.meta["sweep"]), units
        self._ranking = ranking = ranking_of(study, units)
        self._better, self._worse = reversed(CLEAR) if ranking.more_is_better else CLEAR
        self._saves = "gains" if ranking.more_is_better else "saves"
        extreme = "highest" if ranking.more_is_better else "fewest" if ranking.key == PERSON_HOURS else "lowest"
        self._best_value = f"the {extreme} {named(ranking)}"
        self._described = {design["name"]: design["description"] for design in study.meta["designs"]}
        self.names = list(self._described)
        self.demand_differs = has_note(study.meta, Topic.DESIGN_DEMAND)
        table = study.designs
        points = table.apply(point_label, axis=1, swept=self._swept)
        self._table = table.assign(point=points, case=table["model"] + (" at " + points if self._swept else ""))
        self._cases = list(dict.fromkeys(self._table["case"]))

    def answer(self) -> tuple[str, str]:
        """The headline on the best design, and the detail below it, such as differences that are not significant."""
        means = (
            self._means(self._ranking.key)
            .pivot(index="case", columns="design", values="mean")
            .dropna(axis=1, how="all")
        )
        if (means.max(axis=1) - means.min(axis=1) <= SAME * means.abs().max(axis=1)).all():
            return f"The designs do not differ in {named(self._ranking)}.", ""
        relative = means.div(means.mean(axis=1).abs().replace(0, 1), axis=0).mean()
        best, *rivals = relative.sort_values(kind="stable", ascending=not self._ranking.more_is_better).index
        in_order = (name for name in self.names if name in rivals)
        against = {
            rival: rows for rival in in_order if not (rows := self._difference(best, rival, self._ranking.key)).empty
        }
        if not against:
            return "No two designs have finished a run on the same seed.", ""
        all_rows, title = pd.concat(rows.assign(rival=name) for name, rows in against.items()), self._titled(best)
        if (all_rows["verdict"] == Verdict.NO_INTERVAL).all():
            return self._without_intervals(title, against, means), ""
        significant = [text for rival, rows in against.items() for text in self._significant(rival, rows, means[rival])]
        details = [text for rival, rows in against.items() for text in self._not_significant(best, rival, rows)]
        if not significant:
            lowest = f"{title} has {self._best_value}, but no lead outside the noise."
            return " ".join([lowest, *self._among_others(rivals)]), " ".join(details)
        always_wins = (all_rows["verdict"] == self._better).all() and not self.demand_differs
        tied = [rival for rival, rows in against.items() if not rows["verdict"].isin(CLEAR).any()]
        tie = f", but is level with {listed(tied)} within the noise" if tied else ""
        wins = f"wins on {named(self._ranking)}" if always_wins else f"has, on average, {self._best_value}"
        if always_wins and len(against) > MOST_NAMED:  # With many designs, the headline names only the second best.
            nearest = next(rival for rival in rivals if rival in against)
            first = [
                f"{text}, and more against the others"
                for text in self._significant(nearest, against[nearest], means[nearest])
            ]
            significant, details = first, [f"{best} {listed(significant)}."]
        subject = best if tie else "It"  # After a tie, "It" could mean the other design.
        sentence = f"{title} {wins}{tie}. {subject} {listed(significant)}. {self._model_dependence(all_rows)}"
        return sentence, " ".join([*details, *self._among_others(rivals)])

    def _without_intervals(self, title: str, against: dict[str, pd.DataFrame], means: pd.DataFrame) -> str:
        sign, verbs = -1 if self._ranking.more_is_better else 1, {False: self._saves, True: "loses"}
        parts = [
            f"{verbs[is_worse]} {self._size(subset, means[rival])} against {rival} {self._where(subset)}"
            for rival, rows in against.items()
            for is_worse, subset in rows.groupby(sign * rows["mean"] > 0)
        ]
        return f"{title} has {self._best_value}. It {listed(parts)}{why_no_interval(self._study)}."

    def for_whom(self) -> str:
        first, sentences = self.names[0], []
        for design in self.names[1:]:
            parts = [self._change(self._difference(design, first, key), who) for key, who in GROUPS.items()]
            if any(parts):
                sentences.append(f"With {design}, {'; '.join(filter(None, parts))}.")
        return " ".join(sentences)

    def legend(self) -> list[str]:
        return [f"{name}: {description}." for name, description in self._described.items()]

    def ranking_table(self) -> Table:
        first, *others = self.names
        rows = [[name, *self._cells(self._means(self._ranking.key, name), self._ranking.key)] for name in self.names]
        rows += [
            [f"{name} - {first}", *self._cells(self._difference(name, first, self._ranking.key), self._ranking.key)]
            for name in others
        ]
        table = [[self._ranking.title, *self._cases], *rows]
        return [list(column) for column in zip(*table, strict=True)] if self._swept else table

    def by_case(self, titles: dict[str, str], against_first: bool = False) -> Table:
        """A table with one row for each case and design."""
        titles = {key: title for key, title in titles.items() if not self._means(key).empty}
        columns = {
            name: [
                self._cells(
                    self._difference(name, self.names[0], key) if against_first and k else self._means(key, name), key
                )
                for key in titles
            ]
            for k, name in enumerate(self.names)
        }
        rows = [
            [f"{case}: {name}", *(cells[n] for cells in columns[name])]
            for n, case in enumerate(self._cases)
            for name in self.names
        ]
        return [["Model: design", *titles.values()], *rows]

    def _titled(self, design: str) -> str:
        return f"{design} ({self._described[design]})"

    def _means(self, measure: str, design: str | None = None) -> pd.DataFrame:
        rows = self._table[(self._table["figure"] == measure) & self._table["baseline"].isna()]
        return rows if design is None else rows[rows["design"] == design]

    def _difference(self, design: str, other: str, measure: str) -> pd.DataFrame:
        """The rows of `design` minus `other`. designs.csv has each pair once, so the reverse order is negated."""
        rows = self._table[self._table["figure"] == measure]
        if self.names.index(design) > self.names.index(other):
            return rows[(rows["design"] == design) & (rows["baseline"] == other)]
        rows = self._difference(other, design, measure)
        negated = {"mean": -rows["mean"], "low": -rows["high"], "high": -rows["low"]}
        return rows.assign(**negated, verdict=rows["verdict"].map(lambda verdict: OPPOSITE.get(verdict, verdict)))

    def _cells(self, rows: pd.DataFrame, measure: str) -> list[str]:
        found = {row["case"]: interval(MEASURES[measure].in_units(self._units), row) for _, row in rows.iterrows()}
        return [found.get(case, "n/a") for case in self._cases]

    def _where(self, rows: pd.DataFrame) -> str:
        if len(rows) == len(self._cases) > 1:
            return "under every model" + " at every swept point" * bool(self._swept)
        if len(rows) > MOST_NAMED:
            return f"in {len(rows)} of {len(self._cases)} cases"
        return f"under {listed(list(rows['case']))}"

    def _significant(self, rival: str, rows: pd.DataFrame, totals: pd.Series) -> Iterator[str]:
        for verdict, verb in ((self._better, self._saves), (self._worse, "loses")):
            if not (subset := rows[rows["verdict"] == verdict]).empty:
                yield f"{verb} {self._size(subset, totals)} against {rival} {self._where(subset)}"

    def _not_significant(self, best: str, rival: str, rows: pd.DataFrame) -> Iterator[str]:
        if not (subset := rows[rows["verdict"] == Verdict.NOISE]).empty:
            largest = subset.loc[subset["mean"].abs().idxmax()]
            mean, high = largest[["mean", "high"]] * self._ranking.scale
            size = self._with_unit(f"{mean:+{_format(mean)}} ± {high - mean:{_format(mean)}}")
            which = f"under {largest['case']} it is {size}, and" if len(subset) > 1 else f"it is {size}, and"
            opening = f"For {best} against {rival}, the difference is within the noise {self._where(subset)}"
            yield f"{opening}: {which} {more_seeds(largest)}."

    def _among_others(self, rivals: list[str]) -> Iterator[str]:
        """A sentence on the statistically significant differences among the other designs, if there are any."""
        parts = []
        for k, worse in enumerate(rivals):
            totals = self._means(self._ranking.key, worse).set_index("case")["mean"]
            for better in rivals[:k]:
                parts += [
                    f"{better} {text}"
                    for text in self._significant(worse, self._difference(better, worse, self._ranking.key), totals)
                ]
        if parts:
            yield f"Among the other designs, {'; '.join(parts)}."

    def _model_dependence(self, rows: pd.DataFrame) -> str:
        """Say whether the best design depends on the choice model. `rows` are its differences from the others."""
        if len(self._study.meta["models"]) == 1:
            return "Only one choice model was run."
        rows = rows.assign(wins=rows["verdict"] == self._worse)  # True where the rival beats the best design.
        is_beaten = rows.groupby("point")["wins"].any()
        # Whether one and the same rival wins under all models.
        by_one_rival = rows.groupby(["point", "rival"])["wins"].all().groupby(level="point").any()
        if (is_beaten & ~by_one_rival).any():
            return "So the answer depends on the choice model."
        if is_beaten.any():
            return "So the answer depends on the swept values, and not on the choice model."
        if rows["verdict"].isin(CLEAR).all():
            return "The answer does not depend on the choice model."
        return "No model reverses that, though the lead is not clear in every case."

    def _change(self, rows: pd.DataFrame, who: str) -> str:
        parts = []
        for sign, verb in ((-1, "gain"), (1, "lose")):
            subset = rows[(rows["verdict"] != Verdict.NOISE) & (sign * rows["mean"] > 0)]
            if not subset.empty:
                where = "" if len(subset) == len(self._cases) else f" {self._where(subset)}"
                parts.append(f"{verb} {_range(subset['mean'].abs(), '.1f')} s a trip{where}")
        return "" if rows.empty else f"{who} {' but '.join(parts) or 'see no change beyond the noise'}"

    def _size(self, rows: pd.DataFrame, totals: pd.Series) -> str:
        """The size of the differences, and what percentage that is of each case's value in `totals`."""
        sizes, wholes = rows["mean"].abs(), totals[rows["case"]].to_numpy()
        shown = sizes * self._ranking.scale
        text = self._with_unit(_range(shown, _format(shown.min())))
        return (
            f"{text} ({_range(100 * sizes / wholes, '.1f')}%)"
            if wholes.all() and self._ranking.unit != "share"
            else text
        )

    def _with_unit(self, number: str) -> str:
        return f"{number} {self._ranking.difference_unit}".strip()


def _format(smallest: float) -> str:
    return ",.1f" if abs(smallest) >= 0.1 else ",.3f"


def _range(values: Any, form: str) -> str:
    return " to ".join(dict.fromkeys(f"{value:{form}}" for value in (values.min(), values.max())))
