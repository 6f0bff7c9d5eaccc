"""Vehicles that SUMO drops under max-depart-delay. They appear in none of its outputs."""

from collections import Counter
from collections.abc import Callable

from sumo_bridge.micro.connection import SumoConnection
from sumo_bridge.micro.trips.totals import Trip, TripOutcome, TripTotals
from sumo_bridge.policy.vehicle_groups import Party
from sumo_bridge.sumo_files.demand import DeclaredDemand, declared_as


class DiscardedVehicles:
    def __init__(self, connection: SumoConnection, demand: DeclaredDemand, max_delay: float) -> None:
        self._connection, self._demand, self._max_delay = connection, demand, max_delay
        self._by_type: Counter[str] = Counter()
        vehicle = connection.api.vehicle
        self._waiting: dict[str, str] = {}  # The type of each vehicle that is loaded and has not entered.
        self._loaded: list[str] = []  # In this step.
        self._departed: set[str] = set()
        self._note_types(sorted(set(vehicle.getLoadedIDList()) - set(vehicle.getIDList())))

    def note_newcomers(self) -> None:
        self._loaded += self._connection.api.simulation.getLoadedIDList()
        self._departed.update(self._connection.api.simulation.getDepartedIDList())

    def watch(self) -> None:
        """Call it after every step."""
        self.note_newcomers()
        existing, departed = set(self._connection.api.vehicle.getLoadedIDList()), self._departed
        loaded = [name for name in dict.fromkeys(self._loaded) if name not in departed]
        self._loaded, self._departed = [], set()
        self._note_types([name for name in loaded if name in existing])
        # A flow's vehicle that is dropped at its first try is never seen, and has its flow's type or mix of types.
        flows = self._demand.flow_types
        for flow in (declared_as(name, flows) for name in loaded if name not in existing and name not in self._waiting):
            self._by_type.update([flows[flow]] if flow else [])
        self._by_type.update(self._waiting[name] for name in self._waiting.keys() - existing - departed)
        self._waiting = {
            name: kind for name, kind in self._waiting.items() if name in existing and name not in departed
        }

    def add_to(self, totals: TripTotals, is_eligible: Callable[[str], bool]) -> None:
        """Each counts as a trip as long as the delay."""
        for name, count in self._by_type.items():
            for leaf, share in self._demand.leaves(name):
                totals.add(
                    Trip(
                        Party.ELIGIBLE if is_eligible(leaf) else Party.INELIGIBLE,
                        TripOutcome.DISCARDED,
                        0.0,
                        self._max_delay,
                    ),
                    count * share,
                )

    def _note_types(self, names: list[str]) -> None:
        self._waiting.update(zip(names, self._connection.each("vehicle_getTypeID", names), strict=True))
