"""The performance measures of a run.

Each is declared here once: its key, formula, label, unit and definition, and where a report shows it. Run summaries,
study tables, statistics and charts all use this list.
"""

import math
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Flag, StrEnum, auto
from typing import Any, Generic, TypeVar

import numpy as np

from sumo_bridge.common.clock import HOUR
from sumo_bridge.common.errors import InputError, suggest
from sumo_bridge.common.modes import MILE, Units
from sumo_bridge.common.records import RunRecord, Summary
from sumo_bridge.results.phrases import simulator_name
from sumo_bridge.results.thresholds import AT_STANDARD, STANDARD, Threshold
from sumo_bridge.results.totals import (
    CorridorTotals,
    MeteringTotals,
    PersonFlows,
    SteeringTotals,
    TollTotals,
    TripSums,
    TripTotals,
    VehicleTotals,
    known,
    share,
)
from sumo_bridge.road.corridor.model import GP, GROUPS, MANAGED, Group

# By unit. The others have one.
DECIMALS = {"": 3, "veh": 0, "veh/h": 0, "persons": 0, "persons/h": 0, "money": 2, "km": 0, "mi": 0}
MOST_MORE_DECIMALS = 3
WHOLE_UNITS = ("veh", "persons")
QUARTER_NAMES = ("lowest", "second", "third", "highest")  # Quartiles of the value of time.
Totals = TypeVar("Totals")


class Verdict(StrEnum):
    """What the confidence interval of a difference shows. NOISE means not statistically significant."""

    NOISE = "within noise"
    LOWER = "lower"
    HIGHER = "higher"
    NO_INTERVAL = "no interval"


class Shown(Flag):
    """Where a report shows a measure. Stored summaries and tables always have them all."""

    SUMMARY = auto()  # The table of a run or of a study's models, and the list of definitions.
    MODEL_CHARTS = auto()
    DESIGN_CHARTS = auto()
    DESIGN_TABLE = auto()
    TOLL_TABLE = auto()
    METER_TABLE = auto()
    CLASS_TABLE = auto()  # These are also calculated for each vehicle class.
    IF_ANY = auto()  # An unwanted event, such as a collision. A study omits it if it never occurred.


SUMMARY = Shown.SUMMARY
BY_CLASS = Shown.CLASS_TABLE
EVERYWHERE = SUMMARY | Shown.MODEL_CHARTS | Shown.DESIGN_CHARTS | Shown.DESIGN_TABLE
IN_CHARTS = EVERYWHERE & ~Shown.DESIGN_TABLE
FOR_TOLLS = SUMMARY | Shown.TOLL_TABLE
FOR_MODELS = SUMMARY | Shown.MODEL_CHARTS
FOR_METERS = SUMMARY | Shown.METER_TABLE
FOR_DESIGNS = SUMMARY | Shown.DESIGN_TABLE
INCIDENT = SUMMARY | Shown.IF_ANY


@dataclass(frozen=True)
class Measure(Generic[Totals]):
    key: str
    source: type[Totals]  # A run that has no such totals has no value for the measure.
    value: Callable[[Totals], float | None]
    label: str
    unit: str  # "share" is a fraction, shown in per cent.
    definition: str
    shown: Shown = EVERYWHERE
    standard: Threshold | None = None
    more_is_better: bool = False  # When a study is ranked by it.
    us_label: str = ""  # The label of a distance in miles.

    def in_units(self, units: Units) -> "Measure[Totals]":
        """The measure as a report shows it. Stored values are always metric."""
        if units is Units.US and self.unit == "km":
            return replace(self, label=self.us_label or self.label, unit="mi")
        return self

    @property
    def scale(self) -> float:
        return {"share": 100.0, "mi": 1000 / MILE}.get(self.unit, 1.0)

    @property
    def symbol(self) -> str:
        return {"share": "%", "money": "$"}.get(self.unit, self.unit)

    @property
    def title(self) -> str:
        if self.unit in ("", "persons"):
            return self.label
        return f"{self.label} ({self.symbol})"

    def stored(self, value: float | None) -> float | None:
        """The value to store. Counts of vehicles and persons are rounded to integers."""
        if value is None:
            return None
        return round(value) if self.unit in WHOLE_UNITS else float(value)

    def number(self, value: float | None, sign: str = "", more_decimals: int = 0) -> str:
        if value is None or math.isnan(value):
            return "n/a"
        return f"{value * self.scale:{sign}z,.{DECIMALS.get(self.unit, 1) + more_decimals}f}"

    @property
    def difference_unit(self) -> str:
        return "percentage points" if self.unit == "share" else self.symbol

    def amount(self, difference: float) -> str:
        """A difference with its unit, for a sentence."""
        return f"{self.number(difference, '', self.decimals_to_show(difference))} {self.difference_unit}".strip()

    def decimals_to_show(self, difference: float) -> int:
        """The further decimals that keep a small difference from being shown as 0."""
        size = abs(difference) * self.scale
        usual = DECIMALS.get(self.unit, 1)
        return next((more for more in range(MOST_MORE_DECIMALS + 1) if round(size, usual + more) > 0), 0)

    def level(self, value: float | None) -> str:
        """Format a value of the measure (not a difference). Rounding never changes whether it meets its standard."""
        if self.standard and value is not None:
            return self.standard.points(value)
        return self.number(value)


