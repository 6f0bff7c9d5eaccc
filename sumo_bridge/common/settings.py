"""Every setting, its default and its range. A calibration file is a settings file with a [fit] table."""

import datetime
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from itertools import pairwise
from numbers import Real
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, Field, field_validator, model_validator

from sumo_bridge.common.clock import DAY, span_of_day, time_of_day
from sumo_bridge.common.errors import InputError, some, suggest
from sumo_bridge.common.files import as_path, read_toml
from sumo_bridge.common.schema import Document, Table, table_in, validated

Source = str | os.PathLike[str] | Mapping[str, Any] | None
Persons = Annotated[float, Field(ge=0, le=1000)]
Rule = Literal["restricted", "open", "toll"]
Separation = Literal["line", "buffer", "barrier", "none"]
BeyondFactor = Annotated[float, Field(ge=0.5, le=10)]  # Multiplies the flow limits that are `is_beyond`.
CALIBRATION_FILE = "calibration.toml"
PRICINGS = ("fixed", "schedule", "density", "speed")
METERING_RULES = ("none", "fixed", "schedule", "alinea")
Rate = Annotated[float, Field(ge=60, le=10_000)]  # At a lower rate, SUMO would teleport the waiting vehicles.
SHORT_KEYS = {"price": "toll.price", "metering": "metering.control"}  # logit.price is needed less often.
ENTRY_OF_TABLE = re.compile(r"(?P<setting>(\w+\.)??\w*by_[a-z]+)\.(?P<entry>.+)")  # Such as by_corridor.c2.rule


class FlowLimit(Table):
    """The maximum flow past a location, such as an incident or a queue from downstream. SUMO and the CTM apply it."""

    corridor: str = "c1"
    position_m: float = Field(gt=0)
    group: Literal["gp", "managed", "all"] = "all"
    time_s: list[Annotated[float, Field(ge=0)]] = Field(min_length=2)  # The bounds of the periods.
    flow_veh_h: list[Annotated[float, Field(ge=0)]]
    # It stands for the road beyond the corridor's end. It is not in the repr, by which stored studies name runs.
    is_beyond: bool = Field(False, repr=False)

    @model_validator(mode="after")
    def _one_for_each_period(self) -> Self:
        if any(later <= earlier for earlier, later in pairwise(self.time_s)):
            raise ValueError("time_s must increase")
        if len(self.flow_veh_h) != len(self.time_s) - 1:
            raise ValueError(f"time_s makes {len(self.time_s) - 1} periods; give flow_veh_h one value for each")
        return self


class CorridorSettings(Table):
    managed_lanes: list[str] = []
    interfaces: list[list[str]] = []
    eligible_classes: list[str] = []
    eligible_types: list[str] = []
    access: Literal["continuous", "gated"] | None = None  # None keeps the road's own access type.
    access_points_m: list[Annotated[float, Field(gt=0)]] | None = None  # Between the two at the lane's ends.
    separation: Separation | None = None
    cell_length_m: float = Field(300.0, ge=100, le=5000)
    max_gate_m: float = Field(1000.0, ge=0)
    approach_m: float = Field(3000.0, ge=0)
    exit_margin_m: float = Field(300.0, ge=0)
    flow_limits: list[FlowLimit] = []
    beyond_capacity_factor: BeyondFactor = 1.0

    @field_validator("managed_lanes", "eligible_classes", "eligible_types", mode="before")
    @classmethod
    def _names(cls, value: Any) -> Any:
        return _as_names(value)

    @field_validator("access", mode="before")
    @classmethod
    def _gates(cls, value: Any) -> Any:
        return "gated" if value in ("gate", "gates") else value

    @field_validator("access_points_m", mode="before")
    @classmethod
    def _positions(cls, value: Any) -> Any:
        return _as_numbers(value)

    @field_validator("interfaces", mode="before")
    @classmethod
    def _edge_lists(cls, value: Any) -> Any:
        return [_as_names(edges) for edges in (value if isinstance(value, list | tuple) else [value])]


class RoadSegment(Table):
    corridor: str = "c1"
    start_m: float = Field(ge=0)
    end_m: float = Field(gt=0)

    @model_validator(mode="after")
    def _end_after_start(self) -> Self:
        if self.end_m <= self.start_m:
            raise ValueError("end_m must lie beyond start_m")
        return self


