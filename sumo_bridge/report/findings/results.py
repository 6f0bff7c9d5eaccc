"""Selects the findings for each kind of result, and writes the finding of a single run."""

from sumo_bridge.common.modes import Units
from sumo_bridge.common.notes import Note, Topic
from sumo_bridge.report.findings.classes import class_findings
from sumo_bridge.report.findings.evidence import evidence_findings
from sumo_bridge.report.findings.field import field_findings, survey_finding
from sumo_bridge.report.findings.finding import Finding, model_sentences
from sumo_bridge.report.findings.metering import metering_findings
from sumo_bridge.report.findings.search import search_finding
from sumo_bridge.report.findings.study import study_findings
from sumo_bridge.report.findings.tolls import toll_findings
from sumo_bridge.report.findings.validation import behaviour_finding, traffic_finding
from sumo_bridge.results.measures import key_rows, run_sentence, summary_rows
from sumo_bridge.results.reader import Optimization, Result, Run, Study, Survey, Validation
from sumo_bridge.road.policy.rules import changed_lanes_sentences


def is_from_field(result: Result) -> bool:
    """Whether the result is based on detector data: it is a survey, or the validation of a survey."""
    return isinstance(result, Survey) or (isinstance(result, Validation) and "field" in result.meta)


def findings(result: Result, units: Units) -> list[Finding]:
    """The first one gives the answer. Designs keep the names that `result` has; see `with_titles`."""
    first, *others = _findings_of_kind(result, units)
    lanes = changed_lanes_sentences(result.meta.get("policies", []))
    return [first._replace(notes=[*lanes, *first.notes]), *others]


def _findings_of_kind(result: Result, units: Units) -> list[Finding]:
    match result:
        case Survey():
            return [survey_finding(result, units)]
        case Validation() if is_from_field(result):
            return field_findings(result.meta, units)
        case Validation():
            return [traffic_finding(result.meta, units), behaviour_finding(result.meta)]
        case Optimization():
            return [search_finding(result, units)]
        case Study():
            return [*study_findings(result, units), *evidence_findings(result), *_details(result, units)]
    assert isinstance(result, Run)
    return [_run_finding(result, units), *_details(result, units)]


def _details(result: Run | Study, units: Units) -> list[Finding]:
    return [*toll_findings(result), *metering_findings(result), *class_findings(result, units)]


def _run_finding(run: Run, units: Units) -> Finding:
    record = run.meta
    incomplete = Note(Topic.ANSWER, f"This run is incomplete. {record['error'] or ''}", "incomplete")
    return Finding(
        run_sentence(record),
        [summary_rows(record, units)],
        model_sentences(record, [record["model"]]),
        key_tables=[key_rows(record, units)],
        cautions=[] if run.complete else [incomplete],
    )
