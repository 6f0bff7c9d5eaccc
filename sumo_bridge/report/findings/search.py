"""The findings of a search: the best design, its gain, and whether SUMO agrees with the CTM."""

from collections.abc import Iterator

import pandas as pd

from sumo_bridge.common.modes import Units
from sumo_bridge.common.notes import Note, Topic
from sumo_bridge.common.records import SearchOutcome, SearchVerdict
from sumo_bridge.report.findings.comparison import number_format
from sumo_bridge.report.findings.finding import FLAT, Finding, Table, change_in, model_sentences, replication
from sumo_bridge.results.folder import CONFIRMATION, TRIALS
from sumo_bridge.results.goal import Goal, Values, value_in
from sumo_bridge.results.measures import MEASURES, Measure, measure_in
from sumo_bridge.results.phrases import counted, joined, listed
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


def goal_of(search: Optimization) -> Goal:
    return Goal.stored(search.meta["goal"])


def requirements_text(goal: Goal) -> str:
    return listed([requirement.describe(MEASURES[requirement.measure]) for requirement in goal.requirements])


def search_findings(search: Optimization, units: Units) -> list[Finding]:
    if not search.complete:
        return [Finding(UNFINISHED)]
    meta = search.meta
    finalists = meta["finalists"]
    verdict = meta["verdict"]
    is_checked = search.confirmation is not None
    answer = _answer(search, units)
    if verdict["trial"] in finalists[1:]:  # If SUMO prefers the start, the answer has said so.
        answer += f" The simulators disagree: the cell transmission model ranks {_title(search, finalists[0])} first."
    varied = [["Setting", "Values searched"], *map(list, meta["vary"].items())]
    settings = [["Finalist", "Settings"]]
    settings += ([str(place), design_text(search, trial)] for place, trial in enumerate(finalists, 1))
    notes = [WIDENED] if is_checked and len(finalists) > 1 else []
    notes += model_sentences(meta, [meta["model"]])
    is_misranked = verdict.get("pairs_in_order", 0) < verdict.get("pairs_told_apart", 0)
    finding = Finding(
        answer,
        [varied, settings],
        notes,
        key_tables=[_finalist_table(search, units)],
        key_legend=" ".join(_legend(search)),
        doubt=_flat_optimum(search),
        cautions=[Note(Topic.ANSWER, MISRANKED, "misranked")] if is_misranked else [],
        sources=[TRIALS, f"{CONFIRMATION}/runs.csv"] if is_checked else [TRIALS],
    )
    return [finding]


def _flat_optimum(search: Optimization) -> str:
    """Empty unless designs far from the best screened one are about as good."""
    trials = search.trials.iloc[1:]
    trials = trials[trials["meets_requirements"].astype(bool)]
    costs = pd.Series(map(goal_of(search).cost, trials.to_dict("records")), index=trials.index, dtype=float)
    lowest = costs.min()
    alike = trials[costs - lowest <= FLAT * abs(lowest)]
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
    if number == 0:
        return "Starting design"
    row = search.trials.iloc[number]
    values = ((key, row[key]) for key in search.meta["columns"])
    return ", ".join(f"{key}={value:g}" if isinstance(value, float) else f"{key}={value}" for key, value in values)


def _start_and_finalists(search: Optimization) -> list[int]:
    """Their trial numbers."""
    return [0, *search.meta["finalists"]]


def _title(search: Optimization, number: int) -> str:
    """Of the starting design or a finalist."""
    return search.meta["titles"][_start_and_finalists(search).index(number)]


def _screened_means(search: Optimization) -> dict[int, Values]:
    """The measures of the start and the finalists in the CTM, by trial."""
    return {number: search.trials.iloc[number].to_dict() for number in _start_and_finalists(search)}


def _final_means(search: Optimization) -> dict[int, Values]:
    """The measures of the start and the finalists, by trial: from SUMO if it ran, and else from the CTM."""
    if search.confirmation is None:
        return _screened_means(search)
    runs = search.confirmation.runs
    means = runs.groupby("design", sort=False)[list(runs.columns.intersection(MEASURES))].mean()
    return dict(zip(_start_and_finalists(search), means.to_dict("records"), strict=True))


