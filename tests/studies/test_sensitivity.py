"""Switching values, against a point queue and against direct runs on each side."""

import shutil

import pandas as pd
import pytest
from scipy.optimize import brentq

import helpers as h
import sumo_bridge
from sumo_bridge.common.settings import load_settings
from sumo_bridge.ctm.demand.inputs import load_sumo_inputs
from sumo_bridge.simulation.scenario.change.carpool_shift import with_carpool_shift
from sumo_bridge.simulation.scenario.scenario import open_scenario

SOLO, POOLS, CAPACITY, PEAK = 3500, 900, 1400, 1800  # veh/h, veh/h, veh/h a lane, s
LANES = {
    f"diagram.{group}.{key}": value
    for group in ("gp", "managed")
    for key, value in (("capacity_veh_h_lane", CAPACITY), ("critical_speed_m_s", 28.9))
}
IN_CTM = {"models": "exact", "seeds": 0, "simulator": "macro", "settings": LANES, "name": "HOV"}


def queue_hours(vehicles, persons, capacity):
    """The person-hours lost in a point queue. The flows are per hour, and last for PEAK."""
    hours = PEAK / 3600
    return persons * hours * max(0, vehicles / capacity - 1) * hours / 2


def lead_of_open_lane(smoothing=0.0, shift=0.0):
    solo = SOLO * (1 - shift)
    open_capacity = CAPACITY * (1 + 2 / (1 + smoothing))
    return queue_hours(solo, solo, 2 * CAPACITY) - queue_hours(SOLO + POOLS, SOLO + 2.2 * POOLS, open_capacity)


@pytest.fixture(scope="module")
def road(tmp_path_factory):
    way = f'from="e0" to="e0" end="{PEAK}" departLane="free"'
    demand = (
        f'<flow id="c" type="car" vehsPerHour="{SOLO}" {way}/><flow id="p" type="pool" vehsPerHour="{POOLS}" {way}/>'
    )
    return h.scenario(tmp_path_factory.mktemp("sensitivity"), [h.road([(2000, "ggM")])], demand)


@pytest.fixture(scope="module")
def study(road):
    return sumo_bridge.compare(
        road, out=road.parent / "study", designs={"Open": "rule=open"}, sensitivity=True, **IN_CTM
    )


def test_the_switching_values_are_those_of_a_point_queue(study):
    table = pd.read_csv(study.path / "sensitivity.csv").set_index("assumption")
    assert list(table.columns[:4]) == ["model", "assumed", "switching_value", "best_design"]
    assert set(table["best_as_assumed"]) == {"Open"}
    assert table.loc["eligible_share", "assumed"] == pytest.approx(POOLS / (SOLO + POOLS), abs=0.001)
    smoothing = brentq(lambda gain: lead_of_open_lane(smoothing=gain), 0, 0.5)
    shift = brentq(lambda share: lead_of_open_lane(shift=share), 0, 0.3)
    assert table.loc["smoothing_effect", "switching_value"] == pytest.approx(smoothing, abs=0.01)
    assert table.loc["carpool_shift", "switching_value"] == pytest.approx(shift, abs=0.01)
    assert "value_of_time_h" not in table.index  # No design has a toll.


@pytest.mark.slow
def test_a_direct_run_on_each_side_confirms_each_switching_value(road, study, tmp_path):
    switches = study.sensitivity.dropna().query("assumption != 'carpool_shift'")
    assert set(switches["assumption"]) == {"eligible_share", "smoothing_effect"}
    for number, row in enumerate(switches.itertuples()):
        step = 0.1 * (row.switching_value - row.assumed)
        sweep = {row.assumption: [row.switching_value - step, row.switching_value + step]}
        runs = sumo_bridge.compare(
            road, out=tmp_path / str(number), designs={"Open": "rule=open"}, sweep=sweep, **IN_CTM
        ).runs
        best = runs.loc[runs.groupby(row.assumption, sort=False)["person_hours"].idxmin(), "design"]
        assert list(best) == [row.best_as_assumed, row.best_design], row.assumption


