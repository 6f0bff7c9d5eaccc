"""Writes report.html, a single file that works offline."""

import csv
import io
import json
import re
import shlex
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

from jinja2 import Environment, PackageLoader
from markupsafe import Markup, escape
from plotly.offline import get_plotlyjs

from sumo_bridge.common.files import write_text
from sumo_bridge.common.flags import for_command_line, portable_command
from sumo_bridge.common.modes import Units
from sumo_bridge.common.notes import Weight
from sumo_bridge.report.charts.style import Chart
from sumo_bridge.report.contents import contents_of, readable_result
from sumo_bridge.report.findings.finding import QUEUE_SPEED, TRIP, Table
from sumo_bridge.report.findings.results import is_from_field
from sumo_bridge.report.replay import replay_data
from sumo_bridge.results.folder import REPORT, as_text
from sumo_bridge.results.measures import MEASURES, Shown, shown_in
from sumo_bridge.results.reader import Result, Validation

TERMS = {
    "HOV lane": "High-occupancy vehicle lane. HOV 2+ is for vehicles with two persons or more.",
    "HOT lane": "High-occupancy toll lane. Carpools use it, and other drivers may if they pay a toll.",
    "GP lanes": "General-purpose lanes, which are open to all.",
    "$": "The currency of the prices and of the value of time. The defaults are in US dollars.",
}
SCORES = {
    "GEH": (
        "sqrt(2 (m - s)² / (m + s)) for the cell transmission model's and SUMO's 5-minute flows in veh/h, in each "
        "cell and lane group."
    ),
    "Speed error": "Mean of |m - s| / s over cells and 5-minute intervals in which SUMO has at least 60 veh/h.",
    "Density error": "Mean of |m - s| over the same, divided by SUMO's mean density.",
    "One seed against the rest": (
        "The same score for each SUMO seed against the mean of the others. For trip time, the standard deviation."
    ),
    "Queue": (
        f"GP cells slower than {QUEUE_SPEED}, in 2-minute intervals. Its start and greatest length are "
        "found in each run, then averaged."
    ),
    "Queue overlap": (
        "For each cell and interval, the share of runs with a queue there. The smaller of the two sides' shares, "
        "summed over the road and time, divided by the same sum of the larger."
    ),
    "Split score": (
        "Brier score: the mean squared gap between the predicted chance that a driver crosses and what the driver did."
    ),
    "Managed-lane share error": (
        "Mean absolute error of the share of choosing drivers in the managed lane, by interface and 5 minutes."
    ),
}
FIELD_TERMS = {
    "Usable station": "One whose loops all pass the checks. Only those are built on and scored.",
    "Speed": "Flow over density. The density comes from measured speeds, or else from occupancy.",
    "GEH": "sqrt(2 (m - s)² / (m + s)) for the measured and simulated flows over all lanes, in veh/h.",
    "Vehicle-hours": "Each station's density, times the road halfway to its neighbours, times the time.",
    "Congested": f"A station whose GP lanes are slower than {QUEUE_SPEED} in an interval.",
    "Overlap": "Station-intervals that are congested in both the simulation and the data, divided by those that are "
    "congested in at least one.",
}


def write_page(result: Result, units: Units) -> Path:
    with readable_result(result):
        page = _page(result, units)
    path = result.path / REPORT
    write_text(path, page)
    return path


def _page(result: Result, units: Units) -> str:
    meta = result.meta
    command = meta["command"]
    opening, charts, examples, calibration = contents_of(result, units)
    folded_notes = [note.text for note in opening.notes if note.weight is not Weight.MAJOR]
    environment = Environment(loader=PackageLoader("sumo_bridge.report"), autoescape=True, trim_blocks=True)
    environment.filters["prose"] = lambda text: _with_code(for_command_line(text) if command else text)
    environment.filters["as_csv"] = _as_csv_link
    example_notes = examples.notes if examples else []
    return environment.get_template("report.html").render(
        name=Path(meta["scenario"]).name,
        command=command and _portable(command),
        versions=meta["versions"],
        opening=opening,
        main_notes=[note.text for note in opening.notes if note.weight is Weight.MAJOR],
        folded_notes=folded_notes + example_notes,
        replay=examples and replay_data(examples),
        charts=list(map(_as_data, charts)),
        calibration=calibration,
        definitions=TERMS | _definitions(result, units),
        settings=json.dumps(meta["settings"], indent=1, ensure_ascii=False),
        plotly=get_plotlyjs(),
    )


def _with_code(text: str) -> Markup:
    """The text as HTML. What it has in backticks is set as code."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(text))))


def _portable(command: str) -> str:
    with suppress(ValueError):  # A script may give any text as its command.
        words = shlex.split(command)
        if words[:1] == ["sumo-bridge"]:
            return portable_command(words)
    return command


def _as_csv_link(table: Table) -> str:
    """For a table whose numbers come from the result's record, and so have no CSV file."""
    file = io.StringIO()
    csv.writer(file).writerows(map(as_text, row) for row in table)
    return f"data:text/csv;charset=utf-8,{quote(file.getvalue())}"


def _as_data(chart: Chart) -> dict[str, Any]:
    """A chart with panels side by side is wide: a phone scrolls it, and does not squeeze it."""
    figure = json.loads(chart.figure.to_json())
    is_wide = figure["layout"].get("xaxis", {}).get("domain", [0, 1])[1] < 1
    return {"title": chart.title, "caption": chart.caption, "figure": figure, "is_wide": is_wide}


def _definitions(result: Result, units: Units) -> dict[str, str]:
    if is_from_field(result):
        return FIELD_TERMS
    if isinstance(result, Validation):
        trip = MEASURES[TRIP]
        return {trip.title: trip.definition} | SCORES
    return {measure.title: measure.definition for measure in shown_in(Shown.SUMMARY, units).values()}
