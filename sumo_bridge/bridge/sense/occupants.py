"""The persons in each vehicle of a SUMO run."""

from functools import cache

from sumo_bridge.common.settings import Settings
from sumo_bridge.readers.sumo_files.demand import DeclaredDemand
from sumo_bridge.road.policy.occupancy import KnownPersons, Occupancies, OccupancyClass, TypeOccupancy, drawn


class Occupants:
    def __init__(self, settings: Settings, demand: DeclaredDemand, seed: int) -> None:
        self.occupancies = Occupancies(settings, demand)
        self._demand = demand
        self._seed = seed
        self._shares = cache(self.occupancies.shares)
        self.seen: dict[str, KnownPersons] = {}  # What SUMO has said about a vehicle, if it ever had persons.
        self.changed: set[str] = set()  # The vehicles whose riders have changed since the last sample.

    def of(self, name: str, of_type: TypeOccupancy, is_eligible: bool) -> OccupancyClass:
        known = self.seen.get(name)
        if known is None:
            number = self._demand.person_number(name)
            known = None if number is None else KnownPersons(number)
        return drawn(self._shares(of_type, is_eligible, known), self._seed, name)

    def see(self, name: str, known: KnownPersons) -> None:
        if known != self.seen.get(name, KnownPersons(0)):
            self.seen[name] = known
            self.changed.add(name)

    def as_last_seen(self, name: str, earlier: OccupancyClass) -> OccupancyClass:
        """The class of a vehicle that may have taken riders since it had the class `earlier`."""
        of_type = TypeOccupancy(earlier.vehicle_class, None)
        if name in self.seen:
            return self.occupancies.mean(of_type, earlier.is_eligible, self.seen[name])
        return earlier
