"""All the controls that the settings ask for, as one control."""

import math
from collections.abc import Sequence

from sumo_bridge.common.notes import Note
from sumo_bridge.common.settings import Settings
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.road.corridor.model import Layout
from sumo_bridge.road.policy.rules import Policies
from sumo_bridge.simulation.controls.flow_limits import FlowLimitControl
from sumo_bridge.simulation.controls.friction import FrictionControl, has_friction_control
from sumo_bridge.simulation.controls.interface import Actions, Control, Measurements, Tables
from sumo_bridge.simulation.controls.metering import MeteringControl, has_metering
from sumo_bridge.simulation.controls.tolls import TollControl


class Controls(Control):
    """Several controls combined. Each kind of action must come from only one of them."""

    def __init__(self, controls: Sequence[Control]) -> None:
        self._controls = controls

    def start(self, time: float) -> None:
        for control in self._controls:
            control.start(time)

    def actions(self, times: Array) -> Actions:
        each = (control.actions(times)._asdict() for control in self._controls)
        return Actions(**{kind: action for by_kind in each for kind, action in by_kind.items() if action is not None})

    def next_observation(self, time: float) -> float:
        return min((control.next_observation(time) for control in self._controls), default=math.inf)

    def observe(self, periods: Measurements) -> Tables:
        return {name: rows for control in self._controls for name, rows in control.observe(periods).items()}

    def totals(self) -> list[object]:
        return [totals for control in self._controls for totals in control.totals()]

    def notes(self) -> list[Note]:
        return [note for control in self._controls for note in control.notes()]


def controls_for(layout: Layout, settings: Settings) -> Controls:
    """Build the controls. It raises InputError if one does not fit the road, so it is also a check before a run."""
    controls: list[Control] = []
    if any(policy.is_tolled for policy in Policies(settings, layout)):
        controls.append(TollControl(layout, settings))
    limits = settings.corridor.flow_limits
    if limits or settings.corridor.beyond_capacity_factor != 1:
        controls.append(FlowLimitControl(layout, limits, settings.corridor.beyond_capacity_factor))
    if has_friction_control(settings):
        controls.append(FrictionControl(layout, settings))
    if has_metering(settings):
        controls.append(MeteringControl(layout, settings))
    return Controls(controls)
