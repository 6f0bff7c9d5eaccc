"""One co-simulation, from a scenario to a run folder."""

import math
import signal
import threading
from collections.abc import Callable, Iterator, Set
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from sumo_bridge.bridge.controller import RunSetup
from sumo_bridge.bridge.session import Session
from sumo_bridge.bridge.trips.outputs import (
    Statistics,
    check_outputs,
    files_with_types,
    plain_statistics,
    sumo_outputs,
)
from sumo_bridge.common.errors import InputError
from sumo_bridge.common.files import temporary_folder
from sumo_bridge.common.modes import Backend, Simulator
from sumo_bridge.common.notes import input_notes
from sumo_bridge.common.records import RunFacts
from sumo_bridge.lane_choice.models import Model, parse_model
from sumo_bridge.readers.sumo_files.binaries import plain_path, run_tool
from sumo_bridge.readers.sumo_files.config import Config, as_arguments, refuse_mesosim
from sumo_bridge.readers.sumo_files.messages import warning_notes
from sumo_bridge.readers.sumo_files.own_types import restore_own_types
from sumo_bridge.results.folder import RUN, SUMO_LOG, TRIPINFO
from sumo_bridge.results.validated import surveyed_road_notes
from sumo_bridge.results.writer import RunWriter
from sumo_bridge.simulation.live_sumo.backend import exclusive, running_sumo
from sumo_bridge.simulation.live_sumo.connection import SumoConnection
from sumo_bridge.simulation.scenario.change.run_demand import demand_of_run
from sumo_bridge.simulation.scenario.scenario import Scenario

LAST_FEW = 10  # With this few vehicles left, advance one step at a time, to stop at the same step as plain SUMO.
IDLE_JUMP = 60.0  # s
LONGEST_CLEARING = 43_200.0  # s after the study period. Trips that take longer count as unfinished.
GUI_DELAY_MS = "50"
EMISSION_DEVICES = {"device.emissions.probability": "1", "device.emissions.deterministic": "true"}  # No random draw.
Progress = Callable[[float, int], None]  # Takes the simulated time and the loaded vehicles that have not yet arrived.


def check_runnable(scenario: Scenario, replacing: bool) -> None:
    config = scenario.config
    refuse_mesosim(scenario.name, config.flag("mesosim"))
    check_outputs(config)
    if {"configuration-file", "remote-port"} & config.given.keys():
        raise InputError("The configuration file and the port are set by sumo-bridge. Take them out of `sumo_args`.")
    if config.number("remote-port", 0):
        raise InputError(
            f"{config.path}: with remote-port, SUMO waits for a script of yours. Remove the option, or call "
            "attach in that script."
        )
    if replacing and config.given:  # Check first, so that a misspelt option does not destroy the old result.
        with temporary_folder() as folder:
            run_tool("sumo", [*config.arguments, "--save-configuration", "checked.sumocfg"], folder)


@dataclass(frozen=True)
class RunOptions:
    """Options for executing a run. None of them changes the results."""

    backend: Backend = Backend.LIBSUMO
    gui: bool = False
    force: bool = False
    command: str | None = None
    progress: Progress | None = None


def run_sumo(scenario: Scenario, model: Any, seed: int | None, out: Path, how: RunOptions) -> None:
    """Run a scenario that has passed `check_runnable`. Even after an error, SUMO is closed and `out` is readable."""
    choice_model = parse_model(model, scenario.settings.logit_coefficients)
    seed = scenario.config.seed if seed is None else seed
    backend = Backend.TRACI if how.gui else how.backend
    facts = scenario.run_facts(Simulator.SUMO, seed, backend)
    with demand_of_run(scenario, seed) as prepared:
        _run(prepared, choice_model, seed, facts, out, replace(how, backend=backend))


def _run(scenario: Scenario, model: Model, seed: int, facts: RunFacts, out: Path, how: RunOptions) -> None:
    config = scenario.config
    settings = scenario.settings
    backend = how.backend
    gui = how.gui
    setup = RunSetup(scenario.network, scenario.layout, scenario.types, settings, model, seed, colour=gui)
    devices = EMISSION_DEVICES if settings.measures.emissions else {}
    with exclusive(backend):
        writer = RunWriter(out, how.force, scenario.layout, model, settings, scenario.name, how.command, facts)
        folder = writer.folder
        log = folder / SUMO_LOG
        started = (folder / RUN).stat().st_mtime
        session = None
        error = None
        plain_stats = Statistics()
        try:
            with (
                _deferred_interrupt() as interrupted,
                sumo_outputs(config, folder, plain_stats) as outputs,
                plain_path(config.path.parent) as home,
                running_sumo(_arguments(config, home, outputs | devices, seed, gui), backend, gui, log) as connection,
            ):
                session = Session(connection, setup, writer)
                try:
                    _drive(connection, session, config.end, interrupted, how.progress)
                finally:
                    if session.read_final_counts():
                        plain_stats |= plain_statistics(connection, config)
        except KeyboardInterrupt:
            error = "Interrupted."
            raise
        except BaseException as failure:
            error = str(failure) or type(failure).__name__
            raise
        finally:
            notes = [
                *input_notes(scenario.notes),
                *surveyed_road_notes(scenario.source, Simulator.SUMO),
                *warning_notes(log),
            ]
            if session is None:
                writer.close({}, error, notes)
            else:
                session.trips.read_trips(folder / TRIPINFO)
                _restore_own_types(scenario, folder, session.controller.retyped_vehicles, started)
                session.finish(error, restore=False, notes=notes)


