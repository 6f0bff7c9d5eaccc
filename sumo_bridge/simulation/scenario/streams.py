"""The demand of a corridor file: the inflow at each entrance, divided into origin-destination streams."""

from bisect import bisect
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from sumo_bridge.common.clock import clock_text
from sumo_bridge.common.errors import InputError
from sumo_bridge.simulation.scenario.counts import (
    BUS_SHARE,
    ELIGIBLE_SHARE,
    MAINLINE,
    TRUCK_SHARE,
    Counts,
    Profile,
    read_counts,
)
from sumo_bridge.simulation.scenario.spec import CorridorSpec, Flowing, RampSpec

MAX_VEHICLES = 10_000_000
ROUNDING = 1e-9
BUS = "bus"  # Buses drive the whole mainline.


class Stream(NamedTuple):
    """One vehicle type's flow from origin to destination in one period. None is the mainline's start or end."""

    origin: RampSpec | None
    destination: RampSpec | None
    driver: str
    period: int
    begin: float
    end: float
    flow: float  # veh/h


@dataclass
class CorridorDemand:
    source: Path
    spec: CorridorSpec
    inflows: dict[str, Profile]  # Of the mainline and the on-ramps.
    counts: Counts
    _reachable: dict[tuple[str, str], list[RampSpec]] = field(default_factory=dict)

    @property
    def counts_file(self) -> Path | None:
        return _counts_file(self.source, self.spec)

    @property
    def begin(self) -> float:
        return min(profile[0][0] for profile in self.inflows.values())

    def streams(self, eligible_share: float | None) -> Iterator[Stream]:
        """All streams of the demand. `eligible_share`, if given, overrides the share in the file."""
        exit_shares = cache(partial(self.exit_shares, eligible=eligible_share))
        for origin in self._origins:
            for period, (begin, end, flow) in enumerate(self._periods(origin)):
                for driver, type_share in self._type_shares(origin, begin, eligible_share).items():
                    for destination, part in self._destination_shares(origin, driver, exit_shares(begin)):
                        yield Stream(origin, destination, driver, period, begin, end, flow * type_share * part)

    @property
    def _origins(self) -> list[RampSpec | None]:
        return [None, *self.spec.on_ramps]

    def _periods(self, origin: RampSpec | None) -> Iterator[tuple[float, float, float]]:
        """The origin's periods as (begin, end, flow), split at the count intervals if type or exit shares vary."""
        shares_change = self.counts.shares or self.counts.flows.keys() - self.inflows.keys()
        cuts = []
        if shares_change:
            cuts = sorted({time for begin, end, _ in self.counts.flows[MAINLINE] for time in (begin, end)})
        for begin, end, flow in self.inflows[name_of(origin)]:
            inner = cuts[bisect(cuts, begin) : bisect(cuts, end)]
            for start, stop in pairwise(dict.fromkeys([begin, *inner, end])):
                yield start, stop, flow

    def _type_shares(self, origin: RampSpec | None, time: float, eligible: float | None) -> dict[str, float]:
        """Each vehicle type's share of the origin's flow. The eligible share is one of the cars alone."""
        if origin and origin.is_direct:
            return {"hov": 1.0}
        given = self.spec.demand
        if eligible is None:
            eligible = self._counted_share(ELIGIBLE_SHARE, time, given.eligible_share)
        no_trucks = 1 - self._counted_share(TRUCK_SHARE, time, given.truck_share)
        buses = 0.0 if origin else self._bus_share(time)
        cars = no_trucks - buses
        if cars < -ROUNDING:
            raise InputError(
                f"{self.source}: demand: buses and trucks are over 100% of the mainline's flow. Lower one."
            )
        shares = {"car": cars * (1 - eligible), "hov": cars * eligible, "truck": 1 - no_trucks}
        if buses:
            shares[BUS] = buses
        return shares

    def _bus_share(self, time: float) -> float:
        given = self.spec.demand
        mainline = self.inflow(None, time)
        from_flow = given.buses_veh_h / mainline if mainline else 0.0
        return self._counted_share(BUS_SHARE, time, given.bus_share or from_flow)

    def _counted_share(self, column: str, time: float, default: float) -> float:
        """The share in this column of the counts. Between their intervals, the last one holds on."""
        if column not in self.counts.shares:
            return default
        _, _, share = _period_at(self.counts.shares[column], time)
        return share

    def _exits(self, origin: RampSpec | None, driver: str) -> list[RampSpec]:
        """The off-ramps that this vehicle type can reach from the origin, in driving order."""
        key = name_of(origin), driver
        if key not in self._reachable:
            self._reachable[key] = [] if driver == BUS else list(self._find_exits(origin, driver))
        return self._reachable[key]

    def _find_exits(self, origin: RampSpec | None, driver: str) -> Iterator[RampSpec]:
        start, group = (origin.at_m, origin.group) if origin else (0.0, "gp")
        for ramp in self.spec.off_ramps:
            if ramp.at_m > start and (driver == "hov" or not ramp.is_direct):
                between = self.spec.sections_in(start, ramp.auxiliary[0])
                if ramp.group == group or any(section.access.lets_across for section in between):
                    yield ramp
                elif origin is None:
                    raise InputError(
                        f"{self.source}: ramp '{ramp.name}' cannot be reached. Put an access point (a section "
                        "with access = 'gate') upstream of it."
                    )

    def _destination_shares(
        self, origin: RampSpec | None, driver: str, shares: dict[str, float]
    ) -> Iterator[tuple[RampSpec | None, float]]:
        """Each off-ramp takes its share of the traffic that can reach it; the rest drives to the end."""
        left = 1.0
        for ramp in self._exits(origin, driver):
            share = shares.get(ramp.name, 0.0)
            yield ramp, left * share
            left *= 1 - share
        yield None, left

    def exit_shares(self, time: float, eligible: float | None) -> dict[str, float]:
        """The exit share of each off-ramp at `time`.

        For a ramp with counts, it is the count divided by the flow that can reach the ramp. Travel time is ignored:
        that flow consists of the vehicles that depart in the same interval.
        """
        shares: dict[str, float] = {}
        on_road = [  # For each origin and vehicle type: the off-ramps that it can reach, and its remaining flow.
            ({ramp.name for ramp in self._exits(origin, driver)}, share * self.inflow(origin, time))
            for origin in self._origins
            for driver, share in self._type_shares(origin, time, eligible).items()
        ]
        for ramp in self.spec.off_ramps:
            passing = sum(flow for exits, flow in on_road if ramp.name in exits)
            shares[ramp.name] = share = self._exit_share(ramp, time, passing)
            on_road = [(exits, flow * (1 - share) if ramp.name in exits else flow) for exits, flow in on_road]
        return shares

    def inflow(self, origin: RampSpec | None, time: float) -> float:
        return _value_at(self.inflows[name_of(origin)], time)

    def _exit_share(self, ramp: RampSpec, time: float, passing: float) -> float:
        if ramp.name not in self.counts.flows:
            return ramp.share or 0.0
        counted = _value_at(self.counts.flows[ramp.name], time)
        if counted > passing * (1 + ROUNDING):
            when = clock_text(time) if self.counts.is_clock else f"{time:g} s"
            raise InputError(
                f"{self.source.parent / str(self.spec.demand.counts)}: from {when}, {counted:,.0f} veh/h leave by "
                f"'{ramp.name}', but only {passing:,.0f} can reach it. Check the columns, and the ramps' order."
            )
        return min(1.0, counted / passing) if passing else 0.0


