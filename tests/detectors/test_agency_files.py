"""Detector files as agencies deliver them: Unix times, mile markers, PeMS's web reports, and faults of one quantity."""

import numpy as np
import pandas as pd
import pytest

import helpers as h
import sumo_bridge
from sumo_bridge.common.modes import MPH
from sumo_bridge.detectors.checks import DataOptions, check_readings
from sumo_bridge.detectors.loops import LaneNumbering
from sumo_bridge.detectors.read.sources import read_detectors
from sumo_bridge.detectors.read.stations import StationFilter
from sumo_bridge.readers.sheets.times import time_zone_named

MARKERS = {101: 53.3, 102: 53.6, 103: 54.0, 104: 54.5}
LENGTH = 6.0  # m, of a vehicle and the loop.


def rows(speeds=(65, 60, 55), flow=100, days=("2025-03-04",)):
    """Two hours from 06:00, in 5 minutes. `speeds` are by lane, in mph."""
    times = [time for day in days for time in pd.date_range(f"{day} 06:00", periods=24, freq="5min")]
    table = pd.MultiIndex.from_product([MARKERS, times, [1, 2, 3]], names=["station", "time", "lane"]).to_frame(False)
    rng = np.random.default_rng(0)
    table["count"] = rng.integers(0.9 * flow, 1.1 * flow + 1, len(table))
    table["speed"] = np.array(speeds)[table["lane"] - 1] + rng.uniform(-1, 1, len(table)).round(1)
    return with_occupancy(table)


def with_occupancy(table):
    return table.assign(occupancy=table["count"] / 300 * LENGTH / (table["speed"] * MPH))


def read(folder, files, stations=None, zone=None, road=None, **how):
    files = files | {"stations.csv": pd.DataFrame({"station": list(MARKERS), "postmile": MARKERS.values()})}
    files |= {} if stations is None else {"stations.csv": stations}
    for name, table in files.items():
        (table.to_excel if name.endswith("xlsx") else table.to_csv)(folder / name, index=False)
    *data, places = (folder / name for name in files)
    placed, readings = read_detectors(data, places, StationFilter(road), zone and time_zone_named(zone))
    measured, _, health = check_readings(
        placed, readings, DataOptions(False, LaneNumbering(1, None), None, 29)._replace(**how)
    )
    return measured, health, placed.notes + readings.notes


def assert_same(measured, table):
    by_group = table.groupby(["time", "station", table["lane"] == 1])
    assert measured.flow.ravel() == pytest.approx(by_group["count"].sum().to_numpy() / 300)
    assert measured.density.ravel() == pytest.approx(by_group["occupancy"].sum().to_numpy() / LENGTH, rel=0.01)
    assert measured.times[0] == 6 * 3600


def by_lane(table, title):
    wide = table.pivot(index=["station", "time"], columns="lane", values=["count", "speed"])
    wide.columns = [title(*column) for column in wide]
    return wide.reset_index()


def test_all_speeds_have_one_unit(tmp_path):
    table = rows(speeds=(84, 77, 72))
    measured, _, notes = read(tmp_path, {"data.csv": by_lane(table, lambda key, lane: f"lane{lane}_{key}")})
    assert_same(measured, table)
    assert sum("were read as" in note and "speeds" in note for note in notes) == 1


@pytest.mark.parametrize("per_second", [1, 1000])
def test_unix_times_and_mile_markers(per_second, tmp_path):
    table = rows()
    seconds = (table["time"].dt.tz_localize("America/Chicago") - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
    data = table.drop(columns=["station", "time"]).assign(
        unix_time=(per_second * seconds).astype(int), milemarker=table["station"].map(MARKERS).map("{:.2f}".format)
    )
    markers = pd.DataFrame({"milemarker": MARKERS.values()})
    measured, _, _ = read(tmp_path, {"data.csv": data}, markers, zone="America/Chicago")
    assert_same(measured, table)
    assert measured.replications == ["2025-03-04"]
    refused = h.cli("survey", "data.csv", "--stations", "stations.csv", cwd=tmp_path, status=1).stderr
    assert "is a Unix time" in refused
    assert "--time-zone" in refused


def time_series_reports(table):
    titles = {"count": "Lane {} Flow (Veh/5 Minutes)", "speed": "Lane {} Speed (mph)"}
    wide = by_lane(table, lambda key, lane: titles[key].format(lane)).rename(columns={"time": "5 Minutes"})
    wide = wide.assign(**{"# Lane Points": 3, "% Observed": 100})
    return {f"pems_{station}.xlsx": own.drop(columns="station") for station, own in wide.groupby("station")}


def test_pems_time_series_reports(tmp_path):
    reports = time_series_reports(rows())
    assert_same(read(tmp_path, reports)[0], rows())
    reports["pems_102.xlsx"].iloc[5, -1] = 67
    is_missing = np.isnan(read(tmp_path, reports)[0].flow[0, :, :, 0])
    assert np.argwhere(is_missing).tolist() == [[5, 1]]


def contour_reports(table):
    """The managed lane has stations of its own, whose ids are 100 higher."""
    totals = table.assign(VDS=table["station"] + 100 * (table["lane"] == 1), density=table["count"] / table["speed"])
    totals = totals.groupby(["time", "VDS"], as_index=False)[["count", "density"]].sum()
    common = {"Time": totals["time"].dt.strftime("%H:%M"), "VDS": totals["VDS"], "% Observed": 100}
    values = {"AggFlow": totals["count"], "AggSpeed": totals["count"] / totals["density"]}
    return {f"{title}.xlsx": pd.DataFrame(common | {title: own}) for title, own in values.items()}


def test_pems_contour_reports_with_its_inventory(tmp_path):
    kinds = [(0, "Mainline", 2), (100, "HOV", 1)]
    listed = [(k + more, "I405-N", at, lanes, kind) for k, at in MARKERS.items() for more, kind, lanes in kinds]
    inventory = pd.DataFrame(
        [*listed, (900, "I405-S", 53, 3, "Mainline")], columns=["ID", "Fwy", "Abs PM", "Lanes", "Type"]
    )
    assert_same(read(tmp_path, contour_reports(rows()), inventory, road="405N")[0], rows())


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"data.csv": rows().rename(columns={"time": "when"})}, "no column of times"),
        ({"data.csv": rows()[["station", "time", "lane"]].assign(n=1)}, "no column of counts"),
        ({"data.csv": rows().drop(columns="count")}, "no column 'count'"),
        ({"flow.xlsx": contour_reports(rows())["AggFlow.xlsx"]}, "no column 'occupancy' or 'speed'"),
        (contour_reports(rows()), "managed lane is not in them"),
        ({"pems_output.xlsx": time_series_reports(rows())["pems_101.xlsx"]}, "column 'station' is missing.*101.xlsx"),
    ],
)
def test_a_refusal_names_what_is_missing(files, message, tmp_path):
    with pytest.raises(sumo_bridge.BridgeError, match=message):
        read(tmp_path, files)


