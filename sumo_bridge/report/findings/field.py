"""The findings of a survey, and of its validation against detector data."""

from collections.abc import Iterator

from sumo_bridge.common.modes import MPH, Units
from sumo_bridge.common.records import (
    BottleneckRecord,
    DayMeasure,
    Scores,
    SettingsRecord,
    SurveyRecord,
    ValidationRecord,
)
from sumo_bridge.fitting.to_detectors.day_criteria import IN_NARROW_BAND, IN_WIDE_BAND, SYSTEMATIC_SHARE
from sumo_bridge.report.findings.finding import Finding, Table, length_unit
from sumo_bridge.report.findings.validation import judged_cells, percent, verdict
from sumo_bridge.results.folder import HEALTH, MEASURED
from sumo_bridge.results.phrases import counted, listed, simulator_name
from sumo_bridge.results.reader import Survey
from sumo_bridge.results.thresholds import failed_checks
from sumo_bridge.results.validated import criteria_met

MOST_INCIDENTS = 8
OTHER_SCORES = {"forecast": "Forecast", "historical_mean": "Historical mean"}
MANAGED_SPEED = "managed_speed_error_m_s"
NOT_JUDGED = ("", "")  # The cells of the threshold and the verdict.
UNSEEN_DAYS = "The corridor was calibrated on the other days, and is scored here on days that it has not seen."
FORECAST = (
    "Under Held out, the representative day stands for each of those days. The forecast runs each one from its own "
    "counts, with the usual capacities. If a queue comes from beyond the road, the day's last station gives its "
    "outflow. The managed lane is scored on the forecast."
)
HISTORICAL_MEAN = "The historical mean is the plain mean of the fitted days. It shows how well any one day can do."
REPLAYED = (  # For the validations of releases before 0.7.
    "For the managed lane's scores, each day's GP queues were reproduced from its own counts and GP speeds. So only "
    "the lane itself is predicted there."
)
METHODS = {"forecast": FORECAST, "historical_mean": HISTORICAL_MEAN, "replays_each_day": REPLAYED}  # By score.
BY_DAYS = (
    "The criteria are those of FHWA's Traffic Analysis Toolbox, volume III (2019). They compare the run of the "
    "representative day, {}, with that day's measurements in the busy quarters of an hour. SD is the standard "
    "deviation between all days. Within 1 SD, the two highest quarter hours must be among those that pass. The "
    "absolute error may reach the mean difference between that day and the others, and the mean error a third of it."
)
DAY_MEASURES = {
    DayMeasure.GP_TRAVEL_TIME: "GP travel time (s)",
    DayMeasure.MANAGED_TRAVEL_TIME: "Managed travel time (s)",
    DayMeasure.BOTTLENECK_FLOW: "Bottleneck flow (veh/h)",
}
CRITERIA_FORMATS = {"in_wide_band": ".0%", "in_narrow_band": ".0%", "absolute_error": ".1f", "mean_error": "+.1f"}
NO_PREDICTION = (
    "The corridor was built from these very measurements, and its bottlenecks were fitted to their speeds. "
    "Reproducing them is no prediction. With several days of data, some are held out."
)
SURVEY_AGAIN = (
    "They are fitted for this test alone, so a study's eligible shares differ. To give one of them a vote in a study, "
    "survey the road again with that model."
)
OFFSETS = (
    "Errors are root mean squares of the lane's share of the flow, by station and quarter of an hour, in percentage "
    "points. Every model has an offset for each station from the fitted time, except in the column without."
)
SPLIT = "Each was fitted on the first half of the time, and scored on the second."
UNSEEN_OPEN_HOURS = "No model was fitted to the hours when the lane is open to all, and its error there is"
HELD_OUT = "Each was fitted on some days, and scored on the others."


def survey_finding(survey: Survey, units: Units) -> Finding:
    health = survey.health
    meta = survey.meta
    (corridor,) = meta["layout"]["corridors"]
    unit, metres = length_unit(units)
    incidents = [queue for queue in meta["bottlenecks"] if queue.get("is_incident")]
    recurring = [queue for queue in meta["bottlenecks"] if queue not in incidents]
    incidents.sort(key=lambda queue: -queue["minutes"])
    usable = f"{health['usable'].sum()} of {len(health)}"
    stations = survey.measured["station"].nunique()
    length = f"{corridor['length_m'] / metres:.1f}"
    ramps = len(corridor["ramps"])
    sentence = (
        f"{usable} loops are usable. From {stations} stations, the corridor has {length} {unit} of "
        f"road, {counted(ramps, 'ramp')} and {counted(len(recurring), 'bottleneck')}."
    )
    totals = [
        ["Usable loops", "Stations", f"Length ({unit})", "Ramps", "Bottlenecks"],
        [usable, str(stations), length, str(ramps), str(len(recurring))],
    ]

    titles = [f"At ({unit})", "First queue", "Minutes", "Flow (veh/h)"]
    bottleneck_table = [["Bottleneck", *titles, "Days"]]
    for queue in recurring:
        days = len(queue.get("days", []))
        bottleneck_table.append([*_queue_cells(queue, metres), str(days or "")])
    heading = "Incident" if len(incidents) <= MOST_INCIDENTS else "Longest incidents"
    incident_table = [[heading, *titles, "Day"]]
    incident_table += ([*_queue_cells(queue, metres), queue["days"][0]] for queue in incidents[:MOST_INCIDENTS])
    faults = health[~health["usable"]].fillna("")
    fault_table = [["Loop left out"]]
    fault_table += ([f"{row.station}, lane {row.lane}: {row.reason}"] for row in faults.itertuples())
    tables = (bottleneck_table, incident_table, _fitted_models(meta["settings"]), fault_table)
    return Finding(
        sentence,
        [table for table in tables if len(table) > 1],
        key_tables=[totals, bottleneck_table] if recurring else [totals],
        key_legend=_days_sentence(meta),
        sources=[HEALTH, MEASURED],
    )


