"""The findings of a calibration, of a survey, and of a validation against SUMO or against detector data."""

import math
from collections.abc import Callable, Iterator
from typing import Any

from sumo_bridge.fitting.scores import threshold_of
from sumo_bridge.modes import MILE, Simulator, Units
from sumo_bridge.records import Scores, SettingsRecord, ValidationRecord
from sumo_bridge.report.findings.finding import TRIP, Finding, Table, listed, logit_notes
from sumo_bridge.results.reader import Survey
from sumo_bridge.results.thresholds import Threshold, exact_percent
from sumo_bridge.settings import Settings

FOOT = 0.3048  # m
HELD_OUT = "The corridor was calibrated on the other days, and is scored here on days that it has not seen."
NO_PREDICTION = (
    "The corridor was built from these very measurements, and its bottlenecks replay the counted flows. Reproducing "
    "them is no prediction. With several days of data, some are held out."
)
OFFSETS = (
    "Errors are root mean squares of the lane's share of the flow, by station and quarter of an hour, in percentage "
    "points. Every model has an offset for each station from the fitted time, except in the column without."
)
SPLIT = "Each was fitted on the first half of the restricted and of the open hours, and scored on the second."
HELD_OUT = "Each was fitted on the mean of some days, and scored on the others."


def traffic_finding(meta: ValidationRecord, units: Units) -> Finding:
    scores = meta["traffic"]
    sentence = (
        f"With {meta['model']} in both, the cell model {'passes' if scores['passed'] else 'fails'} against the mean of "
        f"{len(meta['seeds'])} unseen SUMO seeds, at {meta['demand_scale']:.0%} of the scenario's demand."
    )
    notes = [
        f"SUMO was steered by {meta['model']} here, so this tests the traffic model only. It is no evidence "
        "that drivers choose so."
    ]
    if "notes" not in meta:  # Records from the first release have no list of notes.
        notes += [f"Calibration: {note}" for note in (meta["settings"]["fit"] or {}).get("unidentified", [])]
    tables = [_score_table(scores, meta["settings"]["thresholds"]), _level_table(scores, units)]
    return Finding(sentence, tables, notes, "1. Traffic: does the cell model match SUMO?")


def behaviour_finding(meta: ValidationRecord) -> Finding:
    found, heading = meta["behaviour"], "2. Behaviour: which model predicts unsteered SUMO drivers?"
    if not found["scores"]:
        return Finding("No unsteered driver had a choice to make, so nothing can be scored.", [], [], heading)
    rows = [["Model", "Split score, gross", "Split score, net", "Managed-lane share error"]]
    for model, scores in found["scores"].items():
        estimates = [(s["mean"], None if s["high"] is None else s["high"] - s["mean"]) for s in scores.values()]
        rows.append([model, *(f"{mean:.4f}" + ("" if half is None else f" ± {half:.4f}") for mean, half in estimates)])
    leaders = [
        f"'{best['model']}'" + (f" (within the noise of '{best['runner_up']}')" if best["within_noise"] else "")
        for best in found["best"].values()
    ]
    sentence = (
        f"Over {found['choices']:,} choices, {leaders[0]} predicts the splits best, and {leaders[1]} the "
        "managed-lane share."
    )
    notes = ["Lower is better; ± is the 95% interval over seeds. These are SUMO's drivers, not real ones."]
    return Finding(sentence, [rows], notes + logit_notes(meta), heading)


def calibration_rows(settings: SettingsRecord) -> Table:
    """A table of the fitted parameters in a settings record. Parameters at their default values are omitted."""
    fit, macro = settings["fit"], settings["macro"]
    defaults = dict(_shared_values(Settings().model_dump()))
    values = {key: value for key, value in _shared_values(settings) if value != defaults.get(key)}
    values |= dict(_local_values(macro))
    rows = [[key, f"{value:.5g}", ""] for key, value in values.items()]
    errors = fit["logit_standard_errors"]
    rows += [[f"logit.{key}", f"{settings['logit'][key]:.3g}", f"{error:.2g}"] for key, error in errors.items()]
    if fit.get("inertia") is not None:
        error = fit["inertia_standard_error"]
        rows.append(["inertia of balancing", f"{fit['inertia']:.5g}", "" if error is None else f"{error:.2g}"])
    return [["Parameter", "Value", "Standard error"], *rows]


def _shared_values(settings: SettingsRecord) -> Iterator[tuple[str, float]]:
    tables = {f"diagram.{group}": diagram for group, diagram in settings["diagram"].items()} | {
        "macro": settings["macro"]
    }
    for name, table in tables.items():
        yield from ((f"{name}.{key}", value) for key, value in table.items() if isinstance(value, float))


