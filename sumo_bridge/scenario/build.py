"""A corridor file as plain SUMO files: drivers, demand and configuration, beside the road."""

import xml.etree.ElementTree as ET
from pathlib import Path

from sumo_bridge.files import element, write_xml
from sumo_bridge.modes import NewAccess
from sumo_bridge.scenario.access import with_access
from sumo_bridge.scenario.build_road import NETWORK, build_road, pieces_of, ramp_edge
from sumo_bridge.scenario.spec import read_spec
from sumo_bridge.scenario.streams import Demand, read_demand

CONFIG, ROUTES = "scenario.sumocfg", "corridor.rou.xml"
# US freeway drivers: a little over the limit, about 2,000 veh/h a lane, passing on both sides, no urge to keep right.
MANNERS = {"tau": 1.4, "sigma": 0.5, "lcKeepRight": 0}
CAR = {"length": 4.8, "minGap": 2.2, "speedFactor": "normc(1.05,0.07,0.8,1.3)", **MANNERS}
DRIVERS = {
    "car": {"vClass": "passenger", "color": "0.75,0.75,0.75", **CAR},
    "hov": {"vClass": "hov", "color": "1,0.85,0.2", **CAR},
    "truck": {"vClass": "truck", "length": 16, "speedFactor": "normc(0.95,0.04,0.8,1.1)", **MANNERS, "lcKeepRight": 1},
}
DEPARTURE = {"departLane": "free", "departSpeed": "avg"}
REROUTING_PERIOD = 60  # s
MIN_RATE = 1e-7  # veh/s. Less would be written as 0, which SUMO refuses.


def build_scenario(
    source: Path, folder: Path, eligible_share: float | None = None, access: NewAccess | None = None
) -> Demand:
    """Write the scenario of a corridor file into `folder`, as CONFIG and the files that it names."""
    spec = read_spec(source)
    spec = with_access(spec, access, source) if access else spec
    demand = read_demand(source, spec)
    routes = _routes(demand, eligible_share)
    folder.mkdir(parents=True, exist_ok=True)
    build_road(spec, folder)
    write_xml(folder / ROUTES, routes)
    config = ET.Element("configuration")
    options = {
        "net-file": NETWORK,
        "route-files": ROUTES,
        "step-length": spec.step_s,
        "lanechange.overtake-right": "true",
    }
    for option, value in (options | ({"begin": demand.begin} if demand.begin else {})).items():
        element(config, option, {"value": value})
    write_xml(folder / CONFIG, config)
    return demand


def _routes(demand: Demand, eligible_share: float | None) -> ET.Element:
    root, spec = ET.Element("routes"), demand.spec
    for name, attributes in DRIVERS.items():
        driver = element(root, "vType", {"id": name, **attributes})
        if name == "hov" and any(section.access.is_separate for section in spec.sections):
            # Unsteered drivers choose a carriageway by route, so they need travel times.
            element(driver, "param", {"key": "has.rerouting.device", "value": "true"})
            element(driver, "param", {"key": "device.rerouting.period", "value": REROUTING_PERIOD})
    pieces = pieces_of(spec)
    streams = [stream for stream in demand.streams(eligible_share) if stream.flow / 3600 > MIN_RATE]
    for stream in sorted(streams, key=lambda stream: stream.begin):  # SUMO drops those that are out of order.
        start = ramp_edge(spec, stream.origin) if stream.origin else pieces[0].edge
        end = ramp_edge(spec, stream.destination) if stream.destination else pieces[-1].edge
        way = {"id": f"{start}-{end}-{stream.driver}-{stream.period}", "type": stream.driver, "from": start, "to": end}
        poisson = {"begin": stream.begin, "end": stream.end, "period": f"exp({stream.flow / 3600:.8f})"}
        element(root, "flow", way | poisson | DEPARTURE)
    return root
