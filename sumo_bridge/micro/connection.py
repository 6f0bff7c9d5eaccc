"""One face for libsumo and traci, with reads in bulk. Subscriptions are the host script's, so none are used."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from sumo_bridge.errors import InputError
from sumo_bridge.micro.wire import CODES, BatchReader
from sumo_bridge.modes import Backend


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
            if api is traci and traci.isLoaded():  # Keep to this simulation if the host switches to another.
                api = traci.connection.check()
        self.api = api
        self._getters = {name: self._getter(name) for name in CODES}
        self._batch_reader = BatchReader(api) if hasattr(api, "_recvExact") else None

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
        if ids and self._batch_reader and (values := self._batch_reader.ask(getter, ids, side)):
            return values
        get = self._getters[getter]
        return map(get, ids) if side is None else (get(name, side) for name in ids)

    def lane_change_states(self, names: Sequence[str], side: int) -> list[int]:
        """What each driver's own lane change model found in the last step."""
        answers = self.each("vehicle_getLaneChangeState", names, side)
        return [answer if isinstance(answer, int) else answer[0] for answer in answers]

    def existing(self, names: Iterable[str]) -> set[str]:
        """Those of these vehicles that SUMO still has. The long list of all is only read if some have not arrived."""
        unsure = set(names)
        if unsure:
            unsure.difference_update(self.api.simulation.getArrivedIDList())
        return unsure.intersection(self.api.vehicle.getLoadedIDList()) if unsure else unsure

    def _getter(self, name: str) -> Callable[..., Any]:
        domain, _, method = name.partition("_")
        # libsumo's own functions, without the Python wrapper that doubles the cost of a call.
        direct = getattr(getattr(self.api, "_libsumo", None), name, None) if self.in_process else None
        return direct or getattr(getattr(self.api, domain), method.replace("NextStops", "Stops"))