def _by_value_of_time(quarter: int) -> tuple[Measure[VehicleTotals], Measure[VehicleTotals]]:
    """Trip time and cost for one quartile of the value of time.

    Every summary stores them, so that designs can be compared. Reports show them only if there is a toll.
    """
    name = QUARTER_NAMES[quarter]
    which = f"in the {name} quarter by value of time."

    def sums(totals: VehicleTotals) -> TripSums:
        return totals.by_value_of_time[quarter]

    return (
        Measure(
            f"mean_trip_quarter{quarter + 1}_s", VehicleTotals, lambda totals: sums(totals).mean_time,
            f"Trip time, {name} quarter", "s", f"Trip time of the ineligible vehicles {which}", Shown(0),
        ),
        Measure(
            f"mean_cost_quarter{quarter + 1}", VehicleTotals,
            lambda totals: share(sums(totals).cost, sums(totals).count), f"Trip cost, {name} quarter", "money",
            f"Tolls and the value of the trip time, for an ineligible vehicle {which}", Shown(0),
        ),
    )  # fmt: skip


def _person_throughput(group: Group, lane: str) -> Measure[PersonFlows]:
    return Measure(
        f"person_throughput_{GROUPS[group]}_h_lane", PersonFlows, lambda flows: flows.peaks[group].per_hour,
        f"Person throughput, {lane}", "persons/h",
        f"The persons that one {lane} carries in its busiest 15 minutes, as a mean over the road that has a managed "
        "lane. Shorter runs have none.", FOR_DESIGNS, more_is_better=True,
    )  # fmt: skip


def _95th_percentile(values: Sequence[float]) -> float | None:
    return float(np.percentile(values, 95)) if values else None


