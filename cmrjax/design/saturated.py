"""Formulas with one free value per cell: probabilities, or rows of them that sum to 1."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cmrjax._arrays import Gather
from cmrjax._errors import InputError
from cmrjax.data import limits
from cmrjax.data.factors import Factor, group_rows
from cmrjax.design.grid import Grid
from cmrjax.design.layout import Filler, Layout, Lookup, marked, placeholder
from cmrjax.design.priors import Ascending, Scalars, Simplexes, Slot, beta_shape
from cmrjax.design.terms import Cells, Evaluator


class Probabilities(Layout):
    """One probability per cell, Uniform(0, 1) unless the user says otherwise."""

    cells: Cells

    def __init__(self, grid: Grid, evaluator: Evaluator, priors: Mapping[str, Any]) -> None:
        super().__init__(grid, evaluator)
        factors = self.factors(grid)
        self.cells = Cells.of(factors, grid.free_on(*(factor.codes for factor in factors)))
        self.labels = self.cells.labels(self.name)
        limits.check("parameters", len(self.labels), f"Simplify the formula for {self.name}.")
        self.kinds = ("probability",) * len(self.labels)
        self.prior = self._prior(priors)
        self.centre, self.spread = np.full(self.prior.size, grid.spec.start), np.ones(self.prior.size)

    def factors(self, grid: Grid) -> list[Factor]:
        """The factors whose combinations are the cells."""
        return [self.evaluator.factor(part, grid) for part in grid.spec.formula.components]

    def filler(self, grid: Grid) -> Filler:
        index = self.cells.index if grid is self.grid else self.cells.find(self.factors(grid), grid.used.ndim)
        known = grid.known
        if grid is not self.grid:
            if ((index < 0) & grid.free).any():
                place = grid.place(tuple(np.argwhere((index < 0) & grid.free)[0]))
                raise InputError(f"The data hold nothing on {self.name} {place}, so it has no estimate.")
        elif (unused := (index < 0) & np.isnan(known)).any():
            known = np.where(unused, placeholder(grid), known)
        return Lookup(Gather.of(index, len(self.labels)), marked(known))

    def _prior(self, priors: Mapping[str, Any]) -> Scalars | Ascending | Simplexes:
        prior = Scalars.of([Slot(name, "probability", priors.get(name, priors.get(self.name))) for name in self.labels])
        names = [part.text for part in self.grid.spec.formula.components]
        if not self.grid.spec.ordered or "state" not in names:
            return prior
        # Order the classes in the first combination of the other factors that has the most of them.
        group, _ = group_rows(np.delete(self.cells.codes, names.index("state"), 0), len(self.labels))
        chain = np.flatnonzero(group == np.bincount(group).argmax())
        alike = all(len(set(each.mask[chain, 0])) == 1 for each in prior.custom)
        return Ascending(prior, tuple(chain.tolist()), False) if len(chain) > 1 and alike else prior


class Unlike(Exception):
    """Rows that would share values differ in their fixed cells, so that only a regression can tie them."""


class Rows(Probabilities):
    """Rows that sum to 1, Dirichlet(1) unless the user says otherwise.

    A formula that does not tell a row's cells apart splits it in two: the reference cell, and all the others alike.
    """

    def factors(self, grid: Grid) -> list[Factor]:
        factors, axis = super().factors(grid), grid.spec.sum_axis
        assert axis is not None and grid.default is not None
        if any(factor.codes.shape[axis] > 1 for factor in factors):
            return factors
        return [*factors, Factor(grid.default.astype(int), ("", "stay" if grid.spec.stays else "first"))]

    def rows(self) -> Sequence[tuple[np.ndarray, np.ndarray, float]]:
        return self._rows

    def _prior(self, priors: Mapping[str, Any]) -> Simplexes:
        self._rows, self.row_labels = self._find_rows()
        width = max(len(cells) for cells, _, _ in self._rows)
        if width < 2:
            raise InputError(f"The formula for {self.name} leaves nothing to estimate. Use '~ 1', or fix its values.")
        alpha, tilt = np.zeros((2, len(self._rows), width, 1))
        place, scale = np.zeros(len(self.labels), int), np.zeros((len(self.labels), 1))
        for row, (cells, counts, mass) in enumerate(self._rows):
            alpha[row, : len(cells), 0], tilt[row, : len(cells), 0] = self._row_prior(row, priors)
            place[cells], scale[cells, 0] = row * width + np.arange(len(cells)), mass / counts
        real = alpha[:, 1:, 0] > 0
        logits = Gather.of(np.where(real, np.cumsum(real).reshape(real.shape) - 1, -1), int(real.sum()))
        return Simplexes(
            logits, Gather.of(place, alpha.size), alpha, tilt if tilt.any() else None, scale, int(real.sum())
        )

    def _find_rows(self) -> tuple[list[tuple[np.ndarray, np.ndarray, float]], list[str]]:
        grid, axis = self.grid, self.grid.spec.sum_axis
        assert axis is not None
        factors = self.factors(grid)
        free = grid.free_on(self.cells.index, grid.known)
        index = np.moveaxis(np.where(free, self.cells.index, -1), axis, -1).reshape(-1, free.shape[axis])
        mass = np.moveaxis(np.broadcast_to(grid.mass(), free.shape), axis, -1)[..., 0].ravel()
        index, mass = np.sort(index[(index >= 0).any(1)]), mass[(index >= 0).any(1)]
        _, first = group_rows([*index.T, mass.round(12)], len(index))
        rows = [(*np.unique(index[k][index[k] >= 0], return_counts=True), float(mass[k])) for k in first]
        if sum(len(cells) for cells, _, _ in rows) != len(self.labels):
            raise Unlike
        rows.sort(key=lambda row: row[0][0])
        outer = [
            k for k, factor in enumerate(factors[: len(grid.spec.formula.components)]) if factor.codes.shape[axis] == 1
        ]
        names = [",".join(factors[k].levels[self.cells.codes[k, cells[0]]] for k in outer) for cells, _, _ in rows]
        return rows, [f"{self.name}[{name}]" if name else self.name for name in names]

    def _row_prior(self, row: int, priors: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        cells, counts, mass = self._rows[row]
        names, alpha, tilt = [self.labels[k] for k in cells], np.ones(len(cells)), np.zeros(len(cells))
        given = {name: priors[name] for name in (*names, self.row_labels[row]) if name in priors}
        given = given or {self.name: priors.get(self.name)}
        (name, prior), *more = given.items()
        advice = f"The row {', '.join(names)} sums to 1: give it one Dirichlet of {len(names)} values, under "
        advice += f"{self.row_labels[row]!r} or {self.name!r}, or give one of its labels a Beta."
        if prior is None:
            return alpha, tilt
        if not more and type(prior).__name__ == "Dirichlet" and name in (self.name, self.row_labels[row]):
            concentration = np.asarray(prior.concentration, float)
            if concentration.shape in ((len(cells),), (len(self._rows), len(cells))):
                return concentration if concentration.ndim == 1 else concentration[row], tilt
        elif not more and (shape := beta_shape(prior)):
            if name in names and counts[names.index(name)] == 1 and abs(mass - 1) < 1e-12:
                k = names.index(name)
                alpha[k], tilt[k] = shape[0], shape[1] - (len(cells) - 1)
                return alpha, tilt
            if len(cells) == 2 and shape[0] == shape[1] and abs(mass - 1) < 1e-12:
                return alpha * shape[0], tilt
        raise InputError(f"The prior for {', '.join(given)} does not fit. {advice}")
