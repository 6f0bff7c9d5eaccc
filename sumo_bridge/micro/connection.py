"""One face for libsumo and traci, with reads in bulk. Subscriptions are the host script's, so none are used."""

import struct
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from sumo_bridge.errors import InputError
from sumo_bridge.modes import Backend

# TraCI's command and variable for each getter that is read in bulk.
CODES = {
    "lane_getLastStepVehicleIDs": (0xA3, 0x12),
    "lane_getAllowed": (0xA3, 0x34),
    "lane_getChangePermissions": (0xA3, 0x3C),
    "lane_getMaxSpeed": (0xA3, 0x41),
    "vehicle_getDepartDelay": (0xA4, 0x3B),
    "vehicle_getDeparture": (0xA4, 0x3A),
    "vehicle_getLaneChangeMode": (0xA4, 0xB6),
    "vehicle_getLanePosition": (0xA4, 0x56),
    "vehicle_getTypeID": (0xA4, 0x4F),
    "vehicle_getRouteID": (0xA4, 0x53),
    "vehicle_getRoute": (0xA4, 0x54),
    "vehicle_getRouteIndex": (0xA4, 0x69),
    "vehicle_getVia": (0xA4, 0xBE),
    "vehicle_getNextStops": (0xA4, 0x73),  # Only whether there are any can be relied on.
}
BYTE, INTEGER, DOUBLE, STRING, COMPOUND = 0x08, 0x09, 0x0B, 0x0C, 0x0F
_int, _double = struct.Struct("!i").unpack_from, struct.Struct("!d").unpack_from


class Connection:
    """`api` is the libsumo module or a traci Connection."""

    def __init__(self, api: Any) -> None:
        if not hasattr(api, "simulationStep"):
            raise InputError("attach needs traci, libsumo or a traci Connection as its first argument.")
        self.in_process = hasattr(api, "isLibsumo") and api.isLibsumo()
        if self.in_process:
            self.errors = (api.TraCIException, api.FatalTraCIError)
        else:
            import traci.connection

            # Not from traci.exceptions, where importing libsumo replaces the class.
            self.errors = (traci.connection.TraCIException, traci.connection.FatalTraCIError)
            if api is traci and traci.isLoaded():  # Keep to this simulation if the host switches to another.
                api = traci.connection.check()
        self.api = api
        self._getters = {name: self._getter(name) for name in CODES}
        self._last_answers: dict[tuple[str, int | None], tuple[bytes, list[Any] | None]] = {}

    @property
    def backend(self) -> Backend:
        return Backend.LIBSUMO if self.in_process else Backend.TRACI

    @property
    def is_open(self) -> bool:
        return self.api.isLoaded() if hasattr(self.api, "isLoaded") else getattr(self.api, "_socket", True) is not None

    @property
    def can_answer(self) -> bool:
        """Ctrl-C can fall in the middle of a message. Nothing more can be said on such a socket."""
        return self.is_open and not getattr(self.api, "_queue", None)

    def each(self, getter: str, ids: Sequence[str], side: int | None = None) -> Iterable[Any]:
        """A getter of CODES for many objects: over a socket, in one round trip. `side` is for those that take one."""
        if len(ids) > 1 and hasattr(self.api, "_recvExact") and (values := self._in_one_message(getter, ids, side)):
            return values
        get = self._getters[getter]
        return map(get, ids) if side is None else (get(name, side) for name in ids)

    def _getter(self, name: str) -> Callable[..., Any]:
        domain, _, method = name.partition("_")
        # libsumo's own functions, without the Python wrapper that doubles the cost of a call.
        direct = getattr(getattr(self.api, "_libsumo", None), name, None) if self.in_process else None
        return direct or getattr(getattr(self.api, domain), method.replace("NextStops", "Stops"))

    def _in_one_message(self, getter: str, ids: Sequence[str], side: int | None) -> list[Any] | None:
        """A message may hold many commands, though traci sends one. None on any error, for traci to raise."""
        command, variable = CODES[getter]
        pack, tail = struct.Struct("!BiBBi").pack, b"" if side is None else struct.pack("!Bb", BYTE, side)
        size = 11 + len(tail)
        names = map(str.encode, ids)
        body = b"".join([pack(0, size + len(name), command, variable, len(name)) + name + tail for name in names])
        with self.api._lock:
            try:
                self.api._socket.sendall(struct.pack("!i", len(body) + 4) + body)
            except (OSError, AttributeError):
                return None
            answer = self.api._recvExact()
        if answer is None:
            return None
        # Permissions are long lists that seldom change, so an answer that is the last one again is not decoded.
        if self._last_answers.get((getter, side), (b"",))[0] != answer._content:
            self._last_answers[getter, side] = answer._content, _decode(answer._content, len(ids))
        return self._last_answers[getter, side][1]


def _decode(data: bytes, count: int) -> list[Any] | None:
    values: list[Any] = []
    at = 0
    for _ in range(count):
        if data[at] != 7 or data[at + 2]:  # Anything but a bare "OK".
            return None
        response = at + 7
        at += 10 if data[response] else 14  # The status, then the response's length, command and variable.
        at += 5 + _int(data, at)[0]  # The object's id and the value's type.
        kind = data[at - 1]
        if kind == DOUBLE:
            values.append(_double(data, at)[0])
            at += 8
            continue
        number = _int(data, at)[0]
        at += 4
        if kind == INTEGER:
            values.append(number)
        elif kind == COMPOUND:  # A list of stops, which starts with its length.
            values.append(_int(data, at + 1)[0])
            at = response + (data[response] or _int(data, response + 1)[0])
        elif kind == STRING:
            values.append(data[at : at + number].decode())
            at += number
        else:
            names = []
            for _ in range(number):
                end = at + 4 + _int(data, at)[0]
                names.append(data[at + 4 : end].decode())
                at = end
            values.append(tuple(names))
    return values
