"""The findings of a search: the best design, its gain, and whether SUMO agrees with the CTM."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from sumo_bridge.modes import Units
from sumo_bridge.notes import Note, Topic
from sumo_bridge.records import SearchOutcome, SearchVerdict
from sumo_bridge.report.findings.comparison import number_format
from sumo_bridge.report.findings.finding import (
    FLAT,
    Finding,
    Table,
    change_in,
    counted,
    listed,
    model_sentences,
    replication,
)
from sumo_bridge.results.folder import CONFIRMATION, TRIALS
from sumo_bridge.results.goal import Goal, Values, value_in
from sumo_bridge.results.measures import MEASURES, Measure
from sumo_bridge.results.reader import Optimization

WIDE = 0.15  # A flat optimum spans at least this share of a searched range.
UNFINISHED = "This search has not finished. Repeat its command to go on from the designs that are done."
NOT_CHECKED = "SUMO has not checked this gain, so it has no confidence interval. It may be due to chance."
MISRANKED = (
    "SUMO ranks some of these designs differently from the cell transmission model, which did the screening. So the "
    "search may have missed a better design."
)
WIDENED = (
    "The best design was chosen from the finalists on these same runs. So its confidence interval is widened, by "
    "Bonferroni's correction."
)


def search_findings(search: Optimization, units: Units) -> list[Finding]:
    if not search.complete:
        return [Finding(UNFINISHED, [])]
    meta = search.meta
    table = _finalist_table(search, units)
    varied = [["Setting", "Values searched"], *map(list, meta["vary"].items())]
    notes = [WIDENED] if search.confirmation is not None and len(meta["finalists"]) > 1 else []
    notes += model_sentences(meta, [meta["model"]])
    legend = " ".join(_legend(search))
    answer = " ".join([*_answer(search, units), *_disagreement(search)])
    settings = [
        ["Finalist", "Settings"],
        *([str(k), design_text(search, n)] for k, n in enumerate(meta["finalists"], 1)),
    ]
    verdict = meta["verdict"]
    agreement = _agreement(search)
    is_misranked = verdict.get("pairs_in_order", 0) < verdict.get("pairs_told_apart", 0)
    finding = Finding(
        answer,
        [varied, settings],
        notes,
        key_tables=[table],
        key_legend=f"{legend} {agreement}".strip(),
        doubt=_flat_optimum(search),
        cautions=[Note(Topic.ANSWER, MISRANKED, "misranked")] if is_misranked else [],
        sources=[TRIALS, f"{CONFIRMATION}/runs.csv"] if search.confirmation else [TRIALS],
    )
    return [finding]


def _disagreement(search: Optimization) -> Iterator[str]:
    """If SUMO prefers another finalist than the CTM does. If it prefers the start, the answer has said so."""
    best = search.meta["verdict"]["trial"]
    finalists = search.meta["finalists"]
    if best in finalists[1:]:
        yield f"The simulators disagree: the cell transmission model ranks {_title(search, finalists[0])} first."


def _flat_optimum(search: Optimization) -> str:
    """Empty unless designs far from the best screened one are about as good."""
    goal = Goal.stored(search.meta["goal"])
    trials = search.trials.iloc[1:]
    trials = trials[trials["meets_requirements"].astype(bool)]
    costs = pd.Series([goal.cost(trial) for trial in trials.to_dict("records")], index=trials.index, dtype=float)
    alike = trials[costs - costs.min() <= FLAT * abs(costs.min())]
    spans = []
    for key in search.meta["columns"]:
        values = alike[key].dropna()
        searched = search.trials[key].dropna()
        if values.nunique() < 2:
            continue
        if not pd.api.types.is_numeric_dtype(values):
            spans.append(f"{values.nunique()} values of {key}")
        elif values.max() - values.min() >= WIDE * (searched.max() - searched.min()):
            spans.append(f"{key} from {values.min():g} to {values.max():g}")
    if not spans:
        return ""
    return f"The optimum is flat: in the CTM, {len(alike)} designs are within {FLAT:.1%} of it, with {listed(spans)}."


def design_text(search: Optimization, number: int) -> str:
    """The settings of a trial."""
    row = search.trials.iloc[number]
    values = ((key, row[key]) for key in search.meta["columns"])
    words = ", ".join(f"{key}={value:g}" if isinstance(value, float) else f"{key}={value}" for key, value in values)
    return words if number else "Starting design"


def _title(search: Optimization, number: int) -> str:
    """Of the starting design or a finalist."""
    return search.meta["titles"][[0, *search.meta["finalists"]].index(number)]


def _final_means(search: Optimization) -> dict[int, Values]:
    """The measures of the start and the finalists, by trial: from SUMO if it ran, and else from the CTM."""
    numbers = [0, *search.meta["finalists"]]
    if search.confirmation is None:
        return {number: search.trials.iloc[number].to_dict() for number in numbers}
    runs = search.confirmation.runs
    means = runs.groupby("design", sort=False)[list(runs.columns.intersection(MEASURES))].mean()
    return dict(zip(numbers, means.to_dict("records"), strict=True))


def _answer(search: Optimization, units: Units) -> list[str]:
    verdict = search.meta["verdict"]
    goal = Goal.stored(search.meta["goal"])
    design = _title(search, verdict["trial"])
    where = "In SUMO" if search.confirmation else "In the cell transmission model"
    best = f"The best design is {design}."
    gain = f"{where}, it {_change(search, goal, units)} compared with the start, {_title(search, 0)}"
    unchecked = [NOT_CHECKED] if search.confirmation is None else []
    match SearchOutcome(verdict["outcome"]):
        case SearchOutcome.CONFIRMED:
            return [best, f"{gain}.", f"SUMO confirms the gain{_interval(search, goal, units)}."]
        case SearchOutcome.NOT_CONFIRMED:
            unclear = (
                f"SUMO does not confirm the gain: it is not statistically significant{_interval(search, goal, units)}."
            )
            return [best, f"{gain}.", unclear]
        case SearchOutcome.NOT_CHECKED:
            return [best, f"{gain}.", *unchecked]
        case SearchOutcome.START_FAILS:
            return [
                best,
                "It meets the requirements, and the starting design does not.",
                f"{gain}{_interval(search, goal, units)}{_if_unclear(verdict)}.",
                *unchecked,
            ]
        case SearchOutcome.START_IS_BEST:
            return ["The starting design stays the best.", _why_the_start_stays(search, goal)]
    nearest = f"The nearest is {design}." if verdict["trial"] else "The starting design comes nearest."
    unconfirmed = bool(search.confirmation and search.trials["meets_requirements"].any())
    return [
        f"{where}, no design meets the requirements.",
        *(["SUMO does not confirm those that did in the CTM."] if unconfirmed else []),
        nearest,
    ]


def _if_unclear(verdict: SearchVerdict) -> str:
    low = verdict["low"]
    high = verdict["high"]
    return (
        ", which is not statistically significant" if low is not None and high is not None and low <= 0 <= high else ""
    )


def _why_the_start_stays(search: Optimization, goal: Goal) -> str:
    start, *finalists = (search.trials.iloc[number].to_dict() for number in (0, *search.meta["finalists"]))
    if not any(goal.rank(finalist) < goal.rank(start) for finalist in finalists):
        return "No screened design was better" + (" and met the requirements" if goal.requirements else "") + "."
    return (
        "SUMO does not confirm the gain that the CTM predicted: there, each finalist is worse or misses a requirement."
    )


def _change(search: Optimization, goal: Goal, units: Units) -> str:
    measure = MEASURES[goal.measure].in_units(units)
    change = search.meta["verdict"]["change"] or 0.0
    size = abs(change) * measure.scale
    whole = value_in(_final_means(search)[0], goal.measure)
    words = change_in(measure, change < 0, f"{size:{number_format(size)}}")
    if whole and measure.unit != "share":
        return f"{words} ({abs(change / whole):.1%})"
    return words


def _interval(search: Optimization, goal: Goal, units: Units) -> str:
    verdict = search.meta["verdict"]
    measure = MEASURES[goal.measure].in_units(units)
    if verdict["low"] is None or verdict["high"] is None:
        return ""
    sign = -1 if verdict["change"] < 0 else 1  # The sentence gives the size of the change, without its sign.
    low, high = sorted(sign * end for end in (verdict["low"], verdict["high"]))
    ends = (measure.number(end, "", measure.decimals_to_show(min(low, high, key=abs))) for end in (low, high))
    return f" (95% confidence interval: {' to '.join(ends)} {measure.difference_unit}".rstrip() + ")"


def _finalist_table(search: Optimization, units: Units) -> Table:
    goal = Goal.stored(search.meta["goal"])
    final = _final_means(search)
    simulator = "SUMO" if search.confirmation else "CTM"
    keys = list(dict.fromkeys([goal.measure, *(requirement.measure for requirement in goal.requirements)]))
    screened: dict[int, Any] = {number: search.trials.iloc[number] for number in final}
    columns = [(key, simulator, final) for key in keys]
    columns = ([(goal.measure, "CTM", screened)] if search.confirmation is not None else []) + columns
    rows = [["Design", *(f"{MEASURES[key].in_units(units).title}, {name}" for key, name, _ in columns), ""]]
    best = search.meta["verdict"]["trial"]
    for k, number in enumerate(final):
        name = f"{k or 'Start'}: {_title(search, number)}"
        cells = (_cell(MEASURES[key].in_units(units), column, number) for key, _, column in columns)
        rows.append(
            [name, *cells, ("best" if number == best else "") if goal.is_met(final[number]) else "misses a requirement"]
        )
    return rows


def _cell(measure: Measure, column: dict[int, Values], number: int) -> str:
    """With enough decimals to tell the column's designs apart."""
    values = pd.Series({k: value_in(of_trial, measure.key) for k, of_trial in column.items()})
    if pd.isna(values[number]):
        return "n/a"
    more = 0 if measure.standard else measure.decimals_to_show((values.max() - values.min()) / len(values))
    if more:
        return measure.number(values[number], "", more)
    return measure.level(values[number])


