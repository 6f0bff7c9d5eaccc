"""Which cars break the rule. On each corridor, every vehicle with a right to the lane owes a part of one."""

from collections import defaultdict

MOST_OWED = 10.0  # Where there are too few cars to be any, the debt must not pile up.


class Violators:
    def __init__(self, per_user: float) -> None:
        self._per_user = per_user
        self._owed: dict[int, float] = defaultdict(float)  # By corridor.
        self._slots: set[int] = set()

    def __contains__(self, slot: int) -> bool:
        return slot in self._slots

    def count_user(self, corridor: int) -> None:
        self._owed[corridor] = min(MOST_OWED, self._owed[corridor] + self._per_user)

    def is_due(self, corridor: int) -> bool:
        return self._owed[corridor] >= 1

    def add(self, slot: int, corridor: int) -> None:
        self._slots.add(slot)
        self._owed[corridor] -= 1

    def remove(self, slots: list[int]) -> None:
        self._slots.difference_update(slots)
