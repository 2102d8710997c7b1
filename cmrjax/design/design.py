"""All of a model's parameters together."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cmrjax._arrays import Array, any_to, pytree, static, xp
from cmrjax._axes import NODE, UNIT
from cmrjax._errors import InputError, unknown
from cmrjax.data import limits
from cmrjax.data.factors import Factor
from cmrjax.design.fixing import completed, fix
from cmrjax.design.grid import Grid
from cmrjax.design.layout import Constant, Filler, Layout
from cmrjax.design.priors import Ascending, Coefficients, Prior
from cmrjax.design.regression import Regression
from cmrjax.design.saturated import Probabilities, Rows, Unlike
from cmrjax.design.terms import Evaluator


class Group(NamedTuple):
    """The coordinates of one random effect's levels, and of the intercept to which they are added."""

    levels: range
    intercept: int | None


@pytree
class Transform:
    """Coordinates to values to grids. Coordinates and values are lists with one (entry, draw) array per parameter."""

    priors: tuple[Prior | None, ...]
    fillers: tuple[Filler, ...]
    names: tuple[str, ...] = static()

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return sum(prior.size for prior in self.priors if prior is not None)

    @property
    def groups(self) -> list[Group]:
        """The random effects of time and of groups."""
        found = []
        for start, prior in self._regressions():
            intercept = None if prior.intercept is None else start + prior.intercept
            first = start + prior.scalars.size
            for levels in prior.effects:
                found.append(Group(levels=range(first, first + levels.size), intercept=intercept))
                first += levels.size
        return found

    def deviations(self, x: Array) -> list[Array]:
        """The standard deviation of each of `groups`, at coordinates (coordinate, draw)."""
        return [sd for start, prior in self._regressions() if prior.effects for sd in prior.deviations(x[start:])]

    def _regressions(self) -> Iterator[tuple[int, Coefficients]]:
        start = 0
        for prior in (prior for prior in self.priors if prior is not None):
            inner = prior.inner if isinstance(prior, Ascending) else prior
            if isinstance(inner, Coefficients):
                yield start, inner
            start += prior.size

    def values(self, x: Array) -> tuple[list[Array], Array]:
        """The labelled values at coordinates (coordinate, draw), and the log prior density."""
        ends = np.cumsum([0 if prior is None else prior.size for prior in self.priors])
        parts = zip(self.priors, xp(x).split(x, ends[:-1]), strict=True)
        results = [(part, 0.0) if prior is None else prior(part) for prior, part in parts]
        return [values for values, _ in results], sum(density for _, density in results)

    def grids(self, values: Sequence[Array], nodes: Mapping[str, Array]) -> dict[str, Array]:
        """Each parameter on its grid; `nodes` has the standard normal values of those with a random effect of id."""
        parts = zip(self.names, self.fillers, values, strict=True)
        return {name: filler(labelled, nodes.get(name)) for name, filler, labelled in parts}