def _fitted_models(settings: SettingsRecord) -> Table:
    rows = [["Choice model", "Eligible share", "Vehicle-hours error", "Parameters"]]
    for name, fitted in (settings["fit"] or {}).get("models", {}).items():
        parameters = ", ".join(f"{key}={value:g}" for key, value in fitted["parameters"].items())
        rows.append([name, percent(fitted["eligible_share"]), f"{fitted['vehicle_hours_error']:+.1%}", parameters])
    return rows


def _queue_cells(queue: BottleneckRecord, metres: float) -> list[str]:
    place = f"after {queue['station']}"
    if queue["is_beyond"]:
        place += ", beyond the last station"
    return [
        place,
        f"{queue['position_m'] / metres:.1f}",
        queue["first"],
        f"{queue['minutes']:.0f}",
        f"{queue['flow_veh_h']:,}",
    ]


def _days_sentence(meta: SurveyRecord) -> str:
    held_out = meta["held_out_days"]
    if not held_out:
        return ""
    sentence = f"Held out for scoring: {listed(held_out)}."
    if day := meta.get("representative_day"):
        return f"The corridor runs the most typical day, {day}. {sentence}"
    return sentence


def field_findings(meta: ValidationRecord, units: Units) -> list[Finding]:
    scores = meta["field"]
    traffic = _field_traffic(meta, units)
    return [traffic, _field_lane_choice(scores)] if scores["shares"] else [traffic]


def _field_traffic(meta: ValidationRecord, units: Units) -> Finding:
    scores = meta["field"]
    held_out = scores["held_out_days"]
    if held_out:
        against = f"{counted(len(held_out), 'day')} held out"
    else:
        against = "the day that was fitted"
    outcome = "passes" if scores["passed"] else "fails"
    result = f"{outcome} against the detectors on {against}"
    methods = [method for key, method in METHODS.items() if scores.get(key)]
    detail = " ".join([UNSEEN_DAYS, *methods]) if held_out else NO_PREDICTION
    hours = scores["vehicle_hours"]
    congested = scores["congested_share"]
    levels = [
        ["", *map(str.capitalize, hours)],
        ["Vehicle-hours a day", *(f"{value:,.0f}" for value in hours.values())],
        ["Congested station-intervals", *map(percent, congested.values())],
    ]
    score_table = _score_table(meta, units)
    notes = []
    reasons = ""
    key_tables = [score_table]
    if "day_criteria" in scores:
        day = scores["representative_day"] or "the most typical day"
        met, by_mean = (criteria_met(side["day_criteria"]) for side in (scores, scores["historical_mean"]))
        result = (
            f"meets {sum(met)} of the {len(met)} FHWA criteria on {day}, and the historical mean meets {sum(by_mean)}"
        )
        if not scores["checks"].get(MANAGED_SPEED, True):
            result += ". The managed lane's speed misses its threshold"
        key_tables = [_criteria_table(scores), score_table]
        notes = [BY_DAYS.format(day)]
        reasons = " ".join(_failed_criteria(scores["day_criteria"], day))
    return Finding(
        f"Under {meta['model']}, {simulator_name(meta)} {result}.",
        [score_table, levels],
        notes,
        "1. Traffic: does the model match the road?",
        detail,
        key_tables=key_tables,
        key_legend=reasons,
        sources=["field.csv"],
    )


def _failed_criteria(criteria: Scores, day: str) -> Iterator[str]:
    for key, title in DAY_MEASURES.items():
        scores = criteria[key]
        usual = scores["usual_difference"]
        reasons = {
            "outliers": f"only {scores['in_wide_band']:.0%} of the quarter hours are within 2 SD, and "
            f"{IN_WIDE_BAND:.0%} must be",
            "inliers": f"only {scores['in_narrow_band']:.0%} of the quarter hours are within 1 SD, and two thirds "
            "must be",
            "absolute_error": f"the absolute error of {scores['absolute_error']:.1f} is over the {usual:.1f} by which "
            "days differ",
            "mean_error": f"the mean error of {scores['mean_error']:+.1f} is beyond {SYSTEMATIC_SHARE * usual:.1f}, a "
            "third of how much days differ",
        }
        if scores["in_narrow_band"] >= IN_NARROW_BAND:
            reasons["inliers"] = "one of the two highest quarter hours is not within 1 SD, and both must be"
        failed = [reasons[criterion] for criterion in failed_checks(scores)]
        if failed:
            yield f"{title} fails on {day}: {'; '.join(failed)}."


