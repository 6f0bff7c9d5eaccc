"""The types of the JSON records in result folders. docs/reference/outputs.md explains their keys to users.

A key is NotRequired if an earlier release did not write it, or if only some results have it.
"""

from collections.abc import Sequence
from enum import StrEnum
from typing import Any, Literal, NotRequired, Required, TypedDict

Summary = dict[str, float | None]  # The performance measures of a run, by key. None where one does not apply.
SettingsRecord = dict[str, Any]  # Every setting, by TOML table. `settings.Settings` has their types.
ColumnKind = Literal["number", "any"] | list[str]  # Or the words that the column may hold.
Scores = dict[str, Any]  # By the name of the score.


class Status(StrEnum):
    """A record is complete or incomplete. In a study's table of runs, a run is complete, failed or missing."""

    COMPLETE = "complete"
    INCOMPLETE = "incomplete"
    FAILED = "failed"
    MISSING = "missing"


class CellRecord(TypedDict):
    start_m: float
    end_m: float
    gp_lanes: float
    managed_lanes: float


class RampRecord(TypedDict):
    edge: str
    name: NotRequired[str]
    kind: str
    group: str
    position_m: float


class CorridorRecord(TypedDict):
    id: str
    length_m: float
    edges: list[str]
    eligible_classes: list[str]
    cells: list[CellRecord]
    ramps: list[RampRecord]


class InterfaceRecord(TypedDict):
    id: str
    corridor: str
    edges: list[str]
    access: str
    start_m: float
    end_m: float
    enter: bool
    leave: bool


class LayoutRecord(TypedDict):
    """The detected road layout. `inspect --json` prints the same structure."""

    managed_lanes: list[str]
    eligible_classes: list[str]
    eligible_types: list[str]
    interfaces: list[InterfaceRecord]
    corridors: list[CorridorRecord]
    notes: list[str]


class PolicyRecord(TypedDict):
    corridor: str
    description: str
    changed_lanes: list[str]  # Empty if the network's own permissions hold.


class CountRecord(TypedDict):
    """The demand at one entrance or exit, as given by a corridor file."""

    name: str
    kind: str
    position_m: float
    is_counted: bool
    is_clock: bool
    periods: list[list[float]]  # [begin, end, flow in veh/h] for each period.


class NotesRecord(TypedDict, total=False):
    notes: list[str]
    note_kinds: list[str]


class ResultRecord(NotesRecord):
    """The keys that all kinds of result share."""

    status: Status
    scenario: str
    command: str | None
    versions: dict[str, str]
    settings: SettingsRecord
    layout: LayoutRecord
    policies: NotRequired[list[PolicyRecord]]


class RunFacts(TypedDict, total=False):
    """The simulator, seed and inputs of a run."""

    simulator: Required[str]
    seed: Required[int | None]
    backend: Required[str | None]
    input_hashes: Required[dict[str, str]]
    sumo_options: dict[str, str]
    counts: list[CountRecord]
    demand_seeds: Sequence[int]  # Only CTM runs have this key and the following ones.
    step_s: float
    spread: Summary | None


class RunRecord(ResultRecord, RunFacts):
    error: str | None
    model: str
    model_options: dict[str, Any]
    logit_coefficients: dict[str, float]
    logit_origin: str
    summary: Summary
    has_backlog: NotRequired[bool]  # Whether backlog.csv has rows.
    has_tables: NotRequired[bool]  # False if the study kept only this record.
    by_class: NotRequired[dict[str, Summary]]  # Some of the measures, for each vehicle class.


class CarpoolLaneRecord(TypedDict):
    """A managed lane that gives drivers a reason to carpool."""

    name: str  # Of the kind of lane, such as "HOV 3+".
    is_tolled: bool
    hours: list[str]  # Empty for all day.


class DesignRecord(TypedDict):
    name: str
    title: NotRequired[str]  # Its name in reports.
    scenario: str
    description: str
    argument: NotRequired[str]  # The design as `--design` takes it. Empty for the first.
    favours_carpools: NotRequired[bool]
    carpool_lanes: NotRequired[dict[str, CarpoolLaneRecord]]  # By corridor.
    carpool_shift: NotRequired[float]


class FieldEvidence(TypedDict):
    """The first design of a study beside the measured road. The dictionaries have "measured" and "simulated"."""

    day: str
    model: str
    run: str
    vehicle_hours: dict[str, float]
    congested_share: dict[str, float]
    managed_share: dict[str, float]


