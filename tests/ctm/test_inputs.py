"""The cell model has SUMO's vehicles and SUMO's road, or says what it lacks."""

import pytest

import sumo_bridge
from helpers import GATED, cli, flows, plain_sumo, road, run, scenario, simple
from sumo_bridge.ctm.demand import inputs

STEADY = '<flow id="{0}" type="{0}" from="e0" to="e4" end="600" vehsPerHour="{1}" departSpeed="max"/>'
DEMAND = STEADY.format("car", 2400) + STEADY.format("pool", 900)


def both(config, *arguments, model="balancing"):
    folder = config.parent
    ctm = sumo_bridge.simulate_macro(config, model, folder / "macro", seed=1, sumo_args=arguments)
    return ctm, sumo_bridge.run(config, model, 1, folder / "sumo", sumo_args=arguments)


def events(folder, text):
    (folder / "events.xml").write_text(f"<additional>{text}</additional>")
    return "-a", folder / "events.xml"


def test_a_seed_gives_the_vehicles_of_its_run(small, tmp_path):
    counts = set()
    for seed in (1, 2):
        cli("macro", small, "--seed", seed, "--out", tmp_path / f"macro{seed}")
        counts.add(vehicles := sumo_bridge.load(tmp_path / f"macro{seed}").summary["vehicles"])
        assert vehicles == run(small, tmp_path / f"sumo{seed}", seed=seed)["summary"]["vehicles"]
    assert len(counts) == 2


def test_a_study_asks_sumo_once_for_each_demand(small, tmp_path, monkeypatch):
    monkeypatch.setenv("SUMO_BRIDGE_CACHE", "off")
    asked, load = [], inputs.load_vehicles_quickly
    monkeypatch.setattr(inputs, "load_vehicles_quickly", lambda *given: asked.append(given) or load(*given))
    sweep = {"demand_scale": [1, 2], "friction": [0, 0.5]}
    study = sumo_bridge.compare(small, ["logit", "exact"], "3", tmp_path, sweep=sweep, simulator="macro")
    assert (len(study.runs), study.runs["vehicles"].nunique(), len(asked)) == (8, 2, 2)


def test_the_default_departure_lane_is_sumos(tmp_path):
    config, shares = scenario(tmp_path, [road([(2000, "ggM")])], DEMAND.replace("e4", "e0")), {}
    for lane in ("", "best_prob", "first"):
        arguments = ["--default.departlane", lane] * bool(lane)
        shares[lane] = sumo_bridge.simulate_macro(config, "native", tmp_path / f"o{lane}", sumo_args=arguments)
    assert shares[""].summary == shares["best_prob"].summary
    assert shares["first"].summary["managed_share"] == 0 < shares[""].summary["managed_share"]


def test_a_saved_state(tmp_path):
    config = scenario(tmp_path, [road(GATED)], DEMAND)
    plain_sumo(config, "--save-state.times", 400, "--save-state.files", tmp_path / "state.xml", "--end", 401)
    ctm, real = both(config, "--load-state", tmp_path / "state.xml")
    assert ctm.summary["vehicles"] == real.summary["vehicles"]
    assert ctm.summary["person_hours"] == pytest.approx(real.summary["person_hours"], rel=0.08)
    assert ctm.cells["time_s"].min() == 400


def test_a_managed_lane_that_closes_for_a_while(tmp_path):
    closed = "".join(f'<closingLaneReroute id="e{k}_3"/>' for k in (1, 2, 3, 4))
    works = f'<rerouter id="r" edges="e0"><interval begin="0" end="300">{closed}</interval></rerouter>'
    ctm, real = both(scenario(tmp_path, [road(GATED)], DEMAND), *events(tmp_path, works))
    flow = ctm.cells.query("group == 'managed'").groupby("time_s")["flow_veh_h"].max()
    assert flow.loc[:270].max() == 0 < flow.loc[450:570].min()
    assert ctm.summary["managed_share"] == pytest.approx(real.summary["managed_share"], abs=0.04)


def test_a_closed_general_lane_is_a_bottleneck(tmp_path):
    closed = "".join(f'<closingLaneReroute id="e2_{i}"/>' for i in (0, 1))
    works = f'<rerouter id="r" edges="e0"><interval begin="0" end="400">{closed}</interval></rerouter>'
    config = scenario(tmp_path, [road(GATED)], DEMAND)
    ctm = sumo_bridge.simulate_macro(config, out=tmp_path / "macro", sumo_args=events(tmp_path, works))
    flow = ctm.cells.query("group == 'gp' and 1100 < start_m < 1300").set_index("time_s")["flow_veh_h"]
    assert flow[360] == pytest.approx(2000, rel=0.03)
    assert flow[450] > 2400


