"""Plain SUMO roads with noisy loops, and what a change does on them. Nothing of sumo-bridge's models is used here.

A road has an HOV lane and a peak that overloads its bottleneck. SUMO's own drivers choose their lanes.
"""

import json
import random
import xml.etree.ElementTree as ET
from dataclasses import dataclass, replace
from enum import StrEnum
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from sumo_bridge.readers.sumo_files.binaries import run_tool

BEGIN, PERIOD = 25_200, 900  # s
DAYS = ("2025-03-03", "2025-03-04", "2025-03-05")
CHANGED_DAYS = DAYS[:2]  # A survey holds the third day out, so its studies run these.
PEAKS = (  # The demand in each period, as a share of the highest.
    (0.6, 1.0, 1.0, 0.7, 0.4, 0.35),
    (0.55, 0.8, 1.0, 0.95, 0.7, 0.45, 0.4),
    (0.6, 0.9, 1.0, 0.95, 0.9, 0.6, 0.4, 0.4),
)
WITH_THREE_PERSONS = 0.2  # Of the carpools, as in sumo-bridge's default of 2.2 persons.
LOOP_BIAS, COUNT_NOISE, SPEED_NOISE, ROWS_LOST = 0.02, 0.04, 0.03, 0.01  # Standard deviations, and a share.


class Kind(StrEnum):
    MERGE = "merge"
    LANE_DROP = "lane drop"
    EXIT_AND_MERGE = "exit and merge"
    DROP_AT_EXIT = "lane drop at an exit"
    LANE_ENDS = "HOV lane ends"
    TWO_BOTTLENECKS = "two bottlenecks"
    BEYOND = "queue from beyond"


class Change(StrEnum):
    NONE = "base"
    OPEN = "open"
    HOV3 = "HOV 3+"
    ADDED_LANE = "added lane"
    LESS_DEMAND = "8% less demand"


@dataclass(frozen=True)
class Edge:
    length: int
    gp_lanes: int
    has_hov_lane: bool = True
    joining: float = 0.0  # An on-ramp at its start, with this share of the mainline's demand.
    leaving: float = 0.0  # An off-ramp at its end, which takes this share of the traffic.
    is_surveyed: bool = True

    @property
    def has_auxiliary_lane(self):
        return bool(self.joining or self.leaving)

    @property
    def through_lanes(self):
        return self.gp_lanes + self.has_hov_lane

    @property
    def lanes(self):
        return self.through_lanes + self.has_auxiliary_lane


@dataclass(frozen=True)
class KnownRoad:
    seed: int
    kind: Kind
    edges: tuple[Edge, ...]
    speed: float
    drivers: str  # Attributes of the vehicle types.
    carpool_share: float
    peak: tuple[float, ...]
    overload: float  # The peak's demand, divided by the most that the road carries without a queue.
    day_factors: tuple[float, ...]

    @property
    def on_ramps(self):
        return [k for k, edge in enumerate(self.edges) if edge.joining]

    @property
    def off_ramps(self):
        return [k for k, edge in enumerate(self.edges) if edge.leaving]


def generate(seed):
    draw = random.Random(seed)
    kind = list(Kind)[seed % len(Kind)]
    return KnownRoad(
        seed,
        kind,
        tuple(_edges(kind, draw)),
        speed=draw.choice([27, 29, 31]),
        drivers=f'tau="{draw.uniform(1.15, 1.45):.2f}" sigma="{draw.uniform(0.3, 0.5):.2f}" '
        f'lcAssertive="{draw.uniform(1, 2):.1f}" lcKeepRight="0"',
        carpool_share=draw.uniform(0.08, 0.2),
        peak=draw.choice(PEAKS),
        overload=draw.uniform(1.08, 1.22),
        day_factors=tuple(draw.uniform(0.97, 1.03) for _ in DAYS),
    )


def _edges(kind, draw):
    lanes, length = draw.choice([2, 3, 3]), draw.choice([450, 500, 650])

    def plain(count, gp_lanes=lanes, **more):
        return [Edge(length, gp_lanes, **more)] * count

    def merge():
        return [Edge(draw.choice([300, 400, 500]), lanes, joining=draw.uniform(0.15, 0.28))]

    def diverge(gp_lanes=lanes):
        return [Edge(300, gp_lanes, leaving=draw.uniform(0.1, 0.18))]

    approach = draw.randint(6, 9)
    match kind:
        case Kind.MERGE:
            return plain(approach) + merge() + plain(3)
        case Kind.LANE_DROP:
            return plain(approach, lanes + 1) + plain(3)
        case Kind.EXIT_AND_MERGE:
            return plain(approach - 2) + diverge() + plain(2) + merge() + plain(3)
        case Kind.DROP_AT_EXIT:
            return plain(approach, lanes + 1) + diverge(lanes + 1) + plain(3)
        case Kind.LANE_ENDS:
            return plain(approach) + plain(3, has_hov_lane=False)
        case Kind.TWO_BOTTLENECKS:
            return plain(approach - 2, lanes + 1) + plain(4) + [Edge(300, lanes, joining=0.1)] + plain(3)
        case Kind.BEYOND:
            beyond = {"has_hov_lane": False, "is_surveyed": False}
            return plain(approach) + plain(1, lanes + 1, **beyond) + plain(1, **beyond)


