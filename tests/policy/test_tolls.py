"""Tolls, checked by SUMO's own detectors."""

import json

import libsumo
import numpy as np
import pandas as pd
import pytest

import helpers as h
import sumo_bridge
from sumo_bridge.common.settings import TollSettings
from sumo_bridge.road.policy.vehicle_groups import ValuesOfTime

SECTIONS = [(500, "ggg"), (400, "gggM"), (900, "ggg|M"), (400, "gggM"), (900, "ggg|M")]
LANES = ["e2_3", "e4_3"]
SLOW_GP = (
    '<variableSpeedSign id="slow" lanes="e2_0 e2_1 e2_2 e4_0 e4_1 e4_2"><step time="0" speed="15"/></variableSpeedSign>'
)


@pytest.fixture(scope="module")
def road(tmp_path_factory):
    """Signs slow the GP lanes, so the managed lane saves about a minute."""
    folder = tmp_path_factory.mktemp("toll")
    config = h.scenario(folder, [h.road(SECTIONS)], h.flows("e0", "e4", cars=2600, pools=300, end=500))
    (folder / "slow.xml").write_text(f"<additional>{SLOW_GP}</additional>")
    return config


def tolled(road, out, model="fixed:share=1", call=sumo_bridge.run, seed=1, **settings):
    """The run, and for each of the two lanes the cars that SUMO saw there."""
    out.mkdir(exist_ok=True)
    files = f"{h.loops(out, LANES)[1]},{road.with_name('slow.xml')}"
    result = call(
        road, model, seed=seed, out=out / "run", settings={"rule": "toll"} | settings, sumo_args=["-a", files]
    )
    if call is not sumo_bridge.run:
        return result, None
    h.assert_safe(result.path)
    return result, [{name for name, (_, kind) in lane.items() if kind == "car"} for lane in h.passages(out, LANES)]


def test_use_falls_with_the_price_and_every_car_in_the_lane_has_paid_or_is_a_violator(road, tmp_path):
    used = []
    for price in (0.3, 0.6, 1.2):
        result, lanes = tolled(road, tmp_path / str(price), price=price, violators=0.1)
        paid = result.permits.query("reason == 'paid'")
        assert set.union(*lanes) <= {*paid["vehicle"], *result.permits.query("reason == 'violator'")["vehicle"]}
        assert set(paid["vehicle"]) <= set.union(*lanes)
        assert result.summary["revenue"] == pytest.approx(price * len(paid)) == result.tolls["revenue"].sum()
        assert result.summary["paying_veh"] == paid["vehicle"].nunique() == len(paid)
        used.append(len(lanes[1]))
    assert used[0] > used[1] > used[2] > 0


def test_those_who_pay_value_time_most_and_save_what_the_signs_say(road, tmp_path):
    result, _ = tolled(road, tmp_path, price=0.6)
    values = ValuesOfTime(TollSettings())
    assert min(values.of(1, name)[0] for name in result.permits["vehicle"]) > 0.6 / 110
    trips, payers = h.trips(result.path / "tripinfo.xml"), set(result.permits["vehicle"])
    times = [
        [float(t["duration"]) for t in trips if "car" in t["id"] and (t["id"] in payers) == paid] for paid in (0, 1)
    ]
    assert result.summary["saved_s_per_money"] == pytest.approx((np.mean(times[0]) - np.mean(times[1])) / 0.6, rel=0.2)
    assert result.summary["mean_trip_quarter4_s"] < result.summary["mean_trip_quarter1_s"] - 20


def test_a_prohibitive_price_is_an_hov_lane_and_next_to_none_an_open_one(road, tmp_path):
    for settings, alike in (({"price": 1000}, "restricted"), ({"price": 0.0001}, "open")):
        (priced, _), (other, _) = (
            tolled(road, tmp_path / f"{alike}{k}", "exact", **own) for k, own in enumerate([settings, {"rule": alike}])
        )
        assert priced.summary["person_hours"] == pytest.approx(other.summary["person_hours"], rel=0.02)
        assert priced.summary["managed_share"] == pytest.approx(other.summary["managed_share"], abs=0.02)


def test_drivers_pay_the_scheduled_price_of_each_zone_as_they_enter_it(road, tmp_path):
    schedule = {"pricing": "schedule", "schedule": "00:00=0.2,00:05=0.4", "zones_m": 2200, "carpool_price_share": 0.5}
    result, lanes = tolled(road, tmp_path, **schedule)
    paid = result.permits.query("reason == 'paid'")
    share = np.where(paid["vehicle"].str.startswith("pool"), 0.5, 1)
    assert paid["price"].tolist() == pytest.approx(np.where(paid["time_s"] < 300, 0.2, 0.4) * share)
    for zone, cars in enumerate(lanes, 1):
        payers = {name for name in paid.query(f"zone == {zone}")["vehicle"] if "car" in name}
        assert payers <= cars <= payers | set(result.permits.query("reason == 'leaving'")["vehicle"])
        assert len(cars - payers) <= 2 * (zone - 1)  # They missed their way out.
    assert lanes[0] - lanes[1]
    noted = [int(note.rpartition(" ")[2].rstrip(".")) for note in result.notes if "rode free" in note]
    assert sum(noted) == len(cars - payers)


