"""The same measurements in every form that is read, and what is refused."""

import datetime as dt
import gzip
import tracemalloc
import xml.etree.ElementTree as ET

import numpy as np
import pandas as pd
import pytest

import helpers as h
import sumo_bridge
from sumo_bridge.common.modes import Side
from sumo_bridge.detectors.checks import DataOptions, check_readings
from sumo_bridge.detectors.loops import LaneNumbering
from sumo_bridge.detectors.read.sources import read_detectors
from sumo_bridge.detectors.read.stations import StationFilter
from sumo_bridge.readers.sheets.sheet import Row, Sheet
from sumo_bridge.readers.sheets.times import Dates, TimePart, likeliest_orders, read_moments

STATIONS = "station,postmile\n101,10\n102,10.5\n103,11.25\n"
MPH = 0.44704
ALL = StationFilter()


def truth():
    """Two hours across midnight, of three lanes at 60 mph. Vehicles and loop are 6 m long."""
    times = pd.date_range("2025-03-04 23:00", periods=24, freq="5min")
    rows = pd.MultiIndex.from_product([[101, 102, 103], times, [1, 2, 3]], names=["station", "time", "lane"]).to_frame()
    rows["count"] = np.random.default_rng(0).integers(80, 120, len(rows))
    return rows.assign(occupancy=rows["count"] / 300 * 6 / (60 * MPH)).reset_index(drop=True)


def measured(folder, data, stations=STATIONS, choice=ALL, **how):
    for name, content in (("data", data), ("stations", stations)):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return measured_in([folder / "data"], folder / "stations", choice, **how)


def measured_in(files, stations_file, choice=ALL, **how):
    stations, readings = read_detectors(files, stations_file, choice)
    found, _, health = check_readings(
        stations, readings, DataOptions(False, LaneNumbering(1, None), None, 60 * MPH)._replace(**how)
    )
    return found, health, stations.notes + readings.notes


def by_group(rows):
    sums = rows.groupby(["station", "time", np.where(rows["lane"] == 1, "HOV", "Mainline")])
    return sums.agg({"count": "sum", "occupancy": "mean"}).rename_axis(["station", "time", "lane"]).reset_index()


def wide(rows):
    table = rows.assign(speed=60).pivot(index=["station", "time"], columns="lane", values=["count", "speed"])
    table.columns = [f"Lane {n} {'Flow (Veh/5 Minutes)' if key == 'count' else 'Speed (mph)'}" for key, n in table]
    return table.to_csv()


def from_an_agency(rows):
    table = rows.assign(Date=rows["time"].dt.strftime("%d.%m.%Y"), time=rows["time"].dt.strftime("%I:%M %p"))
    table = table.assign(
        count=[f"{12 * n:,}".replace(",", ".") for n in rows["count"]], occupancy=100 * rows["occupancy"]
    )
    text = table.rename(columns={"count": "Volume (veh/h)", "occupancy": "Occ (%)"}).to_csv(
        index=False, sep=";", decimal=","
    )
    return f"Straßenbauamt\n\n{text}Total;;;99999;\n".replace("\n", "\r\n").encode("cp1252")


def pems(rows, hov_stations=False):
    def line(station, time, kind, own):
        lanes = "".join(f",10,{row.count},{row.occupancy:.4f},60,1" for row in own.itertuples())
        return (
            f"{time:%m/%d/%Y %H:%M:%S},{station},4,880,N,{kind},.5,30,100,1,.1,60{lanes}{',,,,,0' * (8 - len(own))}\n"
        )

    parts = (
        [(0, "ML", rows[rows["lane"] > 1]), (100, "HV", rows[rows["lane"] == 1])] if hov_stations else [(0, "ML", rows)]
    )
    groups = ((more, kind, *group) for more, kind, part in parts for group in part.groupby(["station", "time"]))
    return "".join(line(station + more, time, kind, own) for more, kind, (station, time), own in groups)


def metadata(hov_stations=False):
    rows = [(101 + k, 880, "N", at, "ML", 3 - hov_stations) for k, at in enumerate((10, 10.5, 11.25))]
    rows += [(201 + k, 880, "N", at, "HV", 1) for k, at in enumerate((10, 10.51, 11.25)) if hov_stations]
    rows += [(301, 880, "N", 10.2, "OR", 1), (401, 880, "S", 10, "ML", 3), (402, 880, "N", 40, "ML", 3)]
    table = pd.DataFrame(rows, columns=["ID", "Fwy", "Dir", "Abs_PM", "Type", "Lanes"])
    return table.assign(State_PM="R1.5", Name="Elm St").to_csv(sep="\t", index=False)


