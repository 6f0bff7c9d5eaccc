"""How a report shows distance, speed and time."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sumo_bridge.clock import HOUR, MINUTE
from sumo_bridge.modes import MILE, Units


class Axes(NamedTuple):
    length_unit: str
    speed_unit: str
    metres: float  # In one unit of length.
    by_clock: bool

    @classmethod
    def of(cls, units: Units, meta: dict[str, Any], begin: float) -> "Axes":
        """Time is the clock's if the counts had it so, or the run began an hour or more after midnight."""
        by_clock = begin >= HOUR or any(place["is_clock"] for place in meta.get("counts") or [])
        return cls("mi", "mph", MILE, by_clock) if units is Units.US else cls("km", "km/h", 1000.0, by_clock)

    @property
    def position_title(self) -> str:
        return f"Position ({self.length_unit})"

    @property
    def time_axis(self) -> dict[str, Any]:
        return {"type": "date", "tickformat": "%H:%M", "hoverformat": "%H:%M"} if self.by_clock else {}

    @property
    def time_title(self) -> str:
        return "Time of day" if self.by_clock else "Time (min)"

    def times(self, seconds: ArrayLike) -> list[float]:
        """Plotly takes a date as milliseconds."""
        return (np.asarray(seconds, float) * (1000 if self.by_clock else 1 / MINUTE)).round(2).tolist()

    def speeds(self, metres_a_second: Any) -> Any:
        return metres_a_second * (HOUR / self.metres)
