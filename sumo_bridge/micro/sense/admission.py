"""Who may use the managed lane now. Here the network's permissions say it; `micro.permits` follows other policies."""

from enum import Enum, auto
from typing import NamedTuple

from sumo_bridge.micro.sense.positions import PositionTracker, Snapshot
from sumo_bridge.micro.sense.vehicles import VehicleType
from sumo_bridge.policy.rules import Policy
from sumo_bridge.policy.vehicle_groups import Party


class AdmissionStatus(Enum):
    BARRED = auto()
    ADMITTED = auto()
    LEAVING = auto()  # It has no right to the lane, but is in it or cannot stop before it.


class Admission(NamedTuple):
    status: AdmissionStatus
    vehicle_class: str  # As SUMO has it now.


class AdmissionReview(NamedTuple):
    slots: list[int]  # Vehicles whose right must be settled again.
    lanes_changed: bool = False


class AdmissionRules:
    def __init__(self, policy: Policy, seed: int) -> None:
        self.policy, self._seed = policy, seed

    def party(self, name: str, own: VehicleType) -> Party:
        return self.policy.people.party(self._seed, name, own.vehicle_class, own.eligible)

    def value_of_time(self, name: str) -> tuple[float, int]:
        return self.policy.values.of(self._seed, name)

    def paid_by(self, name: str) -> float:
        return 0.0

    def own_type(self, name: str, seen: VehicleType) -> VehicleType:
        """The vehicle's type, without what the policy has changed in it."""
        return seen

    def has_lost_class(self, name: str) -> bool:
        """Whether a new type has taken away the class that the vehicle was lent. Ask after `own_type`."""
        return False

    def review(self, tracker: PositionTracker, snapshot: Snapshot, now: float) -> AdmissionReview:
        """Call it at every look, before any vehicle's right is settled."""
        return AdmissionReview([])

    def meet(self, tracker: PositionTracker, types: dict[int, VehicleType]) -> None:
        """By slot, the vehicles whose rights are about to be settled. Some things are quicker for all at once."""

    def settle(self, tracker: PositionTracker, slot: int, own: VehicleType) -> Admission:
        """For a vehicle that is new, has another type, or is up for review."""
        return Admission(AdmissionStatus.ADMITTED if own.eligible else AdmissionStatus.BARRED, own.vehicle_class)