TIME_BY_VALUE, COST_BY_VALUE = zip(*map(_by_value_of_time, range(len(QUARTER_NAMES))), strict=True)
# In each entry, the first line defines the calculation, and the other lines define the presentation.
_DECLARED: tuple[Measure[Any], ...] = (
    Measure(
        "mean_trip_s", TripTotals, lambda trips: trips.vehicles.mean_time,
        "Trip time", "s",
        "Mean time from the wish to depart until arrival. Waiting to enter counts, and so does the time so far of "
        "trips that never finished or never entered. A bus's dwell time at its stops counts. Parking and all other "
        "planned stops do not.", IN_CHARTS | BY_CLASS,
    ),
    Measure(
        "mean_trip_eligible_s", TripTotals, lambda trips: trips.eligible.mean_time,
        "Trip time, eligible", "s",
        "Trip time of the vehicles that the network lets into the managed lane, such as carpools, under any policy.",
        IN_CHARTS,
    ),
    Measure(
        "mean_trip_ineligible_s", TripTotals, lambda trips: trips.ineligible.mean_time,
        "Trip time, ineligible", "s", "Trip time of all other vehicles.", IN_CHARTS,
    ),
    Measure(
        "mean_person_trip_s", TripTotals, lambda trips: trips.persons.mean_time,
        "Trip time, by person", "s", "Mean trip time over the persons in the vehicles.", SUMMARY,
    ),
    Measure(
        "p95_trip_s", VehicleTotals, lambda vehicles: _95th_percentile(vehicles.trip_times),
        "Trip time, 95th percentile", "s", "One vehicle's trip in twenty takes longer.", SUMMARY | Shown.DESIGN_CHARTS,
    ),
    Measure(
        "planning_time_index", VehicleTotals, lambda vehicles: _95th_percentile(vehicles.travel_time_indices),
        "Planning time index", "",
        "Travel time reliability: the 95th percentile, over the finished trips, of the trip time divided by the same "
        "trip's time without delay. At 1.5, a driver must allow 50% more time to be late on only one trip in twenty.",
        FOR_DESIGNS,
    ),
    Measure(
        "mean_delay_s", TripTotals, lambda trips: trips.vehicles.mean_delay,
        "Delay", "s", "Mean time lost against driving at the desired speed, plus waiting to enter.", SUMMARY | BY_CLASS,
    ),
    Measure(
        "mean_delay_eligible_s", TripTotals, lambda trips: trips.eligible.mean_delay,
        "Delay, eligible", "s", "Delay of the eligible vehicles.", SUMMARY,
    ),
    Measure(
        "mean_delay_ineligible_s", TripTotals, lambda trips: trips.ineligible.mean_delay,
        "Delay, ineligible", "s", "Delay of all other vehicles.", SUMMARY,
    ),
    Measure(
        "person_hours", TripTotals, lambda trips: trips.persons.time / HOUR,
        "Person-hours", "h", "The total travel time of all persons in the vehicles.", IN_CHARTS | BY_CLASS,
    ),
    Measure(
        "vehicle_hours", TripTotals, lambda trips: trips.vehicles.time / HOUR,
        "Vehicle-hours", "h", "Total trip time.", FOR_DESIGNS | BY_CLASS,
    ),
    Measure(
        "vehicle_km", TripTotals, lambda trips: trips.vehicles.distance / 1000,
        "Vehicle distance", "km", "The distance that all vehicles drove, on the whole network.", SUMMARY | BY_CLASS,
        us_label="VMT",
    ),
    Measure(
        "person_km", TripTotals, lambda trips: trips.persons.distance / 1000,
        "Person distance", "km", "The distance that all persons travelled in vehicles.", SUMMARY | BY_CLASS,
        more_is_better=True, us_label="PMT",
    ),
    Measure(
        "co2_kg", TripTotals, lambda trips: known(trips.vehicles.co2),
        "CO2", "kg", "From SUMO's emission model, with the setting emissions=true.", FOR_DESIGNS | BY_CLASS,
    ),
    Measure(
        "fuel_kg", TripTotals, lambda trips: known(trips.vehicles.fuel),
        "Fuel", "kg", "From SUMO's emission model, with the setting emissions=true.", SUMMARY | BY_CLASS,
    ),
    Measure(
        "throughput_veh_h", CorridorTotals, lambda road: road.throughput.per_hour,
        "Throughput", "veh/h",
        "The highest 15-minute flow through the last cell of the corridors, in all lanes. Shorter runs have none.",
        FOR_MODELS | FOR_DESIGNS, more_is_better=True,
    ),
    _person_throughput(GP, "GP lane"),
    _person_throughput(MANAGED, "managed lane"),
    Measure(
        "managed_share", CorridorTotals, lambda road: share(road.distance[MANAGED], road.distance.sum()),
        "Managed-lane share", "share", "Share of the distance driven in the managed lane, where there is one.",
        more_is_better=True,
    ),
    Measure(
        AT_STANDARD, CorridorTotals, lambda road: road.standard.worst_share,
        "Managed lane at 45 mph", "share",
        "Share of the peak in which the managed lane's mean speed, over its whole length, is at least 45 mph. The "
        "worst direction and peak count. The US standard asks for 90%.",
        FOR_MODELS | FOR_DESIGNS | FOR_TOLLS, STANDARD, more_is_better=True,
    ),
    Measure(
        "revenue", TollTotals, lambda tolls: tolls.revenue,
        "Revenue", "money", "All tolls paid. $ stands for the currency of the prices.", FOR_TOLLS, more_is_better=True,
    ),
    Measure(
        "paying_veh", TollTotals, lambda tolls: tolls.paying_vehicles,
        "Paying vehicles", "veh", "Those that paid a toll, once or more.", FOR_TOLLS, more_is_better=True,
    ),
    Measure(
        "mean_toll", TollTotals, lambda tolls: share(tolls.revenue, tolls.paying_vehicles),
        "Mean toll", "money", "Revenue for each paying vehicle.", FOR_TOLLS,
    ),
    Measure(
        "saved_s_per_money", TollTotals, lambda tolls: share(tolls.time_saved, tolls.revenue),
        "Time saved for $1", "s",
        "What the GP lanes beside them would have taken longer, for the stretch that payers drove, over the revenue.",
        FOR_TOLLS, more_is_better=True,
    ),
    Measure(
        "ramp_wait_s", MeteringTotals,
        lambda meters: share(meters.waiting_time, meters.released + meters.still_queued),
        "Wait at ramp meters", "s",
        "The mean time that a metered vehicle loses before the stop line, also behind the ramp's start.", FOR_METERS,
    ),
    Measure(
        "ramp_wait_hours", MeteringTotals, lambda meters: meters.waiting_time / HOUR,
        "Total wait at ramp meters", "h", "That wait, over all vehicles. It is part of the vehicle-hours.", FOR_METERS,
    ),
    Measure(
        "ramp_queue_veh", MeteringTotals, lambda meters: meters.longest_queue,
        "Longest ramp queue", "veh", "The longest queue at any meter, as a mean over one period.", FOR_METERS,
    ),
    Measure(
        "crossings", CorridorTotals, lambda road: road.crossings,
        "Crossings", "veh", "Lane changes by eligible vehicles into or out of the managed lane.",
        FOR_MODELS,
    ),
    Measure(
        "share_error", CorridorTotals, lambda road: road.shares.mean_error(),
        "Share error", "",
        "How far the share of eligible vehicles that came out of an interface in the managed lane was from the share "
        "that the model asked for, over the whole run. The mean over interfaces, weighted by eligible vehicles.",
        SUMMARY,
    ),
    Measure(
        "compliance", SteeringTotals, lambda steering: steering.compliance.value,
        "Compliance", "share", "Share of steered passages that ended in the group asked for.", SUMMARY,
        more_is_better=True,
    ),
    Measure(
        "crossing_completion", SteeringTotals, lambda steering: steering.completion.value,
        "Crossings completed", "share", "Share of the requested crossings that were made.", SUMMARY,
        more_is_better=True,
    ),
    Measure(
        "imbalance", CorridorTotals, lambda road: road.imbalance.value,
        "Demand/supply imbalance", "",
        "|a - b| / (a + b) for the two groups' demand/supply ratios under the realised splits, averaged over "
        "interfaces and periods by eligible vehicles. 0 is balance; 1 is one group unused.", FOR_MODELS,
    ),
    Measure(
        "backlog_veh", TripTotals, lambda trips: trips.backlog,
        "Backlog", "veh", "The most vehicles waiting to enter the network at one time.", SUMMARY,
    ),
    Measure(
        "vehicles", TripTotals, lambda trips: trips.vehicles.count,
        "Vehicles", "veh", "All that were due to depart, but for any that SUMO could never insert.",
        FOR_DESIGNS | BY_CLASS, more_is_better=True,
    ),
    Measure(
        "persons", TripTotals, lambda trips: trips.persons.count,
        "Persons", "persons", "All who travel in those vehicles, by what SUMO knows or else by the settings occupancy.",
        FOR_DESIGNS | BY_CLASS, more_is_better=True,
    ),
    Measure(
        "unfinished_veh", TripTotals, lambda trips: trips.unfinished,
        "Unfinished trips", "veh", "Entered but did not arrive.", INCIDENT,
    ),
    Measure(
        "never_entered_veh", TripTotals, lambda trips: trips.never_entered,
        "Never entered", "veh", "Still waiting to enter at the end.", INCIDENT,
    ),
    Measure(
        "discarded_veh", VehicleTotals, lambda vehicles: vehicles.discarded,
        "Discarded", "veh", "Dropped by SUMO under max-depart-delay; each counts as a trip of that length.", INCIDENT,
    ),
    Measure(
        "teleports", VehicleTotals, lambda vehicles: vehicles.teleports,
        "Teleports", "veh", "As counted by SUMO.", INCIDENT,
    ),
    Measure(
        "collisions", VehicleTotals, lambda vehicles: vehicles.collisions,
        "Collisions", "veh", "As counted by SUMO.", INCIDENT,
    ),
    *TIME_BY_VALUE,
    *COST_BY_VALUE,
)  # fmt: skip
MEASURES = {measure.key: measure for measure in _DECLARED}


