"""The figures of a summary: their names, units and definitions."""

from enum import StrEnum
from typing import Any, NamedTuple

DECIMALS = {"": 3, "veh": 0, "veh/h": 0, "persons": 0, "money": 2}  # By unit. The others have one.


class Verdict(StrEnum):
    """What an interval says of a difference."""

    NOISE = "within noise"
    LOWER = "lower"
    HIGHER = "higher"
    NO_INTERVAL = "no interval"


class Measure(NamedTuple):
    label: str
    unit: str  # "share" is a fraction, shown in per cent.
    definition: str

    @property
    def scale(self) -> float:
        return 100.0 if self.unit == "share" else 1.0

    @property
    def symbol(self) -> str:
        return "%" if self.unit == "share" else self.unit

    @property
    def title(self) -> str:
        return f"{self.label} ({self.symbol})" if self.unit not in ("", "persons", "money") else self.label

    def number(self, value: float | None, sign: str = "") -> str:
        if value is None or value != value:
            return "n/a"
        return f"{value * self.scale:{sign}z,.{DECIMALS.get(self.unit, 1)}f}"


MEASURES = {
    "mean_trip_s": Measure(
        "Trip time",
        "s",
        "Mean time from the wish to depart until arrival. Waiting to enter counts, and so does the time so far of "
        "trips that never finished or never entered.",
    ),
    "mean_trip_eligible_s": Measure(
        "Trip time, eligible",
        "s",
        "Trip time of the vehicles that the network lets into the managed lane, such as carpools, under any policy.",
    ),
    "mean_trip_ineligible_s": Measure("Trip time, ineligible", "s", "Trip time of all other vehicles."),
    "mean_person_trip_s": Measure("Trip time, by person", "s", "Mean trip time over the persons in the vehicles."),
    "p95_trip_s": Measure("Trip time, 95th percentile", "s", "One vehicle's trip in twenty takes longer."),
    "mean_delay_s": Measure(
        "Delay", "s", "Mean time lost against driving at the desired speed, plus waiting to enter."
    ),
    "mean_delay_eligible_s": Measure("Delay, eligible", "s", "Delay of the eligible vehicles."),
    "mean_delay_ineligible_s": Measure("Delay, ineligible", "s", "Delay of all other vehicles."),
    "person_hours": Measure("Person-hours", "h", "Total trip time, each vehicle weighted by the persons in it."),
    "vehicle_hours": Measure("Vehicle-hours", "h", "Total trip time."),
    "throughput_veh_h": Measure(
        "Throughput",
        "veh/h",
        "The highest 15-minute flow through the last cell of the corridors, in all lanes. Shorter runs have none.",
    ),
    "managed_share": Measure(
        "Managed-lane share", "share", "Share of the distance driven in the managed lane, where there is one."
    ),
    "managed_45mph_share": Measure(
        "Managed lane at 45 mph",
        "share",
        "Share of the time with traffic in which the managed lane's mean speed, over its whole length, is at least "
        "45 mph. The US standard asks for 90%.",
    ),
    "revenue": Measure("Revenue", "money", "All tolls paid, in the currency of the prices."),
    "paying_veh": Measure("Paying vehicles", "veh", "Those that paid a toll, once or more."),
    "mean_toll": Measure("Mean toll", "money", "Revenue for each paying vehicle."),
    "saved_s_per_money": Measure(
        "Time saved for 1 unit of money",
        "s",
        "What the GP lanes beside them would have taken longer, for the stretch that payers drove, over the revenue.",
    ),
    "crossings": Measure(
        "Crossings", "veh", "Passages of an interface in which an eligible vehicle came out in the other lane group."
    ),
    "share_error": Measure(
        "Share error",
        "",
        "How far the share of eligible vehicles that came out of an interface in the managed lane was from the share "
        "that the model asked for, over the whole run. The mean over interfaces, weighted by eligible vehicles.",
    ),
    "compliance": Measure("Compliance", "share", "Share of steered passages that ended in the group asked for."),
    "crossing_completion": Measure("Crossings completed", "share", "Share of the requested crossings that were made."),
    "imbalance": Measure(
        "Demand/supply imbalance",
        "",
        "|a - b| / (a + b) for the two groups' demand/supply ratios under the realised splits, averaged over "
        "interfaces and periods by eligible vehicles. 0 is balance; 1 is one group unused.",
    ),
    "backlog_veh": Measure("Backlog", "veh", "The most vehicles waiting to enter the network at one time."),
    "vehicles": Measure("Vehicles", "veh", "All that were due to depart, but for any that SUMO could never insert."),
    "persons": Measure("Persons", "persons", "All who are in those vehicles, by the settings occupancy."),
    "unfinished_veh": Measure("Unfinished trips", "veh", "Entered but did not arrive."),
    "never_entered_veh": Measure("Never entered", "veh", "Still waiting to enter at the end."),
    "discarded_veh": Measure(
        "Discarded", "veh", "Dropped by SUMO under max-depart-delay; each counts as a trip of that length."
    ),
    "teleports": Measure("Teleports", "veh", "As counted by SUMO."),
    "collisions": Measure("Collisions", "veh", "As counted by SUMO."),
}
QUARTER_NAMES = ("lowest", "second", "third", "highest")  # Of the values of time.
BY_VALUE = {  # These are in every summary, so that designs can be compared, but only in the report of a toll.
    f"{key}{k}{suffix}": Measure(f"{label}, {name} quarter", unit, f"{what} in the {name} quarter by value of time.")
    for key, suffix, label, unit, what in (
        ("mean_trip_quarter", "_s", "Trip time", "s", "Trip time of the ineligible vehicles"),
        (
            "mean_cost_quarter",
            "",
            "Trip cost",
            "money",
            "Tolls and the value of the trip time, for an ineligible vehicle",
        ),
    )
    for k, name in enumerate(QUARTER_NAMES, 1)
}
SHOWN = dict(MEASURES)
MEASURES |= BY_VALUE


def summary_rows(record: dict[str, Any]) -> list[list[str]]:
    """A run's summary as a table, without the figures that do not apply."""
    summary, spread = record["summary"], record.get("spread")
    shown = {key: figure for key, figure in SHOWN.items() if summary.get(key) is not None}
    if not spread:
        return [["Measure", record["model"]], *([f.title, f.number(summary[key])] for key, f in shown.items())]
    header = ["Measure", f"{record['model']}, mean of {len(record['demand_seeds'])} seeds", "Standard deviation"]
    return [header, *([f.title, f.number(summary[key]), f.number(spread.get(key))] for key, f in shown.items())]
