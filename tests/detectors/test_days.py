"""A survey of several days, whose truth is known: a merge that jams every day, a crash on one, and a slow lane."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest

import sumo_bridge
from browser import check_page, opened_page
from sumo_bridge.common.modes import MPH
from sumo_bridge.fitting.to_detectors.day_criteria import criteria

ROAD = """
lanes = 2
sections = [
    { length_m = 2400, access = "continuous" },
    { length_m = 300, access = "continuous" },
    { length_m = 2700, access = "continuous" },
]
ramps = [{ name = "Elm", kind = "on", at_m = 4500, flow_veh_h = [400, 1300, 400, 400] }]
corridor = { separation = "line" }
managed_lane = { max_speed_difference_km_h = 20 }
[demand]
time_s = [24600, 26100, 27900, 28800, 32400]
flow_veh_h = [3000, 4300, 3000, 3000]
eligible_share = 0.22
"""
SCALES = {
    "2025-03-03": 1.0,
    "2025-03-04": 1.04,
    "2025-03-05": 0.98,
    "2025-03-06": 1.02,
    "2025-03-07": 1.06,
    "2025-03-10": 1.01,
}
CRASH_DAY, CRASH = "2025-03-04", {"position_m": 2700, "time_s": [30000, 31200], "flow_veh_h": [1800]}


def measure(folder, scales, crash):
    """The measurements are SUMO's, from a loop on each lane."""
    days = []
    (folder / "road.toml").write_text(ROAD)
    starts = {"main1": 0, "main2": 2400, "main3": 2700, "main5": 4750}
    edges = {
        x: max((edge for edge in starts if starts[edge] <= x), key=starts.get) for x in [*range(700, 4400, 600), 5100]
    }
    places = {f"S{x}": (edge, x - starts[edge], x) for x, edge in edges.items()}
    loop = '<inductionLoop id="{}_{}" lane="{}_{}" pos="{}" period="300" file="loops.xml"/>'
    loops = "".join(loop.format(name, k, edge, k, at) for name, (edge, at, _) in places.items() for k in range(3))
    (folder / "loops.add.xml").write_text(f"<additional>{loops}</additional>")
    for seed, (day, scale) in enumerate(scales.items()):
        options = ["-a", folder / "loops.add.xml", "--scale", scale, "--end", 32400]
        settings = {"flow_limits": [crash] * (day == CRASH_DAY)}
        sumo_bridge.run(folder / "road.toml", "exact", seed, folder / day, settings=settings, sumo_args=options)
        rows = pd.read_xml(folder / "loops.xml", parser="etree").query("begin >= 25200")
        station, _, lane = rows["id"].str.partition("_").T.to_numpy()
        time = pd.Timestamp(day) + pd.to_timedelta(rows["begin"], unit="s")
        measures = {"count": rows["nVehContrib"], "speed (m/s)": rows["harmonicMeanSpeed"]}
        measures["occupancy (%)"] = rows["occupancy"]
        days.append(pd.DataFrame({"station": station, "time": time, "lane": lane, **measures}))
    pd.concat(days).to_csv(folder / "data.csv", index=False)
    (folder / "stations.csv").write_text("station,position_m\n" + "".join(f"{n},{at[2]}\n" for n, at in places.items()))
    return folder / "data.csv", folder / "stations.csv"


@pytest.fixture(scope="module")
def surveyed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("days")
    return sumo_bridge.survey(*measure(folder, SCALES, CRASH), folder / "surveyed")


@pytest.mark.slow
def test_a_crash_in_the_peak_leaves_the_merge_its_capacity(tmp_path):
    crash = CRASH | {"time_s": [27000, 28200]}
    survey = sumo_bridge.survey(*measure(tmp_path, {CRASH_DAY: 1.04}, crash), tmp_path / "surveyed")
    bottlenecks = tomllib.loads((survey.path / "calibration.toml").read_text())["macro"]["bottlenecks"]
    discharges = [
        (own["position_m"], 2 * own["capacity_veh_h_lane"] * (1 - own["drop"]))
        for own in bottlenecks
        if own["group"] == "gp"
    ]
    assert discharges
    assert all(position > 3700 and flow > 2700 for position, flow in discharges)
    assert any("reached back to the first station" in note for note in survey.meta["notes"])


