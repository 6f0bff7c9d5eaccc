"""What a survey takes straight from the measurements: ramps, bottlenecks and the representative day."""

import numpy as np
import pandas as pd
import pytest

import waves
from sumo_bridge.common.settings import Settings
from sumo_bridge.detectors.checks import DataOptions, check_readings
from sumo_bridge.detectors.loops import LaneNumbering
from sumo_bridge.detectors.read.sources import read_detectors
from sumo_bridge.detectors.read.stations import StationFilter
from sumo_bridge.fitting.to_detectors.corridor_fit import MeasuredCorridor
from sumo_bridge.road.corridor.model import GP, MANAGED
from sumo_bridge.road.policy.rules import Policy

RAMP_COUNT = 50  # Vehicles in five minutes.


def corridor_of(folder, rows, stations=None):
    data, listed = waves.write(folder, rows, stations)
    policy = Policy(Settings())
    placed, readings = read_detectors([data], listed, StationFilter(None, None), None)
    checked = check_readings(placed, readings, DataOptions(False, LaneNumbering(1, None), None, 28.0, False, policy))
    return MeasuredCorridor(checked, policy)


def with_ramp_traffic(rows):
    """An on-ramp between the stations at 4,250 and 4,750 m."""
    rows.loc[(rows["station"] == "S4750") & (rows["lane"] > 1), "count"] += RAMP_COUNT / 2
    return rows


def mean_ramp_flow(corridor):
    return corridor.flows[0].demand.entering[:, 1].mean() * waves.INTERVAL


@pytest.mark.parametrize("seed", range(5))
def test_noise_makes_no_ramp_and_the_bottleneck_has_its_capacity(seed, tmp_path):
    corridor = corridor_of(tmp_path, waves.measurements(seed=seed))
    assert corridor.ramps == []
    (record,) = corridor.queues.records()
    assert (record["station"], record["is_beyond"], record["is_incident"]) == ("S3750", False, False)
    assert 2 * 3600 * corridor.queues.capacities(0).discharge[0, GP] == pytest.approx(waves.CAPACITY, rel=0.04)


def test_the_demand_is_what_came_and_not_what_passed(tmp_path):
    demand = corridor_of(tmp_path, waves.measurements()).flows[0].demand
    in_peak = 3600 * demand.entering[-len(waves.DEMAND) :, 0][5:11].mean()
    assert in_peak == pytest.approx(waves.DEMAND.max() / (1 - waves.HOV_SHARE), rel=0.03)


def test_a_gap_at_the_head_of_a_queue_makes_no_ramp_or_incident(tmp_path):
    rows = waves.measurements()
    is_lost = (rows["station"] == "S3750") & (rows["time"] < "2025-03-03 07:25")
    corridor = corridor_of(tmp_path, rows[~is_lost])
    assert corridor.ramps == []
    assert not corridor.queues.is_queued[0, :4].any()


@pytest.mark.parametrize("first_hour", [12, 16, 20])
def test_a_queue_that_clears_in_hourly_data_makes_no_ramp(first_hour, tmp_path):
    """The first and the last interval are repeated, to make four hours."""
    rows = waves.measurements(scale=1.05)
    times = rows["time"].unique()
    order = np.clip(np.arange(48) - first_hour, 0, len(times) - 1)
    rows = pd.concat(rows[rows["time"] == times[k]].assign(hour=n // 12) for n, k in enumerate(order))
    rows["seconds_per_m"] = rows["count"] / rows["speed (m/s)"]
    hours = rows.groupby(["station", "lane", "hour"], as_index=False)[["count", "seconds_per_m"]].sum()
    hours["speed (m/s)"] = hours["count"] / hours.pop("seconds_per_m")
    hours["time"] = times[0] + pd.to_timedelta(hours.pop("hour"), unit="h")
    assert corridor_of(tmp_path, hours).ramps == []


def test_a_ramp_that_the_counts_need_is_found(tmp_path):
    corridor = corridor_of(tmp_path, with_ramp_traffic(waves.measurements()))
    assert [(ramp.kind.value, ramp.is_estimated) for ramp in corridor.ramps] == [("on", True)]
    assert mean_ramp_flow(corridor) == pytest.approx(RAMP_COUNT, rel=0.25)


@pytest.mark.parametrize(
    ("types", "is_counted"), [(("ML", "HV", "OR"), True), (("mainline", "HOV lane", "on-ramp"), False)]
)
def test_typed_stations_need_no_lanes_and_a_listed_ramp_keeps_its_name(types, is_counted, tmp_path):
    rows = with_ramp_traffic(waves.measurements())
    rows["station"] += np.where(rows["lane"] == 1, "h", "")
    rows = rows.groupby(["station", "time"], as_index=False).agg({"count": "sum", "speed (m/s)": "mean"})
    mainline, managed, ramp = types
    stations = [(f"S{position}", position, mainline, 2) for position in waves.POSITIONS]
    stations += [(f"S{position}h", position, managed, 1) for position in waves.POSITIONS]
    stations.append(("Elm", 4500, ramp, 1))
    if is_counted:
        counts = RAMP_COUNT + np.resize([-1, 1], len(waves.DEMAND))
        rows = pd.concat([rows, pd.DataFrame({"station": "Elm", "time": rows["time"].unique(), "count": counts})])
    corridor = corridor_of(tmp_path, rows, pd.DataFrame(stations, columns=["station", "position_m", "type", "lanes"]))
    assert corridor.road.traffic.places.lanes.tolist() == [[2, 1]] * len(waves.POSITIONS)
    assert [(ramp.name, ramp.boundary, ramp.is_estimated) for ramp in corridor.ramps] == [("Elm", 4500, not is_counted)]
    assert mean_ramp_flow(corridor) == pytest.approx(RAMP_COUNT, rel=0.01 if is_counted else 0.25)


def test_the_median_lane_is_a_gp_lane_beyond_the_end_of_the_managed_lane(tmp_path):
    rows = waves.measurements()
    is_beyond = rows["station"].isin(["S4250", "S4750"])
    rows.loc[is_beyond, "count"] = rows.groupby(["station", "time"])["count"].transform("mean").round()
    assert corridor_of(tmp_path, rows).road.traffic.places.lanes[:, MANAGED].tolist() == [1] * 8 + [0] * 2


def test_the_representative_day_has_no_incident(tmp_path):
    """By its flows and travel times, the day with the incident is the nearest to the mean."""
    scales = {"2025-03-03": 0.92, "2025-03-04": 0.99, "2025-03-05": 1.0, "2025-03-06": 1.05}
    rows = pd.concat([waves.measurements(day, scale) for day, scale in scales.items()], ignore_index=True)
    assert corridor_of(tmp_path, rows).days[0] == 1
    during = rows["time"].between("2025-03-04 08:40", "2025-03-04 08:50")
    rows.loc[during, "count"] = (rows["count"] * 0.6).round()
    rows.loc[during & (rows["station"] == "S250"), "speed (m/s)"] *= 0.3
    corridor = corridor_of(tmp_path, rows)
    assert corridor.queues.hides_demand(1)
    assert corridor.days[0] != 1
