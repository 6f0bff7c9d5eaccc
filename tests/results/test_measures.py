"""A performance measure that is declared once appears everywhere."""

import os
import subprocess
import sys

import pytest

import sumo_bridge

# Python runs it as it starts, so the study's workers have the measure too.
DECLARATION = """
from sumo_bridge.results.measures import MEASURES, Measure
from sumo_bridge.results.totals import TripTotals

MEASURES["vehicle_minutes"] = Measure(
    "vehicle_minutes", TripTotals, lambda trips: trips.vehicles.time / 60, "Vehicle-minutes", "min", "Sixty an hour."
)
"""


@pytest.mark.slow
def test_a_new_measure_is_in_summaries_studies_tables_and_charts(small, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(DECLARATION)
    study = [
        "compare",
        "--verbose",
        small,
        "--model",
        "balancing",
        "--seeds",
        "0:2",
        "--design",
        "rule=open",
        "--jobs",
        "1",
    ]
    printed = subprocess.check_output(
        [sys.executable, "-m", "sumo_bridge", *study, "--out", tmp_path / "study"],
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        text=True,
    )
    runs = sumo_bridge.load(tmp_path / "study").runs
    assert runs["vehicle_minutes"].tolist() == pytest.approx(60 * runs["vehicle_hours"])
    assert "vehicle_minutes,balancing" in (tmp_path / "study/designs.csv").read_text()
    assert "Vehicle-minutes (min)" in printed
    page = (tmp_path / "study/report.html").read_text()
    assert "Sixty an hour." in page
    assert '"text": "Vehicle-minutes"' in page  # The title of a chart's panel.