class LocalFriction(RoadSegment):
    added_speed_km_h: float = Field(ge=-100, le=100)  # Added to `max_speed_difference_km_h`.


class ManagedLaneSettings(Table):
    """The speed-flow curve of one managed lane. An unset parameter has the HCM's value for `corridor.separation`."""

    capacity_pc_h: float | None = Field(None, ge=500, le=4000)
    breakpoint_pc_h: float | None = Field(None, gt=0)
    slowing_km_h: float | None = Field(None, ge=0, le=30)  # The speed lost from an empty lane to the breakpoint.
    curve_exponent: float | None = Field(None, ge=1, le=10)
    density_at_capacity_pc_km: float | None = Field(None, ge=5, le=80)
    density_with_friction_pc_km: float | None = Field(None, ge=5, le=80)
    friction_from_pc_km: float | None = Field(None, ge=1, le=200)  # A density of the GP lanes.
    # Under friction, speed is at most the ratio times the GP speed, plus the difference. The HCM has no such limit.
    max_speed_ratio: float | None = Field(None, gt=0, le=10)
    max_speed_difference_km_h: float | None = Field(None, ge=0, le=200)
    local_friction: list[LocalFriction] = []


class ControlSettings(Table):
    exchange: Literal["net", "gross"] = "net"
    period_s: float = Field(30.0, ge=1, le=900)
    tick_s: float = Field(5.0, ge=0.1, le=10)
    smoothing_s: float = Field(90.0, ge=0, le=3600)
    dead_band_veh: float = Field(1.0, ge=0, le=50)

    @property
    def net(self) -> bool:
        """Whether crossings into and out of the managed lane cancel, so that only the net number is made."""
        return self.exchange == "net"


class DiagramSettings(Table):
    """The fundamental diagram of one lane.

    By default, the free-flow speed is the speed limit, and the critical speed is 85% of the free-flow speed.
    """

    free_speed_m_s: float | None = Field(None, ge=1, le=100)
    critical_speed_m_s: float | None = Field(None, ge=1, le=100)
    capacity_veh_h_lane: float = Field(2000.0, ge=100, le=10_000)
    jam_density_veh_km_lane: float = Field(125.0, ge=20, le=1000)

    @model_validator(mode="after")
    def _concave(self) -> Self:
        free = self.free_speed_m_s
        critical = self.critical_speed_m_s
        if free and critical and not free / 2 <= critical <= free:
            raise ValueError("critical_speed_m_s must lie between half and all of the free-flow speed")
        return self


class Diagrams(Table):
    gp: DiagramSettings = DiagramSettings()
    managed: DiagramSettings = DiagramSettings()


class Place(Table):
    """A cell boundary of one lane group."""

    corridor: str = "c1"
    position_m: float = Field(ge=0)
    group: Literal["gp", "managed"] = "gp"


class Bottleneck(Place):
    """A bottleneck. Its capacity is that of the whole lane group, or that of each lane, which follows a design's lanes.

    Once it has a queue, its capacity falls by the fraction `drop`. Without that, `macro.capacity_drop` applies.

    A short queue does not yet fill every lane, so it discharges less. `shortfall` is the fraction by which the flow is
    lower when the queue starts. It is negative if the flow is higher before a queue has formed.
    """

    capacity_veh_h: float | None = Field(None, gt=0)
    capacity_veh_h_lane: float | None = Field(None, gt=0)
    drop: float | None = Field(None, ge=0, le=0.5)
    shortfall: float = Field(0.0, ge=-0.5, le=0.5)
    with_exits: bool = False  # Whether vehicles that take an off-ramp here count against the capacity.

    @model_validator(mode="after")
    def _one_capacity(self) -> Self:
        if (self.capacity_veh_h is None) == (self.capacity_veh_h_lane is None):
            raise ValueError("give either capacity_veh_h or capacity_veh_h_lane")
        return self

    def capacity_with(self, lanes: float) -> float:
        """In veh/h, before a queue has formed."""
        return self.capacity_veh_h or (self.capacity_veh_h_lane or 0.0) * lanes


