"""The priors of random effects: how the coordinates x of each become the effects of its levels.

Each x is standard normal, or nearly, and enters the effects as `deviation * x`. `spreads` are the values of the
regression's standard deviations and correlations, as (label, draw).
"""

from typing import NamedTuple

import numpy as np

from cmrjax._arrays import Array, pytree, static, with_rows, xp
from cmrjax.design import correlations
from cmrjax.design.coefficients import Coefficients


@pytree
class Independent:
    """Normal effects with one standard deviation."""

    unit: Array  # the standard deviation of the covariate that they multiply
    sd: int | None = static()  # its row among the spreads; None for 1
    size: int = static()

    def deviation(self, spreads: Array) -> Array:
        """On the scale of the predictor, as (1, draw)."""
        return (self._sd(spreads) * self.unit)[None]

    def __call__(self, x: Array, spreads: Array) -> tuple[Array, Array]:
        return x * self._sd(spreads), -0.5 * (x**2).sum(0)

    def _sd(self, spreads: Array) -> Array:
        return np.ones(spreads.shape[1]) if self.sd is None else spreads[self.sd]


@pytree
class Walk:
    """A random walk whose effects sum to 0. As a sum of cosines, it has exactly independent coefficients."""

    sd: int = static()  # of one step
    levels: int = static()

    @property
    def size(self) -> int:
        return self.levels - 1

    def deviation(self, spreads: Array) -> Array:
        """Of each cosine's coefficient, (cosine, draw)."""
        half_angles = np.pi * np.arange(1, self.levels) / (2 * self.levels)
        return spreads[self.sd] / (2 * np.sin(half_angles))[:, None]

    def __call__(self, x: Array, spreads: Array) -> tuple[Array, Array]:
        return _summed(_cosines(self.levels)[:, 1:], self.deviation(spreads) * x), -0.5 * (x**2).sum(0)


@pytree
class Autoregression:
    """Stationary effects, each `rho` times the one before plus noise. Their cosines are nearly independent."""

    sd: int = static()  # of an effect, not of the noise
    rho: int = static()
    size: int = static()

    def deviation(self, spreads: Array) -> Array:
        """Of each cosine's coefficient given the others, (cosine, draw)."""
        cosines, rho = _cosines(self.size), spreads[self.rho]
        inner = (cosines[1:-1] ** 2).sum(0)[:, None]
        adjacent = (cosines[1:] * cosines[:-1]).sum(0)[:, None]
        return spreads[self.sd] * xp(rho).sqrt((1 - rho**2) / (1 + rho**2 * inner - 2 * rho * adjacent))

    def __call__(self, x: Array, spreads: Array) -> tuple[Array, Array]:
        numpy, rho = xp(x, spreads), spreads[self.rho]
        relative = self.deviation(with_rows(spreads, self.sd, numpy.ones_like(rho)))
        standard = _summed(_cosines(self.size), relative * x)
        noise = standard[1:] - rho * standard[:-1]
        density = -0.5 * (
            standard[0] ** 2 + (noise**2).sum(0) / (1 - rho**2) + (self.size - 1) * numpy.log1p(-(rho**2))
        )
        return spreads[self.sd] * standard, density + numpy.log(relative).sum(0)


Levels = Independent | Walk | Autoregression


class Partial(NamedTuple):
    """Rows among the spreads that are sampled as the partial correlations of so many effects."""

    start: int
    size: int


@pytree
class Mixed:
    """A regression with random effects. Coordinates and values run: coefficients, spreads, each effect's levels."""

    coefficients: Coefficients
    spreads: Coefficients
    effects: tuple[Levels, ...]
    partial: tuple[Partial, ...] = static()

    @property
    def size(self) -> int:
        return self.coefficients.size + self.spreads.size + sum(levels.size for levels in self.effects)

    @property
    def spans(self) -> list[range]:
        """Each effect's coordinates."""
        edges = np.cumsum([self.coefficients.size + self.spreads.size, *(levels.size for levels in self.effects)])
        return [range(start, stop) for start, stop in zip(edges[:-1], edges[1:], strict=True)]

    def spreads_at(self, x: Array) -> tuple[Array, Array]:
        """The spreads, and the log density of their coordinates."""
        spreads, density = self.spreads(x[self.coefficients.size : self.coefficients.size + self.spreads.size])
        for start, size in self.partial:
            rows = spreads[start : start + len(correlations.pairs(size))]
            spreads = with_rows(spreads, start, correlations.from_partial(rows, size))
        return spreads, density

    def __call__(self, x: Array) -> tuple[Array, Array]:
        coefficients, density = self.coefficients(x[: self.coefficients.size])
        spreads, of_spreads = self.spreads_at(x)
        effects = [
            levels(x[span.start : span.stop], spreads) for levels, span in zip(self.effects, self.spans, strict=True)
        ]
        values = xp(x, spreads).concatenate([coefficients, spreads, *(values for values, _ in effects)])
        return values, density + of_spreads + sum(of_levels for _, of_levels in effects)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """The effects are drawn as if independent, since only the other labels' prior draws are shown."""
        effects = rng.normal(size=(sum(levels.size for levels in self.effects), count))
        return np.concatenate([self.coefficients.draw(rng, count), self.spreads.draw(rng, count), effects])


def _cosines(levels: int) -> np.ndarray:
    """The orthonormal basis of the discrete cosine transform, (level, cosine)."""
    cosines = np.cos(np.pi * np.outer(np.arange(levels) + 0.5, np.arange(levels)) / levels)
    return cosines / np.linalg.norm(cosines, axis=0)


def _summed(cosines: np.ndarray, coefficients: Array) -> Array:
    return cosines @ coefficients if xp(coefficients) is np else (cosines[..., None] * coefficients).sum(1)
