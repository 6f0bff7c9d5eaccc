"""Opening the SCENARIO argument of a command: a .sumocfg, a corridor file or the name of a bundled scenario."""

import os
import re
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import sumo_configs
from sumo_bridge.common.clock import clock_text
from sumo_bridge.common.errors import InputError, suggest
from sumo_bridge.common.files import CONFIG, SURVEY, SURVEYED, sha256, temporary_folder
from sumo_bridge.common.modes import Backend, Simulator
from sumo_bridge.common.records import CountRecord, RunFacts
from sumo_bridge.common.settings import Settings, Source, calibration_file, load_settings, settings_files
from sumo_bridge.readers.sumo_files.config import INPUTS, Config, read_config
from sumo_bridge.readers.sumo_files.demand import DeclaredDemand, read_demand
from sumo_bridge.readers.sumo_files.network import Network, read_network
from sumo_bridge.readers.sumo_files.own_types import check_own_types
from sumo_bridge.results.study_period import StudyPeriod
from sumo_bridge.road.corridor.detect.layout import detect
from sumo_bridge.road.corridor.model import Layout, RampKind
from sumo_bridge.road.policy.occupancy import check_names
from sumo_bridge.road.policy.rules import idle_hours_notes
from sumo_bridge.simulation.controls.combined import controls_for
from sumo_bridge.simulation.scenario.access import AccessDesign, write_with_access
from sumo_bridge.simulation.scenario.build import build_scenario
from sumo_bridge.simulation.scenario.bypass_lanes import needs_bypass_lanes, without_bypass, write_with_bypass_lanes
from sumo_bridge.simulation.scenario.counts import MAINLINE
from sumo_bridge.simulation.scenario.days import day_settings
from sumo_bridge.simulation.scenario.named_lanes import restrict_named_lanes
from sumo_bridge.simulation.scenario.streams import CorridorDemand

BUNDLED = Path(sumo_configs.__file__).parent


