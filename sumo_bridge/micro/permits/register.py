"""What became of the vehicles without a right of their own: rows for permits.csv, and the cases that get a note."""

from collections.abc import Iterator, Set
from enum import StrEnum
from typing import Any

from sumo_bridge.micro.permits.toll_collection import Payment
from sumo_bridge.results.folder import as_text


class PermitReason(StrEnum):
    """Why a vehicle without a right of its own may be in the lane."""

    VIOLATOR = "violator"
    LEAVING = "leaving"
    PAID = "paid"


class PermitLog:
    def __init__(self) -> None:
        self._rows: list[tuple[Any, ...]] = []
        self.kept: set[str] = set()  # Their trips need the lane.
        self.refused: set[str] = set()  # The lane's class may not drive their route.
        self.unwilling: set[str] = set()  # They were in a toll lane without having chosen to.
        self.overstayed: set[str] = set()  # They paid for one zone, and missed their way out before the next.

    def add(self, time: float, name: str, reason: PermitReason) -> None:
        self._rows.append((time, as_text(name), reason.value, None, None))

    def add_payment(self, payment: Payment) -> None:
        self._rows.append(
            (payment.time, as_text(payment.vehicle), PermitReason.PAID.value, payment.zone, payment.price)
        )

    def take_rows(self) -> list[tuple[Any, ...]]:
        rows, self._rows = self._rows, []
        return rows

    def notes(self, payers: Set[str]) -> Iterator[tuple[str, str]]:
        """A case and a text for each."""
        if count := len(self.kept):
            yield "kept", f"{count:,} vehicles kept a right to the managed lane, since their trips cannot do without."
        if count := len(self.refused):
            why = "the class that the lane allows may not drive their route"
            yield "refused", f"{count:,} cars could not be let in: {why}."
        if count := len((self.unwilling - payers) | self.overstayed):
            yield "unpaid", f"Vehicles that had not paid for a zone rode free in it until they could leave: {count:,}."
