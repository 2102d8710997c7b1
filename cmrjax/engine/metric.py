"""Estimating the sampler's metric from draws and their gradients."""

import numpy as np

DENSE_UP_TO = 200


def initial(spread: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """A first factor, from the gradients at the dispersed starts: curvature is about gradient over distance."""
    scale = spread / np.sqrt(1 + np.sqrt(((gradients * spread) ** 2).mean(0)))
    return np.diag(scale) if len(scale) <= DENSE_UP_TO else scale


def refined(factor: np.ndarray, z: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """A better factor, from draws and gradients (chain, draw, coordinate) in the coordinates of the present one.

    The covariance is the geometric mean of the draws' covariance and the inverse of the gradients'. For a Gaussian
    that is exact from a handful of draws, even before they reach equilibrium.
    """
    z, gradients = ((each - each.mean(1, keepdims=True)).reshape(-1, each.shape[2]) for each in (z, gradients))
    count, size = z.shape
    scale = (((z**2).sum(0) + 1e-6) / ((gradients**2).sum(0) + 1e-6)) ** 0.25
    if factor.ndim == 1:
        return factor * scale
    z, gradients = z / scale, gradients * scale
    ridge = np.eye(size) * (z**2).mean() * (1e-3 if count > 4 * size else 2) + 1e-12 * np.eye(size)
    root, inverse = _powers(gradients.T @ gradients + ridge, 0.5, -0.5)
    (middle,) = _powers(root @ (z.T @ z + ridge) @ root, 0.5)
    return (factor * scale) @ _powers(inverse @ middle @ inverse, 0.5)[0]


def gaussian(z: np.ndarray, gradients: np.ndarray) -> bool:
    """Whether whitened draws look Gaussian: each coordinate's gradient is then a straight line in that coordinate."""
    z, gradients = (each - each.mean((0, 1)) for each in (z, gradients))
    product, one, other = ((a * b).sum((0, 1)) for a, b in ((z, gradients), (z, z), (gradients, gradients)))
    return bool((product**2 > 0.9 * one * other).all())


def to_x(factor: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Undo the whitening of rows."""
    return z @ factor.T if factor.ndim == 2 else z * factor


def to_z(factor: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Whiten rows."""
    return np.linalg.solve(factor, x.T).T if factor.ndim == 2 else x / factor


def _powers(matrix: np.ndarray, *exponents: float) -> list[np.ndarray]:
    values, vectors = np.linalg.eigh(matrix)
    return [(vectors * np.maximum(values, 1e-14 * values[-1]) ** exponent) @ vectors.T for exponent in exponents]
