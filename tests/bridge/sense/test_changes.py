"""Demands and supplies are those of the road as it is now."""

import libsumo
import pytest

import sumo_bridge
from helpers import GATED, drive, flows, road, run, scenario, simple, started, trips


def events(folder, text):
    (folder / "events.xml").write_text(f"<additional>{text}</additional>")
    return ["-a", folder / "events.xml"]


def at(out, interface, when):
    return sumo_bridge.load(out).interfaces.query(f"interface == '{interface}' and {when}")


@pytest.mark.parametrize("backend", ["libsumo", "traci"])
def test_a_rerouter_closes_a_general_lane_and_opens_it(backend, tmp_path):
    closed = "".join(f'<closingLaneReroute id="e{k}_1"/>' for k in (3, 4))
    works = f'<rerouter id="r" edges="e0"><interval begin="0" end="200">{closed}</interval></rerouter>'
    config = scenario(tmp_path, [road(GATED)], flows("e0", "e4", 1000, 600, end=400))
    run(config, tmp_path / "out", sumo_args=events(tmp_path, works), backend=backend)
    assert set(at(tmp_path / "out", "i2", "time_s < 200")["supply_gp_veh_h"]) == {4000}
    assert set(at(tmp_path / "out", "i2", "time_s > 200")["supply_gp_veh_h"]) == {6000}


def test_a_speed_sign_does_not_inflate_the_demand(tmp_path):
    lanes = " ".join(f"e{k}_{i}" for k in (2, 3, 4) for i in range(4))
    sign = f'<variableSpeedSign id="s" lanes="{lanes}"><step time="0" speed="16"/></variableSpeedSign>'
    run(simple(tmp_path, end=600), tmp_path / "out", sumo_args=events(tmp_path, sign))
    demand = at(tmp_path / "out", "i2", "250 < time_s < 600").filter(like="demand_").sum(axis=1)
    assert demand.mean() == pytest.approx(3400, rel=0.15)


def test_a_class_limit_does_not_inflate_the_demand(tmp_path):
    nodes, edges, connections = road(GATED)
    limit = '<type id="slow"><restriction vClass="passenger" speed="16"/></type>'
    (tmp_path / "types.xml").write_text(f"<types>{limit}</types>")
    typed = nodes, edges.replace("<edge ", '<edge type="slow" '), connections
    config = scenario(tmp_path, [typed], flows("e0", "e4", 2200, 300, end=600), netconvert=["-t", "types.xml"])
    run(config, tmp_path / "out")
    demand = at(tmp_path / "out", "i2", "250 < time_s < 600")["demand_gp_ineligible_veh_h"]
    assert demand.mean() == pytest.approx(2200, rel=0.15)


def test_vehicles_that_a_calibrator_makes_eligible_are_steered(tmp_path):
    config = scenario(tmp_path, [road(GATED)], flows("e0", "e4", 900, 1, end=200))
    retype = '<vType id="new" vClass="hov"/><calibrator id="c" edge="e2" pos="0"><flow end="999" begin="0" type="new"/>'
    run(config, tmp_path / "out", "fixed:share=1", sumo_args=events(tmp_path, f"{retype}</calibrator>"))
    finished = trips(tmp_path / "out/tripinfo.xml")
    assert len(sumo_bridge.load(tmp_path / "out").decisions.query("interface == 'i2'")) == len(finished)
    assert sum(trip["arrivalLane"] == "e4_3" for trip in finished) > 0.9 * len(finished)


def test_traffic_from_calibrators_alone_is_counted(tmp_path):
    flow = '<flow begin="0" end="200" vehsPerHour="900" speed="25" type="p" route="all"/>'
    source = '<vType id="p" vClass="hov"/><route id="all" edges="e0 e1 e2 e3 e4"/><calibrator id="c" edge="e0" pos="0">'
    arguments = [*events(tmp_path, f"{source}{flow}</calibrator>"), "--end", 400]
    run(scenario(tmp_path, [road(GATED)], ""), tmp_path / "out", sumo_args=arguments)
    cells = sumo_bridge.load(tmp_path / "out").cells
    counted = (cells["flow_veh_h"] * cells["duration_s"] / 3600).groupby(cells["cell"]).sum()
    assert counted.to_numpy() == pytest.approx(len(trips(tmp_path / "out/tripinfo.xml")), abs=0.1)


def test_a_barrier_that_a_script_lifts_becomes_an_interface(tmp_path):
    config = simple(tmp_path, [(400, "ggM"), (600, "gg|M"), (400, "gg|M"), (400, "gg|M")], end=200)
    with started(libsumo, config), sumo_bridge.attach(libsumo, "fixed:share=0.5", tmp_path / "out") as bridge:
        libsumo.lane.setChangePermissions("e2_1", ["hov"], 1)
        libsumo.lane.setChangePermissions("e2_2", ["hov"], -1)
        drive(libsumo)
    assert "i2" in set(sumo_bridge.load(tmp_path / "out").decisions["interface"])
    assert any("During the run, crossing became possible" in note for note in bridge.notes)
