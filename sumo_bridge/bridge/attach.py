"""`attach`: the controller as a step listener in the user's own script.

After each step of the script, the `Bridge` calls the `Session`. Its `Controller` senses the traffic, solves the split
ratios, steers the drivers and writes the run folder.
"""

import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from types import TracebackType
from typing import Any, NamedTuple, Self

from traci.step import StepListener

from sumo_bridge.bridge.controller import NOBODY_ELIGIBLE, RunSetup
from sumo_bridge.bridge.permits.named_lanes import LiveRestriction, check_running
from sumo_bridge.bridge.session import Session
from sumo_bridge.bridge.steer.tuning import MAX_REQUEST
from sumo_bridge.common.errors import InputError
from sumo_bridge.common.files import as_path, sha256
from sumo_bridge.common.modes import Simulator
from sumo_bridge.common.notes import Note, input_notes
from sumo_bridge.common.records import RunFacts, Summary
from sumo_bridge.common.settings import Settings, Source, calibration_file, load_settings, settings_files
from sumo_bridge.lane_choice.models import parse_model
from sumo_bridge.readers.sumo_files.config import Config, is_true, refuse_mesosim
from sumo_bridge.readers.sumo_files.demand import DeclaredDemand, read_demand
from sumo_bridge.readers.sumo_files.network import Network, read_network
from sumo_bridge.readers.sumo_files.own_types import check_own_types
from sumo_bridge.results.folder import RUN
from sumo_bridge.results.safety import check_safe
from sumo_bridge.results.writer import RunWriter
from sumo_bridge.road.corridor.detect.layout import detect
from sumo_bridge.road.corridor.model import Layout
from sumo_bridge.road.policy.occupancy import check_names
from sumo_bridge.road.policy.restriction import Restriction, find_restriction
from sumo_bridge.road.policy.rules import idle_hours_notes
from sumo_bridge.simulation.controls.combined import controls_for
from sumo_bridge.simulation.live_sumo.connection import SumoConnection
from sumo_bridge.simulation.live_sumo.live_road import with_script_changes
from sumo_bridge.simulation.scenario.bypass_lanes import check_bypass_lanes

LOADED_OPTIONS = ("net-file", "route-files", "additional-files", "load-state", "scale-suffix")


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
        model: the lane choice model. Give a name with options, or an object with `splits(node)`.
        out: the run folder.
        seed: the random seed for the lane choice decisions. By default, SUMO's seed.
        settings: a TOML file, or a mapping such as {"exchange": "gross"}.
        calibration: a file that `calibrate` wrote.
        managed_lanes, eligible_classes, eligible_types: needed only if the network's permissions do not show them.
        force: replace a result in `out`.
    """
    link = SumoConnection(connection)
    if not link.is_open:
        raise InputError("SUMO is not running on this connection. Call attach after start.")
    refuse_mesosim("attach", is_true(link.option("mesosim")))
    named = {"managed_lanes": managed_lanes, "eligible_classes": eligible_classes, "eligible_types": eligible_types}
    sources: list[Source] = [
        calibration_file(calibration),
        settings,
        {key: names for key, names in named.items() if names},
    ]
    in_force = _usable_settings(sources)
    choice_model = parse_model(model, in_force.logit_coefficients)
    if seed is None:
        seed = int(link.option("seed")) % 2**32

    road = _running_road(link, in_force)
    setup = RunSetup(road.network, road.layout, road.demand, in_force, choice_model, seed, attached=True)
    folder = as_path(out, "out")
    net_file = road.network.path
    check_safe(folder, RUN, [net_file, *road.demand.files, *settings_files(sources)])
    hashes = {net_file.name: sha256(net_file)}
    facts = RunFacts(simulator=Simulator.SUMO, seed=seed, backend=link.backend, input_hashes=hashes)
    writer = RunWriter(folder, force, road.layout, choice_model, in_force, road.name, None, facts)

    named_lanes = LiveRestriction(link, road.restriction, road.unrestricted)  # The first change to the simulation.
    notes = input_notes([*road.notes, *idle_hours_notes(in_force, [settings])])
    return Bridge(link, Session(link, setup, writer), named_lanes, notes)


def _usable_settings(sources: list[Source]) -> Settings:
    """Refuse the settings that would change SUMO's input files."""
    settings = load_settings(*sources)
    if settings.corridor.access:
        raise InputError("The setting access rebuilds the network, which SUMO has loaded already. Leave it out.")
    if settings.demand.carpool_shift:
        raise InputError("The setting carpool_shift rewrites the demand, which SUMO has loaded already. Leave it out.")
    return settings


