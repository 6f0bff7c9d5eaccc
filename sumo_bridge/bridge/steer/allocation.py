"""Turns an interface's split ratios into one decision per vehicle.

Independent random draws would send vehicles in both directions by chance alone. Instead, each arriving vehicle adds its
split to an accumulated split error, and a vehicle crosses when the error amounts to one vehicle (error diffusion). The
actual count then stays within a few vehicles of the model's count, and a later vehicle makes up for a failed crossing.

With limited access, an access point is the only chance to cross for a long distance, so the next vehicle is sent. With
continuous access, the allocator prefers vehicles that can cross without disturbing others: first drivers who want to
cross and have a gap, then any driver with a gap. A driver must open a gap only if the error persists. A driver who is
already waiting for a gap may go on waiting while the error allows it, because a slow car that is held in the fast lane
delays everyone. For the same reason, fast drivers go first towards the median, and slow drivers towards the kerb.
With continuous access, some drivers are left to choose, so a few opposing crossings remain under net exchange.
"""

import math
from enum import Enum, auto
from typing import NamedTuple

from sumo_bridge.bridge.steer import tuning
from sumo_bridge.road.corridor.model import GP, MANAGED, Group

WHOLE_VEHICLE = 0.5  # A split error above this rounds to one vehicle.


class Decision(Enum):
    STAY = auto()
    LET_GO = auto()  # The driver chooses.
    RELEASE = auto()  # The driver chooses. If it crosses, another vehicle takes its place.
    VOLUNTEER = auto()  # The driver chooses, and is expected to cross.
    DRAW_NEAR = auto()  # Stay, but move towards the line, to be ready for the next interface.
    TAKE_GAP = auto()  # Cross if there is a gap.
    MAKE_GAP = auto()  # Adapt speed until there is one.

    @property
    def crosses(self) -> bool:
        return self in (Decision.TAKE_GAP, Decision.MAKE_GAP)


class Readiness(Enum):
    """How readily a vehicle can cross."""

    UNABLE = auto()  # It cannot reach the other lane group within the interface.
    BLOCKED = auto()  # It has no gap, or is not beside the line.
    WAITING = auto()  # It wants to cross, and has no gap.
    HAS_GAP = auto()
    WILLING = auto()  # It wants to cross, and has a gap.


class Candidate(NamedTuple):
    """A vehicle that may choose its lane group."""

    across: int  # The lane changes to the other group, positive towards the median. 0 for another carriageway.
    readiness: Readiness
    pace: float  # Its desired speed, in standard deviations above that of the other choosing vehicles.

    @property
    def suitability(self) -> float:
        """Positive if a crossing moves a fast driver towards the median, or a slow one towards the kerb."""
        return math.copysign(1, self.across) * self.pace if self.across else 0.0

    @property
    def blocks_fast_lane(self) -> bool:
        return self.across == -1 and self.pace < -tuning.SLOW


class PeriodSplits(NamedTuple):
    """An interface's splits and demand in one period. Each list is indexed by lane group."""

    applied: list[float]  # The share of the choosing vehicles that cross, after any netting.
    gross: list[float]  # The same before netting.
    choosing: list[float]  # The demand of the choosing vehicles.
    load: list[float]  # Total demand divided by capacity.

    def is_busy(self, group: Group) -> bool:
        return self.load[group] > tuning.BUSY

    def is_overrun(self, group: Group) -> bool:
        return self.load[group] > tuning.FULL

    def doubt(self, group: Group) -> float:
        """A factor from 0 to 1 that scales the dead band and the wait for a vehicle with a better gap.

        It falls to 0 as the split approaches 100%, because waiting gains nothing when every vehicle should cross. It
        stays at 1 if the other lane group is busy.
        """
        if self.is_busy(group.other):
            return 1.0
        return min(1.0, (1 - self.applied[group]) / (1 - tuning.NEARLY_ALL))

    def share_ending_in(self, group: Group) -> float:
        """The share of all choosing vehicles that are in `group` after the interface."""
        staying = self.choosing[group] * (1 - self.applied[group])
        coming = self.choosing[group.other] * self.applied[group.other]
        return (staying + coming) / sum(self.choosing) if any(self.choosing) else 0.0


