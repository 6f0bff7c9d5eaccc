"""What a report opens with, and the terminal prints: the question, the road, the answer and what it assumes."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from sumo_bridge.choice.models import ModelKind, kind_of
from sumo_bridge.clock import MINUTE
from sumo_bridge.corridor.model import Access, RampKind
from sumo_bridge.modes import MILE, Units
from sumo_bridge.notes import FIRST_DOUBTS, Note, Topic, by_weight, stored_notes
from sumo_bridge.records import CorridorRecord, LayoutRecord, Status
from sumo_bridge.report.findings.assumptions import assumptions_in, models_of
from sumo_bridge.report.findings.finding import Finding, best_value, counted, listed, ranking_of
from sumo_bridge.report.findings.results import findings, is_from_field
from sumo_bridge.report.findings.titled import TitledStudy
from sumo_bridge.report.findings.tolls import best_price_answer
from sumo_bridge.results.break_even import swept_shift
from sumo_bridge.results.goal import Goal
from sumo_bridge.results.measures import MEASURES
from sumo_bridge.results.reader import Optimization, Result, Run, Study, Survey, Validation
from sumo_bridge.results.run_notes import BACKLOG
from sumo_bridge.results.speed_standard import MISSED_STANDARD
from sumo_bridge.results.writer import LogitOrigin

MOST_DESIGNS_NAMED = 4
DEFAULT_LOGIT = "The logit model is not calibrated: it has its default coefficients. `sumo_bridge.calibrate` fits them."
TERMS = {
    "HOV": "An HOV (high-occupancy vehicle) lane is for carpools.",
    "HOT": "In a HOT (high-occupancy toll) lane, others may pay.",
}


class Opening(NamedTuple):
    question: str
    road: str
    answer: str
    doubt: str  # What the results show would overturn the answer. Empty if they show nothing.
    assumptions: list[str]
    notes: list[Note]  # Those that could change the result most come first.
    findings: list[Finding]

    @property
    def nearest_doubt(self) -> str:
        """Without a doubt from the results, it is the first sentence of the note that could overturn the answer."""
        if self.doubt or not self.notes or self.notes[0].kind not in FIRST_DOUBTS:
            return self.doubt
        return re.split(r"(?<=\.) (?=[A-Z`])", self.notes[0].text)[0]


def opening_of(result: Result, units: Units) -> Opening:
    result = TitledStudy.of(result) if isinstance(result, Study) else result
    all_findings = findings(result, units)
    answering = all_findings if isinstance(result, Validation) else all_findings[:1]  # A validation asks two questions.
    answer = " ".join(finding.sentence for finding in answering)
    question = _question(result, units)
    terms = [sentence for term, sentence in TERMS.items() if term in question + answer]
    return Opening(
        question,
        " ".join([_road(result.meta["scenario"], result.meta["layout"], units) + _demand(result), *terms]),
        answer,
        all_findings[0].doubt,
        list(assumptions_in(result)) if isinstance(result, Run | Study | Optimization) else [],
        by_weight(_notes(result, all_findings)),
        all_findings,
    )


def _notes(result: Result, all_findings: list[Finding]) -> Iterator[Note]:
    yield from _incomplete(result)
    cautions = [caution for finding in all_findings for caution in finding.cautions]
    yield from cautions
    if LogitOrigin.DEFAULT in LogitOrigin.stored(result.meta.get("logit_origin")) and _runs_logit(result):
        yield Note(Topic.ANSWER, DEFAULT_LOGIT, "default_logit")
    judged_by_means = (MISSED_STANDARD, BACKLOG) if result.meta.get("designs") else ()
    yield from (note for note in stored_notes(result.meta) if note.case not in judged_by_means)


def _runs_logit(result: Result) -> bool:
    return isinstance(result, Run | Study | Optimization) and ModelKind.LOGIT in map(kind_of, models_of(result))


def _incomplete(result: Result) -> Iterator[Note]:
    if isinstance(result, Study) and not result.complete and not result.runs.empty:
        done = (result.runs["status"] == Status.COMPLETE).sum()
        text = f"This study is incomplete: only {done} of its {len(result.runs)} runs are in these results."
        yield Note(Topic.ANSWER, text, "incomplete")


def _finds_break_even(result: Result) -> bool:
    return isinstance(result, Study) and bool(result.meta.get("designs") and swept_shift(result.meta))


def _question(result: Result, units: Units) -> str:
    if isinstance(result, Optimization):
        goal = Goal.stored(result.meta["goal"])
        question = f"Which design has {best_value(MEASURES[goal.measure].in_units(units), goal.maximize)}"
        limits = [requirement.describe(MEASURES[requirement.measure]) for requirement in goal.requirements]
        return f"{question}, with {listed(limits)}?" if limits else f"{question}?"
    if _finds_break_even(result):
        return "How many new carpools would a restricted lane need, to be as good as the best design?"
    if isinstance(result, Study) and result.meta.get("designs"):
        names = [design["name"] for design in result.meta["designs"]]
        ranking = ranking_of(result, units)
        question = f"Which design has {best_value(ranking, ranking.more_is_better)}"
        is_readable = len(names) <= MOST_DESIGNS_NAMED and not any("(" in name for name in names)
        if is_readable:
            return f"{question}: {', '.join(names[:-1])} or {names[-1]}?"
        return f"{question}?"
    if isinstance(result, Study) and best_price_answer(result):
        return "Which of the swept prices is best?"
    if isinstance(result, Study) and len(result.meta["models"]) > 1:
        return "How much does the lane choice model change the traffic?"
    if isinstance(result, Survey):
        return "What do the detectors show of this road?"
    if isinstance(result, Validation):
        return f"Does the model match {'the detectors' if is_from_field(result) else 'SUMO'}?"
    return "How does this road perform?"


def _road(name: str, layout: LayoutRecord, units: Units) -> str:
    if not (corridors := layout["corridors"]):
        return name
    unit, metres = ("mi", MILE) if units is Units.US else ("km", 1000.0)
    longest = max(corridors, key=lambda corridor: corridor["length_m"])
    access = Counter(
        interface["access"] for interface in layout["interfaces"] if interface["corridor"] == longest["id"]
    )
    ramps = Counter(ramp["kind"] for ramp in longest["ramps"])
    parts = [
        counted(_usual_lanes(longest, "gp_lanes"), "general-purpose (GP) lane"),
        counted(_usual_lanes(longest, "managed_lanes"), "managed lane"),
        *([counted(access[Access.GATE], "access point")] if access[Access.GATE] else []),
        *(["continuous access"] if access[Access.CONTINUOUS] else []),
        *(counted(ramps[kind], f"{kind}-ramp") for kind in RampKind if ramps[kind]),
    ]
    several = f"has {len(corridors)} corridors. The longest " if corridors[1:] else ""
    length = f"{longest['length_m'] / metres:.1f} {unit}"
    return f"The road '{Path(name).name}' {several}is {length} long, with {listed(parts)}."


def _demand(result: Result) -> str:
    """A sentence on what the totals cover, after a space."""
    if not isinstance(result, Run | Study | Optimization) or not (trips := _mean_of(result, "vehicles")):
        return ""
    about = f" The results are for about {float(f'{trips:.2g}'):,.0f} trips"
    if study_period := result.meta["settings"].get("measures", {}).get("study_period"):
        return f"{about} that start in {study_period}."
    periods = [period for place in result.meta.get("counts", []) for period in place["periods"]]
    if not periods:
        return f"{about}."
    minutes = (max(end for _, end, _ in periods) - min(begin for begin, *_ in periods)) / MINUTE
    if minutes >= 120:
        return f"{about} in {minutes / 60:.3g} hours."
    return f"{about} in {minutes:.0f} minutes."


def _usual_lanes(corridor: CorridorRecord, key: str) -> int:
    counts = Counter(
        round(lanes) for cell in corridor["cells"] if (lanes := dict(cell)[key]) and isinstance(lanes, float | int)
    )
    return max(counts, key=counts.__getitem__, default=0)


def _mean_of(result: Run | Study | Optimization, key: str) -> float | None:
    """Over the runs or trials that have the measure."""
    if isinstance(result, Run):
        return result.summary.get(key)
    table = result.runs if isinstance(result, Study) else result.trials
    return table[key].mean() if key in table and table[key].notna().any() else None
