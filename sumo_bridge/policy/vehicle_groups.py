"""The table of vehicle groups, and each group's right to the managed lane.

A group says who is in a vehicle, what share of a toll it pays, and whether it breaks the rule. SUMO, `attach` and the
cell transmission model (CTM) all take their groups and rights from here. SUMO draws one group for each vehicle, and the
CTM divides each vehicle type between its groups.
"""

import hashlib
import math
from collections.abc import Container, Mapping, Set
from enum import Enum, auto
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from sumo_bridge.choice.node import Array
from sumo_bridge.corridor.model import Corridor
from sumo_bridge.policy.opening import permit_class
from sumo_bridge.settings import PolicySettings, Settings, TollSettings
from sumo_bridge.sumo_files.network import CAR_CLASSES, ORDINARY

QUARTERS = 4  # Results are given for each quartile of the drivers' value of time.
_NORMAL = NormalDist()


class OccupancyClass(NamedTuple):
    """Who is in a vehicle. Trips are totalled by occupancy class."""

    is_eligible: bool  # The network's permissions let the vehicle into a managed lane on its route.
    mean_persons: float
    whole_persons: int | None = None  # Set only if a minimum occupancy divides the carpools.


class VehicleGroup(NamedTuple):
    """Vehicles that the policy of one corridor treats alike: one row of the table of vehicle groups."""

    vehicle_class: str
    occupancy: OccupancyClass
    is_eligible: bool  # The network's permissions let it into this corridor's managed lane.
    is_entitled: bool  # It is eligible, and it also meets any minimum occupancy.
    toll_share: float  # The share of the price that it pays. Without a toll, 0.
    violates: bool = False

    @property
    def may_violate(self) -> bool:
        """Only cars that are not entitled to the lane break the rule."""
        return not self.is_entitled and self.class_without_right == ORDINARY

    @property
    def class_without_right(self) -> str:
        """The SUMO class that keeps the vehicle out of the managed lane."""
        return ORDINARY if self.is_eligible else self.vehicle_class

    def class_with_right(self, corridor: Corridor) -> str:
        """The SUMO class that lets the vehicle into the corridor's managed lane while that is restricted."""
        return self.vehicle_class if self.is_eligible else permit_class(corridor)

    def as_violator(self) -> "VehicleGroup":
        return self._replace(toll_share=0.0, violates=True)


class Right(Enum):
    """On what terms a group uses the managed lane."""

    NONE = auto()
    FREE = auto()
    TOLL = auto()  # If the driver pays.
    VIOLATION = auto()


def right_to_lane(group: VehicleGroup, general_classes: Container[str], is_open: bool) -> Right:
    """The group's right to one managed lane, which `is_open` to all or is restricted.

    `general_classes` are those that may use the GP lane beside it. A ban on trucks there holds in the managed lane too.
    """
    if not group.is_eligible and group.vehicle_class not in general_classes:
        return Right.NONE
    if is_open:
        return Right.FREE
    if group.violates:
        return Right.VIOLATION
    if group.toll_share:
        return Right.TOLL
    return Right.FREE if group.is_entitled else Right.NONE


def is_eligible_on_route(eligible_on: Set[int], driven_on: Set[int]) -> bool:
    """Whether results count a vehicle as eligible. The arguments are the indices of corridors."""
    return bool(eligible_on & driven_on if driven_on else eligible_on)


