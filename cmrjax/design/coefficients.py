"""The prior of a regression's coefficients, which are sampled standardised and reported per original unit."""

from typing import NamedTuple

import numpy as np

from cmrjax._arrays import Array, pytree, static, with_rows, xp
from cmrjax.design.links import Link, Logit
from cmrjax.design.priors import SLOPE_SD, Scalars


class Gate(NamedTuple):
    """The coordinates u of a term in select(), with its d coefficients.

    Within a ball of radius `edge` the density of u is flat, and the coefficients are exactly 0. The ball holds half the
    mass. Outside it they lie in the direction of u, at the length SLOPE_SD * (|u| - edge), which is half-normal with a
    scale of SLOPE_SD * sqrt(d). So one coefficient that is in the model has the prior of any other slope.
    """

    start: int
    size: int

    @property
    def edge(self) -> float:
        """The radius within which the term is out."""
        return float(self.size * np.sqrt(np.pi * self.size / 2))

    def open(self, x: Array) -> tuple[Array, Array, Array]:
        """The coefficients, whether they are in the model, and the log density."""
        numpy, u = xp(x), x[self.start : self.start + self.size]
        radius = numpy.sqrt(numpy.maximum((u**2).sum(0), self.edge**2))
        included = (u**2).sum(0) > self.edge**2
        beyond = numpy.where(included, radius - self.edge, 0)
        density = -(beyond**2) / (2 * self.size) - (self.size - 1) * numpy.log(radius)
        return numpy.where(included, SLOPE_SD * beyond * u / radius, 0), included * 1.0, density

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Coordinates from the prior."""
        inside = self.edge * rng.random(count) ** (1 / self.size)
        outside = self.edge + abs(rng.normal(0, np.sqrt(self.size), count))
        direction = rng.normal(size=(self.size, count))
        return direction / np.linalg.norm(direction, axis=0) * np.where(rng.random(count) < 0.5, inside, outside)


@pytree
class Coefficients:
    """The values are `matrix @ standardised + offset`, and then an indicator for each gate."""

    scalars: Scalars
    matrix: Array
    offset: Array
    gates: tuple[Gate, ...] = static(default=())
    # An intercept's coordinate is on the scale of its link, but `scalars` holds its prior as that of a logit.
    linked: int | None = static(default=None)
    link: Link = static(default=Logit())

    @property
    def size(self) -> int:
        return self.scalars.size

    def __call__(self, x: Array) -> tuple[Array, Array]:
        standard, density = self._standardised(x)
        indicators = []
        for gate in self.gates:
            coefficients, included, of_gate = gate.open(x)
            standard, density = with_rows(standard, gate.start, coefficients), density + of_gate
            indicators.append(included[None])
        reported = (self.matrix[..., None] * standard).sum(1) + self.offset
        return xp(reported).concatenate([reported, *indicators]), density

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        x = self.scalars.draw(rng, count)
        if self.linked is not None:
            x[self.linked] = self.link.from_logit(np.clip(x[self.linked], -30, 30))
        for gate in self.gates:
            x = with_rows(x, gate.start, gate.draw(rng, count))
        return x

    def _standardised(self, x: Array) -> tuple[Array, Array]:
        if self.linked is None:
            return self.scalars(x)
        as_logit, stretch = self.link.to_logit(x[self.linked])
        standard, density = self.scalars(with_rows(x, self.linked, as_logit))
        # Only a user's own distribution can make the value differ from the coordinate.
        intercept = self.link.from_logit(standard[self.linked]) if self.scalars.custom else x[self.linked]
        return with_rows(standard, self.linked, intercept), density + stretch
