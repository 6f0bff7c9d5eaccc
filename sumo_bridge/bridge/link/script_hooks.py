"""Intercepts the commands of a user's script before they reach SUMO.

SUMO has no hook between a script's command and the next step. These hooks replace low-level functions of traci and
libsumo, so they work however the script calls those libraries. Each hook is removed when its `hooks` stack closes.
Hooks may wrap each other, so the newest must be removed first.
"""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, Protocol

from sumo_bridge.simulation.live_sumo.connection import SumoConnection

# TraCI's command and variable.
GET_MODE = (0xA4, 0xB6)
SET_MODE = (0xC4, 0xB6)
SET_SPEED = (0xC4, 0x40)
EXECUTE_MOVE = 0x7D
SEND = "_sendCmd"  # The method of a traci Connection through which every command passes.


class ModeListener(Protocol):
    def mode_is_read(self, name: str) -> None: ...

    def take_mode(self, name: str, mode: int) -> int:
        """Returns the lane change mode to set instead."""


def listen_to_modes(hooks: ExitStack, connection: SumoConnection, listener: ModeListener) -> None:
    """Pass the script's use of lane change modes to `listener`."""

    def on_get_mode(name: str) -> Any:
        listener.mode_is_read(name)
        return get_mode(name)

    def on_set_mode(name: str, mode: int) -> Any:
        return set_mode(name, listener.take_mode(name, mode))

    def on_send(command: int, variable: Any, target: Any, layout: str = "", *values: Any) -> Any:
        if (command, variable) == GET_MODE:
            listener.mode_is_read(str(target))
        elif (command, variable) == SET_MODE:
            values = (listener.take_mode(str(target), int(values[0])),)
        return send(command, variable, target, layout, *values)

    if connection.in_process:
        get_mode = _replace(hooks, connection, "vehicle_getLaneChangeMode", on_get_mode)
        set_mode = _replace(hooks, connection, "vehicle_setLaneChangeMode", on_set_mode)
    else:
        send = _replace(hooks, connection, SEND, on_send)


def listen_to_speeds(hooks: ExitStack, connection: SumoConnection, speed_is_set: Callable[[str, float], None]) -> None:
    """Call `speed_is_set` before each setSpeed."""

    def hooked(*arguments: Any) -> Any:
        if connection.in_process:
            speed_is_set(*arguments)
        elif arguments[:2] == SET_SPEED:
            _, _, vehicle, _, speed = arguments
            speed_is_set(str(vehicle), float(speed))
        return original(*arguments)

    original = _replace(hooks, connection, "vehicle_setSpeed" if connection.in_process else SEND, hooked)


def after_half_steps(hooks: ExitStack, connection: SumoConnection, then: Callable[[], None]) -> None:
    """Call `then` after each executeMove."""

    def hooked(*arguments: Any) -> Any:
        answer = original(*arguments)
        if connection.in_process or arguments[0] == EXECUTE_MOVE:
            then()
        return answer

    original = _replace(hooks, connection, "simulation_executeMove" if connection.in_process else SEND, hooked)


def _replace(hooks: ExitStack, connection: SumoConnection, name: str, hook: Callable[..., Any]) -> Any:
    """Put the hook in the place of a low-level function, until `hooks` closes. Returns that function."""
    owner = connection.api._libsumo if connection.in_process else connection.api
    original = getattr(owner, name)
    setattr(owner, name, hook)
    hooks.callback(setattr, owner, name, original)
    return original