def test_those_who_refuse_the_next_zone_leave_without_paying_it(tmp_path):
    config = h.scenario(tmp_path, [h.road([(300, "ggg"), (2000, "gggM"), (700, "gggM")])], h.flows("e0", "e2", end=300))
    settings = {"rule": "toll", "zones_m": 1800, "floor": 0, "pricing": lambda zone: 0.02 if zone.number == 1 else 8}
    result = sumo_bridge.run(
        config, "fixed:share=0.4", 1, tmp_path / "run", settings=settings, sumo_args=h.loops(tmp_path, ["e2_3"])
    )
    assert result.summary["revenue"] == pytest.approx(0.02 * result.summary["paying_veh"])
    assert h.passes(tmp_path).total() - h.passes(tmp_path, "pool").total() <= 2 < 20 < result.summary["paying_veh"]


def test_a_schedule_does_not_wait_for_the_period_and_those_inside_pay_only_to_stay(road, tmp_path):
    result, _ = tolled(road, tmp_path, schedule="00:00=0,00:02=0.1,00:04:03=0.2", period_s=300)
    paid = result.permits.query("reason == 'paid'")
    assert paid["price"].tolist() == np.where(paid["time_s"] < 243, 0.1, 0.2).tolist()
    assert (paid["time_s"] == 120).sum() < 12


def test_a_car_that_keeps_changing_its_mind_never_passes_for_a_carpool(road, tmp_path):
    schedule = ",".join(f"00:{t // 60:02}:{t % 60:02}={50 if t % 20 else 0.01}" for t in range(0, 600, 10))
    result, lanes = tolled(road, tmp_path, schedule=schedule, period_s=60)
    trips = h.trips(result.path / "tripinfo.xml")
    assert result.summary["persons"] == round(sum(2.2 if "pool" in trip["id"] else 1 for trip in trips))
    assert len(lanes[1]) > 10
    assert set.union(*lanes) <= set(result.permits["vehicle"])


@pytest.mark.parametrize(
    "settings",
    [{"price": 0.5}, {"price": 0.25, "zones_m": 2200}, {"pricing": "density", "hours": "00:02-01:00"}],
    ids=str,
)
@pytest.mark.slow
def test_the_cell_model_earns_what_sumo_does(road, settings, tmp_path):
    """Drivers keep the limit, so no calibration is needed. One seed's revenue is noisy, so five are averaged."""
    (tmp_path / "steady").mkdir()
    types = "".join(
        f'<vType id="{n}" vClass="{c}" speedDev="0" sigma="0"/>' for n, c in (("car", "passenger"), ("pool", "hov"))
    )
    steady = h.scenario(tmp_path / "steady", [h.road(SECTIONS)], h.flows("e0", "e4", 2000, 300, 1200), types=types)
    steady.with_name("slow.xml").write_text(road.with_name("slow.xml").read_text())
    calls = sumo_bridge.run, sumo_bridge.simulate_macro
    settings = settings | {"diagram.gp.critical_speed_m_s": 28, "diagram.managed.critical_speed_m_s": 28}
    seen, made = (
        pd.DataFrame(
            tolled(steady, tmp_path / f"{c.__name__}{k}", call=c, seed=k, **settings)[0].summary for k in range(5)
        )
        for c in calls
    )
    assert made["revenue"].mean() == pytest.approx(seen["revenue"].mean(), rel=0.1)
    assert made["managed_share"].mean() == pytest.approx(seen["managed_share"].mean(), rel=0.15)


def test_logit_takes_the_price_as_a_term(road, tmp_path):
    """Everyone is willing, and only the constant and the price count."""
    settings = {"price": 0.5, "value_of_time_h": 1e6, "exchange": "gross"}
    model = "logit:speed=0,density=0,change=0,constant=-1,price=-2"
    result, _ = tolled(road, tmp_path / "macro", model, sumo_bridge.simulate_macro, **settings)
    inside = result.cells.query("group == 'managed' and 1000 < start_m < 1400")
    entered = (inside["flow_veh_h"] * inside["duration_s"]).sum() / 3600 / inside["cell"].nunique()
    pools = (result.summary["persons"] - result.summary["vehicles"]) / 1.2
    cars = result.summary["vehicles"] - pools
    assert entered == pytest.approx(pools / (1 + np.e) + cars / (1 + np.e**2), rel=0.05)
    assert len(tolled(road, tmp_path / "sumo", model, **settings)[1][0]) == pytest.approx(
        cars / (1 + np.e**2), rel=0.25
    )


