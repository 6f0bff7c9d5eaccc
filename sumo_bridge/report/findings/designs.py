"""The findings of a study of designs: which is best, by how much, and who gains or loses."""

from collections.abc import Iterator
from itertools import combinations

import pandas as pd

from sumo_bridge.modes import Units
from sumo_bridge.notes import Topic, has_note
from sumo_bridge.report.findings.carpools import break_even_findings, fixed_demand_findings
from sumo_bridge.report.findings.design_results import MOST_NAMED, DesignResults, number_format, span
from sumo_bridge.report.findings.finding import (
    TRIP,
    Finding,
    best_value,
    listed,
    more_seeds,
    named,
    ranking_of,
    replication,
    titles_in,
    vote_sentences,
    without_vote,
)
from sumo_bridge.report.findings.study import remarks, why_no_interval
from sumo_bridge.results.break_even import favours_carpools
from sumo_bridge.results.measures import Shown, Verdict
from sumo_bridge.results.reader import Study
from sumo_bridge.results.thresholds import AT_STANDARD, STANDARD, exact_percent

GROUPS = {"mean_trip_eligible_s": "eligible vehicles", "mean_trip_ineligible_s": "other vehicles"}
FOR_WHOM = {
    "mean_trip_eligible_s": "Eligible (s)",
    "mean_trip_ineligible_s": "Others (s)",
    "mean_person_trip_s": "A person (s)",
    TRIP: "A vehicle (s)",
    "p95_trip_s": "95th percentile (s)",
}
OTHER_DEMAND = "The designs carry different demand, so their totals cannot be compared fairly."
SAME = 1e-4  # A smaller relative difference is rounding.


def has_designs_to_compare(study: Study) -> bool:
    table = study.designs if study.meta.get("designs") else pd.DataFrame()
    return not table.empty and ((table["figure"] == ranking_of(study).key) & table["baseline"].notna()).any()


def design_findings(study: Study, units: Units) -> list[Finding]:
    if not has_designs_to_compare(study):
        measure = named(ranking_of(study, units))
        return [Finding(f"No two designs of this study have a finished run with {measure} to compare.", [])]
    results, break_even = DesignResults(study, units), break_even_findings(study, units)
    first, has_other_demand = results.names[0], has_note(study.meta, Topic.DESIGN_DEMAND)
    voters = DesignResults(study, units, without_vote(study))
    sentences = [OTHER_DEMAND] if has_other_demand else []
    sentences += _answer(voters, is_fair=not has_other_demand) + vote_sentences(study)
    answer = Finding(
        " ".join(sentences),
        [results.ranking_table()],
        [*_definitions(study), *remarks(study)],
        "If every design had the same carpool shift" if break_even else "",
        " ".join(_details(voters)),
        key_table=results.key_table(),
        key_legend=_key_legend(results),
        caution=_speed_caution(voters),
    )
    for_whom = Finding(
        _for_whom(results),
        [results.by_case(FOR_WHOM, against_first=True), results.by_case(titles_in(Shown.DESIGN_TABLE))],
        [f"The first table has trip times. A number with a sign is the change from {first}."],
        "Who gains and who loses",
    )
    return [*break_even, answer, *fixed_demand_findings(study), for_whom]


def _answer(results: DesignResults, is_fair: bool) -> list[str]:
    """Two or three sentences."""
    levels, (best, *rivals) = results.levels, results.best_first
    if (levels.max(axis=1) - levels.min(axis=1) <= SAME * levels.abs().max(axis=1)).all():
        return [f"The designs do not differ in {named(results.ranking)}."]
    rows = pd.concat(results.contest(best, rival) for rival in rivals)
    if rows.empty:
        return ["No two designs have finished a run on the same seed."]
    no_interval = [why_no_interval(results.study)] * bool((rows["verdict"] == Verdict.NO_INTERVAL).all())
    if rows["loses"].any():
        return [f"The best design depends on {_cause_of_reversal(rows)}.", *_winners(results), *no_interval]
    leads = f"{best} has {best_value(results.ranking, results.ranking.more_is_better)}"
    if not rows["wins"].any():
        return ["No design is clearly best.", f"{leads} on average, but its lead is not statistically significant."]
    gain = f"It {_gains(results, rows[rows['wins']])}."
    if no_interval:
        return [f"{leads}.", gain, *no_interval]
    if not rows["wins"].all():
        unclear = rows[~rows["wins"]].groupby("rival", sort=False)
        over = listed([f"{rival}{results.where(own)}" for rival, own in unclear])
        return [f"{leads} on average.", gain, f"Its lead over {over} is not statistically significant."]
    if len(results.models) > 1:
        models = "The winner does not depend on the choice model; only the size of its gain does."
    elif len(results.study.meta["models"]) > 1:
        models = f"That is under {results.models[0]}."
    else:
        models = "Only one choice model was run."
    return [f"{best} is the best design." if is_fair else f"{leads}.", gain, models]


