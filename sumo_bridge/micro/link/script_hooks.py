"""Intercepts the commands of a user's script before they reach SUMO.

SUMO has no hook between a script's command and the next step. These hooks replace low-level functions of traci and
libsumo, so they work however the script calls those libraries.
"""

from collections.abc import Callable
from typing import Any, Protocol

from sumo_bridge.live_sumo.connection import SumoConnection

# TraCI's command and variable.
GET_MODE = (0xA4, 0xB6)
SET_MODE = (0xC4, 0xB6)
SET_SPEED = (0xC4, 0x40)
EXECUTE_MOVE = 0x7D


class ModeListener(Protocol):
    def mode_is_read(self, name: str) -> None: ...

    def take_mode(self, name: str, mode: int) -> int:
        """Returns the lane change mode to set instead."""


def listen_to_modes(connection: SumoConnection, listener: ModeListener) -> Callable[[], None]:
    """Pass the script's use of lane change modes to `listener`. Returns a function that removes the hooks."""
    owner = _owner(connection)
    return _hook(owner, (_in_process if connection.in_process else _over_socket)(owner, listener))


def listen_to_speeds(connection: SumoConnection, speed_is_set: Callable[[str, float], None]) -> Callable[[], None]:
    """Call `speed_is_set` before each setSpeed. Returns a function that removes the hook."""
    owner = _owner(connection)
    name = "vehicle_setSpeed" if connection.in_process else "_sendCmd"
    original = getattr(owner, name)

    def hooked(*arguments: Any) -> Any:
        if connection.in_process:
            speed_is_set(*arguments)
        elif arguments[:2] == SET_SPEED:
            speed_is_set(str(arguments[2]), float(arguments[4]))
        return original(*arguments)

    return _hook(owner, {name: hooked})


def after_half_steps(connection: SumoConnection, then: Callable[[], None]) -> Callable[[], None]:
    """Call `then` after each executeMove. Returns a function that removes the hook. Remove the newest hook first."""
    owner = _owner(connection)
    name = "simulation_executeMove" if connection.in_process else "_sendCmd"
    original = getattr(owner, name)

    def hooked(*arguments: Any) -> Any:
        answer = original(*arguments)
        if connection.in_process or arguments[0] == EXECUTE_MOVE:
            then()
        return answer

    return _hook(owner, {name: hooked})


def _owner(connection: SumoConnection) -> Any:
    """The object that holds the functions through which every command passes."""
    return connection.api._libsumo if connection.in_process else connection.api


def _hook(owner: Any, hooks: dict[str, Any]) -> Callable[[], None]:
    originals = {name: getattr(owner, name) for name in hooks}

    def install(functions: dict[str, Any]) -> None:
        for name, function in functions.items():
            setattr(owner, name, function)

    install(hooks)
    return lambda: install(originals)


def _in_process(libsumo: Any, listener: ModeListener) -> dict[str, Any]:
    get_mode = libsumo.vehicle_getLaneChangeMode
    set_mode = libsumo.vehicle_setLaneChangeMode

    def on_get_mode(name: str) -> Any:
        listener.mode_is_read(name)
        return get_mode(name)

    return {
        "vehicle_getLaneChangeMode": on_get_mode,
        "vehicle_setLaneChangeMode": lambda name, mode: set_mode(name, listener.take_mode(name, mode)),
    }


def _over_socket(api: Any, listener: ModeListener) -> dict[str, Any]:
    send = api._sendCmd

    def on_send(command: int, variable: Any, target: Any, layout: str = "", *values: Any) -> Any:
        if (command, variable) == GET_MODE:
            listener.mode_is_read(str(target))
        elif (command, variable) == SET_MODE:
            values = (listener.take_mode(str(target), int(values[0])),)
        return send(command, variable, target, layout, *values)

    return {"_sendCmd": on_send}