@pytest.mark.slow
def test_feedback_holds_the_speed_of_a_lane_that_jams_at_next_to_no_price(tmp_path):
    end, no_friction = ["--end", 1500], {"separation": "none"}
    cheap = no_friction | {"pricing": "fixed", "price": 0.001}
    free = sumo_bridge.run("priced", "fixed:share=1", 0, tmp_path / "cheap", settings=cheap, sumo_args=end)
    priced = sumo_bridge.run("priced", "fixed:share=1", 0, tmp_path / "priced", settings=no_friction, sumo_args=end)
    assert free.summary["managed_45mph_share"] < 0.7
    assert priced.summary["managed_45mph_share"] >= 0.9
    prices = priced.tolls.query("time_s >= 600")["price"]
    assert (prices / prices.cummax()).min() > 0.6


def test_a_rule_of_ones_own_in_attach_and_in_a_study(road, small, tmp_path):
    class Rising:
        calls = 0

        def price(self, zone):
            self.calls += 1
            return 0.1 * self.calls

    settings = {"rule": "toll", "pricing": Rising(), "update_s": 60, "floor": 0, "cap": 0.3}
    with h.started(libsumo, road, "--end", 300), sumo_bridge.attach(libsumo, out=tmp_path / "run", settings=settings):
        for _ in range(300):
            libsumo.simulationStep()
    study = sumo_bridge.compare(
        small, ["exact"], "0:2", tmp_path / "study", settings=settings, simulator="macro", jobs=1
    )
    for result in (sumo_bridge.load(tmp_path / "run"), study.run(study.runs["run"][1])):
        assert result.tolls["price"][:8].tolist() == [0.1, 0.1, 0.2, 0.2, 0.3, 0.3, 0.3, 0.3]


def test_a_payer_that_is_given_another_type_keeps_its_right(road, tmp_path):
    settings, retyped = {"rule": "toll", "price": 0.001}, set()
    with (
        h.started(libsumo, road, "--end", 200, "--tripinfo-output", tmp_path / "trips.xml"),
        sumo_bridge.attach(libsumo, "fixed:share=0.3", tmp_path / "run", settings=settings),
    ):
        for _ in range(200):
            libsumo.simulationStep()
            for name in set(libsumo.lane.getLastStepVehicleIDs("e2_3")) - retyped:
                if name.startswith("car"):
                    libsumo.vehicle.setType(name, "DEFAULT_VEHTYPE")
                    retyped.add(name)
    waits = [float(trip["waitingTime"]) for trip in h.trips(tmp_path / "trips.xml") if trip["id"] in retyped]
    assert len(waits) > 10
    assert max(waits) == 0


@pytest.mark.slow
def test_a_price_sweep_names_its_best_prices(road, tmp_path):
    options = ["--set", "rule=toll", "--sweep", "price=0,0.4,50", "--model", "exact", "--seeds", "0:2", "--jobs", 1]
    done = h.cli(
        "compare", road, *options, "--simulator", "macro", "--out", tmp_path, "--", "-a", road.with_name("slow.xml")
    )
    best = sumo_bridge.load(tmp_path).runs.groupby("price")["person_hours"].mean().idxmin()
    assert best < 50
    assert f"the fewest person-hours at ${best:g} " in done.stdout
    assert "the most revenue at $0.4" in done.stdout
    page = (tmp_path / "report.html").read_text()
    charts, _ = json.JSONDecoder().raw_decode(page.rpartition("const charts = ")[2])
    charts = {chart["title"]: chart for chart in charts}
    assert "The best price" in charts
    over_time = charts["The toll over time"]
    assert over_time["caption"].endswith("Shown for seed=0, price=0.4.")  # The first run that earns anything.
    prices, takings = (line["y"] for line in over_time["figure"]["data"][:2])
    revenue = sumo_bridge.load(tmp_path).runs.query("seed == 0 and price == 0.4")["revenue"].item()
    assert set(prices) == {0.4}
    assert takings[-1] == pytest.approx(revenue, abs=0.01)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"pricing": "sped"}, "Did you mean 'speed'"),
        ({"pricing": "schedule"}, "give toll.schedule"),
        ({"pricing": "nowhere:Rule"}, "Cannot import"),
        ({"pricing": "math:sqrt:base=2"}, "Pricing rule .* takes no options"),
        ({"pricing": lambda zone: -1}, "0 or more"),
        ({"zones_m": 90_000}, "zones_m"),
        ({"schedule": "00:00=1,24:00=2"}, "twice"),
        ({"floor": 2, "cap": 1}, "floor"),
    ],
)
def test_bad_tolls_are_refused(small, settings, message, tmp_path):
    with pytest.raises(sumo_bridge.BridgeError, match=message):
        sumo_bridge.simulate_macro(small, out=tmp_path, settings={"rule": "toll"} | settings)


def test_a_toll_is_described_as_it_is_charged(small, tmp_path):
    settings = {"rule": "toll", "price": 9, "cap": 5, "min_occupancy": 3}
    run = sumo_bridge.simulate_macro(small, out=tmp_path, settings=settings)
    assert set(run.tolls["price"]) == {5}
    assert "toll 5 for cars with under 3 persons" in (tmp_path / "run.json").read_text()
