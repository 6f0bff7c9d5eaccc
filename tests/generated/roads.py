"""Random freeways as netconvert's plain XML."""

from dataclasses import dataclass, field
from itertools import pairwise

from sumo_bridge.readers.sumo_files.binaries import run_tool

SPEED = 30
NOBODY = "emergency"
# Who may cross the line beside the managed lane: (into it, out of it).
OPEN, CLOSED, IN_ONLY, OUT_ONLY = (True, True), (False, False), (True, False), (False, True)


@dataclass
class Section:
    length: int
    general: int
    managed: int
    line: tuple
    solid: int | None = None  # Counted from the managed lane: the GP lane that has a solid line behind it.


@dataclass
class Road:
    """The mainline's edges are e0, e1 and so on."""

    sections: list
    eligible_class: str
    at_kerb: bool
    lefthand: bool
    converts: bool = False  # GP lanes become the managed lanes where those begin, and the reverse where they end.
    origins: dict = field(default_factory=lambda: {"e0": 0})  # Each with the section that it leads into.
    destinations: dict = field(default_factory=dict)  # Each with the section that it leaves from.
    carpools_only: set = field(default_factory=set)
    features: set = field(default_factory=set)
    xml: dict = field(default_factory=lambda: {"nodes": [], "edges": [], "connections": []})

    def index(self, k, depth):
        """Depth 0 is the GP lane beside the managed lanes, 1 the next, and -1 the first managed lane."""
        section = self.sections[k]
        return section.managed + depth if self.at_kerb else section.general - 1 - depth

    def depths(self, k):
        return range(-self.sections[k].managed, self.sections[k].general)

    def start(self, k):
        return sum(section.length for section in self.sections[:k])

    def node(self, name, x, y=0):
        self.xml["nodes"].append(f'<node id="{name}" x="{x}" y="{-y if self.lefthand else y}"/>')

    def has(self, rng, feature, chance):
        """Draw whether the scenario has a feature."""
        if chosen := rng.random() < chance:
            self.features.add(feature)
        return chosen

    def write(self, folder, limits="", options=()):
        """Write net.xml. `limits` are restrictions of the mainline's edge type."""
        folder.mkdir(parents=True, exist_ok=True)
        for tag, parts in self.xml.items():
            (folder / f"{tag}.xml").write_text(f"<{tag}>{''.join(parts)}</{tag}>")
        (folder / "types.xml").write_text(f'<types><type id="road" speed="{SPEED}">{limits}</type></types>')
        files = ["-n", "nodes.xml", "-e", "edges.xml", "-x", "connections.xml", "-t", "types.xml", "-o", "net.xml"]
        run_tool("netconvert", [*files, "--no-turnarounds", *["--lefthand"] * self.lefthand, *options], folder)

    def edge(self, name, ends, lanes, more="", speed=SPEED):
        inner = "".join(f'<lane index="{index}" {text}/>' for index, text in lanes.items())
        head = f'id="{name}" from="{ends[0]}" to="{ends[1]}" numLanes="{len(lanes)}" speed="{speed}" {more}'
        self.xml["edges"].append(f"<edge {head}>{inner}</edge>")

    def connect(self, source, source_lane, target, target_lane, more=""):
        lanes = f'fromLane="{source_lane}" toLane="{target_lane}"'
        self.xml["connections"].append(f'<connection from="{source}" to="{target}" {lanes} {more}/>')

    @property
    def reserved(self):
        return f'allow="{self.eligible_class}"'


def plain_road(rng):
    """One without a managed lane."""
    general = rng.randint(2, 4)
    sections = [Section(rng.choice([350, 500, 800]), general, 0, OPEN) for _ in range(rng.randint(5, 7))]
    road = Road(sections, eligible_class="hov", at_kerb=False, lefthand=rng.random() < 0.3)
    _mainline(road)
    _ramps(road, rng)
    return road


