"""The setting study_period, against SUMO's own trip file and against queueing theory."""

import libsumo
import numpy as np
import pytest

import helpers as h
import sumo_bridge

PERIOD, BEGIN, END = {"study_period": "00:05-00:10"}, 300, 600
JAM = {"flow_limits": [{"position_m": 1900, "time_s": [120, 3000], "flow_veh_h": [2000]}]}
QUEUE = """
sections = [{ length_m = 500, access = "gate" }, { length_m = 500, access = "closed" }]
lanes = 1
[demand]
time_s = [0, 3600, 7200]
flow_veh_h = [%d, 3000]
eligible_share = 0.01
arrivals = "even"
"""


def due(trip):
    return float(trip["depart"]) - float(trip["departDelay"])


def in_period(out, begin=BEGIN, end=END):
    return [trip for trip in h.trips(out / "tripinfo.xml") if begin <= due(trip) < end]


def hours(trips):
    return sum(float(trip["duration"]) + float(trip["departDelay"]) for trip in trips) / 3600


@pytest.fixture(scope="module")
def whole(gated, tmp_path_factory):
    return sumo_bridge.run(gated, seed=1, out=tmp_path_factory.mktemp("whole"), settings=JAM)


@pytest.mark.parametrize("sumo_args", [[], ["--end", END]], ids=["no end", "ends with the period"])
def test_sumo_measures_the_periods_trips_until_they_arrive(gated, whole, sumo_args, tmp_path):
    result = sumo_bridge.run(gated, seed=1, out=tmp_path, settings=JAM | PERIOD, sumo_args=sumo_args)
    expected = in_period(whole.path)
    assert max(float(trip["arrival"]) for trip in expected) > END + 150
    assert (result.summary["vehicles"], result.summary["unfinished_veh"]) == (len(expected), 0)
    assert result.summary["vehicle_hours"] == pytest.approx(hours(expected))
    assert result.cells["time_s"].max() < whole.cells["time_s"].max()
    rows = whole.interfaces.query(f"{BEGIN} <= time_s < {END}")
    assert result.summary["crossings"] == rows["crossings_veh"].sum()
    assert any("00:05 to 00:10" in note for note in result.notes)


def test_the_cell_model_has_the_same_trips_and_its_periods_add_up(gated, whole, tmp_path):
    def summary(period):
        settings = JAM | {"study_period": period}
        return sumo_bridge.simulate_macro(gated, seed=1, out=tmp_path, settings=settings, force=True).summary

    parts, everything = [summary(text) for text in ("00:00-00:05", "00:05-00:10", "00:10-02:00")], summary(None)
    assert parts[1]["vehicles"] == len(in_period(whole.path))
    assert parts[0]["mean_trip_s"] < parts[1]["mean_trip_s"] < parts[2]["mean_trip_s"]
    for key in ("vehicle_hours", "person_hours", "vehicle_km"):
        assert sum(part[key] for part in parts) == pytest.approx(everything[key], rel=1e-3)


def test_the_wait_outside_the_road_is_first_come_first_served(tmp_path):
    """3,000 veh/h arrive at 2,000 veh/h of capacity. Whoever is due at the time t waits t / 2."""
    (tmp_path / "road.toml").write_text(QUEUE % 3000)
    settings = {"study_period": "00:30-01:00"}
    summary = sumo_bridge.simulate_macro(tmp_path / "road.toml", out=tmp_path / "run", settings=settings).summary
    assert summary["mean_delay_ineligible_s"] == pytest.approx(2700 * (0.99 * 3000 / 2000 - 1), rel=0.03)


def test_sumo_starts_late_but_before_the_queue_and_with_the_same_vehicles(tmp_path):
    road = tmp_path / "road.toml"
    road.write_text((QUEUE % 300).replace('"even"', '"random"').replace("3000", "2300"))
    settings = {"study_period": "01:10-01:15", "fit": {"model": "balancing"}}
    late = sumo_bridge.run(road, seed=1, out=tmp_path / "late", settings=settings)
    full = sumo_bridge.run(road, seed=1, out=tmp_path / "full", settings=settings | {"warm_up_s": 86_400})
    assert full.cells["time_s"].min() == 0
    assert 2000 < late.cells["time_s"].min() < 3000
    assert {trip["id"] for trip in in_period(late.path, 4200, 4500)} == {
        trip["id"] for trip in in_period(full.path, 4200, 4500)
    }
    assert full.summary["mean_delay_s"] > 100
    assert late.summary["vehicle_hours"] == pytest.approx(full.summary["vehicle_hours"], rel=0.1)


def test_revenue_is_that_of_the_period(gated, tmp_path):
    settings = JAM | PERIOD | {"rule": "toll", "price": 0.1}
    for simulate in (sumo_bridge.run, sumo_bridge.simulate_macro):
        result = simulate(gated, out=tmp_path, settings=settings, force=True)
        is_measured = result.tolls["time_s"].between(BEGIN, END, "left")
        assert result.tolls["revenue"][~is_measured].sum() > 1
        assert result.summary["revenue"] == pytest.approx(result.tolls["revenue"][is_measured].sum(), rel=1e-4)


def test_attach_measures_the_period(gated, tmp_path):
    arguments = "--tripinfo-output", tmp_path / "tripinfo.xml"
    with (
        h.started(libsumo, gated, *arguments),
        sumo_bridge.attach(libsumo, out=tmp_path / "run", settings=PERIOD) as on,
    ):
        h.drive(libsumo)
    assert on.summary["vehicles"] == len(in_period(tmp_path))
    assert on.summary["vehicle_hours"] == pytest.approx(hours(in_period(tmp_path)), rel=1e-4)


@pytest.mark.parametrize(
    ("period", "sumo_args", "message"),
    [
        ("16:00-17:00", [], "after the last departure"),
        ("00:01-00:02", ["--begin", 300], "before the simulation begins"),
        ("00:05-00:10", ["--end", 400], "past the simulation's end"),
        ("noon", [], "not a span of the day"),
    ],
)
def test_a_period_outside_the_run_is_refused(gated, period, sumo_args, message, tmp_path):
    with pytest.raises(sumo_bridge.BridgeError, match=message):
        sumo_bridge.compare(gated, out=tmp_path, settings={"study_period": period}, sumo_args=sumo_args)


def test_a_warm_up_needs_a_period(gated, tmp_path):
    with pytest.raises(sumo_bridge.BridgeError, match="Set study_period too"):
        sumo_bridge.run(gated, out=tmp_path, settings={"warm_up_s": 60})


def test_an_empty_start_gets_a_note(gated, tmp_path):
    def notes(**options):
        return sumo_bridge.simulate_macro(gated, out=tmp_path, force=True, **options).notes

    cut = {"sumo_args": ["--begin", BEGIN]}
    has_note = [any("empty road" in note for note in notes(**own)) for own in (cut, cut | {"settings": PERIOD}, {})]
    assert np.array_equal(has_note, [True, True, False])
