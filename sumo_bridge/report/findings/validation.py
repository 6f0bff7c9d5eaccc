"""The findings of a calibration, and of a validation against SUMO."""

from collections.abc import Iterable, Iterator
from typing import Any

from sumo_bridge.common.modes import Units
from sumo_bridge.common.records import Scores, SettingsRecord, ValidationRecord
from sumo_bridge.common.settings import Settings
from sumo_bridge.report.findings.finding import TRIP, Finding, Table, has_mark, logit_notes
from sumo_bridge.results.thresholds import ERRORS, Threshold, exact_percent, threshold_of
from sumo_bridge.results.totals import share

FOOT = 0.3048  # m
PLACE_VALUES = {
    "capacity_veh_h": " (veh/h)",
    "capacity_veh_h_lane": " (veh/h a lane)",
    "drop": ": drop",
    "shortfall": ": shortfall",
}


def traffic_finding(meta: ValidationRecord, units: Units) -> Finding:
    scores = meta["traffic"]
    model = meta["model"]
    outcome = "passes" if scores["passed"] else "fails"
    sentence = (
        f"With {model} in both, the cell transmission model {outcome} "
        f"against the mean of {len(meta['seeds'])} unseen SUMO seeds, at {meta['demand_scale']:.0%} of the scenario's "
        "demand."
    )
    scope = (
        f"SUMO was steered by {model} here, so this tests the traffic model only. It is no evidence that drivers "
        "choose so."
    )
    notes = [scope]
    if "notes" not in meta:  # Records from the first release have no list of notes.
        notes += [f"Calibration: {note}" for note in (meta["settings"]["fit"] or {}).get("unidentified", [])]
    score_table = _score_table(scores, meta["settings"]["thresholds"])
    tables = [score_table, _level_table(scores, units)]
    heading = "1. Traffic: does the cell transmission model match SUMO?"
    return Finding(
        sentence, tables, notes, heading, key_tables=[score_table], key_legend=scope, sources=["traffic.csv"]
    )


def behaviour_finding(meta: ValidationRecord) -> Finding:
    behaviour = meta["behaviour"]
    heading = "2. Behaviour: which model predicts unsteered SUMO drivers?"
    if not behaviour["scores"]:
        return Finding("No unsteered driver had a choice to make, so nothing can be scored.", heading=heading)
    rows = [["Model", "Split score, gross", "Split score, net", "Managed-lane share error"]]
    for model, scores in behaviour["scores"].items():
        rows.append([model, *map(_score_cell, scores.values())])
    of_splits, of_share = map(_leader, behaviour["best"].values())
    sentence = (
        f"Over {behaviour['choices']:,} choices, {of_splits} predicts the splits best, and {of_share} the "
        "managed-lane share."
    )
    intervals = "; ± is the 95% confidence interval over seeds" if has_mark(rows, "±") else ""
    notes = [f"Lower is better{intervals}. These are SUMO's drivers, not real ones."]
    return Finding(sentence, [rows], notes + logit_notes(meta), heading, key_tables=[rows], sources=["behaviour.csv"])


def _score_cell(score: Scores) -> str:
    mean = score["mean"]
    high = score["high"]
    spread = "" if high is None else f" ± {high - mean:.4f}"
    return f"{mean:.4f}{spread}"


