"""A regression's predictor `eta` as a sum, and its values on a grid.

Each summand takes the regression's values, (label, draw), and the quadrature's nodes, (dimension, node). Its arrays lie
on only the axes of the grid along which it varies.
"""

from typing import NamedTuple

from cmrjax._arrays import Array, Gather, pytree, static, xp
from cmrjax._axes import NODE, UNIT, with_node_axis
from cmrjax.design.layout import overlay
from cmrjax.design.links import Link


@pytree
class Slopes:
    """The sum of coefficient * column."""

    columns: Array  # (column, *grid)
    start: int = static()  # the first coefficient's row

    def __call__(self, values: Array, nodes: Array) -> Array:
        coefficients = values[self.start : self.start + len(self.columns)]
        by_draw = coefficients.reshape(len(coefficients), *(1,) * (self.columns.ndim - 2), -1, 1)
        return (by_draw * with_node_axis(self.columns)).sum(0)


@pytree
class Offset:
    """A term with the coefficient 1."""

    offset: Array

    def __call__(self, values: Array, nodes: Array) -> Array:
        return with_node_axis(self.offset)


@pytree
class ByLevel:
    """The effect of each place's level, times its column."""

    level: Gather
    column: Array | None  # None for an intercept
    start: int = static()

    def __call__(self, values: Array, nodes: Array) -> Array:
        effect = self.level(values[self.start : self.start + self.level.size]).swapaxes(UNIT, NODE)
        return effect if self.column is None else effect * with_node_axis(self.column)


@pytree
class ByAnimal:
    """An animal's own effect at each node, sd * z, times its column."""

    column: Array | None
    sd: int = static()  # this and the next are rows
    correlation: int | None = static()  # with the effect on the dimension before
    dimension: int = static()

    def __call__(self, values: Array, nodes: Array) -> Array:
        z = nodes[self.dimension]
        if self.correlation is not None:
            rho = values[self.correlation]
            z = rho * nodes[self.dimension - 1] + xp(rho).sqrt(1 - rho**2) * z
        effect = (values[self.sd] * z)[:, None]
        return effect if self.column is None else effect * with_node_axis(self.column)


Summand = Slopes | Offset | ByLevel | ByAnimal


class Shares(NamedTuple):
    """What the multinomial logit needs to know of rows that sum to 1."""

    has_predictor: Array  # all but the reference cell
    mass: Array  # what the known cells leave for the rest of each row


@pytree
class Linear:
    """A linear predictor, through its link or the multinomial logit."""

    summands: tuple[Summand, ...]
    known: Array | None
    shares: Shares | None
    link: Link = static()
    sum_axis: int | None = static()
    ndim: int = static()  # of the grid

    def __call__(self, values: Array, nodes: Array) -> Array:
        return self.linked(self.predictor(values, nodes))

    def predictor(self, values: Array, nodes: Array) -> Array:
        """eta, with the draws on the node axis."""
        eta = xp(values).zeros((1,) * (self.ndim - 1) + (values.shape[1], 1), values.dtype)
        for summand in self.summands:
            eta = eta + summand(values, nodes)
        return eta

    def linked(self, eta: Array) -> Array:
        """The values at this eta."""
        return overlay(self.link.value(eta) if self.shares is None else self._softmax(eta, self.shares), self.known)

    def _softmax(self, eta: Array, shares: Shares) -> Array:
        numpy = xp(eta)
        weight = numpy.exp(numpy.clip(numpy.where(with_node_axis(shares.has_predictor), eta, 0), -80, 80))
        if self.known is not None:
            weight = numpy.where(with_node_axis(self.known) >= 0, 1e-35, weight)
        return weight / weight.sum(self.sum_axis, keepdims=True) * with_node_axis(shares.mass)
