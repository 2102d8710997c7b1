"""Array helpers that work alike on NumPy and JAX arrays.

The sampler runs the likelihood under JAX. Everything around a fit runs the very same code under NumPy, and so never
waits for a compiler.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from cmrjax._axes import TIME, at_time

Array = Any
T = TypeVar("T")
_PARTIAL_SUM = 4


def static(**options: Any) -> Any:
    """A field of a `pytree` that is part of its structure: changing it means compiling again."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make a frozen dataclass whose arrays reach compiled code as arguments."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


@contextmanager
def broadcasting() -> Iterator[None]:
    """JAX's usual rules for mixing shapes and types, which the library relies on whatever the user has set."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@contextmanager
def in_float64() -> Iterator[None]:
    """The settings under which the library's own JAX code runs. They hold for this thread alone."""
    with jax.enable_x64(True), broadcasting():
        yield


def xp(*arrays: Any) -> Any:
    """The module for these arrays: jax.numpy if any is JAX's, else NumPy."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def sigmoid(x: Array) -> Array:
    """The inverse logit."""
    return jax.nn.sigmoid(x) if xp(x) is jnp else 1 / (1 + np.exp(-np.maximum(x, -700)))


def logit(p: Array) -> Array:
    """The log odds."""
    return xp(p).log(p) - xp(p).log1p(-p)


def safe_log(x: Array) -> Array:
    """A logarithm that is finite at zero, with a zero gradient there, so that 0 * log(0) is 0."""
    numpy = xp(x)
    tiny = numpy.finfo(x.dtype).tiny * 1e4
    return numpy.log(numpy.where(x > tiny, x, tiny))


def log_factorial(x: Array) -> Array:
    """Of numbers that need not be whole."""
    return np.vectorize(math.lgamma, otypes=[float])(x + 1) if xp(x) is np else jax.lax.lgamma(x + 1)


def complement(p: Array) -> Array:
    """1 - p, with the rounding error of a sum that should be 1 taken to be exactly 0."""
    numpy, rest = xp(p), 1 - p
    return numpy.where(abs(rest) > 8 * numpy.finfo(rest.dtype).eps, rest, 0.0)


def ratio(part: Array, whole: Array) -> Array:
    """part / whole, where a whole of 0 has a part of 0."""
    return part / xp(whole).where(whole > 0, whole, 1)


def log_mean(log_values: Array, weights: Array, axis: int) -> Array:
    """The log of a weighted mean, given logs."""
    numpy = xp(log_values, weights)
    top = log_values.max(axis, keepdims=True)
    top = jax.lax.stop_gradient(top) if numpy is jnp else np.where(np.isfinite(top), top, 0)
    return numpy.log((numpy.exp(log_values - top) * weights).sum(axis)) + top.squeeze(axis)


def with_rows(array: Array, start: int, rows: Array) -> Array:
    """A copy of (row, draw) with other rows, or one other row, from `start` on. It needs no scatter."""
    numpy = xp(array, rows)
    rows = numpy.atleast_2d(rows)
    return numpy.concatenate([array[:start], rows, array[start + len(rows) :]])


def bucket(size: int, bits: int = 2) -> int:
    """Round a size up to so many leading binary digits, so that similar data share compiled code."""
    step = 2 ** max((size - 1).bit_length() - bits, 0)
    return -(-size // step) * step


def any_to(array: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Whether any is true, over the axes on which `shape` is 1."""
    axes = tuple(axis for axis, size in enumerate(shape) if size == 1 and array.shape[axis] > 1)
    return np.asarray(array.any(axes, keepdims=True))


