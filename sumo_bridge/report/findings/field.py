"""What a survey says, and its validation against the detectors."""

from typing import Any

from sumo_bridge.modes import MILE, Simulator, Units
from sumo_bridge.report.findings.finding import Finding, Table, listed
from sumo_bridge.report.findings.thresholds import Threshold, exact_percent
from sumo_bridge.report.findings.validation import percent, verdict
from sumo_bridge.results.reader import Survey

NO_PREDICTION = (
    "The twin was built from these very measurements, and its bottlenecks replay the counted flows. Reproducing them "
    "is no prediction. With several days of data, some are held out."
)
OFFSETS = (
    "Errors are root mean squares of the lane's share of the flow, by station and quarter of an hour, in percentage "
    "points. Every model has an offset for each station from the fitted time, except in the column without."
)
SPLIT = "Each was fitted on the first half of the restricted and of the open hours, and scored on the second."
HELD_OUT = "Each was fitted on the mean of some days, and scored on the others."


def survey_finding(survey: Survey, units: Units) -> Finding:
    health, meta, (corridor,) = survey.health, survey.meta, survey.meta["layout"]["corridors"]
    unit, metres = ("mi", MILE) if units is Units.US else ("km", 1000.0)
    sentence = (
        f"{health['usable'].sum()} of {len(health)} loops are usable. From {survey.measured['station'].nunique()} "
        f"stations, the twin has {corridor['length_m'] / metres:.1f} {unit} of road, "
        f"{_counted(corridor['ramps'], 'ramp')} and {_counted(meta['bottlenecks'], 'bottleneck')}."
    )
    heads = [
        [
            f"after {own['station']}" + ", beyond the last station" * own["is_beyond"],
            *(f"{own['position_m'] / metres:.1f}", own["first"], f"{own['minutes']:.0f}", f"{own['flow_veh_h']:,}"),
        ]
        for own in meta["bottlenecks"]
    ]
    faults = health[~health["usable"]].fillna("")
    tables = [
        [["Bottleneck", f"At ({unit})", "First queue", "Minutes", "Flow (veh/h)"], *heads],
        [["Loop left out"], *([f"{row.station}, lane {row.lane}: {row.reason}"] for row in faults.itertuples())],
    ]
    held = f"Held out for scoring: {listed(meta['held_out_days'])}." if meta["held_out_days"] else ""
    return Finding(sentence, [table for table in tables if table[1:]], detail=held)


def field_findings(meta: dict[str, Any]) -> list[Finding]:
    return [_traffic(meta), *([_drivers(meta["field"])] if meta["field"]["shares"] else [])]


def _traffic(meta: dict[str, Any]) -> Finding:
    scores, name = meta["field"], "the cell model" if meta["simulator"] == Simulator.MACRO else "SUMO"
    held, checks, limits = scores["held_out_days"], scores["checks"], scores["thresholds"]
    against = f"{_counted(held, 'day')} held out" if held else "the day that was fitted"
    sentence = (
        f"Under {meta['model']}, {name} {'passes' if scores['passed'] else 'fails'} against the detectors on {against}."
    )
    sides = {"Held out": scores, "Fitted": scores["fitted"]} if held else {"Score": scores}
    minutes, geh = scores["flow_interval_s"] / 60, meta["settings"]["thresholds"]["geh"]
    titles = {
        "geh_share": f"{minutes:g}-minute flows with GEH < {geh:g}",
        "vehicle_hours_error": "Vehicle-hours error",
        "queue_overlap": "Overlap of congested station-intervals",
    }
    rows: Table = [["Against the detectors", *sides, "Threshold", ""]]
    for key, title in titles.items():
        values = [own[key] for own in sides.values()]
        if key in checks:
            rows.append([title, *_beside_limit(values, limits[key], key.endswith("error")), verdict(checks[key])])
        else:
            rows.append([title, *map(percent, values), "", ""])
    hours, congested = scores["vehicle_hours"], scores["congested_share"]
    levels = [
        ["", *map(str.capitalize, hours)],
        ["Vehicle-hours a day", *(f"{value:,.0f}" for value in hours.values())],
    ]
    levels.append(["Congested station-intervals", *map(percent, congested.values())])
    detail = "The twin is that of the other days' mean. It has seen nothing of these." if held else NO_PREDICTION
    return Finding(sentence, [rows, levels], [], "1. Traffic: does the twin match the road?", detail)


def _beside_limit(values: list[float | None], limit: float, is_error: bool) -> list[str]:
    """The cells of the scores, and that of their threshold."""
    if is_error:
        return [*(Threshold.within(limit).percent(own, sign="+") for own in values), f"within {exact_percent(limit)}"]
    return [*map(Threshold.at_least(limit).percent, values), f">= {exact_percent(limit)}"]


def _drivers(scores: dict[str, Any]) -> Finding:
    models, level = scores["shares"], scores["level_with_best"]
    best = min(models, key=scores["share_rmse"].get)
    sentence = f"'{best}' predicts the managed lane's share best, to {_points(models[best]['rmse'])} points."
    if level:
        sentence += f" Within the noise of '{best}': {listed([repr(name) for name in level])}."
    parts = [f"{name.capitalize()} ({own['count']:,})" for name, own in models[best]["parts"].items()]
    rows = [["Model", "All", *parts, "Without offsets", "Eligible share"]]
    for name, own in models.items():
        errors = own["rmse"], *(part["rmse"] for part in own["parts"].values()), own["rmse_without_offsets"]
        rows.append([name, *map(_points, errors), percent(own.get("eligible_share"))])
    fitted = [own["model"] for name, own in models.items() if own.get("model", name) != name]
    notes = [OFFSETS, f"The fitted models, for --model: {listed(fitted)}."]
    detail = f"{HELD_OUT if scores['held_out_days'] else SPLIT} All ran in the cell model, on total flows only."
    return Finding(sentence, [rows], notes, "2. Behaviour: which model predicts the measured drivers?", detail)


def _counted(things: list[Any], name: str) -> str:
    return f"{len(things) or 'no'} {name}{'s' * (len(things) != 1)}"


def _points(share: float) -> str:
    return f"{100 * share:.2f}"