def _gains(results: DesignResults, wins: pd.DataFrame) -> str:
    """The gains over the first design and over the nearest rival. `wins` has the nearest rival first."""
    beaten = list(dict.fromkeys(wins["rival"]))
    shown = dict.fromkeys([name for name in results.names[:1] if name in beaten] + beaten[:1])
    parts = (wins[wins["rival"] == rival] for rival in shown)
    return ", and ".join(results.change(own) + results.where(own) for own in parts)


def _cause_of_reversal(rows: pd.DataFrame) -> str:
    """It is the sweep if, wherever the best design is beaten, one and the same rival beats it under all models."""
    is_beaten = rows.groupby("point")["loses"].any()
    by_one_rival = rows.groupby(["point", "rival"])["loses"].all().groupby(level="point").any()
    return "the choice model" if (is_beaten & ~by_one_rival).any() else "the swept values"


def _winners(results: DesignResults) -> Iterator[str]:
    """A sentence for each design that is best in some cases."""
    levels = results.levels.loc[[case for case in results.cases if case in results.levels.index]]
    winners = levels.idxmax(axis=1) if results.ranking.more_is_better else levels.idxmin(axis=1)
    for winner in list(dict.fromkeys(winners))[:MOST_NAMED]:
        rival = next(name for name in (results.names[0], *results.best_first) if name != winner)
        rows = results.contest(winner, rival)
        if not (rows := rows[rows["case"].map(winners) == winner]).empty:
            unclear = "" if rows["wins"].all() else f", which is not {'always ' * bool(rows['wins'].any())}significant"
            yield f"{winner} is best{results.where(rows)}: it {results.change(rows)}{unclear}."


def _details(results: DesignResults) -> Iterator[str]:
    """The best design against each other one, and then the significant differences among the others."""
    for design, rival in combinations(results.best_first, 2):
        rows = results.contest(design, rival)
        for outcome in ("wins", "loses"):
            if not (own := rows[rows[outcome]]).empty:
                yield f"{design} {results.change(own)}{results.where(own)}."
        unclear = rows[rows["verdict"] == Verdict.NOISE]
        if design == results.best_first[0] and not unclear.empty:
            largest = unclear.loc[unclear["mean"].abs().idxmax()]
            mean, high = largest[["mean", "high"]] * results.ranking.scale
            size = (
                f"{mean:+{number_format(mean)}} ± {high - mean:{number_format(mean)}} {results.ranking.difference_unit}"
            )
            yield f"The difference between {design} and {rival} is not significant{results.where(unclear)}."
            yield f"Under {largest['case']} it is {size.strip()}. {more_seeds(largest, replication(results.study))}"


def _speed_caution(results: DesignResults) -> str:
    """The standard is for HOV and HOT lanes."""
    misses = []
    for design in (own["name"] for own in results.study.meta["designs"] if favours_carpools(own)):
        worst = results.means(AT_STANDARD, design).nsmallest(1, "mean")
        if not worst.empty and not STANDARD.passes(share := worst["mean"].item()):
            misses.append(f"{STANDARD.percent(share, 0)} with {design}{results.where(worst)}")
    if not misses:
        return ""
    return (
        f"The US standard asks that an HOV or HOT lane runs at 45 mph (72 km/h) for {exact_percent(STANDARD.low)} of "
        f"the peak. Here that share is only {listed(misses)}."
    )


def _key_legend(results: DesignResults) -> str:
    rows = results.ranking_table()
    legend = f"In brackets: the change from {results.names[0]}"
    legend += ", ± its 95% confidence interval." if results.study.designs["high"].notna().any() else "."
    return legend + " ~ marks a change that is not statistically significant." * any("~" in c for r in rows for c in r)


def _definitions(study: Study) -> Iterator[str]:
    for own in study.meta["designs"]:
        given = own.get("argument") or own.get("scenario", own["name"])
        yield f"{own['name']}: {own['description']}." + f" It was given as {given}." * (given != own["name"])


def _for_whom(results: DesignResults) -> str:
    first, sentences = results.names[0], []
    for design in results.names[1:]:
        parts = [_trip_change(results, results.difference(design, first, key), who) for key, who in GROUPS.items()]
        if any(parts):
            sentences.append(f"With {design}, {'; '.join(filter(None, parts))}.")
    return " ".join(sentences)


def _trip_change(results: DesignResults, rows: pd.DataFrame, who: str) -> str:
    parts = []
    for sign, verb in ((-1, "gain"), (1, "lose")):
        subset = rows[(rows["verdict"] != Verdict.NOISE) & (sign * rows["mean"] > 0)]
        if not subset.empty:
            parts.append(f"{verb} {span(subset['mean'].abs(), '.1f')} s a trip{results.where(subset)}")
    return "" if rows.empty else f"{who} {' but '.join(parts) or 'see no significant change'}"
