"""Selects the findings for each kind of result, and writes the finding of a single run."""

from dataclasses import replace

from sumo_bridge.modes import Simulator, Units
from sumo_bridge.policy.rules import changed_lanes_sentences
from sumo_bridge.report.findings.classes import class_findings
from sumo_bridge.report.findings.designs import design_findings
from sumo_bridge.report.findings.field import field_findings, survey_finding
from sumo_bridge.report.findings.finding import TRIP, Finding, model_sentences
from sumo_bridge.report.findings.metering import metering_findings
from sumo_bridge.report.findings.study import study_finding
from sumo_bridge.report.findings.tolls import toll_findings
from sumo_bridge.report.findings.validation import behaviour_finding, traffic_finding
from sumo_bridge.results.measures import MEASURES, summary_rows
from sumo_bridge.results.reader import Result, Run, Study, Survey, Validation


def is_from_field(result: Result) -> bool:
    """Whether the result is based on detector data: it is a survey, or the validation of a survey."""
    return isinstance(result, Survey) or "field" in result.meta


def findings(result: Result, units: Units) -> list[Finding]:
    first, *others = _findings_of_kind(result, units)
    lanes = changed_lanes_sentences(result.meta.get("policies", []))
    return [replace(first, notes=[*lanes, *first.notes]), *others]


def _findings_of_kind(result: Result, units: Units) -> list[Finding]:
    if is_from_field(result):
        return [survey_finding(result, units)] if isinstance(result, Survey) else field_findings(result.meta, units)
    if isinstance(result, Validation):
        return [traffic_finding(result.meta, units), behaviour_finding(result.meta)]
    if isinstance(result, Study):
        leading = design_findings(result, units) if result.meta.get("designs") else [study_finding(result, units)]
        return [*leading, *_details(result, units)]
    assert isinstance(result, Run)
    return [_run_finding(result, units), *_details(result, units)]


def _details(result: Run | Study, units: Units) -> list[Finding]:
    return [*toll_findings(result), *metering_findings(result), *class_findings(result, units)]


def _run_finding(run: Run, units: Units) -> Finding:
    summary, where = run.summary, "the cell model" if run.meta["simulator"] == Simulator.MACRO else "SUMO"
    sentence = f"Under {run.meta['model']} in {where}, "
    if summary[TRIP] is None:
        sentence += "no trip times were recorded"
    else:
        sentence += f"the mean trip took {MEASURES[TRIP].number(summary[TRIP])} s"
    if summary["managed_share"] is not None:
        sentence += f", and the managed lane carried {summary['managed_share']:.1%} of the traffic"
    notes = [] if run.complete else [f"This run is incomplete. {run.meta['error'] or ''}"]
    return Finding(
        f"{sentence}.", [summary_rows(run.meta, units)], notes + model_sentences(run.meta, [run.meta["model"]])
    )
