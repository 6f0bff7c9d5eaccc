"""The part of a run that is measured. What comes before it is the warm-up.

A trip is measured if it was due to depart in the period, and it then counts until it arrives. So a design gains nothing
by keeping vehicles outside the road, or on it. What belongs to the road, such as the managed lane's share or the
revenue, is measured while the period lasts.
The period is on the clock's first day. Traffic keeps coming after it, since that can delay its trips.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from sumo_bridge.common.clock import SAME_TIME, clock_text, seconds_in
from sumo_bridge.common.notes import Note, Topic
from sumo_bridge.common.settings import Settings


class StudyPeriod(NamedTuple):
    """In seconds on the simulation's clock. By default, it is the whole run."""

    begin: float = -math.inf
    end: float = math.inf

    @classmethod
    def of(cls, settings: Settings) -> "StudyPeriod":
        span = settings.measures.study_period
        if not span:
            return cls()
        seconds = seconds_in(span)
        return cls(seconds.start, seconds.stop)

    @property
    def is_whole_run(self) -> bool:
        return self.end == math.inf

    def contains(self, times: Any) -> Any:
        """For one time, or for each in an array."""
        return (times >= self.begin - SAME_TIME) & (times < self.end - SAME_TIME)

    def notes(self, run_begin: float) -> Iterator[Note]:
        if self.is_whole_run:
            return
        text = (
            f"The measures are those of the study period, {clock_text(self.begin)} to {clock_text(self.end)}. Each "
            "trip that was due in it counts until it arrives."
        )
        yield Note(Topic.TRIPS, text, "study_period")
        if run_begin >= self.begin > 0:
            text = (
                f"The study period has no warm-up: the run starts on an empty road at {clock_text(run_begin)}. If the "
                "real road has traffic then, the delays are too low. Let the demand start earlier."
            )
            yield Note(Topic.DEMAND, text, "empty_start")


WHOLE_RUN = StudyPeriod()