class Entrance(Place):
    """An on-ramp, or the start of a corridor. Capacity and shortfall have the same meaning as in `Bottleneck`."""

    capacity_veh_h: float = Field(gt=0)
    shortfall: float = Field(0.0, ge=-0.5, le=0.5)


class Stretch(RoadSegment):
    """A road segment whose fundamental diagram differs from that of its lane group."""

    group: Literal["gp", "managed"] = "gp"
    speed_factor: float = Field(1.0, ge=0.1, le=2)
    jam_density_factor: float = Field(1.0, ge=0.2, le=2)
    capacity_factor: float = Field(1.0, ge=0.3, le=2)
    wave_speed_factor: float = Field(1.0, ge=1, le=10)  # For the part of the congested branch that is next to capacity.


class MacroSettings(Table):
    arrivals: Literal["random", "mean"] = "random"
    capacity_factor: float = Field(1.0, ge=0.5, le=1.5)  # Multiplies the capacity of every lane and bottleneck.
    smoothing_effect: float = Field(0.0, ge=0, le=0.5)  # The share of capacity that GP lanes gain beside an HOV lane.
    capacity_drop: float = Field(0.0, ge=0, le=0.5)
    crossing_load: float = Field(0.0, ge=0, le=20)
    # Under net exchange: whether vehicles that find no room to change lane group block the vehicles behind them.
    crossings_block: bool = True
    friction: float = Field(0.0, ge=0, le=1)
    ramp_priority: float = Field(1.0, gt=0, le=100)
    managed_priority: float = Field(1.0, gt=0, le=100)  # Of vehicles in the managed lane, where the groups compete.
    outside_speed_factor: float = Field(1.0, ge=0.1, le=2)
    outside_delay_s: float = Field(0.0, ge=0)
    entry_managed_share: float | None = Field(None, ge=0, le=1)
    bottlenecks: list[Bottleneck] = []
    entrances: list[Entrance] = []
    stretches: list[Stretch] = []

    @property
    def is_random(self) -> bool:
        """Whether arrivals are random, so that each seed needs its own CTM run."""
        return self.arrivals == "random"


class LogitSettings(Table):
    """Coefficients that replace the defaults of the `logit` model."""

    speed: float | None = None
    time: float | None = None
    density: float | None = None
    constant: float | None = None
    change: float | None = None
    price: float | None = Field(None, le=0)