@dataclass(frozen=True)
class Scenario:
    name: str  # As the user gave it.
    config: Config
    settings: Settings
    source: Path | None = None  # The corridor file that it was built from.
    # The corridor file's flows at each entrance and exit, for the run's record.
    counts: list[CountRecord] = field(default_factory=list)
    input_notes: tuple[str, ...] = ()  # On those flows, and on what was changed in the copies of its files.
    given: Settings | None = None  # The user's settings, without the corridor file's.
    sumo_args: Sequence[str] = ()
    opened_from: tuple[Path, ...] = ()  # The files that it was made from, such as settings and counts.

    def reopened(self, name: str, *changes: Source | Settings) -> AbstractContextManager["Scenario"]:
        """Open the scenario `name` with this scenario's user settings and SUMO options, and apply `changes` on top."""
        return open_scenario(name, self.given, *changes, sumo_args=self.sumo_args)

    @cached_property
    def network(self) -> Network:
        return read_network(network_file(self.config), self.types.class_limits)

    def take_network(self, network: Network) -> None:
        """Reuse a network that was read from another copy of the same files. Reading a city network takes seconds."""
        vars(self)["network"] = replace(network, path=network_file(self.config))

    def with_options(self, sumo_options: dict[str, str], notes: Iterable[str] = ()) -> "Scenario":
        """With further SUMO options, such as the changed copies of some files, and notes on the changes."""
        config = self.config.with_options(sumo_options)
        return replace(self, config=config, input_notes=(*self.input_notes, *notes))

    def with_settings(self, settings: Settings) -> "Scenario":
        """The same files under other settings, with all that has been read from them and still holds."""
        other = replace(self, settings=settings)
        kept = ["network", "types", "notes", "input_hashes"]
        if settings.corridor == self.settings.corridor and settings.metering.is_on == self.settings.metering.is_on:
            kept += ["layout", "route_roles"]
        vars(other).update((name, vars(self)[name]) for name in kept if name in vars(self))
        return other

    @cached_property
    def route_roles(self) -> dict[Hashable, Any]:
        """The roles that the CTM has found for each exit and vehicle class. Finding them takes longer than a run."""
        return {}

    @cached_property
    def layout(self) -> Layout:
        return detect(self.network, self.settings.corridor, self.settings.metering.is_on)

    @cached_property
    def types(self) -> DeclaredDemand:
        """What the route and additional files declare."""
        return read_demand(self.config)

    @cached_property
    def notes(self) -> list[str]:
        return [*self.input_notes, *check_own_types(self.config, self.types)]

    @property
    def input_files(self) -> list[Path]:
        named = [path for option in INPUTS for path in self.config.files(option) if path.is_file()]
        return list(dict.fromkeys([self.config.path, *named, *self.types.files]))

    @property
    def files_read(self) -> list[Path]:
        """A command must never change these."""
        return [*self.opened_from, *self.input_files]

    @cached_property
    def input_hashes(self) -> dict[str, str]:
        hashes = {_name_from(self.config.path.parent, path): sha256(path) for path in self.input_files}
        return {re.sub(r".*/sumo-bridge-[^/]+/", "", name): digest for name, digest in hashes.items()}

    def run_facts(self, simulator: Simulator, seed: int | None, backend: Backend | None) -> RunFacts:
        """The entries that a run's record stores about the simulator and this scenario's inputs."""
        return {
            "simulator": simulator,
            "seed": seed,
            "backend": backend,
            "input_hashes": self.input_hashes,
            "sumo_options": self.config.options,
            "counts": self.counts,
        }

    def check_eligible_types(self) -> None:
        classes = self.types.classes
        for name in sorted(set(self.settings.corridor.eligible_types) - classes.keys()):
            raise InputError(f"`eligible_types`: {self.name} has no vehicle type '{name}'. {suggest(name, classes)}")

    def check_settings(self, settings: Settings) -> None:
        """Check the study period, and the classes and types. A saved state may define further types."""
        self._check_study_period(settings)
        type_names = None if self.config.states else [*self.types.classes, *self.types.type_mixes]
        check_names(settings, type_names)

    def _check_study_period(self, settings: Settings) -> None:
        period = StudyPeriod.of(settings)
        place = f"{self.name}: study_period={settings.measures.study_period}"
        if period.is_whole_run:
            if settings.measures.warm_up_s is not None:
                raise InputError(f"{self.name}: warm_up_s is the time before a study period. Set study_period too.")
            return
        begin = self.config.begin
        end = self.config.end
        if period.end <= begin:
            raise InputError(
                f"{place} ends before the simulation begins at {clock_text(begin)}. Choose a later period."
            )
        if period.begin >= self.types.latest and not self.types.has_endless_flows:
            raise InputError(
                f"{place} begins after the last departure, at {clock_text(self.types.latest)} on the simulation's "
                "clock. Choose an earlier period."
            )
        if 0 <= end < period.end:
            raise InputError(f"{place} goes past the simulation's end at {clock_text(end)}. Change one of the two.")

    def check_eligible(self) -> None:
        """Raise an InputError if no vehicle may use the managed lane, or if a traffic control does not fit the road."""
        types = self.types
        layout = self.layout
        settings = self.settings
        controls_for(layout, settings)
        self.check_eligible_types()
        self.check_settings(settings)
        check_own_types(self.config, types)
        # Skip the check: SUMO itself reports an unknown type, and a saved state contains further vehicles.
        if types.used_types - types.classes.keys() or self.config.states:
            return
        # Ineligible vehicles may use the lane too.
        admits_others = any(policy.rule != "restricted" or policy.hours for policy in settings.policy.all_policies)
        if admits_others or any(corridor.is_shoulder for corridor in layout.corridors):
            return
        used = {name: types.classes[name] for name in types.used_types}
        if not any(layout.is_eligible(*pair) for pair in used.items()):
            advice = "Give a vType one of those as its vClass, or check `eligible_classes` and `eligible_types`."
            if self.source:
                advice = "Raise flow_veh_h and eligible_share in the table [demand], or the counts."
            raise InputError(
                f"{self.name}: no vehicle is eligible. The managed lanes allow the classes "
                f"{', '.join(sorted(layout.eligible_classes)) or '(none)'}, and the demand has "
                f"{', '.join(sorted(set(used.values()))) or 'no vehicles'}. {advice}"
            )


def network_file(config: Config) -> Path:
    return config.files("net-file")[0]


def _name_from(folder: Path, path: Path) -> str:
    """The relative path. Windows has none from one drive to another."""
    try:
        return Path(os.path.relpath(path, folder)).as_posix()
    except ValueError:
        return path.as_posix()


def bundled(name: str) -> str:
    """The name of a bundled scenario, or its full path if a file or folder in the working directory hides that name."""
    path = BUNDLED / f"{name}.toml"
    return name if locate(name) == path else str(path)


