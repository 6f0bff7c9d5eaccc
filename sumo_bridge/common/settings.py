"""Every setting, its default and its range. A calibration file is a settings file with a [fit] table."""

import datetime
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from itertools import pairwise
from numbers import Real
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    field_validator,
    model_validator,
)

from sumo_bridge.common.clock import DAY, seconds_in, time_of_day
from sumo_bridge.common.errors import InputError, some, suggest
from sumo_bridge.common.files import as_path, read_toml
from sumo_bridge.common.schema import Document, Table, table_in, validated

Number = TypeVar("Number")
Source = str | os.PathLike[str] | Mapping[str, Any] | None
Share = Annotated[float, Field(ge=0, le=1)]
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


def _as_names(value: Any) -> Any:
    """Parse the command-line form of a list of names, which commas or spaces separate."""
    if isinstance(value, str | int):
        return str(value).replace(",", " ").split()
    return value


def _as_numbers(value: Any) -> Any:
    """Parse the command-line form of a list of numbers, such as 1200+3400, or none."""
    if isinstance(value, str):
        if value.strip() == "none":
            return []
        return re.sub("[][,+]", " ", value).split()
    return [value] if isinstance(value, Real) else value


def _as_table(value: Any) -> Any:
    """Parse the command-line form of a table of numbers, such as 06:00=1,07:00=2.5 or {bus=30}."""
    if isinstance(value, Mapping) and any(isinstance(number, bool) for number in value.values()):
        raise ValueError("true and false are not numbers")
    if not isinstance(value, str):
        return value
    entries = [entry.partition("=") for entry in re.split(r"[,;]", value.strip("{} "))]
    table = {key.strip("\"' "): number.strip() for key, _, number in entries}
    if len(table) < len(entries):
        raise ValueError("an entry is there twice; remove one")
    return table


def _as_spans(value: Any) -> Any:
    """Parse the command-line form of a list of spans of the day, such as 06:00-09:00,15:00-19:00."""
    if not isinstance(value, str):
        return value
    text = re.sub(r"[][\"']", "", value).strip()
    if text in ("always", ""):
        return []
    return re.split(r"\s*[,;+]\s*|(?<=[\dmM])\s+(?=\d)", text)


def _checked_spans(spans: list[str]) -> list[str]:
    for text in spans:
        seconds_in(text)  # It refuses what is no span of the day.
    return spans


def _checked_times(schedule: dict[str, float], example: float) -> dict[str, float]:
    times = set()
    for text in schedule:
        time = time_of_day(text)
        if time is None:
            raise ValueError(
                f"'{text}' is not a time of day; write the values from each time on, as {{\"06:00\" = {example}}}"
            )
        times.add(time % DAY)
    if len(times) < len(schedule):
        raise ValueError("a time is there twice; remove one")
    return schedule


# These also take their command-line form.
Names = Annotated[list[str], BeforeValidator(_as_names)]
Spans = Annotated[list[str], BeforeValidator(_as_spans), AfterValidator(_checked_spans)]
NumbersByName = Annotated[dict[str, Number], BeforeValidator(_as_table)]


class FlowLimit(Table):
    """The maximum flow past a location, such as an incident or a queue from downstream. SUMO and the CTM apply it."""

    corridor: str = "c1"
    position_m: PositiveFloat
    group: Literal["gp", "managed", "all"] = "all"
    time_s: list[NonNegativeFloat] = Field(min_length=2)  # The bounds of the periods.
    flow_veh_h: list[NonNegativeFloat]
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
    managed_lanes: Names = []
    interfaces: list[Names] = []
    eligible_classes: Names = []
    eligible_types: Names = []
    access: Literal["continuous", "gated"] | None = None  # None keeps the road's own access type.
    access_points_m: list[PositiveFloat] | None = None  # Between the two at the lane's ends.
    separation: Separation | None = None
    cell_length_m: float = Field(300.0, ge=100, le=5000)
    max_gate_m: NonNegativeFloat = 1000.0
    approach_m: NonNegativeFloat = 3000.0
    exit_margin_m: NonNegativeFloat = 300.0
    flow_limits: list[FlowLimit] = []
    beyond_capacity_factor: BeyondFactor = 1.0

    @field_validator("access", mode="before")
    @classmethod
    def _gates(cls, value: Any) -> Any:
        return "gated" if value in ("gate", "gates") else value

    _positions = field_validator("access_points_m", mode="before")(_as_numbers)

    @field_validator("interfaces", mode="before")
    @classmethod
    def _edge_lists(cls, value: Any) -> Any:
        return value if isinstance(value, list | tuple) else [value]


