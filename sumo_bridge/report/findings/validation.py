"""The findings of a calibration, and of a validation against SUMO."""

from collections.abc import Callable, Iterator
from typing import Any

from sumo_bridge.common.modes import Units
from sumo_bridge.common.records import Scores, SettingsRecord, ValidationRecord
from sumo_bridge.common.settings import Settings
from sumo_bridge.report.findings.finding import TRIP, Finding, Table, logit_notes
from sumo_bridge.results.thresholds import Threshold, exact_percent

FOOT = 0.3048  # m
PLACE_VALUES = {
    "capacity_veh_h": " (veh/h)",
    "capacity_veh_h_lane": " (veh/h a lane)",
    "drop": ": drop",
    "shortfall": ": shortfall",
}


def traffic_finding(meta: ValidationRecord, units: Units) -> Finding:
    scores = meta["traffic"]
    sentence = (
        f"With {meta['model']} in both, the cell transmission model {'passes' if scores['passed'] else 'fails'} "
        f"against the mean of {len(meta['seeds'])} unseen SUMO seeds, at {meta['demand_scale']:.0%} of the scenario's "
        "demand."
    )
    notes = [
        f"SUMO was steered by {meta['model']} here, so this tests the traffic model only. It is no evidence "
        "that drivers choose so."
    ]
    if "notes" not in meta:  # Records from the first release have no list of notes.
        notes += [f"Calibration: {note}" for note in (meta["settings"]["fit"] or {}).get("unidentified", [])]
    tables = [_score_table(scores, meta["settings"]["thresholds"]), _level_table(scores, units)]
    heading = "1. Traffic: does the cell transmission model match SUMO?"
    return Finding(
        sentence, tables, notes, heading, key_tables=tables[:1], key_legend=notes[0], sources=["traffic.csv"]
    )


def behaviour_finding(meta: ValidationRecord) -> Finding:
    behaviour = meta["behaviour"]
    heading = "2. Behaviour: which model predicts unsteered SUMO drivers?"
    if not behaviour["scores"]:
        return Finding("No unsteered driver had a choice to make, so nothing can be scored.", heading=heading)
    rows = [["Model", "Split score, gross", "Split score, net", "Managed-lane share error"]]
    for model, scores in behaviour["scores"].items():
        rows.append([model, *map(_score_cell, scores.values())])
    leaders = list(map(_leader, behaviour["best"].values()))
    sentence = (
        f"Over {behaviour['choices']:,} choices, {leaders[0]} predicts the splits best, and {leaders[1]} the "
        "managed-lane share."
    )
    notes = ["Lower is better; ± is the 95% confidence interval over seeds. These are SUMO's drivers, not real ones."]
    return Finding(sentence, [rows], notes + logit_notes(meta), heading, key_tables=[rows], sources=["behaviour.csv"])


def _score_cell(score: Scores) -> str:
    mean = score["mean"]
    high = score["high"]
    spread = "" if high is None else f" ± {high - mean:.4f}"
    return f"{mean:.4f}{spread}"


def _leader(best: Scores) -> str:
    doubt = f" (not significantly better than '{best['runner_up']}')" if best["within_noise"] else ""
    return f"'{best['model']}'{doubt}"


def calibration_rows(settings: SettingsRecord) -> Table:
    """A table of the fitted parameters in a settings record. Parameters at their default values are omitted."""
    fit = settings["fit"]
    defaults = dict(_shared_values(Settings().model_dump()))
    values = {key: value for key, value in _shared_values(settings) if value != defaults.get(key)}
    values |= _local_values(settings["macro"])
    rows = [[key, f"{value:.5g}", ""] for key, value in values.items()]
    errors = fit["logit_standard_errors"]
    rows += [[f"logit.{key}", f"{settings['logit'][key]:.3g}", f"{error:.2g}"] for key, error in errors.items()]
    if fit.get("inertia") is not None:
        error = fit["inertia_standard_error"]
        rows.append(["inertia of balancing", f"{fit['inertia']:.5g}", "" if error is None else f"{error:.2g}"])
    return [["Parameter", "Value", "Standard error"], *rows]


def _shared_values(settings: SettingsRecord) -> Iterator[tuple[str, float]]:
    tables = {f"diagram.{group}": diagram for group, diagram in settings["diagram"].items()}
    tables["macro"] = settings["macro"]
    for name, table in tables.items():
        yield from ((f"{name}.{key}", value) for key, value in table.items() if isinstance(value, float))