PERSON_HOURS = "person_hours"  # Designs are ranked by it, unless the user names another.
EMISSIONS = ("co2_kg", "fuel_kg")
KEY_MEASURES = (
    "mean_trip_s", "mean_trip_eligible_s", "mean_trip_ineligible_s", PERSON_HOURS, "vehicle_km", "co2_kg",
    "managed_share", AT_STANDARD, "revenue", "ramp_wait_s",
)  # fmt: skip


def measure_in(key: str, units: Units) -> Measure[Any]:
    return MEASURES[key].in_units(units)


def shown_in(place: Shown, units: Units = Units.METRIC) -> dict[str, Measure[Any]]:
    return {key: measure_in(key, units) for key, measure in MEASURES.items() if place in measure.shown}


def measure_key(key: str, keyword: str) -> str:
    if not isinstance(key, str) or key not in MEASURES:
        raise InputError(f"`{keyword}`: there is no performance measure '{key}'. {suggest(str(key), MEASURES)}")
    return key


def summarise(*totals: object) -> Summary:
    """The value of each measure that these totals give."""
    by_source = {type(source): source for source in totals}
    return {
        key: measure.stored(measure.value(by_source[measure.source]))
        for key, measure in MEASURES.items()
        if measure.source in by_source
    }


def summarise_classes(trips: TripTotals) -> dict[str, Summary]:
    """The measures of each vehicle class."""
    by_class = {}
    for name, of_class in trips.by_class().items():
        summary = summarise(of_class)
        by_class[name] = {key: summary[key] for key in shown_in(BY_CLASS)}
    return by_class


