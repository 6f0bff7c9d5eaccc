"""A freeway with one on-ramp and one off-ramp, made with netconvert alone."""

import helpers as h

SECTIONS = [(800, "ggM"), (900, "ggM"), (250, "gggM"), (900, "ggM")]
EXIT_FLOW = 200


def ramp_road(
    folder, main=2400, ramp=900, leaving=EXIT_FLOW, end=1800, ramp_m=400, signals=(), lanes="g", more_edges=""
):
    """The on-ramp is street, ramp and merge; the off-ramp is exit and away. `signals` are (node, green s, red s).

    The node "meter" is between ramp and merge, and "crossing" between exit and away. A fifth of the cars are carpools.
    """
    kinds = {node: 'type="traffic_light"' for node, *_ in signals}
    places = {"a": (1300 - ramp_m, -60), "b": (1600 - ramp_m, -40), "meter": (1600, -25), "crossing": (1000, -40)}
    nodes = "".join(f'<node id="{n}" x="{x}" y="{y}" {kinds.get(n, "")}/>' for n, (x, y) in places.items())
    nodes += '<node id="z" x="1100" y="-200"/>'
    ends = {"street": "a b", "ramp": "b meter", "merge": "meter en2", "exit": "en1 crossing", "away": "crossing z"}
    own_lanes = {"ramp": lanes, "merge": lanes.replace("M", "")}
    edges = "".join(
        '<edge id="{}" from="{}" to="{}" speed="22" priority="-2" numLanes="{}">{}</edge>'.format(
            name,
            *pair.split(),
            len(own_lanes.get(name, "g")),
            '<lane index="1" allow="hov"/>' * ("M" in own_lanes.get(name, "")),
        )
        for name, pair in ends.items()
    )
    links = [("merge", "e2", 0), ("e0", "exit", 0), *[("street", "ramp", k) for k in range(len(lanes))]]
    connections = "".join(f'<connection from="{a}" to="{b}" fromLane="0" toLane="{k}"/>' for a, b, k in links)
    connections += '<connection from="merge" to="e2" fromLane="1" toLane="0"/>' * (lanes == "gg")
    streams = [("e0", "e3", main, "main"), ("street", "e3", ramp, "on"), ("e0", "away", leaving, "off")]
    demand = "".join(h.flows(a, b, 0.8 * flow, 0.2 * flow, end, prefix) for a, b, flow, prefix in streams)
    demand = demand.replace('departLane="random" departSpeed="desired"', 'departLane="best" departSpeed="avg"')
    config = h.scenario(folder, [h.road(SECTIONS), (nodes, edges + more_edges, connections)], demand)
    programs = "".join(
        f'<tlLogic id="{node}" type="static" programID="own"><phase duration="{green}" state="G"/>'
        f'<phase duration="1" state="y"/><phase duration="{red}" state="r"/></tlLogic>'
        for node, green, red in signals
    )
    (folder / "signals.xml").write_text(f"<additional>{programs}</additional>")
    config.write_text(config.read_text().replace("<net-file", '<additional-files value="signals.xml"/><net-file'))
    return config


def vehicle_hours(trips_file, prefix=""):
    own = (trip for trip in h.trips(trips_file) if trip["id"].startswith(prefix))
    return sum(float(trip["duration"]) + float(trip["departDelay"]) for trip in own) / 3600
