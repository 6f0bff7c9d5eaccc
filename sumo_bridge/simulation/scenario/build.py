"""Building plain SUMO files from a corridor file: network, vehicle types, demand and configuration."""

import xml.etree.ElementTree as ET
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from sumo_bridge.common.files import CONFIG, element, write_xml
from sumo_bridge.readers.sumo_files.config import config_xml
from sumo_bridge.simulation.scenario.access import AccessDesign, with_access
from sumo_bridge.simulation.scenario.build_road import NETWORK, build_road, pieces_of, ramp_edge
from sumo_bridge.simulation.scenario.spec import Drivers, read_spec
from sumo_bridge.simulation.scenario.streams import BUS, CorridorDemand, Stream

ROUTES = "corridor.rou.xml"
CAR_LENGTH = 4.8  # m
DEPARTURE = {"departLane": "free", "departSpeed": "avg"}
REROUTING_PERIOD = 60  # s
# The golden ratio. Its multiples modulo 1 are evenly spread, so they select any share of a sequence evenly. A larger
# share includes all items of a smaller one.
GOLDEN = (5**0.5 - 1) / 2
MIN_RATE = 1e-7  # veh/s. Less would be written as 0, which SUMO refuses.


def build_scenario(
    source: Path, folder: Path, access: AccessDesign | None = None, day: str | None = None
) -> CorridorDemand:
    """Write the scenario of a corridor file into `folder`, as CONFIG and the files that it names."""
    demand = build_routes(source, folder, None, access, day)
    spec = demand.spec
    build_road(spec, folder)
    options = {
        "net-file": NETWORK,
        "route-files": ROUTES,
        "step-length": spec.step_s,
        "lanechange.overtake-right": "true",
    }
    if demand.begin:
        options["begin"] = demand.begin
    if spec.demand.exact_departures:
        options["extrapolate-departpos"] = "true"
    write_xml(folder / CONFIG, config_xml(options))
    return demand


def build_routes(
    source: Path, folder: Path, eligible_share: float | None, access: AccessDesign | None, day: str | None
) -> CorridorDemand:
    """Write only the demand, as ROUTES."""
    spec = read_spec(source, day)
    designed = with_access(spec, access, source) if access else spec
    demand = CorridorDemand(source, designed)
    routes = _routes(demand, eligible_share)
    folder.mkdir(parents=True, exist_ok=True)
    write_xml(folder / ROUTES, routes)
    return demand


def _routes(demand: CorridorDemand, eligible_share: float | None) -> ET.Element:
    root = ET.Element("routes")
    spec = demand.spec
    streams = [stream for stream in demand.streams(eligible_share) if stream.rate > MIN_RATE]
    buses = [stream for stream in streams if stream.driver == BUS]  # They keep a timetable, so they are evenly spaced.
    others = [stream for stream in streams if stream.driver != BUS]
    for name, attributes in _vehicle_types(spec.drivers, bool(buses)).items():
        driver = element(root, "vType", {"id": name, **attributes})
        if name == "hov" and any(section.access.is_separate for section in spec.sections):
            # Drivers that the plugin does not steer choose a carriageway by routing, so they need travel times.
            element(driver, "param", {"key": "has.rerouting.device", "value": "true"})
            element(driver, "param", {"key": "device.rerouting.period", "value": REROUTING_PERIOD})
    pieces = pieces_of(spec)
    ramp_edges = {ramp.name: ramp_edge(spec, ramp) for ramp in spec.ramps}
    other_flows = even_flows(others) if spec.demand.arrivals == "even" else map(_poisson, others)
    timed = [
        *other_flows,
        *even_flows(buses, 0.5),
    ]
    for stream, timing in sorted(timed, key=lambda entry: entry[1]["begin"]):  # SUMO drops unsorted flows.
        start = ramp_edges.get(stream.origin, pieces[0].edge)
        end = ramp_edges.get(stream.destination, pieces[-1].edge)
        trip = {"id": f"{start}-{end}-{stream.driver}-{stream.period}", "type": stream.driver, "from": start, "to": end}
        element(root, "flow", trip | timing | DEPARTURE)
    return root


def _vehicle_types(drivers: Drivers, with_buses: bool) -> dict[str, dict[str, Any]]:
    """The attributes of each vehicle type. All may overtake on both sides, and only trucks keep right."""
    behaviour = {
        "tau": drivers.headway_s,
        "sigma": drivers.dawdling,
        "lcKeepRight": 0,
        "lcAssertive": drivers.assertiveness,
    }
    mean = drivers.speed_factor
    speed_distribution = f"normc({mean:g},0.07,{mean - 0.25:g},{mean + 0.25:g})"
    car = {"length": CAR_LENGTH, "minGap": drivers.gap_m, "speedFactor": speed_distribution, **behaviour}
    # A larger minGap stands for the spacing in a queue. A collision is still a gap below the usual minGap.
    usual_gap = Drivers().gap_m
    if drivers.gap_m > usual_gap:
        car["collisionMinGapFactor"] = usual_gap / drivers.gap_m
    truck = {"length": 16, "speedFactor": "normc(0.95,0.04,0.8,1.1)", **behaviour, "lcKeepRight": 1}
    bus = {"vClass": "bus", "color": "0.2,0.5,1", "speedFactor": "normc(1,0.04,0.85,1.1)", **behaviour}
    types = {
        "car": {"vClass": "passenger", "color": "0.75,0.75,0.75", **car},
        "hov": {"vClass": "hov", "color": "1,0.85,0.2", **car},
        "truck": {"vClass": "truck", **truck},
    }
    if with_buses:
        types[BUS] = bus
    return types


def _poisson(stream: Stream) -> tuple[Stream, dict[str, Any]]:
    return stream, {"begin": stream.begin, "end": stream.end, "period": f"exp({stream.rate:.8f})"}


def even_flows(streams: Iterable[Stream], head_start: float = 0.0) -> Iterator[tuple[Stream, dict[str, Any]]]:
    """Evenly spaced departures: a vehicle departs each time the cumulative demand reaches a whole number.

    Each combination of origin, destination and type starts at a different fraction, so that departures do not bunch.
    The first starts at `head_start`.
    """
    due: dict[tuple[str, str, str], float] = {}
    for stream in streams:
        trip = stream.origin, stream.destination, stream.driver
        before = due.setdefault(trip, (head_start + len(due) * GOLDEN) % 1)
        rate = stream.rate
        number, due[trip] = divmod(before + rate * (stream.end - stream.begin), 1)
        if number:
            begin = round(stream.begin + (1 - before) / rate, 2)
            period = round(1 / rate, 3) if number > 1 else 1
            yield stream, {"begin": begin, "end": round(begin + period * (number - 0.5), 3), "period": period}