def _local_values(macro: dict[str, Any]) -> Iterator[tuple[str, float]]:
    """The parameters fitted at single locations. Stretches are only counted, because there are many."""
    for kind in ("bottleneck", "entrance"):
        for place in macro.get(f"{kind}s", []):
            name = f"{kind} at {place['position_m']:,.0f} m of {place['corridor']}, {place['group']}"
            yield f"{name} (veh/h)", place["capacity_veh_h"]
            if place.get("shortfall"):
                yield f"{name}: shortfall", place["shortfall"]
    if stretches := macro.get("stretches"):
        yield "stretches with a speed or jam density of their own", len(stretches)


def _score_table(scores: Scores, limits: dict[str, float]) -> Table:
    def cells(key: str, shown: Callable[[float | None], str] = percent) -> list[str]:
        return [shown(scores[key]["value"]), shown(scores[key]["sumo_spread"])]

    checks = scores["checks"]
    flows, speeds = Threshold.at_least(limits["geh_share"]), Threshold.within(limits["speed_error"])
    rows = [
        ["Cell model against SUMO", "Score", "One seed against the rest", "Threshold", ""],
        [
            f"5-minute flows with GEH < {limits['geh']:g}",
            *cells("geh_share", flows.percent),
            f">= {exact_percent(flows.low)}",
            verdict(checks["geh_share"]),
        ],
    ]
    for group, name in (("gp", "GP"), ("managed", "managed")):
        key = f"speed_error_{group}"
        judged = f"<= {exact_percent(speeds.high)}", verdict(speeds.passes(scores[key]["value"] or 0))
        rows.append([f"Speed error, {name}", *cells(key, speeds.percent), *judged])
        rows.append([f"Density error, {name}", *cells(f"density_error_{group}"), "", ""])
    trip, trips = scores[TRIP], Threshold.within(limits["trip_time_error"])
    spread = percent(None if trip["sumo_sd"] is None else trip["sumo_sd"] / trip["sumo"])
    error, threshold = trips.percent(scores["trip_time_error"], sign="+"), f"within {exact_percent(trips.high)}"
    rows.append(["Trip time error", error, spread, threshold, verdict(checks["trip_time_error"])])
    return rows + (_queue_rows(scores, limits) if "queue_overlap" in scores else [])  # Older records lack them.


def _queue_rows(scores: Scores, limits: dict[str, float]) -> Table:
    checks, start, length = scores["checks"], scores["queue_start_error_s"], scores["queue_length_error"]
    if "queue_overlap" not in checks:
        return [["Queue", "n/a", "n/a", "", "too rare to score"]]
    start_sd, longest, overlap = scores["queue_start_s"]["sumo_sd"], scores["queue_extent_m"], scores["queue_overlap"]
    rows = {
        "queue_start_error_s": [
            "Queue start error",
            Threshold.within(limits["queue_start_error_s"]).seconds(start),
            "n/a" if start_sd is None else f"{start_sd:.0f} s",
            f"within {limits['queue_start_error_s']:g} s",
        ],
        "queue_length_error": [
            "Longest queue error",
            Threshold.within(limits["queue_length_error"]).percent(length, sign="+"),
            percent(longest["sumo_sd"] / longest["sumo"] if longest["sumo_sd"] else None),
            f"within {exact_percent(limits['queue_length_error'])}",
        ],
        "queue_overlap": [
            "Queue overlap",
            Threshold.at_least(limits["queue_overlap"]).percent(overlap["value"]),
            percent(overlap["sumo_spread"]),
            f">= {exact_percent(limits['queue_overlap'])}",
        ],
    }
    return [[*row, verdict(checks[key])] for key, row in rows.items()]


def _level_table(scores: Scores, units: Units) -> Table:
    def cell(values: dict[str, Any], name: str, unit: float) -> str:
        mean, spread = values[name], values.get(f"{name}_sd")
        return (
            "none" if mean is None else f"{mean / unit:,.0f}" + ("" if spread is None else f" ({spread / unit:,.0f})")
        )

    length = ("Longest queue (ft)", FOOT) if units is Units.US else ("Longest queue (m)", 1.0)
    levels = {TRIP: ("Trip time (s)", 1.0), "queue_start_s": ("Queue starts (s)", 1.0), "queue_extent_m": length}
    rows = [[label, *(cell(scores[key], n, unit) for n in ("macro", "sumo"))] for key, (label, unit) in levels.items()]
    if share := scores.get("queue_share"):
        rows.append(["Runs with a queue", f"{share['macro']:.0%}", f"{share['sumo']:.0%}"])
    return [["Mean (standard deviation over seeds)", "Cell model", "SUMO"], *rows]


def verdict(passed: bool) -> str:
    return "pass" if passed else "FAIL"


def percent(value: float | None) -> str:
    return "n/a" if value is None else f"{value:.1%}"