@pytest.mark.parametrize("kind", ["sign", "class limit"])
def test_speed_limits(kind, tmp_path):
    nodes, edges, connections = road(GATED)
    lanes = " ".join(f"e{k}_{i}" for k in (2, 3, 4) for i in range(4))
    text = f'<variableSpeedSign id="s" lanes="{lanes}"><step time="300" speed="15"/></variableSpeedSign>'
    if kind == "class limit":
        limits = "".join(f'<restriction vClass="{name}" speed="18"/>' for name in ("passenger", "hov"))
        text = f'<type id="slow">{limits}</type>'
    types = text if kind == "class limit" else '<type id="slow"/>'
    (tmp_path / "types.xml").write_text(f"<types>{types}</types>")
    typed = nodes, edges.replace("<edge ", '<edge type="slow" '), connections
    config = scenario(tmp_path, [typed], DEMAND, netconvert=["-t", "types.xml"])
    ctm, real = both(config, *events(tmp_path, text if kind == "sign" else ""))
    assert real.summary["mean_trip_s"] > 105
    assert ctm.summary["mean_trip_s"] == pytest.approx(real.summary["mean_trip_s"], rel=0.08)


def test_what_is_not_modelled_is_noted_and_no_output_is_written(tmp_path):
    stop = '<trip id="s" depart="0" from="e0" to="e4"><stop edge="e2" duration="50"/></trip>'
    late = '<trip id="late" depart="9" from="e0" to="e4"/><trip id="early" depart="2" from="e0" to="e4"/>'
    options = '<max-depart-delay value="5"/><summary-output value="summary.xml"/>'
    demand = stop + flows("e0", "e4", end=20) + late
    config = scenario(tmp_path, [road(GATED)], demand, netconvert=["--tls.set", "en2"], options=options)
    loop = events(tmp_path, '<inductionLoop id="l" lane="e0_0" pos="5" file="loop.xml"/>')
    before = {*tmp_path.iterdir(), tmp_path / "macro"}
    notes = " ".join(sumo_bridge.simulate_macro(config, out=tmp_path / "macro", sumo_args=loop).notes)
    assert all(words in notes for words in ("traffic lights", "make stops", "max-depart-delay", "ignoring 'early'"))
    assert set(tmp_path.iterdir()) == before


@pytest.mark.parametrize(
    ("of_type", "of_flow", "kind"),
    [('desiredMaxSpeed="18"', "", "speeds"), ("", 'speedFactor="0.7"', "speeds"), ("", 'departPos="last"', "ends")],
)
def test_own_speeds_and_open_trip_ends_are_noted(of_type, of_flow, kind, tmp_path):
    flow = f'<flow id="f" type="pool" from="e0" to="e4" end="30" period="5" {of_flow}/>'
    config = scenario(tmp_path, [road(GATED)], flow, types=f'<vType id="pool" vClass="hov" {of_type}/>')
    kinds = sumo_bridge.simulate_macro(config, out=tmp_path / "out").meta["note_kinds"]
    assert [own for own in kinds if own.startswith("cell_model")] == [f"cell_model:{kind}"]


def test_a_run_too_large_is_refused_with_the_way_out(tmp_path):
    road_file = tmp_path / "road.toml"
    road_file.write_text(
        'sections = [{length_m=100000, access="continuous"}]\ndemand = {time_s=[0, 604800], flow_veh_h=9}'
    )
    with pytest.raises(sumo_bridge.BridgeError, match="period_s to 120"):
        sumo_bridge.simulate_macro(road_file, out=tmp_path / "out")


@pytest.mark.slow
def test_a_calibration_from_another_road_is_noted(small, tmp_path):
    fitted = sumo_bridge.calibrate(small, seeds=[100], out=tmp_path / "fit")
    roads = {"copy": sumo_bridge.build(small, tmp_path / "built"), "other": simple(tmp_path / "road", end=30)}
    for name, config in roads.items():
        for call in (sumo_bridge.simulate_macro, sumo_bridge.run):
            notes = call(config, out=tmp_path / name, calibration=fitted, force=True).notes
            assert any("another scenario" in note for note in notes) == (name == "other")


@pytest.mark.parametrize("option", ["--lateral-resolution=0.8", "--lanechange.duration=3", "own detector", "no device"])
def test_scenarios_that_mesosim_would_refuse_or_not_list(option, tmp_path):
    hidden = '<param key="has.vehroute.device" value="false"/>' * (option == "no device")
    types = f'<vType id="car" maxSpeed="15">{hidden}</vType><vType id="pool" vClass="hov"/>'
    config, arguments = simple(tmp_path, end=60, types=types, netconvert=["--tls.set", "en1"]), [option]
    if not option.startswith("--"):
        signal = (
            '<inductionLoop id="d" lane="e0_0" pos="400" file="NUL"/><tlLogic id="en1" type="actuated" programID="a">'
        )
        signal += '<param key="e0_0" value="d"/><phase duration="30" minDur="20" maxDur="40" state="GGG"/></tlLogic>'
        arguments = events(tmp_path, signal * (option == "own detector"))
    ctm, real = both(config, *arguments)
    assert ctm.summary["vehicles"] == real.summary["vehicles"]
    assert any(note.endswith("speeds of these types: car.") for note in ctm.notes)


def test_places_that_hold_nobody_up_and_a_poor_fit_are_noted(small, tmp_path):
    settings = {"entrances": [{"position_m": 900, "capacity_veh_h": 100}], "fit": {"cautions": ["trips stay longer"]}}
    notes = " ".join(sumo_bridge.simulate_macro(small, out=tmp_path, settings=settings).notes)
    assert "no vehicle comes onto the corridor there" in notes
    assert "trips stay longer" in notes
