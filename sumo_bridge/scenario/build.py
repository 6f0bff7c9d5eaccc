"""A corridor file as plain SUMO files: drivers, demand and configuration, beside the road."""

import xml.etree.ElementTree as ET
from collections.abc import Iterator
from pathlib import Path

from sumo_bridge.errors import InputError
from sumo_bridge.files import element, write_xml
from sumo_bridge.scenario.build_road import NETWORK, build_road, pieces_of, ramp_edge
from sumo_bridge.scenario.spec import MAINLINE, SEPARATE, CorridorSpec, Profile, RampSpec, read_spec

CONFIG, ROUTES = "scenario.sumocfg", "corridor.rou.xml"
# US freeway drivers: a little over the limit, about 2,000 veh/h a lane, passing on both sides, no urge to keep right.
MANNERS = {"tau": 1.4, "sigma": 0.5, "lcKeepRight": 0}
CAR = {"length": 4.8, "minGap": 2.2, "speedFactor": "normc(1.05,0.07,0.8,1.3)", **MANNERS}
DRIVERS = {
    "car": {"vClass": "passenger", "color": "0.75,0.75,0.75", **CAR},
    "hov": {"vClass": "hov", "color": "1,0.85,0.2", **CAR},
    "truck": {"vClass": "truck", "length": 16, "speedFactor": "normc(0.95,0.04,0.8,1.1)", **MANNERS, "lcKeepRight": 1},
}
REROUTING_PERIOD = 60


def build(source: Path, folder: Path, eligible_share: float | None = None) -> CorridorSpec:
    """Write the scenario of a corridor file into `folder`, as CONFIG and the files that it names."""
    spec, profiles = read_spec(source)
    share = spec.demand.eligible_share if eligible_share is None else eligible_share
    routes = _routes(source, spec, profiles, share)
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
    for option, value in options.items():
        element(config, option, {"value": value})
    write_xml(folder / CONFIG, config)
    return spec


def _routes(source: Path, spec: CorridorSpec, profiles: dict[str, Profile], eligible_share: float) -> ET.Element:
    root = ET.Element("routes")
    for name, attributes in DRIVERS.items():
        driver = element(root, "vType", {"id": name, **attributes})
        if name == "hov" and any(section.access in SEPARATE for section in spec.sections):
            # Unsteered drivers choose a carriageway by route, so they need travel times.
            element(driver, "param", {"key": "has.rerouting.device", "value": "true"})
            element(driver, "param", {"key": "device.rerouting.period", "value": REROUTING_PERIOD})
    cars = 1 - spec.demand.truck_share
    mix = {"car": cars * (1 - eligible_share), "hov": cars * eligible_share, "truck": 1 - cars}
    pieces = pieces_of(spec)
    flows = []
    for origin in [None, *(ramp for ramp in spec.ramps if ramp.kind == "on")]:
        start = ramp_edge(spec, origin) if origin else pieces[0].edge
        for driver_name, share in ({"hov": 1.0} if origin and origin.group == "managed" else mix).items():
            for ramp, part in _destinations(source, spec, origin, driver_name == "hov"):
                end = ramp_edge(spec, ramp) if ramp else pieces[-1].edge
                for k, (begin, until, flow) in enumerate(profiles[origin.name if origin else MAINLINE]):
                    if (rate := flow * share * part / 3600) > 1e-7:
                        flows.append(
                            {"id": f"{start}-{end}-{driver_name}-{k}", "type": driver_name, "from": start, "to": end}
                            | {"begin": begin, "end": until, "period": f"exp({rate:.8f})"}
                            | {"departLane": "free", "departSpeed": "avg"}
                        )
    for attributes in sorted(flows, key=lambda flow: flow["begin"]):  # type: ignore[arg-type,return-value]
        element(root, "flow", attributes)
    return root


def _destinations(
    source: Path, spec: CorridorSpec, origin: RampSpec | None, eligible: bool
) -> Iterator[tuple[RampSpec | None, float]]:
    """Each off-ramp takes its share of the traffic that can reach it; the rest drives to the end."""
    start, group = (origin.at_m, origin.group) if origin else (0.0, "gp")
    left = 1.0
    for ramp in sorted(spec.ramps, key=lambda ramp: ramp.at_m):
        if ramp.kind == "off" and ramp.at_m > start and (eligible or ramp.group == "gp"):
            between = {section.access for section in spec.sections_in(start, ramp.auxiliary[0])}
            if ramp.group == group or between & {"gate", "continuous", "connector", "none"}:
                yield ramp, left * (ramp.share or 0.0)
                left *= 1 - (ramp.share or 0.0)
            elif origin is None:
                raise InputError(f"{source}: ramp '{ramp.name}' cannot be reached. Put a gate upstream of it.")
    yield None, left
