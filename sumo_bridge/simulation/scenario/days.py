"""The measured days of a corridor file: their names, their flow limits, and the order in which a study takes them."""

from collections.abc import Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np

from sumo_bridge.common.settings import Source
from sumo_bridge.simulation.scenario.build import GOLDEN
from sumo_bridge.simulation.scenario.spec import CorridorSpec

Day = TypeVar("Day")


def day_settings(path: Path, spec: CorridorSpec, day: str | None) -> list[Source]:
    """The settings that replace the calibration's flow limits by those of another day, if that day has a file."""
    file = path.parent / f"{spec.demand.days}/{day}.toml"
    if day not in (None, spec.demand.day) and file.is_file():
        return [{"flow_limits": []}, file]
    return []


def spread_out(days: Sequence[Day], first: Day) -> list[Day]:
    """The days in an order that begins with `first`, and whose every beginning is spread over the whole period."""
    start = days.index(first)
    left = list(range(len(days)))
    order = []
    for k in range(len(days)):
        aim = (start + k * GOLDEN * len(days)) % len(days)
        nearest = left.pop(np.abs(np.array(left) - aim).argmin())
        order.append(days[nearest])
    return order
