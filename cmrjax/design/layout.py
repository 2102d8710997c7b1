"""What every form of a parameter offers, and how its labelled values fill a grid."""

from abc import ABC, abstractmethod
from collections.abc import Sequence, Set

import numpy as np

from cmrjax._arrays import Array, Gather, pytree, sigmoid, static, xp
from cmrjax.design.grid import Grid
from cmrjax.design.priors import Prior
from cmrjax.design.terms import Cells, Evaluator


def _with_node(array: Array) -> Array:
    return array[..., None, :]


def _overlay(values: Array, known: Array | None) -> Array:
    """Put the known values, which are those not below 0, in their places."""
    return values if known is None else xp(values, known).where(_with_node(known) >= 0, _with_node(known), values)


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
            return _with_node(self.known)
        return _overlay(self.gather(values).swapaxes(-1, -2), self.known)


@pytree
class Linear:
    """A linear predictor, through the logit or the multinomial logit."""

    terms: tuple[Array, ...]  # each (column, *grid), on only the axes along which the term varies
    effects: tuple[Gather, ...]
    known: Array | None
    row: tuple[Array, Array] | None  # of a simplex: the cells that have a predictor, and each row's free mass
    levels: tuple[int, ...] = static()
    individual: bool = static()  # the first standard deviation is that of (1 | id)
    sum_axis: int | None = static()
    ndim: int = static()

    def __call__(self, values: Array, nodes: Array) -> Array:
        lib, at = xp(values, *self.terms), 0
        column = values.reshape(len(values), *(1,) * (self.ndim - 1), -1, 1)
        eta = lib.zeros_like(column[0])
        for term in self.terms:
            eta, at = eta + (column[at : at + len(term)] * _with_node(term)).sum(0), at + len(term)
        if self.individual:
            eta, at = eta + column[at] * nodes[:, None], at + 1
        at += len(self.effects)
        for gather, levels in zip(self.effects, self.levels, strict=True):
            eta, at = eta + gather(values[at : at + levels]).swapaxes(-1, -2), at + levels
        if self.row is None:
            return _overlay(sigmoid(eta), self.known)
        weight = lib.exp(lib.clip(lib.where(_with_node(self.row[0]), eta, 0), -80, 80))
        if self.known is not None:
            weight = lib.where(_with_node(self.known) >= 0, 1e-35, weight)
        return _overlay(weight / weight.sum(self.sum_axis, keepdims=True) * _with_node(self.row[1]), self.known)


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
    random: int = 0  # the number of its last coordinates that belong to other random effects

    def __init__(self, grid: Grid, evaluator: Evaluator) -> None:
        self.grid, self.evaluator, self.name = grid, evaluator, grid.spec.name

    @abstractmethod
    def filler(self, grid: Grid) -> Filler:
        """The map from this layout's values to a grid: its own, or one of new covariate values."""

    def rows(self) -> Sequence[tuple[np.ndarray, np.ndarray, float]]:
        """Sums that the values must keep: the labels' positions, their multiplicities, and the total."""
        return ()

    def steepness(self, covariates: Set[str]) -> np.ndarray:
        """How directly each label sets the differences between animals.

        It is 3 for the sd of (1 | id), 2 for a slope on these covariates, 1 for the intercept beside them, or else 0.
        """
        return np.zeros(len(self.labels))


class Constant(Layout):
    """A parameter with nothing left to estimate."""

    def filler(self, grid: Grid) -> Filler:
        return Lookup(None, np.where(np.isnan(grid.known), placeholder(grid), grid.known))


def placeholder(grid: Grid) -> np.ndarray:
    """Valid values for places that the likelihood never uses."""
    return np.full((1,) * grid.used.ndim, 0.5) if grid.default is None else grid.reference() * grid.mass()
