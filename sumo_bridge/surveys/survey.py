"""`survey`: from station data to a folder with a corridor file, counts and a calibration."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from sumo_bridge.choice.models import parse_model
from sumo_bridge.corridor.model import GP, MANAGED, Layout
from sumo_bridge.detectors.days import representative_day
from sumo_bridge.detectors.station_data import StationData, filled
from sumo_bridge.errors import InputError, some
from sumo_bridge.files import SURVEY, SURVEYED, write_text
from sumo_bridge.fitting.scores import finite_mean
from sumo_bridge.notes import Note, Topic, as_record
from sumo_bridge.policy.rules import Policy
from sumo_bridge.records import Status, SurveyRecord
from sumo_bridge.results import folder as folders
from sumo_bridge.results.columns import ratio
from sumo_bridge.results.tables import write_table
from sumo_bridge.scenario.days import spread_out
from sumo_bridge.scenario.scenario import Scenario, open_scenario
from sumo_bridge.scenario.spec import RampSpec
from sumo_bridge.settings import FlowLimit, load_settings
from sumo_bridge.surveys.bottlenecks import Bottlenecks, queues_grow_downstream
from sumo_bridge.surveys.day_fit import FitRound, RoadParameters, SurveyedRoad
from sumo_bridge.surveys.diagrams import FEWEST_POINTS, fit_diagrams, fitted_lanes
from sumo_bridge.surveys.drivers import tune_drivers
from sumo_bridge.surveys.lane_choice import LEAST_SHARE, MOST_DAYS, PLAUSIBLE_SHARE, SHARE_MARGIN, ShareFit
from sumo_bridge.surveys.managed_lane import fit_friction
from sumo_bridge.surveys.replay import SHARE_INTERVAL, FittedChoice, in_longer_intervals
from sumo_bridge.surveys.road import (
    CLOSEST,
    MOST_ON_A_RAMP,
    GapRamps,
    RampPlaces,
    StationSections,
    counts_table,
    describe_road,
    impute_flows,
    station_totals,
)

MODEL = "balancing"  # The choice model under which the corridor is fitted.
# The priorities are high, because the measured vehicles did enter the road, and did leave the lane for their exits.
CTM_OPTIONS = {"ramp_priority": 10.0, "managed_priority": 10.0, "crossings_block": False}
ROUNDS, ROUNDS_WITH_SEVERAL_DAYS = 10, 6  # Of corrections.
MOST_FITTED_DAYS = 20
SLOW_ROAD = 65 / 3.6  # m/s


def survey_into(
    measured: StationData,
    health: pd.DataFrame,
    hours: list[str],
    folder: Path,
    name: str,
    command: str | None,
    notes: list[str],
) -> None:
    """Write the survey into `folder`. `name` and `command` are stored in its record. `notes` are about the data."""
    corridor = _CalibratedCorridor(measured, hours, folder)
    with open_scenario(folder / SURVEYED) as scenario:
        corridor.fit(scenario)
        layout = scenario.layout
    bottlenecks = corridor.write_fit(layout)
    write_table(folder / folders.HEALTH, health)
    write_table(folder / folders.MEASURED, measured.table())
    settings = load_settings(folder / folders.CALIBRATION, {"hours": hours})
    record: SurveyRecord = {
        **folders.new_record(Status.COMPLETE, name, command, settings, layout),
        "days": measured.days,
        "held_out_days": [measured.days[k] for k in measured.held_out],
        "representative_day": measured.days[corridor.days[0]],
        "hours": hours,
        "eligible_share": corridor.choice.eligible_share,
        "bottlenecks": bottlenecks.records(),
        "total_limits": _entries(corridor.fits[0].replayed(settings).total_limits(corridor.choice)),
        **as_record(Note(Topic.FIELD, text, str(k)) for k, text in enumerate([*notes, *corridor.notes(bottlenecks)])),
    }
    folders.write_record(folder / SURVEY, record)


def incidents_file(folder: Path, day: str | None) -> Path:
    """Of a fitted day of the survey in `folder`. None stands for the representative day."""
    return folder / folders.INCIDENTS if day is None else folder / folders.DAYS / f"{day}-{folders.INCIDENTS}"


class _CalibratedCorridor:
    """Writes a first corridor from the station data, fits it, and writes its final files."""

    def __init__(self, measured: StationData, hours: list[str], folder: Path) -> None:
        self._measured, self._hours, self._folder = measured, hours, folder
        self._road = road = StationSections.between(measured)
        if len(road.stations) < 2:
            raise InputError(f"The stations lie within {CLOSEST} m of each other. Check the unit of their positions.")
        self.days = spread_out(measured.fitted_days, representative_day(measured))[:MOST_FITTED_DAYS]
        policy = Policy(load_settings({"hours": hours}))
        self._for_fitting = measured.for_fitting(policy)
        lanes = fitted_lanes(measured, self._for_fitting)
        diagrams = fit_diagrams(lanes, measured.width)
        self._parameters = RoadParameters(diagrams, fit_friction(lanes, diagrams))
        self._tuned = tune_drivers(diagrams.lanes[GP], diagrams.queue_spacing)
        restricted = measured.fitted.flow[self._for_fitting & ~measured.is_open(policy)]
        share = np.nan_to_num(SHARE_MARGIN * finite_mean(ratio(restricted[..., MANAGED], restricted.sum(axis=-1))))
        self.choice = FittedChoice(parse_model(MODEL), float(np.clip(share, LEAST_SHARE, PLAUSIBLE_SHARE)))

        totals = station_totals(measured.fitted, road.stations)
        mean_flows = impute_flows(measured, road.stations, totals, diagrams.lanes[GP].free_flow_speed, ramps=None)
        self._road_entries = describe_road(
            road, measured, GapRamps.used_by(mean_flows), diagrams.free_flow_speeds[:, GP]
        )
        ramps = RampPlaces.of(
            (RampSpec(**ramp) for ramp in self._road_entries["ramps"]), measured.positions[road.stations]
        )
        write_table(folder / folders.COUNTS, counts_table(ramps, mean_flows))
        self._write_corridor({}, [], signature="")

    def fit(self, scenario: Scenario) -> None:
        road = SurveyedRoad(scenario, self._measured, self._parameters.diagrams.free_flow_speeds[:, GP])
        inputs = {day: road.measured_inputs(day) for day in self.days}
        self._fit_eligible_share(FitRound.run(road, self._parameters, self.choice, inputs))
        rounds = FitRound.run(road, self._parameters, self.choice, inputs).and_next(
            ROUNDS if len(inputs) == 1 else ROUNDS_WITH_SEVERAL_DAYS
        )
        self._parameters, _, self.fits = min(rounds, key=FitRound.error)

    def write_fit(self, layout: Layout) -> Bottlenecks:
        folder, bottlenecks, (representative, *others) = self._folder, Bottlenecks(self.fits), self.fits
        write_table(folder / folders.COUNTS, counts_table(representative.road.ramps, representative.flows))
        _write_limits(incidents_file(folder, None), bottlenecks.incident_limits(representative))
        for fit in others:
            day = self._measured.days[fit.day]
            (folder / folders.DAYS).mkdir(exist_ok=True)
            write_table(folder / folders.DAYS / f"{day}.csv", counts_table(fit.road.ramps, fit.flows))
            _write_limits(folder / folders.DAYS / f"{day}.toml", bottlenecks.recurring_limits(fit))
            if incidents := bottlenecks.incident_limits(fit):
                _write_limits(incidents_file(folder, day), incidents)
        days = {"day": self._measured.days[representative.day], "days": folders.DAYS} if others else {}
        self._write_corridor(days, bottlenecks.recurring_limits(representative), layout.signature)
        return bottlenecks

    def notes(self, bottlenecks: Bottlenecks) -> Iterator[str]:
        yield from self._road_notes()
        yield from self._tuned.notes(self._parameters.diagrams.lanes[GP])
        if len(self.days) < len(self._measured.fitted_days):
            yield f"Of {len(self._measured.fitted_days)} fitted days, {len(self.days)} were kept for studies by day."
        if incidents := [own for own in bottlenecks.records() if own["is_incident"]]:
            yield (
                f"{len(incidents)} of the queues look like incidents. Runs and studies leave those out, and "
                f"`sumo_bridge.validate` includes them. To run the representative day with its incidents, give "
                f"{folders.INCIDENTS} as `settings`."
            )
        if days := bottlenecks.days_with_demand_held_back():
            yield (
                f"An incident's queue reached back to the first station on {some(self._measured.days[k] for k in days)}"
                ". The counts then show what could pass, and not the demand. So runs of such a day can have far less "
                "delay than a normal day. Compare designs on other days, or add stations upstream."
            )
        yield _friction_note(self._parameters)
        yield (
            "Ramps are imputed from the difference between stations, which includes their miscounts. Access is taken "
            "to be continuous, and the lane to be restricted "
            f"{' and '.join(self._hours) or 'all the time; give `hours` if it is not'}."
        )
        yield self._share_note

    def _road_notes(self) -> Iterator[str]:
        measured, diagrams = self._measured, self._parameters.diagrams
        if close := [name for k, name in enumerate(measured.stations) if k not in self._road.stations]:
            yield f"These stations lie within {CLOSEST} m of the one before, and are only scored: {some(close)}."
        if len(set(measured.lanes[:, MANAGED])) > 1:
            yield "The number of managed lanes changes along the road. The model has the most common one throughout."
        if (free := diagrams.lanes[GP].free_flow_speed) < SLOW_ROAD:
            yield (
                f"The fastest traffic drove {free * 3.6:.0f} km/h, which was taken as free flow. If it was a queue "
                "throughout, the model is wrong: add hours without one."
            )
        if not diagrams.has_queue:
            yield (
                f"No station was in a queue for {FEWEST_POINTS} intervals or more. So capacity is only known to be at "
                "least the highest flow, and jam density is a default."
            )
        if queues_grow_downstream(self.fits):
            yield (
                "The queues grow in the driving direction, and real queues grow against it. Check the stations' "
                "order: if traffic runs the other way, give `reverse`, or leave it out."
            )
        if self.fits[0].flows.is_cut:
            yield (
                f"Some stations' flows differ by over {MOST_ON_A_RAMP * 3600:,.0f} veh/h. The rest joins or leaves "
                "further on."
            )

    def _fit_eligible_share(self, first: FitRound) -> None:
        """Dense traffic counts most, because that is where designs differ."""
        days = [fit.replayed(first.conditions.settings) for fit in first.fits[:MOST_DAYS]]
        densities = [filled(day.observed.density[..., GP]) / self._measured.lanes[:, GP] for day in days]
        weights = np.array([in_longer_intervals(own, self._measured.width, SHARE_INTERVAL) for own in densities])
        fit = ShareFit([day.with_only_limits(day.total_limits(self.choice)) for day in days], weights / weights.mean())
        self.choice = self.choice._replace(eligible_share=round(fit.share_alone(MODEL).eligible_share, 3))
        self._share_note = _share_note(self.choice.eligible_share, fit)

    def _write_corridor(self, days: dict[str, str], limits: list[FlowLimit], signature: str) -> None:
        corridor = {"version": 1, "calibration": folders.CALIBRATION, **self._road_entries}
        corridor["demand"] = {
            "counts": folders.COUNTS,
            **days,
            "eligible_share": self.choice.eligible_share,
            "arrivals": "even",
        }
        corridor["drivers"] = self._tuned.drivers.model_dump(exclude_none=True)
        corridor |= {"policy": {"hours": self._hours}} if self._hours else {}
        write_text(self._folder / SURVEYED, tomli_w.dumps(corridor))
        calibration = {"version": 1, **self._parameters.settings(self._road)}
        calibration["macro"] |= CTM_OPTIONS
        calibration["corridor"] = {"separation": "line", "flow_limits": _entries(limits)}
        calibration["fit"] = {"road": signature, "model": MODEL, "to_detectors": True}
        write_text(self._folder / folders.CALIBRATION, tomli_w.dumps(calibration))


def _write_limits(path: Path, limits: list[FlowLimit]) -> None:
    """A settings file. Without limits it sets nothing, since an empty list would clear those of other files."""
    write_text(
        path, tomli_w.dumps({"version": 1} | ({"corridor": {"flow_limits": _entries(limits)}} if limits else {}))
    )


def _entries(limits: list[FlowLimit]) -> list[dict[str, Any]]:
    """The flow limits as entries of a settings file, rounded to whole metres and veh/h."""
    whole = ({"position_m": round(own.position_m), "flow_veh_h": list(map(round, own.flow_veh_h))} for own in limits)
    return [limit.model_dump(exclude_unset=True) | rounded for limit, rounded in zip(limits, whole, strict=True)]


def _friction_note(parameters: RoadParameters) -> str:
    if (friction := parameters.friction) is None:
        return (
            "The managed lane was seldom measured beside a queue, so its friction is that of the Highway Capacity "
            "Manual for a painted line. Real lanes are often slower."
        )
    return (
        f"Beside a queue, the managed lane drives at most {friction.ratio:.2f} times the GP speed plus "
        f"{friction.difference * 3.6:.0f} km/h, on average over the stations. That also holds in a design that "
        "empties the lane, where real drivers may be faster."
    )


def _share_note(share: float, fit: ShareFit) -> str:
    if not fit.knows_share:
        return (
            "The fitted time has no whole quarter of an hour of restricted traffic, so the eligible share is a "
            f"default, {share:g}. Give 45 minutes or more of those hours."
        )
    at_limit = " It is at the highest plausible value." * (share >= fit.highest_share - 0.005)
    return (
        f"Detectors cannot see who is eligible. The share of {share:g} is the one that gives the lane its measured "
        f"flow under {MODEL}; the bottlenecks are fitted under it too.{at_limit} Other models need other shares, and "
        "`sumo_bridge.validate` fits those."
    )
