"""How much carpooling a restricted lane needs. The oracles are SUMO's trip file and a point queue."""

import shlex

import numpy as np
import pytest
from scipy.optimize import brentq

import helpers as h
import sumo_bridge
from browser import check_page
from sumo_bridge.results.break_even import attracts_more_carpools
from sumo_bridge.results.switching import catching_up
from sumo_bridge.simulation.scenario.scenario import open_scenario
from sumo_bridge.studies.compare.designs import describe_designs, open_designs

MIX = '<vTypeDistribution id="mix" vTypes="car pool" probabilities="0.8 0.2"/>'
RANDOM = f'{MIX}<flow id="f" type="mix" from="e0" to="e4" end="400" period="exp(0.8)" departLane="random"/>'


def fleet(result):
    return {own["id"]: (own["vType"], own["speedFactor"]) for own in h.trips(result.path / "tripinfo.xml")}


@pytest.mark.parametrize(
    ("demand", "settings", "options", "size"),
    [
        (RANDOM, {}, [], 2.2),
        (RANDOM, {"min_occupancy": 3}, ["--scale", 1.3], 3),
        (h.flows("e0", "e4", pools=0, end=400), {"rule": "open", "ineligible": 1.1}, [], 2.2 / 1.1),
    ],
    ids=["mix", "HOV 3+ and a scale", "no carpools yet"],
)
def test_solo_drivers_join_carpools_and_the_persons_stay(demand, settings, options, size, tmp_path):
    config = h.scenario(tmp_path, [h.road(h.GATED)], demand)
    before, after = (
        sumo_bridge.run(
            config, "native", 1, tmp_path / str(shift), settings=settings | {"carpool_shift": shift}, sumo_args=options
        )
        for shift in (0, 0.3)
    )
    h.assert_safe(after.path)
    assert after.summary["persons"] == pytest.approx(before.summary["persons"], abs=1)
    was, now = fleet(before), fleet(after)
    solo_before, solo_now = ({name for name, own in cars.items() if own[0] == "car"} for cars in (was, now))
    assert len(solo_now) == pytest.approx(0.7 * len(solo_before), abs=2)
    assert len(solo_before & now.keys() - solo_now) == pytest.approx(0.3 * len(solo_before) / size, abs=2)
    kept = was.keys() - (solo_before - solo_now)
    assert [now[name][0] for name in kept] == [was[name][0] for name in kept]
    assert [float(now[name][1]) for name in kept] == pytest.approx([float(was[name][1]) for name in kept], abs=0.011)
    ctm = sumo_bridge.simulate_macro(
        config, out=tmp_path / "ctm", seed=1, settings=settings | {"carpool_shift": 0.3}, sumo_args=options
    )
    assert [ctm.summary[key] for key in ("vehicles", "persons")] == [
        after.summary[key] for key in ("vehicles", "persons")
    ]


SOLO, POOLS, CAPACITY, PEAK = 4200, 300, 1400, 1800  # veh/h, veh/h, veh/h a lane, s


def queue_hours(vehicles, persons, lanes):
    """The person-hours lost in a point queue. The flows are per hour, and last for PEAK."""
    hours = PEAK / 3600
    return persons * hours * max(0, vehicles / (lanes * CAPACITY) - 1) * hours / 2


@pytest.mark.slow
def test_the_break_even_is_that_of_a_point_queue(tmp_path):
    way = f'from="e0" to="e0" end="{PEAK}" departLane="free"'
    demand = (
        f'<flow id="c" type="car" vehsPerHour="{SOLO}" {way}/><flow id="p" type="pool" vehsPerHour="{POOLS}" {way}/>'
    )
    config = h.scenario(tmp_path, [h.road([(2000, "ggM")])], demand)
    lanes = {
        f"diagram.{group}.{key}": value
        for group in ("gp", "managed")
        for key, value in (("capacity_veh_h_lane", CAPACITY), ("critical_speed_m_s", 28.9))
    }
    sweep = {"carpool_shift": [0, 0.1, 0.2, 0.3, 0.4]}
    study = sumo_bridge.compare(
        config, "exact", "0:2", tmp_path / "study", designs="rule=open", sweep=sweep, simulator="macro", settings=lanes
    )
    opened = queue_hours(SOLO + POOLS, SOLO + 2.2 * POOLS, 3)
    expected = brentq(lambda shift: queue_hours(SOLO * (1 - shift), SOLO * (1 - shift), 2) - opened, 0, 0.4)
    ((_, row),) = study.break_even.iterrows()
    assert (row["design"], row["baseline"]) == (str(config), "rule=open")
    assert row["carpool_shift"] == pytest.approx(expected, abs=0.015)
    assert np.ptp(study.runs["persons"]) <= 1
    assert "demand:design" not in " ".join(study.meta["note_kinds"])
    page = check_page(sumo_bridge.write_report(study))
    assert f"if {row['carpool_shift']:.1%} of solo drivers join carpools (95% confidence interval" in page