def survey_finding(survey: Survey, units: Units) -> Finding:
    health, meta, (corridor,) = survey.health, survey.meta, survey.meta["layout"]["corridors"]
    unit, metres = ("mi", MILE) if units is Units.US else ("km", 1000.0)
    sentence = (
        f"{health['usable'].sum()} of {len(health)} loops are usable. From {survey.measured['station'].nunique()} "
        f"stations, the corridor has {corridor['length_m'] / metres:.1f} {unit} of road, "
        f"{_counted(corridor['ramps'], 'ramp')} and {_counted(meta['bottlenecks'], 'bottleneck')}."
    )
    bottleneck_rows = [
        [
            f"after {bottleneck['station']}" + ", beyond the last station" * bottleneck["is_beyond"],
            *(
                f"{bottleneck['position_m'] / metres:.1f}",
                bottleneck["first"],
                f"{bottleneck['minutes']:.0f}",
                f"{bottleneck['flow_veh_h']:,}",
            ),
        ]
        for bottleneck in meta["bottlenecks"]
    ]
    faults = health[~health["usable"]].fillna("")
    tables = [
        [["Bottleneck", f"At ({unit})", "First queue", "Minutes", "Flow (veh/h)"], *bottleneck_rows],
        [["Loop left out"], *([f"{row.station}, lane {row.lane}: {row.reason}"] for row in faults.itertuples())],
    ]
    held = f"Held out for scoring: {listed(meta['held_out_days'])}." if meta["held_out_days"] else ""
    return Finding(sentence, [table for table in tables if table[1:]], detail=held)


def field_findings(meta: ValidationRecord) -> list[Finding]:
    return [_field_traffic(meta), *([_field_lane_choice(meta["field"])] if meta["field"]["shares"] else [])]


def _field_traffic(meta: ValidationRecord) -> Finding:
    scores, name = meta["field"], "the cell model" if meta["simulator"] == Simulator.MACRO else "SUMO"
    held_out, checks, limits = scores["held_out_days"], scores["checks"], scores["thresholds"]
    against = f"{_counted(held_out, 'day')} held out" if held_out else "the day that was fitted"
    sentence = (
        f"Under {meta['model']}, {name} {'passes' if scores['passed'] else 'fails'} against the detectors on {against}."
    )
    columns = {"Held out": scores, "Fitted": scores["fitted"]} if held_out else {"Score": scores}
    minutes, geh = scores["flow_interval_s"] / 60, meta["settings"]["thresholds"]["geh"]
    titles = {
        "geh_share": f"{minutes:g}-minute flows with GEH < {geh:g}",
        "vehicle_hours_error": "Vehicle-hours error",
        "queue_overlap": "Overlap of congested station-intervals",
    }
    rows: Table = [["Against the detectors", *columns, "Threshold", ""]]
    for key, title in titles.items():
        values = [column[key] for column in columns.values()]
        if key in checks:
            rows.append([title, *_cells_with_threshold(values, threshold_of(key, limits[key])), verdict(checks[key])])
        else:
            rows.append([title, *map(percent, values), "", ""])
    hours, congested = scores["vehicle_hours"], scores["congested_share"]
    levels = [
        ["", *map(str.capitalize, hours)],
        ["Vehicle-hours a day", *(f"{value:,.0f}" for value in hours.values())],
    ]
    levels.append(["Congested station-intervals", *map(percent, congested.values())])
    detail = HELD_OUT if held_out else NO_PREDICTION
    return Finding(sentence, [rows, levels], [], "1. Traffic: does the model match the road?", detail)


def _cells_with_threshold(values: list[float | None], threshold: Threshold) -> list[str]:
    """The table cells of the scores, followed by the cell of their threshold."""
    if threshold.high == math.inf:
        return [*map(threshold.percent, values), f">= {exact_percent(threshold.low)}"]
    return [*(threshold.percent(value, sign="+") for value in values), f"within {exact_percent(threshold.high)}"]


def _field_lane_choice(scores: Scores) -> Finding:
    models, tied = scores["shares"], scores["level_with_best"]
    best = min(models, key=scores["share_rmse"].get)
    sentence = f"'{best}' predicts the managed lane's share best, to {_percentage_points(models[best]['rmse'])} points."
    if tied:
        sentence += f" Within the noise of '{best}': {listed([repr(name) for name in tied])}."
    parts = [f"{name.capitalize()} ({result['count']:,})" for name, result in models[best]["parts"].items()]
    rows = [["Model", "All", *parts, "Without offsets", "Eligible share"]]
    for name, result in models.items():
        errors = result["rmse"], *(part["rmse"] for part in result["parts"].values()), result["rmse_without_offsets"]
        rows.append([name, *map(_percentage_points, errors), percent(result.get("eligible_share"))])
    fitted = [result["model"] for name, result in models.items() if result.get("model", name) != name]
    notes = [OFFSETS, f"The fitted models, for --model: {listed(fitted)}."]
    detail = f"{HELD_OUT if scores['held_out_days'] else SPLIT} All ran in the cell model, on total flows only."
    return Finding(sentence, [rows], notes, "2. Behaviour: which model predicts the measured drivers?", detail)


def _counted(things: list[Any], name: str) -> str:
    return f"{len(things) or 'no'} {name}{'s' * (len(things) != 1)}"


def _percentage_points(share: float) -> str:
    return f"{100 * share:.2f}"
