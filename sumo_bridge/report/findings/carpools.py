"""The finding on carpooling: how much of it a restricted design needs to catch up, or how to find that out."""

import math
import shlex
from collections.abc import Iterator
from typing import Any

import pandas as pd

from sumo_bridge.common.flags import portable_command
from sumo_bridge.common.modes import Units
from sumo_bridge.common.notes import Note, Topic
from sumo_bridge.common.records import StudyRecord
from sumo_bridge.report.findings.comparison import Comparison
from sumo_bridge.report.findings.finding import (
    Finding,
    named,
    point_label,
    ranking_of,
    swept_keys,
    vote_sentences,
    without_vote,
)
from sumo_bridge.results.break_even import SHIFT_KEYS, attracts_more_carpools, swept_shift
from sumo_bridge.results.phrases import is_from_ctm, is_or_are, joined
from sumo_bridge.results.reader import Study

HEADING = "How much carpooling would it take?"
SUGGESTED_SWEEP = "carpool_shift=0,0.05,0.1,0.2,0.4"
HOW_TO_CHECK = "`sensitivity`, or a sweep of carpool_shift, shows how many new carpools would change that."
METHOD = (
    "The break-even is the share of solo drivers who must join carpools. The persons stay the same. The other design "
    "keeps its demand, at carpool_shift={:g}. The result is interpolated between the swept values. It does not say "
    "whether so many drivers would change."
)
MOST_SENTENCES = 3
REPLACED = ("--out", "--sweep", "--design")  # The options whose values the suggested command may replace.


def fixed_demand_findings(designs: Comparison) -> list[Finding]:
    """If a design that favours carpools is behind, and the study does not sweep carpool_shift."""
    study = designs.study
    record = study.meta
    losers = [] if swept_shift(record) else _losers(designs)
    if not losers:
        return []
    shifted = any(design.get("carpool_shift") for design in record["designs"]) or record["sweep"].keys() & SHIFT_KEYS
    exception = "beyond the given carpool_shift, " if shifted else ""
    sentence = (
        f"Demand was held fixed: {exception}nobody joined a carpool to use "
        f"the lane. That favours open designs, and may be why {is_or_are(losers)} behind."
    )
    detail = "To find the break-even share of solo drivers who would have to join carpools, run:"
    if _has_own_command(record):
        notes = []
    else:
        notes = ["Add this study's settings, calibration and SUMO options to it."]
    if reason := record.get("why_not_shiftable"):
        notes.append(f"That command needs a change first: {reason}")
    caution = Note(Topic.ANSWER, f"{sentence} {HOW_TO_CHECK}", "fixed_demand")
    return [Finding(sentence, [], notes, HEADING, detail, cautions=[caution], command=_command(study))]


def _losers(designs: Comparison) -> list[str]:
    """The designs that favour carpools, and are behind one with another rule in some case."""
    records = {design["name"]: design for design in designs.study.meta["designs"]}
    behind = set()
    for case, best in designs.winners.items():
        means = designs.levels.loc[case].dropna()
        others = means.index[means != means[best]]
        behind |= {name for name in others if attracts_more_carpools(records[name], records[best])}
    return [name for name in records if name in behind]


def _has_own_command(record: StudyRecord) -> bool:
    return (record["command"] or "").startswith("sumo-bridge compare ")


def _command(study: Study) -> str:
    """The study's own command with the sweep added. A study that no `compare` command made gets an equivalent one."""
    record = study.meta
    if _has_own_command(record):
        words = shlex.split(str(record["command"]))
    else:
        words = _equivalent_command(record)
    end = words.index("--") if "--" in words else len(words)
    first, *others = record["designs"]
    shifting = [design["argument"] for design in others if design.get("carpool_shift") != first.get("carpool_shift")]
    kept = []
    for option in _options_in(words[:end]):
        flag, _, value = "=".join(option).partition("=")
        if not _is_replaced(flag, value, shifting):
            kept += option
    return portable_command([*kept, "--sweep", SUGGESTED_SWEEP, "--out", f"{study.path}-break-even", *words[end:]])


