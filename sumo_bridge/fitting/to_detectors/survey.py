"""`survey`: from checked detector data to a folder with a corridor file, counts and a calibration."""

from pathlib import Path
from typing import NamedTuple

from sumo_bridge.common.files import SURVEY, SURVEYED, write_toml
from sumo_bridge.common.notes import Note, Topic, as_record
from sumo_bridge.common.progress import announce
from sumo_bridge.common.records import Status, SurveyRecord
from sumo_bridge.common.schema import validated
from sumo_bridge.common.settings import Settings, load_settings
from sumo_bridge.detectors.checks import CheckedData
from sumo_bridge.detectors.days import held_out_days
from sumo_bridge.fitting.to_detectors.corridor_fit import CorridorFit, DayInputs, MeasuredCorridor, Tables
from sumo_bridge.fitting.to_detectors.drivers import DEPARTURES, tune_drivers
from sumo_bridge.fitting.to_detectors.lane_choice import DEFAULT_SHARE, SURVEY_MODELS
from sumo_bridge.fitting.to_detectors.replay import Replay
from sumo_bridge.fitting.to_detectors.survey_notes import survey_notes
from sumo_bridge.lane_choice.models import Model, parse_model
from sumo_bridge.results import folder as folders
from sumo_bridge.results.tables import write_table
from sumo_bridge.road.corridor.model import GP, Layout
from sumo_bridge.road.policy.rules import Policy
from sumo_bridge.simulation.scenario.access import AccessDesign, with_access
from sumo_bridge.simulation.scenario.scenario import open_scenario
from sumo_bridge.simulation.scenario.spec import CorridorSpec, Drivers

RULES = ("policy", "toll", "metering", "occupancy")  # The tables of the user's settings that go into the corridor file.


class SurveyPlan(NamedTuple):
    settings: Settings  # Today's road, as the user describes it.
    models: list[Model]  # To fit besides SURVEY_MODELS.
    name: str  # This and the command are stored in the record.
    command: str | None
    progress: bool


def survey_into(data: CheckedData, plan: SurveyPlan, folder: Path, data_notes: list[str]) -> None:
    """Fit the road to the data, and write its files.

    A survey fits all its data. It only stores a study period for later runs, and `validate` scores that period.
    """
    corridor = MeasuredCorridor(data, Policy(plan.settings))
    announce("Tuning SUMO's drivers to the measured traffic.", plan.progress)
    tuned = tune_drivers(corridor.diagrams.lanes[GP], corridor.diagrams.queue_spacing)
    files = _SurveyFiles(corridor, plan.settings, tuned.drivers, folder)
    files.write_corridor(DEFAULT_SHARE, (corridor.flows[corridor.days[0]].demand, corridor.tables()))
    with open_scenario(folder / SURVEYED) as draft:
        layout = draft.layout
        settings = load_settings(draft.settings, corridor.tables(layout), files.other_settings)
        by_name = {model.name: model for model in (*map(parse_model, SURVEY_MODELS), *plan.models)}
        first, *others = by_name.values()
        announce(f"Fitting the bottlenecks and the demand, under {first.name}.", plan.progress)
        fit = CorridorFit(corridor, Replay(draft), settings, first)
        for number, model in enumerate(others, 1):
            announce(f"Fitting {model.name} to that road ({number} of {len(others)}).", plan.progress)
            fit.add_model(model)
        files.write_fit(fit, layout)
    write_table(folder / folders.HEALTH, data.health)
    write_table(folder / folders.MEASURED, data.measured.table())

    in_force = load_settings(folder / folders.CALIBRATION, plan.settings)
    notes = [Note(Topic.FIELD, text, str(k)) for k, text in enumerate(data_notes)]
    notes += survey_notes(data, corridor, in_force, tuned)
    days = data.measured.replications
    record: SurveyRecord = {
        **folders.new_record(Status.COMPLETE, plan.name, plan.command, in_force, layout),
        "days": days,
        "held_out_days": [days[k] for k in held_out_days(data.measured)],
        "representative_day": days[corridor.days[0]],
        "hours": plan.settings.policy.hours,
        "eligible_share": fit.choice.eligible_share,
        "bottlenecks": list(corridor.queues.records()),
        **as_record(notes),
    }
    folders.write_record(folder / SURVEY, record)


class _SurveyFiles:
    def __init__(self, corridor: MeasuredCorridor, today: Settings, drivers: Drivers, folder: Path) -> None:
        self._corridor = corridor
        self._folder = folder
        self._names = corridor.road.traffic.replications
        given = today.model_dump(
            exclude_unset=True, exclude_none=True, exclude={"corridor": {"access", "access_points_m"}}
        )
        self._road = corridor.road.entries(corridor.ramps, corridor.diagrams.free_flow_speeds)
        if access := AccessDesign.of(today):
            spec = validated(CorridorSpec, self._road | {"demand": {"counts": folders.COUNTS}}, SURVEYED)
            sections = with_access(spec, access, Path(SURVEYED)).sections
            self._road["sections"] = [section.model_dump(mode="json", exclude_none=True) for section in sections]
        self._road["drivers"] = drivers.model_dump(exclude_none=True)
        self._rules = {name: given.pop(name) for name in RULES if name in given}
        self.other_settings = given  # They replace fitted ones.

    def write_corridor(self, eligible_share: float, own_day: DayInputs, *calibration: Tables) -> None:
        """The corridor file, with the counts and the calibration of the representative day."""
        folder = self._folder
        demand = {"counts": folders.COUNTS, "eligible_share": eligible_share, **DEPARTURES}
        if (folder / folders.DAYS).is_dir():
            demand |= {"day": self._names[self._corridor.days[0]], "days": folders.DAYS}
        corridor = {"calibration": folders.CALIBRATION, **self._road, "demand": demand, **self._rules}
        write_toml(folder / SURVEYED, corridor)
        flows, tables = own_day
        write_toml(folder / folders.CALIBRATION, load_settings(*calibration, tables, self.other_settings).given())
        write_table(folder / folders.COUNTS, flows.counts(self._corridor.ramps))

    def write_fit(self, fit: CorridorFit, layout: Layout) -> None:
        corridor = self._corridor
        representative, *others = corridor.days
        write_toml(folders.incidents_file(self._folder, None), corridor.incidents(representative))
        for day in others:
            self._write_day(folders.DAYS, day, fit.inputs(day))
            if incidents := corridor.incidents(day):
                write_toml(folders.incidents_file(self._folder, self._names[day]), incidents)
        held_out = held_out_days(corridor.road.traffic)
        for day, inputs in zip(held_out, fit.forecasts(held_out), strict=True):
            self._write_day(folders.HELD_OUT, day, inputs)
        origin = {
            "road": layout.signature,
            "model": fit.choice.model.name,
            "to_detectors": True,
            "models": fit.models,
            "rule": load_settings(self._rules).policy.rule,
        }
        own_day = fit.inputs(representative)
        self.write_corridor(fit.choice.eligible_share, own_day, corridor.tables(layout), {"fit": origin})

    def _write_day(self, subfolder: str, day: int, inputs: DayInputs) -> None:
        demand, tables = inputs
        folder = self._folder / subfolder
        folder.mkdir(exist_ok=True)
        write_table(folder / f"{self._names[day]}.csv", demand.counts(self._corridor.ramps))
        write_toml(folder / f"{self._names[day]}.toml", tables)