class RoadSegment(Table):
    corridor: str = "c1"
    start_m: NonNegativeFloat
    end_m: PositiveFloat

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
    breakpoint_pc_h: PositiveFloat | None = None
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
    # Reading the positions is only about a seventh of our work, so longer ticks gain little.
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
    position_m: NonNegativeFloat
    group: Literal["gp", "managed"] = "gp"


class Bottleneck(Place):
    """A bottleneck. Its capacity is that of the whole lane group, or that of each lane, which follows a design's lanes.

    Once it has a queue, its capacity falls by the fraction `drop`. Without that, `macro.capacity_drop` applies.

    A short queue does not yet fill every lane, so it discharges less. `shortfall` is the fraction by which the flow is
    lower when the queue starts. It is negative if the flow is higher before a queue has formed.
    """

    capacity_veh_h: PositiveFloat | None = None
    capacity_veh_h_lane: PositiveFloat | None = None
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

    capacity_veh_h: PositiveFloat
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
    capacity_drop: float = Field(0.0, ge=0, le=0.5)  # It sets in at once, unlike a bottleneck's negative shortfall.
    crossing_load: float = Field(0.0, ge=0, le=20)
    # Under net exchange: whether vehicles that find no room to change lane group block the vehicles behind them.
    crossings_block: bool = True
    friction: Share = 0.0
    ramp_priority: float = Field(1.0, gt=0, le=100)
    # Of vehicles in the managed lane, where the groups compete. With 1, those that leave for an exit can reduce the
    # lane's flow to that of one GP lane. So calibrations set 10.
    managed_priority: float = Field(1.0, gt=0, le=100)
    outside_speed_factor: float = Field(1.0, ge=0.1, le=2)
    outside_delay_s: NonNegativeFloat = 0.0
    entry_managed_share: Share | None = None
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
    hours: Spans = []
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


class TollSettings(Table):
    """Toll settings. All amounts of money are in one currency of the user's choice. The defaults are in dollars."""

    pricing: Any = "fixed"  # A built-in rule, package.module:Name, or an object.
    price: NonNegativeFloat = 1.0
    schedule: NumbersByName[NonNegativeFloat] = {}
    floor: NonNegativeFloat | None = None
    cap: NonNegativeFloat | None = None
    update_s: float = Field(180.0, ge=1, le=86_400)
    round_to: float = Field(0.01, ge=0.0001)
    density_factor: PositiveFloat = 0.045
    density_exponent: float = Field(1.1, gt=0, le=10)
    # Above the 45 mph standard (72 km/h), since a lane at 45 mph is about to break down.
    target_speed_km_h: float = Field(88.0, ge=10, le=200)
    zones_m: list[PositiveFloat] = []
    carpool_price_share: Share = 0.0
    price_factor_by_class: NumbersByName[Annotated[float, Field(ge=0, le=100)]] = {}
    value_of_time_h: float = Field(18.0, gt=0, le=1e6)
    value_of_time_sigma: float = Field(0.9, ge=0.01, le=3)
    perceived_saving_s_km: float = Field(5.0, ge=0, le=600)

    @field_validator("pricing", mode="before")
    @classmethod
    def _named(cls, value: Any) -> Any:
        return _rule_name(value, PRICINGS, "price(zone)")

    _positions = field_validator("zones_m", mode="before")(_as_numbers)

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
    rate_by_ramp: NumbersByName[Rate] = {}
    rate_schedule: NumbersByName[Rate] = {}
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
        if self.control:
            return self.control
        if self.rate_schedule:
            return "schedule"
        if self.rate_veh_h or self.rate_by_ramp:
            return "fixed"
        return "none"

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
    by_class: NumbersByName[Persons] = {}
    by_type: NumbersByName[Persons] = {}


class DemandSettings(Table):
    carpool_shift: Share = 0.0  # The share of the solo drivers who join carpools.
    day: str | None = None  # For a corridor file that has the counts of several days.

    @field_validator("day", mode="before")
    @classmethod
    def _date(cls, value: Any) -> Any:
        return value.isoformat() if isinstance(value, datetime.date) else value


