"""The demand of a corridor file: the inflow at each entrance, divided into origin-destination streams."""

from bisect import bisect
from collections.abc import Iterator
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
    """One vehicle type's flow in one period. Its origin and destination are the names of ramps, or MAINLINE."""

    origin: str
    destination: str
    driver: str
    period: int
    begin: float
    end: float
    rate: float  # veh/s


class CorridorDemand:
    def __init__(self, source: Path, spec: CorridorSpec) -> None:
        self.source = source
        self.spec = spec
        self.counts_file = _counts_file(source, spec)
        self.counts = _counts(self.counts_file, spec)
        self.inflows = _inflows(source, spec, self.counts)  # Of the mainline and the on-ramps.
        self._on_ramps = {ramp.name: ramp for ramp in spec.on_ramps}
        self._exits = cache(self._find_exits)

    @property
    def begin(self) -> float:
        return min(profile[0][0] for profile in self.inflows.values())

    def streams(self, eligible_share: float | None) -> Iterator[Stream]:
        """All streams of the demand. `eligible_share`, if given, overrides the share in the file."""
        exit_shares = cache(partial(self.exit_shares, eligible=eligible_share))
        for origin, profile in self.inflows.items():
            for period, (begin, end, flow) in enumerate(self._periods(profile)):
                for driver, type_share in self._type_shares(origin, begin, eligible_share).items():
                    for destination, part in self._destination_shares(origin, driver, exit_shares(begin)):
                        yield Stream(origin, destination, driver, period, begin, end, flow * type_share * part / 3600)

    def _periods(self, inflow: Profile) -> Iterator[tuple[float, float, float]]:
        """The inflow's periods as (begin, end, flow), split at the count intervals if type or exit shares vary."""
        counts = self.counts
        shares_change = counts.shares or counts.flows.keys() - self.inflows.keys()
        cuts = []
        if shares_change:
            cuts = sorted({time for begin, end, _ in counts.flows[MAINLINE] for time in (begin, end)})
        for begin, end, flow in inflow:
            inner = cuts[bisect(cuts, begin) : bisect(cuts, end)]
            for start, stop in pairwise(dict.fromkeys([begin, *inner, end])):
                yield start, stop, flow

    def _type_shares(self, origin: str, time: float, eligible: float | None) -> dict[str, float]:
        """Each vehicle type's share of the origin's flow. The eligible share is one of the cars alone."""
        on_ramp = self._on_ramps.get(origin)
        if on_ramp and on_ramp.is_direct:
            return {"hov": 1.0}
        given = self.spec.demand
        if eligible is None:
            eligible = self._counted_share(ELIGIBLE_SHARE, time, given.eligible_share)
        no_trucks = 1 - self._counted_share(TRUCK_SHARE, time, given.truck_share)
        buses = 0.0 if on_ramp else self._bus_share(time)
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
        mainline = self.inflow(MAINLINE, time)
        from_flow = given.buses_veh_h / mainline if mainline else 0.0
        return self._counted_share(BUS_SHARE, time, given.bus_share or from_flow)

    def _counted_share(self, column: str, time: float, default: float) -> float:
        """The share in this column of the counts. Between their intervals, the last one holds on."""
        if column not in self.counts.shares:
            return default
        _, _, share = _period_at(self.counts.shares[column], time)
        return share

    def _find_exits(self, origin: str, driver: str) -> list[str]:
        """The off-ramps that this vehicle type can reach from the origin, in driving order."""
        if driver == BUS:
            return []
        on_ramp = self._on_ramps.get(origin)
        start, group = (on_ramp.at_m, on_ramp.group) if on_ramp else (0.0, "gp")
        exits = []
        for ramp in self.spec.off_ramps:
            if ramp.at_m > start and (driver == "hov" or not ramp.is_direct):
                between = self.spec.sections_in(start, ramp.auxiliary[0])
                if ramp.group == group or any(section.access.lets_across for section in between):
                    exits.append(ramp.name)
                elif not on_ramp:
                    raise InputError(
                        f"{self.source}: ramp '{ramp.name}' cannot be reached. Put an access point (a section "
                        "with access = 'gate') upstream of it."
                    )
        return exits

    def _destination_shares(self, origin: str, driver: str, shares: dict[str, float]) -> Iterator[tuple[str, float]]:
        """Each off-ramp takes its share of the traffic that can reach it; the rest drives to the end."""
        left = 1.0
        for ramp in self._exits(origin, driver):
            yield ramp, left * shares[ramp]
            left *= 1 - shares[ramp]
        yield MAINLINE, left

    def exit_shares(self, time: float, eligible: float | None) -> dict[str, float]:
        """The exit share of each off-ramp at `time`.

        For a ramp with counts, it is the count divided by the flow that can reach the ramp. Travel time is ignored:
        that flow consists of the vehicles that depart in the same interval.
        """
        shares: dict[str, float] = {}
        on_road = [  # For each origin and vehicle type: the off-ramps that it can reach, and its remaining flow.
            (set(self._exits(origin, driver)), share * self.inflow(origin, time))
            for origin in self.inflows
            for driver, share in self._type_shares(origin, time, eligible).items()
        ]
        for ramp in self.spec.off_ramps:
            passing = sum(flow for exits, flow in on_road if ramp.name in exits)
            share = self._exit_share(ramp, time, passing)
            shares[ramp.name] = share
            on_road = [(exits, flow * (1 - share) if ramp.name in exits else flow) for exits, flow in on_road]
        return shares

    def inflow(self, origin: str, time: float) -> float:
        return _value_at(self.inflows[origin], time)

    def _exit_share(self, ramp: RampSpec, time: float, passing: float) -> float:
        if ramp.name not in self.counts.flows:
            return ramp.share or 0.0
        counted = _value_at(self.counts.flows[ramp.name], time)
        if counted > passing * (1 + ROUNDING):
            when = clock_text(time) if self.counts.is_clock else f"{time:g} s"
            raise InputError(
                f"{self.counts_file}: from {when}, {counted:,.0f} veh/h leave by "
                f"'{ramp.name}', but only {passing:,.0f} can reach it. Check the columns, and the ramps' order."
            )
        return min(1.0, counted / passing) if passing else 0.0


def _inflows(path: Path, spec: CorridorSpec, counts: Counts) -> dict[str, Profile]:
    """The flow at each entrance. This also checks that the demand is complete, and adds its notes to `counts`."""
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
    return inflows


def _counts_file(path: Path, spec: CorridorSpec) -> Path | None:
    if spec.demand.counts:
        return path.parent / spec.demand.counts.replace("\\", "/")
    return None


def _counts(file: Path | None, spec: CorridorSpec) -> Counts:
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
        source_of_periods = "the counts make" if periods is counted else "demand.time_s makes"
        raise InputError(
            f"{path}: flow_veh_h of '{name}' has {len(flows)} values, but "
            f"{source_of_periods} {len(periods)} periods. Give one "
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
