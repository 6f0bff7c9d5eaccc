"""Records the vehicles that are in the managed lane without being entitled to it, for permits.csv and the notes."""

from collections.abc import Iterator, Set
from enum import StrEnum
from typing import Any

from sumo_bridge.common.notes import Note, Topic
from sumo_bridge.results.folder import as_text


class PermitReason(StrEnum):
    """Why a vehicle that is not entitled to the managed lane may be in it."""

    VIOLATOR = "violator"
    LEAVING = "leaving"
    PAID = "paid"


class PermitLog:
    def __init__(self) -> None:
        self._rows: list[tuple[Any, ...]] = []
        self.kept: set[str] = set()  # Vehicles that kept a right, because their trips need the lane.
        self.refused: set[str] = set()  # Vehicles whose route is closed to the class that the lane allows.
        self.unwilling: set[str] = set()  # Vehicles that were in a HOT lane without having chosen to pay.
        self.overstayed: set[str] = set()  # Vehicles that paid for one zone and missed the egress at its end.

    def add(
        self, time: float, name: str, reason: PermitReason, zone: int | None = None, price: float | None = None
    ) -> None:
        self._rows.append((time, as_text(name), reason.value, zone, price))

    def take_rows(self) -> list[tuple[Any, ...]]:
        rows = self._rows
        self._rows = []
        return rows

    def notes(self, payers: Set[str]) -> Iterator[Note]:
        if count := len(self.kept):
            text = f"{count:,} vehicles were allowed to stay in the managed lane, because their routes need it."
            yield Note(Topic.POLICY, text, "kept")
        if count := len(self.refused):
            text = f"{count:,} cars could not be let in: the class that the lane allows may not drive their route."
            yield Note(Topic.POLICY, text, "refused")
        if count := len((self.unwilling - payers) | self.overstayed):
            text = f"Vehicles that had not paid for a zone rode free in it until they could leave: {count:,}."
            yield Note(Topic.POLICY, text, "unpaid")
