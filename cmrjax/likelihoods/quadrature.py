"""Quadrature over the random effects of individuals.

An animal's effect is sd * z, with z standard normal, and

    P(history) = integral of P(history | z) * normal(z) dz = sum over nodes k of weights[k] * P(history | nodes[k])
"""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from cmrjax._arrays import Array, log_mean, pytree, xp
from cmrjax._axes import NODE

_REACH = 6.5  # nodes further out carry under 1e-10 of the weight
_EVEN_WITHIN = 2.0  # the coarse rule's nodes are about evenly spaced this far from 0


@pytree
class Quadrature:
    """Without any random effect of id there are no nodes, and one weight of 1."""

    nodes: dict[str, Array]  # (dimension, node), under the name of each parameter with (1 | id)
    weights: Array

    @classmethod
    def none(cls) -> "Quadrature":
        """The quadrature that changes nothing."""
        return cls(nodes={}, weights=np.ones(1))

    @classmethod
    def of(cls, names: Iterable[str], nodes: np.ndarray, weights: np.ndarray) -> "Quadrature":
        """A rule for these parameters."""
        return cls(nodes=dict.fromkeys(names, nodes), weights=weights)

    @property
    def dimensions(self) -> int:
        """The number of effects that an animal can have."""
        return max(map(len, self.nodes.values()), default=0)

    def __len__(self) -> int:
        return len(self.weights)

    def integrate(self, logs: Array, draws: int) -> Array:
        """Integrate logs (node, ...), in which the node axis runs over draws and then nodes, leaving (draw, ...)."""
        if len(logs) == 1 or not self.nodes:
            return xp(logs).broadcast_to(logs, (draws, *logs.shape[1:]))
        return log_mean(logs.reshape(draws, len(self), -1), self.weights[:, None], 1)

    def mean(self, array: Array) -> Array:
        """Each draw's mean of an array (..., node, unit) over its nodes, in the place of every one of them."""
        *front, columns, units = array.shape
        if columns == 1 or not self.nodes:
            return array
        by_node = array.reshape(*front, -1, len(self), units)
        means = (by_node * self.weights[:, None]).sum(NODE, keepdims=True)
        return xp(means).broadcast_to(means, by_node.shape).reshape(array.shape)

    def by_draw(self, array: np.ndarray, draws: int) -> np.ndarray:
        """That mean once for each draw, as (..., draw, unit)."""
        *front, _, units = array.shape
        return np.broadcast_to(self.mean(array)[..., :: len(self), :], (*front, draws, units))

    def posterior(self, logs: np.ndarray) -> np.ndarray:
        """The probability of each node, given log-likelihoods (draw, node, ...)."""
        weights = self.weights.reshape(-1, *(1,) * (logs.ndim - 2))
        shares = np.exp(logs - logs.max(1, keepdims=True)) * weights
        return shares / shares.sum(1, keepdims=True)


@lru_cache(maxsize=32)
def rule(dimensions: int, occasions: int, largest_sd: float) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Hermite nodes (dimension, node) and weights for a standard normal.

    One history's likelihood narrows, in units of the normal, as 1 / (sd * sqrt(occasions)). The nodes are spaced to
    resolve it at the largest standard deviation allowed.
    """
    from scipy.special import roots_hermitenorm

    spacing = min(0.5, 1 / largest_sd, 2.2 / (largest_sd * np.sqrt(occasions)))
    nodes, weights = roots_hermitenorm(int(np.ceil((np.pi / spacing) ** 2)))
    near = abs(nodes) <= _REACH
    return _product(nodes[near], weights[near], dimensions, _REACH)


def coarse_rule(dimensions: int, occasions: int, sd: float) -> tuple[np.ndarray, np.ndarray]:
    """A few nodes, good to about 1e-5 for a history at standard deviations up to this one.

    The trapezoid rule's error for a peak of width w is 2 exp(-2 pi^2 w^2 / spacing^2). The narrowest peak is that of an
    animal with a chance of one half at every occasion. Peaks further out are wider, so the nodes spread out as sinh.
    """
    spacing = min(1.25 / np.sqrt(1 + sd**2 * occasions / 4), 1 / sd)
    reach = min(4.2 + 0.35 * sd, _REACH)
    end = np.arcsinh(reach / _EVEN_WITHIN)
    steps = np.linspace(-end, end, 2 * round(_EVEN_WITHIN * end / spacing) + 1)
    nodes = _EVEN_WITHIN * np.sinh(steps)
    return _product(nodes, np.exp(-(nodes**2) / 2) * np.cosh(steps), dimensions, 1.1 * reach)


def _product(nodes: np.ndarray, weights: np.ndarray, dimensions: int, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The rule in several dimensions, without the nodes beyond `reach`."""
    index = np.indices((len(nodes),) * dimensions).reshape(dimensions, -1)
    index = index[:, (nodes[index] ** 2).sum(0) <= reach**2]
    product = weights[index].prod(0)
    return nodes[index], product / product.sum()
