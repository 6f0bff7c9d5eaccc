"""The measured road beside the first design of a study."""

from sumo_bridge.report.findings.finding import QUEUE_SPEED, Finding, design_names, point_label, swept_keys
from sumo_bridge.report.findings.rows import rows_where
from sumo_bridge.results.phrases import joined
from sumo_bridge.results.reader import Study


def simulated_case(study: Study) -> str:
    """The design, model and swept values that stand beside the measured road."""
    field = study.meta["field"]
    point = point_label(rows_where(study.runs, run=field["run"]).iloc[0], swept_keys(study))
    return joined([*design_names(study)[:1], field["model"], point], ", ")


def evidence_findings(study: Study) -> list[Finding]:
    if "field" not in study.meta:
        return []
    field = study.meta["field"]
    rows = [[f"On {field['day']}", "Vehicle-hours", "Congested", "In managed lane"]]
    for side, name in (("measured", "Measured"), ("simulated", simulated_case(study))):
        shares = (f"{field[key][side]:.0%}" for key in ("congested_share", "managed_share"))
        rows.append([name, f"{field['vehicle_hours'][side]:,.0f}", *shares])
    method = (
        "The table beside the answer is for the detector stations, on a day that the road was fitted to. So a match "
        "is no prediction. Congested is the share of the station-intervals in which the GP lanes are slower than "
        f"{QUEUE_SPEED}. The measurements include that day's incidents, and a study leaves them out."
    )
    return [Finding(method, heading="The measured road", evidence=rows, in_terminal=False, sources=["field.csv"])]