def measure(road, folder):
    """Write detectors.csv and stations.csv. Return the true vehicle-hours, by change and day."""
    if (folder / "truth.json").is_file():
        return json.loads((folder / "truth.json").read_text())
    folder.mkdir(parents=True, exist_ok=True)
    flow = road.overload * _highest_inflow(road, folder)
    hours, rows = {change: {} for change in Change}, []
    for change in Change:
        _write_network(road, change, folder)
        for number, day in enumerate(DAYS if change is Change.NONE else CHANGED_DAYS):
            flows = [flow * road.day_factors[number] * share for share in road.peak]
            _write_demand(road, change, flows, folder, number)
            loops = ["-a", _write_loops(road, folder)] if change is Change.NONE else []
            hours[change][day] = _vehicle_hours(folder, 10 * road.seed + number, loops)
            if loops:
                rows.append(_read_loops(road, day, folder))
    _with_noise(pd.concat(rows, ignore_index=True), road.seed).to_csv(folder / "detectors.csv", index=False)
    stations = "".join(f"S{k},{position}\n" for k, position in _stations(road).items())
    (folder / "stations.csv").write_text(f"station,position_m\n{stations}")
    (folder / "truth.json").write_text(json.dumps(hours))
    return hours


def _stations(road):
    """By edge, the position of its station. It lies in the middle of each edge without a ramp."""
    ends = np.cumsum([edge.length for edge in road.edges])
    return {
        k: int(ends[k] - edge.length / 2)
        for k, edge in enumerate(road.edges)
        if edge.is_surveyed and not edge.has_auxiliary_lane
    }


def _highest_inflow(road, folder):
    """The mainline's demand, in veh/s, whose traffic equals what leaves the road when it is overloaded."""
    settled, end = BEGIN + PERIOD, BEGIN + 2 * PERIOD
    _write_network(road, Change.NONE, folder)
    _write_demand(road, Change.NONE, [road.edges[0].gp_lanes * 0.6] * 2, folder, 0)
    _vehicle_hours(folder, road.seed, ["--end", end])
    trips = ET.parse(folder / "trips.xml").iter("tripinfo")
    last_edge = f"e{len(road.edges) - 1}_"
    passed = sum(float(trip.get("arrival")) >= settled and last_edge in trip.get("arrivalLane") for trip in trips)
    reaching_the_end = 1.0
    for edge in road.edges:
        reaching_the_end = (reaching_the_end + edge.joining) * (1 - edge.leaving)
    return passed / PERIOD / reaching_the_end


def _write_network(road, change, folder):
    edges = road.edges
    if change is Change.ADDED_LANE:
        edges = [replace(edge, gp_lanes=edge.gp_lanes + edge.is_surveyed) for edge in edges]
    starts = [0, *np.cumsum([edge.length for edge in edges])]
    nodes = [f'<node id="n{k}" x="{x}" y="0"/>' for k, x in enumerate(starts)]
    lines, links = [], []
    for k, edge in enumerate(edges):
        is_restricted = edge.has_hov_lane and change is not Change.OPEN
        lane = f'<lane index="{edge.lanes - 1}" allow="hov"/>' if is_restricted else ""
        lines.append(f'<edge id="e{k}" from="n{k}" to="n{k + 1}" numLanes="{edge.lanes}" speed="{road.speed}">')
        lines.append(f"{lane}</edge>")
        if edge.joining:
            nodes.append(f'<node id="on{k}" x="{starts[k] - 300}" y="-60"/>')
            lines.append(f'<edge id="on{k}" from="on{k}" to="n{k}" speed="22"/>')
            links.append((f"on{k}", 0, f"e{k}", 0))
        if edge.leaving:
            nodes.append(f'<node id="off{k}" x="{starts[k + 1] + 300}" y="-60"/>')
            lines.append(f'<edge id="off{k}" from="n{k + 1}" to="off{k}" speed="22"/>')
            links.append((f"e{k}", 0, f"off{k}", 0))
    for k, (before, after) in enumerate(pairwise(edges)):
        links += [(f"e{k}", source, f"e{k + 1}", target) for source, target in _through_lanes(before, after)]
    connection = '<connection from="{}" fromLane="{}" to="{}" toLane="{}"/>'
    (folder / "road.nod.xml").write_text(f"<nodes>{''.join(nodes)}</nodes>")
    (folder / "road.edg.xml").write_text(f"<edges>{''.join(lines)}</edges>")
    connections = "".join(connection.format(*link) for link in links)
    (folder / "road.con.xml").write_text(f"<connections>{connections}</connections>")
    files = ["-n", "road.nod.xml", "-e", "road.edg.xml", "-x", "road.con.xml", "-o", "road.net.xml"]
    run_tool("netconvert", files, folder)


