"""What every reader gives: the rows of each loop."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sumo_bridge.choice.node import Array


class LoopName(NamedTuple):
    """As the files have them. A lane is a number, or the name of a lane group."""

    station: str
    lane: str


class LoopRows(NamedTuple):
    """NaN is what was not measured."""

    time: Array  # s, at the start of the interval. With dates, it counts from the calendar's first day.
    duration: Array
    flow: Array  # veh/s
    occupancy: Array  # From 0 to 1.
    speed: Array  # m/s

    def where(self, chosen: Array) -> "LoopRows":
        return LoopRows(*(values[chosen] for values in self))


@dataclass
class Readings:
    parts: dict[LoopName, list[LoopRows]] = field(default_factory=lambda: defaultdict(list))  # One for each file.
    widths: dict[LoopName, int] = field(default_factory=dict)  # The lanes that a loop covers, where a file says.
    notes: list[str] = field(default_factory=list)

    def rows(self, name: LoopName) -> LoopRows:
        return LoopRows(*map(np.concatenate, zip(*self.parts[name], strict=True)))


def station_name(text: str) -> str:
    """A spreadsheet may have made a decimal of a number."""
    return text.removesuffix(".0") if re.fullmatch(r"\d+\.0", text) else text


def usual_step(times: Array) -> float:
    """NaN with fewer than two times."""
    steps, counts = np.unique(np.diff(np.unique(times)).round(3), return_counts=True)
    return float(steps[counts.argmax()]) if len(steps) else np.nan
