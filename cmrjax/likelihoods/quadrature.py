"""Gauss-Hermite quadrature over the random effects of individuals."""

from functools import lru_cache

import numpy as np

_REACH = 6.5  # nodes further out carry under 1e-10 of the weight


@lru_cache(maxsize=32)
def rule(dimensions: int, occasions: int, largest_sd: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes (dimension, node) and weights for a standard normal.

    One history's likelihood narrows, in units of the normal, as 1 / (sd * sqrt(occasions)). The nodes are spaced to
    resolve it at the largest standard deviation allowed.
    """
    from scipy.special import roots_hermitenorm

    spacing = min(0.5, 1 / largest_sd, 2.2 / (largest_sd * np.sqrt(occasions)))
    nodes, weights = roots_hermitenorm(int(np.ceil((np.pi / spacing) ** 2)))
    nodes, weights = nodes[abs(nodes) <= _REACH], weights[abs(nodes) <= _REACH]
    index = np.indices((len(nodes),) * dimensions).reshape(dimensions, -1)
    index = index[:, (nodes[index] ** 2).sum(0) <= _REACH**2]
    product = weights[index].prod(0)
    return nodes[index], product / product.sum()
