"""A parameter, and the grid of places where the likelihood may need its value."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from cmrjax._arrays import Array, any_to
from cmrjax.data.factors import Variable
from cmrjax.data.pooling import Pool
from cmrjax.design.formulas import Formula
from cmrjax.design.links import Link, Logit

Axis = Mapping[str, tuple[str, ...]]
Variables = Mapping[str, Variable]


@dataclass(frozen=True, eq=False)
class Spec:
    """What a model says about one of its parameters.

    `axes` has, for each state axis, the variables that label it. `at` is its timing: 'interval' (T - 1 values, labelled
    by their start), 'recapture' (occasions 2..T), 'occasion' (all T) or 'study' (one value).
    """

    name: str
    formula: Formula
    at: Literal["interval", "recapture", "occasion", "study"] = "interval"
    axes: tuple[Axis, ...] = ()
    simplex: Literal["", "state", "time"] = ""  # sums to 1 along its last state axis, or along time
    stays: bool = False  # a simplex whose reference cell is the diagonal, not the first
    survival: bool = False  # raised to the power of the interval
    moves: bool = False  # rates of moving, which are multiplied by the interval
    link: Link = Logit()
    response: tuple[float, float] | None = None  # if it models a covariate's values: their mean and standard deviation
    latent: int = 0  # and how many of them are sampled
    given: bool = False  # a joint model's own code supplies its values
    detection: bool = False  # 0 where there was no live survey
    closed: float | None = None  # its value within a closed period
    known: Callable[[Variables], np.ndarray] | None = None  # structural values; NaN where free
    relevant: Callable[[Pool], np.ndarray] | None = None  # the (time, unit or 1) outside which nothing depends on it
    of_frame: bool = False  # the frame's term uses it, whether or not the matrices do
    start: float = 0.0  # the logit around which chains start
    ordered: bool = False  # ascending in `state`
    ages: tuple[float, ...] = ()  # an age at which each state counts, whatever the animal's own; NaN for its own

    @property
    def sizes(self) -> tuple[int, ...]:
        """The length of each state axis."""
        return tuple(len(next(iter(axis.values()))) for axis in self.axes)

    @property
    def given_by_animal(self) -> bool:
        """Whether a joint model supplies a value for each row of the data."""
        return self.given and "id" in self.formula.variables

    @property
    def is_per_time(self) -> bool:
        """Whether the length of an interval changes it."""
        return self.survival or self.moves

    def over(self, values: Array, intervals: Array) -> Array:
        """Values per unit of time, over whole intervals."""
        return values**intervals if self.survival else values * intervals

    @property
    def sum_axis(self) -> int | None:
        """The axis of the grid along which it sums to 1."""
        return {"": None, "state": len(self.axes) - 1, "time": len(self.axes) + 1}[self.simplex]


@dataclass(frozen=True)
class Grid:
    """Arrays that broadcast to (*state axes, trap, time, unit)."""

    spec: Spec
    variables: Variables
    known: np.ndarray  # NaN where free
    used: np.ndarray
    default: np.ndarray | None = None  # of a simplex: each row's reference cell, before values are fixed
    weights: np.ndarray = field(default_factory=lambda: np.ones(1))  # animals per unit
    place: Callable[[tuple[int, ...]], str] = str  # names a position in a message
    filled: np.ndarray | None = None  # where a number that the formula uses only stands in for a missing one

    @property
    def free(self) -> np.ndarray:
        """The places that need a value from the formula."""
        return self.used & np.isnan(self.known)

    def free_on(self, *arrays: np.ndarray) -> np.ndarray:
        """`free`, on just the axes along which these arrays vary."""
        return _on_axes(self.free, arrays)

    @property
    def observed(self) -> np.ndarray:
        """`free`, without the places where a number was filled in, unless that leaves none."""
        if self.filled is None or not (self.free & ~self.filled).any():
            return self.free
        return self.free & ~self.filled

    def observed_on(self, *arrays: np.ndarray) -> np.ndarray:
        """`observed`, on just the axes along which these arrays vary."""
        return _on_axes(self.observed, arrays)

    def reference(self) -> np.ndarray:
        """Each simplex row's reference cell: the default one if it is free, else the first that is."""
        assert self.default is not None
        rank = np.isnan(self.known) * (1 + self.default)
        best = (rank == rank.max(self.spec.sum_axis, keepdims=True)) & (rank > 0)
        return best & (np.cumsum(best, self.spec.sum_axis) == 1)

    def mass(self) -> np.ndarray:
        """What the known cells leave for the rest of each simplex row."""
        assert self.default is not None
        known = np.broadcast_to(self.known, np.broadcast_shapes(self.known.shape, self.default.shape))
        return 1 - np.nansum(known, self.spec.sum_axis, keepdims=True)


def _on_axes(places: np.ndarray, arrays: tuple[np.ndarray, ...]) -> np.ndarray:
    shape = np.broadcast_shapes((1,) * places.ndim, *(array.shape for array in arrays))
    return np.broadcast_to(any_to(places, shape), shape)