def _through_lanes(before, after):
    """Pairs of lane indices. GP lanes end at the kerb, and an HOV lane that ends does so at the median."""
    hov_lane_ends = before.has_hov_lane and not after.has_hov_lane and after.gp_lanes == before.gp_lanes
    innermost = before.lanes - 1 - hov_lane_ends
    count = min(before.through_lanes - hov_lane_ends, after.through_lanes)
    return [(innermost - n, after.lanes - 1 - n) for n in range(count)]


def _write_demand(road, change, flows, folder, day):
    """`flows` are the mainline's, in veh/s by period. Every change starts from the same vehicles of the day."""
    draw = np.random.default_rng([road.seed, day])
    kept_share = 0.92 if change is Change.LESS_DEMAND else 1.0
    eligible_share = road.carpool_share * (WITH_THREE_PERSONS if change is Change.HOV3 else 1)
    lines = [f'<vType id="solo" {road.drivers}/><vType id="pool" vClass="hov" {road.drivers}/>']
    origins = {"e0": (0, 1.0)} | {f"on{k}": (k, road.edges[k].joining) for k in road.on_ramps}
    vehicles = []
    for origin, (first_edge, size) in origins.items():
        for destination, part in _destinations(road, first_edge).items():
            last_edge = int(destination.lstrip("eof"))
            edges = dict.fromkeys([origin, *(f"e{k}" for k in range(first_edge, last_edge + 1)), destination])
            lines.append(f'<route id="{origin}{destination}" edges="{" ".join(edges)}"/>')
            for period, flow in enumerate(flows):
                count = draw.poisson(flow * size * part * PERIOD)
                for moment, kept, eligible in draw.random((count, 3)):
                    if kept < kept_share:
                        driver = "pool" if eligible < eligible_share else "solo"
                        vehicles.append((BEGIN + (period + moment) * PERIOD, driver, origin + destination))
    vehicle = '<vehicle id="{}" depart="{:.1f}" type="{}" route="{}" departLane="free" departSpeed="avg"/>'
    lines += [vehicle.format(number, *values) for number, values in enumerate(sorted(vehicles))]
    (folder / "demand.rou.xml").write_text(f"<routes>{''.join(lines)}</routes>")


def _destinations(road, first_edge):
    shares, remaining = {}, 1.0
    for k in road.off_ramps:
        if k >= first_edge:
            shares[f"off{k}"] = remaining * road.edges[k].leaving
            remaining -= shares[f"off{k}"]
    return shares | {f"e{len(road.edges) - 1}": remaining}


def _write_loops(road, folder):
    loop = '<inductionLoop id="S{0}_{1}" lane="e{0}_{1}" pos="{2}" period="60" file="loops.xml"/>'
    loops = [loop.format(k, n, road.edges[k].length / 2) for k in _stations(road) for n in range(road.edges[k].lanes)]
    (folder / "loops.add.xml").write_text(f"<additional>{''.join(loops)}</additional>")
    return "loops.add.xml"


def _vehicle_hours(folder, seed, options):
    """With the wait to enter the road."""
    files = ["-n", "road.net.xml", "-r", "demand.rou.xml", "--tripinfo-output", "trips.xml"]
    run_tool("sumo", [*files, "-b", BEGIN, "--seed", seed, "--no-step-log", "--no-warnings", *options], folder)
    trips = ET.parse(folder / "trips.xml").iter("tripinfo")
    return sum(float(trip.get("duration")) + float(trip.get("departDelay")) for trip in trips) / 3600


def _read_loops(road, day, folder: Path):
    """Lanes are numbered from the median, as agencies do."""
    rows = pd.read_xml(folder / "loops.xml", parser="etree")
    rows = rows[rows["end"] <= BEGIN + PERIOD * len(road.peak)]
    edge, index = rows["id"].str[1:].str.split("_", expand=True).astype(int).T.to_numpy()
    return pd.DataFrame(
        {
            "station": [f"S{k}" for k in edge],
            "time": pd.Timestamp(day) + pd.to_timedelta(rows["begin"], unit="s"),
            "lane": np.array([road.edges[k].lanes for k in edge]) - index,
            "count": rows["nVehContrib"],
            "occupancy (%)": rows["occupancy"],
            "speed (km/h)": 3.6 * rows["harmonicMeanSpeed"].where(rows["nVehContrib"] > 0),
        }
    )


def _with_noise(rows, seed):
    """Each loop miscounts by a factor of its own, each reading has an error, and some rows are lost."""
    draw = np.random.default_rng(seed)
    loop = rows.groupby(["station", "lane"]).ngroup()
    bias = draw.normal(1, LOOP_BIAS, loop.max() + 1)[loop]
    rows["count"] = (rows["count"] * bias * draw.normal(1, COUNT_NOISE, len(rows))).round().astype(int)
    rows["speed (km/h)"] = (rows["speed (km/h)"] * draw.normal(1, SPEED_NOISE, len(rows))).round(1)
    return rows[draw.random(len(rows)) > ROWS_LOST]
