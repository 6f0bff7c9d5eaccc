"""The table of vehicle groups, and each group's right to the managed lane.

A group says who is in a vehicle, what share of a toll it pays, and whether it breaks the rule. SUMO, `attach` and the
cell transmission model (CTM) all take their groups and rights from here. SUMO draws one group for each vehicle, and the
CTM divides each vehicle type between its groups.
"""

import math
from collections.abc import Container, Set
from enum import Enum, auto
from statistics import NormalDist
from typing import NamedTuple

from sumo_bridge.common.settings import PolicySettings, TollSettings
from sumo_bridge.readers.sumo_files.network import CAR_CLASSES, ORDINARY
from sumo_bridge.road.corridor.model import Corridor
from sumo_bridge.road.policy.occupancy import OccupancyClass, draw
from sumo_bridge.road.policy.opening import permit_class

QUARTERS = 4  # Results are given for each quartile of the drivers' value of time.
_NORMAL = NormalDist()


class VehicleGroup(NamedTuple):
    """Vehicles that the policy of one corridor treats alike: one row of the table of vehicle groups."""

    vehicle_class: str
    occupancy: OccupancyClass
    is_eligible: bool  # The network's permissions let it into this corridor's managed lane.
    is_entitled: bool  # It is eligible, and it also meets any minimum occupancy.
    toll_share: float  # The multiple of the price that it pays. Without a toll, 0.
    is_exempt: bool = False  # There is a toll, and it need not pay.
    violates: bool = False

    @property
    def may_violate(self) -> bool:
        """Only cars that are not entitled to the lane break the rule."""
        return not self.is_entitled and not self.is_exempt and self.class_without_right == ORDINARY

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
    EXEMPT = auto()  # It is not entitled to the lane, but the toll for its class is 0.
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
    if group.is_entitled:
        return Right.FREE
    return Right.EXEMPT if group.is_exempt else Right.NONE


def is_eligible_on_route(eligible_on: Set[int], driven_on: Set[int]) -> bool:
    """Whether results count a vehicle as eligible. The arguments are the indices of corridors."""
    relevant = eligible_on & driven_on if driven_on else eligible_on
    return bool(relevant)


def group_of(
    policy: PolicySettings, toll: TollSettings, vehicle_class: str, occupancy: OccupancyClass, is_eligible: bool
) -> VehicleGroup:
    """The group on a corridor that has this policy, and whose managed lane the vehicle `is_eligible` for or not.

    A minimum occupancy applies only to cars. Buses, taxis, motorcycles and the like are eligible at any occupancy.
    Under a toll, entitled cars pay the carpools' share of the price, other entitled vehicles nothing, and the rest all.
    """
    is_car = occupancy.vehicle_class in CAR_CLASSES
    is_too_empty = is_car and occupancy.persons_aboard < (policy.min_occupancy or 0)
    is_entitled = is_eligible and not is_too_empty
    if policy.rule != "toll":
        return VehicleGroup(vehicle_class, occupancy, is_eligible, is_entitled, toll_share=0.0)
    usual_share = 1.0
    if is_entitled:
        usual_share = toll.carpool_price_share if is_car else 0.0
    toll_share = toll.price_factor_by_class.get(occupancy.vehicle_class, usual_share)
    return VehicleGroup(vehicle_class, occupancy, is_eligible, is_entitled, toll_share, is_exempt=not toll_share)


class ValuesOfTime:
    """The drivers' values of time, per second. They are lognormal, and a driver has the same one in every design."""

    def __init__(self, toll: TollSettings) -> None:
        self._median = toll.value_of_time_h / 3600
        self._sigma = toll.value_of_time_sigma

    def of(self, seed: int, vehicle: str) -> tuple[float, int]:
        """The driver's value of time, and its quartile (0 to 3)."""
        rank = draw(seed, "value of time", vehicle)
        return self._median * math.exp(self._sigma * _NORMAL.inv_cdf(rank)), int(QUARTERS * rank)
