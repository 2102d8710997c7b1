"""The matrices of a model, each entry an array over (trap, time, node, unit).

The dead state is implicit: it takes what a row of `move` leaves over, and is never seen. On the trap axis, 0 is 'seen
at the start of the interval' and -1 is 'not seen'; its size is 1 unless a formula names `trap`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cmrjax._arrays import Array, complement, xp


class Entry(NamedTuple):
    """How animals join an open population, and fare until first caught. Arrays are (time, node, unit)."""

    arrive: Array  # the probability of entering at each occasion; sums to `inclusion`
    p: Array
    phi: Array
    never: Array  # (node, unit): the probability of an all-zero history


class Matrices(NamedTuple):
    """Time counts intervals, and `see` and `miss` belong to each interval's end. In `first` it counts occasions."""

    move: Array  # (state, state, trap, time, node, unit)
    die: Array  # (state, ...)
    see: Array  # (state, event, ...)
    miss: Array  # (state, ...)
    first: Array  # (state, event, time, node, unit): the state and event at first capture
    entry: Entry | None = None

    @classmethod
    def of(
        cls, move: Array, see: Array, first: Array, surveyed: Array | None, entry: Entry | None = None
    ) -> "Matrices":
        """Complete the rows. Where there was no survey, every state is missed."""
        see = see if surveyed is None else see * surveyed
        return cls(move, complement(move.sum(1)), see, complement(see.sum(1)), first, entry)

    @property
    def batch(self) -> tuple[int, ...]:
        """The sizes of the node and unit axes."""
        return np.broadcast_shapes(*(array.shape[-2:] for array in self[:5]))


def matrix(rows: Sequence[Sequence[Any]]) -> Array:
    """Stack rows of numbers and parameter grids."""
    entries = [entry for row in rows for entry in row]
    lib = xp(*entries)
    shape = np.broadcast_shapes((1, 1, 1, 1), *(np.shape(entry) for entry in entries))
    stacked = lib.stack([lib.broadcast_to(entry * 1.0, shape) for entry in entries])
    return stacked.reshape(len(rows), len(rows[0]), *shape)


def constant(array: Any) -> np.ndarray:
    """A fixed array of states or events, with axes to multiply grids by."""
    return np.asarray(array, float)[..., None, None, None, None]


def pick(array: Array, time: Any, node: Any, unit: Any) -> Array:
    """Index the last three axes, any of which may have size 1."""
    where = np.broadcast_arrays(time, node, unit)
    return array[(..., *(np.minimum(index, size - 1) for index, size in zip(where, array.shape[-3:], strict=True)))]
