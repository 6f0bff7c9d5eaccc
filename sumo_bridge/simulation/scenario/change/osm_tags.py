"""What OpenStreetMap's tags say about HOV lanes and tolls. Every such tag is applied, or named in a note.

A key is read as the map's wiki defines it: KEY[:lanes][:forward|:backward][:conditional]. A value by lane lists the
lanes from the left, and a blank lane has the value of the main key.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from enum import Enum
from typing import NamedTuple

from sumo_bridge.common.errors import some
from sumo_bridge.readers.sumo_files.network import ROAD_CLASSES, Edge

ACCESS_KEYS = ("access", "vehicle", "motor_vehicle", "motorcar")
READ_KEY = re.compile(rf"(hov|{'|'.join(ACCESS_KEYS)})(:lanes)?(:forward|:backward)?(:conditional)?")
CLAUSE = re.compile(r"\s*([^@;][^@]*?)\s*@\s*(?:\([^)]*\)|[^;]*);?")  # VALUE @ CONDITION
ONE_WAY = ("yes", "true", "1")
Tags = dict[str, str]


class Reserved(NamedTuple):
    """The lanes of one direction that are only for carpools."""

    from_left: tuple[bool, ...] = ()
    whole_road: bool = False

    def __bool__(self) -> bool:
        return self.whole_road or any(self.from_left)

    def lanes_of(self, edge: Edge) -> list[str]:
        """They are counted from the median, since netconvert adds ramp lanes and sidewalks at the kerb."""
        lanes = road_lanes(edge)
        from_median = self.from_left[::-1] if edge.lefthand else self.from_left
        if self.whole_road:
            return lanes
        return [lane for lane, is_hov in zip(lanes, from_median, strict=False) if is_hov]


def road_lanes(edge: Edge) -> list[str]:
    """The ids of the lanes for road vehicles, from the median."""
    return [lane.id for lane in reversed(edge.lanes) if lane.allowed & ROAD_CLASSES]


class _Direction:
    """The tags of a way, as they hold in one direction. A value under a condition counts as if it always held."""

    def __init__(self, tags: Tags, is_forward: bool, is_one_way: bool) -> None:
        self._tags = tags
        self._is_one_way = is_one_way
        self._suffix = ":forward" if is_forward else ":backward"

    @property
    def lane_count(self) -> int:
        """0 if no tag tells the lanes apart."""
        return max((len(lanes) for key in ("hov", *ACCESS_KEYS) for lanes in self._by_lane(key)), default=0)

    def is_reserved(self, lane: int) -> bool:
        hov = self._of_lane("hov", lane)
        access = {value for key in ACCESS_KEYS for value in self._of_lane(key, lane)}
        return "designated" in hov or "hov" in access or ("yes" in hov and "no" in access)

    def _of_lane(self, key: str, lane: int) -> set[str]:
        values = {lanes[lane] for lanes in self._by_lane(key) if lane < len(lanes)} - {""}
        of_road = self._values(key + self._suffix) or self._values(key)
        return {word.strip() for value in values or of_road for word in value.split(";")}

    def _by_lane(self, key: str) -> list[list[str]]:
        """On a two-way road, lanes without a direction cannot be placed."""
        values = self._values(f"{key}:lanes{self._suffix}")
        if not values and self._is_one_way:
            values = self._values(f"{key}:lanes")
        return [_lanes_in(value) for value in values if not value.isdigit()]

    def _values(self, key: str) -> list[str]:
        conditional = CLAUSE.findall(self._tags.get(f"{key}:conditional", ""))
        return [value for value in (self._tags.get(key), *conditional) if value]


def reserved_lanes(tags: Tags, is_forward: bool) -> Reserved:
    usual_one_way = "yes" if tags["highway"].startswith("motorway") else "no"
    one_way = tags.get("oneway", usual_one_way)
    other_way_only = ("-1",) if is_forward else ONE_WAY
    if one_way in other_way_only:
        return Reserved()
    direction = _Direction(tags, is_forward, is_one_way=one_way != "no")
    from_left = tuple(map(direction.is_reserved, range(max(1, direction.lane_count))))
    if all(from_left):
        return Reserved(whole_road=True)
    return Reserved(from_left if any(from_left) else ())


def _lanes_in(value: str) -> list[str]:
    return [lane.strip("() ") for lane in value.split("|")]


class Remark(Enum):
    """Why a tag was not applied. The values are the notes."""

    HOURS = "A network cannot hold the map's {tags}. When you run it, use the setting hours."
    OCCUPANCY = "A network cannot hold the map's {tags}. When you run it, use the setting min_occupancy."
    LANE_TOLL = "The map has a toll on the ways {ways}: {tags}. For a HOT lane, run it with the setting rule=toll."
    ROAD_TOLL = "The ways {ways} have a toll, but no HOV lane: {tags}. They stay free, and open to all."
    REVERSIBLE = "The ways {ways} change their direction: {tags}. The network has only what netconvert imported."
    MISCOUNTED = (
        "On the ways {ways}, hov:lanes lists fewer lanes than the tag lanes. Check the map, and the restricted lanes "
        "with `sumo_bridge.inspect`."
    )
    UNPLACED = "The tags of the ways {ways} do not say which lane is for carpools, so none was restricted: {tags}."
    UNKNOWN = "These tags of the ways {ways} were not applied: {tags}."


def tag_notes(tags_by_way: Mapping[str, Tags]) -> Iterator[str]:
    by_remark: dict[Remark, list[tuple[str, str]]] = defaultdict(list)
    for way, tags in tags_by_way.items():
        has_lane = bool(reserved_lanes(tags, True) or reserved_lanes(tags, False))
        for key, value in tags.items():
            if remark := _remark_on(tags, key, has_lane):
                by_remark[remark].append((way, f"{key}={value}"))
    for remark in Remark:
        if remark in by_remark:
            ways, stated = (some(dict.fromkeys(column)) for column in zip(*by_remark[remark], strict=True))
            yield remark.value.format(ways=ways, tags=stated)


def _remark_on(tags: Tags, key: str, has_lane: bool) -> Remark | None:
    """None if the tag was applied, or says nothing about HOV lanes and tolls."""
    parts = key.split(":")
    values = {word for value in CLAUSE.findall(tags[key]) or [tags[key]] for word in re.findall(r"[\w.]+", value)}
    is_read = bool(READ_KEY.fullmatch(key))
    if ("toll" in parts or parts[0] == "charge") and values - {"no"}:
        return Remark.LANE_TOLL if has_lane else Remark.ROAD_TOLL
    if has_lane and is_read and "conditional" in parts:
        return Remark.HOURS
    if has_lane and key == "oneway" and values & {"reversible", "alternating"}:
        return Remark.REVERSIBLE
    if has_lane and is_read and parts[:2] == ["hov", "lanes"] and _lists_too_few_lanes(tags, key):
        return Remark.MISCOUNTED
    is_about_hov = "hov" in parts or (parts[0] in ACCESS_KEYS and "hov" in values)
    if not is_about_hov or values <= {"yes", "no", "0"}:
        return None
    if not has_lane:
        return Remark.UNPLACED
    if "minimum" in parts:
        return Remark.OCCUPANCY if values - {"2"} else None
    is_understood = is_read and (parts[0] != "hov" or values <= {"yes", "no", "designated"})
    if is_understood or tags[key] == "lane" or parts[0] == "lanes":
        return None
    return Remark.UNKNOWN


def _lists_too_few_lanes(tags: Tags, key: str) -> bool:
    lanes = tags.get(key.removeprefix("hov:"), "")
    return lanes.isdigit() and len(_lanes_in(tags[key])) < int(lanes)