def locate(name: str | os.PathLike[str], folders: bool = True) -> Path:
    """The scenario file for a name: a file, a survey folder, a folder with a .sumocfg, or else a bundled scenario."""
    name = os.fspath(name)
    path = Path(os.path.expanduser(name))
    known = {file.stem: file for file in BUNDLED.glob("*.toml")}
    if path.is_file():
        return path
    if (path / SURVEY).is_file():
        return path / SURVEYED
    configurations = list(path.glob(CONFIG)) or list(path.glob("*.sumocfg"))
    if folders and len(configurations) == 1:
        return configurations[0]
    if name in known:
        return known[name]
    if path.suffix or len(path.parts) > 1:
        hint = "Check the path."
    else:
        hint = suggest(name, known)
    raise InputError(f"{name}: no such .sumocfg, corridor file or bundled scenario. {hint}")


@contextmanager
def open_scenario(
    name: str | os.PathLike[str], *settings: Source | Settings, sumo_args: Sequence[str] = ()
) -> Iterator[Scenario]:
    """Open a scenario. Generated files go into a temporary folder, which is deleted when the `with` block ends."""
    name = os.fspath(name)
    path = locate(name)
    given = load_settings(*settings)
    day = given.demand.day
    if path.name.endswith((".net.xml", ".net.xml.gz")):
        raise InputError(f"{path}: this is a network. Give the .sumocfg that names it and its demand.")
    read = [path, *settings_files(settings)]
    sources = list(settings)
    with temporary_folder() as folder:
        if path.suffix.lower() == ".toml":
            demand = build_scenario(path, folder, AccessDesign.of(given), day)
            spec = demand.spec
            fitted = calibration_file(path.parent / spec.calibration) if spec.calibration else None
            in_force = load_settings(fitted, *day_settings(path, spec, day), spec.settings, given)
            sources.append(spec.settings)
            read += filter(None, [fitted, demand.counts_file])
            config = read_config(folder / CONFIG, sumo_args)
            scenario = Scenario(name, config, in_force, path, _count_records(demand), tuple(demand.counts.notes))
            scenario = _with_named_lanes(scenario, folder)
        elif day:
            raise InputError(f"{path}: the setting day needs a corridor file that has several days. Leave it out.")
        else:
            scenario = Scenario(name, read_config(path, sumo_args), given)
            read += (file for option in INPUTS for file in scenario.config.files(option))
            scenario = _with_access(_with_named_lanes(scenario, folder), folder)
        scenario = _with_bypass_lanes(scenario, folder)
        notes = (*scenario.input_notes, *_late_start_note(scenario), *idle_hours_notes(scenario.settings, sources))
        yield replace(scenario, input_notes=notes, given=given, sumo_args=sumo_args, opened_from=tuple(read))


def _late_start_note(scenario: Scenario) -> Iterator[str]:
    config = scenario.config
    begin = config.begin
    own_begin = replace(config, given={}).begin
    if begin > own_begin and not config.states and not scenario.settings.measures.study_period:
        yield (
            f"The run starts on an empty road at {clock_text(begin)}, so it lacks the queues that form before then. To "
            "study a part of the day, leave out --begin and --end, and use the setting study_period."
        )


def _with_named_lanes(scenario: Scenario, folder: Path) -> Scenario:
    settings = scenario.settings.corridor
    if not settings.managed_lanes:
        return scenario
    scenario.check_eligible_types()
    options, notes = restrict_named_lanes(scenario.config, scenario.network, scenario.types, settings, folder / "named")
    return scenario.with_options(options, notes)


def _with_access(scenario: Scenario, folder: Path) -> Scenario:
    access = AccessDesign.of(scenario.settings)
    if access is None:
        return scenario
    path = folder / scenario.network.path.name
    write_with_access(scenario.network, scenario.layout, access, path)
    return scenario.with_options({"net-file": str(path)})


def _with_bypass_lanes(scenario: Scenario, folder: Path) -> Scenario:
    if not needs_bypass_lanes(scenario.settings):  # Without reading the network, which may take seconds.
        return scenario
    meters = without_bypass(scenario.layout, scenario.settings)
    if not meters:
        return scenario
    options, notes = write_with_bypass_lanes(scenario.config, scenario.network, scenario.layout, meters, folder)
    return scenario.with_options(options, notes)


def _count_records(demand: CorridorDemand) -> list[CountRecord]:
    places = {ramp.name: (ramp.kind, ramp.at_m) for ramp in demand.spec.ramps} | {MAINLINE: (RampKind.ON, 0.0)}
    counts = demand.counts
    records: list[CountRecord] = []
    for name, profile in (demand.inflows | counts.flows).items():
        kind, position = places[name]
        records.append(
            {
                "name": name,
                "kind": kind.value,
                "position_m": position,
                "is_counted": name in counts.flows,
                "is_clock": counts.is_clock,
                "periods": [[begin, end, round(flow, 1)] for begin, end, flow in profile],
            }
        )
    return records