def random_road(rng):
    separate = rng.random() < 0.15
    road = Road(
        _separate_sections(rng) if separate else _sections(rng),
        eligible_class=rng.choice(["hov", "hov", "custom1", "taxi"]),
        at_kerb=not separate and rng.random() < 0.2,
        lefthand=rng.random() < 0.25,
    )
    _mainline(road)
    if separate:
        _carriageway(road, rng)
    if not road.at_kerb:
        _ramps(road, rng)
    widths = [section.general for section in road.sections]
    present = {
        "connectors": separate,
        "kerb side": road.at_kerb,
        "left-hand": road.lefthand,
        "lane drop": any(a > b for a, b in pairwise(widths)),
        "barrier": any(section.managed and section.line != OPEN for section in road.sections),
        "solid line": any(section.solid is not None for section in road.sections),
        "ramps": len(road.origins) + len(road.destinations) > 2,
    }
    road.features |= {name for name, there in present.items() if there}
    return road


def ordinary_road(rng):
    """A road without a bottleneck of its own. Its managed lane is added, or is a converted GP lane."""
    count, width, converts = rng.randint(4, 6), rng.randint(2, 4), rng.random() < 0.5
    first, last = rng.choice([0, 1, 1]), count - rng.choice([1, 2, 2] if converts else [1, 1, 1, 2])
    lines = rng.choice([[OPEN], [OPEN], [OPEN, CLOSED]])
    sections = []
    for k in range(count):
        managed, line = int(first <= k <= last), OPEN if k in (first, last) else rng.choice(lines)
        sections.append(Section(rng.choice([400, 600, 900]), width + (converts and not managed), managed, line))
    road = Road(sections, rng.choice(["hov", "hov", "custom1"]), rng.random() < 0.25, rng.random() < 0.2, converts)
    _mainline(road)
    if not road.at_kerb and road.has(rng, "ramps", 0.4):
        _ramps(road, rng)
    present = {
        "conversion": converts and first > 0,
        "lane ends": not converts and last < count - 1,
        "kerb side": road.at_kerb,
        "left-hand": road.lefthand,
        "barrier": any(section.managed and section.line != OPEN for section in sections),
    }
    road.features |= {name for name, there in present.items() if there}
    return road


def add_unrelated_lanes(road, rng):
    """Restricted lanes that are not the managed lane. Returns their ids, and the flows of cars beside them."""
    lanes, flows = [], ""
    if road.has(rng, "town bus lane", 0.4):
        for k in range(3):
            road.node(f"t{k}", 400 * k, 2000)
        for k in range(2):
            road.edge(f"town{k}", (f"t{k}", f"t{k + 1}"), {0: 'allow="bus taxi"', 1: ""}, speed=14)
        lanes += ["town0_0", "town1_0"]
        flows += '<flow id="car-town0-town1" type="car" from="town0" to="town1" end="200" period="4"/>'
    for ramp in [name for name in road.origins if name != "e0"][:1]:
        if road.has(rng, "ramp bypass", 0.6):
            k = road.origins[ramp] - 1
            road.node("bypass", road.start(k + 1) - 550, -130)
            road.edge("queue", ("bypass", f"x{k}"), {0: "", 1: f'allow="{road.eligible_class} bus"'})
            road.origins["queue"] = road.origins.pop(ramp)
            lanes.append("queue_1")
    return lanes, flows


def _sections(rng):
    count, general, managed = rng.randint(4, 7), rng.randint(1, 4), rng.choice([1, 1, 1, 2])
    lines = rng.choice([[OPEN], [OPEN, CLOSED], [OPEN, OPEN, CLOSED, IN_ONLY, OUT_ONLY]])
    first, last = rng.choice([0, 0, 1]), count - rng.choice([1, 1, 2])
    sections = []
    for k in range(count):
        keeps_width = k == 0 or sections[-1].length < 300 or sections[-1].solid is not None
        general = general if keeps_width else min(5, max(1, general + rng.choice([-1, 0, 0, 0, 1])))
        length = rng.choice([400, 600] if k in (0, last) else [40, 150, 300, 400, 600, 900])
        section = Section(length, general, managed * (first <= k <= last), OPEN if k == last else rng.choice(lines))
        if k and general > 1 and rng.random() < 0.15:
            section.solid = rng.randrange(general - 1)
        sections.append(section)
    for section, following in pairwise(sections):
        if following.general < section.general:  # Drivers must be able to leave a lane that ends.
            section.solid = None
    return sections


