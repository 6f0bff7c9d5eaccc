"""`attach`: the controller as a step listener in the user's own script."""

import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from types import TracebackType
from typing import Any, Self

from traci.step import StepListener

from sumo_bridge.choice.models import parse_model
from sumo_bridge.corridor.detect.layout import detect
from sumo_bridge.errors import InputError
from sumo_bridge.files import sha256
from sumo_bridge.micro.connection import Connection
from sumo_bridge.micro.controller import MAX_REQUEST, Controller
from sumo_bridge.modes import Simulator
from sumo_bridge.results.summary import Summary
from sumo_bridge.results.writer import RunWriter
from sumo_bridge.settings import Source, calibration_file, load_settings
from sumo_bridge.sumo_files.config import is_true, refuse_mesosim
from sumo_bridge.sumo_files.network import read_network

COUNTERS = {"teleports": "stats.teleports.total", "collisions": "stats.safety.collisions"}


def attach(
    connection: Any,
    model: Any = "balancing",
    out: str | os.PathLike[str] = "results",
    *,
    seed: int | None = None,
    settings: Source = None,
    calibration: str | os.PathLike[str] | None = None,
    managed_lanes: Sequence[str] = (),
    eligible_classes: Sequence[str] = (),
    eligible_types: Sequence[str] = (),
    force: bool = False,
) -> "Bridge":
    """Steer and log a simulation that your script has started, from now until the bridge is closed.

    Args:
        connection: `traci`, `libsumo` or a traci Connection.
        model: a name with options, or an object with `splits(node)`.
        out: the run folder.
        seed: for the decisions. By default, SUMO's own.
        settings: a TOML file, or a mapping such as {"exchange": "gross"}.
        calibration: a file that `calibrate` wrote.
        managed_lanes, eligible_classes, eligible_types: for what the network's permissions do not say.
        force: replace a result in `out`.
    """
    link = Connection(connection)
    if not link.is_open:
        raise InputError("SUMO is not running on this connection. Call attach after start.")
    option = link.api.simulation.getOption
    refuse_mesosim("attach", is_true(option("mesosim")))
    named = {"managed_lanes": managed_lanes, "eligible_classes": eligible_classes, "eligible_types": eligible_types}
    in_force = load_settings(
        calibration_file(calibration), settings, {key: names for key, names in named.items() if names}
    )
    chosen = parse_model(model, in_force.logit_coefficients)
    seed = int(option("seed")) % 2**32 if seed is None else seed

    network = read_network(Path(option("net-file")))
    lanes = [raw["id"] for edge in network.edges.values() for raw in edge.raw_lanes]
    network.set_permissions(dict(zip(lanes, link.each("lane_getAllowed", lanes), strict=True)))
    layout = detect(network, in_force.corridor)
    facts = {"simulator": Simulator.SUMO, "scenario": option("configuration-file") or option("net-file"), "seed": seed}
    hashes = {network.path.name: sha256(network.path)}
    writer = RunWriter(
        out, force, layout, chosen, in_force, **facts, backend=link.backend, command=None, input_hashes=hashes
    )
    return Bridge(link, Controller(link, network, layout, chosen, in_force, seed, writer, hosted=True), writer)


class Bridge:
    """What `attach` returns. Leaving the `with` block closes it, and so does `close()`."""

    def __init__(self, connection: Connection, controller: Controller, writer: RunWriter) -> None:
        self._connection, self._controller, self._writer = connection, controller, writer
        self._closed, self._warned, self._counts = False, False, Summary()
        self._listener = _Listener(self)
        connection.api.addStepListener(self._listener)

    @property
    def summary(self) -> Summary:
        """The figures in run.json. They are None until the bridge is closed."""
        return self._writer.record["summary"]

    def close(self) -> None:
        """Hand the vehicles back and finish the run folder. SUMO runs on."""
        self._leave(None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None) -> None:
        # Ctrl-C can fall in the middle of a message. Nothing more can be said on such a socket.
        broken = bool(getattr(self._connection.api, "_queue", None))
        self._leave(None if kind is None else f"{kind.__name__}: {error}", not broken)

    def _step(self) -> bool:
        now = self._connection.api.simulation.getTime()
        if now < self._controller.time:
            warnings.warn("The simulation was reloaded, so sumo-bridge has let go. Attach again.", stacklevel=5)
            self._finish("The simulation was reloaded.", reachable=False)
        elif self._controller.is_due(now):
            if now - self._controller.time > MAX_REQUEST and not self._warned:
                self._warned = True
                warnings.warn(
                    f"The simulation jumped {now - self._controller.time:g} s. Vehicles pass interfaces unsteered in "
                    "jumps this long; keep them under 10 s.",
                    stacklevel=5,
                )
            self._controller.tick(now)
            self._count()
        return not self._closed

    def _count(self) -> None:
        get = self._connection.api.simulation.getParameter
        self._counts = {name: int(get("", key)) for name, key in COUNTERS.items()}

    def _leave(self, error: str | None, reachable: bool = True) -> None:
        self._finish(error, reachable)
        if self._listener.listening:
            self._connection.api.removeStepListener(self._listener.getID())

    def _finish(self, error: str | None, reachable: bool) -> None:
        if self._closed:
            return
        self._closed = True
        reachable = reachable and self._connection.is_open
        if reachable and error is None:
            with suppress(*self._connection.errors):
                if (now := self._connection.api.simulation.getTime()) > self._controller.time:
                    self._controller.tick(now)
                self._count()
        self._writer.close(self._controller.finish(restore=reachable) | self._counts, error)
        if error is None and not self._controller.fleet.eligible_seen:
            warnings.warn(
                "No eligible vehicle came by, so nobody was steered. Give a vType a vClass that the managed lane "
                "allows, or check eligible_classes and eligible_types.",
                stacklevel=4,
            )


class _Listener(StepListener):
    def __init__(self, bridge: Bridge) -> None:
        self._bridge, self.listening = bridge, True

    def step(self, t: float = 0) -> bool:
        return self._bridge._step()

    def cleanUp(self) -> None:
        """traci calls this when the listener is removed, and before it closes the connection."""
        self.listening = False
        error = sys.exception()  # The host may be closing SUMO on its way out of a failure.
        self._bridge._finish(None if error is None else f"{type(error).__name__}: {error}", reachable=True)