def values_by_key(summaries: Sequence[Mapping[str, Any]]) -> dict[str, list[float]]:
    """The values of each measure, over the runs that have one."""
    return {key: [summary[key] for summary in summaries if summary[key] is not None] for key in summaries[0]}


def mean_summary(summaries: Sequence[Summary]) -> Summary:
    values = values_by_key(summaries)
    return {key: MEASURES[key].stored(float(np.mean(of_key)) if of_key else None) for key, of_key in values.items()}


def mean_by_class(runs: Sequence[Mapping[str, Summary]]) -> dict[str, Summary]:
    """In a run without vehicles of a class, that class has totals of 0, and no means."""
    examples = {name: summary for run in runs for name, summary in run.items()}
    means = {}
    for name, example in sorted(examples.items()):
        absent = {key: None if value is None or key.startswith("mean_") else 0.0 for key, value in example.items()}
        means[name] = mean_summary([run.get(name, absent) for run in runs])
    return means


def summary_rows(record: RunRecord, units: Units, keys: Container[str] = MEASURES) -> list[list[str]]:
    """A run's summary as a table, without the measures that do not apply."""
    spread = record.get("spread")
    header = ["Measure", record["model"]]
    if spread:
        header = ["Measure", f"{record['model']}, mean of {len(record['demand_seeds'])} seeds", "Standard deviation"]
    rows = [header]
    for key, measure in shown_in(SUMMARY, units).items():
        value = record["summary"].get(key)
        if key in keys and value is not None:
            row = [measure.title, measure.level(value)]
            if spread:
                row.append(measure.number(spread.get(key)))
            rows.append(row)
    return rows


def key_rows(record: RunRecord, units: Units) -> list[list[str]]:
    """The rows of `summary_rows` that most users look for."""
    return summary_rows(record, units, KEY_MEASURES)


def run_sentence(record: RunRecord) -> str:
    summary = record["summary"]
    trip = summary["mean_trip_s"]
    managed_share = summary["managed_share"]
    if trip is None:
        took = "no trip times were recorded"
    else:
        took = f"the mean trip took {trip:,.1f} s"
    sentence = f"In {simulator_name(record)} under {record['model']}, {took}."
    if managed_share is not None:
        sentence += f" The managed lane carried {managed_share:.1%} of the traffic."
    return sentence


def class_rows(by_class: Mapping[str, Summary], units: Units, corner: str) -> list[list[str]]:
    """A table with a column for each vehicle class."""
    rows = [[corner, *by_class]]
    for key, measure in shown_in(BY_CLASS, units).items():
        values = [summary.get(key) for summary in by_class.values()]
        if any(value is not None for value in values):
            rows.append([measure.title, *map(measure.number, values)])
    return rows
