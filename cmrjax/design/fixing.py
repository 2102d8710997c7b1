"""Fixed values: from labels to the places that they hold."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cmrjax._errors import InputError, unknown
from cmrjax.design.formulas import Expression, parameter_of
from cmrjax.design.grid import Grid
from cmrjax.design.layout import DRAWN, Layout
from cmrjax.design.regression import simplex_variables
from cmrjax.design.terms import Cells

RANGES = {
    "probability": (0, 1, "lie between 0 and 1"),
    "sd": (0, np.inf, "be 0 or more"),
    "rate": (0, np.inf, "be 0 or more"),
    "correlation": (-1 + 1e-12, 1 - 1e-12, "lie strictly between -1 and 1"),
}


class _Cell(NamedTuple):
    """One of some cells."""

    among: Cells
    number: int

    @property
    def places(self) -> np.ndarray:
        return np.asarray(self.among.index == self.number)


def fix(layouts: Sequence[Layout], fixed: Mapping[str, float]) -> tuple[list[Grid], dict[str, float]]:
    """The grids with the fixed probabilities among their known values, and every label that this makes constant."""
    fixable = [_fixable(layout) for layout in layouts]
    _check_fixed(layouts, [label for cells in fixable for label in cells], fixed)
    grids, constants = list[Grid](), dict[str, float]()
    for layout, cells in zip(layouts, fixable, strict=True):
        grids.append(_with_fixed(layout, cells, fixed))
        if layout.name in fixed and layout.name not in cells and layout.cells is None:
            constants[layout.name] = fixed[layout.name]
        for label, cell in cells.items():
            if cell.among is layout.cells or label in fixed:
                constants |= _if_constant(label, cell, before=layout.grid, after=grids[-1])
    return grids, constants


def _fixable(layout: Layout) -> dict[str, _Cell]:
    """The cells that can be fixed. A move such as psi[A,C] can be, whatever else its formula holds."""
    catalogues = [] if layout.cells is None else [layout.cells]
    if layout.grid.spec.simplex == "state" or layout.grid.spec.moves:
        factors = [layout.evaluator.factor(Expression(name), layout.grid) for name in simplex_variables(layout.grid)]
        catalogues.insert(0, Cells.of(factors, layout.grid.free_on(*(factor.codes for factor in factors))))
    return {
        label: _Cell(among=cells, number=number)
        for cells in catalogues
        for number, label in enumerate(cells.labels(layout.name))
    }


def _check_fixed(layouts: Sequence[Layout], cells: list[str], fixed: Mapping[str, float]) -> None:
    kinds = {label: kind for layout in layouts for label, kind in zip(layout.labels, layout.kinds, strict=True)}
    valid = [label for label, kind in kinds.items() if kind not in DRAWN] + cells
    of_values = {layout.name: layout.grid.spec.link.kind for layout in layouts if not layout.grid.spec.response}
    for name, value in fixed.items():
        if name not in valid and name not in of_values:
            raise unknown("label", name, dict.fromkeys(valid), " in fixed")
        check_value(name, kinds.get(name) or of_values[parameter_of(name)], value)


def _with_fixed(layout: Layout, cells: Mapping[str, _Cell], fixed: Mapping[str, float]) -> Grid:
    grid, known = layout.grid, layout.grid.known
    for label in (label for label in fixed if label in cells):
        known = np.where(cells[label].places & np.isnan(grid.known), fixed[label], known)
    if layout.name in fixed and layout.name not in cells:
        # For a movement matrix, one number is the probability of each move.
        staying = grid.default if grid.spec.stays and grid.default is not None else np.False_
        known = np.where(np.isnan(known) & ~staying, fixed[layout.name], known)
    return completed(replace(grid, known=known))


def _if_constant(label: str, cell: _Cell, before: Grid, after: Grid) -> dict[str, float]:
    """The label with its value, if all its places have come to hold one."""
    places = cell.places & before.free_on(cell.among.index, after.known)
    values = np.broadcast_to(after.known, places.shape)[places]
    return {label: float(values[0])} if (values == values[0]).all() else {}


def check_value(name: str, kind: str, value: float | np.ndarray) -> None:
    """Refuse a value that its label cannot take."""
    low, high, need = RANGES.get(kind, (-np.inf, np.inf, "be a finite number"))
    if not np.all(np.isfinite(value) & (low <= value) & (value <= high)):
        raise InputError(f"{name} must {need}, not {value}.")


def completed(grid: Grid) -> Grid:
    """Fill in the simplex cells that the known ones determine: the last of a row, or all once nothing is left."""
    if grid.default is None or np.isnan(grid.known).all():
        return grid
    known = np.broadcast_to(grid.known, np.broadcast_shapes(grid.known.shape, grid.default.shape))
    mass, count = grid.mass(), np.isnan(known).sum(grid.spec.sum_axis, keepdims=True)
    if (bad := (mass < -1e-9) | ((count == 0) & (mass > 1e-9))).any():
        place, total = grid.place(tuple(np.argwhere(bad)[0])), 1 - mass[bad][0]
        raise InputError(f"The fixed values of {grid.spec.name} sum to {total:g} {place}, but each row must sum to 1.")
    settled = np.isnan(known) & ((count == 1) | (mass < 1e-9))
    return replace(grid, known=np.where(settled, np.where(mass < 1e-9, 0, mass), known))
