"""A corridor file as plain SUMO files: drivers, demand and configuration, beside the road."""

import xml.etree.ElementTree as ET
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from sumo_bridge.corridor.model import RampKind
from sumo_bridge.errors import InputError
from sumo_bridge.files import element, write_xml
from sumo_bridge.scenario.build_road import NETWORK, build_road, pieces_of, ramp_edge
from sumo_bridge.scenario.spec import MAINLINE, CorridorSpec, Profile, RampSpec, read_spec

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


def build_scenario(source: Path, folder: Path, eligible_share: float | None = None) -> CorridorSpec:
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
        if name == "hov" and any(section.access.is_separate for section in spec.sections):
            # Unsteered drivers choose a carriageway by route, so they need travel times.
            element(driver, "param", {"key": "has.rerouting.device", "value": "true"})
            element(driver, "param", {"key": "device.rerouting.period", "value": REROUTING_PERIOD})
    flows = [
        flow for stream in _streams(source, spec, eligible_share) for flow in stream.flows(profiles[stream.origin])
    ]
    for flow in sorted(flows, key=lambda flow: flow["begin"]):  # SUMO drops those that are out of order.
        element(root, "flow", flow)
    return root


class _Stream(NamedTuple):
    """The vehicles of one type from one origin to one destination."""

    origin: str
    start: str
    end: str
    driver: str
    type_share: float
    destination_share: float

    def flows(self, profile: Profile) -> Iterator[dict[str, Any]]:
        """Poisson arrivals, for each period of the origin's flow."""
        for k, (begin, end, flow) in enumerate(profile):
            if (rate := flow * self.type_share * self.destination_share / 3600) > MIN_RATE:
                way = {"id": f"{self.start}-{self.end}-{self.driver}-{k}", "type": self.driver}
                way |= {"from": self.start, "to": self.end}
                yield way | {"begin": begin, "end": end, "period": f"exp({rate:.8f})"} | DEPARTURE


def _streams(source: Path, spec: CorridorSpec, eligible_share: float) -> Iterator[_Stream]:
    cars, pieces = 1 - spec.demand.truck_share, pieces_of(spec)
    mix = {"car": cars * (1 - eligible_share), "hov": cars * eligible_share, "truck": 1 - cars}
    for origin in [None, *(ramp for ramp in spec.ramps if ramp.kind is RampKind.ON)]:
        name, start = (origin.name, ramp_edge(spec, origin)) if origin else (MAINLINE, pieces[0].edge)
        for driver, share in ({"hov": 1.0} if origin and origin.is_direct else mix).items():
            for ramp, part in _destinations(source, spec, origin, driver == "hov"):
                yield _Stream(name, start, ramp_edge(spec, ramp) if ramp else pieces[-1].edge, driver, share, part)


def _destinations(
    source: Path, spec: CorridorSpec, origin: RampSpec | None, eligible: bool
) -> Iterator[tuple[RampSpec | None, float]]:
    """Each off-ramp takes its share of the traffic that can reach it; the rest drives to the end."""
    start, group = (origin.at_m, origin.group) if origin else (0.0, "gp")
    left = 1.0
    for ramp in sorted(spec.ramps, key=lambda ramp: ramp.at_m):
        if ramp.kind is RampKind.OFF and ramp.at_m > start and (eligible or not ramp.is_direct):
            between = spec.sections_in(start, ramp.auxiliary[0])
            if ramp.group == group or any(section.access.lets_across for section in between):
                yield ramp, left * (ramp.share or 0.0)
                left *= 1 - (ramp.share or 0.0)
            elif origin is None:
                raise InputError(f"{source}: ramp '{ramp.name}' cannot be reached. Put a gate upstream of it.")
    yield None, left
