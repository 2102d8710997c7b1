"""What every form of a parameter offers, and how its labelled values fill a grid."""

from abc import ABC, abstractmethod
from collections.abc import Sequence, Set
from typing import NamedTuple

import numpy as np

from cmrjax._arrays import Array, Gather, pytree, sigmoid, static, xp
from cmrjax._axes import NODE, UNIT, with_node_axis
from cmrjax.design.grid import Grid
from cmrjax.design.priors import Prior
from cmrjax.design.terms import Cells, Evaluator


def _overlay(values: Array, known: Array | None) -> Array:
    """Put the known values, which are those not below 0, in their places."""
    if known is None:
        return values
    known = with_node_axis(known)
    return xp(values, known).where(known >= 0, known, values)


def marked(known: np.ndarray) -> np.ndarray | None:
    """Known values as `_overlay` takes them. A NaN would leak into gradients."""
    return None if np.isnan(known).all() else np.nan_to_num(known, nan=-1.0)


@pytree
class Lookup:
    """Each place takes one labelled probability."""

    gather: Gather | None
    known: Array | None

    def __call__(self, values: Array, nodes: Array) -> Array:
        if self.gather is None:
            return with_node_axis(self.known)
        return _overlay(self.gather(values).swapaxes(UNIT, NODE), self.known)


class Shares(NamedTuple):
    """What the multinomial logit needs to know of rows that sum to 1."""

    has_predictor: Array  # all but the reference cell
    mass: Array  # what the known cells leave for the rest of each row


@pytree
class Linear:
    """A linear predictor `eta`, through the logit or the multinomial logit.

    eta = sum of coefficient * column + sd(id) * node + the effect of each grouping's level
    """

    terms: tuple[Array, ...]  # each (column, *grid), on only the axes along which the term varies
    effects: tuple[Gather, ...]  # each grouping's level at each place
    known: Array | None
    shares: Shares | None
    levels: tuple[int, ...] = static()  # of each grouping
    individual: bool = static()  # the first standard deviation is that of (1 | id)
    sum_axis: int | None = static()
    ndim: int = static()  # of the grid

    def __call__(self, values: Array, nodes: Array) -> Array:
        eta = self._predictor(values, nodes)
        return _overlay(sigmoid(eta) if self.shares is None else self._softmax(eta, self.shares), self.known)

    def _predictor(self, values: Array, nodes: Array) -> Array:
        by_draw = values.reshape(len(values), *(1,) * (self.ndim - 1), -1, 1)  # with the draws on the node axis
        eta, label = xp(values, *self.terms).zeros_like(by_draw[0]), 0
        for columns in self.terms:
            eta = eta + (by_draw[label : label + len(columns)] * with_node_axis(columns)).sum(0)
            label += len(columns)
        if self.individual:
            eta = eta + by_draw[label] * nodes[:, None]
            label += 1
        label += len(self.effects)  # the effects' values already hold their standard deviations
        for level, count in zip(self.effects, self.levels, strict=True):
            eta = eta + level(values[label : label + count]).swapaxes(UNIT, NODE)
            label += count
        return eta

    def _softmax(self, eta: Array, shares: Shares) -> Array:
        numpy = xp(eta)
        weight = numpy.exp(numpy.clip(numpy.where(with_node_axis(shares.has_predictor), eta, 0), -80, 80))
        if self.known is not None:
            weight = numpy.where(with_node_axis(self.known) >= 0, 1e-35, weight)
        return weight / weight.sum(self.sum_axis, keepdims=True) * with_node_axis(shares.mass)


class RandomEffect(NamedTuple):
    """A random intercept of time or of groups: what it is of, and its labels."""

    grouping: str
    sd: str
    labels: tuple[str, ...]


class Row(NamedTuple):
    """Labels whose values, each counted so many times, must sum to `mass`."""

    positions: np.ndarray
    counts: np.ndarray
    mass: float


Filler = Lookup | Linear


class Layout(ABC):
    """One parameter's labels, their prior, and where their values go.

    `kinds` says what each label is: 'probability', 'coefficient', 'sd' or 'effect'. `cells` are the combinations of the
    formula's factors, where it has nothing else. Chains start within `spread` of `centre`.
    """

    labels: tuple[str, ...] = ()
    kinds: tuple[str, ...] = ()
    prior: Prior | None = None
    cells: Cells | None = None
    centre: np.ndarray = np.zeros(0)
    spread: np.ndarray = np.zeros(0)
    individual: bool = False  # it has (1 | id)
    random_effects: tuple[RandomEffect, ...] = ()  # the others
    random: int = 0  # the number of its last coordinates that belong to those

    def __init__(self, grid: Grid, evaluator: Evaluator) -> None:
        self.grid, self.evaluator, self.name = grid, evaluator, grid.spec.name

    @abstractmethod
    def filler(self, grid: Grid) -> Filler:
        """The map from this layout's values to a grid: its own, or one of new covariate values."""

    def rows(self) -> Sequence[Row]:
        """Sums that the values must keep."""
        return ()

    def steepness(self, covariates: Set[str]) -> np.ndarray:
        """How directly each label sets the differences between animals.

        It is 3 for the sd of (1 | id), 2 for a slope on these covariates, 1 for the intercept beside them, or else 0.
        """
        return np.zeros(len(self.labels))


class Constant(Layout):
    """A parameter with nothing left to estimate."""

    def filler(self, grid: Grid) -> Filler:
        return Lookup(gather=None, known=np.where(np.isnan(grid.known), placeholder(grid), grid.known))


def placeholder(grid: Grid) -> np.ndarray:
    """Valid values for places that the likelihood never uses."""
    return np.full((1,) * grid.used.ndim, 0.5) if grid.default is None else grid.reference() * grid.mass()
