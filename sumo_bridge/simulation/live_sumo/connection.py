"""A common interface to libsumo and traci, which reads a variable of many objects at once.

Over a socket, many requests go in one TraCI message. SUMO allows that, although traci sends one at a time.
Subscriptions are not used, because they belong to the user's script.
"""

import struct
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from sumo_bridge.common.errors import InputError
from sumo_bridge.common.modes import Backend
from sumo_bridge.readers.sumo_files.config import parse_time

GET_COMMANDS = {"lane": 0xA3, "vehicle": 0xA4}  # TraCI's commands that get a variable, by domain.
BYTE, INTEGER, DOUBLE, STRING, COMPOUND = 0x08, 0x09, 0x0B, 0x0C, 0x0F  # The types of values.
STATUS_SIZE = 7  # Bytes of a bare "OK", which comes before each answer.
DOUBLE_SIZE = 8
# A response repeats its request and adds a status, a type and the value. Its length field is four bytes shorter.
DOUBLE_GROWTH = STATUS_SIZE + 1 + DOUBLE_SIZE - 4
MAX_CACHED_REQUESTS = 100_000
_int = struct.Struct("!i").unpack_from
_double = struct.Struct("!d").unpack_from


class SumoConnection:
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
            if api is traci and traci.isLoaded():  # Stay with this simulation if the script switches to another.
                api = traci.connection.check()
        self.api = api
        self.simulation = api.simulation
        self.vehicle = api.vehicle
        self.lane = api.lane
        self._getters = {name: self._getter(name) for name in VARIABLES}
        self._batch_reader = BatchReader(api) if hasattr(api, "_recvExact") else None
        self.is_sending = False  # True during `send_own`.

    @property
    def time(self) -> float:
        return self.simulation.getTime()

    @cached_property
    def step_length(self) -> float:
        return self.simulation.getDeltaT()

    @property
    def backend(self) -> Backend:
        return Backend.LIBSUMO if self.in_process else Backend.TRACI

    @property
    def is_open(self) -> bool:
        if hasattr(self.api, "isLoaded"):
            return self.api.isLoaded()
        return getattr(self.api, "_socket", True) is not None

    @property
    def can_answer(self) -> bool:
        """False if SUMO has closed, or if Ctrl-C interrupted a message, which leaves the socket unusable."""
        return self.is_open and not getattr(self.api, "_queue", None)

    def option(self, name: str) -> str:
        """The value of one of SUMO's options, as text."""
        return self.simulation.getOption(name)

    def number_option(self, name: str) -> float:
        """The value of an option that is a number or a time."""
        return parse_time(self.option(name))

    def each(self, getter: str, ids: Sequence[str], side: int | None = None) -> Iterable[Any]:
        """Call a getter of VARIABLES for many objects, in one round trip over a socket. Some getters need a `side`."""
        if ids and self._batch_reader:
            values = self._batch_reader.ask(getter, ids, side)
            if values:
                return values
        get = self._getters[getter]
        return map(get, ids) if side is None else (get(name, side) for name in ids)

    def rows(self, ids: Sequence[str], *getters: str) -> Iterable[Any]:
        """For each object, a tuple of its id and the value of each getter."""
        return zip(ids, *[self.each(getter, ids) for getter in getters], strict=True)

    def lane_change_states(self, names: Sequence[str], side: int) -> list[int]:
        """The state that SUMO's lane change model computed for each vehicle in the last step."""
        answers = self.each("vehicle_getLaneChangeState", names, side)
        return [answer if isinstance(answer, int) else answer[0] for answer in answers]

    def existing(self, names: Iterable[str]) -> set[str]:
        """The named vehicles that still exist in SUMO. The long list of all vehicles is read only if necessary."""
        unsure = set(names)
        if unsure:
            unsure.difference_update(self.simulation.getArrivedIDList())
        return unsure.intersection(self.vehicle.getLoadedIDList()) if unsure else unsure

    def undo_for(self, names: Collection[str], undo: Callable[[str], None]) -> None:
        """Call `undo` for each of these vehicles that still exists."""
        existing = self.existing(names)
        for name in names:
            if name in existing:
                with suppress(*self.errors):  # A script may have removed it.
                    undo(name)

    def send_own(self, setter: Callable[[str, Any], None], name: str, value: float) -> None:
        """Send a command that the hooks for a script's commands must let pass."""
        self.is_sending = True
        try:
            setter(name, value)
        finally:
            self.is_sending = False

    def _getter(self, name: str) -> Callable[..., Any]:
        if self.in_process:  # libsumo's own function, without the Python wrapper that doubles the cost of a call.
            return getattr(self.api._libsumo, name)
        domain, method = name.split("_")
        return getattr(getattr(self.api, domain), method.replace("NextStops", "Stops"))