def test_the_interval_of_a_break_even_covers_the_truth():
    random, shifts = np.random.default_rng(1), np.array([0, 0.1, 0.2, 0.4])
    trials = (catching_up(shifts, 15 - 100 * shifts + random.normal(0, 4, (6, 1))) for _ in range(60))
    assert 0.87 <= np.mean([low <= 0.15 <= high for _, low, high in trials]) < 1
    crossing_seeds = np.array([[5, 1, -3, -9], [3, 1, -1, -2]])  # They agree at 0.1, and not beyond.
    assert catching_up(shifts, crossing_seeds)[2] == np.inf
    assert catching_up(shifts, 50 - 100 * shifts[None]) == pytest.approx((np.inf, np.nan, np.nan), nan_ok=True)


@pytest.mark.slow
def test_a_restricted_design_that_loses_gets_the_command_that_finds_its_break_even(tmp_path):
    h.scenario(tmp_path, [h.road([(1500, "ggM")])], h.flows("e0", "e0", 4400, 200, 300))
    study = [
        "compare",
        "s.sumocfg",
        "--design",
        "rule=open",
        "--model",
        "exact",
        "--seeds",
        "0:2",
        "--simulator",
        "macro",
    ]
    printed = h.cli(
        *study,
        "--design",
        "carpool_shift=0.01",
        "--out",
        "a study",
        "--units",
        "us",
        "--verbose",
        "--",
        "--end",
        900,
        cwd=tmp_path,
    ).stdout
    assert "Demand was held fixed" in printed
    _, *command = shlex.split(printed.partition("run: ")[2].splitlines()[0])
    assert "reaches break-even with Open to all" in h.cli(*command, cwd=tmp_path).stdout

    ranked = h.cli("report", "a study", "--rank-by", "person_km", "--units", "us", "--verbose", cwd=tmp_path).stdout
    miles = sumo_bridge.load(tmp_path / "a study").runs["person_km"].iloc[:2].mean() / 1.609344
    assert "PMT (mi)" in ranked
    assert f"{miles:,.0f} ±" in ranked
    fullest, tied = (
        h.cli("report", "a study", "--rank-by", key, cwd=tmp_path).stdout for key in ("managed_share", "persons")
    )
    assert fullest.startswith("\nOpen to all is the best design. It raises managed-lane share by")
    assert "The designs do not differ in persons." in tied
    assert "Demand was held fixed" not in tied
    assert "has a value of co2_kg" in h.cli("report", "a study", "--rank-by", "co2_kg", cwd=tmp_path, status=1).stderr


@pytest.mark.parametrize("is_stored_earlier", [False, True])
@pytest.mark.parametrize(
    ("design", "best", "attracts"),
    [
        ({}, {"rule": "open"}, True),
        ({"rule": "open"}, {}, False),
        ({}, {"rule": "toll"}, True),
        ({"rule": "toll"}, {}, False),
        ({"rule": "toll"}, {"rule": "open"}, True),
        ({"min_occupancy": 3}, {}, True),
        ({}, {"hours": "07:00-09:00"}, True),
        ({"hours": "07:00-09:00"}, {}, False),
        ({"hours": "06:00-10:00"}, {"hours": "07:00-09:00"}, True),
        ({"hours": "07:00-09:00"}, {"hours": "06:00-10:00"}, False),
        ({"hours": "7-9am"}, {"hours": "07:00-09:00"}, False),
        ({"hours": "07:00-09:00,16:00-18:00"}, {"hours": "22:00-01:00"}, True),
        ({"hours": "07:00-09:00,08:00-10:00"}, {"hours": "07:00-10:00"}, False),
        ({"hours": "07:00-09:00", "violators": 0.1}, {"hours": "07:00-09:00"}, False),
    ],
    ids=str,
)
def test_new_carpools_need_another_rule_or_longer_hours(design, best, attracts, is_stored_earlier, small):
    with open_scenario(small) as scenario, open_designs(scenario, {"design": design, "best": best}) as opened:
        _, *records = describe_designs(opened)
    if is_stored_earlier:
        for record in records:
            del record["carpool_lanes"]
    assert attracts_more_carpools(*records) is attracts
