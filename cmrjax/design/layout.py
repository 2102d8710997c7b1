"""What every form of a parameter offers, and how its labelled values fill a grid."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence, Set
from types import MappingProxyType
from typing import NamedTuple, Protocol

import numpy as np

from cmrjax._arrays import Array, Gather, pytree, xp
from cmrjax._axes import NODE, UNIT, with_node_axis
from cmrjax.design.effects import Effect
from cmrjax.design.grid import Grid
from cmrjax.design.priors import Prior
from cmrjax.design.terms import Cells, Evaluator

DRAWN = ("effect", "latent", "indicator")  # the kinds of label that can neither be fixed nor have a prior


def overlay(values: Array, known: Array | None) -> Array:
    """Put the known values, which are those not below 0, in their places."""
    if known is None:
        return values
    known = with_node_axis(known)
    return xp(values, known).where(known >= 0, known, values)


def marked(known: np.ndarray) -> np.ndarray | None:
    """Known values as `overlay` takes them. A NaN would leak into gradients."""
    return None if np.isnan(known).all() else np.nan_to_num(known, nan=-1.0)


@pytree
class Lookup:
    """Each place takes one labelled probability."""

    gather: Gather | None
    known: Array | None

    def __call__(self, values: Array, nodes: Array) -> Array:
        if self.gather is None:
            return with_node_axis(self.known)
        return overlay(self.gather(values).swapaxes(UNIT, NODE), self.known)


class Row(NamedTuple):
    """Labels whose values, each counted so many times, must sum to `mass`."""

    positions: np.ndarray
    counts: np.ndarray
    mass: float


class Filler(Protocol):
    """The map from a parameter's values (label, draw), and the quadrature's nodes, to its grid."""

    @property
    def known(self) -> Array | None: ...

    def __call__(self, values: Array, nodes: Array) -> Array: ...


class Layout(ABC):
    """One parameter's labels, their prior, and where their values go.

    `kinds` says what each label is: 'probability', 'rate', 'coefficient', 'indicator', 'sd', 'correlation', 'effect'
    or 'latent'. `cells` are the combinations of the formula's factors, where it has nothing else. Chains start within
    `spread` of `centre`.
    """

    labels: tuple[str, ...] = ()
    kinds: tuple[str, ...] = ()
    prior: Prior | None = None
    cells: Cells | None = None
    centre: np.ndarray = np.zeros(0)
    spread: np.ndarray = np.zeros(0)
    effects: tuple[Effect, ...] = ()
    selected: Mapping[str, list[str]] = MappingProxyType({})  # each indicator, with its coefficients
    is_random: np.ndarray | bool = False  # the coordinates that are effects of time or groups, or describe their spread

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
