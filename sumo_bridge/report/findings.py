"""What a result says, in a sentence and tables. The terminal and the report show the same."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from sumo_bridge.results.figures import FIGURES, Figure, summary_rows
from sumo_bridge.results.reader import Result, Run, Study, Validation

Table = list[list[str]]
TRIP = "mean_trip_s"
MISHAPS = ("unfinished_veh", "never_entered_veh", "discarded_veh", "teleports", "collisions")
LOGIT_NOTES = {
    "default": "logit has its default coefficients; it was not fitted to this scenario.",
    "fitted": "logit has coefficients fitted to unsteered SUMO drivers.",
    "given": "logit has coefficients given by the user; they were not fitted here.",
}


@dataclass(frozen=True)
class Finding:
    sentence: str
    tables: list[Table]
    notes: list[str] = field(default_factory=list)
    heading: str = ""


def findings(result: Result) -> list[Finding]:
    if isinstance(result, Validation):
        return [_traffic(result.meta), _behaviour(result.meta)]
    if isinstance(result, Study):
        return [_study(result)]
    assert isinstance(result, Run)
    return [_run(result)]


def logit_notes(meta: dict[str, Any]) -> list[str]:
    return [note for origin, note in LOGIT_NOTES.items() if origin in (meta["logit_origin"] or "")]


def point_label(row: Any, swept: list[str]) -> str:
    return ", ".join(f"{key}={row[key]}" for key in swept)


def _run(run: Run) -> Finding:
    summary, where = run.summary, "the cell model" if run.meta["simulator"] == "macro" else "SUMO"
    sentence = f"Under {run.meta['model']} in {where}, "
    if summary[TRIP] is None:
        sentence += "no trip times were recorded"
    else:
        sentence += f"the mean trip took {FIGURES[TRIP].number(summary[TRIP])} s"
    if summary["managed_share"] is not None:
        sentence += f", and the managed lane carried {summary['managed_share']:.1%} of the traffic"
    notes = [] if run.complete else [f"This run is incomplete. {run.meta['error'] or ''}"]
    return Finding(f"{sentence}.", [summary_rows(run.meta)], notes + logit_notes(run.meta))


def _interval(figure: Figure, row: Any, sign: str = "") -> str:
    spread = "" if pd.isna(row["high"]) else f" ± {figure.number(row['high'] - row['mean'])}"
    noise = " ~" if row["verdict"] == "within noise" else ""
    return f"{figure.number(row['mean'], sign)}{spread}{noise}"


def _study(study: Study) -> Finding:
    meta, table, swept = study.meta, study.comparison, list(study.meta["sweep"])
    if table.empty or not (table["figure"] == TRIP).any():
        return Finding("No run of this study has finished.", [])
    models, trips = meta["models"], table[table["figure"] == TRIP]
    pair = [model for model in models if model in ("balancing", "logit")]
    pair = pair if len(pair) == 2 else [models[0], models[-1]]
    columns = [(model, None) for model in models] + [(model, models[0]) for model in models[1:]]
    columns += [(pair[1], pair[0])] * (pair[0] != models[0])

    def rows(groups: list[tuple[str, Figure, pd.DataFrame]], corner: str, chosen: list[tuple[str, Any]]) -> Table:
        body = [[corner, *(f"{model} - {base}" if base else model for model, base in chosen)]]
        for label, figure, group in groups:
            found = {(r["model"], None if pd.isna(r["baseline"]) else r["baseline"]): r for _, r in group.iterrows()}
            body.append(
                [label, *(_interval(figure, found[k], "+" if k[1] else "") if k in found else "n/a" for k in chosen)]
            )
        return body

    absent = [key for key in MISHAPS if (table.loc[table["figure"] == key, "mean"] == 0).all()]
    if swept:
        groups = [(point_label(g.iloc[0], swept), FIGURES[TRIP], g) for _, g in trips.groupby(swept, sort=False)]
    else:
        by_figure = table[~table["figure"].isin(absent)].groupby("figure", sort=False)
        groups = [(FIGURES[key].title, FIGURES[key], group) for key, group in by_figure]
    parts = [columns] if len(columns) <= 3 else [columns[: len(models)], columns[len(models) :]]
    tables = [rows(groups, FIGURES[TRIP].title if swept else "Figure", part) for part in parts]

    notes = logit_notes(meta)
    if happened := [FIGURES[key].label.lower() for key in MISHAPS if key not in absent]:
        notes.append(f"Some runs had these; see runs.csv: {', '.join(happened)}.")
    else:
        notes.append("Every trip finished, with no teleport or collision.")
    if meta["simulator"] == "macro":
        notes.append(
            "The cell model has no chance in it, so each case ran once. In it, native means that nobody changes."
        )
    elif len(meta["seeds"]) > 1:
        notes.insert(
            0,
            f"Means over {len(meta['seeds'])} seeds ± 95% intervals. Differences are paired by seed; ~ marks "
            "those within the noise.",
        )
    if not study.complete:
        done = (study.runs["status"] == "complete").sum()
        notes.append(f"This study is incomplete: {done} of {len(study.runs)} cases are in these figures.")
    return Finding(_headline(trips, pair, bool(swept), meta["simulator"] == "macro"), tables, notes)


def _headline(trips: pd.DataFrame, pair: list[str], swept: bool, exact: bool) -> str:
    baseline, model = pair
    rows = trips[(trips["model"] == model) & (trips["baseline"] == baseline)]
    if rows.empty:
        first = trips[trips["baseline"].isna()].iloc[0]
        return (
            f"Under {first['model']}, the mean trip takes {_interval(FIGURES[TRIP], first)} "
            f"s{' at the first swept point' * swept}."
        )
    row, lead = rows.iloc[0], f"The mean trip under {model}"
    if swept and (rows["seeds"] > 1).any():
        count = rows["verdict"].value_counts()
        return (
            f"{lead} is shorter than under {baseline} at {count.get('lower', 0)} of {len(rows)} swept points, "
            "longer at "
            f"{count.get('higher', 0)}, and within the noise at {count.get('within noise', 0)}."
        )
    size = f"{abs(row['mean']):.1f} s {'shorter' if row['mean'] < 0 else 'longer'} than under {baseline}"
    if swept:
        size = f"{rows['mean'].min():+.1f} to {rows['mean'].max():+.1f} s from that under {baseline}"
    if row["seeds"] < 2:
        return f"{lead} is {size}{' in the cell model' if exact else '; one seed cannot tell that from noise'}."
    interval = f"± {row['high'] - row['mean']:.1f} s at 95%, {row['seeds']} seeds"
    return f"{lead} is {size}{', which is within the noise' * (row['verdict'] == 'within noise')} ({interval})."


def _percent(value: float | None) -> str:
    return "n/a" if value is None else f"{value:.1%}"


def _whole(value: float | None) -> str:
    return "none" if value is None else f"{value:,.0f}"


def _traffic(meta: dict[str, Any]) -> Finding:
    scores, limits = meta["traffic"], meta["settings"]["thresholds"]

    def fit(label: str, key: str, threshold: str = "", passed: bool | None = None) -> list[str]:
        verdict = "" if passed is None else "pass" if passed else "FAIL"
        return [label, _percent(scores[key]["value"]), _percent(scores[key]["sumo_spread"]), threshold, verdict]

    rows = [["Cell model against SUMO", "Score", "One seed against the rest", "Threshold", ""]]
    rows.append(
        fit(
            f"5-minute flows with GEH < {limits['geh']:g}",
            "geh_share",
            f">= {limits['geh_share']:.0%}",
            scores["checks"]["geh_share"],
        )
    )
    for key, name in (("gp", "GP"), ("managed", "managed")):
        passed = (scores[f"speed_error_{key}"]["value"] or 0) <= limits["speed_error"]
        rows.append(fit(f"Speed error, {name}", f"speed_error_{key}", f"<= {limits['speed_error']:.0%}", passed))
        rows.append(fit(f"Density error, {name}", f"density_error_{key}"))
    trip = scores[TRIP]
    spread = _percent(None if trip["sumo_sd"] is None else trip["sumo_sd"] / trip["sumo"])
    verdict = "pass" if scores["checks"]["trip_time_error"] else "FAIL"
    rows.append(
        [
            "Trip time error",
            f"{scores['trip_time_error']:+.1%}",
            spread,
            f"within {limits['trip_time_error']:.0%}",
            verdict,
        ]
    )
    levels = [["", "Cell model", "SUMO", "SUMO's standard deviation"]]
    for key, label in (
        (TRIP, "Trip time (s)"),
        ("queue_start_s", "Queue starts (s)"),
        ("queue_extent_m", "Longest queue (m)"),
    ):
        levels.append([label, *(_whole(scores[key][side]) for side in ("macro", "sumo", "sumo_sd"))])
    sentence = (
        f"With {meta['model']} in both, the cell model {'passes' if scores['passed'] else 'fails'} against the mean of "
        f"{len(meta['seeds'])} unseen SUMO seeds, at {meta['demand_scale']:.0%} of the scenario's demand."
    )
    notes = [
        f"SUMO was steered by {meta['model']} here, so this tests the traffic model only. It is no evidence "
        "that drivers choose so."
    ]
    notes += [f"Calibration: {note}" for note in (meta["settings"]["fit"] or {}).get("unidentified", [])]
    return Finding(sentence, [rows, levels], notes, "1. Traffic: does the cell model match SUMO?")


def _behaviour(meta: dict[str, Any]) -> Finding:
    found, heading = meta["behaviour"], "2. Behaviour: which model predicts unsteered SUMO drivers?"
    if not found["scores"]:
        return Finding("No unsteered driver had a choice to make, so nothing can be scored.", [], [], heading)
    rows = [["Model", "Split score, gross", "Split score, net", "Managed-lane share error"]]
    for model, scores in found["scores"].items():
        halves = [(s["mean"], None if s["high"] is None else s["high"] - s["mean"]) for s in scores.values()]
        rows.append([model, *(f"{mean:.4f}" + ("" if half is None else f" ± {half:.4f}") for mean, half in halves)])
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


def calibration_rows(settings: dict[str, Any]) -> Table:
    """The fitted parameters of a settings record."""
    errors, macro = settings["fit"]["logit_standard_errors"], settings["macro"]
    values = {f"diagram.{group}.{key}": v for group, own in settings["diagram"].items() for key, v in own.items()}
    values |= {f"macro.{key}": value for key, value in macro.items() if key != "bottlenecks"}
    values |= {
        f"bottleneck at {b['position_m']:,.0f} m of {b['corridor']}, {b['group']} (veh/h)": b["capacity_veh_h"]
        for b in macro["bottlenecks"]
    }
    rows = [[key, f"{value:.5g}", ""] for key, value in values.items() if value is not None]
    rows += [[f"logit.{key}", f"{settings['logit'][key]:.3g}", f"{error:.2g}"] for key, error in errors.items()]
    return [["Parameter", "Value", "Standard error"], *rows]