class VehicleGroups:
    """The table of vehicle groups for one set of settings.

    A carpool's occupancy is the mean rounded down or up. With a mean of 2.2, 80% have two persons and 20% have three.
    A minimum occupancy applies only to cars. Buses, taxis, motorcycles and the like are eligible at any occupancy.
    """

    def __init__(self, settings: Settings) -> None:
        self._occupancy, self._toll = settings.occupancy, settings.toll
        self._highest_minimum = max(policy.min_occupancy or 0 for policy in settings.policy.all_policies)

    def occupancies(self, vehicle_class: str, is_eligible: bool) -> dict[OccupancyClass, float]:
        """The occupancy classes of one vehicle type, each with its share of the vehicles."""
        mean = self.mean_occupancy(is_eligible)
        fewer, with_one_more = divmod(mean.mean_persons, 1)
        if not is_eligible or vehicle_class not in CAR_CLASSES or self._highest_minimum <= fewer:
            return {mean: 1.0}
        shares = {int(fewer): 1 - with_one_more, int(fewer) + 1: with_one_more}
        return {mean._replace(whole_persons=persons): share for persons, share in shares.items() if share}

    def occupancy_of(self, seed: int, vehicle: str, vehicle_class: str, is_eligible: bool) -> OccupancyClass:
        """One vehicle's occupancy class. It is the same in every run with this seed."""
        (first, share), *others = self.occupancies(vehicle_class, is_eligible).items()
        return others[0][0] if others and draw(seed, "persons", vehicle) >= share else first

    def mean_occupancy(self, is_eligible: bool) -> OccupancyClass:
        """The occupancy class of vehicles that are not divided by a minimum occupancy."""
        return OccupancyClass(is_eligible, self._occupancy.eligible if is_eligible else self._occupancy.ineligible)

    def group(
        self, policy: PolicySettings, vehicle_class: str, occupancy: OccupancyClass, is_eligible: bool
    ) -> VehicleGroup:
        """The group on a corridor that has this policy, and whose managed lane the vehicle `is_eligible` for or not."""
        has_too_few = occupancy.whole_persons is not None and occupancy.whole_persons < (policy.min_occupancy or 0)
        is_entitled = is_eligible and not has_too_few
        entitled_share = self._toll.carpool_price_share if vehicle_class in CAR_CLASSES else 0.0
        toll_share = (entitled_share if is_entitled else 1.0) if policy.rule == "toll" else 0.0
        return VehicleGroup(vehicle_class, occupancy, is_eligible, is_entitled, toll_share)


def persons_per_vehicle(vehicles: Mapping[OccupancyClass, float]) -> dict[OccupancyClass, float]:
    """The persons per vehicle in each occupancy class, for a run with these numbers of vehicles.

    Whole-number occupancies are scaled to match the mean, so that a demand has as many persons under every policy.
    """
    whole = {own: own.whole_persons for own in vehicles if own.whole_persons is not None}
    counted = sum(vehicles[own] * persons for own, persons in whole.items())
    scale = sum(vehicles[own] * own.mean_persons for own in whole) / counted if counted else 1.0
    return {own: whole[own] * scale if own in whole else own.mean_persons for own in vehicles}


def draw(seed: int, purpose: str, vehicle: str) -> float:
    """A uniform random number between 0 and 1. It is the same for the same seed, purpose and vehicle."""
    digest = hashlib.blake2b(f"{seed}/{purpose}/{vehicle}".encode(), digest_size=6).digest()
    return (int.from_bytes(digest) + 0.5) / 2**48


class ValuesOfTime:
    """The drivers' values of time, per second. They are lognormal, and a driver has the same one in every design."""

    def __init__(self, toll: TollSettings) -> None:
        self._median, self._sigma = toll.value_of_time_h / 3600, toll.value_of_time_sigma

    def of(self, seed: int, vehicle: str) -> tuple[float, int]:
        """The driver's value of time, and its quartile (0 to 3)."""
        rank = draw(seed, "value of time", vehicle)
        return self._median * math.exp(self._sigma * _NORMAL.inv_cdf(rank)), int(QUARTERS * rank)

    def share_from(self, least: Array) -> Array:
        """The share of drivers whose value of time is at least `least`."""
        from scipy.special import ndtr  # Only the CTM needs it, and it is slow to import.

        with np.errstate(divide="ignore"):
            return np.asarray(ndtr(-np.log(least / self._median) / self._sigma))
