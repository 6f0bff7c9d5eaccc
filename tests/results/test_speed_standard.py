"""The 45 mph standard is judged for each direction, in the peak, and noted where it applies."""

import numpy as np
import pytest

import helpers as h
import sumo_bridge
from sumo_bridge.common.modes import MPH, Units
from sumo_bridge.common.settings import load_settings
from sumo_bridge.report.findings.opening import opening_of
from sumo_bridge.results.speed_standard import SpeedStandard

TIMES = np.arange(0, 86_400, 900.0)


def judged(layout, slow_hours, settings=None, hours=(0, 24), speed=30):
    """The lane runs at 60 mph, and at `speed` in the slow hours."""
    standard = SpeedStandard(layout, load_settings(settings))
    times = TIMES[(3600 * hours[0] <= TIMES) & (3600 * hours[1] > TIMES)]
    speeds = np.where((times >= 3600 * slow_hours[0]) & (times < 3600 * slow_hours[1]), speed, 60) * MPH
    cells = np.ones(len(layout.cells))
    standard.add(times, np.full(len(times), 900.0), np.outer(np.ones(len(times)), cells), np.outer(speeds, cells))
    return standard.worst_share, " ".join(note.text for note in standard.notes())


@pytest.mark.parametrize(
    ("settings", "hours", "share", "note"),
    [
        ({}, (0, 24), 0.5, "only 50% of 15:00-19:00"),
        ({"peak_hours": "16:00-17:00"}, (0, 24), 0.0, "only 0% of 16:00-17:00"),
        ({"peak_hours": "06:00-09:00"}, (0, 24), 1.0, ""),
        ({"peak_hours": "06:00-09:00,17:00-01:00"}, (0, 24), 7 / 8, "17:00-01:00"),
        ({"peak_hours": "06:00-09:00"}, (12, 24), None, "was not judged"),
        ({"peak_hours": "15:00-19:00", "hours": "17:00-19:00"}, (0, 24), 0.5, "only 50%"),
        ({"peak_hours": "15:00-19:00", "rule": "open"}, (0, 24), 0.5, ""),
        ({}, (17.5, 18.25), 1 / 3, "only 33% of the time"),
    ],
)
def test_the_worst_peak_counts(settings, hours, share, note, gated):
    found, notes = judged(h.layout_of(gated), (16, 18), settings, hours)
    assert found == pytest.approx(share)
    assert note in notes
    assert bool(note) == bool(notes)


def test_a_low_speed_limit_lowers_the_standard(small, tmp_path):
    (tmp_path / "slow.toml").write_text(f"speed_km_h = 72.4\n{small.read_text()}")
    layout = h.layout_of(tmp_path / "slow.toml")
    assert judged(layout, (0, 24), speed=34)[0] == 0
    share, notes = judged(layout, (0, 24), speed=36)
    assert share == 1
    assert "against 35 mph" in notes


def test_a_free_direction_does_not_hide_a_slow_one(tmp_path):
    roads = [h.road([(900, "gM"), (900, "gM")], name, y=y, backwards=bool(y)) for name, y in (("e", 0), ("w", 50))]
    types = h.TYPES.format("hov") + '<vType id="slow" vClass="hov" maxSpeed="16.5"/>'
    demand = '<flow id="s" type="slow" from="e0" to="e1" end="300" period="20" departLane="1"/>'
    config = h.scenario(tmp_path, roads, demand + h.flows("w0", "w1", 300, 1200, 300), types=types)
    run = sumo_bridge.run(config, "fixed:share=1", 1, tmp_path / "run")
    assert run.summary["managed_45mph_share"] == 0
    assert any("corridor c1 ran at 45 mph" in note for note in run.notes)


def test_a_study_cautions_on_the_restricted_lane_and_not_on_the_open_one(small, tmp_path):
    limit = {"position_m": 1400, "time_s": [0, 600], "flow_veh_h": [900]}
    options = {"designs": ["rule=open"], "simulator": "macro", "settings": {"flow_limits": [limit]}, "jobs": 1}
    study = sumo_bridge.compare(small, ["balancing"], [0], tmp_path, **options)
    assert (study.runs["managed_45mph_share"] < 0.9).all()
    (caution,) = (note.text for note in opening_of(study, Units.METRIC).notes if "45 mph" in note.text)
    assert "HOV 2+" in caution
    assert "Open" not in caution
