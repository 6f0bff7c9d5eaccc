"""The finding on vehicle classes: who carries the persons, and each class's performance measures."""

from collections.abc import Mapping

from sumo_bridge.modes import Units
from sumo_bridge.records import Summary
from sumo_bridge.report.findings.finding import Finding, point_label
from sumo_bridge.results.measures import BY_CLASS, class_rows, mean_by_class, shown_in
from sumo_bridge.results.reader import Result, Run, Study
from sumo_bridge.results.totals import share

HEADING = "Vehicle classes"
MOST_TABLES = 6


def class_findings(result: Result, units: Units) -> list[Finding]:
    if isinstance(result, Run):
        cases = {"Vehicle class": result.meta.get("by_class", {})}
    else:
        cases = _study_cases(result) if isinstance(result, Study) else {}
    if len(first := next(iter(cases.values()), {})) < 2:
        return []
    tables = [class_rows(by_class, units, label) for label, by_class in list(cases.items())[:MOST_TABLES]]
    notes = ["Means over the seeds. classes.csv has every run."] if isinstance(result, Study) else []
    sources = ["classes.csv"] if isinstance(result, Study) else []
    return [Finding(_shares(first), tables, notes, HEADING, in_terminal=False, sources=sources)]


def _study_cases(study: Study) -> dict[str, dict[str, Summary]]:
    """The means by class, for each design and model at the first sweep point."""
    table = study.classes
    swept = list(study.meta["sweep"])
    if table.empty:
        return {}
    table = table[(table[swept] == table[swept].iloc[0]).all(axis=1)]
    cases = {}
    for names, rows in table.groupby((["design"] if "design" in table else []) + ["model"], sort=False):
        by_seed = (of_seed.set_index("vehicle_class")[list(shown_in(BY_CLASS))] for _, of_seed in rows.groupby("seed"))
        runs = [of_seed.astype(object).where(of_seed.notna(), None).to_dict("index") for of_seed in by_seed]
        cases[", ".join(filter(None, [*names, point_label(rows.iloc[0], swept)]))] = mean_by_class(runs)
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
