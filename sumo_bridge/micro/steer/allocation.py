"""Turning an interface's splits into one decision per vehicle.

Independent draws would send vehicles both ways on noise alone. Instead each arrival adds its split to a running
debt, and a vehicle crosses when a whole one is owed (error diffusion). The realised count then stays within a few
vehicles of the model's, and a crossing that fails is made up by a later vehicle.

A gate is the only chance for a long way, so there the next vehicle is sent. With continuous access the debt goes to
those who can pay it without disturbing anyone: first drivers who want to cross and have a gap, then any with a gap.
Only a debt that lasts makes a driver open one. A driver who is waiting for a gap of their own accord is left to it
while the debt allows, because a slow car held in the fast lane delays everyone.
"""

from enum import Enum, auto
from typing import NamedTuple

from sumo_bridge.corridor.model import GP, MANAGED, Group
from sumo_bridge.micro.steer import tuning

WHOLE_VEHICLE = 0.5  # A debt that rounds to one.


class Decision(Enum):
    STAY = auto()
    LET_GO = auto()  # The driver chooses.
    DRAW_NEAR = auto()  # Stay, but move towards the line, to be ready for the next interface.
    TAKE_GAP = auto()  # Cross if there is a gap.
    MAKE_GAP = auto()  # Adapt speed until there is one.

    @property
    def crosses(self) -> bool:
        return self in (Decision.TAKE_GAP, Decision.MAKE_GAP)


class Readiness(Enum):
    """How readily a vehicle can cross."""

    UNABLE = auto()  # It cannot get there within the interface.
    BLOCKED = auto()  # It has no gap, or is not beside the line.
    WAITING = auto()  # It wants to, and has no gap.
    HAS_GAP = auto()
    WILLING = auto()  # It wants to, and has a gap.


class PeriodSplits(NamedTuple):
    """What is known of an interface for one period. Each is by group."""

    applied: list[float]  # The share of the choosing vehicles that cross, after any netting.
    literal: list[float]  # The same before netting.
    choosing: list[float]  # Their demand.
    load: list[float]  # All demand over capacity.

    def is_busy(self, group: Group) -> bool:
        return self.load[group] > tuning.BUSY

    def doubt(self, group: Group) -> float:
        """From 1, where it is open who should cross, to 0 where all should and waiting for another gains nothing."""
        if self.is_busy(group.other):
            return 1.0
        return min(1.0, (1 - self.applied[group]) / (1 - tuning.NEARLY_ALL))

    def share_ending_in(self, group: Group) -> float:
        """Of the choosing vehicles."""
        staying = self.choosing[group] * (1 - self.applied[group])
        coming = self.choosing[group.other] * self.applied[group.other]
        return (staying + coming) / sum(self.choosing) if any(self.choosing) else 0.0


class Allocator:
    """Debts are vehicles owed to the managed lane; negative, to the GP lanes."""

    def __init__(self, net: bool, dead_band: float, phase: float, continuous: bool) -> None:
        """`phase`, from 0 to 1, sets where the debt starts."""
        self._net, self._continuous = net, continuous
        self.waits_for_gaps = net and continuous
        self._dead_band = dead_band if net else 0.0
        self._split_errors = [phase - 0.5] * (1 if net else 2)  # Gross exchange keeps one for each group.
        self._netting_error = 0.0
        self.splits = PeriodSplits(*[[0.0, 0.0]] * len(PeriodSplits._fields))

    def decide(self, group: Group, lane_changes: int, readiness: Readiness) -> Decision:
        """For the next choosing vehicle of `group`, which is `lane_changes` from the other group."""
        account = self._account(group)
        split_error = (
            self._remembered(self._split_errors[account])
            + _sign(group) * self.splits.applied[group]
            + self._repay(group)
        )
        decision = self._choose(group, _sign(group) * split_error, lane_changes, readiness)
        if decision.crosses:
            split_error -= _sign(group)
        limit = (
            WHOLE_VEHICLE
            + self._dead_band
            + (tuning.BUSY_PATIENCE if self.waits_for_gaps else 0.0)
            + tuning.MAX_SPLIT_ERROR
        )
        self._split_errors[account] = max(-limit, min(limit, split_error))
        return decision

    def missed(self, group: Group, target: Group) -> None:
        """A vehicle that came in `group` did not end in `target`."""
        self._split_errors[self._account(group)] += _sign(target.other)

    def _choose(self, group: Group, owed: float, lane_changes: int, readiness: Readiness) -> Decision:
        """`owed` is the crossings out of `group` that are due."""
        doubt = self.splits.doubt(group)
        overdue = owed - WHOLE_VEHICLE - doubt * self._dead_band
        wanted = overdue > 0 and self.splits.literal[group] > 0
        welcome = self.splits.share_ending_in(group.other) > tuning.MIXED and owed > -tuning.ADVANCE
        if readiness is Readiness.UNABLE:
            return Decision.DRAW_NEAR if wanted and self._continuous and lane_changes > 1 else Decision.STAY
        if wanted and overdue > doubt * self._patience(group, lane_changes):
            return Decision.MAKE_GAP
        has_gap = readiness in (Readiness.HAS_GAP, Readiness.WILLING)
        if (wanted and has_gap) or (welcome and readiness is Readiness.WILLING):
            return Decision.TAKE_GAP if self.splits.is_busy(group.other) else Decision.MAKE_GAP
        return Decision.LET_GO if welcome and readiness is Readiness.WAITING else Decision.STAY

    def _patience(self, group: Group, lane_changes: int) -> float:
        """How far the debt may be overdue before this vehicle is made to open a gap."""
        for_distance = tuning.PATIENCE_PER_LANE * (lane_changes - 1)
        if not self.waits_for_gaps:
            return for_distance
        return for_distance + (tuning.BUSY_PATIENCE if self.splits.is_busy(group.other) else tuning.PATIENCE)

    def _repay(self, group: Group) -> float:
        """Netting rests on estimated demands. Its error against the vehicles that really came is paid off slowly."""
        self._netting_error += _sign(group) * (self.splits.literal[group] - self.splits.applied[group])
        instalment = tuning.REPAYMENT * self._netting_error
        self._netting_error -= instalment
        return instalment

    def _remembered(self, split_error: float) -> float:
        creditor = MANAGED if split_error > 0 else GP
        return (
            split_error * (1 - tuning.FORGETTING)
            if self.waits_for_gaps and self.splits.is_busy(creditor)
            else split_error
        )

    def _account(self, group: Group) -> int:
        return 0 if self._net else group


def _sign(group: Group) -> float:
    """Of the debt that a crossing out of the group pays."""
    return 1.0 if group is GP else -1.0
