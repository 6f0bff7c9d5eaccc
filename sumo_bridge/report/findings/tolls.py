"""The findings on a HOT lane: its revenue, the cost of a trip by value of time, and the best price of a sweep."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import pandas as pd

from sumo_bridge.report.findings.cases import case_keys, case_label, case_table, cases_with
from sumo_bridge.report.findings.finding import FLAT, Finding, titles_in, vote_sentences, without_vote
from sumo_bridge.results.measures import COST_BY_VALUE, QUARTER_NAMES, TIME_BY_VALUE, Shown, Verdict
from sumo_bridge.results.reader import Result, Run, Study
from sumo_bridge.results.statistics import estimate
from sumo_bridge.results.thresholds import AT_STANDARD, STANDARD, exact_percent

PRICE_KEYS = ("price", "toll.price")
COSTS = [measure.key for measure in COST_BY_VALUE]
GOALS = {"person_hours": "fewest person-hours", "revenue": "most revenue"}
MOST_SENTENCES = 3
HEADING = "Tolls"
BY_VALUE = (
    "A trip's cost is its tolls and the value of its time, for ineligible vehicles in each quarter by that value."
)


def toll_findings(result: Result) -> list[Finding]:
    if isinstance(result, Run):
        return [] if result.summary.get("revenue") is None else [_run_finding(result)]
    if isinstance(result, Study) and not result.comparison.empty and (result.comparison["figure"] == "revenue").any():
        return [_study_finding(result)]
    return []


def best_price_answer(study: Study) -> str:
    """Empty unless the study sweeps the price of a toll."""
    has_revenue = not study.comparison.empty and (study.comparison["figure"] == "revenue").any()
    sentences = list(islice(_best_price_sentences(study), MOST_SENTENCES)) if has_revenue else []
    return " ".join(sentences + vote_sentences(study)) if sentences else ""


def price_key(study: Study) -> str | None:
    return next((key for key in PRICE_KEYS if len(study.meta["sweep"].get(key, ())) > 1), None)


def best_prices(study: Study, figure: str) -> Iterator[tuple[list[str], Any]]:
    """Yield the best price of a price sweep for each combination of design, model and other swept values.

    Each item has the names of the columns that are held constant, and the comparison.csv row of the best price.
    """
    table = study.comparison
    price = price_key(study)
    held = [key for key in case_keys(study) if key != price]
    tolled = table.loc[table["figure"] == "revenue", held].drop_duplicates()
    means = table[(table["figure"] == figure) & table["baseline"].isna()].merge(tolled)
    for _, rows in means.groupby(held, sort=False) if price else ():
        yield held, rows.loc[rows["mean"].idxmax() if figure == "revenue" else rows["mean"].idxmin()]


def _run_finding(run: Run) -> Finding:
    summary = run.summary
    sentence = f"{summary['paying_veh']:,} vehicles paid ${summary['revenue']:,.2f} in all."
    if (share := summary[AT_STANDARD]) is not None:
        verdict = "meets" if STANDARD.passes(share) else "misses"
        held = STANDARD.percent(share, decimals=0)
        asked = exact_percent(STANDARD.low)
        sentence += f" The lane held 45 mph for {held} of the peak, which {verdict} the standard of {asked}."
    rows = [
        [name.capitalize(), time.number(summary[time.key]), cost.number(summary[cost.key])]
        for name, time, cost in zip(QUARTER_NAMES, TIME_BY_VALUE, COST_BY_VALUE, strict=True)
        if summary.get(cost.key) is not None
    ]
    table = [["Value of time", "Trip time (s)", "Trip cost ($)"], *rows]
    return Finding(sentence, [table] if rows else [], [BY_VALUE] if rows else [], HEADING)


def _study_finding(study: Study) -> Finding:
    table = study.comparison
    keys = case_keys(study)
    means = table[table["baseline"].isna()]
    tolled = cases_with(study, "revenue")
    standard = tolled.loc[tolled["figure"] == AT_STANDARD, "mean"]
    met = sum(map(STANDARD.passes, standard))
    sentence = f"The toll lane meets the 45 mph standard in {met} of {len(standard)} cases."
    tables = [case_table(tolled, keys, titles_in(Shown.TOLL_TABLE))]
    notes = []
    costs, what = (cost_changes(study), "Change in cost") if "design" in table else (means, "Cost")
    if not (costs := costs[costs["figure"].isin(COSTS)]).empty:
        tables.append(
            case_table(costs, keys, {key: f"{what}, {n} ($)" for key, n in zip(COSTS, QUARTER_NAMES, strict=True)})
        )
        notes = [
            BY_VALUE + (" A change is from the first design, and one below 0 is a gain." if "design" in table else "")
        ]
    sources = ["comparison.csv", "designs.csv"] if "design" in table else ["comparison.csv"]
    return Finding(" ".join([*_best_price_sentences(study), sentence]), tables, notes, HEADING, sources=sources)


def cost_changes(study: Study) -> pd.DataFrame:
    rows = study.designs
    return rows[(rows["baseline"] == study.meta["designs"][0]["name"]) & rows["figure"].isin(COSTS)]


def _best_price_sentences(study: Study) -> Iterator[str]:
    for pairs in zip(*(best_prices(study, measure) for measure in GOALS), strict=True):
        if pairs[0][1]["model"] in without_vote(study):
            continue
        parts = [f"the {goal} at {_price_text(study, *pair)}" for goal, pair in zip(GOALS.values(), pairs, strict=True)]
        yield f"Under {case_label(pairs[0][1], pairs[0][0])}, the swept prices give {' and '.join(parts)}."


def _price_text(study: Study, held: list[str], best: Any) -> str:
    """The best price, with the reasons why another may be as good."""
    key = price_key(study)
    runs = study.runs
    price = best[key]
    by_seed = runs[(runs[held] == best[held]).all(axis=1)].pivot(index="seed", columns=key, values=best["figure"])
    differences = {other: estimate(by_seed[other] - by_seed[price]) for other in by_seed if other != price}
    tied = [other for other, difference in differences.items() if difference.verdict is Verdict.NOISE]
    near = [other for other in differences if other not in tied and abs(differences[other].mean) < FLAT * best["mean"]]
    remarks = []
    if tied:
        remarks.append(f"not significantly better than {_dollars(tied)}")
    if near:
        remarks.append(f"within {FLAT:.1%} of {_dollars(near)}")
    if price in (by_seed.columns.min(), by_seed.columns.max()):
        remarks.append("an end of the range")
    return f"{_dollars([price])} ({'; '.join(remarks)})" if remarks else _dollars([price])


def _dollars(prices: list[float]) -> str:
    return ", ".join(f"${price:g}" for price in prices)
