"""Spline bases, with knots at quantiles of a variable's distinct values. Beyond the data they are straight lines."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cmrjax._errors import InputError
from cmrjax.design.formulas import Expression


@dataclass(frozen=True)
class Basis:
    """Columns that are combinations of some curves."""

    curves: Any  # SciPy's
    knots: np.ndarray
    combinations: np.ndarray  # (curve, column)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The columns, on a last axis."""
        inside = np.clip(values, self.knots[0], self.knots[-1])
        return (self.curves(inside) + (values - inside)[..., None] * self.curves(inside, 1)) @ self.combinations


def basis_for(part: Expression, distinct: np.ndarray) -> Basis:
    """The basis of bs(), ns() or s(). None has a constant column."""
    from scipy.interpolate import BSpline, CubicSpline

    options = dict(part.options)
    df, degree = int(options["df"]), int(options.get("degree", 1))
    if part.function == "s":
        if len(distinct) < 3:
            raise InputError(f"{part.text} needs at least 3 distinct values. Write {part.arguments[0].text} alone.")
        df = min(df, len(distinct) - 1)
    if len(distinct) <= df:
        raise InputError(f"{part.text} needs more than {df} distinct values, but has {len(distinct)}. Lower df.")
    knots, each = np.quantile(distinct, np.linspace(0, 1, df - degree + 2)), np.eye(df + 1)
    if part.function == "bs":
        curves = BSpline(np.pad(knots, degree, "edge"), each, degree)
    else:
        curves = CubicSpline(knots, each, bc_type="natural")
    basis = Basis(curves=curves, knots=knots, combinations=each[:, 1:])
    return _penalised(basis, distinct) if part.function == "s" else basis


def _penalised(natural: Basis, distinct: np.ndarray) -> Basis:
    """Columns whose independent normal coefficients penalise the integral of the squared second derivative.

    Over the distinct values they are orthogonal to each other and to any straight line. With coefficients of standard
    deviation 1, the curve's mean squared departure from its line is 1.
    """
    knots, at_values = natural.knots, natural.curves(distinct)
    widths, bends = np.diff(knots), natural.curves(knots, 2)
    left, right = bends[:-1], bends[1:]  # the second derivative is linear between knots
    penalty = ((2 * left + right).T * widths @ left + (left + 2 * right).T * widths @ right) / 6
    roughness, shapes = np.linalg.eigh(penalty)
    wiggles = shapes[:, 2:] / np.sqrt(roughness[2:])

    lines = np.stack([np.ones(len(knots)), knots - knots.mean()], 1)
    wiggles = wiggles - lines @ np.linalg.lstsq(at_values @ lines, at_values @ wiggles)[0]
    _, sizes, turn = np.linalg.svd(at_values @ wiggles, full_matrices=False)
    wiggles = wiggles @ turn.T * np.sqrt(len(distinct)) / np.linalg.norm(sizes)
    # A saved fit needs the same signs on every machine. Each column counts as positive where it is first large.
    first_large = (abs(wiggles) > 0.31 * abs(wiggles).max(0)).argmax(0)
    return replace(natural, combinations=wiggles * np.sign(wiggles[first_large, np.arange(wiggles.shape[1])]))
