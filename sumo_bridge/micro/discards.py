"""Vehicles that SUMO drops under max-depart-delay. They appear in none of its outputs."""

from collections import Counter

from sumo_bridge.micro.connection import Connection


class Discards:
    def __init__(self, max_delay: float) -> None:
        self.max_delay = max_delay  # Negative where SUMO drops nobody.
        self.by_type: Counter[str] = Counter()
        self._waiting: dict[str, str] = {}

    def watch(self, connection: Connection) -> None:
        """Call it after every step."""
        simulation, before = connection.api.simulation, self._waiting
        waiting = simulation.getPendingVehicles()
        new = [name for name in waiting if name not in before]
        before |= zip(new, connection.each("vehicle_getTypeID", new), strict=True)
        self._waiting = {name: before.pop(name) for name in waiting}
        self.by_type.update(before[name] for name in before.keys() - simulation.getDepartedIDList())