def scan(
    step: Callable[..., tuple[Any, Any]], carry: Any, xs: Sequence[Array], length: int, reverse: bool = False
) -> Any:
    """Run `step(carry, *x)` along time; an axis of size 1 is constant in time.

    Returns the last carry, and the outputs stacked along time (None if the step gives None).
    """
    if xp(*jax.tree.leaves(carry), *xs) is np:
        outputs: list[Any] = [None] * length
        for t in reversed(range(length)) if reverse else range(length):
            carry, outputs[t] = step(carry, *(at_time(x, t) for x in xs))
        return carry, None if outputs[0] is None else np.stack(outputs, TIME)

    def body(carry: Any, now: list[Any]) -> Any:
        return step(carry, *(at_time(x, 0) if this is None else this for x, this in zip(xs, now, strict=True)))

    varying = [None if x.shape[TIME] == 1 else jnp.moveaxis(x, TIME, 0) for x in xs]
    carry, stacked = jax.lax.scan(body, carry, varying, length, reverse=reverse)
    return carry, None if stacked is None else jnp.moveaxis(stacked, 0, TIME)


@pytree
class Gather:
    """`values[index]`, with a gradient that is made of gathers too.

    The usual gradient is a scatter, and one scatter stops XLA from compiling the sampler's loop as a whole.
    """

    index: Array | None  # None where it would be 0, 1, 2, ...
    inverse: tuple[Array, ...]  # each stage lists, row by row, what to add up from the stage before
    shape: tuple[int, ...] = static()
    size: int = static()  # of the values

    @classmethod
    def of(cls, index: np.ndarray, size: int) -> "Gather":
        """Gather from `size` values. A negative index marks a place whose value will not matter."""
        flat = index.ravel()
        if len(flat) == size and (flat == np.arange(size)).all():
            return cls(index=None, inverse=(), shape=index.shape, size=size)
        within = np.maximum(flat, 0).astype(np.int32)
        return cls(index=within, inverse=_stages(flat, size), shape=index.shape, size=size)

    def positions(self) -> np.ndarray:
        """The index, in its own shape."""
        flat = np.arange(np.prod(self.shape, dtype=int)) if self.index is None else self.index
        return np.reshape(flat, self.shape)

    def __call__(self, values: Array) -> Array:
        """Index the first axis."""
        if self.index is not None:
            if xp(values, self.index) is np:
                values = values[self.index]
            elif isinstance(self.index, jax.Array):
                values = _gather(values, self.index, self.inverse)
            else:
                values = _take(values, self.index)
        return values.reshape(self.shape + values.shape[1:])


def _stages(owners: np.ndarray, size: int) -> tuple[np.ndarray, ...]:
    """Tables that add up the places of each owner. Where a few owners have most places, they go by partial sums."""
    places = np.flatnonzero(owners >= 0)
    places = places[np.argsort(owners[places], kind="stable")]
    counts = np.bincount(owners[places], minlength=size)
    width = bucket(int(counts.max(initial=1)))
    if width <= _PARTIAL_SUM or size * width <= 3 * len(owners) + 2048:
        table = np.full((size, width), len(owners), np.int32)
        table[np.arange(width) < counts[:, None]] = places
        return (table,)
    rows = -(-counts // _PARTIAL_SUM)
    table = np.full((bucket(int(rows.sum())), _PARTIAL_SUM), len(owners), np.int32)
    shift = _PARTIAL_SUM * (np.cumsum(rows) - rows) - (np.cumsum(counts) - counts)
    table.flat[np.arange(len(places)) + shift[owners[places]]] = places
    row_owners = np.full(len(table), -1)
    row_owners[: rows.sum()] = np.repeat(np.arange(size), rows)
    return (table, *_stages(row_owners, size))


_take = partial(jnp.take, axis=0, mode="clip")


@jax.custom_vjp
def _gather(values: Array, index: Array, inverse: tuple[Array, ...]) -> Array:
    return _take(values, index)


def _gather_back(inverse: tuple[Array, ...], cotangent: Array) -> tuple[Array, None, None]:
    for stage in inverse:
        numpy = xp(cotangent, stage)
        padded = numpy.concatenate([cotangent, numpy.zeros_like(cotangent[:1])])
        cotangent = numpy.take(padded, stage, axis=0, mode="clip").sum(1)
    return cotangent, None, None


_gather.defvjp(lambda values, index, inverse: (_take(values, index), inverse), _gather_back)
