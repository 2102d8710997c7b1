"""Fixed values: from labels to the places that they hold."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from cmrjax._errors import InputError, unknown
from cmrjax.design.formulas import Expression
from cmrjax.design.grid import Grid
from cmrjax.design.layout import Layout
from cmrjax.design.regression import simplex_variables
from cmrjax.design.terms import Cells


def fixable(layout: Layout) -> dict[str, tuple[Cells, int]]:
    """The cells that can be fixed. A move such as psi[A,C] can be, whatever else its formula holds."""
    catalogues = [] if layout.cells is None else [layout.cells]
    if layout.grid.spec.simplex == "state":
        factors = [layout.evaluator.factor(Expression(name), layout.grid) for name in simplex_variables(layout.grid)]
        catalogues.insert(0, Cells.of(factors, layout.grid.free_on(*(factor.codes for factor in factors))))
    return {name: (cells, k) for cells in catalogues for k, name in enumerate(cells.labels(layout.name))}


def fix(layouts: Sequence[Layout], fixed: Mapping[str, float]) -> tuple[list[Grid], dict[str, float]]:
    """The grids with the fixed probabilities among their known values, and every label that this makes constant."""
    places = [fixable(layout) for layout in layouts]
    scalars = {name: kind for each in layouts for name, kind in zip(each.labels, each.kinds, strict=True)}
    valid = [name for name, kind in scalars.items() if kind != "effect"] + [name for each in places for name in each]
    for name, value in fixed.items():
        if name not in valid and name not in (layout.name for layout in layouts):
            raise unknown("label", name, dict.fromkeys(valid), " in fixed")
        check_value(name, scalars.get(name, "probability"), value)
    grids, constants = list[Grid](), dict[str, float]()
    for layout, place in zip(layouts, places, strict=True):
        grid = layout.grid
        known = grid.known
        for name in (name for name in fixed if name in place):
            known = np.where((place[name][0].index == place[name][1]) & np.isnan(grid.known), fixed[name], known)
        if layout.name in fixed and layout.name not in place:
            # For a movement matrix, one number is the probability of each move.
            stay = grid.default if grid.spec.stays and grid.default is not None else np.False_
            known = np.where(np.isnan(known) & ~stay, fixed[layout.name], known)
            constants |= {} if layout.cells else {layout.name: fixed[layout.name]}
        grids.append(completed(replace(grid, known=known)))
        for name, (cells, k) in place.items():
            if cells is layout.cells or name in fixed:
                here = (cells.index == k) & grid.free_on(cells.index, grids[-1].known)
                values = np.broadcast_to(grids[-1].known, here.shape)[here]
                constants |= {name: float(values[0])} if (values == values[0]).all() else {}
    return grids, constants


def check_value(name: str, kind: str, value: float | np.ndarray) -> None:
    """Refuse a value that its label cannot take."""
    low, high = {"probability": (0, 1), "sd": (0, np.inf)}.get(kind, (-np.inf, np.inf))
    if not np.all(np.isfinite(value) & (low <= value) & (value <= high)):
        need = {"probability": "lie between 0 and 1", "sd": "be 0 or more"}.get(kind, "be a finite number")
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
