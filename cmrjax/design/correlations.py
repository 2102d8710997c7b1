"""Correlation matrices, each entry an array over draws. They are small, and are worked on without LAPACK or a scatter.

The correlations of the pairs (0, 1), (0, 2), ..., (1, 2), ... are rows of an array (pair, draw).
"""

import itertools

import numpy as np

from cmrjax._arrays import Array, xp


def pairs(size: int) -> list[tuple[int, int]]:
    """The pairs, in order."""
    return list(itertools.combinations(range(size), 2))


def lkj_shapes(size: int, concentration: float) -> list[float]:
    """Under the LKJ prior each pair's partial correlation, given all earlier effects, is a Beta of this shape."""
    return [concentration + (size - 2 - first) / 2 for first, _ in pairs(size)]


def from_partial(partial: Array, size: int) -> Array:
    """The correlations, from the partial ones (Lewandowski, Kurowicka & Joe 2009)."""
    numpy, below = xp(partial), _lower(partial, size) + np.eye(size)[..., None]
    factor, unexplained = [], 1.0  # the columns of the Cholesky factor, and the share of variance left for them
    for column in range(size - 1):
        factor.append(below[:, column] * numpy.sqrt(unexplained))
        unexplained = unexplained * (1 - numpy.where(np.arange(size)[:, None] > column, below[:, column], 0) ** 2)
    return numpy.stack([sum(column[a] * column[b] for column in factor[: a + 1]) for a, b in pairs(size)])


def matrix(correlations: Array, size: int) -> Array:
    """(size, size, draw)."""
    lower = _lower(correlations, size)
    return lower + lower.swapaxes(0, 1) + np.eye(size)[..., None]


def inverse(square: Array) -> tuple[Array, Array]:
    """The inverse and the log determinant, by sweeping each pivot in turn."""
    numpy, log_determinant = xp(square), 0.0
    for k in range(len(square)):
        pivot = square[k, k]
        row = square[k] - (np.arange(len(square)) == k)[:, None]
        square = square - row[:, None] * row / pivot - 2 * _at(k, k, len(square))
        log_determinant = log_determinant + numpy.log(pivot)
    return -square, log_determinant


def _lower(values: Array, size: int) -> Array:
    return sum(value * _at(second, first, size) for value, (first, second) in zip(values, pairs(size), strict=True))


def _at(row: int, column: int, size: int) -> np.ndarray:
    return np.outer(np.arange(size) == row, np.arange(size) == column)[..., None] * 1.0
