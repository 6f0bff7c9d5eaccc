"""The answer of a study of designs: which is best, by how much, and who gains or loses."""

from collections.abc import Iterator

import pandas as pd

from sumo_bridge.common.notes import Topic, has_note
from sumo_bridge.report.findings.comparison import MOST_NAMED, Comparison, span
from sumo_bridge.report.findings.finding import TRIP, Finding, best_value, named, titles_in, why_no_interval
from sumo_bridge.report.findings.rows import rows_where
from sumo_bridge.results.measures import Shown, Verdict
from sumo_bridge.results.phrases import is_or_are, joined, listed, simulator_name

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


def best_design_sentences(designs: Comparison) -> Iterator[str]:
    is_fair = not has_note(designs.study.meta, Topic.DESIGN_DEMAND)
    if not is_fair:
        yield OTHER_DEMAND
    best, *others = designs.best_first
    levels = designs.levels
    best_levels = levels[best]
    rounding = SAME * best_levels.abs()
    equals = [name for name in others if ((levels[name] - best_levels).abs() <= rounding).all()]
    if equals == others:
        yield f"The designs do not differ in {named(designs.measure)}."
        return
    rivals = [name for name in others if name not in equals]
    yield from _answer(designs, best, rivals, is_fair)
    if equals:
        yield f"{is_or_are(equals)} equal to {best}."


def _answer(designs: Comparison, best: str, rivals: list[str], is_fair: bool) -> list[str]:
    """Two or three sentences. A design is called the best only if it beats every rival significantly, in every case."""
    rows = pd.concat(designs.contest(best, rival) for rival in rivals)
    if rows.empty:
        return ["No two designs have finished a run on the same seed."]
    if (rows["verdict"] == Verdict.NO_INTERVAL).all():
        no_interval = [why_no_interval(designs.study)]
    else:
        no_interval = []
    if rows["loses"].any():
        if len(designs.cases) == 1:  # The means are over other seeds than the paired differences.
            return ["No design is clearly best, since the designs have finished different runs."]
        return [f"The best design depends on {_cause_of_reversal(rows)}.", *_winners(designs), *no_interval]
    leads = f"{best} has {best_value(designs.measure, designs.measure.more_is_better)}"
    wins = rows["wins"]
    if not wins.any():
        return ["No design is clearly best.", f"{leads} on average, but its lead is not statistically significant."]
    gain = f"It {_gains(designs, rows[wins])}."
    if no_interval:
        return [f"{leads}.", gain, *no_interval]
    if not wins.all():
        return [f"{leads} on average.", gain, *_unclear_leads(designs, best, rows[~wins])]
    answer = f"{best} is the best design." if is_fair else f"{leads}."
    return [answer, gain, _scope(designs)]


def _scope(designs: Comparison) -> str:
    if len(designs.models) > 1:
        return "The winner does not depend on the choice model; only the size of its gain does."
    simulator = simulator_name(designs.study.meta)
    return f"That is under {designs.models[0]} in {simulator}. Another choice model may have another winner."


def _unclear_leads(designs: Comparison, best: str, rows: pd.DataFrame) -> Iterator[str]:
    rivals = [f"{rival}{designs.where(cases)}" for rival, cases in rows.groupby("rival", sort=False)]
    yield f"Its lead over {listed(rivals)} is not statistically significant."
    others = designs.winners[designs.winners != best]
    if not others.empty:
        winner = others.iloc[0]
        yield f"{winner} has the better mean{designs.where(others[others == winner].reset_index())}."


def _gains(designs: Comparison, wins: pd.DataFrame) -> str:
    """The gains over the first design and over the nearest rival. `wins` has the nearest rival first."""
    beaten = list(wins["rival"].unique())
    shown = dict.fromkeys([name for name in designs.names[:1] if name in beaten] + beaten[:1])
    over_each = (rows_where(wins, rival=rival) for rival in shown)
    return ", and ".join(designs.change(rows) + designs.where(rows) for rows in over_each)


def _cause_of_reversal(rows: pd.DataFrame) -> str:
    """It is the sweep if, wherever the best design is beaten, one and the same rival beats it under all models."""
    is_beaten = rows.groupby("point")["loses"].any()
    by_one_rival = rows.groupby(["point", "rival"])["loses"].all().groupby(level="point").any()
    return "the choice model" if (is_beaten & ~by_one_rival).any() else "the swept values"


def _winners(designs: Comparison) -> Iterator[str]:
    """A sentence for each design that is best in some cases."""
    for winner in designs.winners.unique()[:MOST_NAMED]:
        rival = next(name for name in (designs.names[0], *designs.best_first) if name != winner)
        rows = designs.contest(winner, rival)
        rows = rows[rows["case"].map(designs.winners) == winner]
        if rows.empty:
            continue
        wins = rows["wins"]
        if wins.all():
            doubt = ""
        elif wins.any():
            doubt = ", which is not always significant"
        else:
            doubt = ", which is not significant"
        yield f"{winner} is best{designs.where(rows)}: it {designs.change(rows)}{doubt}."


def who_gains(designs: Comparison) -> Finding:
    first, *others = designs.names
    sentences = []
    for design in others:
        parts = [_trip_change(designs, designs.difference(design, first, key), who) for key, who in GROUPS.items()]
        if any(parts):
            sentences.append(f"With {design}, {joined(parts, '; ')}.")
    return Finding(
        " ".join(sentences),
        [designs.by_case(FOR_WHOM, with_changes=True), designs.by_case(titles_in(Shown.DESIGN_TABLE, designs.units))],
        [f"The first table has trip times. A number with a sign is the change from {first}."],
        "Who gains and who loses",
        sources=[designs.file],
    )


def _trip_change(designs: Comparison, rows: pd.DataFrame, who: str) -> str:
    if rows.empty:
        return ""
    clear = rows[rows["verdict"] != Verdict.NOISE]
    change = clear["mean"]
    parts = []
    for verb, changed in (("gain", clear[change < 0]), ("lose", clear[change > 0])):
        if not changed.empty:
            parts.append(f"{verb} {span(changed['mean'].abs(), '.1f')} s a trip{designs.where(changed)}")
    return f"{who} {' but '.join(parts) or 'see no significant change'}"