@pytest.mark.slow
def test_a_stuck_speed_at_the_queues_head_and_a_wrong_direction_are_found(surveyed, tmp_path):
    rows = pd.read_csv(surveyed.path.parent / "data.csv").query("time.str.startswith('2025-03-07')")
    rows.loc[(rows["station"] == "S4300") & (rows["lane"] == 1), "speed (m/s)"] = 28.0
    rows.to_csv(tmp_path / "data.csv", index=False)
    stations = surveyed.path.parent / "stations.csv"
    survey = sumo_bridge.survey(tmp_path / "data.csv", stations, tmp_path / "surveyed", reverse=True)
    assert survey.health.query("reason.str.contains('never falls', na=False)")["station"].tolist() == ["S4300"]
    for own, is_reversed in ((survey, True), (surveyed, False)):
        assert any("grow in the driving direction" in note for note in own.meta["notes"]) == is_reversed


@pytest.mark.slow
def test_the_crash_is_kept_apart_from_the_merge(surveyed):
    found = surveyed.meta["bottlenecks"]
    assert [(own["station"], own["days"]) for own in found if own["is_incident"]] == [("S2500", [CRASH_DAY])]
    assert [own["station"] for own in found if len(own["days"]) > 2] == ["S4300"]
    run = sumo_bridge.simulate_macro(surveyed, out=surveyed.path.parent / "crash-day", settings={"day": CRASH_DAY})
    # Without the crash, SUMO has the merge's own queue there until 30,600 s.
    assert run.cells.query("time_s >= 30600 and end_m <= 2700 and group == 'gp'")["speed_m_s"].min() > 15


@pytest.mark.slow
def test_the_parameters_are_physical_and_the_friction_is_found(surveyed):
    fitted = tomllib.loads((surveyed.path / "calibration.toml").read_text())
    # SUMO's cars are 5 m long, stand 2.2 m apart, and follow at 1.4 s.
    diagram = fitted["diagram"]["gp"]
    jam, capacity = diagram["jam_density_veh_km_lane"], diagram["capacity_veh_h_lane"]
    assert jam == pytest.approx(1000 / 7.2, rel=0.15)  # The loops see only queues that move, so it is extrapolated.
    queued = pd.read_csv(surveyed.path.parent / "data.csv").query("lane < 2 and 0 < `speed (m/s)` < 10")
    flow = 12 * queued["count"]
    critical = capacity / (3.6 * diagram["critical_speed_m_s"])
    on_diagram = jam - (jam - critical) * flow / capacity
    assert (flow / (3.6 * queued["speed (m/s)"]) / on_diagram).median() == pytest.approx(1, abs=0.1)
    assert capacity == pytest.approx(3600 / (1.4 + 7.2 / diagram["critical_speed_m_s"]), rel=0.1)
    lane = fitted["managed_lane"]
    assert 35 * lane["max_speed_ratio"] + lane["max_speed_difference_km_h"] == pytest.approx(35 + 20, abs=8)
    assert surveyed.meta["eligible_share"] == pytest.approx(0.22, abs=0.05)


@pytest.mark.slow
def test_validation_scores_each_day_and_the_managed_lane(surveyed, tmp_path):
    result = sumo_bridge.validate(surveyed, out=tmp_path)
    field, speeds = (
        result.meta["field"],
        result.field.query("held_out").pivot(index=["day", "time_s", "station"], columns="group"),
    )
    beside_queue = speeds[speeds["measured_speed_m_s", "gp"] < 40 * MPH]
    error = (beside_queue["simulated_speed_m_s", "managed"] - beside_queue["measured_speed_m_s", "managed"]).mean()
    assert field["managed_speed_error_m_s"] == pytest.approx(error, abs=0.02)
    assert abs(error) < 6 * MPH
    assert field["fitted"]["queue_overlap"] > 0.7
    assert field["day_criteria"].keys() == field["historical_mean"]["day_criteria"].keys()
    assert "geh_share" not in field["checks"]
    page, day = check_page(sumo_bridge.write_report(result)), surveyed.meta["representative_day"]
    assert f"FHWA criteria on {day}" in page
    failing = [name for name, scores in field["day_criteria"].items() if not all(scores["checks"].values())]
    assert page.count(f" fails on {day}: ") == len(failing) > 0


