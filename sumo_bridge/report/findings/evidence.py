"""The measured road beside the first design of a study."""

from sumo_bridge.report.findings.finding import Finding
from sumo_bridge.results.reader import Study


def evidence_findings(study: Study) -> list[Finding]:
    if "field" not in study.meta:
        return []
    field = study.meta["field"]
    designs = study.meta.get("designs")
    simulated = f"{designs[0]['name']}, {field['model']}" if designs else field["model"]
    rows = [[f"On {field['day']}", "Vehicle-hours", "Congested", "In managed lane"]]
    for side, name in (("measured", "Measured"), ("simulated", simulated)):
        shares = (f"{field[key][side]:.0%}" for key in ("congested_share", "managed_share"))
        rows.append([name, f"{field['vehicle_hours'][side]:,.0f}", *shares])
    method = (
        "The table beside the answer is for the detector stations, on a day that the road was fitted to. So a match "
        "is no prediction. Congested is the share of the station-intervals in which the GP lanes are slower than 60% "
        "of their free-flow speed. The measurements include that day's incidents, and a study leaves them out."
    )
    return [Finding(method, heading="The measured road", evidence=rows, in_terminal=False, sources=["field.csv"])]