def in_minutes(rows):
    parts = (
        rows.assign(time=rows["time"] + pd.Timedelta(minutes=k), count=rows["count"] / 5 + k - 2) for k in range(5)
    )
    return pd.concat(parts).sample(frac=1, random_state=0)


ROAD = {"choice": StationFilter("I-880 north", (9, 12))}
FORMS = {
    "plain": lambda rows: {"data": rows.to_csv(index=False)},
    "gzipped, shuffled, by the minute": lambda rows: {
        "data": gzip.compress(in_minutes(rows).to_csv(index=False).encode())
    },
    "no dates": lambda rows: {
        "data": rows.assign(time=rows["time"].dt.strftime("%H:%M")).to_csv(index=False).encode("utf-16")
    },
    "ends": lambda rows: {"data": rows.assign(End=rows.pop("time") + pd.Timedelta("5min")).to_csv(index=False)},
    "from an agency": lambda rows: {"data": from_an_agency(rows), "stations": "Site;km\n101;1\n102;1,805\n103;3,012\n"},
    "no dates, sorted by the clock": lambda rows: {
        "data": rows.assign(time=rows["time"].dt.strftime("%H:%M")).sort_values("time").to_csv(index=False)
    },
    "HOV, 2, 3": lambda rows: {
        "data": rows.assign(lane=rows["lane"].astype(str).replace("1", "HOV")).to_csv(index=False)
    },
    "minutes in a title": lambda rows: {"data": rows.assign(**{"Speed (5 min, km/h)": 96.56}).to_csv(index=False)},
    "wide": lambda rows: {"data": wide(rows)},
    "speed without a unit": lambda rows: {
        "data": rows.drop(columns="occupancy").assign(speed=96.56).to_csv(index=False)
    },
    "groups": lambda rows: {"data": by_group(rows).to_csv(index=False)},
    "SUMO's numbers": lambda rows: {"data": rows.assign(lane=3 - rows["lane"]).to_csv(index=False)},
    "from the kerb": lambda rows: {
        "data": rows.assign(lane=4 - rows["lane"]).to_csv(index=False),
        "numbering": LaneNumbering(1, Side.KERB),
    },
    "reversed": lambda rows: {
        "data": rows.to_csv(index=False),
        "stations": STATIONS.replace(",1", ",-1"),
        "reverse": True,
    },
    "PeMS": lambda rows: {"data": pems(rows), "stations": metadata(), **ROAD},
    "PeMS with HOV stations": lambda rows: {"data": pems(rows, True), "stations": metadata(True), **ROAD},
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_measurements(form, tmp_path):
    found, health, _ = measured(tmp_path, **FORMS[form](truth()))
    counts = truth()["count"].to_numpy().reshape(3, 24, 3).transpose(1, 0, 2)
    assert health["usable"].all()
    assert (found.times[0], found.width, found.places.lanes.tolist()) == (23 * 3600, 300, [[2, 1]] * 3)
    assert found.places.positions == pytest.approx([402.3, 1207, 2414], abs=1)
    assert found.flow[0] * 300 == pytest.approx(np.stack([counts[..., 1:].sum(axis=2), counts[..., 0]], axis=2))
    assert found.speed == pytest.approx(60 * MPH, rel=0.01)


@pytest.mark.parametrize("decimals", [3, 8])
def test_a_spreadsheets_date_numbers(decimals, tmp_path):
    rows = truth()
    numbers = ((rows["time"] - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)).round(decimals)
    written, numbered = (measured(tmp_path, own.to_csv(index=False))[0] for own in (rows, rows.assign(time=numbers)))
    assert numbered.replications == written.replications
    np.testing.assert_array_equal(numbered.times, written.times)
    np.testing.assert_array_equal(numbered.flow, written.flow)


def test_a_window_past_midnight_names_no_weekend_that_the_data_lack(tmp_path):
    hours = pd.date_range("2025-03-03", periods=3 * 24, freq="h")  # From a Monday on.
    rows = pd.MultiIndex.from_product([[101, 102, 103], hours, [1, 2, 3]], names=["station", "time", "lane"]).to_frame()
    rows["count"] = np.random.default_rng(0).integers(900, 1300, len(rows))
    data = rows.assign(occupancy=rows["count"] / 3600 * 6 / (60 * MPH)).to_csv(index=False)
    found, _, notes = measured(tmp_path, data, window=(23 * 3600, 9 * 3600))
    assert "2025-03-02" not in found.replications
    assert not [note for note in notes if "2025-03-02" in note]


def test_a_workbook(tmp_path):
    truth().to_excel(tmp_path / "data.xlsx", index=False, startrow=2)
    found, *_ = measured(tmp_path, (tmp_path / "data.xlsx").read_bytes())
    assert found.flow.sum() * 300 == pytest.approx(truth()["count"].sum())


def test_every_sheet_of_a_workbook_is_read(tmp_path):
    with pd.ExcelWriter(tmp_path / "data.xlsx") as book:
        for station, rows in truth().groupby("station"):
            rows.to_excel(book, sheet_name=str(station), index=False)
        rows.assign(station=900).to_excel(book, sheet_name="South", index=False)
    found, *_ = measured(tmp_path, (tmp_path / "data.xlsx").read_bytes(), f"{STATIONS}Total,31.75\n")
    assert found.flow.sum() * 300 == pytest.approx(truth()["count"].sum())


@pytest.mark.parametrize(
    ("form", "days", "is_guess"),
    [("%d/%m/%Y", [4, 5], False), ("%m/%d/%Y", [4, 5], False), ("%d.%m.%Y", [4], False), ("%m/%d/%Y", [4], True)],
)
def test_daily_files_say_together_whether_the_day_comes_first(form, days, is_guess, tmp_path):
    (tmp_path / "stations").write_text(STATIONS)
    for day in days:
        rows = truth().assign(time=lambda t, day=day: t["time"] + pd.Timedelta(days=day - 4, hours=-16))
        rows.to_csv(tmp_path / f"{day}.csv", index=False, date_format=f"{form} %H:%M")
    found, _, notes = measured_in(sorted(tmp_path.glob("*.csv")), tmp_path / "stations")
    assert found.replications == [f"2025-03-0{day}" for day in days]
    assert any("were read month first" in note for note in notes) == is_guess


def test_a_file_without_dates_among_dated_ones_is_noted_and_has_no_say_in_their_order(tmp_path):
    (tmp_path / "stations").write_text(STATIONS)
    for name, form in (("a", ""), ("b", "03/11/2025 "), ("c", "04/11/2025 ")):
        rows = truth().assign(time=lambda t: t["time"] - pd.Timedelta(hours=16))
        rows.to_csv(tmp_path / f"{name}.csv", index=False, date_format=f"{form}%H:%M")
    found, _, notes = measured_in(sorted(tmp_path.glob("*.csv")), tmp_path / "stations")
    assert found.replications[1:] == ["2025-11-03", "2025-11-04"]
    assert [note for note in notes if "has no dates" in note and "a.csv" in note]


@pytest.mark.parametrize(
    ("texts", "days"),
    [
        (["13.01.2025", "01.02.2025"], ["2025-01-13", "2025-02-01"]),
        (["Thu 02/13/2025", "Sun 03/02/2025"], ["2025-02-13", "2025-03-02"]),
        (["25-03-04", "25-03-05"], ["2025-03-04", "2025-03-05"]),
        (["04-Mar-25", "Mar 5 2025", "2025/03/06", "20250307"], [f"2025-03-0{day}" for day in (4, 5, 6, 7)]),
    ],
)
def test_all_dates_are_read_in_one_order(texts, days):
    dates = Dates(Sheet("s", Row(0, []), [], ","), [Row(k, []) for k in range(len(texts))], texts)
    (order,) = likeliest_orders([dates])
    assert [str(dt.date.fromordinal(day)) for day in dates.days(order)] == days


@pytest.mark.parametrize(("begin", "end", "hours"), [("00:00", "24:00", 24), ("23:00", "00:00", 1)])
def test_an_interval_that_ends_at_midnight_has_its_length(begin, end, hours):
    sheet = Sheet("s", Row(1, ["Start", "End"]), [Row(2, [begin, end])], ",")
    moments = read_moments(sheet, sheet.rows, {TimePart.BEGIN: 0, TimePart.END: 1})
    assert list(moments.lengths) == [3600 * hours]


def test_a_pems_file_that_a_spreadsheet_saved_is_named_as_one(tmp_path):
    with pytest.raises(sumo_bridge.BridgeError, match="saved this PeMS file"):
        measured(tmp_path, pems(truth()).replace(",", ";"), metadata(), **ROAD)


def test_gaps_error_cells_and_imputed_rows_are_missing_and_never_zero(tmp_path):
    rows = truth().astype({"count": object})
    rows.loc[[4, 7, 10], "count"] = "#N/A", "", -1
    found, health, notes = measured(tmp_path, rows.drop(index=range(73, 144, 3)).to_csv(index=False))
    assert health.query("not usable")[["station", "lane"]].to_numpy().tolist() == [["102", "2"]]
    assert np.isnan(found.flow[0, :, 0, 0]).nonzero()[0].tolist() == [1, 2, 3]
    assert any("102 (lane 2 missing)" in note for note in notes)
    imputed = "".join(
        line.replace(",60,1,", ",60,0,") if ",103," in line[:25] else line for line in pems(truth()).splitlines(True)
    )
    assert measured(tmp_path, imputed, metadata(), **ROAD)[0].places.names == ["101", "102"]


def test_other_stations_of_a_district_cost_no_memory(tmp_path):
    own, peaks = pems(truth()), []
    for others in (100, 1000):
        lines = (
            own.replace(",101,4,", f",{9000 + k},4,").replace(",102,4,", ",8,4,").replace(",103,4,", ",9,4,")
            for k in range(others)
        )
        (tmp_path / "data").write_text(own + "".join(lines))
        (tmp_path / "stations").write_text(metadata())
        tracemalloc.start()
        measured_in([tmp_path / "data"], tmp_path / "stations", **ROAD)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 15e6


def test_sumos_loops_are_placed_by_their_scenario(tmp_path):
    config = h.simple(tmp_path, end=1200, options='<additional-files value="loops.xml"/>')
    loop = '<inductionLoop id="d{0}{1}" lane="{0}_{1}" pos="-100" period="60" file="out.xml"/>'
    loops = "".join(loop.format(edge, index) for edge in ("e2", "e4") for index in range(4))
    (tmp_path / "loops.xml").write_text(f"<additional>{loops}</additional>")
    h.plain_sumo(config, "--end", 1200)
    found, *_ = measured_in([tmp_path / "out.xml"], config)
    inside = sum(
        int(row.get("nVehContrib")) for row in ET.parse(tmp_path / "out.xml").getroot() if row.get("id") == "de43"
    )
    assert found.flow[0, :, 1, 1].sum() * 300 == pytest.approx(inside)
    assert (np.diff(found.places.positions)[0], found.places.lanes.tolist()) == (
        pytest.approx(800, abs=2),
        [[3, 1]] * 2,
    )


@pytest.mark.parametrize(
    ("change", "stations", "message"),
    [
        (lambda rows: rows.drop(columns="occupancy"), STATIONS, "'occupancy' or 'speed'"),
        (lambda rows: rows.drop(columns="lane"), STATIONS, "line 2: no lane"),
        (lambda rows: rows.assign(count="many"), STATIONS, "line 2, column 'count'"),
        (lambda rows: rows.assign(lane=rows["lane"].replace(3, "ramp")), STATIONS, "lane 'ramp'"),
        (lambda rows: pd.concat([rows, rows.assign(count=5)]), STATIONS, "different counts for the same times"),
        (lambda rows: rows.assign(count=12 * rows["count"]), STATIONS, "units"),
        (lambda rows: rows, "station,position\n101,1\n102,2\n", "position with its unit"),
        (lambda rows: rows, "station,km\nA,1\nB,2\n", "none of its stations"),
        (lambda rows: rows, STATIONS.replace("postmile", "position_m"), "unit of their positions"),
        (lambda rows: rows, metadata(), "several roads"),
    ],
)
def test_bad_data_is_refused(change, stations, message, tmp_path):
    change(truth()).to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "stations.csv").write_text(stations)
    with pytest.raises(sumo_bridge.BridgeError, match=message):
        sumo_bridge.survey(tmp_path / "data.csv", tmp_path / "stations.csv", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def during(rows, stations, lanes, first=0, end=24):
    times = rows["time"].unique()[first:end]
    return rows["station"].isin(stations) & rows["lane"].isin(lanes) & rows["time"].isin(times)


@pytest.mark.parametrize(
    ("where", "reading", "broken"),
    [
        (([102], [1, 2, 3], 6), (90, 0.07), {"102 1 stuck", "102 2 stuck", "102 3 stuck"}),
        (([103], [1]), (0, 0), {"103 1 dead"}),
        (([101], [3], 12), (0, 0), {"101 3 dead"}),
        (([101, 102, 103], [1, 2, 3], 4, 16), (0, 0), set()),
        (([101, 102, 103], [1, 2, 3], 4, 16), (90, 0.07), set()),
    ],
)
def test_frozen_and_dead_loops_are_never_read_as_traffic(where, reading, broken, tmp_path):
    rows = truth()
    rows.loc[during(rows, *where), ["count", "occupancy"]] = reading
    found, health, _ = measured(tmp_path, rows.to_csv(index=False))
    faults = health.query("not usable").itertuples()
    assert {f"{row.station} {row.lane} {row.reason.partition(':')[0]}" for row in faults} == broken
    assert broken or np.isnan(found.flow[0, 4:16]).all()
