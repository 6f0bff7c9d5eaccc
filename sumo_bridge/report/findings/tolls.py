"""The findings on a HOT lane: its revenue, the cost of a trip by value of time, and the best price of a sweep."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import pandas as pd

from sumo_bridge.report.findings.cases import case_keys, case_label, case_table, cases_with
from sumo_bridge.report.findings.finding import FLAT, Finding, first_design, titles_in, vote_sentences, without_vote
from sumo_bridge.report.findings.rows import best_row, has_measure, means_in, rows_like, rows_where
from sumo_bridge.results.break_even import swept_key
from sumo_bridge.results.measures import COST_BY_VALUE, MEASURES, QUARTER_NAMES, TIME_BY_VALUE, Shown, Verdict
from sumo_bridge.results.phrases import plural
from sumo_bridge.results.reader import Run, Study
from sumo_bridge.results.statistics import estimate
from sumo_bridge.results.thresholds import AT_STANDARD, STANDARD, exact_percent

PRICE_KEYS = ("price", "toll.price")
COSTS = [measure.key for measure in COST_BY_VALUE]
GOALS = ("person_hours", "revenue")  # A sweep of the price finds the best price for each.
MOST_SENTENCES = 3
HEADING = "Tolls"
BY_VALUE = (
    "A trip's cost is its tolls and the value of its time, for ineligible vehicles in each quarter by that value."
)


def toll_findings(result: Run | Study) -> list[Finding]:
    if isinstance(result, Study):
        return [_study_finding(result)] if has_toll(result) else []
    return [] if result.summary.get("revenue") is None else [_run_finding(result)]


def has_toll(study: Study) -> bool:
    return has_measure(study.comparison, "revenue")


def best_price_answer(study: Study) -> str:
    """Empty unless the study sweeps the price of a toll."""
    if has_toll(study):
        sentences = list(islice(_best_price_sentences(study), MOST_SENTENCES))
    else:
        sentences = []
    return " ".join(sentences + vote_sentences(study)) if sentences else ""


def price_key(study: Study) -> str | None:
    return swept_key(study.meta, PRICE_KEYS)


def best_prices(study: Study, figure: str) -> list[Any]:
    """The comparison.csv row of the best swept price, for each design, model and value of the other swept keys."""
    if not price_key(study):
        return []
    held = held_keys(study)
    tolled = rows_where(study.comparison, figure="revenue")[held].drop_duplicates()
    means = means_in(study.comparison, figure=figure).merge(tolled)
    return [best_row(rows, MEASURES[figure].more_is_better) for _, rows in means.groupby(held, sort=False)]


def held_keys(study: Study) -> list[str]:
    """The columns that stay the same while the price is swept."""
    return case_keys(study, but=price_key(study))


def _run_finding(run: Run) -> Finding:
    summary = run.summary
    payers = summary["paying_veh"] or 0
    sentence = f"{payers:,} {plural(payers, 'vehicle')} paid ${summary['revenue']:,.2f} in all."
    share = summary[AT_STANDARD]
    if share is not None:
        verdict = "meets" if STANDARD.passes(share) else "misses"
        held = STANDARD.percent(share, decimals=0)
        asked = exact_percent(STANDARD.low)
        sentence += f" The lane held 45 mph for {held} of the peak, which {verdict} the standard of {asked}."
    rows = [
        [name.capitalize(), time.number(summary[time.key]), cost.number(summary[cost.key])]
        for name, time, cost in zip(QUARTER_NAMES, TIME_BY_VALUE, COST_BY_VALUE, strict=True)
        if summary.get(cost.key) is not None
    ]
    if not rows:
        return Finding(sentence, heading=HEADING)
    table = [["Value of time", "Trip time (s)", "Trip cost ($)"], *rows]
    return Finding(sentence, [table], [BY_VALUE], HEADING)


def _study_finding(study: Study) -> Finding:
    keys = case_keys(study)
    tolled = cases_with(study, "revenue")
    shares_at_standard = rows_where(tolled, figure=AT_STANDARD)["mean"]
    met = sum(map(STANDARD.passes, shares_at_standard))
    sentence = f"The toll lane meets the 45 mph standard in {met} of {len(shares_at_standard)} cases."
    tables = [case_table(tolled, keys, titles_in(Shown.TOLL_TABLE))]
    sources = ["comparison.csv"]
    if "design" in keys:
        costs = cost_changes(study)
        what = "Change in cost"
        legend = f"{BY_VALUE} A change is from the first design, and one below 0 is a gain."
        sources.append("designs.csv")
    else:
        costs = _costs_in(means_in(study.comparison))
        what = "Cost"
        legend = BY_VALUE
    notes = []
    if not costs.empty:
        titles = {key: f"{what}, {quarter} ($)" for key, quarter in zip(COSTS, QUARTER_NAMES, strict=True)}
        tables.append(case_table(costs, keys, titles))
        notes = [legend]
    return Finding(" ".join([*_best_price_sentences(study), sentence]), tables, notes, HEADING, sources=sources)


def cost_changes(study: Study) -> pd.DataFrame:
    return _costs_in(rows_where(study.designs, baseline=first_design(study)))


def _costs_in(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[rows["figure"].isin(COSTS)]


def _best_price_sentences(study: Study) -> Iterator[str]:
    for by_hours, by_revenue in zip(*(best_prices(study, measure) for measure in GOALS), strict=True):
        if by_hours["model"] not in without_vote(study):
            yield (
                f"Under {case_label(by_hours, held_keys(study))}, the swept prices give the fewest person-hours at "
                f"{_price_text(study, by_hours)} and the most revenue at {_price_text(study, by_revenue)}."
            )


def _price_text(study: Study, best: Any) -> str:
    """The best price, with the reasons why another may be as good."""
    key = price_key(study)
    price = best[key]
    by_seed = rows_like(study.runs, best, held_keys(study)).pivot(index="seed", columns=key, values=best["figure"])
    differences = {other: estimate(by_seed[other] - by_seed[price]) for other in by_seed if other != price}
    tied = [other for other, difference in differences.items() if difference.verdict is Verdict.NOISE]
    near = [other for other in differences if other not in tied and abs(differences[other].mean) < FLAT * best["mean"]]
    remarks = []
    if tied:
        remarks.append(f"not significantly better than {_dollars(tied)}")
    if near:
        remarks.append(f"within {FLAT:.1%} of {_dollars(near)}")
    if price in (min(by_seed), max(by_seed)):
        remarks.append("an end of the range")
    text = _dollars([price])
    return f"{text} ({'; '.join(remarks)})" if remarks else text


def _dollars(prices: list[float]) -> str:
    return ", ".join(f"${price:g}" for price in prices)
