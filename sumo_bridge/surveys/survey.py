"""`survey`: from station data to a folder with a corridor file, counts and a calibration."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from sumo_bridge.choice.models import parse_model
from sumo_bridge.clock import clock_text
from sumo_bridge.corridor.model import GP, GROUPS, MANAGED, Group
from sumo_bridge.detectors.station_data import StationData
from sumo_bridge.errors import InputError, some
from sumo_bridge.files import SURVEY, SURVEYED, write_text
from sumo_bridge.notes import Note, Topic, as_record
from sumo_bridge.policy.rules import Policy
from sumo_bridge.records import BottleneckRecord, Status, SurveyRecord
from sumo_bridge.results import folder as folders
from sumo_bridge.results.tables import write_table
from sumo_bridge.scenario.scenario import Scenario, open_scenario
from sumo_bridge.settings import FlowLimit, load_settings
from sumo_bridge.surveys.bottlenecks import find_queue_heads, fit_queues, total_limits, with_denser_queues
from sumo_bridge.surveys.diagrams import fit_diagrams
from sumo_bridge.surveys.drivers import tune_drivers
from sumo_bridge.surveys.lane_choice import ShareFit
from sumo_bridge.surveys.replay import DetectorReplay, FittedChoice
from sumo_bridge.surveys.road import CLOSEST, MOST_ON_A_RAMP, StationSections, counts_table, describe_road, impute_flows

MODEL = "balancing"  # The choice model under which the eligible share is fitted.
RAMP_PRIORITY = 10.0  # High, because the imputed ramp flows count vehicles that did enter the freeway.
JAM_CORRECTIONS = 3
SLOW_ROAD = 65 / 3.6  # m/s
OWN_JAM = 0.02
FACTOR_RANGE = 0.2, 2.0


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
    corridor_fit = _CalibratedCorridor(measured, hours, folder)
    corridor_fit.write(total_limits(corridor_fit.heads, corridor_fit.flows.times), eligible_share=0.5)
    with open_scenario(folder / SURVEYED) as scenario:
        fit = ShareFit(DetectorReplay.of(scenario, measured), scenario.settings)
        share = round(fit.share_alone(MODEL).eligible_share, 3)
        corridor_fit.write(corridor_fit.fit_queues(scenario, share), share, scenario.layout.signature)
        layout = scenario.layout
    write_table(folder / folders.HEALTH, health)
    write_table(folder / folders.MEASURED, measured.table())
    texts = [*notes, *corridor_fit.notes(), _share_note(share, fit.knows_share)]
    settings = load_settings(folder / folders.CALIBRATION, {"hours": hours})
    record: SurveyRecord = {
        **folders.new_record(Status.COMPLETE, name, command, settings, layout),
        "days": measured.days,
        "held_out_days": [measured.days[k] for k in measured.held_out],
        "hours": hours,
        "eligible_share": share,
        "bottlenecks": corridor_fit.bottlenecks(),
        "total_limits": _entries(total_limits(corridor_fit.heads, corridor_fit.flows.times)),
        **as_record(Note(Topic.FIELD, text, str(k)) for k, text in enumerate(texts)),
    }
    folders.write_record(folder / SURVEY, record)


class _CalibratedCorridor:
    """Fits the corridor's diagrams, ramps, bottlenecks and drivers to the station data, and writes its files."""

    def __init__(self, measured: StationData, hours: list[str], folder: Path) -> None:
        self._measured, self._hours, self._folder, self._road = (
            measured,
            hours,
            folder,
            StationSections.between(measured),
        )
        if len(self._road.stations) < 2:
            raise InputError(f"The stations lie within {CLOSEST} m of each other. Check the unit of their positions.")
        self._diagrams = fit_diagrams(measured, measured.for_fitting(Policy(load_settings({"hours": hours}))))
        self.flows = impute_flows(measured, self._road.stations, self._diagrams.lanes[GP].free_flow_speed)
        self.heads = find_queue_heads(self._road, measured, self.flows, self._diagrams.free_flow_speeds)
        self._tuned = tune_drivers(self._diagrams.lanes[GP])

    def write(self, limits: list[FlowLimit], eligible_share: float, signature: str = "") -> None:
        road, measured, folder = self._road, self._measured, self._folder
        corridor = {"version": 1, "calibration": folders.CALIBRATION}
        corridor |= describe_road(road, measured, self.flows, self._diagrams.free_flow_speeds[:, GP])
        corridor["demand"] = {"counts": folders.COUNTS, "eligible_share": eligible_share, "arrivals": "even"}
        corridor["drivers"] = self._tuned.drivers.model_dump(exclude_none=True)
        write_text(
            folder / SURVEYED, tomli_w.dumps(corridor | ({"policy": {"hours": self._hours}} if self._hours else {}))
        )
        write_table(folder / folders.COUNTS, counts_table(road, measured, self.flows))
        calibration = {
            "version": 1,
            "diagram": self._diagrams.settings(),
            "macro": {"ramp_priority": RAMP_PRIORITY, "crossings_block": False, "stretches": list(self._stretches())},
            "corridor": {"flow_limits": _entries(limits)},
            "fit": {"road": signature, "model": MODEL, "to_detectors": True},
        }
        write_text(folder / folders.CALIBRATION, tomli_w.dumps(calibration))

    def fit_queues(self, scenario: Scenario, share: float) -> list[FlowLimit]:
        """Return the fitted flow limits. This also corrects the jam densities."""
        if not self.heads:
            return []
        replay, fitted = DetectorReplay.of(scenario, self._measured, share), FittedChoice(parse_model(MODEL), share)
        for corrections_left in reversed(range(JAM_CORRECTIONS + 1)):
            settings = load_settings(scenario.settings, {"stretches": list(self._stretches())})
            queues = fit_queues(replay, settings, fitted, self.heads, self.flows.times)
            if corrections_left:
                self._diagrams = with_denser_queues(self._diagrams, self._measured.fitted, queues.seen)
        return queues.limits

    def bottlenecks(self) -> list[BottleneckRecord]:
        return [
            {
                "station": self._measured.stations[head.station],
                "position_m": head.position,
                "first": clock_text(max(self._measured.times[0], self.flows.times[head.is_active][0])),
                "minutes": float(head.is_active[-len(self._measured.times) :].sum() * self._measured.width / 60),
                "flow_veh_h": round(head.flow[head.is_active].mean() * 3600),
                "is_beyond": head.station == self._road.stations[-1],
            }
            for head in self.heads
        ]

    def notes(self) -> Iterator[str]:
        measured = self._measured
        if close := [name for k, name in enumerate(measured.stations) if k not in self._road.stations]:
            yield f"These stations lie within {CLOSEST} m of the one before, and are only scored: {some(close)}."
        if len(set(measured.lanes[:, MANAGED])) > 1:
            yield "The number of managed lanes changes along the road. The model has the most common one throughout."
        if (free := self._diagrams.lanes[GP].free_flow_speed) < SLOW_ROAD:
            yield (
                f"The fastest traffic drove {free * 3.6:.0f} km/h, which was taken as free flow. If it was a queue "
                "throughout, the model is wrong: add hours without one."
            )
        if not self._diagrams.has_queue:
            yield (
                "No station saw a queue, so capacity is only known to be at least the highest flow, and jam density "
                "is a default."
            )
        if self.flows.is_cut:
            yield (
                f"Some stations' flows differ by over {MOST_ON_A_RAMP * 3600:,.0f} veh/h. The rest joins or leaves "
                "further on."
            )
        yield from self._tuned.notes(self._diagrams.lanes[GP])
        yield (
            "Ramps are imputed from the difference between stations, which includes their miscounts. Access is taken "
            "to be continuous, and the lane to be restricted "
            f"{' and '.join(self._hours) or 'all the time; give `hours` if it is not'}."
        )

    def _stretches(self) -> Iterator[dict[str, Any]]:
        for k, station in enumerate(self._road.stations):
            for group in Group:
                factor = self._diagrams.jam_densities[station, group] / self._diagrams.lanes[group].jam_density
                if abs(factor - 1) > OWN_JAM:
                    place = dict(zip(("start_m", "end_m"), self._road.bounds[k : k + 2].tolist(), strict=True))
                    yield place | {
                        "group": GROUPS[group],
                        "jam_density_factor": round(float(np.clip(factor, *FACTOR_RANGE)), 2),
                    }


def _entries(limits: list[FlowLimit]) -> list[dict[str, Any]]:
    """The flow limits as entries of a settings file, rounded to whole metres and veh/h."""
    whole = ({"position_m": round(own.position_m), "flow_veh_h": list(map(round, own.flow_veh_h))} for own in limits)
    return [limit.model_dump(exclude_unset=True) | rounded for limit, rounded in zip(limits, whole, strict=True)]


def _share_note(share: float, is_fitted: bool) -> str:
    if not is_fitted:
        return (
            "The fitted time has no whole quarter of an hour of restricted traffic, so the eligible share is a "
            f"default, {share:g}. Give 45 minutes or more of those hours."
        )
    return (
        f"Detectors cannot see who is eligible. The share of {share:g} is the one that gives the lane its measured "
        f"flow under {MODEL}; the bottlenecks are fitted under it too. Other models need other shares, and "
        "`sumo_bridge.validate` fits those."
    )
