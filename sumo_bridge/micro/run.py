"""One co-simulation, from a scenario to a run folder."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sumo_bridge.choice.models import parse_model
from sumo_bridge.errors import InputError
from sumo_bridge.micro.backend import running_sumo
from sumo_bridge.micro.connection import Connection
from sumo_bridge.micro.controller import Controller
from sumo_bridge.micro.discards import Discards
from sumo_bridge.micro.outputs import check_outputs, read_summary, sumo_outputs
from sumo_bridge.modes import Backend, Simulator
from sumo_bridge.results.folder import SUMO_LOG
from sumo_bridge.results.summary import Summary
from sumo_bridge.results.writer import RunWriter
from sumo_bridge.scenario.scenario import Scenario
from sumo_bridge.sumo_files.binaries import plain_path
from sumo_bridge.sumo_files.config import as_arguments, refuse_mesosim

SUMO_DEFAULT_SEED = 23423
LAST_FEW = 10  # Vehicles. From here on SUMO is stepped singly, to stop on the very step that it would.
IDLE_JUMP = 60.0  # s
GUI_DELAY_MS = "50"
Progress = Callable[[float, int], None]  # Simulated time, and vehicles still to arrive as far as SUMO has loaded them.


def check_runnable(scenario: Scenario) -> None:
    refuse_mesosim(scenario.name, scenario.config.flag("mesosim"))
    check_outputs(scenario.config)
    if {"c", "configuration-file", "configuration", "remote-port"} & scenario.config.given.keys():
        raise InputError("The configuration file and the port are set by sumo-bridge. Take them out of `sumo_args`.")


@dataclass(frozen=True)
class Launch:
    """How a run is made. None of it changes the results."""

    backend: Backend = Backend.LIBSUMO
    gui: bool = False
    force: bool = False
    command: str | None = None
    progress: Progress | None = None


def run_sumo(scenario: Scenario, model: Any, seed: int | None, out: Path, how: Launch) -> None:
    """Whatever stops the run, SUMO is closed and the folder loads."""
    config, settings = scenario.config, scenario.settings
    chosen = parse_model(model, settings.logit_coefficients)
    check_runnable(scenario)
    seed = int(config.number("seed", SUMO_DEFAULT_SEED)) if seed is None else seed
    backend, layout, end = Backend.TRACI if how.gui else how.backend, scenario.layout, config.number("end", -1)
    facts = {
        "simulator": Simulator.SUMO,
        "scenario": scenario.name,
        "seed": seed,
        "backend": backend,
        "command": how.command,
    }
    inputs = {"sumo_options": config.stored | config.given, "input_hashes": scenario.input_hashes()}
    writer = RunWriter(out, how.force, layout, chosen, settings, **facts, **inputs)
    controller, error, discards = None, None, Discards(config.number("max-depart-delay", -1))
    try:
        with (
            _deferred_interrupt() as interrupted,
            sumo_outputs(config, writer.folder) as outputs,
            plain_path(config.path.parent) as home,
        ):
            options = (
                {"start": "true", "quit-on-end": "true", "delay": config.get("delay", GUI_DELAY_MS)} if how.gui else {}
            )
            options |= config.given | outputs | {"seed": str(seed), "random": "false", "no-step-log": "true"}
            arguments = ["-c", str(home / config.path.name), *as_arguments(options)]
            with running_sumo(arguments, backend, how.gui, writer.folder / SUMO_LOG) as connection:
                controller = Controller(
                    connection, scenario.network, layout, chosen, settings, seed, writer, colour=how.gui
                )
                _drive(connection, controller, discards, end, interrupted, how.progress)
    except BaseException as stopped:
        error = "Interrupted." if isinstance(stopped, KeyboardInterrupt) else str(stopped) or type(stopped).__name__
        raise
    finally:
        summary: Summary = {} if controller is None else controller.finish(restore=False)
        classes = scenario.types.classes

        def is_eligible(name: str) -> bool:
            return layout.is_eligible(name, classes.get(name.partition("@")[0], "passenger"))

        summary |= read_summary(writer.folder, is_eligible, settings.occupancy, discards)
        writer.close(summary, error)


def _drive(
    connection: Connection,
    controller: Controller,
    discards: Discards,
    end: float,
    interrupted: threading.Event,
    progress: Progress | None,
) -> None:
    """Step as plain sumo would: until `end` if there is one, else until the last vehicle has arrived."""
    api, now = connection.api, controller.time
    limit = end if end >= 0 else float("inf")
    expected = api.simulation.getMinExpectedNumber()
    while now < limit and (expected or end >= 0 or now == controller.time == 0):
        if interrupted.is_set():
            raise KeyboardInterrupt
        idle = not expected and not controller.fleet.drivers and end >= 0 and now == controller.time
        if idle:
            api.simulationStep(min(now + IDLE_JUMP, limit))
        elif discards.max_delay >= 0:
            api.simulationStep()
            discards.watch(connection)
        else:
            api.simulationStep(0.0 if expected <= LAST_FEW and end < 0 else min(controller.next_tick, limit))
        now, expected = api.simulation.getTime(), api.simulation.getMinExpectedNumber()
        if idle:
            controller.skip_to(now)
        elif controller.is_due(now) or not expected or now >= limit:
            controller.tick(now)
        if progress:
            progress(now, expected)


@contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """Note Ctrl-C and termination, to act on between steps. In the middle of one, the connection would break."""
    noted = threading.Event()

    def note(*_: object) -> None:
        if noted.is_set():  # The second one does not wait.
            raise KeyboardInterrupt
        noted.set()

    in_main = threading.current_thread() is threading.main_thread()
    previous = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM) if in_main}
    try:
        yield noted
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