class Design:
    """The layouts of the parameters, and the labels that fixed values have made constant.

    `mark_used` takes the grids and returns them with `used` filled in, which depends on what is fixed.
    """

    def __init__(
        self,
        grids: Sequence[Grid],
        mark_used: Callable[[Sequence[Grid]], Sequence[Grid]],
        priors: Mapping[str, Any],
        fixed: Mapping[str, float],
    ) -> None:
        grids = mark_used([completed(grid) for grid in grids])
        self.reach = {grid.spec.name: grid.used for grid in grids}  # the places in use, fixed or not
        unfixed = _for_every_state(grids, needed=bool(fixed))
        self.constants: dict[str, float] = {}
        if fixed:
            grids, self.constants = fix(unfixed, fixed)
            grids = mark_used(grids)

        self.layouts = [_layout(grid, priors, fixed) for grid in grids]
        self.labels = tuple(label for layout in self.layouts for label in layout.labels)
        self.kinds = dict(zip(self.labels, (kind for layout in self.layouts for kind in layout.kinds), strict=True))
        self.constants |= {label: value for label, value in fixed.items() if label in self.labels}
        # Every label that each parameter would have with nothing fixed: the order in which a list of values is read.
        self.every = {layout.name: cell_labels(layout) for layout in unfixed or self.layouts}
        self._check_priors(priors, fixed)

        self.centre = np.concatenate([layout.centre for layout in self.layouts])
        self.spread = np.concatenate([layout.spread for layout in self.layouts])
        limits.check("parameters", len(self.centre), "Simplify the formulas.")
        self.transform = Transform(
            priors=tuple(layout.prior for layout in self.layouts),
            fillers=tuple(layout.filler(layout.grid) for layout in self.layouts),
            names=tuple(layout.name for layout in self.layouts),
        )

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self.centre)

    def values(self, x: np.ndarray) -> np.ndarray:
        """(label, draw) from (coordinate, draw)."""
        with np.errstate(all="ignore"):
            return np.concatenate(self.transform.values(x)[0])

    def split(self, values: Array) -> list[Array]:
        """(label, draw) as one array per parameter."""
        return list(xp(values).split(values, np.cumsum([len(layout.labels) for layout in self.layouts])[:-1]))

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Coordinates from the prior."""
        parts = [layout.prior.draw(rng, count) for layout in self.layouts if layout.prior is not None]
        return np.concatenate([np.zeros((0, count)), *parts])

    def generic(self, seed: int = 0) -> np.ndarray:
        """Coordinates (coordinate, 1) of a moderate point with no special symmetry."""
        return (self.centre + self.spread * np.random.default_rng(seed).uniform(-0.8, 0.8, self.size))[:, None]

    def random_coordinates(self) -> np.ndarray:
        """Which coordinates are random effects of time or a group, or their standard deviations."""
        sizes = [(len(layout.centre), layout.random) for layout in self.layouts]
        return np.concatenate([np.arange(size) >= size - random for size, random in sizes])

    def labelled(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Every label's draws: the values, the cells that a regression on factors implies, and the constants."""
        found: dict[str, np.ndarray] = {}
        for layout, rows in zip(self.layouts, self.split(values), strict=True):
            draws = dict(zip(layout.labels, rows, strict=True))
            if isinstance(layout, Regression) and layout.cells is not None:
                draws |= zip(cell_labels(layout), _implied(layout, rows), strict=True)
            for label, value in self.constants.items():
                if parameter_of(label) == layout.name:
                    draws[label] = np.full(values.shape[1], value)
            cells = self.every[layout.name]
            order = [label for label in draws if label not in cells] + [label for label in cells if label in draws]
            found |= {label: draws[label] for label in order}
        return found

    def _check_priors(self, priors: Mapping[str, Any], fixed: Mapping[str, float]) -> None:
        valid = [name for name, kind in self.kinds.items() if kind != "effect"]
        for layout in (layout for layout in self.layouts if layout.labels):
            valid += [layout.name, *(layout.row_labels if isinstance(layout, Rows) else ())]
        for name in priors:
            if name in fixed or name in self.constants:
                raise InputError(f"{name} is fixed, so it cannot have a prior. Remove one or the other.")
            if name not in valid:
                raise unknown("label", name, dict.fromkeys(valid), " in priors")


def parameter_of(label: str) -> str:
    """The parameter that a label belongs to. Users give labels as text, so this is the one place that reads one."""
    return label.split("[")[0].split(":")[0]


def cell_labels(layout: Layout) -> tuple[str, ...]:
    """The labels of a layout's probabilities."""
    return () if layout.cells is None else layout.cells.labels(layout.name)


def _implied(layout: Regression, values: np.ndarray) -> np.ndarray:
    """(cell, draw) for a regression on factors."""
    assert layout.cells is not None
    index, filler = layout.cells.index, layout.filler(layout.grid)
    cells, first = np.unique(index.ravel(), return_index=True)
    place, step = np.unravel_index(first[cells >= 0], index.shape), max(1, 4_000_000 // index.size)
    blocks = []
    for start in range(0, values.shape[1], step):
        grid = filler(values[:, start : start + step], None)
        draws_last = np.broadcast_to(grid.swapaxes(UNIT, NODE), (*index.shape, grid.shape[NODE]))
        blocks.append(draws_last[place])
    return np.concatenate(blocks, 1)


def _for_every_state(grids: Sequence[Grid], needed: bool) -> list[Layout]:
    """The layouts with nothing fixed, and with the states that these data happen never to reach.

    Values may be given, and fixed, for those states too. Unless they are `needed` or differ, there are none.
    """
    wide = [replace(grid, used=any_to(grid.used, (1,) * len(grid.spec.axes))) for grid in grids]
    differ = any((grid.used != wider.used).any() for grid, wider in zip(grids, wide, strict=True))
    return [_layout(grid, priors={}, fixed={}) for grid in wide] if needed or differ else []


def _layout(grid: Grid, priors: Mapping[str, Any], fixed: Mapping[str, float]) -> Layout:
    """Choose a parameter's form."""
    formula, evaluator = grid.spec.formula, Evaluator()
    if not grid.free.any():
        return Constant(grid, evaluator)
    parts = [evaluator.component(part, grid) for part in formula.components]
    crossed = any(len(term) == len(parts) for term in formula.terms)
    if crossed and not formula.random and all(isinstance(part, Factor) for part in parts):
        if not grid.spec.simplex:
            return Probabilities(grid, evaluator, priors)
        # With staying as the reference, '~ to' ties logits across origins, not probabilities.
        if not grid.spec.stays or "to" not in formula.variables or "state" in formula.variables:
            with suppress(Unlike):
                return Rows(grid, evaluator, priors)
    return Regression(grid, evaluator, priors, fixed)