class MeasureSettings(Table):
    emissions: bool = False  # By each type's emissionClass. The traffic does not change.
    study_period: str | None = None  # Such as 16:00-17:00. By default, the whole run is measured.
    warm_up_s: NonNegativeFloat | None = None  # SUMO starts this long before it. By default, before its queues form.
    peak_hours: Spans = []  # When the 45 mph standard is judged. `results.speed_standard` has the default.

    @field_validator("study_period")
    @classmethod
    def _span(cls, text: str | None) -> str | None:
        if text:
            seconds_in(text)  # It refuses what is no span of the day.
        return text


class Thresholds(Table):
    geh: PositiveFloat = 5.0
    geh_share: Share = 0.85
    speed_error: NonNegativeFloat = 0.10
    trip_time_error: NonNegativeFloat = 0.07
    queue_length_error: NonNegativeFloat = 0.25
    queue_start_error_s: NonNegativeFloat = 120.0
    queue_overlap: Share = 0.6
    vehicle_hours_error: PositiveFloat | None = None  # From here on, for validation against detector data.
    field_queue_overlap: Share = 0.7
    managed_speed_error_km_h: NonNegativeFloat = 9.66  # 6 mph


class FittedModel(Table):
    """A lane choice model as a survey fitted it."""

    eligible_share: Share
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
    inertia: Share | None = None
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
    def replaces_logit(self) -> bool:
        """Whether the settings give the logit model a coefficient, other than that of the price."""
        return bool(self.logit_coefficients.keys() - {"price"})

    @property
    def is_calibrated(self) -> bool:
        """Whether the CTM's traffic was fitted. A calibration may hold only the logit model."""
        return self.fit is not None and self.diagram != Diagrams()

    def fit_of(self, model: str) -> FittedModel | None:
        """What a survey fitted for the model of this name. Coefficients that the user gives replace that."""
        if self.fit is None or (model.startswith("logit") and self.replaces_logit):
            return None
        return self.fit.models.get(model)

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
        if source is None:
            continue
        settings = _checked(source)
        layer = settings.given()
        if "fit" in merged and "fit" not in layer and settings.replaces_logit:  # The fit's statistics no longer hold.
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
    if path.is_dir():
        path /= CALIBRATION_FILE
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
        for name in reversed(_place_of(key, value)):
            value = {name: value}
        tables = _merge(tables, value)
    return tables


def _place_of(key: str, value: Any) -> list[str]:
    """The path of a key that names a setting, or a whole table. `metering` is both: its value tells which."""
    is_metering_rule = key == "metering" and not isinstance(value, Mapping | MeteringSettings)
    if key not in Settings.model_fields or is_metering_rule:
        return _path_of(full_key(str(key)))
    if key != "version" and not isinstance(value, Mapping | BaseModel | None):
        meant = [name for name in setting_keys() if key in name.split(".")]
        meant.sort(key=lambda name: not name.endswith(f".{key}"))  # A setting of that very name comes first.
        raise InputError(f"'{key}' is a table of settings. Write the full name of one: {some(meant)}.")
    return [key]


def _path_of(key: str) -> list[str]:
    """The tables that lead to a setting, and its name. The name of a vehicle type or ramp may itself contain dots."""
    if key.startswith(("occupancy.by_type.", "metering.rate_by_ramp.")):
        return key.split(".", 2)
    return key.split(".")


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
    if key in SHORT_KEYS:
        return SHORT_KEYS[key]
    if entry := ENTRY_OF_TABLE.fullmatch(key):
        return f"{full_key(entry['setting'])}.{entry['entry']}"
    keys = list(setting_keys())
    matches = [name for name in keys if f".{name}".endswith(f".{key}")]
    if len(matches) > 1:
        raise InputError(f"The setting '{key}' is ambiguous. Write one of: {', '.join(matches)}.")
    if not matches:
        choices = keys if "." in key else {name.rpartition(".")[2] for name in keys}
        raise InputError(f"Unknown setting '{key}'. {suggest(key, choices)}")
    return matches[0]


def _merge(base: Mapping[str, Any], layer: Mapping[str, Any]) -> dict[str, Any]:
    """Tables are merged key by key. Other values are replaced, and so is a schedule, as a whole."""
    merged = dict(base)
    for key, value in layer.items():
        before = merged.get(key)
        # Flow limits accumulate, so that an incident adds to the road's own limits. An empty list clears them.
        if key == "flow_limits" and value:
            kept = [limit for limit in before or () if limit not in value]
            merged[key] = [*kept, *value]
        elif isinstance(value, Mapping) and isinstance(before, Mapping) and not key.endswith("schedule"):
            merged[key] = _merge(before, value)
        else:
            merged[key] = value
    return merged
