"""What a report opens with, and the terminal prints: the question, the road, the answer and what it assumes."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from sumo_bridge.choice.models import ModelKind, kind_of
from sumo_bridge.clock import MINUTE
from sumo_bridge.corridor.model import Access, RampKind
from sumo_bridge.modes import MILE, Simulator, Units
from sumo_bridge.notes import Note, Topic, by_weight, stored_notes
from sumo_bridge.records import CorridorRecord, LayoutRecord, SettingsRecord, Status
from sumo_bridge.report.findings.design_results import TitledStudy
from sumo_bridge.report.findings.finding import Finding, Table, best_value, counted, listed, ranking_of
from sumo_bridge.report.findings.results import findings, is_from_field
from sumo_bridge.report.findings.tolls import best_price_answer
from sumo_bridge.results.break_even import swept_shift
from sumo_bridge.results.goal import Goal
from sumo_bridge.results.measures import MEASURES
from sumo_bridge.results.reader import Optimization, Result, Run, Study, Survey, Validation
from sumo_bridge.results.speed_standard import MISSED_STANDARD
from sumo_bridge.results.writer import LogitOrigin

MOST_DESIGNS_NAMED = 4
FIXED_DEMAND = (
    "Demand is fixed. Nobody changes mode, departure time or destination. That favours opening a lane to all."
)
SHIFTED_DEMAND = "The same persons make the same trips. Only the share of them who form carpools is varied."
DEFAULT_LOGIT = "The logit model has its default coefficients. `sumo_bridge.calibrate` fits them to this road."
CHOOSING = {
    ModelKind.NATIVE: "native is SUMO's own behaviour",
    ModelKind.BALANCING: "balancing sends them where there is spare capacity",
    ModelKind.EXACT: "exact loads all lanes equally",
    ModelKind.LOGIT: "logit has them weigh speed and density",
    ModelKind.FIXED: "fixed sends a set share to the managed lane",
    ModelKind.OWN: "one model is your own",
}


class Opening(NamedTuple):
    question: str
    road: str
    answer: str
    table: Table | None
    legend: str
    assumptions: list[str]
    notes: list[Note]  # Those that could change the result most come first.
    findings: list[Finding]


def opening_of(result: Result, units: Units) -> Opening:
    found = findings(result, units)
    lead = found[0]
    # A validation asks two questions. For a survey or a search, the detail completes the answer.
    answer = " ".join(own.sentence for own in found) if isinstance(result, Validation) else lead.sentence
    if isinstance(result, Study) and not result.meta.get("designs") and (prices := best_price_answer(result)):
        answer = prices
    cautions = [Note(Topic.ANSWER, text) for text in (*_incomplete(result), *(own.caution for own in found)) if text]
    if LogitOrigin.DEFAULT in LogitOrigin.stored(result.meta.get("logit_origin")) and _runs_logit(result):
        cautions.append(Note(Topic.DEMAND, DEFAULT_LOGIT))
    return Opening(
        _question(result, units),
        _road(result.meta["scenario"], result.meta["layout"], units) + _demand(result),
        answer,
        lead.key_table or next(iter(lead.tables), None),
        " ".join(filter(None, [lead.key_legend, lead.detail * isinstance(result, Survey | Optimization)])),
        list(_assumptions(result)),
        by_weight([*cautions, *_stored_notes(result)]),
        found,
    )


def _stored_notes(result: Result) -> list[Note]:
    """A study of designs has its own caution on the 45 mph standard, from the means."""
    notes = stored_notes(result.meta)
    return [note for note in notes if note.case != MISSED_STANDARD] if result.meta.get("designs") else notes


def _models(result: Run | Study | Optimization) -> list[str]:
    return result.meta["models"] if isinstance(result, Study) else [result.meta["model"]]


def _runs_logit(result: Result) -> bool:
    return isinstance(result, Run | Study | Optimization) and ModelKind.LOGIT in map(kind_of, _models(result))


def _incomplete(result: Result) -> Iterator[str]:
    if isinstance(result, Study) and not result.complete and not result.runs.empty:
        done = (result.runs["status"] == Status.COMPLETE).sum()
        yield f"This study is incomplete: only {done} of its {len(result.runs)} runs are in these results."


def _finds_break_even(result: Result) -> bool:
    return isinstance(result, Study) and bool(result.meta.get("designs") and swept_shift(result.meta))


def _question(result: Result, units: Units) -> str:
    if isinstance(result, Optimization):
        goal = Goal.stored(result.meta["goal"])
        question = f"Which design has {best_value(MEASURES[goal.measure].in_units(units), goal.maximize)}"
        limits = [own.describe(MEASURES[own.measure]) for own in goal.requirements]
        return f"{question}, with {listed(limits)}?" if limits else f"{question}?"
    if _finds_break_even(result):
        return "How many new carpools would a restricted lane need, to be as good as the best design?"
    if isinstance(result, Study) and result.meta.get("designs"):
        names, ranking = [own["name"] for own in TitledStudy.of(result).meta["designs"]], ranking_of(result, units)
        question = f"Which design has {best_value(ranking, ranking.more_is_better)}"
        is_readable = len(names) <= MOST_DESIGNS_NAMED and not any("(" in name for name in names)
        return f"{question}: {', '.join(names[:-1])} or {names[-1]}?" if is_readable else f"{question}?"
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
    longest = max(corridors, key=lambda own: own["length_m"])
    access = Counter(own["access"] for own in layout["interfaces"] if own["corridor"] == longest["id"])
    ramps = Counter(own["kind"] for own in longest["ramps"])
    parts = [
        counted(_usual_lanes(longest, "gp_lanes"), "general-purpose (GP) lane"),
        counted(_usual_lanes(longest, "managed_lanes"), "managed lane"),
        *[counted(access[Access.GATE], "access point")] * bool(access[Access.GATE]),
        *["continuous access"] * bool(access[Access.CONTINUOUS]),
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
    periods = [period for own in result.meta.get("counts", []) for period in own["periods"]]
    if not periods:
        return f"{about}."
    minutes = (max(end for _, end, _ in periods) - min(begin for begin, *_ in periods)) / MINUTE
    return f"{about} in {minutes / 60:.3g} hours." if minutes >= 120 else f"{about} in {minutes:.0f} minutes."


def _usual_lanes(corridor: CorridorRecord, key: str) -> int:
    counts = Counter(
        round(lanes) for cell in corridor["cells"] if (lanes := dict(cell)[key]) and isinstance(lanes, float | int)
    )
    return max(counts, key=counts.__getitem__, default=0)


def _assumptions(result: Result) -> Iterator[str]:
    if not isinstance(result, Run | Study | Optimization):
        return
    settings = result.meta["settings"]
    models = _models(result)
    yield f"Drivers choose a lane by a model: {'; '.join(dict.fromkeys(CHOOSING[kind_of(own)] for own in models))}."
    if not isinstance(result, Run):
        yield SHIFTED_DEMAND if _finds_break_even(result) else FIXED_DEMAND
    if (separation := settings["corridor"].get("separation")) in (None, "none"):
        yield "The managed lane has no friction: its drivers do not slow down beside a queue."
    elif separation == "barrier":
        yield "The managed lane lies behind a barrier. That limits its capacity, but a queue beside it has no effect."
    else:
        yield f"The managed lane lies behind a {separation}. Its drivers slow down beside a queue, as real ones do."
    yield _persons(settings)
    if toll := _mean_of(result, "mean_toll"):
        paid = "" if isinstance(result, Optimization) else f" ({toll:.2f} on average)"
        value = f"{settings['toll']['value_of_time_h']:g}"
        yield f"Drivers pay the toll{paid} if it is worth their time. An hour is worth {value} to a typical driver."
    yield _evidence(result)


def _persons(settings: SettingsRecord) -> str:
    occupancy = settings["occupancy"]
    given = (f"a {name} {persons:g}" for name, persons in occupancy.get("by_class", {}).items())
    parts = [
        f"a carpool carries {occupancy['eligible']:g} persons",
        *given,
        f"any other vehicle {occupancy['ineligible']:g}",
    ]
    return f"Unless the demand says otherwise, {listed(parts)}."


def _mean_of(result: Run | Study | Optimization, key: str) -> float | None:
    """Over the runs or trials that have the measure."""
    if isinstance(result, Run):
        return result.summary.get(key)
    table = result.runs if isinstance(result, Study) else result.trials
    return table[key].mean() if key in table and table[key].notna().any() else None


def _evidence(result: Run | Study | Optimization) -> str:
    simulator = "the cell transmission model (CTM)" if result.meta["simulator"] == Simulator.MACRO else "SUMO"
    runs = f", with {counted(len(result.meta['seeds']), 'run')} of each case" if isinstance(result, Study) else ""
    is_measured = (result.meta["settings"]["fit"] or {}).get("to_detectors")
    checked = (
        "The road was calibrated to detector data." if is_measured else "It was not checked against detector data."
    )
    return f"The traffic is simulated in {simulator}{runs}. {checked}"
