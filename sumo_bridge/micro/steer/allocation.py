"""Turning an interface's splits into one decision per vehicle.

Independent draws would send vehicles both ways on noise alone. Instead each arrival adds its split to a running
debt, and a vehicle crosses when a whole one is owed (error diffusion). The realised count then stays within a few
vehicles of the model's, and a crossing that fails is made up by a later vehicle.

A gate is the only chance for a long way, so there the next vehicle is sent. With continuous access the debt goes to
those who can pay it without disturbing anyone: first drivers who want to cross and have a gap, then any with a gap.
Only a debt that lasts makes a driver open one. A driver who is waiting for a gap of their own accord is left to it
while the debt allows, because a slow car held in the fast lane delays everyone.
"""

from sumo_bridge.corridor.model import GP, MANAGED

STAY, LET_GO, TAKE_GAP, MAKE_GAP = range(4)  # Decisions.
UNABLE, BLOCKED, WAITING, HAS_GAP, WILLING = range(5)  # How readily a vehicle can cross.

REACH = 0.5  # Extra debt for each further lane to cross, so that those beside the line go first.
DRIFT_RATE = 0.05  # Per vehicle.
MAX_DEBT = 6.0  # Vehicles beyond the last threshold. Crossings that a jam prevented are not all made up later.
FORGETTING = 0.005  # Per vehicle, of a debt to a busy lane with continuous access. The next interface sees it again.
PATIENCE, BUSY_PATIENCE = 2.0, 12.0  # Debt beyond the dead band at which a gap is opened in a quiet and a busy lane.
BUSY = 0.7  # Of capacity. In such a flow, one forced gap can start a jam.
ADVANCE = 4.0  # Vehicles by which willing drivers may run ahead of the debt ...
MIXED = 0.1  # ... if the model puts at least this share of the choosers over there.


class Allocator:
    """Debts are vehicles owed to the managed lane; negative, to the GP lanes."""

    def __init__(self, net: bool, dead_band: float, phase: float, continuous: bool) -> None:
        self._net, self.choosy = net, net and continuous
        self._threshold = 0.5 + (dead_band if net else 0.0)
        self._debt = [phase - 0.5, phase - 0.5]  # Net exchange uses the first; gross one for each group.
        self._drift = 0.0
        self.update([0.0, 0.0], [0.0, 0.0], [0.0, 0.0], [0.0, 0.0])

    def update(self, applied: list[float], literal: list[float], choosing: list[float], load: list[float]) -> None:
        """By group: the share that crosses, after and before netting; choosing demand; demand over capacity."""
        self._applied, self._literal = applied, literal
        after = [choosing[g] * (1 - applied[g]) + choosing[1 - g] * applied[1 - g] for g in (0, 1)]
        self._welcome = [after[1 - g] > MIXED * sum(after) for g in (0, 1)]
        self._busy = [load[1 - g] > BUSY for g in (0, 1)]  # The other group is.

    def decide(self, group: int, changes: int, readiness: int) -> int:
        """For the next choosing vehicle of `group`, which is `changes` lanes from the other group."""
        sign, account = (1.0 if group == GP else -1.0), (0 if self._net else group)
        # Netting rests on estimated demands. Its error against the vehicles that really came is paid off slowly.
        self._drift += sign * (self._literal[group] - self._applied[group])
        repaid = DRIFT_RATE * self._drift
        self._drift -= repaid
        kept = 1 - FORGETTING if self.choosy and self._busy[GP if self._debt[0] > 0 else MANAGED] else 1.0
        debt = self._debt[account] * kept + sign * self._applied[group] + repaid
        owed = sign * debt - self._threshold
        patience = (BUSY_PATIENCE if self._busy[group] else PATIENCE) * self.choosy + REACH * (changes - 1)
        wanted = owed > 0 and readiness != UNABLE and self._literal[group] > 0
        welcome = self._welcome[group] and sign * debt > -ADVANCE
        if wanted and owed > patience:
            decision = MAKE_GAP
        elif (wanted and readiness >= HAS_GAP) or (welcome and readiness == WILLING):
            decision = TAKE_GAP if self._busy[group] else MAKE_GAP
        else:
            decision = LET_GO if welcome and readiness == WAITING else STAY
        limit = self._threshold + BUSY_PATIENCE * self.choosy + MAX_DEBT
        self._debt[account] = max(-limit, min(limit, debt - sign * (decision >= TAKE_GAP)))
        return decision

    def missed(self, group: int, target: int) -> None:
        """A vehicle that came in `group` did not end in `target`."""
        self._debt[0 if self._net else group] += -1.0 if target == GP else 1.0
