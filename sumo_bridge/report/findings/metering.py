"""The findings on ramp metering: who waits at the meters, and whether the other traffic gains more than that."""

from collections.abc import Iterator

import pandas as pd

from sumo_bridge.common.clock import HOUR
from sumo_bridge.report.findings.cases import case_keys, case_label, case_table, cases_with
from sumo_bridge.report.findings.finding import Finding, Table, first_design, interval, titles_in
from sumo_bridge.report.findings.rows import has_measure, rows_where
from sumo_bridge.results.measures import MEASURES, Shown
from sumo_bridge.results.phrases import plural
from sumo_bridge.results.reader import Run, Study

HEADING = "Ramp metering"
WAIT = "ramp_wait_s"
TOTAL_WAIT = "ramp_wait_hours"
TOTAL_TIME = "vehicle_hours"
BYPASSED = "Bypass (veh)"
MEAN_WAIT = "Mean wait (s)"
MOST_SENTENCES = 4


def metering_findings(result: Run | Study) -> list[Finding]:
    if isinstance(result, Study):
        return [_study_finding(result)] if has_measure(result.comparison, WAIT) else []
    if result.summary.get(WAIT) is None or result.metering.empty:
        return []
    return [_run_finding(result)]


def _run_finding(run: Run) -> Finding:
    ramps = _by_ramp(run.metering)
    each, together = (MEASURES[key].number(run.summary[key]) for key in (WAIT, TOTAL_WAIT))
    sentence = f"Each driver at a metered ramp waited {each} s on average, and all together {together} h."
    if len(ramps) > 1 and ramps[MEAN_WAIT].max() > 0:
        sentence += f" The wait was longest at {ramps[MEAN_WAIT].idxmax()}."
    if bypassed := round(ramps[BYPASSED].sum()):
        sentence += f" {bypassed:,} {plural(bypassed, 'vehicle')} used a bypass."
    note = "To see what the other traffic gains, compare this design with metering=none."
    return Finding(sentence, [_ramp_table(ramps)], [note], HEADING, sources=["metering.csv"])


def _by_ramp(rows: pd.DataFrame) -> pd.DataFrame:
    """The columns of a ramp's row. The mean wait is the time in the queue, over the vehicles that joined it."""
    hours = rows["duration_s"] / HOUR
    amounts = rows[["rate_veh_h", "flow_veh_h", "bypass_veh_h", "queue_veh"]].mul(hours, axis=0).assign(hours=hours)
    sums = amounts.groupby(rows["ramp"], sort=False).sum()
    queues = rows.groupby("ramp", sort=False)["queue_veh"]
    arrived = sums["flow_veh_h"] + queues.last()
    return pd.DataFrame(
        {
            "Mean rate (veh/h)": sums["rate_veh_h"] / sums["hours"],
            "Metered (veh)": sums["flow_veh_h"],
            BYPASSED: sums["bypass_veh_h"],
            MEAN_WAIT: (HOUR * sums["queue_veh"] / arrived).where(arrived > 0, 0.0),
            "Longest queue (veh)": queues.max(),
        }
    )


def _ramp_table(ramps: pd.DataFrame) -> Table:
    return [["Ramp", *ramps], *([ramp, *(f"{value:,.0f}" for value in row)] for ramp, row in ramps.iterrows())]


def _study_finding(study: Study) -> Finding:
    metered = cases_with(study, WAIT)
    sentences = list(_who_pays(study, metered))[:MOST_SENTENCES] or [
        "Drivers at the metered ramps pay by waiting. To see what the other traffic gains, make metering=none the "
        "first design."
    ]
    table = case_table(metered, case_keys(study), titles_in(Shown.METER_TABLE))
    return Finding(" ".join(sentences), [table], [], HEADING, sources=["comparison.csv"])


def _who_pays(study: Study, metered: pd.DataFrame) -> Iterator[str]:
    """For each metered case, split its change in vehicle-hours from a first design that has no meters."""
    keys = case_keys(study)
    if "design" not in keys:
        return
    first = first_design(study)
    if first in set(metered["design"]):
        return
    hours = MEASURES[TOTAL_TIME]
    changes = rows_where(study.designs, baseline=first, figure=TOTAL_TIME)
    waits = rows_where(metered, figure=TOTAL_WAIT)
    waits = waits[keys].assign(wait=waits["mean"])
    for _, row in changes.merge(waits).iterrows():
        elsewhere = row["mean"] - row["wait"]
        total = interval(hours, row).replace(" ~", ", which is not significant")
        verb = "loses" if elsewhere > 0 else "saves"
        yield (
            f"Under {case_label(row, keys)}, drivers wait {hours.number(row['wait'])} h at the meters, and the traffic "
            f"{verb} {hours.number(abs(elsewhere))} h elsewhere. "
            f"Against {first}, vehicle-hours change by {total}."
        )
