"""A common interface to libsumo and traci, which reads a variable of many objects at once.

Over a socket, many requests go in one TraCI message. SUMO allows that, although traci sends one at a time.
Subscriptions are not used, because they belong to the user's script.
"""

import struct
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sumo_bridge.common.errors import InputError
from sumo_bridge.common.modes import Backend
from sumo_bridge.readers.sumo_files.config import parse_time

LANE, VEHICLE = 0xA3, 0xA4  # TraCI's commands that get a variable.
BYTE, INTEGER, DOUBLE, STRING, COMPOUND = 0x08, 0x09, 0x0B, 0x0C, 0x0F  # The types of values.
STATUS_SIZE = 7  # Bytes of a bare "OK", which comes before each answer.
DOUBLE_SIZE = 8
# A response repeats its request and adds a status, a type and the value. Its length field is four bytes shorter.
DOUBLE_GROWTH = STATUS_SIZE + 1 + DOUBLE_SIZE - 4
# Cached requests per getter. The limit stops those for vehicles that have left from accumulating.
MAX_CACHED_REQUESTS = 50_000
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
        self._getters = {name: self._getter(name) for name in CODES}
        self._batch_reader = BatchReader(api) if hasattr(api, "_recvExact") else None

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
        """Call a getter of CODES for many objects, in one round trip over a socket. Some getters need a `side`."""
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

    def _getter(self, name: str) -> Callable[..., Any]:
        domain, _, method = name.partition("_")
        # libsumo's own functions, without the Python wrapper that doubles the cost of a call.
        direct = getattr(getattr(self.api, "_libsumo", None), name, None) if self.in_process else None
        return direct or getattr(getattr(self.api, domain), method.replace("NextStops", "Stops"))


class GetterCode(NamedTuple):
    command: int
    variable: int
    side_type: int = BYTE  # For a getter that takes a side.


CODES = {
    "lane_getLastStepVehicleIDs": GetterCode(LANE, 0x12),
    "lane_getAllowed": GetterCode(LANE, 0x34),
    "lane_getChangePermissions": GetterCode(LANE, 0x3C),
    "lane_getMaxSpeed": GetterCode(LANE, 0x41),
    "vehicle_getAllowedSpeed": GetterCode(VEHICLE, 0xB7),
    "vehicle_getCO2Emission": GetterCode(VEHICLE, 0x60),
    "vehicle_getDepartDelay": GetterCode(VEHICLE, 0x3B),
    "vehicle_getDeparture": GetterCode(VEHICLE, 0x3A),
    "vehicle_getDistance": GetterCode(VEHICLE, 0x84),
    "vehicle_getFuelConsumption": GetterCode(VEHICLE, 0x65),
    "vehicle_getLaneChangeMode": GetterCode(VEHICLE, 0xB6),
    "vehicle_getLaneChangeState": GetterCode(VEHICLE, 0x13, INTEGER),
    "vehicle_getLanePosition": GetterCode(VEHICLE, 0x56),
    "vehicle_getMaxSpeed": GetterCode(VEHICLE, 0x41),
    "vehicle_getPersonIDList": GetterCode(VEHICLE, 0x1A),
    "vehicle_getPersonNumber": GetterCode(VEHICLE, 0x67),
    "vehicle_getSpeed": GetterCode(VEHICLE, 0x40),
    "vehicle_getSpeedFactor": GetterCode(VEHICLE, 0x5E),
    "vehicle_getTypeID": GetterCode(VEHICLE, 0x4F),
    "vehicle_getRouteID": GetterCode(VEHICLE, 0x53),
    "vehicle_getRoute": GetterCode(VEHICLE, 0x54),
    "vehicle_getRouteIndex": GetterCode(VEHICLE, 0x69),
    "vehicle_getVia": GetterCode(VEHICLE, 0xBE),
    "vehicle_getNextStops": GetterCode(VEHICLE, 0x73),  # Only tells reliably whether there are stops.
}


class _EncodedRequests(dict[str, bytes]):
    """A cache of one getter's encoded requests, by object id."""

    def __init__(self, code: GetterCode, side: int | None) -> None:
        self._code = code
        layout = "!Bb" if code.side_type == BYTE else "!Bi"
        self._tail = b"" if side is None else struct.pack(layout, code.side_type, side)

    def __missing__(self, name: str) -> bytes:
        if len(self) >= MAX_CACHED_REQUESTS:
            self.clear()
        encoded = name.encode()
        body = struct.pack("!BBi", self._code.command, self._code.variable, len(encoded)) + encoded + self._tail
        self[name] = struct.pack("!Bi", 0, len(body) + 5) + body
        return self[name]


class BatchReader:
    """Sends many requests in one message. `api` is a traci Connection, and its private socket is used."""

    def __init__(self, api: Any) -> None:
        self._api = api
        self._requests: dict[tuple[str, int | None], _EncodedRequests] = {}
        self._last_answers: dict[tuple[str, int | None], tuple[bytes, list[Any] | None]] = {}

    def ask(self, getter: str, ids: Sequence[str], side: int | None) -> list[Any] | None:
        """The values, or None on any error. The caller then repeats the request through traci, which raises it."""
        key = getter, side
        if key not in self._requests:
            self._requests[key] = _EncodedRequests(CODES[getter], side)
        requests = list(map(self._requests[key].__getitem__, ids))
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
    at = at + 5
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