def _legend(search: Optimization) -> Iterator[str]:
    meta = search.meta
    study = search.confirmation
    count = f"{'All ' if meta['is_exhaustive'] else ''}{len(search.trials) - 1:,}"
    days = meta["screen_days"]
    on = f"the days {listed(days)}" if days else counted(len(meta["screen_seeds"]), "seed")
    yield f"{count} designs were screened in the cell transmission model (CTM), on {on}."
    if study:
        unit = ("other " if not _shared_days(search) else "") + replication(study)
        yield f"SUMO ran {counted(len(study.meta['seeds']), unit)}."
        yield "So compare the designs within a column, and not the CTM's column with SUMO's."
    if limits := [
        requirement.describe(MEASURES[requirement.measure]) for requirement in Goal.stored(meta["goal"]).requirements
    ]:
        yield f"Required: {listed(limits)}."
    if meta["verdict"]["trial"] and meta["verdict"]["outcome"] != SearchOutcome.NONE_MEETS:
        yield "best.toml holds the best design, for --design."


def _shared_days(search: Optimization) -> list[str]:
    days = search.confirmation.meta["days"] if search.confirmation else []
    return [day for day in days if day in search.meta["screen_days"]]


def _agreement(search: Optimization) -> str:
    verdict = search.meta["verdict"]
    if search.confirmation is None:
        return ""
    shared = f" Both simulators ran the days {listed(days)}." if (days := _shared_days(search)) else ""
    if not (pairs := verdict["pairs_told_apart"]):
        return f"SUMO found no significant difference between these designs, so the CTM's ranking is untested.{shared}"
    return (
        f"SUMO found a significant difference in {counted(pairs, 'pair')} of these designs. The CTM ranked "
        f"{verdict['pairs_in_order']} of those {pairs} in the same order.{shared}"
    )
