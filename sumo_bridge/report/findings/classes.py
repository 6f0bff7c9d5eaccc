"""The finding on vehicle classes: who carries the persons, and each class's performance measures."""

from collections.abc import Mapping

import numpy as np

from sumo_bridge.common.modes import Units
from sumo_bridge.common.records import Summary
from sumo_bridge.report.findings.cases import case_keys, case_label
from sumo_bridge.report.findings.finding import Finding, swept_keys
from sumo_bridge.report.findings.rows import rows_like
from sumo_bridge.results.measures import BY_CLASS, class_rows, mean_by_class, shown_in
from sumo_bridge.results.reader import Run, Study
from sumo_bridge.results.totals import share

HEADING = "Vehicle classes"
MOST_TABLES = 6


def class_findings(result: Run | Study, units: Units) -> list[Finding]:
    if isinstance(result, Run):
        cases = {"Vehicle class": result.meta.get("by_class", {})}
        notes = []
        sources = []
    else:
        cases = _study_cases(result)
        notes = ["Means over the seeds. classes.csv has every run."]
        sources = ["classes.csv"]
    first = next(iter(cases.values()), {})
    if len(first) < 2:
        return []
    if len(cases) > MOST_TABLES:
        notes.append(f"Only the first {MOST_TABLES} of {len(cases)} cases are shown.")
    tables = [class_rows(cases[label], units, label) for label in list(cases)[:MOST_TABLES]]
    return [Finding(_shares(first), tables, notes, HEADING, in_terminal=False, sources=sources)]


def _study_cases(study: Study) -> dict[str, dict[str, Summary]]:
    """The means by class, for each design and model at the first sweep point."""
    table = study.classes
    swept = swept_keys(study)
    if table.empty:
        return {}
    keys = case_keys(study)
    of_point = rows_like(table, table.iloc[0], swept).set_index("vehicle_class").replace(np.nan, None)
    cases = {}
    for _, rows in of_point.groupby(keys, sort=False):
        runs = [of_seed[list(shown_in(BY_CLASS))].to_dict("index") for _, of_seed in rows.groupby("seed")]
        cases[case_label(rows.iloc[0], keys)] = mean_by_class(runs)
    return cases


def _shares(by_class: Mapping[str, Summary]) -> str:
    def percent(name: str, key: str) -> str:
        part = share(by_class[name][key] or 0, sum(summary[key] or 0 for summary in by_class.values())) or 0
        return "under 1%" if 0 < part < 0.01 else f"{part:.0%}"

    return " ".join(
        f"The class {name} has {percent(name, 'vehicles')} of the vehicles and "
        f"{percent(name, 'persons')} of the persons."
        for name in sorted(by_class, key=lambda name: -(by_class[name]["persons"] or 0))
    )
