"""Who is in a vehicle. SUMO, `attach` and the cell transmission model (CTM) all take it from here.

The first figure that exists applies: what SUMO knows, the setting for the type, that for the class, and a default.
"""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Mapping
from enum import Enum, IntEnum, auto
from typing import NamedTuple

from sumo_bridge.common.errors import InputError, suggest
from sumo_bridge.common.settings import Settings
from sumo_bridge.readers.sumo_files.demand import DeclaredDemand, shared_type
from sumo_bridge.readers.sumo_files.network import BUSES, CAR_CLASSES, CARPOOL
from sumo_bridge.road.corridor.detect.groups import check_class

SMALLEST_CARPOOL = 2


class PersonsFrom(Enum):
    SUMO = auto()  # The vehicle's personNumber, or the persons who ride in it.
    SETTING = auto()
    DEFAULT = auto()


class TypeOccupancy(NamedTuple):
    """What a vehicle type says about the persons in its vehicles."""

    vehicle_class: str  # As the user declared it, whatever class a named managed lane gives the type.
    persons: float | None  # From the settings `by_type` or `by_class`.


class KnownPersons(NamedTuple):
    """What SUMO knows about the persons in one vehicle."""

    number: int  # Its personNumber. It is 0 for a vehicle that carries only riders.
    riders: int = 0  # Persons of the simulation who are aboard.


class Departure(IntEnum):
    """When a vehicle is due to depart, against the study period."""

    BEFORE = 0
    DURING = 1
    AFTER = 2


class OccupancyClass(NamedTuple):
    """Vehicles with the same kind of occupants. Trips are totalled by occupancy class."""

    is_eligible: bool  # The network's permissions let the vehicle into a managed lane on its route.
    vehicle_class: str
    source: PersonsFrom
    mean_persons: float  # Without riders, who count only for the part that they ride.
    riders: int = 0
    whole_persons: int | None = None  # Set only if a minimum occupancy divides the vehicles of a fractional mean.
    departure: Departure = Departure.DURING  # The CTM keeps the measured vehicles apart by it.

    @property
    def counted_persons(self) -> float:
        return self.mean_persons if self.whole_persons is None else self.whole_persons

    @property
    def persons_aboard(self) -> float:
        return self.counted_persons + self.riders


class Occupancies:
    """The occupancy classes of a scenario's vehicles.

    The setting `by_type` may name a type distribution. A type's own entry wins.
    """

    def __init__(self, settings: Settings, demand: DeclaredDemand) -> None:
        self._given = settings.occupancy
        self._demand = demand
        self._highest_minimum = max(policy.min_occupancy or 0 for policy in settings.policy.all_policies)
        by_type = self._given.by_type
        in_distributions = {leaf: persons for name, persons in by_type.items() for leaf, _ in demand.leaves(name)}
        self._by_type = in_distributions | by_type

    def of_type(self, name: str, vehicle_class: str) -> TypeOccupancy:
        name = shared_type(name)
        declared = self._demand.own_classes.get(name, vehicle_class)
        return TypeOccupancy(declared, self._by_type.get(name, self._given.by_class.get(declared)))

    def mean(self, of_type: TypeOccupancy, is_eligible: bool, known: KnownPersons | None = None) -> OccupancyClass:
        """The occupancy class of vehicles that no minimum occupancy divides."""
        vehicle_class, persons = of_type
        given = self._given
        if known is not None:
            return OccupancyClass(is_eligible, vehicle_class, PersonsFrom.SUMO, *known)
        if persons is None and is_eligible and vehicle_class not in BUSES and "eligible" in given.model_fields_set:
            persons = given.eligible
        if persons is not None:
            return OccupancyClass(is_eligible, vehicle_class, PersonsFrom.SETTING, persons)
        persons = given.eligible if vehicle_class == CARPOOL else given.ineligible
        return OccupancyClass(is_eligible, vehicle_class, PersonsFrom.DEFAULT, persons)

    def shares(
        self, of_type: TypeOccupancy, is_eligible: bool, known: KnownPersons | None = None
    ) -> dict[OccupancyClass, float]:
        """The occupancy classes of such vehicles, each with its share of them.

        A minimum occupancy needs whole persons. With a mean of 2.2, 80% of the cars have two and 20% have three.
        """
        mean = self.mean(of_type, is_eligible, known)
        fewer, with_one_more = divmod(mean.mean_persons, 1)
        is_car = is_eligible and of_type.vehicle_class in CAR_CLASSES
        if not is_car or not with_one_more or self._highest_minimum <= fewer:
            return {mean: 1.0}
        shares = {int(fewer): 1 - with_one_more, int(fewer) + 1: with_one_more}
        return {mean._replace(whole_persons=persons): share for persons, share in shares.items()}


def drawn(shares: Mapping[OccupancyClass, float], seed: int, vehicle: str) -> OccupancyClass:
    """One vehicle's occupancy class. It is the same in every run with this seed."""
    (first, share), *others = shares.items()
    return others[0][0] if others and draw(seed, "persons", vehicle) >= share else first


def draw(seed: int, purpose: str, vehicle: str) -> float:
    """A uniform random number between 0 and 1. It is the same for the same seed, purpose and vehicle."""
    digest = hashlib.blake2b(f"{seed}/{purpose}/{vehicle}".encode(), digest_size=6).digest()
    return (int.from_bytes(digest) + 0.5) / 2**48


def persons_per_vehicle(vehicles: Mapping[OccupancyClass, float]) -> dict[OccupancyClass, float]:
    """The persons per vehicle in each occupancy class, for a run with these numbers of vehicles.

    Whole numbers of persons are scaled to match their mean, so that a demand has as many persons under every policy.
    """
    divided: dict[OccupancyClass, dict[OccupancyClass, int]] = defaultdict(dict)
    for occupancy in vehicles:
        if occupancy.whole_persons is not None:
            divided[occupancy._replace(whole_persons=None)][occupancy] = occupancy.whole_persons
    persons = {occupancy: occupancy.mean_persons for occupancy in vehicles}
    for mean, parts in divided.items():
        if counted := sum(vehicles[occupancy] * whole for occupancy, whole in parts.items()):
            scale = mean.mean_persons * sum(vehicles[occupancy] for occupancy in parts) / counted
            persons |= {occupancy: whole * scale for occupancy, whole in parts.items()}
    return persons


def check_names(settings: Settings, types: Iterable[str] | None) -> None:
    """Refuse a class or type that a table of the settings names and that does not exist. None allows any type."""
    tables = {
        "occupancy.by_class": settings.occupancy.by_class,
        "toll.price_factor_by_class": settings.toll.price_factor_by_class,
    }
    for key, table in tables.items():
        for name in sorted(table):
            check_class(name, key)
    if types is not None:
        for name in sorted(settings.occupancy.by_type.keys() - set(types)):
            raise InputError(f"occupancy.by_type: the scenario has no vehicle type '{name}'. {suggest(name, types)}")
