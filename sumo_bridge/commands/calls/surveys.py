"""Building a calibrated corridor from detector data."""

import os
import re
from collections.abc import Sequence
from typing import Any

from sumo_bridge.commands.calls.keywords import (
    Layers,
    PathName,
    as_list,
    command_text,
    layers_of,
    number,
    one_or_more,
    switch,
    whole_number,
)
from sumo_bridge.common.clock import span_of_day
from sumo_bridge.common.errors import InputError
from sumo_bridge.common.files import SURVEY, SURVEYED, as_path
from sumo_bridge.common.modes import FREE_SPEED_KM_H, Side, mode
from sumo_bridge.common.progress import announce
from sumo_bridge.common.settings import Settings, load_settings, settings_files
from sumo_bridge.detectors.checks import DataOptions, check_readings
from sumo_bridge.detectors.loops import LaneNumbering
from sumo_bridge.detectors.read.sources import data_files, read_detectors
from sumo_bridge.detectors.read.stations import StationFilter
from sumo_bridge.fitting.to_detectors.survey import SurveyPlan, survey_into
from sumo_bridge.lane_choice.models import Model, ModelKind, parse_model
from sumo_bridge.lane_choice.parameters import fit_ranges
from sumo_bridge.readers.sheets.times import time_zone_named
from sumo_bridge.results import folder as folders
from sumo_bridge.results.reader import Survey
from sumo_bridge.results.safety import check_replaceable, staged
from sumo_bridge.road.policy.rules import Policy

WRITTEN = (folders.COUNTS, folders.CALIBRATION, folders.HEALTH, folders.MEASURED, folders.INCIDENTS, SURVEYED, SURVEY)
# These name a network's lanes or a survey's own results, or describe a change.
NOT_OF_TODAY = (
    *("corridor.managed_lanes", "corridor.interfaces", "corridor.eligible_classes", "corridor.eligible_types"),
    *("demand.day", "demand.carpool_shift", "macro.bottlenecks", "fit"),
)


def survey(
    detectors: PathName | Sequence[PathName],
    stations: PathName,
    out: PathName = "survey",
    *,
    reverse: bool = False,
    hours: str | Sequence[str] = (),
    window: str | None = None,
    road: str | None = None,
    between: str | Sequence[float] | None = None,
    hov_lanes: int = 1,
    lanes_from: str | None = None,
    free_speed_km_h: float = FREE_SPEED_KM_H,
    time_zone: str | None = None,
    keep_odd_days: bool = False,
    model: Any = (),
    settings: Layers = None,
    force: bool = False,
    progress: bool = False,
    command: str | None = None,
) -> Survey:
    """Check detector data, and build a corridor that reproduces it. Pass the result to any function as the scenario.

    Args:
        detectors: a table, PeMS's station_5min or SUMO's loop output; or several, or a folder of them.
        stations: a table of station positions, PeMS's metadata, or the .sumocfg of SUMO's loops.
        out: the folder to write.
        reverse: traffic runs toward lower positions.
        hours: when the lane is restricted, such as "15:00-19:00". By default, always.
        window: the part of each day to use, such as "14:00-20:00".
        road: one freeway and direction of PeMS's metadata, such as "880N", or a corridor of a .sumocfg.
        between: the lowest and highest position to use, in the stations file's unit.
        hov_lanes: how many lanes at the median are managed, if the data gives only lane numbers.
        lanes_from: where lane numbers start, "median" or "kerb". By default 1 is the median lane, and 0 the kerb lane.
        free_speed_km_h: the free-flow speed, for loop detectors that do not measure speed.
        time_zone: the road's time zone, such as "America/Chicago", for tables with Unix times.
        keep_odd_days: keep holidays and other days whose flow is far from the usual one.
        model: a lane choice model to fit besides balancing, exact and logit, or a list of them. It may be your own.
        settings: what holds on the road today, such as {"rule": "toll", "price": 2}. A TOML file, a mapping or a list.
        force: replace a survey in `out`.
        progress: show progress on standard error.
        command: the command that the report shows for reproducing the result.
    """
    given = one_or_more(detectors, "detectors")
    folder = as_path(out, "out")
    stations_file = as_path(stations, "stations")
    replace = switch(force, "force")
    files = data_files([as_path(path, "detectors") for path in given or [""]], stations_file)
    managed_lanes = whole_number(hov_lanes, "hov_lanes", 1, 4)
    first_side = mode(Side, lanes_from, "lanes_from") if lanes_from else None
    numbering = LaneNumbering(managed_lanes, first_side)
    free_flow_speed = number(free_speed_km_h, "free_speed_km_h", 30, 200) / 3.6
    today = _todays_settings(settings, as_list(hours, "hours"))
    how = DataOptions(
        switch(reverse, "reverse"),
        numbering,
        _window(window),
        free_flow_speed,
        switch(keep_odd_days, "keep_odd_days"),
        Policy(today),
    )
    zone = None if time_zone is None else time_zone_named(str(time_zone))
    name = ", ".join(map(os.fspath, given))
    models = list(map(_model_to_fit, one_or_more(model, "model")))
    plan = SurveyPlan(today, models, name, command_text(command), progress)
    inputs = [*files, stations_file, *settings_files(layers_of(settings))]
    check_replaceable(folder, WRITTEN, SURVEY, inputs)
    if not replace:
        folders.refuse_taken(folder, WRITTEN)
    announce("Reading and checking the detector data.", progress)
    placed, readings = read_detectors(files, stations_file, StationFilter(road and str(road), _between(between)), zone)
    data = check_readings(placed, readings, how)
    with staged(folder, SURVEY, replace, inputs) as stage:
        survey_into(data, plan, stage, placed.notes + readings.notes)
    return Survey(folder, folders.read_record(folder / SURVEY))


def _todays_settings(settings: Layers, hours: Any) -> Settings:
    hours_setting = {"hours": hours} if hours else None
    today = load_settings(*layers_of(settings), hours_setting)
    for key in NOT_OF_TODAY:
        if today.value_of(key):
            raise InputError(f"A survey cannot use the setting {key}. Leave it out, and give it to a later command.")
    return today


def _model_to_fit(given: Any) -> Model:
    model = parse_model(given)
    if model.kind is ModelKind.NATIVE:
        raise InputError("A survey fits its models in the cell transmission model, which has no native drivers.")
    fit_ranges(model)  # It refuses a user's wrong ranges, before the long fit begins.
    return model


def _window(text: Any) -> tuple[int, int] | None:
    if text is None:
        return None
    span = span_of_day(str(text))
    if span is None:
        raise InputError(f"`window` is {text!r}. Write a span of the day, such as 14:00-20:00.")
    return span


def _between(given: Any) -> tuple[float, float] | None:
    if given is None:
        return None
    try:
        bounds = re.split(r"[:,]|(?<=\d)-", given) if isinstance(given, str) else given
        low, high = map(float, bounds)
    except (TypeError, ValueError):
        raise InputError(f"`between` is {given!r}. Give two positions, such as 16.4:27.8.") from None
    return low, high
