"""The matrices of a model, each entry an array over (trap, time, node, unit).

The dead state is implicit: it takes what a row of `move` leaves over, and is never seen.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cmrjax._arrays import Array, complement, xp
from cmrjax._axes import NODE, TIME


class Matrices(NamedTuple):
    """Time counts intervals, and `see` and `miss` belong to each interval's end. In `first` it counts occasions."""

    move: Array  # (state, state, trap, time, node, unit)
    die: Array  # (state, ...)
    see: Array  # (state, event, ...)
    miss: Array  # (state, ...)
    first: Array  # (state, event, time, node, unit): the state and event at first capture
    arrival: Any = None  # whatever the frame has worked out about the time before first capture

    @classmethod
    def of(cls, move: Array, see: Array, first: Array, surveyed: Array | None, arrival: Any = None) -> "Matrices":
        """Complete the rows. Where there was no survey, every state is missed."""
        if surveyed is not None:
            see = see * surveyed
        return cls(
            move=move, die=complement(move.sum(1)), see=see, miss=complement(see.sum(1)), first=first, arrival=arrival
        )

    @property
    def nodes(self) -> int:
        """The size of the node axis."""
        return self._batch[0]

    @property
    def units(self) -> int:
        """The size of the unit axis."""
        return self._batch[1]

    @property
    def _batch(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(array.shape[NODE:] for array in (self.move, self.see, self.first)))


def matrix(rows: Sequence[Sequence[Any]]) -> Array:
    """Stack rows of numbers and parameter grids."""
    entries = [entry for row in rows for entry in row]
    numpy = xp(*entries)
    shape = np.broadcast_shapes((1, 1, 1, 1), *(np.shape(entry) for entry in entries))
    stacked = numpy.stack([numpy.broadcast_to(entry * 1.0, shape) for entry in entries])
    return stacked.reshape(len(rows), len(rows[0]), *shape)


def constant(array: Any) -> np.ndarray:
    """A fixed array of states or events, with axes to multiply grids by."""
    return np.asarray(array, float)[..., None, None, None, None]


def pick(array: Array, time: Any, node: Any, unit: Any) -> Array:
    """Index the last three axes, any of which may have size 1."""
    indices = np.broadcast_arrays(time, node, unit)
    within = [np.minimum(index, size - 1) for index, size in zip(indices, array.shape[TIME:], strict=True)]
    return array[(..., *within)]