def _answer(search: Optimization, units: Units) -> str:
    verdict = search.meta["verdict"]
    goal = goal_of(search)
    measure = measure_in(goal.measure, units)
    design = _title(search, verdict["trial"])
    is_checked = search.confirmation is not None
    where = "In SUMO" if is_checked else "In the cell transmission model"
    best = f"The best design is {design}."
    gain = f"{where}, it {_change(search, measure)} compared with the start, {_title(search, 0)}"
    interval = _interval(verdict, measure)
    unchecked = "" if is_checked else f" {NOT_CHECKED}"
    match SearchOutcome(verdict["outcome"]):
        case SearchOutcome.CONFIRMED:
            return f"{best} {gain}. SUMO confirms the gain{interval}."
        case SearchOutcome.NOT_CONFIRMED:
            return f"{best} {gain}. SUMO does not confirm the gain: it is not statistically significant{interval}."
        case SearchOutcome.NOT_CHECKED:
            return f"{best} {gain}.{unchecked}"
        case SearchOutcome.START_FAILS:
            gain += interval + _if_unclear(verdict)
            return f"{best} It meets the requirements, and the starting design does not. {gain}.{unchecked}"
        case SearchOutcome.START_IS_BEST:
            return f"The starting design stays the best. {_why_the_start_stays(search, goal)}"
    none_meets = f"{where}, no design meets the requirements."
    if is_checked and search.trials["meets_requirements"].any():
        none_meets += " SUMO does not confirm those that did in the CTM."
    nearest = f"The nearest is {design}." if verdict["trial"] else "The starting design comes nearest."
    return f"{none_meets} {nearest}"


def _if_unclear(verdict: SearchVerdict) -> str:
    low = verdict["low"]
    high = verdict["high"]
    includes_zero = low is not None and high is not None and low <= 0 <= high
    return ", which is not statistically significant" if includes_zero else ""


def _why_the_start_stays(search: Optimization, goal: Goal) -> str:
    start, *finalists = map(goal.rank, _screened_means(search).values())
    if not any(finalist < start for finalist in finalists):
        return f"No screened design was better{' and met the requirements' if goal.requirements else ''}."
    return (
        "SUMO does not confirm the gain that the CTM predicted: there, each finalist is worse or misses a requirement."
    )


def _change(search: Optimization, measure: Measure) -> str:
    change = search.meta["verdict"]["change"] or 0.0
    size = abs(change) * measure.scale
    whole = value_in(_final_means(search)[0], measure.key)
    words = change_in(measure, change < 0, f"{size:{number_format(size)}}")
    if whole and measure.unit != "share":
        return f"{words} ({abs(change / whole):.1%})"
    return words


def _interval(verdict: SearchVerdict, measure: Measure) -> str:
    """In brackets, after a space. Empty if the change has no confidence interval."""
    low = verdict["low"]
    high = verdict["high"]
    if low is None or high is None:
        return ""
    if (verdict["change"] or 0.0) < 0:  # The sentence gives the size of the change, without its sign.
        low, high = -high, -low
    more_decimals = measure.decimals_to_show(min(low, high, key=abs))
    ends = " to ".join(measure.number(end, "", more_decimals) for end in (low, high))
    return f" (95% confidence interval: {joined([ends, measure.difference_unit])})"


def _finalist_table(search: Optimization, units: Units) -> Table:
    goal = goal_of(search)
    final = _final_means(search)
    simulator = "CTM"
    columns = []  # Each has a measure, a simulator, and its means by trial.
    if search.confirmation:
        simulator = "SUMO"
        columns.append((measure_in(goal.measure, units), "CTM", _screened_means(search)))
    for key in dict.fromkeys([goal.measure, *(requirement.measure for requirement in goal.requirements)]):
        columns.append((measure_in(key, units), simulator, final))
    rows = [["Design", *(f"{measure.title}, {name}" for measure, name, _ in columns), ""]]
    for place, number in enumerate(final):
        cells = (_cell(measure, means, number) for measure, _, means in columns)
        if not goal.is_met(final[number]):
            remark = "misses a requirement"
        elif number == search.meta["verdict"]["trial"]:
            remark = "best"
        else:
            remark = ""
        rows.append([f"{place or 'Start'}: {_title(search, number)}", *cells, remark])
    return rows


def _cell(measure: Measure, column: dict[int, Values], number: int) -> str:
    """With enough decimals to tell the column's designs apart."""
    values = pd.Series({k: value_in(of_trial, measure.key) for k, of_trial in column.items()})
    value = values[number]
    if pd.isna(value):
        return "n/a"
    more = 0 if measure.standard else measure.decimals_to_show((values.max() - values.min()) / len(values))
    if more:
        return measure.number(value, "", more)
    return measure.level(value)


def _legend(search: Optimization) -> Iterator[str]:
    meta = search.meta
    verdict = meta["verdict"]
    study = search.confirmation
    count = f"{'All ' if meta['is_exhaustive'] else ''}{len(search.trials) - 1:,}"
    days = meta["screen_days"]
    on = f"the days {listed(days)}" if days else counted(len(meta["screen_seeds"]), "seed")
    yield f"{count} designs were screened in the cell transmission model (CTM), on {on}."
    if study:
        shared_days = [day for day in study.meta["days"] if day in days]
        unit = replication(study) if shared_days else f"other {replication(study)}"
        yield f"SUMO ran {counted(len(study.meta['seeds']), unit)}."
        yield "So compare the designs within a column, and not the CTM's column with SUMO's."
    if limits := requirements_text(goal_of(search)):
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
