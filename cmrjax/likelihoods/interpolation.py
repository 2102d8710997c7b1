"""Pooling animals with different covariate values onto a few points.

An animal's log-likelihood is a smooth function f of its covariates x, so f(x) = sum over k of basis[k] * f(point[k])
to any accuracy, with Chebyshev points and Lagrange's basis. Counts of events are linear in the animals, so they can be
summed with those weights beforehand, and the likelihood then costs the same however many animals there are.
"""

from typing import NamedTuple

import numpy as np

_OUTLYING = 5.0  # robust standard deviations from the median
_STRAIGHT = 2.5  # the points are spread on a scale that is linear to about here, and logarithmic beyond
_EXACT_PANELS = 2


class Panels(NamedTuple):
    """Sets of points. Panel 0 interpolates. The others hold the outlying animals' own values, and so are exact."""

    points: np.ndarray  # (covariate, panel, point)
    panel: np.ndarray  # of each animal
    basis: np.ndarray  # (animal, point); each row sums to 1


def panels(values: np.ndarray, count: int, set_aside: bool = True) -> Panels:
    """Panels for `values` (covariate, animal), with `count` points to a covariate. NaN marks a value never used.

    Unless outlying values are `set_aside`, there is one panel.
    """
    low, centre, high = np.nanquantile(values, [0.16, 0.5, 0.84], axis=1, keepdims=True)
    scale = np.where(high > low, (high - low) / 2, np.nanstd(values, 1, keepdims=True))
    values = np.where(np.isnan(values), centre, values)
    width = count ** len(values)

    distance = (abs(values - centre) / scale).max(0)
    outlying = np.flatnonzero(set_aside & (distance > _OUTLYING))
    outlying = outlying[np.argsort(-distance[outlying])][: _EXACT_PANELS * width]
    bulk = values.copy()
    bulk[:, outlying] = centre

    basis, axes = np.ones((values.shape[1], 1)), []
    for covariate, middle, unit in zip(bulk, centre, _STRAIGHT * scale, strict=True):
        points, weights = _chebyshev(np.arcsinh((covariate - middle) / unit), count)
        axes.append(np.clip(middle + unit * np.sinh(points), covariate.min(), covariate.max()))
        basis = (basis[:, :, None] * weights[:, None]).reshape(len(basis), -1)
    grid = np.reshape(np.meshgrid(*axes, indexing="ij"), (len(values), 1, width))

    panel = np.zeros(len(basis), int)
    number, place = np.divmod(np.arange(len(outlying)), width)
    panel[outlying] = number + 1
    basis[outlying] = place[:, None] == np.arange(width)
    exact = values[:, np.resize(outlying, (panel.max(), width))]
    return Panels(points=np.concatenate([grid, exact], 1), panel=panel, basis=basis)


def _chebyshev(values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev points on the range of the values, and each value's weights on them by the barycentric formula."""
    angles = (np.arange(count) + 0.5) * np.pi / count
    middle, half = (values.max() + values.min()) / 2, np.ptp(values) / 2
    gaps = (values[:, None] - middle) / (half or 1) - np.cos(angles)
    weights = (-1) ** np.arange(count) * np.sin(angles) / np.where(gaps == 0, 1e-100, gaps)
    return middle + half * np.cos(angles), weights / weights.sum(1, keepdims=True)
