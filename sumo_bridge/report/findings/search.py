"""The findings of a search: the best design, its gain, and whether SUMO agrees with the CTM."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import pandas as pd

from sumo_bridge.common.modes import Units
from sumo_bridge.common.notes import Note, Topic
from sumo_bridge.common.records import SearchOutcome, SearchVerdict
from sumo_bridge.report.findings.comparison import number_format
from sumo_bridge.report.findings.finding import (
    FLAT,
    Finding,
    Table,
    change_in,
    model_sentences,
    replication,
    transposed,
)
from sumo_bridge.results.folder import CONFIRMATION, TRIALS
from sumo_bridge.results.goal import Goal, Values, value_in
from sumo_bridge.results.measures import MEASURES, Measure, measure_in
from sumo_bridge.results.phrases import counted, joined, listed
from sumo_bridge.results.reader import Optimization
from sumo_bridge.results.totals import known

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


class Contender(NamedTuple):
    """The starting design or a finalist."""

    trial: int
    title: str
    screened: Values  # Its measures in the CTM.
    final: Values  # Its measures in SUMO if that ran, and else in the CTM.


def goal_of(search: Optimization) -> Goal:
    return Goal.stored(search.meta["goal"])


def requirements_text(goal: Goal) -> str:
    return listed([requirement.describe(MEASURES[requirement.measure]) for requirement in goal.requirements])


def search_finding(search: Optimization, units: Units) -> Finding:
    if not search.complete:
        return Finding(UNFINISHED)
    meta = search.meta
    verdict = meta["verdict"]
    goal = goal_of(search)
    contenders = _contenders(search)
    finalists = meta["finalists"]
    answer = _answer(search, goal, contenders, units)
    if verdict["trial"] in finalists[1:]:  # If SUMO prefers the start, the answer has said so.
        answer += f" The simulators disagree: the cell transmission model ranks {contenders[1].title} first."
    varied = [["Setting", "Values searched"], *map(list, meta["vary"].items())]
    settings = [["Finalist", "Settings"]]
    settings += ([str(place), design_text(search, trial)] for place, trial in enumerate(finalists, 1))
    notes = [WIDENED] if search.confirmation and len(finalists) > 1 else []
    notes += model_sentences(meta, [meta["model"]])
    is_misranked = search.confirmation and verdict["pairs_in_order"] < verdict["pairs_told_apart"]
    return Finding(
        answer,
        [varied, settings],
        notes,
        key_tables=[_finalist_table(search, goal, contenders, units)],
        key_legend=" ".join(_legend(search, goal)),
        doubt=_flat_optimum(search.trials, meta["columns"], goal),
        cautions=[Note(Topic.ANSWER, MISRANKED, "misranked")] if is_misranked else [],
        sources=[TRIALS, f"{CONFIRMATION}/runs.csv"] if search.confirmation else [TRIALS],
    )


def _contenders(search: Optimization) -> list[Contender]:
    """The start, and then the finalists in the CTM's order."""
    trials = [0, *search.meta["finalists"]]
    screened = search.trials.iloc[trials].to_dict("records")
    final = screened
    if search.confirmation:
        final = search.confirmation.runs.groupby("design", sort=False).mean(numeric_only=True).to_dict("records")
    return [Contender(*fields) for fields in zip(trials, search.meta["titles"], screened, final, strict=True)]


def _flat_optimum(trials: pd.DataFrame, varied: Iterable[str], goal: Goal) -> str:
    """Empty unless designs far from the best screened one are about as good."""
    screened = trials[1:]
    feasible = screened[screened["meets_requirements"].astype(bool)]
    costs = pd.Series(map(goal.cost, feasible.to_dict("records")), index=feasible.index, dtype=float)
    lowest = costs.min()
    alike = feasible[costs - lowest <= FLAT * abs(lowest)]
    spans = []
    for key in varied:
        values = alike[key]
        searched = trials[key]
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
    if number == 0:
        return "Starting design"
    row = search.trials.iloc[number]
    values = ((key, row[key]) for key in search.meta["columns"])
    return ", ".join(f"{key}={value:g}" if isinstance(value, float) else f"{key}={value}" for key, value in values)


def _answer(search: Optimization, goal: Goal, contenders: list[Contender], units: Units) -> str:
    verdict = search.meta["verdict"]
    outcome = verdict["outcome"]
    start = contenders[0]
    best = next(contender for contender in contenders if contender.trial == verdict["trial"])
    where = "In SUMO" if search.confirmation else "In the cell transmission model"
    if outcome == SearchOutcome.START_IS_BEST:
        return f"The starting design stays the best. {_why_the_start_stays(goal, contenders)}"
    if outcome == SearchOutcome.NONE_MEETS:
        none_meets = f"{where}, no design meets the requirements."
        if search.confirmation and search.trials["meets_requirements"].any():
            none_meets += " SUMO does not confirm those that did in the CTM."
        if best is start:
            nearest = "The starting design comes nearest."
        else:
            nearest = f"The nearest is {best.title}."
        return f"{none_meets} {nearest}"

    measure = measure_in(goal.measure, units)
    change = verdict["change"] or 0.0
    gain = f"{where}, it {_change(measure, change, start)} compared with the start, {start.title}"
    ends = [end for end in (verdict["low"], verdict["high"]) if end is not None]
    interval = _interval(measure, change, ends)
    match outcome:
        case SearchOutcome.CONFIRMED:
            gain += f". SUMO confirms the gain{interval}"
        case SearchOutcome.NOT_CONFIRMED:
            gain += f". SUMO does not confirm the gain: it is not statistically significant{interval}"
        case SearchOutcome.START_FAILS:
            gain = f"It meets the requirements, and the starting design does not. {gain}{interval}"
            if ends and min(ends) <= 0 <= max(ends):
                gain += ", which is not statistically significant"
    answer = f"The best design is {best.title}. {gain}."
    return answer if search.confirmation else f"{answer} {NOT_CHECKED}"