def _score_table(meta: ValidationRecord, units: Units) -> Table:
    scores = meta["field"]
    checks = scores["checks"]
    if scores["held_out_days"]:
        columns = {"Held out": scores, "Fitted": scores["fitted"]}
    else:
        columns = {"Score": scores}
    columns |= {title: scores[key] for key, title in OTHER_SCORES.items() if key in scores}
    flows = f"{scores['flow_interval_s'] / 60:g}-minute flows with GEH < {meta['settings']['thresholds']['geh']:g}"
    unit, size = ("mph", MPH) if units is Units.US else ("km/h", 1 / 3.6)
    titles = {
        "geh_share": flows,
        "vehicle_hours_error": "Vehicle-hours error",
        "queue_overlap": "Overlap of congested station-intervals",
        "managed_geh_share": f"Managed lane: {flows}",
        "managed_flow_error": "Beside GP lanes under 40 mph: its flow error",
        MANAGED_SPEED: f"There, its mean speed error ({unit})",
        "managed_speed_absolute_error_m_s": f"There, its mean absolute speed error ({unit})",
    }
    rows: Table = [["Against the detectors", *columns, "Threshold", ""]]
    for key, title in titles.items():
        if key not in scores:  # Not every stored validation scores the managed lane.
            continue
        values = [column[key] for column in columns.values()]
        limit = scores["thresholds"].get(key)
        if key.endswith("_m_s"):
            sign = "+" if key == MANAGED_SPEED else ""
            cells = ["n/a" if value is None else f"{value / size:{sign}.1f}" for value in values]
            cells += NOT_JUDGED if limit is None else (f"within {limit / size:.1f}", verdict(checks[key]))
        elif limit is None:
            cells = [*map(percent, values), *NOT_JUDGED]
        else:
            cells = judged_cells(key, values, limit, checks[key])
        rows.append([title, *cells])
    return rows


def _criteria_table(scores: Scores) -> Table:
    rows = [["FHWA criteria", "", "Within 2 SD", "Within 1 SD", "Absolute error", "Mean error", "Days differ by"]]
    for key, title in DAY_MEASURES.items():
        rows.append([title, "model", *_criteria_cells(scores, key)])
        rows.append(["", "historical mean", *_criteria_cells(scores["historical_mean"], key)])
    return rows


def _criteria_cells(scores: Scores, measure: DayMeasure) -> Iterator[str]:
    criteria = scores["day_criteria"][measure]
    for (key, form), is_met in zip(CRITERIA_FORMATS.items(), criteria["checks"].values(), strict=True):
        yield f"{criteria[key]:{form}} {verdict(is_met)}"
    yield f"{criteria['usual_difference']:.1f}"


def _field_lane_choice(scores: Scores) -> Finding:
    models = scores["shares"]
    tied = scores["level_with_best"]
    best = min(models, key=scores["share_rmse"].get)
    of_best = models[best]
    error = _percentage_points(of_best["rmse"])
    sentence = f"'{best}' predicts the managed lane's share best, with an error of {error} percentage points."
    if tied:
        sentence += f" Its lead over {listed([repr(name) for name in tied])} is not statistically significant."
    if when_open := of_best.get("open_hours"):
        sentence += f" {UNSEEN_OPEN_HOURS} {_percentage_points(when_open['rmse'])} points."
    parts = [f"{name.capitalize()} ({result['count']:,})" for name, result in of_best["parts"].items()]
    rows = [["Model", "Score", *parts, "Without offsets", "Eligible share"]]
    for name, result in models.items():
        errors = result["rmse"], *(part["rmse"] for part in result["parts"].values()), result["rmse_without_offsets"]
        rows.append([name, *map(_percentage_points, errors), percent(result.get("eligible_share"))])
    fitted = [result["model"] for name, result in models.items() if result.get("model", name) != name]
    notes = [OFFSETS, f"The fitted models, for --model: {listed(fitted)}. {SURVEY_AGAIN}"]
    if highest := scores.get("highest_eligible_share"):
        notes.append(f"No eligible share may exceed {highest:.0%}, since more is not plausible.")
    scored_on = HELD_OUT if scores["held_out_days"] else SPLIT
    detail = f"{scored_on} All ran in the cell transmission model, on total flows only."
    heading = "2. Behaviour: which model predicts the measured drivers?"
    return Finding(sentence, [rows], notes, heading, detail, key_tables=[rows], sources=["shares.csv"])


def _percentage_points(share: float) -> str:
    return f"{100 * share:.2f}"
