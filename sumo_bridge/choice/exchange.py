"""From splits to lane changes."""

from sumo_bridge.choice.node import Array
from sumo_bridge.jit import lean_kernel


@lean_kernel
def net_exchange(first: float, second: float, enter: float, leave: float) -> tuple[float, float]:
    """Cancel the opposing flows of one class between two groups, given their demands and the two crossing splits.

    Every output's demand stays as it was.
    """
    surplus = first * enter - second * leave
    if surplus > 0:
        return surplus / first, 0.0
    return 0.0, (-surplus / second if surplus < 0 else 0.0)


@lean_kernel
def crossing_splits(demand: Array, splits: Array, kind: int, net: bool, crossing: Array) -> None:
    """For a batch of two-group nodes, write the shares of class `kind` that enter and leave into `crossing` [B, 2]."""
    for n in range(len(splits)):
        enter, leave = splits[n, 0, 1, kind], splits[n, 1, 0, kind]
        if net:
            enter, leave = net_exchange(demand[n, 0, kind], demand[n, 1, kind], enter, leave)
        crossing[n, 0], crossing[n, 1] = enter, leave