def _separate_sections(rng):
    general = rng.randint(2, 3)
    return [Section(rng.choice([500, 700, 900]), general, 0, CLOSED) for _ in range(rng.randint(4, 6))]


def _mainline(road):
    count = len(road.sections)
    for k in range(count + 1):
        road.node(f"n{k}", road.start(k))
    for k, section in enumerate(road.sections):
        lanes = {road.index(k, d): f"{road.reserved * (d < 0)} {_lines(road, k, d)}" for d in road.depths(k)}
        road.edge(
            f"e{k}", (f"n{k}", f"n{k + 1}"), dict(sorted(lanes.items())), f'type="road" length="{section.length}"'
        )
        for depth in road.depths(k) if k + 1 < count else ():
            onward = depth + road.converts * (section.managed - road.sections[k + 1].managed)
            if onward in road.depths(k + 1):
                road.connect(
                    f"e{k}", road.index(k, depth), f"e{k + 1}", road.index(k + 1, onward), _lines(road, k, depth)
                )
    road.destinations[f"e{count - 1}"] = count - 1


def _lines(road, k, depth):
    section = road.sections[k]
    inwards, outwards = ("changeLeft", "changeRight")[:: -1 if road.at_kerb != road.lefthand else 1]
    may_enter, may_leave = section.line if section.managed else OPEN
    closed = {
        inwards: (depth == 0 and not may_enter) or depth - 1 == section.solid,
        outwards: (depth == -1 and not may_leave) or depth == section.solid,
    }
    return " ".join(f'{side}="{NOBODY}"' for side, is_closed in closed.items() if is_closed)


def _ramps(road, rng):
    for k in range(1, len(road.sections) - 1):
        x, section, chance = road.start(k + 1), road.sections[k], rng.random()
        if chance < 0.3:
            road.node(f"x{k}", x + 250, -60)
            road.edge(f"off{k}", (f"n{k + 1}", f"x{k}"), {0: ""})
            road.connect(f"e{k}", 0, f"off{k}", 0)
            road.destinations[f"off{k}"] = k
        elif chance < 0.5:
            road.node(f"x{k}", x - 250, -60)
            road.edge(f"on{k}", (f"x{k}", f"n{k + 1}"), {0: ""}, 'priority="-2"')
            road.connect(f"on{k}", 0, f"e{k + 1}", 0)
            road.origins[f"on{k}"] = k + 1
        elif chance < 0.58 and section.managed and not road.sections[0].managed * (road.sections[0].line != OPEN):
            road.node(f"x{k}", x + 250, 60)
            road.edge(f"direct{k}", (f"n{k + 1}", f"x{k}"), {0: road.reserved})
            road.connect(f"e{k}", road.index(k, -section.managed), f"direct{k}", 0)
            road.destinations[f"direct{k}"] = k
            road.carpools_only.add(f"direct{k}")


def _carriageway(road, rng):
    """A managed road beside the mainline, with a way in, a way out, and sometimes more of them between."""
    last, inner = len(road.sections) - 1, road.index(0, 0)
    for k in range(1, last + 1):
        way_in = k == 1 or (k < last and rng.random() < 0.4)
        way_out = k == last or (not way_in and rng.random() < 0.6)
        road.node(f"m{k}", road.start(k) + (120 if way_in else -120), 20)
        if k < last:
            road.edge(f"h{k}", (f"m{k}", f"m{k + 1}"), {0: road.reserved})
        if 1 < k < last:
            road.connect(f"h{k - 1}", 0, f"h{k}", 0)
        if way_in:
            road.edge(f"in{k}", (f"n{k}", f"m{k}"), {0: road.reserved}, 'priority="-2"')
            road.connect(f"e{k - 1}", inner, f"in{k}", 0)
            road.connect(f"in{k}", 0, f"h{k}", 0)
        elif way_out:
            road.edge(f"out{k}", (f"m{k}", f"n{k}"), {0: road.reserved}, 'priority="-2"')
            road.connect(f"h{k - 1}", 0, f"out{k}", 0)
            road.connect(f"out{k}", 0, f"e{k}", inner)
