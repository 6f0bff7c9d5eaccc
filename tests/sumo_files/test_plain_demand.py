"""The quick list of vehicles is that of plain SUMO, and no cached answer outlives its inputs."""

import random
import xml.etree.ElementTree as ET
from collections import Counter
from itertools import product

import pytest

import sumo_bridge
from generated.demands import LISTING, RATES
from generated.roads import random_road
from generated.scenarios import write_config
from helpers import plain_sumo
from sumo_bridge.readers.sumo_files import cache, plain_demand
from sumo_bridge.readers.sumo_files.config import read_config
from sumo_bridge.readers.sumo_files.demand import read_demand
from sumo_bridge.simulation.scenario.scenario import open_scenario

TYPES = """<vType id="car" speedDev="0.2"/><vType id="van" length="6" speedFactor="normc(1,0.3,0.9,1.1)"/>
<vTypeDistribution id="mix" vTypes="car van" probabilities="3 1"/>
<vTypeDistribution id="inner"><vType id="a" probability="2"/><vType id="b" speedDev="0"/></vTypeDistribution>"""


def plain_scenario(seed, folder):
    rng = random.Random(seed)
    road = random_road(rng)
    road.write(folder)
    edges = [f"e{k}" for k in range(len(road.sections))]
    ways = ['route="all"/>', f'from="e0" to="{edges[-1]}"/>', 'from="e0" to="e1"/>', '><route edges="e0 e1"/></{}>']
    entries = []
    for k in range(rng.randint(4, 12)):
        time, way = rng.randrange(120), rng.choice(ways)
        own = rng.choice(['type="car"', 'type="mix"', 'type="inner"', "", 'type="mix" speedFactor="1.1"'])
        own += rng.choice([' departLane="best"', ' departLane="random"', ' departSpeed="max"', ' personNumber="3"'])
        tag = rng.choice(["flow", "flow", "trip" if "from" in way else "vehicle"])
        when = f'begin="{time}" {rng.choice(RATES).format(end=time + 150)}' if tag == "flow" else f'depart="{time}"'
        entries.append((time, f'<{tag} id="{rng.choice("az")}{k}" {own} {when} {way.format(tag)}'))
    demand = f'{TYPES}<route id="all" edges="{" ".join(edges)}"/>' + "".join(text for _, text in sorted(entries))
    options = {"begin": rng.choice([0, 0, 30]), "scale": rng.choice([1, 1, 0.6, 1.7])}
    options |= {"random-depart-offset": rng.choice([0, 0, 20]), "step-length": rng.choice([1, 0.5])}
    return write_config(folder, demand, "", options)


def timetabled_scenario(seed, folder):
    """Flows with fixed periods, whose departures are worked out without SUMO."""
    rng = random.Random(seed)
    random_road(rng).write(folder)
    flows = []
    for k, begin in enumerate(sorted(round(rng.uniform(30, 150), 2) for _ in range(8))):
        period = rng.choice([round(rng.uniform(3, 40), 3), 10])
        end = round(begin + rng.choice([rng.uniform(0.1, 150), 5 * period]), 3)
        flows.append(f'<flow id="f{k}" type="car" from="e0" to="e1" begin="{begin}" end="{end}" period="{period}"/>')
    options = {"begin": rng.choice([0, 30]), "step-length": rng.choice([1, 0.5])}
    return write_config(folder, '<vType id="car"/>' + "".join(flows), "", options)


@pytest.mark.parametrize(
    ("scenario", "seed"), [*product([plain_scenario], range(12)), *product([timetabled_scenario], range(4))]
)
def test_the_vehicles_are_those_of_plain_sumo(scenario, seed, tmp_path):
    path, listed = scenario(seed, tmp_path), tmp_path / "plain.xml"
    plain_sumo(path, "--seed", seed, "--vehroute-output", listed, *(f"--vehroute-output.{name}" for name in LISTING))
    config = read_config(path)
    expected = Counter(
        (own.get("type", "DEFAULT_VEHTYPE"), float(own.get("depart")), own.find("route").get("edges").split()[-1])
        for own in ET.parse(listed).iter("vehicle")
    )
    loaded = plain_demand.load_plain_vehicles(config, read_demand(config), seed, str(tmp_path))
    ours = Counter((own.vehicle_type, t, own.route[-1]) for own, times in loaded.departures.items() for t in times)
    assert ours == expected


def test_departures_are_asked_once_for_all_designs_and_commands(small, tmp_path, monkeypatch):
    monkeypatch.setenv(cache.VARIABLE, str(tmp_path / "cache"))
    asked, ask = [], plain_demand._ask_departures
    monkeypatch.setattr(plain_demand, "_ask_departures", lambda stub, seed: asked.append(seed) or ask(stub, seed))
    for k, settings in enumerate([{}, {"rule": "open"}, {"access": "continuous"}]):
        sumo_bridge.simulate_macro(small, "logit", tmp_path / str(k), seed=5, settings=settings)
    sumo_bridge.simulate_macro(small, "logit", tmp_path / "other", seed=6)
    assert asked == [5, 6]


def test_an_edit_or_a_damaged_entry_never_gives_an_old_answer(small, tmp_path, monkeypatch):
    monkeypatch.setenv(cache.VARIABLE, str(tmp_path / "cache"))
    sumo_bridge.build(small, tmp_path / "road")
    routes = tmp_path / "road/corridor.rou.xml"

    def vehicles(*sumo_args):
        run = sumo_bridge.simulate_macro(tmp_path / "road", out=tmp_path / "out", force=True, sumo_args=sumo_args)
        return run.summary["vehicles"]

    before = vehicles()
    assert vehicles("--scale", 2) > 1.6 * before
    for entry in (tmp_path / "cache").iterdir():
        entry.write_bytes(entry.read_bytes()[:-20])
    assert vehicles() == before
    routes.write_text(routes.read_text().replace('end="240"', 'end="120"'))  # The size stays the same.
    after = vehicles()
    monkeypatch.setenv(cache.VARIABLE, cache.OFF)
    assert after == vehicles() < 0.7 * before


def test_the_cache_keeps_to_its_size_and_works_without_a_folder(tmp_path, monkeypatch):
    monkeypatch.setenv(cache.VARIABLE, str(tmp_path))
    monkeypatch.setattr(cache, "MAX_BYTES", 2500)
    (tmp_path / "mine.txt").write_text("x" * 5000)
    for k in range(5):
        cache.cached(lambda: bytes(1000), k)
    assert len(list(tmp_path.iterdir())) == 3
    monkeypatch.setenv(cache.VARIABLE, str(tmp_path / "mine.txt/below"))
    assert cache.cached(lambda: 7, "key") == 7


@pytest.mark.parametrize("name", ["gated", "priced"])
def test_the_journeys_are_those_of_the_whole_pass(name):
    with open_scenario(name) as scenario:
        quick = plain_demand.load_plain_vehicles(scenario.config, scenario.types, 3, name)
        whole = plain_demand.load_vehicles(scenario.config, scenario.types, 3)
    assert {own: sorted(times) for own, times in quick.departures.items()} == {
        own: sorted(times) for own, times in whole.departures.items()
    }
