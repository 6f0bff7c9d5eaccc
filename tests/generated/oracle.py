"""What SUMO's own outputs say about a run of a generated scenario."""

import xml.etree.ElementTree as ET
from collections import Counter
from typing import NamedTuple

import sumo_bridge
from generated.scenarios import END
from helpers import plain_sumo, trips

OTHER_SEEDS = 5  # On which unsteered traffic is tried, before an incident is put down to steering.
TIME_TOLERANCE = 0.05, 150  # Relative, and vehicle-seconds. The controller samples every few seconds.
COUNT_TOLERANCE = 0.02, 3  # Relative, and vehicles.


class Verdict(NamedTuple):
    faults: list
    excused: list  # Such as kinds of incident that unsteered traffic has too on this road.
    crossings: int


def judge(case):
    steered = run(case, case.model)
    faults, excused = added_incidents(case, steered)
    if trips(run(case, "native").path / "tripinfo.xml") != trips(
        case.config.with_name(f"plain{case.seed}") / "tripinfo.xml"
    ):
        faults.append("native is not plain SUMO")
    if not steered.summary[
        "teleports"
    ]:  # SUMO's lane data lacks the time that a vehicle stood before it was teleported.
        faults += _miscounts(case.config.with_name("net.xml"), steered)
    return Verdict(faults, excused, steered.summary["crossings"])


def added_incidents(case, result, unsteered=None):
    """The run's faults, and the kinds of incident that plain SUMO has too, on the configuration `unsteered`."""
    own, unsteered = incidents(case, result.path), unsteered or case.config
    added = own.keys() - incidents(case, plain(unsteered, case.seed)).keys()
    for seed in range(case.seed + 1, case.seed + 1 + OTHER_SEEDS):
        if added:
            added -= incidents(case, plain(unsteered, seed)).keys()
    faults = [f"{own[kind]} {kind}" for kind in sorted(added)]
    return faults + [note for note in result.notes if "SUMO's statistics" in note], sorted(own.keys() - added)


def incidents(case, out):
    statistics = ET.parse(out / "statistics.xml").getroot()
    finished = [trip for trip in trips(out / "tripinfo.xml") if float(trip["arrival"]) >= 0]
    wrong_end = sum(
        trip["arrivalLane"].rpartition("_")[0] != trip["id"].split(".")[0].split("-")[2] for trip in finished
    )
    return +Counter(
        {
            "collisions": int(statistics.find("safety").get("collisions")),
            "teleports": int(statistics.find("teleports").get("total")),
            "missed exits": wrong_end + int(statistics.find("vehicles").get("running")),
            "barred changes": len(barred_changes(case.config.with_name("net.xml"), out / "changes.xml")),
        }
    )


def barred_changes(network, changes):
    """Lane changes across a line that is closed to ordinary traffic. An added bypass lane has no such line."""
    root = ET.parse(network).getroot()
    lanes = {lane.get("id"): lane for lane in root.iter("lane")}
    up, down = ("changeLeft", "changeRight")[:: -1 if root.get("lefthand") else 1]
    return [
        change.attrib
        for change in ET.parse(changes).getroot().iter("change")
        if lanes.get(change.get("from"), {}).get(up if change.get("to") > change.get("from") else down) == "emergency"
    ]


def outputs(config, out):
    out.mkdir(exist_ok=True)
    data = '<laneData id="all" file="lanes.xml" withInternal="true"/>'
    (out / "lanes.add.xml").write_text(f"<additional>{data}</additional>")
    additional = f"{config.with_name('events.xml')},{out / 'lanes.add.xml'}"
    return ["-a", additional, "--lanechange-output", out / "changes.xml", "--precision", 4]


def plain(config, seed):
    out = config.with_name(f"plain{seed}")
    if out.is_dir():
        return out
    files = ["--tripinfo-output", out / "tripinfo.xml", "--statistic-output", out / "statistics.xml"]
    every_trip = ["--tripinfo-output.write-unfinished", "--tripinfo-output.write-undeparted"]
    plain_sumo(config, *outputs(config, out), *files, *every_trip, "--seed", seed, "--no-warnings")
    return out


def run(case, model):
    out = case.config.with_name("native" if model == "native" else "steered")
    arguments = outputs(case.config, out)
    return sumo_bridge.run(case.config, model, case.seed, out, settings=case.settings, sumo_args=arguments, force=True)


def _miscounts(network, result):
    """Our time in each lane group, and our count in the first and last cell, against SUMO's lane data."""
    lanes = {lane.get("id"): lane for lane in ET.parse(network).getroot().iter("lane")}
    data = {lane.get("id"): lane for lane in ET.parse(result.path / "lanes.xml").getroot().iter("lane")}
    (corridor,) = result.meta["layout"]["corridors"]
    cells, faults = result.cells, []
    vehicles = cells["density_veh_km_lane"] * cells["lanes"] * (cells["end_m"] - cells["start_m"]) / 1000
    ours = (vehicles * cells["duration_s"]).groupby(cells["group"]).sum()
    theirs = Counter()
    for name, group in _groups(network, corridor["edges"], result.meta["layout"]["managed_lanes"]).items():
        theirs[group] += float(data[name].get("density", 0)) * float(lanes[name].get("length")) / 1000 * END
    for group, seconds in theirs.items():
        if _differ(ours[group], seconds, *TIME_TOLERANCE):
            faults.append(f"{ours[group]:.0f} vehicle-seconds in the {group} lanes against SUMO's {seconds:.0f}")
    passed = (cells["flow_veh_h"] * cells["duration_s"] / 3600).groupby(cells["cell"]).sum()
    for cell, edge, key in ((0, corridor["edges"][0], "departed"), (-1, corridor["edges"][-1], "arrived")):
        count = sum(int(lane.get(key)) for name, lane in data.items() if name.startswith(f"{edge}_"))
        spans_it = float(lanes[f"{edge}_0"].get("length")) >= 300 and count
        if spans_it and _differ(passed.iloc[cell], count, *COUNT_TOLERANCE):
            faults.append(f"{passed.iloc[cell]:.0f} vehicles on {edge} against SUMO's {count}")
    return faults


def _groups(network, mainline, managed):
    """The lane group of each lane of the corridor, those across its junctions included."""
    root = ET.parse(network).getroot()
    groups = {lane.get("id"): "gp" for lane in root.iter("lane") if lane.get("id").rpartition("_")[0] in mainline}
    groups |= dict.fromkeys(managed, "managed")
    for link in root.iter("connection"):
        source, target = (f"{link.get(end)}_{link.get(f'{end}Lane')}" for end in ("from", "to"))
        if link.get("via") and source in groups and target in groups:
            groups[link.get("via")] = groups[source]
    return groups


def _differ(ours, theirs, relative, absolute):
    return abs(ours - theirs) > max(absolute, relative * theirs)