class _RunningRoad(NamedTuple):
    name: str
    unrestricted: Network  # As SUMO has it now, with the script's changes.
    restriction: Restriction  # What must change, so that a lane that the user has named is a managed lane.
    network: Network  # After that change.
    layout: Layout
    demand: DeclaredDemand
    notes: list[str]


def _running_road(link: SumoConnection, settings: Settings) -> _RunningRoad:
    """Read the files that SUMO has loaded, and find the corridors. This changes nothing in the simulation."""
    options = {name: link.option(name) for name in LOADED_OPTIONS}
    config_file = link.option("configuration-file")
    config = Config(Path(config_file), {}, options)
    demand = read_demand(config)
    as_built = read_network(Path(options["net-file"]), demand.class_limits)
    unrestricted = with_script_changes(link, as_built, settings.corridor)

    restriction = find_restriction(unrestricted, demand, settings.corridor, attached=True)
    notes = [*check_running(restriction, unrestricted, config), *check_own_types(config, demand)]
    network = unrestricted.changed(restriction.lanes)
    demand.own_classes = {name: demand.classes[name] for name in restriction.types}
    demand.classes |= restriction.types

    check_names(settings, types=None)  # The script may add types.
    layout = detect(network, settings.corridor, settings.metering.is_on)
    controls_for(layout, settings)  # Refuses a control that does not fit the road.
    check_bypass_lanes(layout, settings)
    name = config_file or options["net-file"]
    return _RunningRoad(name, unrestricted, restriction, network, layout, demand, notes)


class Bridge:
    """The object that `attach` returns. Close it with `close()`, or by leaving its `with` block."""

    def __init__(
        self, connection: SumoConnection, session: Session, named_lanes: LiveRestriction, notes: list[Note]
    ) -> None:
        self._connection = connection
        self._session = session
        self._named_lanes = named_lanes
        self._notes = notes
        self._closed = False
        self._warned = False
        self._listener = _Listener(self)
        connection.api.addStepListener(self._listener)

    @property
    def summary(self) -> Summary:
        """The performance measures in run.json. They are None until the bridge is closed."""
        return self._session.writer.record["summary"]

    @property
    def notes(self) -> list[str]:
        """Notes to read before you use the results. Most are added when the bridge is closed."""
        return list(self._session.writer.record["notes"])

    def close(self) -> None:
        """Return control of the vehicles to SUMO and finish the run folder. SUMO keeps running."""
        self._leave(None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None) -> None:
        self._leave(error)

    def _step(self) -> bool:
        """Follow one step of the script. Returns whether to go on listening."""
        now = self._connection.time
        last_sample = self._session.controller.time
        if now < last_sample:
            warnings.warn(
                "The simulation was reloaded, so sumo-bridge has stopped steering. Attach again.", stacklevel=5
            )
            self._finish("The simulation was reloaded.", reachable=False)
            return False
        jump = now - last_sample
        if jump > MAX_REQUEST and not self._warned:
            self._warned = True
            warnings.warn(
                f"The simulation jumped {jump:g} s. Vehicles pass interfaces unsteered in jumps this "
                "long; keep them under 10 s.",
                stacklevel=5,
            )
        self._named_lanes.follow_types()
        if not self._closed and self._session.step(now):
            self._session.trips.count()  # The script may close SUMO without closing the bridge.
        return not self._closed

    def _leave(self, error: BaseException | None) -> None:
        self._finish(_described(error), reachable=True)
        if self._listener.listening:
            self._connection.api.removeStepListener(self._listener.getID())

    def _finish(self, error: str | None, reachable: bool) -> None:
        if self._closed:
            return
        self._closed = True
        if reachable and error is None and self._connection.can_answer:
            with suppress(*self._connection.errors):
                self._session.step(self._connection.time, last=True)
        restore = reachable and self._session.read_final_counts()
        self._session.finish(error, restore, self._notes)
        if restore:
            self._named_lanes.hand_back()
        if error is None and NOBODY_ELIGIBLE in self.notes:
            warnings.warn(NOBODY_ELIGIBLE, stacklevel=4)


class _Listener(StepListener):
    def __init__(self, bridge: Bridge) -> None:
        self._bridge = bridge
        self.listening = True

    def step(self, t: float = 0) -> bool:
        return self._bridge._step()

    def cleanUp(self) -> None:
        """traci calls this when the listener is removed, and before it closes the connection."""
        self.listening = False
        error = sys.exception()  # The user's script may be closing SUMO because of an exception.
        self._bridge._finish(_described(error), reachable=True)


def _described(error: BaseException | None) -> str | None:
    return None if error is None else f"{type(error).__name__}: {error}"