def test_a_loop_that_chatters_at_night_is_bridged(tmp_path):
    table = rows(flow=20)
    chatter = table.query("station == 102 and lane == 2").index[8:10]
    table.loc[chatter, ["count", "speed", "occupancy"]] = [[210, 12, 0.9], [90, 6.5, 0.6]]
    measured, health, _ = read(tmp_path, {"data.csv": table})
    assert np.argwhere(np.isnan(measured.flow[0, :, :, 0])).tolist() == [[8, 1], [9, 1]]
    assert health["usable"].all()


@pytest.mark.parametrize(("quantity", "factor"), [("occupancy", 1.6), ("speed", 0.6)])
def test_one_odd_quantity_does_not_cost_the_loop(quantity, factor, tmp_path):
    table = rows()
    table.loc[table.eval("station == 102 and lane == 2"), quantity] *= factor
    measured, health, _ = read(tmp_path, {"data.csv": table.rename(columns={"speed": "speed (mph)"})})
    assert_same(measured, rows())
    assert health.query("reason != ''")["reason"].str.partition(":")[0].tolist() == [f"odd {quantity}"]


def test_a_speed_that_never_falls_in_a_queue_is_replaced(tmp_path):
    table = rows()
    table.loc[table.eval("time > '2025-03-04 07:00' and not (station == 102 and lane == 1)"), "speed"] /= 2
    measured, _, _ = read(tmp_path, {"data.csv": with_occupancy(table)})
    assert measured.speed[0, -1, 1, 1] / MPH == pytest.approx(32.5, abs=1)


def test_a_holiday_is_left_out_and_named(tmp_path):
    table = rows(days=[f"2025-03-0{day}" for day in range(3, 8)])
    table.loc[table["time"].dt.day == 5, "count"] //= 2
    measured, _, notes = read(tmp_path, {"data.csv": with_occupancy(table)})
    assert measured.replications == ["2025-03-03", "2025-03-04", "2025-03-06", "2025-03-07"]
    assert any("holidays" in note and "2025-03-05 (-50%" in note for note in notes)
    assert len(read(tmp_path, {"data.csv": with_occupancy(table)}, keep_odd_days=True)[0].replications) == 5


def test_sumo_loops_for_each_type_are_added_up(tmp_path):
    config, found = h.simple(tmp_path, [(900, "ggM")]), {}
    for name, filters in {"plain": [""], "typed": ['vTypes="car"', 'vTypes="pool"']}.items():
        places = [(position, lane, k) for position in (200, 700) for lane in range(3) for k in range(len(filters))]
        loop = '<inductionLoop id="{0}_{1}_{2}" pos="{0}" lane="e0_{1}" period="60" file="{3}.xml" {4}/>'
        loops = "".join(loop.format(*place, name, filters[place[2]]) for place in places)
        (tmp_path / f"{name}.add.xml").write_text(f"<additional>{loops}</additional>")
        h.plain_sumo(config, "-a", tmp_path / f"{name}.add.xml", "--end", 900)
        placed, readings = read_detectors([tmp_path / f"{name}.xml"], tmp_path / f"{name}.add.xml", StationFilter())
        found[name] = check_readings(placed, readings, DataOptions(False, LaneNumbering(1, None), None, 29)).measured
    assert found["typed"].flow == pytest.approx(found["plain"].flow)
    assert found["typed"].density == pytest.approx(found["plain"].density, rel=0.01)
