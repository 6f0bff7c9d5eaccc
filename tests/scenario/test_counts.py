"""Counts as agencies deliver them."""

import datetime as dt
from collections import Counter

import openpyxl
import pytest

import sumo_bridge
from helpers import cli, trips
from sumo_bridge.simulation.scenario.counts import read_counts

LANES = {"mainline": 4, "Rue é": 1}
SECONDS = "begin_s,end_s,mainline,Rue é\n21600,22500,1350,150\n22500,23400,980,12.5\n"
FLOWS = {"mainline": [5400, 3920], "Rue é": [600, 50]}


def timed(header, first, second):
    return f"{header},Mainline,Rue é\n{first},1350,150\n{second},980,12.5\n"


def read(tmp_path, data):
    (tmp_path / "counts.csv").write_bytes(data.encode() if isinstance(data, str) else data)
    return read_counts(tmp_path / "counts.csv", LANES)


def expected(begin=21600):
    return {
        name: [(begin + 900 * k, begin + 900 * k + 900, q) for k, q in enumerate(own)] for name, own in FLOWS.items()
    }


@pytest.mark.parametrize(
    "data",
    [
        SECONDS.encode("utf-8-sig"),
        SECONDS.encode("cp1252"),
        SECONDS.replace("\n", ",Remarks\n"),
        SECONDS.replace(",", "\t").encode("utf-16"),
        SECONDS.replace(",", ";").replace(".", ",").replace("1350", "1.350").replace("\n", "\r\n"),
        SECONDS.replace("1350", '"1,350"').replace("12.5", "12.500"),
        f"May\nStart time,06:00\n\n{SECONDS.replace('begin_s', ' Begin S ')},,,\nTotal,,2330,162.5\nSource\n",
        timed("begin_s,end_s", "06:00,06:15", "06:15,06:30"),
        timed("Time", "6:00", "6:15"),
        timed("Remark,Time", "#1 lane shut,6:00", "AM peak,6:15"),
        timed("Interval,Start,AM/PM", "15 min,6:00,AM", "15 min,6:15,AM"),
        timed("Time (end of interval)", "6:15", "6:30"),
        "Time,Mainline,Rue é\n,veh/h,veh/h\n06:00,5400,600\n06:15,3920,50\n",
        timed("Interval,Start Time", "1,6:00 AM", "2,6:15 a.m."),
        timed("Time ending", "06:15:00", "06:30:00"),
        timed("Period", "06:00 - 06:15", "6:15-6:30 AM"),
        timed("From,To", "06:00,06:14", "06:15,06:29"),
        timed("Date,Time", "3/4/2025,06:00", ",06:15"),
        timed("Timestamp", "2025-03-04T06:00:00-08:00", "2025-03-04T06:15:00-08:00"),
        timed("Time", "45719.25", "45719.260"),
        timed("Start,End", "45719.25,45719.26041667", "45719.26041667,45719.27083333"),
        timed("Date,Time", "45719,0.25", "45719,0.260416667"),
        timed("Date/Time", "04.03.2025 06:00", "04.03.2025 06:15"),
        "Time,Mainline (veh/h),Rue é (vph)\n06:00,5400,600\n06:15,3920,50\n",
    ],
)
def test_forms_of_one_table(data, tmp_path):
    counts = read(tmp_path, data)
    assert (counts.flows, counts.notes) == (expected(), [])


@pytest.mark.parametrize(
    "data",
    [
        timed("Time", "23:45", "00:00"),
        timed("Start,End", "11:45 PM,12:00 AM", "12:00 AM,12:15 AM"),
        timed("Start,End", "23:45,24:00", "0:00,0:15"),
        timed("Date,Time", "3/4/2025,23:45", "4/4/2025,0:00"),
        timed("Date,Time", "12/31/24,23:45", "1/1/25,0:00"),
        timed("Time ending", "00:00", "00:15"),
    ],
)
def test_past_midnight(data, tmp_path):
    assert read(tmp_path, data).flows == expected(85_500)


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    for title in ("North", "South"):
        sheet = book.create_sheet(title)
        sheet.append(["Date", "Time", "Mainline", "Rue é", "HOV share"])
        sheet.append([dt.datetime(2025, 3, 4), dt.time(6), 1350, 150, 0.125])
        sheet.append([dt.datetime(2025, 3, 4), dt.time(6, 14, 59, 999_000), 980, 12.5, 0.3])
        sheet["E2"].number_format = sheet["E3"].number_format = "0.0%"
    book.save(tmp_path / "counts.xlsx")
    counts = read_counts(tmp_path / "counts.xlsx", LANES)
    assert counts.flows == expected()
    assert [share for *_, share in counts.shares["eligible_share"]] == [0.125, 0.3]
    assert "and not South" in counts.notes[0]
    assert read_counts(tmp_path / "counts.xlsx", LANES, "South").notes == []


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (SECONDS.replace("22500,23400", "#REF!,#REF!"), "line 3, column 'begin_s': '#REF!' is a spreadsheet's error"),
        (SECONDS.replace("980", "#N/A"), "line 3, column 'mainline': '#N/A'"),
        (SECONDS.replace("1350", "-4"), "line 2, column 'mainline'"),
        (SECONDS.replace(",150", ""), "line 2, column 'Rue é': the cell is empty"),
        (SECONDS.replace("1350", "1,350"), "line 2: more values than columns"),
        (SECONDS.replace("1350", "1.350").replace("980", "1.200"), "'1.350' could be thousands"),
        (SECONDS.replace("mainline", "mainlin"), "Did you mean 'mainline'"),
        (SECONDS.replace("Rue é", "Rue a"), "no ramp 'Rue a'. Did you mean 'Rue é'"),
        (SECONDS.replace("22500,23400", "22000,23400"), "line 3.*overlap"),
        (timed("begin_s,end_s", "0600,0700", "0700,0800"), "Write 06:00"),
        (timed("Time", "600", "615"), "'600' is not a time of day"),
        (timed("Time", "12:45", "1:00"), "AM and PM"),
        (timed("Time", "06:00", "06:00"), "how long the interval is"),
        ("Time,Mainline,HOV share\n06:00,1350,15\n06:15,980,20\n", "'15' is no share"),
        (b"\xd0\xcf\x11\xe0", ".xls workbook"),
        (timed("Time (mm:ss)", "00:00", "15:00"), "whole times of day"),
        (timed("Date,Time", "2025-03-04,23:45", "2025-03-04,00:00") + "2025-03-04,23:45,1,1", "one direction"),
        ("Time,Mainline,HOV %\n06:00,1350,18%\n06:15,980,0.2\n", "fractions or per cent"),
        (b"PK\x03\x04", "no .xlsx workbook"),
        (b"", "no header"),
    ],
)
def test_what_is_refused(data, message, tmp_path):
    with pytest.raises(sumo_bridge.BridgeError, match=f"counts.csv.*{message}"):
        read(tmp_path, data)