def _restore_own_types(scenario: Scenario, folder: Path, vehicles: Set[str], started: float) -> None:
    """Give the vehicles their declared types again, in the files that this run has written."""
    classes = scenario.types.own_classes
    if vehicles or classes:
        for path in {folder / TRIPINFO, *files_with_types(scenario.config)}:
            with suppress(OSError, EOFError):  # A run that has crashed may have left none, or half of one.
                if path.stat().st_mtime >= started:
                    restore_own_types(path, vehicles, classes)


def _arguments(config: Config, home: Path, outputs: dict[str, str], seed: int, gui: bool) -> list[str]:
    if gui:
        options = {"start": "true", "quit-on-end": "true", "delay": config.get("delay", GUI_DELAY_MS)}
    else:
        options = {}
    options |= config.given | outputs | {"seed": str(seed), "random": "false", "no-step-log": "true"}
    if config.get("num-clients"):
        options["num-clients"] = "1"
    return ["-c", str(home / config.path.name), *as_arguments(options)]


def _drive(
    connection: SumoConnection, session: Session, end: float, interrupted: threading.Event, progress: Progress | None
) -> None:
    """Step as plain sumo would: until `end` if there is one, else until the last vehicle has arrived."""
    api = connection.api
    controller = session.controller
    now = controller.time
    study_period = controller.study_period
    if study_period.is_whole_run:
        has_end = end >= 0
        limit = round(end, 3) if has_end else math.inf  # SUMO counts milliseconds.
    else:  # The run ends with the period's trips, before or after its own end.
        has_end = False
        limit = study_period.end + LONGEST_CLEARING
    last_trips = _LastTrips(connection, study_period.end)
    has_meters = controller.controls.meters is not None
    needs_every_step = has_meters or session.trips.needs_every_step
    # SUMO does not count a calibrator's vehicles as expected.
    may_skip = has_end and not api.calibrator.getIDCount() and not has_meters
    expected = _expected(api)
    stepped = False
    while now < limit and (expected or has_end or not stepped):
        if interrupted.is_set():
            raise KeyboardInterrupt
        is_idle = may_skip and not expected and not controller.state.fleet.drivers and now == controller.time
        is_nearly_over = expected <= LAST_FEW and not has_end
        if is_idle:
            api.simulationStep(min(now + IDLE_JUMP, limit))
        elif needs_every_step or is_nearly_over:
            api.simulationStep()
        else:
            api.simulationStep(min(controller.next_tick, limit))
        now = connection.time
        expected = _expected(api)
        stepped = True
        if last_trips.have_ended(now):
            limit = now
        if is_idle:
            controller.skip_to(now)
        else:
            traffic_has_ended = not expected and (may_skip or not has_end)
            session.step(now, last=now >= limit or traffic_has_ended)
        if progress:
            progress(now, expected)


class _LastTrips:
    """The vehicles that were on the road, or waited to enter it, when the study period ended."""

    def __init__(self, connection: SumoConnection, end: float) -> None:
        self._connection = connection
        self._end = end
        self._names: set[str] | None = None

    def have_ended(self, now: float) -> bool:
        if now <= self._end:
            return False
        vehicle = self._connection.vehicle
        if self._names is None:
            waiting = self._connection.simulation.getPendingVehicles()
            self._names = {*vehicle.getIDList(), *vehicle.getTeleportingIDList(), *waiting}
        self._names.intersection_update(vehicle.getLoadedIDList())
        return not self._names


def _expected(api: Any) -> int:
    """The vehicles and persons still to come or to arrive. After a saved state with riders, SUMO counts too few."""
    return max(0, api.simulation.getMinExpectedNumber()) or api.vehicle.getIDCount()


@contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """Defer Ctrl-C and termination until the step has ended. Interrupting a step would break the connection."""
    noted = threading.Event()

    def note(*_: object) -> None:
        if noted.is_set():  # A second signal interrupts at once.
            raise KeyboardInterrupt
        noted.set()

    in_main = threading.current_thread() is threading.main_thread()
    previous = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM) if in_main}
    try:
        yield noted
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