def _why_the_start_stays(goal: Goal, contenders: list[Contender]) -> str:
    best_screened = min(contenders, key=lambda contender: goal.rank(contender.screened))
    if best_screened.trial == 0:
        condition = " and met the requirements" if goal.requirements else ""
        return f"No screened design was better{condition}."
    return (
        "SUMO does not confirm the gain that the CTM predicted: there, each finalist is worse or misses a requirement."
    )


def _change(measure: Measure, change: float, start: Contender) -> str:
    size = abs(change) * measure.scale
    whole = value_in(start.final, measure.key)
    words = change_in(measure, change < 0, f"{size:{number_format(size)}}")
    if whole and measure.unit != "share":
        return f"{words} ({abs(change / whole):.1%})"
    return words


def _interval(measure: Measure, change: float, ends: list[float]) -> str:
    """In brackets, after a space. Empty if the change has no confidence interval."""
    if not ends:
        return ""
    if change < 0:  # The sentence gives the size of the change, without its sign.
        ends = [-end for end in reversed(ends)]
    more_decimals = measure.decimals_to_show(min(ends, key=abs))
    span = " to ".join(measure.number(end, "", more_decimals) for end in ends)
    return f" (95% confidence interval: {joined([span, measure.difference_unit])})"


def _finalist_table(search: Optimization, goal: Goal, contenders: list[Contender], units: Units) -> Table:
    names = [f"{place or 'Start'}: {contender.title}" for place, contender in enumerate(contenders)]
    columns = [["Design", *names]]
    simulator = "CTM"
    if search.confirmation:
        simulator = "SUMO"
        columns.append(
            _column(measure_in(goal.measure, units), "CTM", [contender.screened for contender in contenders])
        )
    for key in dict.fromkeys([goal.measure, *(requirement.measure for requirement in goal.requirements)]):
        columns.append(_column(measure_in(key, units), simulator, [contender.final for contender in contenders]))
    remarks = [_remark(contender, goal, search.meta["verdict"]) for contender in contenders]
    return transposed([*columns, ["", *remarks]])


def _column(measure: Measure, simulator: str, designs: list[Values]) -> list[str]:
    """With enough decimals to tell the designs apart."""
    title = f"{measure.title}, {simulator}"
    values = pd.Series(value_in(design, measure.key) for design in designs)
    if measure.standard:
        return [title, *(measure.level(known(value)) for value in values)]
    more_decimals = measure.decimals_to_show((values.max() - values.min()) / len(values))
    return [title, *(measure.number(value, "", more_decimals) for value in values)]


def _remark(contender: Contender, goal: Goal, verdict: SearchVerdict) -> str:
    if not goal.is_met(contender.final):
        return "misses a requirement"
    return "best" if contender.trial == verdict["trial"] else ""


def _legend(search: Optimization, goal: Goal) -> Iterator[str]:
    meta = search.meta
    verdict = meta["verdict"]
    study = search.confirmation
    completeness = "All " if meta["is_exhaustive"] else ""
    count = f"{completeness}{len(search.trials) - 1:,}"
    days = meta["screen_days"]
    if days:
        on = f"the days {listed(days)}"
    else:
        on = counted(len(meta["screen_seeds"]), "seed")
    yield f"{count} designs were screened in the cell transmission model (CTM), on {on}."
    if study:
        shared_days = [day for day in study.meta["days"] if day in days]
        unit = replication(study) if shared_days else f"other {replication(study)}"
        yield f"SUMO ran {counted(len(study.meta['seeds']), unit)}."
        yield "So compare the designs within a column, and not the CTM's column with SUMO's."
    if limits := requirements_text(goal):
        yield f"Required: {limits}."
    if verdict["trial"] and verdict["outcome"] != SearchOutcome.NONE_MEETS:
        yield "best.toml holds the best design, for --design."
    if study:
        yield _agreement(verdict)
        if shared_days:
            yield f"Both simulators ran the days {listed(shared_days)}."


def _agreement(verdict: SearchVerdict) -> str:
    """Whether the CTM ranks the designs as SUMO does, judged on the pairs that SUMO can tell apart."""
    pairs = verdict["pairs_told_apart"]
    if not pairs:
        return "SUMO found no significant difference between these designs, so the CTM's ranking is untested."
    return (
        f"SUMO found a significant difference in {counted(pairs, 'pair')} of these designs. The CTM ranked "
        f"{verdict['pairs_in_order']} of those {pairs} in the same order."
    )
