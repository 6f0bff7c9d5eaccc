"""When the managed lane is restricted, and who breaks the rule."""

import math
from collections.abc import Iterator

from sumo_bridge.clock import DAY, clock_text, span_of_day
from sumo_bridge.policy.people import People
from sumo_bridge.settings import Settings

ORDINARY = "passenger"


class Policy:
    def __init__(self, settings: Settings) -> None:
        self._given, self.people = settings.policy, People(settings)
        self._spans = [span for text in self._given.hours if (span := span_of_day(text))]
        self._always_open = self._given.rule == "open"
        self._mean_occupancy = settings.occupancy.eligible

    @property
    def ever_opens(self) -> bool:
        return self._always_open or bool(self._spans)

    @property
    def is_plain(self) -> bool:
        """Whether the network's permissions say it all."""
        return not (self.ever_opens or self._given.violators or self.people.too_few_share)

    @property
    def violators_per_user(self) -> float:
        """For each vehicle that has a right to the lane. The setting is their share of both together."""
        return self._given.violators / (1 - self._given.violators)

    def is_open(self, time: float) -> bool:
        """To all. The hours come back every day, and may run past midnight."""
        within = any((time - start) % DAY < ((end - start) % DAY or DAY) for start, end in self._spans)
        return self._always_open or (bool(self._spans) and not within)

    def next_switch(self, time: float) -> float:
        """The first moment after `time` at which the lane opens or closes."""
        midnight, is_open = time // DAY * DAY, self.is_open(time)
        bounds = sorted(midnight + day + bound for day in (0, DAY) for span in self._spans for bound in span)
        return next((bound for bound in bounds if bound > time and self.is_open(bound) != is_open), math.inf)

    def switches(self, begin: float, end: float) -> Iterator[float]:
        while (begin := self.next_switch(begin)) < end:
            yield begin

    def describe(self, is_for_carpools: bool) -> str:
        given = self._given
        if self._always_open:
            return "open to all"
        words = [f"HOV {given.min_occupancy or 2}+" if is_for_carpools or given.min_occupancy else "restricted"]
        words += [f"from {' and '.join(given.hours)}"] if given.hours else []
        return " ".join([*words, *([f"with {given.violators:.0%} violators"] if given.violators else [])])

    def notes(self, begin: float, end: float) -> Iterator[tuple[str, str]]:
        """A case and a text for each part of the policy that cannot have done what was meant."""
        if self._spans and not self._always_open and self.is_open(begin) and self.next_switch(begin) >= end:
            yield (
                "hours",
                f"The hours {', '.join(self._given.hours)} lie outside the run, which began at {clock_text(begin)} on "
                "SUMO's clock. The lane was open to all throughout.",
            )
        if self.people.too_few_share == 1 and not self._always_open:
            yield (
                "occupancy",
                f"No carpool has {self._given.min_occupancy} persons, since their mean is {self._mean_occupancy:g}. "
                "Raise the setting occupancy.eligible.",
            )