class Allocator:
    """The split error is the number of vehicles that should still enter the managed lane, or leave it if negative."""

    def __init__(self, net: bool, dead_band: float, phase: float, continuous: bool) -> None:
        """`phase`, from 0 to 1, sets the initial split error."""
        self._net = net
        self._continuous = continuous
        self.waits_for_gaps = net and continuous
        self._dead_band = dead_band if net else 0.0
        most_patience = tuning.BUSY_PATIENCE if self.waits_for_gaps else 0.0
        self._largest_error = WHOLE_VEHICLE + self._dead_band + most_patience + tuning.MAX_SPLIT_ERROR
        error_count = 1 if net else 2
        self._split_errors = [phase - 0.5] * error_count  # Without netting, each lane group has its own error.
        self._netting_error = 0.0
        self._advance = 0.0  # Vehicles that have entered by their own wish beyond the split, or left if negative.
        self.splits = PeriodSplits(*[[0.0, 0.0]] * len(PeriodSplits._fields))

    def decide(self, group: Group, candidate: Candidate) -> Decision:
        """Decide for the next choosing vehicle of `group`."""
        index = self._error_index(group)
        sign = _sign(group)
        split_error = self._decayed(self._split_errors[index])
        split_error += sign * self.splits.applied[group]
        split_error += self._netting_correction(group)
        split_error = self._less_advance(split_error)
        decision = self._choose(group, sign * split_error, candidate)
        if decision is Decision.VOLUNTEER:
            self._advance += sign
        elif decision.crosses:
            split_error -= sign
        limit = self._largest_error
        self._split_errors[index] = max(-limit, min(limit, split_error))
        return decision

    def missed(self, group: Group, target: Group) -> None:
        """Correct the split error for a vehicle that arrived in `group` and did not end in `target`."""
        self._split_errors[self._error_index(group)] += _sign(target.other)

    def chose_otherwise(self, outcome: Group) -> None:
        """Count a driver who was left to choose, and did not do as expected."""
        self._advance += _sign(outcome.other)

    def _less_advance(self, split_error: float) -> float:
        """Volunteers count towards the split. Their surplus is never made up by forcing others the opposite way."""
        have_same_sign = split_error * self._advance > 0
        if not have_same_sign:
            return split_error
        settled = min(abs(split_error), abs(self._advance))
        self._advance -= math.copysign(settled, self._advance)
        return split_error - math.copysign(settled, split_error)

    def _choose(self, group: Group, due: float, candidate: Candidate) -> Decision:
        """Pick the mildest decision that serves the split. `due` vehicles should still cross out of `group`."""
        splits = self.splits
        other_group = group.other
        lane_changes = abs(candidate.across) or 1
        readiness = candidate.readiness

        # A crossing is wanted once a vehicle is due beyond the dead band, which is narrower for a suitable driver.
        doubt = splits.doubt(group)
        preference = tuning.SPEED_PREFERENCE * candidate.suitability if self._net else 0.0
        excess = due - WHOLE_VEHICLE - doubt * max(0.0, self._dead_band - preference)
        wanted = excess > 0 and splits.gross[group] > 0
        if readiness is Readiness.UNABLE:
            if wanted and self._continuous and lane_changes > 1:
                return Decision.DRAW_NEAR
            return Decision.STAY

        is_overdue = wanted and excess > doubt * self._patience(group, lane_changes)
        if is_overdue:
            has_no_room = self._net and not self._continuous and splits.is_overrun(other_group)
            return Decision.TAKE_GAP if has_no_room else Decision.MAKE_GAP

        ahead_of_split = _sign(group) * self._advance - due
        is_mixed = splits.share_ending_in(other_group) > tuning.MIXED
        may_volunteer = is_mixed and ahead_of_split < tuning.ADVANCE
        if may_volunteer and readiness is Readiness.WILLING:
            return Decision.VOLUNTEER
        if wanted and readiness in (Readiness.HAS_GAP, Readiness.WILLING):
            return Decision.TAKE_GAP if splits.is_busy(other_group) else Decision.MAKE_GAP
        if is_mixed and candidate.blocks_fast_lane:
            return Decision.RELEASE
        if may_volunteer and readiness is Readiness.WAITING:
            return Decision.LET_GO
        return Decision.STAY

    def _patience(self, group: Group, lane_changes: int) -> float:
        """How far the split error may exceed the dead band before this vehicle must open a gap."""
        for_distance = tuning.PATIENCE_PER_LANE * (lane_changes - 1)
        if not self.waits_for_gaps:
            return for_distance
        patience = tuning.BUSY_PATIENCE if self.splits.is_busy(group.other) else tuning.PATIENCE
        return for_distance + patience

    def _netting_correction(self, group: Group) -> float:
        """Netting uses estimated demands, which differ from the actual arrivals. Correct its error in small steps."""
        self._netting_error += _sign(group) * (self.splits.gross[group] - self.splits.applied[group])
        correction = tuning.REPAYMENT * self._netting_error
        self._netting_error -= correction
        return correction

    def _decayed(self, split_error: float) -> float:
        """Drop a little of an error towards a busy lane group. The next interface measures the imbalance again."""
        destination = MANAGED if split_error > 0 else GP
        if self.waits_for_gaps and self.splits.is_busy(destination):
            return split_error * (1 - tuning.FORGETTING)
        return split_error

    def _error_index(self, group: Group) -> int:
        return 0 if self._net else group


def _sign(group: Group) -> float:
    """The sign of the split error that a crossing out of `group` reduces."""
    return 1.0 if group is GP else -1.0