def _local_values(macro: dict[str, Any]) -> Iterator[tuple[str, float]]:
    """The parameters fitted at single locations. Stretches are only counted, because there are many."""
    for kind in ("bottleneck", "entrance"):
        for place in macro.get(f"{kind}s", []):
            name = f"{kind} at {place['position_m']:,.0f} m of {place['corridor']}, {place['group']}"
            yield from ((f"{name}{title}", place[key]) for key, title in PLACE_VALUES.items() if place.get(key))
    if stretches := macro.get("stretches"):
        yield "stretches with a speed or jam density of their own", len(stretches)


def _score_table(scores: Scores, limits: dict[str, float]) -> Table:
    def cells(key: str, shown: Callable[[float | None], str] = percent) -> list[str]:
        return [shown(scores[key]["value"]), shown(scores[key]["sumo_spread"])]

    checks = scores["checks"]
    flows = Threshold.at_least(limits["geh_share"])
    speeds = Threshold.within(limits["speed_error"])
    rows = [
        ["CTM against SUMO", "Score", "One seed against the rest", "Threshold", ""],
        [
            f"5-minute flows with GEH < {limits['geh']:g}",
            *cells("geh_share", flows.percent),
            flows.describe(),
            verdict(checks["geh_share"]),
        ],
    ]
    for group, name in (("gp", "GP"), ("managed", "managed")):
        key = f"speed_error_{group}"
        judged = f"<= {exact_percent(speeds.high)}", verdict(speeds.passes(scores[key]["value"] or 0))
        rows.append([f"Speed error, {name}", *cells(key, speeds.percent), *judged])
        rows.append([f"Density error, {name}", *cells(f"density_error_{group}"), "", ""])
    trip = scores[TRIP]
    trips = Threshold.within(limits["trip_time_error"])
    spread = percent(None if trip["sumo_sd"] is None else trip["sumo_sd"] / trip["sumo"])
    error = trips.percent(scores["trip_time_error"], sign="+")
    rows.append(["Trip time error", error, spread, trips.describe(), verdict(checks["trip_time_error"])])
    if "queue_overlap" in scores:  # Not every stored validation scores the queues.
        rows += _queue_rows(scores, limits)
    return rows


def _queue_rows(scores: Scores, limits: dict[str, float]) -> Table:
    checks = scores["checks"]
    start = scores["queue_start_error_s"]
    length = scores["queue_length_error"]
    if "queue_overlap" not in checks:
        return [["Queue", "n/a", "n/a", "", "too rare to score"]]
    start_sd = scores["queue_start_s"]["sumo_sd"]
    longest = scores["queue_extent_m"]
    overlap = scores["queue_overlap"]
    starts = Threshold.within(limits["queue_start_error_s"])
    lengths = Threshold.within(limits["queue_length_error"])
    overlaps = Threshold.at_least(limits["queue_overlap"])
    rows = {
        "queue_start_error_s": [
            "Queue start error",
            starts.seconds(start),
            "n/a" if start_sd is None else f"{start_sd:.0f} s",
            f"within {starts.high:g} s",
        ],
        "queue_length_error": [
            "Longest queue error",
            lengths.percent(length, sign="+"),
            percent(longest["sumo_sd"] / longest["sumo"] if longest["sumo_sd"] else None),
            lengths.describe(),
        ],
        "queue_overlap": [
            "Queue overlap",
            overlaps.percent(overlap["value"]),
            percent(overlap["sumo_spread"]),
            overlaps.describe(),
        ],
    }
    return [[*row, verdict(checks[key])] for key, row in rows.items()]


def _level_table(scores: Scores, units: Units) -> Table:
    def cell(values: dict[str, Any], name: str, unit: float) -> str:
        mean = values[name]
        spread = values.get(f"{name}_sd")
        if mean is None:
            return "none"
        return f"{mean / unit:,.0f}" + ("" if spread is None else f" ({spread / unit:,.0f})")

    length = ("Longest queue (ft)", FOOT) if units is Units.US else ("Longest queue (m)", 1.0)
    levels = {TRIP: ("Trip time (s)", 1.0), "queue_start_s": ("Queue starts (s)", 1.0), "queue_extent_m": length}
    rows = [["Mean (standard deviation over seeds)", "CTM", "SUMO"]]
    for key, (label, unit) in levels.items():
        rows.append([label, cell(scores[key], "macro", unit), cell(scores[key], "sumo", unit)])
    if share := scores.get("queue_share"):
        rows.append(["Runs with a queue", f"{share['macro']:.0%}", f"{share['sumo']:.0%}"])
    return rows


def verdict(passed: bool) -> str:
    return "pass" if passed else "FAIL"


def percent(value: float | None) -> str:
    return "n/a" if value is None else f"{value:.1%}"