def read_corridor_demand(path: Path, spec: CorridorSpec) -> CorridorDemand:
    counts = _counts(path, spec)
    origins: dict[str, Flowing] = {MAINLINE: spec.demand, **{ramp.name: ramp for ramp in spec.on_ramps}}
    inflows: dict[str, Profile] = {}
    for name, origin in origins.items():
        if (origin.flow_veh_h is None) != (name in counts.flows):
            raise InputError(f"{path}: give '{name}' either flow_veh_h or a column in the counts file, and not both.")
        inflows[name] = counts.flows.get(name) or _flows_from_spec(path, spec, name, origin.flow_veh_h or [], counts)
    for ramp in spec.ramps:
        is_counted = ramp.name in counts.flows
        if ramp.share is None and not is_counted and not ramp.is_on:
            raise InputError(f"{path}: give the off-ramp '{ramp.name}' a share, or a column in the counts file.")
        if ramp.share is not None and is_counted:
            counts.notes.append(f"{path}: '{ramp.name}' is an off-ramp with counts, so its share is not used.")
    vehicles = sum((end - begin) * flow / 3600 for profile in inflows.values() for begin, end, flow in profile)
    if vehicles > MAX_VEHICLES:
        raise InputError(f"{path}: demand: {vehicles:,.0f} vehicles is over the limit of {MAX_VEHICLES:,}.")
    return CorridorDemand(path, spec, inflows, counts)


def name_of(place: RampSpec | None) -> str:
    """The name of an origin or a destination."""
    return place.name if place else MAINLINE


def _counts_file(path: Path, spec: CorridorSpec) -> Path | None:
    if spec.demand.counts:
        return path.parent / spec.demand.counts.replace("\\", "/")
    return None


def _counts(path: Path, spec: CorridorSpec) -> Counts:
    file = _counts_file(path, spec)
    if file is None:
        return Counts()
    first = spec.sections[0]
    lanes = {MAINLINE: (first.lanes or spec.lanes) + spec.managed_lanes_in(first)}
    return read_counts(file, lanes | {ramp.name: 1 for ramp in spec.ramps}, spec.demand.sheet)


def _flows_from_spec(path: Path, spec: CorridorSpec, name: str, flows: list[float], counts: Counts) -> Profile:
    """The profile for a `flow_veh_h` list. With a counts file and no `time_s`, it uses the count intervals."""
    periods = list(pairwise(spec.demand.time_s))
    counted = [(begin, end) for begin, end, _ in counts.flows.get(MAINLINE, [])]
    if len(flows) == 1:
        whole = counted or periods
        return [(whole[0][0], whole[-1][1], flows[0])]
    if counted and "time_s" not in spec.demand.model_fields_set:
        periods = counted
    if len(flows) != len(periods):
        raise InputError(
            f"{path}: flow_veh_h of '{name}' has {len(flows)} values, but "
            f"{'the counts make' if periods is counted else 'demand.time_s makes'} {len(periods)} periods. Give one "
            "value for each period, or a single one."
        )
    if counted and (periods[0][0] >= counted[-1][1] or periods[-1][1] <= counted[0][0]):
        counts.notes.append(f"{path}: demand.time_s lies outside the counts, so '{name}' flows at another time.")
    return [(*period, flow) for period, flow in zip(periods, flows, strict=True)]


def _period_at(profile: Profile, time: float) -> tuple[float, float, float]:
    """The last period that has begun at `time`, or the first period if none has begun."""
    return profile[max(0, bisect(profile, time, key=lambda period: period[0]) - 1)]


def _value_at(profile: Profile, time: float) -> float:
    """The value of the period that contains `time`, or 0 outside all periods."""
    begin, end, value = _period_at(profile, time)
    return value if begin <= time < end else 0.0