# TraCI's variable for each getter.
VARIABLES = {
    "lane_getLastStepVehicleIDs": 0x12,
    "lane_getAllowed": 0x34,
    "lane_getChangePermissions": 0x3C,
    "lane_getMaxSpeed": 0x41,
    "vehicle_getAllowedSpeed": 0xB7,
    "vehicle_getCO2Emission": 0x60,
    "vehicle_getDepartDelay": 0x3B,
    "vehicle_getDeparture": 0x3A,
    "vehicle_getDistance": 0x84,
    "vehicle_getFuelConsumption": 0x65,
    "vehicle_getLaneChangeMode": 0xB6,
    "vehicle_getLaneChangeState": 0x13,
    "vehicle_getLanePosition": 0x56,
    "vehicle_getMaxSpeed": 0x41,
    "vehicle_getPersonIDList": 0x1A,
    "vehicle_getPersonNumber": 0x67,
    "vehicle_getSpeed": 0x40,
    "vehicle_getSpeedFactor": 0x5E,
    "vehicle_getTypeID": 0x4F,
    "vehicle_getRouteID": 0x53,
    "vehicle_getRoute": 0x54,
    "vehicle_getRouteIndex": 0x69,
    "vehicle_getVia": 0xBE,
    "vehicle_getNextStops": 0x73,  # Only tells reliably whether there are stops.
}


@lru_cache(MAX_CACHED_REQUESTS)
def _encoded_request(getter: str, name: str, side: int | None) -> bytes:
    domain, _ = getter.split("_")
    encoded = name.encode()
    body = struct.pack("!BBi", GET_COMMANDS[domain], VARIABLES[getter], len(encoded)) + encoded
    if side is not None:
        body += struct.pack("!Bb", BYTE, side) if domain == "lane" else struct.pack("!Bi", INTEGER, side)
    return struct.pack("!Bi", 0, len(body) + 5) + body


class BatchReader:
    """Sends many requests in one message. `api` is a traci Connection, and its private socket is used."""

    def __init__(self, api: Any) -> None:
        self._api = api
        self._last_answers: dict[tuple[str, int | None], tuple[bytes, list[Any] | None]] = {}

    def ask(self, getter: str, ids: Sequence[str], side: int | None) -> list[Any] | None:
        """The values, or None on any error. The caller then repeats the request through traci, which raises it."""
        key = getter, side
        requests = [_encoded_request(getter, name, side) for name in ids]
        answer = self._exchange(b"".join(requests))
        if answer is None:
            return None
        # Permissions are long lists that seldom change, so a response equal to the last one is not decoded again.
        last_answer, values = self._last_answers.get(key, (b"", None))
        if answer != last_answer:
            values = _decode_doubles(answer, requests) or _decode_values(answer, len(ids))
            self._last_answers[key] = answer, values
        return values

    def _exchange(self, body: bytes) -> bytes | None:
        with self._api._lock:
            try:
                self._api._socket.sendall(struct.pack("!i", len(body) + 4) + body)
            except (OSError, AttributeError):
                return None
            answer = self._api._recvExact()
        return None if answer is None else answer._content


def _decode_doubles(data: bytes, requests: list[bytes]) -> list[float] | None:
    """Decode all values at once if they are all doubles, or return None. The request sizes give their offsets."""
    first_type = len(requests[0]) + DOUBLE_GROWTH - DOUBLE_SIZE - 1
    if len(data) <= first_type or data[first_type] != DOUBLE:
        return None
    ends = np.cumsum(np.fromiter(map(len, requests), np.int64, len(requests)) + DOUBLE_GROWTH)
    if ends[-1] != len(data):
        return None
    at_every_byte: Any = np.ndarray(len(data) - DOUBLE_SIZE + 1, ">f8", data, strides=(1,))
    return at_every_byte[ends - DOUBLE_SIZE].tolist()


def _decode_values(data: bytes, count: int) -> list[Any] | None:
    values: list[Any] = []
    at = 0
    for _ in range(count):
        if data[at] != STATUS_SIZE or data[at + 2]:
            return None
        start = at + STATUS_SIZE
        # An answer begins with its length: in one byte, or in the four after a zero.
        if data[start]:
            size = data[start]
            id_at = start + 3
        else:
            (size,) = _int(data, start + 1)
            id_at = start + 7
        values.append(_decode_value(data, id_at + 4 + _int(data, id_at)[0]))
        at = start + size
    return values


def _decode_value(data: bytes, at: int) -> Any:
    """Decode one value. A compound gives only its first number: the count of stops, or the lane change state."""
    kind = data[at]
    if kind == DOUBLE:
        return _double(data, at + 1)[0]
    number = _int(data, at + 1)[0]
    at += 5
    if kind == INTEGER:
        return number
    if kind == STRING:
        return data[at : at + number].decode()
    if kind == COMPOUND:
        return _int(data, at + 1)[0]
    names = []
    for _ in range(number):
        end = at + 4 + _int(data, at)[0]
        names.append(data[at + 4 : end].decode())
        at = end
    return tuple(names)
