"""The input (Node) and result (Solution) of a lane choice model, and the checks on their arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sumo_bridge.common.errors import InputError

Array = NDArray[Any]
SUM_TOLERANCE = 1e-6  # Splits that people type, such as 0.3333333, may miss 1 by this much.


@dataclass(frozen=True)
class Node:
    """A node with M inputs, N outputs and C classes. Input k continues as output k; the last output is managed."""

    demand: Array  # [M, C]
    supply: Array  # [N], in the unit of demand
    priority: Array  # [M]
    known: Array  # [M, N, C], NaN where the split is to be solved
    speed: Array  # [N], m/s on each output
    density: Array  # [N], vehicles per metre and lane on each output
    eligible: Array  # [C], whether the class may use the managed output
    # A user's model gets these in a simulation. They are None for a node that is solved alone.
    time_s: Any = None  # On the simulation's clock.
    access_point: Any = None  # The interface's id, such as "i2".
    position_m: Any = None  # Of its start, along the corridor.
    exit_distance_m: Any = None  # From there to the exit, as a mean over the approaching drivers who have a choice.
    price: Any = None  # The full toll for entering here. It is 0 without a toll, and while the lane is open to all.


@dataclass(frozen=True)
class Solution:
    """Splits [..., M, N, C]. `iterations` and `converged` are scalars for one node and arrays for a batch."""

    splits: Array
    iterations: Any
    converged: Any


def pick(nodes: Node, index: int) -> Node:
    """One node of a flat batch, as copies that a user's model may change freely."""
    return Node(**{name: values[index].copy() for name, values in vars(nodes).items() if values is not None})


def _refuse(name: str, values: Array, is_bad: Array, rule: str) -> None:
    """Raise an InputError for the first entry that `is_bad`."""
    if is_bad.any():
        index = np.argwhere(is_bad)[0].tolist()
        raise InputError(f"{name}{index} is {values[*index]:g}; {rule}.")


def is_amount(values: Array) -> Array:
    return np.isfinite(values) & (values >= 0)


def numbers(name: str, values: ArrayLike, axes: str) -> Array:
    """`values` as a float array with at least one axis for each letter in `axes`."""
    try:
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a rectangular array of numbers with shape [{', '.join(axes)}].") from None
    if array.ndim < len(axes) or 0 in array.shape[-len(axes) :]:
        raise InputError(f"{name} has shape {array.shape}; it needs [{', '.join(axes)}], none of them empty.")
    return array


def amounts(name: str, values: ArrayLike, axes: str) -> Array:
    """`values` as finite floats that are not negative."""
    array = numbers(name, values, axes)
    _refuse(name, array, ~is_amount(array), "it must be finite and not negative")
    return array


def flatten(arrays: dict[str, tuple[Array, str]]) -> tuple[tuple[int, ...], list[Array]]:
    """Broadcast the arrays' leading axes into one batch axis. Returns the shape of those axes, and the flat arrays.

    Each array comes with the letters of its last axes, which describe one node.
    """
    _check_axes(arrays)
    leading = {name: array.shape[: -len(axes)] for name, (array, axes) in arrays.items()}
    try:
        batch = np.broadcast_shapes(*leading.values())
    except ValueError:
        raise InputError(f"The batch shapes do not match: {leading}.") from None
    flat = []
    for name, (array, axes) in arrays.items():
        node_shape = array.shape[-len(axes) :]
        if leading[name] != batch:
            array = np.broadcast_to(array, batch + node_shape)
        # With the same memory layout and flags for all arrays, each kernel is compiled only once.
        flat.append(np.require(array.reshape(-1, *node_shape), requirements=["C", "W"]))
    return batch, flat


def _check_axes(arrays: dict[str, tuple[Array, str]]) -> None:
    """Axes with the same letter must have the same size."""
    first_seen: dict[str, tuple[int, str]] = {}  # By letter, its size and the array that has it.
    for name, (array, axes) in arrays.items():
        for axis, size in zip(axes, array.shape[-len(axes) :], strict=True):
            wanted, source = first_seen.setdefault(axis, (size, name))
            if size != wanted:
                raise InputError(
                    f"{name} has shape {array.shape}; it needs [{', '.join(axes)}], and {source} has {axis} = {wanted}."
                )


def check_splits(name: str, splits: Array) -> None:
    """Check that splits lie in [0, 1] and can sum to 1 over the outputs. NaN marks a split to be solved."""
    most = 1 + SUM_TOLERANCE
    _refuse(name, splits, (splits < 0) | (splits > most), "a split lies between 0 and 1")
    total = np.nansum(splits, axis=-2)
    has_free_split = np.isnan(splits).any(axis=-2)
    falls_short = (total < 1 - SUM_TOLERANCE) & ~has_free_split
    is_bad = (total > most) | falls_short
    if is_bad.any():
        index = np.argwhere(is_bad)[0]
        *up_to_input, c = index
        raise InputError(
            f"{name}[{', '.join(map(str, up_to_input))}, :, {c}] sums to {total[*index]:g}; "
            "the splits of one input and class must be able to sum to 1."
        )
