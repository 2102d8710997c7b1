"""Formulas with one free value per cell: probabilities, or rows of them that sum to 1."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cmrjax._arrays import Gather
from cmrjax._errors import InputError
from cmrjax.data import limits
from cmrjax.data.factors import Factor, group_rows
from cmrjax.design.grid import Grid
from cmrjax.design.layout import Filler, Layout, Lookup, Row, marked, placeholder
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
        if not grid.spec.given:
            limits.check("parameters", len(self.labels), f"Simplify the formula for {self.name}.")
        self.kinds = (grid.spec.link.kind,) * len(self.labels)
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
        return Lookup(gather=Gather.of(index, len(self.labels)), known=marked(known))

    def _prior(self, priors: Mapping[str, Any]) -> Scalars | Ascending | Simplexes:
        for_all = priors.get(self.name)
        prior = Scalars.of(
            [Slot(label=name, kind=self.grid.spec.link.kind, prior=priors.get(name, for_all)) for name in self.labels]
        )
        names = [part.text for part in self.grid.spec.formula.components]
        if not self.grid.spec.ordered or "state" not in names:
            return prior
        # Order the classes in the first combination of the other factors that has the most of them.
        group, _ = group_rows(np.delete(self.cells.codes, names.index("state"), 0), len(self.labels))
        chain = np.flatnonzero(group == np.bincount(group).argmax())
        alike = all(len(set(custom.mask[chain, 0])) == 1 for custom in prior.custom)
        return (
            Ascending(inner=prior, chain=tuple(chain.tolist()), positive=False) if len(chain) > 1 and alike else prior
        )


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

    def rows(self) -> Sequence[Row]:
        return self._rows

    def _prior(self, priors: Mapping[str, Any]) -> Simplexes:
        self._rows = self._find_rows()
        self.row_labels = [self._row_label(row) for row in self._rows]
        width = max(len(row.positions) for row in self._rows)
        if width < 2:
            raise InputError(f"The formula for {self.name} leaves nothing to estimate. Use '~ 1', or fix its values.")
        alpha, tilt = np.zeros((2, len(self._rows), width, 1))
        place, scale = np.zeros(len(self.labels), int), np.zeros((len(self.labels), 1))
        for number, row in enumerate(self._rows):
            cells = len(row.positions)
            alpha[number, :cells, 0], tilt[number, :cells, 0] = self._row_prior(number, priors)
            place[row.positions] = number * width + np.arange(cells)
            scale[row.positions, 0] = row.mass / row.counts
        has_logit = alpha[:, 1:, 0] > 0
        coordinate = np.where(has_logit, np.cumsum(has_logit).reshape(has_logit.shape) - 1, -1)
        return Simplexes(
            logits=Gather.of(coordinate, int(has_logit.sum())),
            cells=Gather.of(place, alpha.size),
            alpha=alpha,
            tilt=tilt if tilt.any() else None,
            scale=scale,
            size=int(has_logit.sum()),
        )

    def _find_rows(self) -> list[Row]:
        """The distinct rows of the grid. Each label must lie in just one."""
        grid, axis = self.grid, self.grid.spec.sum_axis
        assert axis is not None
        free = grid.free_on(self.cells.index, grid.known)

        def by_row(array: np.ndarray) -> np.ndarray:
            return np.moveaxis(np.broadcast_to(array, free.shape), axis, -1).reshape(-1, free.shape[axis])

        positions, mass = by_row(np.where(free, self.cells.index, -1)), by_row(grid.mass())[:, 0]
        filled = (positions >= 0).any(1)
        positions, mass = np.sort(positions[filled]), mass[filled]
        rows = []
        for k in group_rows([*positions.T, mass.round(12)], len(positions))[1]:
            distinct, counts = np.unique(positions[k][positions[k] >= 0], return_counts=True)
            rows.append(Row(positions=distinct, counts=counts, mass=float(mass[k])))
        if sum(len(row.positions) for row in rows) != len(self.labels):
            raise Unlike
        return sorted(rows, key=lambda row: row.positions[0])

    def _row_label(self, row: Row) -> str:
        """A row is named by the factors that do not vary along it, as psi[A] is."""
        axis, named = self.grid.spec.sum_axis, len(self.grid.spec.formula.components)
        assert axis is not None
        codes = self.cells.codes[:, row.positions[0]]
        factors = zip(self.factors(self.grid)[:named], codes, strict=False)
        levels = ",".join(factor.levels[code] for factor, code in factors if factor.codes.shape[axis] == 1)
        return f"{self.name}[{levels}]" if levels else self.name

    def _row_prior(self, number: int, priors: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        """A row's `alpha` and `tilt`, as `Simplexes` takes them."""
        row, row_label = self._rows[number], self.row_labels[number]
        labels = [self.labels[k] for k in row.positions]
        alpha, tilt = np.ones(len(labels)), np.zeros(len(labels))
        given = [name for name in dict.fromkeys([*labels, row_label]) if name in priors] or [self.name]
        name, prior = given[0], priors.get(given[0])
        if prior is None:
            return alpha, tilt

        if len(given) == 1 and type(prior).__name__ == "Dirichlet" and name in (self.name, row_label):
            concentration = np.asarray(prior.concentration, float)
            if concentration.shape == (len(labels),):
                return concentration, tilt
            if concentration.shape == (len(self._rows), len(labels)):
                return concentration[number], tilt
        if len(given) == 1 and (shape := beta_shape(prior)) and abs(row.mass - 1) < 1e-12:
            if name in labels and row.counts[cell := labels.index(name)] == 1:
                alpha[cell], tilt[cell] = shape[0], shape[1] - (len(labels) - 1)
                return alpha, tilt
            if len(labels) == 2 and shape[0] == shape[1]:
                return alpha * shape[0], tilt
        raise InputError(
            f"The prior for {', '.join(given)} does not fit. The row {', '.join(labels)} sums to 1: give it one "
            f"Dirichlet of {len(labels)} values, under {row_label!r} or {self.name!r}, or give one of its labels "
            "a Beta."
        )
