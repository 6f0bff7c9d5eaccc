"""No figure that is shown contradicts the verdict on its threshold."""

from pathlib import Path

import pytest

import sumo_bridge
from sumo_bridge.common.modes import Units
from sumo_bridge.report.findings.results import findings
from sumo_bridge.results.thresholds import Threshold

STORED = Path(__file__).parents[1] / "results/format-1"


def rows_of(finding):
    return {title: cells for title, *cells in finding.tables[0]}


@pytest.mark.parametrize(
    ("threshold", "share", "shown"),
    [
        (Threshold.at_least(0.9), 0.8997, "89.97%"),
        (Threshold.at_least(0.9), 0.9, "90.0%"),
        (Threshold.at_least(0.9), 0.9003, "90.0%"),
        (Threshold.at_least(0.9), 0.9 - 1e-15, "89.9999%"),
        (Threshold.at_least(0.8533), 0.8534, "85.34%"),
        (Threshold.within(0.07), 0.07, "7.0%"),
        (Threshold.within(0.07), -0.07004, "-7.004%"),
        (Threshold.within(0.07), 0.07 + 1e-12, "7.0001%"),
        (Threshold.within(0.07), None, "n/a"),
    ],
)
def test_a_share_has_the_decimals_that_keep_its_verdict(threshold, share, shown):
    assert threshold.percent(share) == shown


@pytest.mark.parametrize(
    ("share", "cell", "held", "verdict"),
    [(0.8997, "89.97", "89.97", "misses"), (0.896, "89.6", "89.6", "misses"), (0.9, "90.0", "90", "meets")],
)
def test_a_toll_run_near_the_standard(share, cell, held, verdict):
    run = sumo_bridge.load(STORED / "toll-run")
    run.summary["managed_45mph_share"] = share
    figures, toll = findings(run, Units.METRIC)
    assert rows_of(figures)["Managed lane at 45 mph (%)"] == [cell]
    assert toll.sentence.endswith(f"for {held}% of the peak, which {verdict} the standard of 90%.")


def test_a_validation_that_just_fails():
    validation = sumo_bridge.load(STORED / "validation")
    scores, limits = validation.meta["traffic"], validation.meta["settings"]["thresholds"]
    limits |= {"geh_share": 0.855, "queue_start_error_s": 120, "queue_length_error": 0.25, "queue_overlap": 0.6}
    scores["geh_share"]["value"], scores["speed_error_gp"]["value"] = 0.8549, 0.1004
    scores |= {"trip_time_error": -0.0702, "queue_start_error_s": 120.3, "queue_length_error": 0.2501}
    scores["queue_overlap"] = {"value": 0.5996, "sumo_spread": None}
    scores["checks"] = dict.fromkeys(limits, False)
    rows = rows_of(findings(validation, Units.METRIC)[0]).values()
    assert [(score, limit) for score, _, limit, verdict in rows if verdict == "FAIL"] == [
        ("85.49%", ">= 85.5%"),
        ("10.04%", "<= 10%"),
        ("-7.02%", "within 7%"),
        ("+120.3 s", "within 120 s"),
        ("+25.01%", "within 25%"),
        ("59.96%", ">= 60%"),
    ]


def test_a_validation_against_detectors_that_just_fails():
    validation = sumo_bridge.load(STORED / "field-validation")
    scores = validation.meta["field"]
    scores["thresholds"] = {"geh_share": 0.85, "vehicle_hours_error": 0.025}
    scores |= {"geh_share": 0.8499, "vehicle_hours_error": 0.0251, "checks": dict.fromkeys(scores["thresholds"], False)}
    _, flows, hours, _ = rows_of(findings(validation, Units.METRIC)[0]).values()
    assert (flows, hours) == (["84.99%", ">= 85%", "FAIL"], ["+2.51%", "within 2.5%", "FAIL"])