class StudyRecord(ResultRecord):
    simulator: str
    designs: NotRequired[list[DesignRecord]]  # Empty if the study has only one design.
    models: list[str]
    seeds: list[int]
    days: NotRequired[list[str]]  # The measured day of each seed. Empty if all seeds have the same demand.
    sweep: dict[str, list[Any]]
    rank_by: NotRequired[str]
    nominal_confidence: NotRequired[float]  # Above 0.95 if that is needed for a true level of 95%.
    precision: NotRequired[dict[str, str]]  # With seeds="auto", the half-widths "wanted" and "reached".
    has_classes: NotRequired[bool]  # Whether any run has results by vehicle class.
    why_not_shiftable: NotRequired[str | None]  # Set if carpool_shift cannot be used with these inputs.
    misfits: NotRequired[dict[str, str]]  # The models that have no vote on a surveyed road, each with the reason.
    sensitivity: NotRequired[dict[str, list[int]]]  # With sensitivity.csv: the "seeds" that the CTM ran for it.
    field: NotRequired[FieldEvidence]  # With field.csv, on a surveyed road.
    logit_origin: str | None
    runs: list[str]
    failed: dict[str, str]  # The error, by run.
    fingerprint: str
    input_hashes: dict[str, str]
    counts: NotRequired[list[CountRecord]]


class SearchOutcome(StrEnum):
    """What a search found. The values are stored in result folders, so they must not change."""

    CONFIRMED = "confirmed"  # A finalist is better than the starting design in SUMO, with statistical significance.
    NOT_CONFIRMED = "not confirmed"  # It is better on average, but not significantly.
    NOT_CHECKED = "not checked"  # It is better in the CTM, and SUMO was not run.
    START_FAILS = "start fails"  # It meets the requirements, and the starting design does not.
    START_IS_BEST = "start is best"
    NONE_MEETS = "none meets"


class SearchVerdict(TypedDict):
    outcome: SearchOutcome
    trial: int  # The best design.
    change: float  # Its goal measure minus that of the starting design, with a 95% confidence interval.
    low: float | None
    high: float | None
    pairs_told_apart: NotRequired[int]  # Pairs of designs that differ significantly in SUMO, ...
    pairs_in_order: NotRequired[int]  # ... and those of them that the CTM put in the same order.


class OptimizationRecord(ResultRecord):
    goal: list[Any]  # The fields of `results.goal.Goal`.
    vary: dict[str, str]
    columns: dict[str, ColumnKind]  # Those of trials.csv that hold settings.
    trade_off: str | None
    model: str
    logit_origin: str
    simulator: str
    screen_seeds: list[int]
    is_exhaustive: bool
    counts: list[CountRecord]
    fingerprint: str
    screen_days: NotRequired[list[str]]  # Only a complete search has this key and the following ones.
    finalists: NotRequired[list[int]]
    titles: NotRequired[list[str]]  # Of the starting design and the finalists.
    verdict: NotRequired[SearchVerdict]
    best: NotRequired[dict[str, Any]]


class BottleneckRecord(TypedDict):
    station: str
    position_m: float
    first: str
    minutes: float
    flow_veh_h: int
    is_beyond: bool
    is_incident: NotRequired[bool]
    days: NotRequired[list[str]]  # The fitted days on which it had a queue.


class SurveyRecord(ResultRecord):
    days: list[str]
    held_out_days: list[str]
    representative_day: NotRequired[str]  # Without it, the corridor has the mean of the fitted days.
    hours: list[str]
    eligible_share: float
    bottlenecks: list[BottleneckRecord]


class DayMeasure(StrEnum):
    """What FHWA's criteria judge. The values are keys of a validation's `day_criteria`."""

    GP_TRAVEL_TIME = "gp_travel_time_s"
    MANAGED_TRAVEL_TIME = "managed_travel_time_s"
    BOTTLENECK_FLOW = "bottleneck_flow_veh_h"


class ValidationScores(TypedDict, total=False):
    """What a validation ran, and its scores.

    A validation against detector data has `simulator` and `field`, and none of the other optional keys.
    """

    model: Required[str]
    seeds: Required[list[int]]
    simulator: str
    field: Scores
    fit_seeds: list[int]
    demand_scale: float
    logit_origin: str
    traffic: Scores
    behaviour: Scores


class ValidationRecord(ResultRecord, ValidationScores):
    pass
