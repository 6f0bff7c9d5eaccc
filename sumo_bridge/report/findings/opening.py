"""What a report opens with, and the terminal prints: the question, the road, the answer and what it assumes."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from statistics import mode
from typing import Literal, NamedTuple

from sumo_bridge.common.clock import MINUTE
from sumo_bridge.common.modes import Units
from sumo_bridge.common.notes import FIRST_DOUBTS, Note, Topic, by_weight, stored_notes
from sumo_bridge.common.records import CorridorRecord, LayoutRecord
from sumo_bridge.lane_choice.models import ModelKind, kind_of
from sumo_bridge.report.findings.assumptions import Simulated, assumptions_in, models_of
from sumo_bridge.report.findings.finding import Finding, best_value, design_names, length_unit, ranking_of, two_digits
from sumo_bridge.report.findings.results import findings, is_from_field
from sumo_bridge.report.findings.rows import finished_runs, interfaces_of, longest_corridor
from sumo_bridge.report.findings.search import goal_of, requirements_text
from sumo_bridge.report.findings.titled import with_titles
from sumo_bridge.report.findings.tolls import best_price_answer
from sumo_bridge.results.break_even import swept_shift
from sumo_bridge.results.measures import measure_in
from sumo_bridge.results.phrases import counted, joined, listed
from sumo_bridge.results.reader import Optimization, Result, Run, Study, Survey, Validation
from sumo_bridge.results.run_notes import BACKLOG
from sumo_bridge.results.speed_standard import MISSED_STANDARD
from sumo_bridge.results.totals import known
from sumo_bridge.results.writer import LogitOrigin
from sumo_bridge.road.corridor.model import Access, RampKind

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
    result = with_titles(result)
    all_findings = findings(result, units)
    answering = all_findings if isinstance(result, Validation) else all_findings[:1]  # A validation asks two questions.
    answer = " ".join(finding.sentence for finding in answering)
    question = _question(result, units)
    terms = [sentence for term, sentence in TERMS.items() if term in question + answer]
    road = _road(result.meta["scenario"], result.meta["layout"], units)
    assumptions = list(assumptions_in(result)) if isinstance(result, Simulated) else []
    return Opening(
        question,
        joined([road, _demand(result), *terms]),
        answer,
        all_findings[0].doubt,
        assumptions,
        by_weight(_notes(result, all_findings)),
        all_findings,
    )


def _notes(result: Result, all_findings: list[Finding]) -> Iterator[Note]:
    if isinstance(result, Study) and not result.complete and not result.runs.empty:
        done = len(finished_runs(result))
        text = f"This study is incomplete: only {done} of its {len(result.runs)} runs are in these results."
        yield Note(Topic.ANSWER, text, "incomplete")
    for finding in all_findings:
        yield from finding.cautions
    if isinstance(result, Simulated) and _runs_default_logit(result):
        yield Note(Topic.ANSWER, DEFAULT_LOGIT, "default_logit")
    # A study of designs has cautions on these from its means, in place of the notes of single runs.
    judged_by_means = (MISSED_STANDARD, BACKLOG) if result.meta.get("designs") else ()
    yield from (note for note in stored_notes(result.meta) if note.case not in judged_by_means)


def _runs_default_logit(result: Simulated) -> bool:
    is_default = LogitOrigin.DEFAULT in LogitOrigin.stored(result.meta.get("logit_origin"))
    return is_default and ModelKind.LOGIT in map(kind_of, models_of(result))


def _question(result: Result, units: Units) -> str:
    match result:
        case Optimization():
            goal = goal_of(result)
            limits = f", with {requirements_text(goal)}" if goal.requirements else ""
            return f"Which design has {best_value(measure_in(goal.measure, units), goal.maximize)}{limits}?"
        case Study() if design_names(result):
            return _question_of_designs(result, units)
        case Study() if best_price_answer(result):
            return "Which of the swept prices is best?"
        case Study() if len(result.meta["models"]) > 1:
            return "How much does the lane choice model change the traffic?"
        case Survey():
            return "What do the detectors show of this road?"
        case Validation():
            reference = "the detectors" if is_from_field(result) else "SUMO"
            return f"Does the model match {reference}?"
    return "How does this road perform?"


def _question_of_designs(study: Study, units: Units) -> str:
    if swept_shift(study.meta):
        return "How many new carpools would a restricted lane need, to be as good as the best design?"
    ranking = ranking_of(study, units)
    question = f"Which design has {best_value(ranking, ranking.more_is_better)}"
    names = design_names(study)
    is_readable = len(names) <= MOST_DESIGNS_NAMED and not any("(" in name for name in names)
    if is_readable:
        *others, last = names
        question += f": {', '.join(others)} or {last}"
    return f"{question}?"


def _road(name: str, layout: LayoutRecord, units: Units) -> str:
    corridors = layout["corridors"]
    if not corridors:
        return name
    longest = longest_corridor(layout)
    access = Counter(interface["access"] for interface in interfaces_of(longest, layout))
    ramps = Counter(ramp["kind"] for ramp in longest["ramps"])
    parts = [
        counted(_usual_lanes(longest, "gp_lanes"), "general-purpose (GP) lane"),
        counted(_usual_lanes(longest, "managed_lanes"), "managed lane"),
    ]
    if gates := access[Access.GATE]:
        parts.append(counted(gates, "access point"))
    if access[Access.CONTINUOUS]:
        parts.append("continuous access")
    parts += (counted(ramps[kind], f"{kind}-ramp") for kind in RampKind if ramps[kind])
    several = f"has {len(corridors)} corridors. The longest " if len(corridors) > 1 else ""
    unit, metres = length_unit(units)
    length = longest["length_m"] / metres
    return f"The road '{Path(name).name}' {several}is {length:.1f} {unit} long, with {listed(parts)}."


def _demand(result: Result) -> str:
    """A sentence on what the totals cover."""
    trips = _mean_trips(result) if isinstance(result, Simulated) else None
    if not trips:
        return ""
    about = f"The results are for about {two_digits(trips):,.0f} trips"
    if study_period := result.meta["settings"].get("measures", {}).get("study_period"):
        return f"{about} that start in {study_period}."
    periods = [period for place in result.meta.get("counts", []) for period in place["periods"]]
    if not periods:
        return f"{about}."
    begins, ends, _ = zip(*periods, strict=True)
    minutes = (max(ends) - min(begins)) / MINUTE
    if minutes >= 120:
        return f"{about} in {minutes / 60:.3g} hours."
    return f"{about} in {minutes:.0f} minutes."


def _usual_lanes(corridor: CorridorRecord, key: Literal["gp_lanes", "managed_lanes"]) -> int:
    """The most common number, over the cells that have such lanes."""
    counts = [round(cell[key]) for cell in corridor["cells"] if cell[key]]
    return mode(counts or [0])


def _mean_trips(result: Simulated) -> float | None:
    """Over the runs or trials that have the number."""
    key = "vehicles"
    if isinstance(result, Run):
        return result.summary.get(key)
    table = result.runs if isinstance(result, Study) else result.trials
    return known(table[key].mean()) if key in table else None
