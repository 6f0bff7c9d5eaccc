"""A policy: when the managed lane is restricted or open to all, and to which vehicle groups."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cache, partial

from sumo_bridge.common.clock import DAY, clock_text, span_of_day
from sumo_bridge.common.errors import some
from sumo_bridge.common.notes import Note, Topic
from sumo_bridge.common.records import PolicyRecord
from sumo_bridge.common.settings import Settings, Source, TollSettings, load_settings
from sumo_bridge.readers.sumo_files.network import BUSES, CARPOOL
from sumo_bridge.road.corridor.model import Corridor, Layout
from sumo_bridge.road.policy.occupancy import SMALLEST_CARPOOL
from sumo_bridge.road.policy.pricing import Pricing
from sumo_bridge.road.policy.vehicle_groups import ValuesOfTime, group_of

AreOpen = tuple[bool, ...]  # By corridor, whether the managed lane is open to all.
PRICE_KEYS = {"price", "pricing", "schedule", "price_factor_by_class"}
IGNORED_BY = {"price": ("schedule", "density"), "schedule": ("fixed", "density", "speed")}  # Pricing rules, by setting.


class Policy:
    """That of one corridor."""

    def __init__(self, settings: Settings, corridor: str = "c1") -> None:
        self.given = settings.policy.of(corridor)
        self._spans = [span for text in self.given.hours if (span := span_of_day(text))]
        self._always_open = self.given.rule == "open"
        self._toll = settings.toll
        # The group of a vehicle class, an occupancy class and whether the vehicle is eligible.
        self.group = cache(partial(group_of, self.given, settings.toll))
        # The setting is the violators' share of all who use the lane. This is their number for each lawful user.
        self.violators_per_user = self.given.violators / (1 - self.given.violators)
        self._pricing = Pricing(settings.toll) if self.is_tolled else None
        schedule = self._pricing.schedule if self._pricing else None
        price_changes = schedule.times if schedule else ()
        self._bounds = [*(bound for span in self._spans for bound in span), *price_changes]

    @property
    def is_tolled(self) -> bool:
        return self.given.rule == "toll"

    @property
    def is_by_vehicle(self) -> bool:
        """Whether vehicles of one class can differ in their right, by a toll or by the persons aboard."""
        return self.is_tolled or self.may_bar_eligible

    @property
    def may_bar_eligible(self) -> bool:
        """Whether a vehicle that the network allows in the lane may lack the right: it is too empty, or must pay."""
        carpools_pay = self.is_tolled and self._toll.carpool_price_share > 0
        return carpools_pay or (bool(self.given.min_occupancy) and not self._always_open)

    @property
    def ever_opens(self) -> bool:
        return any(map(self.is_open, [0, *self._bounds]))

    @property
    def is_plain(self) -> bool:
        """Whether the network's permissions alone express the policy, so that nothing needs to be enforced."""
        return not (self.is_tolled or self.ever_opens or self.given.violators or self.given.min_occupancy)

    def is_open(self, time: float) -> bool:
        """Whether the lane is open to all. That includes times when a fixed or scheduled price is 0.

        The hours of operation repeat every day, and may run past midnight.
        """
        is_free = self._pricing is not None and self._pricing.is_set_ahead and self._pricing.set_ahead(time) == 0
        return self._always_open or is_free or (bool(self._spans) and not self._within(time))

    def next_switch(self, time: float) -> float:
        """The first moment after `time` at which the lane opens or closes."""
        is_open = self.is_open(time)
        return next((bound for bound in self._bounds_after(time) if self.is_open(bound) != is_open), math.inf)

    def next_change(self, time: float) -> float:
        """The first moment after `time` at which the hours of operation begin or end, or a scheduled price starts."""
        return self._bounds_after(time)[0] if self._bounds else math.inf

    def switches(self, begin: float, end: float) -> Iterator[float]:
        time = self.next_switch(begin)
        while time < end:
            yield time
            time = self.next_switch(time)

    def name(self, corridor: Corridor) -> str:
        """The kind of lane, as a traffic engineer would call it."""
        if self._always_open:
            return "Shoulder open" if corridor.is_shoulder else "Open to all"
        if self.is_tolled:
            return "HOT lane"
        if hov_name := self._hov_name(corridor):
            return hov_name
        if corridor.is_shoulder:
            return "Shoulder closed"
        return "Bus lane" if corridor.eligible_classes <= BUSES else "Restricted lane"

    def describe(self, corridor: Corridor) -> str:
        given = self.given
        toll = self._toll
        if self._always_open:
            return "open to all"
        if self._pricing:
            text = f"toll by {toll.pricing}"
            if toll.pricing == "fixed":
                text = f"toll {self._pricing.held(toll.price):g}"
            if given.min_occupancy:
                text += f" for cars with under {given.min_occupancy} persons"
        else:
            text = self._hov_name(corridor) or ("closed shoulder" if corridor.is_shoulder else "restricted")
        if given.hours:
            text += f" during {' and '.join(given.hours)}"
        if given.violators:
            text += f" with {given.violators:.0%} violators"
        return text

    def _hov_name(self, corridor: Corridor) -> str | None:
        """Such as "HOV 3+". None if the lane is not for carpools."""
        minimum = self.given.min_occupancy
        if CARPOOL in corridor.eligible_classes or minimum:
            return f"HOV {minimum or SMALLEST_CARPOOL}+"
        return None

    def notes(self, begin: float, end: float) -> Iterator[Note]:
        """A note for each part of the policy that cannot have had its intended effect between `begin` and `end`."""
        if self._spans and not self._always_open and not self._within(begin) and self._next_span(begin) >= end:
            text = (
                f"The hours {', '.join(self.given.hours)} lie outside the run, which began at {clock_text(begin)} on "
                "SUMO's clock. The lane was open to all throughout."
            )
            yield Note(Topic.POLICY, text, "hours")

    def unused_toll_notes(self) -> Iterator[Note]:
        toll = self._toll
        if "rule" not in self.given.model_fields_set and toll.model_fields_set & PRICE_KEYS:
            text = "The settings have a price, but nobody is charged it. For that, use the setting rule=toll."
            yield Note(Topic.POLICY, text, "toll")
        for key, rules in IGNORED_BY.items():
            is_given = getattr(toll, key) != TollSettings.model_fields[key].default
            if self.is_tolled and is_given and toll.pricing in rules:
                text = f"The setting toll.{key} does nothing, since toll.pricing is '{toll.pricing}'."
                yield Note(Topic.POLICY, text, key)

    def _bounds_after(self, time: float) -> list[float]:
        """The boundaries of the hours and of the price schedule after `time`, today and tomorrow, in order."""
        moments = (time // DAY * DAY + day + bound for day in (0, DAY) for bound in self._bounds)
        return sorted(moment for moment in moments if moment > time)

    def _within(self, time: float) -> bool:
        return any((time - start) % DAY < ((end - start) % DAY or DAY) for start, end in self._spans)

    def _next_span(self, time: float) -> float:
        return time + min((start - time) % DAY for start, _ in self._spans)


class Policies(list[Policy]):
    """The policies of all corridors, by the corridor's index."""

    def __init__(self, settings: Settings, layout: Layout) -> None:
        for name in settings.policy.by_corridor:
            layout.corridor_number(name, "policy.by_corridor")
        self._corridors = layout.corridors
        super().__init__(Policy(settings, corridor.id) for corridor in layout.corridors)
        self.values = ValuesOfTime(settings.toll)
        self.is_plain = all(policy.is_plain for policy in self)

    def are_open(self, time: float) -> AreOpen:
        return tuple(policy.is_open(time) for policy in self)

    def next_change(self, time: float) -> float:
        return min(policy.next_change(time) for policy in self)

    def describe(self) -> list[PolicyRecord]:
        return [
            {
                "corridor": corridor.id,
                "description": policy.describe(corridor),
                "changed_lanes": [] if policy.is_plain else corridor.managed_lanes,
            }
            for policy, corridor in zip(self, self._corridors, strict=True)
        ]

    def notes(self, begin: float, end: float) -> Iterator[Note]:
        """For a run from `begin` to `end`."""
        yield from next((policy for policy in self if policy.is_tolled), self[0]).unused_toll_notes()
        yield from dict.fromkeys(note for policy in self for note in policy.notes(begin, end))
        changed = [record["corridor"] for record in self.describe() if record["changed_lanes"]]
        if len(changed) > 1:
            text = (
                f"A policy applies to each of the corridors {some(changed)}. To leave one as it is, use a setting such "
                f"as by_corridor.{changed[-1]}.rule=restricted, or name the lanes that you mean with `managed_lanes`."
            )
            yield Note(Topic.POLICY, text, "corridors")


def idle_hours_notes(in_force: Settings, sources: Iterable[Source | Settings]) -> Iterator[str]:
    """Yield a note if one source gives both `hours` and rule=open. A design that opens a part-time lane is no fault."""

    def has_both(settings: Settings) -> bool:
        return any(policy.hours and policy.rule == "open" for policy in settings.policy.all_policies)

    if has_both(in_force) and any(has_both(load_settings(source)) for source in sources):
        yield (
            "The setting hours does nothing under rule=open. It says when the lane is restricted, or a shoulder is "
            "closed. Leave out rule=open, and the lane is open at all other times."
        )


def changed_lanes_sentences(policies: Iterable[PolicyRecord]) -> list[str]:
    """Say which lanes the policies of a result changed."""
    rules: dict[tuple[str, ...], dict[str, None]] = defaultdict(dict)
    for record in policies:
        if lanes := record["changed_lanes"]:
            rules[record["corridor"], *lanes][record["description"]] = None
    return [
        f"On corridor {corridor}, the policy ({some(descriptions)}) changed these lanes and no others: {some(lanes)}."
        for (corridor, *lanes), descriptions in rules.items()
    ]