def _options_in(words: list[str]) -> Iterator[list[str]]:
    """Each word alone, but an option of REPLACED with its value."""
    remaining = iter(words)
    for word in remaining:
        yield [word, next(remaining, "")] if word in REPLACED else [word]


def _is_replaced(option: str, value: str, shifting_designs: list[str]) -> bool:
    if option == "--sweep":
        return value.partition("=")[0].strip() in SHIFT_KEYS
    if option == "--design":
        return value.endswith(tuple(shifting_designs))
    return option in ("--out", "--force")


def _equivalent_command(record: StudyRecord) -> list[str]:
    words = ["sumo-bridge", "compare", record["scenario"]]
    for design in record["designs"][1:]:
        words += "--design", design.get("argument", design["name"])
    for model in record["models"]:
        words += "--model", model
    for key, values in record["sweep"].items():
        if key not in SHIFT_KEYS:
            words += "--sweep", f"{key}={','.join(map(str, values))}"
    words += "--seeds", ",".join(map(str, record["seeds"]))
    if is_from_ctm(record):
        words += "--simulator", "macro"
    return words


def break_even_findings(study: Study, units: Units) -> list[Finding]:
    shift = swept_shift(study.meta)
    if not shift:
        return []
    shifts = study.meta["sweep"][shift]
    lowest = min(shifts)
    highest = max(shifts)
    measure = named(ranking_of(study, units))
    break_even = study.break_even
    if break_even.empty:
        sentence = (
            f"No design that favours carpools more than the best one is behind on {measure} at {shift}={lowest:g}. So "
            "none needs more carpools to catch up."
        )
        return [Finding(sentence, heading=HEADING)]
    table = [["Model: design", "Catches up with", "Break-even share", "95% confidence interval"]]
    sentences: list[str] = []
    for _, row in break_even.iterrows():
        case = joined([row["model"], point_label(row, swept_keys(study, but=shift))], " at ")
        share = _percent(row["carpool_shift"], highest)
        table.append([f"{case}: {row['design']}", row["baseline"], share, _range(row, highest)])
        if row["model"] not in without_vote(study) and len(sentences) < MOST_SENTENCES:
            sentences.append(_sentence(row, case, measure, highest))
    if len(break_even) > len(sentences):
        sentences.append("The table has the other cases.")
    if lowest > 0:
        sentences.append(f"The sweep lacks 0, so the better design has a shift of {lowest:.1%} too.")
    sentence = " ".join(sentences + vote_sentences(study))
    return [Finding(sentence, [table], [METHOD.format(lowest)], HEADING, key_tables=[table], sources=["runs.csv"])]


def _sentence(row: Any, case: str, measure: str, highest: float) -> str:
    subject = f"Under {case}, {row['design']}"
    if math.isinf(row["carpool_shift"]):
        return (
            f"{subject} has no break-even in this sweep: it is still behind {row['baseline']} on {measure} when "
            f"{highest:.0%} of solo drivers join carpools. Sweep higher values."
        )
    if pd.isna(row["low"]):
        interval = "one seed gives no confidence interval"
    else:
        interval = f"95% confidence interval: {_range(row, highest)}"
    return (
        f"{subject} reaches break-even with {row['baseline']} on {measure} if {row['carpool_shift']:.1%} of solo "
        f"drivers join carpools ({interval})."
    )


def _range(row: Any, highest: float) -> str:
    if pd.isna(row["low"]):
        return "n/a"
    return " to ".join(dict.fromkeys(_percent(row[end], highest) for end in ("low", "high")))


def _percent(shift: float, highest: float) -> str:
    return f"over {highest:.0%}" if math.isinf(shift) else f"{shift:.1%}"