@pytest.mark.parametrize(
    ("data", "note"),
    [
        (timed("Time", "06:00", "06:15") + "06:45,1,1\n", "no counts from 06:30 to 06:45"),
        (SECONDS.replace("1350,150", "150,1350"), "5,400 veh/h is more than its one lane"),
        (SECONDS + "Total,,3330,162.5\n", "the 2,330 that the rows add up to"),
        ("Time,Mainline,Rue é,Total\n06:00,950,100,1050\n06:15,1,050,110\n", "line 3, column 'Total'"),
        ("Flow rates in veh/h\n" + timed("Time", "06:00", "06:15"), "hourly rates"),
        (timed("Start,End", "12:30,12:45", "12:45,1:00"), "far longer"),
        ("Time,Mainline,\n06:00,1350,150\n06:15,980,12\n", "no title"),
    ],
)
def test_what_is_noted(data, note, tmp_path):
    (found,) = read(tmp_path, data).notes
    assert note in found


def test_a_run_has_the_counted_exits_and_shares_and_begins_at_the_first_count(tmp_path):
    (tmp_path / "c.csv").write_text(
        "Time,Mainline,In,Out,HOV %\n06:00,100,60,16,0\n06:02,100,60,80,100\n06:06,1,0,0,0\n"
    )
    (tmp_path / "c.toml").write_text("""
        sections = [{length_m=1500, access="continuous"}]
        ramps = [{name="In", kind="on", at_m=200}, {name="Out", kind="off", at_m=1200}]
        demand = {counts="c.csv"}
    """)
    assert "no counts from 06:04 to 06:06" in cli("build", tmp_path / "c.toml", "--out", tmp_path / "built").stdout
    result = sumo_bridge.run(tmp_path / "c.toml", "native", 1, tmp_path / "run")
    assert result.cells["time_s"].min() == 6 * 3600
    assert "no counts from" in result.notes[0]
    seen = Counter(
        (t["id"].split("-")[3][0], t["vType"], "off" in t["id"]) for t in trips(result.path / "tripinfo.xml")
    )
    assert not [key for key in seen if key[:2] in (("0", "hov"), ("1", "car"))]
    assert seen["0", "car", True] == pytest.approx(16, abs=10)
    assert seen["1", "hov", True] == pytest.approx(80, abs=22)

    (tmp_path / "c.csv").write_text("Time,Mainline,In,Out\n06:00,100,60,16\n06:02,100,60,170\n")
    with pytest.raises(sumo_bridge.BridgeError, match=r"from 06:02, 5,100 veh/h leave by 'Out', but only 4,800"):
        sumo_bridge.inspect(tmp_path / "c.toml")


def test_an_empty_calibration_is_refused(small, tmp_path):
    (tmp_path / "empty.toml").touch()
    with pytest.raises(sumo_bridge.BridgeError, match="this calibration is empty"):
        sumo_bridge.inspect(small, calibration=tmp_path / "empty.toml")


@pytest.mark.parametrize(
    ("demand", "column"),
    [("buses_veh_h = 24", ""), ("bus_share = 0.02", ""), ("", "Buses,2"), ("", "bus (veh/h),24"), ("", "Bus %,2")],
)
def test_buses_are_part_of_the_mainline_flow(demand, column, tmp_path):
    title, _, value = column.partition(",")
    rows = "".join(f"{start},{start + 300},100,{value}\n" for start in (0, 300))
    (tmp_path / "counts.csv").write_text(f"begin_s,end_s,mainline,{title}\n{rows}")
    (tmp_path / "road.toml").write_text(
        'sections = [{ length_m = 1000, access = "continuous" }]\n[occupancy]\nby_class = { bus = 30 }\n'
        f'[demand]\ncounts = "counts.csv"\narrivals = "even"\neligible_share = 0\n{demand}'
    )
    classes = sumo_bridge.simulate_macro(tmp_path / "road.toml", out=tmp_path / "run").classes
    assert classes.set_index("vehicle_class")["persons"].to_dict() == pytest.approx(
        {"bus": 120, "passenger": 196}, abs=1
    )