def test_the_values_last_while_the_study_is_the_same_and_are_not_shown_for_another_measure(road, study, tmp_path):
    copy = shutil.copytree(study.path, tmp_path / "copy")
    again = sumo_bridge.compare(road, out=copy, designs={"Open": "rule=open"}, **IN_CTM)
    assert again.sensitivity.equals(study.sensitivity)
    assert "would be best if" in sumo_bridge.write_report(copy).read_text()
    page = sumo_bridge.write_report(copy, rank_by="vehicle_hours").read_text()
    assert "would be best if" not in page
    assert "The switching values are for person_hours" in page


@pytest.mark.slow
def test_new_carpools_do_not_favour_a_hot_lane_or_shorter_hours_over_an_hov_lane(tmp_path):
    designs = ["rule=toll,price=0.01", "hours=06:00-09:00", "hours=07:00-07:10"]
    options = {"designs": designs, "simulator": "macro", "rank_by": "mean_trip_eligible_s", "sensitivity": True}
    row = sumo_bridge.compare("peak", "exact", 0, tmp_path, **options).sensitivity.iloc[-1]
    assert (row["assumption"], row["best_as_assumed"]) == ("carpool_shift", "peak")
    assert pd.isna(row["switching_value"])


@pytest.mark.slow
def test_an_assumption_that_sets_the_designs_apart_is_left_out_with_a_note(small, tmp_path):
    designs = ["rule=open,demand_scale=1.1"]
    study = sumo_bridge.compare(small, "exact", 0, tmp_path, designs=designs, simulator="macro", sensitivity=True)
    assert "demand_scale" not in set(study.sensitivity["assumption"])
    assert "The sensitivity analysis leaves out demand_scale. The designs give it different values." in study.notes
    resumed = sumo_bridge.compare(small, "exact", "0:2", tmp_path, designs=designs, simulator="macro")
    assert resumed.sensitivity.empty  # It was of other seeds.


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give another design"),
        ({"designs": "rule=open", "sweep": {"demand_scale": [1, 2]}}, "takes no `sweep`"),
        ({"designs": "rule=open", "rank_by": "p95_trip_s"}, "does not give p95_trip_s"),
    ],
)
def test_it_is_refused_before_any_run(options, message, small, tmp_path):
    with pytest.raises(sumo_bridge.BridgeError, match=message):
        sumo_bridge.compare(small, "exact", 0, tmp_path / "study", sensitivity=True, **options)
    assert not (tmp_path / "study").exists()


@pytest.mark.parametrize("measured_under", ["restricted", "open"])
def test_the_smoothing_effect_leaves_the_measured_road_as_it_is(measured_under, road, tmp_path):
    def hours(rule, gain):
        settings = LANES | {"rule": rule, "smoothing_effect": gain, "fit": {"rule": measured_under}}
        run = sumo_bridge.simulate_macro(road, "exact", out=tmp_path / f"{rule}{gain}", settings=settings)
        return run.summary["person_hours"]

    assert hours(measured_under, 0.1) == hours(measured_under, 0)
    if measured_under == "open":
        assert hours("restricted", 0.1) < 0.8 * hours("restricted", 0)
    else:
        assert hours("open", 0.1) > 1.2 * hours("open", 0)


def test_the_ctm_has_the_carpools_that_sumo_gets():
    def trips(scenario):
        (vehicles,) = load_sumo_inputs(scenario, [3]).vehicles
        journeys = vehicles.departures.items()
        return sorted((time, j.vehicle_type, j.route, j.person_number or 0) for j, times in journeys for time in times)

    with open_scenario("peak", {"carpool_shift": 0.2}) as scenario, with_carpool_shift(scenario, 3) as rewritten:
        from_sumo = trips(rewritten.with_settings(load_settings(scenario.settings, {"carpool_shift": 0})))
        assert trips(scenario) == from_sumo
        assert sum(persons > 0 for *_, persons in from_sumo) > 100
