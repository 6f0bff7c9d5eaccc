"""Who is in each vehicle. That is the same under every policy.

What time is worth to drivers. Each has one value, from a lognormal distribution, in every design.
"""

import hashlib
import math
from enum import IntEnum
from statistics import NormalDist

import numpy as np

from sumo_bridge.choice.node import Array
from sumo_bridge.settings import Settings, TollSettings
from sumo_bridge.sumo_files.network import CARPOOLS, ORDINARY

# The classes that a minimum occupancy is for. Buses, taxis, motorcycles and the like are eligible for what they are.
CARPOOL_CLASSES = frozenset({ORDINARY, *CARPOOLS})
QUARTERS = 4
_NORMAL = NormalDist()


class Party(IntEnum):
    """Eligible is what the network's permissions say. Only a minimum occupancy tells carpools apart."""

    INELIGIBLE = 0
    ELIGIBLE = 1
    TOO_FEW = 2
    ENOUGH = 3

    @property
    def is_entitled(self) -> bool:
        return self in (Party.ELIGIBLE, Party.ENOUGH)


def draw(seed: int, purpose: str, vehicle: str) -> float:
    """A uniform number between 0 and 1 that a vehicle has in every run with this seed."""
    digest = hashlib.blake2b(f"{seed}/{purpose}/{vehicle}".encode(), digest_size=6).digest()
    return (int.from_bytes(digest) + 0.5) / 2**48


class People:
    """A carpool holds one of the two whole numbers of persons beside the mean: 2.2 is four 2s to each 3."""

    def __init__(self, settings: Settings) -> None:
        self._occupancy, minimum = settings.occupancy, settings.policy.min_occupancy or 0
        self._fewer = math.floor(self._occupancy.eligible)
        share_of_fewer = 1 - (self._occupancy.eligible - self._fewer)
        self.too_few_share = 0.0 if minimum <= self._fewer else share_of_fewer if minimum == self._fewer + 1 else 1.0

    def shares(self, vehicle_class: str, eligible: bool) -> dict[Party, float]:
        """Of the vehicles of one type."""
        if not (eligible and self.too_few_share and vehicle_class in CARPOOL_CLASSES):
            return {Party.ELIGIBLE if eligible else Party.INELIGIBLE: 1.0}
        shares = {Party.TOO_FEW: self.too_few_share, Party.ENOUGH: 1 - self.too_few_share}
        return {party: share for party, share in shares.items() if share}

    def party(self, seed: int, vehicle: str, vehicle_class: str, eligible: bool) -> Party:
        first, *others = self.shares(vehicle_class, eligible)
        return others[0] if others and draw(seed, "persons", vehicle) >= self.too_few_share else first

    def persons(self, vehicles: Array) -> Array:
        """In a vehicle of each party. Carpools' are scaled to their mean, so that every policy carries as many."""
        persons = np.array([self._occupancy.ineligible, self._occupancy.eligible, self._fewer, self._fewer + 1.0])
        split = slice(Party.TOO_FEW, None)
        if counted := vehicles[split] @ persons[split]:
            persons[split] *= self._occupancy.eligible * vehicles[split].sum() / counted
        return persons


class ValuesOfTime:
    """In money a second."""

    def __init__(self, toll: TollSettings) -> None:
        self._median, self._sigma = toll.value_of_time_h / 3600, toll.value_of_time_sigma

    def of(self, seed: int, vehicle: str) -> tuple[float, int]:
        """The driver's value, and the quarter of all values that it lies in."""
        rank = draw(seed, "value of time", vehicle)
        return self._median * math.exp(self._sigma * _NORMAL.inv_cdf(rank)), int(QUARTERS * rank)

    def share_from(self, least: Array) -> Array:
        """Of drivers whose value is at least this."""
        from scipy.special import ndtr  # Only the cell model needs it, and it is slow to import.

        with np.errstate(divide="ignore"):
            return np.asarray(ndtr(-np.log(least / self._median) / self._sigma))
