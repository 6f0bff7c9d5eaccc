"""Intercepts the commands of a user's script before they reach SUMO.

SUMO has no hook between a script's command and the next step. These hooks replace low-level functions of traci and
libsumo, so they work however the script calls those libraries. Each hook is removed when its `hooks` stack closes.
Hooks may wrap each other, so the newest must be removed first.
"""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, NamedTuple

from sumo_bridge.simulation.live_sumo.connection import SumoConnection

EXECUTE_MOVE = 0x7D
SEND = "_sendCmd"  # The method of a traci Connection through which every command passes.


class VehicleCommand(NamedTuple):
    function: str  # In libsumo.
    codes: tuple[int, int]  # TraCI's command and variable.


GET_MODE = VehicleCommand("vehicle_getLaneChangeMode", (0xA4, 0xB6))
SET_MODE = VehicleCommand("vehicle_setLaneChangeMode", (0xC4, 0xB6))
SET_SPEED = VehicleCommand("vehicle_setSpeed", (0xC4, 0x40))


def intercept(
    hooks: ExitStack, connection: SumoConnection, command: VehicleCommand, listener: Callable[..., Any]
) -> None:
    """Show `listener` the vehicle and the value of each such command. It may return another value to send."""

    def to_send(vehicle: Any, values: tuple[Any, ...]) -> tuple[Any, ...]:
        if connection.is_sending:
            return values
        other_value = listener(str(vehicle), *values)
        return values if other_value is None else (other_value,)

    def on_call(vehicle: str, *values: Any) -> Any:
        return original(vehicle, *to_send(vehicle, values))

    def on_send(code: int, variable: Any, target: Any, layout: str = "", *values: Any) -> Any:
        if (code, variable) == command.codes:
            values = to_send(target, values)
        return original(code, variable, target, layout, *values)

    hook = on_call if connection.in_process else on_send
    original = _replace(hooks, connection, command.function, hook)


def after_half_steps(hooks: ExitStack, connection: SumoConnection, then: Callable[[], None]) -> None:
    """Call `then` after each executeMove."""

    def hooked(*arguments: Any) -> Any:
        answer = original(*arguments)
        if connection.in_process or arguments[0] == EXECUTE_MOVE:
            then()
        return answer

    original = _replace(hooks, connection, "simulation_executeMove", hooked)


def _replace(hooks: ExitStack, connection: SumoConnection, function: str, hook: Callable[..., Any]) -> Any:
    """Put the hook in the place of libsumo's `function`, or of traci's SEND, until `hooks` closes. Returns that."""
    if connection.in_process:
        owner = connection.api._libsumo
        name = function
    else:
        owner = connection.api
        name = SEND
    original = getattr(owner, name)
    setattr(owner, name, hook)
    hooks.callback(setattr, owner, name, original)
    return original
