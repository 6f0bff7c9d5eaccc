"""Turning an interface's splits into one decision per vehicle.

Independent draws would send vehicles both ways on noise alone. Instead each arrival adds its split to a running
debt, and a vehicle crosses when a whole one is owed (error diffusion). The realised count then stays within a few
vehicles of the model's, and a crossing that fails is made up by a later vehicle.
"""

from sumo_bridge.corridor.model import GP

REACH = 0.5  # Extra debt for each further lane to cross, so that those beside the line go first.
DRIFT_RATE = 0.05  # Per vehicle.
MAX_DEBT = 6.0  # Vehicles beyond the dead band. Crossings that a jam prevented are not all made up later.


class Allocator:
    """Debts are vehicles owed to the managed lane; negative, to the GP lanes."""

    def __init__(self, net: bool, dead_band: float, phase: float) -> None:
        self._net = net
        self._threshold = 0.5 + (dead_band if net else 0.0)
        self._debt = [phase - 0.5, phase - 0.5]  # Net exchange uses the first; gross one for each group.
        self._drift = 0.0
        self.applied = self.literal = [0.0, 0.0]  # Share of each group that crosses: after and before netting.

    def crosses(self, group: int, changes: int, able: bool) -> bool:
        """Whether the next choosing vehicle of `group`, `changes` lanes from the other group, is to cross."""
        sign, account = (1.0 if group == GP else -1.0), (0 if self._net else group)
        # Netting rests on estimated demands. Its error against the vehicles that really came is paid off slowly.
        self._drift += sign * (self.literal[group] - self.applied[group])
        repaid = DRIFT_RATE * self._drift
        self._drift -= repaid
        limit = self._threshold + MAX_DEBT
        debt = max(-limit, min(limit, self._debt[account] + sign * self.applied[group] + repaid))
        crosses = able and self.literal[group] > 0 and sign * debt > self._threshold + REACH * (changes - 1)
        self._debt[account] = debt - sign * crosses
        return crosses

    def missed(self, group: int, target: int) -> None:
        """A vehicle that came in `group` did not end in `target`."""
        self._debt[0 if self._net else group] += -1.0 if target == GP else 1.0