@pytest.mark.slow
def test_a_study_shows_the_measured_road_and_repeats_the_surveys_notes(surveyed, tmp_path):
    study = sumo_bridge.compare(surveyed, "balancing", "0:2", tmp_path, designs="rule=open", simulator="macro")
    day = surveyed.meta["representative_day"]
    loops = pd.read_csv(surveyed.path.parent / "data.csv")
    loops = loops[loops["time"].str.startswith(day)]
    lane_share = loops.loc[loops["lane"] == 2, "count"].sum() / loops["count"].sum()
    evidence = study.meta["field"]
    assert evidence["managed_share"]["measured"] == pytest.approx(lane_share, abs=0.002)
    assert evidence["vehicle_hours"]["simulated"] == pytest.approx(evidence["vehicle_hours"]["measured"], rel=0.1)
    with opened_page(sumo_bridge.write_report(study)) as page:
        first_screen = page.locator("header")
        assert first_screen.bounding_box()["height"] < 700
        assert re.search(rf"On {day}.*\sMeasured\s.*\s{lane_share:.0%}\s+HOV 2\+, balancing", first_screen.inner_text())
    warning = next(note for note in surveyed.notes if note.startswith("No station sees"))
    assert f"From the survey: {warning}" in study.notes


@pytest.mark.slow
def test_a_study_pairs_designs_by_day(surveyed, tmp_path):
    options = {"designs": ["rule=open"], "simulator": "macro"}
    study = sumo_bridge.compare(surveyed, ["exact"], "0:10", tmp_path / "study", **options)
    fitted_days = set(SCALES) - set(surveyed.meta["held_out_days"])
    vehicles = study.runs.pivot(index="day", columns="design", values="vehicles")
    assert set(vehicles.index) == fitted_days
    assert (vehicles.nunique(axis=1) == 1).all()
    assert vehicles.iloc[:, 0]["2025-03-07"] > 1.02 * vehicles.iloc[:, 0]["2025-03-03"]
    difference = study.designs.query("figure == 'person_hours' and baseline.notna()").iloc[0]
    assert difference["seeds"] == len(fitted_days)
    assert difference["high"] > difference["mean"]

    one_day = sumo_bridge.compare(
        surveyed, ["exact"], "0:2", tmp_path / "one", settings={"day": "2025-03-07"}, **options
    )
    assert one_day.designs["high"].isna().all()
    assert one_day.runs["person_hours"][0] == pytest.approx(
        study.runs.query("day == '2025-03-07'")["person_hours"].iloc[0]
    )
    with pytest.raises(sumo_bridge.BridgeError, match="no fitted day '2025-03-05'"):
        sumo_bridge.compare(surveyed, out=tmp_path / "other", days="2025-03-05")


@pytest.mark.parametrize(
    ("error", "missed"),
    [
        ([0, 0, 0, 0, 0, 0], []),
        ([0, 0, 0, 0, 9, -9], ["inliers"]),  # The second critical interval is outside one standard deviation, 8.2.
        ([17, -17, 0, 0, 0, 0], ["outliers"]),
        ([4, 4, 4, 4, 4, 4], ["mean_error"]),
        ([11, -11, 11, -11, 11, -11], ["inliers", "absolute_error"]),
    ],
)
def test_the_fhwa_criteria(error, missed):
    observed = np.array([50.0, 60, 90, 80, 70, 75])
    checks = criteria(np.array([observed, observed + 10, observed - 10]), 0, observed + error)["checks"]
    assert [name for name, met in checks.items() if not met] == missed