def _leader(best: Scores) -> str:
    if best["within_noise"]:
        doubt = f" (not significantly better than '{best['runner_up']}')"
    else:
        doubt = ""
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
        error_text = "" if error is None else f"{error:.2g}"
        rows.append(["inertia of balancing", f"{fit['inertia']:.5g}", error_text])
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
    def judged(title: str, key: str, value: float | None, spread: float | None) -> list[str]:
        score, *judgement = judged_cells(key, [value], limits[key], scores["checks"][key])
        return [title, score, percent(spread), *judgement]

    rows = [
        ["CTM against SUMO", "Score", "One seed against the rest", "Threshold", ""],
        judged(f"5-minute flows with GEH < {limits['geh']:g}", "geh_share", *_with_spread(scores["geh_share"])),
    ]
    speeds = Threshold.within(limits["speed_error"])
    for group, name in (("gp", "GP"), ("managed", "managed")):
        error, spread = _with_spread(scores[f"speed_error_{group}"])
        judgement = f"<= {exact_percent(speeds.high)}", verdict(speeds.passes(error or 0))
        rows.append([f"Speed error, {name}", speeds.percent(error), percent(spread), *judgement])
        rows.append([f"Density error, {name}", *map(percent, _with_spread(scores[f"density_error_{group}"])), "", ""])
    rows.append(judged("Trip time error", "trip_time_error", scores["trip_time_error"], _relative_sd(scores[TRIP])))
    if "queue_overlap" in scores["checks"]:
        length_spread = _relative_sd(scores["queue_extent_m"])
        rows += [
            _queue_start_row(scores, limits),
            judged("Longest queue error", "queue_length_error", scores["queue_length_error"], length_spread),
            judged("Queue overlap", "queue_overlap", *_with_spread(scores["queue_overlap"])),
        ]
    elif "queue_overlap" in scores:  # Not every stored validation scores the queues.
        rows.append(["Queue", "n/a", "n/a", "", "too rare to score"])
    return rows


def _with_spread(score: Scores) -> tuple[float | None, float | None]:
    """The CTM's score, and that of one SUMO seed against the rest."""
    return score["value"], score["sumo_spread"]


def _relative_sd(level: Scores) -> float | None:
    """The standard deviation over SUMO's seeds, as a share of their mean."""
    deviation = level["sumo_sd"]
    return None if deviation is None else share(deviation, level["sumo"])


def _queue_start_row(scores: Scores, limits: dict[str, float]) -> list[str]:
    key = "queue_start_error_s"
    limit = limits[key]
    error = Threshold.within(limit).seconds(scores[key])
    deviation = scores["queue_start_s"]["sumo_sd"]
    spread = "n/a" if deviation is None else f"{deviation:.0f} s"
    return ["Queue start error", error, spread, f"within {limit:g} s", verdict(scores["checks"][key])]


def _level_table(scores: Scores, units: Units) -> Table:
    def cell(values: dict[str, Any], name: str, unit: float) -> str:
        mean = values[name]
        spread = values.get(f"{name}_sd")
        if mean is None:
            return "none"
        spread_text = "" if spread is None else f" ({spread / unit:,.0f})"
        return f"{mean / unit:,.0f}" + spread_text

    if units is Units.US:
        length = ("Longest queue (ft)", FOOT)
    else:
        length = ("Longest queue (m)", 1.0)
    levels = {TRIP: ("Trip time (s)", 1.0), "queue_start_s": ("Queue starts (s)", 1.0), "queue_extent_m": length}
    rows = [["Mean (standard deviation over seeds)", "CTM", "SUMO"]]
    for key, (label, unit) in levels.items():
        rows.append([label, cell(scores[key], "macro", unit), cell(scores[key], "sumo", unit)])
    if queued := scores.get("queue_share"):
        rows.append(["Runs with a queue", f"{queued['macro']:.0%}", f"{queued['sumo']:.0%}"])
    return rows


def judged_cells(key: str, values: Iterable[float | None], limit: float, passed: bool) -> list[str]:
    """The values of a score in per cent, then its threshold and its verdict. An error has a sign."""
    threshold = threshold_of(key, limit)
    sign = "+" if key in ERRORS else ""
    return [*(threshold.percent(value, sign=sign) for value in values), threshold.describe(), verdict(passed)]


def verdict(passed: bool) -> str:
    return "pass" if passed else "FAIL"


def percent(value: float | None) -> str:
    return "n/a" if value is None else f"{value:.1%}"
