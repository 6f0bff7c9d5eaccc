"""Where crossing is a change of route, the route that steering gave must never harm the trip."""

import random
import xml.etree.ElementTree as ET

import pytest

from generated import roads
from generated.scenarios import write_config
from helpers import TYPES, assert_safe, run, trips

ROUTE = '<route id="all" edges="e0 e1 e2 e3 e4"/>'
CARPOOLS = f'{ROUTE}<flow id="p" type="pool" route="all" end="200" period="3" departLane="0" departSpeed="max"/>'


@pytest.fixture
def separate(tmp_path):
    """A carriageway h1, h2, h3 that is entered after e0 and left before e4. Returns how to give it traffic."""
    road = roads.Road([roads.Section(700, 2, 0, roads.CLOSED) for _ in range(5)], "hov", False, False)
    roads._mainline(road)
    roads._carriageway(road, random.Random(0))
    road.write(tmp_path)
    return lambda demand, events="": write_config(tmp_path, demand, TYPES.format("hov") + events, {})


def routes(folder):
    return [route.get("edges").split() for route in ET.parse(folder / "routes.out.xml").getroot().iter("route")]


def steer(config):
    folder = config.parent
    listing = ["--vehroute-output", folder / "routes.out.xml", "--vehroute-output.last-route"]
    run(config, folder / "out", "fixed:share=1", sumo_args=listing)
    assert_safe(folder / "out")


def test_a_carriageway_that_becomes_one_for_buses(separate, tmp_path):
    closed = '<closingReroute id="in1" allow="bus"/>'
    works = f'<rerouter id="r" edges="e4"><interval begin="100" end="9999">{closed}</interval></rerouter>'
    steer(separate(CARPOOLS, works))
    assert any("h1" in route for route in routes(tmp_path))


def test_nobody_is_sent_where_a_rerouter_advises_against(separate, tmp_path):
    works = '<rerouter id="r" edges="e0"><interval begin="0" end="9999"><closingReroute id="h1"/></interval></rerouter>'
    steer(separate(CARPOOLS, works))
    assert not any("h1" in route for route in routes(tmp_path))


def test_a_carpool_that_becomes_a_car_gets_its_route_back(separate, tmp_path):
    retype = '<calibrator id="c" edge="e0" pos="0"><flow begin="50" end="70" type="car"/></calibrator>'
    steer(separate(CARPOOLS, retype))
    assert {trip["vType"] for trip in trips(tmp_path / "out/tripinfo.xml")} == {"car", "pool"}


def test_via_and_arrival_edges_are_kept(separate, tmp_path):
    demand = '<flow id="via" type="pool" from="e0" via="e2" to="e4" end="60" period="10"/>'
    steer(separate(f'{ROUTE}{demand}<flow id="a" type="pool" route="all" end="60" period="7" arrivalEdge="3"/>'))
    assert {t["arrivalLane"][:2] for t in trips(tmp_path / "out/tripinfo.xml") if t["id"].startswith("a")} == {"e3"}
    assert sum(route[-1] == "e4" and "e2" in route and "h1" not in route for route in routes(tmp_path)) >= 6
