"""The sampler's metric, estimated from draws and their gradients.

A metric is held as a factor that turns whitened coordinates z into u = factor @ z. Up to `DENSE_UP_TO` coordinates the
factor is a square matrix. Above that it is a diagonal times the identity stretched along a few directions, in the rows
(diagonal, the directions, the directions times their stretch less 1).
"""

from collections.abc import Callable

import numpy as np

from cmrjax._arrays import Array, xp

DENSE_UP_TO = 200
_RANK = 16
_MOST_DRAWS = 400  # in a low-rank estimate, whose cost grows as their cube
_WORTH_STRETCHING = 1.4


def rows(size: int) -> int:
    """The number of rows in a factor."""
    return size if size <= DENSE_UP_TO else 1 + 2 * _RANK


def diagonal(scale: np.ndarray) -> np.ndarray:
    """The factor that only scales each coordinate."""
    if len(scale) <= DENSE_UP_TO:
        return np.diag(scale)
    return np.concatenate([scale[None], np.zeros((2 * _RANK, len(scale)))])


def initial(spread: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """A first factor, from the gradients at the dispersed starts: curvature is about gradient over distance."""
    return diagonal(spread / np.sqrt(1 + np.sqrt(((gradients * spread) ** 2).mean(0))))


def colouring(factor: Array) -> Callable[[Array], Array]:
    """The function that undoes the whitening of rows."""
    if _is_dense(factor):
        transposed = factor.T
        return lambda z: z @ transposed
    scale, directions, stretched = _parts(factor)
    return lambda z: scale * (z + xp(z).inner(z, directions) @ stretched)


def whitened(factor: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Whiten rows."""
    if _is_dense(factor):
        return np.linalg.solve(factor, u.T).T
    return _unstretched(factor, u / factor[0])


def scales(factor: np.ndarray) -> np.ndarray:
    """The standard deviation that a factor gives each coordinate."""
    if _is_dense(factor):
        return np.linalg.norm(factor, axis=1)
    scale, directions, stretched = _parts(factor)
    return scale * np.sqrt(1 + ((directions + stretched) ** 2 - directions**2).sum(0))


def refined(factor: np.ndarray, z: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, float]:
    """A better factor, and the ratio by which it differs most from this one.

    Draws and gradients are (chain, draw, coordinate), in the coordinates that this factor whitens. The covariance is
    the geometric mean of the draws' covariance and the inverse of the gradients'. For a Gaussian that is exact from a
    handful of draws, even before they reach equilibrium.
    """
    z, gradients = _pooled(z), _pooled(gradients)
    if _is_dense(factor):
        count, size = z.shape
        scale = _matching_scale(z, gradients)
        covariance = _matching_covariance(z / scale, gradients * scale, 1e-3 if count > 4 * size else 2)
        step = scale[:, None] * _powers(covariance, 0.5)[0]
        better, change = factor @ step, np.linalg.svd(step, compute_uv=False)
    else:
        better = _low_rank(colouring(factor)(z), _unstretched(factor, gradients) / factor[0])
        change = scales(better) / scales(factor)
    return better, float(np.exp(abs(np.log(change)).max()))


def gaussian(z: np.ndarray, gradients: np.ndarray) -> bool:
    """Whether whitened draws look Gaussian: each coordinate's gradient is then a straight line in that coordinate."""
    draws = (0, 1)
    z, gradients = z - z.mean(draws), gradients - gradients.mean(draws)
    explained = (z * gradients).sum(draws) ** 2
    return bool((explained > 0.9 * (z**2).sum(draws) * (gradients**2).sum(draws)).all())


def _pooled(array: np.ndarray) -> np.ndarray:
    """From (chain, draw, coordinate) to rows, each less the mean of its own chain."""
    return (array - array.mean(1, keepdims=True)).reshape(-1, array.shape[2])


def _is_dense(factor: Array) -> bool:
    return bool(factor.shape[1] <= DENSE_UP_TO)


def _parts(factor: Array) -> tuple[Array, Array, Array]:
    return factor[0], factor[1 : 1 + _RANK], factor[1 + _RANK :]


def _unstretched(factor: np.ndarray, array: np.ndarray) -> np.ndarray:
    _, directions, stretched = _parts(factor)
    stretch = 1 + (directions * stretched).sum(1)
    return array + (array @ directions.T * (1 / stretch - 1)) @ directions


def _matching_scale(draws: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    return (((draws**2).sum(0) + 1e-6) / ((gradients**2).sum(0) + 1e-6)) ** 0.25


def _matching_covariance(draws: np.ndarray, gradients: np.ndarray, ridge: float) -> np.ndarray:
    """The geometric mean. `ridge` counts imaginary draws that pull it towards the identity."""
    prior = np.eye(draws.shape[1]) * ((draws**2).mean() * ridge + 1e-12)
    root, inverse = _powers(gradients.T @ gradients + prior, 0.5, -0.5)
    (middle,) = _powers(root @ (draws.T @ draws + prior) @ root, 0.5)
    return inverse @ middle @ inverse


def _low_rank(draws: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Scale each coordinate, then stretch the directions that are still furthest from a standard deviation of 1."""
    scale = _matching_scale(draws, gradients)
    kept = slice(None, None, -(-len(draws) // _MOST_DRAWS))
    draws, gradients = draws[kept] / scale, gradients[kept] * scale
    # Where draws and gradients are in balance, their sum vanishes. So it shows the directions to look at.
    basis = np.linalg.svd(draws + gradients, full_matrices=False)[2][: 4 * _RANK]
    variances, vectors = np.linalg.eigh(_matching_covariance(draws @ basis.T, gradients @ basis.T, 2))
    stretch = np.sqrt(np.maximum(variances, 1e-12))
    chosen = np.argsort(-abs(np.log(stretch)))[:_RANK]
    chosen = chosen[abs(np.log(stretch[chosen])) > np.log(_WORTH_STRETCHING)]
    factor = diagonal(scale)
    _, directions, stretched = _parts(factor)
    directions[: len(chosen)] = vectors.T[chosen] @ basis
    stretched[: len(chosen)] = directions[: len(chosen)] * (stretch[chosen, None] - 1)
    return factor


def _powers(matrix: np.ndarray, *exponents: float) -> list[np.ndarray]:
    values, vectors = np.linalg.eigh(matrix)
    return [(vectors * np.maximum(values, 1e-14 * values[-1]) ** exponent) @ vectors.T for exponent in exponents]
