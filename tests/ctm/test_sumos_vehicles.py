"""The CTM has the vehicles of plain SUMO, where SUMO adds, removes, drops or renames some."""

import pytest

import helpers as h
import sumo_bridge

ROAD = [(600, "ggM"), (600, "ggM"), (600, "ggM")]
CALIBRATOR = (
    '<route id="on" edges="e1 e2"/><calibrator id="count" edge="e1" pos="10">'
    '<flow begin="0" end="400" route="on" vehsPerHour="{}" departLane="best" departSpeed="max"/></calibrator>'
)


def both(config, tmp_path, *arguments, settings=None):
    h.plain_sumo(config, "--seed", 1, "--tripinfo-output", tmp_path / "plain.xml", "--no-warnings", *arguments)
    ctm = sumo_bridge.simulate_macro(config, "native", tmp_path / "ctm", seed=1, sumo_args=arguments, settings=settings)
    return h.trips(tmp_path / "plain.xml"), ctm


@pytest.mark.parametrize(
    "element", [CALIBRATOR.format(700), CALIBRATOR.format(2800), '<vaporizer id="e1" begin="100" end="300"/>']
)
def test_vehicles_that_are_added_or_removed_on_the_way(element, tmp_path):
    config = h.scenario(tmp_path, [h.road(ROAD)], h.flows("e0", "e2", 1400, 400, 400))
    (tmp_path / "more.xml").write_text(f"<additional>{element}</additional>")
    trips, ctm = both(config, tmp_path, "-a", tmp_path / "more.xml")
    assert sum(bool(trip["vaporized"]) or trip["id"].startswith("count") for trip in trips) > 40
    assert ctm.summary["vehicles"] == len(trips)
    driven = sum(float(trip["routeLength"]) for trip in trips) / 1000
    assert ctm.summary["vehicle_km"] == pytest.approx(driven, rel=0.03)
    in_sumo = h.run(config, tmp_path / "sumo", "native", sumo_args=["-a", tmp_path / "more.xml"])["summary"]
    assert in_sumo["unfinished_veh"] == ctm.summary["unfinished_veh"] == 0


@pytest.mark.parametrize(
    "departure",
    [
        'departLane="2">',
        'departLane="7">',
        'departSpeed="29" departPos="480"><stop lane="e0_0" endPos="495" until="1"/>',
    ],
    ids=["closed lane", "no such lane", "too fast for a stop"],
)
def test_departures_that_sumo_refuses(departure, tmp_path):
    refused = f'<flow id="refused" type="car" from="e0" to="e2" end="200" number="30" {departure}</flow>'
    config = h.scenario(tmp_path, [h.road(ROAD)], h.flows("e0", "e2", 300, 300, 200) + refused)
    trips, ctm = both(config, tmp_path, "--ignore-route-errors")
    assert not [trip for trip in trips if trip["id"].startswith("refused")]
    assert ctm.summary["vehicles"] == len(trips)
    assert any(note.startswith("30 vehicles were loaded and then dropped") for note in ctm.notes)


def test_cars_may_name_a_lane_that_is_open_to_all(tmp_path):
    demand = '<flow id="solo" type="car" from="e0" to="e2" end="200" number="30" departLane="2"/>'
    options = {
        "settings": {"rule": "open"},
        "sumo_args": ["--ignore-route-errors"],
        "force": True,
        "out": tmp_path / "o",
    }
    config = h.scenario(tmp_path, [h.road(ROAD)], demand)
    for simulate in (sumo_bridge.run, sumo_bridge.simulate_macro):
        assert simulate(config, **options).summary["vehicles"] == 30


@pytest.mark.parametrize("settings", [{}, {"rule": "toll"}], ids=["declared", "listed"])
@pytest.mark.parametrize("suffix", ["_", "#copy"])
def test_scaled_copies_keep_their_passengers(suffix, settings, tmp_path):
    van = '<trip id="{}" type="pool" from="e0" to="e2" depart="{}" personNumber="8"/>'
    config = h.scenario(tmp_path, [h.road(ROAD)], van.format("first", 0) + van.format("van.2", 9))
    options = {"settings": settings, "sumo_args": ["--scale", 3, "--scale-suffix", suffix], "force": True}
    for simulate in (sumo_bridge.run, sumo_bridge.simulate_macro):
        assert simulate(config, out=tmp_path / "out", **options).summary["persons"] == 48