class PolicySettings(Table):
    """Who may use the managed lane, and when."""

    rule: Rule = "restricted"
    hours: list[str] = []
    min_occupancy: int | None = Field(None, ge=2, le=10)
    violators: float = Field(0.0, ge=0, le=0.9)
    by_corridor: dict[str, dict[str, Any]] = {}  # For a corridor, the keys above in which its policy differs.

    def of(self, corridor: str) -> "PolicySettings":
        entries = self.model_dump(exclude_unset=True, exclude={"by_corridor"}) | self.by_corridor.get(corridor, {})
        return PolicySettings(**entries)

    @property
    def all_policies(self) -> list["PolicySettings"]:
        return [self, *map(self.of, self.by_corridor)]

    @field_validator("by_corridor")
    @classmethod
    def _policies(cls, policies: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
        try:
            return {
                name: validated(cls, entries, name).model_dump(exclude_unset=True) for name, entries in policies.items()
            }
        except InputError as error:
            raise ValueError(str(error).rstrip(".")) from None

    @field_validator("hours", mode="before")
    @classmethod
    def _split_hours(cls, value: Any) -> Any:
        return _as_spans(value)

    @field_validator("hours")
    @classmethod
    def _spans(cls, hours: list[str]) -> list[str]:
        return list(map(_checked_span, hours))


def _as_spans(value: Any) -> Any:
    """Parse the command-line form of a list of spans of the day, such as 06:00-09:00,15:00-19:00."""
    if not isinstance(value, str):
        return value
    text = re.sub(r"[][\"']", "", value).strip()
    if text in ("always", ""):
        return []
    return re.split(r"\s*[,;+]\s*|(?<=[\dmM])\s+(?=\d)", text)


def _checked_span(text: str) -> str:
    span = span_of_day(text)
    if span is None or span[0] == span[1]:
        raise ValueError(f"'{text}' is not a span of the day; write one such as 06:00-09:00")
    return text


class OwnRule(str):
    """The name of a user's pricing or metering rule that was given as an object. `rule` holds the object."""

    rule: Any


def _rule_name(value: Any, built_in: tuple[str, ...], method: str) -> str:
    """Check a setting that takes a built-in rule, package.module:Name, or an object with this method."""
    if isinstance(value, str):
        if value not in built_in and ":" not in value:
            raise ValueError(f"no rule '{value}'. {suggest(value, built_in)} Name your own as package.module:Name")
        return value
    if not callable(getattr(value, method.partition("(")[0], value)):
        raise ValueError(f"give a rule's name, or an object with a method {method}")
    owner = value if hasattr(value, "__qualname__") else type(value)
    named = OwnRule(f"{owner.__module__}:{owner.__qualname__}")
    named.rule = value
    return named


def _checked_times(schedule: dict[str, float], example: float) -> dict[str, float]:
    for text in (text for text in schedule if time_of_day(text) is None):
        raise ValueError(
            f"'{text}' is not a time of day; write the values from each time on, as {{\"06:00\" = {example}}}"
        )
    if len({(time_of_day(text) or 0) % DAY for text in schedule}) < len(schedule):
        raise ValueError("a time is there twice; remove one")
    return schedule


class TollSettings(Table):
    """Toll settings. All amounts of money are in one currency of the user's choice. The defaults are in dollars."""

    pricing: Any = "fixed"  # A built-in rule, package.module:Name, or an object.
    price: float = Field(1.0, ge=0)
    schedule: dict[str, Annotated[float, Field(ge=0)]] = {}
    floor: float | None = Field(None, ge=0)
    cap: float | None = Field(None, ge=0)
    update_s: float = Field(180.0, ge=1, le=86_400)
    round_to: float = Field(0.01, ge=0.0001)
    density_factor: float = Field(0.045, gt=0)
    density_exponent: float = Field(1.1, gt=0, le=10)
    target_speed_km_h: float = Field(88.0, ge=10, le=200)
    zones_m: list[Annotated[float, Field(gt=0)]] = []
    carpool_price_share: float = Field(0.0, ge=0, le=1)
    price_factor_by_class: dict[str, Annotated[float, Field(ge=0, le=100)]] = {}
    value_of_time_h: float = Field(18.0, gt=0, le=1e6)
    value_of_time_sigma: float = Field(0.9, ge=0.01, le=3)
    perceived_saving_s_km: float = Field(5.0, ge=0, le=600)

    @field_validator("pricing", mode="before")
    @classmethod
    def _named(cls, value: Any) -> Any:
        return _rule_name(value, PRICINGS, "price(zone)")

    @field_validator("zones_m", mode="before")
    @classmethod
    def _positions(cls, value: Any) -> Any:
        return _as_numbers(value)

    @field_validator("schedule", "price_factor_by_class", mode="before")
    @classmethod
    def _entries(cls, value: Any) -> Any:
        return _as_table(value)

    @model_validator(mode="before")
    @classmethod
    def _schedule_implies_pricing(cls, given: Any) -> Any:
        if isinstance(given, dict) and given.get("schedule"):
            return {"pricing": "schedule"} | given
        return given

    @field_validator("schedule")
    @classmethod
    def _times(cls, schedule: dict[str, float]) -> dict[str, float]:
        return _checked_times(schedule, 2.5)

    @model_validator(mode="after")
    def _floor_not_above_cap(self) -> Self:
        if self.floor is not None and self.cap is not None and self.floor > self.cap:
            raise ValueError("the floor must not lie above the cap")
        return self


class MeteringSettings(Table):
    """Ramp metering. Rates are for a whole ramp, over all its metered lanes."""

    control: Any = None  # One of METERING_RULES, package.module:Name, or an object.
    ramps: list[str] = []  # Edge ids or street names. By default, every on-ramp.
    rate_veh_h: Rate | None = None
    rate_by_ramp: dict[str, Rate] = {}
    rate_schedule: dict[str, Rate] = {}
    bypass: bool = False
    setback_m: float = Field(100.0, ge=5, le=2000)
    interval_s: float = Field(60.0, ge=1, le=3600)
    min_rate_veh_h: Rate = 240.0
    max_rate_veh_h: Rate | None = None
    target_occupancy_pct: float | None = Field(None, ge=1, le=60)
    gain_veh_h: float = Field(70.0, gt=0, le=2000)  # For each percentage point of occupancy.
    max_queue_veh: float | None = Field(None, ge=1)

    @property
    def rule(self) -> str:
        """A rate or a schedule without `control` implies its rule."""
        if self.rate_schedule:
            implied = "schedule"
        elif self.rate_veh_h or self.rate_by_ramp:
            implied = "fixed"
        else:
            implied = "none"
        return self.control or implied

    @property
    def is_on(self) -> bool:
        return self.rule != "none"

    @field_validator("control", mode="before")
    @classmethod
    def _named(cls, value: Any) -> Any:
        return None if value is None else _rule_name(value, METERING_RULES, "rate(ramp)")

    @field_validator("ramps", mode="before")
    @classmethod
    def _names(cls, value: Any) -> Any:
        """Street names may contain spaces, so only commas and semicolons separate them."""
        if isinstance(value, str | int):
            return [name.strip() for name in re.split("[,;]", str(value))]
        return value

    @field_validator("rate_by_ramp", "rate_schedule", mode="before")
    @classmethod
    def _entries(cls, value: Any) -> Any:
        return _as_table(value)

    @field_validator("rate_schedule")
    @classmethod
    def _times(cls, schedule: dict[str, float]) -> dict[str, float]:
        return _checked_times(schedule, 600)

    @model_validator(mode="after")
    def _min_not_above_max(self) -> Self:
        if (
            self.max_rate_veh_h
            and "min_rate_veh_h" in self.model_fields_set
            and self.min_rate_veh_h > self.max_rate_veh_h
        ):
            raise ValueError("min_rate_veh_h must not lie above max_rate_veh_h")
        return self


class Occupancy(Table):
    """The mean number of persons in a vehicle. `policy.occupancy` has the order in which the figures apply."""

    eligible: float = Field(2.2, gt=0, le=1000)
    ineligible: float = Field(1.0, gt=0, le=1000)
    by_class: dict[str, Persons] = {}
    by_type: dict[str, Persons] = {}

    @field_validator("by_class", "by_type", mode="before")
    @classmethod
    def _entries(cls, value: Any) -> Any:
        return _as_table(value)


class DemandSettings(Table):
    carpool_shift: float = Field(0.0, ge=0, le=1)  # The share of the solo drivers who join carpools.
    day: str | None = None  # For a corridor file that has the counts of several days.

    @field_validator("day", mode="before")
    @classmethod
    def _date(cls, value: Any) -> Any:
        return value.isoformat() if isinstance(value, datetime.date) else value


class MeasureSettings(Table):
    emissions: bool = False
    study_period: str | None = None  # Such as 16:00-17:00. By default, the whole run is measured.
    warm_up_s: float | None = Field(None, ge=0)  # SUMO starts this long before it. By default, before its queues form.
    peak_hours: list[str] = []  # When the 45 mph standard is judged. `results.speed_standard` has the default.

    @field_validator("peak_hours", mode="before")
    @classmethod
    def _split_hours(cls, value: Any) -> Any:
        return _as_spans(value)

    @field_validator("peak_hours")
    @classmethod
    def _spans(cls, hours: list[str]) -> list[str]:
        return list(map(_checked_span, hours))

    @field_validator("study_period")
    @classmethod
    def _span(cls, text: str | None) -> str | None:
        return text and _checked_span(text)


class Thresholds(Table):
    geh: float = Field(5.0, gt=0)
    geh_share: float = Field(0.85, ge=0, le=1)
    speed_error: float = Field(0.10, ge=0)
    trip_time_error: float = Field(0.07, ge=0)
    queue_length_error: float = Field(0.25, ge=0)
    queue_start_error_s: float = Field(120.0, ge=0)
    queue_overlap: float = Field(0.6, ge=0, le=1)
    vehicle_hours_error: float | None = Field(None, gt=0)  # From here on, for validation against detector data.
    field_queue_overlap: float = Field(0.7, ge=0, le=1)
    managed_speed_error_km_h: float = Field(9.66, ge=0)  # 6 mph


class FittedModel(Table):
    """A lane choice model as a survey fitted it."""

    eligible_share: float = Field(ge=0, le=1)
    parameters: dict[str, float] = {}
    vehicle_hours_error: float  # Simulated divided by measured, minus 1, on the fitted days.


class Fit(Table):
    """How a calibration was fitted: its scenario, model and seeds, and the quality of the fit."""

    scenario: str = ""
    road: str = ""  # `Layout.signature` of the road that was calibrated.
    model: str = ""
    rule: Rule = "restricted"  # That of the managed lane while the capacities were measured.
    seeds: list[int] = []
    logit_choices: int = 0
    logit_standard_errors: dict[str, float] = {}
    # The fitted value to use in `balancing:inertia=`. It is not applied to a model automatically.
    inertia: float | None = Field(None, ge=0, le=1)
    inertia_standard_error: float | None = None
    unidentified: list[str] = []
    cautions: list[str] = []  # Warnings about a poor fit. Every CTM run repeats them in its notes.
    to_detectors: bool = False  # True if fitted to detector data, False if fitted to SUMO.
    models: dict[str, FittedModel] = {}  # By name. The road was fitted under `model`, which is one of them.


class Settings(Document):
    corridor: CorridorSettings = CorridorSettings()
    managed_lane: ManagedLaneSettings = ManagedLaneSettings()
    control: ControlSettings = ControlSettings()
    diagram: Diagrams = Diagrams()
    policy: PolicySettings = PolicySettings()
    toll: TollSettings = TollSettings()
    metering: MeteringSettings = MeteringSettings()
    macro: MacroSettings = MacroSettings()
    logit: LogitSettings = LogitSettings()
    occupancy: Occupancy = Occupancy()
    demand: DemandSettings = DemandSettings()
    measures: MeasureSettings = MeasureSettings()
    thresholds: Thresholds = Thresholds()
    fit: Fit | None = None

    @property
    def logit_coefficients(self) -> dict[str, float]:
        return self.logit.model_dump(exclude_none=True)

    @property
    def is_calibrated(self) -> bool:
        """Whether the CTM's traffic was fitted. A calibration may hold only the logit model."""
        return self.fit is not None and self.diagram != Diagrams()

    def fit_of(self, model: str) -> FittedModel | None:
        """What a survey fitted for the model of this name. Coefficients that the user gives replace that."""
        has_own_coefficients = model.startswith("logit") and self.logit_coefficients.keys() - {"price"}
        return self.fit.models.get(model) if self.fit and not has_own_coefficients else None

    def value_of(self, key: str) -> Any:
        """By its dotted name. None for an entry that a table lacks."""
        path = _path_of(key)
        value: Any = self.model_dump(include={path[0]})
        for part in path:
            value = (value or {}).get(part)
        return value

    def given(self) -> dict[str, Any]:
        """Only the settings that were set explicitly, to be merged over other settings."""
        return self.model_dump(exclude_unset=True, exclude_none=True)


def load_settings(*sources: Source | Settings) -> Settings:
    """Merge TOML files and mappings. Later sources override earlier ones. Keys may be nested, dotted or bare."""
    merged: dict[str, Any] = {}
    for source in sources:
        layer = {} if source is None else _checked(source).given()
        refits = layer.get("logit", {}).keys() - {"price"}  # These replace the fitted logit coefficients.
        if refits and "fit" in merged and "fit" not in layer:
            layer["fit"] = {"logit_choices": 0, "logit_standard_errors": {}}
        merged = _merge(merged, layer)
    return validated(Settings, merged, "Settings")


def settings_files(sources: Iterable[Source | Settings]) -> list[Path]:
    return [as_path(source, "settings") for source in sources if isinstance(source, str | os.PathLike)]


def calibration_file(calibration: str | os.PathLike[str] | None) -> Path | None:
    """The path of a calibration file, given the file itself or the folder or result that contains it."""
    if calibration is None:
        return None
    path = as_path(calibration, "calibration")
    path = path / CALIBRATION_FILE if path.is_dir() else path
    if not read_toml(path).keys() - {"version"}:
        raise InputError(f"{path}: this calibration is empty. Give the file that `sumo_bridge.calibrate` wrote.")
    return path


def _checked(source: str | os.PathLike[str] | Mapping[str, Any] | Settings) -> Settings:
    if isinstance(source, Settings):
        return source
    if isinstance(source, Mapping):
        return validated(Settings, _nested(source), "Settings")
    if not isinstance(source, str | os.PathLike):
        raise InputError(f'`settings` must be a path or a mapping such as {{"exchange": "gross"}}, not {source!r}.')
    path = as_path(source, "settings")
    return validated(Settings, read_toml(path), path, from_file=True)


def _nested(flat: Mapping[str, Any]) -> dict[str, Any]:
    """Convert flat keys to nested tables: {"exchange": "net"} becomes {"control": {"exchange": "net"}}."""
    tables: dict[str, Any] = {}
    for key, value in flat.items():
        is_table = key in Settings.model_fields and (key != "metering" or isinstance(value, Mapping | MeteringSettings))
        if is_table and key != "version" and not isinstance(value, Mapping | BaseModel | None):
            named = [name for name in setting_keys() if key in name.split(".")]
            named.sort(key=lambda name: not name.endswith(f".{key}"))
            raise InputError(f"'{key}' is a table of settings. Write the full name of one: {some(named)}.")
        for part in reversed([key] if is_table else _path_of(full_key(str(key)))):
            value = {part: value}
        tables = _merge(tables, value)
    return tables


def _path_of(key: str) -> list[str]:
    """The tables that lead to a setting, and its name. The name of a vehicle type or ramp may itself contain dots."""
    return key.split(".", 2 if key.startswith(("occupancy.by_type.", "metering.rate_by_ramp.")) else -1)


def setting_keys(model: type[BaseModel] = Settings, prefix: str = "") -> Iterator[str]:
    """The dotted name of every setting."""
    for name, field in model.model_fields.items():
        inner = table_in(field.annotation)
        if inner is not None and field.annotation in {inner}:  # Not a list of tables, nor an optional one.
            yield from setting_keys(inner, f"{prefix}{name}.")
        elif prefix:
            yield prefix + name


@cache
def full_key(key: str) -> str:
    """The dotted name of a setting, such as `control.exchange` for `exchange`. It may go on into a setting's table."""
    keys = list(setting_keys())
    if entry := ENTRY_OF_TABLE.fullmatch(key):
        return f"{full_key(entry['setting'])}.{entry['entry']}"
    matches = [name for name in keys if f".{name}".endswith(f".{key}")]
    if key in SHORT_KEYS:
        return SHORT_KEYS[key]
    if len(matches) > 1:
        raise InputError(f"The setting '{key}' is ambiguous. Write one of: {', '.join(matches)}.")
    if not matches:
        choices = keys if "." in key else {name.rpartition(".")[2] for name in keys}
        raise InputError(f"Unknown setting '{key}'. {suggest(key, choices)}")
    return matches[0]


def _as_names(value: Any) -> Any:
    return str(value).replace(",", " ").split() if isinstance(value, str | int) else value


def _as_numbers(value: Any) -> Any:
    """Parse the command-line form of a list of numbers, such as 1200+3400, or none."""
    if isinstance(value, str):
        return [] if value.strip() == "none" else re.sub("[][,+]", " ", value).split()
    return [value] if isinstance(value, Real) else value


def _as_table(value: Any) -> Any:
    """Parse the command-line form of a table of numbers, such as 06:00=1,07:00=2.5 or {bus=30}."""
    if isinstance(value, Mapping) and any(isinstance(number, bool) for number in value.values()):
        raise ValueError("true and false are not numbers")
    if not isinstance(value, str):
        return value
    entries = [entry.partition("=")[::2] for entry in re.split(r"[,;]", value.strip("{} "))]
    table = {key.strip("\"' "): number.strip() for key, number in entries}
    if len(table) < len(entries):
        raise ValueError("an entry is there twice; remove one")
    return table


def _merge(base: Mapping[str, Any], layer: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in layer.items():
        both_tables = (
            isinstance(value, Mapping) and isinstance(merged.get(key), Mapping) and not key.endswith("schedule")
        )
        # Flow limits accumulate, so that an incident adds to the road's own limits. An empty list clears them.
        if key == "flow_limits" and value:
            value = [*(limit for limit in merged.get(key, []) if limit not in value), *value]
        merged[key] = _merge(merged[key], value) if both_tables else value
    return merged
